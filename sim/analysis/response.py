"""What one user receives from one chain, for many codes of the surfaces at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from sim.basics import Array
from sim.channel.model import ChannelModel, analog_beams
from sim.quantize.hardware import Coded, Codes, Hardware
from sim.scene import Scene
from sim.settings import Response, weights_at


class SurfacePath:
    """One side of a board, between the wave `arriving` at its elements and the way `onward` from them, (M, N) each."""

    def __init__(self, hardware: Hardware, side: int, frequencies_hz: Array, arriving: Array, onward: Array) -> None:
        self.hardware, self.arriving, self.onward, self._coupling = hardware, arriving, onward, hardware.coupling[side]
        self.static = hardware.static(frequencies_hz)[side]
        self._tables: dict[int, Array] = {}
        """What each code of a control does (M or 1, codes), for the controls that can change this side."""
        for index, control in enumerate(hardware.controls):
            table = control.factor(frequencies_hz)[side]
            if (control.stuck >= 0).all() and not hardware.is_inner(control):
                self.static = self.static * control.spread(table[:, control.columns(control.stuck)])
            elif side in control.sides:
                self._tables[index] = table if (table != table[0]).any() else table[:1]
        self._paths = self.static * arriving * onward

    def _factor(self, codes: Codes, values: Mapping[int, Array]) -> Array:
        """The product (patterns, N) of some controls, given the value of each code of each."""
        factors = []
        for index, table in values.items():
            control = self.hardware.controls[index]
            factors.append(control.spread(table.take(control.columns(codes[index]))))
        return reduce(np.multiply, factors) if factors else np.ones((len(codes[0]), self.hardware.grid.size), complex)

    def _at(self, m: int, inner: bool = False) -> dict[int, Array]:
        layer = {i: t for i, t in self._tables.items() if self.hardware.is_inner(self.hardware.controls[i]) == inner}
        return {index: table[m % len(table)] for index, table in layer.items()}

    def states(self, codes: Codes, m: int) -> Array:
        """Each element's weight (patterns, N) at the m-th frequency."""
        states = self._factor(codes, self._at(m)) * self.static[m]
        if self.hardware.shares_energy_freely:
            states /= np.array([Coded(self.hardware, one).excess for one in zip(*codes, strict=True)])
        return np.asarray(states)

    def incident(self, codes: Codes, m: int) -> Array:
        """The wave (patterns or 1, N) that those weights multiply, but for coupling."""
        if not self.hardware.grid.combined:
            return self.arriving[m : m + 1]
        return self.hardware.grid.mean(self._factor(codes, self._at(m, inner=True)) * self.arriving[m])

    def _terms(self, codes: Codes) -> Iterator[Array]:
        """Where only one control changes over the band, a product for each of its codes serves all frequencies."""
        flat = self._at(0)
        for index, table in ((index, table) for index, table in self._tables.items() if len(table) > 1):
            for code, chosen in enumerate(np.eye(table.shape[1], dtype=complex)):
                yield self._factor(codes, flat | {index: chosen}) @ (self._paths * table[:, code, None]).T
            return
        yield self._factor(codes, flat) @ self._paths.T

    def received(self, codes: Codes) -> Array:
        """(patterns, M), for each control's codes (patterns, slots)."""
        hardware, count = self.hardware, len(self._paths)
        changing = [table.shape[1] for table in self._tables.values() if len(table) > 1]
        if (
            len(changing) < 2
            and sum(changing) <= count
            and not (hardware.grid.combined or hardware.shares_energy_freely or self._coupling)
        ):
            return reduce(np.add, self._terms(codes))
        return np.column_stack([self._sent(codes, m) @ self.onward[m] for m in range(count)])

    def _sent(self, codes: Codes, m: int) -> Array:
        states, wave = self.states(codes, m), self.incident(codes, m)
        return np.asarray(states * (self._coupling.lit(states, wave) if self._coupling else wave))


class PathResponse:
    """S from one chain to one user. The surfaces in `boards` take codes; all other arrays are as in `arrays`."""

    def __init__(
        self,
        scene: Scene,
        arrays: Sequence[Response],
        boards: Mapping[int, Hardware],
        user: int,
        chain: int,
        frequencies_hz: Array,
    ) -> None:
        blank = {i: Coded(board, tuple(0 * c.stuck for c in board.controls)) for i, board in boards.items()}
        weights = weights_at([blank.get(index, array) for index, array in enumerate(arrays)], frequencies_hz)
        beams, unit = analog_beams(scene, weights[0]), np.sqrt(scene.noise_w)
        channel = ChannelModel(scene, frequencies_hz, beams)
        dark = [replace(w, outer=0 * w.outer) if index in boards else w for index, w in enumerate(weights)]
        self.rest = channel.effective(dark).gain[:, user, chain] * unit
        """What arrives whatever the codes are, (M,)."""
        self.surfaces: dict[int, SurfacePath] = {}
        self.stray_units: dict[int, Array] = {}
        """What a stray path of size 1 adds, (M,), by the surface that it is counted with."""
        for index, board in boards.items():
            hop = channel.hops[index - 1]
            out = next(out for out in hop.exits if user in out.users)
            arriving = np.einsum("mqa,ma,mqn->mn", hop.launch, beams[:, chain], hop.arrive, optimize=True)
            onward = out.under(weights[index])[:, out.users.tolist().index(user)] * unit
            self.stray_units[index] = hop.centre[:, user] * (hop.aim * beams[:, chain]).sum(1) * unit
            self.surfaces[index] = SurfacePath(board, out.side, frequencies_hz, arriving, onward)

    def received(self, codes: Mapping[int, Codes]) -> Array:
        """(patterns, M), for each surface's codes (patterns, slots) by its index."""
        return np.asarray(sum((path.received(codes[index]) for index, path in self.surfaces.items()), self.rest[None]))
