"""The run that `tune` and `tune_all` share: it checks the instruments, reads the probing patterns and fits them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from drivers.errors import DriverError
from risctl.bench.model import Bench
from risctl.errors import LOG, InputError
from risctl.files.logs import Series
from risctl.files.readings import Reading, powers
from risctl.lab.boards.opening import identities
from risctl.lab.learning.checking import miss_of
from risctl.lab.learning.learning import DIAGNOSE, Learner, Learnt
from risctl.lab.learning.nulling import level_w
from risctl.lab.learning.outcome import saved
from risctl.lab.learning.probing import Pattern, Prober
from risctl.lab.learning.records import Taken, next_run, taken_in
from risctl.lab.measuring.contrast import made_for
from risctl.lab.measuring.engine import Engine, Step, experiment
from risctl.lab.measuring.instruments import Readers
from risctl.lab.measuring.recording import Plan
from risctl.progress import Progress
from sim.basics import Array, evenly_picked, squared
from sim.learning.probing import sweeps_needed
from sim.model.terms.cells import MOST_CELLS

REPEATS = 2
Repeats = list[list[Reading]]
"""For each repeat of one pattern, a reading of each instrument."""
_CHECKS = 12
"""The readings beside the patterns, unless the check for lag needs more."""
_LEAST_WITH_DELAYS = 48
"""However few the cells are, the delays must grow slowly from pattern to pattern, or a wrong step wraps their phase."""
MOST_POWER_CELLS, MOST_TUNED_CELLS = 2048, 16_384
"""Readings and memory grow with the square of the cells: by power these take 16,000 readings, and with phase 12 GB."""
_FIT_S_PER_ENTRY, _FIT_BYTES_PER_ENTRY = 2.5e-6, 22
"""What the fit of a very large array takes for each cell in each pattern, as measured on one core."""
_MOST_VARIANCE = 0.5
"""With more noise than this on each cell's share, over that share's square, the readings show no single cell."""
_MOST_UNEXPLAINED = 0.05
"""A calibration may leave this share of the readings' variance unexplained, beyond what their noise accounts for."""
_SAME = 0.2
"""An old reading still holds if it differs from a new one by no more than this share, beside their scatter."""


@dataclass(frozen=True)
class Choices:
    """The options that `tune` and `tune_all` have in common."""

    power_only: bool = False
    readings: int | None = None
    seed: int = 0
    progress: Progress | None = None
    resume: bool = True
    check_lag: bool = True
    trust_wiring: bool = False


def _check_size(prober: Prober, power_only: bool, readings: int | None) -> None:
    count = sum(target.slot_count for target in prober.targets) if power_only else prober.slot_count
    if power_only and max(target.slot_count for target in prober.targets) > MOST_POWER_CELLS:
        raise InputError(f"tuning by power alone is limited to {MOST_POWER_CELLS} elements", "use a network analyser")
    if count > MOST_TUNED_CELLS:
        raise InputError(f"one tune is limited to {MOST_TUNED_CELLS:,} elements", "tune fewer cells at once")
    order = sweeps_needed(count)
    least, most = (2 * count + _CHECKS, 64 * count) if power_only else (order, 64 * order + _CHECKS)
    if readings is not None and not least <= readings <= most:
        raise InputError(f"{readings} readings do not suit {count} elements", f"give {least} to {most}")


class TuningRun:
    """With `power_only`, or once an instrument gives no phase, all readings are taken as powers."""

    def __init__(self, engine: Engine, prober: Prober, frequencies_hz: Array, choices: Choices) -> None:
        self.engine, self.prober, self._frequencies_hz, self._choices = engine, prober, frequencies_hz, choices
        self.bench, self.power_only = engine.bench, choices.power_only
        self._learner = Learner(self.bench, choices.trust_wiring, lambda: engine.boards.wait(0), may_have_moved=False)
        self._probed: list[list[Reading]] = []
        self._repeated: list[Repeats] = []

    @property
    def frequencies_hz(self) -> Array:
        return np.array([self.bench.tone_hz]) if self.power_only else self._frequencies_hz

    @property
    def reading_count(self) -> int:
        """The readings so far, of all instruments and chains, with those that checked for lag."""
        return self.engine.taken * len(self.engine.pairs) + self.engine.spent

    def _as_fitted(self, readings: Sequence[Reading]) -> list[Reading]:
        self.power_only = self.power_only or not all(reading.is_trace for reading in readings)
        if self.power_only:
            return [replace(one, values=np.array([level_w(self.bench, one.values)])) for one in readings]
        return list(readings)

    def take(self, pattern: Pattern) -> list[Reading]:
        return self._as_fitted(self.engine.take(Step(pattern)))

    def _probe(self, pattern: Pattern) -> list[Reading]:
        self._probed.append(readings := self.take(pattern))
        return readings

    def measured(self, pattern: Pattern) -> Repeats:
        """Fresh readings of a pattern, as the instruments give them."""
        repeats = [self.engine.take(Step(pattern, fresh=True)) for _ in range(REPEATS)]
        self._repeated.append(list(map(self._as_fitted, repeats)))
        return repeats

    def begin(self) -> None:
        """Checks for lag. Before an interrupted run goes on, it reads some of that run's patterns again."""
        engine, prober, found = self.engine, self.prober, self.engine.boards.state
        if max(target.slot_count for target in prober.targets) > MOST_POWER_CELLS or self._choices.readings:
            _check_size(
                prober,
                not all(np.iscomplexobj(one.read()) for one in engine.instruments) or self.power_only,
                self._choices.readings,
            )
        names = [target.mount.name for target in prober.targets]
        engine.check_lag(
            lambda user: [{**prober.focused, **one} for one in made_for(self.bench.listening_at(user), names)]
        )
        if not (earlier := [one for one in engine.record.earlier_readings if (one.user, one.chain) == engine.pairs[0]]):
            return
        sizes = []
        for old in (earlier[at] for at in evenly_picked(len(earlier), 6)):
            again = [repeat[0].values for repeat in self.measured(old.pattern)]
            sizes.append([np.sqrt(powers(values).mean()) for values in (old.values, *again)])
        then, first, second = np.transpose(sizes)
        scatter, usual = np.sqrt(np.mean((first - second) ** 2)), np.median(first)
        if (np.abs(then - first) > 4 * scatter + _SAME * np.maximum(first, usual)).any():
            LOG.info("the earlier readings of this run read otherwise now, so tuning begins anew")
            engine.record.forget()
        engine.show(found)

    def _pattern_count(self, later: int) -> int:
        """The number of patterns to show. `later` readings beyond the usual checks come out of a given count."""
        prober, readings, users = self.prober, self._choices.readings, {user for user, _ in self.engine.pairs}
        count, spent = prober.slot_count, self.engine.spent // len(users) + 3 * REPEATS + (later if readings else 0)
        if self.power_only:
            count = sum(target.slot_count for target in prober.targets)
            return max((readings or 8 * count) - spent, 2 * count)
        # Each further user on a side reads the same lines again, so fewer patterns show their bits.
        looks = max(len(users) // len({target.side for target in prober.targets}), 1)
        usual = 2 * count + 2 * min(prober.delay_bits, count) // looks**2 + _CHECKS
        least = max(4 * count // 3, _LEAST_WITH_DELAYS if prober.delay_bits else 0)
        return max((readings or usual) - spent, count + 1 if readings else least)

    def _taken(self, readings: Sequence[Reading]) -> list[Taken]:
        series = Series("this run", readings, [self.frequencies_hz] * len(readings), self.bench.scene.power_w)
        return taken_in(series, next_run(self.bench))

    def _learn(self) -> Learnt:
        return self._learner.learn(self._taken([reading for step in self._probed for reading in step]))

    def learnt(self, best: Callable[[Bench], Pattern], later: int = 0) -> Learnt:
        """Reads the patterns and fits them.

        With many patterns to spare, coupled surfaces get some near their `best` beams, where the model is least sure.
        """
        prober, rng, count = self.prober, np.random.default_rng(self._choices.seed), self._pattern_count(later)
        self.engine.total = self.engine.taken + count + 2 * REPEATS + later
        if (entries := prober.slot_count * count) and prober.slot_count > MOST_CELLS:
            message = (
                "tuning %s elements takes %s readings; fitting them then needs about %.0f min and %.1f GB of memory"
            )
            costs = math.ceil(entries * _FIT_S_PER_ENTRY / 60), entries * _FIT_BYTES_PER_ENTRY / 1e9
            LOG.warning(message, f"{prober.slot_count:,}", f"{count:,}", *costs)
        has_spare = not self.power_only and count > 3 * sweeps_needed(prober.slot_count)
        spare = count // 3 if has_spare and prober.targets[0].mount.index else 0
        prober.probe(self._probe, count - spare, self.power_only, rng)
        values = np.array([step[0].values for step in self._probed])
        if not np.abs(values - values[0]).max() > 1e-9 * np.abs(values).max():
            message = f"the readings do not follow the patterns on {prober.targets[0].mount.name}"
            raise DriverError(message, "check the cables and instrument.parameter")
        first = self._learn().bench if spare else self.bench
        if spare and any(term.name == "coupling" for term in first.calibration.values):
            prober.probe_near(self._probe, best(first), spare, rng)
        elif spare:
            prober.probe(self._probe, spare, self.power_only, rng)
        return self._learn()

    def _noise_share(self) -> float:
        """The variance between repeats of one pattern, over the variance between the probing patterns."""

        def sizes(steps: Sequence[Sequence[Reading]]) -> Array:
            values = np.array([[reading.values for reading in step] for step in steps])
            return np.sqrt(np.maximum(values, 0)) if self.power_only else values

        noise = np.mean([sizes(repeats).var(0, ddof=1).mean(1) for repeats in self._repeated], axis=0)
        return float(np.mean(noise / (squared(sizes(self._probed).std(0)).mean(1) + 1e-300)))

    def more_readings(self, factor: float = 2) -> str:
        """The remedy for readings that are too noisy."""
        needed = (len(self._probed) + 2) * 2 ** math.ceil(math.log2(np.clip(factor, 2, 8))) + _CHECKS
        command = f"risctl tune{' --all' * (len(self.prober.targets) > 1)} --readings {needed}"
        return f"raise the power, narrow if_bandwidth, or take more readings with {command}"

    def objection(self, learnt: Learnt) -> str:
        """Why the calibration does not explain its readings, if so: they are noisy, or the model lacks something."""
        misfit = learnt.estimate.misfits[max(learnt.new_runs)]
        if misfit.mean - 2 * self._noise_share() > _MOST_UNEXPLAINED:
            for step in self._probed[:: -(-len(self._probed) // _CHECKS)]:  # a few repeats may have been lucky
                self.measured(step[0].pattern)
        if misfit.mean - 2 * self._noise_share() > _MOST_UNEXPLAINED:
            share = f"{min(misfit.mean, 1):.0%}".replace("%", " %")
            cause = (
                learnt.refusal.partition(";")[0]
                or f"the model leaves {share} of the readings unexplained, far over their noise"
            )
            return f"{cause}; {DIAGNOSE}"
        values = sum(one.values.size * (0.5 if self.power_only else 1) for one in self._probed[0][:1]) * len(
            self._probed
        )
        unexplained = min(misfit.usual, 0.999)
        if (variance := unexplained / (1 - unexplained) * self.prober.slot_count / values) > _MOST_VARIANCE:
            return f"the readings are too noisy to show one element's share; {self.more_readings(variance / 0.2)}"
        return ""

    def confirmed(self, learnt: Learnt, readings: Sequence[Reading]) -> tuple[Learnt, str]:
        """The result after these readings of the tuned state, and how they contradict it, if they do.

        The fit has not seen them. Whatever they miss by, no level that the calibration predicts is surer than that.
        """
        miss = miss_of(learnt.bench, self._taken(self._as_fitted(readings)))
        spread = learnt.bench.calibration.spread.with_unsure_level(miss.rms_db)
        return learnt.holding(spread=spread), miss.objection and f"{miss.objection}; {DIAGNOSE}"

    def keep(self, bench: Bench, learnt: Learnt, path: Path | None) -> Bench:
        """Saves the calibration, and leaves the boards as they are now. It returns the bench with that calibration."""
        bench = saved(bench, learnt.bench.calibration, path, True, identities(bench, self.engine.boards.session))
        self.engine.boards.keep()
        return bench


@contextmanager
def tuning_run(
    bench: Bench, prober: Prober, plan: Plan, reader: Readers | None, choices: Choices, **arguments: Any
) -> Iterator[TuningRun]:
    """A run that is ready for its first pattern. The boards are restored on every way out, unless it is kept."""
    _check_size(prober, choices.power_only, choices.readings if choices.power_only else None)
    same: Mapping[str, Any] = {"power_only": choices.power_only, "readings": choices.readings, "seed": choices.seed}
    plan = replace(plan, arguments={**arguments, **same}, resumable=choices.resume, check_lag=choices.check_lag)
    with experiment(bench, plan, reader, choices.progress) as engine:
        run = TuningRun(engine, prober, plan.frequencies_hz, choices)
        run.begin()
        yield run
