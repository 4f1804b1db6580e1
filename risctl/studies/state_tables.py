"""A state table from measurements of a cell, one for each state."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from risctl.display import Shown, Summary, figure
from risctl.errors import LOG, InputError
from risctl.files.cells import Measured, find, read_states
from risctl.maps.states import StateTable, write_state_table
from risctl.parsing.headings import is_transmission
from risctl.parsing.sparameters.sweeps import Selection
from risctl.parsing.text import PathLike, check_output
from risctl.parsing.units import with_prefix
from risctl.report.canvas import plot_path
from risctl.report.plots import plot_states
from sim.analysis.gating import Gated, time_gate
from sim.basics import Array, decibels
from sim.interpolation import interpolated

_CUTS_IN = 0.18
"""-15 dB."""


@dataclass(frozen=True)
class CellState:
    """The scatter is the standard deviation over the `repeats`. The last two are set for a cell with both sides."""

    code: int
    label: str
    magnitude_db: float
    phase_deg: float
    repeats: int = 1
    scatter_db: float | None = None
    scatter_deg: float | None = None
    transmit_db: float | None = None
    transmit_deg: float | None = None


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
        columns = {
            "dB": "magnitude_db",
            "degrees": "phase_deg",
            "transmit dB": "transmit_db",
            "transmit degrees": "transmit_deg",
        }
        columns |= {"scatter (dB)": "scatter_db", "scatter (°)": "scatter_deg"}
        columns = {name: key for name, key in columns.items() if any(getattr(s, key) is not None for s in self.states)}

        def cell(state: CellState, key: str) -> str:
            return "" if (value := getattr(state, key)) is None else figure(value, 2 if key.endswith("db") else 1)

        rows = [[str(s.code), s.label, *(cell(s, key) for key in columns.values())] for s in self.states]
        span = f"From state to state the phase spans {self.phase_span_deg:.0f}°."
        return [Summary(f"States at {self.frequency_hz / 1e9:g} GHz", ["code", "label", *columns], rows, [span])]


def _gated(frequencies_hz: Array | None, traces: Array, gate_s: tuple[float, float]) -> Gated:
    if frequencies_hz is None or len(frequencies_hz) < 8 or np.ptp(steps := np.diff(frequencies_hz)) > 1e-3 * steps[0]:
        hint = "measure a linear sweep, or leave out --gate"
        raise InputError("a time gate needs at least 8 evenly spaced frequencies", hint)
    longest, shortest = 0.5 / steps[0], 2 / np.ptp(frequencies_hz)
    if not (-longest <= gate_s[0] <= gate_s[1] - shortest and gate_s[1] <= longest):
        hint = f"give START:STOP within ±{with_prefix(longest, 's')}, at least {with_prefix(shortest, 's')} apart"
        raise InputError("the gate does not suit this sweep", hint)
    gated = time_gate(frequencies_hz, traces, *gate_s)
    if gated.kept < 0.01:
        LOG.warning("the gate keeps under 1 % of the energy; check that the cell's echo lies inside it")
    elif gated.at_edges > _CUTS_IN:
        message = (
            "the gate cuts into an echo: where it closes, the response is only %.0f dB under its peak; see the plot"
        )
        LOG.warning(message, -decibels(gated.at_edges))
    return gated


def at_frequency(grid_hz: Array | None, traces: Array, frequency_hz: float, source: Path) -> Array:
    """Traces (..., F) at one frequency; magnitude and unwrapped phase are linear between the points."""
    if grid_hz is None:
        return np.asarray(traces[..., 0])
    if not grid_hz[0] * (1 - 1e-9) <= frequency_hz <= grid_hz[-1] * (1 + 1e-9):
        ends = (with_prefix(float(f), "Hz") for f in (grid_hz[0], grid_hz[-1], frequency_hz))
        raise InputError(
            "{} covers {} to {}, not {}".format(source, *ends), 'give --freq inside that, with its unit: "11 GHz"'
        )
    return np.asarray(interpolated(np.array([frequency_hz]), grid_hz, np.moveaxis(traces, -1, 0), polar=True)[0])


def _is_through(measured: Measured, reference: Path) -> bool:
    """Whether the reference is a through connection, and not a metal plate.

    Two horns measure a reflection as S21 too. The reference is then named as a plate, or comes with an empty room.
    """
    is_plate = measured.background is not None or re.search("metal|plate|pec", reference.stem, re.IGNORECASE)
    return is_transmission(measured.parameters[0]) and not is_plate


def _responses(
    measured: Measured, gate_s: tuple[float, float] | None, plate: Path | None
) -> tuple[list[Array], Gated | None]:
    """Each state's responses (repeats, sides, F), and the gate's work.

    Reflection is measured against the plate, with the empty room as its zero. For transmission the two change places.
    """
    states, sides = list(measured.states.values()), next(iter(measured.states.values())).shape[1]
    metal, empty = (None if part is None else part.mean(0) for part in (measured.plate, measured.background))
    nothing = np.zeros(states[0].shape[1:])
    zero = np.array([(nothing if empty is None else empty)[0], (nothing if metal is None else metal)[-1]][:sides])
    if sides == 2 and metal is not None and empty is None:
        raise InputError(
            "a plate transmits nothing, so it is no reference for the second parameter", "add --background"
        )
    full = None if metal is None else np.array([metal[0], (nothing if empty is None else empty)[-1]][:sides])
    traces = np.concatenate([*states, *([] if full is None else [full[None]])]) - zero
    gated = _gated(measured.frequencies_hz, traces, gate_s) if gate_s else None
    traces = gated.traces if gated else traces
    if plate is not None:
        if not traces[-1].all():
            raise InputError(f"{plate} is 0, or the same as the background", "give a metal plate, or a through")
        signs = np.array([1 if _is_through(measured, plate) else -1, 1])
        traces = traces[:-1] / traces[-1] * signs[:sides, None]
    return np.split(traces, np.cumsum([len(state) for state in states])[:-1]), gated


def _state(code: int, label: str, mean: Array, repeats: Array) -> CellState:
    """From the mean (sides,) and the repeats (n, sides) at one frequency."""
    levels, phases = decibels(mean).tolist(), np.angle(mean, deg=True).tolist()
    state = CellState(code, label, levels[0], phases[0], len(repeats))
    if len(repeats) > 1:
        scatter = decibels(repeats[:, 0]), np.angle(repeats[:, 0] * mean[0].conj(), deg=True)
        state = replace(state, scatter_db=float(scatter[0].std(ddof=1)), scatter_deg=float(scatter[1].std(ddof=1)))
    return replace(state, transmit_db=levels[1], transmit_deg=phases[1]) if len(mean) == 2 else state


def calibrate(
    source: PathLike,
    frequency_hz: float,
    *,
    reference: PathLike | None = None,
    background: PathLike | None = None,
    gate_s: tuple[float, float] | None = None,
    parameter: str | None = None,
    output: PathLike | None = None,
    repeats: bool = False,
    fix: Mapping[str, object] | None = None,
    combine: bool = False,
    plot: PathLike | None = None,
) -> CellStates:
    """Each state's response -(S - background)/(reference - background), from a folder of traces or one export.

    The reference is a metal plate; without one the response is S - background. For a transmission such as S21, it is a
    through, and the response is S/reference. Two parameters, as in "S11,S21", give reflection and transmission.

    With `repeats`, files named STATE_1, STATE_2… are averaged. `output` gets the table
    over all frequencies, for a map's `table` key, with a plot beside it or in `plot`. Of a sweep over several
    variables, `fix` holds all but one, as in `{"theta_scan": 0}`; or with `combine`, each combination is a state.
    """
    source = Path(source)
    plate, empty = find(reference, source), find(background, source)
    check_output(output, source, plate, empty, suffixes=(".csv",))
    picture = plot_path(plot, output, shows="states")
    measured = read_states(source, plate, empty, parameter, repeats, Selection(fix or {}, combine))
    responses, gated = _responses(measured, gate_s, plate)
    means, grid_hz = np.array([response.mean(0) for response in responses]), measured.frequencies_hz
    table = StateTable(list(measured.states), measured.codes or range(len(means)), grid_hz, means.transpose(1, 2, 0))
    values = at_frequency(grid_hz, means, frequency_hz, source)
    if plate and (peak_db := decibels(values).max()) > 1:
        LOG.warning("a state reflects %.1f dB more than the plate; check the reference and the background", peak_db)
    elif not plate and (peak_db := decibels(values).max()) > 3:
        LOG.warning("a state gives %.1f dB more than it gets; check what the file's columns hold", peak_db)
    each = (at_frequency(grid_hz, response, frequency_hz, source) for response in responses)
    states = list(map(_state, table.codes, table.labels, values, each))
    span_deg = float(np.ptp(np.unwrap([state.phase_deg for state in states], period=360)))
    if output is not None:
        write_state_table(output, table)
    if picture:
        plot_states(table, frequency_hz, values, gated, picture)
    return CellStates(frequency_hz, states, span_deg, table)
