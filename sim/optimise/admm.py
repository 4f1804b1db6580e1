"""Problem P7, the amplitudes, by ADMM."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from sim.scene import Array

_RELAXATION = 1.6
_CHECK_EVERY = 2


class AmplitudeSolver:
    """Minimises yᵀ·Δ·y - 2·υᵀ·y with y = basis·β, over β ≥ 0 and reflect² + transmit² ≤ 1.

    β is (2·N,): every reflect amplitude, then every transmit one. `basis` (p, 2·N) has orthonormal
    rows, so the linear step needs only a p × p factorisation. The multiplier is kept from call to call,
    so the iterations of Algorithm 1 go on refining one another and a loose `tolerance` costs no rate.
    """

    def __init__(self, basis: Array, tolerance: float = 1e-2, iterations: int = 200) -> None:
        self.basis, self.tolerance, self.iterations = basis, tolerance, iterations
        self._multiplier = np.zeros(basis.shape[1])
        self._identity, self._relaxed = np.eye(len(basis)), _RELAXATION * basis

    def __call__(self, delta: Array, upsilon: Array, start: Array) -> Array:
        basis, half = self.basis, len(start) // 2
        force = (upsilon - delta @ (basis @ start)) @ basis
        penalty = max(float(np.sqrt(force @ force / half)), 1e-4 * float(delta.trace()))
        if not penalty > 0:
            return start
        factor = dpotrf(delta + penalty * self._identity, clean=False, overwrite_a=True)[0]
        beta, dual = start, self._multiplier / penalty
        for step in range(1, self.iterations + 1):
            previous, previous_dual = beta, dual
            moved = dpotrs(factor, upsilon - delta @ (basis @ (beta - dual)))[0] @ self._relaxed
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
