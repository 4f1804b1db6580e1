"""Where the joint search starts: who is served by which surface and where in the band, and arrays aimed for that."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sim.basics import Array, phasor, squared
from sim.channel.model import ChannelModel, analog_beams
from sim.optimise.allocation import in_blocks
from sim.optimise.focus import Plan, focus, in_phase_with_direct, worth_of
from sim.optimise.joint import longest_delay_s
from sim.optimise.leap import pulled, tied
from sim.rates import Objective
from sim.scene import Scene, Surface
from sim.settings import ArraySettings, delay_factor

Arrays = tuple[ArraySettings, ...]
_WIDTHS = (0.5, 1.0, 2.0)
_STRONG_PATHS = 6


@dataclass(frozen=True)
class Streams:
    """For each stream, the `surfaces` that carry it, and the `queues` of users who share it across the band."""

    surfaces: tuple[tuple[int, ...], ...]
    queues: tuple[tuple[int, ...], ...]

    @classmethod
    def drawn(
        cls, scene: Scene, objective: Objective, gains: Array, count: int, blur: float, rng: np.random.Generator
    ) -> "Streams":
        """Users assigned to `count` streams for the greatest worth, with their `gains` (R, K) blurred at random.

        `blur` is the deviation of the gains' logarithm. A fair objective seats all users, and the sum rate one for
        each stream.
        """
        from scipy.optimize import linear_sum_assignment

        gains, users = gains * np.exp(rng.normal(0, blur, gains.shape)), np.flatnonzero(objective.weights)
        ranked = np.argsort(-worth_of(scene, gains).max(1), kind="stable").tolist()
        surfaces = [ranked[stream % len(ranked) :: count] for stream in range(count)]
        worth = worth_of(scene, np.array([np.sqrt(gains[own]).sum(0) ** 2 for own in surfaces]))[:, users]
        seats = -(-len(users) // count) + rng.integers(2) if objective.is_fair else 1
        taken, seated = linear_sum_assignment(worth.repeat(seats, axis=0), maximize=True)
        stream_of = np.where(worth[taken // seats, seated] > 0, taken // seats, worth[:, seated].argmax(0))
        queues = [_ordered(scene, users[seated[stream_of == stream]], rng) for stream in range(count)]
        pairs = sorted((tuple(own), queue) for own, queue in zip(surfaces, queues, strict=True) if queue)
        return cls(*zip(*pairs, strict=True))

    def queues_of(self, surface: int) -> list[tuple[int, ...]]:
        return [queue for own, queue in zip(self.surfaces, self.queues, strict=True) if surface in own] or [
            *self.queues
        ]

    def plan(self, scene: Scene) -> Plan:
        """The chains go first to each stream's best surface, and then round the others."""
        turns = [own[at] for at in range(len(scene.surfaces)) for own in self.surfaces if at < len(own)]
        aims = sorted(turns[chain % len(turns)] for chain in range(scene.bs.rf_chains))
        served = (
            tuple(user for queue in self.queues_of(index) for user in queue if reaches[user])
            for index, reaches in enumerate(scene.reach)
        )
        return Plan(tuple(aims), tuple(served))


def _ordered(scene: Scene, users: Array, rng: np.random.Generator) -> tuple[int, ...]:
    """The users at random or, as often, along a random direction: a delay across a surface sweeps its beam that way.

    Up to four users have so few orders that chance alone finds the best.
    """
    places_m = np.reshape([scene.users[user].position_m for user in users], (-1, 3))
    keys = places_m @ rng.normal(size=3) if len(scene.users) > 4 and rng.integers(2) else rng.random(len(users))
    return tuple(users[np.argsort(keys)].tolist())


def widened(scene: Scene, plan: Plan, arrays: Arrays) -> Iterator[Arrays]:
    """The focused beams spread over the errors of their users' positions, by a few amounts, as by a diverging lens."""
    bends = [np.zeros_like(array.phase2_rad) for array in arrays]
    for index, (surface, served) in enumerate(zip(scene.surfaces, plan.served, strict=True)):
        across_m = surface.offsets_m @ surface.axes[:2].T
        lens = (across_m**2 / np.maximum(across_m.max(0), 1e-30)).sum(1) * 2 * np.pi / scene.band.wavelength_m
        for number in served:
            user = scene.users[number]
            error_rad = user.uncertainty_m / np.sqrt(3) / math.dist(user.position_m, surface.position_m)
            bends[index + 1][scene.sides[index, number]] = lens * error_rad
    for width in _WIDTHS if scene.is_uncertain else ():
        yield tuple(replace(a, phase2_rad=a.phase2_rad + width * bend) for a, bend in zip(arrays, bends, strict=True))


def _matched_bs(channel: ChannelModel, plan: Plan, bs: ArraySettings, rng: np.random.Generator | None) -> ArraySettings:
    """Each chain's phases matched to a given channel, on the way to the surface that it aims at."""
    lines = bs.grid.spread(delay_factor(channel.frequencies_hz, bs.delay_s))[0].reshape(-1, *bs.grid.shape)
    phases = []
    for chain, aim in enumerate(plan.aims):
        hop = channel.hops[aim]
        rows = (hop.arrive.mT @ hop.launch * lines[:, chain, None]).reshape(-1, bs.grid.shape[1])
        rows = rows[:: max(1, len(rows) // 251)]  # a prime, so that the sample does not follow the grid
        phases.append(-np.angle(_strong_mixture(rows, rng)))
    return replace(bs, phase2_rad=np.reshape(phases, (1, -1)))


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


def over_band(channel: ChannelModel, queues: Sequence[Sequence[int]], weights: Array) -> Array:
    """The allocation in blocks, for a channel whose subcarriers may be repeated."""
    blocks = in_blocks(queues, weights, channel.scene.band.subcarriers)
    return np.tile(blocks, (len(channel.frequencies_hz) // len(blocks), 1))


def focused(channel: ChannelModel, plan: Plan) -> Arrays:
    """The closed form, within what the boards' shared controls allow."""
    bs, *surfaces = focus(channel.scene, plan, stagger=True)
    return in_phase_with_direct(channel, (bs, *map(tied, channel.scene.surfaces, surfaces)))


def _pull_toward(scene: Scene, surface: Surface, paths: Array, rng: np.random.Generator | None) -> Array:
    """How one user pulls on the elements, whose `paths` (M, N) lead to it on its own subcarriers.

    By line of sight, the user's field is to follow the path through the surface's centre. Its phase is free, and so is
    how much this surface does for this user: `rng` draws both.
    """
    free = np.exp(complex(rng.normal(), rng.uniform(0, 2 * np.pi))) if rng else 1
    if scene.channel is None:
        field = paths[:, squared(surface.offsets_m).sum(1).argmin()]
    else:
        field = paths @ _strong_mixture(paths, rng).conj()
    return np.asarray(paths * phasor(-np.angle(field))[:, None] * free / (np.abs(paths).mean() + 1e-300))


def aimed(channel: ChannelModel, streams: Streams, weights: Array, rng: np.random.Generator | None) -> Arrays:
    """Arrays that serve each user in its own part of the band. With `rng`, each call gives another such start."""
    scene, frequencies_hz, plan = channel.scene, channel.frequencies_hz, streams.plan(channel.scene)
    bs, *surfaces = focus(scene, plan, stagger=True)
    if scene.channel is not None and scene.bs.antennas > 1:
        bs = _matched_bs(channel, plan, bs, rng)
    beams, found = analog_beams(scene, bs.weights(frequencies_hz)), [bs]
    for index, (surface, hop, array) in enumerate(zip(scene.surfaces, channel.hops, surfaces, strict=True)):
        fed = hop.launch @ beams[:, plan.aims.index(index) if index in plan.aims else 0, :, None]
        shares = over_band(channel, streams.queues_of(index), weights)
        pull = np.zeros((2, len(frequencies_hz), surface.grid.size), complex)
        present = array.weights(frequencies_hz)
        for out in hop.exits:
            arriving = (fed.mT @ hop.incident(present, out.side))[:, 0]
            for at, user in enumerate(out.users):
                if (own := shares[:, user] > 0).any():
                    paths = out.channel[own, at] * arriving[own]
                    pull[out.side, own] += shares[own, user, None] * _pull_toward(scene, surface, paths, rng)
        if surface.grid.has_delays:  # the fields are to come as late as the middle of the range, which leaves room
            pull *= delay_factor(frequencies_hz, np.array([-longest_delay_s(surface, scene) / 2]))
        found.append(pulled(scene, surface, array, pull, frequencies_hz))
    return in_phase_with_direct(channel, tuple(found))
