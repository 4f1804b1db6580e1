"""The few directions that a large, smooth matrix really has."""

import numpy as np

from sim.basics import Array


def _pivoted_cholesky(gram: Array, tolerance: float) -> tuple[Array, list[int]]:
    """The transposed factor (rank, n) and its pivots. LAPACK has this, but SciPy loads slower than a design runs."""
    left, factor = gram.diagonal().real.copy(), np.empty_like(gram)
    floor = tolerance**2 * left.sum()
    pivots: list[int] = []
    for rank in range(len(gram)):
        pivot = int(left.argmax())
        if not left[pivot] > floor:
            break
        row = factor[rank] = (gram[:, pivot] - factor[:rank, pivot].conj().dot(factor[:rank])) / left[pivot] ** 0.5
        left -= (row * row.conj()).real
        pivots.append(pivot)
    return factor[: len(pivots)], pivots


def row_space(matrix: Array, tolerance: float) -> Array:
    """Orthonormal rows that span those of `matrix`, down to `tolerance` of its norm.

    Seeded random mixtures of the rows stand in for them, doubled in number until some are left over,
    so the cost is linear in each dimension.
    """
    count = 64
    while True:
        whole = len(matrix) <= count
        sample = matrix if whole else np.random.default_rng(0).normal(size=(count, len(matrix))) @ matrix
        factor, pivots = _pivoted_cholesky(sample @ sample.conj().T, tolerance)
        if whole or len(pivots) <= count - 12:
            return np.asarray(np.linalg.inv(factor[:, pivots].T) @ sample[pivots])
        count *= 2
