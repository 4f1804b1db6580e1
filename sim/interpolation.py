"""Values between the frequencies at which they are known. Past either end, the last value holds."""

import numpy as np

from sim.basics import Array, phasor


def interpolated(wanted_hz: Array, known_hz: Array, values: Array, polar: bool = False) -> Array:
    """Values (F, ...) at the `wanted_hz`, (M, ...).

    They run straight from point to point, as suits a sum of waves. With `polar`, the size and the phase each run
    straight, as suits the response of a part; the phase must then turn by under 180° between two points.
    """
    place = np.interp(wanted_hz, known_hz, np.arange(len(known_hz)))
    below = place.astype(int)
    low, high = values[below], values[np.minimum(below + 1, len(known_hz) - 1)]
    part = (place - below).reshape(-1, *[1] * (values.ndim - 1))
    if not polar:
        return np.asarray(low * (1 - part) + high * part)
    phase_rad = np.angle(low) + part * np.angle(high * low.conj())
    return np.asarray((np.abs(low) * (1 - part) + np.abs(high) * part) * phasor(phase_rad))


def group_delay_s(frequencies_hz: Array, values: Array) -> Array:
    """The delay (...) of the straight line that best fits the unwrapped phase of values (F, ...)."""
    offsets_hz = frequencies_hz - frequencies_hz.mean()
    phase_rad = np.unwrap(np.angle(values), axis=0)
    return np.asarray(np.tensordot(offsets_hz, phase_rad, 1) / (-2 * np.pi * (offsets_hz @ offsets_hz)))
