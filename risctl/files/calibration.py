"""Calibration files: what `tune` found out about each array."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from risctl.errors import LOG, InputError
from risctl.maps.layout import Layout
from risctl.parsing.arrays import complex_numbers, complex_section, numbers, section
from risctl.parsing.text import read_json, write_json
from sim.basics import Array
from sim.quantize.flaws import Flaws
from sim.scene import Scene

FORMAT = "risctl-calibration/1"
_KEYS = ("map", "center_hz", "places_m", "gain", "delay_s", "stray_hz", "stray", "on_mock")
_REMEDY = 'delete the file and run `risctl tune` again, or set calibration = "" at the top of the bench file'


def places(scene: Scene, index: int) -> dict[str, Any]:
    """Where an array and the base station stand: a calibration holds for that geometry."""
    return {"bs": list(scene.bs.position_m), "array": list(scene.arrays[index].position_m)}


@dataclass(frozen=True, eq=False)
class ArrayCalibration:
    """`gain` (sides, rows, cols) and `delay_s` (sides, groups down, across) as in `Flaws`; `stray` by user."""

    map_id: str
    center_hz: float
    places_m: Mapping[str, Any]
    gain: Array
    delay_s: Array
    stray_hz: Array
    stray: Mapping[str, Array]
    on_mock: bool

    def flaws(self, users: Sequence[str]) -> Flaws:
        sides, none = len(self.gain), np.zeros(len(self.stray_hz), complex)
        stray = np.array([self.stray.get(user, none) for user in users]) if set(users) & set(self.stray) else None
        return Flaws(
            self.center_hz,
            self.gain.reshape(sides, -1),
            self.delay_s.reshape(sides, -1),
            self.stray_hz,
            stray,
        )

    def section(self) -> dict[str, Any]:
        stray = {user: complex_section(values) for user, values in self.stray.items()}
        values = (
            self.map_id,
            self.center_hz,
            dict(self.places_m),
            complex_section(self.gain),
            self.delay_s,
            self.stray_hz,
            stray,
            self.on_mock,
        )
        return dict(zip(_KEYS, values, strict=True))


@dataclass(frozen=True, eq=False)
class Calibration:
    arrays: Mapping[str, ArrayCalibration]

    def document(self) -> dict[str, Any]:
        return {"format": FORMAT, "arrays": {name: entry.section() for name, entry in self.arrays.items()}}

    def save(self, path: Path) -> None:
        write_json(path, self.document())


def _parse(value: Any, where: str, layout: Layout, scene: Scene) -> ArrayCalibration:
    table, grid = section(value, where, _KEYS, _KEYS), layout.grid
    center_hz = float(numbers(table["center_hz"], f"{where}.center_hz", ()))
    if table["map"] != layout.map_id:
        raise InputError(f"{where} was measured with another map ({table['map']}) than the bench's ({layout.map_id})")
    if not math.isclose(center_hz, scene.band.center_hz, rel_tol=1e-6):
        raise InputError(f"{where} was measured at {center_hz:g} Hz, not at the bench's {scene.band.center_hz:g} Hz")
    gain = complex_numbers(table["gain"], f"{where}.gain", (grid.sides, *grid.shape))
    delay = numbers(table["delay_s"], f"{where}.delay_s", (grid.sides, *grid.groups))
    stray_hz = numbers(table["stray_hz"], f"{where}.stray_hz").ravel()
    stray = {
        u: complex_numbers(v, f"{where}.stray.{u}", stray_hz.shape)
        for u, v in section(table["stray"], f"{where}.stray").items()
    }
    where_it_stood = section(table["places_m"], f"{where}.places_m")
    return ArrayCalibration(
        layout.map_id, center_hz, where_it_stood, gain, delay, stray_hz, stray, bool(table["on_mock"])
    )


def load_calibration(path: Path, scene: Scene, layouts: Mapping[str, Layout], real: Collection[str]) -> Calibration:
    """`real` names the boards whose address is not `mock`."""
    document = read_json(path, FORMAT)
    try:
        tables = section(section(document, "the file", ("format", "arrays"), ("arrays",))["arrays"], "arrays", layouts)
        arrays = {name: _parse(value, f"arrays.{name}", layouts[name], scene) for name, value in tables.items()}
        for name in (name for name, entry in arrays.items() if entry.on_mock and name in real):
            raise InputError(f"arrays.{name} was measured on a mock, but the board now has another address")
    except InputError as error:
        raise InputError(f"{path}: {error}", _REMEDY) from None
    for index, array in enumerate(scene.arrays):
        if array.name in arrays and arrays[array.name].places_m != places(scene, index):
            LOG.warning(
                "%s: %s or the base station has moved since it was measured; run `risctl tune` again",
                path,
                array.name,
            )
    return Calibration(arrays)
