"""The line of sight between the base station, the surfaces' elements and the users.

Between two elements the field gain is c/(4πf·d) · exp(-κd/2) · exp(-j2πf·path/c), eq. (2), times the square root of
the power gain at each end. Frequency is the first axis of every result.
"""

import math
from collections.abc import Iterator

import numpy as np

from sim.basics import Array, C, phasor
from sim.scene import BaseStation, Scene, Surface, User

End = BaseStation | User
"""What stands at the far end of a hop from a surface."""


def spreading(scene: Scene, distance_m: Array | float) -> Array:
    """Free-space amplitude times frequency, c/(4πd)·exp(-κd/2)."""
    return np.asarray(C / (4 * np.pi * distance_m) * np.exp(-scene.absorption_per_m * distance_m / 2))


def travel(frequencies_hz: Array, path_m: Array) -> Array:
    """exp(-j2πf·path/c), (M, *path.shape)."""
    return phasor(np.multiply.outer(frequencies_hz * (-2 * np.pi / C), path_m))


def antenna_gain(scene: Scene, surface: Surface, end: End) -> Array:
    """The end's power gain toward each element (N,), or for a planar wavefront toward the surface's centre (1,)."""
    return end.antenna.gain_toward(end.position_m, _targets_m(scene, surface))


def cell_gain(scene: Scene, surface: Surface, end: End) -> Array:
    """Each cell's power gain toward the end at the centre frequency: 1, or for an aperture 4π·A·|cos θ|/λ²."""
    if surface.element == "isotropic":
        return np.ones(1)
    distance_m = np.linalg.norm(_targets_m(scene, surface) - end.position_m, axis=1)
    cosine = abs(surface.height_of(end.position_m)) / distance_m
    return np.asarray(4 * np.pi * math.prod(surface.pitch_m) * cosine / scene.band.wavelength_m**2)


def _targets_m(scene: Scene, surface: Surface) -> Array:
    return np.asarray(surface.position_m + (surface.offsets_m if scene.wavefront == "spherical" else np.zeros((1, 3))))


def _field_gain(scene: Scene, surface: Surface, end: End) -> Array:
    return np.asarray(np.sqrt(antenna_gain(scene, surface, end) * cell_gain(scene, surface, end)))


def _roll_off(scene: Scene, surface: Surface, frequencies_hz: Array) -> Array:
    """Free space falls as 1/f; an aperture's gain rises as f, which makes up for it."""
    flat = np.full(len(frequencies_hz), scene.band.center_hz)
    return np.asarray(1 / (flat if surface.element == "aperture" else frequencies_hz))


def element_channel(scene: Scene, surface: Surface, end: End, frequencies_hz: Array) -> Array:
    """The channel between the end's centre and each element of a surface, (M, N)."""
    path_m, gain = scene.paths_m(surface, end.position_m), _field_gain(scene, surface, end)
    roll_off = _roll_off(scene, surface, frequencies_hz)[:, None]
    if scene.wavefront == "spherical":
        return np.asarray(travel(frequencies_hz, path_m) * (spreading(scene, path_m) * gain * roll_off))
    # A plane wave is a factor for the row times one for the column.
    path_m, level = path_m.reshape(surface.elements), spreading(scene, math.dist(end.position_m, surface.position_m))
    down = travel(frequencies_hz, path_m[:, 0]) * (level * gain * roll_off)
    across = travel(frequencies_hz, path_m[0] - path_m[0, 0])
    return np.asarray(down[:, :, None] * across[:, None]).reshape(len(frequencies_hz), -1)


def steering(scene: Scene, surface: Surface, frequencies_hz: Array) -> Array:
    """The phase from each antenna to a surface's centre, relative to the array's centre, (M, Nt)."""
    path_m = scene.paths_m(scene.bs, surface.position_m)
    return travel(frequencies_hz, path_m - math.dist(scene.bs.position_m, surface.position_m))


def spherical_rows(scene: Scene, surface: Surface, elements: Array, frequencies_hz: Array) -> Iterator[Array]:
    """The channel (Nt, len(elements)) over each exact distance, without any gain and times f, at each f in turn.

    From one evenly spaced frequency to the next is one product, where an exponential costs twenty.
    """
    antennas_m = scene.bs.offsets_m + np.subtract(scene.bs.position_m, surface.position_m)
    offsets_m = surface.offsets_m[elements]
    distance_m = np.sqrt(sum((antennas_m[:, None, axis] - offsets_m[:, axis]) ** 2 for axis in range(3)))
    rows = spreading(scene, distance_m) * travel(frequencies_hz[:1], distance_m)[0]
    yield rows
    last_hz, factor = np.nan, rows
    for step_hz in np.diff(frequencies_hz):
        if not abs(step_hz - last_hz) < 1e-15 * frequencies_hz[0]:
            last_hz, factor = step_hz, travel(np.array([step_hz]), distance_m)[0]
        rows = rows * factor
        yield rows


def spherical_arrivals(scene: Scene, surface: Surface, frequencies_hz: Array, beams: Array) -> Array:
    """The field (M, q, N) that beams (M, q, Nt) cause at the elements, a block of elements at a time."""
    size = surface.grid.size
    arrive = np.empty((*beams.shape[:2], size), complex)
    for block in np.array_split(np.arange(size), -(-size * scene.bs.antennas // (1 << 14))):
        for m, rows in enumerate(spherical_rows(scene, surface, block, frequencies_hz)):
            arrive[m][:, block] = beams[m] @ rows
    arrive *= _roll_off(scene, surface, frequencies_hz)[:, None, None] * _field_gain(scene, surface, scene.bs)
    return arrive


def direct_gains(scene: Scene, user: User) -> tuple[float, float]:
    """The power gains of the base station's antenna and the user's, toward each other."""
    ends = ((scene.bs, user), (user, scene.bs))
    sent, heard = (a.antenna.gain_toward(a.position_m, np.array([b.position_m]))[0] for a, b in ends)
    return float(sent), float(heard)


def direct_channel(scene: Scene, frequencies_hz: Array) -> Array:
    """From each antenna straight to each user, (M, K, Nt)."""
    channel = np.zeros((len(frequencies_hz), len(scene.users), scene.bs.antennas), complex)
    for k, user in enumerate(scene.users):
        if user.direct_loss_db is not None:
            path_m = scene.paths_m(scene.bs, user.position_m)
            distance_m = path_m if scene.wavefront == "spherical" else math.dist(scene.bs.position_m, user.position_m)
            level = np.sqrt(math.prod(direct_gains(scene, user))) * 10 ** (-user.direct_loss_db / 20)
            channel[:, k] = (
                travel(frequencies_hz, path_m) * level * spreading(scene, distance_m) / frequencies_hz[:, None]
            )
    return channel


def centre_path(scene: Scene, surface: Surface, frequencies_hz: Array) -> Array:
    """The path to each user through one isotropic element at the surface's centre, without any gain, (M, K)."""
    inward_m = math.dist(scene.bs.position_m, surface.position_m)
    outward_m = np.array([math.dist(user.position_m, surface.position_m) for user in scene.users])
    level = spreading(scene, inward_m) * spreading(scene, outward_m) / frequencies_hz[:, None] ** 2
    return np.asarray(level * travel(frequencies_hz, inward_m + outward_m))


def _focused_field(scene: Scene, surface: Surface) -> Array:
    """The field gain (K,) from one antenna when every element's share arrives in phase."""
    if scene.channel is not None:
        arriving = np.sqrt(np.mean(np.abs(scene.channel.incoming[surface.name]) ** 2, axis=2))
        return np.asarray(
            np.einsum("mkn,mn->k", np.abs(scene.channel.outgoing[surface.name]), arriving) / len(arriving)
        )
    inward = _field_gain(scene, surface, scene.bs)
    gains = np.array([np.mean(inward * _field_gain(scene, surface, user)) for user in scene.users])
    return np.asarray(abs(centre_path(scene, surface, np.array([scene.band.center_hz]))[0]) * gains * surface.grid.size)


def path_gain(scene: Scene) -> Array:
    """The SNR per watt of each user through each surface when all is in focus, (R, K)."""
    fields = np.array([_focused_field(scene, surface) for surface in scene.surfaces])
    return np.asarray(fields**2 * scene.reach * scene.bs.antennas / scene.noise_w)


def direct_gain(scene: Scene) -> Array:
    """The SNR per watt of each user over the direct path alone, with the base station in focus on it, (K,)."""
    direct = direct_channel(scene, np.array([scene.band.center_hz])) if scene.channel is None else scene.channel.direct
    return np.asarray((np.abs(direct) ** 2).sum(2).mean(0) / scene.noise_w)


def reachable(scene: Scene) -> Array:
    """Whether any signal can get to each user, (K,)."""
    return np.asarray(path_gain(scene).max(0) + direct_gain(scene) > 1e-30 / scene.power_w)
