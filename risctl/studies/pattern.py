"""Gain against angle and frequency."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, some
from risctl.errors import InputError
from risctl.files.image import Image
from risctl.files.settings import Settings
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike, check_output
from risctl.planning.design import design, realised, rounded
from risctl.report.canvas import PICTURES
from risctl.report.patterns import Beam, Cut, LineCut, plot_patterns
from risctl.studies.half_space import beam_table, beams
from risctl.studies.turned import logged_gains, table_gains, turned_cut
from sim.analysis.pattern import bs_pattern, surface_pattern
from sim.basics import SIDES, Array, decibels, unit
from sim.scene import Scene
from sim.settings import Response
from sim.threads import one_thread

_FREQUENCIES, _DARK_DB = 21, -60


class Pattern(Shown, list[Cut]):
    """The cuts. `beams` has each beam's half-space and its figures, and `lines` the line cuts."""

    def __init__(self, cuts: list[Cut], beams: list[Beam], lines: Sequence[LineCut] = ()) -> None:
        super().__init__(cuts)
        self.beams, self.lines = beams, lines

    def _brief(self) -> str:
        return f"{len(self)} cuts; beams {some(beam.label for beam in self.beams)}"

    def tables(self) -> list[Summary]:
        return [beam_table(self.beams)]


def _states(bench: Bench, source: Settings | Image) -> dict[str, Sequence[Response]]:
    """An image beside the bench's own design, or settings beside what the boards make of them."""
    objective = bench.chosen_objective(source.objective)
    if isinstance(source, Image):
        decoded = realised(bench, source).arrays
        return {"ideal": design(bench, objective).settings.values.arrays, "decoded": decoded}
    states: dict[str, Sequence[Response]] = {"ideal": source.for_bench(bench).arrays}
    return states | ({"decoded": rounded(bench, source, objective).arrays} if bench.mounts else {})


def _angles(wavelengths: float) -> Array:
    """Four or more to a beamwidth."""
    return np.linspace(-90, 90, 180 * max(2, math.ceil(wavelengths / 14)) + 1)


def _bs_cuts(scene: Scene, response: Response, frequencies_hz: Array) -> list[Cut]:
    bs, angles = scene.bs, _angles(scene.bs.antennas / 2)
    gains = decibels(bs_pattern(scene, response, frequencies_hz, np.radians(angles)))
    targets = {
        s.name: math.degrees(math.asin(np.clip(unit(np.subtract(s.position_m, bs.position_m)) @ unit(bs.axis), -1, 1)))
        for s in scene.surfaces
    }
    return [
        Cut("bs", f"chain {chain}", 0.0, frequencies_hz, angles, gains[:, chain], targets)
        for chain in range(bs.rf_chains)
    ]


def _surface_cut(
    scene: Scene,
    index: int,
    response: Response,
    side: int,
    frequencies_hz: Array,
    elevation_deg: float | None,
) -> Cut:
    surface = scene.surfaces[index]
    elevations, azimuths = (
        _angles(n * pitch / scene.band.wavelength_m) for n, pitch in zip(surface.elements, surface.pitch_m, strict=True)
    )
    if elevation_deg is None:
        grid = np.meshgrid(azimuths[::2], elevations[::2])
        peaks = surface_pattern(scene, index, response, side, np.array([scene.band.center_hz]), *grid)[0].max(1)
        elevation_deg = float(elevations[::2][peaks.argmax()]) if np.ptp(peaks) > 1e-6 else 0.0
    gain = surface_pattern(scene, index, response, side, frequencies_hz, azimuths, np.array([elevation_deg]))
    on_this_side = (user for user in scene.users if surface.side_of(user.position_m) == side)
    targets = {user.name: surface.direction_of(user.position_m)[0] for user in on_this_side}
    return Cut(surface.name, SIDES[side], elevation_deg, frequencies_hz, azimuths, decibels(gain), targets)


def pattern(
    bench: Bench,
    source: Settings | Image | None = None,
    *,
    elevation_deg: float | None = None,
    output: PathLike | None = None,
    measured: PathLike | None = None,
) -> Pattern:
    """Far-field cuts for every chain and both sides of every surface, from settings, an image or a new design.

    A surface is cut through its peak unless an elevation is given. Each beam's whole half-space comes too, ideal and
    decoded. `output` gets the plot (`.png`, `.svg` or `.pdf`), with the cuts' numbers in a `.csv` beside it.
    A table of readings on the turntable, `measured`, is drawn with both; by default the image's, from the logbook.
    """
    bench.need_geometry("a pattern")
    if elevation_deg is not None and not abs(elevation_deg) < 90:
        raise InputError(f"{elevation_deg} is not an elevation", "give degrees between -90 and 90")
    if output is not None:
        check_output(output, suffixes=PICTURES, replaces="picture of beams")
        check_output(Path(output).with_suffix(".csv"), replaces="text array,part,")
    scene, source = bench.scene, source or design(bench).settings
    gains = (
        table_gains(bench, Path(measured))
        if measured
        else logged_gains(bench, source)
        if isinstance(source, Image)
        else {}
    )
    states = _states(bench, source)
    arrays = states["decoded" if isinstance(source, Image) else "ideal"]
    frequencies = scene.band.spanned(_FREQUENCIES)
    with one_thread():
        found = beams(scene, states)
        lines = [cut for beam in found for cut in beam.cuts]
        lines += [turned_cut(bench, states, gains)] if gains else []
        cuts = _bs_cuts(scene, arrays[0], frequencies)
        cuts += [
            _surface_cut(scene, r, arrays[r + 1], side, frequencies, elevation_deg)
            for r in range(len(scene.surfaces))
            for side in (0, 1)
        ]
    if output is not None:
        rows = (
            (cut.array, cut.part, cut.elevation_deg, frequency, angle, gain)
            for cut in cuts
            for frequency, gains in zip(frequencies.tolist(), cut.gain_db.round(3).tolist(), strict=True)
            for angle, gain in zip(cut.angles_deg.round(6).tolist(), gains, strict=True)
        )
        write_csv(
            Path(output).with_suffix(".csv"),
            ("array", "part", "elevation_deg", "frequency_hz", "angle_deg", "gain_db"),
            rows,
        )
        plot_patterns(
            found,
            lines,
            [cut for cut in cuts if np.ptp(cut.gain_db) > 1e-6 and cut.gain_db.max() > _DARK_DB] or cuts,
            Path(output),
        )
    return Pattern(cuts, found, lines)
