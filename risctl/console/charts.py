"""Curves as the numbers of an SVG chart: ticks, lines, and what its marker reads at each point."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from risctl.display import NO_SIGNAL_DB, figure
from risctl.report.plots import Curves
from sim.basics import Array

_LEFT, _TOP, _WIDTH, _HEIGHT = 66, 10, 520, 170
_DEEPEST_DB = 80


def polyline(pixels: Array) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in pixels.tolist())


@dataclass(frozen=True)
class Chart:
    """`lines` has the path of each line, and `bars` that of its error bars.

    `readouts` has for each point a key that stays as the data grow, its place across, and its values in words.
    """

    curves: Curves
    x_ticks: list[tuple[str, float]]
    y_ticks: list[tuple[str, float]]
    lines: dict[str, str]
    bars: dict[str, str]
    readouts: list[tuple[float, float, str]]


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
    levels = []
    for name, line in lines.items():
        margin = f" ± {curves.margins[name][at]:.2f}" if name in curves.margins else ""
        if math.isfinite(line[at]):
            levels.append(f"{name} {figure(line[at])}{margin} {unit}")
    place = f"{curves.x[at]:.6g} {x_unit}" if x_unit else f"{curves.x_label} {curves.x[at]:.6g}"
    return f"{place}: {', '.join(levels) or 'no signal'}"


def _bars(x: Array, lows: Array, highs: Array) -> str:
    known = np.isfinite(lows + highs)
    return "".join(f"M{at} {low}V{high}" for at, low, high in np.column_stack([x, lows, highs])[known].tolist())


def chart(curves: Curves, dots: Collection[str] = (), keys: Array | None = None) -> Chart | None:
    """None without any signal. A null is drawn down to 80 dB under its line's peak, and the marker has its value.

    `keys` tell the points apart, where their x does not stay the same. A point whose key is NaN only breaks the lines.
    """
    lines = {name: np.where(line > NO_SIGNAL_DB, line, np.nan) for name, line in curves.lines.items()}
    if not (lines := {name: line for name, line in lines.items() if np.isfinite(line).any()}):
        return None
    drawn = {name: np.maximum(line, np.nanmax(line) - _DEEPEST_DB) for name, line in lines.items()}
    spans = {name: (drawn[name] - bar, drawn[name] + bar) for name, bar in curves.margins.items() if name in drawn}
    across = _Axis(curves.x, 1e-3 if len(curves.x) > 1 else 1, (_LEFT, _LEFT + _WIDTH))
    extremes = np.array([*drawn.values(), *(end for ends in spans.values() for end in ends)])
    down, x = _Axis(extremes[np.isfinite(extremes)], 2, (_TOP + _HEIGHT, _TOP)), across.pixels(curves.x)
    points = enumerate(zip((curves.x if keys is None else keys).tolist(), x.tolist(), strict=True))
    return Chart(
        curves,
        across.ticks(),
        down.ticks(),
        {name: _path(np.column_stack([x, down.pixels(line)]), name not in dots) for name, line in drawn.items()},
        {name: _bars(x, *map(down.pixels, ends)) for name, ends in spans.items()},
        [(key, place, _readout(curves, lines, at)) for at, (key, place) in points if math.isfinite(key)],
    )
