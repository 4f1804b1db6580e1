"""Reads and writes calibration files.

A file has the `description` of the bench that it was fitted on, and under `arrays` what each array was measured with.
Its `terms` hold at every place, and each of its `places` has terms and a `noise` of its own; a term that is left out is
0. `widths` are those of the priors, `records` the readings, and `seen` a mark of every reading that was ever fitted.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from risctl.bench.calibration.contents import CalibratedArray, Calibration, Record
from risctl.bench.calibration.upgrading import as_version_5, with_terms_of_version_5
from risctl.bench.mounts import MOCK, Mount, table_of
from risctl.errors import InputError
from risctl.maps.layout import Layout
from risctl.maps.schema import WIRINGS, WiringTable
from risctl.maps.tiling import rewired
from risctl.parsing.arrays import named_parts
from risctl.parsing.documents import AnyNumbers, Finite, Numbers, Stored, complex_section
from risctl.parsing.packed import Packed, packed
from risctl.parsing.schema import Number, Whole, validate
from risctl.parsing.text import read_json, write_json
from sim.basics import Array
from sim.learning.noise import Noise
from sim.learning.spread import Spread
from sim.model.values import Place, Term, Values
from sim.scene import Scene

FORMATS = {f"risctl-calibration/{version}": version for version in (5, 4, 3, 2, 1)}
REMEDY = 'delete the file and run `risctl tune` again, or set calibration = "" at the top of the bench file'

Position = tuple[Number, Number, Number]
Variance = Annotated[Number, Field(ge=0)]


class TermTable(Stored):
    name: str
    array: str = ""
    part: Whole = 0
    number: Whole = 0
    value: AnyNumbers
    inherited: AnyNumbers | None = None
    draws: Packed | None = None


class NoiseTable(Stored):
    fixed: Variance
    relative: Variance


class PlaceTable(Stored):
    position_m: Position | None
    angle_deg: Number | None
    user: str
    noise: NoiseTable | None
    terms: list[TermTable]


class RecordTable(Stored):
    run: Whole
    user: str
    position_m: Position
    table_deg: Number | None
    chain: Whole
    superseded: bool
    frequencies_hz: Numbers
    registers: dict[str, Packed]
    measured: Packed
    ages: Packed
    held_out: Packed


class ArrayTable(Stored):
    map: str
    center_hz: Finite
    on_mock: bool
    wiring: WiringTable | None
    wiring_confirmed: bool
    serials: dict[str, str]


class CalibrationFile(Stored):
    format: str
    description: dict[str, Any]
    old_defaults: bool
    arrays: dict[str, ArrayTable]
    noise: NoiseTable | None
    terms: list[TermTable]
    places: list[PlaceTable]
    widths: list[tuple[str, str, int, float]]
    records: list[RecordTable]
    seen: Packed


def _written(value: Array) -> Any:
    return complex_section(value) if np.iscomplexobj(value) else value


def _term_tables(calibration: Calibration, place: Place | None) -> list[dict[str, Any]]:
    tables = []
    for term in (term for term in calibration.values if term.place == place):
        table: dict[str, Any] = {key: value for key, value in term._asdict().items() if value and key != "place"}
        table["value"] = _written(calibration.values[term])
        if term in calibration.inherited:
            table["inherited"] = _written(calibration.inherited[term])
        if term in calibration.spread.draws:
            table["draws"] = packed(calibration.spread.draws[term])
        tables.append(table)
    return tables


def _record_table(record: Record) -> dict[str, Any]:
    arrays = {key: packed(getattr(record, key)) for key in ("measured", "ages", "held_out")}
    return vars(record) | arrays | {"registers": {name: packed(data) for name, data in record.registers.items()}}


def calibration_document(calibration: Calibration) -> dict[str, Any]:
    def array_table(entry: CalibratedArray) -> dict[str, Any]:
        wiring = (entry.wiring and entry.wiring.model_dump(exclude_none=True), entry.wiring_confirmed)
        values = (entry.map_id, entry.center_hz, entry.on_mock, *wiring, entry.serials)
        return dict(zip(ArrayTable.model_fields, values, strict=True))

    def at(place: Place | None) -> dict[str, Any]:
        noise = calibration.spread.noises.get(place)
        return {
            "noise": noise and {"fixed": noise.fixed, "relative": noise.relative},
            "terms": _term_tables(calibration, place),
        }

    places = dict.fromkeys(term.place for term in calibration.values if term.place)
    return {
        "format": next(iter(FORMATS)),
        "description": calibration.description,
        "old_defaults": calibration.old_defaults,
        "arrays": {name: array_table(entry) for name, entry in calibration.arrays.items()},
        **at(None),
        "places": [place._asdict() | at(place) for place in places],
        "widths": [[*group, width] for group, width in calibration.spread.widths.items()],
        "records": list(map(_record_table, calibration.records)),
        "seen": packed(np.array(sorted(calibration.seen), np.uint64)),
    }


def save_calibration(calibration: Calibration, path: Path) -> None:
    write_json(path, calibration_document(calibration))


def _record(table: RecordTable, where: str, layouts: Mapping[str, Layout]) -> Record:
    count = table.ages.size
    fits = (table.measured.shape, table.held_out.shape) == ((count, table.frequencies_hz.size), (count,))
    if not fits or any(
        data.shape != (count, layouts[name].size) for name, data in table.registers.items() if name in layouts
    ):
        raise InputError(f"{where} has arrays that do not fit each other")
    fields: dict[str, Any] = dict(table) | {"held_out": table.held_out > 0}
    return Record(**fields)


def _contents(file: CalibrationFile, layouts: Mapping[str, Layout]) -> Calibration:
    values, inherited, draws, noises = Values(), Values(), dict[Term, Array](), dict[Place | None, Noise]()
    by_place: list[tuple[Place | None, CalibrationFile | PlaceTable]] = [(None, file)]
    by_place += [(Place(table.position_m, table.angle_deg, table.user), table) for table in file.places]
    for place, table in by_place:
        if table.noise:
            noises[place] = Noise(table.noise.fixed, table.noise.relative)
        for one in table.terms:
            values[term := Term(one.name, one.array, one.part, one.number, place)] = one.value
            if one.inherited is not None:
                inherited[term] = one.inherited
            if one.draws is not None:
                draws[term] = one.draws
    widths = {(name, array, number): width for name, array, number, width in file.widths}
    records = [_record(table, f"records[{at}]", layouts) for at, table in enumerate(file.records)]
    seen = frozenset(file.seen.ravel().tolist())
    return Calibration({}, values, Spread(draws, widths, noises), records, inherited, seen, file.description)


def _array(
    table: ArrayTable, where: str, layout: Layout, scene: Scene, suspected: Collection[WiringTable]
) -> CalibratedArray | None:
    """One array's entry in a calibration file, checked against the bench's map and centre frequency.

    It is None if the map has since been changed to one of the `suspected` wirings, because the fitted values then
    belong to other cells.
    """
    center_hz, wiring = table.center_hz, table.wiring
    if wiring and rewired(layout, wiring).map_id == layout.map_id:
        wiring = None  # the map has been mended since
    elif table.map != layout.map_id:
        if any(rewired(layout, suspect).map_id == layout.map_id for suspect in suspected):
            return None
        raise InputError(f"{where} was measured with another map ({table.map}) than the bench's ({layout.map_id})")
    if not math.isclose(center_hz, scene.band.center_hz, rel_tol=1e-6):
        raise InputError(f"{where} was measured at {center_hz:g} Hz, not at the bench's {scene.band.center_hz:g} Hz")
    return CalibratedArray(layout.map_id, center_hz, table.on_mock, wiring, table.wiring_confirmed, table.serials)


def suspected_wirings(numbered: Array) -> list[WiringTable]:
    """The wirings that a place's term `wirings` stands for. That term holds their indices in `WIRINGS`."""
    return [WiringTable.model_validate(WIRINGS[int(number) % len(WIRINGS)]) for number in numbered]


def _parsed(document: Mapping[str, Any], scene: Scene, layouts: Mapping[str, Layout]) -> Calibration:
    """The calibration in a file's document. A map that has since been given a suspected wiring counts as `changed`."""
    values = None
    if (version := FORMATS[document["format"]]) < 5:
        document, values = as_version_5(document, version, layouts)
    file = validate(CalibrationFile, document, "the file")
    tables = named_parts(file.arrays, "arrays", layouts)
    calibration, arrays, mended = _contents(file, layouts), {}, []
    if values is not None:
        calibration = replace(calibration, values=values, inherited=values)
    elif version == 4:
        calibration = with_terms_of_version_5(calibration, scene)
    for name, table in tables.items():
        where, numbered = f"arrays.{name}", calibration.values.items()
        suspected = [
            w for t, value in numbered if (t.name, t.array) == ("wirings", name) for w in suspected_wirings(value)
        ]
        if not (entry := _array(table, where, layouts[name], scene, suspected)):
            entry = CalibratedArray(layouts[name].map_id, scene.band.center_hz, table.on_mock)
            mended.append(f"{table_of(name)}.board")
        arrays[name] = entry
    return replace(calibration, arrays=arrays, changed=mended) if arrays else Calibration()


def read_calibration(path: Path) -> dict[str, Any]:
    """The document of a calibration file of any version, for `keeps_old_defaults` and `checked_calibration`."""
    return read_json(path, *FORMATS)


def keeps_old_defaults(document: Mapping[str, Any]) -> bool:
    return FORMATS[document["format"]] < 5 or document.get("old_defaults") is True


def checked_calibration(document: Mapping[str, Any], scene: Scene, mounts: Mapping[str, Mount]) -> Calibration:
    """The calibration in a file's document, if it was measured with these maps and boards, and at this frequency."""
    calibration = _parsed(
        document, scene, {name: mount.layout.written or mount.layout for name, mount in mounts.items()}
    )
    for name, entry in calibration.arrays.items():
        for board in (board for board in mounts[name].boards if board.address not in (None, MOCK)):
            if entry.on_mock:
                raise InputError(f"arrays.{name} was measured on a mock, but the board now has another address")
            if board.serial and (measured := entry.serials.get(board.name, board.serial)) != board.serial:
                raise InputError(f"{board.name} was measured on the board {measured!r}, not on {board.serial!r}")
    return calibration
