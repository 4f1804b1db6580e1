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
from sim.quantize.nearest import merged, nearest_delays, round_nearest
from sim.quantize.polish import Arrays, polished, serves_at_once
from sim.quantize.resonance import Resonance
from sim.quantize.stepper import Score, Stepper, each_of, stacked
from sim.rates import Objective, slope
from sim.settings import ArraySettings, Weights, delay_factor, weights_at

_QUICK_TURNS, _FEWEST_TURNS, _MOST_TURNS, _TURNING_WORK = 5, 17, 127, 1 << 17
"""Common phases, of which a simple board gets more. They are odd, so that no two are the same to an even shifter."""
_SHARPNESS = 4.0
"""Under a sharper minimum, a step that favours one user is refused before the precoder can make up for it."""
_JUDGED = 6
"""So many of the most promising common phases get a precoder of their own, to be judged by the objective."""
_SHIFTS, _FINER_SHIFTS = 14, np.array([-0.6, -0.3, 0.3, 0.6])
"""Common delays tried over a line's range, and those round the best, in steps of the first."""
_FINE = 32
"""With so many even steps, a shifter loses under 0.02 dB at any common phase."""
_SERVED = 0.0025
"""A user counts as served with this share of the greatest worth."""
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


def _turns(stepper: Stepper, quick: bool) -> Array:
    """The common phases worth trying: none but 0 where a fine, lossless shifter makes them all alike."""
    shifters = [c for c in stepper.hardware.controls if c.kind in ("phase", "state")]
    plain = all(
        c.count >= _FINE and len(c.sides) == 1 and abs(c.table[c.sides[0]].mean(1)).max() < 1e-3 for c in shifters
    )
    affordable = int(np.clip(_TURNING_WORK // stepper.work, _FEWEST_TURNS, _MOST_TURNS)) | 1
    count = 1 if shifters and plain else _QUICK_TURNS if quick else affordable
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
        self.outer = {a: Stepper(board, frequencies) for a, board in boards.items()}
        self.turns = {a: _turns(stepper, quick) for a, stepper in self.outer.items()}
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
        """The best codes for a surface over the common phases of its beams.

        Both sides try each phase together, and that of the other paths. Then each side takes its own best few.
        Where the same states serve several users, each user's phase and weight are sampled instead.
        """
        stepper, sides, judged = self.outer[array], self.channel.scene.sides[array - 1], 1 if self.quick else _JUDGED
        served, on_side = np.flatnonzero(fields.worth > _SERVED * fields.worth.max()), np.eye(2)[sides]
        turns = np.outer(self.turns[array], np.ones(len(sides)))
        others = (
            fields.rest + 1e-6 * fields.worth
        ) @ on_side  # where there are none, their phase is not left to chance
        aims = np.vstack([turns, phasor(-np.angle(others))[sides]])
        trials, reached = stepper.aligned(codes, fields.pulls, fields.rest, aims)
        if not self.quick and serves_at_once(self.channel, stepper.hardware, array, served):
            more, further = fields.sampled(stepper, codes, np.random.default_rng(0))
            trials, reached, judged = trials + more, np.vstack([reached, further]), 2 * judged
        elif len(set(sides[served])) > 1:
            ranks = np.argsort(fields.power(reached) @ on_side, axis=0)[: math.isqrt(2 * judged)]
            aims = aims[np.array(list(itertools.product(*ranks.T)))[:, sides], np.arange(len(sides))]
            more, further = stepper.aligned(codes, fields.pulls, fields.rest, aims)
            trials, reached = trials + more, np.vstack([reached, further])
        return _best(self.changed(state, array, trials[at], reschedule=True) for at in fields.ranked(reached)[:judged])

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

    def _shifted(self, state: _State, array: int, index: int, longest_s: Array) -> _State:
        """The best state with all lines of one control moved together, so that the longest has one of these delays."""
        stepper, codes, fields = self.outer[array], state.codes[array], self._fields(state, array)
        line, offsets_hz = stepper.controls[index], self.channel.frequencies_hz - self.channel.scene.band.center_hz
        present_s, found = line.mean_delay_s[line.acting(codes[index])], []
        aims = np.where(np.isin(self.channel.scene.sides[array - 1], line.sides), self.turns[array][::4, None], 1)
        for shift_s in longest_s - present_s.max():
            start = (*codes[:index], line.acting(nearest_delays(line, present_s + shift_s)), *codes[index + 1 :])
            later = delay_factor(offsets_hz, -shift_s * np.isin((0, 1), line.sides)[:, None])[..., None]
            trials, reached = stepper.aligned(start, fields.pulls * later, fields.rest, aims, passes=2)
            found.append(self.changed(state, array, trials[fields.ranked(reached)[0]]))
        best = _best(found)
        return _best([state, best, self.turned(best, array, best.codes[array], self._fields(best, array))])

    def at_best_delay(self, state: _State, array: int) -> _State:
        """The common delay of each side's lines searched, coarsely and then finely, where their loss depends on it.

        One line alone cannot go this way, since it would leave the others. Lines that reach an end stay there.
        """
        if not (board := self.boards[array]).has_lossy_lines:
            return state
        pulls = self._fields(state, array).pulls
        for index, line in enumerate(board.controls):
            if line.kind == "delay" and pulls[list(line.sides)].any():
                coarse_s, step_s = np.linspace(line.mean_delay_s.min(), line.mean_delay_s.max(), _SHIFTS, retstep=True)
                state = self._shifted(state, array, index, coarse_s)
                longest_s = line.mean_delay_s[line.acting(state.codes[array][index])].max()
                state = self._shifted(state, array, index, longest_s + step_s * _FINER_SHIFTS)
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

    A `quick` search tries few common phases and no single cells, and ends a little lower. It is for comparing boards.
    """
    objective = replace(objective, limits=None)
    search = _Search(channel, boards, replace(objective, sharpness=_SHARPNESS), quick)
    state = search.settled(search.in_rooms(weights_at(ideal, channel.frequencies_hz)))
    for array, board in boards.items():
        wanted = ideal[array]
        assert isinstance(wanted, ArraySettings)
        state = search.fitted(state, array, round_nearest(wanted, board, channel.scene.band.center_hz).codes)
    for array in () if quick else filter(None, boards):
        state = search.at_best_delay(state, array)
    for _ in range(2 if quick else 12):
        state = search.settled(state)
        before = state.value
        for move in search.steps():
            state = search.step(state, *move)
        if not state.value - before > 1e-4:
            break
    arrays: Arrays = [Coded(boards[a], state.codes[a]) if a in boards else array for a, array in enumerate(ideal)]
    arrays = arrays if quick else polished(channel, arrays, list(boards), objective)
    return {a: array for a, array in enumerate(arrays) if a in boards and isinstance(array, Coded)}
