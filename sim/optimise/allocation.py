"""Allocations: which users share each subcarrier, and with what part of its power.

An allocation is an array of `shares` (M, K) whose rows add up to 1. A line-of-sight hop has rank one, so there are
fewer streams than users, and no gradient can move a subcarrier from one user to another. So allocations are searched.
"""

from collections.abc import Sequence

import numpy as np

from sim.basics import Array, squared
from sim.rates import Objective

_KEPT_PER_USER = 4
_SEED_SHARE = 1e-3
"""The part of a subcarrier's power for the users outside its allocation, from which a gradient can grow."""
_SERVED_SHARE = 0.02
_MOST_PASSES = 6
_TRADING_SHARPNESSES = (8.0, 3.0, 0.5)
"""A trade at the prices of a sharp minimum can give the weakest user too much, so softer prices are tried too."""
_MOST_TRADED = 512
"""More subcarriers are each so small a part of a rate that moving one at a time is enough."""


def beams_for(gain: Array, shares: Array, weights: Array, power_w: float) -> Array:
    """The precoder (M, rank, K) that carries out an allocation on a whitened `gain`, by regularised zero forcing."""
    shares = shares + _SEED_SHARE * (weights > 0) / len(weights)
    heard = gain.conj().mT @ (gain * (power_w / len(gain) * (shares > _SEED_SHARE) * shares)[:, :, None])
    noise = 1 + 1e-12 * np.trace(heard, axis1=1, axis2=2).real  # regular at any SNR
    beams = np.linalg.solve(heard + noise[:, None, None] * np.eye(gain.shape[2]), gain.conj().mT)
    beams *= np.sqrt(shares / (squared(beams).sum(1) + 1e-300))[:, None]
    return np.asarray(beams * np.sqrt(power_w / max(squared(beams).sum(), 1e-100)))


def shares_of(gram: Array, precoder: Array) -> Array:
    """The allocation that a precoder carries out, without the users who get next to nothing."""
    power = (precoder.conj() * (gram @ precoder)).real.sum(1)
    return _normalised(power * (power >= _SERVED_SHARE * power.max(1, keepdims=True)))


def _normalised(shares: Array) -> Array:
    return np.asarray(shares / (shares.sum(1, keepdims=True) + 1e-300))


def in_blocks(queues: Sequence[Sequence[int]], weights: Array, subcarriers: int) -> Array:
    """The allocation in which the users of each stream's queue follow each other across the band.

    Each gets whole subcarriers, by its weight. If there are too few, a user may end in one and go on in the next.
    """
    shares, rows = np.zeros((subcarriers, len(weights))), np.arange(subcarriers + 1)
    for queue in map(list, filter(len, queues)):
        ends = np.append(0, np.cumsum(weights[queue])) / weights[queue].sum()
        spare = subcarriers - len(queue)
        edges = np.arange(len(ends)) + np.round(ends * spare) if spare >= 0 else ends * subcarriers
        passed = np.clip(rows[:, None], edges[:-1], edges[1:])
        shares[:, queue] += passed[1:] - passed[:-1]
    return _normalised(shares)


def _zero_forcing_rates(gain: Array, groups: Array, power_w: float) -> Array:
    """Rates (M, groups, K) when each group (groups, size) shares `power_w` without interference."""
    gram = gain[:, groups] @ gain[:, groups].conj().mT
    ridge = 1e-10 * np.trace(gram, axis1=-2, axis2=-1).real + 1e-100  # for users who cannot be told apart
    cost = np.linalg.inv(gram + ridge[..., None, None] * np.eye(groups.shape[1])).diagonal(axis1=-2, axis2=-1).real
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


def _best_responses(rates: Array, objective: Objective) -> Array:
    """The group for each subcarrier. Each in turn takes the best one, given the others; then they trade places."""
    from scipy.optimize import linear_sum_assignment

    rows, choice = np.arange(len(rates)), (rates @ objective.weights).argmax(1)
    # A small floor keeps the objective informative while some users still have nothing.
    floor = 1e-3 * rates.max((0, 1)) + 1e-100
    for _ in range(_MOST_PASSES if objective.is_fair else 0):
        before, total = choice.copy(), rates[rows, choice].sum(0) + floor
        for m, options in enumerate(rates):
            rest = np.maximum(total - options[choice[m]], 1e-100)
            choice[m] = objective.smooth(rest + options)[0].argmax()
            total = rest + options[choice[m]]
        if len(rates) <= _MOST_TRADED:
            options = [choice]
            for sharpness in _TRADING_SHARPNESSES:
                worth = rates @ objective.smooth(total, sharpness)[1]
                options.append(choice[linear_sum_assignment(worth[:, choice], maximize=True)[1]])
            choice = options[objective.smooth(rates[rows, options].sum(1) + floor)[0].argmax()]
        if (choice == before).all():
            break
    return np.asarray(choice)


def scheduled(gain: Array, objective: Objective, power_w: float) -> Array:
    """A good allocation for a whitened `gain` that stays as it is: the best group of users for each subcarrier."""
    each_w, weights = power_w / len(gain), objective.weights
    levels = _candidate_groups(gain, weights, each_w)
    rates = np.concatenate([_zero_forcing_rates(gain, level, each_w) for level in levels], axis=1)
    members = np.concatenate([np.eye(len(weights))[level].mean(1) for level in levels])
    shares = members[_best_responses(rates, objective)]
    if objective.is_fair and np.count_nonzero(shares) < np.count_nonzero(weights):
        queue = np.argsort(squared(gain).sum(2).argmax(0), kind="stable")
        return in_blocks([queue[weights[queue] > 0].tolist()], weights, len(gain))
    return np.asarray(shares)


def neighbour(shares: Array, users: Array, streams: int, rng: np.random.Generator) -> Array:
    """An allocation one random change away, among these `users` and with at most so many `streams` on a subcarrier."""
    shares = shares.copy()
    first, second = rng.integers(len(shares), size=2)
    leaver, other = (rng.choice(np.flatnonzero(shares[row] >= shares[row].max() / 4)) for row in (first, second))
    kind, newcomer = rng.random(), rng.choice(users)
    if kind < 0.15:  # two subcarriers change places
        shares[[first, second]] = shares[[second, first]]
    elif kind < 0.3:  # two users change places
        shares[:, [leaver, newcomer]] = shares[:, [newcomer, leaver]]
    elif kind < 0.5:  # they do so on two subcarriers only
        shares[np.ix_([first, second], [leaver, other])] = shares[np.ix_([first, second], [other, leaver])]
    elif kind < 0.85 or streams == 1:  # one user takes another's place
        shares[first, [leaver, newcomer]] = shares[first, [newcomer, leaver]]
    elif np.count_nonzero(shares[first]) < streams:
        shares[first, newcomer] = shares[first, leaver]
    else:
        shares[first, leaver] = 0
    return _normalised(shares)
