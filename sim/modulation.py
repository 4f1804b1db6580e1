"""What square QAM with Gray coding makes of a signal to interference and noise ratio."""

import numpy as np

from sim.basics import Array


def bit_error_rate(sinr: Array, points: int) -> Array:
    """The exact rate in Gaussian noise (Cho and Yoon, 2002). Interference counts as such noise."""
    from scipy.special import erfc

    levels = round(points**0.5)
    bits, distance, total = levels.bit_length() - 1, np.sqrt(1.5 * sinr / (points - 1)), np.zeros(sinr.shape)
    for weight in (1 << bit for bit in range(bits)):
        for step in range(levels - levels // (2 * weight)):
            count = weight - (2 * step * weight + levels) // (2 * levels)
            total += (-1) ** (step * weight // levels) * count * erfc((2 * step + 1) * distance)
    return np.asarray(total / (levels * bits))


def usable_share(error_rate: Array) -> Array:
    """The share of the bits that the best code after hard decisions can deliver: 1 less the binary entropy."""
    from scipy.special import entr

    return np.asarray(np.maximum(1 - (entr(error_rate) + entr(1 - error_rate)) / np.log(2), 0))
