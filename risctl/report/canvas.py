"""Figures in one style, made without a display and written atomically."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from risctl.display import NO_SIGNAL_DB
from risctl.parsing.kinds import PICTURES as PICTURES
from risctl.parsing.kinds import picture_metadata
from risctl.parsing.text import PathLike, check_output, write_file

Target: TypeAlias = Path | io.BytesIO
_DPI, _PRINT_FACTOR = 120, 2.5
"""For a screen; and what makes of that the 300 dots an inch that journals ask for."""
# Without parse_math, a $ in a user's name stays a $.
_STYLE: Any = {
    "text.parse_math": False,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # else matplotlib measures every tick label again, to find a place for the title
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "axes.formatter.useoffset": False,
}


def plot_path(plot: PathLike | None, beside: PathLike | None, shows: str = "levels") -> Path | None:
    """Where a plot goes, checked: to `plot`, or else as a `.png` beside another output. `shows` is as for `canvas`."""
    if (plot := plot or (beside and Path(beside).with_suffix(".png"))) is None:
        return None
    check_output(plot, beside, suffixes=PICTURES, replaces=f"picture of {shows}")
    return Path(plot)


def legend(figure: Any, columns: int = 3, title: str | None = None) -> None:
    """One for the whole figure, under it, where it can cover no data."""
    found: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        found |= dict(zip(labels, handles, strict=True))
    if found:
        figure.legend(found.values(), found, loc="outside lower center", ncols=columns, title=title, frameon=False)


def _leave_gaps(axes: Any) -> None:
    """A level that stands for no signal is not drawn, and does not stretch its axis."""
    for line in axes.lines if "dB" in axes.get_ylabel() else ():
        if (silent := (levels := np.array(line.get_ydata(), float)) < NO_SIGNAL_DB).any():
            line.set_ydata(np.where(silent, np.nan, levels))
            axes.relim()
            axes.autoscale_view()
            if not any(np.isfinite(np.array(other.get_ydata(), float)).any() for other in axes.lines):
                axes.set(yticks=[], title="no signal")


def _label_logarithms(axes: Any) -> None:
    """matplotlib's own labels of a logarithmic axis are formulas, which would show as their source here."""
    from matplotlib.ticker import LogFormatter

    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(axis.get_major_formatter(), LogFormatter):
            axis.set(major_formatter=LogFormatter(), minor_formatter=LogFormatter())


def lay_out(figure: Any) -> None:
    """Fixes the places of the axes, so that saving need not draw the whole figure a second time to find them."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
        for axes in figure.axes:
            axes.apply_aspect()


@contextmanager
def canvas(
    target: Target,
    rows: int = 1,
    cols: int = 1,
    size: tuple[float, float] = (6.4, 4.0),
    for_print: bool = False,
    shows: str = "levels",
) -> Iterator[tuple[Any, list[Any]]]:
    """A figure and its axes, each `size` inches, saved on leaving the block.

    The file replaces only an earlier picture that `shows` the same.
    """
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(
            (size[0] * cols, size[1] * rows), _DPI * (_PRINT_FACTOR if for_print else 1), layout="constrained"
        )
        yield figure, list(figure.subplots(rows, cols, squeeze=False).ravel())
        for axes in figure.axes:
            _leave_gaps(axes)
            _label_logarithms(axes)
        buffer = io.BytesIO() if isinstance(target, Path) else target
        file_format = target.suffix[1:].lower() if isinstance(target, Path) else "png"
        lay_out(figure)
        figure.savefig(buffer, format=file_format, metadata=picture_metadata(shows))
    if isinstance(target, Path):
        write_file(target, buffer.getvalue())
