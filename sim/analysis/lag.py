"""Whether readings follow the patterns that were shown, or come late."""

import numpy as np

from sim.basics import Array, squared

SWITCHES = (0, 1, 2, 2, 0, 2, 1, 0)
"""An order of three patterns. Readings that are one to four steps late share under half of their variance with it."""
_SAME = 1e-6
"""By this share, readings may differ through rounding alone."""
_SMEAR = 0.03
"""A reading that keeps less than this share of the one before is on time."""


def _views(readings: Array) -> list[Array]:
    """Complex readings are judged by their size too, since a receiver need not keep its phase."""
    return [readings, np.abs(readings)] if np.iscomplexobj(readings) else [np.sqrt(np.maximum(readings, 0))]


def _means(values: Array, patterns: Array) -> Array:
    return np.array([values[patterns == pattern].mean(0) for pattern in patterns])


def _spread(values: Array) -> float:
    return float(squared(values - values.mean(0)).sum() + _SAME**2 * squared(values).sum() + 1e-300)


def _clear(values: Array, patterns: Array) -> bool:
    spread = _spread(values)
    return _spread(_means(values, patterns)) > 0.9 * spread and spread > 4 * _SAME**2 * squared(values).sum() + 2e-300


def _smeared(values: Array, patterns: Array) -> bool:
    """An instrument that averages still follows roughly, but each reading leans toward the one before."""
    values, before, patterns = values[1:], values[:-1], patterns[1:]
    rest, pull = values - _means(values, patterns), before - _means(before, patterns)
    smear = np.vdot(pull, rest).real / (squared(pull).sum() + 1e-300)
    return bool(smear > _SMEAR and squared(rest - smear * pull).sum() < 0.15 * squared(rest).sum())


def follows(readings: Array, patterns: Array) -> bool:
    """Whether readings (steps, M) clearly belong to the `patterns` (steps,) that they were taken with."""
    views = _views(readings)
    smeared = any(_smeared(values, patterns) for values in (*views, squared(views[-1])))
    return not smeared and any(_clear(values, patterns) for values in views)


def _late(values: Array) -> tuple[float, int]:
    settled = values[:, values.shape[1] * 2 // 3 :]
    levels = settled.mean(1)
    noise = squared(settled - levels[:, None]).sum(2).mean() * settled.shape[1] / (settled.shape[1] - 1)
    noise += _SAME**2 * squared(levels).sum(1).max() + 1e-300
    contrast, astray = squared(levels - levels[0]).sum(1)[1:-1].max(), squared(levels[-1] - levels[0]).sum()
    off = squared(values - levels[:, None]).sum(2)[1:] > 16 * noise + _SMEAR**2 * contrast
    # Lateness shows after every change that can be seen at all; a single stray reading is no lag.
    changes = np.sort([np.flatnonzero(row).max(initial=-1) + 1 if row[0] else 0 for row in off])
    return float(contrast / (noise + astray)), int(changes[-1] if changes[-2] else 0)


def lateness(held: Array) -> tuple[float, int]:
    """From readings (patterns, repeats, M) of patterns that were each held for a while, the last being the first again.

    It returns how clearly the settled readings differ, as a ratio of powers, and how many come late after a change.
    """
    return max(map(_late, _views(held)), key=lambda found: found[0])
