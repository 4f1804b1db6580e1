"""The quick beam pattern of a search, against the exact one."""

import numpy as np
import pytest

from sim.analysis.pattern import array_factor
from sim.analysis.searching import beam_levels


@pytest.mark.parametrize("shape", [(1, 7), (16, 16), (5, 40)])
def test_the_interpolated_pattern_is_near_the_exact_one(shape):
    rng = np.random.default_rng(0)
    field, (right, up) = np.exp(2j * np.pi * rng.random(shape)), rng.uniform(-2, 2, (2, 500))
    exact = np.abs(array_factor(field, (0.004, 0.007), 28e9, right, up))
    assert beam_levels(field, (0.004, 0.007), 28e9, right, up) == pytest.approx(exact, abs=0.03 * exact.max())
