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


@dataclass(frozen=True, eq=False)
class Equations:
    """One place's: `jacobian` (rows, own + shared) times a step should give `residual` (rows,).

    `own` and `shared` number its columns among all unknowns; no other place has any of its `own`.
    """

    jacobian: Array
    residual: Array
    own: Array
    shared: Array


@lru_cache(8)
def _signs(count: int, probes: int) -> Array:
    return np.asarray(np.random.default_rng(0).choice([-1, 1], (count, probes)) / np.sqrt(probes))


def _inverse_root(precision: Array) -> Array:
    """The lower triangle R for which RᵀR is the inverse of a positive definite matrix, which is overwritten."""
    from scipy.linalg import lapack

    if not precision.size:
        return precision
    precision[np.diag_indices_from(precision)] *= 1 + 1e-12  # rounding must not make it indefinite
    factor, failed = lapack.dpotrf(precision.T, lower=True, clean=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the fit's equations are not positive definite")
    return np.asarray(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0])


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
        return Normal(self.matrix * np.outer(own, own), self.pull * own, self.own, self.shared)


class Posterior:
    """For unknowns that now lie at `offsets` from their prior's mean: the best `step`, and the `gain` in log density.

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
            self._roots.append(root := _inverse_root(place.matrix[:own, :own] + np.diag(precision[place.own])))
            self._links.append(link := root @ place.matrix[:own, own:])
            block = np.s_[:, :] if len(at) == len(reduced) else np.ix_(at, at)
            reduced[block] += place.matrix[own:, own:] - link.T @ link
            gradient[np.concatenate([place.own, place.shared])] += place.pull
        self._root = _inverse_root(reduced)
        whitened = self._whitened(gradient)
        self.step, self.gain = self.coloured(whitened), float(whitened @ whitened) / 2

    def _whitened(self, vectors: Array) -> Array:
        """The transpose of `coloured`: the two in turn multiply vectors (unknowns, ...) by the covariance."""
        whitened = vectors.copy()
        for place, root, link in zip(self._places, self._roots, self._links, strict=True):
            whitened[place.own] = root @ vectors[place.own]
            whitened[place.shared] -= link.T @ whitened[place.own]
        whitened[self._shared] = self._root @ whitened[self._shared]
        return whitened

    def covariance(self, unknowns: Array) -> Array:
        """That among some unknowns, by their numbers."""
        whitened = self._whitened(np.asarray(np.arange(self._count)[:, None] == unknowns, float))
        return np.asarray(whitened.T @ whitened)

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
        """Each unknown's."""
        variances, shared = np.empty(self._count), self._probed(self._root, 2 * _LEAST_PROBES)
        variances[self._shared] = np.square(self._root).sum(0)
        for place, at, root, link in zip(self._places, self._at, self._roots, self._links, strict=True):
            variances[place.own] = np.square(root).sum(0) + np.square(root.T @ (link @ shared[at])).sum(1)
        return variances

    def leverages(self, places: Sequence[Equations], scales: Array) -> Array:
        """The share of each row's fitted value that the row itself decides, with the unknowns times `scales`."""
        probes = max(_LEAST_PROBES, int(_LEVERAGE_WORK / sum(place.jacobian.size for place in places)))
        leverages, shared = [], self._probed(self._root, probes)
        for place, at, root, link in zip(places, self._at, self._roots, self._links, strict=True):
            alone = np.pad(self._probed(root, probes), ((0, len(at)), (0, 0)))
            together = np.vstack([-root.T @ (link @ shared[at]), shared[at]])
            directions = np.hstack([alone, together]) * scales[np.concatenate([place.own, place.shared]), None]
            leverages.append(np.square(place.jacobian @ directions).sum(1))
        return np.concatenate(leverages)
