"""Codes that hold some users' levels down: cells change under a growing penalty, and then in pairs.

A null is cheap. Many cells add almost nothing to the beam, and among their combinations some cancel what is left.
"""

from collections.abc import Callable

import numpy as np

from sim.basics import Array
from sim.quantize.cells import CellSearch, Merit

_PENALTIES = np.geomspace(1e-7, 1e1, 17)
_ROUNDS, _PAIRED, _PAIR_TRIALS = 40, 256, 1 << 21
_VIOLATION = 1e3


def _pair(search: CellSearch, worth: Merit, merit: Merit) -> bool:
    """Make the best two changes at once, among those that cost least; whether any helped."""
    slots = search.blocks()[0]
    changes = search.changes(slots)
    cost = np.where(search.allowed[slots], -worth(search.received + changes), np.inf)
    cost[np.arange(len(slots)), search.states[slots]] = np.inf
    count = min(_PAIRED, int(np.isfinite(cost).sum()), int(np.sqrt(_PAIR_TRIALS / search.received.size)))
    at, state = np.unravel_index(np.argsort(cost, axis=None)[:count], cost.shape)
    if count < 2:
        return False
    first, second = np.nonzero(np.triu(at[:, None] != at))
    single = changes[at, state]
    values = merit(search.received + single[first] + single[second])
    if not len(values) or not values.max() > (before := merit(search.received)) + 1e-9:
        return False
    chosen = [first[values.argmax()], second[values.argmax()]]
    old = search.states[slots[at[chosen]]]
    for one in chosen:
        search.change(slots[at[one]], state[one])
    helped = bool(merit(search.received) > before) and not search.resonates
    if not helped:  # with coupling, two changes do not quite add up
        for one, back in zip(chosen, old, strict=True):
            search.change(slots[at[one]], back)
    return helped


def hold(search: CellSearch, worth: Merit, excess: Callable[[Array], Array]) -> None:
    """Keep `worth` high while `excess`, each limited user's level over its limit (..., users), comes to 1 or less."""

    def over(received: Array) -> Array:
        return np.asarray(np.maximum(excess(received) - 1, 0).sum(-1))

    def strictly(received: Array) -> Array:
        return np.asarray(worth(received) - _VIOLATION * np.log1p(above := over(received)) - (above > 0))

    for penalty in _PENALTIES:

        def merit(received: Array, penalty: float = penalty) -> Array:
            return np.asarray(worth(received) - penalty * over(received))

        search.climb(merit)
        while over(search.received) > 0 and over(search.received) * penalty < 0.01 and _pair(search, worth, merit):
            search.climb(merit)
        if not over(search.received) > 0:
            break
    for _ in range(_ROUNDS):
        search.climb(strictly)
        if not _pair(search, worth, strictly):
            break
