"""Builds an antenna from its keys in a bench file: `gain`, `toward`, `pattern`, `boresight` and `roll`."""

import math
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from risctl.bench.antennas.columns import read_columns
from risctl.bench.antennas.formats import read_format
from risctl.bench.antennas.shapes import gain_table
from risctl.bench.schema import AntennaKeys
from risctl.errors import InputError
from risctl.parsing.text import beside
from risctl.parsing.workbooks import table_text
from sim.antenna import Antenna, GainTable
from sim.basics import Point


@lru_cache(16)
def _pattern(text: str, path: Path, center_hz: float, peak_dbi: float | None, boresight: str | None) -> GainTable:
    """The gain table of a pattern file, at the frequency nearest to `center_hz`.

    With `peak_dbi`, the file gives only the pattern's shape. The result is cached, because a bench is built anew
    whenever a user moves.
    """
    samples = (read_format(text, path) or read_columns(text, path)).nearest(center_hz, path)
    if peak_dbi is not None:
        samples = replace(samples, gain_db=samples.gain_db - samples.gain_db.max() + peak_dbi)
    elif samples.doubt:
        raise InputError(f"{path} {samples.doubt}", 'add the peak gain, such as gain = "15 dBi"')
    return gain_table(samples, boresight, path)


def _rolled(table: GainTable, roll_rad: float) -> GainTable:
    """The gain table turned about its boresight, clockwise as seen from behind the antenna."""
    cos, sin = math.cos(roll_rad), math.sin(roll_rad)
    frame = np.array(table.frame or np.eye(3)) @ [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]
    return replace(table, frame=tuple(map(tuple, frame.tolist()))) if roll_rad else table


def build_antenna(keys: AntennaKeys, position_m: Point, center_hz: float, bench_path: Path) -> Antenna:
    if keys.pattern is None and (keys.boresight or keys.roll):
        raise InputError("`boresight` and `roll` belong to a pattern file", "add `pattern`, or remove them")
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
        path = beside(bench_path, keys.pattern)
        table = _pattern(table_text(path), path, center_hz, keys.gain, keys.boresight)
        return Antenna(gain, keys.toward, _rolled(table, keys.roll))
    if gain < 2:
        hint = 'give a `gain` of at least 3.02 dBi, such as "15 dBi", or remove `toward`'
        raise InputError("`toward` needs a gain of 2 or more, which is that of a half-space", hint)
    return Antenna(gain, keys.toward)
