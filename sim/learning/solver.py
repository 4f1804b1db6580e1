"""Gauss-Newton steps toward the most probable model, while the evidence sets the priors' widths and the noise.

This is the evidence framework of MacKay (Bayesian Interpolation, 1992), with the Laplace approximation. Each step
makes the model linear, solves that exactly, and then moves each width and the noise to where the readings are likelier.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sim.basics import Array, squared
from sim.learning.iterative import iterated_step
from sim.learning.noise import Noises
from sim.learning.posterior import Equations, Normal, Posterior
from sim.learning.rows import Rows, blocks_of, pull_of, residual_of
from sim.model.bench import BenchModel
from sim.model.kind import ODDS
from sim.model.linearised import Block, Memory
from sim.model.readings import Batch, Site
from sim.model.terms import KINDS
from sim.model.unknowns import Coverage, Group, Joins, Unknown
from sim.model.values import Term, Values

WIDTH_DOUBT = 2.0
"""A width's own prior is log-normal about the usual one, with this standard deviation: a factor of 7 either way."""
_FASTEST_CHANGE, _SETTLED = 3.0, 0.15
"""A width changes by at most this factor in a step. Once none changes by more than this share, they have settled."""
_MOST_CURVATURE = 0.03
"""A step that fits worse is still taken if the linear model was right to this share of the readings' spread. Such a
step has followed a curved valley, and the next one returns to its floor."""
_DAMPING_FACTOR = 8.0
"""Levenberg and Marquardt's damping grows by this after each of up to three steps that fail, and then falls again."""
_MOST_CORRELATED = 128
"""A board's term with up to this many numbers is judged with their correlations, and a larger one number by number."""


def listed(coverage: Coverage, inherited: Values) -> dict[Term, Unknown]:
    """The unknowns of every kind. The priors of the boards' terms lie about the `inherited` values."""
    found: dict[Term, Unknown] = {}
    for unknown in (unknown for kind in KINDS for unknown in kind.unknowns(coverage)):
        if same := found.get(unknown.term):  # a term that several chains or angles share
            unknown = replace(same, batches=[*same.batches, *unknown.batches])
        elif unknown.term.place is None and unknown.term in inherited:
            unknown = replace(unknown, mean=inherited[unknown.term])
        found[unknown.term] = unknown
    return found


def _joined(parts: Iterable[Array]) -> Array:
    return np.concatenate([np.empty(0), *parts])


class Solver:
    """Fits a model to the sites of a `coverage`, with the unknowns that have `joined` so far.

    `widths` has each group's width over its usual one. Vectors over the real unknowns have those of the matrix first.
    """

    def __init__(
        self,
        coverage: Coverage,
        joined: Joins,
        inherited: Values,
        widths: Mapping[Group, float],
        tick: Callable[[], object],
    ) -> None:
        self.coverage, self.joined, self._inherited, self._tick = coverage, joined, inherited, tick
        self.widths = dict(widths)
        self.memory: Memory = {}
        self._least_variances: dict[Term, Array] = {}
        self._damping, self._held_steps = 0.0, 0 if widths else 2
        self.restart()
        self.noises = Noises(coverage.batches, self.residual, self.power, {})

    @property
    def model(self) -> BenchModel:
        return self.coverage.model

    def restart(self, changes: Mapping[Term, Array] | None = None) -> None:
        """Goes on with these changes of the model, which may bring other unknowns. The noise and the widths stay."""
        coverage = self.coverage.under(self.model.changed(changes or {}))
        values, self.every_unknown = coverage.model.values, listed(coverage, self._inherited)
        active = [
            u for u in self.every_unknown.values() if u.joins <= self.joined and (u.term in values or not u.is_optional)
        ]
        self._iterated = [unknown for unknown in active if unknown.joins == Joins.WITH_MANY_CELLS]
        in_matrix = [unknown for unknown in active if unknown.joins != Joins.WITH_MANY_CELLS]
        self.unknowns = {unknown.term: unknown for unknown in (*in_matrix, *self._iterated)}
        ends = np.cumsum([len(unknown.scales) for unknown in self.unknowns.values()])
        self.columns = dict(zip(self.unknowns, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self.in_matrix = slice(ends[len(in_matrix) - 1])
        self.step, self.variances = np.zeros(ends[-1]), np.zeros(ends[-1])

        # Unknowns that only one site has come first in its equations, where they are eliminated first.
        acting = [[u for u in in_matrix if not u.acts_on.isdisjoint(site.batches)] for site in coverage.sites]
        self._uses = Counter(unknown.term for own in acting for unknown in own)
        self.site_unknowns = [sorted(own, key=lambda unknown: self._uses[unknown.term] > 1) for own in acting]
        self.coverage = coverage.under(coverage.model.changed({t: u.value(values) for t, u in self.unknowns.items()}))
        self._start_widths()
        self.rows = self._linearised(self.model)

    def _start_widths(self) -> None:
        """A new group's width is the usual one, or more where its values lie far out already."""
        offsets = defaultdict(list)
        for unknown in (u for u in self.unknowns.values() if u.group and u.group not in self.widths):
            offsets[unknown.group].append(unknown.offsets(self.model.values) / unknown.scales)
        self.widths |= {
            group: max(1.0, float(np.sqrt(squared(_joined(own)).mean()))) for group, own in offsets.items() if group
        }

    def drop(self, terms: Collection[Term]) -> None:
        """Goes on without these optional terms."""
        groups = {self.unknowns[term].group for term in terms}
        self.widths = {group: width for group, width in self.widths.items() if group not in groups}
        values = Values({term: value for term, value in self.model.values.items() if term not in terms})
        self.coverage = self.coverage.under(self.model.having(values))
        self.restart()

    def take(self, sites: Sequence[Site]) -> None:
        """Goes on with other readings."""
        self.coverage, self.memory = Coverage(self.model, sites), {}
        self.restart()
        self.noises = Noises(self.coverage.batches, self.residual, self.power, self.noises.by_source)

    def join(self, joins: Joins) -> bool:
        """Lets further unknowns join; returns whether there were any."""
        if not any(self.joined < unknown.joins <= joins for unknown in self.every_unknown.values()):
            self.joined = max(self.joined, joins)
            return False
        if joins == Joins.WITH_MANY_CELLS:  # the matrix takes such cells as known, so it would be too sure from here on
            self._least_variances = {t: self.estimate(t)[1] * self.repeats(u.batches) for t, u in self.unknowns.items()}
        self.joined, self._held_steps = joins, 2
        self.restart()
        return True

    def repeats(self, batches: Sequence[Batch], is_like_cells: bool = True) -> float:
        """The factor by which these batches say less than their noise suggests, while their cells have not joined.

        The cells' errors then pass for noise. But they are the same at every frequency, so more frequencies do not
        average them away. Nor do more patterns than there are cells, for a term that `is_like_cells`.
        """
        waiting = (u for u in self.every_unknown.values() if self.joined < u.joins != Joins.IN_ERROR_BARS)
        entries = sum(len(unknown.scales) for unknown in waiting if not unknown.acts_on.isdisjoint(batches))
        patterns = sum(len(batch.ages) * (1 + batch.has_phase) for batch in batches)
        return sum(batch.row_count for batch in batches) * (is_like_cells / entries + 1 / patterns) if entries else 1.0

    @property
    def residual(self) -> Array:
        return _joined(rows.residual for rows in self.rows)

    @property
    def power(self) -> Array:
        return _joined(rows.power for rows in self.rows)

    def by_site(self, values: Array) -> list[Array]:
        """Splits an array with a value for each row into a view for each site."""
        return np.split(values, np.cumsum([len(rows.residual) for rows in self.rows])[:-1])

    def by_batch(self, values: Array) -> dict[Batch, Array]:
        """Splits an array with a value for each row into a view for each batch."""
        ends = np.cumsum([batch.row_count for batch in self.coverage.batches])
        return dict(zip(self.coverage.batches, np.split(values, ends[:-1]), strict=True))

    def pulls(self, batches: Sequence[Batch]) -> Iterator[tuple[Block, Array]]:
        weights = self.by_batch(self.noises.weights)
        blocks = blocks_of(self.model, batches, self.memory)
        return ((block, pull_of(block, weights[block.batch], residual_of(block))) for block in blocks)

    def estimate(self, term: Term) -> tuple[Array, Array, Array]:
        columns = self.columns[term]
        variances = np.maximum(self.variances[columns], self._least_variances.get(term, 0))
        return self.unknowns[term].offsets(self.model.values) + self.step[columns], variances, self.scales[columns] ** 2

    def is_shown(self, term: Term) -> bool:
        """Whether one of a term's numbers, or all together, lie further off their prior's mean than chance allows."""
        (offsets, variances, _), columns = self.estimate(term), self.columns[term]
        if not (scores := offsets / np.sqrt(variances + 1e-300)).size:
            return False
        together = scores @ scores
        if term.place is None and len(columns) <= _MOST_CORRELATED and columns[-1] < self.in_matrix.stop:
            root = self.posterior.whitened(np.asarray(np.arange(self.in_matrix.stop)[:, None] == columns, float))
            root /= np.linalg.norm(root, axis=0)
            together = scores @ np.linalg.lstsq(root.T @ root, scores)[0]
        mean = max(float(together) / scores.size, 1.0)
        by_chernoff = scores.size * (mean - 1 - np.log(mean)) / 2
        return bool(max(squared(scores).max() / 2 - np.log(scores.size), by_chernoff) > np.log(ODDS))

    def _linearised(self, model: BenchModel) -> list[Rows]:
        self._tick()
        pairs = zip(self.coverage.sites, self.site_unknowns, strict=True)
        return [Rows.of(model, site.batches, unknowns, self.memory) for site, unknowns in pairs]

    def _offsets(self, model: BenchModel) -> Array:
        """How far each real unknown lies from its prior's mean, in standard deviations of that prior."""
        return np.asarray(_joined(unknown.offsets(model.values) for unknown in self.unknowns.values()) / self.scales)

    def _posterior(self, damping: float = 0.0) -> Posterior:
        return Posterior(self._normals, self._offsets(self.model)[self.in_matrix], damping)

    def _set_scales(self) -> None:
        self.scales = _joined(u.scales * (self.widths[u.group] if u.group else 1) for u in self.unknowns.values())

    def solve(self, width_steps: int = 0) -> None:
        """Sets the linear model's `equations`, `posterior`, `step` and `variances`.

        Where the model is as good as linear, its equations also serve for some `width_steps`, which are cheap.
        """
        self.equations = []
        for rows, own, root in zip(
            self.rows, self.site_unknowns, self.by_site(np.sqrt(self.noises.weights)), strict=True
        ):
            columns = (
                _joined(self.columns[u.term] for u in own if (self._uses[u.term] > 1) == shared) for shared in (0, 1)
            )
            self.equations.append(
                Equations(rows.jacobian * root[:, None], rows.residual * root, *(c.astype(int) for c in columns))
            )
        normals = list(map(Normal.of, self.equations))
        for number in range(1 + width_steps):
            if number:
                self._refit_widths()
            self._set_scales()
            self._normals, scales = [normal.scaled(self.scales) for normal in normals], self.scales[self.in_matrix]
            self.posterior = self._posterior()
            self.step[self.in_matrix] = self.posterior.step * scales
            self.variances[self.in_matrix] = self.posterior.variances() * scales**2

    def _moved(self, step: Array) -> BenchModel:
        values = self.model.values
        model = self.model.changed({t: values[t] + u.change(step[self.columns[t]]) for t, u in self.unknowns.items()})
        return model.changed({term: value for kind in model.kinds for term, value in kind.tidied(model).items()})

    def _cost(self, model: BenchModel, residual: Array) -> float:
        return float(self.noises.weights @ residual**2 + squared(self._offsets(model)).sum())

    def _iterate(self) -> float:
        """The step of the unknowns that are solved without a matrix; returns how many of them the readings decide."""
        self._set_scales()
        own, weights = slice(self.in_matrix.stop, None), self.by_batch(self.noises.weights)
        step = np.zeros(len(self.scales))
        step[own], self.variances[own] = iterated_step(
            self.model, self._iterated, self.scales[own], weights, self._tick
        )
        self.coverage = self.coverage.under(self._moved(step))
        self.rows = self._linearised(self.model)
        return float((1 - self.variances[own] / self.scales[own] ** 2).sum())

    def _advance(self, careful: bool) -> tuple[Array, float]:
        """Takes a damped step; returns the linear model's residual there, and the gain in log density."""
        before, step, self.step = self.residual, self.step, np.zeros(len(self.step))
        for _ in range(3):
            if self._damping:
                step[self.in_matrix] = self._posterior(self._damping).step * self.scales[self.in_matrix]
            pairs = zip(self.rows, self.equations, strict=True)
            expected = before - _joined(rows.jacobian @ step[np.concatenate([e.own, e.shared])] for rows, e in pairs)
            rows = self._linearised(model := self._moved(step))
            residual = _joined(one.residual for one in rows)
            gain = (self._cost(self.model, before) - self._cost(model, residual)) / 2
            is_near_linear = np.mean((residual - expected) ** 2 / self.noises.spreads) < _MOST_CURVATURE**2
            if gain >= 0 or (is_near_linear and not careful):
                self.coverage, self.rows = self.coverage.under(model), rows
                self._damping *= _DAMPING_FACTOR**-0.5 if self._damping > 1 else 0
                return expected, abs(gain)
            self._damping = max(self._damping, 1) * _DAMPING_FACTOR
        return before, 0

    def _refit_widths(self) -> float:
        """One fixed-point step for each group's width; it returns the largest change, as a logarithm."""
        seen, determined, change = defaultdict[Group, float](float), defaultdict[Group, float](float), 0.0
        offsets, decided = self._offsets(self.model) + self.step / self.scales, 1 - self.variances / self.scales**2
        for term, unknown in self.unknowns.items():
            if unknown.group is not None:
                seen[unknown.group] += squared(offsets[self.columns[term]]).sum()
                determined[unknown.group] += decided[self.columns[term]].sum()
        for group in seen:
            pull = np.log(self.widths[group]) / WIDTH_DOUBT**2
            factor = np.sqrt((seen[group] + max(-pull, 0) + 0.3) / (max(determined[group], 0) + max(pull, 0) + 0.3))
            self.widths[group] *= float(
                factor := np.clip(factor, 1 / _FASTEST_CHANGE, 1 if self._held_steps else _FASTEST_CHANGE)
            )
            change = max(change, abs(np.log(factor)) * min(determined[group] / 10, 1))
        return change

    def settle(self, steps: int, careful: bool = False) -> bool:
        """Takes steps until nothing changes any more; returns whether that took no more than this many.

        A `careful` step never fits worse. Just after unknowns have joined, no width grows: far from the optimum,
        one term makes up for another's error.
        """
        is_near = False
        for _ in range(steps + self._held_steps):
            outside = self._iterate() if self._iterated else 0.0
            self.solve(3 * is_near)
            self.leverage = self.posterior.leverages(self.equations, self.scales) + outside / len(self.noises.weights)
            residual, gain = self._advance(careful)
            change = max(self._refit_widths(), self.noises.refit(residual, self.power, self.leverage))
            # A gain of a fiftieth of the unknowns that the readings determine is a fifth of a standard deviation each.
            if not self._held_steps and change < _SETTLED and gain < 1 + 0.02 * self.leverage.sum():
                return True
            is_tall = len(self.noises.weights) > len(self.rows) * self.in_matrix.stop / 4  # so a width step is cheap
            is_near = (
                is_tall and not (self._held_steps or self._damping or self._iterated) and gain < self.leverage.sum()
            )
            self._held_steps = max(self._held_steps - 1, 0)
        return False
