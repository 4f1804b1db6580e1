"""The tables in a tool's text export: each is a row of headings, perhaps one of units, and rows of values."""

import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from risctl.parsing.headings import Variation, variation_in
from risctl.parsing.tables import Sheet, has_decimal_commas, is_comment, is_footer, is_unit

NUMBER = re.compile(r"[-+−–]? ?(\d|[.,]\d|inf|nan)", re.IGNORECASE)
_STATED = re.compile(r"Parameters\s*=(.*)|Frequency:\s*(\S+)$")
"""The line above a block of data in which CST states the sweep's parameters, or FEKO the frequency."""


@dataclass(kw_only=True)
class Block(Sheet):
    """One table of an export. `line` is the line number of its headings.

    `variation` has the sweep variables that a line above the table states for all of its rows.
    """

    line: int
    variation: Variation


def _cells(line: str, delimiter: str, is_data: bool) -> list[str]:
    if delimiter.isspace() and delimiter != "\t":
        if is_data and not re.search('[a-df-z"°]', line, re.IGNORECASE):
            return line.split()
        # CST pads its headings with spaces, as in Abs(Phi  )[dBi   ].
        tight = re.sub(r" +(?=[\])])|(?<=\S) +(?=\[)", "", line)
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+' + r"(?: \S+)*" * (len(delimiter) > 1), tight)]
    elif is_data and '"' not in line and "(" not in line:
        cells = line.split(delimiter)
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


def _is_row(cells: list[str], headings: list[str], is_known: Callable[[str], bool]) -> bool:
    """Whether cells belong to the table. A lone word is a title or a footer, unless it stands in a column of names."""
    if len(cells) < 2 or not any(cells) or is_footer(cells):
        return False
    is_name = bool(cells[0]) and len(cells) == len(headings) and not is_known(headings[0])
    return sum(map(bool, cells)) > 1 or bool(NUMBER.match(cells[0])) or is_name


def _may_sum_up(cells: list[str], table: Block, column: int) -> bool:
    """Whether a row may have the sum or the mean of a column, to the three digits that a spreadsheet may show."""
    try:
        *above, own = (float(row[column].replace(",", ".")) for _, row in [*table.rows, (0, cells)])
    except (ValueError, IndexError):
        return True
    return bool(above) and any(np.isclose(own, of(above), 5e-3, 5e-3) for of in (np.sum, np.mean))


def _is_named_row(cells: list[str], table: Block, is_known: Callable[[str], bool]) -> bool:
    """Whether cells are a name and its numbers. A name such as `%01` or `total` is then no comment or footer."""
    if len(cells) != len(table.headings) or is_known(table.headings[0]) or is_comment(cells[0]):
        return False
    numeric = [at for at, heading in enumerate(table.headings) if is_known(heading) and NUMBER.match(cells[at])]
    return bool(numeric) and not (is_footer(cells) and all(_may_sum_up(cells, table, at) for at in numeric))


def _blocks(
    path: Path, text: str, delimiter: str, is_heading: Callable[[Sequence[str]], bool], is_known: Callable[[str], bool]
) -> list[Block]:
    """The tables of a text with this delimiter.

    Solvers write their headings as comments. Under headings that are no comment, a comment is taken for new headings
    only if it names more columns that are understood, since then the line above it was a title.
    """
    blocks: list[Block] = []
    variation: Variation = ()
    plain: Block | None = None
    for number, line in enumerate(text.split("\n"), 1):
        commented = is_comment(line.lstrip()) or line.lstrip().startswith(("%", "**", "//"))
        bare = line.lstrip("#!%/ " if commented else " ").rstrip()
        is_data, last = bool(NUMBER.match(bare)), blocks[-1] if blocks else None
        cells = _cells(bare, delimiter, is_data) if bare else []
        whole = _cells(line.strip(), delimiter, False) if commented else cells
        if plain and (commented or not is_data) and _is_named_row(whole, plain, is_known):
            plain.rows.append((number, whole))
        elif stated := _STATED.match(bare):
            variation = variation_in(stated[1]) if stated[1] is not None else (("frequency", stated[2]),)
        elif last and not last.rows and _are_units(cells, last.headings, is_known):
            units = cells + [""] * len(last.headings)
            last.headings = [f"{h} [{unit}]" if unit else h for h, unit in zip(last.headings, units, strict=False)]
        elif commented and plain and sum(map(is_known, cells)) <= sum(map(is_known, plain.headings)):
            continue
        elif not is_data and is_heading(cells):
            blocks.append(Block(path, cells, [], line=number, variation=variation))
            plain = None if commented else blocks[-1]
        elif last and not commented and _is_row(cells, last.headings, is_known):
            last.rows.append((number, cells))
    return [block for block in blocks if block.rows]


def find_blocks(
    path: Path, text: str, is_heading: Callable[[Sequence[str]], bool], is_known: Callable[[str], bool]
) -> list[Block]:
    """The tables in the text of the export at `path`.

    `is_heading` says whether a row is a table's headings, and `is_known` whether one heading is understood.
    """
    text, is_known = re.sub(r"([,;])\t", r"\1", text), cache(is_known)
    for delimiter in (";", "\t", ",", "|", "  ", " "):
        try:
            blocks = _blocks(path, text, delimiter, is_heading, is_known) if delimiter in text else []
        except csv.Error:
            continue
        if blocks:
            decimal_comma = has_decimal_commas((row for block in blocks for row in block.rows), delimiter)
            for block in blocks:
                block.decimal_comma = decimal_comma
            return blocks
    return []
