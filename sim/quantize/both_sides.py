"""Codes for cells that serve several users at once, as where each state fixes both reflection and transmission.

The best codes maximise Σ w·Re(exp(jα)·y) over the users for some weights w and phases α, or lie a few cells from
there. For given w and α, each cell chooses alone. So those are searched, and the objective chooses among the results.
"""

from collections.abc import Callable

import numpy as np

from sim.basics import Array, phasor, squared
from sim.quantize.cells import CellSearch

Judge = Callable[[Array], tuple[float, Array]]
"""For the slots' states: the objective's logarithm, and its slope by the logarithm of each user's power gain."""
_WORK, _MOST_SAMPLES, _PASSES = 1 << 21, 4096, 3
_KEPT, _GROWN, _JUDGED = 400, 24, 10


def _front(gains: Array) -> Array:
    """Of two users' gains, the rows that no other beats for both; of more, the distinct ones."""
    order = np.unique(gains.round(9), axis=0, return_index=True)[1][::-1]
    if gains.shape[1] != 2:
        return np.asarray(order)
    second = gains[order, 1]
    return np.asarray(order[second >= np.maximum.accumulate(second)])


class Reach:
    """What one surface can give some `users` at once. `gains` (candidates, users) are logarithms of power gains.

    Over a band, each user's gain is that along the strongest mode of its channel.
    """

    def __init__(self, search: CellSearch, users: Array) -> None:
        changes, self._allowed = search.changes(np.arange(len(search.states))), search.allowed
        self._parts = np.empty((*self._allowed.shape, len(users)), complex)
        self._base = np.empty(len(users), complex)
        for at, user in enumerate(users):
            rows = changes[:, :, :, user].reshape(self._allowed.size, -1)
            mode = np.linalg.eigh(rows.conj().T @ rows)[1][:, -1]
            self._parts[:, :, at] = (rows @ mode).reshape(self._allowed.shape)
            self._base[at] = search.received[:, user].ravel() @ mode
        self.states, self.gains = search.states[None], np.log(squared(self._base) + 1e-300)[None]
        self._add(self._sampled())

    def _fields(self, states: Array) -> Array:
        fields = np.broadcast_to(self._base, (len(states), len(self._base)))
        for state, parts in enumerate(self._parts.swapaxes(0, 1)):
            fields = fields + ((states == state) @ np.ascontiguousarray(parts).view(float)).view(complex)
        return fields

    def _sampled(self) -> Array:
        rng, users = np.random.default_rng(0), len(self._base)
        count = int(np.clip(_WORK // self._allowed.size, 256, _MOST_SAMPLES))
        weights = rng.dirichlet(np.ones(users), count) ** 1.5 / (np.abs(self._parts).sum((0, 1)) + 1e-300)
        aims, found = weights * phasor(2 * np.pi * rng.random((count, users))), []
        flat = np.ascontiguousarray(self._parts.reshape(-1, users)).view(float).T
        for _ in range(_PASSES):  # each pass turns the phases to those of the sums
            scores = (aims.view(float) @ flat).reshape(count, *self._allowed.shape)
            found.append(np.where(self._allowed, scores, -np.inf).argmax(2))
            aims = weights * phasor(np.angle(self._fields(found[-1])))
        return np.concatenate(found)

    def _add(self, states: Array, fields: Array | None = None) -> None:
        gains = np.log(squared(self._fields(states) if fields is None else fields) + 1e-300)
        states, gains = np.concatenate([self.states, states]), np.concatenate([self.gains, gains])
        self.states, self.gains = states[kept := _front(gains)], gains[kept]

    def _grow(self, rows: Array, merit: Callable[[Array], Array]) -> None:
        """Add the best of all that differ from these candidates in one slot."""
        states, slots = self.states[rows], np.arange(len(self._parts))
        fields = (self._fields(states)[:, None] - self._parts[slots, states])[:, :, None] + self._parts
        values = np.where(self._allowed, merit(np.log(squared(fields) + 1e-300)), -np.inf)
        row, slot, state = np.unravel_index(np.argsort(-values, axis=None)[:_KEPT], values.shape)
        usable = np.isfinite(values[row, slot, state])
        grown = states[row]
        grown[np.arange(len(row)), slot] = state
        self._add(grown[usable], fields[row, slot, state][usable])

    def best(self, judge: Judge) -> None:
        """Let `judge` see the most promising candidates in turn; it keeps the best itself.

        Each verdict is a plane over the logarithms of the gains. The next candidate is that under the highest roof.
        """
        users, planes, seen = self.gains.shape[1], list[tuple[float, Array]](), set[bytes]()
        firsts, reached, top = [np.ones(users), *np.eye(users)[: 2 * (users == 2)] + 0.02], -np.inf, self.gains[0]

        def roof(gains: Array) -> Array:
            return np.asarray(np.min([height + gains @ slope for height, slope in planes], axis=0))

        for number in range(_JUDGED):
            for _ in range(3 * (number >= len(firsts))):
                self._grow(np.argsort(-roof(self.gains))[:_GROWN], roof)
            promise = self.gains @ firsts[number] if number < len(firsts) else roof(self.gains)
            at = int(promise.argmax())
            if number >= len(firsts) and (promise[at] < reached + 2e-5 or self.states[at].tobytes() in seen):
                return
            seen.add(self.states[at].tobytes())
            value, slope = judge(self.states[at])
            planes.append((value - float(self.gains[at] @ slope), slope))
            if value >= reached:
                reached, top = value, self.gains[at]
            # A sum rate has a peak for each user alone; a plane that cuts under a better point is no roof.
            planes[:] = [(height, slope) for height, slope in planes if height + top @ slope >= reached - 1e-3]
