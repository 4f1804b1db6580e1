"""The readings that `tune` takes, and what it learns from them."""

from dataclasses import replace

import numpy as np

from drivers.errors import DriverError
from risctl.bench.model import Bench
from risctl.files.logs import Series
from risctl.files.readings import Reading
from risctl.lab.learning.learn import Learnt, learn
from risctl.lab.learning.nulling import Nuller, Pattern, level_w
from risctl.lab.learning.probing import Prober
from risctl.lab.learning.sites import sorted_by_spot
from risctl.lab.measuring.engine import Engine, Step
from sim.basics import Array
from sim.learning.probing import sweeps_needed

REPEATS = 2
Repeats = list[list[Reading]]
"""Each time, a reading of each instrument."""


class TuningRun:
    """With `power_only`, or once an instrument gives no phase, all readings are taken as powers."""

    def __init__(self, engine: Engine, prober: Prober, frequencies_hz: Array, power_only: bool, trust: bool) -> None:
        self._engine, self._prober, self._frequencies_hz, self._trust = engine, prober, frequencies_hz, trust
        self.bench, self.power_only, self.taken = engine.bench, power_only, list[Reading]()

    def take(self, pattern: Pattern, fresh: bool = False) -> list[Reading]:
        readings = self._engine.take(Step(pattern, fresh=fresh))
        self.power_only = self.power_only or not all(reading.is_trace for reading in readings)
        if self.power_only:
            return [replace(one, values=np.array([level_w(self.bench, one.values)])) for one in readings]
        return readings

    def _read(self, pattern: Pattern) -> Array:
        self.taken += (readings := self.take(pattern))
        return readings[0].values

    def measured(self, pattern: Pattern) -> Repeats:
        repeats = [self._engine.take(Step(pattern, fresh=True)) for _ in range(REPEATS)]
        self.power_only = self.power_only or not repeats[0][0].is_trace
        return repeats

    def _learn(self) -> Learnt:
        """A side at a time; the first instrument's last, so that the result speaks of it."""
        bench, prober = self.bench, self._prober
        series = [Series(self.taken, self._frequencies_hz, bench.scene.power_w)]
        spots = sorted_by_spot(bench, prober.mount.name, series)
        for side in sorted({spot.side for spot in spots} & set(prober.varied.sides), key=spots[0].side.__eq__):
            learnt = learn(
                bench, [s for s in sorted_by_spot(bench, prober.mount.name, series) if s.side == side], self._trust
            )
            bench = bench.calibrated(learnt.calibration)
        return learnt

    def learnt(self, patterns: int, held: Pattern, rng: np.random.Generator) -> Learnt:
        prober = self._prober
        spare = patterns // 3 * (not self.power_only and patterns > 3 * sweeps_needed(prober.slot_count))
        prober.probe(self._read, patterns - spare, self.power_only, rng)
        values = np.array([reading.values for reading in self.taken if reading.user == self.taken[0].user])
        if not np.abs(values - values[0]).max() > 1e-9 * np.abs(values).max():
            message = f"the readings do not follow the patterns on {prober.mount.name}"
            raise DriverError(message, "check the cables and instrument.parameter")
        learnt = self._learn()
        while spare:  # a coupled model is least sure where it matters: near the beam
            count = min(spare, patterns // 6 + 1) if "coupling" in learnt.fitted else spare
            if "coupling" in learnt.fitted:
                prober.probe_near(self._read, prober.best(self.bench.calibrated(learnt.calibration), held), count, rng)
            else:
                prober.probe(self._read, count, self.power_only, rng)
            learnt, spare = self._learn(), spare - count
        return learnt

    def nuller(self, bench: Bench, minimise: bool) -> Nuller:
        frequencies_hz = np.array([bench.tone_hz]) if self.power_only else self._frequencies_hz
        return Nuller(replace(self._prober.path, bench=bench), self._prober.mount.name, frequencies_hz, minimise)
