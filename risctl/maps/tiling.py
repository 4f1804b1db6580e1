"""One surface from several boards of one map."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from risctl.errors import InputError
from risctl.maps.layout import Layout, Placed, Tile
from risctl.maps.load import BoardMap
from risctl.maps.placing import MAX_BYTES, fit_layout
from risctl.maps.schema import WiringTable
from sim.basics import Array
from sim.scene import Grid


def _as_the_board_sees(slots: Array, rotation_deg: int) -> Array:
    """A block of the surface, in the rows and columns of a board that is turned clockwise, seen from the front."""
    return np.rot90(slots, rotation_deg // 90)


def _tile_grid(board: BoardMap, grid: Grid, counts: tuple[int, int], rotation_deg: int) -> Grid:
    if any(n % count for n, count in zip(grid.shape, counts, strict=True)):
        raise InputError(
            f"{list(counts)} tiles do not divide {list(grid.shape)} elements", "give the whole surface's `elements`"
        )
    if (grid.has_delays or any(field.per == "delay" for field in board.fields)) and any(
        n % count for n, count in zip(grid.groups, counts, strict=True)
    ):
        raise InputError(
            "a sub-surface would span two tiles", "give `subsurfaces` for the whole surface, a multiple of the tiles"
        )
    step = -1 if rotation_deg % 180 else 1
    rows, cols = [n // count for n, count in zip(grid.shape, counts, strict=True)][::step]
    down, across = [max(n // count, 1) for n, count in zip(grid.groups, counts, strict=True)][::step]
    return replace(grid, shape=(rows, cols), groups=(down, across))


def _blocks(shape: tuple[int, int], rotations: Array) -> list[Array]:
    """For each tile, the number that each of its slots has on the whole surface."""
    whole = np.arange(shape[0] * shape[1]).reshape(shape)
    parts = [part for band in np.split(whole, len(rotations)) for part in np.split(band, rotations.shape[1], axis=1)]
    return [_as_the_board_sees(part, int(turn)).ravel() for part, turn in zip(parts, rotations.ravel(), strict=True)]


def tiled_layout(board: BoardMap, grid: Grid, rotations_deg: Sequence[Sequence[int]]) -> Layout:
    """The layout of the whole surface, for rows of tiles that are each turned by a multiple of 90°."""
    rotations = np.array(rotations_deg)
    grids = [_tile_grid(board, grid, rotations.shape, int(turn)) for turn in rotations.ravel()]
    fitted = {each: fit_layout(board, each) for each in set(grids)}
    layouts = [fitted[each] for each in grids]
    if sum(layout.size for layout in layouts) > MAX_BYTES:
        raise InputError("the tiles' registers are past the limit of 16 MB", "use fewer tiles")
    first_bits = np.cumsum([0, *(layout.words * layout.registers.word_bits for layout in layouts)])
    placed, slots = [], []
    for number, field in enumerate(board.fields):
        own = [layout.placed[number] for layout in layouts]
        seen = {p.shape[:: -1 if turn % 180 else 1] for p, turn in zip(own, rotations.ravel(), strict=True)}
        if field.sides and len(seen) > 1:
            raise InputError(
                f"field[{field.name}] would tie columns on one tile and rows on another", "turn the tiles alike"
            )
        (rows, cols), count = min(seen), sum(len(p.position) for p in own)
        shape = (rows * rotations.shape[0], cols * rotations.shape[1]) if field.sides else (1, count)
        slots.append(_blocks(shape, rotations) if field.sides else np.split(np.arange(count), len(own)))
        order = np.argsort(np.concatenate(slots[-1]))
        stream = np.concatenate([p.stream + first for p, first in zip(own, first_bits, strict=False)])
        placed.append(Placed(field, shape, np.concatenate([p.position for p in own])[order], stream[order]))
    tiles = map(Tile, layouts, _blocks(grid.shape, rotations), zip(*slots, strict=True))
    return Layout(board, grid, tuple(placed), sum(layout.words for layout in layouts), tuple(tiles), rotations_deg)


def rewired(layout: Layout, wiring: WiringTable) -> Layout:
    """The same boards with their elements in another order on the wire."""
    keys = {key: getattr(wiring, key) for key in (*WiringTable.model_fields, *wiring.model_fields_set)}
    order = layout.map.file.layout.model_copy(update=keys)
    board = replace(layout.map, file=layout.map.file.model_copy(update={"layout": order}))
    return tiled_layout(board, layout.grid, layout.rotations_deg) if layout.tiles else fit_layout(board, layout.grid)
