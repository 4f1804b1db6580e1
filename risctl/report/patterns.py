"""Pictures of radiation: each beam's half-space, and cuts against frequency."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from risctl.report.canvas import canvas
from sim.analysis.lobes import Lobes
from sim.basics import Array

_SCALE = {"origin": "lower", "aspect": "auto", "vmin": -30, "vmax": 0}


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
class Beam:
    """One beam's half-space. `gains_db` [elevation][azimuth] and `lobes` are by state: `ideal`, and `decoded`."""

    label: str
    target_deg: tuple[float, float]
    azimuths_deg: Array = field(repr=False)
    elevations_deg: Array = field(repr=False)
    gains_db: dict[str, Array] = field(repr=False)
    lobes: dict[str, Lobes]


def _draw_half_space(axes: Any, beam: Beam, state: str) -> Any:
    lobes, half = beam.lobes[state], [(axis[1] - axis[0]) / 2 for axis in (beam.azimuths_deg, beam.elevations_deg)]
    extent = (-90 - half[0], 90 + half[0], -90 - half[1], 90 + half[1])
    shown = axes.imshow(beam.gains_db[state], extent=extent, interpolation="bilinear", **_SCALE)
    axes.plot(*beam.target_deg, "+", color="red")
    if not np.isnan(lobes.other_db):
        axes.plot(*lobes.other_deg, "o", color="white", fillstyle="none", markersize=12)
        offset = (-14 * np.sign(lobes.other_deg[0]), 12 if lobes.other_deg[1] < 60 else -18)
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


def plot_patterns(beams: Sequence[Beam], cuts: Sequence[Cut], target: Path | io.BytesIO) -> None:
    """The half-spaces, each ideal one beside its decoded one; the cuts start on a new row."""
    spaces = [(beam, state) for beam in beams for state in beam.gains_db]
    cols = 4 if max(len(spaces), len(cuts)) > 2 else 2
    first_cut = -(-len(spaces) // cols) * cols
    with canvas(target, -(-(first_cut + len(cuts)) // cols), cols, (3.4, 2.8)) as (figure, panels):
        shown = [_draw_half_space(axes, *space) for axes, space in zip(panels, spaces, strict=False)]
        shown += [_draw_cut(axes, cut) for axes, cut in zip(panels[first_cut:], cuts, strict=False)]
        for axes in panels:
            axes.grid(False)
            axes.set_visible(bool(axes.images))
        figure.colorbar(shown[0], ax=panels, label="gain (dB)", shrink=0.8, aspect=30)
