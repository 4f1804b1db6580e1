"""The test of a fault: by how much it makes the readings likelier, once the ordinary flaws are marginalised out.

Evidence is the natural logarithm of a likelihood. A fault counts if its gain exceeds `threshold`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sim.basics import Array, squared
from sim.diagnosis.code_faults import CodeFault, code_faults
from sim.diagnosis.probes import Field
from sim.diagnosis.shares import Estimate

_ODDS = 7.0
"""By Markov's inequality, a healthy board passes a threshold in at most e⁻⁷ of its runs: one in a thousand."""
_STATE_ERROR, _LINE_ERROR, _RIPPLE = 0.25, 0.12, 0.1
"""Ordinary flaws, as rms shares of a code's response: of a shifter's state (14°); of a delay line's code, beside what
follows from its length; and the part of either that ripples over the band."""
DELAY_ERROR = 0.12
"""The ordinary error of a delay, as a share of it."""
_STATE_TILT = 2.0
"""A switched line's phase grows with frequency, and its states' lengths scatter by about this many radians."""
_SCALES = 4.0 ** np.arange(-4, 2)
"""A board's flaws may have from a sixteenth to twice the ordinary size. These multiply their variance."""
_POPULATION = 8
"""This many slots with one table show how large their ordinary differences are."""
_WEAK = 0.1
"""A code that passes less than this share of the field's strongest has no phase to speak of."""


def threshold(hypotheses: int) -> float:
    """The gain in evidence that one of this many faults must bring."""
    return math.log(max(hypotheses, 1)) + _ODDS


def after(faults: Sequence[CodeFault], raw: Array, codes: Array) -> Array:
    """The codes that act in place of these, after some faults in their turn."""
    for fault in faults:
        codes = fault.acting(raw)[codes]
    return codes


@dataclass(frozen=True, eq=False)
class FieldTest:
    """Weighs faults of a `field` by an `estimate` of its slots, where the `arriving` codes are the probed ones.

    `expected` (1 or slots, codes, F) is what each code should do, or NaN. If the field `is_alone` in moving, the
    static path hides the mean of its responses.
    """

    field: Field
    estimate: Estimate
    expected: Array
    arriving: Array
    is_alone: bool
    scales: Array

    @classmethod
    def of(cls, field: Field, estimate: Estimate, expected: Array, arriving: Array, is_alone: bool) -> "FieldTest":
        test = cls(field, estimate, expected, arriving, is_alone, _SCALES)
        if field.is_delay or len(estimate.seen) < _POPULATION:
            return test
        evidence = test._evidence(arriving)
        return replace(test, scales=_SCALES[[np.median(evidence - evidence.max(0), axis=1).argmax()]])

    def only(self, slots: Array) -> "FieldTest":
        expected = self.expected[slots] if len(self.expected) > 1 else self.expected
        return replace(self, estimate=self.estimate.only(slots), expected=expected)

    def centred(self, responses: Array) -> Array:
        return responses - responses.mean(1, keepdims=True) if self.is_alone else responses

    @cached_property
    def seen(self) -> Array:
        return self.centred(self.estimate.seen)

    @cached_property
    def _energy(self) -> Array:
        """What each slot adds to the readings, (slots,), in units of their noise."""
        return np.asarray((self.estimate.weight * (squared(self.seen).sum(2))).sum(1))

    @cached_property
    def _modes(self) -> Array:
        """Orthonormal polynomials over the band, (F, F): a constant, a slope, a bend, and so on."""
        count = len(self.field.frequencies_hz)
        return np.asarray(np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), count - 1))[0])

    def _variances(self, codes: Array, rest: int) -> Array:
        """The variance (scales, codes, modes) of these codes' ordinary errors, against a response of size 1."""
        frequencies_hz, delays_s = self.field.frequencies_hz, self.field.control.mean_delay_s
        turn_rad = 2 * np.pi * frequencies_hz.mean() * DELAY_ERROR * np.abs(delays_s[codes] - delays_s[rest])
        own, tilt = (_LINE_ERROR, 0) if self.field.is_delay else (_STATE_ERROR, _STATE_TILT)
        variances = np.empty((len(self.scales), len(codes), len(frequencies_hz)))
        ripple = np.outer(self.scales, _RIPPLE**2 * np.minimum(own**2 + turn_rad**2, 1))
        variances[:] = ripple[..., None]
        relative = frequencies_hz.var() / frequencies_hz.mean() ** 2
        # Once a phase may be anywhere, the error is as large as the response, and grows no further.
        for mode, spread in enumerate(
            [own**2 + turn_rad**2, relative * (tilt**2 + turn_rad**2)][: len(frequencies_hz)]
        ):
            variances[..., mode] += np.minimum(np.outer(self.scales, spread), 1) * len(frequencies_hz)
        return variances

    def _evidence(self, acting: Array) -> Array:
        """The evidence (scales, slots) that these codes act. Each slot has a free gain at each frequency.

        Probed codes that act as the same code must read the same. Beyond that, they may be off by ordinary errors.
        """
        codes, first, same = np.unique(acting, return_index=True, return_inverse=True)
        is_same = np.eye(len(codes))[same].T
        weight, expected = self.estimate.weight @ is_same.T, self.centred(self.expected[:, acting])[:, first]
        seen = is_same @ (self.estimate.weight[..., None] * self.seen) / weight[..., None]
        size = np.sqrt(squared(expected).mean(2, keepdims=True))
        size = size / (np.sqrt(squared(size).mean(1, keepdims=True)) + 1e-30) + 1e-6
        turn = np.where(size > _WEAK * size.max(1, keepdims=True), np.exp(1j * np.angle(expected)), 1)
        modes = seen * (turn.conj() * turn[:, [same[0]]]) @ self._modes
        power = self._energy / weight.sum(1) / seen.shape[2]
        variance = 1 / weight[..., None] + self._variances(codes, acting[0])[:, None] * power[:, None, None]
        of_gain = (size**2 / variance).sum(2)
        misfit = (squared(modes) / variance + np.log(variance * weight[..., None])).sum(2)
        misfit += np.log(of_gain) - squared((size * modes / variance).sum(2)) / of_gain
        return np.asarray((weight[..., None] * squared(modes)).sum((1, 2)) - misfit.sum(2))

    def visibility(self, acting: Array, otherwise: Array) -> Array:
        """The gain (slots,) that a flawless part would show for these codes against those, through the noise."""
        weight = self.estimate.weight[..., None]
        one, other = (self.centred(self.expected[:, codes]) for codes in (acting, otherwise))
        norms = (weight * squared(one)).sum(1) * (weight * squared(other)).sum(1)
        alike = squared((weight * one * other.conj()).sum(1)) / (norms + 1e-300)
        return np.asarray(np.maximum(self._energy - self.seen[0].size, 0) * (1 - alike.mean(1)))

    def _candidates(self, faults: tuple[CodeFault, ...]) -> Iterator[tuple[tuple[CodeFault, ...], Array]]:
        """These faults and one more, with the codes that then act. Wires are crossed before a bit is stuck."""
        raw = self.field.raw
        tried = {after(faults, raw, self.arriving).tobytes()}
        for fault in code_faults(raw, int(after(faults, raw, self.arriving)[0])):
            crossed = sum(one.kind != "stuck" for one in faults) if fault.kind != "stuck" else len(faults)
            more = (*faults[:crossed], fault, *faults[crossed:])
            expected = self.centred(self.expected[:, acting := after(more, raw, self.arriving)])
            if acting.tobytes() not in tried and np.abs(expected).max() > 1e-6:  # which also leaves out NaN
                tried.add(acting.tobytes())
                yield more, acting

    def search(
        self, together: bool, faults: tuple[CodeFault, ...] = (), rivals: int | None = None
    ) -> list[tuple[CodeFault, ...]]:
        """The faults of each slot, found one after another while they pass the test; or those of all `together`.

        A fault never gains more than it could be seen to, so it cannot win by hiding in the noise.
        """
        count, now = len(self.seen), after(faults, self.field.raw, self.arriving)
        found, candidates, rivals = (
            [faults] * count,
            list(self._candidates(faults)),
            rivals or (1 if together else count),
        )
        if not candidates:
            return found
        before = self._evidence(now).max(0)
        parts = np.array([[self._evidence(a).max(0) - before, self.visibility(a, now)] for _, a in candidates])
        gains = (parts.sum(2, keepdims=True) + np.zeros(count) if together else parts).min(1)
        best = np.where(gains.max(0) > threshold(rivals * len(candidates)), gains.round(6).argmax(0), -1)
        for number in set(best.tolist()) - {-1}:
            slots = np.flatnonzero(best == number)
            for slot, own in zip(slots, self.only(slots).search(together, candidates[number][0], rivals), strict=True):
                found[slot] = own
        return found
