"""The moves of the joint search, on one channel and for one objective.

Gradients alone stop short in two ways. A symmetric beam is a saddle: where the band's edges want an element
reversed, its phase has no slope at all. And no slope hands a subcarrier from one user to another.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sim.basics import Array, squared
from sim.channel.model import ChannelModel, EffectiveChannel
from sim.optimise.climb import climb
from sim.optimise.joint import JointProblem
from sim.optimise.precoder import first_precoder, follow, solve_precoder
from sim.rates import Objective, slope, user_rates
from sim.scene import Surface
from sim.settings import ArraySettings, Settings, delay_factor, weights_at

_TOLERANCE, _SAMPLED_TOLERANCE = 2e-7, 5e-6
_WORTHWHILE = 2e-4
"""The least rise in the objective's logarithm for which a leap is repeated."""
_INERTIAS = (0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Trial:
    """Settings, and the logarithm of the smooth objective there."""

    settings: Settings
    value: float


def best_of(trials: Sequence[Trial], count: int = 1) -> list[Trial]:
    return sorted(trials, key=lambda trial: -trial.value)[:count]


class Search:
    """The arrays whose index is in `fixed` are never changed. `iterations` counts all steps of L-BFGS so far.

    If the channel is `sampled` from a longer band, the last small gains only fit the sample, and are left alone.
    """

    def __init__(
        self, channel: ChannelModel, objective: Objective, fixed: Collection[int] = (), sampled: bool = False
    ) -> None:
        self._sampled = sampled
        self.channel, self.objective, self.fixed, self.iterations = channel, objective, fixed, 0

    def effective(self, arrays: Sequence[ArraySettings]) -> EffectiveChannel:
        return self.channel.effective(weights_at(arrays, self.channel.frequencies_hz))

    def scored(self, arrays: Sequence[ArraySettings], precoder: Array | None = None, sharpness: float = 8.0) -> Trial:
        """By default with a quick precoder."""
        effective = self.effective(arrays)
        if precoder is None:
            precoder = first_precoder(effective, self.objective, self.channel.power_w)
        value = self.objective.smooth(user_rates(effective.gain, precoder), sharpness)[0]
        return Trial(Settings(tuple(arrays), precoder), float(value))

    def refined(self, trial: Trial, iterations: int, sharpness_steps: Sequence[float] = (8.0,)) -> Trial:
        """Every setting moved together, for at most `iterations` at each sharpness of the minimum."""
        if not trial.settings.precoder.any():
            return trial
        problem = JointProblem(self.channel, trial.settings, self.objective, self.fixed)
        point = problem.start
        for sharpness in sharpness_steps:
            point, taken = climb(
                partial(problem, sharpness=sharpness),
                point,
                iterations,
                _SAMPLED_TOLERANCE if self._sampled else _TOLERANCE,
            )
            self.iterations += taken
        found = problem.settings(point)
        reached = self.scored(found.arrays, found.precoder, sharpness_steps[-1])
        return trial if self._sampled and reached.value < trial.value + _WORTHWHILE else reached

    def _leaps(self, settings: Settings) -> Iterator[list[ArraySettings]]:
        """Each element set to the weight that the objective pulls it toward, wholly or by half."""
        channel = self.channel
        weights = weights_at(settings.arrays, channel.frequencies_hz)
        cascades = channel.cascades(weights)
        found = slope(channel.effective(weights, cascades), settings.precoder, channel.power_w, self.objective)
        by_weights = channel.pullback(weights, cascades, found.by_gain, found.by_gram)
        pulls = {}
        for index, array in enumerate(settings.arrays):
            if index and index not in self.fixed:
                lines = array.grid.spread(delay_factor(channel.frequencies_hz, array.delay_s))
                usable = np.isin((0, 1), channel.scene.surfaces[index - 1].usable_sides)[:, None]
                pulls[index] = (by_weights[index].outer * lines).sum(1).conj() * usable
        for inertia in _INERTIAS:
            yield [
                pulled(channel.scene.surfaces[i - 1], array, pulls[i], inertia) if i in pulls else array
                for i, array in enumerate(settings.arrays)
            ]

    def leapt(self, trial: Trial, most: int) -> Trial:
        """After as many leaps as help, up to `most`. A leap can reverse an element, which no small step can."""
        for _ in range(most if trial.settings.precoder.any() else 0):
            for arrays in self._leaps(trial.settings):
                value, precoder = follow(
                    self.effective(arrays), trial.settings.precoder, self.objective, self.channel.power_w
                )
                if value > trial.value + _WORTHWHILE:
                    trial = Trial(Settings(tuple(arrays), precoder), value)
                    break
            else:
                break
        return trial

    def rescheduled(self, trial: Trial) -> Trial:
        """With the subcarriers shared out afresh, if that is better."""
        arrays, precoder = trial.settings.arrays, trial.settings.precoder
        solved = solve_precoder(self.effective(arrays), self.objective, self.channel.power_w, rough=True)
        return best_of([self.scored(arrays, precoder), self.scored(arrays, solved)])[0]


def pulled(surface: Surface, array: ArraySettings, pull: Array, inertia: float) -> ArraySettings:
    """`pull` (2, N) is the weight before the delay line that would raise the objective fastest.

    Elements that share a control follow the sum of their pulls, in which the strong ones have more say.
    """
    inner = 0 if array.grid.combined else array.phase1_rad
    present = array.amplitude * np.exp(1j * (inner + array.phase2_rad))
    strength = np.sqrt(squared(pull).sum(0)).mean()
    wanted = pull + (inertia + 1e-6) * strength * present if strength > 0 else present
    phase_rad = np.angle(surface.ties["phase"].mean(wanted) if "phase" in surface.ties else wanted)
    size = np.abs(wanted) if "phase" not in surface.ties else np.abs(surface.ties["phase"].mean(wanted))
    size = surface.ties["split"].mean(size) if "split" in surface.ties else size
    size = np.where(size.any(0), size, array.amplitude)
    amplitude = size / np.maximum(np.linalg.norm(size, axis=0), 1e-300)
    return replace(array, amplitude=amplitude, phase2_rad=(phase_rad - inner) % (2 * np.pi))
