"""The fit's equations: each real number that was read, with its residual and its derivative by each unknown."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sim.basics import Array, phasor, squared
from sim.model.bench import BenchModel
from sim.model.linearised import Block, Forward, Memory
from sim.model.readings import Batch
from sim.model.unknowns import Unknown


def as_rows(values: Array, has_phase: bool) -> Array:
    """Complex values (M, P) as real rows: by pattern, then by frequency, then real and imaginary."""
    return np.ascontiguousarray(values.T, complex).view(float).ravel() if has_phase else values.T.real.ravel()


def _along(block: Block) -> Array | float:
    """The turn (M, P) that lays a prediction on its reading. A size is read along the predicted phase."""
    return 1.0 if block.batch.has_phase else phasor(-np.angle(block.predicted))


def residual_of(block: Block) -> Array:
    """The readings less their predictions, (M, P)."""
    return np.asarray(block.measured - block.predicted * _along(block))


def moved_by(block: Block, change: Array) -> Array:
    """How the readings (M, P) move with a change of the field that arrives."""
    return np.asarray(change * block.scale * _along(block))


def pull_of(block: Block, weights: Array, residual: Array) -> Array:
    """The factor (M, P) whose product with a change of the field has, as its real part, the gain in a weighted fit.

    `weights` has one for each row of the block's batch.
    """
    own = weights.reshape(*block.batch.measured.shape, -1)[block.rows].swapaxes(0, 1)
    imaginary = own[..., 1] * residual.imag if block.batch.has_phase else 0
    return moved_by(block, own[..., 0] * residual.real - 1j * imaginary)


def blocks_of(model: BenchModel, batches: Sequence[Batch], memory: Memory) -> Iterator[Block]:
    return (block for batch in batches for block in Forward(model, batch, memory).blocks())


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of some batches: their derivatives, their `residual`, and the `power` that is predicted for each."""

    jacobian: Array
    residual: Array
    power: Array

    @classmethod
    def of(cls, model: BenchModel, batches: Sequence[Batch], unknowns: Sequence[Unknown], memory: Memory) -> "Rows":
        ends = np.cumsum([0, *(len(unknown.scales) for unknown in unknowns)]).tolist()
        jacobian, residuals, powers, done = np.empty((sum(b.row_count for b in batches), ends[-1])), [], [], 0
        for block in blocks_of(model, batches, memory):
            has_phase, slopes = block.batch.has_phase, np.zeros((*block.scale.shape, ends[-1]), complex)
            for unknown, first, last in zip(unknowns, ends, ends[1:], strict=False):
                if block.batch in unknown.acts_on:
                    unknown.write(unknown.slope(block), slopes[..., first:last])
            slopes *= moved_by(block, np.ones(1))[..., None]
            own = jacobian[done : (done := done + block.scale.size * (1 + has_phase))]
            own = own.reshape(*block.scale.T.shape, 1 + has_phase, -1).swapaxes(0, 1)
            for number, part in enumerate((slopes.real, slopes.imag)[: 1 + has_phase]):
                own[:, :, number] = part
            residuals.append(as_rows(residual_of(block), has_phase))
            powers.append(as_rows(squared(block.predicted) * (1 + 1j), has_phase))
        return cls(jacobian, np.concatenate(residuals), np.concatenate(powers))
