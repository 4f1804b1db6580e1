"""What the model predicts for a batch of readings, and how that answers to a small change at each point of the way.

Each term builds its own derivative from these answers. Arrays have the axes (frequency, pattern, ...).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array
from sim.model.keeper import Keeper
from sim.model.paths import Field, Paths, some_patterns
from sim.model.room import Room

if TYPE_CHECKING:
    from sim.model.bench import BenchModel
    from sim.model.readings import Batch

_TOLERANCE = 1e-4
"""How exactly coupled cells are solved: well under the least noise that a fit assumes."""
_FIRST_PASSES, _FURTHER_PASSES = 6, 1
"""An error in a derivative only slows the fit. So the way back through coupled cells gets nearer with each step."""

Memory = dict[tuple[object, ...], dict[int, Array]]
"""The waves in coupled cells at the last step of a fit, from which the next step starts."""


class Forward(Keeper):
    """One batch under a model."""

    def __init__(self, model: "BenchModel", batch: "Batch", memory: Memory | None = None) -> None:
        self.model, self.batch, self.memory = model, batch, {} if memory is None else memory
        self.frequencies_hz, geometry = batch.frequencies_hz, batch.geometry
        self.rooms = {index: model.room(index, batch.place, geometry.scene) for index in batch.patterns if index}
        boards = {index: model.board_in(index, [self.rooms[index]] if index else []) for index in batch.patterns}
        self.paths = Paths(geometry, boards, _TOLERANCE)
        self.turn = -2j * np.pi * (self.frequencies_hz - model.scene.band.center_hz)[:, None, None]
        """The derivative of a wave's logarithm by a delay that keeps its phase at the centre frequency."""

    @cached_property
    def scale(self) -> Array:
        """A reading over the field that arrives, (M, P): the cables' gain, with what this run has of its own."""
        return self.model.cable_in_run(self.batch)

    def blocks(self) -> Iterator["Block"]:
        return (Block(self, rows) for rows in self.paths.blocks(len(self.batch.measured), each_frequency=True))

    def predicted(self) -> Array:
        """Complex S (P, M)."""
        return np.concatenate([block.predicted.T for block in self.blocks()])


class Block(Keeper):
    """Some patterns of a batch. A reading is `scale` times what has `arrived`, (M, P) each."""

    def __init__(self, forward: Forward, rows: slice) -> None:
        self.forward, self.rows, self.batch, self.model = forward, rows, forward.batch, forward.model
        self._lit, self._back = (forward.memory.setdefault((self.batch, rows.start, way), {}) for way in "><")
        self.field = Field(forward.paths, some_patterns(self.batch.patterns, rows), self._lit)
        self._lit.update({index: one.lit for index, one in self.field.passages.items() if one.cells.coupling})
        self.scale = forward.scale[:, rows]
        self.arrived = np.broadcast_to(self.field.total, self.scale.shape)

    @property
    def predicted(self) -> Array:
        return np.asarray(self.scale * self.arrived)

    @property
    def measured(self) -> Array:
        return self.batch.measured[self.rows].T

    def room(self, index: int) -> Room:
        return self.forward.rooms[index]

    def codes(self, index: int, number: int) -> Array:
        """The codes (P or 1, slots) that act in one control of a surface, or of this batch's chain."""
        written = self.batch.geometry.own_codes(index, self.field.patterns[index])[number]
        return self.forward.paths.cells[index].controls[number].acting(written)

    def _to_receiver(self, index: int) -> Array:
        """The gain (M, P or 1, N) from each cell to the receiver, with all bounces among coupled cells."""
        passage, onward = self.field.passages[index], self.forward.paths.onward[index][:, None]
        if (coupling := passage.cells.coupling) is None:
            return np.asarray(onward)
        weights, passes = passage.weights * passage.cells.gain, _FURTHER_PASSES if self._back else _FIRST_PASSES
        self._back[index] = coupling.nearer(weights, onward, self._back.get(index), passes)
        return self._back[index]

    def by_lit(self, index: int) -> Array:
        """The derivative (M, P or 1, N) by the wave that lights each cell of a surface."""
        passage = self.field.passages[index]
        gain, weights = passage.cells.gain, passage.weights
        return self.kept(("lit", index), lambda: np.asarray(self._to_receiver(index) * gain * weights))

    def _by_arriving(self, index: int) -> Array:
        passage = self.field.passages[index]
        return self.by_lit(index) if passage.inner is None else passage.grid.mean(self.by_lit(index)) * passage.inner

    def by_beam_through(self, index: int) -> Array:
        """The derivative (M, P or 1, Nt) by what each antenna sends to one surface."""
        hop, launch = self.batch.geometry.hops[index], self.forward.paths.launch[index]
        return self.kept(("beam", index), lambda: np.asarray(self._by_arriving(index) @ hop.arrive.mT @ launch))

    def _by_beam(self) -> Array:
        return np.asarray(sum(map(self.by_beam_through, self.batch.geometry.hops), self.forward.paths.static[:, None]))

    def shares(self, index: int) -> Array:
        """The derivative (M, P or 1, N) by the logarithm of the weight of each cell, or of each antenna."""
        if not index:
            return self.kept(("shares", 0), lambda: np.asarray(self._by_beam() * self.field.beam))
        return self.kept(("shares", index), lambda: np.asarray(self.by_lit(index) * self.field.passages[index].lit))

    def line_shares(self, index: int) -> Array:
        """The same for the weight of each delay line, (M, P or 1, lines)."""
        hardware = self.forward.paths.cells[index].hardware
        assert hardware is not None
        return self.kept(("lines", index), lambda: hardware.grid.gather(self.shares(index)))

    def slot_shares(self, index: int, number: int) -> Array:
        """The same for the factor that each slot of a control gives, (M, P or 1, slots)."""
        cells = self.forward.paths.cells[index]
        assert cells.hardware is not None
        if cells.hardware.is_inner(control := cells.controls[number]):
            return control.gather(self._by_arriving(index) * self.field.passages[index].arriving)
        return control.gather(self.shares(index))

    def by_way(self, index: int, exponents: Array) -> Array:
        """The derivatives (M, P or 1, n) by n numbers, each of which adds its `exponents` (..., N, n) to the
        logarithm of each cell's way to the receiver."""
        return np.asarray(
            self.field.passages[index].leaving @ (self.forward.paths.onward[index][..., None] * exponents)
        )
