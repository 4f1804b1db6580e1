"""A delay line's table from one measurement of its S21 for each code."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from risctl.display import Shown, Summary, figure, some, table
from risctl.errors import InputError, located
from risctl.files.cells import find, read_states
from risctl.files.state_names import codes_from_names
from risctl.maps.delay_lines import measured_delays_s, without_delay
from risctl.maps.states import StateTable, write_state_table
from risctl.parsing.sparameters.sweeps import Selection
from risctl.parsing.text import PathLike, check_output
from risctl.report.canvas import plot_path
from risctl.report.plots import plot_delay_line
from risctl.studies.state_tables import at_frequency
from sim.basics import Array, decibels

_APERTURES = 20
"""The group delay is taken over a twentieth of the sweep, like an analyser's aperture, so that noise is no ripple."""


@dataclass(frozen=True)
class DelayCode:
    """One code's group delay and loss; how far each is off the straight line over all codes; and the delay's ripple."""

    code: int
    label: str
    delay_s: float
    loss_db: float
    error_s: float
    error_db: float
    ripple_s: float


@dataclass(frozen=True, eq=False, repr=False)
class DelayLine(Shown):
    """A line that adds `step_s` and `loss_step_db` for each code. Losses are those at `frequency_hz`."""

    frequency_hz: float
    step_s: float
    loss_step_db: float
    codes: list[DelayCode]
    table: StateTable = field(repr=False)

    @property
    def worst_error_s(self) -> float:
        return max(abs(code.error_s) for code in self.codes)

    @property
    def ripple_s(self) -> float:
        """The most by which any code's group delay varies over the sweep, from peak to peak."""
        return max(code.ripple_s for code in self.codes)

    def _brief(self) -> str:
        return f"{len(self.codes)} codes, {self.step_s * 1e12:.4g} ps and {self.loss_step_db:.3g} dB a step"

    def tables(self) -> list[Summary]:
        def row(one: DelayCode) -> list[object]:
            values = (one.delay_s * 1e12, one.error_s * 1e12, one.loss_db, one.error_db, one.ripple_s * 1e12)
            return [one.code, one.label, *map(figure, values)]

        header = ["code", "label", "delay (ps)", "error (ps)", "loss (dB)", "error (dB)", "ripple (ps)"]
        note = (
            f"Each step adds {self.step_s * 1e12:.4g} ps and {round(self.loss_step_db, 4) + 0:.3g} dB. "
            f"No code is off by more than {self.worst_error_s * 1e12:.2f} ps, "
            f"and the group delay ripples by up to {self.ripple_s * 1e12:.2f} ps."
        )
        return [
            table(f"Delay line, with its loss at {self.frequency_hz / 1e9:g} GHz", header, map(row, self.codes), [note])
        ]


def _group_delay_ripple_s(frequencies_hz: Array, rest: Array) -> Array:
    """The group delay (apertures, codes) that is left in responses (F, codes) whose mean delay has been taken out."""
    phase_rad, width = np.unwrap(np.angle(rest), axis=0), max(len(frequencies_hz) // _APERTURES, 1)
    spans_hz = frequencies_hz[width:] - frequencies_hz[:-width]
    return np.asarray((phase_rad[:-width] - phase_rad[width:]) / (2 * np.pi * spans_hz[:, None]))


def _off_the_line(codes: list[int], values: Array) -> tuple[float, Array]:
    """The slope of the straight line that fits the values best, and how far each is off it."""
    slope, start = np.polyfit(codes, values, 1)
    return float(slope), np.asarray(values - start - slope * np.array(codes))


def calibrate_delay(
    source: PathLike,
    frequency_hz: float | None = None,
    *,
    reference: PathLike | None = None,
    parameter: str | None = None,
    output: PathLike | None = None,
    repeats: bool = False,
    plot: PathLike | None = None,
) -> DelayLine:
    """A delay line's step, loss and errors, from a folder with one trace for each code, or one export of all codes.

    Each trace is divided by the `reference`, a through connection in the line's place. `parameter` is by default S21.
    Losses are reported at `frequency_hz`, by default the middle of the sweep. `output` gets the table for a delay
    field's `table` key, with a plot beside it or in `plot`.
    """
    source = Path(source)
    through = find(reference, source)
    check_output(output, source, through, suffixes=(".csv",))
    picture = plot_path(plot, output, shows="states")
    measured = read_states(source, through, None, parameter, repeats, Selection(), preferred="S21")
    codes, grid_hz = measured.codes or codes_from_names(list(measured.states), source), measured.frequencies_hz
    traces = np.array([own.mean(0) for own in measured.states.values()])
    if len(traces) < 2 or traces.shape[1] != 1:
        raise InputError(
            f"{source} does not hold one trace for each of several codes",
            "give a file for each code, and one --parameter",
        )
    if codes is None:
        hint = "name each file after its code, as in code_12.s2p; in a table, add a column `code`"
        raise InputError(f"{source}: {some(measured.states)} are not codes, so a step cannot be told", hint)
    if measured.plate is not None and not measured.plate.all():
        raise InputError(f"{through} passes no signal", "give a through connection as the reference")
    s21 = (traces[:, 0] / (1 if measured.plate is None else measured.plate.mean(0)[0])).T
    with located(source):
        delays_s = measured_delays_s(grid_hz, s21[:, None])[0]
    assert grid_hz is not None
    frequency_hz = float(grid_hz[0] + grid_hz[-1]) / 2 if frequency_hz is None else frequency_hz
    losses_db = -decibels(at_frequency(grid_hz, s21.T, frequency_hz, source))
    ripple_s = _group_delay_ripple_s(grid_hz, without_delay(grid_hz, s21, delays_s))
    (step_s, errors_s), (loss_step_db, errors_db) = _off_the_line(codes, delays_s), _off_the_line(codes, losses_db)
    columns = (column.tolist() for column in (delays_s, losses_db, errors_s, errors_db, np.ptp(ripple_s, axis=0)))
    states = StateTable(list(measured.states), codes, grid_hz, s21[None])
    if output is not None:
        write_state_table(output, states)
    if picture:
        by_code = {"delay (ps)": delays_s * 1e12, "error of the delay (ps)": errors_s * 1e12}
        by_code |= {"loss (dB)": losses_db, "error of the loss (dB)": errors_db}
        plot_delay_line(codes, by_code, np.linspace(grid_hz[0], grid_hz[-1], len(ripple_s)), ripple_s, picture)
    return DelayLine(frequency_hz, step_s, loss_step_db, list(map(DelayCode, codes, measured.states, *columns)), states)
