"""L-BFGS ascent, in the compact form of Byrd, Nocedal and Schnabel.

SciPy has one, but importing it takes longer than most designs do. A test holds this one to SciPy's results.
"""

from collections.abc import Callable

import numpy as np

from sim.basics import Array
from sim.threads import one_thread

Function = Callable[[Array], tuple[float, Array]]
"""Returns its value and its gradient."""

_MEMORY, _TRIES = 12, 20
_ENOUGH_RISE, _ENOUGH_FLATTENING = 1e-4, 0.9


class _Curvature:
    """The last few steps, and by how much the gradient fell over each. New pairs replace the oldest."""

    def __init__(self, size: int) -> None:
        self._steps, self._falls = np.zeros((2, _MEMORY, size))
        self._cross, self._gram = np.zeros((2, _MEMORY, _MEMORY))
        self._count = 0

    def add(self, step: Array, fall: Array) -> None:
        if not step.dot(fall) > 1e-10 * fall.dot(fall):
            return
        at = self._count % _MEMORY
        self._steps[at], self._falls[at] = step, fall
        self._cross[at] = 0  # a step is paired only with its own and later falls
        self._cross[:, at] = self._steps.dot(fall)
        self._gram[at] = self._gram[:, at] = self._falls.dot(fall)
        self._count += 1

    def direction(self, gradient: Array) -> Array:
        if not self._count:
            return np.asarray(gradient / np.sqrt(gradient.dot(gradient)))
        used, last = min(self._count, _MEMORY), (self._count - 1) % _MEMORY
        steps, falls, cross = self._steps[:used], self._falls[:used], self._cross[:used, :used]
        scale, inverse = cross[last, last] / self._gram[last, last], np.linalg.inv(cross)
        along = inverse.dot(steps.dot(gradient))
        back = cross.diagonal() * along + scale * (self._gram[:used, :used].dot(along) - falls.dot(gradient))
        return np.asarray(scale * (gradient - along.dot(falls)) + back.dot(inverse).dot(steps))


def _line_search(
    function: Function, point: Array, value: float, direction: Array, slope: float
) -> tuple[Array, float, Array] | None:
    """A higher point on the line, with its value and gradient: one that meets Wolfe's conditions if it is found."""
    high, length, best = np.inf, 1.0, None
    for _ in range(_TRIES):
        trial = point + length * direction
        reached, gradient = function(trial)
        if not reached >= value + _ENOUGH_RISE * length * slope:
            if best is not None:
                break
            vertex = slope * length / (2 * (slope * length - (reached - value)))
            high, length = length, length * (min(max(vertex, 0.1), 0.5) if np.isfinite(vertex) else 0.1)
            continue
        best = trial, reached, gradient
        if gradient.dot(direction) <= _ENOUGH_FLATTENING * slope:
            break
        length = min(4 * length, (length + high) / 2)
    return best


def climb(function: Function, start: Array, iterations: int, tolerance: float) -> tuple[Array, int]:
    """The point reached, and the iterations taken. It stops when a step gains less than `tolerance` of the value."""
    with one_thread():
        point, curvature = start, _Curvature(len(start))
        value, gradient = function(point)
        for taken in range(iterations):
            if not gradient.dot(gradient) > 1e-200:
                return point, taken
            direction = curvature.direction(gradient)
            slope = float(direction.dot(gradient))
            found = _line_search(function, point, value, direction, slope) if slope > 0 else None
            if found is None:
                return point, taken
            curvature.add(found[0] - point, gradient - found[2])
            gained, (point, value, gradient) = found[1] - value, found
            if gained <= tolerance * max(abs(value), 1):
                return point, taken + 1
    return point, iterations
