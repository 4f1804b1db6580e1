"""Problem P7, the amplitudes, by ADMM."""

import numpy as np

from sim.scene import Array

_RELAXATION = 1.6
_CHECK_EVERY = 4


class AmplitudeSolver:
    """Minimises yᵀ·Δ·y - 2·υᵀ·y with y = basis·β, over β ≥ 0 and reflect² + transmit² ≤ 1.

    β is (2·N,): every reflect amplitude, then every transmit one. `basis` (p, 2·N) has orthonormal
    rows, so the linear step needs only a p × p inverse. The multiplier is kept from call to call.
    """

    def __init__(self, basis: Array, tolerance: float = 1e-3, iterations: int = 200) -> None:
        self.basis, self.tolerance, self.iterations = basis, tolerance, iterations
        self._multiplier = np.zeros(basis.shape[1])

    def __call__(self, delta: Array, upsilon: Array, start: Array) -> Array:
        basis, half = self.basis, len(start) // 2
        force = (upsilon - delta @ (basis @ start)) @ basis
        penalty = max(float(np.sqrt(force @ force / half)), 1e-4 * float(delta.trace()))
        if not penalty > 0:
            return start
        inverse = np.linalg.inv(delta + penalty * np.eye(len(delta)))
        gain, offset = _RELAXATION * (inverse @ delta), _RELAXATION * (inverse @ upsilon)
        beta, dual = start, self._multiplier / penalty
        for step in range(1, self.iterations + 1):
            previous, previous_dual = beta, dual
            moved = (offset - gain @ (basis @ (beta - dual))) @ basis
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
