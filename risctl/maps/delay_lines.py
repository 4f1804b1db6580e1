"""The delay of each code of a measured delay line, from its S21."""

import numpy as np

from risctl.errors import InputError
from risctl.parsing.units import with_prefix
from sim.basics import Array, phasor
from sim.interpolation import group_delay_s

_MOST_TURN = 0.5
"""Between two frequencies, half a turn of the phase forward looks the same as half a turn back."""
_LEAST_TURN = -0.1
"""No line has a negative delay, but a de-embedded one may seem to by this much. Any more is a turn that was missed."""


def without_delay(frequencies_hz: Array, values: Array, delay_s: Array) -> Array:
    """Values (F, ...) with the turn of these delays (...) taken out. What is left can be interpolated."""
    return np.asarray(values * phasor(2 * np.pi * np.multiply.outer(frequencies_hz, delay_s)))


def measured_delays_s(frequencies_hz: Array | None, s21: Array, nominal_s: Array | float = 0.0) -> Array:
    """Each code's group delay (lines, codes), for S21 (F, lines, codes) and what the delays should be, if known.

    Each code is compared with the one before it, and each line with the first. Their phases part slowly, so this
    also shows when the frequencies lie too far apart to follow the longest delay.
    """
    if frequencies_hz is None or len(frequencies_hz) < 2:
        raise InputError("a delay cannot be told from one frequency", "measure each code over the band")
    if not s21.all():
        raise InputError("a code of the delay line passes no signal", "leave that code out")
    rest = without_delay(frequencies_hz, s21, np.broadcast_to(nominal_s, s21.shape[1:]))
    first_s = group_delay_s(frequencies_hz, rest[:, 0, 0])
    offsets_s = group_delay_s(frequencies_hz, rest[:, :, :1] / rest[:, :1, :1])
    steps_s = group_delay_s(frequencies_hz, rest[:, :, 1:] / rest[:, :, :-1])
    beyond_s = first_s + np.hstack([offsets_s, steps_s]).cumsum(1)

    spacing_hz = float(np.diff(frequencies_hz).max())
    if np.abs(beyond_s).max() * spacing_hz >= _MOST_TURN or (beyond_s + nominal_s).min() * spacing_hz < _LEAST_TURN:
        longest_s = max(float(np.ptp(beyond_s + nominal_s) + first_s % (1 / spacing_hz)), 0.5 / spacing_hz)
        needed = with_prefix(float(f"{0.25 / longest_s:.1g}"), "Hz")
        raise InputError(
            f"its frequencies lie up to {with_prefix(spacing_hz, 'Hz')} apart, too coarse to follow the line's phase",
            f"measure at points no more than {needed} apart; a delay turns the phase backward as the frequency rises",
        )
    return np.asarray(np.maximum(beyond_s + nominal_s, 0))
