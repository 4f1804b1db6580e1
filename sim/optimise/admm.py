"""Problem P7, the amplitudes, by ADMM."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from sim.scene import Array

_RELAXATION = 1.6
_CHECK_EVERY = 2


def reduce(basis: Array, beta: Array) -> Array:
    """The amplitudes in the block-diagonal basis."""
    return np.asarray(basis @ beta.reshape(len(basis), -1, 1)).ravel()


def _expand(basis: Array, reduced: Array) -> Array:
    return np.asarray(reduced.reshape(len(basis), 1, -1) @ basis).ravel()


class AmplitudeSolver:
    """Minimises yᵀ·Δ·y - 2·υᵀ·y with y = basis·β, over β ≥ 0 and reflect² + transmit² ≤ 1.

    β is every reflect amplitude, then every transmit one. `basis` (blocks, p, n) is block-diagonal with
    orthonormal or zero rows, so the linear step needs only a small factorisation. The multiplier is kept
    from call to call, so the iterations of Algorithm 1 go on refining one another and a loose
    `tolerance` costs no rate.
    """

    def __init__(self, basis: Array, tolerance: float = 1e-2, iterations: int = 200) -> None:
        self.basis, self.tolerance, self.iterations = basis, tolerance, iterations
        self._multiplier = np.zeros(len(basis) * basis.shape[2])
        self._identity = np.eye(len(basis) * basis.shape[1])

    def __call__(self, delta: Array, upsilon: Array, start: Array) -> Array:
        basis, half = self.basis, len(start) // 2
        force = _expand(basis, upsilon - delta @ reduce(basis, start))
        penalty = max(float(np.sqrt(force @ force / half)), 1e-4 * float(delta.trace()))
        if not penalty > 0:
            return start
        factor = dpotrf(delta + penalty * self._identity, clean=False, overwrite_a=True)[0]
        beta, dual = start, self._multiplier / penalty
        for step in range(1, self.iterations + 1):
            previous, previous_dual = beta, dual
            moved = _expand(basis, _RELAXATION * dpotrs(factor, upsilon - delta @ reduce(basis, beta - dual))[0])
            moved += beta
            moved += (1 - _RELAXATION) * dual
            pairs = np.maximum(moved, 0).reshape(2, half)
            pairs /= np.maximum(np.hypot(pairs[0], pairs[1]), 1)
            beta = pairs.ravel()
            dual = moved - beta
            if step % _CHECK_EVERY == 0:
                change, residual = beta - previous, dual - previous_dual
                if change @ change + residual @ residual <= self.tolerance**2 * half:
                    break
        self._multiplier = dual * penalty
        return beta
