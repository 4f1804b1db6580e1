"""How a real array differs from its map, in the form that the rounding works with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Protocol, TypeAlias

import numpy as np

from sim.basics import Array
from sim.scene import Grid
from sim.settings import delay_factor


@cache
def _legendre_coefficients(orders: int) -> Array:
    """(powers, orders). NumPy's own evaluation takes ten times as long, and a fit needs thousands."""
    return np.array([np.pad(np.polynomial.legendre.leg2poly(row), (0, orders))[:orders] for row in np.eye(orders)]).T


def over_band(frequencies_hz: Array, span_hz: Array, orders: int) -> Array:
    """Legendre polynomials (M, orders) over a span of frequencies. Outside it, they keep their last value."""
    position = np.interp(frequencies_hz, span_hz, (-1, 1)) * (span_hz[1] > span_hz[0])
    return np.asarray(position[:, None] ** np.arange(orders) @ _legendre_coefficients(orders))


CodeError: TypeAlias = Callable[[Array, Array], Array]
"""A factor on a control's codes: from frequencies (M,) and columns of its table, to (sides or 1, M or 1, columns)."""


@dataclass(frozen=True, eq=False)
class Flaws:
    """`gain` (sides, N) is each element's factor at `center_hz`; `delay_s` (sides, S) tilts it across the band.

    `coupling` (sides, 4, 4) has each side's kernel.
    """

    center_hz: float
    gain: Array
    delay_s: Array
    coupling: Array

    def tilt(self, grid: Grid, frequencies_hz: Array) -> Array:
        """The factor (sides, M, N) that the lines' delay errors give, which is 1 at the centre frequency."""
        return grid.spread(delay_factor(frequencies_hz - self.center_hz, self.delay_s))


class Surroundings(Protocol):
    """What the room adds to a surface. Each method gives the field of `Weights` that has its name."""

    def stray(self, frequencies_hz: Array) -> Array | None: ...

    def echo(self, frequencies_hz: Array) -> Array | None: ...

    def warp(self, frequencies_hz: Array) -> Array | None: ...

    def bearing(self, frequencies_hz: Array) -> Array | None: ...
