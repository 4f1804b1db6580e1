"""A bench: the radio scene and the boards that serve it."""

import copy
import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from drivers.mock.wire import Wire
from risctl.bench.board_limits import with_board_limits
from risctl.bench.calibration.contents import Calibration
from risctl.bench.calibration.description import Description, changed_keys, describe
from risctl.bench.calibration.files import (
    REMEDY,
    calibration_document,
    checked_calibration,
    keeps_old_defaults,
    read_calibration,
)
from risctl.bench.calibration.upgrading import relies_on_defaults, with_old_defaults
from risctl.bench.device_checks import check_devices
from risctl.bench.mounts import Mount, build_mounts
from risctl.bench.scene import build_scene
from risctl.bench.schema import BenchFile, InstrumentTable
from risctl.display import Shown, Summary, size, some
from risctl.errors import LOG, InputError, check_choice, check_option, located
from risctl.maps.load import shipped_maps
from risctl.parsing.schema import listed, validate
from risctl.parsing.text import PathLike, beside, check_output
from risctl.parsing.units import with_prefix
from sim.basics import SIDES, Point, squared
from sim.model.bench import BenchModel
from sim.model.hardware import Hardware
from sim.rates import ObjectiveName
from sim.scene import Scene

if TYPE_CHECKING:
    from drivers.session import Session

NO_FILE = "make_bench"
"""Stands for the file name of a bench that was built in Python."""


@dataclass(frozen=True, eq=False, repr=False)
class Bench(Shown):
    """A checked bench. Make one with `load_bench` or `make_bench`, and pass it to the other functions."""

    path: Path
    document: dict[str, Any] = field(repr=False)
    file: BenchFile = field(repr=False)
    scene: Scene = field(repr=False)
    mounts: Mapping[str, Mount] = field(repr=False)
    calibration: Calibration = field(repr=False)
    instrument_wire: Mapping[str, Wire] | None = field(default=None, repr=False)
    """The wire to each mock instrument in this process, by the name of the instrument's user."""
    session: "Session | None" = field(default=None, repr=False)
    """The open ports, for the bench of a `connect` block."""
    turntable_wire: Wire | None = field(default=None, repr=False)
    calibration_stamp: tuple[int, ...] | None = field(default=None, repr=False)
    """What told the calibration's file from any other when the bench last read or wrote it; None if it never looked."""

    def _brief(self) -> str:
        surfaces = some(f"{surface.name} {size(surface.elements)}" for surface in self.scene.surfaces)
        return f"{with_prefix(self.scene.band.center_hz, 'Hz')}; {surfaces}; users {some(self.users)}"

    def tables(self) -> list[Summary]:
        def place(position_m: Point) -> str:
            return ", ".join(f"{coordinate:g}" for coordinate in position_m)

        scene, rows = self.scene, []
        for array in scene.arrays:
            mount = self.mounts.get(array.name)
            board = [mount.layout.map.name, some(b.address or "" for b in mount.boards)] if mount else ["ideal", ""]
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
            document[key] = listed(document[key])
        if self.calibration.arrays and self.calibration_path.exists():
            document["calibration"] = self.calibration_path.resolve().as_posix()
        for entry, key in _named_files(document):
            entry[key] = beside(self.path, entry[key]).resolve().as_posix()
        return document

    @property
    def input_paths(self) -> list[Path]:
        """Every file that the bench was made from."""
        named = (Path(entry[key]) for entry, key in _named_files(self.to_dict()))
        return [self.path, self.calibration_path, *filter(None, [self.logbook_path]), *named]

    def check_output(
        self, path: PathLike | None, *inputs: PathLike | None, suffixes: tuple[str, ...] = (), replaces: str = ""
    ) -> None:
        """Refuses an output as `check_output` does, with the bench's own files among the inputs."""
        if path is not None:
            check_output(path, *self.input_paths, *inputs, suffixes=suffixes, replaces=replaces)

    @property
    def has_file(self) -> bool:
        return self.path.name != NO_FILE

    @property
    def objective(self) -> ObjectiveName:
        """What every command and function maximises for this bench, unless told otherwise."""
        return self.file.objective

    def chosen_objective(self, *preferred: ObjectiveName | None) -> ObjectiveName:
        """The first objective of `preferred` that is not None, such as the caller's or an image's; else the bench's."""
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
        """The frequency of each subcarrier, in Hz."""
        return [float(f) for f in self.scene.band.frequencies_hz]

    @property
    def instrument(self) -> InstrumentTable:
        """The table of the bench's first instrument, or a blank table if it has none."""
        return self.instruments[0]

    @property
    def instruments(self) -> list[InstrumentTable]:
        return self.file.instrument or [InstrumentTable()]

    def with_instruments(self, tables: Sequence[InstrumentTable]) -> "Bench":
        return replace(self, file=self.file.model_copy(update={"instrument": list(tables)}))

    def listening_at(self, user: str | None) -> "Bench":
        """The bench with only the instrument that stands at this user, or with its first instrument if `user` is None.

        A user without an instrument gets a blank instrument table.
        """
        if user is None:
            return self.with_instruments([self.instrument])
        check_choice("user", user, self.users)
        named = (table.model_copy(update={"user": table.user or self.users[0]}) for table in self.instruments)
        own = [table for table in named if table.user == user]
        return self.with_instruments(own or [InstrumentTable(user=user, chain=self.instrument.chain)])

    def user_for(self, name: str, position_m: Point | None) -> str:
        """The name of the bench's user to whom a reading belongs, given the `name` and position stored with it.

        If no user has that name now, it is the user nearest to the position, or without one the instrument's user.
        """
        if name in self.users or position_m is None:
            return name if name in self.users else self.instrument_user
        return min(self.scene.users, key=lambda user: math.dist(user.position_m, position_m)).name

    @property
    def tone_hz(self) -> float:
        """The frequency at which a power is read: the band's centre, or an imported channel's middle subcarrier."""
        band = self.scene.band
        return band.center_hz if self.scene.channel is None else float(band.frequencies_hz[band.subcarriers // 2])

    @property
    def logbook_path(self) -> Path | None:
        if self.file.logbook is None:
            return self.path.with_suffix(".logbook.db") if self.has_file else None
        return beside(self.path, self.file.logbook) if self.file.logbook else None

    @property
    def instrument_user(self) -> str:
        """The name of the user at whose place the first instrument stands; the first user, if it names none."""
        return self.instrument.user or self.users[0]

    @property
    def open_session(self) -> "Session | None":
        """The open ports of a `connect` block while that block lasts, and otherwise None."""
        return self.session if self.session is not None and self.session.is_open else None

    @property
    def calibration_path(self) -> Path:
        named = self.file.calibration
        return beside(self.path, named) if named else self.path.with_suffix(".calibration.json")

    def description(self, calibration: Calibration) -> Description:
        """What the bench file and the maps now say of all that a fit of this calibration's readings depends on."""
        users = {
            record.user: self.scene.users[self.users.index(self.user_for(record.user, record.position_m))]
            for record in calibration.records
        }
        maps = {name: mount.layout.map for name, mount in self.mounts.items()}
        keys: dict[str, Any] = {"link.polarisation": self.file.link.polarisation}
        if self.file.turntable:
            keys["turntable.carries_feed"] = self.file.turntable.carries_feed
        return describe(self.scene, maps, users) | keys

    def need_calibration_file(self) -> None:
        if self.calibration.is_missing:
            message = f"{self.path}: the calibration {self.calibration_path} does not exist"
            raise InputError(message, "correct the name, remove the key, or make the file with `risctl tune` or `fit`")

    def need_calibration_to_hold(self) -> None:
        """Refuses a calibration that is missing, or that was fitted on another description of the bench."""
        self.need_calibration_file()
        if changed := self.calibration.changed:
            hint = 'run `risctl tune`, or set calibration = ""'
            if self.calibration.records:
                hint = (
                    "if you corrected the description, `risctl fit` fits the stored readings again; "
                    f"if the bench itself has changed, {hint}"
                )
            raise InputError(f"{self.calibration_path} was fitted before a change of {some(changed)}", hint)

    @cached_property
    def model(self) -> BenchModel:
        """What the bench does to a signal, by its maps and its calibration. Every predicted level comes from this."""
        self.need_calibration_to_hold()
        boards, table = {mount.index: mount.hardware for mount in self.mounts.values()}, self.file.turntable
        return BenchModel(self.scene, boards, self.calibration.values, table is None or table.carries_feed)

    def hardware(self, name: str, on_path: bool = True) -> Hardware:
        """A board as its map and its calibration describe it.

        With `on_path`, that includes what was learnt of the paths to the users' places, such as echoes.
        """
        index = self.mounts[name].index
        return self.model.hardware(index) if on_path else self.model.board_in(index)

    def with_user_at(self, name: str, position_m: Sequence[float]) -> "Bench":
        """The bench with one user moved, checked as a file is. Its boards, ports and calibration stay."""
        check_choice("user", name, self.users)
        users = [
            table | {"position": list(position_m)} if known == name else table
            for known, table in zip(self.users, listed(self.document["user"]), strict=True)
        ]
        checked = validate(BenchFile, self.document | {"user": users}, self.path)
        scene = with_board_limits(build_scene(checked, self.path), self.mounts)
        file = self.file.model_copy(update={"user": checked.user})
        return replace(self, document=self.document | {"user": users}, file=file, scene=scene)._gauged()

    def calibrated(self, calibration: Calibration) -> "Bench":
        """The bench with this calibration, and with the wirings that it has found."""
        wirings = {name: entry.wiring for name, entry in calibration.arrays.items()}
        mounts = {name: mount.with_wiring(wirings.get(name), self.scene.band) for name, mount in self.mounts.items()}
        return replace(self, mounts=mounts, calibration=calibration)._gauged()

    def _gauged(self) -> "Bench":
        """The bench with each user's limit tightened by any gain that the calibration finds in the cables.

        A limit must hold for the instrument's reading too. A cable's loss lowers the readings, but eases no limit.
        """
        users = list(self.scene.users)
        for k in (k for k, user in enumerate(users) if user.limit_w):
            chains, frequencies_hz = range(self.scene.bs.rf_chains), self.scene.band.frequencies_hz
            gain = max(float(squared(self.model.cable(k, chain, frequencies_hz)).mean()) for chain in chains)
            users[k] = replace(users[k], limit_gain=max(gain, 1.0))
        return replace(self, scene=replace(self.scene, users=tuple(users)))

    @property
    def physical(self) -> dict[str, Mount]:
        """Every physical board, by its name. An array has one board, or one for each of its tiles."""
        return {board.name: board for mount in self.mounts.values() for board in mount.boards}

    def split(self, registers: Mapping[str, bytes]) -> dict[str, bytes]:
        """Splits each array's registers into those of its physical boards, by the boards' names."""
        return {
            board: part for name, data in registers.items() for board, part in self.mounts[name].split(data).items()
        }

    def joined(self, by_board: Mapping[str, bytes]) -> dict[str, bytes]:
        """Joins the registers of physical boards into those of their arrays, for each array whose boards are given."""
        return {name: data for name, mount in self.mounts.items() if (data := mount.joined(by_board)) is not None}

    def need_free_codes(self, what: str, names: Iterable[str]) -> None:
        for name in (name for name in names if self.mounts[name].layout.presets):
            hint = "choose among them with `risctl find`, or `risctl measure --presets`"
            raise InputError(f"{self.path}: {what} sets each cell, but {name} has only presets", hint)

    def need_boards(self) -> None:
        if not self.mounts:
            hint = 'add one, such as board = "star-fine" under [[surface]]; `risctl maps list` shows the maps'
            raise InputError(f"{self.path}: no array has a `board`", hint)

    def mount(self, name: str | None, surfaces_only: bool = False) -> Mount:
        """The board of the array with this name. Without a name, the bench must have only one that could be meant."""
        self.need_boards()
        names = [n for n, mount in self.mounts.items() if mount.index or not surfaces_only]
        if name is None and len(names) != 1:
            raise InputError(
                f"{self.path} has {len(names)} boards that could be meant", f"name one of: {', '.join(names)}"
            )
        check_choice("board", names[0] if name is None else name, names)
        return self.mounts[names[0] if name is None else name]

    def digest(self) -> str:
        """A hash of the scene, the maps and the calibration, which changes with anything that changes a result."""
        maps = [mount.layout.digest for mount in self.mounts.values()]
        return hashlib.sha256(
            json.dumps(
                [repr(self.scene), maps, calibration_document(replace(self.calibration, old_defaults=False))],
                default=lambda a: a.tolist(),
            ).encode()
        ).hexdigest()


def _named_files(document: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Each (table, key) of a bench's document whose value is the path of a file."""
    for entry in (
        document,
        document["link"],
        document["bs"],
        *listed(document.get("instrument", [])),
        document.get("generator", {}),
        *document["surface"],
        *document["user"],
    ):
        for key in ("calibration", "logbook", "channel", "pattern", "board", "kind"):
            value = entry.get(key)
            if (
                value
                and isinstance(value, str)
                and not (key == "board" and value in shipped_maps())
                and (key != "kind" or value.lower().endswith(".toml"))
            ):
                yield entry, key


def stamp_of(path: Path) -> tuple[int, ...]:
    """Numbers that change whenever a file is replaced; none if it does not exist."""
    status = path.stat() if path.exists() else None
    return (status.st_ino, status.st_mtime_ns, status.st_size) if status else ()


def with_stored_calibration(bench: Bench, document: Mapping[str, Any]) -> Bench:
    """The bench with the calibration in a file's document, which knows if the bench's description has changed."""
    try:
        calibration = checked_calibration(document, bench.scene, bench.mounts)
    except InputError as error:
        raise InputError(f"{bench.calibration_path}: {error}", REMEDY) from None
    changed = [*calibration.changed, *changed_keys(calibration.description, bench.description(calibration))]
    calibration = replace(calibration, changed=(), old_defaults=bench.calibration.old_defaults)
    for name, entry in calibration.arrays.items():
        if entry.wiring and not entry.wiring_confirmed:  # only a file of version 2 has such a wiring
            message = "%s: %s is taken to be wired %s, which is unconfirmed: one place cannot tell wiring from position"
            LOG.warning(f"{message}; tune at a second place", bench.calibration_path, name, entry.wiring.in_words())
    serials = {board: serial for entry in calibration.arrays.values() for board, serial in entry.serials.items()}
    bench = replace(bench, mounts={name: mount.expecting(serials) for name, mount in bench.mounts.items()})
    try:
        calibrated = bench.calibrated(calibration)
        calibrated.model.try_out()
    except (ValueError, KeyError, IndexError, TypeError):
        raise InputError(f"{bench.calibration_path}: its terms do not fit this bench's arrays", REMEDY) from None
    return replace(calibrated, calibration=replace(calibration, changed=changed)) if changed else calibrated


def _with_own_calibration(bench: Bench) -> Bench:
    """The bench with the calibration that it names or has beside it, under the defaults that this was fitted with."""
    if not (stamp := stamp_of(bench.calibration_path)):
        return replace(bench, calibration=Calibration(is_missing=bool(bench.file.calibration)), calibration_stamp=())
    document = read_calibration(bench.calibration_path)
    if keeps_old_defaults(document) and relies_on_defaults(bench.file):
        bench = build_bench(with_old_defaults(bench.document), bench.path, calibrated=False)
        bench = replace(bench, calibration=Calibration(old_defaults=True))
    return with_stored_calibration(replace(bench, calibration_stamp=stamp), document)


def build_bench(document: dict[str, Any], path: Path, calibrated: bool = True) -> Bench:
    """A bench from a parsed file. Paths in it are relative to `path`."""
    file = validate(BenchFile, document, path)
    with located(path):
        scene = build_scene(file, path)
        mounts = build_mounts(file, scene, path)
        check_devices(file, scene, path)
        bench = Bench(path, document, file, with_board_limits(scene, mounts), mounts, Calibration({}))
        _ = bench.calibration_path, bench.logbook_path  # which refuse a path that cannot be meant
    return _with_own_calibration(bench) if calibrated and file.calibration != "" else bench
