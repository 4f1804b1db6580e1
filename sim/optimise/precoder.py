"""The best precoder for arrays that are already set."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sim.basics import Array
from sim.channel.model import EffectiveChannel, search_channel
from sim.optimise.allocation import beams_for, scheduled
from sim.optimise.climb import climb
from sim.optimise.fractional import auxiliaries, solve_p4, whitener
from sim.rates import STRICTNESS_STEPS, Objective, at_power, slope, user_rates
from sim.scene import Scene
from sim.settings import Response, weights_at

TOLERANCE = 1e-11
_QUICK_STEPS, _ROUGH_STEPS, _STEPS = 12, 30, 200


def first_precoder(
    effective: EffectiveChannel, objective: Objective, power_w: float, shares: Array | None = None
) -> Array:
    """A precoder to start from, which carries out an allocation: by default, the one that suits this channel."""
    white = whitener(effective.gram)
    gain = effective.gain @ white
    shares = scheduled(gain, objective, power_w) if shares is None else shares
    return np.asarray(white @ beams_for(gain, shares, objective.weights, power_w))


def _refined(
    gain: Array,
    start: Array,
    objective: Objective,
    power_w: float,
    sharpnesses: Sequence[float],
    steps: int,
    tolerance: float,
) -> Array:
    effective = EffectiveChannel(gain, np.eye(gain.shape[2]))

    def function(point: Array, sharpness: float, goal: Objective = objective) -> tuple[float, Array]:
        found = slope(effective, point.view(complex).reshape(start.shape), power_w, goal, sharpness)
        return found.value, found.by_precoder.conj().ravel().view(float)

    point = (start / np.linalg.norm(start)).ravel().view(float)
    for sharpness in sharpnesses:
        point, _ = climb(partial(function, sharpness=sharpness), point, steps, tolerance)
    for strictness in STRICTNESS_STEPS if objective.limits is not None and steps == _STEPS else ():
        goal = replace(objective, strictness=strictness)
        point, _ = climb(
            partial(function, sharpness=objective.sharpness_steps[-2:][0], goal=goal), point, 100, tolerance
        )
    return np.asarray(point.view(complex).reshape(start.shape))


def solve_precoder(
    effective: EffectiveChannel,
    objective: Objective,
    power_w: float,
    starts: Sequence[Array] = (),
    rough: bool = False,
    tolerance: float = TOLERANCE,
) -> Array:
    """The best precoder (M, chains, K) found from a schedule and from `starts`; never worse than those.

    `rough` stops early, for use inside another search.
    """
    white = whitener(effective.gram)
    gain = effective.gain @ white
    if not gain.any():
        return np.zeros(effective.gain.mT.shape, complex)
    points = [
        beams_for(gain, scheduled(gain, objective, power_w), objective.weights, power_w),
        *(white.conj().mT @ effective.gram @ s for s in starts),
    ]
    effort = (objective.sharpness_steps[:1], _ROUGH_STEPS) if rough else (objective.sharpness_steps, _STEPS)
    found = [white @ _refined(gain, point, objective, power_w, *effort, tolerance) for point in points if point.any()]
    scaled = [at_power(effective.gram, precoder, power_w) for precoder in (*found, *starts)]
    return max(scaled or [white @ points[0]], key=lambda p: objective.rank(effective.gain @ p))


def quick_precoder(effective: EffectiveChannel, objective: Objective, power_w: float) -> Array:
    """A precoder near the best one, for a fraction of the work: a schedule, and a few steps from there."""
    white = whitener(effective.gram)
    if not (gain := effective.gain @ white).any():
        return np.zeros(effective.gain.mT.shape, complex)
    start = beams_for(gain, scheduled(gain, objective, power_w), objective.weights, power_w)
    start = _refined(gain, start, objective, power_w, objective.sharpness_steps[1:2] or (8.0,), _QUICK_STEPS, 1e-6)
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
