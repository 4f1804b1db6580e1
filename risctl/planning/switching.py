"""Time switching: the whole bench serves one user at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Summary, percent
from risctl.files.schedule import Schedule, Turn
from risctl.planning.compile import compile_image
from risctl.planning.design import design
from risctl.planning.results import ErrorBars, Rates, rates_table
from sim.basics import Array
from sim.model.hardware import Rounding
from sim.rates import Objective, ObjectiveName


@dataclass(frozen=True, eq=False, repr=False)
class Switched(Rates):
    """Rates as means over the time; levels during each user's own turn, which lasts its `shares` of the time.

    `schedule` has the images, unless the result is ideal.
    """

    shares: dict[str, float]
    schedule: Schedule | None

    def tables(self, beside: Mapping[str, Rates] | None = None) -> list[Summary]:
        summary = rates_table({**(beside or {}), "time switching": self})
        shares = [*map(percent, self.shares.values()), percent(1)]
        rows = [[*row, share] for row, share in zip(summary.rows, shares, strict=True)]
        title = f"{summary.title}, with the levels during each user's turn"
        return [replace(summary, title=title, header=[*summary.header, "time"], rows=rows)]


def time_shares(alone: Array, objective: Objective) -> Array:
    """The best shares of time for users whose rates during their turns are `alone`. All three are closed forms."""
    weights = objective.weights * (alone > 0)
    if objective.name == "sum-rate" or not weights.any():
        return np.asarray(np.arange(len(alone)) == (objective.weights * (alone + 1e-300)).argmax(), float)
    shares = weights / np.where(alone > 0, alone, 1) if objective.name == "max-min" else weights
    return np.asarray(shares / shares.sum())


def _error_bars(turns: Mapping[str, Rates], shares: Mapping[str, float]) -> ErrorBars:
    """Each user has the error of its rate during its own turn, for its share of the time."""
    if not any(turn.uncertainty for turn in turns.values()):
        return ErrorBars()
    by_user = {user: share and share * turns[user].uncertainty[user] for user, share in shares.items()}
    return ErrorBars.independent(by_user, next(iter(turns.values())).error_bars.notes)


def time_switching(
    bench: Bench,
    objective: ObjectiveName | None = None,
    rounding: Rounding = "aware",
    allow_clipping: bool = False,
    ideal: bool = False,
) -> Switched:
    """One image for each user, at full power, and the shares of time that are best for the objective.

    Switching is taken to cost no time. With `ideal`, or on a bench without boards, nothing is rounded.
    """
    scene, goal = bench.scene, Objective.of(bench.scene, bench.chosen_objective(objective))
    own: dict[str, Rates] = {}
    images = {}
    for user in (user for user, weight in zip(scene.users, goal.weights, strict=True) if weight):
        users = tuple(replace(other, weight=float(other is user)) for other in scene.users)
        alone = replace(bench, scene=replace(scene, users=users))
        if ideal or not bench.mounts:
            own[user.name] = design(alone, "sum-rate")
        else:
            compiled = own[user.name] = compile_image(alone, None, "sum-rate", rounding, allow_clipping)
            images[user.name] = compiled.image

    def each(key: str, absent: float) -> dict[str, float]:
        return {name: getattr(own[name], key)[name] if name in own else absent for name in bench.users}

    during = each("user_rates", 0.0)
    shares = dict(zip(bench.users, time_shares(np.array(list(during.values())), goal).tolist(), strict=True))
    rates = {name: shares[name] * during[name] for name in bench.users}
    reasons = {
        True: "the sum rate is highest with all time on another user; --objective max-min serves everyone",
        False: "it has a limit or no weight, or no signal gets to it",
    }
    return Switched(
        sum_rate=sum(rates.values()),
        user_rates=rates,
        mean_rates={name: rate / scene.band.subcarriers for name, rate in rates.items()},
        unserved={name: reasons[during[name] > 0] for name in bench.users if not rates[name]},
        received_dbm=each("received_dbm", -300.0),
        snr_db=each("snr_db", -300.0),
        sinr_db=each("sinr_db", -300.0),
        s21_db=each("s21_db", -300.0),
        bit_rate={name: shares[name] * rate for name, rate in each("bit_rate", 0.0).items()},
        find_error_bars=partial(_error_bars, own, shares),
        shares=shares,
        schedule=Schedule([Turn(name, shares[name], image) for name, image in images.items()]) if images else None,
    )
