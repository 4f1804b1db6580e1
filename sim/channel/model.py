"""The cascaded channel, eqs. (23) to (26), and its derivatives.

Derivatives are sensitivities s: a small change dw of a complex quantity changes the objective by Re Σ s·dw.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sim.basics import Array, C
from sim.channel.hop import every_mode, imported_hop, sight_hop
from sim.channel.sight import direct_channel, element_channel, element_channels, spherical_arrivals, steering
from sim.dense import ChannelArrays
from sim.scene import Scene, aperture_m
from sim.settings import Response, Weights, weights_at

ENTRIES = 1 << 22
"""Complex numbers (64 MB) that the channel of one block of subcarriers may hold."""
_SEARCH_SUBCARRIERS, _POSITION_DRAWS = 16, 256


def analog_beams(scene: Scene, weights: Weights) -> Array:
    """The base station's beams, the transpose of the paper's F: (M, chains, Nt)."""
    return np.asarray(weights.outer[0].reshape(-1, *scene.bs.grid.shape) * scene.bs.antennas**-0.5)


@dataclass(frozen=True, eq=False)
class EffectiveChannel:
    """What the precoder sees: `gain` (M, K, chains) over √noise, and `gram` = FᴴF (M, chains, chains)."""

    gain: Array
    gram: Array


class ChannelModel:
    """The scene's channel at some frequencies, by default its subcarriers, ready for any weights.

    A spherical hop is cut to the modes stronger than 1e-6 of the first. Given every array's `weights`, it is instead
    exact, but for their beams only. Given `draws`, each frequency has its users where its own scene of the draws has
    them.
    """

    def __init__(
        self,
        scene: Scene,
        frequencies_hz: Array | None = None,
        weights: Sequence[Weights] = (),
        draws: Sequence[Scene] = (),
    ) -> None:
        self.scene = scene
        self.frequencies_hz = scene.band.frequencies_hz if frequencies_hz is None else frequencies_hz
        self.power_w = scene.power_w * (len(self.frequencies_hz) / scene.band.subcarriers)
        """As much for each frequency as a subcarrier of the scene has."""
        surfaces, draws = range(len(scene.surfaces)), draws or [scene]
        sent = analog_beams(scene, weights[0]) if weights else None
        beams = [None if sent is None else weights[1 + index].beamed(sent) for index in surfaces]
        if scene.channel is None:
            self.hops = [sight_hop(scene, index, self.frequencies_hz, beams[index], draws) for index in surfaces]
            direct = np.concatenate(list(map(direct_channel, draws, np.split(self.frequencies_hz, len(draws)))))
        else:
            given = scene.channel.at(self.frequencies_hz)
            self.hops, direct = [imported_hop(scene, index, given, beams[index]) for index in surfaces], given.direct
        self.direct = direct / np.sqrt(scene.noise_w) if direct.any() else None
        """(M, K, Nt) over √noise, or None if every direct path is blocked."""

    def cascades(self, weights: Sequence[Weights]) -> list[Array]:
        """For each surface, the way from each launched mode to each user."""
        return [hop.cascade(w, len(self.scene.users)) for hop, w in zip(self.hops, weights[1:], strict=True)]

    def static(self, weights: Sequence[Weights]) -> Array | None:
        """The paths that no surface setting changes, (M, K, Nt): the direct one, and calibrated strays."""
        paths = [] if self.direct is None else [self.direct]
        for hop, surface in zip(self.hops, weights[1:], strict=True):
            if surface.stray is not None:
                paths.append(surface.stray * hop.centre[:, :, None] * hop.aim[:, None])
        return sum(paths[1:], paths[0]) if paths else None

    def effective(self, weights: Sequence[Weights], cascades: Sequence[Array] | None = None) -> EffectiveChannel:
        """The channel from each chain to each user, under these weights of the base station and the surfaces."""
        beams = analog_beams(self.scene, weights[0])
        gain = np.zeros((len(beams), len(self.scene.users), beams.shape[1]), complex)
        for hop, surface, cascade in zip(self.hops, weights[1:], cascades or self.cascades(weights), strict=True):
            gain += cascade @ (surface.beamed(hop.launch) @ beams.mT)
        if (static := self.static(weights)) is not None:
            gain += static @ beams.mT
        return EffectiveChannel(gain, beams.conj() @ beams.mT)

    def pullback(
        self, weights: Sequence[Weights], cascades: Sequence[Array], by_gain: Array, by_gram: Array
    ) -> list[Weights]:
        """Sensitivities to every array's weights, from those to the effective channel (`by_gram` is Hermitian)."""
        beams = analog_beams(self.scene, weights[0])
        by_surfaces, shares, launches = [], [2 * by_gram.mT], [beams.conj()]
        for hop, surface, cascade in zip(self.hops, weights[1:], cascades, strict=True):
            launches.append(surface.beamed(hop.launch))
            shares.append(by_gain.mT @ cascade)
            by_surfaces.append(hop.pullback(surface, by_gain @ (beams @ launches[-1].mT)))
        by_beams = np.concatenate(shares, axis=2) @ np.concatenate(launches, axis=1)
        if (static := self.static(weights)) is not None:
            by_beams += by_gain.mT @ static
        return [Weights(by_beams.reshape(1, len(beams), -1) * self.scene.bs.antennas**-0.5), *by_surfaces]


def _entries_per_subcarrier(scene: Scene, most_modes: int = 16) -> int:
    modes = min(scene.bs.antennas, most_modes) if scene.wavefront == "spherical" else 1
    return scene.bs.grid.size + sum(s.grid.size for s in scene.surfaces) * (len(scene.users) + modes + 2)


def _affordable(scene: Scene) -> int:
    return max(4, ENTRIES // _entries_per_subcarrier(scene))


def working_scene(scene: Scene, subcarriers: int) -> Scene:
    """The scene on few enough subcarriers (at most those given, at least 4) to keep its channel in memory."""
    return scene.thinned(min(subcarriers, _affordable(scene)))


def _turns_across_band(scene: Scene) -> float:
    """A bound on how often the phase between two elements that share a delay line turns from edge to edge."""
    spans_m = (2 * aperture_m(surface) / min(surface.grid.groups) for surface in scene.surfaces)
    return max(spans_m) / C * scene.band.bandwidth_hz


def draw_positions(scene: Scene, count: int, rng: np.random.Generator) -> list[Scene]:
    """Scenes with each user off its place by its uncertainty, in opposite pairs so that the mean is the place."""
    shifts = rng.normal(size=(-(-count // 2), len(scene.users), 3))
    if count >= 16:
        shifts /= np.sqrt(np.mean(shifts**2, axis=0))
    shifts *= np.array([user.uncertainty_m for user in scene.users])[:, None] / np.sqrt(3)
    return [scene.with_users_moved(shift) for shift in np.concatenate([shifts, -shifts])[:count]]


def search_channel(scene: Scene, fair: bool = False, seed: int = 0) -> ChannelModel:
    """The channel on which analogue settings are searched.

    By line of sight they act smoothly across the band, so 16 subcarriers stand for all, unless the beam splits widely
    or a fair objective needs more to share among its users. With uncertain users these subcarriers are repeated,
    each with its own draw of the positions, so that the sum over them is the mean over the error.
    """
    needed = max(_SEARCH_SUBCARRIERS, 6 * len(scene.users) * fair, math.ceil(2 * _turns_across_band(scene)))
    if fair:  # a sample that the users cannot share evenly would favour whoever gets more
        needed += -needed % max(1, sum(user.weight > 0 for user in scene.users))
    working = working_scene(scene, needed)
    if not scene.is_uncertain:
        return ChannelModel(working)
    repeats = max(1, min(_POSITION_DRAWS, _affordable(scene)) // working.band.subcarriers)
    frequencies_hz = np.tile(working.band.frequencies_hz, repeats)
    draws = draw_positions(working, len(frequencies_hz), np.random.default_rng(seed))
    return ChannelModel(working, frequencies_hz, draws=draws)


def frequency_blocks(scene: Scene, frequencies_hz: Array) -> Iterator[Array]:
    """Runs of these frequencies, each short enough for the channel of the chains' own beams to fit in memory."""
    step = max(1, ENTRIES // 2 // _entries_per_subcarrier(scene, scene.bs.rf_chains))
    for start in range(0, len(frequencies_hz), step):
        yield frequencies_hz[start : start + step]


def beam_gram(scene: Scene, station: Response) -> Array:
    """FᴴF (M, chains, chains) at the subcarriers, which gives the radiated power and needs no channel."""
    beams = analog_beams(scene, station.weights(scene.band.frequencies_hz))
    return np.asarray(beams.conj() @ beams.mT)


def exact_channel(scene: Scene, responses: Sequence[Response], frequencies_hz: Array | None = None) -> EffectiveChannel:
    """The effective channel with no approximation, a block of frequencies at a time, in bounded memory."""
    parts = []
    for block in frequency_blocks(scene, scene.band.frequencies_hz if frequencies_hz is None else frequencies_hz):
        weights = weights_at(responses, block)
        parts.append(ChannelModel(scene, block, weights).effective(weights))
    return EffectiveChannel(np.concatenate([x.gain for x in parts]), np.concatenate([x.gram for x in parts]))


def channel_arrays(scene: Scene, frequencies_hz: Array | None = None) -> ChannelArrays:
    """The scene's channel, by default at its subcarriers, as dense arrays: 16·M·N·(Nt + K) bytes for each surface."""
    frequencies_hz, incoming = scene.band.frequencies_hz if frequencies_hz is None else frequencies_hz, {}
    if scene.channel is not None:
        return scene.channel.at(frequencies_hz)
    for surface in scene.surfaces:
        if scene.wavefront == "spherical":
            each_antenna = every_mode(scene, len(frequencies_hz))
            incoming[surface.name] = spherical_arrivals(scene, surface, frequencies_hz, each_antenna).mT
        else:
            from_centre = element_channel(scene, surface, scene.bs, frequencies_hz)
            incoming[surface.name] = from_centre[:, :, None] * steering(scene, surface, frequencies_hz)[:, None]
    outgoing = {s.name: element_channels(scene, s, scene.users, frequencies_hz) for s in scene.surfaces}
    return ChannelArrays(frequencies_hz, incoming, outgoing, direct_channel(scene, frequencies_hz))
