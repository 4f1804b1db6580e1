"""Calibration files: what `tune` found out about each array, and about each path that it measured."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from risctl.errors import LOG, InputError
from risctl.maps.layout import Layout
from risctl.maps.schema import WiringTable
from risctl.maps.tiling import rewired
from risctl.parsing.arrays import complex_numbers, complex_section, numbers, section
from risctl.parsing.schema import validate
from risctl.parsing.text import read_json, write_json
from sim.basics import Array
from sim.quantize.flaws import Flaws
from sim.scene import Scene, User

FORMAT, _FIRST_FORMAT = "risctl-calibration/2", "risctl-calibration/1"
_KEYS = ("map", "center_hz", "places_m", "gain", "delay_s", "stray_hz", "stray", "on_mock")
_LATER_KEYS = ("users_m", "path_gain", "precision", "wiring")
_REMEDY = 'delete the file and run `risctl tune` again, or set calibration = "" at the top of the bench file'


def places(scene: Scene, index: int) -> dict[str, Any]:
    """Where an array and the base station stand: a calibration holds for that geometry."""
    return {"bs": list(scene.bs.position_m), "array": list(scene.arrays[index].position_m)}


@dataclass(frozen=True, eq=False)
class ArrayCalibration:
    """The board's part holds everywhere: `gain` (sides, rows, cols), its `precision`, `delay_s` and the `wiring`.

    A path's part holds for its user while that stands at `users_m`: the `stray` path (F,), and where there are echoes
    `path_gain` (F, rows, cols), which then takes the place of `gain`. Version 1 has no places; its strays always hold.
    """

    map_id: str
    center_hz: float
    places_m: Mapping[str, Any]
    gain: Array
    delay_s: Array
    stray_hz: Array
    stray: Mapping[str, Array]
    on_mock: bool
    users_m: Mapping[str, Array] = field(default_factory=dict)
    path_gain: Mapping[str, Array] = field(default_factory=dict)
    precision: Array | None = None
    wiring: WiringTable | None = None

    def measured_at(self, user: User) -> bool:
        return user.name not in self.users_m or math.dist(self.users_m[user.name], user.position_m) < 1e-3

    def flaws(self, users: Sequence[User] = (), sides: Sequence[int] = ()) -> Flaws:
        """With the parts of these users' paths, where they hold; `sides` has each one's side."""
        gain, count = self.gain.reshape(len(self.gain), -1), len(self.stray_hz)
        names = [user.name if self.measured_at(user) else "" for user in users]
        stray = echo = None
        if set(names) & set(self.stray):
            stray = np.array([self.stray.get(name, np.zeros(count, complex)) for name in names])
        if set(names) & set(self.path_gain):
            echo = np.ones((count, len(users), gain.shape[1]), complex)
            for k, (name, side) in enumerate(zip(names, sides, strict=True)):
                if name in self.path_gain:
                    echo[:, k] = self.path_gain[name].reshape(count, -1) / np.where(gain[side], gain[side], 1)
        return Flaws(self.center_hz, gain, self.delay_s.reshape(len(gain), -1), self.stray_hz, stray, echo)

    def section(self) -> dict[str, Any]:
        stray, path_gain = (
            {user: complex_section(v) for user, v in part.items()} for part in (self.stray, self.path_gain)
        )
        first = (self.map_id, self.center_hz, dict(self.places_m), complex_section(self.gain), self.delay_s)
        later = (dict(self.users_m), path_gain, self.precision, self.wiring and self.wiring.model_dump())
        return dict(zip(_KEYS + _LATER_KEYS, (*first, self.stray_hz, stray, self.on_mock, *later), strict=True))


@dataclass(frozen=True, eq=False)
class Calibration:
    arrays: Mapping[str, ArrayCalibration]

    def document(self) -> dict[str, Any]:
        return {"format": FORMAT, "arrays": {name: entry.section() for name, entry in self.arrays.items()}}

    def save(self, path: Path) -> None:
        write_json(path, self.document())


def _parse(value: Any, where: str, layout: Layout, scene: Scene) -> ArrayCalibration:
    table, grid = section(value, where, _KEYS + _LATER_KEYS, _KEYS), layout.grid
    center_hz = float(numbers(table["center_hz"], f"{where}.center_hz", ()))
    wiring = validate(WiringTable, table["wiring"], f"{where}.wiring") if table.get("wiring") else None
    if wiring and rewired(layout, wiring).map_id == layout.map_id:
        wiring = None  # the map has been mended since
    elif table["map"] != layout.map_id:
        raise InputError(f"{where} was measured with another map ({table['map']}) than the bench's ({layout.map_id})")
    if not math.isclose(center_hz, scene.band.center_hz, rel_tol=1e-6):
        raise InputError(f"{where} was measured at {center_hz:g} Hz, not at the bench's {scene.band.center_hz:g} Hz")
    stray_hz, shape = numbers(table["stray_hz"], f"{where}.stray_hz").ravel(), (grid.sides, *grid.shape)

    def by_user(key: str, read: Any, each: tuple[int, ...]) -> dict[str, Array]:
        return {
            user: read(v, f"{where}.{key}.{user}", each)
            for user, v in section(table.get(key, {}), f"{where}.{key}").items()
        }

    return ArrayCalibration(
        map_id=layout.map_id,
        center_hz=center_hz,
        places_m=section(table["places_m"], f"{where}.places_m"),
        gain=complex_numbers(table["gain"], f"{where}.gain", shape),
        delay_s=numbers(table["delay_s"], f"{where}.delay_s", (grid.sides, *grid.groups)),
        stray_hz=stray_hz,
        stray=by_user("stray", complex_numbers, stray_hz.shape),
        on_mock=bool(table["on_mock"]),
        users_m=by_user("users_m", numbers, (3,)),
        path_gain=by_user("path_gain", complex_numbers, (len(stray_hz), *grid.shape)),
        precision=None if table.get("precision") is None else numbers(table["precision"], f"{where}.precision", shape),
        wiring=wiring,
    )


def load_calibration(path: Path, scene: Scene, layouts: Mapping[str, Layout], real: Collection[str]) -> Calibration:
    """`real` names the boards whose address is not `mock`."""
    document = read_json(path, FORMAT, _FIRST_FORMAT)
    try:
        tables = section(section(document, "the file", ("format", "arrays"), ("arrays",))["arrays"], "arrays", layouts)
        arrays = {name: _parse(value, f"arrays.{name}", layouts[name], scene) for name, value in tables.items()}
        for name in (name for name, entry in arrays.items() if entry.on_mock and name in real):
            raise InputError(f"arrays.{name} was measured on a mock, but the board now has another address")
    except InputError as error:
        raise InputError(f"{path}: {error}", _REMEDY) from None
    for index, array in enumerate(scene.arrays):
        if (entry := arrays.get(array.name)) and entry.places_m != places(scene, index):
            LOG.warning(
                "%s: %s or the base station has moved since it was measured; run `risctl tune` again", path, array.name
            )
            strays = {user: values for user, values in entry.stray.items() if user not in entry.users_m}
            arrays[array.name] = replace(entry, stray=strays, path_gain={})
    return Calibration(arrays)
