"""Codes that hold some users' levels down: the local search, under a penalty that grows.

A null is cheap. Many cells add almost nothing to the beam, and among their combinations some cancel what is left.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sim.basics import Array
from sim.channel.model import ChannelModel
from sim.model.hardware import Coded
from sim.optimise.precoder import solve_precoder
from sim.quantize.local import CellSearch, Merit
from sim.quantize.polish import Arrays, cell_searches, with_codes
from sim.rates import Objective, received_rates
from sim.settings import weights_at

_PENALTIES = np.geomspace(1e-7, 1e1, 17)
_ROUNDS, _PAIRED = 40, 256
_VIOLATION = 1e3


def hold(search: CellSearch, worth: Merit, excess: Callable[[Array], Array]) -> None:
    """Keep `worth` high while `excess`, each limited user's level over its limit (..., users), comes to 1 or less."""

    def over(received: Array) -> Array:
        return np.asarray(np.maximum(excess(received) - 1, 0).sum(-1))

    def strictly(received: Array) -> Array:
        return np.asarray(worth(received) - _VIOLATION * np.log1p(above := over(received)) - (above > 0))

    for penalty in _PENALTIES:

        def merit(received: Array, penalty: float = penalty) -> Array:
            return np.asarray(worth(received) - penalty * over(received))

        search.climb(merit)
        while (
            over(search.received) > 0 and over(search.received) * penalty < 0.01 and search.pair(worth, merit, _PAIRED)
        ):
            search.climb(merit)
        if not over(search.received) > 0:
            break
    for _ in range(_ROUNDS):
        search.climb(strictly)
        if not search.pair(worth, strictly, _PAIRED):
            break


def held(channel: ChannelModel, arrays: Arrays, objective: Objective) -> Arrays:
    """With cells changed so that the limits hold, as far as they can."""
    plain = replace(objective, limits=None)
    for goal in (plain, objective) if channel.scene.bs.rf_chains == 1 else (objective,):
        effective = channel.effective(weights_at(arrays, channel.frequencies_hz))
        precoder = solve_precoder(effective, goal, channel.power_w)
        for index in (index for index, array in enumerate(arrays) if index and isinstance(array, Coded)):
            for search in cell_searches(channel, arrays, index, precoder):
                hold(search, lambda received: plain.smooth(received_rates(received))[0], objective.excess)
                arrays = with_codes(arrays, index, search.codes)
                if objective.excess(search.received).max() <= 1:
                    return arrays
    return arrays
