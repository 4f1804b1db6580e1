"""The joint search: allocations compete, each with the arrays adapted to it.

The arrays adapt to whatever allocation they are refined with, and that makes it look like the best one. So every
allocation, a start or a neighbour of the best so far, is judged only after the arrays have had some steps to adapt.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sim.basics import Array
from sim.channel.model import ChannelModel, EffectiveChannel
from sim.channel.sight import path_gain
from sim.optimise.allocation import neighbour, shares_of
from sim.optimise.climb import climb
from sim.optimise.joint import JointProblem
from sim.optimise.leap import pulled
from sim.optimise.precoder import first_precoder, follow, solve_precoder
from sim.optimise.starts import Streams, aimed, focused, over_band, widened
from sim.rates import Objective, slope, user_rates
from sim.settings import ArraySettings, Settings, weights_at

Progress = Callable[[int, int], None]
"""Called with the steps done and the steps in all."""

_TOLERANCE, _SAMPLED_TOLERANCE = 2e-7, 5e-6
_WORTHWHILE = 2e-4
"""The least rise in the objective's logarithm for which a leap is repeated."""
_FEWEST_ITERATIONS, _MOST_ITERATIONS, _ELEMENT_ITERATIONS = 30, 150, 600_000
"""Large surfaces get fewer iterations, so that the time stays proportional to their size."""
_SMALL = 12_000
"""The numbers in a step up to which it costs little more than NumPy's overhead. Larger problems get fewer starts."""
_MOST_DRAWS, _ECHO_DRAWS = 64, 24
"""Random starts for users who share the band, and for a given channel. More starts gain more than longer looks."""
_FIRST_LEAPS, _LEAPS, _FIRST_LOOK, _SECOND_LOOK = 3, 8, 10, 40
"""The leaps and the iterations that every rival gets, and those for the ones that lead."""
_MOST_BLUR = 3.0
"""The last start assigns users by gains that are off by so many nepers, 13 dB, which makes any assignment likely."""
_HOPELESS = 0.05
"""By how much the logarithm of a start's sum rate may trail the best. A fair objective can catch up far more."""
_SOFT, _SHARP = 8.0, 30.0
"""How sharp the minimum over the users is. A soft one is climbed faster, and a sharp one tells close rivals apart."""
_NEIGHBOURS, _MOST_PATIENCE = 6, 20
"""The neighbours in a round, and the most rounds in a row that may bring nothing."""


@dataclass(frozen=True, eq=False)
class Trial:
    """Settings, and the logarithm of the smooth objective there."""

    settings: Settings
    value: float


def _best(trials: Iterable[Trial], count: int = 1) -> list[Trial]:
    return sorted(trials, key=lambda trial: -trial.value)[:count]


class Search:
    """The arrays in `fixed`, by their index, are never changed. `iterations` counts all steps of L-BFGS so far.

    If the channel is `sampled` from a longer band, the last small gains only fit the sample, and are left alone.
    """

    def __init__(
        self, channel: ChannelModel, objective: Objective, fixed: Mapping[int, ArraySettings], sampled: bool
    ) -> None:
        self.channel, self.objective, self._fixed, self._sampled = channel, objective, fixed, sampled
        self.iterations, self._rng = 0, np.random.default_rng(0)
        self._users = np.flatnonzero(objective.weights)
        self._rivals = len(self._users) - 1 if objective.is_fair else 0
        elements = sum(surface.grid.size for surface in channel.scene.surfaces)
        self._steps = min(max(_ELEMENT_ITERATIONS // elements, _FEWEST_ITERATIONS), _MOST_ITERATIONS)
        size = (elements + len(objective.weights) ** 2 / 2) * len(channel.frequencies_hz)
        self._effort = min(1.0, _SMALL / size)

    def _effective(self, arrays: Sequence[ArraySettings]) -> EffectiveChannel:
        return self.channel.effective(weights_at(arrays, self.channel.frequencies_hz))

    def _scored(self, settings: Settings, sharpness: float = _SOFT) -> Trial:
        rates = user_rates(self._effective(settings.arrays).gain, settings.precoder)
        return Trial(settings, float(self.objective.smooth(rates, sharpness)[0]))

    def _allotted(self, arrays: Sequence[ArraySettings], shares: Array | None = None) -> Trial:
        """The arrays with a first precoder for an allocation: by default, the one that suits them."""
        arrays = tuple(self._fixed.get(index, array) for index, array in enumerate(arrays))
        effective = self._effective(arrays)
        precoder = first_precoder(effective, self.objective, self.channel.power_w, shares)
        return Trial(Settings(arrays, precoder), float(self.objective.smooth(user_rates(effective.gain, precoder))[0]))

    def _refined(self, trial: Trial, iterations: int, sharpness_steps: Sequence[float] = (_SOFT,)) -> Trial:
        """Every setting moved together, for at most `iterations` at each sharpness of the minimum."""
        if not trial.settings.precoder.any():
            return trial
        problem = JointProblem(self.channel, trial.settings, self.objective, self._fixed)
        point, tolerance = problem.start, _SAMPLED_TOLERANCE if self._sampled else _TOLERANCE
        for sharpness in sharpness_steps:
            point, taken = climb(partial(problem, sharpness=sharpness), point, iterations, tolerance)
            self.iterations += taken
        reached = self._scored(problem.settings(point), sharpness_steps[-1])
        return trial if self._sampled and reached.value < trial.value + _WORTHWHILE else reached

    def _leaps(self, settings: Settings) -> Iterator[tuple[ArraySettings, ...]]:
        """The surfaces set as the objective pulls them: wholly, and then by half."""
        channel, scene = self.channel, self.channel.scene
        weights = weights_at(settings.arrays, channel.frequencies_hz)
        cascades = channel.cascades(weights)
        found = slope(channel.effective(weights, cascades), settings.precoder, channel.power_w, self.objective)
        pulls = channel.pullback(weights, cascades, found.by_gain, found.by_gram)
        for inertia in (0.0, 1.0):
            yield tuple(
                pulled(scene, scene.surfaces[index - 1], array, pull.outer, channel.frequencies_hz, inertia)
                if index and index not in self._fixed
                else array
                for index, (array, pull) in enumerate(zip(settings.arrays, pulls, strict=True))
            )

    def _leapt(self, trial: Trial, most: int) -> Trial:
        """After as many leaps as help, up to `most`."""
        for _ in range(most if trial.settings.precoder.any() else 0):
            for arrays in self._leaps(trial.settings):
                value, precoder = follow(
                    self._effective(arrays), trial.settings.precoder, self.objective, self.channel.power_w
                )
                if value > trial.value + _WORTHWHILE:
                    trial = Trial(Settings(arrays, precoder), value)
                    break
            else:
                break
        return trial

    def _moved(self, trial: Trial) -> Trial:
        """After what no gradient can do, as far as it helps: the subcarriers shared out afresh, and leaps."""
        arrays = trial.settings.arrays
        solved = solve_precoder(self._effective(arrays), self.objective, self.channel.power_w, rough=True)
        return self._leapt(_best(map(self._scored, (trial.settings, Settings(arrays, solved))))[0], _LEAPS)

    def _starts(self, counts: Sequence[int], draws: int) -> list[Trial]:
        """Starts with any of these `counts` of streams: the two best plans, the best widened, and random `draws`."""
        channel, scene, weights = self.channel, self.channel.scene, self.objective.weights
        gains, each = path_gain(scene), max(2, draws // len(counts)) if self._rivals else 8 * len(scene.surfaces)
        drawn = [
            Streams.drawn(scene, self.objective, gains, count, blur, self._rng)
            for blur in np.linspace(0, _MOST_BLUR, each)
            for count in counts
        ]
        plans = {streams.plan(scene): streams for streams in drawn[: 2 * len(counts) if self._rivals else None]}
        found = {
            plan: self._allotted(aimed(channel, streams, weights, None) if scene.channel else focused(channel, plan))
            for plan, streams in plans.items()
        }
        ranked = sorted(plans, key=lambda plan: -found[plan].value)[:2]
        trials = [found[plan] for plan in ranked]
        if scene.channel is None:
            trials += map(self._allotted, widened(scene, ranked[0], trials[0].settings.arrays))
        if not self._rivals:
            drawn = [plans[ranked[number % len(ranked)]] for number in range(draws)]
        for streams in drawn:
            # Where paths interfere, a user does better on scattered subcarriers than on the block that was aimed for.
            shares = over_band(channel, streams.queues, weights) if self._rivals and self._rng.integers(2) else None
            trials.append(self._allotted(aimed(channel, streams, weights, self._rng), shares))
        return trials

    def _heats(self) -> list[list[Trial]]:
        """The starts, in heats that race apart: more streams gain more slowly, and would be dropped too soon."""
        scene = self.channel.scene
        most = min(scene.bs.rf_chains, len(self._users))
        counts = sorted({1, min(most, len(scene.surfaces)), most})
        draws = round(min(8 * self._rivals**2, _MOST_DRAWS) * self._effort**2)
        if scene.channel is not None:
            draws = max(draws, round(_ECHO_DRAWS * min(1, 4 * self._effort)), 4)
        if self._rivals and draws >= 4 * len(counts) and self._effort > 1 / 2:
            return [self._starts([count], draws // len(counts)) for count in counts]
        return [self._starts(counts, draws)]

    def _raced(self, starts: list[Trial], tick: Callable[[], None]) -> Trial:
        """The winner by successive halving: the best third go on, each time for longer."""
        trials = [self._leapt(start, _FIRST_LEAPS) for start in starts]
        if not self._rivals and self.channel.scene.channel is None:
            least = _best(trials)[0].value - _HOPELESS
            trials = [trial for trial in trials if trial.value > least]
        steps = _FIRST_LOOK
        while len(trials) > 1:
            for at, trial in enumerate(trials):
                is_first = steps == _FIRST_LOOK
                trials[at] = self._refined(
                    trial if is_first else self._moved(trial), steps, [_SOFT if is_first else _SHARP]
                )
                tick()
            trials, steps = _best(trials, -(-len(trials) // 3)), min(round(2.5 * steps), self._steps // 2)
        return trials[0]

    def _finished(self, trial: Trial) -> Trial:
        """Refined to the end, and again as long as a leap or a new schedule finds a way further up."""
        for _ in range(4):
            trial = self._refined(trial, self._steps)
            if (moved := self._moved(trial)).value < trial.value + _WORTHWHILE:
                break
            trial = moved
        return trial

    def _neighbours(self, trial: Trial, seen: set[bytes]) -> Iterator[Trial]:
        """The same arrays under allocations that are one change away, leave nobody out, and are not yet `seen`."""
        arrays = trial.settings.arrays
        shares = shares_of(self._effective(arrays).gram, trial.settings.precoder)
        seen.add((shares > 0).tobytes())
        for _ in range(20 * _NEIGHBOURS):
            other = neighbour(shares, self._users, self.channel.scene.bs.rf_chains, self._rng)
            if (key := (other > 0).tobytes()) not in seen and other[:, self._users].any(0).all():
                seen.add(key)
                yield self._allotted(arrays, other)

    def _reallocated(self, trial: Trial, patience: int, tick: Callable[[], None]) -> Trial:
        """The best of rounds of neighbours, until so many rounds in a row have brought nothing."""
        best, seen, idle = self._refined(trial, _SECOND_LOOK, [_SHARP]), set[bytes](), 0
        for _ in range(3 * patience):
            neighbours = itertools.islice(self._neighbours(best, seen), _NEIGHBOURS)
            leaders = _best(self._refined(one, _FIRST_LOOK) for one in neighbours)
            found = _best([best, *(self._refined(one, _SECOND_LOOK, [_SHARP]) for one in leaders)])[0]
            best, idle = found, 0 if found.value > best.value + _WORTHWHILE else idle + 1
            tick()
            if idle == patience:
                break
        return self._refined(best, self._steps, self.objective.sharpness_steps[-3:])

    def best(self, progress: Progress | None = None) -> Settings:
        """The best settings that the whole search finds."""
        heats, patience = self._heats(), round(min(self._rivals * (self._rivals - 1), _MOST_PATIENCE) * self._effort)
        total, done = 3 * sum(map(len, heats)) // 2 + 2 * patience + 2, itertools.count(1)

        def tick() -> None:
            if progress:
                progress(min(next(done), total - 1), total)

        winner = _best(self._raced(heat, tick) for heat in heats)[0]
        best = self._finished(self._scored(winner.settings))
        if self._rivals and best.settings.precoder.any():
            best = self._reallocated(best, patience, tick)
        if progress:
            progress(total, total)
        return best.settings

    def polished(self, arrays: Sequence[ArraySettings], precoder: Array | None) -> Settings:
        """Given settings, refined to the top of their own peak."""
        start = self._allotted(arrays) if precoder is None else self._scored(Settings(tuple(arrays), precoder))
        return self._refined(start, self._steps, self.objective.sharpness_steps[-2:]).settings
