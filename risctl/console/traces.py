"""The console's own readings: each has a lasting number, and remembers when and of what it was taken."""

import math
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from risctl.bench.model import Bench
from risctl.console.ages import Answer
from risctl.errors import InputError
from risctl.files.patterns import Patterns
from risctl.files.readings import clock_time
from risctl.lab.measuring.results import Measurement, write_trace_table, write_traces
from risctl.parsing.text import read_text
from risctl.planning.path import MeasuredPath
from risctl.planning.responses import Responses, can_predict
from sim.basics import Array

_KEPT = 240
"""Two minutes of readings."""


@lru_cache(8)
def _error_bars_db(bench: Bench, user: str, registers: tuple[tuple[str, bytes], ...], is_sweep: bool) -> Array | None:
    """One standard deviation of the prediction at each frequency; None without a calibration."""
    path, held = MeasuredPath.of(bench.listening_at(user)), dict(registers)
    if not can_predict(path, (), held):
        return None
    frequencies_hz = bench.scene.band.frequencies_hz if is_sweep else np.array([bench.tone_hz])
    bars_db = Responses(path, Patterns(bench, {}, [0]), held, frequencies_hz).uncertainty_db(each_frequency=True)
    return None if bars_db is None else np.ravel(bars_db)


@dataclass(frozen=True, eq=False)
class Trace:
    """One reading of every instrument, taken while the arrays held `registers` and the users stood as in `bench`."""

    number: int
    time_s: float
    answer: Answer
    result: Measurement
    bench: Bench
    registers: Mapping[str, bytes]
    error_bars_db: Mapping[str, Array | None]

    @classmethod
    def of(
        cls, number: int, asked_s: float, result: Measurement, bench: Bench, registers: Mapping[str, bytes]
    ) -> "Trace":
        """A reading that has just come."""
        state = tuple(registers.items())
        bars_db = {user: _error_bars_db(bench, user, state, one.unit == "dB") for user, one in result.by_user.items()}
        return cls(number, time.time(), Answer(asked_s, time.monotonic()), result, bench, registers, bars_db)

    @property
    def clock(self) -> str:
        return clock_time(self.time_s)

    def files(self, user: str) -> list[str]:
        return ["trace.csv", "trace.s2p", "trace.s1p"] if self.result.by_user[user].unit == "dB" else ["trace.csv"]

    def text(self, user: str, name: str) -> str:
        """One user's trace as the file with this name, which says whose it is and when it was taken."""
        own = self.result.by_user[user]
        with tempfile.TemporaryDirectory() as folder:
            if (path := Path(folder, name)).suffix == ".csv":
                write_trace_table(own, path, self.time_s)
            else:
                write_traces(own, path, self.bench.listening_at(user).instrument.own_parameter, self.time_s)
            return read_text(path)


@dataclass(frozen=True, eq=False)
class Traces:
    """The `recent` readings, oldest first, and the one that is `on_hold`.

    `history` has the time, the measured and the predicted level of each, with NaN at each pause.
    """

    recent: tuple[Trace, ...] = ()
    on_hold: Trace | None = None
    history: tuple[tuple[float, float, float], ...] = ()

    @property
    def shown(self) -> Trace | None:
        return self.on_hold or (self.recent[-1] if self.recent else None)

    @property
    def is_paused(self) -> bool:
        """Whether readings have stopped coming since the newest."""
        return not self.history or math.isnan(self.history[-1][1])

    def numbered(self, number: int) -> Trace | None:
        return next((trace for trace in (self.on_hold, *self.recent) if trace and trace.number == number), None)

    def adding(self, trace: Trace) -> "Traces":
        result = trace.result
        measured, predicted = result.mean_levels(np.concatenate([result.values, result.predicted]))
        history = (*self.history, (trace.time_s, measured, predicted))
        return replace(self, recent=(*self.recent, trace)[-_KEPT:], history=history[-_KEPT:])

    def paused(self) -> "Traces":
        """No reading is being taken for now, so no line may be drawn from the last one to the next."""
        if self.is_paused:
            return self
        return replace(self, history=(*self.history, (self.history[-1][0], math.nan, math.nan)))

    def holding(self, number: int | None) -> "Traces":
        """With the reading of this number kept on show; or with None, the newest again."""
        trace = None if number is None else self.numbered(number)
        if number is not None and trace is None:
            raise InputError("that reading is no longer kept", "press Hold again")
        return replace(self, on_hold=trace)
