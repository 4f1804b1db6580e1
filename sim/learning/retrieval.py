"""A quick phase retrieval, which chooses the next patterns while a receiver without phase is being read."""

import numpy as np

from sim.basics import Array, squared
from sim.optimise.climb import climb
from sim.threads import one_thread

_BATCHES = 16


def _fit_magnitudes(patterns: Array, magnitudes: Array, start: Array, ridge: float, iterations: int) -> Array:
    """The x for which |patterns·x| is nearest to the magnitudes.

    The elements get a light pull toward 0. The static term, the last of x, gets none: it may be far the largest.
    """

    def function(point: Array) -> tuple[float, Array]:
        x = point.view(complex)
        field, pull = patterns @ x, ridge * np.append(x[:-1], 0)
        size = np.maximum(np.abs(field), 1e-30)
        error = size - magnitudes
        gradient = ((error / size * field.conj()) @ patterns).conj() + pull
        return float(-(error @ error + np.vdot(x, pull).real) / 2), -gradient.view(float)

    return climb(function, start.view(float), iterations, 1e-7)[0].view(complex)


def batches(count: int) -> list[Array]:
    return np.array_split(np.arange(count), min(_BATCHES, count))


class Retrieval:
    """The x, in `unit`s, for which |patterns·x| gives the magnitudes. The patterns' last column is all ones."""

    def __init__(self, start: Array) -> None:
        self.x, self.unit, self._count = start, 0.0, len(start) - 1
        self._ridge = 0.03 * self._count

    def misfit(self, patterns: Array, magnitudes: Array) -> float:
        with one_thread():
            return float(np.sum((np.abs(patterns @ self.x) * self.unit - magnitudes) ** 2))

    def follow(self, patterns: Array, magnitudes: Array, iterations: int = 40) -> None:
        """Go on from the last estimate, with these readings: as a rule, those before and some more."""
        count = self._count
        if not self.unit:
            spread = np.sqrt(min(2.5 * np.var(magnitudes), np.mean(magnitudes**2)))
            self.unit = max(float(spread / np.sqrt(count)), 1e-12 * magnitudes.max(), 1e-150)
            self.x[-1] = np.sqrt(max(np.mean(magnitudes**2) / self.unit**2 - count, 1))
        self.x = _fit_magnitudes(patterns, magnitudes / self.unit, self.x, self._ridge, iterations)
        if len(magnitudes) > 3 * count:
            noise = self.misfit(patterns, magnitudes) / self.unit**2 / (len(magnitudes) - 2 * count)
            self._ridge = float(np.clip(2 * noise / max(squared(self.x[:-1]).mean(), 1e-9), 1e-3, 0.03 * count))
