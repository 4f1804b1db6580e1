"""A beam that was measured on the turntable, beside what the model gives at the same angles."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.files.image import Image
from risctl.files.logbook import reading_logbook
from risctl.files.readings import powers
from risctl.parsing.tables import heading_key, read_sheet
from risctl.planning.path import MeasuredPath
from risctl.report.patterns import LineCut
from sim.basics import Array, decibels, squared
from sim.model.bench import BenchModel
from sim.model.hardware import Coded
from sim.settings import Response

Gains = Mapping[float, list[float]]
"""The power gains that were read at each angle of the table."""
_POINTS = 181


def table_gains(bench: Bench, path: Path) -> Gains:
    """From what `measure --angles` writes, or any table of `turntable_deg` and `magnitude_db` or `power_dbm`."""
    angles, names = ("turntable_deg", "angle_deg"), ("magnitude_db", "power_dbm", "measured_db", "measured_dbm")
    sheet = read_sheet(path, lambda cells: any(heading_key(cell) in angles for cell in cells))
    if sheet is None:
        raise InputError(f"{path} has no heading turntable_deg", "give that column, and magnitude_db or power_dbm")
    rows, keys = sheet.rows, sheet.keys
    angle = next(keys.index(name) for name in angles if name in keys)
    if (user := sheet.find("user")) is not None:
        rows = [row for row, name in zip(rows, sheet.texts(user), strict=True) if name == bench.instrument_user]
    for level in (keys.index(name) for name in names if name in keys):
        if (own := replace(sheet, rows=[row for row in rows if any(row[1][level : level + 1])])).rows:
            break
    else:
        raise InputError(f"{path} has no level at {bench.instrument_user}", "give a column magnitude_db or power_dbm")
    if any(len(set(own.texts(at))) > 1 for at, key in enumerate(keys) if key.startswith("pattern")):
        raise InputError(f"{path} holds several patterns", "give the readings of one")
    gains, sent_mw = defaultdict(list), bench.scene.power_w * 1e3 if keys[level].endswith("dbm") else 1
    for angle_rad, level_db in zip(own.numbers(angle, "angle", "deg"), own.numbers(level, "level"), strict=True):
        gains[math.degrees(angle_rad)].append(10 ** (level_db / 10) / sent_mw)
    return gains


def logged_gains(bench: Bench, image: Image) -> Gains:
    """From the latest run that turned the surface while it held this image. Mocks never stand for real boards."""
    if bench.logbook_path is None or not bench.logbook_path.exists():
        return {}
    user, is_mock = (
        bench.scene.users[bench.users.index(bench.instrument_user)],
        all(m.is_mock for m in bench.mounts.values()),
    )
    with reading_logbook(bench.logbook_path) as logbook:
        for number, *_, mock, _ in reversed(logbook.runs()):
            if (mock and not is_mock) or len(logbook.snapshot(number)["arguments"].get("angles_deg", ())) < 2:
                continue
            gains = defaultdict(list)
            for one in logbook.readings(number):
                if (one.user, one.place_m, dict(one.pattern)) == (user.name, user.position_m, image.registers):
                    gains[one.angle_deg or 0.0].append(
                        powers(one.values).mean() / (1 if one.is_trace else bench.scene.power_w * 1e3)
                    )
            if len(gains) > 1:
                return gains
    return {}


def turned_cut(bench: Bench, states: Mapping[str, Sequence[Response]], gains: Gains) -> LineCut:
    """S21 against the turntable's angle, as the instrument would read it."""
    path = MeasuredPath.of(bench)
    frequencies_hz, angles_deg = (
        bench.scene.thinned(8).band.frequencies_hz,
        np.union1d(np.linspace(min(gains), max(gains), _POINTS), list(gains)),
    )
    models = [bench.model.turned(path.surface, angle_deg) for angle_deg in angles_deg.tolist()]

    def size(model: BenchModel, arrays: Sequence[Response]) -> float:
        there = [model.coded(i, array.codes) if isinstance(array, Coded) else array for i, array in enumerate(arrays)]
        return float(np.sqrt(squared(model.s21(there, frequencies_hz)[:, path.user, path.chain]).mean()))

    lines: dict[str, tuple[Array, Array]] = {
        name: (angles_deg, decibels(np.array([size(model, arrays) for model in models])))
        for name, arrays in states.items()
    }
    read_deg = sorted(gains)
    lines["measured"] = np.array(read_deg), decibels(np.sqrt([np.mean(gains[angle]) for angle in read_deg]))
    return LineCut(f"on the turntable, at {bench.instrument_user}", "turntable (°)", "S21 (dB)", lines)
