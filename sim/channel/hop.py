"""All paths through one surface, in factors that keep the N × Nt matrix from ever being formed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sim.basics import Array, Side, evenly_picked
from sim.channel.sight import (
    centre_path,
    element_channel,
    element_channels,
    spherical_arrivals,
    spherical_rows,
    steering,
)
from sim.dense import ChannelArrays
from sim.scene import Grid, Scene, Surface
from sim.settings import Weights
from sim.subspace import row_space

_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Exit:
    """The users on one side of a surface, and their `channel` (M, users, N) from its elements, over √noise."""

    side: Side
    users: Array
    channel: Array

    def under(self, weights: Weights) -> Array:
        if weights.echo is None and weights.warp is None:
            return self.channel
        return np.asarray(self.channel * weights.onward(self.side, self.users))


@dataclass(frozen=True, eq=False)
class Hop:
    """The way from the base station through one surface.

    The antennas launch q modes (`launch`, (M, q, Nt)), and each mode lights the elements (`arrive`, (M, q, N)); q is 1
    for a planar wavefront. `aim` (M, Nt) is the steering vector, and `centre` (M, K) the path through the centre.
    """

    grid: Grid
    aim: Array
    centre: Array
    launch: Array
    arrive: Array
    exits: tuple[Exit, ...]

    def incident(self, weights: Weights, side: int) -> Array:
        """The field that the outer weights multiply, (M, q, N)."""
        if weights.inner is None:
            return weights.lit(side, self.arrive)
        return self.grid.mean(self.arrive * weights.inner[side][:, None])

    def cascade(self, weights: Weights, users: int) -> Array:
        """From each of the q modes to each user, (M, K, q)."""
        result = np.empty((len(self.arrive), users, self.arrive.shape[1]), complex)
        for out in self.exits:
            leaving = self.incident(weights, out.side) * weights.outer[out.side][:, None]
            result[:, out.users] = out.under(weights) @ leaving.mT
        return result

    def pullback(self, weights: Weights, by_cascade: Array) -> Weights:
        """Sensitivities to the weights, from those to `cascade`."""
        outer = np.zeros(weights.outer.shape, complex)
        inner = None if weights.inner is None else np.zeros_like(outer)
        for out in self.exits:
            by_leaving = weights.lit(out.side, by_cascade[:, out.users].mT @ out.under(weights))
            first, *others = zip(
                by_leaving.swapaxes(0, 1), self.incident(weights, out.side).swapaxes(0, 1), strict=True
            )
            np.multiply(*first, out=outer[out.side])
            for sensitivity, mode in others:
                outer[out.side] += sensitivity * mode
            if inner is not None:
                by_combined = self.grid.mean(by_leaving * weights.outer[out.side][:, None])
                inner[out.side] = (self.arrive * by_combined).sum(1)
        return Weights(outer, inner)


def _spherical_basis(scene: Scene, surface: Surface) -> Array:
    """Orthonormal rows (q, Nt) that span the hop over the band, once `steering` is taken out."""
    down, across = (evenly_picked(n, 24) for n in surface.elements)
    sample = (down[:, None] * surface.elements[1] + across).ravel()
    frequencies = scene.band.center_hz + scene.band.bandwidth_hz * np.linspace(-0.5, 0.5, 3)
    aims = steering(scene, surface, frequencies).conj()
    rows = spherical_rows(scene, surface, sample, frequencies)
    return row_space(np.vstack([channel.T * aim for aim, channel in zip(aims, rows, strict=True)]), _RANK_TOLERANCE)


def _modes_of(beams: Array) -> Array:
    """Orthonormal modes (M, q, Nt) that carry these beams exactly."""
    return np.asarray(np.linalg.qr(beams.mT)[0].mT.conj())


def every_mode(scene: Scene, count: int) -> Array:
    """Each antenna as a mode of its own, at `count` frequencies."""
    return np.broadcast_to(np.eye(scene.bs.antennas, dtype=complex), (count, scene.bs.antennas, scene.bs.antennas))


def _hop(scene: Scene, index: int, frequencies_hz: Array, launch: Array, arrive: Array, outgoing: Array) -> Hop:
    surface, noise = scene.surfaces[index], np.sqrt(scene.noise_w)
    on_side = {side: np.flatnonzero(scene.sides[index] == side) for side in Side}
    exits = tuple(Exit(side, users, outgoing[:, users] / noise) for side, users in on_side.items() if users.size)
    aim, centre = steering(scene, surface, frequencies_hz), centre_path(scene, surface, frequencies_hz) / noise
    return Hop(surface.grid, aim, centre, launch, arrive, exits)


def sight_hop(scene: Scene, index: int, frequencies_hz: Array, beams: Array | None, draws: Sequence[Scene]) -> Hop:
    """The hop by line of sight. The users stand as in each of `draws` for an equal run of the frequencies."""
    surface = scene.surfaces[index]
    aim = steering(scene, surface, frequencies_hz)[:, None]
    if scene.wavefront == "planar" or scene.bs.antennas == 1:
        launch, arrive = aim, element_channel(scene, surface, scene.bs, frequencies_hz)[:, None]
    else:
        launch = _spherical_basis(scene, surface) * aim if beams is None else _modes_of(beams)
        arrive = spherical_arrivals(scene, surface, frequencies_hz, launch.conj())
    runs = zip(draws, np.split(frequencies_hz, len(draws)), strict=True)
    outgoing = np.concatenate([element_channels(drawn, surface, drawn.users, run) for drawn, run in runs])
    return _hop(scene, index, frequencies_hz, launch, arrive, outgoing)


def imported_hop(scene: Scene, index: int, given: ChannelArrays, beams: Array | None) -> Hop:
    """The hop of a channel that is given as arrays, of whatever rank."""
    name, frequencies_hz = scene.surfaces[index].name, given.frequencies_hz
    launch = every_mode(scene, len(frequencies_hz)) if beams is None else _modes_of(beams)
    return _hop(scene, index, frequencies_hz, launch, launch.conj() @ given.incoming[name].mT, given.outgoing[name])
