"""What a finished fit leaves unexplained of each run."""

from dataclasses import dataclass

import numpy as np

from sim.learning.noise import MOST_LEVERAGE
from sim.learning.solver import Solver

_MEDIAN_SQUARE = 0.455
"""The median of the square of a standard normal number."""


@dataclass(frozen=True)
class Misfit:
    """Shares of the variance of a run's readings that the model would leave unexplained of rows that it had not seen.

    `usual` comes from the median, which glitches do not move. `mean` has the worst twentieth cut down.
    """

    usual: float
    mean: float


def misfits(solver: Solver) -> dict[int, Misfit]:
    """Each run's misfit, by its number."""
    batches, found = solver.coverage.batches, {}
    squares = (solver.residual / (1 - np.minimum(solver.leverage, MOST_LEVERAGE))) ** 2 / solver.noises.spreads
    runs = np.repeat([batch.run for batch in batches], [batch.row_count for batch in batches])
    for run in np.unique(runs).tolist():
        own = squares[runs == run]
        found[run] = Misfit(
            float(np.median(own)) / _MEDIAN_SQUARE, float(np.minimum(own, np.percentile(own, 95)).mean())
        )
    return found
