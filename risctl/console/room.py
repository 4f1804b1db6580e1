"""The pictures of the bench: what each one frames, and where its marks and their names stand."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from risctl.console.charts import polyline
from risctl.report.sketch import Mark, View, marks, places_m, views
from sim.basics import Array
from sim.scene import Scene

WIDTH = 400
_LETTER = np.array([8.5, 16.0])
"""The width and height in pixels that one letter of a name is given."""
_MARK_RADIUS = 9
_LOOSEST = 1.5
"""A picture zooms back in once it could be drawn larger by this factor."""


@dataclass(frozen=True, eq=False)
class Frame:
    """A view of the room in pixels: `corner_m` is at the top left."""

    view: View
    corner_m: Array
    pixels_per_m: float
    height: int

    @classmethod
    def around(cls, view: View, places: Array, height: int | None = None) -> "Frame":
        """Without a `height` in pixels, the picture is as high as the places need, and never higher than wide."""
        span_m = np.ptp(places, axis=0).max()
        low, high = view.of(places).min(0) - 0.2 * span_m, view.of(places).max(0) + 0.2 * span_m
        scale = min((WIDTH, height or 0.8 * WIDTH) / (high - low))
        height = height or round((high[1] - low[1]) * scale)
        return cls(view, (low + high + np.array([-WIDTH, height]) / scale) / 2, scale, height)

    def pixels(self, points_m: Array) -> Array:
        return np.asarray((self.view.of(points_m) - self.corner_m) * (self.pixels_per_m, -self.pixels_per_m))

    def holds(self, points_m: Array) -> bool:
        return bool(((self.pixels(points_m) >= 0) & (self.pixels(points_m) <= (WIDTH, self.height))).all())


def _framed_m(scene: Scene) -> Array:
    """A far base station is left outside, for the users would be too close together to drag."""
    places = places_m(scene)
    return places[1:] if np.ptp(places, axis=0).max() > 3 * np.ptp(places[1:], axis=0).max() else places


def frames_for(scene: Scene, present: list[Frame], is_dragging: bool) -> list[Frame]:
    """The `present` frames while they suit the scene. Under a drag they stay put.

    New frames keep the heights of the present ones, so that nothing below the pictures moves.
    """
    if present and is_dragging:
        return present
    if not present:
        return [Frame.around(view, _framed_m(scene)) for view in views(scene)]
    fitted = [Frame.around(frame.view, _framed_m(scene), frame.height) for frame in present]
    if not all(frame.holds(places_m(scene)[1:]) for frame in present):
        return fitted
    is_loose = any(new.pixels_per_m > _LOOSEST * old.pixels_per_m for new, old in zip(fitted, present, strict=True))
    return fitted if is_loose else present


@dataclass(frozen=True, eq=False)
class Name:
    """A mark's name. `middle` is where it is written, and a line leads from there to `anchor` if that is `far`."""

    text: str
    anchor: list[float]
    middle: list[float]
    far: bool


@dataclass(frozen=True, eq=False)
class Picture:
    """`shapes` has each mark with its outline and its rightmost point, and `beams` each beam's outline."""

    frame: Frame
    shapes: list[tuple[Mark, str, list[float]]]
    names: list[Name]
    beams: dict[str, str]


def _names(frame: Frame, anchors: Mapping[str, list[float]]) -> list[Name]:
    """Each name goes to the nearest place round its mark where it covers no other name and no mark."""
    size = np.array([WIDTH, frame.height])
    inside = {text: np.array(at) for text, at in anchors.items() if (np.clip(at, 0, size) == at).all()}
    middles = [np.array([WIDTH / 2, 9]), *inside.values()]  # the picture's title comes first
    halves = [np.array([WIDTH / 2, 9]), *[np.full(2, _MARK_RADIUS)] * len(inside)]
    turns = [(1, -1), (-1, -1), (1, 1), (-1, 1), (0, -1), (0, 1), (1, 0), (-1, 0)]
    gaps, directions = map(np.array, zip(*itertools.product(range(_MARK_RADIUS, 100, 16), turns), strict=True))
    names = []
    for text, anchor in inside.items():
        half = _LETTER * (len(text), 1) / 2
        tries = np.clip(anchor + directions * (half + gaps[:, None]), half, np.maximum(size - half, half))
        covered = (np.abs(tries[:, None] - middles) < half + np.array(halves)).all(2).sum(1)
        best = int(covered.argmin())
        middles.append(tries[best])
        halves.append(half)
        names.append(Name(text, anchor.tolist(), tries[best].round(1).tolist(), bool(gaps[best] > _MARK_RADIUS)))
    return names


def picture(frame: Frame, scene: Scene, beams_m: Mapping[str, Array]) -> Picture:
    outlines = [(mark, frame.pixels(mark.points_m).round(1)) for mark in marks(scene, 0.7 * WIDTH / frame.pixels_per_m)]
    shapes = [(mark, polyline(pixels), max(pixels.tolist())) for mark, pixels in outlines]
    anchors = {mark.label: point for mark, _, point in shapes if mark.label}
    beams = {name: polyline(frame.pixels(points_m)) for name, points_m in beams_m.items()}
    return Picture(frame, shapes, _names(frame, anchors), beams)
