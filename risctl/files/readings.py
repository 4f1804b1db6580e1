"""Readings, and the table in which they are written: a row for each reading and frequency (docs/measuring.md)."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from risctl.display import NO_SIGNAL_DB
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike
from sim.basics import Array, Point, decibels, squared

TRACE_COLUMNS, POWER_COLUMNS = ("magnitude_db", "phase_deg", "predicted_db"), ("power_dbm", "predicted_dbm")
_CONTEXT = ("user", "time", "turntable_deg", "x_m", "y_m", "z_m")


@dataclass(frozen=True, eq=False)
class Reading:
    """One reading of one instrument.

    `values` are the complex S-parameter at each frequency (M,), or one real power in watts. `pattern` has the registers
    of each array whose state is known. `place_m` is None where the receiver's place is not known. `labels` are further
    columns of a readings table, such as `entry`.
    """

    user: str
    time_s: float
    pattern: Mapping[str, bytes]
    values: Array
    angle_deg: float | None = None
    place_m: Point | None = None
    predicted: Array | None = None
    labels: Mapping[str, Any] = field(default_factory=dict)
    chain: int | None = None
    """The base station's RF chain that sent the signal; None means the chain that the instrument's table names."""

    @property
    def is_trace(self) -> bool:
        return self.values.dtype.kind == "c"


def unit_of(values: Array) -> str:
    return "dB" if np.iscomplexobj(values) else "dBm"


def powers(values: Array) -> Array:
    """The linear power of each value: |S|² for a complex reading, or milliwatts for a reading of power."""
    return squared(values) if np.iscomplexobj(values) else np.asarray(np.maximum(values, 0) * 1e3)


def mean_level(values: Array) -> Array:
    """The level in dB or dBm of the mean power along the last axis, which is the band."""
    return decibels(np.sqrt(powers(values).mean(-1)))


def iso_time(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).isoformat(timespec="milliseconds")


def clock_time(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%H:%M:%S UTC")


def cell_level(power: float) -> float:
    """A linear power in dB, for a cell of a table. Where there is no signal it is NaN, which leaves the cell empty."""
    return 10 * math.log10(power) if power > 10 ** (NO_SIGNAL_DB / 10) else math.nan


@dataclass(frozen=True, eq=False)
class ReadingsTable:
    """Writes one run's readings as a CSV.

    `first` names the readings' labels whose columns stand before the frequency, and `last` those that stand at the end.
    """

    frequencies_hz: Sequence[float]
    tone_hz: float
    arrays: Sequence[str]
    first: Sequence[str] = ("entry",)
    last: Sequence[str] = ()
    mock: bool = False
    """Whether the run used a mock. The table then says so in a column, so that no real board is fitted to it."""
    chains: bool = False
    """Whether the base station has several chains. The table then has a column for each reading's chain."""

    def _rows(self, readings: Iterable[Reading], measured: Sequence[str]) -> Iterator[list[object]]:
        for number, reading in enumerate(readings):
            labels = {"entry": number, **reading.labels}
            first = [labels.get(name) for name in self.first]
            last: list[object] = [reading.pattern.get(name, b"").hex() for name in self.arrays]
            last += [reading.user, iso_time(reading.time_s), reading.angle_deg, *(reading.place_m or [None] * 3)]
            last += [labels.get(name) for name in self.last] + ["yes"] * self.mock
            if self.chains:
                last.append(reading.chain)
            values = reading.values.tolist()
            predicted = [math.nan] * len(values) if reading.predicted is None else reading.predicted.tolist()
            frequencies = self.frequencies_hz if reading.is_trace else [self.tone_hz]
            for frequency, value, expected in zip(frequencies, values, predicted, strict=True):
                if reading.is_trace:
                    phase = math.degrees(math.atan2(value.imag, value.real)) if value else math.nan
                    parts = [cell_level(abs(value) ** 2), phase, cell_level(abs(expected) ** 2)]
                else:
                    parts = [cell_level(value * 1e3), cell_level(expected * 1e3)]
                cells = dict(zip(TRACE_COLUMNS if reading.is_trace else POWER_COLUMNS, parts, strict=True))
                yield [*first, frequency, *map(cells.get, measured), *last]

    def write(self, path: PathLike, readings: Iterable[Reading], traces: bool, levels: bool) -> None:
        """Writes the table. `traces` says whether any reading is complex, and `levels` whether any is a power."""
        measured = [name for name in TRACE_COLUMNS * traces + POWER_COLUMNS * levels if name not in self.first]
        patterns = [f"pattern.{name}" for name in self.arrays] if len(self.arrays) > 1 else ["pattern"]
        header = [*self.first, "frequency_hz", *measured, *patterns, *_CONTEXT, *self.last, *["mock"] * self.mock]
        if self.chains:
            header.append("chain")
        write_csv(path, header, self._rows(readings, measured))
