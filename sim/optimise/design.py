"""Ideal settings for a scene."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sim.basics import Array
from sim.channel.model import ChannelModel, exact_channel, search_channel, working_scene
from sim.optimise import Method, Solver
from sim.optimise.algorithm1 import algorithm1
from sim.optimise.assign import ranked_plans
from sim.optimise.focus import Plan, focus, in_phase_with_direct
from sim.optimise.limits import within_limits
from sim.optimise.precoder import expected_rates, solve_precoder
from sim.optimise.search import Search, Trial, best_of, pulled
from sim.optimise.sharing import in_blocks, reallocated
from sim.optimise.starts import matched, widened
from sim.rates import Objective, ObjectiveName, at_power, radiated_power, user_rates
from sim.scene import Scene
from sim.settings import ArraySettings, Settings, weights_at
from sim.threads import one_thread

_PAPER_SUBCARRIERS = 64
_TRIAL_ITERATIONS, _LEAPS = 25, 12
_FEWEST_ITERATIONS, _MOST_ITERATIONS, _ELEMENT_ITERATIONS = 30, 150, 600_000
"""Large surfaces get fewer iterations, so that the time stays proportional to their size."""
_SMALL = 12_000
"""Elements times frequencies up to which a step costs little more than NumPy's overhead."""
_LOW_EFFORT, _LOOKED_AT = 0.5, 5
_BEHIND, _BEHIND_FAIR = 0.01, 0.3
"""By how much the logarithm of a start's objective may trail the best. A fair objective catches up far more."""
_CLOSE = 0.97
"""Algorithm 1 is run in full only if its estimate reaches this share of the joint result."""
_ECHO_STARTS = 24
_STARTS_PER_USER, _ALLOCATIONS_PER_USER = 4, 16


@dataclass(frozen=True, eq=False)
class Design:
    """`settings` has each array's phases, amplitudes and delays, and the precoder; `rates` (K,) is in bit/s/Hz."""

    settings: Settings
    gain: Array
    """The effective channel (M, K, chains) over √noise."""
    iterations: int

    @property
    def rates(self) -> Array:
        return user_rates(self.gain, self.settings.precoder)


def _paper(scene: Scene, solver: Solver) -> Design:
    working = working_scene(scene, _PAPER_SUBCARRIERS)
    settings, history = algorithm1(ChannelModel(working), solver)
    effective, precoder = exact_channel(scene, settings.arrays), settings.precoder
    if working is not scene:
        precoder = solve_precoder(effective, Objective.of(scene, "sum-rate"), scene.power_w)
    elif radiated_power(effective.gram, precoder) > scene.power_w:
        precoder = at_power(effective.gram, precoder, scene.power_w)
    return Design(Settings(settings.arrays, precoder), effective.gain, len(history) - 1)


class _Joint:
    """Many starts get a few steps each, the best few get more, and the last one or two are refined to the end."""

    def __init__(self, scene: Scene, objective: Objective, fixed: Mapping[int, ArraySettings]) -> None:
        self.scene, self.objective, self.fixed = scene, objective, fixed
        self.channel = search_channel(scene, objective.is_fair)
        sampled = self.channel.scene is not scene and not (objective.is_fair or scene.is_uncertain)
        self.search, self.rng = Search(self.channel, objective, fixed, sampled), np.random.default_rng(0)
        elements = sum(surface.grid.size for surface in scene.surfaces)
        self.iterations = min(max(_ELEMENT_ITERATIONS // elements, _FEWEST_ITERATIONS), _MOST_ITERATIONS)
        self.effort = min(1.0, _SMALL / (elements * len(self.channel.frequencies_hz)))
        self.rivals = int(np.count_nonzero(objective.weights)) - 1 if objective.is_fair else 0
        """The users that compete with the first for a share."""

    def _start(self, arrays: Sequence[ArraySettings]) -> Trial:
        tied = (
            pulled(surface, array, np.zeros(array.amplitude.shape), 0) if surface.ties else array
            for surface, array in zip(self.scene.surfaces, arrays[1:], strict=True)
        )
        arrays = in_phase_with_direct(self.channel, (arrays[0], *tied))
        return self.search.scored([self.fixed.get(index, array) for index, array in enumerate(arrays)])

    def _focused(self, plan: Plan) -> tuple[ArraySettings, ...]:
        arrays = focus(self.scene, plan, stagger=True)
        return arrays if self.scene.channel is None else matched(self.channel, plan, arrays, None)

    def starts(self) -> list[Trial]:
        plans = ranked_plans(self.scene, self.objective, lambda plan: self._start(self._focused(plan)).value)
        plans = plans[: 5 if self.objective.is_fair else 2]
        starts = [self._focused(plan) for plan in plans]
        extra = round(_STARTS_PER_USER * self.rivals * self.effort)
        if self.scene.channel is None:
            starts += widened(self.scene, plans[0], starts[0])
        else:
            extra = max(extra, round(_ECHO_STARTS * min(1, 4 * self.effort)), 4)
        for number in range(extra):
            at = number % len(plans)
            starts.append(matched(self.channel, plans[at], starts[at], self.rng))
        trials = [self._start(arrays) for arrays in starts]
        blocked = range(extra + 2 if self.rivals else 0)
        return trials + [in_blocks(self.search, trials[number % len(trials)], self.rng) for number in blocked]

    def _promising(self, starts: Sequence[Trial]) -> list[Trial]:
        """Where steps take long, only the starts that lead after two leaps get any."""
        leaders = best_of([self.search.leapt(start, 2) for start in best_of(starts, _LOOKED_AT)], 3)
        behind = _BEHIND_FAIR if self.rivals else _BEHIND
        return [trial for trial in leaders if trial.value > leaders[0].value - behind]

    def _race(self, starts: Sequence[Trial]) -> list[Trial]:
        search, steps = self.search, min(_TRIAL_ITERATIONS, self.iterations // 3)
        if self.effort < _LOW_EFFORT and self.scene.channel is None:
            starts = self._promising(starts)
        trials = [search.refined(search.leapt(start, _LEAPS), steps) for start in starts]
        while len(trials) > 3:
            trials = [
                search.refined(search.rescheduled(trial), 2 * steps) for trial in best_of(trials, len(trials) // 3)
            ]
        return best_of(trials, 2 if self.rivals > 1 and self.effort > _LOW_EFFORT else 1)

    def finished(self, best: Trial) -> Trial:
        """Refined to the end, and again as long as a leap or a new allocation finds a way further up."""
        search = self.search
        for _ in range(4):
            best = search.refined(best, self.iterations)
            moved = search.leapt(search.rescheduled(best), _LEAPS)
            if moved.value < best.value + 2e-4:
                break
            best = moved
        if self.rivals:
            tries = round(_ALLOCATIONS_PER_USER * self.rivals * self.effort)
            best = reallocated(search, best, tries, self.rng, self.effort if self.effort < _LOW_EFFORT else 1)
            best = search.refined(best, self.iterations, self.objective.sharpness_steps[-3:])
        return best

    def paper_estimate(self, solver: Solver) -> float:
        """About what Algorithm 1 reaches, from the few frequencies of the search."""
        channel = ChannelModel(self.channel.scene) if self.scene.is_uncertain else self.channel
        settings, _ = algorithm1(channel, solver)
        rates = user_rates(
            channel.effective(weights_at(settings.arrays, channel.frequencies_hz)).gain, settings.precoder
        )
        return self.objective.value(rates * self.scene.band.subcarriers / len(channel.frequencies_hz))

    def design(self, start: Settings | None) -> Design:
        scene, whole = self.scene, self.channel.scene is self.scene and not self.scene.is_uncertain
        if start is None:
            best = best_of([self.finished(trial) for trial in self._race(self.starts())])[0]
        else:
            first = self.search.scored(start.arrays, start.precoder if whole else None)
            best = self.search.refined(first, self.iterations, self.objective.sharpness_steps[-2:])
        effective = exact_channel(scene, best.settings.arrays)
        known = [best.settings.precoder] if whole else [] if start is None else [start.precoder]
        precoder = solve_precoder(effective, self.objective, scene.power_w, known)
        return Design(Settings(best.settings.arrays, precoder), effective.gain, self.search.iterations)


def _limited(scene: Scene, free: Design, goal: Objective, fixed: Mapping[int, ArraySettings]) -> Design:
    if goal.excess(free.gain @ free.settings.precoder).max() <= 1:
        return free
    channel, settings = ChannelModel(working_scene(scene, _PAPER_SUBCARRIERS)), free.settings
    if channel.scene is not scene:
        effective = channel.effective(weights_at(settings.arrays, channel.frequencies_hz))
        settings = replace(settings, precoder=solve_precoder(effective, replace(goal, limits=None), channel.power_w))
    settings = within_limits(channel, settings, goal, fixed)
    effective = exact_channel(scene, settings.arrays)
    starts = [settings.precoder] if channel.scene is scene else []
    precoder = solve_precoder(effective, goal, scene.power_w, starts)
    return Design(Settings(settings.arrays, precoder), effective.gain, free.iterations)


def design(
    scene: Scene,
    objective: ObjectiveName = "sum-rate",
    method: Method = "joint",
    solver: Solver = "fast",
    *,
    fixed: Mapping[int, ArraySettings] | None = None,
    start: Settings | None = None,
) -> Design:
    """The best settings found. `paper` is Algorithm 1, which knows only the sum rate and needs the geometry.

    `joint` refines every setting together, and returns Algorithm 1's result if that is better. It leaves the arrays
    in `fixed` (by their place in `scene.arrays`) as they are. Given a `start`, it only refines that.
    """
    goal = Objective.of(scene, objective)
    with one_thread():
        if method == "paper":
            return _paper(scene, solver)
        joint = _Joint(scene, replace(goal, limits=None), fixed or {})
        found = [joint.design(start)]
        if goal.limits is not None:
            return _limited(scene, found[0], goal, fixed or {})
        plain = not (scene.channel or fixed or start or any(surface.ties for surface in scene.surfaces))
        if plain and joint.paper_estimate(solver) > _CLOSE * goal.value(found[0].rates):
            found.append(_paper(scene, solver))
        return max(found, key=lambda one: goal.value(expected_rates(scene, one.settings.arrays, goal, one.rates)))
