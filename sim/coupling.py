"""Mutual coupling between the cells of a surface.

With Γ the diagonal of the cells' weights and f the wave that arrives, the cells are lit by x = (I - SΓ)⁻¹ f, and send
Γx. On a regular grid, S depends only on how many rows and columns two cells are apart.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sim.basics import Array

REACH = 3
"""Cells that are more rows or columns apart than this do not couple."""
_DENSE, _MOST_PASSES, _MOST_WORK = 1024, 30, 1 << 28


@lru_cache(4)
def _pairs(shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Each pair of cells within reach, and the place of its offset in a kernel."""
    row, col = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
    down, across = (offsets.ravel() for offsets in np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1])
    to_row, to_col = row[:, None] + down, col[:, None] + across
    inside = (to_row >= 0) & (to_row < shape[0]) & (to_col >= 0) & (to_col < shape[1]) & ((down != 0) | (across != 0))
    cell, offset = np.nonzero(inside)
    return cell, (to_row * shape[1] + to_col)[inside], (np.abs(down) * (REACH + 1) + np.abs(across))[offset]


def falling_kernel(pitch_m: tuple[float, float], wavelength_m: float) -> Array:
    """exp(-jkd)/(kd)², which measured surfaces come close to, scaled to 1 for the nearest neighbour."""
    distance_m = np.hypot(*(np.mgrid[: REACH + 1, : REACH + 1] * np.reshape(pitch_m, (2, 1, 1))))
    distance_m[0, 0] = np.inf
    nearest_m = min(pitch_m)
    excess_m = np.where(np.isfinite(distance_m), distance_m - nearest_m, 0)
    return np.asarray((nearest_m / distance_m) ** 2 * np.exp(-2j * np.pi * excess_m / wavelength_m))


@dataclass(frozen=True, eq=False)
class Coupling:
    """S on a grid of this `shape`; `kernel[rows apart, columns apart]` is its entry for two cells."""

    shape: tuple[int, int]
    kernel: Array

    @cached_property
    def matrix(self) -> Any:
        """Dense for a small surface, and else sparse. It is symmetric."""
        (cell, other, offset), size = _pairs(self.shape), self.shape[0] * self.shape[1]
        if size > _DENSE:
            from scipy.sparse import csr_array

            return csr_array((self.kernel.ravel()[offset], (cell, other)), (size, size))
        matrix = np.zeros((size, size), complex)
        matrix[cell, other] = self.kernel.ravel()[offset]
        return matrix

    def _solved(self, weights: Array, wave: Array) -> Array:
        if len(wave) <= _DENSE:
            return np.linalg.solve(np.eye(len(wave)) - self.matrix * weights, wave)
        from scipy.sparse import identity
        from scipy.sparse.linalg import spsolve

        return np.asarray(spsolve((identity(len(wave)) - self.matrix * weights).tocsc(), wave))

    def _iterated(self, weights: Array, wave: Array, lit: Array, tolerance: float) -> tuple[Array, Array]:
        """BiCGSTAB for all rows at once, which SciPy's cannot do; and the rows that it has not settled."""

        def applied(field: Array) -> Array:
            return np.asarray(field - (weights * field) @ self.matrix)

        def ratio(top: Array, bottom: Array) -> Array:
            return np.asarray(np.where(open_rows & (bottom != 0), top / np.where(bottom != 0, bottom, 1), 0)[:, None])

        shadow = direction = error = wave - applied(lit)
        allowed, overlap = tolerance**2 * np.vecdot(wave, wave).real, np.vecdot(error, error)
        for _ in range(_MOST_PASSES):
            if not (open_rows := ~(np.vecdot(error, error).real <= allowed)).any():
                break
            step = ratio(overlap, np.vecdot(shadow, moved := applied(direction)))
            turned = applied(half := error - step * moved)
            damping = ratio(np.vecdot(turned, half), np.vecdot(turned, turned))
            lit, error = lit + step * direction + damping * half, half - damping * turned
            overlap, last = np.vecdot(shadow, error), overlap
            direction = error + ratio(overlap * step[:, 0], last * damping[:, 0]) * (direction - damping * moved)
        return lit, open_rows

    def lit(self, weights: Array, wave: Array, tolerance: float = 1e-10, start: Array | None = None) -> Array:
        """x (..., N) for `weights` and a `wave` that broadcast.

        With a `start`, as in a fit, a surface so near resonance that iterating fails gives NaN rather than a long wait.
        """
        weights, wave = np.broadcast_arrays(weights, wave)
        shape, weights, wave = wave.shape, weights.reshape(-1, wave.shape[-1]), wave.reshape(-1, wave.shape[-1])
        first = np.array(wave if start is None else np.broadcast_to(start, wave.shape), complex)
        lit, open_rows = self._iterated(weights, wave, first, tolerance)
        if start is not None and open_rows.sum() * shape[-1] ** 3 > _MOST_WORK:
            return np.full(shape, np.nan, complex)
        for row in np.flatnonzero(open_rows):
            lit[row] = self._solved(weights[row], wave[row])
        return np.asarray(lit.reshape(shape))

    def slopes(self, first: Array, second: Array) -> Array:
        """The derivative of firstᵀ·S·second by each entry of the kernel, (P, entries), for two fields (P, N)."""
        first, second = (field.reshape(-1, *self.shape) for field in (first, second))
        (rows, cols), slopes = self.shape, np.zeros((len(first), REACH + 1, REACH + 1), complex)
        for down in range(-min(REACH, rows - 1), min(REACH, rows - 1) + 1):
            upper, lower = first[:, max(down, 0) : rows + min(down, 0)], second[:, max(-down, 0) : rows + min(-down, 0)]
            columns = upper.mT @ lower
            for across in range(-REACH, REACH + 1):
                slopes[:, abs(down), abs(across)] += np.trace(columns, across, 1, 2) * (abs(across) < cols)
        slopes[:, 0, 0] = 0
        return slopes.reshape(len(first), -1)
