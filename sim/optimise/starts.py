"""Where the joint search starts, beyond the sharp focus that the geometry gives."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sim.basics import Array, C, phasor
from sim.channel.model import ChannelModel, analog_beams
from sim.optimise.focus import Plan
from sim.scene import Scene
from sim.settings import ArraySettings, delay_factor

Arrays = tuple[ArraySettings, ...]
_WIDTHS = (0.5, 1.0, 2.0)
_STRONG_PATHS = 6


def _lag_s(scene: Scene, index: int, user: int, array: ArraySettings) -> Array:
    """How much later than the mean each element's share reaches the user, delay lines included, (N,)."""
    surface = scene.surfaces[index]
    path_m = scene.paths_m(surface, scene.bs.position_m) + scene.paths_m(surface, scene.users[user].position_m)
    lag_s = path_m / C + array.grid.spread(array.delay_s[scene.sides[index, user]])
    return np.asarray(lag_s - lag_s.mean())


def _widening_rad(scene: Scene, index: int, user: int, array: ArraySettings) -> Array:
    """A quadratic phase (N,) that spreads a beam over the band's split and over the error of the user's position."""
    surface, target = scene.surfaces[index], scene.users[user]
    lag_s = _lag_s(scene, index, user, array)
    chirp = np.pi * scene.band.bandwidth_hz * lag_s**2 / max(float(np.ptp(lag_s)), 1e-30)
    error_rad = target.uncertainty_m / np.sqrt(3) / np.linalg.norm(np.subtract(target.position_m, surface.position_m))
    across_m = surface.offsets_m @ surface.axes[:2].T
    lens = (across_m**2 / np.maximum(across_m.max(0), 1e-30)).sum(1) * error_rad * 2 * np.pi / scene.band.wavelength_m
    return np.asarray(chirp + lens)


def widened(scene: Scene, plan: Plan, arrays: Arrays) -> Iterator[Arrays]:
    """The focused beams made wider by a few amounts; none where the band or the error is too small to matter."""
    bends = [np.zeros_like(array.phase2_rad) for array in arrays]
    for index, served in enumerate(plan.served):
        for user in served:
            bends[index + 1][scene.sides[index, user]] = _widening_rad(scene, index, user, arrays[index + 1])
    if max(bend.max() for bend in bends) > 0.7:
        for width in _WIDTHS:
            yield tuple(
                replace(a, phase2_rad=a.phase2_rad + width * bend) for a, bend in zip(arrays, bends, strict=True)
            )


def _strong_mixture(rows: Array, rng: np.random.Generator | None) -> Array:
    """The strongest direction among the rows (M, N) or, with `rng`, a random mixture of the strong ones."""
    sample = rows[:: -(-len(rows) // 256)]
    strength, mixtures = np.linalg.eigh(sample @ sample.conj().T)
    shares = np.zeros(len(strength), complex)
    shares[-1] = 1
    if rng is not None:
        count = min(_STRONG_PATHS, len(strength))
        shares[-count:] = rng.normal(size=2 * count).view(complex)
    return np.asarray((mixtures @ shares).conj() @ sample)


def matched(channel: ChannelModel, plan: Plan, arrays: Arrays, rng: np.random.Generator | None) -> Arrays:
    """Phases matched to the channel itself, for the plan's users; the delays stay as in `arrays`.

    Without `rng` they follow the strongest path. With it, each beam is a random mixture of strong paths at a random
    phase, and several users' beams on a side add up differently each time.
    """
    scene, frequencies_hz, bs = channel.scene, channel.frequencies_hz, arrays[0]
    if scene.channel is not None and scene.bs.antennas > 1:
        lines = bs.grid.spread(delay_factor(frequencies_hz, bs.delay_s))[0].reshape(-1, *bs.grid.shape)
        phases = []
        for chain, aim in enumerate(plan.aims):
            hop = channel.hops[aim]
            rows = (hop.arrive.mT @ hop.launch * lines[:, chain, None]).reshape(-1, scene.bs.antennas)
            phases.append(-np.angle(_strong_mixture(rows[:: max(1, len(rows) // 251)], rng)))
        bs = replace(bs, phase2_rad=np.reshape(phases, (1, -1)))
    beams, found = analog_beams(scene, bs.weights(frequencies_hz)), [bs]
    for index, (hop, served, array) in enumerate(zip(channel.hops, plan.served, arrays[1:], strict=True)):
        beam = beams[:, plan.aims.index(index) if index in plan.aims else 0, :, None]
        weights = replace(array, phase2_rad=0 * array.phase2_rad, amplitude=np.ones_like(array.amplitude)).weights(
            frequencies_hz
        )
        phase = array.phase2_rad.copy()
        for out in hop.exits:
            leaving = ((hop.launch @ beam).mT @ hop.incident(weights, out.side))[:, 0] * weights.outer[out.side]
            mixtures = [
                _strong_mixture(out.channel[:, at] * leaving, rng) for at, k in enumerate(out.users) if k in served
            ]
            if mixtures:
                phase[out.side] = -np.angle(phasor(np.angle(mixtures)).sum(0))
        found.append(replace(array, phase2_rad=phase))
    return tuple(found)
