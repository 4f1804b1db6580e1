"""The best precoder for arrays that are already set."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sim.channel import Link
from sim.optimise.climb import climb
from sim.optimise.fractional import auxiliaries, solve_p4, whitener
from sim.optimise.schedule import scheduled_precoder
from sim.rates import Objective, at_power, slope, user_rates
from sim.scene import Array


def first_precoder(link: Link, objective: Objective, power_w: float) -> Array:
    """A quick precoder, good enough to compare plans and to start from."""
    white = whitener(link.gram)
    return np.asarray(white @ scheduled_precoder(link.gain @ white, objective, power_w))


def _refined(gain: Array, start: Array, objective: Objective, power_w: float, rough: bool) -> Array:
    link = Link(gain, np.eye(gain.shape[2]))

    def function(point: Array, sharpness: float) -> tuple[float, Array]:
        found = slope(link, point.view(complex).reshape(start.shape), power_w, objective, sharpness)
        return found.value, found.by_precoder.conj().ravel().view(float)

    point = (start / np.linalg.norm(start)).ravel().view(float)
    for sharpness in objective.sharpness_steps[: 1 if rough else None]:
        point, _ = climb(partial(function, sharpness=sharpness), point, 30 if rough else 200, 1e-11)
    return np.asarray(point.view(complex).reshape(start.shape))


def solve_precoder(
    link: Link, objective: Objective, power_w: float, starts: Sequence[Array] = (), rough: bool = False
) -> Array:
    """The best precoder (M, chains, K) found from a schedule and from `starts`; never worse than those.

    `rough` stops early, for use inside another search.
    """
    white = whitener(link.gram)
    gain = link.gain @ white
    if not gain.any():
        return np.zeros(link.gain.mT.shape, complex)
    points = [
        scheduled_precoder(gain, objective, power_w),
        *(white.conj().mT @ link.gram @ s for s in starts),
    ]
    found = [white @ _refined(gain, point, objective, power_w, rough) for point in points if point.any()]
    scaled = [at_power(link.gram, precoder, power_w) for precoder in (*found, *starts)]
    return max(scaled or [white @ points[0]], key=lambda p: objective.value(user_rates(link.gain, p)))


def follow(link: Link, precoder: Array, objective: Objective, power_w: float, steps: int = 2) -> tuple[float, Array]:
    """The smooth objective and the precoder after a few P4 steps toward a link that has changed a little."""
    white = whitener(link.gram)
    gain, point = link.gain @ white, white.conj().mT @ link.gram @ precoder
    point = at_power(np.eye(gain.shape[2]), point, power_w)
    best, price = objective.smooth(user_rates(gain, point))
    for _ in range(steps):
        trial = solve_p4(gain, *auxiliaries(gain @ point, price / price.max())[1:], power_w)
        value, price = objective.smooth(user_rates(gain, trial))
        if value <= best:
            break
        best, point = value, trial
    return float(best), white @ point
