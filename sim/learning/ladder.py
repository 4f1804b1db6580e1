"""How much of the model the readings support.

Unknowns are freed rung by rung. A rung is taken only if it predicts better those patterns that it was not fitted on.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sim.basics import Array, squared
from sim.learning.echoes import part_echoes
from sim.learning.model import BOARD, Cells, Key, Problem, Readings, Site, Values, blank_values
from sim.learning.starts import place_start
from sim.learning.survey import Survey

MOST_COUPLED = 1024
"""The most cells for which coupling is fitted."""
_FOLDS, _FEW_PATTERNS, _ENTRIES = 5, 400, 1 << 21
_SURE = 1.5
"""By so many of its standard errors must the error fall."""
_BOARD_PRIORS = {"state": 0.2 + 0.2j, "coupling": 0.15 + 0.15j, "offsets": 0.05 + 0.05j}
Places = Mapping[int, Readings]


@dataclass(frozen=True, eq=False)
class Rung:
    """The unknowns that are free, their values in each fold, and the errors of the readings that each fold left out."""

    names: tuple[str, ...]
    priors: Mapping[Key, complex]
    folds: Sequence[Values]
    predicted: Array
    errors: Array

    @property
    def noise(self) -> float:
        return max(float(np.sqrt(squared(self.errors).mean())), 1e-6)


def clearly_less(errors: Array, rival: Array) -> bool:
    gain = squared(rival) - squared(errors)
    return bool(gain.mean() > max(_SURE * gain.std() / np.sqrt(len(gain)), 0.02 * squared(rival).mean(), 1e-12))


class Ladder:
    """`full` names the sites whose readings determine every cell. The readings' rms size should be about 1."""

    def __init__(self, cells: Cells, sites: Sequence[Site], full: Sequence[int]) -> None:
        self.cells, self.sites, self.full = cells, sites, full
        rng, self._most = np.random.default_rng(0), max(64, _ENTRIES // len(cells.groups) // len(sites))
        folds = [(rng.permutation(site.patterns.max() + 1) % _FOLDS)[site.patterns] for site in sites]
        count = 1 if full or sum(site.patterns.max() + 1 for site in sites) > _FEW_PATTERNS else _FOLDS
        self._taught = [[np.flatnonzero(fold != k) for fold in folds] for k in range(count)]
        held = [
            {at: sites[at].some(self._most, np.flatnonzero(fold == k)) for at, fold in enumerate(folds) if k in fold}
            for k in range(count)
        ]
        self.held_out = [(at, rows) for fold in held for at, rows in fold.items()]
        """Each site and its rows, in the order of a rung's errors."""
        self._training = [self._places(rows) for rows in self._taught]
        self._testing = [{at: sites[at].at(rows) for at, rows in fold.items()} for fold in held]

    def _places(self, rows: Sequence[Array | None]) -> Places:
        return {at: site.at(site.some(self._most, rows[at])) for at, site in enumerate(self.sites)}

    def _each(self, name: str, prior: complex) -> dict[Key, complex]:
        return {(name, at): prior for at in range(len(self.sites))}

    def _tested(self, names: tuple[str, ...], priors: Mapping[Key, complex], folds: Sequence[Values]) -> Rung:
        pairs = [
            (one, one.predicted(self.cells, values, at))
            for values, places in zip(folds, self._testing, strict=True)
            for at, one in places.items()
        ]
        errors = np.nan_to_num(np.concatenate([one.errors(found) for one, found in pairs]), nan=1e3)
        return Rung(names, priors, folds, np.concatenate([found for _, found in pairs]), errors)

    def _tried(
        self,
        below: Rung,
        name: str,
        priors: Mapping[Key, complex],
        start: Callable[[int, Values], Values] | None = None,
    ) -> Rung:
        """`start` gives a fold's first values, from its number and its values on the rung below."""
        priors, folds = {**below.priors, **priors}, []
        for k, (values, places) in enumerate(zip(below.folds, self._training, strict=True)):
            values = start(k, values) if start else values
            if name != "cells" or not self._is_large:
                misfit = [one.errors(one.predicted(self.cells, values, at)) for at, one in places.items()]
                noise = min(below.noise, float(np.sqrt(squared(np.concatenate(misfit)).mean()))) + 1e-6
                values = Problem(self.cells, places, values, priors, noise).solved(20, 1e-3)
            folds.append(values)
        return self._tested((*below.names, name), priors, folds)

    @property
    def _is_large(self) -> bool:
        """Whether a site has more readings than are held at once, so that only its survey sees them all."""
        return any(len(self.sites[at].measured) > self._most for at in self.full)

    def _placed(self, k: int, values: Values, static: bool, tilted: bool) -> Values:
        found, starts = dict(values), {}
        for at, one in self._training[k].items():
            starts[at] = place_start(self.cells, one, one.lit(self.cells, values)[2], tilted)
        level = np.exp(np.mean([np.log(abs(start[0]) + 1e-9) for start in starts.values()])) + 0j
        level *= np.exp(1j * np.angle(starts[0][0]))
        found["level", BOARD] = np.array([level])
        for at, (own, whole, tilt) in starts.items() if static else ():
            one, factor = self._training[k][at], (own + 1e-12) / level
            found["run", at] = np.full(len(values["run", at]), np.log(factor) if len(starts) > 1 else 0j)
            found["static", at], found["tilt", at] = np.array([whole / factor - level * one.rest]), tilt
        return found

    def _surveyed(self, k: int, values: Values) -> Values:
        found = dict(values)
        for at in self.full:
            smooth, factor = self.cells.group_factor(values, at)
            estimate = Survey(self.cells, self.sites[at], values, self._taught[k][at]).estimate(at, factor)
            m, run, level = self.sites[at].middle, np.exp(values["run", at][-1]), values["level", BOARD]
            options = [
                (one, one.elements[m] / np.where(one.expected[m], one.expected[m], np.inf) / run)
                for one in filter(None, (estimate, estimate.twin))
            ]
            estimate, share = max(options, key=lambda option: abs(np.vdot(smooth, option[1])))
            turn = 1 if self.sites[at].has_phase else np.exp(-1j * np.angle(np.vdot(factor, share)))
            found["tilt", at] = 0 * values["tilt", at]
            found["cell", at] = share * turn / (1 + values["gain", BOARD]) - level
            found["static", at] = estimate.static[m] * turn / run - level * self._training[k][at].rest
            found["others", at] = estimate.others[m] * turn / run
        return found

    def _spread(self, rung: Rung) -> float:
        """The spread of the cells' factors that would explain all that this rung leaves."""
        sizes = []
        for one in self._training[0].values():
            sizes.append(np.var(self.cells.gather(one.lit(self.cells, rung.folds[0])[2] * one.onward), axis=0).sum())
        return float(rung.noise / np.sqrt(np.mean(sizes) + 1e-300))

    def _hints_at(self, rung: Rung, names: Sequence[str]) -> bool:
        """A cheap score test: whether the errors left lie along these unknowns' slopes more than by chance."""
        free, values, columns, errors = [(name, BOARD) for name in names], rung.folds[0], [], []
        for at, one in self._training[0].items():
            slopes = np.hstack([part for _, part in one.slopes(self.cells, values, at, free)])
            predicted = one.predicted(self.cells, values, at)
            factor = np.exp(values["run", at])[one.runs]
            if not np.iscomplexobj(one.measured):
                factor = factor * np.exp(-1j * np.angle(predicted))
            columns.append((slopes - slopes.mean(0)) * factor[:, None])
            errors.append(one.errors(predicted))
        matrix, error = np.vstack(columns), np.concatenate(errors)
        scores = squared(error.conj() @ matrix) / (squared(error) @ squared(matrix) + 1e-300)
        return bool(scores.max() > 2.5) and rung.noise > 1e-4

    def _place_rungs(self) -> Rung:
        """The best of the first three rungs."""
        blank = blank_values(self.cells, self.sites)
        bare = self._tested((), {}, [blank] * len(self._training))
        level = {("level", BOARD): 1e3 + 1e3j} | self._each("others", 10 + 10j)
        static = self._each("static", 3 + 3j)
        if len(self.sites) > 1 or self.sites[0].runs.any():
            static |= self._each("run", 0.5 + 10j)
        first = self._tried(bare, "level", level, lambda k, v: self._placed(k, v, False, False))
        second = self._tried(first, "static path", static, lambda k, v: self._placed(k, v, True, False))
        tilt = self._each("tilt", 0.3 + 2j)
        third = self._tried(second, "position", tilt, lambda k, v: self._placed(k, v, True, True))
        best = first
        for rung in (second, third):
            best = rung if clearly_less(rung.errors, best.errors) else best
        return best

    def climb(self, coupled: bool, shared: bool) -> Rung:
        """Coupling is offered only if `coupled`, and gains that all places have in common only if `shared`."""
        best = self._place_rungs()

        def offer(rung: Rung) -> Rung:
            return rung if clearly_less(rung.errors, best.errors) else best

        counts = [len(site.measured) for site in self.sites]
        if shared and len(self.full) < len(counts) and max(counts) < 0.6 * sum(counts):
            spread = min(self._spread(best) / abs(best.folds[0]["level", BOARD][0] + 1e-12), 1)
            best = offer(self._tried(best, "gains", {("gain", BOARD): spread * (0.7 + 0.7j)}))
        # Cells and coupling can each pass for a part of the other, so both orders are tried.
        plain, best = best, offer(cells := self._with_cells(best))
        if self._is_large:
            return best
        best = offer(board := self._board_rungs(best if self.full else plain, coupled))
        if "cells" not in board.names and "coupling" in board.names:
            return offer(self._with_cells(board))
        return best if self.full or cells is not best else offer(self._board_rungs(cells, coupled))

    def _with_cells(self, below: Rung) -> Rung:
        priors = self._each("cell", self._spread(below) * (0.7 + 0.7j)) | self._each("static", 3 + 3j)
        if not self.full or "coupling" in below.names:
            return self._tried(below, "cells", priors)
        priors |= {
            ("cell", at): priors["cell", at] + abs(below.folds[0]["level", BOARD][0]) * (0.5 + 0.5j) for at in self.full
        }
        untilted = {key: prior for key, prior in below.priors.items() if key[0] != "tilt" or key[1] not in self.full}
        return self._tried(replace(below, priors=untilted), "cells", priors, self._surveyed)

    def _board_rungs(self, base: Rung, coupled: bool) -> Rung:
        best, priors = base, {name: {(name, BOARD): prior} for name, prior in _BOARD_PRIORS.items()}
        if (self.cells.knots.shape[1] > 2 or len(self.sites) > 1) and self._hints_at(base, ["state"]):
            rung = self._tried(base, "states", priors["state"])
            best = rung if clearly_less(rung.errors, best.errors) else best
        if coupled and self._hints_at(best, ["coupling", "offsets"]):
            near = self._tried(best, "coupling", priors["state"] | priors["coupling"])
            for rung in (near, self._tried(near, "coupling by offset", priors["offsets"])):
                best = rung if clearly_less(rung.errors, best.errors) else best
        return best

    def with_own_errors(self, rung: Rung, shape: tuple[int, int]) -> Rung:
        """A cell's own error, unlike the room's factor, also acts on what it scatters to its neighbours.

        So where cells couple, what the room does not explain of their factors becomes their gains, and all is fitted
        again. `shape` is that of the groups of cells.
        """
        if "cells" not in rung.names or not self.full or self._is_large or not self.cells.kernel(rung.folds[0]).any():
            return rung
        at = max(self.full, key=lambda at: len(self.sites[at].measured))
        readings = self._training[0][at].measured.view(float).size / 2
        noise = np.full(self.cells.group_count, self._spread(rung) ** 2 * self.cells.group_count / readings)

        def moved(_: int, values: Values) -> Values:
            level, before = values["level", BOARD], 1 + values["gain", BOARD]
            factors = self.cells.group_factor(values, at)[1] / np.bincount(self.cells.groups)
            gain = part_echoes(factors * before, noise, shape).gain
            alive, gain = np.abs(gain) > 0.1, np.where(gain, gain, 1e-3)
            cells = {
                key: np.where(alive, (level + values[key]) * before / gain - level, 0) for key in self._each("cell", 0)
            }
            return {**values, **cells, ("gain", BOARD): gain - 1}

        priors = {key: prior for key, prior in rung.priors.items() if key[0] != "gain"}
        return replace(self._tried(replace(rung, priors=priors), "gains", {}, moved), names=rung.names)

    def fitted(self, rung: Rung) -> Values:
        """That rung's unknowns from all readings."""
        if self._is_large and "cells" in rung.names:
            return rung.folds[0]
        places = self._places([None] * len(self.sites))
        return Problem(self.cells, places, rung.folds[0], rung.priors, rung.noise / 2).solved()


def across_band(cells: Cells, site: Site, values: Values, place: int) -> tuple[Array, Array, Array]:
    """A site's level (M,), whole static part (M,) and others' factors (M, K), with the cells as they were fitted."""
    rows, found = site.some(256), []
    run, level = np.exp(values["run", place]), values["level", BOARD][0]
    if site.measured.shape[1] == 1:
        static = values["static", place] + level * site.at(rows[:1]).rest
        return np.array([level]) * run[-1], static * run[-1], values["others", place][None] * run[-1]
    for m in range(site.measured.shape[1]):
        one = site.at(rows, m)
        through = one.lit(cells, values)[2] @ (one.onward * cells.path_factor(values, place)[1] / level)
        columns = np.column_stack([through, np.ones(len(rows)), one.others])
        found.append(np.linalg.lstsq(columns, one.measured * (run[-1] / run)[one.runs])[0])
    return np.array(found)[:, 0], np.array(found)[:, 1], np.array(found)[:, 2:]
