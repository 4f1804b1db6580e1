"""The estimator from start to end: from all readings of a bench to its most probable model, with error bars."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sim.learning.evidence import called_for
from sim.learning.misfit import Misfit, misfits
from sim.learning.noise import Noise
from sim.learning.solver import Solver
from sim.learning.spread import DRAWS, Spread
from sim.model.bench import BenchModel
from sim.model.kind import Changes
from sim.model.readings import LEAST_PATTERNS, Batch, Site, sites_of
from sim.model.terms import KINDS
from sim.model.terms.cables import is_fitted
from sim.model.terms.waves import Wiring
from sim.model.unknowns import Coverage, Group, Joins
from sim.model.values import TURNTABLE_ZERO, Place, Term, Values
from sim.threads import one_thread

_ROUGH, _FULL = 3, 15
"""The most steps after a stage: of one that only leads to the next, and of one whose result counts."""
_SAFE_PERIODS, _DELAY_GROWTH = 0.5, 3.0
"""The first patterns have delays of up to this many periods of the carrier, which a step that is a quarter too long
turns by only 45°. Each later set has delays this much longer, whose errors the shorter ones have bounded."""
_NO_WIDTH = 0.1
"""A term whose prior has shrunk under this share of its usual width stands for nothing that is there."""
_MOST_ROUNDS = 24
"""For one place, the rounds in which terms are added, and the last steps. Many places get fewer, which are slower."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fitted model with the `coverage` of its readings, its `spread`, and each run's misfit.

    The readings have `shown` some terms to be clearly off their priors' means.
    """

    coverage: Coverage
    spread: Spread
    shown: set[Term]
    misfits: Mapping[int, Misfit]
    has_converged: bool

    @property
    def model(self) -> BenchModel:
        return self.coverage.model


def _of_all_kinds(changes_of: Callable[..., Changes]) -> Changes:
    return {term: value for kind in KINDS for term, value in changes_of(kind).items()}


def _row_count(sites: Sequence[Site]) -> int:
    return sum(batch.row_count for site in sites for batch in site.batches)


def _without_stale_places(model: BenchModel, sites: Sequence[Site]) -> BenchModel:
    """The model without the terms of places whose patterns are mostly new, which are better guessed afresh."""
    renewed = set()
    for site in sites:
        counts = Counter[bool]()
        for own, run in site.runs.items():
            counts[is_fitted(model.values, own)] += max((run.variety[index] for index in run.surfaces), default=0)
        if counts[False] > 2 * counts[True]:
            renewed.add(site.place)
    kept = {site.place.at_any_angle for site in sites if site.place not in renewed}
    renewed |= {place.at_any_angle for place in renewed} - kept
    return model.having(
        Values({t: v for t, v in model.values.items() if t.place not in renewed or t.name in Wiring.names})
    )


def _prepared(model: BenchModel, batches: Sequence[Batch]) -> Coverage:
    sites = sites_of(model, batches)
    coverage = Coverage(_without_stale_places(model, sites), sites)
    changes = _of_all_kinds(lambda kind: kind.prepared(coverage))
    if TURNTABLE_ZERO in changes:  # that gives each batch another place
        return _prepared(model.changed({TURNTABLE_ZERO: changes[TURNTABLE_ZERO]}), batches)
    return coverage.under(coverage.model.changed(changes))


class _Fit:
    """A fit's readings and its solver. Each stage changes the solver, and yields when that is to settle."""

    def __init__(
        self, coverage: Coverage, inherited: Values, widths: Mapping[Group, float], tick: Callable[[], object]
    ) -> None:
        model, self._sites = coverage.model, coverage.sites
        self.new_runs = [
            run for site in self._sites for own, run in site.runs.items() if not is_fitted(model.values, own)
        ]
        self._rounds = max(_MOST_ROUNDS // len(self._sites), _ROUGH)
        self._limit_s = _SAFE_PERIODS / model.scene.band.center_hz
        first = Coverage(model, self._admitted())
        runs = [run for site in first.sites for own, run in site.runs.items() if not is_fitted(model.values, own)]
        for kind in KINDS:
            first = first.under(first.model.changed(kind.guess(first, runs)))
        # New readings may call for wider priors, and a width that has shrunk would hold their terms down.
        self.solver = Solver(first, Joins.FIRST if runs else Joins.WITH_CELLS, inherited, {} if runs else widths, tick)

    def _admitted(self) -> list[Site]:
        """The readings without the new patterns whose delays are over the limit, but with some of each run."""
        limits_s: dict[Batch, float] = {}
        for run in self.new_runs:
            longest_s = np.sort(np.concatenate([batch.longest_delays_s for batch in run.batches]))
            least = min(2 * LEAST_PATTERNS * len({batch.geometry.chain for batch in run.batches}), len(longest_s))
            limits_s |= dict.fromkeys(run.batches, max(self._limit_s, longest_s[least - 1]))

        def admitted(batch: Batch) -> Batch:
            is_short = batch.longest_delays_s <= limits_s[batch] if batch in limits_s else np.ones(1, bool)
            return batch if is_short.all() else batch.only(np.flatnonzero(is_short))

        return [replace(site, batches=[b for b in map(admitted, site.batches) if len(b.ages)]) for site in self._sites]

    def begin(self) -> Iterator[None]:
        """Fits the first guesses, to the patterns with short delays, so that no phase wraps."""
        yield

    def add_cells(self) -> Iterator[None]:
        if self.solver.join(Joins.WITH_CELLS):
            yield

    def add_longer_delays(self) -> Iterator[None]:
        while (taken := _row_count(self.solver.coverage.sites)) < _row_count(self._sites):
            self._limit_s *= _DELAY_GROWTH
            if _row_count(sites := self._admitted()) > taken:
                self.solver.take(sites)
                yield

    def add_terms(self) -> Iterator[None]:
        """Adds the optional terms for as long as the readings call for them."""
        for _ in range(self._rounds if self.new_runs else 0):
            if not (changes := _of_all_kinds(lambda kind: kind.revised(self.solver)) or called_for(self.solver)):
                return
            self.solver.restart(changes)
            yield

    def add_many_cells(self) -> Iterator[None]:
        if self.solver.join(Joins.WITH_MANY_CELLS):
            yield

    def go_on(self) -> Iterator[None]:
        if not self.has_converged:
            yield

    def drop_terms(self) -> Iterator[None]:
        """Takes out the optional terms whose priors the readings have narrowed to nothing. They only cost time."""
        solver = self.solver
        for kind in (kind for kind in KINDS if kind.is_optional):
            own = [u for term, u in solver.unknowns.items() if term.name in kind.names]
            needed = {
                u.term.named("") for u in own if np.any(u.mean) or (u.group and solver.widths[u.group] > _NO_WIDTH)
            }
            if needless := [u.term for u in own if u.term.named("") not in needed]:
                solver.drop(needless)
                yield

    def prune(self) -> Iterator[None]:
        while self.new_runs and (changes := _of_all_kinds(lambda kind: kind.pruned(self.solver))):
            self.solver.restart(changes)
            yield

    def run(self) -> None:
        stages = (
            (self.begin, _ROUGH),
            (self.add_terms, _ROUGH),
            (self.add_cells, _FULL),
            (self.add_longer_delays, _ROUGH),
            (self.go_on, _ROUGH),
            (self.add_terms, _ROUGH),
            (self.drop_terms, _ROUGH),
            (self.add_many_cells, _FULL),
            (self.go_on, min(self._rounds, _FULL)),
            (self.prune, _FULL),
        )
        for stage, steps in stages:
            for _ in stage():
                self.has_converged = self.solver.settle(steps)
        self.has_converged |= self.solver.settle(_ROUGH, careful=True)


def _spread(solver: Solver) -> Spread:
    """Draws from the posterior. An unknown that the readings cannot decide counts with the step that it was denied."""
    variances = {term: solver.variances[columns] for term, columns in solver.columns.items()}
    solver.join(Joins.IN_ERROR_BARS)
    solver.solve()
    deviations = np.random.default_rng(0).normal(size=(len(solver.scales), DRAWS))
    own, rest = solver.in_matrix, slice(solver.in_matrix.stop, None)
    deviations[own] = solver.posterior.coloured(deviations[own]) * solver.scales[own, None] + solver.step[own, None]
    deviations[rest] *= np.sqrt(np.concatenate([variances.get(t, 0 * c) for t, c in solver.columns.items()]))[
        rest, None
    ]
    draws = {term: unknown.change(deviations[solver.columns[term]].T) for term, unknown in solver.unknowns.items()}
    latest = {site.place: max(site.batches, key=lambda batch: batch.run) for site in solver.coverage.sites}
    noises: dict[Place | None, Noise] = {place: solver.noises.of(batch) for place, batch in latest.items()}
    noises[None] = noises[solver.coverage.sites[-1].place]
    return Spread(draws, solver.widths, noises)


def estimate(
    model: BenchModel,
    batches: Sequence[Batch],
    inherited: Values,
    widths: Mapping[Group, float],
    tick: Callable[[], object] = lambda: None,
) -> Estimate:
    """The most probable model for all of the `batches`, found from where the given `model` stands.

    The priors lie about the `inherited` values, and had these `widths` in the last fit. `tick` is called at each step.
    """
    import scipy.linalg  # noqa: F401  (so that the limit on threads covers SciPy's BLAS too)

    with one_thread():
        fit = _Fit(_prepared(model, batches), inherited, widths, tick)
        fit.run()
        solver = fit.solver
        shown, unexplained = set(filter(solver.is_shown, solver.unknowns)), misfits(solver)
        spread = _spread(solver)
    finished = solver.model.changed(_of_all_kinds(lambda kind: kind.finished(solver.coverage)))
    return Estimate(solver.coverage.under(finished), spread, shown, unexplained, fit.has_converged)
