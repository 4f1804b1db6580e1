"""The field from one chain at one user, for many patterns at once. It serves `predict` and the fit alike.

Arrays here have the axes (frequency, pattern, element); one of length 1 is the same for all.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np

from sim.basics import Array
from sim.channel.hop import Hop
from sim.channel.model import ChannelModel
from sim.channel.sight import spreading, travel
from sim.coupling import Coupling
from sim.model.hardware import Coded, Codes, Control, Hardware, chain_codes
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


def free_space(scene: Scene, frequencies_hz: Array) -> Array:
    """From each antenna straight to a scene's only user, (M, Nt), with no antenna's gain and nothing in the way."""
    path_m = scene.paths_m(scene.bs, scene.users[0].position_m)
    return np.asarray(travel(frequencies_hz, path_m) * spreading(scene, path_m) / frequencies_hz[:, None])


@dataclass(frozen=True, eq=False)
class Geometry:
    """The ways from a chain to the only user of a scene. `ideal` has the settings of the arrays that get no codes."""

    scene: Scene
    chain: int
    frequencies_hz: Array
    ideal: Sequence[ArraySettings]

    @cached_property
    def _channel(self) -> ChannelModel:
        return ChannelModel(self.scene, self.frequencies_hz)

    @cached_property
    def hops(self) -> dict[int, Hop]:
        return dict(enumerate(self._channel.hops, 1))

    @cached_property
    def sides(self) -> dict[int, int]:
        """The side of each array that faces the user."""
        return dict(enumerate([0, *self.scene.sides[:, 0].tolist()]))

    @cached_property
    def onward(self) -> dict[int, Array]:
        """From each element of each surface to the user, (M, N)."""
        return {index: hop.exits[0].channel[:, 0] * np.sqrt(self.scene.noise_w) for index, hop in self.hops.items()}

    @cached_property
    def stray_units(self) -> dict[int, Array]:
        """From each antenna to the user over a static path of size 1 beside each surface, (M, Nt)."""
        return {index: hop.centre * hop.aim * np.sqrt(self.scene.noise_w) for index, hop in self.hops.items()}

    @cached_property
    def direct(self) -> Array:
        """From each antenna to the user over the direct path that the bench describes, (M, Nt or 1)."""
        if self._channel.direct is None:
            return np.zeros((len(self.frequencies_hz), 1))
        return np.asarray(self._channel.direct[:, 0] * np.sqrt(self.scene.noise_w))

    @cached_property
    def free_space(self) -> Array:
        return free_space(self.scene, self.frequencies_hz)

    def own_codes(self, index: int, codes: Codes) -> Codes:
        """A surface's codes as they are; of the base station's, those of this chain."""
        return codes if index else chain_codes(codes, self.scene.bs.rf_chains, self.chain)


class Cells:
    """One side of a surface, or one chain: `gain` (N,) of each cell, times the `weights` that its codes give it."""

    def __init__(self, geometry: Geometry, index: int, hardware: Hardware | None) -> None:
        frequencies_hz, self.side = geometry.frequencies_hz, geometry.sides[index]
        self.hardware = hardware if index or hardware is None else hardware.chain(geometry.chain)
        self._frequencies_hz, self._tables = frequencies_hz, dict[int, Array]()
        self.controls: dict[int, Control] = {}
        """The controls that act on this side, by their numbers."""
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
        self.controls = {number: c for number, c in enumerate(self.hardware.controls) if self.side in c.sides}

    def _table(self, number: int) -> Array:
        """What each column of a control's table does, (M or 1, columns)."""
        if number not in self._tables:
            table = self.controls[number].factor(self._frequencies_hz)[self.side]
            self._tables[number] = table if (table != table[0]).any() else table[:1]
        return self._tables[number]

    def _factor(self, number: int, codes: Array) -> Array:
        """What a control's codes (P, slots) do, (M or 1, P, slots). Few codes of a long table are worked out alone."""
        control = self.controls[number]
        columns = control.columns(codes)
        if control.delay_s is None or columns.size >= control.table.shape[2]:
            return self._table(number).take(columns, axis=1)
        return np.reshape(control.factor(self._frequencies_hz, columns.ravel())[self.side], (-1, *columns.shape))

    @property
    def is_flat(self) -> bool:
        """Whether the codes act alike at all frequencies, and each cell on its own."""
        is_plain = self.hardware is None or not (self.coupling or self.hardware.grid.combined or len(self._fixed) > 1)
        return is_plain and all(c.delay_s is None and len(self._table(n)) == 1 for n, c in self.controls.items())

    def _product(self, codes: Codes, inner: bool) -> Array:
        assert self.hardware is not None
        chosen = ((n, control) for n, control in self.controls.items() if self.hardware.is_inner(control) == inner)
        factors = sorted((control.spread(self._factor(n, codes[n])) for n, control in chosen), key=len)
        return np.asarray(reduce(np.multiply, factors or [np.ones((1, 1, 1), complex)]))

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
        self.static, self.onward = geometry.direct, dict(geometry.onward)
        """From each antenna over all static paths, (M, Nt); and from each element over all ways, (M, N)."""
        self.launch = {index: hop.launch for index, hop in geometry.hops.items()}
        for index, room in ((index, board.room) for index, board in boards.items() if board.room is not None):
            if (bearing := room.bearing(frequencies_hz)) is not None:
                self.launch[index] = self.launch[index] * bearing[:, None]
            if (stray := room.stray(frequencies_hz)) is not None:
                self.static = self.static + stray[:, 0] * geometry.stray_units[index]
            if (warp := room.warp(frequencies_hz)) is not None:
                self.onward[index] = self.onward[index] * warp[geometry.sides[index]]
            if (echo := room.echo(frequencies_hz)) is not None:
                self.onward[index] = self.onward[index] * echo[:, 0]

    def blocks(self, count: int, each_frequency: bool = False) -> list[slice]:
        """Blocks of the `count` patterns, each computed at once. Cells that act alike over the band need less room."""
        is_flat = (
            not each_frequency and self.geometry.scene.bs.antennas == 1 and all(c.is_flat for c in self.cells.values())
        )
        entries = sum(len(cells.gain) for cells in self.cells.values()) * (4 if is_flat else len(self.static))
        step = max(8, _BLOCK_ENTRIES // entries)
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def field(self, patterns: Patterns) -> Array:
        """The field (P, M) that arrives, for a block of patterns."""
        total = Field(self, patterns).total
        return np.broadcast_to(total.T, (pattern_count(patterns), len(total)))


class Field:
    """A block of patterns on their way from the chain to the user. `total` (M, P or 1) is what arrives.

    `beam` (M or 1, P or 1, Nt) is what the antennas send, and `through` has what each surface adds. Where cells are
    coupled, a field that was lit `nearly` alike saves work.
    """

    def __init__(self, paths: Paths, patterns: Patterns, nearly: Mapping[int, Array] | None = None) -> None:
        self.paths, self.patterns, geometry, antennas = paths, patterns, paths.geometry, paths.cells[0]
        weights = antennas.weights(geometry.own_codes(0, patterns.get(0, ())))
        self.beam = weights * (antennas.gain * geometry.scene.bs.antennas**-0.5)
        self.passages = {index: self._passage(index, (nearly or {}).get(index)) for index in geometry.hops}
        self.through = {index: self._through(index) for index in geometry.hops}
        self.total: Array = sum(self.through.values(), self.from_antennas(paths.static))

    def from_antennas(self, way: Array) -> Array:
        """What arrives (M, P or 1) over a way (M, Nt) from each antenna to the user."""
        return np.asarray((self.beam * way[:, None]).sum(2))

    def _passage(self, index: int, nearly: Array | None) -> Passage:
        hop, cells, codes = self.paths.geometry.hops[index], self.paths.cells[index], self.patterns.get(index, ())
        weights, inner = cells.weights(codes), cells.inner(codes)
        lit = arriving = self.beam @ self.paths.launch[index].mT @ hop.arrive
        if inner is not None:
            lit = hop.grid.mean(arriving * inner)
        elif cells.coupling is not None:
            lit = cells.coupling.lit(weights * cells.gain, arriving, self.paths.tolerance, nearly)
        return Passage(cells, hop.grid, arriving, inner, weights, lit)

    def _through(self, index: int) -> Array:
        passage, onward = self.passages[index], self.paths.onward[index]
        if passage.lit.shape[1] > 1:
            return np.asarray((passage.leaving @ onward[:, :, None])[..., 0])
        shares = passage.lit[:, 0] * onward * passage.cells.gain
        if len(passage.weights) == 1:  # cells that act alike over the band need one product for all frequencies
            return np.asarray(shares @ passage.weights[0].T)
        return np.asarray((passage.weights @ shares[:, :, None])[..., 0])
