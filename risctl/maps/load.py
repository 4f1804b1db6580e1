"""Finds and reads map files."""

from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from risctl.errors import InputError, check_choice, located, suggest
from risctl.maps.fields import MapField, build_field
from risctl.maps.schema import MapFile
from risctl.parsing.schema import validate
from risctl.parsing.text import beside, read_toml


@dataclass(frozen=True, eq=False)
class BoardMap:
    """A map before it is fitted to an array's size."""

    path: Path
    file: MapFile
    fields: tuple[MapField, ...]

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def sides(self) -> tuple[int, ...]:
        """The sides that the board radiates from."""
        sides = {side for field in self.fields for side in field.sides}
        return tuple(sorted(sides if self.file.fixed_split is None else {0, 1}))

    @property
    def protocol(self) -> str:
        return str(self.file.protocol.get("name", "risctl"))


def shipped_folder() -> Path:
    return Path(str(files("firmware_maps")))


def shipped_maps() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped_folder().glob("*.toml"))}


def _checked(board: BoardMap) -> BoardMap:
    file, fields = board.file, {field.name: field for field in board.fields}
    if len(fields) < len(board.fields):
        twice = next(field.name for field in board.fields if fields[field.name] is not field)
        raise InputError(f"two fields are called {twice!r}", "give each its own `name`, `side` or `layer`")
    if not any(field.sides for field in board.fields):
        raise InputError("every field is a constant", "add a field that controls something")
    if file.fixed_split is not None and (
        file.kind == "bs" or any(f.spec.controls in ("split", "state") for f in board.fields)
    ):
        raise InputError("fixed_split is given, but the board has no fixed split", "remove it")
    order = file.layout
    if order.sequence is not None and order.model_fields_set & {"order", "serpentine", "mirror_rows", "mirror_columns"}:
        raise InputError(
            "layout.sequence leaves no room for another order", "remove it, or order, serpentine and the mirrors"
        )
    if order.delay_sequence is not None and all(field.per != "delay" for field in board.fields):
        raise InputError("layout.delay_sequence is given, but no field has a slot for each delay", "remove it")
    for stuck in file.stuck:
        check_choice("field", stuck.field, [name for name, field in fields.items() if field.sides])
        if stuck.code not in fields[stuck.field].raw:
            raise InputError(
                f"stuck: {stuck.code} is not a code of {stuck.field}",
                "give the code that the element is stuck at",
            )
    return board


def build_map(document: dict[str, Any], path: Path) -> BoardMap:
    file, fields = validate(MapFile, document, path), []
    for number, spec in enumerate(file.field, 1):
        with located(f"{path}: field[{spec.name or number}]"):
            fields.append(build_field(spec, file.kind == "bs", path))
    with located(path):
        return _checked(BoardMap(path, file, tuple(fields)))


def load_map(name: str, relative_to: Path = Path("here")) -> BoardMap:
    """A shipped map by its name, or a map file by its path from the folder of the file `relative_to`."""
    shipped = shipped_maps()
    path = shipped.get(name) or beside(relative_to, name)
    if not path.is_file():
        if path.suffix or "/" in name:
            raise InputError(f"the map file {path} does not exist", "give its path from the bench file's folder")
        raise InputError(f"there is no map {name!r}", suggest(name, shipped))
    return build_map(read_toml(path), path)
