"""Calibration files: what was learnt of each array, and of each place at which it was measured."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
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
from sim.coupling import REACH
from sim.quantize.flaws import Flaws, interpolated
from sim.quantize.hardware import Hardware
from sim.scene import Scene, User

FORMAT, _EARLIER_FORMATS = "risctl-calibration/3", ("risctl-calibration/2", "risctl-calibration/1")
_KEYS = ("map", "center_hz", "places_m", "gain", "delay_s", "on_mock")
_OPTIONAL_KEYS = ("precision", "wiring", "wiring_confirmed", "states", "coupling", "level", "places")
_PLACE_KEYS = ("user", "position_m", "frequencies_hz", "stray", "path_gain", "reading_gain", "suspects")
_REMEDY = 'delete the file and run `risctl tune` again, or set calibration = "" at the top of the bench file'


def places(scene: Scene, index: int) -> dict[str, Any]:
    """Where an array and the base station stand: a calibration holds for that geometry."""
    return {"bs": list(scene.bs.position_m), "array": list(scene.arrays[index].position_m)}


def _optional(write: Callable[[Any], Any], value: Any) -> Any:
    return None if value is None else write(value)


@dataclass(frozen=True, eq=False)
class Place:
    """What holds while `user` stands at `position_m`; without one, as in version 1, it always does.

    At `frequencies_hz` (F,): the `stray` path; `path_gain` (F, rows, cols), which takes the place of the board's gains;
    and `reading_gain`, by which cables and antennas make a reading differ from the model. `suspects` are the wirings
    that would explain the readings, if the present one does not.
    """

    user: str
    position_m: Array | None
    frequencies_hz: Array
    stray: Array | None = None
    path_gain: Array | None = None
    reading_gain: Array | None = None
    suspects: tuple[WiringTable, ...] = ()

    def holds_for(self, user: User) -> bool:
        here = self.position_m is None or math.dist(self.position_m, user.position_m) < 1e-3
        return here and user.name == self.user

    def section(self) -> dict[str, Any]:
        parts = [_optional(complex_section, part) for part in (self.stray, self.path_gain, self.reading_gain)]
        suspects = [wiring.model_dump() for wiring in self.suspects]
        return dict(zip(_PLACE_KEYS, (self.user, self.position_m, self.frequencies_hz, *parts, suspects), strict=True))


@dataclass(frozen=True, eq=False)
class ArrayCalibration:
    """All but `places` is the board's, and holds in every direction.

    That is each cell's `gain` (sides, rows, cols) with its `precision`; `delay_s`; the `wiring`; for each field a
    factor (sides, codes) on its `states`; the `coupling` (sides, 4, 4); and the `level` of readings at a new place.
    """

    map_id: str
    center_hz: float
    places_m: Mapping[str, Any]
    gain: Array
    delay_s: Array
    on_mock: bool
    precision: Array | None = None
    wiring: WiringTable | None = None
    wiring_confirmed: bool = False
    states: tuple[Array | None, ...] = ()
    coupling: Array | None = None
    level: float = 1.0
    places: tuple[Place, ...] = ()

    @classmethod
    def blank(cls, layout: Layout, scene: Scene, index: int) -> "ArrayCalibration":
        grid = layout.grid
        gain, delay_s = np.ones((grid.sides, *grid.shape), complex), np.zeros((grid.sides, *grid.groups))
        return cls(layout.map_id, scene.band.center_hz, places(scene, index), gain, delay_s, False)

    def place_of(self, user: User) -> Place | None:
        return next((place for place in reversed(self.places) if place.holds_for(user)), None)

    def _flaws(self, users: Sequence[User], sides: Sequence[int]) -> Flaws:
        gain, found = self.gain.reshape(len(self.gain), -1), {k: self.place_of(user) for k, user in enumerate(users)}
        known = {k: place for k, place in found.items() if place}
        at_hz = np.unique(np.concatenate([[], *(place.frequencies_hz for place in known.values())]))
        stray = echo = None
        for k, place in known.items():
            if place.stray is not None:
                stray = np.zeros((len(users), len(at_hz)), complex) if stray is None else stray
                stray[k] = interpolated(at_hz, place.frequencies_hz, place.stray)
            if place.path_gain is not None:
                echo = np.ones((len(at_hz), len(users), gain.shape[1]), complex) if echo is None else echo
                total = interpolated(at_hz, place.frequencies_hz, place.path_gain).reshape(len(at_hz), -1)
                echo[:, k] = total / np.where(gain[sides[k]], gain[sides[k]], 1)
        return Flaws(self.center_hz, gain, self.delay_s.reshape(len(gain), -1), at_hz, stray, echo, self.coupling)

    def applied(self, hardware: Hardware, users: Sequence[User] = (), sides: Sequence[int] = ()) -> Hardware:
        """The board as it was measured, with the parts of these users' places; `sides` has each one's side."""
        controls = list(hardware.controls)
        for index, factor in enumerate(self.states):
            if factor is not None:
                controls[index] = replace(controls[index], table=controls[index].table * factor[:, None])
        return replace(hardware, controls=tuple(controls), flaws=self._flaws(users, sides))

    def section(self) -> dict[str, Any]:
        first = (self.map_id, self.center_hz, dict(self.places_m), complex_section(self.gain), self.delay_s)
        wiring = (self.wiring and self.wiring.model_dump(), self.wiring_confirmed)
        cells = ([_optional(complex_section, part) for part in self.states], _optional(complex_section, self.coupling))
        values = (*first, self.on_mock, self.precision, *wiring, *cells, self.level, [p.section() for p in self.places])
        return dict(zip(_KEYS + _OPTIONAL_KEYS, values, strict=True))


@dataclass(frozen=True, eq=False)
class Calibration:
    arrays: Mapping[str, ArrayCalibration]

    def reading_gain(self, user: User, frequencies_hz: Array) -> Array:
        """A reading at this user's place over the model's S, (M,)."""
        for entry in self.arrays.values():
            if (place := entry.place_of(user)) and (gain := place.reading_gain) is not None:
                parts = (np.abs(gain), np.unwrap(np.angle(gain)))
                size, phase = (np.interp(frequencies_hz, place.frequencies_hz, part) for part in parts)
                return np.asarray(size * np.exp(1j * phase))
        return np.full(len(frequencies_hz), next((e.level for e in self.arrays.values() if e.level != 1), 1 + 0j))

    def document(self) -> dict[str, Any]:
        return {"format": FORMAT, "arrays": {name: entry.section() for name, entry in self.arrays.items()}}

    def save(self, path: Path) -> None:
        write_json(path, self.document())


def _upgraded(value: Any, where: str) -> dict[str, Any]:
    """An array's table of version 1 or 2, which have one place for each user, as version 3 has it."""
    by_user, required = ("users_m", "stray", "path_gain"), (*_KEYS, "stray_hz", "stray")
    table = dict(section(value, where, (*required, "users_m", "path_gain", "precision", "wiring"), required))
    position, stray, path_gain = (section(table.pop(key, {}), f"{where}.{key}") for key in by_user)
    at_hz = table.pop("stray_hz")
    rows = [
        (user, position.get(user), at_hz, stray.get(user), path_gain.get(user))
        for user in {**stray, **position, **path_gain}
    ]
    return table | {"places": [dict(zip(_PLACE_KEYS, row, strict=False)) for row in rows]}


def _list(table: Mapping[str, Any], key: str, where: str) -> list[tuple[str, Any]]:
    if not isinstance(items := table.get(key, []), list):
        raise InputError(f"{where}.{key} must be a list")
    return [(f"{where}.{key}[{at}]", item) for at, item in enumerate(items)]


def _parse_place(value: Any, where: str, layout: Layout) -> Place:
    table = section(value, where, _PLACE_KEYS, _PLACE_KEYS[:3])
    at_hz = numbers(table["frequencies_hz"], f"{where}.frequencies_hz").ravel()
    if not len(at_hz) or (np.diff(at_hz) < 0).any():
        raise InputError(f"{where}.frequencies_hz must rise")

    def read(key: str, parse: Any, shape: tuple[int, ...]) -> Any:
        return None if table.get(key) is None else parse(table[key], f"{where}.{key}", shape)

    return Place(
        str(table["user"]),
        read("position_m", numbers, (3,)),
        at_hz,
        read("stray", complex_numbers, at_hz.shape),
        read("path_gain", complex_numbers, (len(at_hz), *layout.grid.shape)),
        read("reading_gain", complex_numbers, at_hz.shape),
        tuple(validate(WiringTable, item, at) for at, item in _list(table, "suspects", where)),
    )


def _parse(value: Any, where: str, layout: Layout, scene: Scene) -> ArrayCalibration | None:
    """None if the map has been mended as a place suspected: what was measured belongs to other cells."""
    table, grid = section(value, where, _KEYS + _OPTIONAL_KEYS, _KEYS), layout.grid
    center_hz, shape = float(numbers(table["center_hz"], f"{where}.center_hz", ())), (grid.sides, *grid.shape)
    wiring = validate(WiringTable, table["wiring"], f"{where}.wiring") if table.get("wiring") else None
    measured = tuple(_parse_place(item, at, layout) for at, item in _list(table, "places", where))
    if wiring and rewired(layout, wiring).map_id == layout.map_id:
        wiring = None  # the map has been mended since
    elif table["map"] != layout.map_id:
        if any(rewired(layout, suspect).map_id == layout.map_id for place in measured for suspect in place.suspects):
            return None
        raise InputError(f"{where} was measured with another map ({table['map']}) than the bench's ({layout.map_id})")
    if not math.isclose(center_hz, scene.band.center_hz, rel_tol=1e-6):
        raise InputError(f"{where} was measured at {center_hz:g} Hz, not at the bench's {scene.band.center_hz:g} Hz")
    if len(states := _list(table, "states", where)) > len(layout.controls):
        raise InputError(f"{where}.states has more entries than the map has fields")
    kernel, precision = table.get("coupling"), table.get("precision")
    return ArrayCalibration(
        map_id=layout.map_id,
        center_hz=center_hz,
        places_m=section(table["places_m"], f"{where}.places_m"),
        gain=complex_numbers(table["gain"], f"{where}.gain", shape),
        delay_s=numbers(table["delay_s"], f"{where}.delay_s", (grid.sides, *grid.groups)),
        on_mock=bool(table["on_mock"]),
        precision=None if precision is None else numbers(precision, f"{where}.precision", shape),
        wiring=wiring,
        wiring_confirmed=table.get("wiring_confirmed") is True,
        states=tuple(
            None if item is None else complex_numbers(item, at, (grid.sides, len(placed.field.raw)))
            for (at, item), placed in zip(states, layout.controls, strict=False)
        ),
        coupling=None
        if kernel is None
        else complex_numbers(kernel, f"{where}.coupling", (grid.sides, REACH + 1, REACH + 1)),
        level=float(numbers(table.get("level", 1), f"{where}.level", ())),
        places=measured,
    )


def load_calibration(path: Path, scene: Scene, layouts: Mapping[str, Layout], real: Collection[str]) -> Calibration:
    """`real` names the boards whose address is not `mock`."""
    document, arrays = read_json(path, FORMAT, *_EARLIER_FORMATS), {}
    try:
        tables = section(section(document, "the file", ("format", "arrays"), ("arrays",))["arrays"], "arrays", layouts)
        for name, value in tables.items():
            table = value if document["format"] == FORMAT else _upgraded(value, f"arrays.{name}")
            if entry := _parse(table, f"arrays.{name}", layouts[name], scene):
                arrays[name] = entry
            else:
                LOG.warning("%s: the map of %s has been mended, so its calibration is not used; tune again", path, name)
        for name in (name for name, entry in arrays.items() if entry.on_mock and name in real):
            raise InputError(f"arrays.{name} was measured on a mock, but the board now has another address")
    except InputError as error:
        raise InputError(f"{path}: {error}", _REMEDY) from None
    for index, array in enumerate(scene.arrays):
        if (entry := arrays.get(array.name)) and entry.wiring and not entry.wiring_confirmed:
            message = "%s: %s is taken to be wired %s, which is unconfirmed: one place cannot tell wiring from position"
            LOG.warning(f"{message}; tune at a second place", path, array.name, entry.wiring.in_words())
        if entry and entry.places_m != places(scene, index):
            LOG.warning(
                "%s: %s or the base station has moved since it was measured; run `risctl tune` again", path, array.name
            )
            anywhere = tuple(replace(place, path_gain=None) for place in entry.places if place.position_m is None)
            arrays[array.name] = replace(entry, places=anywhere)
    return Calibration(arrays)
