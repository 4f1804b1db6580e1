"""The estimator from start to end: from all readings of a bench to its most probable model, with error bars."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sim.basics import Array, squared
from sim.learning.growing import grown, without_dead_cells
from sim.learning.large_arrays import LargeArray, fit_cells, large_arrays, shown_with_cells
from sim.learning.noise import Noise
from sim.learning.readings import LEAST_PATTERNS, Batch, Site, Sweeps, sites_of
from sim.learning.scanning import strongest_delay_s
from sim.learning.solver import Solver
from sim.learning.spread import DRAWS, Group, Spread
from sim.learning.start import Orders, aimed, aligned, better_strays, turntable_zero
from sim.learning.unknowns import Unknowns, moving_together
from sim.model.bench import BenchModel
from sim.model.terms import SPAN, TURNTABLE_ZERO, Place, Term, Values
from sim.threads import one_thread

_STAGE_STEPS, _FIRST_STEPS, _GROWING_STEPS, _LAST_STEPS = 3, 20, 4, 10
_HELD_WIDTHS = 2
_MOST_GROWTHS, _LEAST_GROWTHS = 24, 2
_SAFE_DELAY = 0.5
"""In periods of the carrier: a step that is a quarter too long turns such a delay by only 45°."""
_STAGE_GROWTH = 3.0
"""Each stage admits delays this much longer, whose errors the shorter ones have bounded to a fraction of a turn."""
_CLEAR = 9.0
"""A term is reported if one of its numbers, or all of them together, lie three standard deviations off 0."""
_SUMMARIES = ("cable_gain", "cable_delay", "stray_delay")
"""Terms that are worked out from the others once the fit has ended."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The `model`, its `spread`, and the terms that the readings have `shown` to be clearly off their priors' means."""

    model: BenchModel
    spread: Spread
    shown: Sequence[Term]
    sites: Sequence[Site]
    misfits: Mapping[int, float]
    """For each run, the share of its readings' variance that the model leaves unexplained."""


def _is_new(values: Values, run: Site) -> bool:
    return run.batches[0].run_term("run_delay") not in values


def _without_stale_terms(model: BenchModel, sites: Sequence[Site]) -> Values:
    """A fit's first values: without the summaries, or the terms of places whose readings are mostly new."""
    renewed = set()
    for site in sites:
        counts = defaultdict[bool, int](int)
        for run in site.runs(model):
            if run.lead:
                counts[_is_new(model.values, run)] += run.variety[run.lead]
        if counts[True] > 2 * counts[False]:
            renewed.add(site.place)
    kept = {site.place.at_any_angle for site in sites if site.place not in renewed}
    renewed |= {place.at_any_angle for place in renewed} - kept
    fitted = {site.place for site in sites}
    values = Values({t: v for t, v in model.values.items() if t.place not in renewed})
    for term in list(values):
        if term.name in _SUMMARIES and (term.place is None or term.place in fitted):
            del values[term]
    return values


def _with_frequencies(model: BenchModel, sites: Sequence[Site]) -> Values:
    """The values with each site's frequencies. What was known at other frequencies is carried over to these."""
    every_hz = np.concatenate([site.frequencies_hz for site in sites])
    values = model.values.having({SPAN: np.array([every_hz.min(), every_hz.max()])})
    for site in sites:
        for name, ripple in (("", "ripple"), *((surface.name, "stray_ripple") for surface in model.scene.surfaces)):
            knots, term = (Term(key, name, place=site.place) for key in ("frequencies", ripple))
            if term in values:
                values[term] = np.interp(site.frequencies_hz, values[knots], values[term])
            if (
                not name
                or name in model.values.arrays
                or any(model.scene.arrays[i].name == name for i in site.surfaces)
            ):
                values[knots] = site.frequencies_hz
    return values


def _stages(model: BenchModel, run: Site) -> Iterator[Site]:
    """A run's patterns in growing sets, so that no phase wraps: short delays first, and other arrays held still."""

    def is_still(batch: Batch) -> Array:
        others = sum(
            (batch.states(model, i) for i in batch.sweeps.patterns if i != run.lead), 0 * batch.sweeps.ages.astype(int)
        )
        kinds, counts = np.unique(others, return_counts=True)
        return np.asarray((others == kinds[counts.argmax()]) | (2 * counts.max() < len(others)))

    still = run.only(model, is_still)
    longest_s = np.sort(np.concatenate([batch.longest_delays_s(model) for batch in still.batches]))
    limit_s = max(_SAFE_DELAY / model.scene.band.center_hz, longest_s[min(2 * LEAST_PATTERNS, len(longest_s)) - 1])
    while limit_s < longest_s[-1]:
        yield still.only(model, lambda batch, limit_s=limit_s: batch.longest_delays_s(model) <= limit_s)  # type: ignore[misc]
        limit_s = max(_STAGE_GROWTH * limit_s, longest_s[longest_s > limit_s][0])
    yield still
    if len(longest_s) < sum(len(batch.sweeps.ages) for batch in run.batches):
        yield run


def _with_common_parts_shared(values: Values, sites: Sequence[Site]) -> Values:
    """The values, with what the first guesses of several places or angles have in common in their shared terms."""
    values = Values(values)
    guessed = [term for term in (Term("level", place=site.place) for site in sites) if term in values]
    if guessed and Term("level") not in values:
        values[Term("level")] = common = np.median([values[term] for term in guessed], axis=0)
        values |= {term: values[term] - common for term in guessed}
    angles = defaultdict(list)
    for site in sites:
        angles[site.place.at_any_angle].append(site.place)
    for term in [
        term for term in values if term.name in ("level", "tilt") and term.place and term.place.angle_deg is not None
    ]:
        assert term.place is not None
        if len(angles[term.place.at_any_angle]) == 1:
            whole = term._replace(place=term.place.at_any_angle)
            values[whole] = values.pop(term) + values.get(whole, 0)
    return values


def _first_widths(model: BenchModel, sites: Sequence[Site], inherited: Values) -> dict[Group, float]:
    """Each prior's first width over its usual one: 1, or more where the model's values lie far out already."""
    offsets = defaultdict(list)
    for unknown in Unknowns(model, sites, inherited).listed().values():
        if unknown.group is not None:
            offsets[unknown.group].append(unknown.offsets(model.values) / unknown.scales)
    return {group: max(1, float(np.sqrt(squared(np.concatenate(own)).mean()))) for group, own in offsets.items()}


class _Estimator:
    def __init__(
        self, model: BenchModel, sweeps: Sequence[Sweeps], inherited: Values, orders: Orders, tick: Callable[[], object]
    ) -> None:
        self._inherited, self._orders, self._tick, self._has_new_runs = inherited, orders, tick, False
        if (
            TURNTABLE_ZERO not in model.values
            and (zero_deg := turntable_zero(model.having(Values()), sweeps)) is not None
        ):
            model = model.having(model.values.having({TURNTABLE_ZERO: np.array([zero_deg])}))
        self._last: Solver | None = None
        self.large_arrays: list[LargeArray] = []
        self.sites = sites_of(model, sweeps)
        model = model.having(_without_stale_terms(model, self.sites))
        self.model = model.having(_with_frequencies(model, self.sites))

    def _solver(self, sites: Sequence[Site]) -> Solver:
        """A solver for these sites, which takes over the last solver's prior widths and noise, if there was one."""
        widths, noises = _first_widths(self.model, sites, self._inherited), None
        if self._last is not None:
            widths, noises = widths | self._last.widths, self._last.noises
        self._last = Solver(self.model, sites, self._inherited, widths, self._tick, noises)
        return self._last

    def _guess_directions(self, runs: Sequence[Site]) -> None:
        """Guess the direction of each position at which a surface shows enough patterns for the first time."""
        by_position = defaultdict(list)
        for run in (run for run in runs if run.lead and run.variety[run.lead] >= LEAST_PATTERNS):
            by_position[Term("tilt", self.model.scene.arrays[run.lead].name, place=run.place.at_any_angle)].append(run)
        for term, own in by_position.items():
            if term not in self.model.values:
                # A wiring shows in single cells, of which a few structured patterns say nothing.
                lead, groups = own[0].lead, moving_together(self.model, own[0].holding(own[0].lead), own[0].lead).max()
                shows_cells = len({run.place for run in own}) == 1 and 2 * max(r.variety[lead] for r in own) >= groups
                guesses = aimed(self.model, own, self._orders.get(lead, {}) if shows_cells else {})
                self.model = self.model.having(self.model.values.having(guesses))

    def start(self) -> None:
        """Give each new run its first guesses, and fit all but the last of its stages."""
        stages = {
            site: [list(_stages(self.model, run)) for run in site.runs(self.model) if _is_new(self.model.values, run)]
            for site in self.sites
        }
        stages = {site: runs for site, runs in stages.items() if runs}
        self._has_new_runs = bool(stages)
        self._guess_directions([own[0] for runs in stages.values() for own in runs])
        for site, runs in stages.items():
            for own in runs:
                is_first = all(_is_new(self.model.values, run) for run in site.runs(self.model))
                self.model = self.model.having(aligned(self.model, site, own[0], is_first))
        self.model = self.model.having(_with_common_parts_shared(self.model.values, self.sites))

        for stage in range(max((len(own) for runs in stages.values() for own in runs), default=1) - 1):
            sites = []
            for site, runs in stages.items():
                old = [b for b in site.batches if all(b.run_term("") != own[0].batches[0].run_term("") for own in runs)]
                batches = [*old, *(batch for own in runs for batch in own[min(stage, len(own) - 1)].batches)]
                sites.append(Site.of(self.model, batches, site.frequencies_hz))
            solver = self._solver(sites)
            solver.settle(_STAGE_STEPS if stage else _FIRST_STEPS // 2, held_widths=0 if stage else _HELD_WIDTHS)
            self.model = solver.model

    def _grow(self, solver: Solver) -> None:
        """Add echoes and coupling while the readings call for them. Many places get fewer rounds, which are slower."""
        for _ in range(max(_MOST_GROWTHS // len(self.sites), _LEAST_GROWTHS)):
            strays = {t: v for site in self.sites for t, v in better_strays(solver.model, site).items()}
            if strays:
                solver.restart(solver.model.having(solver.model.values.having(strays)))
                solver.settle(_GROWING_STEPS)
            if grown(solver):
                solver.settle(_GROWING_STEPS)
            elif not strays:
                return

    def solved(self) -> Solver:
        held_widths = _HELD_WIDTHS if self._last is None and self._has_new_runs else 0
        solver = self._solver(self.sites)
        solver.settle(_FIRST_STEPS if self._has_new_runs else _GROWING_STEPS, held_widths=held_widths)
        if self._has_new_runs:
            self._grow(solver)
        self.large_arrays = large_arrays(solver)
        for array in self.large_arrays:
            fit_cells(array, solver, self._inherited, self._tick)
        if self._has_new_runs:
            solver.settle(_LAST_STEPS)
            while without_dead_cells(solver):
                solver.settle(_GROWING_STEPS)
        solver.settle(_GROWING_STEPS, careful=True)
        solver.solve(with_leverage=True)
        return solver


def _with_summaries(solver: Solver) -> Values:
    """The values with each place's cable as its latest run had it, and with each static path's own delay."""
    values = Values(solver.model.values)
    for site in solver.sites:
        last = max(site.batches, key=lambda batch: (batch.sweeps.has_phase, batch.sweeps.run))
        level, phase_rad, delay_s = (values.number(last.run_term(f"run_{key}")) for key in ("level", "phase", "delay"))
        values[Term("cable_gain", place=site.place)] = np.array([level + 1j * phase_rad])
        values[Term("cable_delay", place=site.place)] = np.array([delay_s])
    for term in (term for term in solver.unknowns if term.name == "stray"):
        ripple = values.get(term.named("stray_ripple"), np.zeros(1))
        whole = values[term] + ripple
        if len(whole) > 1 and squared(ripple).mean() > squared(values[term]):
            delay_s = strongest_delay_s(values[term.named("frequencies")], whole)
            values |= {term: 0 * values[term], term.named("stray_ripple"): whole}
            values[term.named("stray_delay")] = np.array([delay_s])
    return values


def _spread(solver: Solver) -> Spread:
    deviations = solver.posterior.coloured(np.random.default_rng(0).normal(size=(len(solver.scales), DRAWS))).T
    deviations *= solver.scales
    draws = {term: unknown.change(deviations[:, solver.columns[term]]) for term, unknown in solver.unknowns.items()}
    noises: dict[Place | None, Noise] = {site.place: solver.noise_of(site) for site in solver.sites}
    noises[None] = noises[solver.sites[-1].place]
    return Spread(draws, solver.widths, noises)


def _is_shown(solver: Solver, term: Term) -> bool:
    offsets, variances = solver.estimate(term)
    scores = offsets**2 / variances
    return bool(
        scores.size
        and (
            scores.max() > _CLEAR + 2 * np.log(scores.size) or scores.mean() > 1 + np.sqrt(2 * _CLEAR / scores.size) * 2
        )
    )


def estimate(
    model: BenchModel,
    sweeps: Sequence[Sweeps],
    inherited: Values,
    orders: Orders,
    tick: Callable[[], object] = lambda: None,
) -> Estimate:
    """The most probable model for all of the `sweeps`, found from where the given `model` stands.

    The priors lie about the `inherited` values. `tick` is called once for each step.
    """
    import scipy.linalg  # noqa: F401  (so that the limit on threads covers SciPy's BLAS too)

    with one_thread():
        estimator = _Estimator(model, sweeps, inherited, orders, tick)
        estimator.start()
        solver = estimator.solved()
    shown = [term for term in solver.unknowns if _is_shown(solver, term)]
    for array in estimator.large_arrays:
        shown = shown_with_cells(shown, array, solver.model)
    return Estimate(
        solver.model.having(_with_summaries(solver)), _spread(solver), shown, solver.sites, solver.misfits()
    )
