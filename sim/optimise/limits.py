"""Ideal settings that keep each limited user under its limit: a penalty on the excess, made stricter step by step."""

from collections.abc import Collection
from dataclasses import replace

from sim.channel.model import ChannelModel
from sim.optimise.climb import climb
from sim.optimise.joint import JointProblem
from sim.rates import STRICTNESS_STEPS, Objective
from sim.settings import Settings

_ITERATIONS = 250


def within_limits(channel: ChannelModel, start: Settings, objective: Objective, fixed: Collection[int]) -> Settings:
    """If the limits cannot be met, these are the settings that come nearest."""
    problem = JointProblem(channel, start, objective, fixed)
    point = problem.start
    for strictness in STRICTNESS_STEPS:
        problem.objective = replace(objective, strictness=strictness)
        point = climb(lambda at: problem(at, objective.sharpness_steps[-2:][0]), point, _ITERATIONS, 1e-9)[0]
    return problem.settings(point)
