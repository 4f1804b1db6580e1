"""The codes that give the largest sum, exactly, for many sums at once.

Each slot adds its share times the value of its state. At the optimum every slot reaches as far as it can in the
direction of the sum, so it sits on a corner of its values' convex hull. As that direction turns once round, each slot
moves from corner to corner; sorting those moves gives every candidate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sim.basics import Array

TURN = 2 * np.pi


def hull_corners(values: Array) -> Array:
    """The indices of the corners of the complex values' convex hull, anticlockwise (Andrew's monotone chain)."""
    points = values.round(12)
    order = np.unique(points, return_index=True)[1].tolist()
    corners: list[int] = []
    for run in (order, order[::-1]):
        chain: list[int] = []
        for at in run:
            while (
                len(chain) > 1
                and ((points[chain[-1]] - points[chain[-2]]).conjugate() * (points[at] - points[chain[-2]])).imag
                <= 1e-12
            ):
                chain.pop()
            chain.append(at)
        corners += chain[:-1]
    return np.array(corners or order)


@dataclass(frozen=True, eq=False)
class Choice:
    """Slots that choose among the same states: `values` (H,) anticlockwise, and their `codes` (controls, H)."""

    slots: Array
    values: Array
    codes: Array

    @classmethod
    def of(cls, slots: Array, tables: Sequence[tuple[Array, Array]]) -> "Choice":
        """For controls whose values multiply; each of `tables` has a control's allowed codes, and their values."""
        values, codes = np.ones(1, complex), np.zeros((0, 1), int)
        for allowed, table in tables:
            kept = hull_corners(table)
            values = np.outer(values, table[kept]).ravel()
            codes = np.vstack([codes.repeat(len(kept), axis=1), np.tile(allowed[kept], codes.shape[1])])
            kept = hull_corners(values)
            values, codes = values[kept], codes[:, kept]
        first = int((np.angle((values - np.roll(values, 1)) * -1j) % TURN).argmin())
        return cls(slots, np.roll(values, -first), np.roll(codes, -first, axis=1))

    @cached_property
    def _steps(self) -> Array:
        return np.asarray(self.values - np.roll(self.values, 1))

    @cached_property
    def _takes_over(self) -> Array:
        """The direction, rising, from which on each corner reaches furthest."""
        return np.asarray(np.angle(self._steps * -1j) % TURN)

    def moves(self, shares: Array) -> tuple[Array, Array, Array]:
        """For shares (D, slots): each move's direction and step, (D, slots, H), and the states before the first."""
        directions = (np.angle(shares) % TURN)[..., None] + self._takes_over
        wrapped = directions >= TURN
        directions -= TURN * wrapped
        return directions, shares[..., None] * self._steps, len(self.values) - 1 - wrapped.sum(-1)

    def facing(self, shares: Array, direction: Array) -> Array:
        """The state (D, slots) that reaches furthest toward each `direction` (D,)."""
        return np.asarray(
            np.searchsorted(self._takes_over, (direction[:, None] - np.angle(shares)) % TURN, "right") - 1
        )


def best_direction(choices: Sequence[Choice], shares: Array, static: Array) -> Array:
    """The angle (D,) of the largest static + Σ share·value, for shares (D, slots) and static (D,)."""
    directions, steps, start = [], [], static
    for choice in choices:
        own = shares[:, choice.slots]
        when, step, before = choice.moves(own)
        directions.append(when.reshape(len(shares), -1))
        steps.append(step.reshape(len(shares), -1))
        start = start + (own * choice.values[before]).sum(1)
    rows = np.arange(len(shares))
    order = np.concatenate(directions, axis=1).argsort(1)
    sums = np.concatenate(steps, axis=1)[rows[:, None], order].cumsum(1) + start[:, None]
    return np.asarray(np.angle(sums[rows, np.abs(sums).argmax(1)]))
