"""Lays a map's fields out for an array of a given size, and checks that they fit."""

import math

import numpy as np

from risctl.errors import InputError, located
from risctl.maps.fields import MapField
from risctl.maps.layout import Layout, Placed
from risctl.maps.load import BoardMap
from risctl.maps.schema import LayoutTable
from sim.basics import Array
from sim.scene import Grid

MAX_BYTES = 1 << 24


def element_index(elements: list[tuple[int, int]], shape: tuple[int, int], key: str) -> Array:
    for row, col in elements:
        if row >= shape[0] or col >= shape[1]:
            raise InputError(
                f"{key} names [{row}, {col}], outside the {shape[0]} × {shape[1]} array",
                "count rows and columns from 0",
            )
    return np.array([row * shape[1] + col for row, col in elements], int)


def _positions(layout: LayoutTable, shape: tuple[int, int], key: str) -> Array:
    """The place on the wire of each slot of a grid."""
    order = np.arange(math.prod(shape)).reshape(shape)
    if (listed := getattr(layout, key)) is not None:
        order = element_index(listed, shape, f"layout.{key}")
        if sorted(order) != list(range(math.prod(shape))):
            raise InputError(
                f"layout.{key} does not list each of {shape[0]} × {shape[1]} places once",
                "list them all, dead ones too",
            )
    else:
        order = order[:: -1 if layout.mirror_rows else 1, :: -1 if layout.mirror_columns else 1]
        order = (order.T if layout.order == "columns" else order).copy()
        if layout.serpentine:
            order[1::2] = order[1::2, ::-1]
    return np.argsort(order.ravel())


def _place(field: MapField, board: BoardMap, grid: Grid, next_word: int) -> Placed:
    spec, registers = field.spec, board.file.registers
    rows, cols = grid.shape
    shape = {"element": grid.shape, "column": (1, cols), "row": (rows, 1), "delay": grid.groups, "board": (1, 1)}[
        field.per
    ]
    if field.per == "board" or spec.every > 1:
        shape = (1, -(-math.prod(shape) // spec.every))
        position = np.arange(shape[1])
    elif field.per in ("column", "row"):
        each = _positions(board.file.layout, grid.shape, "sequence").reshape(grid.shape)
        position = np.argsort(np.argsort(each.min(0 if field.per == "column" else 1)))  # as the wire first meets them
    else:
        own = field.per == "delay" and (grid.groups != grid.shape or board.file.layout.delay_sequence is not None)
        position = _positions(board.file.layout, shape, "delay_sequence" if own else "sequence")
    base = next_word if spec.base is None else spec.base - registers.origin
    if base < 0:
        raise InputError(f"field[{field.name}].base lies below registers.origin", "lower the origin")
    chip, within = np.divmod(position, min(spec.chip_size or len(position), len(position)))
    first = (
        (base + chip * (spec.chip_stride or 0)) * registers.word_bits
        + spec.offset
        + within * (spec.stride or field.width)
    )
    steps = np.arange(field.width)
    return Placed(
        field,
        shape,
        position,
        first[:, None] + (steps[::-1] if (registers.bit_order == "msb") != spec.reverse else steps),
    )


def _check_fit(board: BoardMap, grid: Grid) -> None:
    file, is_bs = board.file, grid.sides == 1
    keys = ("[rf_chains, antennas]", "delays_per_chain") if is_bs else ("elements", "subsurfaces")
    if (file.kind == "bs") != is_bs:
        raise InputError(
            f"it is for a {'surface' if is_bs else 'base station'}",
            "choose another; `risctl maps list` shows each map's kind",
        )
    for wanted, given, key in ((file.elements, grid.shape, keys[0]), (file.delays, grid.groups, keys[1])):
        if wanted not in (None, given):
            raise InputError(
                f"it is for {key} {list(wanted or ())}, but the bench has {list(given)}",
                "correct the bench, or use another map",
            )
    if grid.has_delays and not grid.combined and not any(f.per == "delay" and f.sides for f in board.fields):
        raise InputError(
            f"it has no delay lines, but the bench gives `{keys[1]}`",
            f"remove `{keys[1]}`, or use a map with delays",
        )


def _check_overlaps(layout: Layout) -> None:
    stream = np.sort(np.concatenate([placed.stream.ravel() for placed in layout.placed]))
    for bit in stream[1:][stream[1:] == stream[:-1]][:1]:
        owners = [
            placed.label(int(slot))
            for placed in layout.placed
            for slot in np.flatnonzero((placed.stream == bit).any(1))
        ]
        address = bit // layout.registers.word_bits + layout.registers.origin
        raise InputError(
            f"{owners[0]} and {owners[1]} overlap in register 0x{address:X}",
            "correct their base, offset or stride",
        )


def fit_layout(board: BoardMap, grid: Grid) -> Layout:
    """Lay the fields out for an array; one without a `base` follows all those before it."""
    registers, words, placed = board.file.registers, 0, []
    with located(board.path.name):
        _check_fit(board, grid)
        room = min(registers.count or MAX_BYTES, MAX_BYTES // -(-registers.word_bits // 8))
        for field in board.fields:
            placed.append(_place(field, board, grid, words))
            words = max(words, int(placed[-1].stream.max()) // registers.word_bits + 1)
            if words > room:
                message = f"field[{field.name}] overflows the registers: it needs {words:,}, and there are {room:,}"
                raise InputError(message, "check registers.origin and count, and the field's base and stride")
        layout = Layout(board, grid, tuple(placed), max(words, min(registers.count or 0, room)))
        _check_overlaps(layout)
        if len({data for data in layout.presets.values() if len(data) == layout.size}) < len(board.file.preset):
            hint = f"give each its own name, and its own pattern of {2 * layout.size} digits or none"
            raise InputError("two presets are alike, or a pattern has the wrong length", hint)
    return layout
