"""Listing and checking maps, on their own or as a bench uses them."""

from pathlib import Path

from risctl.errors import InputError
from risctl.files.bench import Bench
from risctl.files.bench_schema import MAX_ELEMENTS
from risctl.maps.cells import hardware_for
from risctl.maps.driver import make_board
from risctl.maps.info import MapInfo, describe, natural_band
from risctl.maps.layout import fit_layout
from risctl.maps.load import load_map, shipped_maps
from sim.scene import Band, Grid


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
        return describe((named[0] if alike else bench.mount(name)).layout)
    board = load_map(name)
    is_bs = board.file.kind == "bs"
    shape = elements or board.file.elements or (16, 16)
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
    hardware_for(layout, natural_band(board) or Band(1e9, 0, 1))
    make_board(layout, board.name, {})
    return describe(layout)


def list_maps() -> list[MapInfo]:
    """The shipped maps."""
    return [check_map(name) for name in shipped_maps()]
