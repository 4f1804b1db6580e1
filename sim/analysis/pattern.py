"""Radiation patterns and array gains, as amplitudes: 1 is a lossless array in perfect focus."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sim.basics import Array, C, direction_cosines
from sim.channel.model import analog_beams, frequency_blocks
from sim.channel.sight import element_channel, steering, travel
from sim.dense import ChannelArrays
from sim.scene import Scene
from sim.settings import Response, Weights

_BLOCK = 2048


def _powers(step_rad: Array, count: int) -> Array:
    """exp(j·step·(n - (count-1)/2)), (count, D), by doubling: two exponentials a direction."""
    result = np.empty((count, len(step_rad)), complex)
    result[0] = np.exp(-0.5j * (count - 1) * step_rad)
    factor, done = np.exp(1j * step_rad), 1
    while done < count:
        more = min(done, count - done)
        np.multiply(result[:more], factor, out=result[done : done + more])
        factor, done = factor * factor, done + more
    return result


def array_factor(field: Array, pitch_m: tuple[float, float], frequency_hz: float, right: Array, up: Array) -> Array:
    """The far field of a rectangular array (rows, cols), toward any direction cosines.

    Rows and columns separate, so a direction costs one matrix product and no exponential per element.
    """
    wavenumber, shape = 2 * np.pi * frequency_hz / C, np.broadcast_shapes(right.shape, up.shape)
    right, up = (np.broadcast_to(cosine, shape).ravel() for cosine in (right, up))
    result = np.empty(len(right), complex)
    for start in range(0, len(right), _BLOCK):
        part = slice(start, start + _BLOCK)
        across = field @ _powers(wavenumber * pitch_m[1] * right[part], field.shape[1])
        across *= _powers(-wavenumber * pitch_m[0] * up[part], field.shape[0])
        result[part] = across.sum(0)
    return result.reshape(shape)


def _leaving(scene: Scene, index: int, weights: Weights, frequencies_hz: Array) -> Array:
    """The field (2, M, N) that leaves a surface lit from the base station's centre with a mean amplitude of 1."""
    surface = scene.surfaces[index]
    field = element_channel(scene, surface, scene.bs, frequencies_hz)
    field /= np.maximum(np.abs(field).mean(1, keepdims=True), 1e-300)
    if weights.inner is not None:
        return np.asarray(weights.outer * surface.grid.mean(weights.inner * field))
    return np.asarray(weights.outer * [weights.lit(side, field[:, None])[:, 0] for side in (0, 1)])


def _toward_user(scene: Scene, index: int, weights: Weights, leaving: Array, user: int) -> Array:
    """The field (M, N) that leaves for one user, with all that a calibration knows of the way to that user."""
    side = scene.sides[index, user]
    return np.asarray(leaving[side][:, None] * weights.onward(side, [user]))[:, 0]


def surface_pattern(
    scene: Scene,
    index: int,
    response: Response,
    side: int,
    frequencies_hz: Array,
    azimuth_deg: Array,
    elevation_deg: Array,
) -> Array:
    """Gain (M, ...) on one side. Azimuth turns from the normal toward `right`, elevation toward `up`."""
    surface = scene.surfaces[index]
    right, up, _ = direction_cosines(azimuth_deg, elevation_deg)
    weights = response.weights(frequencies_hz)
    fields = _leaving(scene, index, weights, frequencies_hz)[side] * (1 if weights.warp is None else weights.warp[side])
    fields = fields.reshape(-1, *surface.elements)
    gains = [
        array_factor(field, surface.pitch_m, f, right, up) for field, f in zip(fields, frequencies_hz, strict=True)
    ]
    return np.asarray(np.abs(gains) / surface.grid.size)


def user_pattern(scene: Scene, index: int, response: Response, user: int) -> Callable[[Array, Array], Array]:
    """The gain against azimuth° and elevation°, on a user's side and at the centre frequency.

    The curvature of the wave toward that user is taken out, so a beam that is focused on a near user shows as it
    does at the user's distance. The cells' own pattern is not in it. Where a calibration has found the user off its
    stated place, directions count from where it really is.
    """
    surface, centre = scene.surfaces[index], scene.band.center_hz
    place_m, frequencies_hz = scene.users[user].position_m, np.array([centre])
    curved_m = scene.paths_m(surface, place_m) - replace(scene, wavefront="planar").paths_m(surface, place_m)
    weights = response.weights(frequencies_hz)
    leaving = _leaving(scene, index, weights, frequencies_hz)
    field = _toward_user(scene, index, weights, leaving, user) * travel(frequencies_hz, curved_m)

    def gain(azimuth_deg: Array, elevation_deg: Array) -> Array:
        right, up, _ = direction_cosines(azimuth_deg, elevation_deg)
        factor = array_factor(field.reshape(surface.elements), surface.pitch_m, centre, right, up)
        return np.asarray(np.abs(factor) / surface.grid.size)

    return gain


def bs_pattern(scene: Scene, response: Response, frequencies_hz: Array, angle_rad: Array) -> Array:
    """Gain (M, chains, D), the angle turning from broadside toward the array's axis."""
    beams = analog_beams(scene, response.weights(frequencies_hz))
    steps = np.outer(2 * np.pi * frequencies_hz / C * scene.bs.spacing_m, np.sin(angle_rad))
    gains = [beam @ _powers(step, scene.bs.antennas) for beam, step in zip(beams, steps, strict=True)]
    return np.asarray(np.abs(gains) / np.sqrt(scene.bs.antennas))


def _given_gain(scene: Scene, channel: ChannelArrays, index: int, response: Response, user: int) -> Array:
    """On a channel of any rank: with the base station's best beam, over the bound for all shares in phase."""
    surface, side, weights = scene.surfaces[index], scene.sides[index, user], response.weights(channel.frequencies_hz)
    field, onward = channel.incoming[surface.name].mT, channel.outgoing[surface.name][:, user]
    bound = (np.abs(onward) * np.linalg.norm(field, axis=1)).sum(1)
    if weights.inner is not None:
        field = surface.grid.mean(field * weights.inner[side][:, None])
    reached = np.linalg.norm(field @ (onward * weights.outer[side])[:, :, None], axis=(1, 2))
    return np.asarray(reached / np.maximum(bound, 1e-300))


def gains_to_users(scene: Scene, index: int, response: Response, users: Sequence[int] = ()) -> Array:
    """Gain toward these users, or all, at each subcarrier, (K, M): eqs. (6), (9) and (11) over their greatest value."""
    users = users or range(len(scene.users))
    if scene.channel is not None:
        return np.array([_given_gain(scene, scene.channel, index, response, user) for user in users])
    surface, gains = scene.surfaces[index], []
    for block in frequency_blocks(scene, scene.band.frequencies_hz):
        leaving = _leaving(scene, index, weights := response.weights(block), block)
        ways = (
            (element_channel(scene, surface, scene.users[k], block), _toward_user(scene, index, weights, leaving, k))
            for k in users
        )
        gains.append([np.abs((way * field).sum(1)) / np.maximum(np.abs(way).sum(1), 1e-300) for way, field in ways])
    return np.concatenate(gains, axis=1)


def surface_gain(scene: Scene, index: int, response: Response, user: int) -> Array:
    """Gain toward one user at each subcarrier, (M,)."""
    return np.asarray(gains_to_users(scene, index, response, [user])[0])


def bs_gain(scene: Scene, response: Response) -> Array:
    """Each chain's gain toward each surface for the power that it radiates, (M, chains, R)."""
    gains = []
    for block in frequency_blocks(scene, scene.band.frequencies_hz):
        beams = analog_beams(scene, response.weights(block))
        aims = np.stack([steering(scene, surface, block) for surface in scene.surfaces], axis=2)
        gains.append(np.abs(beams @ aims) / np.maximum(np.linalg.norm(beams, axis=2, keepdims=True), 1e-30))
    return np.asarray(np.concatenate(gains) / np.sqrt(scene.bs.antennas))
