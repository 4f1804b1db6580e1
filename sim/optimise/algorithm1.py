"""Algorithm 1: closed-form phases and delays, then the precoder and the amplitudes in turn."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from sim.basics import Array
from sim.channel.model import ChannelModel, analog_beams
from sim.optimise import Solver
from sim.optimise.admm import AmplitudeSolver, reduce
from sim.optimise.focus import focus, in_phase_with_direct, paper_plan
from sim.optimise.fractional import auxiliaries, solve_p4, whitener
from sim.rates import Objective, at_power
from sim.scene import Scene
from sim.settings import ArraySettings, Settings, weights_at
from sim.subspace import row_space

_TOLERANCE = 1e-5
_ITERATIONS, _LEAST_GAIN = 30, 1e-5
"""The paper's algorithm is within 1 % after 12 iterations; these let it settle to the digits that are printed."""
Distortion: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class _Paths:
    """The link as a linear function of the amplitudes β: gain = (terms · basis · β) · feeds.

    `basis` (2·R, p, N) spans, for each side of each surface, all that the users can tell apart; smaller
    blocks are padded with zeros. `terms` is (M, K, P, 2·R·p), and `feeds` (M, 1 or K, P, chains) leads from
    the chains to the P paths. `direct` (M, K, chains) is added to the gain.
    """

    basis: Array
    terms: Array
    feeds: Array
    direct: Array | None

    @cached_property
    def _flat(self) -> Array:
        return self.terms.reshape(-1, self.terms.shape[3])

    @cached_property
    def _parts(self) -> Array:
        return np.concatenate([self._flat.real, self._flat.imag]).T

    def gain(self, beta: Array) -> Array:
        count, users, paths, _ = self.terms.shape
        cascade = self._flat.dot(reduce(self.basis, beta))
        gain = np.asarray(cascade.reshape(count, users, 1, paths) @ self.feeds)[:, :, 0]
        return gain if self.direct is None else gain + self.direct

    def quadratic(self, precoder: Array, curvature: Array, pull: Array) -> tuple[Array, Array]:
        """The real parts of Δ and υ of eq. (60), in the basis."""
        streams = self.feeds @ precoder[:, None]
        coupled = (streams.conj() @ streams.mT * curvature[:, :, None, None] @ self.terms).reshape(self._flat.shape)
        delta = self._parts.dot(np.concatenate([coupled.real, coupled.imag]))
        own = (self.feeds @ precoder.mT[:, :, :, None])[..., 0]
        linear = own * pull.conj()[:, :, None]
        if self.direct is not None:
            linear -= (streams @ (self.direct @ precoder).conj()[..., None])[..., 0] * curvature[:, :, None]
        return delta, linear.ravel().dot(self._flat).real


def _paths(channel: ChannelModel, arrays: tuple[ArraySettings, ...]) -> tuple[_Paths, Array]:
    """The linear model, and the Gram matrix of the base station's beams."""
    scene, count = channel.scene, len(channel.frequencies_hz)
    weights = weights_at([replace(a, amplitude=np.ones_like(a.amplitude)) for a in arrays], channel.frequencies_hz)
    beams = analog_beams(scene, weights[0])
    feeds, blocks, path = [], [], 0
    for r, (hop, w, surface) in enumerate(zip(channel.hops, weights[1:], scene.surfaces, strict=True)):
        feed, modes = hop.launch @ beams.mT, None
        if feed.shape[1] > feed.shape[2]:
            modes, feed = np.linalg.qr(feed)
        for out in hop.exits:
            side, who, depart = out.side, out.users, out.channel
            if side in surface.usable_sides:
                incident = hop.incident(w, side) if modes is None else modes.mT @ hop.incident(w, side)
                rows = depart[:, :, None] * (incident * w.outer[side][:, None])[:, None]
                space = row_space(np.concatenate([rows.real, rows.imag]).reshape(-1, hop.grid.size), _TOLERANCE)
                blocks.append((side * len(scene.surfaces) + r, who, path, space, rows @ space.T))
        feeds.append(feed)
        path += feed.shape[1]
    rank = max([1, *(len(block[3]) for block in blocks)])
    basis = np.zeros((2 * len(scene.surfaces), rank, max(s.grid.size for s in scene.surfaces)))
    terms = np.zeros((count, len(scene.users), path, len(basis) * rank), complex)
    for block, who, first, space, values in blocks:
        basis[block, : len(space), : space.shape[1]] = space
        terms[:, who, first : first + values.shape[2], block * rank : block * rank + len(space)] = values
    direct = None if channel.direct is None else channel.direct @ beams.mT
    return _Paths(basis, terms, np.concatenate(feeds, axis=1)[:, None], direct), beams.conj() @ beams.mT


def algorithm1(
    channel: ChannelModel, solver: Solver = "fast", iterations: int = _ITERATIONS, tolerance: float = _LEAST_GAIN
) -> tuple[Settings, list[float]]:
    """The settings, and the weighted sum rate at the start and after each iteration.

    It stops when an iteration gains less than `tolerance` of the rate.
    """
    arrays = in_phase_with_direct(channel, focus(channel.scene, paper_plan(channel.scene)))
    return _alternate(channel.scene, arrays, *_paths(channel, arrays), solver, iterations, tolerance)


def algorithm1_on_estimates(channel: ChannelModel, estimates: Iterable[Distortion]) -> list[Settings]:
    """The settings for each estimate of one channel. The closed-form steps, which no estimate changes, are taken once.

    An estimate turns the true feeds (M, 1, P, chains) into what each user takes them to be (M, K, P, chains).
    """
    arrays = in_phase_with_direct(channel, focus(channel.scene, paper_plan(channel.scene)))
    paths, gram = _paths(channel, arrays)
    estimated = (replace(paths, feeds=estimate(paths.feeds)) for estimate in estimates)
    return [_alternate(channel.scene, arrays, one, gram, "fast", _ITERATIONS, _LEAST_GAIN)[0] for one in estimated]


def _alternate(
    scene: Scene,
    arrays: tuple[ArraySettings, ...],
    paths: _Paths,
    gram: Array,
    solver: Solver,
    iterations: int,
    tolerance: float,
) -> tuple[Settings, list[float]]:
    """Solves for the precoder and the amplitudes in turn, from the amplitudes of `arrays`."""
    white = whitener(gram)
    direct = None if paths.direct is None else paths.direct @ white
    paths = replace(paths, feeds=paths.feeds @ white[:, None], direct=direct)
    weights = Objective.of(scene, "sum-rate").weights
    admm = AmplitudeSolver(paths.basis)
    if solver == "cvxpy":
        from sim.optimise import convex

        unwhiten = white.conj().mT @ gram

    start = np.zeros((2, len(scene.surfaces), paths.basis.shape[2]))
    for r, array in enumerate(arrays[1:]):
        start[:, r, : array.grid.size] = array.amplitude
    beta = start.ravel()
    gain = paths.gain(beta)
    precoder = at_power(np.eye(gain.shape[2]), gain.conj().mT, scene.power_w)  # the matched filter
    sinr, curvature, pull = auxiliaries(gain @ precoder, weights)
    per_nat = weights / np.log(2)
    history = [float(np.log1p(sinr).sum(0) @ per_nat)]
    for _ in range(iterations):
        if solver == "cvxpy":
            step = unwhiten @ convex.solve_p4(gain @ unwhiten, gram, curvature, pull, scene.power_w)
        else:
            step = solve_p4(gain, curvature, pull, scene.power_w)
        delta, upsilon = paths.quadratic(step, *auxiliaries(gain @ step, weights, sinr)[1:])
        trial = convex.solve_p7(paths.basis, delta, upsilon) if solver == "cvxpy" else admm(delta, upsilon, beta)
        # Both solvers stop at a tolerance, so a step is taken only where it really helps.
        for amplitudes in (trial, beta):
            trial_gain = paths.gain(amplitudes)
            found = auxiliaries(trial_gain @ step, weights)
            rate = float(np.log1p(found[0]).sum(0) @ per_nat)
            if rate >= history[-1]:
                beta, gain, precoder, (sinr, curvature, pull) = amplitudes, trial_gain, step, found
                break
        history.append(max(rate, history[-1]))
        if history[-1] - history[-2] < tolerance * history[-1]:
            break

    surfaces = (replace(a, amplitude=beta.reshape(start.shape)[:, r, : a.grid.size]) for r, a in enumerate(arrays[1:]))
    return Settings((arrays[0], *surfaces), white @ precoder), history
