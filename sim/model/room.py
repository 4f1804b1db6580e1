"""What the room does between a surface and one place: echoes, an error of position, and a static path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from sim.basics import Array, C, phasor, squared
from sim.interpolation import interpolated
from sim.model.cable import level_at
from sim.model.terms import Place, Term, Values
from sim.scene import Surface

SHARING_PLACES = 4
"""Fewer places than this may be alike by chance, so what they have in common is not carried to other places."""
SHAPE_ROWS = {"tilt": slice(0, 2), "bend": slice(2, 5), "taper": slice(0, 5)}
"""The rows of `shapes` that each term of a wave weighs. Tilt and bend are phases in radians; taper is in nepers."""


@lru_cache(16)
def shapes(elements: tuple[int, int]) -> Array:
    """x, y, x², xy and y² at each cell, (5, N), each without its mean. x runs from -1 to 1 along a row."""
    y, x = (part.ravel() for part in np.meshgrid(*(np.linspace(-1, 1, n) * (n > 1) for n in elements), indexing="ij"))
    rows = np.array([x, y, x * x, x * y, y * y])
    return np.asarray(rows - rows.mean(1, keepdims=True))


def smooth_waves(tilt: Array, bend: Array, taper: Array, rows: Array, relative_frequencies: Array) -> Array:
    """The factors (M, waves, N) of waves that each have a row of the three terms. A phase grows with the frequency."""
    phase_rad = tilt @ rows[SHAPE_ROWS["tilt"]] + bend @ rows[SHAPE_ROWS["bend"]]
    return np.asarray(phasor(relative_frequencies[:, None, None] * phase_rad) * np.exp(taper @ rows))


def warp(values: Values, surface: Surface, side: int, relative_frequencies: Array) -> Array | None:
    """The smooth factor (M, N) that one side of a surface has toward every place, if it has any."""
    terms = [values.get(Term(name, surface.name, side)) for name in SHAPE_ROWS]
    if all(term is None for term in terms):
        return None
    tilt, bend, taper = (
        np.zeros((1, n)) if term is None else term[None] for term, n in zip(terms, (2, 3, 5), strict=True)
    )
    return smooth_waves(tilt, bend, taper, shapes(surface.elements), relative_frequencies)[:, 0]


def stray_powers(values: Values, surface: str) -> dict[Place, float]:
    """The mean power of a surface's static path at each place where it was fitted, in the units of its terms."""
    terms = (term for term in values if term.name == "stray" and term.array == surface)
    return {
        term.place: float(squared(values[term] + values.get(term.named("stray_ripple"), 0)).mean())
        for term in terms
        if term.place and term.place.position_m
    }


def stray_power_near(values: Values, surface: Surface, place: Place) -> float:
    """The mean power to expect of the static path at a new place; 0 unless enough places are known.

    Its level in decibels is that of the known places, weighted by the inverse fourth power of their distance
    (Shepard). A wave of random size has a mean power that is e^γ times that of its mean level.
    """
    if len(powers := stray_powers(values, surface.name)) < SHARING_PLACES or place.position_m is None:
        return 0.0
    range_m = math.dist(place.position_m, surface.position_m)
    apart_rad = [
        math.hypot(
            math.dist(known.position_m or (), place.position_m) / range_m,
            math.radians((known.angle_deg or 0) - (place.angle_deg or 0)),
        )
        for known in powers
    ]
    levels = np.log(np.array(list(powers.values())) + 1e-300)
    return float(np.exp(np.average(levels, weights=(np.array(apart_rad) + 1e-9) ** -4) + np.euler_gamma))


@dataclass(frozen=True, eq=False)
class Room:
    """The room between one surface and one place. `board_gain` (N,) are the cells' own gains on that side."""

    values: Values
    surface: Surface
    place: Place
    center_hz: float
    board_gain: Array

    def term(self, name: str) -> Term:
        return Term(name, self.surface.name, place=self.place)

    def _value(self, name: str, *shape: int) -> Array:
        return np.asarray(self.values.here(self.term(name)) + np.zeros(shape))

    def _has(self, *names: str) -> bool:
        return any(self.values.here(self.term(name)).ndim for name in names)

    @cached_property
    def order(self) -> Array:
        """The cell (N,) whose place each cell takes: its own, unless another wiring is suspected."""
        return np.asarray(self.values.get(self.term("order"), np.arange(self.surface.grid.size)), int)

    @cached_property
    def shapes(self) -> Array:
        return shapes(self.surface.elements)[:, self.order]

    @cached_property
    def amplitudes(self) -> Array:
        """The complex size of each wave: 1 for the main one, and then each echo's."""
        return np.concatenate([[1], self.values.get(self.term("echo_gain"), ())])

    @property
    def path_gain(self) -> complex:
        """This surface's size and phase against the others that reach the place."""
        return 1 + complex(self._value("path_gain", 1)[0])

    def common(self, frequencies_hz: Array) -> Array:
        """The factor (M, N or 1) that all waves have: the path's gain and delay, and what is known cell by cell."""
        turn_rad = np.outer(frequencies_hz - self.center_hz, self._value("path_delay", 1)) * (-2 * np.pi)
        factor = self.path_gain * phasor(
            turn_rad + np.outer(frequencies_hz, self._value("detour", 1)) * (-2 * np.pi / C)
        )
        if (shares := self.values.get(self.term("shares"))) is not None:
            shares = interpolated(frequencies_hz, self.values[self.term("frequencies")], shares)
            factor = factor * shares / np.where(self.board_gain, self.board_gain, 1)
        return np.asarray(factor)

    def waves(self, frequencies_hz: Array) -> Array:
        """The factors (M, waves, N) on the line of sight that make the main wave and each echo, at a size of 1."""
        count = len(self.amplitudes) - 1
        tilt, bend, taper = (
            np.vstack([self._value(name, size), self._value(f"echo_{name}", count, size)])
            for name, size in zip(SHAPE_ROWS, (2, 3, 5), strict=True)
        )
        delay_s = np.concatenate([[0], self._value("echo_delay", count)])
        waves = smooth_waves(tilt, bend, taper, self.shapes, frequencies_hz / self.center_hz)
        waves *= phasor(-2 * np.pi * np.outer(frequencies_hz - self.center_hz, delay_s))[:, :, None]
        return np.asarray(waves * self.common(frequencies_hz)[:, None])

    def echo(self, frequencies_hz: Array) -> Array | None:
        """The factor (M, N) on each cell's way to this place; None if the line of sight is all there is."""
        if not self._has(*SHAPE_ROWS, "echo_gain", "path_gain", "detour", "shares"):
            return None
        return np.asarray(self.amplitudes @ self.waves(frequencies_hz))

    def stray(self, frequencies_hz: Array) -> Array | None:
        """The static path (M,), in units of the path through one element at the surface's centre.

        Its terms count it as it is read, after the level. Otherwise a fit could shrink them all by raising the level.
        """
        if not self._has("stray", "stray_ripple"):
            return None
        stray = self._value("stray", len(frequencies_hz))
        if (ripple := self.values.get(self.term("stray_ripple"))) is not None:
            # The static path has a delay of its own, whose turn is taken out while it is interpolated.
            known_hz, turn = self.values[self.term("frequencies")], 2 * np.pi * self._value("stray_delay", 1)
            steady = interpolated(frequencies_hz, known_hz, ripple * phasor(turn * known_hz))
            stray = stray + steady * phasor(-turn * np.clip(frequencies_hz, known_hz[0], known_hz[-1]))
        return np.asarray(stray * np.exp(-level_at(self.values, self.place)))


@dataclass(frozen=True, eq=False)
class Rooms:
    """The `Surroundings` of a surface: a room for each user of a scene."""

    values: Values
    surface: Surface
    center_hz: float
    rooms: Sequence[Room]

    def stray(self, frequencies_hz: Array) -> Array | None:
        strays = [room.stray(frequencies_hz) for room in self.rooms]
        return _side_by_side(strays, np.zeros(len(frequencies_hz)), axis=1)

    def echo(self, frequencies_hz: Array) -> Array | None:
        echoes = [room.echo(frequencies_hz) for room in self.rooms]
        return _side_by_side(echoes, np.ones((len(frequencies_hz), self.surface.grid.size)), axis=1)

    def warp(self, frequencies_hz: Array) -> Array | None:
        warps = [warp(self.values, self.surface, side, frequencies_hz / self.center_hz) for side in (0, 1)]
        return _side_by_side(warps, np.ones((len(frequencies_hz), self.surface.grid.size)), axis=0)


def _side_by_side(parts: Sequence[Array | None], neutral: Array, axis: int) -> Array | None:
    if all(part is None for part in parts):
        return None
    return np.stack([neutral if part is None else part for part in parts], axis).astype(complex)
