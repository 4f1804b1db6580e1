"""Patterns that show each cell's share in few readings. All cells change at once, so that the noise matters least."""

from collections.abc import Callable, Iterator

import numpy as np

from sim.basics import Array, phasor, squared
from sim.learning.retrieval import Retrieval, batches
from sim.model.board import set_delays_s
from sim.model.hardware import Coded, Codes, Control

_FEW_STATES, _MOST_COMPARED = 16, 256
_SHORT_SHARE = 0.3
"""This share of the patterns keeps every delay line at its shortest, so that the cells are known before the lines."""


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


class Probes:
    """Patterns that move every control which acts on one `side` of a board, starting from the `base` codes.

    The control with the number `steering` gives each cell the sign of a Hadamard pattern, whatever the others add.
    """

    def __init__(self, base: Coded, steering: int, side: int, center_hz: float) -> None:
        self._base, self.steering, hardware = base, steering, base.hardware
        self._controls = {
            number: control
            for number, control in enumerate(hardware.controls)
            if side in control.sides and control.count > 1 and (control.stuck < 0).any()
        }
        self._tables = {number: c.factor(np.array([center_hz]))[side, 0] for number, c in self._controls.items()}
        self.table, self.slot_count = self._tables[steering], len(hardware.controls[steering].stuck)
        self._lines = [number for number, control in self._controls.items() if control.kind == "delay"]
        # Attenuators, splits and the phases before a combiner weaken the signal as they move.
        self._costly = [n for n, c in self._controls.items() if c.kind == "amplitude" or hardware.is_inner(c)]

    @property
    def delay_bits(self) -> int:
        """The bits of all delay lines together; each has an error of its own."""
        return sum(len(self._controls[n].stuck) * (self._controls[n].count - 1).bit_length() for n in self._lines)

    @property
    def has_more_controls(self) -> bool:
        return len(self._controls) > 1 or len(self.table) > _FEW_STATES

    @staticmethod
    def _line_codes(line: Control, reach: float, rng: np.random.Generator) -> Array:
        """Random codes among the shortest. As `reach` goes from 0 to 1 their number doubles evenly, up to all."""
        count = 1 if reach <= 0 else round(min(2 * line.count**reach, line.count))
        return np.asarray(np.argsort(set_delays_s(line), kind="stable")[rng.integers(count, size=len(line.stuck))])

    def _random(self, reach: float, are_all_moved: bool, rng: np.random.Generator) -> list[Array]:
        codes = list(self._base.codes)
        for number, control in self._controls.items():
            if number in self._lines:
                codes[number] = self._line_codes(control, reach, rng)
            elif are_all_moved or number not in self._costly:
                codes[number] = rng.integers(control.count, size=len(control.stuck))
        return codes

    def steered(self, steering: Array) -> Codes:
        """The base with these steering codes, and with its lines at their shortest."""
        codes, rng = list(self._base.codes), np.random.default_rng(0)
        for number in self._lines:
            codes[number] = self._line_codes(self._controls[number], 0, rng)
        codes[self.steering] = steering
        return tuple(codes)

    def _making_up(self, codes: list[Array], wanted: Array) -> Array:
        """The steering codes with which each cell comes nearest to the value of the `wanted` ones, with all else."""
        steering, turn = self._controls[self.steering], np.ones(self._base.hardware.grid.size, complex)
        for number, control in self._controls.items():
            if number != self.steering and number not in self._costly:
                turn = turn * control.spread(self._tables[number][control.columns(codes[number])])
        options = np.unique(np.linspace(0, steering.count - 1, _MOST_COMPARED).round().astype(int))
        aims = self.table[wanted] * phasor(-np.angle(steering.gather(turn)))
        return np.asarray(options[np.abs(aims[:, None] - self.table[options]).argmin(1)])

    def all_moving(self, count: int, rng: np.random.Generator) -> Iterator[Codes]:
        """Random codes on every control, with ever longer delays."""
        return (tuple(self._random(reach, True, rng)) for reach in np.linspace(0, 1.3, count + 1)[1:])

    def patterns(self, count: int, rng: np.random.Generator) -> Iterator[Codes]:
        """Hadamard patterns with ever longer delays. One in five moves the costly controls too, and all states."""
        reaches = 1.3 * (np.arange(count) / count - _SHORT_SHARE) / (1 - _SHORT_SHARE)
        has_more = bool(self._costly) or len(self.table) > _FEW_STATES
        signs = orthogonal_patterns(self.table, self.slot_count, count, rng)
        for number, (reach, wanted) in enumerate(zip(reaches, signs, strict=True)):
            codes = self._random(reach, are_all_moved := has_more and number % 5 == 4, rng)
            if not (are_all_moved and len(self.table) > _FEW_STATES):
                codes[self.steering] = self._making_up(codes, wanted)
            yield tuple(codes)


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
