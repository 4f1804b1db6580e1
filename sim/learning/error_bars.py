"""How far the real bench may lie from its fitted model.

Each draw is a whole model, and is evaluated as such. A derivative would not do: at the peak of a beam it is 0 for every
error of phase.
"""

from collections.abc import Sequence

import numpy as np

from sim.basics import Array, squared
from sim.learning.solver import listed
from sim.learning.spread import DRAWS, Spread
from sim.model.bench import BenchModel
from sim.model.linearised import Forward
from sim.model.readings import Batch, sites_of
from sim.model.terms import KINDS
from sim.model.unknowns import Coverage, Unknown
from sim.model.values import Term, Values

_MOST_DB = 2 * 5.57
"""Twice the standard deviation of the level of a wave of which only the mean power is known. No null is less sure."""


def _is_unread(unknown: Unknown, spread: Spread) -> bool:
    """Whether no reading has touched a term, or readings have shown only the sums over groups of its entries."""
    if (draws := spread.draws.get(unknown.term)) is None:
        return unknown.has_prior and not unknown.is_optional
    return unknown.has_prior and bool(len(np.unique(draws[0][draws[0] != 0])) < np.count_nonzero(draws[0]))


def drawn_models(model: BenchModel, spread: Spread, batches: Sequence[Batch]) -> list[BenchModel]:
    """Models that the readings cannot tell from this one, as far as they act on the ways of these batches.

    A term that was fitted is drawn from the posterior, and one that was never read from its prior.
    """
    rng, places = np.random.default_rng(0), {None, *(p for b in batches for p in (b.place, b.place.at_any_angle))}
    changes = {term: draws for term, draws in spread.draws.items() if term.place in places}
    coverage = Coverage(model, sites_of(model, batches), everything=True)
    for term, unknown in listed(coverage, Values()).items():
        if _is_unread(unknown, spread):
            scales = unknown.scales * (spread.widths.get(unknown.group, 1) if unknown.group else 1)
            changes[term] = changes.get(term, 0) + unknown.change(scales * rng.normal(size=(DRAWS, len(scales))))
    knots = {Term("frequencies", place=site.place): site.frequencies_hz for site in coverage.sites}
    values = Values(knots | {term: value for term, value in model.values.items() if term.place in places})
    return [
        model.having(values.having({term: values.get(term, 0) + draws[number] for term, draws in changes.items()}))
        for number in range(DRAWS)
    ]


def level_uncertainty_db(model: BenchModel, spread: Spread, batch: Batch, each_frequency: bool) -> Array:
    """One standard deviation of each pattern's level: (P,) in the mean over the band, or (P, M) at `each_frequency`.

    It adds what the model leaves open, the waves that were never measured, and the readings' noise.
    """

    def over_band(values: Array) -> Array:
        return values if each_frequency else values.sum(1, keepdims=True)

    forward, powers, unread = Forward(model, batch), [], []
    for block in forward.blocks():
        powers.append(squared(block.predicted.T))
        unread.append((sum(kind.unread_power(forward, block) for kind in KINDS) * squared(block.scale)).T)
    power, added = np.concatenate(powers), np.concatenate(unread) / 2
    if noise := spread.noises.get(batch.place) or spread.noises.get(None):
        added += noise.variance(power) * noise.tails
    level = over_band(power) + 1e-300
    drawn = (Forward(one, batch, forward.memory).predicted() for one in drawn_models(model, spread, [batch]))
    variance = sum(np.log(over_band(squared(values)) / level + 1e-30) ** 2 for values in drawn) / (4 * DRAWS)
    uncertainty_db = np.minimum(20 / np.log(10) * np.sqrt(variance + over_band(power * added) / level**2), _MOST_DB)
    return np.asarray(uncertainty_db if each_frequency else uncertainty_db[:, 0])
