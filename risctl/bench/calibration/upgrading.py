"""All that is done for calibration files of versions 1 to 4, which `as_version_5` gives the present layout.

Versions 1 to 3 hold no readings, and their tables become the model's values directly.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from risctl.bench.calibration.description import table_of
from risctl.bench.schema import BenchFile
from risctl.errors import InputError
from risctl.maps.layout import Layout
from risctl.maps.schema import WIRINGS, WiringTable
from risctl.parsing.arrays import complex_numbers, entries, numbers, section
from risctl.parsing.packed import packed
from risctl.parsing.schema import listed, validate
from sim.basics import Array
from sim.coupling import REACH
from sim.model.board import part_count
from sim.model.terms import Place, Term, Values

_KEYS = ("map", "center_hz", "places_m", "gain", "delay_s", "on_mock")
_OPTIONAL_KEYS = ("precision", "wiring", "wiring_confirmed", "states", "coupling", "level", "places")
_PLACE_KEYS = ("user", "position_m", "frequencies_hz", "stray", "path_gain", "reading_gain", "suspects")


def relies_on_defaults(file: BenchFile) -> bool:
    """Whether a bench file leaves out a key that it uses, and whose default changed with version 5."""
    stated = ["wavefront" in file.link.model_fields_set, *("element" in s.model_fields_set for s in file.surface)]
    return file.link.channel is None and not all(stated)


def with_old_defaults(bench: Mapping[str, Any]) -> dict[str, Any]:
    """A bench file's tables, with the defaults under which calibrations of versions 1 to 4 were fitted."""
    surfaces = [{"element": "isotropic"} | table for table in listed(bench["surface"])]
    return {**bench, "link": {"wavefront": "planar"} | bench["link"], "surface": surfaces}


def _as_version_3(value: Any, where: str, version: int) -> dict[str, Any]:
    """One array's table from a file of version 1, 2 or 3, in the layout of version 3.

    Versions 1 and 2 have one place for each user.
    """
    if version == 3:
        return section(value, where, _KEYS + _OPTIONAL_KEYS, _KEYS)
    by_user, required = ("users_m", "stray", "path_gain"), (*_KEYS, "stray_hz", "stray")
    table = dict(section(value, where, (*required, "users_m", "path_gain", "precision", "wiring"), required))
    position, stray, path_gain = (section(table.pop(key, {}), f"{where}.{key}") for key in by_user)
    at_hz = table.pop("stray_hz")
    rows = [
        (user, position.get(user), at_hz, stray.get(user), path_gain.get(user))
        for user in {**stray, **position, **path_gain}
    ]
    return table | {"places": [dict(zip(_PLACE_KEYS, row, strict=False)) for row in rows]}


def _suspects(table: Mapping[str, Any], where: str) -> list[WiringTable]:
    """The wirings that are suspected at any of the places in an array's table."""
    places = [(at, section(place, at)) for at, place in entries(table, "places", where)]
    return [validate(WiringTable, item, at) for own, place in places for at, item in entries(place, "suspects", own)]


def _place(value: Any, where: str, name: str, layout: Layout, level: float) -> dict[Term, Array]:
    table = section(value, where, _PLACE_KEYS, _PLACE_KEYS[:3])
    at_hz = numbers(table["frequencies_hz"], f"{where}.frequencies_hz").ravel()
    if not len(at_hz) or (np.diff(at_hz) < 0).any():
        raise InputError(f"{where}.frequencies_hz must rise")

    def read(key: str, *shape: int) -> Array:
        return complex_numbers(table[key], f"{where}.{key}", (len(at_hz), *shape))

    position_m = None if table["position_m"] is None else tuple(numbers(table["position_m"], where, (3,)).tolist())
    place = Place(position_m, 0.0, str(table["user"]))
    values: dict[Term, Array] = {Term("frequencies", name, place=place): at_hz}
    if table.get("stray") is not None:
        values[Term("stray_ripple", name, place=place)] = read("stray") * level
    if table.get("path_gain") is not None:
        values[Term("shares", name, place=place)] = read("path_gain", *layout.grid.shape).reshape(len(at_hz), -1)
    if table.get("reading_gain") is not None:
        values[Term("frequencies", place=place)] = at_hz
        values[Term("ripple", place=place)] = np.log(read("reading_gain") / level + 1e-300)
    if wirings := _suspects({"places": [table]}, where):
        indices = [WIRINGS.index(wiring.model_dump(exclude={"sequence"})) for wiring in wirings]
        values[Term("wirings", name, place=place)] = np.array(indices, float)
    return values


def _board(table: Mapping[str, Any], where: str, name: str, layout: Layout) -> dict[Term, Array]:
    grid, values = layout.grid, dict[Term, Array]()
    gain = complex_numbers(table["gain"], f"{where}.gain", (grid.sides, *grid.shape))
    delay_s = numbers(table["delay_s"], f"{where}.delay_s", (grid.sides, *grid.groups))
    for key, whole in (("size", np.abs(gain) - 1), ("phase", np.angle(gain)), ("line_delay", delay_s)):
        values |= {Term(key, name, part): own for part, own in enumerate(whole.reshape(part_count(grid), -1))}
    if len(states := entries(table, "states", where)) > len(layout.controls):
        raise InputError(f"{where}.states has more entries than the map has fields")
    for number, (at, item) in (pair for pair in enumerate(states) if pair[1][1] is not None):
        factors = complex_numbers(item, at, (grid.sides, len(layout.controls[number].field.raw)))
        values |= {Term("states", name, side, number): factor - 1 for side, factor in enumerate(factors)}
    if table.get("coupling") is not None:
        kernels = complex_numbers(table["coupling"], f"{where}.coupling", (grid.sides, REACH + 1, REACH + 1))
        for side in (side for side, kernel in enumerate(kernels) if kernel.any()):
            values[Term("coupling", name, side)] = np.zeros(1, complex)
            values[Term("coupling_by_offset", name, side)] = kernels[side]
    return values


def _upgraded(tables: Mapping[str, Mapping[str, Any]], layouts: Mapping[str, Layout]) -> Values:
    """The model's values for the arrays' tables of version 3. They predict the same levels as those tables did.

    If several arrays give the cables' gain, that of the first array counts.
    """
    levels = (float(numbers(table.get("level", 1), f"arrays.{name}.level", ())) for name, table in tables.items())
    if not (level := next((level for level in levels if level != 1), 1.0)) > 0:
        raise InputError("an array's level is not above 0")
    values = Values({Term("level"): np.log([level])})
    for name, table in reversed(list(tables.items())):
        values |= _board(table, f"arrays.{name}", name, layouts[name])
        for at, place in entries(table, "places", f"arrays.{name}"):
            values |= _place(place, at, name, layouts[name], level)
    return values


def as_version_5(
    document: Mapping[str, Any], version: int, layouts: Mapping[str, Layout]
) -> tuple[dict[str, Any], Values | None]:
    """An older file in the layout of version 5; and for versions 1 to 3 its values, which that layout then lacks.

    Of the bench's description, these versions kept only where the base station and each array stood.
    """
    tables, values = section(document.get("arrays"), "arrays", layouts), None
    if version < 4:
        section(document, "the file", ("format", "arrays"))
        tables = {name: _as_version_3(table, f"arrays.{name}", version) for name, table in tables.items()}
        values = _upgraded(tables, layouts)
        document = {"format": "", "noise": None, "seen": packed(np.zeros(0, np.uint64))}
        document |= {key: [] for key in ("terms", "places", "widths", "records")}
    arrays, description = {}, dict[str, Any]()
    for name, value in tables.items():
        table = section(value, f"arrays.{name}", None, ("map", "center_hz", "places_m", "on_mock"))
        places_m = section(table["places_m"], f"arrays.{name}.places_m")
        description |= {"bs.position": places_m.get("bs"), f"{table_of(name)}.position": places_m.get("array")}
        arrays[name] = {key: table.get(key) for key in ("map", "center_hz", "on_mock", "wiring", "wiring_confirmed")}
        arrays[name]["serials"] = {}
    return {**document, "arrays": arrays, "description": description, "old_defaults": True}, values
