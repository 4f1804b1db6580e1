"""Mutual coupling between the cells of a surface.

With Γ the diagonal of the cells' weights and f the wave that arrives, the cells are lit by x = (I - SΓ)⁻¹ f, and send
Γx. On a regular grid, S depends only on how many rows and columns two cells are apart.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sim.basics import Array

REACH = 3
"""Cells that are more rows or columns apart than this do not couple."""
_DENSE, _MOST_PASSES = 1024, 30
_SINGLE_PRECISION = 1e-5
"""The least tolerance that single precision, which is twice as fast, can meet."""
_MOST_KEPT = 1 << 19
"""The numbers that are kept of earlier solutions. A log shows the same patterns under the same wave at every place."""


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


def _rows(values: Array, shape: tuple[int, ...], kind: type) -> Array:
    return np.broadcast_to(values, shape).astype(kind, order="C").reshape(-1, shape[-1])


@dataclass(frozen=True, eq=False)
class Coupling:
    """S on a grid of this `shape`; `kernel[rows apart, columns apart]` is its entry for two cells."""

    shape: tuple[int, int]
    kernel: Array
    _solutions: dict[tuple[float, int], Array] = field(default_factory=dict, repr=False)
    """Earlier results of `lit`, by their tolerance and the hash of their weights and wave."""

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

    @cached_property
    def _by_rows(self) -> Array:
        """How the cells of one row act on those of a row that is 0, 1, 2 and 3 rows away: (4 × cols, cols)."""
        apart = np.abs(np.subtract.outer(*[np.arange(self.shape[1])] * 2))
        return np.asarray(np.pad(self.kernel, ((0, 0), (0, self.shape[1])))[:, apart].reshape(-1, self.shape[1]))

    def scattered(self, sent: Array) -> Array:
        """S times each row of `sent` (rows, N). Working by rows of cells takes a fraction of the full product."""
        sent = sent.reshape(-1, *self.shape)
        sums = np.zeros((*sent.shape[:2], REACH + 1, self.shape[1]), sent.dtype)
        sums[:, :, 0] = sent
        for apart in range(1, min(REACH + 1, self.shape[0])):
            sums[:, apart:, apart] = sent[:, :-apart]
            sums[:, :-apart, apart] += sent[:, apart:]
        return np.asarray(sums.reshape(-1, len(self._by_rows)) @ self._by_rows.astype(sent.dtype)).reshape(
            len(sent), -1
        )

    def _solved(self, weights: Array, wave: Array) -> Array:
        if len(wave) <= _DENSE:
            return np.linalg.solve(np.eye(len(wave)) - self.matrix * weights, wave)
        from scipy.sparse import identity
        from scipy.sparse.linalg import spsolve

        return np.asarray(spsolve((identity(len(wave)) - self.matrix * weights).tocsc(), wave))

    def _iterated(self, weights: Array, wave: Array, lit: Array, tolerance: float, passes: int) -> tuple[Array, Array]:
        """BiCGSTAB for all rows at once, which SciPy's cannot do; and the rows that it has not settled."""
        size = np.abs(wave).max() or 1  # single precision cannot square a path's gain
        wave, lit = wave / size, lit / size

        def applied(lit: Array) -> Array:
            return np.asarray(lit - self.scattered(weights * lit))

        def ratio(top: Array, bottom: Array) -> Array:
            return np.asarray(np.where(open_rows & (bottom != 0), top / np.where(bottom != 0, bottom, 1), 0)[:, None])

        shadow = direction = error = wave - applied(lit)
        allowed, overlap = tolerance**2 * np.vecdot(wave, wave).real, np.vecdot(error, error)
        for _ in range(passes):
            if not (open_rows := ~(np.vecdot(error, error).real <= allowed)).any():
                break
            step = ratio(overlap, np.vecdot(shadow, moved := applied(direction)))
            turned = applied(half := error - step * moved)
            damping = ratio(np.vecdot(turned, half), np.vecdot(turned, turned))
            lit, error = lit + step * direction + damping * half, half - damping * turned
            overlap, last = np.vecdot(shadow, error), overlap
            direction = error + ratio(overlap * step[:, 0], last * damping[:, 0]) * (direction - damping * moved)
        return lit * size, ~(np.vecdot(error, error).real <= allowed)

    def lit(self, weights: Array, wave: Array, tolerance: float = 1e-10, start: Array | None = None) -> Array:
        """x (..., N) for `weights` and a `wave` that broadcast. A `start` near the result saves work."""
        shape, kind = (
            np.broadcast_shapes(weights.shape, wave.shape),
            np.complex64 if tolerance >= _SINGLE_PRECISION else complex,
        )
        weights, wave, lit = (_rows(part, shape, kind) for part in (weights, wave, wave if start is None else start))
        keys = [(tolerance, hash(one.tobytes() + other.tobytes())) for one, other in zip(weights, wave, strict=True)]
        if len(new := np.flatnonzero([key not in self._solutions for key in keys])):
            lit[new], open_rows = self._iterated(weights[new], wave[new], lit[new], tolerance, _MOST_PASSES)
            for row in new[open_rows]:
                lit[row] = self._solved(weights[row], wave[row])
        for row, key in enumerate(keys):
            if key in self._solutions:
                lit[row] = self._solutions[key]
            elif len(self._solutions) * shape[-1] < _MOST_KEPT:
                self._solutions[key] = lit[row].copy()
        return lit.reshape(shape)

    def nearer(self, weights: Array, wave: Array, start: Array | None, passes: int) -> Array:
        """A rough x, some `passes` on from a start."""
        shape = np.broadcast_shapes(weights.shape, wave.shape)
        weights, wave, lit = (
            _rows(part, shape, np.complex64) for part in (weights, wave, wave if start is None else start)
        )
        return self._iterated(weights, wave, lit, 1e-2, passes)[0].reshape(shape)


def kernel_slopes(shape: tuple[int, int], first: Array, second: Array) -> Array:
    """The derivative of firstᵀ·S·second by each entry of the kernel, (..., entries), for two fields (..., N).

    It is their cross-correlation, which a Fourier transform gives for all offsets at once.
    """
    from scipy.fft import fft2, next_fast_len

    padded, lead = [next_fast_len(count + REACH) for count in shape], first.shape[:-1]
    sizes = [np.abs(one).max() or 1 for one in (first, second)]
    one, other = (
        (f / size).astype(np.complex64).reshape(-1, *shape)
        for f, size in zip((first.conj(), second), sizes, strict=True)
    )
    spectrum = fft2(one, padded).conj() * fft2(other, padded)
    offsets = np.arange(REACH + 1)
    down, across = (
        np.cos(2 * np.pi * np.outer(offsets, np.arange(n)) / n) * np.where(offsets, 2, 1)[:, None] / n for n in padded
    )
    slopes = (spectrum.reshape(len(spectrum), -1) @ np.kron(down, across).T.astype(np.complex64)).astype(complex)
    slopes[:, 0] = 0
    return np.asarray(slopes * sizes[0] * sizes[1]).reshape(*lead, -1)


@lru_cache(4)
def _shared(shape: tuple[int, int], kernel: bytes) -> Coupling:
    return Coupling(shape, np.frombuffer(kernel, complex).reshape(REACH + 1, REACH + 1))


def coupling_of(shape: tuple[int, int], kernel: Array) -> Coupling | None:
    """The one object for a kernel, so that all who ask share its matrix and its solutions; None for no coupling."""
    return _shared(shape, kernel.astype(complex).tobytes()) if kernel.any() else None
