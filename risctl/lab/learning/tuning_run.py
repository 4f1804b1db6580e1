"""The readings that `tune` takes, and what it learns from them."""

from dataclasses import replace

import numpy as np

from drivers.errors import DriverError
from risctl.bench.model import Bench
from risctl.errors import LOG
from risctl.files.logs import Series
from risctl.files.readings import Reading, powers
from risctl.lab.learning.learning import Learner, Learnt
from risctl.lab.learning.nulling import Nuller, Pattern, level_w
from risctl.lab.learning.probing import Prober
from risctl.lab.learning.records import next_run, taken_in
from risctl.lab.measuring.engine import Engine, Step
from sim.basics import Array
from sim.learning.probing import sweeps_needed

REPEATS = 2
Repeats = list[list[Reading]]
"""For each repeat of one pattern, a reading of each instrument."""
_RECHECKED = 6
_SAME = 0.2
"""An old reading still holds if it differs from a new one by no more than this share, beside their scatter."""


class TuningRun:
    """With `power_only`, or once an instrument gives no phase, all readings are taken as powers."""

    def __init__(
        self, engine: Engine, prober: Prober, frequencies_hz: Array, power_only: bool, learner: Learner
    ) -> None:
        self._engine, self._prober, self._frequencies_hz, self._learner = engine, prober, frequencies_hz, learner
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

    def recheck(self) -> None:
        """Before an interrupted run goes on, read some of its patterns again; if they have changed, begin anew."""
        engine, found = self._engine, self._engine.boards.state
        earlier = [one for one in engine.record.earlier_readings if one.user == engine.instruments[0].user]
        if not earlier:
            return
        spots = np.unique(np.linspace(0, len(earlier) - 1, _RECHECKED).round().astype(int))
        sizes = []
        for old in (earlier[at] for at in spots):
            again = [repeat[0].values for repeat in self.measured(old.pattern)]
            sizes.append([np.sqrt(powers(values).mean()) for values in (old.values, *again)])
        then, first, second = np.transpose(sizes)
        scatter, usual = np.sqrt(np.mean((first - second) ** 2)), np.median(first)
        if (np.abs(then - first) > 4 * scatter + _SAME * np.maximum(first, usual)).any():
            LOG.warning("the earlier readings of this run read otherwise now, so tuning begins anew")
            engine.record.forget()
        engine.show(found)

    def _learn(self) -> Learnt:
        bench = self.bench
        frequencies_hz = np.array([bench.tone_hz]) if self.power_only else self._frequencies_hz
        readings = [replace(one, chain=bench.listening_at(one.user).instrument.chain) for one in self.taken]
        series = Series("this run", readings, [frequencies_hz] * len(readings), bench.scene.power_w)
        return self._learner.learn(taken_in(series, next_run(bench)), may_have_moved=False)

    def learnt(self, patterns: int, held: Pattern, rng: np.random.Generator) -> Learnt:
        """Reads this many patterns and fits them.

        With many patterns to spare, a coupled surface gets some near its beam, where its model is least sure.
        """
        prober = self._prober
        has_spare = not self.power_only and patterns > 3 * sweeps_needed(prober.probes.slot_count)
        spare = patterns // 3 if has_spare and prober.mount.index else 0
        prober.probe(self._read, patterns - spare, self.power_only, rng)
        values = np.array([reading.values for reading in self.taken if reading.user == self.taken[0].user])
        if not np.abs(values - values[0]).max() > 1e-9 * np.abs(values).max():
            message = f"the readings do not follow the patterns on {prober.mount.name}"
            raise DriverError(message, "check the cables and instrument.parameter")
        if spare and (first := self._learn()).bench.hardware(prober.mount.name).coupling[prober.side]:
            prober.probe_near(self._read, prober.best(first.bench, held), spare, rng)
        elif spare:
            prober.probe(self._read, spare, self.power_only, rng)
        return self._learn()

    def nuller(self, bench: Bench, minimise: bool) -> Nuller:
        frequencies_hz = np.array([bench.tone_hz]) if self.power_only else self._frequencies_hz
        return Nuller(replace(self._prober.path, bench=bench), self._prober.mount.name, frequencies_hz, minimise)
