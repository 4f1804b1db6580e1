"""The last steps of the rounding, which work on single cells: for several users at once, and for limits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sim.basics import Array
from sim.channel.model import ChannelModel, analog_beams
from sim.model.hardware import Coded
from sim.optimise.precoder import solve_precoder
from sim.quantize.both_sides import Reach
from sim.quantize.cells import CellSearch
from sim.quantize.nulls import hold
from sim.quantize.resonance import Resonance
from sim.quantize.stepper import Stepper
from sim.rates import Objective, received_rates, user_rates
from sim.settings import ArraySettings, weights_at

Arrays: TypeAlias = Sequence[Coded | ArraySettings]
_MOST_TRIALS = 1 << 22


def cell_searches(channel: ChannelModel, arrays: Arrays, index: int, precoder: Array) -> Iterator[CellSearch]:
    """One for each team of a surface's controls. Each starts from where the one before ended."""
    coded = arrays[index]
    assert isinstance(coded, Coded)
    stepper, hop = Stepper(coded.hardware, channel.frequencies_hz), channel.hops[index - 1]
    weights = weights_at(arrays, channel.frequencies_hz)
    fed = hop.launch @ analog_beams(channel.scene, weights[0]).mT @ precoder
    resonance = Resonance.of(coded.hardware, hop, channel.frequencies_hz)
    for move in (move for move in stepper.moves if CellSearch.suits(stepper, move)):
        weights[index] = coded.weights(channel.frequencies_hz)
        received = channel.effective(weights).gain @ precoder
        yield (search := CellSearch(stepper, move, hop, coded.codes, weights[index], fed, received, resonance))
        coded = Coded(coded.hardware, search.codes)


def _with_codes(arrays: Arrays, index: int, search: CellSearch) -> Arrays:
    return [
        replace(a, codes=search.codes) if at == index and isinstance(a, Coded) else a for at, a in enumerate(arrays)
    ]


def _surfaces(arrays: Arrays) -> list[int]:
    return [index for index, array in enumerate(arrays) if index and isinstance(array, Coded)]


def shared_reach(channel: ChannelModel, arrays: Arrays, index: int, users: Array) -> tuple[CellSearch, Reach] | None:
    """For a surface whose few states each act toward all of these users; of another, None."""
    scene, count = channel.scene, len(channel.frequencies_hz)
    chains = np.broadcast_to(np.eye(scene.bs.rf_chains), (count, scene.bs.rf_chains, scene.bs.rf_chains))
    sides = set(scene.sides[index - 1, users].tolist())
    for search in cell_searches(channel, arrays, index, chains) if len(users) > 1 else ():
        if search.steers >= sides and search.has_few_states and search.trials <= _MOST_TRIALS:
            return search, Reach(search, users)
    return None


def _shared(channel: ChannelModel, arrays: Arrays, index: int, objective: Objective) -> Arrays:
    users = np.flatnonzero(objective.weights * channel.scene.reach[index - 1])
    if not (found := shared_reach(channel, arrays, index, users)):
        return arrays
    (search, reach), judged = found, list[tuple[float, Arrays]]()

    def judge(states: Array) -> tuple[float, Array]:
        search.states = states
        effective = channel.effective(weights_at(trial := _with_codes(arrays, index, search), channel.frequencies_hz))
        precoder = solve_precoder(effective, objective, channel.power_w)
        value, louder = (
            np.log(objective.value(user_rates(effective.gain, precoder * k)) + 1e-300) for k in (1, np.exp(0.005))
        )
        judged.append((value, trial))
        # A user's gain is worth as much as the power that it is sent.
        power = (precoder.conj() * (effective.gram @ precoder)).real.sum((0, 1))
        return value, power[users] / (power.sum() + 1e-300) * (louder - value) / 0.01

    reach.best(judge)
    return max(judged, key=lambda pair: pair[0])[1]


def for_all_users(channel: ChannelModel, arrays: Arrays, objective: Objective) -> Arrays:
    """With the codes searched anew on each surface whose cells serve several users at once; the same if none does."""
    for index in _surfaces(arrays):
        arrays = _shared(channel, arrays, index, replace(objective, limits=None))
    return arrays


def held(channel: ChannelModel, arrays: Arrays, objective: Objective) -> Arrays:
    """With cells changed so that the limits hold, as far as they can."""
    plain = replace(objective, limits=None)
    for goal in (plain, objective) if channel.scene.bs.rf_chains == 1 else (objective,):
        effective = channel.effective(weights_at(arrays, channel.frequencies_hz))
        precoder = solve_precoder(effective, goal, channel.power_w)
        for index in _surfaces(arrays):
            for search in cell_searches(channel, arrays, index, precoder):
                hold(search, lambda received: plain.smooth(received_rates(received))[0], objective.excess)
                arrays = _with_codes(arrays, index, search)
                if objective.excess(search.received).max() <= 1:
                    return arrays
    return arrays
