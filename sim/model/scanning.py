"""Searches over direction and delay, as a Fourier transform makes them. They give the fit its first guesses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sim.basics import Array, phasor
from sim.scene import Band, Surface

_MOST_DELAYS = 256


@dataclass(frozen=True, eq=False)
class Directions:
    """A grid of plane waves on a surface, half a beamwidth apart, as tilts against the line of sight."""

    surface: Surface
    band: Band
    frequencies_hz: Array

    @cached_property
    def axes(self) -> list[Array]:
        """The tilts along the columns and along the rows, in radians at the surface's edge.

        At one frequency, tilts repeat once neighbouring cells differ by a whole turn. A wide band tells them apart,
        and then the grid reaches as far as echoes on both hops commonly do.
        """
        axes, spread = [], np.ptp(self.frequencies_hz) / self.band.center_hz
        for count, pitch_m in zip(self.surface.elements, self.surface.pitch_m, strict=True):
            reach = max(1, 3 * pitch_m / self.band.wavelength_m) if spread * count > 0.25 else 1
            half = round(min(reach, 2) * count) * (count > 1)
            axes.append(np.arange(-half, max(half, 1)) * np.pi * (count - 1) / (2 * count))
        return axes

    @cached_property
    def tilts(self) -> Array:
        """Each direction's tilt in x and y, (D, 2)."""
        down, across = np.meshgrid(*self.axes, indexing="ij")
        return np.column_stack([across.ravel(), down.ravel()])

    def alike(self, direction: int) -> Array:
        """Which directions (D,) lie in the main lobe of one of them, or in one of its grating lobes."""
        periods = np.pi * np.maximum(np.array(self.surface.elements[::-1]) - 1, 1)
        apart = (self.tilts - self.tilts[direction] + periods / 2) % periods - periods / 2
        return np.asarray(np.abs(apart).max(1) < np.pi)

    def sums(self, shares: Array, frequency_hz: float) -> Array:
        """For the cells' shares (..., N) at one frequency, their sum under each direction's tilt, (..., D)."""
        down, across = (
            phasor(frequency_hz / self.band.center_hz * np.outer(np.linspace(-1, 1, count) * (count > 1), axis))
            for count, axis in zip(self.surface.elements, self.axes, strict=True)
        )
        by_column = (shares.reshape(-1, len(across)) @ across).reshape(*shares.shape[:-1], len(down), -1)
        return np.asarray(down.T @ by_column).reshape(*shares.shape[:-1], -1)


def delay_grid_s(frequencies_hz: Array, oversampling: int, earliest: float = -0.5) -> Array:
    """All delays that these frequencies can tell apart. The first is `earliest` times the period of their aliases."""
    if len(frequencies_hz) < 2:
        return np.zeros(1)
    period_s = 1 / np.median(np.diff(frequencies_hz))
    count = oversampling * min(round(np.ptp(frequencies_hz) * period_s) + 1, _MOST_DELAYS)
    return np.asarray((np.arange(count) + round(earliest * count)) * period_s / count)


def strongest_delay_s(frequencies_hz: Array, values: Array) -> float:
    """The delay whose turn over the band best matches that of some values (F,)."""
    delays_s = delay_grid_s(frequencies_hz, 16)
    return float(delays_s[np.abs(values @ phasor(2 * np.pi * np.outer(frequencies_hz, delays_s))).argmax()])
