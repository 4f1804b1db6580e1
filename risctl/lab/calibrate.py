"""A state table from measurements of a cell, one for each state."""

import re
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from risctl.display import Shown, Summary
from risctl.errors import LOG, InputError
from risctl.files.traces import SUFFIX, is_trace, read_trace
from risctl.maps.states import StateTable, read_state_table, write_state_table
from risctl.parsing.text import PathLike, check_output
from risctl.parsing.units import with_prefix
from risctl.report.plots import plot_states
from sim.basics import Array, decibels


@dataclass(frozen=True)
class CellState:
    code: int
    label: str
    magnitude_db: float
    phase_deg: float


@dataclass(frozen=True, eq=False, repr=False)
class CellStates(Shown):
    """`states` at `frequency_hz`, and the span of their phases, unwrapped from state to state."""

    frequency_hz: float
    states: list[CellState]
    phase_span_deg: float
    table: StateTable = field(repr=False)

    def _brief(self) -> str:
        return f"{len(self.states)} states over {self.phase_span_deg:.0f}° at {self.frequency_hz / 1e9:g} GHz"

    def tables(self) -> list[Summary]:
        rows = [[str(s.code), s.label, f"{s.magnitude_db:.2f}", f"{s.phase_deg:.1f}"] for s in self.states]
        span = f"From state to state the phase spans {self.phase_span_deg:.0f}°."
        return [Summary(f"States at {self.frequency_hz / 1e9:g} GHz", ["code", "label", "dB", "degrees"], rows, [span])]


def _natural_order(path: Path) -> list[tuple[float, str]]:
    """So that 2 V comes before 10 V, and -1 V before both."""
    parts = re.findall(r"((?:^-)?\d+(?:[.,]\d+)?)|(\D)", path.stem, re.ASCII)
    return [(float(number.replace(",", ".")), "") if number else (np.inf, letter) for number, letter in parts]


def _find(file: PathLike | None, source: Path) -> Path | None:
    """A reference may be named from here, or from the folder of states."""
    if file is None:
        return None
    return source / file if not Path(file).exists() and (source / file).exists() else Path(file)


def _on_grid(path: Path, parameter: str | None, grid_hz: Array | None) -> Array:
    frequencies, values = read_trace(path, parameter)
    if grid_hz is None or len(frequencies) != len(grid_hz) or not np.allclose(frequencies, grid_hz, rtol=1e-8):
        raise InputError(
            f"{path} has other frequencies than the first state", "measure everything with one sweep setting"
        )
    return values


def _states(source: Path, skip: list[Path], parameter: str | None) -> StateTable:
    if not source.exists():
        raise InputError(f"{source} does not exist", "give a folder of Touchstone files, or a CSV table")
    if source.is_file() and not is_trace(source):
        table = read_state_table(source)
        if len(table.values) != 1:
            raise InputError(
                f"{source} has reflect and transmit columns",
                'a map takes it as it is, with controls = "state"',
            )
        return table
    files = [source]
    if source.is_dir():
        left_out = {path.resolve() for path in skip}
        found = (
            p
            for p in source.iterdir()
            if SUFFIX.fullmatch(p.suffix) and not p.name.startswith(".") and p.resolve() not in left_out
        )
        files = sorted(filter(is_trace, found), key=lambda path: (_natural_order(path), path.name))
    labels = [path.stem for path in files]
    if not files or len(set(labels)) < len(labels):
        problem = "has two files for one state" if files else "has no Touchstone or analyser CSV file"
        raise InputError(f"{source} {problem}", "keep one file a state, named after it, such as 3.5.s1p")
    grid_hz = read_trace(files[0], parameter)[0]
    return StateTable(
        labels, range(len(files)), grid_hz, np.array([_on_grid(p, parameter, grid_hz) for p in files]).T[None]
    )


def _gated(frequencies_hz: Array | None, values: Array, gate_s: tuple[float, float]) -> Array:
    """Traces (F, n) with only what arrives inside the gate."""
    import skrf

    if frequencies_hz is None or len(frequencies_hz) < 8 or np.ptp(steps := np.diff(frequencies_hz)) > 1e-3 * steps[0]:
        raise InputError(
            "a time gate needs at least 8 evenly spaced frequencies",
            "measure a linear sweep, or leave out --gate",
        )
    longest, shortest = 0.5 / steps[0], 2 / np.ptp(frequencies_hz)
    if not (-longest <= gate_s[0] <= gate_s[1] - shortest and gate_s[1] <= longest):
        hint = f"give START:STOP within ±{with_prefix(longest, 's')}, at least {with_prefix(shortest, 's')} apart"
        raise InputError("the gate does not suit this sweep", hint)
    axis = skrf.Frequency.from_f(frequencies_hz, unit="hz")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        gated = (skrf.time.time_gate(skrf.Network(frequency=axis, s=trace), *gate_s, t_unit="s") for trace in values.T)
        return np.array([network.s[:, 0, 0] for network in gated]).T


def _at(table: StateTable, frequency_hz: float, source: Path) -> Array:
    grid, values = table.frequencies_hz, table.values[0]
    if grid is None:
        return np.asarray(values[0])
    if not grid[0] * (1 - 1e-9) <= frequency_hz <= grid[-1] * (1 + 1e-9):
        ends = (with_prefix(float(f), "Hz") for f in (grid[0], grid[-1], frequency_hz))
        raise InputError(
            "{} covers {} to {}, not {}".format(source, *ends),
            'give --freq inside that, with its unit: "11 GHz"',
        )
    phases = np.unwrap(np.angle(values), axis=0)
    size, phase = (
        np.array([np.interp(frequency_hz, grid, column) for column in part.T]) for part in (np.abs(values), phases)
    )
    return np.asarray(size * np.exp(1j * phase))


def calibrate(
    source: PathLike,
    frequency_hz: float,
    *,
    reference: PathLike | None = None,
    background: PathLike | None = None,
    gate_s: tuple[float, float] | None = None,
    parameter: str | None = None,
    output: PathLike | None = None,
) -> CellStates:
    """Each state's response -(S - background)/(reference - background), from a folder of traces or a CSV table.

    The reference is a metal plate; without one the response is S - background. `output` gets the table
    over all frequencies, for a map's `table` key, with a plot beside it.
    """
    source = Path(source)
    plate, empty = _find(reference, source), _find(background, source)
    if output is not None:
        check_output(output, source, plate, empty, suffixes=(".csv",))
    table = _states(source, [path for path in (plate, empty) if path], parameter)
    grid_hz = table.frequencies_hz
    traces = np.column_stack([table.values[0], *([_on_grid(plate, parameter, grid_hz)] if plate else [])])
    if empty:
        traces = traces - _on_grid(empty, parameter, grid_hz)[:, None]
    if gate_s:
        whole, traces = np.linalg.norm(traces), _gated(grid_hz, traces, gate_s)
        if np.linalg.norm(traces) < 0.1 * whole:
            LOG.warning("the gate keeps under 1 % of the energy; check that the cell's echo lies inside it")
    if plate:
        if not traces[:, -1].all():
            raise InputError(
                f"{plate} is 0, or the same as the background",
                "give a measurement of a metal plate as the reference",
            )
        traces = -traces[:, :-1] / traces[:, -1:]
    table = replace(table, values=traces[None])
    values = _at(table, frequency_hz, source)
    if plate and (peak_db := decibels(values).max()) > 1:
        LOG.warning("a state reflects %.1f dB more than the plate; check the reference and the background", peak_db)
    phases = np.angle(values, deg=True)
    states = list(map(CellState, table.codes, table.labels, decibels(values).tolist(), phases.tolist()))
    result = CellStates(frequency_hz, states, float(np.ptp(np.unwrap(phases, period=360))), table)
    if output is not None:
        write_state_table(output, table)
        plot_states(table, frequency_hz, values, Path(output).with_suffix(".png"))
    return result
