"""Each cell's share of the readings, and what each written code does, with nothing assumed of the room.

A reading is drift · (static + Σ share · Π table[code]). The shares and the static path are free at every frequency,
so neither an echo nor a misplaced antenna can look like a fault. The sum is linear in each of its factors, and
alternating least squares fits them in turn. Arrays have the axes (frequency, pattern, cell).
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from sim.basics import Array, phasor, squared

_RIDGE = 1e-4
"""Holds what the readings leave open, such as a factor that a table and the shares could trade, where it is."""
_KNOT_PATTERNS, _KNOT_DRIFT = 8, 0.02
"""The drift is a random walk, with a step of about a degree for every few patterns."""
_GLITCH = 4.0
"""A reading that is off by this many times as much as the median one was disturbed, as by a knock on a cable."""
_SETTLED, _MOST_ROUNDS = 0.03, 10
"""Random patterns leave the factors nearly independent, so that a few rounds bring the noise to within this share."""
_LEAST_NOISE = 1e-4
"""No model of a board holds to better than 40 dB, however clean its readings are."""
_PROJECTIONS = 60
"""The rounds in which readings without phase take that of the model (Gerchberg and Saxton 1972)."""
_STARTS = 3
"""The random starts from which shares are sought in readings without phase."""
_RAYLEIGH = 1 / (1 - np.pi / 4)
"""The power of a random wave, over the variance of its size."""


def _least_squares(design: Array, measured: Array, starts: Array) -> tuple[Array, Array]:
    """`regress` from several starts (F, K + 1, starts) at once, with each one's sum of squares (F, starts)."""
    design = np.concatenate([design, np.ones_like(design[..., :1])], axis=2, dtype=np.complex64)
    adjoint, x = design.conj().mT, starts.astype(np.complex64)
    gram = adjoint @ design
    each = np.arange(gram.shape[1])
    gram[:, each, each] += _RIDGE * gram[:, each, each].mean(1, keepdims=True) + 1e-20
    measured = measured[..., None].astype(np.complex64 if np.iscomplexobj(measured) else np.float32)
    if np.iscomplexobj(measured):
        x += np.linalg.solve(gram, adjoint @ (measured - design @ x))
    else:
        inverse = np.linalg.inv(gram)
        for _ in range(_PROJECTIONS):
            x += inverse @ (adjoint @ left_by(measured, design @ x))
    return x, squared(left_by(measured, design @ x)).sum(1)


def regress(design: Array, measured: Array, start: Array) -> tuple[Array, Array]:
    """The x (F, K) and the static part (F, 1) with which design·x + static is nearest to the readings (F, P).

    Real readings are sizes. `start` (F, K + 1) has the first guess of both results.
    """
    x = _least_squares(design, measured, start[..., None])[0][..., 0]
    return x[:, :-1], x[:, -1:]


def left_by(measured: Array, field: Array) -> Array:
    """The readings less a field. Sizes are given the field's phase."""
    return np.asarray((measured if np.iscomplexobj(measured) else measured * field / (np.abs(field) + 1e-20)) - field)


def retrieved(design: Array, measured: Array, guess: Array | None) -> tuple[Array, Array]:
    """`regress` with no good start. Sizes have many false optima, so the best of several starts is kept.

    Those are the `guess` (F, K), if there is one, and random shares; each with the static part at two phases.
    """
    shape, rng = (len(design), design.shape[2]), np.random.default_rng(0)
    if np.iscomplexobj(measured):
        return regress(design, measured, np.zeros((shape[0], shape[1] + 1)))
    starts = [phasor(2 * np.pi * rng.random(shape)) for _ in range(_STARTS)] + ([] if guess is None else [guess])
    spread = np.minimum(_RAYLEIGH * measured.var(1), squared(measured).mean(1))[:, None]
    static, found = np.sqrt(squared(measured).mean(1)[:, None] - spread), []
    for start, turn in product(starts, (1, 1j)):
        field = (design @ start[..., None])[..., 0]
        gain = np.sqrt(spread / (field.var(1, keepdims=True) + 1e-30))
        found.append(np.hstack([gain * start, turn * static - gain * field.mean(1, keepdims=True)]))
    tried = np.stack(found, axis=2)
    for kept in (_STARTS, 1, 1):
        tried, misfits = _least_squares(design, measured, tried)
        tried = np.take_along_axis(tried, np.argsort(misfits, axis=1)[:, None, :kept], axis=2)
    return tried[:, :-1, 0], tried[:, -1:, 0]


@dataclass(eq=False)
class Factor:
    """One field in the sum. Each cell has a slot (`slot_of`), and each slot a table (`table_of`) among the `tables`.

    `choices` (P, slots) says which probed code reaches each slot, and `tables` is (tables, probed codes, F).
    """

    choices: Array
    slot_of: Array
    table_of: Array
    tables: Array

    def values(self, rows: slice) -> Array:
        """What the field does to each cell, (F, P, N)."""
        flat = self.tables.reshape(-1, self.tables.shape[2]).T.astype(np.complex64)
        columns = self.choices[rows] + self.tables.shape[1] * self.table_of
        return np.asarray(flat.take(columns[:, self.slot_of], axis=1))

    def by_slot(self, by_cell: Array) -> Array:
        """(..., N) to (..., slots): the sum over each slot's cells."""
        if np.array_equal(self.slot_of, np.arange(len(self.table_of))):
            return by_cell
        return np.asarray(by_cell @ np.eye(len(self.table_of), dtype=by_cell.dtype)[self.slot_of])


@cache
def band_modes(count: int) -> Array:
    """Orthonormal polynomials over so many frequencies, (F, modes): a constant, a slope, a bend, and so on."""
    return np.asarray(np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), count - 1))[0])


@dataclass(frozen=True, eq=False)
class Estimate:
    """What each probed code was `seen` to do in each slot, (slots, codes, F), and its inverse variance (slots, codes).

    `colour` (slots, F) multiplies that variance in each of the `band_modes`. Noise is white, but what the sum lacks
    is much the same at all frequencies.
    """

    seen: Array
    weight: Array
    colour: Array

    def only(self, slots: Array) -> "Estimate":
        return Estimate(self.seen[slots], self.weight[slots], self.colour[slots])

    def pooled(self, tables: Array) -> "Estimate":
        """The estimate of the `tables` (1, codes, F) that all of these slots share."""
        return Estimate(tables, self.weight.sum(0, keepdims=True), self.colour.mean(0, keepdims=True))


class ShareFit:
    """The sum, fitted to the `rows` of the readings (F, P) in which only its `factors` move. They scatter by 1."""

    def __init__(self, measured: Array, shares: Array) -> None:
        self.measured, self.shares, self.factors = measured, shares, list[Factor]()
        self.static, self.drift = measured.mean(1, keepdims=True) + 0j, np.ones(measured.shape[1], measured.dtype)
        self.rows = slice(0, measured.shape[1])
        self._glitches = np.zeros_like(measured)
        self.are_shares_known = False
        """Whether the shares and all factors but the last were fitted to other rows than these."""

    @property
    def steady(self) -> Array:
        """The readings without their drift and their glitches."""
        return np.asarray((self.measured / self.drift - self._glitches)[:, self.rows])

    def weights(self, without: Factor | None = None) -> Array:
        """The product (F, P, N) of the factors."""
        product = np.ones((*self.steady.shape, self.shares.shape[1]), np.complex64)
        for factor in (factor for factor in self.factors if factor is not without):
            product *= factor.values(self.rows)
        return product

    def field(self) -> Array:
        return np.asarray((self.weights() @ self.shares.astype(np.complex64)[..., None])[..., 0] + self.static)

    def lit(self, factor: Factor) -> Array:
        """What each of a factor's slots would add if the factor were 1, (F, P, slots)."""
        return factor.by_slot(self.weights(without=factor) * self.shares.astype(np.complex64)[:, None])

    @property
    def freedom(self) -> float:
        """The share of the readings that the unknowns have not used up."""
        count = self.steady.shape[1]
        tables = [factor.tables[:, 1:, 0].size for factor in self.factors]
        unknowns = 1 + (tables[-1] if self.are_shares_known else self.shares.shape[1] + sum(tables))
        return max(1 - unknowns * (1 if np.iscomplexobj(self.measured) else 2) / count, 0.1)

    def noise(self) -> float:
        """The variance of what the sum leaves of a reading."""
        left = squared(left_by(self.steady, self.field())).mean() / self.freedom
        return float(max(left, _LEAST_NOISE * self.steady.var(1).mean(), 1e-20))

    def fit_shares(self) -> None:
        self.shares, self.static = regress(self.weights(), self.steady, np.hstack([self.shares, self.static]))

    def _design(self, factor: Factor, lit: Array) -> Array:
        """What each entry of a factor's tables multiplies, (F, P, entries)."""
        tables, codes = np.eye(len(factor.tables), dtype=lit.dtype)[factor.table_of], range(factor.tables.shape[1])
        design = np.stack([lit * (factor.choices[self.rows] == code) @ tables for code in codes], axis=3)
        return design.reshape(*lit.shape[:2], -1)

    def fit_tables(self, factor: Factor) -> None:
        design = self._design(factor, self.lit(factor))
        start = np.hstack([factor.tables.reshape(design.shape[2], -1).T, self.static])
        found, self.static = regress(design, self.steady, start)
        factor.tables = found.T.reshape(factor.tables.shape)

    def _flatten(self, factor: Factor) -> None:
        """Moves into the shares the change over the band that all codes of a table have, which either could hold.

        Slots with a table each go by their first code, since their other codes are delays.
        """
        tables = factor.tables[:, :1] if len(factor.tables) == len(factor.table_of) else factor.tables[:1]
        middle = tables[..., [tables.shape[2] // 2]]
        common = (tables * middle.conj() + 1e-20).sum(1) / (squared(middle) + 1e-20).sum(1)
        factor.tables = factor.tables / common[:, None]
        self.shares = self.shares * common[factor.table_of[factor.slot_of] % len(common)].T

    def fit_drift(self) -> None:
        """The drift, which is the same at all frequencies; and the glitches, by Huber's rule.

        Beyond the fitted rows only the static path is known, and so only a strong one shows the drift there.
        """
        from scipy.linalg import solveh_banded

        field, is_fitted = self.static + np.zeros(self.measured.shape), np.zeros(len(self.drift), bool)
        if self.factors:
            field[:, self.rows], is_fitted[self.rows] = self.field(), True
        field = field if np.iscomplexobj(self.measured) else np.abs(field)
        times, left = np.arange(len(self.drift)) / _KNOT_PATTERNS, squared(self.measured - self.drift * field).mean(0)
        weight, knot = np.empty(len(left)), np.rint(times).astype(int)
        for rows in filter(np.any, (is_fitted, ~is_fitted)):
            weight[rows] = _KNOT_DRIFT**2 / (np.median(left[rows]) + _LEAST_NOISE)
        power, pull = np.zeros(knot[-1] + 2), np.zeros(knot[-1] + 2, self.measured.dtype)
        np.add.at(power, knot, weight * squared(field).mean(0))
        np.add.at(pull, knot, weight * (field.conj() * self.measured).mean(0))
        neighbours = np.pad(np.full(len(power) - 2, 2), 1, constant_values=1)
        banded = np.array([np.full(len(power), -1.0), power + neighbours + _RIDGE])
        self.drift = np.interp(times, np.arange(len(power)), solveh_banded(banded, pull + _RIDGE))

        residual = self.measured / self.drift - field
        size = np.sqrt(squared(residual).mean(0)) + 1e-30
        most = _GLITCH * np.median(size[is_fitted]) if self.factors else np.inf
        self._glitches = residual * is_fitted * np.maximum(1 - most / size, 0)

    def settle(self) -> None:
        """Fits all unknowns in turn, until that no longer lowers the noise."""
        noise = np.inf
        for _ in range(_MOST_ROUNDS):
            self.fit_shares()
            self.fit_drift()
            for factor in self.factors:
                self.fit_tables(factor)
                self._flatten(factor)
            if (1 - _SETTLED) * noise < (noise := self.noise()):
                return

    def estimate(self, factor: Factor) -> Estimate:
        """Each slot's own table, by one step of least squares from the table that it has in the sum.

        The other unknowns have taken their part of every deviation, and powers show only half of it.
        """
        lit, residual = self.lit(factor), left_by(self.steady, self.field())
        shown = self.freedom * (1 if np.iscomplexobj(self.measured) else 0.5)
        pulls, powers = lit.conj() * residual[..., None].astype(np.complex64), squared(lit)
        is_code = np.eye(factor.tables.shape[1], dtype=np.float32)[factor.choices[self.rows]].transpose(1, 2, 0)
        pull, power = (is_code @ part.T for part in (pulls, powers))
        power = shown * power.astype(float) + 1e-30
        if len(factor.tables) == len(factor.table_of) > 1:
            # With a table for each slot there are few patterns to spare, and some entries are told apart poorly.
            design = self._design(factor, lit).astype(complex)
            gram = design.conj().mT @ design
            gram += (_RIDGE * np.abs(gram).max() + 1e-30) * np.eye(gram.shape[1]) / len(factor.choices)
            power = np.minimum(power, 1 / np.linalg.inv(gram).diagonal(axis1=1, axis2=2).real.T.reshape(power.shape))
        noise = self.noise() * (1 if np.iscomplexobj(self.measured) else 2)
        own = replace(factor, slot_of=np.arange(lit.shape[2])).values(self.rows)
        by_mode = squared((pulls * own.conj()).T @ band_modes(len(lit)).astype(np.float32)).mean(1)
        colour = np.maximum(by_mode / (by_mode.mean(1, keepdims=True) + 1e-30), 1)
        return Estimate(factor.tables[factor.table_of] + pull / power, 1 / (noise / power).mean(2), colour)
