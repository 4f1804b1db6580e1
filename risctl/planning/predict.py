"""What an instrument would read for each of many patterns, or for each row of a readings table."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from risctl.bench.model import Bench
from risctl.display import NO_SIGNAL_DB, Shown, Summary, figure, size, table
from risctl.errors import LOG, InputError
from risctl.files.logs import Row, load_log
from risctl.files.patterns import Patterns, PatternSource, as_patterns
from risctl.parsing.containers import write_arrays
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike, check_output
from risctl.planning.path import MeasuredPath
from risctl.planning.responses import Responses, assumed_registers, stacked
from sim.basics import Array, decibels, squared

_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Shown):
    """Complex S21 `values` [pattern][subcarrier], from the instrument's chain to `user`, who is sent `power_w`."""

    frequencies_hz: Array
    values: Array
    user: str
    power_w: float
    patterns: Patterns = field(repr=False)
    _uncertainty_db: Callable[[], Array | None] = field(repr=False)

    @property
    def s_db(self) -> Array:
        """Each pattern's mean power gain over the band."""
        return decibels(np.sqrt(squared(self.values).mean(1)))

    @property
    def power_dbm(self) -> Array:
        return np.asarray(self.s_db + 10 * math.log10(self.power_w * 1e3))

    @cached_property
    def uncertainty_db(self) -> Array | None:
        """One standard deviation of a fresh reading about each level; None without a calibration."""
        return self._uncertainty_db()

    def _brief(self) -> str:
        return f"{size(self.values.shape)} values at {self.user}, the strongest pattern at {self.s_db.max():.2f} dB"

    def _levels(self) -> dict[str, Array]:
        levels = {"s_db": self.s_db, "power_dbm": self.power_dbm}
        return levels if self.uncertainty_db is None else levels | {"uncertainty_db": self.uncertainty_db}

    def tables(self) -> list[Summary]:
        levels, count = list(self._levels().values()), len(self.values)
        shown = range(count) if count <= _SHOWN else np.argsort(-self.s_db)[:_SHOWN].tolist()
        rows = ([self.patterns.labels[at], *(figure(column[at]) for column in levels)] for at in shown)
        notes = [f"These are the {_SHOWN} strongest of {count:,} patterns."] if count > _SHOWN else []
        header = ["pattern", "S21 (dB)", "received (dBm)", "± (dB)"][: 1 + len(levels)]
        return [table(f"Predicted at {self.user}", header, rows, notes)]

    def save(self, path: PathLike) -> None:
        """Write the levels as `.csv`, or the complex values too as `.npz` or `.mat`."""
        check_output(path, self.patterns.path, suffixes=(".csv", ".npz", ".mat"))
        levels = self._levels()
        if not str(path).lower().endswith(".csv"):
            return write_arrays(path, {"frequencies_hz": self.frequencies_hz, "values": self.values, **levels})
        return write_csv(path, ["label", *levels], zip(self.patterns.labels, *levels.values(), strict=True))


def _need_model(bench: Bench, names: Sequence[str]) -> None:
    for name in (name for name in names if not bench.mounts[name].layout.is_modelled):
        raise InputError(f"the map of {name} does not say what its presets do", "give each preset its `pattern`")


def predict(
    bench: Bench, codes: PatternSource, *, user: str | None = None, angle_deg: float | None = None
) -> Prediction:
    """What the instrument would read for each pattern, with the bench's calibration. No device is touched.

    `codes` is [pattern][row][col] for a board of one field, `{field: such an array}`, or `{board: {field: …}}`; or a
    codebook, or the path of a patterns file. `user` is by default the instrument's, or the only one. `angle_deg` is
    the turntable's.
    """
    if user is None and bench.instrument.user is None and len(bench.users) > 1:
        raise InputError(f"{bench.path} has several users, and no instrument", f"pass --user: {', '.join(bench.users)}")
    if angle_deg is not None:
        bench.need_geometry("a turntable")
        if not abs(angle_deg) <= 720:
            raise InputError(f"{angle_deg} is no angle of a turntable", "give degrees between -720 and 720")
    bench = bench.listening_at(user)
    patterns, frequencies_hz, path = as_patterns(bench, codes), bench.scene.band.frequencies_hz, MeasuredPath.of(bench)
    _need_model(bench, list(patterns.stored))
    responses = Responses(path, patterns, assumed_registers(path, patterns.stored), frequencies_hz, angle_deg)
    return Prediction(
        frequencies_hz, responses.s21(), bench.instrument_user, bench.scene.power_w, patterns, responses.uncertainty_db
    )


@dataclass(frozen=True, eq=False, repr=False)
class RowPrediction(Shown):
    """For each row of a table, in order: its line in the file, and its predicted and measured S21 in dB.

    A row without a place has no prediction, and one without a level no measurement; either is NaN.
    """

    lines: list[int]
    s_db: Array
    measured_db: Array
    uncertainty_db: Array | None
    power_w: float

    @property
    def power_dbm(self) -> Array:
        return np.asarray(self.s_db + 10 * math.log10(self.power_w * 1e3))

    @property
    def _is_dark(self) -> Array:
        """The rows for which no signal is predicted or read. They show an instrument's noise, or nothing."""
        return np.asarray(np.fmin(self.s_db, self.measured_db) < NO_SIGNAL_DB)

    @property
    def _errors_db(self) -> Array:
        errors_db = self.s_db - self.measured_db
        return np.asarray(errors_db[np.isfinite(errors_db) & ~self._is_dark])

    @property
    def rms_db(self) -> float:
        """The rms difference between prediction and measurement, over all rows that have a signal in both."""
        return float(np.sqrt(np.mean(self._errors_db**2))) if len(self._errors_db) else math.nan

    def _brief(self) -> str:
        return f"{len(self.lines):,} rows, {self.rms_db:.2f} dB rms"

    def tables(self) -> list[Summary]:
        errors_db = self._errors_db if len(self._errors_db) else np.array([math.nan])
        row = [len(self.lines), figure(self.rms_db), figure(errors_db.mean()), figure(np.median(np.abs(errors_db)))]
        dark, notes = self._is_dark & np.isfinite(self.measured_db), []
        if dark.any():
            loudest = figure(self.measured_db[dark].max())
            notes.append(f"Left out: {dark.sum():,} dark rows, which have no signal. The highest reads {loudest} dB.")
        return [table("Predicted less measured", ["rows", "rms (dB)", "mean (dB)", "median size (dB)"], [row], notes)]

    def save(self, path: PathLike) -> None:
        """Write each row's levels as `.csv`, `.npz` or `.mat`."""
        check_output(path, suffixes=(".csv", ".npz", ".mat"))
        columns = {"line": self.lines, "s_db": self.s_db, "power_dbm": self.power_dbm, "measured_db": self.measured_db}
        columns |= {} if self.uncertainty_db is None else {"uncertainty_db": self.uncertainty_db}
        if not str(path).lower().endswith(".csv"):
            return write_arrays(path, {key: np.array(column) for key, column in columns.items()})
        return write_csv(path, list(columns), zip(*columns.values(), strict=True))


def _alike(rows: Sequence[Row]) -> list[list[int]]:
    """The numbers of the rows that have a place, in groups that differ only in their pattern and frequency."""
    groups = defaultdict(list)
    for number, row in enumerate(rows):
        if row.place_m is not None:
            groups[row.user, row.chain, row.place_m, row.angle_deg, tuple(row.pattern)].append(number)
    return list(groups.values())


def predict_rows(
    bench: Bench,
    readings: PathLike,
    *,
    user: str | None = None,
    surface: str | None = None,
    columns: Sequence[str] | None = None,
    patterns: PatternSource | None = None,
) -> RowPrediction:
    """Predict each row of a readings table, at its own user, place, turntable angle and frequency.

    `columns` names those of a table without a header, and `patterns` are what its IDs refer to.
    """
    book = None if patterns is None else as_patterns(bench, patterns)
    log = load_log(Path(readings), bench, columns, book, surface, user)
    for note in log.notes:
        LOG.warning("%s", note)
    rows = log.rows
    s_db, uncertainty_db, assumed = (
        np.full(len(rows), math.nan),
        np.full(len(rows), math.nan),
        dict[object, dict[str, bytes]](),
    )
    for numbers in _alike(rows):
        first, own = rows[numbers[0]], [rows[number] for number in numbers]
        _need_model(bench, list(first.pattern))
        path = MeasuredPath.at(bench, first.user, first.place_m, first.chain)
        if (key := (first.user, first.chain, tuple(first.pattern))) not in assumed:
            assumed[key] = assumed_registers(path, first.pattern)
        distinct = {pattern: at for at, pattern in enumerate({tuple(row.pattern.items()) for row in own})}
        shown = Patterns(path.bench, stacked([dict(pattern) for pattern in distinct]), range(len(distinct)))
        frequencies_hz, at_hz = np.unique([row.frequency_hz for row in own], return_inverse=True)
        responses = Responses(path, shown, assumed[key], frequencies_hz, first.angle_deg)
        at = [distinct[tuple(row.pattern.items())] for row in own], at_hz
        s_db[numbers] = decibels(responses.s21()[at])
        if (each := responses.uncertainty_db(each_frequency=True)) is not None:
            uncertainty_db[numbers] = each[at]
    measured_db = np.array([math.nan if row.s21 is None else decibels(abs(row.s21)) for row in rows])
    errors = uncertainty_db if bench.calibration.arrays else None
    return RowPrediction([row.line for row in rows], s_db, measured_db, errors, bench.scene.power_w)
