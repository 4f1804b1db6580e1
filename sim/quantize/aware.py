"""Aware rounding: the objective is optimised over the codes that the boards really have.

First each array is fitted to its ideal weights, over its free common phases. Then codes move along
the objective's gradient, and a move is kept only if the objective rises.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sim.basics import Array, squared
from sim.channel.model import ChannelModel, analog_beams
from sim.model.hardware import Coded, Codes, Hardware
from sim.optimise.precoder import TOLERANCE, first_precoder, follow, solve_precoder
from sim.quantize.cells import CellSearch
from sim.quantize.nearest import merged, round_nearest
from sim.quantize.resonance import Resonance
from sim.quantize.stepper import Score, Stepper
from sim.rates import Objective, received_rates, slope
from sim.settings import ArraySettings, Weights, delay_factor, weights_at

_TURNS = 17  # prime, so that no two are the same to a uniform phase shifter
_QUICK_TURNS, _JUDGED = {2: 11, 4: 5}, 2
"""In a quick search: the turns by a shifter's number of codes, and how many of them get a precoder."""
QUICK_TOLERANCE = 1e-5
_SHORTENING_STRIDE = 5
_FINE = 32
_LIT = 0.05
_COUPLED_WORK = 2048
"""Cells times starts, of the search on a coupled surface."""
_SHARES = (1, 1 / 4, 1 / 16, 1 / 64)


@dataclass(frozen=True, eq=False)
class _State:
    codes: dict[int, Codes]
    weights: list[Weights]
    cascades: list[Array]
    precoder: Array
    value: float = -np.inf


def _turns(hardware: Hardware, quick: bool = False) -> Array:
    """The common phases worth trying: none but 0 where a fine, lossless shifter makes them all alike."""
    shifters = [c for c in hardware.controls if c.kind in ("phase", "state")]
    plain = all(
        c.count >= _FINE and len(c.sides) == 1 and abs(c.table[c.sides[0]].mean(1)).max() < 1e-3 for c in shifters
    )
    count = 1 if shifters and plain and not hardware.has_measured_room else _TURNS
    if quick and shifters:
        count = min(count, _QUICK_TURNS.get(min(c.count for c in shifters), 1))
    return np.asarray(np.exp(2j * np.pi * np.arange(count) / count))


def _fit_rows(stepper: Stepper, codes: Codes, target: Array, row_of: Array) -> Codes:
    """Fit to `target` where each row of elements has a common phase of its own that does not matter."""
    members = np.argsort(row_of, kind="stable").reshape(row_of.max() + 1, -1)
    best, start = np.full(len(members), -np.inf), codes
    for turn in _turns(stepper.hardware):
        trial = stepper.improve(start, Score((target * turn).conj()))
        match = np.abs((target.conj() * stepper.weights(trial))[:, :, members].sum(-1)).sum((0, 1))
        codes = merged(stepper.hardware, codes, trial, (match > best)[row_of])
        best = np.maximum(best, match)
    return codes


def _dithered(target: Array) -> Array:
    """The target with every element given wholly to one side, for a split too coarse to share it."""
    amplitude = np.abs(target[:, 0])
    spread = np.arange(target.shape[2]) * (np.sqrt(5) - 1) / 2 % 1
    reflects = spread * amplitude.sum(0) < amplitude[0]
    return np.asarray(np.exp(1j * np.angle(target)) * np.where([reflects, ~reflects], 1, 1e-3)[:, None])


class _Search:
    def __init__(self, channel: ChannelModel, boards: dict[int, Hardware], objective: Objective, quick: bool) -> None:
        self.quick = quick
        self.channel, self.boards, self.objective, self.power_w = (
            channel,
            boards,
            objective,
            channel.power_w,
        )
        frequencies = channel.frequencies_hz
        self.outer = {a: Stepper(board, frequencies) for a, board in boards.items()}
        self.inner = {a: Stepper(board, frequencies, inner=True) for a, board in boards.items() if board.grid.combined}
        self._resonances = {
            a: Resonance.of(board, channel.hops[a - 1], frequencies) for a, board in boards.items() if a
        }

    def changed(self, state: _State, array: int, codes: Codes, reschedule: bool = False) -> _State:
        """The state with one array's codes replaced, and the precoder adapted to them."""
        weights, cascades = list(state.weights), list(state.cascades)
        weights[array] = Coded(self.boards[array], codes).weights(self.channel.frequencies_hz)
        if array:
            cascades[array - 1] = self.channel.hops[array - 1].cascade(weights[array], len(self.objective.weights))
        effective = self.channel.effective(weights, cascades)
        starts = (
            [state.precoder, first_precoder(effective, self.objective, self.power_w)]
            if reschedule
            else [state.precoder]
        )
        value, precoder = max(
            (follow(effective, s, self.objective, self.power_w) for s in starts), key=lambda found: found[0]
        )
        if array and self._resonances[array].is_near(weights[array]):
            value = -np.inf
        return _State(state.codes | {array: codes}, weights, cascades, precoder, value)

    def settled(self, state: _State) -> _State:
        effective = self.channel.effective(state.weights, state.cascades)
        solved = solve_precoder(
            effective,
            self.objective,
            self.power_w,
            [state.precoder],
            True,
            QUICK_TOLERANCE if self.quick else TOLERANCE,
        )
        value, precoder = max(
            (follow(effective, p, self.objective, self.power_w) for p in (solved, state.precoder)),
            key=lambda f: f[0],
        )
        return replace(state, precoder=precoder, value=value)

    def fit_bs(self, state: _State, codes: Codes) -> _State:
        chains, antennas = self.boards[0].grid.shape
        codes = _fit_rows(self.outer[0], codes, state.weights[0].outer, np.arange(chains).repeat(antennas))
        return self.settled(self.changed(state, 0, codes))

    def _undoing(self, real: Weights, state: _State, array: int) -> Array:
        """The factor (sides, M, N) that puts each side in focus again through its served users' measured echoes."""
        power, factor = squared(state.precoder).sum((0, 1)), np.ones(state.weights[array].outer.shape, complex)
        for out in self.channel.hops[array - 1].exits:
            if power[out.users].any():
                onward = np.broadcast_to(real.onward(out.side, out.users), out.channel.shape)
                factor[out.side] = np.average(onward, 1, power[out.users]).conj()
        return factor

    def _promise(self, state: _State, array: int, outer: Array) -> float:
        """The objective if a surface had these weights, and each stream kept its power and met no interference."""
        cascades, weights = list(state.cascades), replace(state.weights[array], outer=outer)
        cascades[array - 1] = self.channel.hops[array - 1].cascade(weights, len(self.objective.weights))
        gain = self.channel.effective(state.weights, cascades).gain
        return float(self.objective.smooth(np.log1p(squared(gain).sum(2) * squared(state.precoder).sum(1)).sum(0))[0])

    def fit_surface(self, state: _State, array: int, codes: Codes) -> _State:
        stepper, ideal = self.outer[array], state.weights[array]
        target = ideal.outer
        if self.boards[array].room is not None:
            real = Coded(self.boards[array], codes).weights(self.channel.frequencies_hz)
            target = target * self._undoing(real, state, array)
        if ideal.inner is not None:
            codes = _fit_rows(self.inner[array], codes, ideal.inner, stepper.grid.group_of)
            arrived = stepper.grid.mean(ideal.inner.conj() * self.inner[array].weights(codes))
            target = target * np.exp(-1j * np.angle(arrived))
        lit = np.abs(target[:, 0]).mean(1) > _LIT * np.abs(target[:, 0]).mean()

        options = (target, _dithered(target)) if lit.all() else (target * lit[:, None, None],)
        tried = [(self.changed(state, array, stepper.improve(codes, Score(aim.conj())), True), aim) for aim in options]
        best = max(tried, key=lambda found: found[0].value)
        for side in np.flatnonzero(lit):
            turns = _turns(stepper.hardware, self.quick)[1:]
            aims = [best[1] * np.where(np.arange(2) == side, turn, 1)[:, None, None] for turn in turns]
            fits = [(stepper.improve(codes, Score(aim.conj())), aim) for aim in aims]
            if self.quick:
                fits = sorted(fits, key=lambda fit: -self._promise(best[0], array, stepper.weights(fit[0])))[:_JUDGED]
            tried += [(self.changed(state, array, fit, reschedule=True), aim) for fit, aim in fits]
            best = max(tried, key=lambda found: found[0].value)
        if not any(stepper.hardware.coupling):
            return best[0]
        starts = sorted((found for found, _ in tried), key=lambda found: -found.value)[
            : _COUPLED_WORK // stepper.grid.size + 1
        ]
        found = max((self.by_cells(start, array) for start in starts), key=lambda found: found.value)
        return self.by_cells(found, array, 2 * _COUPLED_WORK // stepper.grid.size)

    def by_cells(self, state: _State, array: int, shakes: int = 0) -> _State:
        """The state after a search by cells under its precoder, if that is better."""
        stepper, hop = self.outer[array], self.channel.hops[array - 1]
        received = self.channel.effective(state.weights, state.cascades).gain @ state.precoder
        if not stepper.moves or not CellSearch.suits(stepper, stepper.moves[0]):
            return state
        fed = hop.launch @ analog_beams(self.channel.scene, state.weights[0]).mT @ state.precoder
        codes, weights = state.codes[array], state.weights[array]
        search = CellSearch(stepper, stepper.moves[0], hop, codes, weights, fed, received, self._resonances[array])
        if not search.has_few_states:
            return state
        search = search.shaken(lambda received: self.objective.smooth(received_rates(received))[0], shakes)
        return max(state, self.changed(state, array, search.codes), key=lambda found: found.value)

    def _score(self, state: _State, array: int, inner: bool) -> Score:
        """The objective near the present weights: linear, but for the power that the base station radiates."""
        found = slope(
            self.channel.effective(state.weights, state.cascades), state.precoder, self.power_w, self.objective
        )
        by = self.channel.pullback(state.weights, state.cascades, found.by_gain, found.by_gram)[array]
        if array:
            return Score(by.inner if inner and by.inner is not None else by.outer)
        antennas = self.boards[0].grid.shape[1]
        stiffness = (-2 / antennas * found.by_gram.diagonal(axis1=1, axis2=2).real).repeat(antennas, axis=1)[None]
        return Score(by.outer + stiffness * state.weights[0].outer.conj(), stiffness)

    def step(self, state: _State, array: int, stepper: Stepper, movable: Array, groups: bool) -> _State:
        """Take the codes that the gradient favours: all, or else the most promising few."""
        grid, old = stepper.grid, state.codes[array]
        score = self._score(state, array, stepper is self.inner.get(array))
        new = stepper.improve(old, score, groups)
        promise = (score.of(stepper.weights(new)) - score.of(stepper.weights(old))) * movable
        for blocks in dict.fromkeys(c.blocks for c in stepper.controls.values() if groups and c.blocks):
            promise = blocks.mean(promise)
        useful = np.sort(promise[promise > 1e-9 / grid.size])[::-1]
        for least in dict.fromkeys(useful[int(share * (len(useful) - 1))] for share in _SHARES if len(useful)):
            trial = self.changed(state, array, merged(stepper.hardware, old, new, promise >= least))
            if trial.value > state.value:
                return trial
        return state

    def shortened(self, state: _State, array: int) -> _State:
        """All delays of a board made shorter together, for as long as the lines' lower loss makes that better.

        Lines that reach their first code stay there. One line alone cannot go this way, since it leaves the others.
        """
        stepper, frequencies_hz = self.outer[array], self.channel.frequencies_hz
        earlier = delay_factor(frequencies_hz - frequencies_hz.mean(), np.array([stepper.period_s / 2]))
        while stepper.hardware.has_lossy_lines:
            pull = self._score(state, array, inner=False).pull * earlier
            turns = _turns(stepper.hardware)[::_SHORTENING_STRIDE]
            trials = (self.changed(state, array, stepper.improve(state.codes[array], Score(pull * t))) for t in turns)
            trial = max(trials, key=lambda found: found.value)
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

    def rounded(self, weights: list[Weights], starts: dict[int, Codes], rounds: int) -> _State:
        """Each array is fitted to these weights in turn, and then all climb together."""
        precoder = first_precoder(self.channel.effective(weights), self.objective, self.power_w)
        state = _State({}, weights, self.channel.cascades(weights), precoder)
        state = state if self.quick else self.settled(state)
        for array, start in starts.items():
            state = self.fit_surface(state, array, start) if array else self.fit_bs(state, start)
        for _ in range(rounds):
            state = self.settled(state)
            before = state.value
            for array in () if self.quick else filter(None, self.boards):
                state = self.shortened(state, array)
            for move in self.steps():
                state = self.step(state, *move)
            if state.value - before < 1e-4:
                break
        return state


def _common_turns(boards: dict[int, Hardware]) -> list[complex]:
    """Measured surfaces are also turned all together: one at a time, each would only follow the others."""
    measured = [a for a, board in boards.items() if a and board.has_measured_room]
    return [1, 1j, -1, -1j] if measured and sum(map(bool, boards)) > 1 else [1]


def round_aware(
    channel: ChannelModel,
    ideal: Sequence[ArraySettings | Coded],
    boards: dict[int, Hardware],
    objective: Objective,
    rounds: int = 12,
    quick: bool = False,
) -> dict[int, Coded]:
    """Codes for the arrays that have a board, by their index; the others stay as in `ideal`."""
    search = _Search(channel, boards, objective := replace(objective, limits=None), quick)
    weights, center_hz, starts = weights_at(ideal, channel.frequencies_hz), channel.scene.band.center_hz, {}
    for array, board in boards.items():
        wanted = ideal[array]
        assert isinstance(wanted, ArraySettings)
        starts[array] = round_nearest(wanted, board, center_hz).codes
    found = []
    for turn in _common_turns(boards):
        aims = [replace(w, outer=w.outer * turn) if a and a in boards else w for a, w in enumerate(weights)]
        found.append(search.rounded(aims, starts, rounds))
    state = max(found, key=lambda one: one.value)
    return {array: Coded(boards[array], codes) for array, codes in state.codes.items()}
