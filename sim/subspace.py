"""The few directions that a large, smooth matrix really has."""

import numpy as np

from sim.scene import Array


def row_space(matrix: Array, tolerance: float) -> Array:
    """Orthonormal rows that span those of `matrix`, down to `tolerance` of the strongest.

    Seeded random mixtures of the rows stand in for them, doubled in number until some are left over,
    so the cost is linear in each dimension.
    """
    count = 64
    while True:
        whole = len(matrix) <= count
        sample = matrix if whole else np.random.default_rng(0).normal(size=(count, len(matrix))) @ matrix
        strength, mix = np.linalg.eigh(sample @ sample.conj().T)
        useful = strength > tolerance**2 * strength[-1]
        if whole or useful.sum() <= count - 12:
            return np.asarray((mix[:, useful] / np.sqrt(strength[useful])).conj().T @ sample)
        count *= 2
