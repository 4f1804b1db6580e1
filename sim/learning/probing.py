"""Patterns that show each cell's share in few readings. All cells change at once, so that the noise matters least."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sim.basics import Array, evenly_picked, phasor, squared
from sim.learning.retrieval import Retrieval, batches
from sim.model.hardware import Coded, Codes, Control, Hardware

_FEW_STATES, _MOST_COMPARED = 16, 256
_SHORT_SHARE = 0.3
"""This share of the patterns keeps every delay line at its shortest, so that the cells are known before the lines."""
_SCATTERED_SHARE = 0.25
"""While surfaces are probed, this share of the antennas is out of focus. That shows each one, and costs 2.5 dB."""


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


def steering_control(hardware: Hardware, side: int) -> int | None:
    """The number of the finest of the controls that set the phase on this side."""
    shifters = {
        number: (len(control.stuck), control.count)
        for number, control in enumerate(hardware.controls)
        if control.kind in ("phase", "state") and side in control.sides and control.count > 1
        if not hardware.is_inner(control)
    }
    return max(shifters, key=shifters.__getitem__, default=None)


def reaches(count: int) -> Array:
    """For each of a run's patterns, how far its delays may reach: under 0 the shortest only, and from 1 all."""
    return np.asarray(1.3 * (np.arange(count) / count - _SHORT_SHARE) / (1 - _SHORT_SHARE))


class Probes:
    """Patterns that move every control which acts on some `sides` of a board, starting from the `base` codes.

    On each side, the steering control gives each cell the phase that is wanted of it, whatever the others add.
    """

    def __init__(self, base: Coded, sides: Sequence[int], center_hz: float) -> None:
        self._base, hardware = base, base.hardware
        self._controls = {
            number: control
            for number, control in enumerate(hardware.controls)
            if set(sides) & set(control.sides) and control.count > 1 and (control.stuck < 0).any()
        }
        self._tables = {number: c.factor(np.array([center_hz]))[:, 0] for number, c in self._controls.items()}
        found = ((steering_control(hardware, side), side) for side in reversed(sides))
        self.steering = {number: side for number, side in found if number in self._controls}
        """The side that each steering control serves, by the control's number."""
        self._lines = [number for number, control in self._controls.items() if control.kind == "delay"]
        # Attenuators, splits and the phases before a combiner weaken the signal as they move.
        self._costly = [n for n, c in self._controls.items() if c.kind == "amplitude" or hardware.is_inner(c)]

    def table(self, steering: int) -> Array:
        """What each code of a steering control does."""
        return np.asarray(self._tables[steering][self.steering[steering]])

    @property
    def slot_count(self) -> int:
        """The phases of one side that can be set apart from each other."""
        return max((len(self._controls[number].stuck) for number in self.steering), default=0)

    @property
    def delay_bits(self) -> int:
        """The bits of all delay lines of one side together; each has an error of its own."""
        lines = [self._controls[number] for number in self._lines]
        return max(sum(c.code_bits[0].size * len(c.stuck) for c in lines if side in c.sides) for side in (0, 1))

    @property
    def has_more_controls(self) -> bool:
        return any(n not in self.steering or control.count > _FEW_STATES for n, control in self._controls.items())

    @staticmethod
    def _line_codes(line: Control, reach: float, rng: np.random.Generator) -> Array:
        """Random codes among the shortest. As `reach` goes from 0 to 1 their number doubles evenly, up to all."""
        count = 1 if reach <= 0 else round(min(2 * line.count**reach, line.count))
        return np.asarray(np.argsort(line.added_delay_s, kind="stable")[rng.integers(count, size=len(line.stuck))])

    def random(self, reach: float, are_all_moved: bool, rng: np.random.Generator) -> Codes:
        """Random codes on every control; on the costly ones only if all are moved."""
        codes = list(self._base.codes)
        for number, control in self._controls.items():
            if number in self._lines:
                codes[number] = self._line_codes(control, reach, rng)
            elif are_all_moved or number not in self._costly:
                codes[number] = rng.integers(control.count, size=len(control.stuck))
        return tuple(codes)

    def steered(self, number: int, steering: Array) -> Codes:
        """The base with these codes on a steering control, and with its lines at their shortest."""
        codes, rng = list(self._base.codes), np.random.default_rng(0)
        for line in self._lines:
            codes[line] = self._line_codes(self._controls[line], 0, rng)
        codes[number] = steering
        return tuple(codes)

    def _making_up(self, codes: Codes, number: int, wanted: Array) -> Codes:
        """The codes, with those of a steering control chosen to bring each cell nearest to its `wanted` value (N,)."""
        steering, side, table = self._controls[number], self.steering[number], self.table(number)
        for other, control in self._controls.items():
            if other != number and other not in self._costly and side in control.sides:
                wanted = wanted * control.spread(
                    phasor(-np.angle(self._tables[other][side, control.columns(codes[other])]))
                )
        options = evenly_picked(steering.count, _MOST_COMPARED)
        aims = steering.gather(wanted) * (len(steering.stuck) / len(wanted))
        return (*codes[:number], options[np.abs(aims[:, None] - table[options]).argmin(1)], *codes[number + 1 :])

    def orthogonal(self, count: int, rng: np.random.Generator) -> Iterator[Codes]:
        """Hadamard patterns with ever longer delays. One in five moves the costly controls too, and all states."""
        has_more = bool(self._costly) or any(len(self.table(number)) > _FEW_STATES for number in self.steering)
        signs = {n: orthogonal_patterns(self.table(n), len(self._controls[n].stuck), count, rng) for n in self.steering}
        for at, reach in enumerate(reaches(count)):
            codes = self.random(reach, are_all_moved := has_more and at % 5 == 4, rng)
            for number, wanted in ((number, self.table(number)[next(own)]) for number, own in signs.items()):
                if not (are_all_moved and len(self.table(number)) > _FEW_STATES):
                    codes = self._making_up(codes, number, self._controls[number].spread(wanted))
            yield codes

    def lighting(self, beams: Sequence[Array], count: int, rng: np.random.Generator) -> Iterator[Codes]:
        """Patterns of a base station that keep the surfaces lit, with ever longer delays.

        They go through the `beams`, which have a weight (N,) for each antenna. Some antennas are turned at random.
        """
        for at, reach in enumerate(reaches(count)):
            codes, beam = self.random(reach, at % 5 == 4, rng), beams[at % len(beams)]
            turns = rng.random() + rng.random(len(beam)) * (rng.random(len(beam)) < _SCATTERED_SHARE)
            for number in self.steering:
                codes = self._making_up(codes, number, beam * phasor(2 * np.pi * turns))
            yield codes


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


def pattern_near(beam: Array, states: int, rng: np.random.Generator) -> Array:
    """A beam with some cells at random. Such patterns show what coupling does to cells that act together."""
    return np.where(rng.random(len(beam)) < rng.uniform(0.02, 0.4), rng.integers(states, size=len(beam)), beam)
