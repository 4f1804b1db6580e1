"""The line of sight between the base station, the surfaces' elements and the users.

Between two elements the field gain is c/(4πf·d) · exp(-κd/2) · exp(-j2πf·path/c), eq. (2), times the square root of
the power gain at each end. Frequency is the first axis of every result.
"""

import math
from collections.abc import Sequence

import numpy as np

from sim.basics import Array, C, phasor
from sim.scene import BaseStation, Scene, Surface, User

End = BaseStation | User
"""What stands at the far end of a hop from a surface."""
_CACHED_ENTRIES = 1 << 17
"""Complex numbers (2 MB) that stay in a processor's cache from when they are made until they are used."""
_WORTH_STEPPING = 100
"""With fewer paths than this, a product for each frequency costs more in calls than the exponentials do."""


def spreading(scene: Scene, distance_m: Array | float) -> Array:
    """Free-space amplitude times frequency, c/(4πd)·exp(-κd/2)."""
    return np.asarray(C / (4 * np.pi * distance_m) * np.exp(-scene.absorption_per_m * distance_m / 2))


def travel(frequencies_hz: Array, path_m: Array, level: Array | float = 1.0) -> Array:
    """level·exp(-j2πf·path/c), (M, *path.shape).

    From one evenly spaced frequency to the next is one product, where an exponential costs twenty.
    """
    count, per_hz = len(frequencies_hz), np.asarray(path_m) * (-2 * np.pi / C)
    if count < 3 or per_hz.size < _WORTH_STEPPING or not _is_even(frequencies_hz):
        return np.asarray(level * phasor(np.multiply.outer(frequencies_hz, per_hz)))
    result = np.empty((count, *per_hz.shape), complex)
    result[0] = level * phasor(frequencies_hz[0] * per_hz)
    factor = phasor((frequencies_hz[-1] - frequencies_hz[0]) / (count - 1) * per_hz)
    for at in range(1, count):
        np.multiply(result[at - 1], factor, out=result[at])
    return result


def _is_even(frequencies_hz: Array) -> bool:
    return bool(np.ptp(np.diff(frequencies_hz)) < 1e-15 * frequencies_hz[0])


def antenna_gain(scene: Scene, surface: Surface, end: End) -> Array:
    """The end's power gain toward each element (N,), or for a planar wavefront toward the surface's centre (1,)."""
    if end.antenna.toward_m is None:  # the same all round, so no direction need be worked out
        count = surface.grid.size if scene.wavefront == "spherical" else 1
        return end.antenna.gain_toward(end.position_m, surface.offsets_m[:count])
    return end.antenna.gain_toward(end.position_m, _targets_m(scene, surface))


def cell_gain(scene: Scene, surface: Surface, end: End) -> Array:
    """Each cell's power gain toward the end at the centre frequency: 1, or for an aperture 4π·A·|cos θ|/λ²."""
    distance_m = np.linalg.norm(_targets_m(scene, surface) - end.position_m, axis=1)
    return _cell_gain(scene, surface, abs(surface.height_of(end.position_m)) / distance_m)


def _cell_gain(scene: Scene, surface: Surface, cosine: Array) -> Array:
    if surface.element == "isotropic":
        return np.ones(1)
    return np.asarray(4 * np.pi * math.prod(surface.pitch_m) * cosine / scene.band.wavelength_m**2)


def _targets_m(scene: Scene, surface: Surface) -> Array:
    return np.asarray(surface.position_m + (surface.offsets_m if scene.wavefront == "spherical" else np.zeros((1, 3))))


def _field_gain(scene: Scene, surface: Surface, end: End) -> Array:
    return np.asarray(np.sqrt(antenna_gain(scene, surface, end) * cell_gain(scene, surface, end)))


def _roll_off(scene: Scene, surface: Surface, frequencies_hz: Array) -> Array:
    """Free space falls as 1/f; an aperture's gain rises as f, which makes up for it."""
    flat = np.full(len(frequencies_hz), scene.band.center_hz)
    return np.asarray(1 / (flat if surface.element == "aperture" else frequencies_hz))


def element_channels(scene: Scene, surface: Surface, ends: Sequence[End], frequencies_hz: Array) -> Array:
    """The channel between each end's centre and each element of a surface, (M, ends, N)."""
    toward_m = np.array([end.position_m for end in ends]) - surface.position_m
    right_m, up_m, height_m = (toward_m @ surface.axes.T).T[:, :, None, None]
    local_m = surface.offsets_m.reshape(*surface.elements, 3)
    across_m, down_m = local_m[0] @ surface.axes[0], local_m[:, :1] @ surface.axes[1]
    if is_spherical := scene.wavefront == "spherical":
        distance_m = np.sqrt((right_m - across_m) ** 2 + ((up_m - down_m) ** 2 + height_m**2))
    else:
        distance_m = np.sqrt(right_m**2 + up_m**2 + height_m**2)
    gain = np.array([antenna_gain(scene, surface, end) for end in ends]).reshape(distance_m.shape)
    level = spreading(scene, distance_m) * np.sqrt(gain * _cell_gain(scene, surface, np.abs(height_m) / distance_m))
    roll_off = _roll_off(scene, surface, frequencies_hz)[:, None, None, None]
    if is_spherical:
        result = travel(frequencies_hz, distance_m, level)
        result *= roll_off
    else:  # a plane wave is a factor for the row times one for the column
        by_row = travel(frequencies_hz, distance_m - down_m * up_m / distance_m, level) * roll_off
        result = by_row * travel(frequencies_hz, -across_m * right_m / distance_m)
    return result.reshape(len(frequencies_hz), len(ends), -1)


def element_channel(scene: Scene, surface: Surface, end: End, frequencies_hz: Array) -> Array:
    """The channel between the end's centre and each element of a surface, (M, N)."""
    return np.asarray(element_channels(scene, surface, [end], frequencies_hz)[:, 0])


def steering(scene: Scene, surface: Surface, frequencies_hz: Array) -> Array:
    """The phase from each antenna to a surface's centre, relative to the array's centre, (M, Nt)."""
    path_m = scene.paths_m(scene.bs, surface.position_m)
    return travel(frequencies_hz, path_m - math.dist(scene.bs.position_m, surface.position_m))


def spherical_rows(scene: Scene, surface: Surface, elements: Array, frequencies_hz: Array) -> Array:
    """The channel (M, Nt, len(elements)) over each exact distance, without any gain and times f."""
    antennas_m = scene.bs.offsets_m + np.subtract(scene.bs.position_m, surface.position_m)
    offsets_m = surface.offsets_m[elements]
    distance_m = np.sqrt(sum((antennas_m[:, None, axis] - offsets_m[:, axis]) ** 2 for axis in range(3)))
    return travel(frequencies_hz, distance_m, spreading(scene, distance_m))


def spherical_arrivals(scene: Scene, surface: Surface, frequencies_hz: Array, beams: Array) -> Array:
    """The field (M, q, N) that beams (M, q, Nt) cause at the elements, a block of elements at a time."""
    size = surface.grid.size
    arrive = np.empty((*beams.shape[:2], size), complex)
    step = max(_CACHED_ENTRIES // (scene.bs.antennas * len(frequencies_hz)), 16)
    for start in range(0, size, step):
        block = np.arange(start, min(start + step, size))
        arrive[:, :, start : start + step] = beams @ spherical_rows(scene, surface, block, frequencies_hz)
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
    """The path (M, K) to each user through one isotropic element at the surface's centre.

    It has no antenna's gain, but the measured level of each user's link, as every path to that user has.
    """
    inward_m = math.dist(scene.bs.position_m, surface.position_m)
    outward_m = np.array([math.dist(user.position_m, surface.position_m) for user in scene.users])
    level = spreading(scene, inward_m) * spreading(scene, outward_m) / frequencies_hz[:, None] ** 2
    level = level * np.sqrt([user.antenna.level for user in scene.users])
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
