"""How far the real bench may lie from its fitted model."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from sim.basics import Array, squared
from sim.learning.solver import listed
from sim.learning.spread import DRAWS, Spread
from sim.model.bench import BenchModel
from sim.model.linearised import Forward
from sim.model.readings import Batch, sites_of
from sim.model.room import side_factor
from sim.model.terms import KINDS
from sim.model.unknowns import Coverage, Unknown
from sim.model.values import Values

_MOST_DB = 2 * 5.57
"""Twice the standard deviation of the level of a wave of which only the mean power is known. No null is less sure."""


def _is_unread(unknown: Unknown, spread: Spread) -> bool:
    """Whether no reading has touched a term, or readings have shown only the sums over groups of its entries."""
    if (draws := spread.draws.get(unknown.term)) is None:
        return unknown.has_prior and not unknown.is_optional
    return unknown.has_prior and bool(len(np.unique(draws[0][draws[0] != 0])) < np.count_nonzero(draws[0]))


def _draws(model: BenchModel, spread: Spread, batches: Sequence[Batch]) -> dict[Unknown, Array]:
    """Changes (DRAWS, *shape) of the terms that act on these batches.

    A term that was fitted is drawn from the posterior, and one that was never read from its prior.
    """
    rng, draws = np.random.default_rng(0), {}
    for term, unknown in listed(Coverage(model, sites_of(model, batches), everything=True), Values()).items():
        if term in spread.draws:
            draws[unknown] = spread.draws[term]
        if _is_unread(unknown, spread):
            scales = unknown.scales * (spread.widths.get(unknown.group, 1) if unknown.group else 1)
            draws[unknown] = draws.get(unknown, 0) + unknown.change(scales * rng.normal(size=(DRAWS, len(scales))))
    return draws


def _models(model: BenchModel, draws: Mapping[Unknown, Array]) -> list[BenchModel]:
    places = {None, *(place for unknown in draws for b in unknown.batches for place in (b.place, b.place.at_any_angle))}
    values = Values({term: value for term, value in model.values.items() if term.place in places})
    return [
        model.having(values.having({u.term: values.get(u.term, 0) + own[number] for u, own in draws.items()}))
        for number in range(DRAWS)
    ]


def drawn_models(model: BenchModel, spread: Spread, batches: Sequence[Batch]) -> list[BenchModel]:
    """Models that the readings cannot tell from this one, as far as they act on the ways of these batches."""
    return _models(model, _draws(model, spread, batches))


def _cell_factors(model: BenchModel, batch: Batch, index: int) -> Array:
    """What each cell's way to the receiver has at the centre frequency, whatever the codes are, (N,)."""
    center_hz, flaws = np.array([model.scene.band.center_hz]), model.true_boards[index].flaws
    gain = np.ones(model.boards[index].gain.shape) if flaws is None else flaws.gain
    if not index:
        return np.split(gain[0], model.scene.bs.rf_chains)[batch.geometry.chain]
    room = model.room(index, batch.place, batch.geometry.scene)
    factors = (side_factor(model, index, room.side, center_hz), room.echo(center_hz))
    return np.asarray(gain[room.side] * math.prod(factor[0] for factor in factors if factor is not None))


def _coherence_losses(model: BenchModel, draws: Mapping[Unknown, Array], batch: Batch) -> dict[int, Array]:
    """By each array's index, the share (N, DRAWS) of each cell's field that its drawn error of phase takes away.

    No derivative shows that: at the peak of a beam it is 0 for every error of phase.
    """
    drawn, losses = _models(model, draws), {}
    for index in batch.patterns:
        turns = (
            np.array([_cell_factors(one, batch, index) for one in drawn]) * _cell_factors(model, batch, index).conj()
        )
        losses[index] = 1 - np.cos(np.angle(turns * turns.sum(1, keepdims=True).conj())).T
    return losses


def level_uncertainty_db(model: BenchModel, spread: Spread, batch: Batch, each_frequency: bool) -> Array:
    """One standard deviation of each pattern's level: (P,) in the mean over the band, or (P, M) at `each_frequency`.

    It adds what the model leaves open, the waves that were never measured, and the readings' noise.
    """

    def over_band(values: Array) -> Array:
        return values if each_frequency else values.sum(0, keepdims=True)

    forward, draws, results = Forward(model, batch), _draws(model, spread, [batch]), []
    noise, losses = spread.noises.get(batch.place) or spread.noises.get(None), _coherence_losses(model, draws, batch)
    for block in forward.blocks():
        pull, power = (block.predicted.conj() * block.scale)[..., None], squared(block.predicted)
        changes = sum(over_band(pull * u.slope(block)) @ own.reshape(DRAWS, -1).T for u, own in draws.items())
        defocus = sum(over_band(pull * block.shares(index)) @ lost for index, lost in losses.items())
        added = sum(kind.unread_power(forward, block) for kind in KINDS) * squared(block.scale) / 2
        added += noise.variance(power) * noise.tails if noise else 0
        variance = squared(np.real(changes - defocus)).mean(2) + over_band(power * added)
        results.append((20 / np.log(10) * np.sqrt(variance) / (over_band(power) + 1e-300)).T)
    uncertainty_db = np.minimum(np.concatenate(results), _MOST_DB)
    return np.asarray(uncertainty_db if each_frequency else uncertainty_db[:, 0])
