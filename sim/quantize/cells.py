"""A search by cells: every state of every slot is tried exactly, and the best change is made, until none helps.

With coupling, changing one cell changes (I - SΓ)⁻¹ by rank one, so a trial costs no more than without.
"""

import copy
from collections.abc import Callable

import numpy as np

from sim.basics import Array
from sim.channel.hop import Hop
from sim.quantize.hardware import Codes
from sim.quantize.stepper import Stepper
from sim.settings import Weights

Merit = Callable[[Array], Array]
"""From what the users receive of each stream, (..., M, K, streams), to a number each (...)."""
_MOST_STATES, _MOST_TRIALS, _MOST_COUPLED, _MOST_SHAKEN = 64, 1 << 20, 1024, 16


class CellSearch:
    """Over the states of a surface's first team of controls.

    `fed` (M, q, streams) is what each stream puts into the hop's modes, and `received` what arrives with these `codes`.
    """

    def __init__(self, stepper: Stepper, hop: Hop, codes: Codes, weights: Weights, fed: Array, received: Array) -> None:
        self._move, self._codes, self.received = stepper.moves[0], list(codes), received
        controls = [stepper.controls[index] for index in self._move.members]
        self._control, count = controls[0], len(received)
        self.states = np.ravel_multi_index([codes[i] for i in self._move.members], [c.count for c in controls])
        self.allowed = np.all(
            [
                (c.stuck[:, None] < 0) | (c.stuck[:, None] == s)
                for c, s in zip(controls, self._move.states, strict=True)
            ],
            axis=0,
        )
        """(slots, states)."""
        self._rest = np.broadcast_to(stepper.weights(codes, self._move.members), weights.outer.shape)
        self._table = np.broadcast_to(self._move.table, (2, count, self._move.table.shape[2]))
        self._exits, self._bounces = hop.exits, dict[int, Array]()
        self._waves: dict[int, Array] = {out.side: fed.mT @ hop.incident(weights, out.side) for out in hop.exits}
        self._ways: dict[int, Array] = {out.side: weights.lit(out.side, out.under(weights)) for out in hop.exits}
        for side in self._ways:
            if coupling := weights.coupling[side]:  # from each cell to each, at the middle of the band
                loop = np.eye(len(coupling.matrix)) - coupling.matrix * weights.outer[side, count // 2]
                self._bounces[side] = np.linalg.solve(loop, coupling.matrix)

    @staticmethod
    def suits(stepper: Stepper, received: Array) -> bool:
        """Whether the states are few enough to be tried. With coupling, each cell must have its own."""
        if not stepper.moves or stepper.controls[stepper.moves[0].members[0]].kind == "amplitude":
            return False
        control, states = stepper.controls[stepper.moves[0].members[0]], stepper.moves[0].table.shape[2]
        if any(stepper.hardware.coupling) and (control.blocks or stepper.grid.size > _MOST_COUPLED):
            return False
        return bool(states <= _MOST_STATES and stepper.grid.size * states * received.size <= _MOST_TRIALS)

    @property
    def codes(self) -> Codes:
        codes = list(self._codes)
        for member, column in zip(self._move.members, self._move.states, strict=True):
            codes[member] = column[self.states]
        return tuple(codes)

    def _steps(self, side: int) -> Array:
        """By how much each state would change each cell's weight, with all its bounces: (states, M, N)."""
        table = self._table[side]
        steps = (table.T[:, :, None] - self._control.spread(table[:, self.states])) * self._rest[side]
        return np.asarray(steps / (1 - steps * self._bounces[side].diagonal()) if side in self._bounces else steps)

    def changes(self) -> Array:
        """What each state of each slot would add to `received`, (slots, states, M, K, streams)."""
        changes = np.zeros((*self.allowed.shape, *self.received.shape), complex)
        for out in self._exits:
            paths = self._ways[out.side][:, :, None] * self._waves[out.side][:, None]
            added = self._control.gather(self._steps(out.side)[:, :, None, None] * paths)
            changes[:, :, :, out.users] = np.moveaxis(added, -1, 0)
        return changes

    def _change(self, slot: int, state: int, added: Array) -> None:
        for side, bounces in self._bounces.items():
            step, column = self._steps(side)[state, :, slot], bounces[slot].copy()
            for fields in (self._waves, self._ways):
                fields[side] = fields[side] + (step[:, None] * fields[side][:, :, slot])[:, :, None] * column
            bounces += np.outer(step[len(step) // 2] * column, column)
        self.states[slot], self.received = state, self.received + added

    def climb(self, merit: Merit) -> float:
        best = float(merit(self.received))
        for _ in range(4 * len(self.states)):
            changes = self.changes()
            values = np.where(self.allowed, merit(self.received + changes), -np.inf)
            slot, state = divmod(int(values.argmax()), values.shape[1])
            if not values[slot, state] > best + 1e-9:
                break
            best = float(values[slot, state])
            self._change(slot, state, changes[slot, state])
        return best

    def shaken(self, merit: Merit, times: int) -> "CellSearch":
        """The best of `times` climbs, each after some slots of the best so far were changed at random."""
        rng, best, value = np.random.default_rng(0), self, self.climb(merit)
        for _ in range(times):
            trial = copy.copy(best)
            trial.states, trial._waves, trial._ways = best.states.copy(), dict(best._waves), dict(best._ways)
            trial._bounces = {side: bounces.copy() for side, bounces in best._bounces.items()}
            for slot in rng.permutation(len(trial.states))[: min(len(trial.states) // 5 + 1, _MOST_SHAKEN)]:
                state = rng.choice(np.flatnonzero(trial.allowed[slot]))
                trial._change(slot, state, trial.changes()[slot, state])
            if (reached := trial.climb(merit)) > value:
                best, value = trial, reached
        return best
