"""The row space, against NumPy's SVD."""

import numpy as np
import pytest

from sim.subspace import row_space


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize(("rows", "rank"), [(5, 0), (5, 5), (40, 7), (300, 20), (300, 90)])
def test_the_rows_are_orthonormal_and_span_what_the_svd_spans(kind, rows, rank):
    rng = np.random.default_rng(rank)
    directions = rng.normal(size=(rank, 120)) + (1j * rng.normal(size=(rank, 120)) if kind is complex else 0)
    matrix = rng.normal(size=(rows, rank)) @ directions
    space, expected = row_space(matrix, 1e-5), np.linalg.svd(matrix)[2][:rank]
    np.testing.assert_allclose(space @ space.conj().T, np.eye(rank), atol=1e-8)
    np.testing.assert_allclose(space.conj().T @ space, expected.conj().T @ expected, atol=1e-8)
