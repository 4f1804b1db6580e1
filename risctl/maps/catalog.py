"""Listing, checking and showing maps."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.files.bench import Bench
from risctl.files.bench_schema import MAX_ELEMENTS
from risctl.maps.cells import hardware_for
from risctl.maps.driver import make_board
from risctl.maps.fields import describe_code
from risctl.maps.layout import Layout, Placed, fit_layout
from risctl.maps.load import BoardMap, load_map, shipped_maps
from sim.scene import Band, Grid

COLUMNS = ("field", "slots", "bits", "codes", "registers", "first bit", "stride")


@dataclass(frozen=True, eq=False)
class MapInfo:
    """A map laid out for one size of array. `fields` has a row for each field."""

    name: str
    kind: str
    protocol: str
    description: str
    map_id: str
    elements: tuple[int, int]
    size_bytes: int
    fields: list[dict[str, str]]
    layout: Layout = field(repr=False)


def natural_band(board: BoardMap) -> Band | None:
    """One frequency in the middle of what the map says it covers."""
    span = board.file.band or next((f.table_hz for f in board.fields if f.table_hz is not None), None)
    return None if span is None else Band(float(span[0] + span[-1]) / 2, 0, 1)


def _codes(placed: Placed) -> str:
    spec = placed.field
    if not spec.sides:
        return "constant " + ", ".join(f"0x{raw:X}" for raw in spec.raw[:4]) + ", ..." * (len(spec.raw) > 4)
    if spec.values is None:
        return f"{len(spec.raw)} from a table" + (
            "" if spec.table_hz is None else f" at {len(spec.table_hz)} frequencies"
        )
    (low, unit), (high, _) = (
        describe_code(spec, spec.table, int(code)) for code in (spec.values.argmin(), spec.values.argmax())
    )
    return f"{len(spec.raw)}: {low:.5g} to {high:.5g} {unit}" + ", inverted" * spec.spec.invert


def describe(layout: Layout) -> MapInfo:
    rows, registers = [], layout.registers
    for placed in layout.placed:
        spec, (address, bit) = placed.field.spec, layout.start(placed)
        last = int(placed.stream.max()) // registers.word_bits + registers.origin
        stride = f"{spec.stride or placed.field.width} bits" + (
            f"; {spec.chip_size} a chip, 0x{spec.chip_stride:X} apart" if spec.chip_size else ""
        )
        cells = (
            placed.field.name,
            "{} × {}".format(*placed.shape),
            placed.field.width,
            _codes(placed),
            f"0x{address.min():04X}-0x{last:04X}",
        )
        rows.append(dict(zip(COLUMNS, map(str, (*cells, bit[np.argmin(placed.position)], stride)), strict=True)))
    file = layout.map.file
    return MapInfo(
        file.name,
        file.kind,
        layout.map.protocol,
        file.description,
        layout.map_id,
        layout.grid.shape,
        layout.size,
        rows,
        layout,
    )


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
