"""The fractional-programming step for the precoder: eqs. (43), (46) and problem P4."""

import numpy as np

from sim.rates import signal_and_clutter, squared
from sim.scene import Array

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
    if sinr is None:
        sinr = signal / clutter
    total = signal + clutter
    share = weights * (1 + sinr) / total
    return sinr, share * signal / total, share * received.diagonal(axis1=1, axis2=2)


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
    useful = strength > floor
    level, mass = strength[useful], squared(target).sum(-1)[useful]
    multiplier = max(0.0, float((np.sqrt(mass / power_w) - level).max()))
    for _ in range(60):
        inverse = 1 / (level + multiplier)
        terms = mass * inverse * inverse
        used = float(terms.sum())
        if used <= power_w * (1 + 1e-6):
            break
        multiplier += used * ((used / power_w) ** 0.5 - 1) / float(terms @ inverse)
    scale = useful / (np.maximum(strength, floor) + multiplier) * (power_w / max(used, power_w)) ** 0.5
    return np.asarray(basis @ (target * scale[:, :, None]))
