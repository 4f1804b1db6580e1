"""Each element's contribution, from readings of patterns on all elements at once.

A reading is y = static + Σ x[n]·table[code[n]]. Both methods return x, the static part and the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sim.basics import Array, phasor, squared
from sim.optimise.climb import climb

Probe = Callable[[Array], Array]
"""Sets the codes (N,) and returns a reading at each frequency."""

_BATCHES = 16


@dataclass(frozen=True, eq=False)
class Estimate:
    """`elements` (M, N), `static` (M,), and the variance of one entry of `elements`.

    `path_variance` counts only the part that matters on the measured path, if that is less. A `twin` explains the
    readings just as well.
    """

    elements: Array
    static: Array
    variance: float
    path_variance: float = np.inf
    twin: "Estimate | None" = None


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


def _bumps(times: Array, count: int) -> Array:
    """Smooth functions (len(times), count) that add up to 1: cubic B-splines, or for few a constant or a line."""
    if count < 4:
        return np.ones((len(times), 1)) if count == 1 else np.column_stack([1 - times, times])
    apart = np.abs(times[:, None] * (count - 3) - np.arange(-1, count - 1))
    return np.asarray((np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6)


def _slow_part(readings: Array, times: Array, order: int, used: Array) -> tuple[Array, float]:
    """The static term at each reading, as smooth in time as the readings allow, and the noise variance of one.

    It is fitted to what the elements' patterns (the Hadamard columns `used`) cannot explain.
    """

    def unexplained(values: Array) -> Array:
        spectrum = _walsh_transform(values.reshape(-1, order, values.shape[1]).mean(0).astype(complex))
        kept = np.zeros_like(spectrum)
        kept[used] = spectrum[used]
        return np.asarray(values - np.tile(_walsh_transform(kept) / order, (len(values) // order, 1)))

    rest, spare, best = unexplained(readings), len(readings) - len(used), (np.inf, readings, 0.0)
    for count in (n for n in (1, 2, 4, 6, 10, 16, 28, 48) if n == 1 or 3 * n <= spare):
        basis = _bumps(times, count)
        visible = unexplained(basis)
        weights = np.linalg.lstsq(visible, rest)[0]
        variance = float(squared(rest - visible @ weights).mean() * len(rest) / max(spare - count, 1))
        best = min(best, (variance * (1 + 2 * count / spare), basis @ weights, variance), key=lambda fit: fit[0])
    return best[1], best[2]


def probe_orthogonal(probe: Probe, table: Array, elements: int, rng: np.random.Generator, passes: int = 1) -> Estimate:
    """Hadamard patterns of the two states of `table` (M, codes) that differ most; complex readings.

    Random signs and order keep any pattern from forming a beam. The static term may drift. If all else turns with it,
    as when a cable warms up, the readings are turned back first. The result is for the time of the last reading.
    """
    middle = table[len(table) // 2]
    sample = np.arange(len(middle))[:: max(1, len(middle) // 512)]
    pair = sample[
        np.array(np.unravel_index(np.abs(middle[sample, None] - middle[sample]).argmax(), (len(sample),) * 2))
    ]
    order = sweeps_needed(elements)
    columns, flips = 1 + rng.permutation(order - 1)[:elements], rng.integers(2, size=elements)
    sequence = np.concatenate([order * number + rng.permutation(order) for number in range(passes)])
    readings, times = np.empty((len(sequence), len(table)), complex), np.argsort(sequence) / max(len(sequence) - 1, 1)
    for row in sequence:
        readings[row] = probe(pair[(np.bitwise_count(row % order & columns) + flips) % 2])
    slow, variance = _slow_part(readings, times, order, columns)
    turned = readings * phasor(-np.angle(slow @ slow[sequence[-1]].conj()))[:, None]
    if (other := _slow_part(turned, times, order, columns))[1] < 0.95 * variance:
        readings, (slow, variance) = turned, other
    spectrum = _walsh_transform((readings - slow).reshape(passes, order, -1).mean(0)).T / order
    half = (table[:, pair[0]] - table[:, pair[1]])[:, None] / 2
    found = spectrum[:, columns] * (1 - 2 * flips) / half
    static = slow[sequence[-1]] - found.sum(1) * table[:, pair].mean(1)
    return Estimate(found, static, variance / len(sequence) * float(np.mean(1 / squared(half))))


def _fit_magnitudes(patterns: Array, magnitudes: Array, start: Array, ridge: float, iterations: int) -> Array:
    """The x for which |patterns·x| is nearest to the magnitudes.

    The elements get a light pull toward 0. The static term, the last of x, gets none: it may be far the largest.
    """

    def function(point: Array) -> tuple[float, Array]:
        x = point.view(complex)
        field, pull = patterns @ x, ridge * np.append(x[:-1], 0)
        size = np.maximum(np.abs(field), 1e-30)
        error = size - magnitudes
        gradient = ((error / size * field.conj()) @ patterns).conj() + pull
        return float(-(error @ error + np.vdot(x, pull).real) / 2), -gradient.view(float)

    return climb(function, start.view(float), iterations, 1e-7)[0].view(complex)


def _sensitivity(patterns: Array, x: Array) -> tuple[float, float]:
    """How much the magnitudes tell of one element, in the best and in the worst direction of its complex value."""
    turns = phasor(-2 * np.angle(patterns @ x))
    total, lopsided = squared(patterns[:, :-1]).sum(0).mean(), np.abs(turns @ patterns[:, :-1] ** 2).mean()
    return float(total + lopsided) / 2, float(total - lopsided) / 2 + 1e-9


def probe_power(probe: Probe, table: Array, guess: Array, readings: int, rng: np.random.Generator) -> Estimate:
    """Phase retrieval from power at one frequency, for a `table` (codes,).

    Random patterns give a first estimate. After that, half of the elements focus by the estimate so far and so form a
    strong reference wave, against which the other, random half is read far above the noise. A strong static path is
    such a wave itself, but at one phase only; the reference then stands at right angles to it. Two states cannot tell
    x from its conjugate; `guess` (N,) decides which of the two is the `twin`.
    """
    count, centred = len(guess), table - table.mean()
    scale = np.sqrt(squared(centred).mean())
    patterns, magnitudes = np.ones((readings, count + 1), complex), np.empty(readings)
    x, done, ridge = rng.normal(size=2 * count + 2).view(complex), 0, 0.03 * count
    for batch in np.array_split(np.arange(readings), min(_BATCHES, readings)):
        strong = abs(x[-1]) > 0.3 * np.abs(x[:-1]).sum()
        for row in batch:
            codes = rng.integers(len(table), size=count)
            if done >= count:
                turn = (
                    -np.angle(x[-1]) + rng.choice([-1, 1]) * rng.uniform(1.3, 2.3)
                    if strong
                    else 2 * np.pi * rng.random()
                )
                focused = (x[:-1, None] * phasor(np.array(turn)) * centred).real.argmax(1)
                codes = np.where(rng.random(count) < (0.7 if strong else 0.5), focused, codes)
            patterns[row, :-1], magnitudes[row] = centred[codes] / scale, np.sqrt(max(float(probe(codes)[0]), 0))
        done += len(batch)
        if done == len(batch):
            spread = np.sqrt(min(2.5 * np.var(magnitudes[:done]), np.mean(magnitudes[:done] ** 2)))
            unit = max(float(spread / np.sqrt(count)), 1e-12 * magnitudes[:done].max(), 1e-150)
            x[-1] = np.sqrt(max(np.mean(magnitudes[:done] ** 2) / unit**2 - count, 1))
        x = _fit_magnitudes(patterns[:done], magnitudes[:done] / unit, x, ridge, 40)
        if done > 3 * count:
            noise = np.sum((np.abs(patterns[:done] @ x) - magnitudes[:done] / unit) ** 2) / (done - 2 * count)
            ridge = float(np.clip(2 * noise / max(squared(x[:-1]).mean(), 1e-9), 1e-3, 0.03 * count))
    x = _fit_magnitudes(patterns, magnitudes / unit, x, ridge, 100)
    noise = np.sum((np.abs(patterns @ x) * unit - magnitudes) ** 2) / max(readings - 2 * count, count / 4)
    best, worst = _sensitivity(patterns, x)
    # The unknowns share the readings, and an element in the reference wave is not read at all.
    crowding = 2 / max(1 - 2 * count / readings, 0.1) / scale**2

    def estimate(values: Array) -> Estimate:
        found = values[:-1] * unit / scale
        static = np.array([values[-1] * unit - found.sum() * table.mean()])
        variance = min(
            noise * crowding * (1 / best + 1 / worst), float(squared(found).mean()) + 2 * noise * crowding / best
        )
        return Estimate(found[None], static, float(variance), float(2 * noise * crowding / best))

    if np.abs((centred * centred[np.abs(centred).argmax()].conj()).imag).max() > 1e-6 * scale**2:
        return estimate(x)
    axis = phasor(np.angle(centred[[np.abs(centred).argmax()]]))
    mirrored = np.append((x[:-1] * axis).conj() / axis, x[-1].conj())
    first, second = sorted((x, mirrored), key=lambda option: -abs(np.vdot(guess, option[:-1])))
    return replace(estimate(first), twin=estimate(second))
