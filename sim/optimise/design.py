"""Ideal settings for a scene."""

from dataclasses import dataclass

from sim.channel import Channel, exact_link, search_channel, working_scene
from sim.optimise import Method, Solver
from sim.optimise.algorithm1 import algorithm1
from sim.optimise.assign import ranked_plans
from sim.optimise.focus import Plan, focus
from sim.optimise.joint import refine
from sim.optimise.precoder import first_precoder, solve_precoder
from sim.rates import Objective, ObjectiveName, at_power, radiated_power, user_rates
from sim.scene import Array, Scene
from sim.settings import Settings, weights_at
from sim.threads import one_thread

_PAPER_SUBCARRIERS = 64
_TRIAL_ITERATIONS = 25
_FEWEST_ITERATIONS, _MOST_ITERATIONS, _ELEMENT_ITERATIONS = 30, 150, 600_000
"""Large surfaces get fewer iterations, so that the time stays proportional to their size."""


@dataclass(frozen=True, eq=False)
class Design:
    settings: Settings
    rates: Array
    iterations: int


def _paper(scene: Scene, solver: Solver) -> Design:
    working = working_scene(scene, _PAPER_SUBCARRIERS)
    settings, history = algorithm1(Channel(working), solver)
    link, precoder = exact_link(scene, settings.arrays), settings.precoder
    if working is not scene:
        precoder = solve_precoder(link, Objective.of(scene, "sum-rate"), scene.power_w)
    elif radiated_power(link.gram, precoder) > scene.power_w:
        precoder = at_power(link.gram, precoder, scene.power_w)
    return Design(Settings(settings.arrays, precoder), user_rates(link.gain, precoder), len(history) - 1)


def _joint(scene: Scene, objective: Objective) -> Design:
    channel = search_channel(scene, objective.is_fair)

    def start(plan: Plan) -> Settings:
        arrays = focus(scene, plan, stagger=True)
        link = channel.link(weights_at(arrays, channel.frequencies_hz))
        return Settings(arrays, first_precoder(link, objective, channel.scene.power_w))

    def score(settings: Settings) -> float:
        link = channel.link(weights_at(settings.arrays, channel.frequencies_hz))
        return float(objective.smooth(user_rates(link.gain, settings.precoder))[0])

    plans = ranked_plans(scene, objective, lambda plan: score(start(plan)))
    steps = objective.sharpness_steps
    affordable = _ELEMENT_ITERATIONS // sum(surface.grid.size for surface in scene.surfaces)
    iterations = min(max(affordable, _FEWEST_ITERATIONS), _MOST_ITERATIONS)
    trials = [
        refine(channel, start(plan), objective, min(_TRIAL_ITERATIONS, iterations // 3), steps[:1])
        for plan in plans[: 5 if objective.is_fair else 2]
    ]
    best, first = max(trials, key=lambda trial: score(trial[0]))
    best, second = refine(channel, best, objective, iterations, steps)
    link = exact_link(scene, best.arrays)
    precoder = solve_precoder(link, objective, scene.power_w, [best.precoder] if channel.scene is scene else [])
    return Design(Settings(best.arrays, precoder), user_rates(link.gain, precoder), first + second)


def design(
    scene: Scene, objective: ObjectiveName = "sum-rate", method: Method = "joint", solver: Solver = "fast"
) -> Design:
    """`paper` is Algorithm 1, which knows only the sum rate; `joint` returns the better of the two."""
    goal = Objective.of(scene, objective)
    with one_thread():
        paper = _paper(scene, solver)
        if method == "paper":
            return paper
        return max(_joint(scene, goal), paper, key=lambda found: goal.value(found.rates))
