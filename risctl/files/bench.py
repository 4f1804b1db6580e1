"""A bench: the radio scene and the boards that serve it."""

import copy
import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from drivers.errors import ConfigError
from drivers.links.address import canonical, check_address
from drivers.links.transport import LineSettings
from drivers.mock.wire import Wire
from drivers.session import Session
from risctl.display import Shown, Summary, size, some
from risctl.errors import LOG, InputError, check_choice, check_option
from risctl.files.bench_schema import ArrayTable, BenchFile, InstrumentTable
from risctl.files.calibration import Calibration, load_calibration
from risctl.files.scene import build_scene, scene_warnings
from risctl.maps.cells import hardware_for
from risctl.maps.driver import make_board
from risctl.maps.layout import Layout, fit_layout
from risctl.maps.load import BoardMap, load_map, shipped_maps
from risctl.parsing.arrays import plain
from risctl.parsing.schema import validate
from risctl.parsing.text import PathLike, beside, read_toml, write_file
from risctl.parsing.units import with_prefix
from sim.basics import SIDES, Point
from sim.channel.sight import direct_gain
from sim.quantize.hardware import Hardware
from sim.quantize.nearest import delay_reach
from sim.rates import ObjectiveName
from sim.scene import BaseStation, Scene, Surface

MOCK = "mock"
_NO_FILE = "make_bench"
"""Stands for the file name of a bench that was built in Python."""


@dataclass(frozen=True, eq=False)
class Mount:
    """A board on an array. `index` is the array's place in the scene; `wire` is set for a mock in this process."""

    name: str
    index: int
    layout: Layout
    hardware: Hardware
    address: str | None
    line: LineSettings
    serial: str | None
    options: Mapping[str, Any]
    wire: Wire | None = None

    @property
    def surface_index(self) -> int:
        """Its place among the scene's surfaces; -1 for the base station."""
        return self.index - 1

    @property
    def key(self) -> str:
        return f"surface[{self.name}]" if self.index else "bs"


@dataclass(frozen=True, eq=False, repr=False)
class Bench(Shown):
    """A checked bench. Make one with `load_bench` or `make_bench`, and pass it to the other functions."""

    path: Path
    document: dict[str, Any] = field(repr=False)
    file: BenchFile = field(repr=False)
    scene: Scene = field(repr=False)
    mounts: Mapping[str, Mount] = field(repr=False)
    calibration: Calibration = field(repr=False)
    instrument_wire: Wire | None = field(default=None, repr=False)
    session: Session | None = field(default=None, repr=False)
    """The open ports, for the bench of a `connect` block."""

    def _brief(self) -> str:
        surfaces = some(f"{surface.name} {size(surface.elements)}" for surface in self.scene.surfaces)
        return f"{with_prefix(self.scene.band.center_hz, 'Hz')}; {surfaces}; users {some(self.users)}"

    def tables(self) -> list[Summary]:
        def place(position_m: Point) -> str:
            return ", ".join(f"{coordinate:g}" for coordinate in position_m)

        scene, rows = self.scene, []
        for array in scene.arrays:
            mount = self.mounts.get(array.name)
            board = [mount.layout.map.name, mount.address or ""] if mount else ["ideal", ""]
            rows.append([array.name, place(array.position_m), size(array.grid.shape), *board])
        for user, sides in zip(scene.users, scene.sides.T, strict=True):
            rows.append([user.name, place(user.position_m), some(SIDES[side] for side in sides), "", ""])
        band = f"{with_prefix(scene.band.bandwidth_hz, 'Hz')} at {with_prefix(scene.band.center_hz, 'Hz')}"
        title = f"{band}, {scene.band.subcarriers} subcarriers, for {self.objective}"
        return [Summary(title, ["name", "position (m)", "elements or side", "map", "address"], rows)]

    def to_dict(self) -> dict[str, Any]:
        """The bench's tables, to change and give to `make_bench`. Paths in them are made absolute."""
        document = copy.deepcopy(self.document)
        for key in ("surface", "user"):
            document[key] = [document[key]] if isinstance(document[key], dict) else document[key]
        if self.calibration.arrays and self.calibration_path.exists():
            document["calibration"] = self.calibration_path.resolve().as_posix()
        for entry, key in _named_files(document):
            entry[key] = beside(self.path, entry[key]).resolve().as_posix()
        return document

    @property
    def input_paths(self) -> list[Path]:
        """Every file that the bench was made from."""
        return [self.path, self.calibration_path, *(Path(entry[key]) for entry, key in _named_files(self.to_dict()))]

    @property
    def has_file(self) -> bool:
        return self.path.name != _NO_FILE

    @property
    def objective(self) -> ObjectiveName:
        """What every command and function maximises for this bench, unless told otherwise."""
        return self.file.objective

    def chosen_objective(self, *preferred: ObjectiveName | None) -> ObjectiveName:
        """The first that is given, such as the caller's and then an image's; or else the bench's."""
        objective = next((name for name in preferred if name is not None), self.objective)
        check_option("objective", objective, ObjectiveName)
        return objective

    def need_geometry(self, what: str) -> None:
        if self.scene.channel is not None:
            message = f"{self.path}: {what} needs the geometry, but link.channel replaces it"
            raise InputError(message, "use a bench without `channel` for this")

    @property
    def boards(self) -> list[str]:
        """The names of the arrays that have a board: `bs` and surfaces."""
        return list(self.mounts)

    @property
    def users(self) -> list[str]:
        return [user.name for user in self.scene.users]

    @property
    def frequencies_hz(self) -> list[float]:
        """The subcarriers."""
        return [float(f) for f in self.scene.band.frequencies_hz]

    @property
    def instrument(self) -> InstrumentTable:
        return self.file.instrument or InstrumentTable()

    @property
    def calibration_path(self) -> Path:
        named = self.file.calibration
        return beside(self.path, named) if named else self.path.with_suffix(".calibration.json")

    def hardware(self, name: str) -> Hardware:
        """A board as its map and its calibration describe it."""
        entry = self.calibration.arrays.get(name)
        hardware = self.mounts[name].hardware
        return hardware if entry is None else replace(hardware, flaws=entry.flaws(self.users))

    def need_boards(self) -> None:
        if not self.mounts:
            hint = 'add one, such as board = "star-fine" under [[surface]]; `risctl maps list` shows the maps'
            raise InputError(f"{self.path}: no array has a `board`", hint)

    def mount(self, name: str | None, surfaces_only: bool = False) -> Mount:
        """The named board; by default the only one."""
        self.need_boards()
        names = [n for n, mount in self.mounts.items() if mount.index or not surfaces_only]
        if name is None and len(names) != 1:
            raise InputError(
                f"{self.path} has {len(names)} boards that could be meant", f"name one of: {', '.join(names)}"
            )
        check_choice("board", names[0] if name is None else name, names)
        return self.mounts[names[0] if name is None else name]

    def digest(self) -> str:
        """Changes with anything that changes a result."""
        maps = [mount.layout.digest for mount in self.mounts.values()]
        return hashlib.sha256(
            json.dumps([repr(self.scene), maps, self.calibration.document()], default=lambda a: a.tolist()).encode()
        ).hexdigest()


def _named_files(document: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Each table and key that holds a path."""
    for entry in (document, document["link"], document["bs"], *document["surface"], *document["user"]):
        for key in ("calibration", "channel", "pattern", "board"):
            value = entry.get(key)
            if value and isinstance(value, str) and not (key == "board" and value in shipped_maps()):
                yield entry, key


def _mount(index: int, table: ArrayTable, array: BaseStation | Surface, board_map: BoardMap, scene: Scene) -> Mount:
    layout = fit_layout(board_map, array.grid)
    line = table.port.over(board_map.file.port).line()
    mount = Mount(
        array.name,
        index,
        layout,
        hardware_for(layout, scene.band),
        table.address,
        line,
        table.serial,
        table.options,
    )
    make_board(layout, array.name, table.options, table.serial)
    pitch = board_map.file.pitch
    if (
        pitch
        and isinstance(array, Surface)
        and any(abs(a / b - 1) > 0.01 for a, b in zip(array.pitch_m, pitch, strict=True))
    ):
        wanted = ", ".join(f'"{with_prefix(p, "m")}"' for p in pitch)
        raise InputError(
            f"map {board_map.name} is for another pitch than the surface's, which is half a wavelength unless given",
            f"set pitch = [{wanted}]",
        )
    return mount


def _mounts(file: BenchFile, scene: Scene, path: Path) -> dict[str, Mount]:
    mounts: dict[str, Mount] = {}
    for index, (table, array) in enumerate(zip((file.bs, *file.surface), scene.arrays, strict=True)):
        key = f"surface[{array.name}]" if index else "bs"
        if table.board is not None:
            try:
                mounts[array.name] = _mount(index, table, array, load_map(table.board, path), scene)
            except InputError as error:
                raise error.at(f"{key}.board") from None
        elif table.address is not None:
            raise InputError(f"{key} has an address but no board", "add `board`, or remove the address")
    return mounts


def _check_addresses(file: BenchFile, mounts: Mapping[str, Mount]) -> None:
    addresses = {mount.key: mount.address for mount in mounts.values()} | {
        "instrument": file.instrument.address if file.instrument else None
    }
    owners: dict[str, str] = {}
    for key, address in addresses.items():
        if address is None or address == MOCK:
            continue
        try:
            check_address(address)
        except ConfigError as error:
            raise InputError(f"{key}.address: {error}", error.hint) from None
        if owners.setdefault(canonical(address), key) != key:
            raise InputError(
                f"{key}.address {address!r} is also that of {owners[canonical(address)]}",
                "give each its own address",
            )


def _check_instrument(table: InstrumentTable, scene: Scene) -> None:
    for key, named, options in (
        ("user", table.user, scene.users),
        ("surface", table.surface, scene.surfaces),
    ):
        try:
            check_choice(key, named or options[0].name, [option.name for option in options])
        except InputError as error:
            raise error.at(f"instrument.{key}") from None
    if table.user is None and len(scene.users) > 1:
        raise InputError("instrument.user is missing", "name the user whose place the instrument takes")
    if table.chain >= scene.bs.rf_chains:
        raise InputError(f"instrument.chain is {table.chain}", f"the chains are 0 to {scene.bs.rf_chains - 1}")


def _limited(scene: Scene, mounts: Mapping[str, Mount]) -> Scene:
    """The scene, told which sides and delays its boards have."""
    bs, surfaces = scene.bs, list(scene.surfaces)
    for mount in mounts.values():
        sides = mount.layout.map.sides
        longest_s = max(high - low for low, high, _ in (delay_reach(mount.hardware, side) for side in sides))
        if mount.index:
            surfaces[mount.surface_index] = replace(
                surfaces[mount.surface_index], usable_sides=sides, max_delay_s=longest_s
            )
        else:
            bs = replace(bs, max_delay_s=longest_s)
    scene = replace(scene, bs=bs, surfaces=tuple(surfaces))
    weights = [user.weight for user in scene.users]
    if not (scene.reach * weights).any() and not (direct_gain(scene) * weights).any():
        raise InputError(
            "every user is on a side that the boards do not serve",
            "move a user, or use a board with both sides",
        )
    return scene


def build_bench(document: dict[str, Any], path: Path, calibrated: bool = True) -> Bench:
    """A bench from a parsed file. Paths in it are relative to `path`."""
    file = validate(BenchFile, document, path)
    try:
        scene = build_scene(file, path)
        mounts = _mounts(file, scene, path)
        _check_addresses(file, mounts)
        if file.instrument:
            _check_instrument(file.instrument, scene)
        bench = Bench(path, document, file, _limited(scene, mounts), mounts, Calibration({}))
        stored = bench.calibration_path
    except InputError as error:
        raise error.at(path) from None
    if calibrated and file.calibration != "":
        if stored.exists():
            layouts = {name: mount.layout for name, mount in mounts.items()}
            real = [name for name, mount in mounts.items() if mount.address not in (None, MOCK)]
            return replace(bench, calibration=load_calibration(stored, bench.scene, layouts, real))
        if file.calibration:
            LOG.warning("%s: the calibration %s does not exist, so none is used; `risctl tune` makes it", path, stored)
    return bench


def _announced(bench: Bench) -> Bench:
    for warning in scene_warnings(bench.scene, bench.file):
        LOG.warning("%s: %s", bench.path, warning)
    if bench.calibration.arrays:
        LOG.info("using the calibration %s", bench.calibration_path)
    return bench


def load_bench(path: PathLike) -> Bench:
    """Read and check a bench file, with its maps and its calibration."""
    return _announced(build_bench(read_toml(Path(path)), Path(path)))


def make_bench(tables: Mapping[str, Any]) -> Bench:
    """A bench from a bench file's tables, checked as strictly. NumPy values are welcome.

    Paths start from the working folder. A calibration is loaded only if `calibration` names it.
    """
    document = plain(tables)
    if not isinstance(document, dict):
        raise InputError(f"{_NO_FILE} takes a dict of tables", "for a file, use load_bench")
    bench = build_bench(document, Path(_NO_FILE), calibrated="calibration" in document)
    if bench.scene.channel is not None and not isinstance(document["link"]["channel"], str):
        document["link"]["channel"] = bench.scene.channel  # the checked copy, which the caller cannot change
    return _announced(replace(bench, document=bench.to_dict()))


def example_path(name: str) -> Path:
    """A shipped bench file: beside the package in a checkout, inside it in a wheel."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    check_choice("example", name, sorted(path.stem for path in folder.glob("*.toml")))
    return folder / f"{name}.toml"


def init_bench(path: PathLike, example: str = "starter", force: bool = False) -> Bench:
    """Write a commented bench file: `starter`, `paper`, `large`, `lab-5ghz` or `virtual`."""
    if Path(path).exists() and not force:
        raise InputError(f"{path} exists already", "choose another name, or pass --force to replace it")
    write_file(path, example_path(example).read_bytes())
    return load_bench(path)
