"""All that is done for calibration files of versions 1 to 4, which `as_version_5` gives the present layout.

Versions 1 to 3 hold no readings, and their tables become the model's values directly.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from risctl.bench.calibration.contents import Calibration
from risctl.bench.mounts import table_of
from risctl.bench.schema import BenchFile
from risctl.errors import InputError
from risctl.maps.layout import Layout
from risctl.maps.schema import WIRINGS, WiringTable
from risctl.parsing.arrays import named_parts, shaped
from risctl.parsing.documents import ComplexNumbers, Finite, Numbers, Stored
from risctl.parsing.packed import packed
from risctl.parsing.schema import listed, validate
from sim.basics import Array
from sim.coupling import REACH
from sim.learning.spread import DRAWS
from sim.model.values import Place, Term, Values
from sim.scene import Scene

_Position = tuple[Finite, Finite, Finite]


class _Array(Stored):
    """An array's table in version 4, whose keys the earlier versions have too."""

    map: str
    center_hz: Finite
    places_m: dict[str, Any]
    on_mock: bool
    wiring: dict[str, Any] | None = None
    wiring_confirmed: bool | None = None


class _Place(Stored):
    user: str
    position_m: _Position | None
    frequencies_hz: Numbers
    stray: ComplexNumbers | None = None
    path_gain: ComplexNumbers | None = None
    reading_gain: ComplexNumbers | None = None
    suspects: list[WiringTable] = Field(default_factory=list)


class _Version3(_Array):
    gain: ComplexNumbers
    delay_s: Numbers
    precision: Any = None
    states: list[ComplexNumbers | None] = Field(default_factory=list)
    coupling: ComplexNumbers | None = None
    level: Finite = Field(1, gt=0)
    places: list[_Place] = Field(default_factory=list)


class _Version2(_Version3):
    """Versions 1 and 2 have no `places`, but one place for each user."""

    stray_hz: Any
    stray: dict[str, Any]
    users_m: dict[str, Any] = Field(default_factory=dict)
    path_gain: dict[str, Any] = Field(default_factory=dict)


def relies_on_defaults(file: BenchFile) -> bool:
    """Whether a bench file leaves out a key that it uses, and whose default changed with version 5."""
    stated = ["wavefront" in file.link.model_fields_set, *("element" in s.model_fields_set for s in file.surface)]
    return file.link.channel is None and not all(stated)


def with_old_defaults(bench: Mapping[str, Any]) -> dict[str, Any]:
    """A bench file's tables, with the defaults under which calibrations of versions 1 to 4 were fitted."""
    surfaces = [{"element": "isotropic"} | table for table in listed(bench["surface"])]
    return {**bench, "link": {"wavefront": "planar"} | bench["link"], "surface": surfaces}


def _as_version_3(value: Any, where: str, version: int) -> _Version3:
    if version == 3:
        return validate(_Version3, value, where)
    old = validate(_Version2, value, where)
    by_user = {"position_m": old.users_m, "stray": old.stray, "path_gain": old.path_gain}
    places = [
        {"user": user, "frequencies_hz": old.stray_hz} | {key: found.get(user) for key, found in by_user.items()}
        for user in {**old.stray, **old.users_m, **old.path_gain}
    ]
    return old.model_copy(update={"places": [validate(_Place, place, where) for place in places]})


def _place(table: _Place, where: str, name: str, layout: Layout, level: float) -> dict[Term, Array]:
    at_hz = table.frequencies_hz.ravel()
    if not len(at_hz) or (np.diff(at_hz) < 0).any():
        raise InputError(f"{where}.frequencies_hz must rise")

    def read(key: str, *shape: int) -> Array:
        return shaped(getattr(table, key), f"{where}.{key}", (len(at_hz), *shape))

    place = Place(table.position_m, 0.0, table.user)
    values: dict[Term, Array] = {Term("frequencies", name, place=place): at_hz}
    if table.stray is not None:
        values[Term("stray_ripple", name, place=place)] = read("stray") * level
    if table.path_gain is not None:
        values[Term("shares", name, place=place)] = read("path_gain", *layout.grid.shape).reshape(len(at_hz), -1)
    if table.reading_gain is not None:
        values[Term("frequencies", place=place)] = at_hz
        values[Term("ripple", place=place)] = np.log(read("reading_gain") / level + 1e-300)
    if table.suspects:
        indices = [WIRINGS.index(wiring.model_dump(exclude={"sequence"})) for wiring in table.suspects]
        values[Term("wirings", name, place=place)] = np.array(indices, float)
    return values


def _board(table: _Version3, where: str, name: str, layout: Layout) -> dict[Term, Array]:
    grid, values = layout.grid, dict[Term, Array]()
    gain = shaped(table.gain, f"{where}.gain", (grid.sides, *grid.shape))
    delay_s = shaped(table.delay_s, f"{where}.delay_s", (grid.sides, *grid.groups))
    for key, whole in (("size", np.abs(gain) - 1), ("phase", np.angle(gain)), ("line_delay", delay_s)):
        values |= {Term(key, name, part): own for part, own in enumerate(whole.reshape(grid.part_count, -1))}
    if len(table.states) > len(layout.controls):
        raise InputError(f"{where}.states has more entries than the map has fields")
    for number, given in enumerate(table.states):
        if given is not None:
            factors = shaped(given, f"{where}.states[{number}]", (grid.sides, len(layout.controls[number].field.raw)))
            values |= {Term("states", name, side, number): factor - 1 for side, factor in enumerate(factors)}
    if table.coupling is not None:
        kernels = shaped(table.coupling, f"{where}.coupling", (grid.sides, REACH + 1, REACH + 1))
        for side in (side for side, kernel in enumerate(kernels) if kernel.any()):
            values[Term("coupling", name, side)] = np.zeros(1, complex)
            values[Term("coupling_by_offset", name, side)] = kernels[side]
    return values


def _upgraded(tables: Mapping[str, _Version3], layouts: Mapping[str, Layout]) -> Values:
    """The model's values for the arrays' tables of version 3. They predict the same levels as those tables did.

    If several arrays give the cables' gain, that of the first array counts.
    """
    level = next((table.level for table in tables.values() if table.level != 1), 1.0)
    values = Values({Term("level"): np.log([level])})
    for name, table in reversed(list(tables.items())):
        values |= _board(table, f"arrays.{name}", name, layouts[name])
        for at, place in enumerate(table.places):
            values |= _place(place, f"arrays.{name}.places[{at}]", name, layouts[name], level)
    return values


def as_version_5(
    document: Mapping[str, Any], version: int, layouts: Mapping[str, Layout]
) -> tuple[dict[str, Any], Values | None]:
    """An older file in the layout of version 5; and for versions 1 to 3 its values, which that layout then lacks.

    Of the bench's description, these versions kept only where the base station and each array stood.
    """
    given, values = named_parts(document.get("arrays"), "arrays", layouts), None
    tables: Mapping[str, _Array]
    if version == 4:
        tables = {name: validate(_Array, table, f"arrays.{name}") for name, table in given.items()}
    else:
        tables = older = {name: _as_version_3(table, f"arrays.{name}", version) for name, table in given.items()}
        values = _upgraded(older, layouts)
        document = {"format": "", "noise": None, "seen": packed(np.zeros(0, np.uint64))}
        document |= {key: [] for key in ("terms", "places", "widths", "records")}
    arrays, description = {}, dict[str, Any]()
    for name, table in tables.items():
        places_m = table.places_m
        description |= {"bs.position": places_m.get("bs"), f"{table_of(name)}.position": places_m.get("array")}
        arrays[name] = table.model_dump(include={"map", "center_hz", "on_mock", "wiring"})
        arrays[name] |= {"wiring_confirmed": bool(table.wiring_confirmed), "serials": {}}
    return {**document, "arrays": arrays, "description": description, "old_defaults": True}, values


def with_terms_of_version_5(calibration: Calibration, scene: Scene) -> Calibration:
    """A calibration of version 4, with the terms that came later as known to be 0.

    Its own terms took their effects up, so their priors must not widen its error bars.
    """
    known = {
        term.named("line_size"): 0 * value for term, value in calibration.values.items() if term.name == "line_phase"
    }
    for surface in (surface for surface in scene.surfaces if surface.name in calibration.values.arrays):
        names = ("feed_offset", "surface_offset", "surface_turn", "bearing")
        known |= {Term(name, surface.name): np.zeros(3) for name in names}
    draws = {term: np.zeros((DRAWS, *value.shape)) for term, value in known.items()}
    spread = replace(calibration.spread, draws={**draws, **calibration.spread.draws})
    return replace(calibration, values=Values(known | calibration.values), spread=spread)
