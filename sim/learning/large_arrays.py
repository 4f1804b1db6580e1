"""The cells' own gains on an array that has too many cells for the solver's matrices.

A reading with phase is linear in each cell's complex gain. So while all else is held, the gains are a ridge regression,
which conjugate gradients solve without storing a matrix: each iteration goes through the readings block by block.
Hadamard patterns make the equations nearly diagonal, so a few iterations are enough.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sim.basics import Array, phasor, squared
from sim.learning.readings import Batch
from sim.learning.slopes import Forward
from sim.learning.solver import Solver
from sim.learning.unknowns import USUAL, Unknowns
from sim.model.bench import BenchModel
from sim.model.board import cell_gains
from sim.model.room import SHAPE_ROWS, shapes
from sim.model.terms import Term, Values

_ROUNDS, _SOLVER_STEPS = 4, 2
"""The gains and the solver's terms are fitted in turn. The first round still takes the cells' errors for noise."""
_MOST_ITERATIONS, _TOLERANCE = 8, 0.03
"""Each round need only shrink the gains' error to this share, since the next one goes on from there."""
_LEAST_PATTERNS_PER_CELL = 0.9
"""`tune` shows a pattern for each cell at the least, and a few of those are held out to test the fit."""
_DEAD_SIZE, _DEAD_DEVIATIONS = 0.3, 6.0
"""A cell is dead if its gain is under this share of the median one, and that is this many deviations above 0."""
_CLEAR = 9.0
"""A smooth phase over the surface is real if its square is this many times what the cells' errors give by chance."""


@dataclass(frozen=True, eq=False)
class LargeArray:
    """One side or chain, which `own` names, and the `batches` that read it with phase."""

    own: Term
    cell_count: int
    batches: Sequence[Batch]

    def equations(self, model: BenchModel, weights: dict[Batch, Array]) -> Iterator[tuple[Array, Array, Array]]:
        """For each block of readings: their derivatives by the gains (readings, N), their weights, their residuals."""
        size, phase = self.own.named("size"), self.own.named("phase")
        unturned = phasor(-model.values.get(phase, np.zeros(self.cell_count)))
        for batch in self.batches:
            for block in Forward(model, batch, (size, phase)).blocks():
                by_size = next(slope for term, slope in block.slopes() if term == size)
                slopes = (by_size * unturned * block.scale[..., None]).reshape(-1, self.cell_count)
                residual = batch.sweeps.measured[block.rows].T - block.predicted
                yield slopes, weights[batch][block.rows].T.ravel(), residual.ravel()


def large_arrays(solver: Solver) -> list[LargeArray]:
    """The sides and chains whose cells the solver leaves out, and whose readings with phase can show each cell."""
    found = []
    for (index, part), batches in Unknowns(solver.model, solver.sites, Values()).parts().items():
        own, grid = Term("", solver.model.scene.arrays[index].name, part), solver.model.boards[index].grid
        cell_count = grid.size if index else grid.shape[1]
        with_phase = [batch for batch in batches if batch.sweeps.has_phase]
        patterns = sum(len(batch.sweeps.ages) for batch in with_phase)
        if own.named("size") not in solver.unknowns and patterns >= _LEAST_PATTERNS_PER_CELL * cell_count:
            found.append(LargeArray(own, cell_count, with_phase))
    return found


def _weights(solver: Solver) -> dict[Batch, Array]:
    """The inverse variance (P, M) of each complex reading's real part, as of its imaginary part."""
    weights = {}
    for batch, rows in solver.by_batch(solver.weights).items():
        weights[batch] = rows.reshape(*batch.sweeps.measured.shape, -1).mean(2)
    return weights


def _regression(
    array: LargeArray, solver: Solver, offsets: Array, prior_precision: float, tick: Callable[[], object]
) -> tuple[Array, Array]:
    """The best change (N,) of gains that now lie `offsets` from their prior's mean, and each one's precision (N,)."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import LinearOperator, cg

    model, weights = solver.model, _weights(solver)
    gradient, precision = -prior_precision * offsets, np.full(array.cell_count, prior_precision)
    for slopes, weight, residual in array.equations(model, weights):
        gradient += ((weight * residual).conj() @ slopes).conj()
        precision += weight @ squared(slopes)

    def times_normal_matrix(change: Array) -> Array:
        tick()
        product = prior_precision * change
        for slopes, weight, _ in array.equations(model, weights):
            product += ((weight * (slopes @ change)).conj() @ slopes).conj()
        return product

    normal = LinearOperator((array.cell_count,) * 2, times_normal_matrix, dtype=complex)
    change, _ = cg(normal, gradient, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=diags_array(1 / precision))
    return change, precision


def _with_gains(values: Values, own: Term, gains: Array, precision: Array) -> Values:
    """The values with these gains and the dead cells at 0. The size that all cells share goes to the level."""
    sizes = np.abs(gains)
    usual = np.median(sizes)
    is_dead = (sizes < _DEAD_SIZE * usual) & (usual * np.sqrt(precision) > _DEAD_DEVIATIONS)
    common = sizes[~is_dead].mean()
    return values.having(
        {
            own.named("size"): np.where(is_dead, 0, sizes / common) - 1,
            own.named("phase"): np.where(is_dead, 0, np.angle(gains)),
            Term("level"): values[Term("level")] + np.log(common),
        }
    )


def fit_cells(array: LargeArray, solver: Solver, inherited: Values, tick: Callable[[], object]) -> None:
    """Gives the solver's model this array's gains, with a prior about the `inherited` ones."""
    expected, prior_precision = cell_gains(inherited, array.own, array.cell_count), USUAL["phase"] ** -2
    readings = sum(batch.sweeps.measured.size for batch in array.batches)
    patterns = sum(len(batch.sweeps.ages) for batch in array.batches)
    for _ in range(_ROUNDS):
        gains = cell_gains(solver.model.values, array.own, array.cell_count)
        prior_mean = expected * np.vdot(expected, gains) / np.vdot(expected, expected)
        change, precision = _regression(array, solver, gains - prior_mean, prior_precision, tick)
        gains = gains + change
        # MacKay's update of the prior's width, with the posterior taken to be diagonal.
        determined = min(float((1 - prior_precision / precision).sum()), patterns)
        prior_precision = (2 * determined + 1) / (float(squared(gains - prior_mean).sum()) + 1 / prior_precision)
        solver.outside_leverage |= dict.fromkeys(array.batches, determined / readings)
        solver.restart(solver.model.having(_with_gains(solver.model.values, array.own, gains, precision)))
        solver.settle(_SOLVER_STEPS)


def shown_with_cells(shown: Sequence[Term], array: LargeArray, model: BenchModel) -> list[Term]:
    """The terms that the solver has `shown`, with this array's cells, and without what their errors give by chance.

    The solver takes the cells as known, so it is sure of any tilt or bend that their errors happen to add up to.
    """
    surfaces = {surface.name: surface for surface in model.scene.surfaces}
    cell_variance = model.values[array.own.named("phase")].var()

    def is_chance(term: Term) -> bool:
        if term.name not in ("tilt", "bend") or term.array != array.own.array:
            return False
        rows = shapes(surfaces[term.array].elements)[SHAPE_ROWS[term.name]]
        return bool(squared(model.values[term] @ rows).sum() < _CLEAR * len(rows) * cell_variance)

    return [*(term for term in shown if not is_chance(term)), array.own.named("phase")]
