"""Ideal settings for a scene."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from sim.basics import Array
from sim.channel.model import ChannelModel, exact_channel, search_channel, working_scene
from sim.optimise import Method, Solver
from sim.optimise.algorithm1 import algorithm1
from sim.optimise.limits import within_limits
from sim.optimise.precoder import expected_rates, solve_precoder
from sim.optimise.search import Progress, Search
from sim.rates import Objective, ObjectiveName, at_power, radiated_power, user_rates
from sim.scene import Scene
from sim.settings import ArraySettings, Settings, weights_at
from sim.threads import one_thread

_PAPER_SUBCARRIERS = 64
_CLOSE = 0.97
"""Algorithm 1 is run in full only if its estimate reaches this share of the joint result."""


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


def _paper_estimate(scene: Scene, channel: ChannelModel, objective: Objective, solver: Solver) -> float:
    """About what Algorithm 1 reaches, from the few frequencies of the search's `channel`."""
    channel = ChannelModel(channel.scene) if scene.is_uncertain else channel
    settings, _ = algorithm1(channel, solver)
    rates = user_rates(channel.effective(weights_at(settings.arrays, channel.frequencies_hz)).gain, settings.precoder)
    return objective.value(rates * scene.band.subcarriers / len(channel.frequencies_hz))


def _joint(scene: Scene, search: Search, start: Settings | None, progress: Progress | None) -> Design:
    """The search's result, with a precoder for every subcarrier."""
    whole = search.channel.scene is scene and not scene.is_uncertain
    found = search.polished(start.arrays, start.precoder if whole else None) if start else search.best(progress)
    effective = exact_channel(scene, found.arrays)
    known = [found.precoder] if whole else [] if start is None else [start.precoder]
    precoder = solve_precoder(effective, search.objective, scene.power_w, known)
    return Design(Settings(found.arrays, precoder), effective.gain, search.iterations)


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
    progress: Progress | None = None,
) -> Design:
    """The best settings found. `paper` is Algorithm 1, which knows only the sum rate and needs the geometry.

    `joint` refines every setting together, and returns Algorithm 1's result if that is better. It leaves the arrays
    in `fixed` (by their place in `scene.arrays`) as they are. Given a `start`, it only refines that.
    """
    goal = Objective.of(scene, objective)
    with one_thread():
        if method == "paper":
            return _paper(scene, solver)
        channel = search_channel(scene, goal.is_fair)
        sampled = channel.scene is not scene and not (goal.is_fair or scene.is_uncertain)
        found = [_joint(scene, Search(channel, replace(goal, limits=None), fixed or {}, sampled), start, progress)]
        if goal.limits is not None:
            return _limited(scene, found[0], goal, fixed or {})
        plain = not (scene.channel or fixed or start or any(surface.ties for surface in scene.surfaces))
        if plain and _paper_estimate(scene, channel, goal, solver) > _CLOSE * goal.value(found[0].rates):
            found.append(_paper(scene, solver))
        return max(found, key=lambda one: goal.value(expected_rates(scene, one.settings.arrays, goal, one.rates)))
