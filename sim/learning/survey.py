"""Each cell's share at a place that has readings enough for all: the model's linear part, with no prior."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sim.basics import Array, phasor, squared
from sim.learning.model import BOARD, Cells, Site, Values
from sim.learning.retrieval import retrieve

_DIRECT, _BLOCK_ENTRIES, _KEPT_ENTRIES = 300, 1 << 21, 1 << 26
_RIDGE = 1e-7


@dataclass(frozen=True, eq=False)
class Estimate:
    """Each group's share `elements` (M, G), where the model has `expected`; `static` (M,) and `others` (M, K).

    `variance` is that of one share, and `path_variance` of the part that matters on the measured path, if that is less.
    A `twin` explains the readings just as well.
    """

    elements: Array
    expected: Array
    static: Array
    others: Array
    variance: float
    path_variance: float = np.inf
    twin: "Estimate | None" = None


class _Linear:
    """Least squares for a matrix that comes in blocks of rows. Its columns count from their `mean`, in their `size`."""

    def __init__(self, block: Callable[[Array], Array], rows: Array, width: int) -> None:
        self._block, self._rows = block, rows
        self._parts = np.array_split(np.arange(len(rows)), -(-len(rows) * width // _BLOCK_ENTRIES))
        self._kept: list[Array] = []
        if len(rows) * width <= _KEPT_ENTRIES:
            self._kept = [matrix.astype(np.complex64 if width > 1024 else complex) for _, matrix in self._blocks()]
        sums = np.sum([(m.sum(0, complex), squared(m).sum(0, float)) for _, m in self._blocks()], axis=0) / len(rows)
        self.mean, spread = sums[0], sums[1].real - squared(sums[0])
        self.moved = spread > 1e-6 * sums[1].real
        self.size = np.sqrt(np.where(self.moved, spread, np.inf))

    def _blocks(self) -> Iterator[tuple[Array, Array]]:
        return zip(self._parts, self._kept or (self._block(self._rows[part]) for part in self._parts), strict=True)

    @cached_property
    def matrix(self) -> Array:
        return np.asarray((np.vstack([matrix for _, matrix in self._blocks()]) - self.mean) / self.size)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.matrix.conj().T @ self.matrix + _RIDGE * len(self._rows) * np.eye(len(self.size)))

    @property
    def crowding(self) -> float:
        """The variance of one unknown, in that of a reading."""
        if len(self.size) > _DIRECT or not self.moved.any():
            return 1.1 / len(self._rows)
        return float(self._inverse.diagonal().real[self.moved].mean())

    def times(self, x: Array) -> Array:
        x = x / self.size[:, None]
        return np.asarray(np.vstack([matrix @ x.astype(matrix.dtype) for _, matrix in self._blocks()]) - self.mean @ x)

    def _back(self, values: Array) -> Array:
        values = (values - values.mean(0)).conj()
        pulls = [matrix.T @ values[part].astype(matrix.dtype) for part, matrix in self._blocks()]
        return np.asarray(np.sum(pulls, axis=0, dtype=complex).conj() / self.size[:, None])

    def solve(self, values: Array) -> Array:
        from scipy.sparse.linalg import LinearOperator, cg

        pull = self._back(values)
        if len(pull) <= _DIRECT:
            return np.asarray(self._inverse @ pull)

        def normal(x: Array) -> Array:
            return np.asarray(self._back(self.times(x.reshape(pull.shape))).ravel() + _RIDGE * len(values) * x)

        operator = LinearOperator((pull.size, pull.size), normal, dtype=complex)
        return np.asarray(cg(operator, pull.ravel(), rtol=1e-4, maxiter=60)[0].reshape(pull.shape))


def _bumps(times: Array, count: int) -> Array:
    """Smooth functions (len(times), count) that add up to 1: cubic B-splines, or for few a constant or a line."""
    if count < 4:
        return np.ones((len(times), 1)) if count == 1 else np.column_stack([1 - times, times])
    apart = np.abs(times[:, None] * (count - 3) - np.arange(-1, count - 1))
    return np.asarray((np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6)


class Survey:
    """Of a site's `rows`, with the board as `values` have it. Each unknown is a factor on the model's share."""

    def __init__(self, cells: Cells, site: Site, values: Values, rows: Array | None = None) -> None:
        self._cells, self._site, self._values = cells, site, values
        self._rows = np.arange(len(site.measured)) if rows is None else rows
        self._middle = self._linear(site.middle)

    def _columns(self, rows: Array, m: int) -> Array:
        one = self._site.at(rows, m)
        return np.hstack([self._cells.gather(one.lit(self._cells, self._values)[2] * one.onward), one.others])

    def _linear(self, m: int) -> _Linear:
        return _Linear(lambda rows: self._columns(rows, m), self._rows, len(self._cells.groups))

    def _solved(self, measured: Array) -> tuple[Array, Array, Array]:
        """The factors (M, columns), what they add in the mean (M,), and what they leave unexplained (P, M)."""
        few, middle = self._site.some(12, self._rows), self._middle
        sample, shared = self._columns(few, self._site.middle), middle.solve(measured)
        factors, added, left = (shared / middle.size[:, None]).T, np.zeros(len(shared.T), complex), middle.times(shared)
        for m in range(len(factors)):
            here, added[m] = self._columns(few, m), middle.mean @ factors[m]
            scale = (sample.conj() * here).sum(0) / np.maximum(squared(sample).sum(0), 1e-300)
            if np.allclose(sample * scale, here, rtol=0, atol=1e-4 * np.abs(here).max()):
                factors[m] /= np.where(scale, scale, np.inf)
            else:  # the states themselves change over the band
                x = (linear := self._linear(m)).solve(measured[:, m : m + 1])
                factors[m], left[:, m] = x[:, 0] / linear.size, linear.times(x)[:, 0]
                added[m] = linear.mean @ factors[m]
        return factors, added, measured - left

    @property
    def _spare(self) -> int:
        return int(len(self._rows) - self._middle.moved.sum())

    def _slow_part(self, measured: Array) -> tuple[Array, float]:
        """The static term at each reading, as smooth in time as the readings allow, and the variance that is left."""
        left, times, spare = self._solved(measured)[2], np.linspace(0, 1, len(measured)), self._spare
        bases = [_bumps(times, n) for n in (1, 2, 4, 6, 10, 16, 28, 48) if n == 1 or 3 * n <= spare]
        hidden, fits = self._middle.times(self._middle.solve(np.hstack(bases) + 0j)), []
        for basis, part in zip(bases, np.split(hidden, np.cumsum([len(b.T) for b in bases]), axis=1), strict=False):
            weights, count = np.linalg.lstsq(basis - part, left)[0], len(basis.T)
            variance = float(squared(left - (basis - part) @ weights).mean() * len(left) / max(spare - count, 1))
            fits.append((variance * (1 + 3 * count / spare) * (1.05 if count > 1 else 1), basis @ weights, variance))
        return min(fits, key=lambda fit: fit[0])[1:]

    def steadied(self) -> Array:
        """The readings as they would have been at the time of the last.

        The static term may drift. If all else turns with it, as when a cable warms up, the readings are turned back.
        """
        measured = self._site.measured
        if self._spare < 6:
            return measured
        slow, variance = self._slow_part(measured)
        if np.ptp(np.abs(slow - slow[-1])) > 0:
            turned = measured * phasor(-np.angle(slow @ slow[-1].conj()))[:, None]
            if (other := self._slow_part(turned))[1] < 0.95 * variance:
                measured, slow = turned, other[0]
        return np.asarray(measured - slow + slow[-1])

    def _estimate(self, factors: Array, static: Array, *variances: float) -> Estimate:
        """`variances` are of an unknown in its column's size."""
        cells, groups, few = self._cells, self._cells.group_count, self._site.some(12, self._rows)
        models = (self._site.at(few, m) for m in range(len(factors)))
        expected = np.array([cells.gather(one.arriving.mean(0, keepdims=True) * one.onward)[0] for one in models])
        expected *= (moved := self._middle.moved[:groups])
        shares = expected * (1 + self._values["gain", BOARD])
        unit = np.mean(squared(shares[len(shares) // 2] / self._middle.size[:groups])[moved])
        variance, on_path = (float(unit * variance) for variance in variances)
        return Estimate(factors[:, :groups] * shares, expected, static, factors[:, groups:], variance, on_path)

    def estimate(self, place: int, guess: Array | None = None) -> Estimate:
        """For the site's last run. From power alone, a `guess` of each group's factor is one of several starts."""
        run, middle = np.exp(self._values["run", place]), self._middle
        factor = (run[-1] / run)[self._site.runs[self._rows], None]
        measured = self._site.measured[self._rows] * (factor if self._site.has_phase else np.abs(factor))
        if self._site.has_phase:
            factors, added, left = self._solved(measured)
            noise = float(squared(left - left.mean(0)).mean()) * len(left) / max(self._spare - 1, 1)
            return self._estimate(factors, measured.mean(0) - added, noise * middle.crowding, np.inf)
        patterns, size = np.column_stack([middle.matrix, np.ones(len(measured))]), np.nan_to_num(middle.size, posinf=0)
        geometry = np.append(size, 0) + 0j
        if guess is not None:
            geometry[: len(guess)] *= guess
        starts = np.random.default_rng(0).normal(size=(1 + 2 * (len(geometry) < 200), 2 * len(geometry))).view(complex)
        x, *variances = retrieve(patterns, measured[:, 0], [geometry, *starts])

        def found(x: Array) -> Estimate:
            factors = x[:-1] / middle.size
            return self._estimate(factors[None], np.array([x[-1] - middle.mean @ factors]), *variances)

        # With two states a cell, each column has one axis, and the sums' mirror images have the same sizes.
        axis = (patterns**2).mean(0)
        if np.abs(axis[:-1][middle.moved]).min() < 0.98:
            return found(x)
        return replace(found(x), twin=found((x * axis).conj()))


def distance(cells: Cells, site: Site, values: Values, place: int, estimate: Estimate) -> float:
    """The rms difference in the sizes that a survey and a fit predict, for new patterns: the site's own, shuffled."""
    one, m = site.at(site.some(256)), site.middle
    sent = one.lit(cells, values)[2] * one.onward
    shuffled = np.random.default_rng(0).permuted(np.indices((len(sent), cells.group_count))[0], axis=0)
    plain, fitted = (
        np.take_along_axis(cells.gather(sent * factor), shuffled, 0)
        for factor in (1, cells.path_factor(values, place)[1])
    )
    model = estimate.expected[m] * (1 + values["gain", BOARD])
    surveyed = plain @ (estimate.elements[m] / np.where(model, model, np.inf))
    surveyed += estimate.static[m] + one.others @ estimate.others[m]
    modelled = np.exp(values["run", place][-1]) * (fitted.sum(1) + one.static(values, place))
    return float(np.sqrt(np.mean((np.abs(surveyed) - np.abs(modelled)) ** 2)))
