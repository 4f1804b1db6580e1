"""S-parameters in text, as people type them and tools export them: one reader that goes by the headings.

States may be told apart by columns of sweep variables, by variations in the headings, or by the `Parameters` line
above each block. A value's two parts may stand in different blocks, or in two files.
"""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from risctl.display import some
from risctl.errors import LOG, InputError
from risctl.parsing.blocks import NUMBER, Block, find_blocks
from risctl.parsing.headings import Heading, Variation, canonical_parameter, read_heading, read_headings
from risctl.parsing.sparameters.analysers import with_plain_headings
from risctl.parsing.sparameters.sweeps import State, Traces
from risctl.parsing.units import quantity, split_quantity
from risctl.parsing.workbooks import table_text
from sim.basics import Array

_HINT = "name a frequency, and real and imaginary parts or a magnitude and a phase, each with its unit"
_NO_VALUE = ("frequency", "derived", "other")
_Points = dict[Variation, dict[str, dict[str, dict[float, float]]]]
"""A file's numbers, nested by state, S-parameter, part of the value (such as "db" or "angle") and frequency."""
_NO_FREQUENCY = -1.0
_PLAIN_FREQUENCY = re.compile(r"freq(uency)?_?\d*(_[kmgt]?hz)?|f_[kmgt]?hz")
_CODE = re.compile(r"code|(state|setting)[ _]?(index|id|no|nr|number)?", re.IGNORECASE)
"""Matches the name of a sweep variable whose whole numbers are the states' codes."""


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


def _find_blocks(path: Path) -> list[Block]:
    """The tables in a file.

    A title may look like the heading of a table with one value, so such headings are accepted only if no others are.
    """
    text = with_plain_headings(table_text(path), path)
    for is_heading in (_is_heading, _has_one_value):
        if found := find_blocks(path, text, is_heading, lambda cell: read_heading(cell).part != "other"):
            break
    return found


def parts_in(path: Path) -> set[str]:
    """The parts of a value that the file's headings name, such as `db` and `angle`."""
    return {str(h.part) for block in _find_blocks(path) for h in read_headings(block.headings)} - set(_NO_VALUE)


def _without_notes(block: Block, headings: list[Heading]) -> list[Heading]:
    """The headings, with `other` for a column that is only named like the frequencies, as `frequency_band` is.

    Such a column is a note if it has no numbers, if another is plainly the frequency, or if each state has one row.
    """
    plain = [bool(_PLAIN_FREQUENCY.fullmatch(key)) for key in block.keys]
    names = [block.texts(at) for at, key in enumerate(block.keys) if key in ("code", "label", "state", "line")]
    needs_none = any(plain) or len(set(zip(*names, strict=True))) == len(block.rows)
    return [
        Heading(h.text, "other")
        if h.part == "frequency" and not plain[at] and (needs_none or not any(map(NUMBER.match, block.texts(at))))
        else h
        for at, h in enumerate(headings)
    ]


def _headings(block: Block) -> list[Heading]:
    """A table's headings. A first column without one holds the frequencies, as in some of CST's exports.

    The index that pandas writes has no heading either, but it counts up from 0 or 1.
    """
    headings = _without_notes(block, read_headings(block.headings))
    if headings[0].text.strip('#" ') or any(h.part == "frequency" or h.frequency for h in headings):
        return headings
    try:
        axis = block.numbers(0, "number")
    except InputError:
        return headings
    counts = axis[0] in (0, 1) and (np.diff(axis) == 1).all()
    is_cst = any(re.match(r"S[^ ]*,|Ref\.Imp", h.text) for h in headings)
    if any(h.parameter for h in headings) and (np.diff(axis) > 0).all() and (is_cst or not counts):
        headings[0] = Heading("", "frequency", unit="Hz" if axis[-1] > 1e6 else "MHz" if axis[-1] > 2e3 else "GHz")
    return headings


def _column(block: Block, at: int, heading: Heading) -> Array:
    """The numbers of one column: frequencies in Hz, angles in radians, levels in dB. An empty cell gives NaN."""
    kind = {"frequency": "frequency", "angle": "angle", "db": "level"}.get(heading.part, "number")
    values = block.numbers(at, kind, heading.unit or None, missing=[""])
    found = -np.abs(values) if heading.loss else values * heading.scale
    where = f"{block.path}, line {block.line}: {heading.text!r}"
    if kind == "frequency" and np.nanmax(found, initial=0) < 1e6:
        raise InputError(f"{where} reaches only {np.nanmax(found, initial=0):g} Hz", "name its unit, as in Freq [GHz]")
    if kind == "angle" and not (heading.unit or re.search(r"[a-df-z°]", "".join(block.texts(at)), re.IGNORECASE)):
        if np.nanmax(np.abs(found), initial=0) <= 2 * np.pi + 0.01:
            raise InputError(f"{where} may be in degrees or radians", "name its unit, as in Phase [deg]")
        return np.asarray(np.radians(found))
    return found


def _whole_numbers(block: Block, at: int) -> list[str]:
    """A column of codes or of delay lines, in one spelling."""
    values = block.numbers(at, "number")
    for row in np.flatnonzero((values < 0) | (values % 1 != 0))[:1]:
        message = f"{block.path}, line {block.rows[row][0]}: a {block.headings[at]} is not a whole number from 0 up"
        raise InputError(message, "put other names in a column `label`")
    return [f"{value:.0f}" for value in values.tolist()]


def _in_one_spelling(cells: list[str], decimal_comma: bool) -> list[str]:
    """A variable's values, written so that 2, 2.0 and 2,00 name the same state."""
    spelt = {cell: cell for cell in cells}
    for cell in (cell for cell in spelt if not re.fullmatch(r"0\w+", cell)):  # 0x0A and 007 are names
        with contextlib.suppress(InputError):
            spelt[cell] = "{:.15g}{}".format(*split_quantity(cell, decimal_comma))
    return [spelt[cell] for cell in cells]


def _variables(block: Block, headings: list[Heading]) -> dict[str, list[str]]:
    """The columns of numbers that may tell a sweep's states apart, by their names."""
    others = {h.text: block.texts(at) for at, h in enumerate(headings) if h.part == "other" and h.text}
    swept = {
        name: _in_one_spelling(cells, block.decimal_comma)
        for name, cells in others.items()
        if all(map(NUMBER.match, cells))
    }
    axis = next((np.unique(_column(block, at, h)) for at, h in enumerate(headings) if h.part == "frequency"), ())
    if len(axis) > 1:  # a state has a whole sweep, so what changes within one, such as a time, names none
        swept = {
            name: cells
            for name, cells in swept.items()
            if len(set(cells)) == 1 or len(set(cells)) < len(cells) > len(axis)
        }
    counters = [name for name in swept if re.match(r"(index|point|pnt|no)\b", name.lower())]
    if any(len(set(cells)) > 1 for name, cells in swept.items() if name not in counters):
        swept = {name: cells for name, cells in swept.items() if name not in counters}
    return {re.sub(r"\s*[\[(].*", "", name): cells for name, cells in swept.items()}


def _states(block: Block, headings: list[Heading], labels: dict[Variation, str]) -> list[Variation]:
    """The state of each row, as (name, value) pairs: its code, its label under the name "", or else its variables.

    Where rows have both a code and a label, the labels are added to `labels`.
    """

    def column(key: str) -> int | None:
        # With a unit, as in HFSS's `state []`, it is a variable among others.
        named = (at for at, h in enumerate(headings) if re.match(rf"({key})\b(?! *\[\])", h.text.lower()))
        return next((at for at in named if headings[at].part == "other"), None)

    code, label, line = column("code"), column("label"), block.find("line")
    label = column("state") if label is None else label
    if code is not None:
        columns = {"code": _whole_numbers(block, code)}
    else:
        columns = _variables(block, headings) if label is None else {"": block.texts(label)}
    columns |= {} if line is None else {"line": _whole_numbers(block, line)}
    states = [tuple(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if code is not None and label is not None:
        labels.update(zip(states, block.texts(label), strict=True))
    return states or [()] * len(block.rows)


def code_in(state: Variation) -> int | None:
    """The whole number that a variable such as `code` or `state_index` has at this point of a sweep, or None."""
    for name, value in state:
        if _CODE.fullmatch(name) and (whole := re.fullmatch(r"(\d+)(\.0*)?", value)):
            return int(whole[1])
    return None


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
    return np.array([np.nan if frequency == _NO_FREQUENCY else frequency for frequency in frequencies]), values


def _collect(block: Block, headings: list[Heading], points: _Points, labels: dict[Variation, str]) -> None:
    """Adds a table's numbers to `points`."""
    block.check_width()
    states, parameter, is_filled = _states(block, headings, labels), "", np.zeros(len(block.rows), bool)
    axes = {at: _column(block, at, h) for at, h in enumerate(headings) if h.part == "frequency"}
    is_unnamed = not any(name in ("", "code") for name, _ in states[0])
    is_flat = not (axes or block.variation or any(h.variation or h.frequency for h in headings))
    if is_flat and is_unnamed and len(states) > 1:  # each row is a state, and a lone variable is its label
        is_label = len(states[0]) == 1 and len(set(states)) == len(states)
        states = [(("", state[0][1] if is_label else str(row)),) for row, state in enumerate(states)]
    for at, heading in enumerate(headings):
        if heading.part in _NO_VALUE:
            continue
        parameter = heading.parameter or parameter  # a phase column often leaves it to the magnitude's
        stated_hz = quantity(heading.frequency, "frequency") if heading.frequency else _NO_FREQUENCY
        axis = axes[max((p for p in axes if p < at), default=min(axes))] if axes else np.full(len(states), stated_hz)
        column, shared = _column(block, at, heading), (*block.variation, *heading.variation)
        is_filled |= ~np.isnan(column)
        for (line, _), state, frequency, value in zip(block.rows, states, axis.tolist(), column.tolist(), strict=True):
            if math.isnan(value):
                continue
            if math.isnan(frequency):
                raise InputError(f"{block.path}, line {line} has no frequency", "fill it in, or remove the row")
            if points[shared + state][parameter][heading.part].setdefault(frequency, value) != value:
                message = f"{block.path}, line {line}: {heading.text!r} stands twice for one state and frequency"
                raise InputError(message, "keep one value for each, and tell the states apart by a column `label`")
    for row in np.flatnonzero(~is_filled)[:1] if (is_flat or not is_unnamed) and is_filled.any() else ():
        raise InputError(f"{block.path}, line {block.rows[row][0]} has no values", "fill them in, or remove the row")


def _possible_magnitudes(blocks: Sequence[Block]) -> Iterator[str]:
    """The headings of unread columns that may hold magnitudes: in dB, computed from S, or with bare fractions."""
    for block in blocks:
        for at, heading in enumerate(read_headings(block.headings)):
            fractions = (
                at
                and all(re.fullmatch(r"1|[01][.,]\d+", cell) for cell in block.texts(at))
                and not re.search(r"[\[(_]", heading.text)
            )
            if heading.part == "derived" or (
                heading.part == "other" and (fractions or re.search(r"(\b|_)d ?b\b|\|", heading.text, re.IGNORECASE))
            ):
                yield heading.text


def read_export(*paths: Path) -> dict[Variation, State]:
    """Every point of the sweep in a table.

    If there are several `paths`, each holds a part of the same values, such as the magnitudes and the phases.
    """
    points: _Points = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
    labels, blocks = dict[Variation, str](), list[Block]()
    for path in paths:
        if not (found := _find_blocks(path)):
            raise InputError(f"{path} has no row of headings that could be understood, with data under it", _HINT)
        if (first := _headings(found[0])[0]).part == "frequency" and not first.text:
            LOG.warning("%s: the first column has no heading, and is taken for the frequency in %s", path, first.unit)
        blocks += found
    for block in blocks:
        _collect(block, _headings(block), points, labels)
    path, every = paths[0], [parts for state in points.values() for parts in state.values()]
    if not every:
        raise InputError(f"{path} has no column of values that could be understood", _HINT)
    if all(set(parts) == {"angle"} for parts in every):
        for text in _possible_magnitudes(blocks):
            message = f"{path} has phases, but the column {text!r} was not understood as their magnitude"
            raise InputError(message, "head the magnitude magnitude_db; or remove that column, for a lossless cell")
        LOG.warning("%s has phases only, so every state is taken to be lossless (0 dB)", path)
        for parts in every:
            parts["db"] = dict.fromkeys(parts["angle"], 0.0)

    def traces(state: Variation) -> Traces:
        label = " ".join(value for _, value in state)
        return {
            name: _complex(parts, f"{path}: {f'{label} {name}'.strip() or 'its trace'}")
            for name, parts in points[state].items()
        }

    return {state: State(traces(state), code_in(state), labels.get(state, "")) for state in points}


def chosen(traces: Traces, parameter: str | None, path: Path) -> tuple[list[str], Array, Array]:
    """The one or two S-parameters that `parameter` names: their names, frequencies (F,) and values (1 or 2, F).

    Two are named as in "S11,S21". `parameter` may be None if there is only one trace, or just a reflect and a transmit
    trace.
    """
    hint = f"give `risctl states` a --parameter with one or two of: {some(traces, 20)}"
    names = list(map(canonical_parameter, re.split(r",(?=\s*[SsTt])", parameter))) if parameter else sorted(traces)
    if not parameter and len(names) > 1 and names != ["REFLECT", "TRANSMIT"]:
        raise InputError(f"{path} holds several S-parameters", hint)
    if len(names) == 1 and list(traces) == [""]:
        traces = {names[0]: traces[""]}
    for name in (name for name in names if name not in traces):
        if re.fullmatch(r"S\d{3,}", name):
            raise InputError(f"{name} is ambiguous: it does not say where one port ends", "write it as in S(1,12)")
        raise InputError(f"{path} has no {name}", hint)
    frequencies = traces[names[0]][0]
    if len(names) > 2 or not np.array_equal(frequencies, traces[names[-1]][0], equal_nan=True):
        raise InputError(
            f"{path}: {' and '.join(names)} are not one or two traces of one sweep", "write --parameter S11,S21"
        )
    values = np.array([traces[name][1] for name in names])
    for where in frequencies[~(np.abs(values) < 1e10).all(0)][:1]:
        raise InputError(f"{path}: the value at {where:g} Hz is NaN or marked as missing", "measure this state again")
    return names, frequencies, values


def check_frequencies(frequencies_hz: Array, first_hz: Array, where: str) -> None:
    if len(frequencies_hz) != len(first_hz) or not np.allclose(frequencies_hz, first_hz, rtol=1e-8, equal_nan=True):
        raise InputError(f"{where} has other frequencies than the first state", "give all states the same frequencies")
