"""Where the rounding needs the local search: for coupled cells, and for cells that serve several users at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from sim.basics import Array, squared
from sim.channel.model import ChannelModel, EffectiveChannel, analog_beams
from sim.model.hardware import Coded, Codes, Hardware
from sim.optimise.precoder import solve_precoder
from sim.quantize.fields import Fields
from sim.quantize.local import CellSearch, Merit
from sim.quantize.resonance import Resonance
from sim.quantize.stepper import Stepper
from sim.rates import Objective, received_rates, signal_and_clutter, slope, user_rates
from sim.settings import ArraySettings, Weights, weights_at

Arrays: TypeAlias = Sequence[Coded | ArraySettings]
_FEW_STATES = 64
"""With more states, a cell is all but continuous, and the gradient finds its best one."""
_MOST_TRIALS = 1 << 16
"""Without coupling, a larger surface gains too little from single cells for the time that they take."""
_FEW_SHARED_STATES, _MOST_SAMPLED = 16, 1 << 18
"""Beyond so many states, or cells times states times frequencies, the ideal's phases for the users serve as well."""
_STARTS, _PAIRED, _ROUNDS = 4, 48, 4
_COUPLED_WORK = 2048
"""Cells times starts on a coupled surface, which has many peaks. The best start is then shaken twice as often."""


def with_codes(arrays: Arrays, index: int, codes: Codes) -> Arrays:
    """The arrays with other codes on one board."""
    return [replace(a, codes=codes) if at == index and isinstance(a, Coded) else a for at, a in enumerate(arrays)]


def serves_at_once(channel: ChannelModel, hardware: Hardware, index: int, users: Array) -> bool:
    """Whether a surface has a control of a few states, each of which sets the phase toward all of several users."""
    sides = set(channel.scene.sides[index - 1, users].tolist())
    shifters = (c for c in hardware.controls if c.kind in ("phase", "state"))
    most = min(_FEW_SHARED_STATES, _MOST_SAMPLED // (hardware.grid.size * len(channel.frequencies_hz)))
    return len(users) > 1 and any(c.count <= most and sides <= set(c.sides) for c in shifters)


@dataclass(frozen=True, eq=False)
class _Point:
    """Arrays and what they do, the precoder that is best for them, and the objective."""

    arrays: Arrays
    weights: list[Weights]
    effective: EffectiveChannel
    precoder: Array
    value: float

    def prices_and_merit(self, objective: Objective) -> tuple[Array, Merit]:
        """What a bit/s/Hz is worth for each user, and the merit of other codes under this precoder.

        The minimum would punish every change that favours one user, although the precoder makes up for that. So its
        merit is the power saved, if each user's power were set to keep its rate.
        """
        if objective.name != "max-min":
            prices = objective.smooth(user_rates(self.effective.gain, self.precoder))[1]
            return prices, lambda changed: objective.smooth(received_rates(changed))[0]
        received, precoder = self.effective.gain @ self.precoder, self.precoder
        power = (precoder.conj() * (self.effective.gram @ precoder)).real.sum((0, 1))
        signal, clutter = signal_and_clutter(received)
        rates, slopes = received_rates(received), (signal / (signal + clutter)).sum(0) / np.log(2) + 1e-100

        def merit(changed: Array) -> Array:
            return np.asarray(-np.log(np.exp((rates - received_rates(changed)) / slopes) @ power + 1e-300))

        return power / slopes, merit


class _Surface:
    """The searches on one surface's board. `index` is its place among the arrays."""

    def __init__(self, channel: ChannelModel, coded: Coded, index: int) -> None:
        self._channel, self.index, self._stepper = channel, index, Stepper(coded.hardware, channel.frequencies_hz)
        self.resonance = Resonance.of(coded.hardware, channel.hops[index - 1], channel.frequencies_hz)
        self._coupled, self._rng = any(coded.hardware.coupling), np.random.default_rng(0)

    def _codes(self, arrays: Arrays) -> Codes:
        coded = arrays[self.index]
        assert isinstance(coded, Coded)
        return coded.codes

    def searches(self, arrays: Arrays, precoder: Array) -> Iterator[CellSearch]:
        channel, hop, stepper = self._channel, self._channel.hops[self.index - 1], self._stepper
        for move in (move for move in stepper.moves if CellSearch.suits(stepper, move)):
            weights, codes = weights_at(arrays, channel.frequencies_hz), self._codes(arrays)
            fed = weights[self.index].beamed(hop.launch) @ analog_beams(channel.scene, weights[0]).mT @ precoder
            received = channel.effective(weights).gain @ precoder
            yield (search := CellSearch(stepper, move, hop, codes, weights[self.index], fed, received, self.resonance))
            arrays = with_codes(arrays, self.index, search.codes)

    def sampled(self, point: _Point, by_gain: Array, count: int) -> list[Arrays]:
        """The best few of many common phases, for an objective with this sensitivity to the effective gain."""
        fields = Fields.of(self._channel, point.weights, self.index, point.effective.gain, by_gain)
        samples, reached = fields.sampled(self._stepper, self._codes(point.arrays), self._rng)
        return [with_codes(point.arrays, self.index, samples[at]) for at in fields.ranked(reached)[:count]]

    def searched(self, point: _Point, objective: Objective) -> Arrays:
        """The best that the local search reaches, from the present codes and from the best common phases."""
        prices, merit = point.prices_and_merit(objective)

        def climbed(arrays: Arrays, shakes: int = 0) -> tuple[float, Arrays]:
            value = -np.inf
            for search in self.searches(arrays, point.precoder):
                if search.allowed.shape[1] <= _FEW_STATES and (self._coupled or search.trials <= _MOST_TRIALS):
                    search.shaken(merit, shakes)
                    while not self._coupled and search.pair(merit, merit, _PAIRED):
                        search.climb(merit)
                value = -np.inf if search.resonates else float(merit(search.received))
                arrays = with_codes(arrays, self.index, search.codes)
            return value, arrays

        count = _COUPLED_WORK // self._stepper.grid.size + 1 if self._coupled else _STARTS
        by_gain = slope(point.effective, point.precoder, self._channel.power_w, Objective("sum-rate", prices)).by_gain
        best = max(map(climbed, [point.arrays, *self.sampled(point, by_gain, count)]), key=lambda found: found[0])[1]
        return climbed(best, 2 * count)[1] if self._coupled else best


def cell_searches(channel: ChannelModel, arrays: Arrays, index: int, precoder: Array) -> Iterator[CellSearch]:
    """A local search for each team of one surface's controls. Each starts from where the one before ended."""
    coded = arrays[index]
    assert isinstance(coded, Coded)
    return _Surface(channel, coded, index).searches(arrays, precoder)


def polished(channel: ChannelModel, arrays: Arrays, boards: Sequence[int], objective: Objective) -> Arrays:
    """After a local search on each of these `boards` whose cells are coupled, or serve several users at once."""
    surfaces, users = [], np.flatnonzero(objective.weights)
    for index, array in enumerate(arrays):
        if index and index in boards and isinstance(array, Coded):
            reached = users[channel.scene.reach[index - 1, users]]
            if any(array.hardware.coupling) or serves_at_once(channel, array.hardware, index, reached):
                surfaces.append(_Surface(channel, array, index))

    def solved(arrays: Arrays, *starts: Array) -> _Point:
        effective = channel.effective(weights := weights_at(arrays, channel.frequencies_hz))
        precoder = solve_precoder(effective, objective, channel.power_w, starts)
        rings = any(surface.resonance.is_near(weights[surface.index]) for surface in surfaces)
        value = 0.0 if rings else objective.value(user_rates(effective.gain, precoder))
        return _Point(arrays, weights, effective, precoder, value)

    def improved(point: _Point, rounds: int) -> _Point:
        for _ in range(rounds if point.precoder.any() else 0):
            before = point
            for surface in surfaces:
                found = solved(surface.searched(point, objective), point.precoder)
                point = found if found.value > point.value * (1 + 1e-6) else point
            if point is before:
                break
        return point

    if not surfaces:
        return arrays
    best = solved(arrays)
    if len(users) == 1:
        return improved(best, len(surfaces)).arrays
    # Other allocations have peaks of their own. So start also from beams over the whole band: to all, or to each alone.
    for served in [objective.weights] if objective.is_fair else np.eye(len(objective.weights))[users]:
        point = best
        for surface in surfaces:
            gain = point.effective.gain
            by_gain = gain.conj() * (served / (squared(gain).sum((0, 2)) + 1e-100))[:, None]
            point = solved(surface.sampled(point, by_gain, 1)[0])
        best = max(improved(point, 1), improved(best, 1) if objective.is_fair else best, key=lambda one: one.value)
    return improved(best, _ROUNDS).arrays
