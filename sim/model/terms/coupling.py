"""Mutual coupling between the cells of one side, as a term of the model. `sim.coupling` solves the coupled cells."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array, decibels
from sim.coupling import falling_kernel, kernel_slopes
from sim.model.hardware import Hardware
from sim.model.kind import Kind
from sim.model.linearised import Block
from sim.model.unknowns import Coverage, Part, Unknown
from sim.model.values import Term

if TYPE_CHECKING:
    from sim.model.bench import BenchModel

_MOST_COUPLED = 1024
"""Each pattern of a coupled surface takes a system of equations, which is too slow for more cells than this."""


def _falling(model: "BenchModel", index: int) -> Array:
    return falling_kernel(model.scene.surfaces[index - 1].pitch_m, model.scene.band.wavelength_m)


def _kernel(model: "BenchModel", index: int, side: int) -> Array:
    own = Term("", model.scene.arrays[index].name, side)
    strength, by_offset = (model.values.get(own.named(name), 0) for name in CellCoupling.names)
    return np.asarray(strength * _falling(model, index) + by_offset)


class CellCoupling(Kind):
    """The cells are lit by (I - SΓ)⁻¹ times the wave that arrives, where Γ holds their weights.

    S is `coupling` times the usual fall with distance, plus `coupling_by_offset`, a number for each offset in rows and
    columns. S is not held to be passive: Γ and S need not be referred to matched ports, and passive dipoles in a
    full-wave solver fit best with a loop gain over 1.
    """

    names, words = ("coupling", "coupling_by_offset"), "coupling"
    of_boards = is_optional = True

    def on_board(self, board: Hardware, model: "BenchModel", index: int) -> Hardware:
        return board.flawed(coupling=np.array([_kernel(model, index, side) for side in (0, 1)])) if index else board

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for part in coverage.parts:
            if part.index and part.board.grid.size <= _MOST_COUPLED and not part.board.grid.combined:
                falling, (strength, by_offset) = _falling(coverage.model, part.index), map(part.own.named, self.names)
                is_off = not {strength, by_offset} & coverage.model.values.keys()
                unknown = partial(
                    Unknown, batches=part.batches, is_complex=True, is_optional=is_off, is_like_cells=False
                )
                yield unknown(strength, usual=np.array([0.1]), slope=partial(self._by_strength, part.index, falling))
                usual = 0.02 * (np.sqrt(np.abs(falling)) + 1e-9)
                yield unknown(by_offset, usual=usual, slope=partial(self._by_offset, part.index))

    def _by_offset(self, index: int, block: Block) -> Array:
        passage = block.field.passages[index]
        fields = np.broadcast_arrays(block.by_lit(index), passage.leaving)
        return block.kept(("coupling", index), lambda: kernel_slopes(passage.grid.shape, *fields))

    def _by_strength(self, index: int, falling: Array, block: Block) -> Array:
        return np.asarray(self._by_offset(index, block) @ falling.reshape(-1, 1))

    def report(self, model: "BenchModel", part: Part, shown: set[Term], fields: Sequence[str]) -> Iterator[str]:
        if shown.intersection(map(part.own.named, self.names)):
            yield f"neighbours couple at {decibels(np.abs(_kernel(model, part.index, part.side)).max()):.0f} dB"

    def doubts(self, coverage: Coverage) -> Iterator[str]:
        if any(part.index and part.board.grid.size > _MOST_COUPLED for part in coverage.parts):
            yield f"Coupling is not fitted: that is limited to {_MOST_COUPLED:,} cells."
