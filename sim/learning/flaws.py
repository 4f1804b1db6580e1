"""From estimated contributions to each element's gain, each line's delay error, and the dead elements."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sim.basics import Array, squared
from sim.learning.echoes import part_echoes
from sim.learning.survey import Estimate
from sim.scene import Grid
from sim.settings import delay_factor

_SHORTLIST = 0.6
_SURE = 35.0
"""The difference of cost that decides between wirings: more than two waves, which an error of position may need."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The board's `gain` (N,) near 1 with its `precision`, its lines' `delay_s` (S,), and its `dead` (N,) elements.

    `path_gain` (M, N) is what was measured on this path in all, in units of `level` (M,); it is `plain` if the room
    adds nothing to the gains. `variance` is that of one gain on this path: near 1, the gains are noise. Unless they
    are `the_boards`, the gains might as well be the room's.
    """

    gain: Array
    precision: Array
    delay_s: Array
    dead: Array
    level: Array
    path_gain: Array
    plain: bool
    variance: float
    the_boards: bool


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


def _over_model(estimate: Estimate) -> tuple[Array, Array]:
    """Each share over the model's (M, N), and each element's noise variance there; infinite where the model is dark."""
    strength = squared(predicted := estimate.expected).mean(0)
    lit = strength > 1e-6 * strength.max()
    ratio = np.where(lit, estimate.elements / np.where(lit, predicted, 1), 0)
    return ratio, np.where(lit, estimate.variance / np.where(lit, strength, 1), np.inf)


def _common(ratio: Array, noise: Array) -> Array:
    """What all elements share at each frequency, with a norm of 1. It belongs to cables and antennas."""
    return np.asarray(np.linalg.svd(ratio * np.isfinite(noise), full_matrices=False)[0][:, 0])


def _is_smooth(gain: Array) -> bool:
    """Whether errors that matter go together from cell to cell, as a wave's do that was not found."""
    error = gain - gain.mean()
    steps = [abs(np.vdot(part[:-1], part[1:])) / part[1:].size for part in (error, error.T) if len(part) > 1]
    variance = squared(error).mean()
    return bool(variance > 0.1 * squared(gain).mean() and min(steps, default=0) > 0.45 * variance)


def fit_flaws(grid: Grid, estimate: Estimate, offsets_hz: Array, in_room: bool, smooth: bool) -> Fit:
    """Compare an estimate with the model's shares.

    Delay errors are relative to their mean. Elements that the model leaves dark keep a gain of 1. Unless `in_room`,
    no echoes are looked for. With `smooth`, the path's gains are cleared of noise by the waves that were found.
    """
    ratio, noise = _over_model(estimate)
    lit, common = np.isfinite(noise), _common(ratio, noise)
    size = float(np.sqrt(np.mean(squared(common.conj() @ ratio)[lit])))
    variance = float(np.mean(noise[lit])) * len(offsets_hz) / size**2
    delay = _delay_errors(grid, ratio * common.conj()[:, None] * (len(common) / size), offsets_hz, variance)
    ratio = ratio * grid.spread(delay_factor(offsets_hz, -delay))
    common = _common(ratio, noise)
    parted = part_echoes(common.conj() @ ratio, noise, grid.shape, waves=in_room)
    mean = parted.field.mean()
    unit = np.exp(1j * np.angle(common)) / np.sqrt(len(common)) if not parted.plain else common
    unit = unit * (mean if parted.plain else np.sqrt(squared(parted.field).mean()) * np.exp(1j * np.angle(mean)))
    path_gain = np.where(lit, ratio / unit[:, None], 1)
    if smooth and len(unit) == 1:
        path_gain = np.where(lit, common * parted.field * parted.gain / unit, 1)[None]
    on_path = float(np.median(noise[lit])) / size**2 * min(1, estimate.path_variance / max(estimate.variance, 1e-300))
    # A few waves can be laid through any shares. Only if they fit far better than that is the rest the board's.
    agreement = squared(np.exp(1j * np.angle(common.conj() @ ratio / parted.field))[lit & ~parted.dead].mean())
    by_chance = max(0.1, min(0.8, (2 + 7 * (parted.waves - parted.plain)) / lit.sum()))
    the_boards = not in_room or (agreement > by_chance and not _is_smooth(parted.gain.reshape(grid.shape)))
    return Fit(
        parted.gain, parted.precision, delay, parted.dead, unit, path_gain, parted.plain, on_path, bool(the_boards)
    )


def _sight(ratio: Array, shape: tuple[int, int]) -> float:
    """The share of the energy in the line of sight, which may be off by a third of a beamwidth."""
    down, across = (np.exp(2j * np.pi * np.outer((-0.3, 0, 0.3), np.arange(n) / n)) for n in shape)
    return float(squared(down @ ratio.reshape(shape) @ across.T).max() / len(ratio) / squared(ratio).sum())


def reordered(estimate: Estimate, order: Array) -> Estimate:
    return replace(estimate, elements=estimate.elements[:, order], twin=None)


def find_wiring(estimate: Estimate, shape: tuple[int, int], orders: Sequence[Array]) -> tuple[list[int], Estimate]:
    """Which of the `orders` puts the measured shares where the geometry expects them; the first is the map's own.

    It returns the orders that fit, the best first, and the one of two twins that does, in the map's order. The first
    order stands unless another is clearly better. Where the geometry cannot tell the twins apart, both are kept.
    """
    readings = [estimate, *filter(None, [estimate.twin])]
    collapsed = {}
    for key in itertools.product(range(len(orders)), range(len(readings))):
        ratio, noise = _over_model(reordered(readings[key[1]], orders[key[0]]))
        collapsed[key] = _common(ratio, noise).conj() @ ratio, noise
    sight = {key: _sight(ratio, shape) for key, (ratio, _) in collapsed.items()}
    most = max(sight.values())
    near = [key for key in sight if sight[key] >= _SHORTLIST * most]
    if most < (12 + np.log(len(sight))) / len(orders[0]):
        near = [(0, 0)]  # no order shows a line of sight: the geometry is not known well enough to tell
    fits = {key: part_echoes(*collapsed[key], shape, rigid=True) for key in near} if len(near) > 1 else {}
    best = min(near, key=lambda key: fits[key].cost) if fits else near[0]
    alike = [key for key in near if key == best or fits[key].cost < fits[best].cost + _SURE + 3 * fits[best].waves]
    own = [key for key in alike if key[0] == 0]
    if not np.isfinite(fits[best].cost if fits else 0):
        own = [key for key in near if key[0] == 0]
    chosen = min(
        own or alike, key=lambda key: (min(fits[key].cost, 1e9) if fits else 0) - _SURE * 5 * np.log(sight[key])
    )
    others = sorted({key[0] for key in alike} - {chosen[0]})
    twin = readings[1 - chosen[1]] if (chosen[0], 1 - chosen[1]) in alike else None
    return [chosen[0], *others], replace(readings[chosen[1]], twin=twin)
