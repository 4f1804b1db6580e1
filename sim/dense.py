"""A channel as plain arrays, whatever its origin: the geometry, a ray tracer or a measurement."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sim.basics import Array


@dataclass(frozen=True, eq=False, repr=False)
class ChannelArrays:
    """Complex field gains at M frequencies, with every antenna's and cell's gain in them.

    By the surface's name, `incoming` (M, N, Nt) leads from the Nt antennas to its N elements, row by row, and
    `outgoing` (M, K, N) from those to the K users. `direct` (M, K, Nt) bypasses the surfaces, and is 0 or None where
    that way is blocked.

    With weights w on one surface, user k gets `(outgoing[m, k] * w) @ incoming[m] + direct[m, k]`.
    """

    frequencies_hz: Array
    incoming: Mapping[str, Array]
    outgoing: Mapping[str, Array]
    direct: Array

    def __post_init__(self) -> None:
        if self.direct is None and self.incoming.keys() == self.outgoing.keys() and self.incoming:
            inward, outward = (np.shape(next(iter(hop.values()))) for hop in (self.incoming, self.outgoing))
            object.__setattr__(self, "direct", np.zeros(outward[:2] + inward[2:], complex))

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256()
        for part in (self.frequencies_hz, *self.incoming.values(), *self.outgoing.values(), self.direct):
            digest.update(np.ascontiguousarray(part).data)
        return digest.hexdigest()[:16]

    def __repr__(self) -> str:
        count, users, antennas = self.direct.shape
        sizes = f"{count} frequencies, {antennas} antenna(s), {', '.join(self.incoming)}, {users} user(s)"
        return f"<{type(self).__name__} {self._digest}: {sizes}>"

    def _rows(self, frequencies_hz: Array) -> Array:
        """Such a channel need not be smooth, so it is known at its own frequencies only."""
        known = self.frequencies_hz
        rows = np.searchsorted((known[1:] + known[:-1]) / 2, frequencies_hz)
        if not np.allclose(known[rows], frequencies_hz, rtol=1e-6, atol=0):
            raise ValueError("a channel that is given as arrays is known only at its own frequencies")
        return np.arange(len(known)) if len(rows) == len(known) else rows

    def toward(self, user: int) -> "ChannelArrays":
        """The same channel to one of its users."""
        outgoing = {name: part[:, [user]] for name, part in self.outgoing.items()}
        return ChannelArrays(self.frequencies_hz, self.incoming, outgoing, self.direct[:, [user]])

    def at(self, frequencies_hz: Array) -> "ChannelArrays":
        """The same channel at some of its frequencies."""
        rows = self._rows(frequencies_hz)
        incoming, outgoing = (
            {name: part[rows] for name, part in hop.items()} for hop in (self.incoming, self.outgoing)
        )
        return ChannelArrays(frequencies_hz, incoming, outgoing, self.direct[rows])
