"""S-parameters as analysers and field solvers export them in text: one reader that goes by the headings.

States may be told apart by columns of sweep variables, by variations in the headings, or by the `Parameters` line
above each block. A value's two parts may stand in different blocks.
"""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.parsing.headings import Heading, in_context, read_heading, variation_in
from risctl.parsing.tables import check_width, has_decimal_commas, is_comment, is_unit
from risctl.parsing.text import read_text
from risctl.parsing.units import quantity
from sim.basics import Array

_NUMBER = re.compile(r"[-+−–]? ?(\d|[.,]\d|inf|nan)", re.IGNORECASE)
_HINT = "name a frequency, and real and imaginary parts or a magnitude and a phase, each with its unit"


@dataclass
class _Block:
    line: int
    headings: list[Heading]
    variation: str
    rows: list[tuple[int, list[str]]] = field(default_factory=list)


@dataclass(frozen=True)
class Export:
    """`traces[state][parameter]` is the rising frequencies (NaN if there are none) and the values at them."""

    traces: dict[str, dict[str, tuple[Array, Array]]]
    codes: dict[str, int]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter.isspace() and delimiter != "\t":
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+' + r"(?: \S+)*" * (len(delimiter) > 1), line)]
    else:
        # A comma between two ports, as in S(1,1), parts no cells.
        guarded = re.sub(
            r"(?<![A-Za-z])[SZY]t?(\([^()]*,[^()]*\)|\d,\d(?=\D))", lambda s: s[0].replace(",", "\0"), line
        )
        cells = [
            cell.replace("\0", ",") for cell in next(csv.reader([guarded], delimiter=delimiter, skipinitialspace=True))
        ]
    return [cell.strip() for cell in cells]


def _is_heading(cells: list[str]) -> bool:
    if any(_NUMBER.match(cell) for cell in cells):
        return False
    parts = [read_heading(cell).part for cell in cells if cell]
    return (
        len(parts) > 1
        and bool(set(parts) - {"other"})
        and ("frequency" in parts or parts.count("other") <= len(parts) - 2)
    )


def _are_units(cells: list[str], headings: list[Heading]) -> bool:
    """Whatever stands under a column of remarks does not count."""
    judged = [cell for cell, heading in zip(cells, headings, strict=False) if heading.part != "other"]
    return any(judged) and all(map(is_unit, judged)) and not any(map(_NUMBER.match, cells[1:]))


def _blocks(text: str, delimiter: str) -> list[_Block]:
    blocks: list[_Block] = []
    variation = ""
    for number, line in enumerate(text.split("\n"), 1):
        commented = is_comment(line.lstrip()) or line.lstrip().startswith("%")
        bare = line.lstrip("#!% " if commented else " ").rstrip()
        if re.match(r"Parameters\s*=", bare):
            variation = variation_in(bare.partition("=")[2])
            continue
        cells, last = _cells(bare, delimiter) if bare else [], blocks[-1] if blocks else None
        if last and not last.rows and _are_units(cells, last.headings):
            units = cells + [""] * len(last.headings)
            last.headings = [read_heading(f"{h.text} [{unit}]") for h, unit in zip(last.headings, units, strict=False)]
        elif _is_heading(cells):
            blocks.append(_Block(number, list(map(read_heading, cells)), variation))
        elif last and not commented and sum(map(bool, cells)) > 1:
            last.rows.append((number, cells))
    return [replace(block, headings=in_context(block.headings)) for block in blocks if block.rows]


def _find_blocks(path: Path) -> tuple[list[_Block], bool]:
    """The blocks, and whether a comma is a decimal mark."""
    text = re.sub(r"([,;])\t", r"\1", read_text(path))
    for delimiter in (";", "\t", ",", "  ", " "):
        try:
            blocks = _blocks(text, delimiter)
        except csv.Error:
            continue
        if blocks:
            return blocks, has_decimal_commas((row for block in blocks for row in block.rows), delimiter)
    return [], False


def holds_table(path: Path) -> bool:
    return bool(_find_blocks(path)[0])


def _column(path: Path, block: _Block, at: int, decimal_comma: bool) -> Array:
    """In Hz, radians, dB or as it stands; NaN for an empty cell."""
    heading, values = block.headings[at], []
    kind = {"frequency": "frequency", "angle": "angle", "db": "level"}.get(heading.part, "number")
    for line, row in block.rows:
        cell = row[at] if at < len(row) else ""
        try:
            if not cell or (kind == "level" and cell.lower() == "-inf"):
                values.append(-np.inf if cell else np.nan)
            else:
                values.append(quantity(cell, kind, heading.unit or None, decimal_comma))
        except InputError as error:
            raise error.at(f"{path}, line {line}, column {heading.text!r}") from None
    found = -np.abs(values) if heading.loss else np.array(values) * heading.scale
    where = f"{path}, line {block.line}: {heading.text!r}"
    stated = heading.unit or any(
        re.search(r"[a-df-z°]", row[at], re.IGNORECASE) for _, row in block.rows if at < len(row)
    )
    if heading.part == "frequency" and np.nanmax(found, initial=0) < 1e6:
        raise InputError(f"{where} reaches only {np.nanmax(found, initial=0):g} Hz", "name its unit, as in Freq [GHz]")
    if heading.part == "angle" and not stated:
        if np.nanmax(np.abs(found), initial=0) <= 2 * np.pi + 0.01:
            raise InputError(f"{where} may be in degrees or radians", "name its unit, as in Phase [deg]")
        return np.asarray(np.radians(found))
    return found


def _states(blocks: list[_Block]) -> Iterator[list[str]]:
    """For each block, the state of each row: its label, or the sweep variables that vary."""

    def texts(block: _Block, at: int) -> list[str]:
        return [row[at].removeprefix("'") if at < len(row) else "" for _, row in block.rows]

    for block in blocks:
        others = {
            h.text.lower(): texts(block, at) for at, h in enumerate(block.headings) if h.part == "other" and h.text
        }
        named = [
            cells for key in ("label", "state", "code") for name, cells in others.items() if re.match(rf"{key}\b", name)
        ]
        swept = {
            name: cells for name, cells in others.items() if all(map(_NUMBER.match, cells)) and len(set(cells)) > 1
        }
        axis = next((texts(block, at) for at, h in enumerate(block.headings) if h.part == "frequency"), [])
        if len(set(axis)) > 1:  # a state has a whole sweep, so what differs in every row, such as a time, names none
            swept = {name: cells for name, cells in swept.items() if len(set(cells)) < len(cells) > len(set(axis))}
        swept = {name: cells for name, cells in swept.items() if not re.match(r"(index|point|pnt|no)\b", name)} or swept
        if named or len(swept) < 2:
            yield (named or list(swept.values()) or [[""] * len(block.rows)])[0]
        else:
            names = [re.sub(r"\s*[\[(].*", "", name) for name in swept]
            yield [" ".join(map("{}={}".format, names, row)) for row in zip(*swept.values(), strict=True)]


def _short(names: list[str]) -> list[str]:
    """Variations without the variables that are the same in all, and without the name of a single one."""
    parts = [name.split() for name in names]
    if not all("=" in word for words in parts for word in words):
        return names
    parts = [[word for word in words if not all(word in other for other in parts)] or words for words in parts]
    single = len({word.partition("=")[0] for words in parts for word in words}) == 1
    return [" ".join(word.partition("=")[2] if single else word for word in words) for words in parts]


def _complex(parts: dict[str, dict[float, float]], where: str) -> tuple[Array, Array]:
    pair: tuple[str, str]
    for pair in (("real", "imaginary"), ("db", "angle"), ("linear", "angle"), ("magnitude", "angle")):
        if set(pair) <= set(parts):
            break
    else:
        raise InputError(f"{where} has only its {' and '.join(parts)} part", _HINT)
    frequencies = sorted(parts[pair[0]])
    if frequencies != sorted(parts[pair[1]]):
        raise InputError(f"{where} has an empty cell, or its two parts have other frequencies", "export it again")
    first, second = (np.array([parts[part][frequency] for frequency in frequencies]) for part in pair)
    if (
        pair[0] in ("linear", "magnitude")
        and not ((first >= 0) & (first <= 1.5 if pair[0] == "magnitude" else True)).all()
    ):
        raise InputError(f"{where}: its magnitude does not look linear", "if it is in dB, say so in its heading")
    size = 10 ** (np.minimum(first, 300) / 20) if pair[0] == "db" else first
    values = first + 1j * second if pair[0] == "real" else size * np.exp(1j * second)
    return np.array([np.nan if frequency < 0 else frequency for frequency in frequencies]), values


def read_export(path: Path) -> Export:
    blocks, decimal_comma = _find_blocks(path)
    if not blocks:
        raise InputError(f"{path} has no row of headings that could be understood", _HINT)
    points: dict[str, dict[str, dict[str, dict[float, float]]]] = defaultdict(
        lambda: defaultdict(lambda: defaultdict(dict))
    )
    codes: dict[str, int] = {}
    for block, states in zip(blocks, _states(blocks), strict=True):
        check_width(path, block.rows, len(block.headings))
        places = [at for at, heading in enumerate(block.headings) if heading.part == "frequency"]
        axes, parameter = {at: _column(path, block, at, decimal_comma) for at in places}, ""
        for at, heading in enumerate(block.headings):
            if re.match(r"code\b", heading.text, re.IGNORECASE):
                codes |= dict(zip(states, _column(path, block, at, decimal_comma).tolist(), strict=True))
            if heading.part in ("frequency", "derived", "other"):
                continue
            parameter = heading.parameter or parameter  # a phase column often leaves it to the magnitude's
            axis = np.full(len(states), quantity(heading.frequency, "frequency") if heading.frequency else -1.0)
            axis = axes[max((p for p in places if p < at), default=places[0])] if places else axis
            for (line, _), state, frequency, value in zip(
                block.rows, states, axis, _column(path, block, at, decimal_comma), strict=True
            ):
                if np.isnan(frequency) or np.isnan(value):
                    if np.isnan(frequency) and not np.isnan(value):
                        raise InputError(f"{path}, line {line} has no frequency", "fill it in, or remove the row")
                    continue
                name = " ".join(filter(None, (block.variation, heading.variation, state))) or (
                    "" if places or (heading.frequency and len(states) == 1) else str(line)
                )
                if points[name][parameter][heading.part].setdefault(frequency, value) != value:
                    message = f"{path}, line {line}: {heading.text!r} stands twice for one state and frequency"
                    raise InputError(message, "keep one value for each, and tell the states apart by a column `label`")
    if not points:
        raise InputError(f"{path} has no column of values that could be understood", _HINT)
    if any(code < 0 or not float(code).is_integer() for code in codes.values()):
        raise InputError(f"{path}: a code is not a whole number", "put other names in a column `label`")
    unnamed = not any((h.part in ("frequency", "other") and h.text) or h.variation for b in blocks for h in b.headings)
    labels = [str(n) for n in range(len(points))] if unnamed else _short(list(points))
    traces = {
        label: {
            name: _complex(parts, f"{path}: {' '.join(filter(None, (label, name))) or 'its trace'}")
            for name, parts in state.items()
        }
        for label, state in zip(labels, points.values(), strict=True)
    }
    return Export(traces, {label: int(code) for label, code in codes.items() if label in traces})
