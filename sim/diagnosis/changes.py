"""Whether a few readings still are what a calibration predicts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sim.basics import Array, phasor, squared

MOST_LEVEL_DB = 0.5
"""The level may change by this much: as much as a tuned beam may fall short of the best."""
_TOLERANCE = 0.02
"""The readings may be off by this share of their power, as they are if every cell has turned by 8°."""
_NOISE_MARGIN, _DEVIATIONS = 2.0, 4.0
"""The noise is known only from a few readings, to within this factor; a level counts from so many deviations."""
_MOST_DELAY_S = 50e-12
"""A cable may have grown longer or shorter by this much, and the beams stay as they are."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """Readings (P, F) of one receiver, complex or sizes, beside their prediction. `noise` is the variance by which
    readings were off the prediction when the calibration was made."""

    measured: Array
    predicted: Array
    frequencies_hz: Array
    noise: float = 0.0

    @cached_property
    def _variance(self) -> Array:
        """By how much (P, 1) each reading may be off. What a model lacks grows with a pattern's power."""
        powers = squared(self.predicted).mean(1, keepdims=True)
        return np.asarray(_NOISE_MARGIN * self.noise + _TOLERANCE * np.maximum(powers, np.median(powers)) + 1e-300)

    def _aligned(self, predicted: Array) -> Array:
        """Predictions (..., P, F) through the cable as it is today: its phase and delay change no beam."""
        if not np.iscomplexobj(self.measured):
            return np.asarray(np.abs(predicted))
        delays_s = np.linspace(-_MOST_DELAY_S, _MOST_DELAY_S, 201)
        turns = phasor(2 * np.pi * np.outer(self.frequencies_hz - self.frequencies_hz.mean(), delays_s))
        matches = (self.measured * predicted.conj() / self._variance).sum(-2) @ turns
        best = np.abs(matches).argmax(-1)
        phase = phasor(np.angle(np.take_along_axis(matches, best[..., None], -1)))
        return np.asarray(predicted * (phase * turns.T[best].conj())[..., None, :])

    @cached_property
    def _expected(self) -> Array:
        return self._aligned(self.predicted)

    @cached_property
    def _gain(self) -> tuple[float, float]:
        """The size of the readings over their prediction, and its standard deviation."""
        aligned = self._expected
        power = (squared(aligned) / self._variance).sum() + 1e-300
        gain = (self.measured * aligned.conj() / self._variance).real.sum() / power
        return float(gain), float(np.sqrt(self.noise * (squared(aligned) / self._variance**2).sum()) / power)

    @property
    def level_db(self) -> float:
        """By how much the part of the readings that follows the prediction is over it."""
        return float(20 * np.log10(max(self._gain[0], 1e-5)))

    @property
    def has_other_level(self) -> bool:
        gain, deviation = self._gain
        return abs(self.level_db) > MOST_LEVEL_DB and abs(gain - 1) > _DEVIATIONS * deviation

    @cached_property
    def left(self) -> Array:
        """The power (P, F) by which each reading is off, but for the level that all have in common."""
        return squared(self.measured - self._gain[0] * self._expected)

    @property
    def scatters(self) -> bool:
        return bool((self.left / self._variance).mean() > 1)

    def gains(self, others: Array) -> Array:
        """The gain in evidence (H,) that each of some other predictions (H, P, F) brings.

        Each is judged by the noise that it leaves, since the allowance for harmless changes would hide a small one.
        """
        left = squared(self.measured - self._gain[0] * self._aligned(others))
        before, after = ((own / self._variance).sum((-2, -1)) + 1e-6 for own in (self.left, left))
        return np.asarray(self.measured.size * np.log(before / after) / _NOISE_MARGIN)


def usual_noise(comparisons: Sequence[Comparison]) -> float:
    """The variance by which earlier readings were off their prediction; the median keeps a strong beam out of it."""
    return float(np.median(np.concatenate([one.left.mean(1) for one in comparisons]))) if comparisons else 0.0
