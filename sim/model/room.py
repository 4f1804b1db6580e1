"""What lies between a surface and one place, as the sum and the product of what each kind of term does there."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array
from sim.model.keeper import Keeper
from sim.model.values import Place, Term
from sim.scene import Scene, Surface

if TYPE_CHECKING:
    from sim.model.bench import BenchModel


def _joined(parts: Iterable[Array | None], operation: np.ufunc) -> Array | None:
    given = [part for part in parts if part is not None]
    return reduce(operation, given) if given else None


def side_factor(model: "BenchModel", index: int, side: int, frequencies_hz: Array) -> Array | None:
    """The factor (M, N) that one side of a surface has toward every place, if it has any."""
    factors = (kind.on_side(model, index, side, frequencies_hz) for kind in model.kinds)
    return model.kept((index, side, frequencies_hz.tobytes()), lambda: _joined(factors, np.multiply))


@dataclass(frozen=True, eq=False)
class Room(Keeper):
    """The room between the surface that is the array with this `index`, and a `place`.

    The `scene` has the surface as the turntable holds it, and the receiver at that place as its only user.
    """

    model: "BenchModel"
    index: int
    place: Place
    scene: Scene

    @property
    def surface(self) -> Surface:
        return self.scene.surfaces[self.index - 1]

    @property
    def side(self) -> int:
        return int(self.scene.sides[self.index - 1, 0])

    def term(self, name: str) -> Term:
        return Term(name, self.surface.name, place=self.place)

    def value(self, name: str, *shape: int) -> Array:
        """A term at this place, in its full shape."""
        return np.asarray(self.model.values.here(self.term(name)) + np.zeros(shape))

    def has(self, *names: str) -> bool:
        return any(self.model.values.here(self.term(name)).ndim for name in names)

    def _factor(self, frequencies_hz: Array) -> Array | None:
        factors = (kind.on_way(self, frequencies_hz) for kind in self.model.kinds)
        return self.kept(frequencies_hz.tobytes(), lambda: _joined(factors, np.multiply))

    def sight(self, frequencies_hz: Array) -> Array | float:
        """The factor (M, N) that the line of sight and every echo have."""
        factors = side_factor(self.model, self.index, self.side, frequencies_hz), self._factor(frequencies_hz)
        return 1.0 if (factor := _joined(factors, np.multiply)) is None else factor

    def echo(self, frequencies_hz: Array) -> Array | None:
        """The factor (M, N) on each cell's way to this place; None if the line of sight is all there is."""
        added = _joined((kind.wave(self, frequencies_hz) for kind in self.model.kinds), np.add)
        return _joined((None if added is None else 1 + added, self._factor(frequencies_hz)), np.multiply)

    def stray(self, frequencies_hz: Array) -> Array | None:
        """All static paths (M, Nt or 1), in units of the path through one element at the surface's centre."""
        return _joined((kind.static(self, frequencies_hz) for kind in self.model.kinds), np.add)


@dataclass(frozen=True, eq=False)
class Rooms:
    """The `Surroundings` of the surface that is the array with this `index`: a room for each user of a scene."""

    model: "BenchModel"
    index: int
    rooms: Sequence[Room]

    def _ones(self, frequencies_hz: Array) -> Array:
        return np.ones((len(frequencies_hz), self.model.scene.arrays[self.index].grid.size))

    def stray(self, frequencies_hz: Array) -> Array | None:
        return _side_by_side([room.stray(frequencies_hz) for room in self.rooms], np.zeros((1, 1)), axis=1)

    def echo(self, frequencies_hz: Array) -> Array | None:
        return _side_by_side([room.echo(frequencies_hz) for room in self.rooms], self._ones(frequencies_hz), axis=1)

    def warp(self, frequencies_hz: Array) -> Array | None:
        warps = [side_factor(self.model, self.index, side, frequencies_hz) for side in (0, 1)]
        return _side_by_side(warps, self._ones(frequencies_hz), axis=0)

    def bearing(self, frequencies_hz: Array) -> Array | None:
        factors = (kind.on_antennas(self.model, self.index, frequencies_hz) for kind in self.model.kinds)
        return _joined(factors, np.multiply)


def _side_by_side(parts: Sequence[Array | None], neutral: Array, axis: int) -> Array | None:
    if all(part is None for part in parts):
        return None
    _, *filled = np.broadcast_arrays(neutral, *(neutral if part is None else part for part in parts))
    return np.stack(filled, axis).astype(complex)
