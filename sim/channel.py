"""The cascaded channel, eqs. (23) to (26), and its derivatives.

The hop from the base station to a surface is kept as two factors of rank q, never as an N × Nt
matrix: q is 1 for a planar wavefront. Derivatives are sensitivities s, with dU = Re Σ s·dw.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sim.scene import Array, C, Grid, Point, Scene, Surface
from sim.settings import Response, Weights, weights_at
from sim.threads import one_thread

ENTRIES = 1 << 22
"""Complex numbers (64 MB) that the channel of one block of subcarriers may hold."""
_RANK_TOLERANCE = 1e-6


def _spreading(scene: Scene, distance_m: Array | float) -> Array:
    """Free-space amplitude times frequency, c/(4πd)·exp(-κd/2), eq. (2)."""
    return np.asarray(C / (4 * np.pi * distance_m) * np.exp(-scene.absorption_per_m * distance_m / 2))


def _phasor(frequencies_hz: Array, path_m: Array) -> Array:
    return np.asarray(np.exp(np.multiply.outer(frequencies_hz * (-2j * np.pi / C), path_m)))


def point_link(scene: Scene, surface: Surface, point_m: Point, frequencies_hz: Array) -> Array:
    """The channel between a point and each element of a surface, (M, N)."""
    path = scene.paths_m(surface, point_m)
    if scene.wavefront == "spherical":
        return np.asarray(_phasor(frequencies_hz, path) * (_spreading(scene, path) / frequencies_hz[:, None]))
    # A plane wave is a factor for the row times one for the column.
    path, level = path.reshape(surface.elements), _spreading(scene, math.dist(point_m, surface.position_m))
    down = _phasor(frequencies_hz, path[:, 0]) * (level / frequencies_hz[:, None])
    across = _phasor(frequencies_hz, path[0] - path[0, 0])
    return np.asarray(down[:, :, None] * across[:, None]).reshape(len(frequencies_hz), -1)


def steering(scene: Scene, surface: Surface, frequencies_hz: Array) -> Array:
    """The phase from each antenna to a surface's centre, relative to the array's centre, (M, Nt)."""
    path = scene.paths_m(scene.bs, surface.position_m)
    return _phasor(frequencies_hz, path - math.dist(scene.bs.position_m, surface.position_m))


def path_gain(scene: Scene) -> Array:
    """The SNR per watt of each user through each surface when all is in focus, (R, K)."""
    gain = np.empty(scene.reach.shape)
    for row, surface in zip(gain, scene.surfaces, strict=True):
        out = np.linalg.norm(np.subtract([u.position_m for u in scene.users], surface.position_m), axis=1)
        arriving = _spreading(scene, math.dist(scene.bs.position_m, surface.position_m))
        row[:] = (arriving * _spreading(scene, out) * surface.grid.size / scene.band.center_hz**2) ** 2
    return np.asarray(gain * scene.reach * scene.bs.antennas / scene.noise_w)


def _spherical_rows(scene: Scene, surface: Surface, elements: Array, frequencies_hz: Array) -> Iterator[Array]:
    """The exact channel (Nt, len(elements)) from every antenna, times the frequency, at each frequency in turn.

    From one evenly spaced frequency to the next is one product, where an exponential costs twenty.
    """
    antennas = scene.bs.offsets_m + np.subtract(scene.bs.position_m, surface.position_m)
    offsets = surface.offsets_m[elements]
    distance = np.sqrt(sum((antennas[:, None, axis] - offsets[:, axis]) ** 2 for axis in range(3)))
    rows = _spreading(scene, distance) * _phasor(frequencies_hz[:1], distance)[0]
    yield rows
    last_hz, factor = np.nan, rows
    for step_hz in np.diff(frequencies_hz):
        if not abs(step_hz - last_hz) < 1e-15 * frequencies_hz[0]:
            last_hz, factor = step_hz, _phasor(np.array([step_hz]), distance)[0]
        rows = rows * factor
        yield rows


def _spherical_basis(scene: Scene, surface: Surface) -> Array:
    """Orthonormal rows (q, Nt) that span the hop over the band, once `steering` is taken out."""
    from sim.subspace import row_space  # loads SciPy, whose BLAS an earlier one_thread has not limited

    down, across = (np.unique(np.linspace(0, n - 1, 24).round().astype(int)) for n in surface.elements)
    sample = (down[:, None] * surface.elements[1] + across).ravel()
    frequencies = scene.band.center_hz + scene.band.bandwidth_hz * np.linspace(-0.5, 0.5, 3)
    aims = steering(scene, surface, frequencies).conj()
    rows = _spherical_rows(scene, surface, sample, frequencies)
    with one_thread():
        return row_space(np.vstack([channel.T * aim for aim, channel in zip(aims, rows, strict=True)]), _RANK_TOLERANCE)


def _spherical_arrivals(scene: Scene, surface: Surface, frequencies_hz: Array, beams: Array) -> Array:
    """The field (M, q, N) that beams (M, q, Nt) cause at the elements, a block of elements at a time."""
    size = surface.grid.size
    arrive = np.empty((*beams.shape[:2], size), complex)
    for block in np.array_split(np.arange(size), -(-size * scene.bs.antennas // (1 << 14))):
        for m, rows in enumerate(_spherical_rows(scene, surface, block, frequencies_hz)):
            arrive[m][:, block] = beams[m] @ rows / frequencies_hz[m]
    return arrive


@dataclass(frozen=True, eq=False)
class Hop:
    """All paths through one surface.

    `launch` (M, q, Nt) and `arrive` (M, q, N) are the factors of the first hop; `aim` (M, Nt) is the
    steering vector. Each of `exits` is a side, its users, and their channels (M, users, N) over √noise.
    `centre` (M, K) is the whole path through the surface's centre.
    """

    grid: Grid
    aim: Array
    centre: Array
    launch: Array
    arrive: Array
    exits: tuple[tuple[int, Array, Array], ...]

    def incident(self, weights: Weights, side: int) -> Array:
        """The field that the outer weights multiply, (M, q, N)."""
        if weights.inner is None:
            return self.arrive
        return self.grid.mean(self.arrive * weights.inner[side][:, None])

    def cascade(self, weights: Weights, users: int) -> Array:
        """From each of the q modes to each user, (M, K, q)."""
        result = np.empty((len(self.arrive), users, self.arrive.shape[1]), complex)
        for side, who, depart in self.exits:
            result[:, who] = depart @ (self.incident(weights, side) * weights.outer[side][:, None]).mT
        return result

    def pullback(self, weights: Weights, by_cascade: Array) -> Weights:
        """Sensitivities to the weights, from those to `cascade`."""
        outer = np.zeros(weights.outer.shape, complex)
        inner = None if weights.inner is None else np.zeros_like(outer)
        for side, who, depart in self.exits:
            back = by_cascade[:, who].mT @ depart
            np.einsum("mqn,mqn->mn", back, self.incident(weights, side), out=outer[side])
            if inner is not None:
                inner[side] = (self.arrive * self.grid.mean(back * weights.outer[side][:, None])).sum(1)
        return Weights(outer, inner)


def _hop(scene: Scene, index: int, frequencies_hz: Array, beams: Array | None) -> Hop:
    surface = scene.surfaces[index]
    aim = steering(scene, surface, frequencies_hz)
    if scene.wavefront == "planar" or scene.bs.antennas == 1:
        launch = aim[:, None]
        arrive = point_link(scene, surface, scene.bs.position_m, frequencies_hz)[:, None]
    else:
        if beams is None:
            launch = _spherical_basis(scene, surface) * aim[:, None]
        else:
            launch = np.linalg.qr(beams.mT)[0].mT.conj()
        arrive = _spherical_arrivals(scene, surface, frequencies_hz, launch.conj())
    exits = []
    for side in (0, 1):
        who = np.flatnonzero(scene.sides[index] == side)
        if who.size:
            links = [point_link(scene, surface, scene.users[k].position_m, frequencies_hz) for k in who]
            exits.append((side, who, np.stack(links, axis=1) / np.sqrt(scene.noise_w)))
    inward = math.dist(scene.bs.position_m, surface.position_m)
    outward = np.array([math.dist(user.position_m, surface.position_m) for user in scene.users])
    centre = _spreading(scene, inward) * _spreading(scene, outward) / np.sqrt(scene.noise_w)
    centre = centre * _phasor(frequencies_hz, inward + outward) / frequencies_hz[:, None] ** 2
    return Hop(surface.grid, aim, centre, launch, arrive, tuple(exits))


def analog_beams(scene: Scene, weights: Weights) -> Array:
    """The base station's beams, the transpose of the paper's F: (M, chains, Nt)."""
    return np.asarray(weights.outer[0].reshape(-1, *scene.bs.grid.shape) / np.sqrt(scene.bs.antennas))


@dataclass(frozen=True, eq=False)
class Link:
    """What the precoder sees: `gain` (M, K, chains) over √noise, and `gram` = FᴴF (M, chains, chains)."""

    gain: Array
    gram: Array


class Channel:
    """The scene's channel at some frequencies, by default its subcarriers.

    A spherical hop is cut to the modes stronger than 1e-6 of the first. Given `beams`, it is instead
    exact, but for those beams only.
    """

    def __init__(self, scene: Scene, frequencies_hz: Array | None = None, beams: Array | None = None) -> None:
        self.scene = scene
        self.frequencies_hz = scene.band.frequencies_hz if frequencies_hz is None else frequencies_hz
        self.hops = [_hop(scene, r, self.frequencies_hz, beams) for r in range(len(scene.surfaces))]

    def cascades(self, weights: Sequence[Weights]) -> list[Array]:
        return [hop.cascade(w, len(self.scene.users)) for hop, w in zip(self.hops, weights[1:], strict=True)]

    def link(self, weights: Sequence[Weights], cascades: Sequence[Array] | None = None) -> Link:
        beams = analog_beams(self.scene, weights[0])
        gain = np.zeros((len(beams), len(self.scene.users), beams.shape[1]), complex)
        for hop, w, cascade in zip(self.hops, weights[1:], cascades or self.cascades(weights), strict=True):
            gain += cascade @ (hop.launch @ beams.mT)
            if w.stray is not None:
                gain += (w.stray * hop.centre)[:, :, None] * (hop.aim[:, None] @ beams.mT)
        return Link(gain, beams.conj() @ beams.mT)

    def pullback(
        self, weights: Sequence[Weights], cascades: Sequence[Array], by_gain: Array, by_gram: Array
    ) -> list[Weights]:
        """Sensitivities to every array's weights, from those to a Link (`by_gram` is Hermitian)."""
        beams = analog_beams(self.scene, weights[0])
        by_beams = 2 * by_gram.mT @ beams.conj()
        surfaces = []
        for hop, w, cascade in zip(self.hops, weights[1:], cascades, strict=True):
            surfaces.append(hop.pullback(w, by_gain @ (beams @ hop.launch.mT)))
            by_beams += (by_gain.mT @ cascade) @ hop.launch
            if w.stray is not None:
                by_beams += (by_gain.mT @ (w.stray * hop.centre)[:, :, None]) * hop.aim[:, None]
        return [Weights(by_beams.reshape(1, len(beams), -1) / np.sqrt(self.scene.bs.antennas)), *surfaces]


def _entries_per_subcarrier(scene: Scene) -> int:
    modes = min(scene.bs.antennas, 16) if scene.wavefront == "spherical" else 1
    return scene.bs.grid.size + sum(s.grid.size for s in scene.surfaces) * (len(scene.users) + modes + 2)


def working_scene(scene: Scene, subcarriers: int) -> Scene:
    """The scene on few enough subcarriers (at most those given, at least 4) to keep its channel in memory."""
    return scene.thinned(min(subcarriers, max(4, ENTRIES // _entries_per_subcarrier(scene))))


def search_channel(scene: Scene, fair: bool = False) -> Channel:
    """The channel on which analogue settings are searched.

    They act smoothly across the band, so 16 subcarriers stand for all; a fair objective needs enough
    of them to share among its users.
    """
    return Channel(working_scene(scene, max(16, 4 * len(scene.users) * fair)))


def frequency_blocks(scene: Scene, frequencies_hz: Array) -> Iterator[Array]:
    step = max(1, ENTRIES // 4 // _entries_per_subcarrier(scene))
    for start in range(0, len(frequencies_hz), step):
        yield frequencies_hz[start : start + step]


def exact_link(scene: Scene, responses: Sequence[Response], frequencies_hz: Array | None = None) -> Link:
    """The link with no approximation, a block of frequencies at a time, in bounded memory."""
    links = []
    for block in frequency_blocks(scene, scene.band.frequencies_hz if frequencies_hz is None else frequencies_hz):
        weights = weights_at(responses, block)
        links.append(Channel(scene, block, analog_beams(scene, weights[0])).link(weights))
    return Link(np.concatenate([x.gain for x in links]), np.concatenate([x.gram for x in links]))
