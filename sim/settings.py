"""What the arrays are set to, and the complex weights that follow at each frequency."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sim.basics import Array, phasor
from sim.coupling import Coupling
from sim.scene import Grid


@dataclass(frozen=True, eq=False)
class Weights:
    """One array's action at M frequencies.

    `outer` (sides, M, N) multiplies the field that leaves each element. With a combined feed, `inner`
    (2, M, N) acts before the mean over a sub-surface, eq. (11). `stray` (M, K, Nt or 1) is a static path
    from each antenna to each user, in units of the path through one element at the surface's centre. `echo` (M, K, N)
    multiplies each element's way to each user, where a calibration has measured it. `coupling` has each side's.
    `warp` (sides, M, N) multiplies each element's way to everywhere, and `bearing` (M, Nt) each antenna's way to it.
    """

    outer: Array
    inner: Array | None = None
    stray: Array | None = None
    echo: Array | None = None
    coupling: Sequence[Coupling | None] = (None, None)
    warp: Array | None = None
    bearing: Array | None = None

    def onward(self, side: int, users: Array | list[int]) -> Array | float:
        """The factor (M, users or 1, N) on the line of sight from each element to these users on one side."""
        factor = 1.0 if self.warp is None else self.warp[side][:, None]
        return factor if self.echo is None else np.asarray(factor * self.echo[:, users])

    def beamed(self, antennas: Array) -> Array:
        """Values (M, any, Nt) for the antennas, times the factor on their ways to this surface."""
        return antennas if self.bearing is None else np.asarray(antennas * self.bearing[:, None])

    def lit(self, side: int, wave: Array) -> Array:
        """A wave (M, any, N) that reaches the cells, with what their neighbours scatter onto them."""
        coupling = self.coupling[side]
        return wave if coupling is None else coupling.lit(self.outer[side][:, None], wave)


class Response(Protocol):
    """Anything that says what one array does: ideal settings, or a board with its codes."""

    def weights(self, frequencies_hz: Array) -> Weights: ...


def feasible_amplitudes(point: Array) -> Array:
    """The nearest amplitudes that are not negative and keep the energy constraint; the reflect half comes first."""
    pairs = np.maximum(point, 0.0).reshape(2, -1)
    energy = pairs * pairs
    pairs /= np.sqrt(np.maximum(energy[0] + energy[1], 1.0))
    return np.asarray(pairs.reshape(point.shape))


def weights_at(responses: Sequence[Response], frequencies_hz: Array) -> list[Weights]:
    return [response.weights(frequencies_hz) for response in responses]


def delay_factor(frequencies_hz: Array, delay_s: Array) -> Array:
    """exp(-j2πfτ): delays (..., n) give (..., M, n)."""
    return phasor(-2 * np.pi * frequencies_hz[:, None] * delay_s[..., None, :])


@dataclass(frozen=True, eq=False)
class ArraySettings:
    """Phases and amplitudes (sides, N) and delays (sides, S) of one array.

    The base station has one side, its phases in `phase2_rad`, and amplitudes of 1.
    """

    grid: Grid
    phase1_rad: Array
    phase2_rad: Array
    amplitude: Array
    delay_s: Array

    def weights(self, frequencies_hz: Array) -> Weights:
        phase = self.phase2_rad if self.grid.combined else self.phase1_rad + self.phase2_rad
        outer = self.grid.spread(delay_factor(frequencies_hz, self.delay_s))
        outer *= (self.amplitude * np.exp(1j * phase))[:, None]
        if not self.grid.combined:
            return Weights(outer)
        return Weights(outer, np.broadcast_to(np.exp(1j * self.phase1_rad)[:, None], outer.shape))


@dataclass(frozen=True, eq=False)
class Settings:
    """Every array's settings, base station first, and the precoder (M, chains, users) in √W."""

    arrays: tuple[ArraySettings, ...]
    precoder: Array
