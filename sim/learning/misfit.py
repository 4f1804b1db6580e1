"""What a finished fit leaves unexplained of each run, and whether that is because something moved during the run."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from sim.basics import Array
from sim.learning.noise import MOST_LEVERAGE
from sim.learning.solver import Solver

_MEDIAN_SQUARE = 0.455
"""The median of the square of a standard normal number."""


@dataclass(frozen=True)
class Misfit:
    """Shares of the variance of a run's readings that the model would leave unexplained of rows that it had not seen.

    `usual` comes from the median, which glitches do not move. `mean` counts all but the worst twentieth of the rows.
    `of_half` is what is usually left of the better half of the run, if that half may have a room of its own.
    """

    usual: float
    mean: float
    of_half: float


def _halves(solver: Solver, at: int, rows: Array, ages: Array) -> list[Array]:
    """For each half of some rows of the site with this number, the residuals that new terms for its place leave."""
    unknowns, site = solver.site_unknowns[at], solver.rows[at]
    of_place = np.repeat([u.term.place is not None for u in unknowns], [len(u.scales) for u in unknowns])
    halves = []
    for half in (rows[ages <= np.median(ages)], rows[ages > np.median(ages)]):
        slopes = site.jacobian[np.ix_(half, of_place)]
        slopes = slopes / (np.linalg.norm(slopes, axis=0) + 1e-300)
        step, _, rank, _ = np.linalg.lstsq(slopes, site.residual[half], rcond=1e-3)
        is_enough = len(half) > 2 * rank
        halves.append(
            (site.residual[half] - slopes @ step) / np.sqrt(1 - rank / len(half)) if is_enough else site.residual[half]
        )
    return halves


def misfits(solver: Solver) -> dict[int, Misfit]:
    """Each run's misfit, by its number."""
    scales = solver.by_site(np.sqrt(solver.noises.spreads))
    freedoms = solver.by_site(1 - np.minimum(solver.leverage, MOST_LEVERAGE))
    whole, halves = defaultdict(list), defaultdict[int, list[list[Array]]](list)
    for at, site in enumerate(solver.coverage.sites):
        runs = np.repeat([batch.run for batch in site.batches], [batch.row_count for batch in site.batches])
        ages = np.concatenate([batch.ages.repeat(batch.row_count // len(batch.ages)) for batch in site.batches])
        for run in np.unique(runs).tolist():
            rows = np.flatnonzero(runs == run)
            whole[run].append(solver.rows[at].residual[rows] / (freedoms[at] * scales[at])[rows])
            unit = np.median((freedoms[at] * scales[at])[rows])
            halves[run].append([residual / unit for residual in _halves(solver, at, rows, ages[rows])])

    def usual(parts: list[Array]) -> float:
        squares = np.concatenate(parts) ** 2
        return float(np.median(squares)) / _MEDIAN_SQUARE if len(squares) else np.inf

    def mean(parts: list[Array]) -> float:
        squares = np.concatenate(parts) ** 2
        return float(np.minimum(squares, np.percentile(squares, 95)).mean())

    return {
        run: Misfit(usual(own), mean(own), min(usual(list(half)) for half in zip(*halves[run], strict=True)))
        for run, own in whole.items()
    }
