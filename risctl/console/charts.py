"""Curves as the numbers of an SVG chart: ticks, lines, and what its marker reads at each point."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from risctl.display import NO_SIGNAL_DB, figure
from risctl.report.plots import Curves
from sim.basics import Array

_LEFT, _TOP, _WIDTH, _HEIGHT = 56, 10, 530, 170
_DEEPEST_DB = 80


def polyline(pixels: Array) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in pixels.tolist())


@dataclass(frozen=True)
class Chart:
    """`lines` has the path of each. `readouts` pairs each point's place across with its values in words."""

    curves: Curves
    x_ticks: list[tuple[str, float]]
    y_ticks: list[tuple[str, float]]
    lines: dict[str, str]
    readouts: list[tuple[float, str]]


class _Axis:
    def __init__(self, values: Array, least_span: float, ends: tuple[int, int]) -> None:
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        spare = max(least_span - (high - low), 0) / 2
        self._ticks = np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low - spare, high + spare))
        self._ends = ends

    def pixels(self, values: Array) -> Array:
        return np.asarray(np.interp(values, self._ticks[[0, -1]], self._ends).round(1))

    def ticks(self) -> list[tuple[str, float]]:
        return [(f"{round(tick, 9) + 0:g}", at) for tick, at in zip(self._ticks, self.pixels(self._ticks), strict=True)]


def _path(pixels: Array, joined: bool) -> str:
    """A point that stands alone is closed on itself, which draws a dot."""
    known = np.flatnonzero(np.isfinite(pixels).all(1))
    pieces = np.split(known, np.flatnonzero((np.diff(known) > 1) | (not joined)) + 1)
    return "".join(f"M{polyline(pixels[piece])}{'z' * (len(piece) == 1)}" for piece in pieces)


def _readout(curves: Curves, lines: dict[str, Array], at: int) -> str:
    x_unit, unit = (label.partition("(")[2].rstrip(")") for label in (curves.x_label, curves.y_label))
    levels = (f"{name} {figure(line[at])} {unit}" for name, line in lines.items() if math.isfinite(line[at]))
    return f"{curves.x[at]:.6g} {x_unit}".strip() + f": {', '.join(levels) or 'no signal'}"


def chart(curves: Curves, dots: Collection[str] = ()) -> Chart | None:
    """None without any signal. A null is drawn down to 80 dB under its line's peak, and the marker has its value."""
    lines = {name: np.where(line > NO_SIGNAL_DB, line, np.nan) for name, line in curves.lines.items()}
    if not (lines := {name: line for name, line in lines.items() if np.isfinite(line).any()}):
        return None
    drawn = {name: np.maximum(line, np.nanmax(line) - _DEEPEST_DB) for name, line in lines.items()}
    across = _Axis(curves.x, 1e-3 if len(curves.x) > 1 else 1, (_LEFT, _LEFT + _WIDTH))
    down, x = _Axis(np.array(list(drawn.values())), 2, (_TOP + _HEIGHT, _TOP)), across.pixels(curves.x)
    return Chart(
        curves,
        across.ticks(),
        down.ticks(),
        {name: _path(np.column_stack([x, down.pixels(line)]), name not in dots) for name, line in drawn.items()},
        [(place, _readout(curves, lines, at)) for at, place in enumerate(x.tolist())],
    )
