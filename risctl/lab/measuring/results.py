"""What a measurement gives: its values beside their prediction, and the files that it writes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from risctl.display import NO_SIGNAL_DB, Shown, Summary, figure, size, table
from risctl.files.readings import POWER_COLUMNS, TRACE_COLUMNS, Reading, iso_time, mean_level, powers, unit_of
from risctl.files.traces import write_touchstone
from risctl.parsing.tables import write_csv
from risctl.report.beam_maps import BeamMap
from risctl.report.plots import Curves
from sim.analysis.lobes import peak_angle
from sim.basics import Array, decibels

_MOST_LINES = 6


@dataclass(frozen=True, eq=False, repr=False)
class Measurement(Shown):
    """`values` and `predicted` are (entries, frequencies): complex S, or from a power meter real watts.

    There is an entry for each pattern; with `angles_deg`, for each pattern at the first angle, then at the next.
    `repeats` (entries, repeats, frequencies) has every reading, and `values` their mean power at their mean phase.
    `directions_deg` has each codebook entry's azimuth and elevation. A prediction that needs a board that cannot be
    read is NaN. These are the first instrument's; `by_user` has every instrument's.
    """

    frequencies_hz: Array
    values: Array
    predicted: Array
    directions_deg: list[tuple[float, float]]
    repeats: Array
    user: str
    labels: Sequence[object] = ()
    angles_deg: Sequence[float] = ()
    others: Sequence["Measurement"] = field(default=(), repr=False)

    @classmethod
    def of(
        cls,
        readings: Sequence[Reading],
        repeat: int,
        frequencies_hz: Array,
        directions_deg: list[tuple[float, float]],
        labels: Sequence[object] = (),
        angles_deg: Sequence[float] = (),
    ) -> "Measurement":
        """From one user's readings, with the repeats of each entry in a row."""
        each = np.array([reading.values for reading in readings]).reshape(-1, repeat, len(frequencies_hz))
        values = each.mean(1)
        if repeat > 1 and np.iscomplexobj(each):
            values = np.sqrt(powers(each).mean(1)) * np.exp(1j * np.angle(values))
        predicted = np.array([reading.predicted for reading in readings[::repeat]])
        return cls(frequencies_hz, values, predicted, directions_deg, each, readings[0].user, labels, angles_deg)

    @property
    def by_user(self) -> dict[str, "Measurement"]:
        return {one.user: one for one in (self, *self.others)}

    @property
    def pattern(self) -> "MeasuredPattern":
        """One state at several angles, as a radiation pattern."""
        return MeasuredPattern.of(self)

    @property
    def beam_split(self) -> dict[str, dict[str, Array]]:
        """By user, the `measured_deg` and `predicted_deg` angle of the peak at each frequency, on a turntable."""
        return {
            one.user: {"measured_deg": one.peaks_deg[0], "predicted_deg": one.peaks_deg[1]} for one in beam_maps(self)
        }

    @property
    def unit(self) -> str:
        return unit_of(self.values)

    @property
    def scatter_db(self) -> Array:
        """The standard deviation of each entry's level over its repeats; NaN with a single one."""
        levels = np.where((levels := mean_level(self.repeats)) > NO_SIGNAL_DB, levels, math.nan)
        return np.asarray(levels.std(1, ddof=1) if levels.shape[1] > 1 else np.full(len(levels), math.nan))

    def levels(self, values: Array) -> Array:
        """Measured or predicted values in `unit`."""
        return decibels(np.sqrt(powers(values)))

    def mean_levels(self, values: Array) -> Array:
        """The level of each entry's mean power over the band."""
        return mean_level(values)

    @property
    def names(self) -> list[str]:
        """Each entry in words."""
        names = [f"azimuth {azimuth:g}°, elevation {elevation:g}°" for azimuth, elevation in self.directions_deg]
        names = names or [f"pattern {label}" for label in self.labels] or ["as it is"]
        return [f"{name}, table at {angle:g}°" for angle in self.angles_deg for name in names] or names

    def _brief(self) -> str:
        best = mean_level(self.values).max()
        return f"{size(self.values.shape)} readings, the strongest state at {best:.2f} {self.unit}"

    def summary(self, most: int | None = None) -> Summary:
        """All entries, or only the `most` strongest."""
        columns = {"measured": mean_level(self.values), "predicted": mean_level(self.predicted)}
        columns |= {"scatter (dB)": self.scatter_db} if self.repeats.shape[1] > 1 else {}
        names, cut = self.names, most is not None and len(self.values) > most
        shown = np.argsort(-columns["measured"])[:most].tolist() if cut else range(len(names))
        rows = ([names[at], *(figure(column[at]) for column in columns.values())] for at in shown)
        notes = [f"These are the {most} strongest of {len(names):,}."] * cut
        return table(f"Mean level at {self.user} ({self.unit})", ["state", *columns], rows, notes)

    def tables(self) -> list[Summary]:
        return [one.summary() for one in self.by_user.values()]


def curves_of(result: Measurement) -> Curves:
    """One state against frequency; or mean levels against the table's angle, the beam's azimuth or the entry."""
    count, lines = len(result.values) // max(len(result.angles_deg), 1), {}
    for one in result.by_user.values():
        for kind, values in {"measured": one.values, "predicted": one.predicted}.items():
            name = f"{kind} at {one.user} ({one.unit})" if result.others else kind
            if not (result.labels or result.angles_deg):
                lines[name] = np.resize(one.levels(values)[0], len(result.frequencies_hz))
            elif len(result.angles_deg) < 2 or count == 1:
                lines[name] = mean_level(values)
            else:
                levels = mean_level(values).reshape(-1, count)
                strongest = np.argsort(-mean_level(one.values).reshape(-1, count).max(0))[:_MOST_LINES]
                lines |= {f"{name}, pattern {result.labels[at]}": levels[:, at] for at in sorted(strongest.tolist())}
    level, title = f"level ({result.unit})", ""
    if len(result.angles_deg) > 1:
        title = f"the {_MOST_LINES} strongest of {count} patterns" * (count > _MOST_LINES)
        return Curves(title, "turntable (°)", level, np.array(result.angles_deg), lines)
    if not (result.labels or result.angles_deg):
        return Curves(title, "frequency (GHz)", level, result.frequencies_hz / 1e9, lines)
    if result.directions_deg and not np.ptp(np.array(result.directions_deg)[:, 1]):
        return Curves(title, "azimuth of the beam (°)", level, np.array(result.directions_deg)[:, 0], lines)
    return Curves(title, "entry", level, np.arange(len(result.values)), lines)


def beam_maps(result: Measurement) -> list[BeamMap]:
    """For each instrument that has traces at several angles, the strongest pattern's level by angle and frequency."""
    maps, order = [], np.argsort(result.angles_deg)
    for one in result.by_user.values():
        if len(order) > 1 and len(one.frequencies_hz) > 1:
            both = one.levels(np.array([one.values, one.predicted])).reshape(2, len(order), -1, len(one.frequencies_hz))
            strongest = int(both[0].max((0, 2)).argmax())
            angles_deg, levels_db = np.array(one.angles_deg)[order], both[:, order, strongest].swapaxes(1, 2)
            peaks_deg = np.array(
                [[peak_angle(angles_deg, r) if np.isfinite(r).all() else math.nan for r in rows] for rows in levels_db]
            )
            title = one.user + (f", pattern {one.labels[strongest]}" if one.labels else "")
            maps.append(BeamMap(one.user, title, angles_deg, one.frequencies_hz, levels_db, peaks_deg))
    return maps


def write_traces(result: Measurement, path: Path, parameter: str, time_s: float | None = None) -> None:
    """A Touchstone file for each entry. Its comment names the user, and the time if that is given."""
    for entry, name in enumerate(result.names):
        several = bool(result.labels or result.angles_deg)
        comment = f"{parameter} at {result.user}" + f", {name.replace('°', ' deg')}" * several
        if time_s is not None:
            comment += f", {iso_time(time_s)}"
        own = path.with_stem(f"{path.stem}-{entry:04d}") if several else path
        write_touchstone(own, result.frequencies_hz, result.values[entry], parameter, comment)


def write_trace_table(result: Measurement, path: Path, time_s: float) -> None:
    """The first entry, under the headings of a readings table."""
    values, is_trace = result.values[0], result.unit == "dB"
    phases = [np.angle(values, deg=True)] * is_trace
    columns = [result.frequencies_hz, result.levels(values), *phases, result.levels(result.predicted[0])]
    rows = ([*row, result.user, iso_time(time_s)] for row in np.transpose(columns).tolist())
    write_csv(path, ["frequency_hz", *(TRACE_COLUMNS if is_trace else POWER_COLUMNS), "user", "time"], rows)


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredPattern(Shown):
    """The mean level over the band at each of the turntable's `angles_deg`, in `unit`.

    `correlation` is Pearson's, of the amplitudes. `main_lobe_error_deg` is the measured peak's angle less the predicted
    one's, and `level_error_db` the same of their levels. All three are NaN if a board's state is not known.
    """

    angles_deg: Array
    measured: Array
    predicted: Array
    unit: str
    correlation: float
    main_lobe_error_deg: float
    level_error_db: float

    @classmethod
    def of(cls, result: Measurement) -> "MeasuredPattern":
        angles_deg, levels = np.array(result.angles_deg), mean_level(np.array([result.values, result.predicted]))
        order, amplitudes = np.argsort(angles_deg), 10 ** (levels / 20)
        if not (np.isfinite(amplitudes).all() and np.ptp(amplitudes, axis=1).all()):
            return cls(angles_deg, levels[0], levels[1], result.unit, math.nan, math.nan, math.nan)
        peaks = [peak_angle(angles_deg[order], level[order]) for level in levels]
        correlation, level_db = float(np.corrcoef(*amplitudes).flat[1]), float(levels[0].max() - levels[1].max())
        return cls(angles_deg, levels[0], levels[1], result.unit, correlation, peaks[0] - peaks[1], level_db)

    def _brief(self) -> str:
        return f"correlation {self.correlation:.3f}, main lobe off by {self.main_lobe_error_deg:+z.2f}°"

    def tables(self) -> list[Summary]:
        row = [
            len(self.angles_deg),
            f"{self.correlation:.3f}",
            f"{self.main_lobe_error_deg:+z.2f}",
            f"{self.level_error_db:+z.2f}",
        ]
        return [
            table("Measured against predicted", ["angles", "correlation", "main lobe (°)", "its level (dB)"], [row])
        ]
