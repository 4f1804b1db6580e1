"""The console's own readings: each has a lasting number, and remembers when and of what it was taken."""

import math
import tempfile
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from risctl.bench.model import Bench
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
    result: Measurement
    bench: Bench
    registers: Mapping[str, bytes]
    error_bars_db: Mapping[str, Array | None]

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


class Traces:
    """`history` has the time, the measured and the predicted level of the last readings, with NaN at each pause."""

    def __init__(self) -> None:
        self._recent: dict[int, Trace] = {}
        self.newest: Trace | None = None
        self.on_hold: Trace | None = None
        self.is_paused = False
        """Whether readings have stopped coming since the newest."""
        self.history: deque[tuple[float, float, float]] = deque(maxlen=_KEPT)

    @property
    def shown(self) -> Trace | None:
        return self.on_hold or self.newest

    def numbered(self, number: int) -> Trace | None:
        return self.on_hold if self.on_hold and self.on_hold.number == number else self._recent.get(number)

    def add(self, result: Measurement, bench: Bench, registers: Mapping[str, bytes]) -> None:
        time_s, state = time.time(), tuple(registers.items())
        bars_db = {user: _error_bars_db(bench, user, state, one.unit == "dB") for user, one in result.by_user.items()}
        trace = Trace(self.newest.number + 1 if self.newest else 1, time_s, result, bench, registers, bars_db)
        self._recent[trace.number] = trace
        self._recent.pop(trace.number - _KEPT, None)
        measured, predicted = result.mean_levels(np.concatenate([result.values, result.predicted]))
        self.history.append((time_s, measured, predicted))
        self.newest, self.is_paused = trace, False

    def pause(self) -> None:
        """No reading is being taken for now, so no line may be drawn from the last one to the next."""
        if self.newest and not self.is_paused:
            self.is_paused = True
            self.history.append((self.newest.time_s, math.nan, math.nan))

    def hold(self, number: int | None) -> None:
        """Keep the reading with this number on show; or with None, show the newest again."""
        if number is not None and self.numbered(number) is None:
            raise InputError("that reading is no longer kept", "press Hold again")
        self.on_hold = None if number is None else self.numbered(number)
