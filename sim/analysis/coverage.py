"""The power that arrives anywhere in the room."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sim.basics import Array, squared
from sim.channel.model import exact_channel
from sim.scene import Scene, User
from sim.settings import Response

_POINTS_AT_ONCE, _MOST_SUBCARRIERS = 512, 8


def _is_free(scene: Scene, points_m: Array) -> Array:
    """Whether each point is off every surface's plane, and a wavelength or more from its centre."""
    free = np.ones(len(points_m), bool)
    for surface in scene.surfaces:
        local = (points_m - surface.position_m) @ surface.axes.T
        free &= (np.abs(local[:, 2]) > 1e-6) & (np.linalg.norm(local, axis=1) > scene.band.wavelength_m)
    return free


def received_w(scene: Scene, arrays: Sequence[Response], precoder: Array, points_m: Array) -> Array:
    """All streams' power (P,) at isotropic antennas, through the surfaces; NaN where no antenna can stand.

    Up to eight subcarriers stand for the band, each with the power of those nearest to it.
    """
    parts = np.array_split(np.arange(scene.band.subcarriers), min(_MOST_SUBCARRIERS, scene.band.subcarriers))
    sent = squared(precoder).sum((1, 2))
    chosen = [part[(sent[part] / (1 + np.abs(part - part.mean()))).argmax()] for part in parts]
    scale = np.array([sent[part].sum() for part in parts]) / np.maximum(sent[chosen], 1e-300)
    power_w, free = np.full(len(points_m), np.nan), np.flatnonzero(_is_free(scene, points_m))
    for start in range(0, len(free), _POINTS_AT_ONCE):
        block = free[start : start + _POINTS_AT_ONCE]
        probes = tuple(User("", tuple(point)) for point in points_m[block].tolist())
        gain = exact_channel(replace(scene, users=probes), arrays, scene.band.frequencies_hz[chosen]).gain
        power_w[block] = scale @ squared(gain @ precoder[chosen]).sum(2) * scene.noise_w
    return power_w
