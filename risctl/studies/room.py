"""Pictures of the room: where everything stands, and what level arrives where."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from risctl.bench.loading import load_bench
from risctl.bench.model import Bench
from risctl.bench.scene import placed_scene
from risctl.bench.schema import BenchFile
from risctl.display import Shown, Summary, figure, size, table
from risctl.errors import InputError
from risctl.files.image import Image
from risctl.files.settings import Settings
from risctl.parsing.schema import validate
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike, check_output, read_toml
from risctl.parsing.units import quantity
from risctl.planning.design import design, rounded, state_of
from risctl.report.canvas import PICTURES
from risctl.report.sketch import View, antenna_patterns, places_m, plot_bench, plot_levels, sight_lines
from sim.analysis.coverage import received_w
from sim.basics import Array, decibels
from sim.model.hardware import Coded
from sim.scene import Scene
from sim.threads import one_thread

_MARGIN, _MOST_POINTS = 0.25, 1001


@dataclass(frozen=True, eq=False, repr=False)
class Geometry(Shown):
    """`lines` has each end as each surface sees it: its `side`, `azimuth_deg`, `elevation_deg` and `distance_m`.

    `antennas` has each end with a pattern file: its `peak_dbi`, and its horizontal and vertical `widths_deg` at -3 dB.
    """

    lines: list[dict[str, Any]]
    antennas: dict[str, dict[str, Any]] = field(default_factory=dict)

    def _brief(self) -> str:
        return f"{len(self.lines)} lines of sight"

    def tables(self) -> list[Summary]:
        rows = ([v if isinstance(v, str) else f"{round(v, 2) + 0:.2f}" for v in line.values()] for line in self.lines)
        header = ["surface", "sees", "side", "azimuth (°)", "elevation (°)", "distance (m)"]
        patterns = [
            [name, *map(figure, (one["peak_dbi"], *one["widths_deg"]), (2, 1, 1))]
            for name, one in self.antennas.items()
        ]
        columns = ["antenna", "peak gain (dBi)", "horizontal width (°)", "vertical width (°)"]
        tables = [table("Lines of sight; azimuth grows to the right as seen from the front", header, rows)]
        if patterns:
            tables.append(table("Antenna patterns, as they were read", columns, patterns))
        return tables


def _geometry(scene: Scene) -> Geometry:
    keys = ("surface", "name", "side", "azimuth_deg", "elevation_deg", "distance_m")
    antennas = {
        name: {"peak_dbi": float(np.max(gains.gain_db)), "widths_deg": [gains.width_deg(False), gains.width_deg(True)]}
        for name, gains in antenna_patterns(scene).items()
    }
    return Geometry(
        [dict(zip(keys, (s.name, end.name, *rest), strict=True)) for s, end, *rest in sight_lines(scene)], antennas
    )


def show(bench: Bench | PathLike, output: PathLike | None = None) -> Geometry:
    """Draw the bench from above and from the side, and each antenna's pattern file, to a `.png`, `.svg` or `.pdf`.

    Given a bench file's path, it draws even a geometry that `load_bench` refuses, and then raises that error.
    """
    check_output(output, suffixes=PICTURES)
    try:
        scene = (bench if isinstance(bench, Bench) else load_bench(bench)).scene
    except InputError as error:
        if output is None or isinstance(bench, Bench):
            raise
        try:
            scene = placed_scene(validate(BenchFile, read_toml(Path(bench)), Path(bench)), Path(bench))
        except InputError:
            raise error from None
        plot_bench(scene, Path(output))
        raise InputError(f"{error} (it is drawn in {output})", error.hint) from None
    if output is not None:
        plot_bench(scene, Path(output))
    return _geometry(scene)


@dataclass(frozen=True, eq=False, repr=False)
class Coverage(Shown):
    """`dbm` [row][column] is the power that a 0 dBi antenna gets through the surfaces at `points_m` [row][column].

    It is NaN on a surface and in its plane, and -300 on a side that no surface serves.
    """

    plane: str
    points_m: Array
    dbm: Array

    def _brief(self) -> str:
        return f"{size(self.dbm.shape)} points at {self.plane}, median {np.nanmedian(self.dbm):.1f} dBm"

    def tables(self) -> list[Summary]:
        shares = (1, 10, 50, 90)
        levels = np.nanpercentile(self.dbm, 100 - np.array(shares), method="lower")
        rows = (
            [f"{share} %", f"{dbm:.1f}" if dbm > -250 else "no signal"]
            for share, dbm in zip(shares, levels, strict=True)
        )
        return [table(f"Coverage at {self.plane}", ["share of the plane", "gets at least (dBm)"], rows)]


def _plane(scene: Scene, text: str | None) -> tuple[int, float]:
    if text is None:
        return 2, scene.users[0].position_m[2]
    if not (match := re.fullmatch(r"\s*([xyzXYZ])\s*=(.+)", text)):
        raise InputError(f"{text!r} is not a plane", "write it as z=1.2m, or with x or y")
    return "xyz".index(match[1].lower()), quantity(match[2], "length")


def coverage(
    bench: Bench,
    source: Settings | Image | None = None,
    *,
    plane: str | None = None,
    points: int = 101,
    output: PathLike | None = None,
) -> Coverage:
    """The level over a plane such as `z=1.2m`, by default that of the first user's height, at `points` a side.

    Without a `source` the bench is designed and rounded. `output` gets the map, and the numbers go to a `.csv`.
    """
    bench.need_geometry("a coverage map")
    scene = bench.scene
    fixed, at_m = _plane(scene, plane)
    if not 2 <= points <= _MOST_POINTS:
        raise InputError(f"a map cannot have {points} points a side", f"give 2 to {_MOST_POINTS}")
    if output is not None:
        check_output(output, suffixes=PICTURES, replaces="picture of coverage")
        check_output(Path(output).with_suffix(".csv"), replaces="text x_m,y_m,z_m,")
    state = state_of(bench, source) if source else rounded(bench, design(bench).settings, bench.objective)
    view, places = View("", *(axis for axis in range(3) if axis != fixed)), places_m(scene)
    margin_m = _MARGIN * np.ptp(places, axis=0).max()
    across, upward = (np.linspace(at.min() - margin_m, at.max() + margin_m, points) for at in view.of(places).T)
    grid = np.insert(np.stack(np.meshgrid(across, upward), axis=-1), fixed, at_m, axis=-1)
    # What was measured of the room holds at single places, which a map does not have.
    arrays = [
        Coded(bench.model.board_in(i), a.codes) if isinstance(a, Coded) else a for i, a in enumerate(state.arrays)
    ]
    with one_thread():
        power_w = received_w(scene, arrays, state.precoder, grid.reshape(-1, 3)).reshape(points, points)
    if np.isnan(power_w).all():
        raise InputError(f"the plane {plane} is a surface's own", "choose one in front of it or behind it")
    result = Coverage(f"{'xyz'[fixed]} = {at_m:g} m", grid, decibels(np.sqrt(power_w * 1e3)))
    if output is not None:
        levels = (round(level, 3) for level in result.dbm.ravel().tolist())
        rows = ([*point, level] for point, level in zip(grid.reshape(-1, 3).round(6).tolist(), levels, strict=True))
        write_csv(Path(output).with_suffix(".csv"), ("x_m", "y_m", "z_m", "received_dbm"), rows)
        title = f"Through the surfaces, at {result.plane}"
        if bench.calibration.arrays:
            title += ", without the cables' loss"
        plot_levels(scene, view, (across, upward), result.dbm, title, Path(output))
    return result
