"""Which kind of control a board's loss comes from."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from sim.basics import Array
from sim.model.hardware import Coded, Hardware
from sim.settings import ArraySettings, Weights, delay_factor

Cause: TypeAlias = Literal["phase", "delay", "split"]


def has_control(hardware: Hardware, cause: Cause) -> bool:
    """Whether a board has anything that this cause stands for. States that fix both sides count as phases."""
    kinds = {control.kind for control in hardware.controls if (control.stuck < 0).any()}
    if cause == "split":
        return "amplitude" in kinds or ("state" not in kinds and int(hardware.gain.any(1).sum()) == 2)
    return hardware.grid.has_delays if cause == "delay" else True


def _direction(values: Array) -> Array:
    return np.asarray(np.exp(1j * np.angle(values)))


@dataclass(frozen=True, eq=False)
class OneCause:
    """An array that is ideal but for one kind of control, which acts as on the board.

    `delay` is the tilt across the band. The turn that a delay gives at the centre frequency counts as `phase`,
    since the phase codes were chosen to absorb it. `split` is every amplitude control, and a fixed split.
    The board must have no defects: those are priced apart.
    """

    ideal: ArraySettings
    real: Coded
    cause: Cause
    center_hz: float

    def weights(self, frequencies_hz: Array) -> Weights:
        grid, hardware, center = self.ideal.grid, self.real.hardware, np.array([self.center_hz])
        ideal = self.ideal.weights(center)
        delay, amplitude, turn, inner = (
            self.ideal.delay_s,
            self.ideal.amplitude[:, None],
            _direction(ideal.outer),
            ideal.inner,
        )
        if self.cause == "delay":
            delay = self.real.delays_s()
        elif self.cause == "split":
            level = np.abs(self.real.product(center, [c for c in hardware.controls if c.kind == "amplitude"]))
            amplitude = level * hardware.gain[:, None] if has_control(hardware, "split") else amplitude
        else:
            outer = [c for c in hardware.controls if not hardware.is_inner(c)]
            shifters = [c for c in outer if c.kind in ("phase", "state")]
            rest = self.real.product(center, [c for c in outer if c not in shifters]) * hardware.static(center)
            turn, inner = (
                self.real.product(frequencies_hz, shifters) * _direction(rest),
                self.real.weights(frequencies_hz).inner,
            )
            if any(c.kind == "state" and len(c.sides) == 2 for c in shifters):
                amplitude = np.ones_like(amplitude)
        return Weights(amplitude * turn * grid.spread(delay_factor(frequencies_hz - self.center_hz, delay)), inner)
