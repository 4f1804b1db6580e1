"""The figures of a beam: where it points, how wide it is, and what else it radiates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sim.basics import Array, decibels, direction_cosines

Direction: TypeAlias = tuple[float, float]
"""Azimuth° and elevation°."""
Gain: TypeAlias = Callable[[Array, Array], Array]
"""The amplitude toward azimuths° and elevations°."""
_CANDIDATES, _MOST_TRIED = 4, 400


@dataclass(frozen=True)
class Lobes:
    """The main lobe is the one that the target lies on. `widths_deg` are its 3 dB widths in azimuth and elevation.

    `other_db` is the highest other lobe, relative to the main one. What does not exist is NaN.
    """

    peak_deg: Direction
    gain_db: float
    widths_deg: tuple[float, float]
    pointing_error_deg: float
    other_db: float
    other_deg: Direction


def peak_angle(angles: Array, levels_db: Array) -> float:
    """Where the levels peak, between the rising angles, by a parabola through the top three."""
    top = int(levels_db.argmax())
    if top in (0, len(angles) - 1):
        return float(angles[top])
    bend, slope, _ = np.polyfit(angles[top - 1 : top + 2] - angles[top], levels_db[top - 1 : top + 2], 2)
    return float(angles[top] - slope / (2 * bend)) if bend < 0 else float(angles[top])


def _apart_deg(one: Direction, other: Direction) -> float:
    return math.degrees(2 * math.asin(min(np.linalg.norm(direction_cosines(*one) - direction_cosines(*other)) / 2, 1)))


def _pointing_error_deg(peak: Direction, target: Direction, shape: tuple[int, int]) -> float:
    """A single row or column of cells steers only along its own length, so only the error along it counts there."""
    if min(shape) > 1:
        return _apart_deg(peak, target)
    along = 0 if shape[0] == 1 else 1
    return abs(math.degrees(math.asin(direction_cosines(*peak)[along]) - math.asin(direction_cosines(*target)[along])))


def _top(gain: Gain, start: Direction, step_deg: float) -> tuple[Direction, float]:
    """The peak of the lobe that a direction lies on, and its height. Where the gain is flat, the direction stays."""
    here, offsets = np.array(start), np.array([(a, e) for a in (0, -1, 1) for e in (0, -1, 1)])
    while True:
        around = np.clip(here + step_deg * offsets, -90, 90)
        levels = gain(*around.T)
        if levels.max() > levels[0] * (1 + 1e-9):
            here = around[levels.argmax()]
        elif (step_deg := step_deg / 4) < 1e-3:
            return (float(here[0]), float(here[1])), float(levels[0])


def _width_deg(gain: Gain, peak: Direction, height: float, axis: int, step_deg: float) -> float:
    edges = []
    for end in (-90, 90):
        angles = np.linspace(peak[axis], end, 2 + int(4 * abs(end - peak[axis]) / step_deg))
        other = np.full(len(angles), peak[1 - axis])
        levels = (gain(other, angles) if axis else gain(angles, other)) / height
        if not (under := np.flatnonzero(levels < 0.5**0.5)).size:
            return math.nan
        pair = [under[0], under[0] - 1]
        edges.append(np.interp(0.5**0.5, levels[pair], angles[pair]))
    return float(edges[1] - edges[0])


def _grid_peaks(levels: Array) -> Array:
    """The (row, column) of each point that no neighbour exceeds, highest first."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(levels, 1), (3, 3)).max((2, 3))
    places = np.argwhere(levels >= around * (1 - 1e-9))
    return places[np.argsort(-levels[tuple(places.T)])]


def _joined(gain: Gain, one: Direction, other: Direction, level: float) -> bool:
    """Whether no dip below `level` parts two directions. A single row's lobe is a ridge that curves in azimuth."""
    right, up = np.linspace(direction_cosines(*one)[:2], direction_cosines(*other)[:2], 64).T
    across = np.clip(right / np.sqrt(np.maximum(1 - up**2, 1e-12)), -1, 1)
    return bool(gain(np.degrees(np.arcsin(across)), np.degrees(np.arcsin(up))).min() > 0.98 * level)


def find_lobes(
    gain: Gain,
    axes_deg: tuple[Array, Array],
    levels: Array,
    target: Direction,
    spared: Sequence[Direction],
    shape: tuple[int, int],
) -> Lobes:
    """`levels` [elevation][azimuth] is the gain on a grid with the axes (azimuths, elevations).

    Lobes that the `spared` directions lie on serve other users, and do not count as another lobe.
    `shape` is the surface's rows and columns.
    """
    step_deg, nowhere = min(float(axis[1] - axis[0]) for axis in axes_deg), (math.nan, math.nan)
    peak, height = _top(gain, target, step_deg)
    if not height > 0:
        return Lobes(nowhere, -math.inf, nowhere, math.nan, math.nan, nowhere)
    meant = [peak, *(_top(gain, direction, step_deg)[0] for direction in spared)]
    others: list[tuple[float, Direction]] = []
    for row, column in _grid_peaks(levels)[:_MOST_TRIED]:
        found, level = _top(gain, (axes_deg[0][column], axes_deg[1][row]), step_deg)
        if not any(_joined(gain, found, direction, level) for direction in meant):
            others.append((level, found))
        if len(others) == _CANDIDATES:
            break
    level, other = max(others, default=(math.nan, nowhere))
    widths = _width_deg(gain, peak, height, 0, step_deg), _width_deg(gain, peak, height, 1, step_deg)
    other_db = float(decibels(level / height)) if others else math.nan
    return Lobes(peak, float(decibels(height)), widths, _pointing_error_deg(peak, target, shape), other_db, other)
