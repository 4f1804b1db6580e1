"""What cables, antennas and the instrument do to a reading, whatever the boards hold."""

import numpy as np

from sim.basics import Array
from sim.interpolation import interpolated
from sim.model.flaws import over_band
from sim.model.terms import SPAN, Place, Term, Values

RESPONSE_ORDERS = 5
"""The response that all places share is a polynomial over the band, with this many terms."""


def level_at(values: Values, place: Place) -> float:
    """By how many nepers the readings at a place are over the model's field, in the mean over the band."""
    return values.number(Term("level")) + float(values.here(Term("level", place=place)).sum())


def cable_gain(values: Values, place: Place, chain: int, center_hz: float, frequencies_hz: Array) -> Array:
    """The cables' gain (M,) from this chain to this place: a reading, divided by the model's field."""
    level = level_at(values, place) + values.number(Term("chain_level", part=chain))
    gain, delay_s = (values.here(Term(name, place=place)) for name in ("cable_gain", "cable_delay"))
    exponent = level + gain - 2j * np.pi * delay_s * (frequencies_hz - center_hz)
    if (response := values.get(Term("response"))) is not None:
        exponent = exponent + over_band(frequencies_hz, values[SPAN], RESPONSE_ORDERS)[:, 1:] @ response
    gain = np.exp(exponent)
    if (ripple := values.get(Term("ripple", place=place))) is not None:
        gain *= interpolated(frequencies_hz, values[Term("frequencies", place=place)], np.exp(ripple), polar=True)
    return np.asarray(gain)


def likeliest_level(field: Array, unknown_power: Array) -> Array:
    """The field with the size that it has in the mean over its decibels, once a wave of unknown phase is added.

    That is the mean logarithm of a Rice distribution. A deep null is filled, and a strong field stays as it is.
    """
    from scipy.special import exp1

    size = np.maximum(np.abs(field), 1e-9 * np.sqrt(unknown_power))
    return np.asarray(size * np.exp(exp1(size**2 / unknown_power) / 2 + 1j * np.angle(field)))
