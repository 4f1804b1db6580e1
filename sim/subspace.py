"""The few directions that a large, smooth matrix really has."""

import numpy as np

from sim.basics import Array


def row_space(matrix: Array, tolerance: float) -> Array:
    """Orthonormal rows that span those of `matrix`, down to `tolerance` of its norm.

    Seeded random mixtures of the rows stand in for them, doubled in number until some are left over,
    so the cost is linear in each dimension.
    """
    from scipy.linalg import get_lapack_funcs

    count = 64
    while True:
        whole = len(matrix) <= count
        sample = matrix if whole else np.random.default_rng(0).normal(size=(count, len(matrix))) @ matrix
        gram = sample @ sample.conj().T
        pivoted_cholesky = get_lapack_funcs("pstrf", (gram,))
        factor, pivots, rank, _ = pivoted_cholesky(gram, tol=tolerance**2 * gram.trace().real, lower=True)
        if whole or rank <= count - 12:
            return np.asarray(np.linalg.inv(np.tril(factor[:rank, :rank])) @ sample[pivots[:rank] - 1])
        count *= 2
