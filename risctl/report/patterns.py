"""Pictures of radiation: each beam's half-space, and cuts against frequency."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from risctl.report.canvas import Target, canvas, legend
from sim.analysis.lobes import Lobes
from sim.basics import Array

_SCALE = {"origin": "lower", "aspect": "auto", "vmin": -30, "vmax": 0}
_LINES: dict[str, dict[str, Any]] = {
    "ideal": {"color": "0.4", "linestyle": "--", "linewidth": 1},
    "decoded": {"color": "C0", "linewidth": 1.3},
    "measured": {"color": "C3", "linestyle": "", "marker": "o", "markersize": 3},
}
_SPAN_DB = 40


@dataclass(frozen=True, eq=False)
class Cut:
    """One chain's or side's `gain_db` (frequencies, angles); 0 dB is a lossless array in perfect focus.

    A surface's angle is the azimuth at `elevation_deg`. `targets_deg` has the angles of what lies that way.
    """

    array: str
    part: str
    elevation_deg: float
    frequencies_hz: Array = field(repr=False)
    angles_deg: Array = field(repr=False)
    gain_db: Array = field(repr=False)
    targets_deg: dict[str, float]


@dataclass(frozen=True, eq=False)
class LineCut:
    """`lines` has the angles in degrees and the levels in dB, by state: `ideal`, `decoded` and `measured`."""

    title: str
    angle: str
    level: str
    lines: dict[str, tuple[Array, Array]] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Beam:
    """One beam's half-space. `gains_db` [elevation][azimuth] and `lobes` are by state: `ideal`, and `decoded`."""

    label: str
    target_deg: tuple[float, float]
    azimuths_deg: Array = field(repr=False)
    elevations_deg: Array = field(repr=False)
    gains_db: dict[str, Array] = field(repr=False)
    lobes: dict[str, Lobes]
    cuts: list[LineCut] = field(default_factory=list, repr=False)
    """Through its target, in azimuth and in elevation."""


def _draw_half_space(axes: Any, beam: Beam, state: str) -> Any:
    lobes, half = beam.lobes[state], [(axis[1] - axis[0]) / 2 for axis in (beam.azimuths_deg, beam.elevations_deg)]
    extent = (-90 - half[0], 90 + half[0], -90 - half[1], 90 + half[1])
    shown = axes.imshow(beam.gains_db[state], extent=extent, interpolation="bilinear", **_SCALE)
    axes.plot(*beam.target_deg, "+", color="red")
    if not np.isnan(lobes.other_db):
        axes.plot(*lobes.other_deg, "o", color="white", fillstyle="none", markersize=12)
        above = lobes.other_deg[1] < -60 or beam.target_deg[1] - 3 < lobes.other_deg[1] < 60
        offset = (-14 * np.sign(lobes.other_deg[0]), 12 if above else -18)
        label = {"textcoords": "offset points", "color": "white", "ha": "center"}
        axes.annotate(f"{lobes.other_db:.1f} dB", lobes.other_deg, offset, **label)
    axes.set(
        title=f"{beam.label}, {state}", xlabel="azimuth (°)", ylabel="elevation (°)", xlim=(-90, 90), ylim=(-90, 90)
    )
    return shown


def _draw_cut(axes: Any, cut: Cut) -> Any:
    """Near its peak. A beam that stays put is a vertical stripe; beam split tilts it."""
    ghz = cut.frequencies_hz / 1e9
    half = (ghz[1] - ghz[0]) / 2 if len(ghz) > 1 else ghz[0] * 1e-3
    shown = axes.imshow(cut.gain_db, extent=(-90, 90, ghz[0] - half, ghz[-1] + half), interpolation="nearest", **_SCALE)
    is_bs, dark = cut.array == "bs", cut.gain_db.max() < -30
    lobe = cut.angles_deg[(cut.gain_db > cut.gain_db.max() - 4).any(0)]
    margin = 180 if dark else 2.5 * np.ptp(lobe) + 2
    low, high = max(lobe[0] - margin, -90), min(lobe[-1] + margin, 90)
    for name, angle in cut.targets_deg.items():
        if low < angle < high:
            axes.axvline(angle, color="red", linewidth=0.8, linestyle="--")
            label = {"ha": "center", "va": "top", "bbox": {"color": "white", "pad": 1}}
            axes.text(angle, 0.97, name, transform=axes.get_xaxis_transform(), **label)
    note = " (off)" if dark else "" if is_bs else f", elevation {cut.elevation_deg:.0f}°"
    axes.set(title=f"{cut.array} {cut.part}{note}", xlim=(low, high), ylabel="frequency (GHz)")
    axes.set_xlabel("angle from broadside (°)" if is_bs else "azimuth (°)")
    return shown


def as_polar(figure: Any, axes: Any) -> Any:
    """Polar axes in the place of these, with 0° at the top, growing clockwise."""
    polar = figure.add_subplot(axes.get_subplotspec(), projection="polar", theta_offset=np.pi / 2, theta_direction=-1)
    axes.remove()
    return polar


def _draw_line_cut(flat: Any, polar: Any, cut: LineCut) -> None:
    top = 5 * np.ceil(max(levels.max() for _, levels in cut.lines.values()) / 5 + 0.05)
    for state, (angles, levels) in cut.lines.items():
        flat.plot(angles, levels, label=state, **_LINES[state])
        polar.plot(np.radians(angles), np.maximum(levels, top - _SPAN_DB), **_LINES[state])
    reach = 90 if max(np.abs(angles).max() for angles, _ in cut.lines.values()) <= 90 else 180
    flat.set(title=cut.title, xlabel=cut.angle, ylabel=cut.level, ylim=(top - _SPAN_DB, top))
    polar.set(thetamin=-reach, thetamax=reach, rlim=(top - _SPAN_DB, top), rticks=top - np.arange(0, _SPAN_DB, 10))
    polar.set_title(cut.angle, y=0.9 if reach == 90 else 1.08)
    polar.tick_params(labelsize=7)


def plot_patterns(beams: Sequence[Beam], lines: Sequence[LineCut], cuts: Sequence[Cut], target: Target) -> None:
    """Half-spaces, ideal beside decoded; line cuts, flat beside polar; cuts against frequency. Each starts a row."""
    spaces = [(beam, state) for beam in beams for state in beam.gains_db]
    cols = 4 if max(len(spaces), len(cuts)) > 2 else 2
    first_line = -(-len(spaces) // cols) * cols
    first_cut = first_line + -(-2 * len(lines) // cols) * cols
    with canvas(target, -(-(first_cut + len(cuts)) // cols), cols, (3.8, 2.9), shows="beams") as (figure, panels):
        shown = [_draw_half_space(axes, *space) for axes, space in zip(panels, spaces, strict=False)]
        shown += [_draw_cut(axes, cut) for axes, cut in zip(panels[first_cut:], cuts, strict=False)]
        for image in shown:
            image.axes.grid(False)
        if shown:  # all of them have one scale
            place = {"shrink": cols / len(panels), "anchor": (0, 1), "pad": 0.01}
            figure.colorbar(shown[0], ax=[image.axes for image in shown], label="gain (dB)", **place)
        for at, line in zip(range(first_line, first_cut, 2), lines, strict=False):
            _draw_line_cut(panels[at], as_polar(figure, panels[at + 1]), line)
        for axes in panels:
            axes.set_visible(bool(axes.images or axes.lines))
        legend(figure)
