"""Where a receiver is, from the levels of a few beams."""

import numpy as np

from sim.basics import Array, C, squared

_PADDING = 12
_MODEL_ERROR = 0.06
"""By this share of the strongest level a reading may differ from the model, even in the right direction."""


def beam_levels(field: Array, pitch_m: tuple[float, float], frequency_hz: float, right: Array, up: Array) -> Array:
    """The size of an array's far field toward many direction cosines, to a few percent of its peak.

    It is interpolated from one padded FFT, so the work grows with the cells plus the directions, not their product.
    """
    from scipy.fft import fft
    from scipy.ndimage import map_coordinates

    rows, cols = (max(_PADDING * count, 128) for count in field.shape)
    bins = np.array([rows * pitch_m[0] * up, -cols * pitch_m[1] * right]) * (frequency_hz / C)
    peak = max(float(np.abs(field).max()), 1e-300)
    levels = np.abs(fft(fft((field / peak).astype(np.complex64), rows, axis=0), cols))  # single precision is ample
    return np.asarray(peak * map_coordinates(levels, bins, float, order=1, mode="grid-wrap"))


def belief(expected: Array, levels: Array) -> Array:
    """The probability of each direction, given amplitudes `levels` (P,) and those `expected` (P, D) from each.

    The level of the link as a whole is not known, so it is fitted for each direction.
    """
    scale = levels @ expected / np.maximum(squared(expected).sum(0), 1e-300)
    misfit = squared(levels[:, None] - expected * scale).sum(0)
    variance = misfit.min() / max(len(levels) - 1, 1) + (_MODEL_ERROR * levels.max()) ** 2 + 1e-300
    weights = np.exp((misfit.min() - misfit) / (2 * variance))
    return np.asarray(weights / weights.sum())
