"""Where a receiver is, from the levels of a few beams."""

import numpy as np

from sim.basics import Array, squared

_MODEL_ERROR = 0.06
"""By this share of the strongest level a reading may differ from the model, even in the right direction."""


def belief(expected: Array, levels: Array) -> Array:
    """The probability of each direction, given amplitudes `levels` (P,) and those `expected` (P, D) from each.

    The level of the link as a whole is not known, so it is fitted for each direction.
    """
    scale = levels @ expected / np.maximum(squared(expected).sum(0), 1e-300)
    misfit = squared(levels[:, None] - expected * scale).sum(0)
    variance = misfit.min() / max(len(levels) - 1, 1) + (_MODEL_ERROR * levels.max()) ** 2 + 1e-300
    weights = np.exp((misfit.min() - misfit) / (2 * variance))
    return np.asarray(weights / weights.sum())
