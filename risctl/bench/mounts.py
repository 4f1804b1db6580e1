"""The boards of a bench: which map each array has, and how each board is reached."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from drivers.errors import redacted
from drivers.links.address import canonical, check_address
from drivers.links.link import Link
from drivers.links.mqtt import password_in
from drivers.links.transport import LineSettings
from drivers.mock.wire import Wire
from drivers.protocols.base import Board
from drivers.protocols.registry import driver_for
from risctl.bench.schema import ArrayTable, BenchFile, SurfaceTable, TileTable
from risctl.bench.spi_buses import SpiBuses, check_bus
from risctl.errors import InputError, check_choice, located
from risctl.maps.cells import hardware_for
from risctl.maps.driver import make_board
from risctl.maps.faults import with_faults
from risctl.maps.layout import Layout
from risctl.maps.load import BoardMap, load_map
from risctl.maps.placing import fit_layout
from risctl.maps.polarisation import polarised
from risctl.maps.schema import Fault, WiringTable
from risctl.maps.tiling import rewired, tiled_layout
from risctl.parsing.units import with_prefix
from sim.model.hardware import Hardware
from sim.scene import Band, BaseStation, Scene, Surface

MOCK = "mock"


def table_of(array: str) -> str:
    """The table of the bench file that describes the array with this name."""
    return array if array == "bs" else f"surface[{array}]"


@dataclass(frozen=True, eq=False)
class Mount:
    """What drives an array: one board, or several `tiles` that are each a mount of their own.

    `index` is the array's place in the scene. `wire` is set for a mock in this process.
    """

    name: str
    index: int
    layout: Layout
    hardware: Hardware
    address: str | None
    line: LineSettings
    serial: str | None
    options: Mapping[str, Any]
    wire: Wire | None = None
    node: int | None = None
    tiles: tuple["Mount", ...] = ()

    def __post_init__(self) -> None:
        """A password moves out of the address, which is shown and logged."""
        if (password := password_in(self.address)) is not None:
            object.__setattr__(self, "line", replace(self.line, password=password))
            object.__setattr__(self, "address", redacted(str(self.address)))

    @property
    def surface_index(self) -> int:
        """Its place among the scene's surfaces; -1 for the base station."""
        return self.index - 1

    @property
    def key(self) -> str:
        return table_of(self.name)

    @property
    def boards(self) -> tuple["Mount", ...]:
        """The physical boards."""
        return self.tiles or (self,)

    @property
    def is_mock(self) -> bool:
        return all(board.address == MOCK for board in self.boards)

    def driver(self, link: Link | None = None) -> Board:
        """One that has checked its options and opened nothing."""
        return make_board(
            self.layout.written or self.layout, self.name, self.options, self.serial, link, self.node, self.line
        )

    def with_wiring(self, wiring: WiringTable | None, band: Band) -> "Mount":
        """As the board is really wired, or with None as its map says. Its map id stays."""
        return self.with_faults(self.layout.faults, band, wiring)

    def with_faults(self, faults: Sequence[Fault], band: Band, wiring: WiringTable | None = None) -> "Mount":
        """The board with these faults and this wiring, in place of those that it has."""
        written = self.layout.written or self.layout
        layout = with_faults(replace(rewired(written, wiring), written=written) if wiring else written, faults)
        return self if layout is self.layout else replace(self, layout=layout, hardware=hardware_for(layout, band))

    def expecting(self, serials: Mapping[str, str]) -> "Mount":
        """With these serial numbers, by physical board, demanded of the real boards of which the bench demands none."""
        serial = self.serial or (None if self.address == MOCK else serials.get(self.name))
        return replace(self, serial=serial, tiles=tuple(tile.expecting(serials) for tile in self.tiles))

    def split(self, registers: bytes) -> dict[str, bytes]:
        """The array's registers, by physical board."""
        parts, start = {}, 0
        for board in self.boards:
            parts[board.name] = registers[start : (start := start + board.layout.size)]
        return parts

    def joined(self, by_board: Mapping[str, bytes]) -> bytes | None:
        """The array's registers, if those of all its boards are known."""
        known = all(board.name in by_board for board in self.boards)
        return b"".join(by_board[board.name] for board in self.boards) if known else None


def _check_pitch(board_map: BoardMap, surface: Surface, rotations_deg: set[int]) -> None:
    for turn in rotations_deg if board_map.file.pitch else ():
        pitch = (board_map.file.pitch or ())[:: -1 if turn % 180 else 1]
        if any(abs(a / b - 1) > 0.01 for a, b in zip(surface.pitch_m, pitch, strict=True)):
            wanted = ", ".join(f'"{with_prefix(p, "m")}"' for p in pitch)
            message = (
                f"map {board_map.name} is for another pitch than the surface's, which is half a wavelength unless given"
            )
            raise InputError(message, f"set pitch = [{wanted}]")


def _tiles(whole: Mount, table: SurfaceTable, rows: list[list[TileTable]], buses: SpiBuses) -> tuple[Mount, ...]:
    """A tile takes the surface's `port` and `options`, under its own."""
    if table.address or table.serial or table.node is not None:
        raise InputError("`tiles` stands in the place of address, serial and node", "move those into each tile's table")
    board_map, tiles = whole.layout.map, []
    entries = {f"{whole.name}[{r},{c}]": entry for r, row in enumerate(rows) for c, entry in enumerate(row)}
    sharing, numbered = Counter(entry.address for entry in entries.values()), Counter[str | None]()
    for (name, entry), tile in zip(entries.items(), whole.layout.tiles, strict=True):
        node, defaults = entry.node, driver_for(board_map.protocol).default_nodes
        if node is None and not entry.options.get("tiles") and 1 < sharing[entry.address] <= len(defaults):
            node = defaults[numbered[entry.address]]
            numbered[entry.address] += 1
        line = buses.line(entry.port.over(table.port).over(board_map.file.port), entry.address)
        options = table.options | entry.options
        tiles.append(
            Mount(name, whole.index, tile.layout, whole.hardware, entry.address, line, entry.serial, options, node=node)
        )
    return tuple(tiles)


def _mount(
    index: int, table: ArrayTable, array: BaseStation | Surface, board_map: BoardMap, scene: Scene, buses: SpiBuses
) -> Mount:
    rows = table.tiles if isinstance(table, SurfaceTable) else None
    rotations = [[entry.rotation for entry in row] for row in rows or ()]
    if rows and board_map.file.preset:
        raise InputError("a board with presets cannot be a tile", "give each board a [[surface]] of its own")
    layout = tiled_layout(board_map, array.grid, rotations) if rows else fit_layout(board_map, array.grid)
    with located(board_map.path.name):
        layout = with_faults(layout, board_map.file.fault)
    hardware, line = hardware_for(layout, scene.band), buses.line(table.port.over(board_map.file.port), table.address)
    mount = Mount(
        array.name, index, layout, hardware, table.address, line, table.serial, table.options, node=table.node
    )
    if rows and isinstance(table, SurfaceTable):
        mount = replace(mount, tiles=_tiles(mount, table, rows, buses))
    for board in mount.boards:
        if board.driver().node is None and board.node is not None:
            raise InputError(
                f"the protocol {board_map.protocol} has no `node`", "remove it, and give each board its own address"
            )
    if isinstance(array, Surface):
        _check_pitch(board_map, array, {turn for row in rotations for turn in row} or {0})
    return mount


def build_mounts(file: BenchFile, scene: Scene, path: Path) -> dict[str, Mount]:
    mounts: dict[str, Mount] = {}
    buses = SpiBuses(file)
    for index, (table, array) in enumerate(zip((file.bs, *file.surface), scene.arrays, strict=True)):
        key = table_of(array.name)
        if table.board is not None:
            with located(f"{key}.board"):
                mounts[array.name] = _mount(
                    index, table, array, polarised(load_map(table.board, path), file.link.polarisation), scene, buses
                )
        elif table.address is not None or getattr(table, "tiles", None):
            raise InputError(f"{key} has an address but no board", "add `board`, or remove the address")
    boards = [board for mount in mounts.values() for board in mount.boards]
    if len({board.name for board in boards}) < len(boards):
        raise InputError("a surface has the name of another one's tile", "rename it")
    _check_addresses(file, boards)
    with located("virtual.faults"):
        by_array(file.virtual.faults, mounts)
    return mounts


def by_array(faults: Sequence[Fault], mounts: Mapping[str, Mount]) -> dict[str, list[Fault]]:
    """The faults of each array, checked against its map. One that names no array belongs to the only surface."""
    found: dict[str, list[Fault]] = {}
    meant = [name for name, mount in mounts.items() if mount.index] or list(mounts)
    for fault in faults:
        if fault.array is None and len(meant) != 1:
            raise InputError(f"the fault {fault.kind!r} names no `array`", f"give one of: {', '.join(mounts)}")
        check_choice("board", name := fault.array or meant[0], mounts)
        found.setdefault(name, []).append(fault)
    for name, own in found.items():
        with_faults(mounts[name].layout.written or mounts[name].layout, own)
    return found


def _port(key: str, address: str) -> str:
    with located(f"{key}.address"):
        check_address(address)
    return canonical(address)


def _check_addresses(file: BenchFile, boards: list[Mount]) -> None:
    """Boards may share an address if they speak one protocol that can tell them apart."""
    sharing: dict[str, list[Mount]] = {}
    for board in (board for board in boards if board.address not in (None, MOCK)):
        others = sharing.setdefault(_port(board.key, str(board.address)), [])
        for other in others if board.line.spi is None else ():
            nodes = {board.driver().node, other.driver().node}
            if len(nodes - {None}) < 2 or (board.line, board.layout.map.protocol) != (
                other.line,
                other.layout.map.protocol,
            ):
                hint = "give each its own address; or on a bus the same protocol and `port`, and each its own `node`"
                raise InputError(f"{board.key}.address {board.address!r} is also that of {other.key}", hint)
        others.append(board)
    for port, others in sharing.items():
        if others[0].line.spi:
            check_bus(port, [board.driver() for board in others], [board.index for board in others])
    owners = {port: others[0].key for port, others in sharing.items()}
    # Instruments may share an address, as the ports of one analyser do.
    devices = [("instrument", table.address) for table in file.instrument if not table.is_stream]
    devices += [(key, table.address) for key in ("generator", "turntable") if (table := getattr(file, key))]
    for key, address in devices:
        if address not in (None, MOCK) and (owner := owners.setdefault(_port(key, str(address)), key)) != key:
            raise InputError(f"{key}.address {address!r} is also that of {owner}", "give each its own address")
