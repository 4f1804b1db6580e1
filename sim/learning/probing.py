"""Patterns that show each cell's share in few readings. All cells change at once, so that the noise matters least."""

from collections.abc import Callable, Iterator

import numpy as np

from sim.basics import Array, phasor, squared
from sim.learning.retrieval import Retrieval, batches

_FEW_STATES = 16


def sweeps_needed(elements: int) -> int:
    """The least Hadamard order with a column for each element and one for the static part: at most 2N."""
    return 1 << elements.bit_length()


def opposites(table: Array, codes: Array) -> Array:
    """For each of the codes, that whose value in `table` is furthest from its own."""
    kinds, kind_of = np.unique(codes, return_inverse=True)
    return np.asarray(np.abs(table[kinds, None] - table).argmax(1)[kind_of])


def orthogonal_patterns(table: Array, elements: int, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Rows of a Hadamard matrix, in which each cell takes a state or its opposite.

    Random signs and order keep any pattern from forming a beam. Where there are more than two states, the pairs go
    round from pattern to pattern, so that all states are seen, and next to each other.
    """
    size = np.abs(table - table.mean())
    strong = np.flatnonzero(size >= size.max() / 2)
    circle = strong[np.argsort(np.angle(table[strong] - table.mean()))]
    circle = circle[np.linspace(0, len(circle), min(len(circle), _FEW_STATES), endpoint=False).astype(int)]
    pairs, order = np.array([circle, opposites(table, circle)]), sweeps_needed(elements)
    for done in range(0, count, order):
        columns, first = 1 + rng.permutation(order - 1)[:elements], rng.integers(len(circle), size=elements)
        for row in rng.permutation(order)[: count - done]:
            turn = rng.integers(len(circle) // 2)
            yield pairs[np.bitwise_count(row & columns) % 2, (first + turn) % len(circle)]


def probe_power(
    amplitude: Callable[[Array], float], table: Array, elements: int, count: int, rng: np.random.Generator
) -> None:
    """Patterns for a receiver without phase; `amplitude` shows each one's codes and reads it.

    Random patterns give a first estimate. After that, half of the cells focus by the estimate so far and so form a
    strong reference wave, against which the other, random half is read far above the noise. A strong static path is
    such a wave itself, but at one phase only; the reference then stands at right angles to it.
    """
    centred = (table - table.mean()) / np.sqrt(squared(table - table.mean()).mean())
    patterns, magnitudes = np.ones((count, elements + 1), complex), np.empty(count)
    retrieval = Retrieval(rng.normal(size=2 * elements + 2).view(complex))
    for batch in batches(count):
        if done := batch[0]:
            retrieval.follow(patterns[:done], magnitudes[:done])
        shares, static = retrieval.x[:-1], retrieval.x[-1]
        strong = abs(static) > 0.3 * np.abs(shares).sum()
        for row in batch:
            codes = rng.integers(len(table), size=elements)
            if done >= elements:
                aside = rng.choice([-1, 1]) * rng.uniform(1.3, 2.3) - np.angle(static)
                turn = phasor(np.array(aside if strong else 2 * np.pi * rng.random()))
                focused = (shares[:, None] * turn * centred).real.argmax(1)
                codes = np.where(rng.random(elements) < (0.7 if strong else 0.5), focused, codes)
            patterns[row, :-1], magnitudes[row] = centred[codes], amplitude(codes)


def patterns_near(beam: Array, states: int, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """A beam with some cells at random. They show what coupling does to cells that act together."""
    for _ in range(count):
        yield np.where(rng.random(len(beam)) < rng.uniform(0.02, 0.4), rng.integers(states, size=len(beam)), beam)
