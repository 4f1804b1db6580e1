"""Which users share each subcarrier: the start from which a precoder is refined.

A line-of-sight hop has rank one, so there are fewer streams than users, and gradients alone cannot
move a subcarrier from one user to another.
"""

import numpy as np

from sim.basics import Array, squared
from sim.rates import Objective

_KEPT_PER_USER = 4
_SEED_POWER = 1e-3


def _regularised_gram_inverse(gain: Array) -> Array:
    """The inverse of H·Hᴴ for (..., users, rank), finite even where users cannot be told apart."""
    gram = gain @ gain.conj().mT
    ridge = 1e-10 * np.trace(gram, axis1=-2, axis2=-1).real + 1e-100
    return np.asarray(np.linalg.inv(gram + ridge[..., None, None] * np.eye(gain.shape[-2])))


def _zero_forcing_rates(gain: Array, groups: Array, power_w: float) -> Array:
    """Rates (M, groups, K) when each group (groups, size) shares `power_w` without interference."""
    cost = _regularised_gram_inverse(gain[:, groups]).diagonal(axis1=-2, axis2=-1).real
    rates = np.zeros((len(gain), len(groups), gain.shape[1]))
    rates[:, np.arange(len(groups))[:, None], groups] = np.log1p(power_w / groups.shape[1] / np.abs(cost))
    return np.asarray(rates / np.log(2))


def _candidate_groups(gain: Array, weights: Array, power_w: float) -> list[Array]:
    """Groups of each size, grown a user at a time; each user keeps its few best."""
    users = [int(k) for k in np.flatnonzero(weights)]
    sample = gain[:: max(1, len(gain) // 4)]
    levels, best = [np.array(users)[:, None]], 0.0
    while levels[-1].shape[1] < min(len(users), gain.shape[2]):
        grown = np.array(
            sorted({tuple(sorted((*group, k))) for group in levels[-1].tolist() for k in users if k not in group})
        )
        worth = (_zero_forcing_rates(sample, grown, power_w) @ weights).mean(0)
        if worth.max() < best / 2:
            break
        best, grown = max(best, worth.max()), grown[np.argsort(-worth, kind="stable")]
        kept = np.concatenate([np.flatnonzero((grown == k).any(1))[:_KEPT_PER_USER] for k in users])
        levels.append(grown[np.unique(kept)])
    return levels


def _allocate(rates: Array, objective: Objective) -> Array:
    """The group for each subcarrier, by passes of best response."""
    choice = (rates @ objective.weights).argmax(1)
    if not objective.is_fair:
        return np.asarray(choice)
    # A small floor keeps the objective informative while some users still have nothing.
    total = rates[np.arange(len(rates)), choice].sum(0) + 1e-3 * rates.max((0, 1)) + 1e-100
    for _ in range(6):
        before = choice.copy()
        for m, options in enumerate(rates):
            rest = np.maximum(total - options[choice[m]], 1e-100)
            choice[m] = objective.smooth(rest + options)[0].argmax()
            total = rest + options[choice[m]]
        if (choice == before).all():
            break
    return np.asarray(choice)


def _unit_columns(matrix: Array) -> Array:
    norm = np.sqrt(squared(matrix).sum(1, keepdims=True))
    return np.asarray(matrix / np.where(norm > 0, norm, 1))


def zero_forcing(gain: Array, group: Array, weights: Array) -> Array:
    """Beams (M, rank, K) that share a power of 1 among the group without interference, for a whitened `gain`.

    Users outside the group get a trace of power, from which a gradient can grow.
    """
    precoder = _unit_columns(gain.conj().mT) * np.sqrt(_SEED_POWER * (weights > 0) / gain.shape[1])
    chosen = gain[:, group]
    precoder[:, :, group] = _unit_columns(chosen.conj().mT @ _regularised_gram_inverse(chosen)) / np.sqrt(len(group))
    return np.asarray(precoder)


def scheduled_precoder(gain: Array, objective: Objective, power_w: float) -> Array:
    """Zero forcing within the best group of each subcarrier, for a whitened `gain`; (M, rank, K)."""
    each_w = power_w / len(gain)
    levels = _candidate_groups(gain, objective.weights, each_w)
    rates = np.concatenate([_zero_forcing_rates(gain, level, each_w) for level in levels], axis=1)
    groups, choice = [group for level in levels for group in level], _allocate(rates, objective)
    precoder = np.empty(gain.mT.shape, complex)
    for index in np.unique(choice):
        precoder[choice == index] = zero_forcing(gain[choice == index], groups[index], objective.weights)
    return np.asarray(precoder * np.sqrt(power_w / max(squared(precoder).sum(), 1e-100)))
