"""The codes that do best on a score that is a sum over elements."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sim.basics import Array, squared
from sim.model.hardware import Codes, Control, Hardware
from sim.quantize.nearest import best_codes, nearest_values

_MOST_PHASE_STATES, _MOST_ATTENUATOR_STATES = 256, 4096
_OFF = 1e-7


@dataclass(frozen=True, eq=False)
class Score:
    """Re Σ pull·w - ½ Σ stiffness·|w|² of one layer's weights w; (sides, M, N) each."""

    pull: Array
    stiffness: Array | None = None

    def times(self, factor: Array) -> "Score":
        """The score of v, where w = factor·v."""
        return Score(self.pull * factor, None if self.stiffness is None else self.stiffness * squared(factor))

    def of(self, weights: Array) -> Array:
        """Each element's share, (N,)."""
        scaled = self.times(weights)
        total = scaled.pull.real if scaled.stiffness is None else scaled.pull.real - scaled.stiffness / 2
        return np.asarray(total.sum((0, 1)))

    def features(self, flat: bool) -> Array:
        """Real (N, features), such that features · `Move.features` is the score of each state."""
        terms = [self.pull] if self.stiffness is None else [self.pull, self.stiffness]
        if flat:
            terms = [term.sum(1, keepdims=True) for term in terms]
        return (
            np.concatenate([terms[0].real, -terms[0].imag, *(t / -2 for t in terms[1:])])
            .reshape(-1, terms[0].shape[2])
            .T
        )


@dataclass(frozen=True, eq=False)
class Move:
    """Controls that are searched together: every combination `states` (controls, count) of their codes."""

    members: tuple[int, ...]
    states: Array
    table: Array

    @property
    def features(self) -> Array:
        return np.concatenate([self.table.real, self.table.imag, squared(self.table)]).reshape(-1, self.table.shape[2])


class Stepper:
    """Coordinate search over the controls of one layer of a board, at fixed frequencies."""

    def __init__(self, hardware: Hardware, frequencies_hz: Array, inner: bool = False) -> None:
        self.hardware, self.grid, self.period_s = hardware, hardware.grid, 1 / frequencies_hz.mean()
        self.controls = {i: c for i, c in enumerate(hardware.controls) if hardware.is_inner(c) == inner}
        # A side that is switched off keeps a trace, so that its phases are ready if it is switched on.
        tables = {i: c.factor(frequencies_hz) for i, c in self.controls.items()}
        self.tables = {i: np.where(np.abs(t) < _OFF, _OFF, t) for i, t in tables.items()}
        self.static = hardware.static(frequencies_hz) if not inner else np.ones((2, 1, self.grid.size), complex)
        self.moves = [self._move(members) for members in self._teams()]
        self._options = {i: self._delay_options(i) for i, c in self.controls.items() if c.kind == "delay"}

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
        states = (
            np.indices([self.controls[i].count for i in members]).reshape(len(members), -1)
            if members
            else np.zeros((0, 1), int)
        )
        table = np.ones((self.grid.sides, 1, states.shape[1]), complex)
        for index, codes in zip(members, states, strict=True):
            table = table * self.tables[index][:, :, codes]
        return Move(members, states, table)

    def weights(self, codes: Sequence[Array], skip: Sequence[int] = ()) -> Array:
        """The layer's weights (sides, M or 1, N), without the controls in `skip`."""
        result = np.ones((self.grid.sides, 1, self.grid.size), complex)
        for index, control in sorted(self.controls.items(), key=lambda item: self.tables[item[0]].shape[1]):
            if index not in skip:
                result = result * control.spread(self.tables[index][:, :, control.columns(codes[index])])
        return np.asarray(result * self.static)

    def _choose(
        self, move: Move, score: Score, codes: Sequence[Array], slots: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """The best state of each slot, and its score. The score may be for any list of `slots`."""
        features = score.features(flat=move.table.shape[1] == 1)
        table = move.features[: features.shape[1]]
        controls = [self.controls[i] for i in move.members]
        room = None
        if controls and controls[0].kind == "amplitude" and self.hardware.shares_energy_freely:
            room = self.hardware.peak_energy(tuple(codes), move.members).T
        if controls and (blocks := controls[0].blocks):
            features = blocks.gather(features.T).T
            if room is not None:
                room = room[np.argsort(blocks.group_of, kind="stable")].reshape(len(features), -1, 2).max(1)

        stuck = [
            (c.stuck[slots, None], states)
            for c, states in zip(controls, move.states, strict=True)
            if c.stuck.max() >= 0
        ]

        def scores(part: slice) -> Array:
            found = features[part] @ table
            for held, states in stuck:
                found[(held[part] >= 0) & (held[part] != states)] = -np.inf
            if room is not None:
                allowed = room[part] @ squared(move.table).max(1) <= 1 + 1e-12
                present = np.ravel_multi_index([codes[i][part] for i in move.members], [c.count for c in controls])
                allowed[np.arange(len(allowed)), present] = True
                found[~allowed] = -np.inf
            return np.asarray(found)

        return best_codes(scores, len(features), table.shape[1])

    def _delay_options(self, index: int) -> Array:
        """(options, codes): those near each code, four steps each way and all round one period of the carrier."""
        delay_s = self.controls[index].mean_delay_s
        step = np.median(np.diff(np.unique(delay_s))) if np.ptp(delay_s) else self.period_s
        near, wide = np.arange(-4, 5), np.round(np.linspace(-0.5, 0.5, 13) * self.period_s / step)
        offsets = np.array(sorted({*near, *wide}, key=abs))
        options = nearest_values(delay_s, delay_s + offsets[:, None] * step)
        return np.array(list({row.tobytes(): row for row in options}.values()))

    def _move_delay(self, index: int, score: Score, codes: list[Array]) -> None:
        """Each delay line takes the code with which its elements' phases, chosen anew, do best."""
        sides = set(self.controls[index].sides)
        absorbing = (
            move
            for move in self.moves
            if all(self.controls[i].kind != "amplitude" and self.controls[i].blocks is None for i in move.members)
            and any(sides & set(self.controls[i].sides) for i in move.members)
        )
        move = next(absorbing, None) or self._move(())
        touched = sorted(sides.union(*(self.controls[i].sides for i in move.members)))
        rest = score.times(self.weights(codes, (index, *move.members)))
        move, table = Move(move.members, move.states, move.table[touched]), self.tables[index][touched]
        options = self.controls[index].acting(self._options[index][:, codes[index]])
        members = np.argsort(self.grid.group_of, kind="stable").reshape(self.grid.group_count, -1)
        lines = table[:, :, self.controls[index].columns(options)]

        def with_each(terms: Array, factors: Array) -> Array:
            """(sides, M or 1, options × N), in the order of `members`."""
            terms = terms[touched][:, :, members]
            if move.table.shape[1] > 1 or terms.shape[1] != factors.shape[1]:
                return np.asarray(terms[:, :, None] * factors[..., None]).reshape(
                    len(terms), -1, len(options) * members.size
                )
            summed = factors.transpose(0, 3, 2, 1) @ terms.swapaxes(1, 2)
            return np.asarray(summed.swapaxes(1, 2).reshape(len(terms), 1, -1))

        stiffness = None if rest.stiffness is None else with_each(rest.stiffness, squared(lines))
        slots = np.tile(members.ravel(), len(options))
        states, values = self._choose(move, Score(with_each(rest.pull, lines), stiffness), codes, slots)
        groups = np.arange(len(members))
        best = values.reshape(len(options), *members.shape).sum(2).argmax(0)
        codes[index], chosen = options[best, groups], np.empty(self.grid.size, int)
        chosen[members] = states.reshape(len(options), *members.shape)[best, groups]
        for member, column in zip(move.members, move.states, strict=True):
            codes[member] = column[chosen]

    def improve(self, start: Codes, score: Score, groups: bool = True) -> Codes:
        """One pass: delays first, then phases, then amplitudes. Without `groups`, shared controls stay."""
        codes = list(start)
        for index, control in self.controls.items():
            if groups and control.kind == "delay" and score.pull[list(control.sides)].any():
                self._move_delay(index, score, codes)
        for move in self.moves:
            if groups or self.controls[move.members[0]].blocks is None:
                states, _ = self._choose(move, score.times(self.weights(codes, move.members)), codes)
                for member, column in zip(move.members, move.states, strict=True):
                    codes[member] = column[states]
        return tuple(codes)
