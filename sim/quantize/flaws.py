"""How a real array differs from its map: measured by a calibration, or drawn at random."""

from dataclasses import dataclass

import numpy as np

from sim.basics import Array
from sim.scene import Grid
from sim.settings import delay_factor


def interpolated(wanted_hz: Array, known_hz: Array, values: Array) -> Array:
    """Values (F, ...) at other frequencies."""
    parts = np.array([np.interp(wanted_hz, known_hz, row) for row in np.eye(len(known_hz))])
    return np.asarray(np.tensordot(parts.T, values, 1))


@dataclass(frozen=True, eq=False)
class Flaws:
    """`gain` (sides, N) is each element's factor at `center_hz`; `delay_s` (sides, S) tilts it across the band.

    `stray` (K, F), known at `stray_hz`, is the static path of `Weights`, and `echo` (F, K, N) its `echo`.
    `coupling` (sides, 4, 4) has each side's kernel.
    """

    center_hz: float
    gain: Array
    delay_s: Array
    stray_hz: Array | None = None
    stray: Array | None = None
    echo: Array | None = None
    coupling: Array | None = None

    def factor(self, grid: Grid, frequencies_hz: Array) -> Array:
        """(sides, M, N)."""
        return np.asarray(self.gain[:, None] * grid.spread(delay_factor(frequencies_hz - self.center_hz, self.delay_s)))

    def echo_at(self, frequencies_hz: Array) -> Array | None:
        if self.echo is None or self.stray_hz is None:
            return None
        return interpolated(frequencies_hz, self.stray_hz, self.echo)

    def stray_at(self, frequencies_hz: Array) -> Array | None:
        if self.stray is None or self.stray_hz is None:
            return None
        return interpolated(frequencies_hz, self.stray_hz, self.stray.T)


@dataclass(frozen=True)
class Tolerances:
    """Standard deviations of independent Gaussian errors, and the share of dead elements."""

    phase_rad: float = 0.0
    gain_db: float = 0.0
    delay_s: float = 0.0
    dead: float = 0.0

    def draw(self, grid: Grid, center_hz: float, rng: np.random.Generator) -> Flaws:
        shape = (grid.sides, grid.size)
        delay = rng.normal(0, self.delay_s * grid.has_delays, (grid.sides, grid.group_count))
        phase = rng.normal(0, self.phase_rad, shape) - 2 * np.pi * center_hz * grid.spread(delay)
        gain = 10 ** (rng.normal(0, self.gain_db, shape) / 20) * np.exp(1j * phase)
        gain[:, rng.permutation(grid.size)[: round(self.dead * grid.size)]] = 0
        return Flaws(center_hz, gain, delay)
