"""How a bench or a result shows itself: one line at a prompt, and tables in a terminal, a page or a notebook."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_MOST_ROWS = 100
NO_SIGNAL_DB = -200.0
"""A level under this is the rounding of a zero."""


@dataclass(frozen=True)
class Summary:
    """A small table of text, with notes under it."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        notes = list(self.notes)
        if len(self.rows) > _MOST_ROWS:
            notes.insert(0, f"The first {_MOST_ROWS} of {len(self.rows):,} rows.")
        lines = [line("th", self.header), *(line("td", row) for row in self.rows[:_MOST_ROWS])]
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return f"<table>{caption}{''.join(lines)}</table>" + "".join(f"<p>{html.escape(note)}</p>" for note in notes)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]], notes: Sequence[str] = ()) -> Summary:
    return Summary(title, header, [[str(cell) for cell in row] for row in rows], notes)


class Shown(ABC):
    """A dataclass that inherits this must pass `repr=False`, or it would write its own."""

    @abstractmethod
    def _brief(self) -> str:
        """The gist, in one line."""

    @abstractmethod
    def tables(self) -> list[Summary]:
        """What the command line prints, and a notebook shows."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._brief()}>"

    def _repr_html_(self) -> str:
        return "".join(summary.html() for summary in self.tables())


def percent(share: float) -> str:
    return f"{round(100 * share, 2) + 0:.2f} %"


def decimals(largest: float) -> int:
    """Two, or enough to show three digits of a small number."""
    return min(max(2, 2 - math.floor(math.log10(largest))), 12) if largest > 0 else 2


def some(items: Iterable[object], most: int = 4) -> str:
    """The first few, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return (", ".join(words[:most]) or "none") + more


def size(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def figure(level: float, digits: int = 2) -> str:
    """A level in dB for a table: empty where it is not known, or where there is no signal."""
    return f"{round(level, digits) + 0:.{digits}f}" if level > NO_SIGNAL_DB else ""
