"""The Gauss-Newton step of unknowns that have too many entries for a matrix, by conjugate gradients.

Each iteration goes through the readings block by block, and stores nothing of them. Hadamard patterns make these
equations nearly diagonal, so a few iterations are enough, and the diagonal gives the variances.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from sim.basics import Array, squared
from sim.learning.rows import blocks_of, moved_by, pull_of, residual_of
from sim.model.bench import BenchModel
from sim.model.linearised import Block
from sim.model.readings import Batch
from sim.model.unknowns import Unknown

_MOST_ITERATIONS, _TOLERANCE = 6, 0.1
"""A step need only shrink the error to this share, since the next one goes on from there."""


def iterated_step(
    model: BenchModel,
    unknowns: Sequence[Unknown],
    scales: Array,
    weights: Mapping[Batch, Array],
    tick: Callable[[], object],
) -> tuple[Array, Array]:
    """The step and the variance of each real number of these unknowns, whose priors have these `scales`."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import LinearOperator, cg

    batches = list(dict.fromkeys(batch for unknown in unknowns for batch in unknown.batches))
    ends, precision = np.cumsum([len(unknown.scales) for unknown in unknowns])[:-1], scales**-2.0

    def pulled(residual: Callable[[Block, Sequence[Array | None]], Array]) -> Array:
        """The transposed Jacobian times a weighted residual, which may be worked out from each block's slopes."""
        tick()
        sums = [np.zeros(unknown.usual.size, complex) for unknown in unknowns]
        for block in blocks_of(model, batches, {}):
            slopes = [unknown.slope(block) if block.batch in unknown.acts_on else None for unknown in unknowns]
            pull = pull_of(block, weights[block.batch], residual(block, slopes))
            for total, slope in zip(sums, slopes, strict=True):
                total += 0 if slope is None else (pull[:, None] @ slope).sum((0, 1))
        columns = np.empty(len(scales), complex)
        for unknown, total, own in zip(unknowns, sums, np.split(columns, ends), strict=True):
            unknown.write(total, own)
        return columns.real

    def residual_and_diagonal(block: Block, slopes: Sequence[Array | None]) -> Array:
        weight = weights[block.batch].reshape(*block.batch.measured.shape, -1)[block.rows].sum(2).T / 2
        for unknown, slope, own in zip(unknowns, slopes, np.split(precision, ends), strict=True):
            if slope is not None:
                own += ((weight * squared(block.scale))[:, None] @ squared(unknown.summed(slope))).sum((0, 1))
        return residual_of(block)

    def times_normal_matrix(step: Array) -> Array:
        changes = [unknown.change(own).ravel() for unknown, own in zip(unknowns, np.split(step, ends), strict=True)]

        def moved(block: Block, slopes: Sequence[Array | None]) -> Array:
            pairs = zip(slopes, changes, strict=True)
            return moved_by(block, np.sum([slope @ change for slope, change in pairs if slope is not None], axis=0))

        return np.asarray(pulled(moved) + step / scales**2)

    offsets = np.concatenate([unknown.offsets(model.values) for unknown in unknowns])
    gradient = pulled(residual_and_diagonal) - offsets / scales**2
    normal = LinearOperator((len(scales),) * 2, times_normal_matrix, dtype=float)
    step, _ = cg(normal, gradient, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=diags_array(1 / precision))
    return step, 1 / precision
