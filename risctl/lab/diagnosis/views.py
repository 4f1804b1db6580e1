"""What each instrument sees of each board, and the other wirings that a board may have."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, permutations

import numpy as np

from risctl.bench.model import Bench
from risctl.bench.mounts import Mount
from risctl.maps.faults import twins, with_faults
from risctl.maps.layout import Layout
from risctl.maps.schema import WIRINGS, Fault, LayoutTable, WiringTable
from risctl.planning.path import MeasuredPath
from sim.basics import SIDES, Array, C
from sim.channel.sight import element_channel, path_gain, steering
from sim.diagnosis.orders import Order, Sight
from sim.diagnosis.probes import Field
from sim.model.hardware import Control
from sim.scene import Scene

_CHANNEL_ORDERS = [
    *permutations(range(4)),
    *(tuple(np.roll(range(8), shift)) for shift in range(1, 8)),
    tuple(range(8))[::-1],
    tuple(np.roll(range(16), 8)),
    tuple(range(16))[::-1],
]
"""How the cells of each chip or byte may be mixed up: a beamformer's four channels in any order; the eight outputs of
a shift register turned or reversed; the two bytes of a word swapped or reversed."""
_MOST_BLOCKS = 16
"""The delay lines among which two may have changed places with their cells; the work grows with their square."""
_LEAST_ON_A_LINE = 4
"""Fewer cells than this on a delay line show no direction of their own."""


def sight_of(scene: Scene, index: int, control: Control, frequencies_hz: Array) -> Sight:
    """The share of each slot of a control, on the array with this index, in a scene of one surface and one user."""
    surface, grid = scene.surfaces[0], scene.arrays[index].grid
    if index:
        there, back = (element_channel(scene, surface, end, frequencies_hz) for end in (scene.bs, scene.users[0]))
        shares, pitch_m, whole = there * back, np.array(surface.pitch_m), grid.shape
    else:
        shares, pitch_m = steering(scene, surface, frequencies_hz), np.full(2, scene.bs.spacing_m)
        whole = (1, grid.shape[1])
    blocks = whole if control.blocks is None else (min(control.blocks.groups[0], whole[0]), control.blocks.groups[1])
    lines = (min(grid.groups[0], whole[0]), grid.groups[1])
    if np.remainder(blocks, lines).any() or np.prod(blocks) < _LEAST_ON_A_LINE * np.prod(lines):
        lines = (1, 1)
    down, across = pitch_m * whole / blocks * frequencies_hz.mean() / C
    shares = replace(grid, shape=whole, groups=blocks).gather(shares)
    return Sight(shares.reshape(-1, *blocks), (down, across), lines, frequencies_hz)


def _wirings(layout: Layout) -> Iterator[tuple[Fault, int]]:
    """Each other order of the cells, with the number of its rivals. The irregular ones together count as one more."""
    for keys in sorted(WIRINGS, key=lambda keys: sum(value in (True, "columns") for value in keys.values())):
        yield Fault(kind="cell-order", wiring=LayoutTable.model_validate(keys)), len(WIRINGS)
    boards = [tile.layout for tile in layout.tiles] or [layout]
    board, stated = boards[0], boards[0].map.file.layout.model_dump(include=set(WiringTable.model_fields))
    by_cell = next((placed for placed in board.controls if placed.field.per == "element"), None)
    if by_cell is not None and len({one.grid.shape for one in boards}) == 1:
        on_wire = np.column_stack(np.divmod(np.argsort(by_cell.position), board.grid.shape[1]))
        for order in (order for order in _CHANNEL_ORDERS if not len(on_wire) % len(order)):
            sequence = on_wire.reshape(-1, len(order), 2)[:, order].reshape(-1, 2).tolist()
            wiring = LayoutTable.model_validate(stated | {"sequence": sequence})
            yield Fault(kind="cell-order", wiring=wiring), len(WIRINGS) * len(_CHANNEL_ORDERS)
    lines = layout.grid.group_count
    chains = np.arange(lines).reshape(layout.grid.groups).tolist() if layout.grid.sides == 1 else []
    for one, other in combinations(chains, 2):
        yield Fault(kind="lines", lines=one + other, follow=other + one, with_cells=True), len(WIRINGS)
    if lines <= _MOST_BLOCKS and all(placed.field.per in ("element", "delay") for placed in layout.controls):
        for pair in combinations(range(lines), 2):
            yield Fault(kind="lines", lines=list(pair), with_cells=True), len(WIRINGS) * lines * (lines - 1) // 2


def other_orders(layout: Layout) -> list[tuple[Fault, Order]]:
    """The faults that would put a board's cells in another order, no two alike; the plainest first."""
    found: dict[bytes, tuple[Fault, Order]] = {}
    for fault, rivals in _wirings(layout):
        sources = {}
        for number, (now, then) in enumerate(zip(layout.controls, with_faults(layout, [fault]).controls, strict=True)):
            sources[number] = np.argsort(now.stream[:, 0])[np.argsort(np.argsort(then.stream[:, 0]))]
        if ((finest := max(sources.values(), key=len)) != np.arange(len(finest))).any():
            found.setdefault(finest.tobytes(), (fault, Order(sources, rivals)))
    return list(found.values())


def fields_of(mount: Mount, side: int, frequencies_hz: Array) -> list[Field]:
    """The fields of a board that can change what one side radiates."""
    pairs = zip(mount.hardware.controls, mount.layout.controls, strict=True)
    # The two sides' attenuators share one wave, so that of the other side must not move.
    others = {n: twin for n, twin in twins(mount.layout).items() if mount.hardware.controls[n].kind != "amplitude"}
    return [
        Field(number, control, placed.field.raw, side, frequencies_hz, others.get(number))
        for number, (control, placed) in enumerate(pairs)
        if side in control.sides and control.count > 1 and (control.stuck < 0).any()
    ]


@dataclass(frozen=True, eq=False)
class Part:
    """A side of a surface, or a chain of the base station, with the `path` that shows it best, if any does."""

    mount: Mount
    number: int
    path: MeasuredPath | None

    @property
    def side(self) -> int:
        return self.number if self.mount.index else 0

    @property
    def cells(self) -> Array:
        every = np.arange(self.mount.layout.grid.size)
        return every if self.mount.index else every.reshape(self.mount.layout.grid.shape)[self.number]

    @property
    def name(self) -> str:
        own = f"the {SIDES[self.number]} side" if self.mount.index else f"chain {self.number}"
        return f"{own} of {self.mount.name}"


def parts_of(bench: Bench, mount: Mount, pairs: Sequence[tuple[str, int]]) -> list[Part]:
    """The parts of a board, for instruments that read these pairs of a user and a chain."""
    scene, gains = bench.scene, path_gain(bench.scene) * bench.scene.reach
    paths = [
        MeasuredPath(bench, chain, surface, user)
        for user, chain in ((bench.users.index(name), chain) for name, chain in pairs)
        for surface in np.flatnonzero(gains[:, user]).tolist()
    ]

    def shows(path: MeasuredPath, number: int) -> bool:
        if not mount.index:
            return path.chain == number
        return path.surface == mount.surface_index and scene.sides[path.surface, path.user] == number

    return [
        Part(mount, n, max((p for p in paths if shows(p, n)), key=lambda p: gains[p.surface, p.user], default=None))
        for n in (mount.layout.map.sides if mount.index else range(scene.bs.rf_chains))
    ]
