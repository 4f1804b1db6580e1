"""Problem P7, the amplitudes, by ADMM."""

import math

import numpy as np

from sim.basics import Array
from sim.settings import feasible_amplitudes

_RELAXATION = 1.8
_STIFFNESS = 3.0
"""The penalty over the rms force on an element. On random scenes, 1 takes half as many steps again; 6 loses rate."""


def reduce(basis: Array, beta: Array) -> Array:
    """The amplitudes in the block-diagonal basis."""
    return np.asarray(basis @ beta.reshape(len(basis), -1, 1)).ravel()


def _expand(basis: Array, reduced: Array) -> Array:
    return np.asarray(reduced.reshape(len(basis), 1, -1) @ basis).ravel()


class AmplitudeSolver:
    """Minimises yᵀ·Δ·y - 2·υᵀ·y with y = basis·β, over β ≥ 0 and reflect² + transmit² ≤ 1.

    β is every reflect amplitude, then every transmit one. `basis` (blocks, p, n) is block-diagonal with
    orthonormal or zero rows, so the linear step needs only a small inverse. The multiplier is kept
    from call to call, so the iterations of Algorithm 1 go on refining one another and a loose
    `tolerance` costs no rate.
    """

    def __init__(self, basis: Array, tolerance: float = 1e-2, iterations: int = 200) -> None:
        self.basis, self.tolerance, self.iterations = basis, tolerance, iterations
        self._multiplier = np.zeros(len(basis) * basis.shape[2])
        self._identity = np.eye(len(basis) * basis.shape[1])

    def __call__(self, delta: Array, upsilon: Array, start: Array) -> Array:
        basis, half = self.basis, len(start) // 2
        force = upsilon - delta.dot(reduce(basis, start))
        penalty = max(_STIFFNESS * math.sqrt(force.dot(force) / half), 1e-4 * float(delta.trace()))
        if not penalty > 0:
            return start
        inverse = _RELAXATION * np.linalg.inv(delta + penalty * self._identity)
        beta, dual = start, self._multiplier / penalty
        point = beta + dual
        for _ in range(self.iterations):
            move = _expand(basis, inverse.dot(upsilon - delta.dot(reduce(basis, beta - dual))))
            move -= _RELAXATION * dual
            point += move
            beta = feasible_amplitudes(point)
            dual = point - beta
            if move.dot(move) <= self.tolerance**2 * half:
                break
        self._multiplier = dual * penalty
        return beta
