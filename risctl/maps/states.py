"""State tables: what each code of a cell does, over frequency."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.parsing.sparameters.exports import check_frequencies, chosen, read_export
from risctl.parsing.sparameters.sweeps import Selection, State
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike
from sim.basics import SIDES, Array, decibels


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


def _table_of(states: Mapping[str, State], path: Path) -> StateTable:
    _, grids, values = zip(*(chosen(state.traces, None, path) for state in states.values()), strict=True)
    for label, grid in zip(states, grids, strict=True):
        check_frequencies(grid, grids[0], f"{path}: state {label}")
    if len({len(sides) for sides in values}) > 1:
        raise InputError(f"{path}: some of its states lack a side", "fill in every cell, with -inf dB for no signal")
    codes = [at if state.code is None else state.code for at, state in enumerate(states.values())]
    return StateTable(list(states), codes, None if np.isnan(grids[0]).any() else grids[0], np.stack(values, axis=-1))


def read_state_table(path: Path) -> StateTable:
    """The state table in any file of all states that `risctl states` reads as a table."""
    sweep = read_export(path)
    count = len({value for point in sweep for name, value in point if name == "line"}) or 1
    first, *others = tables = [_table_of(Selection({"line": n}).states(sweep, path), path) for n in range(count)]
    for number, other in enumerate(others, 1):
        grids = [np.asarray(one.frequencies_hz).tolist() for one in (first, other)]
        if other.codes != first.codes or grids[0] != grids[1]:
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
