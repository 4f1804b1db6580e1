"""The readings' noise: Student's t, with one part that is fixed and one that grows with the reading."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sim.basics import Array

_DEGREES = 4.0
"""The usual choice for robust regression (Lange, Little and Taylor 1989). It costs normal noise under 10 %."""
_FASTEST_FALL = 0.1
"""The noise's variance falls by no more in one step, so that a fit finds the large flaws before it trusts the small."""
_LEAST_SHARE = 1e-3
"""Neither part of the variance falls under this share of the other, from where it can still come back."""
_MOST_LEVERAGE = 0.95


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

    def surprise(self, residual: Array, power: Array, leverage: Array) -> Array:
        """Each residual's square in standard deviations, had its own row been left out of the fit."""
        return np.asarray(residual**2 / (self.variance(power) * (1 - np.minimum(leverage, _MOST_LEVERAGE))))

    def trust(self, residual: Array, power: Array, leverage: Array) -> Array:
        """Each row's weight in iteratively reweighted least squares: about 1, and near 0 for a glitch."""
        return np.asarray((_DEGREES + 1) / (_DEGREES + self.surprise(residual, power, leverage)))

    def refitted(self, residual: Array, power: Array, leverage: Array) -> "Noise":
        """The noise that makes these residuals likelier, by a few of MacKay's fixed-point steps."""
        noise, freedom, mean_power = self, 1 - np.minimum(leverage, _MOST_LEVERAGE), float(power.mean()) + 1e-300
        for _ in range(4):
            variance = noise.variance(power)
            seen, due = noise.trust(residual, power, leverage) * residual**2 / variance**2, freedom / variance
            fixed = noise.fixed * float(seen.sum() / due.sum())
            relative = noise.relative * float(seen @ power / (due @ power + 1e-300))
            fixed = max(fixed, self.least, _FASTEST_FALL * self.fixed, _LEAST_SHARE * relative * mean_power)
            relative = max(relative, _FASTEST_FALL * self.relative, _LEAST_SHARE * fixed / mean_power)
            noise = Noise(fixed, relative, self.least)
        return noise
