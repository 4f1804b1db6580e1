"""Which users each surface serves."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product

import numpy as np

from sim.basics import Array
from sim.channel.sight import path_gain
from sim.optimise.focus import Plan
from sim.optimise.matching import best_matching
from sim.rates import Objective
from sim.scene import Scene

_ALTERNATIVES = 4
_MOST_ENUMERATED = 32


def _worth(scene: Scene) -> Array:
    """The weighted rate that each surface alone could give each user, (R, K)."""
    power_w = scene.power_w / scene.band.subcarriers / len(scene.surfaces)
    return np.asarray(np.log1p(path_gain(scene) * power_w) * [user.weight for user in scene.users])


def _aims(scene: Scene, worth: Array) -> tuple[int, ...]:
    """Chains go round the useful surfaces, best first."""
    ranked = [int(r) for r in np.argsort(-worth.max(1), kind="stable") if worth[r].any()] or [0]
    return tuple(sorted(ranked[chain % len(ranked)] for chain in range(scene.bs.rf_chains)))


def _match(worth: Array) -> list[tuple[int, ...]]:
    """For each row a user of its own, or its best one where there are too few, or none."""
    chosen = worth.argmax(1)
    rows, users = best_matching(worth)
    useful = worth[rows, users] > 0
    chosen[rows[useful]] = users[useful]
    return [(int(k),) if row[k] > 0 else () for row, k in zip(worth, chosen, strict=True)]


def paper_plan(scene: Scene) -> Plan:
    """One user on each side of each surface, matched for the greatest total worth."""
    worth = _worth(scene)
    chosen = _match(np.concatenate([worth * (scene.sides == side) for side in (0, 1)]))
    count = len(scene.surfaces)
    return Plan(_aims(scene, worth), tuple(chosen[r] + chosen[count + r] for r in range(count)))


def _single_user_moves(plan: Plan, worth: Array) -> Iterator[Plan]:
    for r, row in enumerate(worth):
        for k in np.argsort(-row, kind="stable")[:_ALTERNATIVES]:
            if row[k] > 0:
                yield Plan(plan.aims, (*plan.served[:r], (int(k),), *plan.served[r + 1 :]))


def _sharing_plans(scene: Scene, worth: Array) -> Iterator[Plan]:
    """Plans that leave out no user."""
    aims, idle = _aims(scene, worth), _match(worth)
    users = [int(k) for k in np.flatnonzero(worth.any(0))]
    lit = [r for r in range(len(worth)) if r in aims or worth[r][~worth[list(aims)].any(0)].any()]
    options = [[r for r in lit if worth[r, k] > 0] for k in users]
    seats = np.repeat(lit, -(-len(users) // len(lit)))
    _, taken = best_matching(worth[seats][:, users].T)
    balanced = [int(r) if r in able else able[0] for r, able in zip(seats[taken], options, strict=True)]
    homes = [
        tuple(balanced),
        tuple(max(able, key=lambda r: worth[r, k]) for k, able in zip(users, options, strict=True)),
    ]
    if np.prod([float(len(able)) for able in options]) <= _MOST_ENUMERATED:
        homes += product(*options)
    for home in homes:
        served = (tuple(k for k, at in zip(users, home, strict=True) if at == r) for r in range(len(worth)))
        yield Plan(aims, tuple(group or idle[r] for r, group in enumerate(served)))
    yield Plan(aims, tuple(tuple(k for k in users if row[k] > 0) for row in worth))


def ranked_plans(scene: Scene, objective: Objective, score: Callable[[Plan], float]) -> list[Plan]:
    """Promising plans, best `score` first."""
    worth, score = _worth(scene), cache(score)
    if objective.is_fair and worth.any():
        return sorted(dict.fromkeys(_sharing_plans(scene, worth)), key=score, reverse=True)
    best = Plan(_aims(scene, worth), tuple(_match(worth)))
    seen = [best]
    for _ in scene.surfaces:
        seen += _single_user_moves(best, worth)
        previous, best = best, max(seen, key=score)
        if best == previous:
            break
    return sorted(dict.fromkeys(seen), key=score, reverse=True)
