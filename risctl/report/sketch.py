"""The bench as marks in space, and their picture from above and from the side."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from risctl.report.canvas import Target, canvas, lay_out, legend
from risctl.report.patterns import as_polar
from sim.antenna import GainTable
from sim.basics import SIDES, Array, unit
from sim.scene import BaseStation, Scene, Surface, User

Kind = Literal["path", "surface", "front", "origin", "pointing", "array", "bs", "reflect", "transmit"]
_LEAST_SURFACE, _ARROW = 0.22, 0.13
"""As shares of the bench's span."""
_MOST_NOTES = 10
_PATTERN_SPAN_DB = 40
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
    axes.set(xlabel=f"{'xyz'[view.across]} (m)", ylabel=f"{'xyz'[view.upward]} (m)")


def label_marks(axes: Any, scene: Scene, view: View, notes: dict[str, str]) -> None:
    """Each name goes to the nearest free place around its mark, so the axes must have their final size."""
    from matplotlib.transforms import Bbox

    shown = [(mark, axes.transData.transform(view.of(mark.points_m))) for mark in marks(scene) if mark.kind != "path"]
    taken = [Bbox([points.min(0), points.max(0)]).padded(7) for _, points in shown]
    for mark, _ in (pair for pair in shown if pair[0].label):
        backing = {"color": "white", "alpha": 0.75, "pad": 1}
        style = {"textcoords": "offset pixels", "fontsize": 8, "ha": "center", "va": "center", "bbox": backing}
        at, text = view.of(mark.points_m[:4].mean(0)), mark.label + notes.get(mark.label, "")
        size = (trial := axes.annotate(text, at, (0, 0), **style)).get_window_extent().padded(2)
        trial.remove()
        turns = np.exp(2j * np.pi * np.arange(1, 17) / 16)
        gaps = np.arange(0.1, 1.6, 0.12) * axes.figure.dpi
        offsets = [np.array([z.real, z.imag]) * (size.size / 2 + gap) for gap in gaps for z in turns]

        def crowding(box: Any) -> int:
            return int(box.count_overlaps(taken) + (axes.bbox.count_contains(box.corners()) < 4))

        offset = min(offsets, key=lambda offset, size=size: crowding(size.translated(*offset)))  # type: ignore[misc]
        taken.append(size.translated(*offset))
        style |= {"textcoords": "offset points", "arrowprops": {"arrowstyle": "-", "color": "0.5", "linewidth": 0.5}}
        axes.annotate(text, at, offset * 72 / axes.figure.dpi, **style).set_in_layout(False)


def antenna_patterns(scene: Scene) -> dict[str, GainTable]:
    ends: list[BaseStation | User] = [scene.bs, *scene.users]
    return {end.name: end.antenna.table for end in ends if end.antenna.table}


def _draw_antenna(flat: Any, polar: Any, names: str, table: GainTable) -> None:
    angles_deg, peak_dbi = np.linspace(-180, 180, 721), float(np.max(table.gain_db))
    ends = (peak_dbi - _PATTERN_SPAN_DB, peak_dbi + 2)
    for vertical, (plane, dashes) in enumerate({"horizontal cut": "-", "vertical cut": "--"}.items()):
        level = table.cut_db(angles_deg, bool(vertical))
        flat.plot(angles_deg, level, dashes, color=f"C{5 + 4 * vertical}", label=plane)
        polar.plot(np.radians(angles_deg), np.maximum(level, ends[0]), dashes, color=f"C{5 + 4 * vertical}")
    widths = " × ".join(f"{table.width_deg(vertical):.0f}°".replace("nan", "360") for vertical in (False, True))
    flat.set(title=f"{names}: peak {peak_dbi:.1f} dBi, {widths} wide at -3 dB", ylabel="gain (dBi)", ylim=ends)
    flat.set(xlabel="angle from the boresight, to the right or upward (°)", xticks=range(-180, 181, 60))
    polar.set(rlim=ends, rticks=10 * np.arange(np.ceil(ends[0] / 10), ends[1] / 10))


def plot_bench(scene: Scene, target: Target) -> None:
    """Each end has its distance and azimuth (from above) or its elevation (from the side), as each surface sees it.

    Below come the antennas that have a pattern file.
    """
    patterns, places = antenna_patterns(scene), places_m(scene)
    distinct = list(dict.fromkeys(patterns.values()))[:_MOST_NOTES]
    with canvas(target, 1 + len(distinct), 2, (5.4, 5.4 if not distinct else 4.6), shows="a bench") as (figure, panels):
        for axes, view in zip(panels, views(scene), strict=False):
            draw_marks(axes, scene, view)
            middle, half = view.of(places.min(0) + places.max(0)) / 2, 0.85 * max(np.ptp(places, axis=0).max(), 1e-3)
            xlim, ylim = middle[:, None] + half * np.array([-1, 1])
            axes.set(title=view.title, aspect="equal", xlim=xlim, ylim=ylim)
        for row, table in enumerate(distinct, 1):
            names = ", ".join(name for name in patterns if patterns[name] == table)
            _draw_antenna(panels[2 * row], as_polar(figure, panels[2 * row + 1]), names, table)
        legend(figure, 4)
        lay_out(figure)
        for axes, view in zip(panels, views(scene), strict=False):
            notes: dict[str, str] = {}
            for surface, end, _, azimuth, elevation, distance_m in sight_lines(scene):
                text = f"{distance_m:.2f} m, az {azimuth:+.0f}°" if view.upward == 1 else f"el {elevation:+.0f}°"
                notes[end.name] = (
                    notes.get(end.name, "") + "\n" + f"{surface.name}: " * (len(scene.surfaces) > 1) + text
                )
            label_marks(axes, scene, view, notes if len(notes) * len(scene.surfaces) <= _MOST_NOTES else {})


def plot_levels(scene: Scene, view: View, axes_m: tuple[Array, Array], dbm: Array, title: str, target: Path) -> None:
    """Levels [upward][across] over a plane, under the bench. The colours span 40 dB."""
    with canvas(target, size=(7, 5.6), shows="coverage") as (figure, (axes,)):
        top = float(np.nanpercentile(dbm, 99.5))
        shown = axes.pcolormesh(*axes_m, dbm, vmin=top - 40, vmax=top, rasterized=True, cmap="magma")
        draw_marks(axes, scene, view)
        axes.set(title=title, aspect="equal", xlim=axes_m[0][[0, -1]], ylim=axes_m[1][[0, -1]])
        figure.colorbar(shown, label="received by a 0 dBi antenna (dBm)", extend="both", shrink=0.85)
        lay_out(figure)
        label_marks(axes, scene, view, {})
