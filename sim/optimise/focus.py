"""Closed-form phases and delays, eqs. (32) to (38) as corrected in docs/model.md."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sim.basics import Array, C, Side
from sim.channel.model import ChannelModel, analog_beams
from sim.channel.sight import path_gain
from sim.scene import Grid, Scene
from sim.settings import ArraySettings, weights_at


@dataclass(frozen=True)
class Plan:
    """The surface that each chain aims at, and the users that each surface serves."""

    aims: tuple[int, ...]
    served: tuple[tuple[int, ...], ...]


def worth_of(scene: Scene, gains: Array) -> Array:
    """The weighted rate (..., K) of each user with one surface's share of the power, at these SNRs per watt."""
    power_w = scene.power_w / scene.band.subcarriers / len(scene.surfaces)
    return np.asarray(np.log1p(gains * power_w) * [user.weight for user in scene.users])


def paper_plan(scene: Scene) -> Plan:
    """One user on each side of each surface, matched for the greatest total worth.

    A side for which no user is left serves its best one too. The chains go round the useful surfaces, best first.
    """
    from scipy.optimize import linear_sum_assignment

    worth, count = worth_of(scene, path_gain(scene)), len(scene.surfaces)
    by_side = np.concatenate([worth * (scene.sides == side) for side in Side])
    chosen = by_side.argmax(1)
    sides, users = linear_sum_assignment(by_side, maximize=True)
    useful = by_side[sides, users] > 0
    chosen[sides[useful]] = users[useful]
    served = [(int(user),) if row[user] > 0 else () for row, user in zip(by_side, chosen, strict=True)]
    ranked = [int(r) for r in np.argsort(-worth.max(1), kind="stable") if worth[r].any()] or [0]
    aims = sorted(ranked[chain % len(ranked)] for chain in range(scene.bs.rf_chains))
    return Plan(tuple(aims), tuple(served[r] + served[count + r] for r in range(count)))


def _equalising_delays(grid: Grid, path_m: Array, rows: int) -> Array:
    """Delays (S,) that make the groups' mean paths equal; the least in each of `rows` rows is 0."""
    if not grid.has_delays:
        return np.zeros(grid.group_count)
    mean = (grid.gather(path_m) / grid.group_size).reshape(rows, -1)
    return np.asarray((mean.max(1, keepdims=True) - mean) / C).ravel()


def focus_bs(scene: Scene, aims: tuple[int, ...], stagger: bool = False) -> ArraySettings:
    """Delays carry each sub-array's mean path, phases the rest.

    Phases are exact at the centre frequency. With `stagger`, chains that aim at one surface are each
    exact in another part of the band, so that the precoder can blend away the beam split that is left.
    """
    bs, band = scene.bs, scene.band
    centres = [surface.position_m for surface in scene.surfaces]
    paths = np.array([scene.paths_m(bs, centre) - math.dist(centre, bs.position_m) for centre in centres])[list(aims)]
    delay = _equalising_delays(bs.grid, paths.ravel(), bs.rf_chains)
    time = paths / C + bs.grid.spread(delay).reshape(paths.shape)
    phase = 2 * np.pi * band.center_hz * time
    if stagger:
        place = np.array([(aims[:chain].count(r) + 0.5) / aims.count(r) - 0.5 for chain, r in enumerate(aims)])
        phase += 2 * np.pi * band.bandwidth_hz * place[:, None] * (time - time.mean(1, keepdims=True))
    phase = phase.reshape(1, -1) % (2 * np.pi)
    return ArraySettings(bs.grid, np.zeros_like(phase), phase, np.ones_like(phase), delay[None])


def focus_surface(scene: Scene, index: int, served: tuple[int, ...]) -> ArraySettings:
    """Each side in focus on its users, with energy shared by their number.

    The phases cancel the whole path at the centre frequency, so surfaces that serve one user add
    coherently. Several users on a side get the phase of the sum of their beams.
    """
    surface = scene.surfaces[index]
    grid, wavenumber = surface.grid, 2 * np.pi / scene.band.wavelength_m
    phase1, phase2, amplitude = np.zeros((3, 2, grid.size))
    delay = np.zeros((2, grid.group_count))
    inward = scene.paths_m(surface, scene.bs.position_m)
    shared = grid.mean(inward)
    for side in surface.usable_sides:
        users = [k for k in served if scene.sides[index, k] == side]
        if not users:
            continue
        paths = shared + np.array([scene.paths_m(surface, scene.users[k].position_m) for k in users])
        delay[side] = _equalising_delays(grid, paths.mean(0), 1)
        phase1[side] = wavenumber * (inward - shared)
        phase2[side] = np.angle(np.exp(1j * wavenumber * (paths + C * grid.spread(delay[side]))).sum(0))
        amplitude[side] = np.sqrt(len(users) / len(served))
    return ArraySettings(grid, phase1 % (2 * np.pi), phase2 % (2 * np.pi), amplitude, delay)


def focus(scene: Scene, plan: Plan, stagger: bool = False) -> tuple[ArraySettings, ...]:
    surfaces = (focus_surface(scene, r, served) for r, served in enumerate(plan.served))
    return (focus_bs(scene, plan.aims, stagger), *surfaces)


def in_phase_with_direct(channel: ChannelModel, arrays: tuple[ArraySettings, ...]) -> tuple[ArraySettings, ...]:
    """Each side of each surface turned as a whole, so that it adds to its users' direct paths."""
    if channel.direct is None:
        return arrays
    weights = weights_at(arrays, channel.frequencies_hz)
    beams, turned = analog_beams(channel.scene, weights[0]).mT, [arrays[0]]
    for hop, cascade, array in zip(channel.hops, channel.cascades(weights), arrays[1:], strict=True):
        overlap = ((channel.direct @ beams) * (cascade @ hop.launch @ beams).conj()).sum((0, 2))
        phase = array.phase2_rad.copy()
        for out in hop.exits:
            phase[out.side] += np.angle(overlap[out.users].sum())
        turned.append(replace(array, phase2_rad=phase % (2 * np.pi)))
    return tuple(turned)
