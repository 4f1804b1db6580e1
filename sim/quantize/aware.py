"""Aware rounding: the objective is optimised over the codes that the boards really have.

Each cell chooses alone, by the objective's gradient. A beam's common phase is free, so many are tried, and the
objective judges the best few. Then codes move along the gradient, as long as the objective rises.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sim.basics import Array, phasor
from sim.channel.model import ChannelModel
from sim.model.hardware import Coded, Codes, Hardware
from sim.optimise.precoder import first_precoder, follow, solve_precoder
from sim.quantize.fields import Fields
from sim.quantize.nearest import merged, round_nearest
from sim.quantize.polish import Arrays, polished
from sim.quantize.resonance import Resonance
from sim.quantize.stepper import Score, Stepper, each_of, stacked
from sim.rates import Objective, slope
from sim.settings import ArraySettings, Weights, delay_factor, weights_at

_TURNS = 17  # prime, so that no two are the same to a uniform phase shifter
_QUICK_TURNS, _JUDGED = 5, 6
_FINE = 32
"""With so many even steps, a shifter loses under 0.02 dB at any common phase."""
_LIT = 0.05
_SHARES = (1, 1 / 4, 1 / 16, 1 / 64)
"""The parts of the promising changes that a step tries in turn."""


@dataclass(frozen=True, eq=False)
class _State:
    codes: dict[int, Codes]
    weights: list[Weights]
    cascades: list[Array]
    precoder: Array
    value: float = -np.inf


def _best(states: Iterable[_State]) -> _State:
    return max(states, key=lambda state: state.value)


def _turns(hardware: Hardware, quick: bool) -> Array:
    """The common phases worth trying: none but 0 where a fine, lossless shifter makes them all alike."""
    shifters = [c for c in hardware.controls if c.kind in ("phase", "state")]
    plain = all(
        c.count >= _FINE and len(c.sides) == 1 and abs(c.table[c.sides[0]].mean(1)).max() < 1e-3 for c in shifters
    )
    count = 1 if shifters and plain else _QUICK_TURNS if quick else _TURNS
    return phasor(2 * np.pi * np.arange(count) / count)


def _fit_rows(stepper: Stepper, codes: Codes, target: Array, row_of: Array, turns: Array) -> Codes:
    """Fit to `target` where each row of elements has a common phase of its own that does not matter."""
    members, pull = np.argsort(row_of, kind="stable").reshape(row_of.max() + 1, -1), target.conj()[:, :, None]
    best = np.full(len(members), -np.inf)
    for trial in stepper.aligned(codes, pull, np.zeros(1), turns[:, None])[0]:
        match = np.abs((pull * stepper.weights(stacked(trial)))[..., members].sum(-1)).sum((0, 1, 2))
        codes, best = merged(stepper.hardware, codes, trial, (match > best)[row_of]), np.maximum(best, match)
    return codes


class _Search:
    def __init__(self, channel: ChannelModel, boards: dict[int, Hardware], objective: Objective, quick: bool) -> None:
        self.channel, self.boards, self.objective, self.quick = channel, boards, objective, quick
        frequencies = channel.frequencies_hz
        self.turns = {a: _turns(board, quick) for a, board in boards.items()}
        self.outer = {a: Stepper(board, frequencies) for a, board in boards.items()}
        self.inner = {a: Stepper(board, frequencies, inner=True) for a, board in boards.items() if board.grid.combined}
        self._resonances = {
            a: Resonance.of(board, channel.hops[a - 1], frequencies) for a, board in boards.items() if a
        }

    def _followed(self, state: _State, reschedule: bool = False) -> _State:
        """The state with its value, after the precoder has adapted a little: its own, or also a new schedule's."""
        effective, power_w = self.channel.effective(state.weights, state.cascades), self.channel.power_w
        starts = [state.precoder, *([first_precoder(effective, self.objective, power_w)] if reschedule else [])]
        value, precoder = max((follow(effective, s, self.objective, power_w) for s in starts), key=lambda one: one[0])
        return replace(state, precoder=precoder, value=value)

    def changed(self, state: _State, array: int, codes: Codes, reschedule: bool = False) -> _State:
        """The state with one array's codes replaced, and the precoder adapted to them."""
        weights, cascades = list(state.weights), list(state.cascades)
        weights[array] = Coded(self.boards[array], codes).weights(self.channel.frequencies_hz)
        if array:
            cascades[array - 1] = self.channel.hops[array - 1].cascade(weights[array], len(self.objective.weights))
        state = _State(state.codes | {array: codes}, weights, cascades, state.precoder)
        rings = array and self._resonances[array].is_near(weights[array])
        return state if rings else self._followed(state, reschedule)

    def settled(self, state: _State) -> _State:
        effective = self.channel.effective(state.weights, state.cascades)
        solved = solve_precoder(effective, self.objective, self.channel.power_w, [state.precoder], rough=True)
        return _best(self._followed(replace(state, precoder=one)) for one in (solved, state.precoder))

    def in_rooms(self, ideal: list[Weights]) -> _State:
        """The ideal weights in the rooms that were measured, at the best phase against their static paths.

        All surfaces are turned together: one at a time, each would only follow the others.
        """
        surfaces = {a: board for a, board in self.boards.items() if a}
        rooms = {a: board.fixed_weights(self.channel.frequencies_hz) for a, board in surfaces.items()}
        count, states = 8 if any(board.has_measured_room for board in surfaces.values()) else 1, []
        for turn in phasor(2 * np.pi * np.arange(count) / count):
            weights = [
                replace(rooms[a], outer=w.outer * turn, inner=w.inner, coupling=w.coupling) if a in rooms else w
                for a, w in enumerate(ideal)
            ]
            precoder = first_precoder(self.channel.effective(weights), self.objective, self.channel.power_w)
            states.append(self._followed(_State({}, weights, self.channel.cascades(weights), precoder)))
        return _best(states)

    def _fields(self, state: _State, array: int) -> Fields:
        effective = self.channel.effective(state.weights, state.cascades)
        by_gain = slope(effective, state.precoder, self.channel.power_w, self.objective).by_gain
        return Fields.of(self.channel, state.weights, array, effective.gain, by_gain)

    def turned(self, state: _State, array: int, codes: Codes, fields: Fields) -> _State:
        """The best codes for a surface over the common phases of its sides.

        Both sides try each phase together, and that of the other paths. Then each side takes its own best few.
        """
        stepper, sides, turns = self.outer[array], self.channel.scene.sides[array - 1], self.turns[array]
        on_side, judged = np.eye(2)[sides], 1 if self.quick else _JUDGED
        aims = np.vstack([np.outer(turns, np.ones(len(sides))), phasor(-np.angle(fields.rest @ on_side))[sides]])
        trials, reached = stepper.aligned(codes, fields.pulls, fields.rest, aims)
        if len(np.unique(sides[fields.worth > _LIT**2 * fields.worth.max()])) > 1:
            ranks = np.argsort(fields.power(reached) @ on_side, axis=0)[: math.isqrt(2 * judged)]
            aims = aims[np.array(list(itertools.product(*ranks.T)))[:, sides], np.arange(len(sides))]
            more, further = stepper.aligned(codes, fields.pulls, fields.rest, aims)
            trials, reached = trials + more, np.vstack([reached, further])
        return _best(self.changed(state, array, trials[at], True) for at in fields.ranked(reached)[:judged])

    def fitted(self, state: _State, array: int, codes: Codes) -> _State:
        """The state with an array's ideal weights replaced by codes."""
        stepper, ideal = self.outer[array], state.weights[array]
        if not array:
            chains = np.arange(stepper.grid.size) // stepper.grid.shape[1]
            return self.settled(self.changed(state, 0, _fit_rows(stepper, codes, ideal.outer, chains, self.turns[0])))
        if ideal.inner is not None:
            codes = _fit_rows(self.inner[array], codes, ideal.inner, stepper.grid.group_of, self.turns[array])
            inner = self.inner[array].weights(stacked(codes))[:, :, 0]
            outer = ideal.outer * phasor(-np.angle(stepper.grid.mean(ideal.inner.conj() * inner)))
            weights = [*state.weights[:array], replace(ideal, outer=outer, inner=inner), *state.weights[array + 1 :]]
            state, ideal = replace(state, weights=weights, cascades=self.channel.cascades(weights)), weights[array]
        nearest = each_of(stepper.improve(stacked(codes), Score(ideal.outer.conj()[:, :, None])))[0]
        fields = self._fields(state, array)
        return _best([self.changed(state, array, nearest, reschedule=True), self.turned(state, array, codes, fields)])

    def _score(self, state: _State, array: int, inner: bool) -> Score:
        """The objective near the present weights: linear, but for the power that the base station radiates."""
        effective = self.channel.effective(state.weights, state.cascades)
        found = slope(effective, state.precoder, self.channel.power_w, self.objective)
        by = self.channel.pullback(state.weights, state.cascades, found.by_gain, found.by_gram)[array]
        if array:
            return Score((by.inner if inner and by.inner is not None else by.outer)[:, :, None])
        antennas = self.boards[0].grid.shape[1]
        stiffness = (-2 / antennas * found.by_gram.diagonal(axis1=1, axis2=2).real).repeat(antennas, axis=1)[None]
        return Score((by.outer + stiffness * state.weights[0].outer.conj())[:, :, None], stiffness[:, :, None])

    def step(self, state: _State, array: int, stepper: Stepper, movable: Array, groups: bool) -> _State:
        """Take the codes that the gradient favours: all, or else the most promising few."""
        grid, old = stepper.grid, state.codes[array]
        score = self._score(state, array, stepper is self.inner.get(array))
        new = stepper.improve(stacked(old), score, groups)
        promise = score.of(stepper.weights(new))[0] - score.of(stepper.weights(stacked(old)))[0]
        promise = promise * movable
        for blocks in dict.fromkeys(c.blocks for c in stepper.controls.values() if groups and c.blocks):
            promise = blocks.mean(promise)
        useful = np.sort(promise[promise > 1e-9 / grid.size])[::-1]
        for least in dict.fromkeys(useful[int(share * (len(useful) - 1))] for share in _SHARES if len(useful)):
            trial = self.changed(state, array, merged(stepper.hardware, old, each_of(new)[0], promise >= least))
            if trial.value > state.value:
                return trial
        return state

    def shortened(self, state: _State, array: int) -> _State:
        """All delays of a board made shorter together, for as long as the lines' lower loss makes that better.

        Lines that reach their first code stay there. One line alone cannot go this way, since it leaves the others.
        """
        stepper, frequencies_hz = self.outer[array], self.channel.frequencies_hz
        earlier = delay_factor(frequencies_hz - frequencies_hz.mean(), np.array([stepper.period_s / 2]))[:, :, None]
        while stepper.hardware.has_lossy_lines:
            fields = self._fields(state, array)
            trial = self.turned(state, array, state.codes[array], replace(fields, pulls=fields.pulls * earlier))
            trial = self.step(trial, array, stepper, np.ones(stepper.grid.size, bool), groups=True)
            if not trial.value > state.value + 1e-5:
                break
            state = trial
        return state

    def steps(self) -> Iterator[tuple[int, Stepper, Array, bool]]:
        """One round: chains one by one, since they share the power; then each surface's layers."""
        for array, board in self.boards.items():
            rows = np.arange(board.grid.size) // (board.grid.size if array else board.grid.shape[1])
            shared = any(c.blocks and (c.stuck < 0).any() for c in board.controls)
            for row in range(rows.max() + 1):
                if shared:
                    yield array, self.outer[array], rows == row, True
                if array or not shared:
                    yield array, self.outer[array], rows == row, False
                if array in self.inner:
                    yield array, self.inner[array], rows == row, False


def round_aware(
    channel: ChannelModel,
    ideal: Sequence[ArraySettings | Coded],
    boards: dict[int, Hardware],
    objective: Objective,
    quick: bool = False,
) -> dict[int, Coded]:
    """Codes for the arrays that have a board, by their index; the others stay as in `ideal`.

    A `quick` search takes a third of the time and ends a little lower: it is for comparing many boards.
    """
    search = _Search(channel, boards, objective := replace(objective, limits=None), quick)
    state = search.settled(search.in_rooms(weights_at(ideal, channel.frequencies_hz)))
    for array, board in boards.items():
        wanted = ideal[array]
        assert isinstance(wanted, ArraySettings)
        state = search.fitted(state, array, round_nearest(wanted, board, channel.scene.band.center_hz).codes)
    for number in range(2 if quick else 12):
        state = search.settled(state)
        before = state.value
        for array in () if quick or number else filter(None, boards):
            state = search.shortened(state, array)
        for move in search.steps():
            state = search.step(state, *move)
        if not state.value - before > 1e-4:
            break
    arrays: Arrays = [Coded(boards[a], state.codes[a]) if a in boards else array for a, array in enumerate(ideal)]
    arrays = arrays if quick else polished(channel, arrays, list(boards), objective)
    return {a: array for a, array in enumerate(arrays) if a in boards and isinstance(array, Coded)}
