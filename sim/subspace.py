"""The few directions that a large, smooth matrix really has."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from sim.scene import Array


def row_space(matrix: Array, tolerance: float) -> Array:
    """Orthonormal rows that span those of `matrix`, down to `tolerance` of its norm.

    Seeded random mixtures of the rows stand in for them, doubled in number until some are left over,
    so the cost is linear in each dimension.
    """
    count = 64
    while True:
        whole = len(matrix) <= count
        sample = matrix if whole else np.random.default_rng(0).normal(size=(count, len(matrix))) @ matrix
        gram = sample @ sample.conj().T
        pivoted_cholesky, invert = get_lapack_funcs(("pstrf", "trtri"), (gram,))
        factor, order, rank, _ = pivoted_cholesky(gram, tolerance**2 * gram.trace().real, lower=1)
        if not rank:
            return np.asarray(sample[:0])
        if whole or rank <= count - 12:
            return np.asarray(np.tril(invert(factor[:rank, :rank], lower=1)[0]) @ sample[order[:rank] - 1])
        count *= 2
