import numpy as np
import pytest
from scipy.linalg import hadamard

from sim.analysis.probing import _walsh_transform, probe_orthogonal, probe_power, sweeps_needed


def test_the_fast_transform_is_the_hadamard_matrix():
    values = np.random.default_rng(0).normal(size=(16, 3))
    assert _walsh_transform(values) == pytest.approx(hadamard(16) @ values)


@pytest.mark.parametrize("count", [2, 7, 16, 33])
def test_orthogonal_patterns_recover_every_element_exactly(count):
    rng = np.random.default_rng(count)
    truth, table, taken = rng.normal(size=(3, 2 * count)).view(complex), rng.normal(size=(3, 10)).view(complex), []

    def probe(codes):
        taken.append(codes)
        return 2j + (truth * table[:, codes]).sum(1)

    estimate = probe_orthogonal(probe, table, count, rng)
    assert estimate.elements == pytest.approx(truth) and estimate.static == pytest.approx(2j)
    assert len(taken) == sweeps_needed(count) <= 2 * count


@pytest.mark.parametrize("table", [[1, 1j], [1, 1j, -1, -1j]])
def test_power_alone_focuses_without_any_geometry(table):
    rng, table = np.random.default_rng(1), np.array(table)
    truth = np.exp(2j * np.pi * rng.random(64))
    estimate = probe_power(lambda codes: abs(np.array([3 + truth @ table[codes]])) ** 2, table, np.zeros(64), 512, rng)
    codes = rng.integers(len(table), size=(50, 64))
    assert abs(estimate.static + table[codes] @ estimate.elements[0]) == pytest.approx(
        abs(3 + table[codes] @ truth), abs=0.7
    )
