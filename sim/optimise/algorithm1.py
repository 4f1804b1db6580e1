"""Algorithm 1: closed-form phases and delays, then the precoder and the amplitudes in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from sim.channel import Channel, analog_beams
from sim.optimise import Solver
from sim.optimise.admm import AmplitudeSolver
from sim.optimise.assign import paper_plan
from sim.optimise.focus import focus
from sim.optimise.fractional import auxiliaries, solve_p4, whitener
from sim.rates import Objective, at_power, user_rates
from sim.scene import Array
from sim.settings import ArraySettings, Settings, weights_at

Distortion: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class _Paths:
    """The link as a linear function of the amplitudes β: gain = (terms · basis · β) · feeds.

    `basis` (p, 2·N) spans all that the users can tell apart, `terms` is (M, K, P, p), and `feeds`
    (M, 1 or K, P, chains) leads from the chains to the P paths.
    """

    basis: Array
    terms: Array
    feeds: Array

    @cached_property
    def _parts(self) -> Array:
        flat = self.terms.reshape(-1, len(self.basis))
        return np.concatenate([flat.real, flat.imag])

    def gain(self, beta: Array) -> Array:
        count, users, paths, rank = self.terms.shape
        cascade = self.terms.reshape(-1, rank) @ (self.basis @ beta)
        return np.asarray(cascade.reshape(count, users, 1, paths) @ self.feeds)[:, :, 0]

    def quadratic(self, precoder: Array, curvature: Array, pull: Array) -> tuple[Array, Array]:
        """The real parts of Δ and υ of eq. (60), in the basis."""
        streams = self.feeds @ precoder[:, None]
        rank = len(self.basis)
        flat = self.terms.reshape(-1, rank)
        coupling = streams.conj() @ streams.mT * curvature[:, :, None, None]
        coupled = (coupling @ self.terms).reshape(-1, rank)
        delta = self._parts.T @ np.concatenate([coupled.real, coupled.imag])
        users = np.arange(precoder.shape[2])
        own = streams[:, users % streams.shape[1], :, users].transpose(1, 0, 2)
        return delta, ((own * pull.conj()[:, :, None]).ravel() @ flat).real


def _row_space(rows: Array) -> Array:
    """Orthonormal real rows that span the real and imaginary parts of `rows`, to 1e-5."""
    real = np.concatenate([rows.real, rows.imag])
    if len(real) >= real.shape[1]:
        _, strength, basis = np.linalg.svd(real, full_matrices=False)
        return np.asarray(basis[strength >= 1e-5 * strength[0]])
    strength, mix = np.linalg.eigh(real @ real.T)
    useful = strength > 1e-10 * strength[-1]
    return np.asarray((mix[:, useful] / np.sqrt(strength[useful])).T @ real)


def _paths(channel: Channel, arrays: tuple[ArraySettings, ...]) -> tuple[_Paths, Array]:
    """The linear model, and the Gram matrix of the base station's beams."""
    scene, count = channel.scene, len(channel.frequencies_hz)
    weights = weights_at([replace(a, amplitude=np.ones_like(a.amplitude)) for a in arrays], channel.frequencies_hz)
    beams = analog_beams(scene, weights[0])
    total = sum(s.grid.size for s in scene.surfaces)
    feeds, blocks, element, path = [], [], 0, 0
    for hop, w, surface in zip(channel.hops, weights[1:], scene.surfaces, strict=True):
        feed, modes = hop.launch @ beams.mT, None
        if feed.shape[1] > feed.shape[2]:
            modes, feed = np.linalg.qr(feed)
        for side, who, depart in hop.exits:
            if side in surface.usable_sides:
                incident = hop.incident(w, side) if modes is None else modes.mT @ hop.incident(w, side)
                rows = depart[:, :, None] * (incident * w.outer[side][:, None])[:, None]
                space = _row_space(rows.reshape(-1, hop.grid.size))
                blocks.append((side * total + element, who, path, space, rows @ space.T))
        feeds.append(feed)
        element, path = element + hop.grid.size, path + feed.shape[1]
    rank = sum(len(block[3]) for block in blocks)
    basis, terms = np.zeros((rank, 2 * total)), np.zeros((count, len(scene.users), path, rank), complex)
    row = 0
    for column, who, first, space, values in blocks:
        basis[row : row + len(space), column : column + space.shape[1]] = space
        terms[:, who, first : first + values.shape[2], row : row + len(space)] = values
        row += len(space)
    return _Paths(basis, terms, np.concatenate(feeds, axis=1)[:, None]), beams.conj() @ beams.mT


def algorithm1(
    channel: Channel,
    solver: Solver = "fast",
    iterations: int = 100,
    tolerance: float = 1e-5,
    distort: Distortion | None = None,
) -> tuple[Settings, list[float]]:
    """The settings, and the weighted sum rate at the start and after each iteration.

    It stops when an iteration gains less than `tolerance` of the rate. `distort` turns the true feeds
    (M, 1, P, chains) into each user's estimate of them (M, K, P, chains), and the design uses that.
    """
    scene = channel.scene
    arrays = focus(scene, paper_plan(scene))
    paths, gram = _paths(channel, arrays)
    white = whitener(gram)
    feeds = paths.feeds if distort is None else distort(paths.feeds)
    paths = replace(paths, feeds=feeds @ white[:, None])
    weights = Objective.of(scene, "sum-rate").weights
    admm = AmplitudeSolver(paths.basis)
    if solver == "cvxpy":
        from sim.optimise import convex

        unwhiten = white.conj().mT @ gram

    beta = np.concatenate([a.amplitude for a in arrays[1:]], axis=1).ravel()
    gain = paths.gain(beta)
    precoder = at_power(np.eye(gain.shape[2]), gain.conj().mT, scene.power_w)  # the matched filter
    history = [float(user_rates(gain, precoder) @ weights)]
    for _ in range(iterations):
        sinr, curvature, pull = auxiliaries(gain @ precoder, weights)
        if solver == "cvxpy":
            step = unwhiten @ convex.solve_p4(gain @ unwhiten, gram, curvature, pull, scene.power_w)
        else:
            step = solve_p4(gain, curvature, pull, scene.power_w)
        delta, upsilon = paths.quadratic(step, *auxiliaries(gain @ step, weights, sinr)[1:])
        trial = convex.solve_p7(paths.basis, delta, upsilon) if solver == "cvxpy" else admm(delta, upsilon, beta)
        # Both solvers stop at a tolerance, so a step is taken only where it really helps.
        for amplitudes in (trial, beta):
            trial_gain = paths.gain(amplitudes)
            rate = float(user_rates(trial_gain, step) @ weights)
            if rate >= history[-1]:
                beta, gain, precoder = amplitudes, trial_gain, step
                break
        history.append(max(rate, history[-1]))
        if history[-1] - history[-2] < tolerance * history[-1]:
            break

    parts = np.split(beta.reshape(2, -1), np.cumsum([s.grid.size for s in scene.surfaces])[:-1], axis=1)
    surfaces = (replace(a, amplitude=part) for a, part in zip(arrays[1:], parts, strict=True))
    return Settings((arrays[0], *surfaces), white @ precoder), history
