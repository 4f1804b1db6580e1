"""What a run gave, ready for the page: a sweep or a tune that has just ended, or a tune of the logbook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from risctl.console.levels import Levels
from risctl.display import Summary


@dataclass(frozen=True, eq=False)
class Result:
    """`headline` is the gist in a sentence. `found` is what a tune found of the cells.

    It goes by the name of each side or chain. A tune of only one leaves that name empty.
    """

    title: str
    headline: str
    levels: Levels | None = None
    tables: Sequence[Summary] = ()
    found: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @classmethod
    def of_tune(cls, title: str, report: Mapping[str, Any]) -> "Result":
        found = {name: cells for name, cells in report.get("parts", {"": report["found"]}).items() if cells}
        return cls(title, report["headline"], None, [Summary(**table) for table in report["tables"]], found)
