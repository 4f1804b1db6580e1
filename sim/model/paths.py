"""The field from one chain at one user, for many patterns at once. It serves `predict` and the fit alike.

Arrays here have the axes (frequency, pattern, element); one of length 1 is the same for all.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np

from sim.basics import Array
from sim.channel.model import ChannelModel
from sim.coupling import Coupling
from sim.model.hardware import Coded, Codes, Hardware
from sim.scene import Grid, Scene
from sim.settings import ArraySettings

Patterns: TypeAlias = Mapping[int, Codes]
"""By the index of its array, each board's codes (patterns or 1, slots)."""
_BLOCK_ENTRIES = 1 << 17
"""The numbers that one block of patterns may take: few enough to stay in the processor's cache."""


def pattern_count(patterns: Patterns) -> int:
    return max((len(codes[0]) for codes in patterns.values()), default=1)


def some_patterns(patterns: Patterns, rows: Array | slice) -> Patterns:
    return {index: tuple(c if len(c) == 1 else c[rows] for c in codes) for index, codes in patterns.items()}


class Geometry:
    """The ways from a chain to the only user of a scene. `ideal` has the settings of the arrays that get no codes."""

    def __init__(self, scene: Scene, chain: int, frequencies_hz: Array, ideal: Sequence[ArraySettings]) -> None:
        self.scene, self.chain, self.frequencies_hz, self.ideal = scene, chain, frequencies_hz, ideal
        channel, unit = ChannelModel(scene, frequencies_hz), np.sqrt(scene.noise_w)
        self.hops = dict(enumerate(channel.hops, 1))
        self.sides = {0: 0} | {index: int(hop.exits[0].side) for index, hop in self.hops.items()}
        self.onward = {index: hop.exits[0].channel[:, 0] * unit for index, hop in self.hops.items()}
        """From each element to the user, (M, N)."""
        self.stray_units = {index: hop.centre * hop.aim * unit for index, hop in self.hops.items()}
        """From each antenna to the user over a static path of size 1, (M, Nt)."""
        self.direct = np.zeros((len(frequencies_hz), 1)) if channel.direct is None else channel.direct[:, 0] * unit

    def own_codes(self, index: int, codes: Codes) -> Codes:
        """A surface's codes as they are; of the base station's, those of this chain."""
        return codes if index else tuple(np.split(part, self.scene.bs.rf_chains, axis=1)[self.chain] for part in codes)


class Cells:
    """One side of a surface, or one chain: `gain` (N,) of each cell, times the `weights` that its codes give it."""

    def __init__(self, geometry: Geometry, index: int, hardware: Hardware | None) -> None:
        frequencies_hz, self.side = geometry.frequencies_hz, geometry.sides[index]
        self.hardware = hardware if index or hardware is None else hardware.chain(geometry.chain)
        self.tables: dict[int, Array] = {}
        """What each column of a control's table does, (M or 1, columns), for the controls that act on this side."""
        self.coupling: Coupling | None = None
        if self.hardware is None:
            ideal = geometry.ideal[index].weights(frequencies_hz)
            self._fixed = ideal.outer[self.side]
            self._fixed = (
                self._fixed if index else np.split(self._fixed, geometry.scene.bs.rf_chains, 1)[geometry.chain]
            )
            self._inner = None if ideal.inner is None else ideal.inner[self.side][:, None]
            self.gain = np.ones(self._fixed.shape[1])
            return
        flaws, grid = self.hardware.flaws, self.hardware.grid
        self.gain = np.ones(grid.size) if flaws is None else flaws.gain[self.side]
        self._fixed, self.coupling = self.hardware.gain[self.side][None], self.hardware.coupling[self.side]
        if flaws is not None and flaws.delay_s.any():
            self._fixed = self._fixed * flaws.tilt(grid, frequencies_hz)[self.side]
        for number, control in enumerate(self.hardware.controls):
            if self.side in control.sides:
                table = control.factor(frequencies_hz)[self.side]
                self.tables[number] = table if (table != table[0]).any() else table[:1]

    @property
    def is_flat(self) -> bool:
        """Whether the codes act alike at all frequencies, and each cell on its own."""
        is_plain = self.hardware is None or not (self.coupling or self.hardware.grid.combined or len(self._fixed) > 1)
        return is_plain and all(len(table) == 1 for table in self.tables.values())

    def _product(self, codes: Codes, inner: bool) -> Array:
        assert self.hardware is not None
        factors = [np.ones((1, 1, 1), complex)]
        for number, table in sorted(self.tables.items(), key=lambda item: len(item[1])):
            if self.hardware.is_inner(control := self.hardware.controls[number]) == inner:
                factors.append(control.spread(table.take(control.columns(codes[number]), axis=1)))
        return np.asarray(reduce(np.multiply, factors[1:] or factors))

    def weights(self, codes: Codes) -> Array:
        """Each cell's weight without its own gain, (M or 1, P or 1, N)."""
        if self.hardware is None:
            return np.asarray(self._fixed[:, None])
        weights = self._product(codes, inner=False) * self._fixed[:, None]
        if self.hardware.shares_energy_freely:
            weights /= np.array([Coded(self.hardware, one).excess for one in zip(*codes, strict=True)])
        return np.asarray(weights)

    def inner(self, codes: Codes) -> Array | None:
        """The factor before the combiner of a combined feed."""
        if self.hardware is None:
            return self._inner
        return self._product(codes, inner=True) if self.hardware.grid.combined else None


@dataclass(frozen=True, eq=False)
class Passage:
    """A block of patterns on its way through one surface.

    The wave that is `arriving` becomes `lit` by the combiner or by the cells' coupling, and is multiplied by the
    `weights` and by the gains of the `cells`.
    """

    cells: Cells
    grid: Grid
    arriving: Array
    inner: Array | None
    weights: Array
    lit: Array

    @cached_property
    def leaving(self) -> Array:
        return np.asarray(self.weights * (self.lit * self.cells.gain))


class Paths:
    """A geometry with its `boards`, by their arrays' indices. Each surface's room has the geometry's user."""

    def __init__(self, geometry: Geometry, boards: Mapping[int, Hardware], tolerance: float = 1e-10) -> None:
        self.geometry, self.tolerance, frequencies_hz = geometry, tolerance, geometry.frequencies_hz
        self.cells = {index: Cells(geometry, index, boards.get(index)) for index in geometry.sides}
        self.static, self.sight, self.onward = geometry.direct, dict(geometry.onward), dict(geometry.onward)
        """From each antenna over all static paths, (M, Nt); from each element, without and with the echoes, (M, N)."""
        for index, room in ((index, board.room) for index, board in boards.items() if board.room is not None):
            if (stray := room.stray(frequencies_hz)) is not None:
                self.static = self.static + stray * geometry.stray_units[index]
            if (warp := room.warp(frequencies_hz)) is not None:
                self.sight[index] = self.sight[index] * warp[geometry.sides[index]]
            echo = room.echo(frequencies_hz)
            self.onward[index] = self.sight[index] * (1 if echo is None else echo[:, 0])

    def blocks(self, count: int, each_frequency: bool = False) -> list[slice]:
        """Blocks of the `count` patterns, each computed at once. Cells that act alike over the band need less room."""
        is_flat = (
            not each_frequency and self.geometry.scene.bs.antennas == 1 and all(c.is_flat for c in self.cells.values())
        )
        entries = sum(len(cells.gain) for cells in self.cells.values()) * (4 if is_flat else len(self.static))
        step = max(8, _BLOCK_ENTRIES // entries)
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def feed(self, patterns: Patterns) -> Array:
        """What each antenna sends without its own gain, (M or 1, P or 1, Nt)."""
        codes = self.geometry.own_codes(0, patterns.get(0, ()))
        return np.asarray(self.cells[0].weights(codes) * self.geometry.scene.bs.antennas**-0.5)

    def passage(self, index: int, beam: Array, patterns: Patterns, start: Array | None = None) -> Passage:
        """The antennas' `beam` through one surface. A `start` near the lit wave speeds up a coupled one."""
        hop, cells, codes = self.geometry.hops[index], self.cells[index], patterns.get(index, ())
        weights, inner = cells.weights(codes), cells.inner(codes)
        lit = arriving = beam @ hop.launch.mT @ hop.arrive
        if inner is not None:
            lit = hop.grid.mean(arriving * inner)
        elif cells.coupling is not None:
            lit = cells.coupling.lit(weights * cells.gain, arriving, self.tolerance, start)
        return Passage(cells, hop.grid, arriving, inner, weights, lit)

    def through(self, index: int, passage: Passage) -> Array:
        """The field (M, P or 1) that one surface adds."""
        onward = self.onward[index] * passage.cells.gain
        if passage.lit.shape[1] > 1:
            return np.asarray((passage.leaving @ self.onward[index][:, :, None])[..., 0])
        shares = passage.lit[:, 0] * onward
        if len(passage.weights) == 1:  # cells that act alike over the band need one product for all frequencies
            return np.asarray(shares @ passage.weights[0].T)
        return np.asarray((passage.weights @ shares[:, :, None])[..., 0])

    def field(self, patterns: Patterns) -> Array:
        """The field (P, M) that arrives, for a block of patterns."""
        beam = self.feed(patterns) * self.cells[0].gain
        field = (beam * self.static[:, None]).sum(2)
        for index in self.geometry.hops:
            field = field + self.through(index, self.passage(index, beam, patterns))
        return np.broadcast_to(field.T, (pattern_count(patterns), len(field)))
