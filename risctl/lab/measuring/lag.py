"""The check, before a run's first reading, that each instrument's readings belong to the pattern on the boards."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drivers.errors import DriverError
from risctl.errors import LOG
from risctl.lab.measuring.instruments import Instrument
from sim.analysis.lag import SWITCHES, follows, lateness
from sim.basics import Array

Pattern = Mapping[str, bytes]
_HELD, _LONG_WAIT_S = 9, 1.0
_CLEAR, _VERY_CLEAR = 8.0, 100.0


@dataclass
class LagCheck:
    """`show` sets one of two or three `patterns`, `wait` sleeps, and `readings` counts what was taken."""

    patterns: Sequence[Pattern]
    show: Callable[[Pattern], None]
    wait: Callable[[float], None]
    readings: int = 0

    def _read(self, instrument: Instrument, count: int) -> list[Array]:
        self.readings += count
        return [instrument.read() for _ in range(count)]

    def _switched(self, instrument: Instrument) -> bool:
        order, readings = np.minimum(SWITCHES, len(self.patterns) - 1), []
        for index in order:
            self.show(self.patterns[index])
            self.wait(instrument.settle_s)
            readings.append(self._read(instrument, instrument.discard + 1)[-1])
        return follows(np.array(readings), order)

    def _held(self, instrument: Instrument, wait_s: float, count: int) -> tuple[float, int, float]:
        """How clearly the patterns differ, how many readings are late, and how long a reading takes."""
        rows, reading_s = [], 0.0
        for pattern in (*self.patterns, self.patterns[0]):
            self.show(pattern)
            self.wait(instrument.settle_s + wait_s)
            started = time.monotonic()
            rows.append(self._read(instrument, count))
            reading_s = max(reading_s, (time.monotonic() - started) / count)
        return *lateness(np.array(rows)), reading_s

    def on_time(self, instrument: Instrument) -> Instrument:
        """The instrument, with as much waiting and discarding as it needs."""
        if self._switched(instrument):
            return instrument
        name = f"the readings at {instrument.user}"
        remedy = (
            "set instrument.settle to the time that the board and the receiver need, or empty the receiver's buffers"
        )
        clarity, late, reading_s = self._held(instrument, 0.0, _HELD)
        if clarity > _CLEAR and late:
            # Buffers are emptied by reading and a slow board by waiting. The readings cannot tell which, so do both.
            patient = replace(instrument, discard=late, settle_s=instrument.settle_s + (late + 1) * reading_s)
            if clarity > _VERY_CLEAR and not any(self._switched(patient) for _ in range(3)):
                raise DriverError(f"{name} lag behind the boards, and not always by as much", remedy)
            message = "%s lag behind the boards; after each change, risctl waits %.3g s and discards %d of them"
            LOG.warning(message, name, patient.settle_s, late)
            return patient
        if clarity > _CLEAR:
            return instrument
        if self._held(instrument, _LONG_WAIT_S, _HELD * 2 // 3)[0] > _VERY_CLEAR:
            raise DriverError(f"{name} lag behind the boards, by up to {_LONG_WAIT_S:g} s", remedy)
        LOG.warning(
            "%s do not change with the pattern in a first test, beyond their scatter, so lag cannot be ruled out; "
            "if they should, check the cables, the instrument's parameter and instrument.settle",
            name,
        )
        return instrument
