"""From estimated contributions to each element's gain, each line's delay error, and the dead elements."""

from dataclasses import dataclass

import numpy as np
from scipy.special import i0e

from sim.analysis.probing import Estimate
from sim.basics import Array, squared
from sim.scene import Grid
from sim.settings import delay_factor

_DEAD_SHARE = 0.03
_GAIN_VARIANCE = 0.05


@dataclass(frozen=True, eq=False)
class Fit:
    """`gain` (N,) with a median size of 1, `delay_s` (S,), `dead` (N,), and `static` (M,) in the model's units.

    `variance` is that of one gain: near 1, the gains are noise.
    """

    gain: Array
    delay_s: Array
    dead: Array
    static: Array
    variance: float


def _delay_errors(grid: Grid, ratio: Array, offsets_hz: Array, variance: float) -> Array:
    """The delay of each group that lines its elements up across the band, shrunk as far as noise explains it."""
    if not grid.has_delays or len(offsets_hz) < 2:
        return np.zeros(grid.group_count)
    trials = np.linspace(-0.5, 0.5, 201) / np.ptp(offsets_hz) * min(2, len(offsets_hz) - 1)
    energy = np.array([grid.gather(squared(row @ ratio)) for row in delay_factor(offsets_hz, trials).T.conj()])
    peak, groups = np.clip(energy.argmax(0), 1, len(trials) - 2), np.arange(grid.group_count)
    left, top, right = (energy[peak + shift, groups] for shift in (-1, 0, 1))
    vertex = np.clip((right - left) / np.maximum(2 * (2 * top - left - right), 1e-300), -1, 1)
    delay = trials[peak] + vertex * (trials[1] - trials[0])
    delay -= delay.mean()
    noise = variance / (2 * grid.group_size * np.sum((2 * np.pi * offsets_hz) ** 2))
    return np.asarray(delay * max(0.0, 1 - noise / max(float(np.mean(delay**2)), 1e-300)))


def _dead(size: Array, variance: float) -> Array:
    """Where a gain of 0 explains the estimate better than a gain near 1 of any phase."""
    zero, one = variance + 0.01, variance + _GAIN_VARIANCE
    if_dead = -(size**2) / zero - np.log(zero / _DEAD_SHARE)
    if_alive = -((size - 1) ** 2) / one + np.log(i0e(2 * size / one) / one)
    return np.asarray(if_dead > if_alive)


def fit_flaws(grid: Grid, estimate: Estimate, predicted: Array, offsets_hz: Array) -> Fit:
    """Compare an estimate with the model's contributions `predicted` (M, N).

    What all elements share at a frequency belongs to cables and antennas, and is taken out. So delay
    errors are relative to their mean. Elements that the model leaves dark keep a gain of 1.
    """
    strength = np.abs(predicted).mean(0)
    lit = strength > 1e-3 * strength.max()
    ratio = np.where(lit, estimate.elements / np.where(lit, predicted, 1), 0)
    common = np.linalg.svd(ratio, full_matrices=False)[0][:, 0]
    common = common * np.median(np.abs(common.conj() @ ratio)[lit])
    variance = estimate.variance * float(np.mean(1 / squared(common[:, None] * predicted[:, lit])))
    delay = _delay_errors(grid, ratio / common[:, None], offsets_hz, variance)
    level = ratio * grid.spread(delay_factor(offsets_hz, -delay))
    common = np.linalg.svd(level, full_matrices=False)[0][:, 0]
    gain = common.conj() @ level
    reference = np.median(np.abs(gain[lit])) * np.exp(1j * np.angle(gain.sum()))
    gain, variance = gain / reference, variance / len(offsets_hz)
    size = np.abs(gain)
    dead = lit & _dead(size, variance)
    trust = max(0.0, 1 - variance / 2 / max(float(np.var(size[lit & ~dead])), 1e-30))
    gain = np.where(dead, 0, (1 + trust * (size - 1)) * np.exp(1j * np.angle(gain)))
    return Fit(np.where(lit, gain, 1), delay, dead, estimate.static / (common * reference), variance)
