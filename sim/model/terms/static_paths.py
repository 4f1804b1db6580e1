"""Paths that no surface's pattern changes. Their terms count them as they are read, after the level.

Otherwise a fit could shrink them all by raising the level.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array, phasor, squared
from sim.channel.sight import centre_path, steering
from sim.interpolation import interpolated
from sim.model.flaws import over_band
from sim.model.kind import Changes, Fitting, Kind
from sim.model.linearised import Block, Forward
from sim.model.paths import free_space
from sim.model.readings import LEAST_PATTERNS, Site
from sim.model.room import Room
from sim.model.scanning import strongest_delay_s
from sim.model.terms.cables import at_frequencies, by_frequency, level_at
from sim.model.terms.geometry import SHARING_PLACES
from sim.model.terms.matching import Tone, best_static, tones, without_glitches
from sim.model.unknowns import Coverage, Unknown
from sim.model.values import SPAN, Place, Term, Values

if TYPE_CHECKING:
    from sim.model.bench import BenchModel

_USUAL_SHARE, _USUAL_RIPPLE = 0.5, 0.2
"""A static path, and what changes of it over the band, as shares of what the readings hold."""


def _unlevelled(model: "BenchModel", place: Place) -> float:
    return math.exp(-level_at(model.values, place))


def _stray_powers(values: Values, surface: str) -> dict[Place, float]:
    """The mean power of a surface's static path at each place where it was fitted, in the units of its terms."""
    terms = (term for term in values if term.name == "stray" and term.array == surface)
    return {
        term.place: float(squared(values[term] + values.get(term.named("stray_ripple"), 0)).mean())
        for term in terms
        if term.place and term.place.position_m
    }


def power_at_new_place(model: "BenchModel", user: int, frequencies_hz: Array) -> Array:
    """The mean power (M,) to expect of the static path at a place that was never read; 0 unless enough others were.

    Its level in decibels is that of the known places, weighted by the inverse fourth power of their distance
    (Shepard). A wave of random size has a mean power that is e^γ times that of its mean level.
    """
    power, place = np.zeros(len(frequencies_hz)), model.places[user]
    for surface in () if place in model.values.places else model.scene.surfaces:
        if len(powers := _stray_powers(model.values, surface.name)) < SHARING_PLACES or place.position_m is None:
            continue
        range_m = math.dist(place.position_m, surface.position_m)
        apart_rad = [
            math.hypot(
                math.dist(known.position_m or (), place.position_m) / range_m,
                math.radians((known.angle_deg or 0) - (place.angle_deg or 0)),
            )
            for known in powers
        ]
        level = np.average(np.log(np.array(list(powers.values())) + 1e-300), weights=(np.array(apart_rad) + 1e-9) ** -4)
        power += np.exp(level + np.euler_gamma) * squared(centre_path(model.scene, surface, frequencies_hz)[:, user])
    return np.asarray(power * _unlevelled(model, place) ** 2)


def likeliest_level(field: Array, unknown_power: Array) -> Array:
    """The field with the size that it has in the mean over its decibels, once a wave of unknown phase is added.

    That is the mean logarithm of a Rice distribution. A deep null is filled, and a strong field stays as it is.
    """
    from scipy.special import exp1

    size = np.maximum(np.abs(field), 1e-9 * np.sqrt(unknown_power))
    return np.asarray(size * np.exp(exp1(size**2 / unknown_power) / 2 + 1j * np.angle(field)))


def _size_in_units(sites: Sequence[Site], index: int) -> float:
    """The size of the readings in the units of the static path beside a surface, in the median over the batches."""
    batches = (batch for site in sites for batch in site.holding(index))
    powers = [
        squared(batch.measured).mean() / squared(batch.geometry.stray_units[index]).sum(1).mean() for batch in batches
    ]
    return float(np.sqrt(np.median(powers))) + 1e-30


def _first_runs(coverage: Coverage, runs: Sequence[Site], name: str) -> Iterator[tuple[Term, Site, Site]]:
    """For each site that lacks a term of this name: the term, the site, and its first new run with enough patterns."""
    for site in (site for site in coverage.sites if site.surfaces):
        term = coverage.of_room(site, site.surfaces[0]).named(name)
        own = (run for run in runs if run.place == site.place and any(run.variety[index] > 2 for index in run.surfaces))
        if term not in coverage.model.values and (run := next(own, None)):
            yield term, site, run


class StrayPath(Kind):
    """A path that leaves the base station as the beam to a surface does. A place has one, beside its first surface.

    It is `stray` + `stray_ripple` times the path through one element at that surface's centre. The ripple has a value
    for each frequency that was read, and between those it turns as the delay `stray_delay` does.
    """

    names, words = ("stray", "stray_ripple", "stray_delay"), "static path"

    def static(self, room: Room, frequencies_hz: Array) -> Array | None:
        if not room.has("stray", "stray_ripple"):
            return None
        values, stray = room.model.values, room.value("stray", len(frequencies_hz))
        if (ripple := values.get(room.term("stray_ripple"))) is not None:
            known_hz, turn = values[room.term("frequencies")], 2 * np.pi * room.value("stray_delay", 1)
            steady = interpolated(frequencies_hz, known_hz, ripple * phasor(turn * known_hz))
            stray = stray + steady * phasor(-turn * np.clip(frequencies_hz, known_hz[0], known_hz[-1]))
        return np.asarray(stray * _unlevelled(room.model, room.place))[:, None]

    def prepared(self, coverage: Coverage) -> Changes:
        changes, values = Changes(), coverage.model.values
        for site in coverage.sites:
            for index in filter(None, site.variety):
                ripple = coverage.of_room(site, index).named("stray_ripple")
                changes |= at_frequencies(values, site, ripple) if index in site.surfaces or ripple in values else {}
        return changes

    @staticmethod
    def _missing(tone: Tone, index: int, least_gain: float = 0.0) -> complex:
        """The static path that best makes up for what the model lacks, if it explains `least_gain` of the misfit."""
        unit = tone.statics[:, index - 1]
        if np.iscomplexobj(tone.measured):
            return complex(np.vdot(unit, tone.measured - tone.field) / (np.vdot(unit, unit) + 1e-300))
        if len(tone.measured) < LEAST_PATTERNS:
            return 0
        sizes, field = without_glitches(tone.measured)[:512], tone.field[:512]
        _, static, misfit = best_static(sizes, field, unit[:512], gain=1)
        return static if misfit <= (1 - least_gain) * squared(sizes - np.abs(field)).sum() else 0

    def guess(self, coverage: Coverage, runs: Sequence[Site]) -> Changes:
        changes, model = {}, coverage.model
        for term, site, run in _first_runs(coverage, runs, "stray"):
            missing = np.array([self._missing(tone, site.surfaces[0]) for tone in tones(model, run)], complex)
            strays = np.interp(site.frequencies_hz, run.frequencies_hz, missing) / _unlevelled(model, site.place)
            changes[term] = strays.mean(keepdims=True)
            if len(strays) > 1:
                changes[term.named("stray_ripple")] = strays - strays.mean()
        return changes

    def revised(self, fit: Fitting) -> Changes:
        """Readings without phase leave a static path two or more likely values, and the fit may be at a wrong one."""
        changes, model = {}, fit.model
        for site in (site for site in fit.coverage.sites if site.surfaces and not site.has_phase):
            read = Site.of(site.batches)
            missing = np.array([self._missing(tone, site.surfaces[0], 0.25) for tone in tones(model, read)], complex)
            if missing.any():
                name = "stray" if len(site.frequencies_hz) == 1 else "stray_ripple"
                term = fit.coverage.of_room(site, site.surfaces[0]).named(name)
                missing = np.interp(site.frequencies_hz, read.frequencies_hz, missing)
                changes[term] = model.values[term] + missing / _unlevelled(model, site.place)
        return changes

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        sizes = cache(partial(_size_in_units, coverage.sites))
        for site in coverage.sites:
            for index in coverage.surfaces(site):
                mean, ripple = map(coverage.of_room(site, index).named, self.names[:2])
                if coverage.has(mean) if coverage.everything else index == site.surfaces[0]:
                    unknown = partial(Unknown, batches=site.holding(index), is_complex=True)
                    yield unknown(
                        mean, usual=np.array([_USUAL_SHARE * sizes(index)]), slope=partial(self._slope, index)
                    )
                    if (count := len(coverage.model.values.get(mean.named("frequencies"), ()))) > 1:
                        slope = partial(self._by_ripple, index, ripple)
                        yield unknown(ripple, usual=np.full(count, _USUAL_RIPPLE * sizes(index)), slope=slope)

    def _slope(self, index: int, block: Block) -> Array:
        unit = block.field.from_antennas(block.batch.geometry.stray_units[index])
        return np.asarray(unit * _unlevelled(block.model, block.batch.place))[..., None]

    def _by_ripple(self, index: int, ripple: Term, block: Block) -> Array:
        return np.asarray(self._slope(index, block) * by_frequency(ripple, block))

    def finished(self, coverage: Coverage) -> Changes:
        """A path that turns over the band gets its own delay, so that it can be followed between the frequencies."""
        changes, values = {}, coverage.model.values
        for site in (site for site in coverage.sites if site.surfaces and len(site.frequencies_hz) > 1):
            mean, ripple, delay = map(coverage.of_room(site, site.surfaces[0]).named, self.names)
            changes[delay] = np.zeros(1)
            if squared(values[ripple]).mean() > squared(values[mean]):
                changes |= {mean: 0 * values[mean], ripple: (whole := values[mean] + values[ripple])}
                changes[delay] = np.array([strongest_delay_s(site.frequencies_hz, whole)])
        return changes

    def unread_power(self, forward: Forward, block: Block) -> Array | float:
        """At a new place it is the power of the known places' paths. Between a place's frequencies, it is what
        interpolation misses when it has to skip one of them."""
        values, total = forward.model.values, np.zeros(1)
        for index, room in forward.rooms.items():
            known_hz, power = values.get(room.term("frequencies"), np.empty(0)), np.zeros(1)
            if room.term("stray") not in values:
                power = np.mean([*_stray_powers(values, room.surface.name).values()] or [0], keepdims=True)
            elif len(known_hz) > 2 and (ripple := values.get(room.term("stray_ripple"))) is not None:
                steady = ripple * phasor(2 * np.pi * room.value("stray_delay", 1) * known_hz)
                between = np.interp(forward.frequencies_hz, known_hz, np.arange(len(known_hz))) % 1
                power = squared(np.diff(steady, 2) / 2).mean() * 4 * between * (1 - between)
            total = total + power[:, None] * squared(self._slope(index, block)[..., 0])
        return total


class DirectPath(Kind):
    """The line of sight from the base station's antennas to a place, beyond what the bench describes.

    It is free space times `direct`, a smooth curve over the band, + `direct_by_antenna`. It can be told from the stray
    path only where the base station's pattern changes.
    """

    names, words = ("direct", "direct_by_antenna"), "direct path"
    orders = 3

    def static(self, room: Room, frequencies_hz: Array) -> Array | None:
        if not room.has("direct"):
            return None
        scene, curve = room.scene, over_band(frequencies_hz, room.model.values[SPAN], self.orders)
        factor = (curve @ room.value("direct", self.orders))[:, None] + room.value("direct_by_antenna", 1)
        unit = centre_path(scene, room.surface, frequencies_hz) * steering(scene, room.surface, frequencies_hz)
        return np.asarray(factor * free_space(scene, frequencies_hz) / unit * _unlevelled(room.model, room.place))

    @staticmethod
    def _shows(site: Site) -> bool:
        return (
            bool(site.surfaces)
            and site.variety.get(0, 0) >= LEAST_PATTERNS
            and site.batches[0].geometry.scene.bs.antennas > 1
        )

    def guess(self, coverage: Coverage, runs: Sequence[Site]) -> Changes:
        changes, model = {}, coverage.model
        for term, site, run in _first_runs(coverage, runs, "direct"):
            if self._shows(run) and run.has_phase:
                parts = [(t.statics[:, [site.surfaces[0] - 1, -1]], t.measured - t.field) for t in tones(model, run)]
                factors = np.array([np.linalg.lstsq(a / abs(a).max(0), b)[0][1] / abs(a[:, 1]).max() for a, b in parts])
                curve = np.linalg.lstsq(over_band(run.frequencies_hz, model.values[SPAN], self.orders), factors)[0]
                changes[term] = curve / _unlevelled(model, site.place)
        return changes

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for site in filter(coverage.surfaces, coverage.sites):
            index = coverage.surfaces(site)[0]
            own, batches = coverage.of_room(site, index), site.holding(index)
            if not (coverage.has(own.named("direct")) if coverage.everything else self._shows(site)):
                continue
            size = np.sqrt(
                np.median([squared(b.measured).mean() / squared(b.geometry.free_space).mean() for b in batches])
            )
            usual = size * np.array([_USUAL_SHARE, *[_USUAL_RIPPLE] * (self.orders - 1)])
            yield Unknown(own.named("direct"), batches, usual, self._by_curve, is_complex=True)
            usual = np.full(coverage.model.scene.bs.antennas, size * _USUAL_RIPPLE)
            yield Unknown(
                own.named("direct_by_antenna"), batches, usual, self._by_antenna, is_complex=True, is_optional=True
            )

    def _by_antenna(self, block: Block) -> Array:
        unit = block.batch.geometry.free_space * _unlevelled(block.model, block.batch.place)
        return np.asarray(block.field.beam * unit[:, None])

    def _by_curve(self, block: Block) -> Array:
        curve = over_band(block.forward.frequencies_hz, block.model.values[SPAN], self.orders)
        return np.asarray(self._by_antenna(block).sum(2, keepdims=True) * curve[:, None])
