"""Each cell chooses alone: the codes that do best on a score that is a sum over the cells.

A beam's gain is no such sum, but it is one once the phase of the field is chosen. So many scores are tried at once, one
for each common phase: arrays are (sides, M or 1, D, N) for D scores, and each control's codes are (D, slots).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sim.basics import Array, phasor, squared
from sim.model.hardware import Codes, Control, Hardware
from sim.quantize.nearest import best_codes, nearest_values

_MOST_PHASE_STATES, _MOST_ATTENUATOR_STATES = 256, 4096
_BLOCK = 1 << 15
"""The weights of so many scores are worked on at once as fit into the processor's cache."""
_OFF = 1e-7
"""A side that is switched off keeps this trace, so that its phases are ready if it is switched on."""


@dataclass(frozen=True, eq=False)
class Score:
    """Re Σ pull·w - ½ Σ stiffness·|w|² of one layer's weights w."""

    pull: Array
    stiffness: Array | None = None

    @property
    def terms(self) -> list[Array]:
        return [self.pull] if self.stiffness is None else [self.pull, self.stiffness]

    def times(self, factor: Array) -> "Score":
        """The score of v, where w = factor·v."""
        return Score(self.pull * factor, None if self.stiffness is None else self.stiffness * squared(factor))

    def of(self, weights: Array) -> Array:
        """Each element's share, (D, N)."""
        scaled = self.times(weights)
        total = scaled.pull.real if scaled.stiffness is None else scaled.pull.real - scaled.stiffness / 2
        return np.asarray(total.sum((0, 1)))


@dataclass(frozen=True, eq=False)
class Move:
    """Controls that are searched together: the combinations `states` (controls, count) of their codes.

    `table` (sides, M or 1, count) is what each does. Of combinations that do the same only one is listed, and
    `state_of`, with an axis for each control's code, finds it.
    """

    members: tuple[int, ...]
    states: Array
    table: Array
    state_of: Array


def each_of(codes: Codes) -> list[Codes]:
    """The codes (slots,) for each of D scores."""
    return list(zip(*codes, strict=True))


def stacked(codes: Codes, count: int = 1) -> Codes:
    """The same codes (slots,) for `count` scores."""
    return tuple(np.broadcast_to(part, (count, len(part))) for part in codes)


class Stepper:
    """Chooses the codes of one layer of a board, at fixed frequencies. Controls that act together form a team."""

    def __init__(self, hardware: Hardware, frequencies_hz: Array, inner: bool = False) -> None:
        self.hardware, self.grid, self.period_s = hardware, hardware.grid, 1 / frequencies_hz.mean()
        self.controls = {i: c for i, c in enumerate(hardware.controls) if hardware.is_inner(c) == inner}
        tables = {i: c.factor(frequencies_hz) for i, c in self.controls.items()}
        self._tables = {i: np.where(np.abs(t) < _OFF, _OFF, t) for i, t in tables.items()}
        self._is_flat = all(table.shape[1] == 1 for table in tables.values())
        self._static = np.ones((2, 1, 1, self.grid.size)) if inner else hardware.static(frequencies_hz)[:, :, None]
        self.moves = [self._move(members) for members in self._teams()]
        self._options = {i: self._delay_options(i) for i, c in self.controls.items() if c.kind == "delay"}
        self._members = np.argsort(self.grid.group_of, kind="stable").reshape(self.grid.group_count, -1)

    @property
    def work(self) -> int:
        """About how many numbers it takes to choose for one score."""
        states = sum(move.table[0].size for move in self.moves) * max(map(len, self._options.values()), default=1)
        return int(self.grid.size * (states + max((table.shape[1] for table in self._tables.values()), default=1)))

    def _belong_together(self, controls: list[Control]) -> bool:
        """Phases that share a side, or attenuators that share the energy, where the combinations are few."""
        states = math.prod(control.count for control in controls)
        if all(c.kind == "amplitude" and c.blocks == controls[0].blocks for c in controls):
            return self.hardware.shares_energy_freely and states <= _MOST_ATTENUATOR_STATES
        shared = any(set(c.sides) & set(controls[-1].sides) for c in controls[:-1])
        return (
            shared
            and states <= _MOST_PHASE_STATES
            and all(c.kind != "amplitude" and c.blocks == controls[0].blocks for c in controls)
        )

    def _teams(self) -> list[tuple[int, ...]]:
        teams: list[tuple[int, ...]] = []
        ranked = sorted(
            self.controls.items(),
            key=lambda item: (item[1].kind == "amplitude", item[1].blocks is not None, -item[1].count),
        )
        for index, control in ranked:
            if control.kind == "delay":
                continue
            for place, team in enumerate(teams):
                if self._belong_together([self.controls[i] for i in (*team, index)]):
                    teams[place] = (*team, index)
                    break
            else:
                teams.append((index,))
        return teams

    def _move(self, members: tuple[int, ...]) -> Move:
        controls = [self.controls[index] for index in members]
        states = np.indices([c.count for c in controls]).reshape(len(members), math.prod(c.count for c in controls))
        table = np.ones((self.grid.sides, 1, states.shape[1]), complex)
        for index, codes in zip(members, states, strict=True):
            table = table * self._tables[index][:, :, codes]
        kept = state_of = np.arange(states.shape[1])
        if len(members) > 1 and all(c.stuck.max() < 0 for c in controls):  # two even shifters repeat each other
            rows = table.round(12).reshape(-1, table.shape[2]) + 0.0
            _, kept, state_of = np.unique(rows, axis=1, return_index=True, return_inverse=True)
        return Move(members, states[:, kept], table[:, :, kept], state_of.reshape([c.count for c in controls]))

    def _delay_options(self, index: int) -> Array:
        """(options, codes): those near each code, four steps each way and all round one period of the carrier."""
        delay_s = self.controls[index].mean_delay_s
        step = np.median(np.diff(np.unique(delay_s))) if np.ptp(delay_s) else self.period_s
        near, wide = np.arange(-4, 5), np.round(np.linspace(-0.5, 0.5, 13) * self.period_s / step)
        offsets = np.array(sorted({*near, *wide}, key=abs))
        options = nearest_values(delay_s, delay_s + offsets[:, None] * step)
        return np.array(list({row.tobytes(): row for row in options}.values()))

    def _factors(self, codes: Sequence[Array], sides: list[int], skip: Sequence[int] = ()) -> Array:
        """What the controls do on some sides, without those in `skip`."""
        result = np.ones((len(sides), 1, 1, self.grid.size), complex)
        for index, control in sorted(self.controls.items(), key=lambda item: self._tables[item[0]].shape[1]):
            if index not in skip and not set(sides).isdisjoint(control.sides):
                result = result * control.spread(self._tables[index][sides][:, :, control.columns(codes[index])])
        return result

    def weights(self, codes: Sequence[Array], skip: Sequence[int] = ()) -> Array:
        """The layer's weights, without the controls in `skip`."""
        return np.asarray(self._factors(codes, list(range(self.grid.sides)), skip) * self._static)

    def _bare(self, score: Score) -> Score:
        """The score of the controls' factors alone, summed over the band if those are the same all over it."""
        terms = score.times(self._static).terms
        return Score(*(term.sum(1, keepdims=True) if self._is_flat else term for term in terms))

    def _best_states(
        self, move: Move, sides: list[int], terms: list[Array], slots: Array, room: Array | None = None
    ) -> tuple[Array, Array]:
        """The best state and its score for each entry of a score's `terms` (sides, M or 1, ...), which lies in `slots`.

        `room` (entries, 2) is the energy on each side before these controls, where they must not give more than 1.
        """
        table, shape = move.table[sides], terms[0].shape[2:]
        if table.shape[1] == 1:
            terms = [term.sum(1, keepdims=True) for term in terms]
        features = np.concatenate([terms[0].real, terms[0].imag, *terms[1:]]).reshape(-1, math.prod(shape)).T
        worth = np.concatenate([table.real, -table.imag, squared(table) / -2]).reshape(-1, table.shape[2])
        stuck = [
            (np.broadcast_to(self.controls[index].stuck[slots], shape).reshape(-1, 1), states)
            for index, states in zip(move.members, move.states, strict=True)
            if self.controls[index].stuck.max() >= 0
        ]

        def scores(part: slice) -> Array:
            found = features[part] @ worth[: features.shape[1]]
            if room is not None:  # the least excess is best, where a stuck attenuator leaves no state without one
                found -= 1e30 * np.maximum(room[part] @ squared(move.table).max(1) - 1 - 1e-12, 0)
            for held, states in stuck:
                found[(held[part] >= 0) & (held[part] != states)] = -np.inf
            return np.asarray(found)

        states, values = best_codes(scores, len(features), table.shape[2])
        return states.reshape(shape), values.reshape(shape)

    def _move_team(self, move: Move, score: Score, codes: list[Array], lit: set[int]) -> None:
        control, room = self.controls[move.members[0]], None
        if not (sides := sorted(lit & {side for index in move.members for side in self.controls[index].sides})):
            return
        rest = Score(*(term[sides] for term in score.terms)).times(self._factors(codes, sides, move.members))
        if control.kind == "amplitude" and self.hardware.shares_energy_freely:
            energy = np.array([self.hardware.peak_energy(one, move.members).T for one in each_of(tuple(codes))])
            cells = np.argsort(control.spread(np.arange(len(control.stuck))), kind="stable")
            room = energy[:, cells].reshape(len(energy) * len(control.stuck), -1, 2).max(1)
        terms = [control.gather(term) for term in rest.terms]
        states, _ = self._best_states(move, sides, terms, np.arange(len(control.stuck)), room)
        for member, column in zip(move.members, move.states, strict=True):
            codes[member] = column[states]

    def _move_delay(self, index: int, score: Score, codes: list[Array], lit: set[int]) -> Move:
        """Each delay line takes the code with which its elements' phases, chosen anew, do best. Returns their team."""
        line, members = self.controls[index], self._members
        absorbing = (
            move
            for move in self.moves
            if all(self.controls[i].kind != "amplitude" and self.controls[i].blocks is None for i in move.members)
            and any(set(line.sides) & set(self.controls[i].sides) for i in move.members)
        )
        move = next(absorbing, None) or self._move(())
        sides = sorted(lit & set(line.sides).union(*(self.controls[i].sides for i in move.members)))
        rest = Score(*(term[sides] for term in score.terms)).times(self._factors(codes, sides, (index, *move.members)))
        options = line.acting(self._options[index][:, codes[index]])
        delays = self._tables[index][sides][:, :, line.columns(options)].transpose(0, 3, 4, 2, 1)

        def with_each(term: Array, factors: Array) -> Array:
            """A term times the `factors` (sides, D, lines, options, M): (sides, M or 1, D, lines, options, cells)."""
            term = term[..., members]
            if move.table.shape[1] == 1 and term.shape[1] == factors.shape[4]:
                return np.asarray(factors @ term.transpose(0, 2, 3, 1, 4))[:, None]
            return np.asarray(term[..., None, :] * np.moveaxis(factors, 4, 1)[..., None])

        terms = [with_each(term, factors) for term, factors in zip(rest.terms, (delays, squared(delays)), strict=False)]
        states, values = self._best_states(move, sides, terms, members[:, None])
        best, chosen = values.sum(3).argmax(2), np.empty((len(states), self.grid.size), int)
        codes[index] = np.take_along_axis(options, best[None], axis=0)[0]
        chosen[:, members] = np.take_along_axis(states, best[:, :, None, None], axis=2)[:, :, 0]
        for member, column in zip(move.members, move.states, strict=True):
            codes[member] = column[chosen]
        return move

    def _improved(self, start: Codes, score: Score, groups: bool) -> Codes:
        codes, lit = list(start), {side for side, pull in enumerate(score.pull) if pull.any()}
        lines = (index for index in self._options if groups and not lit.isdisjoint(self.controls[index].sides))
        done = [self._move_delay(index, score, codes, lit) for index in lines]
        for move in self.moves:
            if move not in done and (groups or self.controls[move.members[0]].blocks is None):
                self._move_team(move, score, codes, lit)
        return tuple(codes)

    def improve(self, start: Codes, score: Score, groups: bool = True) -> Codes:
        """One pass: delays first, then phases, then amplitudes. Without `groups`, controls that cells share stay."""
        return self._improved(start, self._bare(score), groups)

    def aligned(
        self, start: Codes, pulls: Array, rest: Array, aims: Array, passes: int = 1
    ) -> tuple[list[Codes], Array]:
        """For fields y = rest + Σ pulls·w, the codes that maximise Re Σ aim·y for each row of `aims`, and their fields.

        `pulls` is (sides, M, fields, N), and `aims` (D, fields). Each further pass turns the aims to the fields found.
        """
        pulls, found = self._bare(Score(pulls)).pull, []
        for block in np.array_split(aims, min(len(aims), -(-len(aims) * pulls[:, :, 0].size // _BLOCK))):
            codes = stacked(start, len(block))
            for _ in range(passes):
                codes = self._improved(codes, Score(block @ pulls), groups=True)
                fields = rest + (self._factors(codes, list(range(self.grid.sides))) @ pulls.mT).sum((0, 1))
                block = np.abs(block) * phasor(-np.angle(fields))
            found.append((*codes, np.broadcast_to(fields, block.shape)))
        *parts, fields = map(np.concatenate, zip(*found, strict=True))
        return each_of(tuple(parts)), fields
