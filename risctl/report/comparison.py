"""Pictures of what delay lines are good for: beam split before and after, and a bench beside its alternatives."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from risctl.report.canvas import Target, canvas, legend
from sim.basics import Array

BeamSplit: TypeAlias = dict[str, tuple[Array, Array, Array]]
"""For each beam: the frequencies in GHz, and its array gain in dB without delay lines and with them."""
_MOST_COLUMNS = 3


def _draw_beams(panels: Sequence[Any], beams: BeamSplit) -> None:
    for axes, (title, (ghz, before_db, after_db)) in zip(panels, beams.items(), strict=False):
        marker = "." if len(ghz) < 40 else ""
        axes.plot(ghz, before_db, "--", marker=marker, color="C3", label="no delay lines")
        axes.plot(ghz, after_db, marker=marker, color="C0", label="the bench as it is")
        axes.set(title=title, xlabel="frequency (GHz)", ylabel="array gain (dB)")
    for axes in panels[len(beams) :]:
        axes.set_visible(False)


def _shape(beams: BeamSplit) -> tuple[int, int]:
    return -(-len(beams) // _MOST_COLUMNS), min(max(len(beams), 1), _MOST_COLUMNS)


def plot_beam_split(beams: BeamSplit, target: Target) -> None:
    rows, cols = _shape(beams)
    with canvas(target, rows, cols, (9 / max(cols, 2), 2.8)) as (figure, panels):
        _draw_beams(panels, beams)
        legend(figure)


def plot_comparison(values: Mapping[str, tuple[float, float]], unit: str, beams: BeamSplit, target: Target) -> None:
    """The beams' split, above each case's ideal and decoded value."""
    (rows, cols), bar_rows = _shape(beams), 2
    with canvas(target, rows + bar_rows, cols, (9 / cols, 2.5), shows="a comparison") as (figure, panels):
        _draw_beams(panels[: rows * cols], beams)
        for axes in panels[rows * cols :]:
            axes.remove()
        axes = figure.add_subplot(panels[0].get_gridspec()[rows:, :])
        (ideal, decoded), places = np.transpose(list(values.values())), -np.arange(len(values))
        axes.barh(places, ideal, color="0.8", label="ideal")
        axes.barh(places, decoded, height=0.45, color="C2", label="decoded")
        axes.set_yticks(places, list(values))
        axes.set(xlabel=unit, axisbelow=True)
        legend(figure, 4)
