"""A turntable run's level against angle and frequency, in which beam split is a tilt."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from risctl.report.canvas import Target, canvas, legend
from risctl.report.plots import Curves, draw_curves
from sim.basics import Array

_SPAN_DB = 30


@dataclass(frozen=True, eq=False)
class BeamMap:
    """`levels_db` (2, frequencies, angles) and their `peaks_deg` (2, frequencies): measured, then predicted."""

    user: str
    title: str
    angles_deg: Array
    frequencies_hz: Array
    levels_db: Array
    peaks_deg: Array


def plot_beam_maps(means: Curves, maps: Sequence[BeamMap], target: Target) -> None:
    """The band's mean levels; and under them, for each instrument, measured beside predicted on one colour scale."""
    with canvas(target, 1 + len(maps), 2, (4.5, 3.2)) as (figure, panels):
        for axes in panels[:2]:
            axes.remove()
        draw_curves(figure.add_subplot(panels[2].get_gridspec()[0, :]), means)
        for row, one in enumerate(maps, 1):
            pair, ghz, top_db = panels[2 * row : 2 * row + 2], one.frequencies_hz / 1e9, np.nanmax(one.levels_db)
            for at, (axes, kind) in enumerate(zip(pair, ("measured", "predicted"), strict=True)):
                axes.grid(False)
                scale = {"vmin": top_db - _SPAN_DB, "vmax": top_db, "shading": "nearest", "rasterized": True}
                shown = axes.pcolormesh(one.angles_deg, ghz, one.levels_db[at], **scale)
                axes.plot(one.peaks_deg[at], ghz, color="red", linewidth=1, label="the peak at each frequency")
                axes.set(title=f"{kind} at {one.title}", xlabel="turntable (°)", ylabel="frequency (GHz)")
            figure.colorbar(shown, ax=pair, label="level (dB)")
        legend(figure)
