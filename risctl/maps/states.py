"""State tables: what each code of a cell does, over frequency."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from risctl.errors import LOG, InputError
from risctl.parsing.tables import Sheet, read_sheet, write_csv
from risctl.parsing.text import PathLike
from sim.basics import SIDES, Array, decibels, phasor

FREQUENCY_COLUMN = r"freq(uency)?(_[kmgt]?hz)?|f_[kmgt]?hz"
_MAGNITUDE, _PHASE = r"(mag|magnitude|gain|amplitude)_db", r"(phase|angle)_(deg|degrees|rad)"


@dataclass(frozen=True, eq=False)
class StateTable:
    """`values` (1 or 2, F, states): one response, or reflect and transmit. A flat table has no frequencies.

    A table of several delay `lines` has all states of the first line, then all of the next.
    """

    labels: Sequence[str]
    codes: Sequence[int]
    frequencies_hz: Array | None
    values: Array
    lines: int = 1


def frequency_column(sheet: Sheet) -> Array | None:
    """The frequencies in Hz, by the unit in the column's name."""
    column = sheet.find(FREQUENCY_COLUMN)
    if column is None:
        return None
    values = np.array(sheet.numbers(column, "frequency", column.partition("_")[2] or None))
    if values.max() < 1e6:
        raise InputError(
            f"{sheet.path}: the frequencies reach only {values.max():g} Hz",
            "name their unit, as in frequency_ghz",
        )
    return values


def polar_columns(sheet: Sheet, magnitude: str, phase: str) -> Array:
    angle = sheet.numbers(phase, "angle", "rad" if phase.endswith("rad") else "deg")
    return np.asarray(10 ** (np.minimum(sheet.numbers(magnitude, "level"), 300) / 20) * np.exp(1j * np.array(angle)))


def _responses(sheet: Sheet) -> Array:
    for prefixes in ([f"{side}_" for side in SIDES], [""]):
        found = [(sheet.find(prefix + _MAGNITUDE), sheet.find(prefix + _PHASE)) for prefix in prefixes]
        if all(all(pair) for pair in found):
            return np.array([polar_columns(sheet, str(magnitude), str(phase)) for magnitude, phase in found])
    if (phase := sheet.find(_PHASE)) and not any(re.search("mag|gain|amp|loss|db", name) for name in sheet.columns):
        LOG.warning("%s has phases only, so every state is taken to be lossless (0 dB)", sheet.path)
        return phasor(np.array([sheet.numbers(phase, "angle", "rad" if phase.endswith("rad") else "deg")]))
    raise InputError(f"{sheet.path} lacks the column magnitude_db or phase_deg", "name the columns with their units")


def _states_of(sheet: Sheet) -> StateTable:
    path, values, frequencies = sheet.path, _responses(sheet), frequency_column(sheet)
    code, label = sheet.find("code"), sheet.find("label|state")
    if frequencies is not None and not (code or label):
        raise InputError(f"{path} has no column that tells the states apart", "add a column `code` or `label`")
    numbers = sheet.numbers(code, "number") if code else None
    if numbers and any(n < 0 or n != int(n) for n in numbers):
        raise InputError(f"{path}: a code is not a whole number", "put other names in a column `label`")
    labels = sheet.texts(label) if label else [str(int(n)) for n in numbers or range(len(sheet.rows))]
    keys: Sequence[object] = numbers or labels
    first = dict(zip(keys, labels, strict=True))
    states = {key: at for at, key in enumerate(sorted(first, key=lambda key: key if isinstance(key, float) else 0))}
    grid, rows = np.unique(np.zeros(len(keys)) if frequencies is None else frequencies, return_inverse=True)
    table = np.full((len(values), len(grid), len(states)), np.nan, complex)
    for (line, _), key, row, value in zip(sheet.rows, keys, rows, values.T, strict=True):
        if not np.isnan(table[0, row, states[key]]):
            raise InputError(
                f"{path}, line {line}: state {first[key]} stands twice",
                "keep one row for each state and frequency",
            )
        table[:, row, states[key]] = value
    if np.isnan(table).any():
        _, row, state = np.argwhere(np.isnan(table))[0]
        raise InputError(
            f"{path}: state {first[list(states)[state]]} has no row at {grid[row]:g} Hz",
            "give all states the same frequencies",
        )
    codes = [int(key) if isinstance(key, float) else at for key, at in states.items()]
    return StateTable([first[key] for key in states], codes, None if frequencies is None else grid, table)


def read_state_table(path: Path) -> StateTable:
    sheet = read_sheet(path, lambda column: column.endswith(("_db", "_deg")), "magnitude_db and phase_deg")
    if not (column := sheet.find("line")):
        return _states_of(sheet)
    numbers = sheet.numbers(column, "number")
    if sorted(set(numbers)) != list(range(len(set(numbers)))):
        raise InputError(f"{path}: the column `line` does not count 0, 1, 2…", "number the lines from 0, row by row")
    rows: list[list[tuple[int, list[str]]]] = [[] for _ in set(numbers)]
    for number, row in zip(numbers, sheet.rows, strict=True):
        rows[int(number)].append(row)
    first, *others = tables = [_states_of(replace(sheet, rows=own)) for own in rows]
    for number, other in enumerate(others, 1):
        if (
            other.codes != first.codes
            or np.asarray(other.frequencies_hz).tolist() != np.asarray(first.frequencies_hz).tolist()
        ):
            message = f"{path}: delay line {number} has other codes or frequencies than line 0"
            raise InputError(message, "give every line the same codes and frequencies")
    return replace(first, values=np.concatenate([one.values for one in tables], axis=2), lines=len(tables))


def write_state_table(path: PathLike, table: StateTable) -> None:
    prefixes = [""] if len(table.values) == 1 else [f"{side}_" for side in SIDES]
    header = ["code", "label", *["frequency_hz"] * (table.frequencies_hz is not None)]
    header += [prefix + name for prefix in prefixes for name in ("magnitude_db", "phase_deg")]
    polar = (
        np.stack([np.where(table.values, decibels(table.values), -np.inf), np.angle(table.values, deg=True)], axis=1)
        .reshape(-1, *table.values.shape[1:])
        .round(5)
    )
    places = [[]] if table.frequencies_hz is None else [[f] for f in table.frequencies_hz.tolist()]
    rows = (
        [code, label, *place, *polar[:, row, state].tolist()]
        for state, (code, label) in enumerate(zip(table.codes, table.labels, strict=True))
        for row, place in enumerate(places)
    )
    write_csv(path, header, rows)
