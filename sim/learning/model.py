"""The model that readings are fitted with, at one frequency, and its least-squares fit.

At one place, a reading is  y = exp(run) · (Σ onward·w·Γ·x + level·rest + static + Σ other·others),  where
w = exp(tilt · terms) · (level + cell) is the room's factor on each cell's path, x = (I - SΓ)⁻¹·arriving the wave that
lights the cells, and Γ the map's weight times (1 + gain) · (1 + state). Each unknown has a Gaussian prior around 0.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from sim.basics import Array
from sim.coupling import Coupling

Key: TypeAlias = tuple[str, int]
"""A group of unknowns, and the place that it belongs to; `BOARD` for those that all places share."""
Values: TypeAlias = Mapping[Key, Array]
BOARD = -1
_DENSE_UNKNOWNS = 160
_PRECISION = 1e-5
"""Of the coupled wave, while it is fitted."""


@dataclass(frozen=True, eq=False)
class Cells:
    """What all places share: the grid, and how unknowns spread over it.

    `terms` (5, N) are x, y, x², xy and y². Cells that always moved together are one of `groups` (N,). `knots`
    (codes, K) spreads the states' errors over the codes. The coupling's kernel is `known` plus a mix of `kernels`
    (K, 4, 4).
    """

    shape: tuple[int, int]
    terms: Array
    groups: Array
    knots: Array
    kernels: Array
    known: Array

    @cached_property
    def group_count(self) -> int:
        return int(self.groups.max()) + 1

    def gather(self, values: Array) -> Array:
        """(P, N) to (P, groups)."""
        if self.group_count == len(self.groups):
            return values
        order = np.argsort(self.groups, kind="stable")
        return np.add.reduceat(values[:, order], np.flatnonzero(np.diff(self.groups[order], prepend=-1)), axis=1)

    def kernel(self, values: Values) -> Array:
        mix = np.concatenate([values["coupling", BOARD], values["offsets", BOARD]])
        return np.asarray(self.known + np.tensordot(mix, self.kernels, 1))

    def path_factor(self, values: Values, place: int) -> tuple[Array, Array]:
        """The smooth part of w, and all of it, (N,) each."""
        smooth = np.exp(values["tilt", place] @ self.terms)
        return smooth, smooth * (values["level", BOARD] + values["cell", place][self.groups])

    def group_factor(self, values: Values, place: int) -> tuple[Array, Array]:
        """Those two, each summed over the groups."""
        smooth, factor = self.path_factor(values, place)
        return self.gather(smooth[None])[0], self.gather(factor[None])[0]


@dataclass(frozen=True, eq=False)
class Readings:
    """One place at one frequency. `measured` (P,) is complex, or from a receiver of power its real amplitude.

    `weights` (P, N) is Γ by the map, `codes` (P, N) that of the steering control, `arriving` (P or 1, N) and `onward`
    (N,) the geometry's paths. `others` (P, K) is what other surfaces should add, `rest` what the bench says does not
    change, and `runs` (P,) counts from 0 the runs between which the cables may have changed.
    """

    measured: Array
    weights: Array
    codes: Array
    arriving: Array
    onward: Array
    others: Array
    rest: complex
    runs: Array
    _last: dict[str, Any] = field(default_factory=dict, repr=False)

    def _coupled(self, name: str, coupling: Coupling, weights: Array, wave: Array) -> Array:
        """Each solution starts from the last."""
        found = coupling.lit(weights, wave, _PRECISION, self._last.get(name))
        if np.isfinite(found[0, 0]):
            self._last[name] = found
        return found

    def lit(self, cells: Cells, values: Values) -> tuple[Array, Array, Array]:
        """Γ, x and Γx, (P, N) each. They are kept for as long as the board's unknowns stay the same."""
        board = np.concatenate([values[name, BOARD] for name in ("gain", "state", "coupling", "offsets")])
        if not np.array_equal(self._last.get("board", ()), board):
            weights, lit, kernel = self.weights, self.arriving, cells.kernel(values)
            if values["gain", BOARD].any():
                weights = weights * (1 + values["gain", BOARD])[cells.groups]
            if values["state", BOARD].any():
                weights = weights * (1 + cells.knots @ values["state", BOARD])[self.codes]
            if kernel.any():
                if self._last:  # a step of a fit, which may be refused
                    self._last.setdefault("x", lit)
                lit = self._coupled("x", Coupling(cells.shape, kernel), weights, lit)
            self._last.update(board=board, found=(weights, lit, weights * lit))
        found: tuple[Array, Array, Array] = self._last["found"]
        return found

    def static(self, values: Values, place: int) -> Array:
        """All (P,) that does not come through these cells."""
        unchanging = values["level", BOARD] * self.rest + values["static", place]
        return np.asarray(unchanging + self.others @ values["others", place])

    def predicted(self, cells: Cells, values: Values, place: int) -> Array:
        """The complex field (P,), also where only its size was read."""
        through = self.lit(cells, values)[2] @ (self.onward * cells.path_factor(values, place)[1])
        return np.asarray(np.exp(values["run", place])[self.runs] * (through + self.static(values, place)))

    def errors(self, predicted: Array) -> Array:
        return np.asarray((predicted if np.iscomplexobj(self.measured) else np.abs(predicted)) - self.measured)

    def slopes(self, cells: Cells, values: Values, place: int, free: Collection[Key]) -> Iterator[tuple[Key, Array]]:
        """The derivatives (P, unknowns) of the field before the run's factor, which is holomorphic in all of them."""
        (weights, _, sent), (smooth, factor) = self.lit(cells, values), cells.path_factor(values, place)
        onward, names = self.onward * factor, {name for name, at in free if at in (place, BOARD)}
        if "level" in names:
            yield ("level", BOARD), (sent @ (self.onward * smooth) + self.rest)[:, None]
        if ("tilt", place) in free:
            yield ("tilt", place), sent @ (onward * cells.terms).T
        if ("cell", place) in free:
            yield ("cell", place), cells.gather(sent * (self.onward * smooth))
        if ("static", place) in free:
            yield ("static", place), np.ones((len(sent), 1), complex)
        if ("others", place) in free:
            yield ("others", place), self.others
        if ("run", place) in free:
            own = self.predicted(cells, values, place) / np.exp(values["run", place])[self.runs]
            yield ("run", place), own[:, None] * (self.runs[:, None] == np.arange(len(values["run", place])))
        if not names & {"gain", "state", "coupling", "offsets"}:
            return
        coupling = Coupling(cells.shape, cells.kernel(values))
        if coupling.kernel.any():  # S is symmetric, so the way out is lit as the way in is
            onward = np.nan_to_num(self._coupled("g", coupling, weights, onward))
        by_cell = sent * onward
        if "gain" in names:
            yield ("gain", BOARD), cells.gather(by_cell) / (1 + values["gain", BOARD])
        if "state" in names:
            knots = cells.knots / (1 + cells.knots @ values["state", BOARD])[:, None]
            yield ("state", BOARD), np.column_stack([(by_cell * knot[self.codes]).sum(1) for knot in knots.T])
        if names & {"coupling", "offsets"}:
            by_kernel = coupling.slopes(weights * onward, sent) @ cells.kernels.reshape(len(cells.kernels), -1).T
            yield from (
                (key, part)
                for key, part in ((("coupling", BOARD), by_kernel[:, :1]), (("offsets", BOARD), by_kernel[:, 1:]))
                if key in free
            )


class Problem:
    """Least squares over the unknowns that have a prior, each counted in its prior's standard deviations.

    A prior is complex: its two parts are those of an unknown's two parts. `noise` is that of one reading.
    """

    def __init__(
        self, cells: Cells, places: Mapping[int, Readings], values: Values, priors: Mapping[Key, complex], noise: float
    ) -> None:
        self._cells, self._places, self._values, self._noise = cells, places, values, noise
        keys = [key for key in priors if len(values[key])]
        ends = np.cumsum([2 * len(values[key]) for key in keys])
        self.spans = {key: slice(end - 2 * len(values[key]), end) for key, end in zip(keys, ends, strict=True)}
        self.spread = np.concatenate([np.full(len(values[key]), priors[key], complex) for key in keys]).view(float)
        self.start = np.concatenate([values[key] for key in keys]).view(float) / self.spread

    def values(self, point: Array) -> dict[Key, Array]:
        scaled = point * self.spread
        return {**self._values, **{key: scaled[span].view(complex) for key, span in self.spans.items()}}

    def residuals(self, point: Array) -> Array:
        values = self.values(point)
        errors = (one.errors(one.predicted(self._cells, values, at)).view(float) for at, one in self._places.items())
        return np.concatenate([*(part / self._noise for part in errors), point])

    def _blocks(self, point: Array) -> Iterator[tuple[bool, Array, Array, Array]]:
        """For each place: whether it has phases; its unknowns; each reading's factor; and the slopes (P, unknowns)."""
        values = self.values(point)
        for at, one in self._places.items():
            keys, slopes = zip(*one.slopes(self._cells, values, at, self.spans), strict=True)
            factor, has_phase = np.exp(values["run", at])[one.runs] / self._noise, np.iscomplexobj(one.measured)
            if not has_phase:
                factor = factor * np.exp(-1j * np.angle(one.predicted(self._cells, values, at)))
            columns = np.concatenate([np.arange(self.spans[key].start, self.spans[key].stop) for key in keys])
            yield has_phase, columns, factor, np.hstack(slopes)

    def matrix(self, point: Array) -> Array:
        """The Jacobian."""
        parts = []
        for has_phase, columns, factor, slopes in self._blocks(point):
            slopes = slopes * factor[:, None]
            rows = np.stack([slopes.conj(), 1j * slopes.conj()], axis=1) if has_phase else slopes.conj()
            parts.append(np.zeros((len(factor) * (1 + has_phase), len(point))))
            parts[-1][:, columns] = (
                np.ascontiguousarray(rows).reshape(len(parts[-1]), -1).view(float) * self.spread[columns]
            )
        return np.vstack([*parts, np.eye(len(point))])

    def operator(self, point: Array) -> Any:
        """The Jacobian, without ever forming it."""
        from scipy.sparse.linalg import LinearOperator

        blocks = list(self._blocks(point))
        ends = np.cumsum([len(factor) * (1 + has_phase) for has_phase, _, factor, _ in blocks])

        def forward(step: Array) -> Array:
            scaled, parts = step.ravel() * self.spread, []
            for has_phase, columns, factor, slopes in blocks:
                change = factor * (slopes @ scaled[columns].view(complex))
                parts.append(change.view(float) if has_phase else change.real)
            return np.concatenate([*parts, step.ravel()])

        def backward(residuals: Array) -> Array:
            *parts, prior = np.split(np.ascontiguousarray(residuals).ravel(), ends)
            pull = np.zeros(len(point))
            for (has_phase, columns, factor, slopes), part in zip(blocks, parts, strict=True):
                pull[columns] += (
                    (((part.view(complex).conj() if has_phase else part) * factor) @ slopes).conj().view(float)
                )
            return np.asarray(pull * self.spread + prior)

        return LinearOperator((ends[-1] + len(point), len(point)), forward, backward, dtype=float)

    def solved(self, steps: int = 30, tolerance: float = 1e-4) -> dict[Key, Array]:
        from scipy.optimize import least_squares

        options: dict[str, Any] = {"jac": self.matrix, "x_scale": "jac"}
        if len(self.start) > _DENSE_UNKNOWNS:
            inner = {"atol": 1e-4, "btol": 1e-4, "maxiter": 60, "regularize": False}
            options = {"jac": self.operator, "tr_options": inner, "x_scale": self._scales()}
        with np.errstate(all="ignore"):  # a step too far gives no number, and is then shortened
            if not np.isfinite(self.residuals(self.start)).all():
                return dict(self._values)
            return self.values(least_squares(self.residuals, self.start, max_nfev=steps, ftol=tolerance, **options).x)

    def information(self, point: Array) -> Array:
        """The diagonal of JᵀJ, taking the two parts of an unknown to be equally well seen."""
        total = np.zeros(len(point))
        for has_phase, columns, factor, slopes in self._blocks(point):
            seen = np.einsum("p,pn->n", np.abs(factor) ** 2, slopes.real**2 + slopes.imag**2)
            total[columns] += seen.repeat(2) * (1 if has_phase else 0.5)
        return np.asarray(total * self.spread**2 + 1)

    def _scales(self) -> Array:
        return np.asarray(self.information(self.start) ** -0.5)


@dataclass(frozen=True, eq=False)
class Site:
    """The readings of one place, in their order: `measured` (P, M), each one's run, and a number for its pattern.

    `model` gives some rows at one frequency, so that a large surface's need never all be in memory.
    """

    measured: Array
    runs: Array
    patterns: Array
    model: Callable[[Array, int], Readings]

    @property
    def middle(self) -> int:
        return int(self.measured.shape[1] // 2)

    @property
    def has_phase(self) -> bool:
        return bool(np.iscomplexobj(self.measured))

    def at(self, rows: Array, m: int | None = None) -> Readings:
        m = self.middle if m is None else m
        return replace(self.model(rows, m), measured=self.measured[rows, m], runs=self.runs[rows])

    def some(self, count: int, rows: Array | None = None) -> Array:
        """At most `count` of these rows, or of all, spread evenly."""
        rows = np.arange(len(self.measured)) if rows is None else rows
        return np.asarray(rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int)])


def blank_values(cells: Cells, sites: Sequence[Site]) -> dict[Key, Array]:
    counts = {"level": 1, "gain": cells.group_count, "state": cells.knots.shape[1], "coupling": 1}
    values = {(name, BOARD): np.zeros(count, complex) for name, count in counts.items()}
    values["offsets", BOARD] = np.zeros(len(cells.kernels) - 1, complex)
    for at, site in enumerate(sites):
        counts = {"tilt": 5, "cell": cells.group_count, "static": 1, "run": site.runs.max() + 1}
        counts["others"] = site.at(site.some(1)).others.shape[1]
        values |= {(name, at): np.zeros(count, complex) for name, count in counts.items()}
    return values
