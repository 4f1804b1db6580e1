"""An antenna from a bench's keys, and its pattern from a CSV."""

from pathlib import Path

import numpy as np

from risctl.bench.schema import AntennaKeys
from risctl.errors import InputError
from risctl.parsing.tables import Sheet, read_sheet
from risctl.parsing.text import beside
from sim.antenna import Antenna, GainTable
from sim.basics import Array, Point

_GAIN = r"(\w+_)?(gain|directivity|level|magnitude|mag|amplitude|pattern)\w*?_dbi?(_\w+)?|dbi?(_\w*gain\w*)?"
_COLUMNS = "angle_deg and gain_dbi, or azimuth_deg, elevation_deg and gain_dbi"


def _degrees(sheet: Sheet, name: str) -> Array | None:
    column = sheet.find(f"({name})(_(deg|degrees|rad))?")
    if column is None:
        return None
    angles = np.degrees(sheet.numbers(column, "angle", "rad" if column.endswith("rad") else "deg")).round(6)
    return np.where(np.abs(angles) > 180, (angles + 180) % 360 - 180, angles)


def _cut(angles_deg: Array, gain_db: Array) -> GainTable:
    """A cut stands for every plane through the boresight, so its two halves are averaged."""
    off_axis = np.unique(np.abs(angles_deg))
    halves = []
    for half in (angles_deg >= 0, angles_deg <= 0):
        order = np.argsort(np.abs(angles_deg[half]))
        if half.any():
            halves.append(np.interp(off_axis, np.abs(angles_deg[half])[order], gain_db[half][order], np.nan, np.nan))
    level = 10 * np.log10(np.nanmean(10 ** (np.array(halves) / 10), axis=0))
    return GainTable(tuple(off_axis.tolist()), (), (tuple(level.tolist()),))


def _grid(path: Path, azimuths_deg: Array, elevations_deg: Array, gain_db: Array) -> GainTable:
    (across, column), (up, row) = (np.unique(angles, return_inverse=True) for angles in (azimuths_deg, elevations_deg))
    table = np.full((len(up), len(across)), np.nan)
    table[row, column] = gain_db
    for at_row, at_column in np.argwhere(np.isnan(table))[:1]:
        message = f"{path} has no row for azimuth {across[at_column]:g}°, elevation {up[at_row]:g}°"
        raise InputError(message, "give every azimuth at every elevation")
    return GainTable(tuple(across.tolist()), tuple(up.tolist()), tuple(map(tuple, table.tolist())))


def read_pattern(path: Path, peak_dbi: float | None) -> GainTable:
    """With `peak_dbi`, the file gives only the shape."""
    sheet = read_sheet(path, lambda column: column.startswith(("angle", "theta", "az")), _COLUMNS)
    column, angles = sheet.find(_GAIN), _degrees(sheet, "angle|theta|azimuth|az")
    elevations, planes = _degrees(sheet, "elevation|el"), _degrees(sheet, "phi")
    if column is None or angles is None or len(angles) < 2 or (planes is not None and np.ptp(planes)):
        raise InputError(f"{path} is not one cut, nor a grid of azimuth and elevation", f"give the columns {_COLUMNS}")
    gain_db = np.maximum(sheet.numbers(column, "level"), -300)
    if peak_dbi is not None:
        gain_db = gain_db - gain_db.max() + peak_dbi
    elif "dbi" not in column and abs(gain_db.max()) < 0.05:
        raise InputError(f"{path} peaks at 0 dB, so it looks normalised", 'add the peak gain, such as gain = "15 dBi"')
    if elevations is not None and np.ptp(elevations):
        return _grid(path, angles, elevations, gain_db)
    inside = angles[np.abs(angles) < 180]
    if len(np.unique(inside)) < len(inside) - (inside[0] == inside[-1] and len(inside) > 2):
        raise InputError(f"{path} has an angle twice", "keep one cut, at one frequency")
    return _cut(angles, gain_db)


def build_antenna(keys: AntennaKeys, position_m: Point, bench_path: Path) -> Antenna:
    gain = 10 ** ((keys.gain or 0) / 10)
    if keys.toward is None:
        if keys.pattern is not None:
            raise InputError("it has a pattern, but points nowhere", "add `toward`, a point on its boresight")
        return Antenna(gain)
    if np.allclose(keys.toward, position_m, rtol=0, atol=1e-9):
        raise InputError(
            "`toward` is its own position", "give a point on its boresight, such as the surface's position"
        )
    if keys.pattern is not None:
        return Antenna(gain, keys.toward, read_pattern(beside(bench_path, keys.pattern), keys.gain))
    if gain < 2:
        hint = 'give a `gain` of at least 3.02 dBi, such as "15 dBi", or remove `toward`'
        raise InputError("`toward` needs a gain of 2 or more, which is that of a half-space", hint)
    return Antenna(gain, keys.toward)
