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
from sim.diagnosis.shares import Estimate, band_modes

SUSPICIOUS = 3.0
"""Odds of 20 to 1 raise a suspicion; under that, the readings do not tell two hypotheses apart."""
_ODDS = 8.0
"""The log odds against a fault, beyond those against picking it. They would let one healthy board in 3,000 fail if its
flaws were exactly as assumed here."""
_CODE_ERRORS = {"phase": 0.25, "state": 0.25, "amplitude": 0.1, "delay": 0.12}
"""The ordinary error of a code, as a share of the response: 14°; 1 dB; and what mismatch does to a delay line."""
_IN_PHASE = 0.85
"""The share of a phase shifter's error that lies in its phase: 13° beside 0.8 dB."""
_RIPPLE = 0.1
"""This part of an error ripples over the band."""
DELAY_ERROR = 0.12
"""The ordinary error of a delay, as a share of it."""
_STATE_TILT = 2.0
"""A switched line's phase grows with frequency, and its states' lengths scatter by about this many radians."""
_SCALES = np.outer(4.0 ** np.arange(-4, 2), [1, 1])
"""A board's flaws may have from a sixteenth to twice the ordinary size. These multiply the variances of their
mean over the band, and of their change over it."""
_POPULATION = 8
"""This many slots with one table show how large their ordinary differences are."""
_WEAK = 0.1
"""A code that passes less than this share of the field's strongest has no phase to speak of; nor is less
than this share of a slot's wave taken to be explained."""


def threshold(hypotheses: int, odds: float = _ODDS) -> float:
    """The gain in evidence that one of this many faults must bring."""
    return math.log(max(hypotheses, 1)) + odds


def after(faults: Sequence[CodeFault], raw: Array, codes: Array) -> Array:
    """The codes that act in place of these, after some faults in their turn."""
    for fault in faults:
        codes = fault.acting(raw)[codes]
    return codes


def _misfit(seen: Array, expected: Array, weight: Array, ordinary: Array) -> Array:
    """Minus the log likelihood that values (..., codes, modes) are a free gain times the expected ones.

    They have noise with an inverse variance of `weight`, and errors with the variance `ordinary`.
    """
    variance = 1 / weight + ordinary
    of_gain = (expected**2 / variance).sum(-2)
    own = (squared(seen) / variance + np.log(variance * weight)).sum(-2)
    return np.asarray(own + np.log(of_gain) - squared((expected * seen / variance).sum(-2)) / of_gain)


def _best(parts: Array, least: float) -> Array:
    """The candidate with the most gain, from their gains and visibilities (candidates, 2, ...); -1 if none passes.

    Both must pass the threshold, so that no fault can win by hiding in the noise.
    """
    gains = np.where(parts.min(1) > least, parts[:, 0].round(6), -np.inf)
    return np.asarray(np.where(gains.max(0) > least, gains.argmax(0), -1))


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
    rivals: int
    """The number of slots that are tested."""
    odds: float = _ODDS

    @classmethod
    def of(cls, field: Field, estimate: Estimate, expected: Array, arriving: Array, is_alone: bool) -> "FieldTest":
        test = cls(field, estimate, expected, arriving, is_alone, _SCALES, len(estimate.seen))
        if field.is_delay or len(estimate.seen) < _POPULATION:
            return test
        evidence = test._by_scale(arriving)
        best = np.median(evidence - evidence.max(0), axis=1).argmax(0)
        return replace(test, scales=_SCALES[best, 0][None])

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

    def _ordinary(self, codes: Array, rest: int) -> tuple[Array, Array]:
        """What ordinary errors make of these codes' responses, if those have a size of 1.

        That is their mean (scales, codes, 1) and their variance (scales, codes, modes). As a delay's error grows to
        a whole turn, the mean falls to 0 and the variance rises to 1.
        """
        frequencies_hz, delays_s = self.field.frequencies_hz, self.field.control.mean_delay_s
        turn_rad = 2 * np.pi * frequencies_hz.mean() * DELAY_ERROR * np.abs(delays_s[codes] - delays_s[rest])
        own, tilt = _CODE_ERRORS[self.field.control.kind], 0 if self.field.is_delay else _STATE_TILT
        count, relative = len(frequencies_hz), frequencies_hz.var() / frequencies_hz.mean() ** 2
        spreads = np.zeros((len(codes), count + 1))
        spreads[:, 0], spreads[:, 1] = own**2 + turn_rad**2, relative * (tilt**2 + turn_rad**2)
        ripple = _RIPPLE**2 * np.minimum(spreads[:, :1], 1)
        scales = self.scales[:, None, np.minimum(np.arange(count), 1)]
        variances = -np.expm1(-scales * spreads[:, :count]) * count + scales * ripple
        return np.exp(-self.scales[:, :1, None] * turn_rad[:, None] ** 2 / 2), variances

    def _evidence(self, acting: Array) -> Array:
        """The evidence (slots,) that these codes act, with ordinary flaws of the likeliest size."""
        return np.asarray(self._by_scale(acting).max(0).sum(1))

    def _by_scale(self, acting: Array) -> Array:
        """The evidence (scales, slots, 2) of the mean over the band, and of the rest. Each slot has a free gain.

        Probed codes that act as the same code must read the same. Beyond that, they may be off by ordinary errors.
        """
        codes, first, same = np.unique(acting, return_index=True, return_inverse=True)
        is_same, expected = np.eye(len(codes))[same].T, self.centred(self.expected[:, acting])
        size = np.sqrt(squared(expected).mean(2, keepdims=True))
        size = size / (np.sqrt(squared(size).mean(1, keepdims=True)) + 1e-30) + 1e-6
        turn = np.where(size > _WEAK * size.max(1, keepdims=True), np.exp(1j * np.angle(expected)), 1)
        each = self.seen * turn.conj() * turn[:, :1] @ band_modes(self.seen.shape[2])
        each_weight = self.estimate.weight[..., None] / self.estimate.colour[:, None]
        weight, size = is_same @ each_weight, size[:, first]
        modes = is_same @ (each_weight * each) / weight
        power = self._energy / self.estimate.weight.sum(1) / each.shape[2]
        if not self.field.is_delay:  # errors are a share of the wave that these codes explain, and of no other
            whole = squared(self.seen).sum(1) * squared(expected).sum(1) + 1e-300
            power = power * np.maximum((squared((self.seen * expected.conj()).sum(1)) / whole).mean(1), _WEAK)
        mean, ordinary = self._ordinary(codes, acting[0])
        size, ordinary = size * mean[:, None], ordinary[:, None] * power[:, None, None]
        misfit = _misfit(modes, size, weight, ordinary)
        if self.field.control.kind == "phase":  # a shifter is off in its phase far more than in its size
            gain = (size * modes * weight)[..., :1].sum(2, keepdims=True)
            turned = 2**0.5 * modes[..., :1] * np.exp(-1j * np.angle(gain))
            parts = ((turned.real, 1 - _IN_PHASE), (turned.imag, _IN_PHASE))
            halves = (_misfit(part, size, weight[..., :1], 2 * share * ordinary[..., :1]) for part, share in parts)
            misfit[..., :1] = sum(halves) / 2
        by_mode = -misfit - (each_weight * squared(each - modes[:, same])).sum(1)
        return np.stack([by_mode[..., 0], by_mode[..., 1:].sum(2)], axis=2)

    def visibility(self, acting: Array, otherwise: Array) -> Array:
        """The gain (slots,) that a flawless part surely shows for these codes against those: half of its mean."""
        weight = self.estimate.weight[..., None]
        one, other = (self.centred(self.expected[:, codes]) for codes in (acting, otherwise))
        norms = (weight * squared(one)).sum(1) * (weight * squared(other)).sum(1)
        alike = squared((weight * one * other.conj()).sum(1)) / (norms + 1e-300)
        clear = np.maximum(self._energy - self.seen[0].size, 0) / self.estimate.colour[:, 0]
        return np.asarray(clear * (1 - alike.mean(1)) / 2)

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

    def _gains(self, faults: tuple[CodeFault, ...]) -> tuple[list[tuple[CodeFault, ...]], Array]:
        """These faults with each further one; and its gain and its visibility on each slot, (candidates, 2, slots)."""
        now, candidates = after(faults, self.field.raw, self.arriving), list(self._candidates(faults))
        before = self._evidence(now)
        parts = [[self._evidence(acting) - before, self.visibility(acting, now)] for _, acting in candidates]
        return [more for more, _ in candidates], np.reshape(parts, (len(candidates), 2, len(self.seen)))

    def _pruned(self, faults: tuple[CodeFault, ...]) -> tuple[CodeFault, ...]:
        """These faults, without an earlier one that only stood in for the latest."""

        def evidence(some: tuple[CodeFault, ...]) -> float:
            acting = after(some, self.field.raw, self.arriving)
            return float(self._evidence(acting).sum()) if np.isfinite(self.expected[:, acting]).all() else -np.inf

        for at in range(len(faults) if len(faults) > 1 else 0):
            if evidence(faults) - evidence(fewer := faults[:at] + faults[at + 1 :]) < SUSPICIOUS:
                return fewer
        return faults

    def of_all(self, faults: tuple[CodeFault, ...] = ()) -> tuple[CodeFault, ...]:
        """The faults that all slots have, found one after another while they pass the test."""
        candidates, parts = self._gains(faults)
        best = int(_best(parts.sum(2), threshold(len(parts)))) if candidates else -1
        return self._pruned(faults) if best < 0 else self.of_all(candidates[best])

    def of_each(self, groups: Sequence[Array] = (), faults: tuple[CodeFault, ...] = ()) -> list[tuple[CodeFault, ...]]:
        """Likewise, the faults of each slot. One that all slots of a group may have is also tested on them together."""
        found, (candidates, parts) = [self._pruned(faults)] * len(self.seen), self._gains(faults)
        if not candidates:
            return found
        best, likeliest = _best(parts, threshold(self.rivals * len(parts), self.odds)), parts[:, 0].max(0).clip(0)
        for slots in groups:
            suits_each = (parts[:, 0, slots] > likeliest[slots] - SUSPICIOUS).all(1)
            together = _best(parts[..., slots].sum(2) * suits_each[:, None], threshold(len(groups) * len(parts)))
            best[slots] = best[slots] if together < 0 else together
        for number in set(best.tolist()) - {-1}:
            slots = np.flatnonzero(best == number)
            for slot, own in zip(slots, self.only(slots).of_each((), candidates[number]), strict=True):
                found[slot] = own
        return found
