"""Each element's contribution, from readings of patterns on all elements at once.

A reading is y = static + Σ x[n]·table[code[n]]. Both methods return x, the static part and the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sim.basics import Array, squared
from sim.optimise.climb import climb

Probe = Callable[[Array], Array]
"""Sets the codes (N,) and returns a reading at each frequency."""

_BATCHES = 16


@dataclass(frozen=True, eq=False)
class Estimate:
    """`elements` (M, N), `static` (M,), and the variance of one entry of `elements`."""

    elements: Array
    static: Array
    variance: float


def sweeps_needed(elements: int) -> int:
    """The least Hadamard order with a column for each element and one for the static part: at most 2N."""
    return 1 << elements.bit_length()


def _walsh_transform(values: Array) -> Array:
    """The Sylvester-Hadamard matrix times `values` (order, M), without forming the matrix."""
    result = values
    for bit in range(len(values).bit_length() - 1):
        pairs = result.reshape(-1, 2, 1 << bit, values.shape[1])
        result = np.stack([pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]], axis=1)
    return result.reshape(values.shape)


def probe_orthogonal(probe: Probe, table: Array, elements: int, rng: np.random.Generator) -> Estimate:
    """Hadamard patterns of the two states of `table` (M, codes) that differ most; complex readings.

    Random signs and order keep any pattern from forming a beam, and spread a drift over all elements.
    """
    middle = table[len(table) // 2]
    sample = np.arange(len(middle))[:: max(1, len(middle) // 512)]
    pair = sample[
        np.array(np.unravel_index(np.abs(middle[sample, None] - middle[sample]).argmax(), (len(sample),) * 2))
    ]
    order = sweeps_needed(elements)
    columns, flips = 1 + rng.permutation(order - 1), rng.integers(2, size=elements)
    readings = np.empty((order, len(table)), complex)
    for row in rng.permutation(order):
        readings[row] = probe(pair[(np.bitwise_count(row & columns[:elements]) + flips) % 2])
    spectrum = _walsh_transform(readings).T / order
    half = (table[:, pair[0]] - table[:, pair[1]])[:, None] / 2
    found = spectrum[:, columns[:elements]] * (1 - 2 * flips) / half
    spare = squared(spectrum[:, columns[elements:]] / half)
    static = spectrum[:, 0] - found.sum(1) * table[:, pair].mean(1)
    return Estimate(found, static, float(spare.mean()) if spare.size else 0.0)


def _fit_magnitudes(patterns: Array, magnitudes: Array, start: Array) -> Array:
    """The x for which |patterns·x| is nearest to the magnitudes, with a light pull toward 0."""

    def function(point: Array) -> tuple[float, Array]:
        x = point.view(complex)
        field = patterns @ x
        size = np.maximum(np.abs(field), 1e-30)
        error = size - magnitudes
        gradient = ((error / size * field.conj()) @ patterns).conj() + ridge * x
        return float(-(error @ error + ridge * point @ point) / 2), -gradient.view(float)

    ridge = 0.03 * len(start)
    return climb(function, start.view(float), 40, 1e-7)[0].view(complex)


def probe_power(probe: Probe, table: Array, guess: Array, readings: int, rng: np.random.Generator) -> Estimate:
    """Phase retrieval from power at one frequency, for a `table` (codes,).

    Random patterns give a first estimate. After that, half of the elements focus by the estimate so far
    and so form a strong reference wave, against which the other, random half is read far above the noise.
    Two states cannot tell x from its conjugate; `guess` (N,) breaks that tie and does nothing else.
    """
    count = len(guess)
    centred = table - table.mean()
    scale = np.sqrt(squared(centred).mean())
    patterns, magnitudes = np.ones((readings, count + 1), complex), np.empty(readings)
    x, done = rng.normal(size=2 * count + 2).view(complex), 0
    for batch in np.array_split(np.arange(readings), min(_BATCHES, readings)):
        for row in batch:
            codes = rng.integers(len(table), size=count)
            if done >= count:
                aim = x[:-1] * np.exp(2j * np.pi * rng.random())
                codes = np.where(rng.random(count) < 0.5, (aim[:, None] * centred).real.argmax(1), codes)
            patterns[row, :-1], magnitudes[row] = (
                centred[codes] / scale,
                np.sqrt(max(float(probe(codes)[0]), 0)),
            )
        done += len(batch)
        if done == len(batch):
            unit = max(float(np.sqrt(np.mean(magnitudes[:done] ** 2) / count)), 1e-150)
        error = np.abs(patterns[batch] @ x) * unit - magnitudes[batch]  # before the fit has seen them
        x = _fit_magnitudes(patterns[:done], magnitudes[:done] / unit, x)
    if len(table) == 2:
        axis = centred[0] / scale
        mirrored = np.append((x[:-1] * axis).conj() / axis, x[-1].conj())
        x = max(x, mirrored, key=lambda option: abs(np.vdot(guess, option[:-1])))
    found = x[:-1] * unit / scale
    # Each reading gives one of an element's two parts, and only when that element is not part of the reference.
    variance = 4 * float(np.mean(error**2)) / (0.75 * readings) / scale**2
    return Estimate(found[None], np.array([x[-1] * unit - found.sum() * table.mean()]), variance)
