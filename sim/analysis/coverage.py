"""The power that arrives anywhere in the room."""

from collections.abc import Sequence

import numpy as np

from sim.basics import Array, squared
from sim.channel.model import ChannelModel, analog_beams
from sim.channel.sight import element_channels
from sim.scene import Scene, User
from sim.settings import Response, weights_at

_MOST_SUBCARRIERS = 8
_ENTRIES = 1 << 15
"""Points times elements that are worked on at once, which keeps their channel in a processor's cache."""


def _is_free(scene: Scene, points_m: Array) -> Array:
    """Whether each point is off every surface's plane, and a wavelength or more from its centre."""
    free = np.ones(len(points_m), bool)
    for surface in scene.surfaces:
        local = (points_m - surface.position_m) @ surface.axes.T
        free &= (np.abs(local[:, 2]) > 1e-6) & (np.linalg.norm(local, axis=1) > scene.band.wavelength_m)
    return free


def _standing_for_the_band(sent_w: Array) -> tuple[Array, Array]:
    """Some subcarriers, each with the factor from its power to that of its part of the band.

    They are evenly spaced, which makes their channel quick to compute, unless one is sent far less than its part.
    """
    even = np.arange(0, len(sent_w), -(-len(sent_w) // _MOST_SUBCARRIERS))
    even += (len(sent_w) - 1 - even[-1]) // 2
    part_of = np.abs(np.arange(len(sent_w))[:, None] - even).argmin(1)
    chosen, scale = [], []
    for number, middle in enumerate(even):
        part = np.flatnonzero(part_of == number)
        used = part[sent_w[part] >= sent_w[part].mean() / 2]
        chosen.append(used[np.abs(used - middle).argmin()])
        scale.append(sent_w[part].sum() / max(sent_w[chosen[-1]], 1e-300))
    return np.array(chosen), np.array(scale)


def _leaving(scene: Scene, arrays: Sequence[Response], precoder: Array, frequencies_hz: Array) -> list[Array]:
    """For each surface, the field (2, M, N, chains) that leaves its elements on each side, with all streams' power."""
    weights = weights_at(arrays, frequencies_hz)
    beams = analog_beams(scene, weights[0])
    # The streams' powers add, so as many streams as there are chains can stand for all.
    mixed = np.asarray(np.linalg.qr(precoder.conj().mT, "r")).conj().mT
    found = []
    for hop, own in zip(ChannelModel(scene, frequencies_hz, weights).hops, weights[1:], strict=True):
        outer = own.outer if own.warp is None else own.outer * own.warp
        sides = [(hop.incident(own, side) * outer[side][:, None]).mT for side in (0, 1)]
        found.append(np.array(sides) @ (own.beamed(hop.launch) @ beams.mT @ mixed))
    return found


def received_w(scene: Scene, arrays: Sequence[Response], precoder: Array, points_m: Array) -> Array:
    """All streams' power (P,) at isotropic antennas, through the surfaces; NaN where no antenna can stand.

    Up to eight subcarriers stand for the band, each with the power of those nearest to it.
    """
    chosen, scale = _standing_for_the_band(squared(precoder).sum((1, 2)))
    power_w, free = np.full(len(points_m), np.nan), np.flatnonzero(_is_free(scene, points_m))
    frequencies_hz, step = (
        scene.band.frequencies_hz[chosen],
        max(_ENTRIES // max(s.grid.size for s in scene.surfaces), 1),
    )
    leaving = _leaving(scene, arrays, precoder[chosen], frequencies_hz)
    for start in range(0, len(free), step):
        block = free[start : start + step]
        probes, field = [User("", tuple(point)) for point in points_m[block].tolist()], np.zeros(1)
        for surface, sides in zip(scene.surfaces, leaving, strict=True):
            reflected, transmitted = element_channels(scene, surface, probes, frequencies_hz) @ sides
            is_in_front = (points_m[block] - surface.position_m) @ surface.axes[2] > 0
            field = field + np.where(is_in_front[:, None], reflected, transmitted)
        power_w[block] = scale @ squared(field).sum(2)
    return power_w
