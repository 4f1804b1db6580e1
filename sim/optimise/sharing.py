"""The search over who gets which subcarrier, for the fair objectives.

The arrays adapt to whatever allocation they are refined with, and that makes it look like the best one. So each other
allocation is judged only after the arrays have had some steps to adapt to it too.
"""

import numpy as np

from sim.basics import Array, squared
from sim.optimise.fractional import whitener
from sim.optimise.schedule import zero_forcing
from sim.optimise.search import Search, Trial, best_of

_SERVED = 0.02
"""A user counts as served on a subcarrier with this share of its power."""
_SHARPNESS = 30.0
_FIRST_LOOK, _SECOND_LOOK, _BATCH = 8, 40, 6


def _groups(search: Search, trial: Trial) -> list[set[int]]:
    """The users that each subcarrier serves."""
    precoder = trial.settings.precoder
    power = (precoder.conj() * (search.effective(trial.settings.arrays).gram @ precoder)).real.sum(1)
    return [set(np.flatnonzero(row >= _SERVED * row.sum()).tolist()) for row in power]


def _changed(groups: list[set[int]], users: Array, streams: int, rng: np.random.Generator) -> dict[int, set[int]]:
    """New groups for one or two subcarriers: a swap, or one user in the place of another, or one more or less."""
    first, second = rng.integers(len(groups), size=2).tolist()
    kind, newcomer, group = rng.random(), int(rng.choice(users)), groups[first]
    leaver = int(rng.choice(sorted(group)))
    if kind < 0.2:
        return {first: groups[second], second: group}
    if kind < 0.45:
        other = int(rng.choice(sorted(groups[second])))
        return {first: group - {leaver} | {other}, second: groups[second] - {other} | {leaver}}
    if kind < 0.85 or streams == 1:
        return {first: group - {leaver} | {newcomer}}
    return {first: group | {newcomer} if len(group) < streams else group - {leaver}}


def _with_groups(search: Search, trial: Trial, changes: dict[int, set[int]]) -> Trial:
    arrays, precoder = trial.settings.arrays, trial.settings.precoder.copy()
    effective = search.effective(arrays)
    white = whitener(effective.gram)
    for row, group in changes.items():
        beams = zero_forcing((effective.gain @ white)[[row]], np.array(sorted(group)), search.objective.weights)[0]
        precoder[row] = (
            white[row] @ beams * np.sqrt(search.channel.power_w / len(precoder) / (squared(beams).sum() + 1e-100))
        )
    return search.scored(arrays, precoder)


def _blocks(groups: list[set[int]], users: Array, rng: np.random.Generator) -> dict[int, set[int]]:
    """Each user's subcarriers side by side, in a random order: a beam that splits serves neighbours best."""
    rank = dict(zip(rng.permutation(users).tolist(), range(len(users)), strict=True))
    streams = max(map(len, groups))
    if streams == 1 or rng.random() < 0.5:
        return dict(enumerate(sorted(groups, key=lambda group: sorted(rank.get(user, -1) for user in group))))
    seats = np.array(list(rank))[np.arange(streams * len(groups)) * len(users) // (streams * len(groups))]
    return dict(enumerate(map(set, seats.reshape(streams, -1).T.tolist())))


def in_blocks(search: Search, trial: Trial, rng: np.random.Generator) -> Trial:
    """The same arrays, with the band shared out in blocks."""
    if not trial.settings.precoder.any():
        return trial
    return _with_groups(search, trial, _blocks(_groups(search, trial), np.flatnonzero(search.objective.weights), rng))


def reallocated(search: Search, trial: Trial, tries: int, rng: np.random.Generator, effort: float) -> Trial:
    """The best trial found in `tries` random changes of the allocation. Its value is for a sharper minimum.

    An `effort` under 1 shortens each look.
    """
    first_look, second_look = (round(steps * max(effort, 0.4)) for steps in (_FIRST_LOOK, _SECOND_LOOK))
    users, streams = np.flatnonzero(search.objective.weights), search.channel.scene.bs.rf_chains
    best = search.refined(trial, second_look, (_SHARPNESS,))
    seen: set[tuple[frozenset[int], ...]] = set()
    for _ in range(tries // _BATCH if trial.settings.precoder.any() else 0):
        groups = _groups(search, best)
        rivals: list[Trial] = []
        seen.add(tuple(map(frozenset, groups)))
        for _ in range(20 * _BATCH):
            changes = _blocks(groups, users, rng) if rng.random() < 0.15 else _changed(groups, users, streams, rng)
            key = tuple(frozenset(changes.get(row, group)) for row, group in enumerate(groups))
            if key not in seen and all(key) and frozenset().union(*key).issuperset(users) and len(rivals) < _BATCH:
                seen.add(key)
                rivals.append(search.refined(_with_groups(search, best, changes), first_look))
        if not rivals:
            break
        best = best_of([best, search.refined(best_of(rivals)[0], second_look, (_SHARPNESS,))])[0]
    return best
