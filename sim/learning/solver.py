"""Gauss-Newton steps toward the most probable model, while the evidence sets the priors' widths and the noise.

This is the evidence framework of MacKay (Bayesian Interpolation, 1992), with the Laplace approximation. Each step
makes the model linear, solves that exactly, and then moves each width and the noise to where the readings are likelier.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sim.basics import Array, phasor, squared
from sim.coupling import kernel_norm
from sim.learning.noise import Noise
from sim.learning.posterior import Equations, Normal, Posterior
from sim.learning.readings import LEAST_PATTERNS, Batch, Site
from sim.learning.slopes import Block, Forward, Memory
from sim.learning.spread import Group
from sim.learning.unknowns import Unknown, Unknowns
from sim.model.bench import BenchModel
from sim.model.board import coupling_kernel
from sim.model.terms import SPAN, Term, Values

_WIDTH_DOUBT = 2.0
"""A width's own prior is log-normal about the usual one, with this standard deviation: a factor of 7 either way."""
_FASTEST_CHANGE, _SETTLED = 3.0, 0.15
"""A width changes by at most this factor in a step. Once none changes by more than this share, they have settled."""
_WIDTH_STEPS, _FEW_SITES = 3, 8
_LEAST_NOISE = 1e-3
"""No reading is trusted to better than this share of the readings' spread. It keeps the equations well conditioned."""
_FIRST_NOISE = 0.01
"""The first step takes at least this share of the readings' variance for noise, however well the start fits them."""
_MEDIAN_SQUARE = 0.455
"""The median of the square of a standard normal number."""
_NEAR_DEAD = 0.3
"""A cell's gain may be this far below 0 before its phase is turned instead, so that a dead cell's phase stays put."""
_OWN_NOISE_ROWS = 30
"""Runs with fewer numbers than this cannot show their own noise, and share one."""
_MOST_CURVATURE = 0.03
"""A step that fits worse is still taken if the linear model was right to this share of the readings' spread. Such a
step has followed a curved valley, and the next one returns to its floor."""
_MOST_LOOP_GAIN = 0.98
"""The coupling is scaled back to this after each step, so that every model on the way is passive."""
_FIRST_DAMPING, _DAMPING_FACTOR, _TRIES = 10.0, 8.0, 3

NoiseKey = tuple[int, bool]
"""A run, or -1 for all short ones; and whether it read phases."""


@dataclass(frozen=True, eq=False)
class Rows:
    """One site's readings as real numbers: their derivatives, their `residual`, and the `power` predicted for each."""

    jacobian: Array
    residual: Array
    power: Array


def as_rows(values: Array, has_phase: bool) -> Array:
    """Complex values (M, P, ...) as real rows (rows, ...): by pattern, then by frequency, then real and imaginary."""
    values = values.swapaxes(0, 1)
    if has_phase:
        values = np.stack([values.real, values.imag], axis=2)
    return np.asarray(values.real.reshape(-1, *values.shape[2 + has_phase :]))


def _variance(measured: Array) -> float:
    """The variance of a batch's readings (P, M) over its patterns, for each real number that was read.

    A few patterns may be alike by chance, so a share of the readings' mean square is added.
    """
    variance = measured.var(0).mean() + squared(measured).mean() * (1e-5 if len(measured) >= LEAST_PATTERNS else 0.1)
    return float(variance / (1 + np.iscomplexobj(measured)))


def loop_gain(model: BenchModel, coupling: Term) -> float:
    """A bound on what is left of a wave after one bounce among the cells of the side that a coupling term is of."""
    index = [array.name for array in model.scene.arrays].index(coupling.array)
    at_hz, strongest = (
        np.linspace(model.values[SPAN][0], model.values[SPAN][1], 5),
        float(model.boards[index].gain[coupling.part].max()),
    )
    for control in model.true_boards[index].controls:
        strongest *= float(np.abs(control.undelayed(at_hz)[coupling.part]).max())
    return strongest * kernel_norm(coupling_kernel(model.values, model.scene, index, coupling.part))


def _in_valid_ranges(model: BenchModel, values: Values) -> Values:
    """The same model with no negative size of a cell, phases within half a turn, and a passive coupling."""
    changes = {}
    for term in values:
        if term.name == "size":
            of_phase, flipped = term.named("phase"), values[term] < -1 - _NEAR_DEAD
            changes[term] = np.where(flipped, -2 - values[term], values[term])
            changes[of_phase] = np.angle(phasor(values.get(of_phase, 0) + np.pi * flipped))
        elif term.name == "line_phase":
            changes[term] = np.angle(phasor(values[term]))
        elif term.name in ("coupling", "coupling_by_offset"):
            changes[term] = values[term] * _MOST_LOOP_GAIN / max(loop_gain(model.having(values), term), _MOST_LOOP_GAIN)
    return values.having(changes)


class Solver:
    """Fits a `model` to some `sites`. `widths` has each group's width over its usual one, and changes as it goes."""

    def __init__(
        self,
        model: BenchModel,
        sites: Sequence[Site],
        inherited: Values,
        widths: dict[Group, float],
        tick: Callable[[], object],
        noises: Mapping[NoiseKey, Noise] | None = None,
    ) -> None:
        self.sites, self.widths, self._inherited, self._tick = sites, widths, inherited, tick
        self.memory: Memory = {}
        self.outside_leverage: dict[Batch, float] = {}
        """The leverage that each row of a batch has on terms that were fitted outside this solver."""
        self._damping = 0.0
        self._keys = self._noise_keys()
        self.restart(model)
        self.noises = {key: self._first_noise(mask, (noises or {}).get(key)) for key, mask in self._keys.items()}
        self._reweigh(self._of_all_rows("residual"), np.zeros(len(self._of_all_rows("residual"))))

    def _noise_keys(self) -> dict[NoiseKey, Array]:
        """A mask of the rows for each noise. It also sets each row's run, and its batch's variance in `_spreads`."""
        sweeps = [batch.sweeps for site in self.sites for batch in site.batches]
        counts, sizes = Counter[int](), [one.row_count for one in sweeps]
        for one, size in zip(sweeps, sizes, strict=True):
            counts[one.run] += size
        keys = [(one.run if counts[one.run] >= _OWN_NOISE_ROWS else -1, one.has_phase) for one in sweeps]
        spreads = [_variance(one.measured) for one in sweeps]
        self._spreads, self._runs = np.repeat(spreads, sizes) + 1e-300, np.repeat([one.run for one in sweeps], sizes)
        return {key: np.repeat([own == key for own in keys], sizes) for key in dict.fromkeys(keys)}

    def noise_of(self, site: Site) -> Noise:
        """The noise of a site's latest run."""
        last = max((batch.sweeps for batch in site.batches), key=lambda sweeps: sweeps.run)
        return self.noises.get((last.run, last.has_phase)) or self.noises[-1, last.has_phase]

    def misfits(self) -> dict[int, float]:
        """For each run, the variance of the residuals that its rows would have if left out, over the readings' own.

        It comes from their median, which glitches do not move.
        """
        squares = (self._of_all_rows("residual") / (1 - np.minimum(self.leverage, 0.9))) ** 2 / self._spreads
        runs = np.unique(self._runs).tolist()
        return {run: float(np.median(squares[self._runs == run])) / _MEDIAN_SQUARE for run in runs}

    def _first_noise(self, mask: Array, earlier: Noise | None) -> Noise:
        """The noise to begin with: the `earlier` one if it still fits, or else one as large as the start's misfit.

        Readings that were never fitted before begin with some noise in any case.
        """
        spread = float(np.median(self._spreads[mask]))
        least, misfit = _LEAST_NOISE**2 * spread, float(np.percentile(self._of_all_rows("residual")[mask] ** 2, 90)) / 3
        if earlier is not None and misfit < 2 * earlier.variance(self._of_all_rows("power")[mask]).mean():
            return earlier
        fixed = max(misfit, earlier.fixed if earlier else _FIRST_NOISE * spread)
        return Noise(fixed, 0.1 * fixed / (float(self._of_all_rows("power")[mask].mean()) + 1e-300), least)

    def _of_all_rows(self, key: str, rows: Sequence[Rows] | None = None) -> Array:
        return np.concatenate([getattr(one, key) for one in rows or self.rows])

    def by_site(self, values: Array) -> list[Array]:
        """Splits an array with a value for each row into a view for each site."""
        return np.split(values, np.cumsum([len(one.residual) for one in self.rows])[:-1])

    def by_batch(self, values: Array) -> dict[Batch, Array]:
        """Splits an array with a value for each row into a view for each batch."""
        batches = [batch for site in self.sites for batch in site.batches]
        ends = np.cumsum([batch.sweeps.row_count for batch in batches])
        return dict(zip(batches, np.split(values, ends[:-1]), strict=True))

    def _reweigh(self, residual: Array, leverage: Array) -> None:
        power, self.weights = self._of_all_rows("power"), np.empty(len(residual))
        for key, mask in self._keys.items():
            noise = self.noises[key]
            self.weights[mask] = noise.trust(residual[mask], power[mask], leverage[mask]) / noise.variance(power[mask])

    def restart(self, model: BenchModel) -> None:
        """Go on from this model, which may have other terms. The noise and the widths stay."""
        self.unknowns: Mapping[Term, Unknown] = Unknowns(model, self.sites, self._inherited).listed()
        ends = np.cumsum([len(unknown.scales) for unknown in self.unknowns.values()])
        self.columns = dict(zip(self.unknowns, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self._terms = [self._terms_of(site) for site in self.sites]
        self._uses = Counter(term for terms in self._terms for term in terms)
        for terms in self._terms:
            terms.sort(key=lambda term: self._uses[term] > 1)
        starts = {term: 0 * u.mean + model.values.get(term, u.mean) for term, u in self.unknowns.items()}
        self.model = model.having(model.values.having(starts))
        for unknown in self.unknowns.values():
            if unknown.group is not None:
                self.widths.setdefault(unknown.group, 1.0)
        self.rows = self._linearised(self.model)

    def _terms_of(self, site: Site) -> list[Term]:
        """The unknowns on which a site's readings depend."""
        scene, places = self.sites[0].batches[0].geometry.scene, (None, site.place, site.place.at_any_angle)
        sides = {(scene.arrays[i].name, b.part(i)) for b in site.batches for i in b.sweeps.patterns}

        def acts(term: Term) -> bool:
            of_any_part = term.place is not None or not term.array or term.name.startswith(("delay_", "state"))
            return term.place in places and (of_any_part or (term.array, term.part) in sides)

        return list(filter(acts, self.unknowns))

    def _block_rows(self, block: Block, at: Mapping[Term, slice], jacobian: Array) -> tuple[Array, Array]:
        """Writes a block's part of the Jacobian, and gives its residual and power. A size is read along the phase."""
        sweeps, predicted = block.batch.sweeps, block.predicted
        along = 1 if sweeps.has_phase else phasor(-np.angle(predicted))
        slopes = np.zeros((*predicted.shape, jacobian.shape[1]), complex)
        for term, slope in block.slopes():
            self.unknowns[term].write(slope, slopes[..., at[term]])
        slopes *= (block.scale * along)[..., None]
        parts = jacobian.reshape(*predicted.T.shape, 1 + sweeps.has_phase, -1).swapaxes(0, 1)
        for number, part in enumerate((slopes.real, slopes.imag)[: 1 + sweeps.has_phase]):
            parts[:, :, number] = part
        residual = as_rows(sweeps.measured[block.rows].T - predicted * along, sweeps.has_phase)
        return residual, as_rows(squared(predicted) * (1 + 1j), sweeps.has_phase)

    def _linearised(self, model: BenchModel) -> list[Rows]:
        rows = []
        for site, terms in zip(self.sites, self._terms, strict=True):
            ends = np.cumsum([len(self.columns[term]) for term in terms]).tolist()
            at = dict(zip(terms, map(slice, [0, *ends], ends), strict=False))
            count = sum(batch.sweeps.row_count for batch in site.batches)
            jacobian, parts, done = np.empty((count, ends[-1])), [], 0
            for block in (b for batch in site.batches for b in Forward(model, batch, at, self.memory).blocks()):
                size = block.scale.size * (1 + block.batch.sweeps.has_phase)
                parts.append(self._block_rows(block, at, jacobian[done : (done := done + size)]))
            rows.append(Rows(jacobian, *map(np.concatenate, zip(*parts, strict=True))))
        self._tick()
        return rows

    def _scales(self) -> Array:
        """The prior's standard deviation of every real unknown."""
        return np.concatenate([u.scales * (self.widths[u.group] if u.group else 1) for u in self.unknowns.values()])

    def _offsets(self, values: Values) -> Array:
        return np.concatenate([unknown.offsets(values) for unknown in self.unknowns.values()])

    def _solve_with_widths(self, normals: Sequence[Normal]) -> None:
        self.scales = self._scales()
        self._normals = [normal.scaled(self.scales) for normal in normals]
        self.posterior = Posterior(self._normals, self._offsets(self.model.values) / self.scales)
        self.step, self.variances = self.posterior.step * self.scales, self.posterior.variances() * self.scales**2

    def solve(self, width_steps: int = 0, with_leverage: bool = False) -> None:
        """Sets the linear model's `posterior`, `step` and `variances`; on request, each row's `leverage` too.

        Where the model is as good as linear, its equations also serve for some `width_steps`, which are cheap.
        """
        places = []
        for rows, terms, root in zip(self.rows, self._terms, self.by_site(np.sqrt(self.weights)), strict=True):
            own, shared = (
                np.concatenate([np.empty(0, int), *(self.columns[t] for t in terms if (self._uses[t] > 1) == wanted)])
                for wanted in (False, True)
            )
            places.append(Equations(rows.jacobian * root[:, None], rows.residual * root, own, shared))
        self._solve_with_widths(normals := list(map(Normal.of, places)))
        for _ in range(width_steps):
            self._refit_widths(self._offsets(self.model.values) + self.step)
            self._solve_with_widths(normals)
        if with_leverage:
            self.leverage = self.posterior.leverages(places, self.scales)
            for batch, leverage in self.by_batch(self.leverage).items():
                leverage += self.outside_leverage.get(batch, 0.0)

    def estimate(self, term: Term) -> tuple[Array, Array]:
        """After `solve`: how far each real number of a term lies from its prior's mean, and its variance."""
        columns = self.columns[term]
        return self.unknowns[term].offsets(self.model.values) + self.step[columns], self.variances[columns]

    def _moved(self, step: Array) -> BenchModel:
        values = self.model.values
        moved = {t: values[t] + u.change(step[self.columns[t]]) for t, u in self.unknowns.items()}
        return self.model.having(_in_valid_ranges(self.model, values.having(moved)))

    def _cost(self, model: BenchModel, rows: Sequence[Rows]) -> float:
        prior = squared(self._offsets(model.values) / self.scales).sum()
        return float(self.weights @ self._of_all_rows("residual", rows) ** 2 + prior)

    def _damped_step(self) -> Array:
        """The Levenberg-Marquardt step. A coupling that has reached the bound of passivity is held there."""
        damping = np.full(len(self.scales), self._damping)
        for term in (term for term in self.unknowns if term.name.startswith("coupling")):
            if loop_gain(self.model, term) > 0.99 * _MOST_LOOP_GAIN:
                damping[self.columns[term]] = 1e12
        if not damping.any():
            return self.step
        return np.asarray(
            Posterior(self._normals, self._offsets(self.model.values) / self.scales, damping).step * self.scales
        )

    def _advance(self, careful: bool) -> tuple[Array, float]:
        """Take a damped step, and give the linear model's residual there and the gain in log density."""
        cost, before = self._cost(self.model, self.rows), self._of_all_rows("residual")
        for _ in range(_TRIES):
            step = self._damped_step()
            changes = (
                r.jacobian @ step[np.concatenate([n.own, n.shared])]
                for r, n in zip(self.rows, self._normals, strict=True)
            )
            expected, rows = before - np.concatenate(list(changes)), self._linearised(model := self._moved(step))
            gain = (cost - self._cost(model, rows)) / 2
            is_near_linear = (
                np.mean((self._of_all_rows("residual", rows) - expected) ** 2 / self._spreads) < _MOST_CURVATURE**2
            )
            if gain >= 0 or (is_near_linear and not careful):
                self.model, self.rows = model, rows
                self._damping *= 1 / _DAMPING_FACTOR**0.5 if self._damping > 1 else 0
                return expected, abs(gain)
            self._damping = max(self._damping * _DAMPING_FACTOR, _FIRST_DAMPING)
        return before, 0

    def _refit_widths(self, offsets: Array) -> float:
        """One fixed-point step for each group's width; it returns the largest change, as a logarithm."""
        seen, determined, change = defaultdict[Group, float](float), defaultdict[Group, float](float), 0.0
        for term, unknown in self.unknowns.items():
            if unknown.group is not None:
                columns = self.columns[term]
                seen[unknown.group] += squared(offsets[columns] / self.scales[columns]).sum()
                determined[unknown.group] += (1 - self.variances[columns] / self.scales[columns] ** 2).sum()
        for group in seen:
            pull = np.log(self.widths[group]) / _WIDTH_DOUBT**2
            factor = np.sqrt((seen[group] + max(-pull, 0) + 0.3) / (max(determined[group], 0) + max(pull, 0) + 0.3))
            self.widths[group] *= float(factor := np.clip(factor, 1 / _FASTEST_CHANGE, _FASTEST_CHANGE))
            change = max(change, abs(np.log(factor)) * min(determined[group] / 10, 1))
        return change

    def _refit_noise(self, residual: Array) -> float:
        power, change = self._of_all_rows("power"), 0.0
        for key, mask in self._keys.items():
            old = self.noises[key]
            self.noises[key] = new = old.refitted(residual[mask], power[mask], self.leverage[mask])
            change = max(change, abs(np.log(new.variance(power[mask]) / old.variance(power[mask])).mean()) / 2)
        self._reweigh(residual, self.leverage)
        return change

    def settle(self, steps: int, careful: bool = False, held_widths: int = 0) -> None:
        """Take steps until nothing changes any more, at most this many. A `careful` step never fits worse.

        For the first steps, the widths may be `held`: far from the optimum, one term makes up for another's error.
        """
        is_near = False
        for number in range(steps):
            self.solve(_WIDTH_STEPS if is_near else 0, with_leverage=True)
            residual, gain = self._advance(careful)
            change = self._refit_widths(self._offsets(self.model.values)) if number >= held_widths else np.inf
            change = max(change, self._refit_noise(residual))
            # A gain of a twentieth of the unknowns that the readings determine is a third of a standard deviation each.
            if change < _SETTLED and gain < 1 + 0.05 * self.leverage.sum():
                return
            is_near = (
                number >= held_widths
                and len(self.sites) < _FEW_SITES
                and not self._damping
                and gain < self.leverage.sum()
            )
