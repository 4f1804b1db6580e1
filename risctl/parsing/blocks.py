"""The tables in a tool's text export: each is a row of headings, perhaps one of units, and rows of values."""

import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from risctl.parsing.headings import Variation, variation_in
from risctl.parsing.tables import has_decimal_commas, is_comment, is_unit

NUMBER = re.compile(r"[-+−–]? ?(\d|[.,]\d|inf|nan)", re.IGNORECASE)
_STATED = re.compile(r"Parameters\s*=(.*)|Frequency:\s*(\S+)$")
"""The line above a block of data in which CST states the sweep's parameters, or FEKO the frequency."""


@dataclass
class Block:
    """One table of an export. `line` is the line number of its headings, and each row has its line number too.

    `variation` has the sweep variables that a line above the table states for all of its rows.
    """

    line: int
    headings: list[str]
    variation: Variation
    rows: list[tuple[int, list[str]]] = field(default_factory=list)

    def texts(self, at: int) -> list[str]:
        return [row[at].removeprefix("'") if at < len(row) else "" for _, row in self.rows]


def _cells(line: str, delimiter: str, is_data: bool) -> list[str]:
    if delimiter.isspace() and delimiter != "\t":
        if is_data and not re.search('[a-df-z"°]', line, re.IGNORECASE):
            return line.split()
        # CST pads its headings with spaces, as in Abs(Phi  )[dBi   ].
        tight = re.sub(r" +(?=[\])])|(?<=\S) +(?=\[)", "", line)
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+' + r"(?: \S+)*" * (len(delimiter) > 1), tight)]
    else:
        # A comma between two ports, as in S(1,1), parts no cells.
        guarded = re.sub(
            r"(?<![A-Za-z])[SZY]t?(\([^()]*,[^()]*\)|\d,\d(?=\D))", lambda s: s[0].replace(",", "\0"), line
        )
        cells = [
            cell.replace("\0", ",") for cell in next(csv.reader([guarded], delimiter=delimiter, skipinitialspace=True))
        ]
    return [cell.strip() for cell in cells]


def _are_units(cells: list[str], headings: list[str], is_known: Callable[[str], bool]) -> bool:
    """Whether a row holds the units of the headings above it. Only the cells under known headings are judged."""
    judged = [cell for cell, heading in zip(cells, headings, strict=False) if is_known(heading)]
    return any(judged) and all(map(is_unit, judged)) and not any(map(NUMBER.match, cells[1:]))


def _blocks(
    text: str, delimiter: str, is_heading: Callable[[Sequence[str]], bool], is_known: Callable[[str], bool]
) -> list[Block]:
    blocks: list[Block] = []
    variation: Variation = ()
    for number, line in enumerate(text.split("\n"), 1):
        commented = is_comment(line.lstrip()) or line.lstrip().startswith(("%", "**", "//"))
        bare = line.lstrip("#!%/ " if commented else " ").rstrip()
        if stated := _STATED.match(bare):
            variation = variation_in(stated[1]) if stated[1] is not None else (("frequency", stated[2]),)
            continue
        is_data, last = bool(NUMBER.match(bare)), blocks[-1] if blocks else None
        cells = _cells(bare, delimiter, is_data) if bare else []
        if last and not last.rows and _are_units(cells, last.headings, is_known):
            units = cells + [""] * len(last.headings)
            last.headings = [f"{h} [{unit}]" if unit else h for h, unit in zip(last.headings, units, strict=False)]
        elif not is_data and is_heading(cells):
            blocks.append(Block(number, cells, variation))
        elif last and not commented and (sum(map(bool, cells)) > 1 or (is_data and len(cells) > 1)):
            last.rows.append((number, cells))
    return [block for block in blocks if block.rows]


def find_blocks(
    text: str, is_heading: Callable[[Sequence[str]], bool], is_known: Callable[[str], bool]
) -> tuple[list[Block], bool]:
    """The tables in an export's text, and whether its commas are decimal marks.

    `is_heading` says whether a row is a table's headings, and `is_known` whether one heading is understood.
    """
    text = re.sub(r"([,;])\t", r"\1", text)
    for delimiter in (";", "\t", ",", "|", "  ", " "):
        try:
            blocks = _blocks(text, delimiter, is_heading, is_known) if delimiter in text else []
        except csv.Error:
            continue
        if blocks:
            return blocks, has_decimal_commas((row for block in blocks for row in block.rows), delimiter)
    return [], False
