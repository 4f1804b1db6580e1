"""The local search: the best change of one cell, or of two, is made until none helps. It serves any merit.

Every state of every slot is tried exactly. With coupling, changing one cell changes (I - SΓ)⁻¹ by rank one, so a
trial costs no more than without.
"""

import copy
import itertools
from collections.abc import Callable

import numpy as np

from sim.basics import Array
from sim.channel.hop import Hop
from sim.model.hardware import Codes
from sim.quantize.resonance import Resonance, over_limit
from sim.quantize.stepper import Move, Stepper, stacked
from sim.settings import Weights

Merit = Callable[[Array], Array]
"""From what the users receive of each stream, (..., M, K, streams), to a number each (...)."""
_MOST_COUPLED, _MOST_SHAKEN = 1024, 16
_MOST_TRIALS, _MOST_PAIR_TRIALS, _MOST_WORK = 1 << 17, 1 << 21, 1 << 24
"""The numbers that one step may take, one step of two cells, and one climb."""


class CellSearch:
    """Over the states of one team of a surface's controls: a `move` of its stepper.

    `fed` (M, q, streams) is what each stream puts into the hop's modes, and `received` what arrives with these `codes`.
    """

    def __init__(
        self,
        stepper: Stepper,
        move: Move,
        hop: Hop,
        codes: Codes,
        weights: Weights,
        fed: Array,
        received: Array,
        resonance: Resonance,
    ) -> None:
        controls, count = [stepper.controls[index] for index in move.members], len(received)
        self._move, self._codes, self.received = move, list(codes), received
        self.states = move.state_of[tuple(codes[index] for index in move.members)]
        pairs = zip(controls, move.states, strict=True)
        self.allowed = np.all([(c.stuck[:, None] < 0) | (c.stuck[:, None] == s) for c, s in pairs], axis=0)
        """(slots, states)."""
        self._cells = np.argsort(controls[0].spread(np.arange(len(self.states))), kind="stable").reshape(
            len(self.states), -1
        )
        self._rest = np.broadcast_to(stepper.weights(stacked(codes), move.members)[:, :, 0], weights.outer.shape)
        self._table = np.broadcast_to(move.table, (2, count, move.table.shape[2]))
        self._exits, self._bounces = hop.exits, dict[int, Array]()
        self._waves: dict[int, Array] = {out.side: fed.mT @ hop.incident(weights, out.side) for out in hop.exits}
        self._ways: dict[int, Array] = {out.side: weights.lit(out.side, out.under(weights)) for out in hop.exits}
        for side in self._ways:
            coupling = weights.coupling[side]
            if coupling and not controls[0].blocks and stepper.grid.size <= _MOST_COUPLED:
                loop = np.eye(len(coupling.matrix)) - coupling.matrix * weights.outer[side, count // 2]
                self._bounces[side] = np.linalg.solve(loop, coupling.matrix)  # from each cell to each, in mid band
        self._watched = {side: lit for side, lit in resonance.lit(weights).items() if side in self._bounces}

    @staticmethod
    def suits(stepper: Stepper, move: Move) -> bool:
        """Attenuators that share the energy cannot be changed alone."""
        is_amplitude = stepper.controls[move.members[0]].kind == "amplitude"
        return not (is_amplitude and stepper.hardware.shares_energy_freely)

    @property
    def trials(self) -> int:
        """The numbers that it takes to try everything once."""
        return int(self._cells.size * self.allowed.shape[1] * self.received.size)

    def blocks(self) -> list[Array]:
        """The slots, in parts that can each be tried at once, and that are each spread over the surface."""
        count = min(-(-self.trials // _MOST_TRIALS), len(self.states))
        return [np.arange(first, len(self.states), count) for first in range(count)]

    @property
    def codes(self) -> Codes:
        codes = list(self._codes)
        for member, column in zip(self._move.members, self._move.states, strict=True):
            codes[member] = column[self.states]
        return tuple(codes)

    def _steps(self, side: int, slots: Array) -> Array:
        """By how much each state would change these slots' cells, with all bounces: (states, M, slots, cells)."""
        table, cells = self._table[side], self._cells[slots]
        steps = (table.T[:, :, None] - table[:, self.states[slots]])[..., None] * self._rest[side][:, cells]
        return np.asarray(steps / (1 - steps * self._bounces[side][cells, cells]) if side in self._bounces else steps)

    def changes(self, slots: Array) -> Array:
        """What each state of these slots would add to `received`, (slots, states, M, K, streams)."""
        changes, cells = (
            np.zeros((len(slots), self.allowed.shape[1], *self.received.shape), complex),
            self._cells[slots],
        )
        for out in self._exits:
            paths = self._ways[out.side][:, :, None][..., cells] * self._waves[out.side][:, None][..., cells]
            changes[:, :, :, out.users] = np.einsum("omsc,mkjsc->somkj", self._steps(out.side, slots), paths)
        return changes

    def _watched_after(self, slot: int, state: int) -> dict[int, Array]:
        steps = {side: self._steps(side, np.array([slot]))[state, len(self.received) // 2] for side in self._watched}
        return {
            side: lit + steps[side] * lit[:, [slot]] * self._bounces[side][slot] for side, lit in self._watched.items()
        }

    @property
    def resonates(self) -> bool:
        return over_limit(self._watched)

    def change(self, slot: int, state: int, added: Array | None = None) -> None:
        """Set one slot. `added` is what that adds to `received`, if it is known."""
        self._watched = self._watched_after(slot, state)
        self.received = self.received + (self.changes(np.array([slot]))[0, state] if added is None else added)
        for side, bounces in self._bounces.items():
            step, column = self._steps(side, np.array([slot]))[state, :, 0, 0], bounces[slot].copy()
            for fields in (self._waves, self._ways):
                fields[side] = fields[side] + (step[:, None] * fields[side][:, :, slot])[:, :, None] * column
            bounces += np.outer(step[len(step) // 2] * column, column)
        self.states[slot] = state

    def climb(self, merit: Merit) -> float:
        """The merit that is reached; near a resonance, none counts."""
        best, blocks, idle = -np.inf if self.resonates else float(merit(self.received)), self.blocks(), 0
        for slots in itertools.islice(itertools.cycle(blocks), _MOST_WORK * len(blocks) // self.trials + 1):
            values = np.where(self.allowed[slots], merit(self.received + self.changes(slots)), -np.inf)
            before, states = best, values.argmax(1)
            for at in np.argsort(-values.max(1), kind="stable"):  # each is tried again, after the changes before it
                if not values[at].max() > before + 1e-7:
                    break
                if not over_limit(self._watched_after(slots[at], states[at])):
                    change = self.changes(slots[[at]])[0, states[at]]
                    if not (value := float(merit(self.received + change))) > best + 1e-7:
                        break
                    self.change(slots[at], states[at], change)
                    best = value
            if (idle := idle + 1 if best == before else 0) == len(blocks):
                break
        return best

    def pair(self, worth: Merit, merit: Merit, among: int) -> bool:
        """Make the best two changes at once, `among` so many that cost the least `worth`; whether any helped."""
        slots = self.blocks()[0]
        changes = self.changes(slots)
        cost = np.where(self.allowed[slots], -worth(self.received + changes), np.inf)
        cost[np.arange(len(slots)), self.states[slots]] = np.inf
        count = min(among, int(np.isfinite(cost).sum()), int(np.sqrt(_MOST_PAIR_TRIALS / self.received.size)))
        at, state = np.unravel_index(np.argsort(cost, axis=None)[:count], cost.shape)
        first, second = np.nonzero(np.triu(at[:, None] != at))
        if not len(first):
            return False
        values = merit(self.received + changes[at[first], state[first]] + changes[at[second], state[second]])
        if not values.max() > (before := merit(self.received)) + 1e-9:
            return False
        chosen = [first[values.argmax()], second[values.argmax()]]
        old = self.states[slots[at[chosen]]]
        for one in chosen:
            self.change(slots[at[one]], state[one])
        helped = bool(merit(self.received) > before) and not self.resonates
        if not helped:  # with coupling, two changes do not quite add up
            for one, back in zip(chosen, old, strict=True):
                self.change(slots[at[one]], back)
        return helped

    def shaken(self, merit: Merit, times: int) -> None:
        """Go to the best of `times` climbs, each after some slots of the best so far were changed at random."""
        rng, value = np.random.default_rng(0), self.climb(merit)
        for _ in range(times):
            trial = copy.copy(self)
            trial.states, trial._waves, trial._ways = self.states.copy(), dict(self._waves), dict(self._ways)
            trial._bounces = {side: bounces.copy() for side, bounces in self._bounces.items()}
            for slot in rng.permutation(len(trial.states))[: min(len(trial.states) // 5 + 1, _MOST_SHAKEN)]:
                trial.change(slot, rng.choice(np.flatnonzero(trial.allowed[slot])))
            if (reached := trial.climb(merit)) > value:
                vars(self).update(vars(trial))
                value = reached
