"""The best precoder for arrays that are already set."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sim.basics import Array
from sim.channel.model import EffectiveChannel, search_channel
from sim.optimise.allocation import beams_for, scheduled
from sim.optimise.climb import climb
from sim.optimise.fractional import auxiliaries, solve_p4, whitener
from sim.rates import STRICTNESS_STEPS, Objective, at_power, slope, user_rates
from sim.scene import Scene
from sim.settings import Response, weights_at

_FULL, _ROUGH, _QUICK = (200, 1e-9), (30, 1e-6), (12, 1e-6)
"""Efforts: the most steps of L-BFGS, and the gain under which it stops."""


def first_precoder(
    effective: EffectiveChannel, objective: Objective, power_w: float, shares: Array | None = None
) -> Array:
    """A precoder to start from, which carries out an allocation: by default, the one that suits this channel."""
    white = whitener(effective.gram)
    gain = effective.gain @ white
    shares = scheduled(gain, objective, power_w) if shares is None else shares
    return np.asarray(white @ beams_for(gain, shares, objective.weights, power_w))


def _climbed(
    gain: Array, start: Array, goal: Objective, power_w: float, sharpness: float, effort: tuple[int, float]
) -> Array:
    """A precoder for a whitened `gain`, as far as L-BFGS gets with this effort."""
    effective = EffectiveChannel(gain, np.eye(gain.shape[2]))

    def function(point: Array) -> tuple[float, Array]:
        found = slope(effective, point.view(complex).reshape(start.shape), power_w, goal, sharpness)
        return found.value, found.by_precoder.conj().ravel().view(float)

    point = climb(function, (start / np.linalg.norm(start)).ravel().view(float), *effort)[0]
    return at_power(effective.gram, point.view(complex).reshape(start.shape), power_w)


def solve_precoder(
    effective: EffectiveChannel, objective: Objective, power_w: float, starts: Sequence[Array] = (), rough: bool = False
) -> Array:
    """The best precoder (M, chains, K) found from a schedule and from `starts`; never worse than those.

    A `rough` one takes a few steps, under a soft minimum and without the limits. It is for use inside another search.
    """
    white = whitener(effective.gram)
    gain = effective.gain @ white
    if not gain.any():
        return np.zeros(effective.gain.mT.shape, complex)
    first = beams_for(gain, scheduled(gain, objective, power_w), objective.weights, power_w)
    points = [point for point in (first, *(white.conj().mT @ effective.gram @ s for s in starts)) if point.any()]
    for stage, sharpness in enumerate(objective.sharpness_steps[: 1 if rough else None]):
        points = [_climbed(gain, p, objective, power_w, sharpness, _ROUGH if rough else _FULL) for p in points]
        if stage and objective.limits is None:  # the minimum is now sharp enough to tell which start leads
            points = sorted(points, key=lambda point: objective.smooth(user_rates(gain, point), sharpness)[0])[-1:]
    for strictness in STRICTNESS_STEPS if objective.limits is not None and not rough else ():
        goal = replace(objective, strictness=strictness)
        points = [_climbed(gain, p, goal, power_w, objective.sharpness_steps[-2:][0], _FULL) for p in points]
    scaled = [at_power(effective.gram, precoder, power_w) for precoder in (*(white @ p for p in points), *starts)]
    return max(scaled or [white @ first], key=lambda precoder: objective.rank(effective.gain @ precoder))


def quick_precoder(effective: EffectiveChannel, objective: Objective, power_w: float) -> Array:
    """A precoder near the best one, for a fraction of the work: a schedule, and a few steps from there."""
    white = whitener(effective.gram)
    if not (gain := effective.gain @ white).any():
        return np.zeros(effective.gain.mT.shape, complex)
    start = beams_for(gain, scheduled(gain, objective, power_w), objective.weights, power_w)
    start = _climbed(gain, start, objective, power_w, objective.sharpness_steps[:2][-1], _QUICK)
    return at_power(effective.gram, white @ start, power_w)


def follow(
    effective: EffectiveChannel, precoder: Array, objective: Objective, power_w: float, steps: int = 2
) -> tuple[float, Array]:
    """The smooth objective and the precoder after a few P4 steps toward a link that has changed a little."""
    white = whitener(effective.gram)
    gain, point = effective.gain @ white, white.conj().mT @ effective.gram @ precoder
    point = at_power(np.eye(gain.shape[2]), point, power_w)
    best, price = objective.smooth(user_rates(gain, point))
    for _ in range(steps):
        trial = solve_p4(gain, *auxiliaries(gain @ point, price / price.max())[1:], power_w)
        value, price = objective.smooth(user_rates(gain, trial))
        if value <= best:
            break
        best, point = value, trial
    return float(best), white @ point


def expected_rates(scene: Scene, arrays: Sequence[Response], objective: Objective, at_stated_places: Array) -> Array:
    """Each user's mean rate over the errors of position, to which the precoder adapts as it would to pilots.

    The positions are other draws than those of the search. With no uncertain user, these are the rates given.
    """
    if not scene.is_uncertain:
        return at_stated_places
    channel = search_channel(scene, objective.is_fair, seed=1)
    effective = channel.effective(weights_at(arrays, channel.frequencies_hz))
    rates = user_rates(effective.gain, solve_precoder(effective, objective, channel.power_w))
    return np.asarray(rates * scene.band.subcarriers / len(channel.frequencies_hz))
