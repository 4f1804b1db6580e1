"""The types, constants and small helpers that all of `sim` uses."""

from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Point: TypeAlias = tuple[float, float, float]

C = 299_792_458.0
"""The speed of light in m/s."""


class Side(IntEnum):
    """A side of a surface, and its index in every array with a `sides` axis."""

    REFLECT = 0
    TRANSMIT = 1


SIDES = ("reflect", "transmit")
"""The sides as files name them."""


def unit(vector: Array | Point) -> Array:
    """The vector scaled to length 1."""
    return np.asarray(np.asarray(vector, float) / np.linalg.norm(vector))


def direction_cosines(azimuth_deg: Array | float, elevation_deg: Array | float) -> Array:
    """How far directions point to the right, upward and forward, (3, ...), as seen from an array's front."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    level = np.cos(elevation)
    return np.array([level * np.sin(azimuth), np.sin(elevation), level * np.cos(azimuth)])


def squared(values: Array) -> Array:
    """|values|²."""
    return np.asarray(np.square(np.abs(values)))


def phasor(phase_rad: Array) -> Array:
    """exp(j·phase), at two thirds of the cost of a complex exponential."""
    result = np.empty(np.shape(phase_rad), complex)
    np.cos(phase_rad, out=result.real)
    np.sin(phase_rad, out=result.imag)
    return result


def decibels(amplitude: Array | float) -> Array:
    """20·log10 of the magnitude, and -300 for 0."""
    return np.asarray(20 * np.log10(np.maximum(np.abs(amplitude), 1e-15)))


def evenly_picked(count: int, most: int) -> Array:
    """The indices of up to `most` of `count` items, spread evenly from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
