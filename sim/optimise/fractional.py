"""The fractional-programming step for the precoder: eqs. (43), (46) and problem P4."""

import numpy as np

from sim.basics import Array
from sim.rates import signal_and_clutter

_RANK_TOLERANCE = 1e-6


def whitener(gram: Array) -> Array:
    """W (M, chains, rank) such that F·W has orthonormal or zero columns.

    Chains that aim at one surface make FᴴF singular. In the basis W the radiated power is a plain norm.
    """
    strength, basis = np.linalg.eigh(gram)
    useful = strength > _RANK_TOLERANCE * strength[:, -1:]
    scale = useful / np.sqrt(np.where(useful, strength, 1))
    return np.asarray((basis * scale[:, None])[:, :, -max(1, useful.sum(1).max()) :])


def auxiliaries(received: Array, weights: Array, sinr: Array | None = None) -> tuple[Array, Array, Array]:
    """ρ (43), then |ϖ|² and √(1+ρ)·ϖ from (46) with the complex numerator; (M, K) each.

    Given `sinr`, ρ keeps that value, as in (56). User weights multiply 1+ρ.
    """
    signal, clutter = signal_and_clutter(received)
    total = signal + clutter
    if sinr is None:
        sinr, share = signal / clutter, weights / clutter
    else:
        share = weights * (1.0 + sinr) / total
    return sinr, share * signal / total, share * received.diagonal(0, 1, 2)


def solve_p4(gain: Array, curvature: Array, pull: Array, power_w: float) -> Array:
    """Minimise dᴴEd - 2·Re vᴴd over ‖d‖² ≤ power, for a whitened `gain` (M, K, rank).

    E = Σ curvature·hᴴh and v = pull·hᴴ. The answer is (E + λ)⁻¹v, with λ ≥ 0 the root of the power
    constraint. 1/‖d(λ)‖ is concave, so Newton's method climbs to that root from below.
    """
    adjoint = gain.conj().mT
    strength, basis = np.linalg.eigh((adjoint * curvature[:, None]) @ gain)
    target = basis.conj().mT @ (adjoint * pull[:, None])
    floor = 1e-13 * strength.max()
    if not floor > 0:
        return np.zeros(target.shape, complex)
    level = np.where(strength > floor, strength, np.inf).ravel()
    size = np.sqrt(np.vecdot(target, target).real.ravel() / power_w)
    multiplier = max(0.0, float((size - level).max()))
    for _ in range(60):
        inverse = np.reciprocal(level + multiplier)
        part = size * inverse
        used = float(part.dot(part))
        if used <= 1 + 1e-6:
            break
        multiplier += used * (used**0.5 - 1) / float(part.dot(part * inverse))
    return np.asarray(basis @ (target * (inverse / max(used, 1) ** 0.5).reshape(len(gain), -1, 1)))
