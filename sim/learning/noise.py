"""The readings' noise: Student's t, with one part that is fixed and one that grows with the reading."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sim.basics import Array, squared
from sim.model.readings import LEAST_PATTERNS, Batch

_DEGREES = 4.0
"""The usual choice for robust regression (Lange, Little and Taylor 1989). It costs normal noise under 10 %."""
_FASTEST_FALL = 0.1
"""The noise's variance falls by no more in one step, so that a fit finds the large flaws before it trusts the small."""
_LEAST_SHARE = 1e-3
"""No reading is trusted to better than this share of the readings' spread, which keeps the equations well
conditioned. Nor does either part of the variance fall under this share of the other, from where it can come back."""
_OWN_NOISE_ROWS = 30
"""A run with fewer numbers than this cannot show its own noise, and shares one with the other short runs."""
MOST_LEVERAGE = 0.95
"""A row that alone decides its fitted value says nothing of the noise. This bound keeps that from dividing by 0."""

Source = tuple[int, str, bool]
"""What has one noise: a run, or -1 for all short ones; the user at whom it was read; and whether with phase."""


@dataclass(frozen=True)
class Noise:
    """A real number that is read has the variance `fixed` + `relative` · |S|². `least` is a bound on `fixed`."""

    fixed: float
    relative: float
    least: float = 0.0
    tails: ClassVar[float] = 1.5
    """Student's t is narrower than the noise that it fits: by this factor of variance, for normal noise."""

    def variance(self, power: Array) -> Array:
        return np.asarray(self.fixed + self.relative * power)

    def trust(self, residual: Array, power: Array, leverage: Array) -> Array:
        """Each row's weight in iteratively reweighted least squares: about 1, and near 0 for a glitch."""
        surprise = residual**2 / (self.variance(power) * (1 - np.minimum(leverage, MOST_LEVERAGE)))
        return np.asarray((_DEGREES + 1) / (_DEGREES + surprise))

    def refitted(self, residual: Array, power: Array, leverage: Array) -> "Noise":
        """The noise that makes these residuals likelier, by a few of MacKay's fixed-point steps."""
        noise, freedom, mean_power = self, np.maximum(1 - leverage, _LEAST_SHARE), float(power.mean()) + 1e-300
        for _ in range(4):
            variance = noise.variance(power)
            seen, due = noise.trust(residual, power, leverage) * residual**2 / variance**2, freedom / variance
            fixed = noise.fixed * float(seen.sum() / due.sum())
            relative = noise.relative * float(seen @ power / (due @ power + 1e-300))
            fixed = max(fixed, self.least, _FASTEST_FALL * self.fixed, _LEAST_SHARE * relative * mean_power)
            relative = max(relative, _FASTEST_FALL * self.relative, _LEAST_SHARE * fixed / mean_power)
            noise = Noise(fixed, relative, self.least)
        return noise


def spread_of(measured: Array) -> float:
    """The variance of a batch's readings (P, M) over its patterns, for each real number that was read.

    A few patterns may be alike by chance, so a share of the readings' mean square is added.
    """
    variance = measured.var(0).mean() + squared(measured).mean() * (1e-5 if len(measured) >= LEAST_PATTERNS else 0.1)
    return float(variance / (1 + np.iscomplexobj(measured))) + 1e-300


class Noises:
    """The noise of each source of some batches, and the `weights` that follow for their rows."""

    def __init__(
        self, batches: Sequence[Batch], residual: Array, power: Array, earlier: Mapping[Source, Noise]
    ) -> None:
        counts, sizes = Counter[int](), [batch.row_count for batch in batches]
        for batch in batches:
            counts[batch.run] += batch.row_count
        self._sources = {
            batch: (batch.run if counts[batch.run] >= _OWN_NOISE_ROWS else -1, batch.place.user, batch.has_phase)
            for batch in batches
        }
        sources = list(self._sources.values())
        self._masks = {
            source: np.repeat([own == source for own in sources], sizes) for source in dict.fromkeys(sources)
        }
        self.spreads = np.repeat([spread_of(batch.measured) for batch in batches], sizes)
        """For each row, the variance of its batch's readings."""
        self.by_source = {
            source: self._first(residual[mask], power[mask], float(np.median(self.spreads[mask])), earlier.get(source))
            for source, mask in self._masks.items()
        }
        self._weigh(residual, power, np.zeros(len(residual)))

    def of(self, batch: Batch) -> Noise:
        return self.by_source[self._sources[batch]]

    @staticmethod
    def _first(residual: Array, power: Array, spread: float, earlier: Noise | None) -> Noise:
        """The noise to begin with: the `earlier` one if it still fits, or else one as large as the start's misfit.

        Readings that were never fitted before begin with a hundredth of their variance, however well the start fits.
        """
        misfit = float(np.percentile(residual**2, 90)) / 3
        if earlier is not None and misfit < 2 * earlier.variance(power).mean():
            return earlier
        fixed = max(misfit, earlier.fixed if earlier else 0.01 * spread)
        return Noise(fixed, 0.1 * fixed / (float(power.mean()) + 1e-300), _LEAST_SHARE**2 * spread)

    def _weigh(self, residual: Array, power: Array, leverage: Array) -> None:
        self.weights = np.empty(len(residual))
        for source, mask in self._masks.items():
            noise = self.by_source[source]
            self.weights[mask] = noise.trust(residual[mask], power[mask], leverage[mask]) / noise.variance(power[mask])

    def refit(self, residual: Array, power: Array, leverage: Array) -> float:
        """Moves each noise toward these residuals; returns the largest change of a deviation, as a logarithm."""
        change = 0.0
        for source, mask in self._masks.items():
            old = self.by_source[source]
            self.by_source[source] = new = old.refitted(residual[mask], power[mask], leverage[mask])
            change = max(change, abs(np.log(new.variance(power[mask]) / old.variance(power[mask])).mean()) / 2)
        self._weigh(residual, power, leverage)
        return change
