"""Listing and checking maps, on their own or as a bench uses them."""

from pathlib import Path
from typing import Any

from drivers.errors import ConfigError
from drivers.links.link import Link
from drivers.protocols.base import Board
from risctl.bench.model import Bench
from risctl.bench.schema import MAX_ELEMENTS
from risctl.errors import LOG, InputError
from risctl.files.image import Image
from risctl.maps.cells import hardware_for
from risctl.maps.driver import make_board
from risctl.maps.faults import with_faults
from risctl.maps.info import MapInfo, describe, natural_band
from risctl.maps.layout import Layout
from risctl.maps.load import load_map, shipped_maps
from risctl.maps.placing import fit_layout
from risctl.maps.polarisation import fields_in_series, polarised
from sim.scene import Band, Grid


def _any_driver(layout: Layout) -> Board:
    """Without a bench, a board on a bus is taken to be node 1."""
    try:
        return make_board(layout, layout.map.name, {})
    except InputError:
        if "{node" not in str(layout.map.file.protocol):
            raise
        return make_board(layout, layout.map.name, {}, node=1)


def _drivers_with(info: MapInfo, bench: Bench) -> dict[str, Board]:
    boards = (board for board in bench.physical.values() if board.layout.map_id == info.map_id)
    return {board.name: board.driver(Link(board.name, None, board.line, board.address)) for board in boards}


def preview_push(
    info: MapInfo, bench: Bench | None = None, image: Image | None = None, *, in_words: bool = False
) -> dict[str, list[Any]]:
    """By board, the exact messages or SPI transfers that a push would write, without the handshake and the read-back.

    They are for the bench's boards that have this map, with the image's registers; or else with the power-on image.
    They are bytes, or `in_words` lines for people, which on SPI also name the chip selects and the pins that change.
    """
    registers = bench.split(image.for_bench(bench)) if bench and image else {}
    try:
        drivers = {info.name: info.board} if bench is None else _drivers_with(info, bench)
        return {
            name: (driver.preview_in_words if in_words else driver.preview)(registers.get(name, info.layout.power_on))
            for name, driver in drivers.items()
        }
    except ConfigError as error:
        LOG.info("%s: %s; %s", info.name, error, error.hint)
        return {}


def check_map(
    name: str,
    elements: tuple[int, int] | None = None,
    delays: tuple[int, int] | None = None,
    bench: Bench | None = None,
) -> MapInfo:
    """Check a shipped map or a map file, and lay it out.

    The size is the map's own, or else `elements` (16 × 16; for a base station chains × antennas) with
    `delays` delay lines (one; for a base station, one a chain). With a `bench`, `name` is one of its
    boards or their maps, laid out as it is there.
    """
    if bench is not None:
        named = [
            m
            for m in bench.mounts.values()
            if name in (m.layout.map.name, m.layout.map.path.name)
            or Path(name).resolve() == m.layout.map.path.resolve()
        ]
        alike = name not in bench.mounts and len({mount.layout.map_id for mount in named}) == 1
        mount = named[0] if alike else bench.physical.get(name) or bench.mount(name)
        tile = mount.boards[0]  # firmware is for one tile
        return describe(tile.layout.written or tile.layout, tile.driver(), tile.line)
    board = load_map(name)
    board = polarised(board, next(filter(None, (field.spec.polarisation for field in board.fields)), "v"))
    if in_series := fields_in_series(board):
        message = "%s: %s act in series, on one layer; if each is for a polarisation, give it `polarisation`"
        LOG.info(message, board.path.name, " and ".join(in_series))
    is_bs = board.file.kind == "bs"
    shape = elements or board.file.elements or (16, 16)
    lines = max(field.lines for field in board.fields)
    if lines > 1 and not (delays or board.file.delays):  # any layout of the lines that were measured serves the check
        delays, shape = (1, lines), elements or board.file.elements or (1 if is_bs else 16, 4 * lines)
    groups = delays or board.file.delays or (shape[0] if is_bs else 1, 1)
    if (
        min(*shape, *groups) < 1
        or shape[0] * shape[1] > 2 * MAX_ELEMENTS
        or shape[0] % groups[0]
        or shape[1] % groups[1]
    ):
        raise InputError(
            f"{list(groups)} delay lines on {list(shape)} elements cannot be laid out",
            "give counts that divide a real array",
        )
    layout = fit_layout(board, Grid(shape, groups, 1 if is_bs else 2, bool(delays or board.file.delays)))
    with_faults(layout, board.file.fault)
    hardware_for(layout, natural_band(board) or Band(1e9, 0, 1))
    return describe(layout, _any_driver(layout), board.file.port.line())


_SUPERSEDED = ("bs-adar",)


def list_maps() -> list[MapInfo]:
    """The shipped maps, with those last that a better one has superseded."""
    return [check_map(name) for name in sorted(shipped_maps(), key=lambda name: name in _SUPERSEDED)]
