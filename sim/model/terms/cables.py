"""What cables, antennas and the instrument do to a reading, whatever the boards hold."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array, squared
from sim.interpolation import interpolated
from sim.model.flaws import over_band
from sim.model.kind import Changes, Kind
from sim.model.linearised import Block
from sim.model.readings import LEAST_PATTERNS, Batch, Site
from sim.model.terms.matching import Tone, best_static, gain_and_delay, tones, without, without_glitches
from sim.model.unknowns import Coverage, Unknown
from sim.model.values import SPAN, Place, Term, Values

if TYPE_CHECKING:
    from sim.model.bench import BenchModel

_USUAL_LEVEL, _USUAL_RIPPLE = 0.1, 0.03
"""In nepers: places and runs differ by about 1 dB, and frequencies by a quarter of that."""


def level_at(values: Values, place: Place) -> float:
    """By how many nepers the readings at a place are over the model's field, in the mean over the band."""
    return values.number(Term("level")) + float(values.here(Term("level", place=place)).sum())


def is_fitted(values: Values, run: Term) -> bool:
    """Whether the run whose terms have this owner has been given its cable."""
    return run.named("run_delay") in values


def at_frequencies(values: Values, site: Site, ripple: Term) -> Changes:
    """Gives a term that has a value for each frequency those of this site, and carries its old values over."""
    knots = ripple.named("frequencies")
    carried = {ripple: np.interp(site.frequencies_hz, values[knots], values[ripple])} if ripple in values else {}
    return {knots: site.frequencies_hz, **carried}


def by_frequency(ripple: Term, block: Block) -> Array:
    """Which of the frequencies of such a term each of the block's is, (M, 1, frequencies)."""
    known_hz = block.model.values.get(ripple.named("frequencies"), block.forward.frequencies_hz)
    return interpolated(block.forward.frequencies_hz, known_hz, np.eye(len(known_hz)))[:, None]


class Level(Kind):
    """Readings are exp(`level`) times the model's field. The bench has a level, and each place one on top of that."""

    names, words = ("level",), "level"

    def on_cable(self, model: "BenchModel", place: Place, chain: int, frequencies_hz: Array) -> float:
        return level_at(model.values, place)

    def guess(self, coverage: Coverage, runs: Sequence[Site]) -> Changes:
        """A new place takes over the level of its first run, and a new bench the median of its places' levels."""
        values, levels, changes = coverage.model.values, dict[Term, Array](), dict[Term, Array]()
        for site in coverage.sites:
            term = coverage.scopes(Term("level", place=site.place))[-1]
            if term not in values:
                of_runs = [own.named("run_level") for own in site.runs]
                levels[term] = values.get(of_runs[0], np.zeros(1))
                changes |= {one: values[one] - levels[term] for one in of_runs if one in values}
        if levels and Term("level") not in values:
            common = np.median(list(levels.values()), axis=0)
            levels = {term: level - common for term, level in levels.items()} | {Term("level"): common}
        return changes | levels

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        yield Unknown(Term("level"), coverage.batches, np.ones(1), self._slope, has_prior=False)
        for site in coverage.sites:
            for term in coverage.scopes(Term("level", place=site.place)):
                yield Unknown(term, site.batches, np.array([_USUAL_LEVEL]), self._slope)

    def _slope(self, block: Block) -> Array:
        """The static paths are counted as they are read, so the level does not act on them."""
        strays = block.field.from_antennas(block.forward.paths.static - block.batch.geometry.direct)
        return np.asarray(block.arrived - strays)[..., None]


class Response(Kind):
    """The logarithm of a reading has a smooth `response` over the band, and at each place a `ripple` of any shape."""

    names = ("response", "ripple")
    orders = 5
    """The response is a sum of Legendre polynomials up to this order, without the constant one."""

    def on_cable(self, model: "BenchModel", place: Place, chain: int, frequencies_hz: Array) -> Array:
        values, exponent = model.values, np.zeros(len(frequencies_hz), complex)
        if (response := values.get(Term("response"))) is not None:
            exponent += over_band(frequencies_hz, values[SPAN], self.orders)[:, 1:] @ response
        if (ripple := values.get(Term("ripple", place=place))) is not None:
            if (known_hz := values.get(Term("frequencies", place=place))) is None:
                known_hz = np.linspace(values[SPAN][0], values[SPAN][1], len(ripple))
            exponent += np.log(interpolated(frequencies_hz, known_hz, np.exp(ripple), polar=True) + 1e-300)
        return exponent

    def prepared(self, coverage: Coverage) -> Changes:
        every_hz = np.concatenate([site.frequencies_hz for site in coverage.sites])
        changes = {SPAN: np.array([every_hz.min(), every_hz.max()])}
        for site in coverage.sites:
            changes |= at_frequencies(coverage.model.values, site, Term("ripple", place=site.place))
        return changes

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        if coverage.span_hz:
            yield Unknown(
                Term("response"), coverage.batches, np.full(self.orders - 1, _USUAL_RIPPLE), self._by_response, True
            )
        for site in coverage.sites:
            term = Term("ripple", place=site.place)
            if (count := len(coverage.model.values.get(term.named("frequencies"), site.frequencies_hz))) > 1:
                usual = np.full(count, _USUAL_RIPPLE)
                yield Unknown(term, site.batches, usual, partial(self._by_ripple, term), site.has_phase)

    def _by_response(self, block: Block) -> Array:
        orders = over_band(block.forward.frequencies_hz, block.model.values[SPAN], self.orders)
        return np.asarray(block.arrived[..., None] * orders[:, None, 1:])

    def _by_ripple(self, term: Term, block: Block) -> Array:
        return np.asarray(block.arrived[..., None] * by_frequency(term, block))


def _cable_from_phases(own: Sequence[Tone], offsets_hz: Array, has_static: bool) -> tuple[complex, float]:
    pairs = [np.column_stack([tone.measured, tone.field]) for tone in own]
    if has_static:
        pairs = [without(tone.basis, pair) for tone, pair in zip(own, pairs, strict=True)]
    match, delay_s = gain_and_delay(offsets_hz, np.array([np.vdot(pair[:, 1], pair[:, 0]) for pair in pairs]))
    # The size comes from the powers: flawed cells spoil the match, but not the power of a random pattern.
    measured, modelled = squared(np.concatenate(pairs)).sum(0) + 1e-300
    return complex(np.sqrt(measured / modelled) * np.exp(1j * np.angle(match))), delay_s


def _gain_from_sizes(tone: Tone, static: int | None) -> float:
    """The cable's gain from readings without phase, beside an unknown static path if that has a number."""
    if static is None or len(tone.measured) < LEAST_PATTERNS:
        return float(np.sqrt(squared(tone.measured).sum() / (squared(tone.field).sum() + 1e-300)))
    return best_static(without_glitches(tone.measured)[:512], tone.field[:512], tone.statics[:512, static])[0]


class RunCable(Kind):
    """Each run has its own cable, exp(run_level + j·run_phase - j2π(f - fc)·run_delay).

    Later predictions take that of a place's latest run, which is kept as `cable_gain` and `cable_delay`. Calibrations
    up to version 4 also have a `chain_level`.
    """

    names = ("run_level", "run_phase", "run_delay", "cable_gain", "cable_delay", "chain_level")

    def on_cable(self, model: "BenchModel", place: Place, chain: int, frequencies_hz: Array) -> Array:
        gain, delay_s = (model.values.here(Term(name, place=place)) for name in ("cable_gain", "cable_delay"))
        turn_rad = 2 * np.pi * delay_s * (frequencies_hz - model.scene.band.center_hz)
        return np.asarray(model.values.number(Term("chain_level", part=chain)) + gain - 1j * turn_rad)

    def on_run(self, model: "BenchModel", batch: Batch) -> Array:
        level, phase_rad, delay_s = (model.values.number(batch.run_term(name)) for name in self.names[:3])
        turn_rad = 2 * np.pi * delay_s * (batch.frequencies_hz - model.scene.band.center_hz)
        return np.asarray(level + 1j * (phase_rad - turn_rad))[:, None]

    def prepared(self, coverage: Coverage) -> Changes:
        """While a place is fitted, only its runs' own cables count."""
        places = {site.place for site in coverage.sites} | {None}
        values = coverage.model.values.items()
        return {term: 0 * value for term, value in values if term.name in self.names[3:] and term.place in places}

    def guess(self, coverage: Coverage, runs: Sequence[Site]) -> Changes:
        model, changes = coverage.model, Changes()
        known = {site.place for site in coverage.sites if any(is_fitted(model.values, own) for own in site.runs)}
        for run in runs:
            own, varied = tones(model, run), [index for index in run.surfaces if run.variety[index] > 2]
            if run.has_phase:
                gain, delay_s = _cable_from_phases(own, run.frequencies_hz - model.scene.band.center_hz, bool(varied))
            else:
                static = varied[0] - 1 if varied and run.place not in known else None
                gain, delay_s = np.median([_gain_from_sizes(tone, static) for tone in own]), 0.0
            found = zip(self.names, (np.log(abs(gain) + 1e-300), np.angle(gain), delay_s), strict=False)
            changes |= {run.batches[0].run_term(name): np.array([value], float) for name, value in found}
        return changes

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for site in () if coverage.everything else coverage.sites:
            for own, run in site.runs.items():
                if len(site.runs) > 1:
                    yield Unknown(own.named("run_level"), run.batches, np.array([_USUAL_LEVEL]), self._by_level)
                if run.has_phase:
                    yield Unknown(own.named("run_phase"), run.batches, np.ones(1), self._by_phase, has_prior=False)
                if run.has_phase and len(run.frequencies_hz) > 1:
                    step_s = np.array([coverage.delay_step_s])
                    yield Unknown(own.named("run_delay"), run.batches, step_s, self._by_delay, has_prior=False)

    def _by_level(self, block: Block) -> Array:
        return block.arrived[..., None]

    def _by_phase(self, block: Block) -> Array:
        return np.asarray(1j * block.arrived[..., None])

    def _by_delay(self, block: Block) -> Array:
        return np.asarray(block.forward.turn * block.arrived[..., None])

    def finished(self, coverage: Coverage) -> Changes:
        changes = {}
        for site in coverage.sites:
            last = max(site.batches, key=lambda batch: (batch.has_phase, batch.run))
            level, phase_rad, delay_s = (coverage.model.values.number(last.run_term(name)) for name in self.names[:3])
            changes[Term("cable_gain", place=site.place)] = np.array([level + 1j * phase_rad])
            changes[Term("cable_delay", place=site.place)] = np.array([delay_s])
        return changes


class Drift(Kind):
    """In a run, the cable's phase turns steadily by `drift` radians, and takes a random walk by the steps `wander`.

    Both are 0 at the run's end. Beside a strong static path, a degree of either outweighs the share of many cells.
    """

    names = ("drift", "wander")
    usual_rad, most_steps = 0.05, 64

    @staticmethod
    def _ramps(ages: Array, count: int) -> Array:
        """How much of each step of the walk lies between each reading and the run's end, (P, steps)."""
        return np.asarray(np.clip(ages[:, None] * count - np.arange(count), 0, 1))

    def on_run(self, model: "BenchModel", batch: Batch) -> Array:
        given = (model.values[term] for term in map(batch.run_term, self.names) if term in model.values)
        return np.asarray(1j * sum((self._ramps(batch.ages, len(steps)) @ steps for steps in given), np.zeros(1)))[None]

    def prepared(self, coverage: Coverage) -> Changes:
        changes = {}
        for own, run in (pair for site in coverage.sites for pair in site.runs.items() if pair[1].has_phase):
            patterns = Counter[int]()
            for batch in run.batches:
                patterns[batch.geometry.chain] += len(batch.ages)
            count = min(max(patterns.values()) // LEAST_PATTERNS, self.most_steps)
            if count > 1 and own.named("wander") not in coverage.model.values:
                changes[own.named("wander")] = np.zeros(count)
        return changes

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for own, run in (pair for site in coverage.sites for pair in site.runs.items() if pair[1].has_phase):
            counts = {"drift": 1, "wander": len(coverage.model.values.get(own.named("wander"), ()))}
            for name, count in (pair for pair in counts.items() if pair[1] and not coverage.everything):
                usual = np.full(count, self.usual_rad / np.sqrt(count))
                yield Unknown(own.named(name), run.batches, usual, partial(self._slope, count))

    def _slope(self, count: int, block: Block) -> Array:
        return np.asarray(1j * block.arrived[..., None] * self._ramps(block.batch.ages[block.rows], count))
