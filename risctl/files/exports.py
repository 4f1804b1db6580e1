"""S-parameters as analysers and field solvers export them in text: one reader that goes by the headings.

States may be told apart by columns of sweep variables, by variations in the headings, or by the `Parameters` line
above each block. A value's two parts may stand in different blocks, or in two files.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risctl.errors import LOG, InputError
from risctl.files.analysers import with_plain_headings
from risctl.files.sweeps import Selection
from risctl.parsing.blocks import NUMBER, Block, find_blocks
from risctl.parsing.headings import Heading, Variation, in_context, read_heading
from risctl.parsing.tables import check_width
from risctl.parsing.units import quantity
from risctl.parsing.workbooks import table_text
from sim.basics import Array

_HINT = "name a frequency, and real and imaginary parts or a magnitude and a phase, each with its unit"
_NO_VALUE = ("frequency", "derived", "other")
_Points = dict[Variation, dict[str, dict[str, dict[float, float]]]]
"""A file's numbers, nested by state, S-parameter, part of the value (such as "db" or "angle") and frequency."""


@dataclass(frozen=True)
class Export:
    """The S-parameters in an export, and the `codes` that it gives its states, if any.

    `traces[state][parameter]` is a pair: the rising frequencies in Hz (NaN if there are none), and the complex values.
    """

    traces: dict[str, dict[str, tuple[Array, Array]]]
    codes: dict[str, int]


def _parts(cells: Sequence[str]) -> list[str]:
    return [] if any(map(NUMBER.match, cells)) else [read_heading(cell).part for cell in cells if cell]


def _is_heading(cells: Sequence[str]) -> bool:
    parts = _parts(cells)
    return (
        len(parts) > 1
        and bool(set(parts) - {"other"})
        and ("frequency" in parts or parts.count("other") <= len(parts) - 2)
    )


def _has_one_value(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and bool(set(_parts(cells)) - set(_NO_VALUE))


def _find_blocks(path: Path) -> tuple[list[Block], bool]:
    """The tables in a file, and whether its commas are decimal marks.

    A title may look like the heading of a table with one value, so such headings are accepted only if no others are.
    """
    text = with_plain_headings(table_text(path), path)
    for is_heading in (_is_heading, _has_one_value):
        if (found := find_blocks(text, is_heading, lambda cell: read_heading(cell).part != "other"))[0]:
            break
    return found


def parts_in(path: Path) -> set[str]:
    """The parts of a value that the file's headings name, such as `db` and `angle`."""
    parts = {
        heading.part
        for block in _find_blocks(path)[0]
        for heading in in_context(list(map(read_heading, block.headings)))
    }
    return {str(part) for part in parts} - set(_NO_VALUE)


def _is_unnamed_axis(block: Block, headings: list[Heading], decimal_comma: bool) -> bool:
    """Whether a first column without a heading holds frequencies, as in some of CST's exports.

    The index that pandas writes has no heading either, but it counts up from 0 or 1.
    """
    if headings[0].text.strip('#" ') or any(h.part == "frequency" or h.frequency for h in headings):
        return False
    try:
        axis = np.array([quantity(cell, "number", None, decimal_comma) for cell in block.texts(0)])
    except InputError:
        return False
    counts = axis[0] in (0, 1) and (np.diff(axis) == 1).all()
    is_cst = any(re.match(r"S[^ ]*,|Ref\.Imp", h.text) for h in headings)
    return bool(any(h.parameter for h in headings) and (np.diff(axis) > 0).all() and (is_cst or not counts))


def _headings(path: Path, block: Block, decimal_comma: bool) -> list[Heading]:
    headings = in_context(list(map(read_heading, block.headings)))
    if _is_unnamed_axis(block, headings, decimal_comma):
        highest = quantity(block.texts(0)[-1], "number", None, decimal_comma)
        unit = "Hz" if highest > 1e6 else "MHz" if highest > 2e3 else "GHz"
        headings[0] = Heading("", "frequency", unit=unit.lower())
    return headings


def _column(path: Path, block: Block, at: int, heading: Heading, decimal_comma: bool) -> Array:
    """The numbers of one column: frequencies in Hz, angles in radians, levels in dB. An empty cell gives NaN."""
    values = []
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


def _states(block: Block, headings: list[Heading]) -> list[Variation]:
    """The state of each row, as (name, value) pairs: the sweep's variables, or the row's label under the name ""."""
    others = {h.text: block.texts(at) for at, h in enumerate(headings) if h.part == "other" and h.text}
    for key in ("label", "state", "code"):  # with a unit, as in HFSS's `state []`, it is a variable among others
        for cells in (cells for name, cells in others.items() if re.match(rf"{key}\b(?! *\[\])", name.lower())):
            return [(("", cell),) for cell in cells]
    swept = {name: cells for name, cells in others.items() if all(map(NUMBER.match, cells))}
    axis = next((set(block.texts(at)) for at, h in enumerate(headings) if h.part == "frequency"), set())
    if len(axis) > 1:  # a state has a whole sweep, so what changes within one, such as a time, names none
        swept = {
            name: cells
            for name, cells in swept.items()
            if len(set(cells)) == 1 or len(set(cells)) < len(cells) > len(axis)
        }
    counters = [name for name in swept if re.match(r"(index|point|pnt|no)\b", name.lower())]
    if any(len(set(cells)) > 1 for name, cells in swept.items() if name not in counters):
        swept = {name: cells for name, cells in swept.items() if name not in counters}
    names = [re.sub(r"\s*[\[(].*", "", name) for name in swept]
    return [tuple(zip(names, row, strict=True)) for row in zip(*swept.values(), strict=True)] or [()] * len(block.rows)


def _complex(parts: dict[str, dict[float, float]], where: str) -> tuple[Array, Array]:
    pair: tuple[str, str]
    for pair in (("real", "imaginary"), ("db", "angle"), ("linear", "angle"), ("magnitude", "angle")):
        if set(pair) <= set(parts):
            break
    else:
        raise InputError(
            f"{where} has only its {' and '.join(parts)} part", f"{_HINT}; two files with a part each go in one folder"
        )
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


def _values(path: Path, codes: dict[Variation, float]) -> Iterator[tuple[str, Variation, str, Heading, float, float]]:
    """Yields each number of a file as (place in the file, state, S-parameter, heading, frequency, value).

    The frequency is -1 if the file gives none. The states' codes, if a column has them, are added to `codes`.
    """
    blocks, decimal_comma = _find_blocks(path)
    if not blocks:
        raise InputError(f"{path} has no row of headings that could be understood", _HINT)
    for block in blocks:
        headings = _headings(path, block, decimal_comma)
        check_width(path, block.rows, len(headings))
        if block is blocks[0] and headings[0].part == "frequency" and not headings[0].text:
            unit = headings[0].unit.upper().replace("HZ", "Hz")
            LOG.warning("%s: the first column has no heading, and is taken for the frequency in %s", path, unit)
        states, parameter = _states(block, headings), ""
        axes = {
            at: _column(path, block, at, h, decimal_comma) for at, h in enumerate(headings) if h.part == "frequency"
        }
        for at, heading in enumerate(headings):
            if re.match(r"code\b", heading.text, re.IGNORECASE):
                codes |= dict(zip(states, _column(path, block, at, heading, decimal_comma).tolist(), strict=True))
            if heading.part in _NO_VALUE:
                continue
            parameter = heading.parameter or parameter  # a phase column often leaves it to the magnitude's
            axis = np.full(len(states), quantity(heading.frequency, "frequency") if heading.frequency else -1.0)
            axis = axes[max((p for p in axes if p < at), default=min(axes))] if axes else axis
            column = _column(path, block, at, heading, decimal_comma)
            rows_are_states = (
                not axes and len(states) > 1 and len(set(states)) == 1 and not (block.variation or heading.variation)
            )
            for row, ((line, _), state, frequency, value) in enumerate(
                zip(block.rows, states, axis, column, strict=True)
            ):
                if np.isnan(frequency) and not np.isnan(value):
                    raise InputError(f"{path}, line {line} has no frequency", "fill it in, or remove the row")
                if not np.isnan(value):
                    name = (*block.variation, *heading.variation, *((("", str(row)),) if rows_are_states else state))
                    yield f"{path}, line {line}", name, parameter, heading, frequency, value


def _possible_magnitudes(path: Path) -> Iterator[str]:
    """The headings of unread columns that may hold magnitudes: in dB, computed from S, or with bare fractions."""
    for block in _find_blocks(path)[0]:
        for at, heading in enumerate(in_context(list(map(read_heading, block.headings)))):
            cells = block.texts(at)
            fractions = (
                at
                and all(re.fullmatch(r"1|[01][.,]\d+", cell) for cell in cells)
                and not re.search(r"[\[(_]", heading.text)
            )
            if heading.part == "derived" or (
                heading.part == "other" and (fractions or re.search(r"\bd ?b\b|\|", heading.text, re.IGNORECASE))
            ):
                yield heading.text


def read_export(paths: Sequence[Path], selection: Selection) -> Export:
    """The S-parameters in a text export, for the states that `selection` keeps.

    If there are several `paths`, each holds a part of the same values, such as the magnitudes and the phases.
    """
    points: _Points = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
    path, codes = paths[0], dict[Variation, float]()
    for where, state, parameter, heading, frequency, value in (one for file in paths for one in _values(file, codes)):
        if points[state][parameter][heading.part].setdefault(frequency, value) != value:
            message = f"{where}: {heading.text!r} stands twice for one state and frequency"
            raise InputError(message, "keep one value for each, and tell the states apart by a column `label`")
    if not points:
        raise InputError(f"{path} has no column of values that could be understood", _HINT)
    if any(code < 0 or not float(code).is_integer() for code in codes.values()):
        raise InputError(f"{path}: a code is not a whole number", "put other names in a column `label`")
    labels = selection.labels(list(points), path)
    every = [parts for state in labels for parts in points[state].values()]
    if all(set(parts) == {"angle"} for parts in every):
        for text in (text for file in paths for text in _possible_magnitudes(file)):
            raise InputError(f"{path} has phases, but the column {text!r} was not understood", _HINT)
        LOG.warning("%s has phases only, so every state is taken to be lossless (0 dB)", path)
        for parts in every:
            parts["db"] = dict.fromkeys(parts["angle"], 0.0)
    traces = {
        label: {
            name: _complex(parts, f"{path}: {' '.join(filter(None, (label, name))) or 'its trace'}")
            for name, parts in points[state].items()
        }
        for state, label in labels.items()
    }
    return Export(traces, {labels[state]: int(code) for state, code in codes.items() if state in labels})
