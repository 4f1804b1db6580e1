"""The bench as marks in space, and their picture from above and from the side."""

import io
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from risctl.report.canvas import canvas
from sim.basics import SIDES, Array, unit
from sim.scene import BaseStation, Scene, Surface, User

Kind = Literal["path", "surface", "front", "origin", "pointing", "array", "bs", "reflect", "transmit"]
_LEAST_SURFACE, _ARROW = 0.22, 0.13
"""As shares of the bench's span."""
_MOST_NOTES = 10
_STYLES: dict[Kind, tuple[str, dict[str, Any]]] = {
    "path": ("", {"color": "0.65", "linewidth": 0.8, "linestyle": "--"}),
    "surface": ("surface (enlarged if small)", {"color": "black", "linewidth": 2.5}),
    "front": ("its front", {"color": "C2", "linewidth": 1.8}),
    "origin": ("element (0, 0)", {"color": "C3", "marker": "s", "linestyle": ""}),
    "pointing": ("antenna's pointing", {"color": "C4", "linewidth": 1.5}),
    "array": ("", {"color": "C7", "linewidth": 3}),
    "bs": ("base station", {"color": "C7", "marker": "^", "markersize": 10, "linestyle": ""}),
    "reflect": ("user in front", {"color": "C0", "marker": "o", "markersize": 8, "linestyle": ""}),
    "transmit": ("user behind", {"color": "C1", "marker": "D", "markersize": 7, "linestyle": ""}),
}


@dataclass(frozen=True, eq=False)
class Mark:
    """A point or a line, (n, 3). `front` and `pointing` are arrows."""

    kind: Kind
    points_m: Array
    label: str = ""


@dataclass(frozen=True)
class View:
    """The coordinates that run to the right and upward, as indices into [x, y, z]."""

    title: str
    across: int
    upward: int

    def of(self, points_m: Array) -> Array:
        return np.asarray(points_m)[..., [self.across, self.upward]]


def views(scene: Scene) -> tuple[View, View]:
    """The side view looks along the first surface, so that its front and its back are apart."""
    normal = np.abs(scene.surfaces[0].axes[2])
    return View("from above", 0, 1), View("from the side", int(normal[1] > normal[0]), 2)


def places_m(scene: Scene) -> Array:
    return np.array([array.position_m for array in scene.arrays] + [user.position_m for user in scene.users])


def _surface_marks(surface: Surface, span_m: float) -> Iterator[Mark]:
    (right, up, normal), centre = surface.axes, np.array(surface.position_m)
    half_m = np.multiply(surface.elements, surface.pitch_m) / 2
    height, width = half_m * max(1, _LEAST_SURFACE * span_m / 2 / half_m.max())
    corners = centre + np.array([(-1, 1), (1, 1), (1, -1), (-1, -1), (-1, 1)]) @ np.array([width * right, height * up])
    yield Mark("surface", corners, surface.name)
    yield Mark("front", np.array([centre, centre + _ARROW * span_m * normal]))
    yield Mark("origin", corners[:1])


def _end_marks(scene: Scene, end: BaseStation | User, span_m: float) -> Iterator[Mark]:
    place = np.array(end.position_m)
    for surface in scene.surfaces:
        yield Mark("path", np.array([surface.position_m, place]))
    if end.antenna.toward_m is not None:
        yield Mark("pointing", np.array([place, place + _ARROW * span_m * unit(end.antenna.toward_m - place)]))
    if isinstance(end, User):
        nearest = min(scene.surfaces, key=lambda surface: math.dist(surface.position_m, place))
        yield Mark("transmit" if nearest.side_of(end.position_m) else "reflect", place[None], end.name)
        return
    if end.antennas > 1:
        yield Mark("array", place + np.outer([-1, 1], unit(end.axis)) * _ARROW * span_m / 2)
    yield Mark("bs", place[None], end.name)


def marks(scene: Scene, span_m: float | None = None) -> list[Mark]:
    """Arrows and small surfaces are sized for a picture that spans this much, by default the whole bench."""
    span_m = span_m or max(float(np.ptp(places_m(scene), axis=0).max()), 1e-3)
    ends: list[BaseStation | User] = [scene.bs, *scene.users]
    found = [mark for surface in scene.surfaces for mark in _surface_marks(surface, span_m)]
    found += [mark for end in ends for mark in _end_marks(scene, end, span_m)]
    return sorted(found, key=lambda mark: list(_STYLES).index(mark.kind))


def sight_lines(scene: Scene) -> Iterator[tuple[Surface, BaseStation | User, str, float, float, float]]:
    """From each surface to each end: the side, the azimuth°, the elevation° and the distance."""
    ends: list[BaseStation | User] = [scene.bs, *scene.users]
    for surface in scene.surfaces:
        for end in ends:
            yield surface, end, SIDES[surface.side_of(end.position_m)], *surface.direction_of(end.position_m)


def draw_marks(axes: Any, scene: Scene, view: View) -> None:
    for mark in marks(scene):
        (label, style), points = _STYLES[mark.kind], view.of(mark.points_m)
        axes.plot(*points.T, label=label, **style)
        if mark.kind in ("front", "pointing"):
            axes.annotate("", points[1], points[0], arrowprops={"arrowstyle": "-|>", "shrinkB": 0, **style})
        if mark.label:
            backing = {"color": "white", "alpha": 0.7, "pad": 1}
            axes.annotate(mark.label, max(points.tolist()), (8, 6), textcoords="offset points", bbox=backing)
    axes.set(xlabel=f"{'xyz'[view.across]} (m)", ylabel=f"{'xyz'[view.upward]} (m)")


def plot_bench(scene: Scene, target: Path | io.BytesIO) -> None:
    """Each end has its distance and azimuth (from above) or its elevation (from the side), as each surface sees it."""
    with canvas(target, 1, 2, (5.0, 5.2)) as (figure, panels):
        for axes, view in zip(panels, views(scene), strict=True):
            draw_marks(axes, scene, view)
            notes = defaultdict(list)
            for surface, end, _, azimuth, elevation, distance_m in sight_lines(scene):
                text = f"{distance_m:.2f} m, az {azimuth:+.0f}°" if view.upward == 1 else f"el {elevation:+.0f}°"
                notes[end.position_m].append(f"{surface.name}: " * (len(scene.surfaces) > 1) + text)
            for place_m, lines in notes.items() if len(notes) <= _MOST_NOTES else ():
                style = {"textcoords": "offset points", "ha": "center", "va": "top", "fontsize": 8, "color": "0.3"}
                axes.annotate("\n".join(lines), view.of(np.array(place_m)), (0, -9), **style)
            axes.set_title(view.title)
            places = places_m(scene)
            middle, half = view.of(places.min(0) + places.max(0)) / 2, 0.68 * max(np.ptp(places, axis=0).max(), 1e-3)
            axes.set(
                aspect="equal", xlim=middle[0] + half * np.array([-1, 1]), ylim=middle[1] + half * np.array([-1, 1])
            )
        handles, labels = panels[0].get_legend_handles_labels()
        legend = dict(zip(labels, handles, strict=True))
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=4)


def plot_levels(scene: Scene, view: View, axes_m: tuple[Array, Array], dbm: Array, title: str, target: Path) -> None:
    """Levels [upward][across] over a plane, under the bench. The colours span 40 dB."""
    with canvas(target, size=(7, 5.6)) as (figure, (axes,)):
        top = float(np.nanpercentile(dbm, 99.5))
        shown = axes.pcolormesh(*axes_m, dbm, vmin=top - 40, vmax=top, rasterized=True, cmap="magma")
        draw_marks(axes, scene, view)
        axes.set(title=title, aspect="equal", xlim=axes_m[0][[0, -1]], ylim=axes_m[1][[0, -1]])
        figure.colorbar(shown, label="received by a 0 dBi antenna (dBm)", extend="both", shrink=0.85)
