"""Flaws drawn at random, for a virtual bench and for Monte Carlo runs."""

from dataclasses import dataclass

import numpy as np

from sim.basics import Array, phasor
from sim.model.hardware import Control, Hardware
from sim.model.values import Term, Values
from sim.scene import Grid


@dataclass(frozen=True)
class Tolerances:
    """How a board may be off its map.

    `phase_rad` and `gain_db` of each cell, `delay_s` of each line, the share `delay_bit` of each bit of each line and
    `state_rad` of each phase state are standard deviations. The others are exact: the share of `dead` cells, the share
    `delay_step` by which all steps are too long, the `delay_loss_db` over a line's whole range, and the
    `split_phase_rad` that a splitter adds from its first code to its last.
    """

    phase_rad: float = 0.0
    gain_db: float = 0.0
    delay_s: float = 0.0
    dead: float = 0.0
    delay_step: float = 0.0
    delay_bit: float = 0.0
    delay_loss_db: float = 0.0
    state_rad: float = 0.0
    split_phase_rad: float = 0.0

    def _cells(self, grid: Grid, center_hz: float, rng: np.random.Generator) -> dict[str, Array]:
        shape = (grid.sides, grid.size)
        delay_s = rng.normal(0, self.delay_s * grid.has_delays, (grid.sides, grid.group_count))
        phase_rad = rng.normal(0, self.phase_rad, shape)
        size = 10 ** (rng.normal(0, self.gain_db, shape) / 20)
        size[:, rng.permutation(grid.size)[: round(self.dead * grid.size)]] = 0
        return {
            "size": size - 1,
            "phase": phase_rad,
            "line_phase": -2 * np.pi * center_hz * delay_s,
            "line_delay": delay_s,
        }

    def _line(self, control: Control, hardware: Hardware, rng: np.random.Generator) -> dict[tuple[str, int], Array]:
        side, weights_s = control.sides[0], control.bit_delays_s
        bits_s = rng.normal(0, self.delay_bit, (len(control.stuck), len(weights_s))) * weights_s
        by_part = (
            {side: bits_s} if hardware.grid.sides == 2 else dict(enumerate(np.split(bits_s, hardware.grid.part_count)))
        )
        return {("delay_bits", part): own for part, own in by_part.items()} | {
            ("delay_step", side): np.array([self.delay_step]),
            ("delay_loss", side): np.array([self.delay_loss_db]),
        }

    def _states(self, control: Control, rng: np.random.Generator) -> dict[tuple[str, int], Array]:
        def errors_rad() -> Array:
            if control.kind != "amplitude":
                return rng.normal(0, self.state_rad, control.count)
            return np.linspace(0, self.split_phase_rad * (len(control.sides) == 2), control.count)

        return {("states", side): phasor(errors_rad()) - 1 for side in control.sides}

    def draw(self, hardware: Hardware, name: str, center_hz: float, rng: np.random.Generator) -> Values:
        """The flaws of one board of the array with this name."""
        grid, values = hardware.grid, Values()
        for key, whole in self._cells(grid, center_hz, rng).items():
            values |= {
                Term(key, name, part): own for part, own in enumerate(whole.reshape(hardware.grid.part_count, -1))
            }
        rng = rng.spawn(1)[0]  # so that what is drawn after this board does not depend on its controls
        for number, control in enumerate(hardware.controls):
            drawn = self._states(control, rng) if control.delay_s is None else self._line(control, hardware, rng)
            values |= {Term(key, name, part, number): value for (key, part), value in drawn.items()}
        return values
