"""The posterior of a linear model whose prior is a standard normal, as is its noise.

Most unknowns belong to one place. Each place's own are eliminated first (the Schur complement), so that the work grows
only in proportion to the places.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sim.basics import Array

_LEVERAGE_WORK, _LEAST_PROBES = 2e8, 64
"""Leverages are exact where that takes this many products. Past that, random probes estimate them (Hutchinson)."""
_SMALL_TRIANGLE = 64


@dataclass(frozen=True, eq=False)
class Equations:
    """One place's linear equations: `jacobian` (rows, own + shared) times a step should give `residual` (rows,).

    `own` and `shared` number its columns among all unknowns; no other place has any of its `own`.
    """

    jacobian: Array
    residual: Array
    own: Array
    shared: Array


@lru_cache(8)
def _signs(count: int, probes: int) -> Array:
    return np.asarray(np.random.default_rng(0).choice([-1, 1], (count, probes)) / np.sqrt(probes))


def _row_squares(matrix: Array) -> Array:
    """The sum of the squares of each row."""
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))


def _inverse_triangle(lower: Array) -> Array:
    """The inverse of a lower triangular matrix, which is overwritten.

    By halves, most of the work is in matrix products, which makes it twice as fast as LAPACK's dtrtri alone.
    """
    from scipy.linalg import blas, lapack

    if len(lower) <= _SMALL_TRIANGLE:
        return np.asarray(lapack.dtrtri(lower, lower=True)[0])
    half = len(lower) // 2
    first, second = _inverse_triangle(lower[:half, :half]), _inverse_triangle(lower[half:, half:])
    corner = blas.dtrmm(1.0, first, lower[half:, :half], side=True, lower=True)
    lower[half:, :half] = blas.dtrmm(-1.0, second, corner, lower=True, overwrite_b=True)
    lower[:half, :half], lower[half:, half:] = first, second
    return lower


def _inverse_root(precision: Array) -> Array:
    """The lower triangle R for which RᵀR is the inverse of a positive definite matrix, which is overwritten."""
    from scipy.linalg import lapack

    if not precision.size:
        return precision
    precision[np.diag_indices_from(precision)] *= 1 + 1e-12  # rounding must not make it indefinite
    factor, failed = lapack.dpotrf(precision.T, lower=True, clean=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the fit's equations are not positive definite")
    return _inverse_triangle(factor)


@dataclass(frozen=True, eq=False)
class Normal:
    """One place's normal equations: `matrix` is JᵀJ, and `pull` is Jᵀr."""

    matrix: Array
    pull: Array
    own: Array
    shared: Array

    @classmethod
    def of(cls, place: Equations) -> "Normal":
        return cls(place.jacobian.T @ place.jacobian, place.residual @ place.jacobian, place.own, place.shared)

    def scaled(self, scales: Array) -> "Normal":
        """The equations for the unknowns in units of `scales`, which has one for each of all unknowns."""
        own = scales[np.concatenate([self.own, self.shared])]
        matrix = np.outer(own, own)
        matrix *= self.matrix
        return Normal(matrix, self.pull * own, self.own, self.shared)


class Posterior:
    """For unknowns that now lie at `offsets` from their prior's mean: the best `step`.

    With `damping` for each unknown, the step is that of Levenberg and Marquardt, and the rest means nothing.
    """

    def __init__(self, places: Sequence[Normal], offsets: Array, damping: Array | float = 0.0) -> None:
        self._places, self._count, precision = places, len(offsets), np.ones(len(offsets)) + damping
        self._shared = np.setdiff1d(np.arange(len(offsets)), np.concatenate([place.own for place in places]))
        self._at = [np.searchsorted(self._shared, place.shared) for place in places]
        self._roots, self._links = list[Array](), list[Array]()
        gradient, reduced = -offsets, np.diag(precision[self._shared])
        for place, at in zip(places, self._at, strict=True):
            own = len(place.own)
            own_precision = place.matrix[:own, :own].copy()
            own_precision[np.diag_indices(own)] += precision[place.own]
            self._roots.append(root := _inverse_root(own_precision))
            self._links.append(link := root @ place.matrix[:own, own:])
            block = np.s_[:, :] if len(at) == len(reduced) else np.ix_(at, at)
            reduced[block] += place.matrix[own:, own:] - link.T @ link
            gradient[np.concatenate([place.own, place.shared])] += place.pull
        self._root = _inverse_root(reduced)
        self.step = self.coloured(self.whitened(gradient))

    def whitened(self, vectors: Array) -> Array:
        """The transpose of `coloured`: the two in turn multiply vectors (unknowns, ...) by the covariance."""
        whitened = vectors.copy()
        for place, root, link in zip(self._places, self._roots, self._links, strict=True):
            whitened[place.own] = root @ vectors[place.own]
            whitened[place.shared] -= link.T @ whitened[place.own]
        whitened[self._shared] = self._root @ whitened[self._shared]
        return whitened

    def coloured(self, white: Array) -> Array:
        """Standard normal numbers (unknowns, ...) as deviations that have the posterior's covariance."""
        deviations = np.empty_like(white)
        deviations[self._shared] = self._root.T @ white[self._shared]
        for place, root, link in zip(self._places, self._roots, self._links, strict=True):
            deviations[place.own] = root.T @ (white[place.own] - link @ deviations[place.shared])
        return deviations

    @staticmethod
    def _probed(root: Array, probes: int) -> Array:
        """Columns whose outer products add up to RᵀR: exactly, or in the mean if there would be more than `probes`."""
        if len(root) <= probes:
            return root.T
        return np.asarray(root.T @ _signs(len(root), probes))

    def variances(self) -> Array:
        """The posterior variance of each unknown, (unknowns,)."""
        variances, shared = np.empty(self._count), self._probed(self._root, 2 * _LEAST_PROBES)
        variances[self._shared] = _row_squares(self._root.T)
        for place, at, root, link in zip(self._places, self._at, self._roots, self._links, strict=True):
            variances[place.own] = _row_squares(root.T) + _row_squares(root.T @ (link @ shared[at]))
        return variances

    def leverages(self, places: Sequence[Equations], scales: Array) -> Array:
        """The share of each row's fitted value that the row itself decides, with the unknowns times `scales`."""
        from scipy.linalg import blas

        probes = max(_LEAST_PROBES, int(_LEVERAGE_WORK / sum(place.jacobian.size for place in places)))
        leverages, shared = [], self._probed(self._root, probes)
        for place, at, root, link in zip(places, self._at, self._roots, self._links, strict=True):
            by_own = place.jacobian[:, : len(root)]
            if 0 < len(root) <= probes:  # exact, for which the triangle takes half of a full product
                leverage = _row_squares(blas.dtrmm(1.0, root * scales[place.own], by_own.T, lower=True).T)
            else:
                leverage = _row_squares(by_own @ (self._probed(root, probes) * scales[place.own, None]))
            together = np.vstack([-root.T @ (link @ shared[at]), shared[at]])
            together *= scales[np.concatenate([place.own, place.shared]), None]
            leverages.append(leverage + _row_squares(place.jacobian @ together))
        return np.concatenate(leverages)
