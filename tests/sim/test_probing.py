"""Probing patterns and coupling, each against dense linear algebra."""

import numpy as np
import pytest

from sim.coupling import Coupling, falling_kernel
from sim.learning.probing import orthogonal_patterns, probe_power, sweeps_needed
from sim.learning.retrieval import Retrieval


def random(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0]


@pytest.mark.parametrize(("count", "states"), [(2, 2), (7, 4), (16, 2), (33, 8)])
def test_the_patterns_of_one_pass_show_each_cell_apart(count, states):
    table, order = np.exp(2j * np.pi * np.arange(states) / states), sweeps_needed(count)
    values = table[list(orthogonal_patterns(table, count, order, np.random.default_rng(count)))]
    assert order <= 2 * count and np.linalg.cond(values) < 3
    assert np.linalg.matrix_rank(np.column_stack([values, np.ones(order)])) == count + 1


@pytest.mark.parametrize("table", [[1, 1j], [1, 1j, -1, -1j]])
def test_power_alone_focuses_without_any_geometry(table):
    rng, table, shown = np.random.default_rng(1), np.array(table), []
    truth = np.exp(2j * np.pi * rng.random(64))
    probe_power(lambda codes: shown.append(codes) or abs(3 + truth @ table[codes]), table, 64, 512, rng)
    codes = np.vstack([shown, rng.integers(len(table), size=(50, 64))])
    sizes = abs(3 + table[codes] @ truth)
    patterns = np.column_stack([(table - table.mean())[codes] / table.std(), np.ones(len(codes))])
    tries = [Retrieval(start) for start in random(rng, 3, 65)]
    for retrieval in tries:
        for count in (*range(160, 512, 32), 512):
            retrieval.follow(patterns[:count], sizes[:count])
    best = min(tries, key=lambda retrieval: retrieval.misfit(patterns[:512], sizes[:512]))
    x = best.x * best.unit
    assert abs(patterns[512:] @ x) == pytest.approx(sizes[512:], abs=0.7)


@pytest.mark.parametrize(("shape", "strength"), [((3, 5), 0.1), ((6, 6), 0.9), ((33, 32), 0.1)])
def test_the_coupled_wave_is_that_of_the_dense_formula(shape, strength):
    rng, kernel = np.random.default_rng(0), strength * falling_kernel((0.4, 0.5), 1)
    rows, cols = (abs(index[:, None] - index) for index in np.divmod(np.arange(np.prod(shape)), shape[1]))
    matrix = np.where((rows < 4) & (cols < 4), kernel[np.minimum(rows, 3), np.minimum(cols, 3)], 0)
    weights, wave = np.exp(2j * np.pi * rng.random((2, len(matrix)))), random(rng, len(matrix))
    wanted = [np.linalg.solve(np.eye(len(matrix)) - matrix * row, wave) for row in weights]
    assert Coupling(shape, kernel).lit(weights, wave) == pytest.approx(np.array(wanted), abs=1e-6)
