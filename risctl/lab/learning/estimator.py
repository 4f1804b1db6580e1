"""The one estimator behind `fit` and `tune`: from an array's readings to a model of it, and how well that predicts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from risctl.bench.calibration import ArrayCalibration
from risctl.lab.learning.sites import Spot, SpotModel
from risctl.lab.learning.wiring import are_apart, wirings, written_wiring
from risctl.maps.schema import WiringTable
from sim.basics import Array, decibels, squared
from sim.coupling import REACH, falling_kernel
from sim.learning.flaws import Fit, find_wiring, fit_flaws
from sim.learning.ladder import MOST_COUPLED, Ladder, Rung, across_band, clearly_less
from sim.learning.model import BOARD, Cells, Site, Values, blank_values
from sim.learning.survey import Survey, distance
from sim.scene import Grid

_MOST_KNOTS = 8
_TRUSTED, _NEGLIGIBLE = 2.0, 0.03
_NULL_DB = 15.0
"""Readings further under the median are nulls, whose depth in dB no model can give; they do not count in the rms."""
MOST_POWER_CELLS = 2048


@dataclass(frozen=True, eq=False)
class Finding:
    """One spot's: a reading is `level` (M,) times the model with `path_gain` (M, N), plus `static` (M,), plus `others`.

    Where the readings show every cell, `cells` parts the board from the room, and `wirings` are those that fit.
    """

    model: SpotModel
    level: Array
    static: Array
    others: Array
    path_gain: Array | None
    cells: Fit | None = None
    wirings: Sequence[WiringTable] = ()


@dataclass(frozen=True, eq=False)
class Check:
    """The sizes of S for readings that the fit did not see: `measured`, `predicted`, and as predicted `before`."""

    measured: Array
    predicted: Array
    before: Array
    better: bool

    def rms_db(self, sizes: Array) -> float:
        counted = decibels(self.measured) >= np.median(decibels(self.measured)) - _NULL_DB
        errors_db = np.clip(decibels(sizes) - decibels(self.measured), -200, 200)
        return float(np.sqrt(np.mean(errors_db[counted] ** 2)))


def _knots(count: int) -> Array:
    """Each state has its own error, unless they are many: then the errors run smoothly over the codes."""
    at = np.linspace(0, count - 1, min(count, _MOST_KNOTS))
    return np.array([np.interp(np.arange(count), at, row) for row in np.eye(len(at))]).T


def _groups(models: Sequence[SpotModel]) -> Array:
    """A number (N,) for each cell, shared by those that always had the same code."""
    rng, size = np.random.default_rng(0), models[0].through.hardware.grid.size
    marks = np.zeros(size, np.int64)
    for model in models:
        control, count = model.through.hardware.controls[model.control], len(model.spot.measured)
        for rows in np.array_split(np.arange(count), -(-count * size >> 21)):
            codes = control.spread(model.spot.codes(model.spot.name, rows)[model.control])
            marks += rng.integers(1 << 40, size=len(rows)) @ codes.astype(np.int64)
    _, first, kind = np.unique(marks, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(first))[kind])


class Estimator:
    """For the spots of one side of a surface, or of one chain. What `known` has of the board is where it starts."""

    def __init__(self, spots: Sequence[Spot], known: ArrayCalibration) -> None:
        self._spots, self._known, self.mount, self.side = spots, known, spots[0].mount, spots[0].side
        self.models = [SpotModel(spot, self.mount.hardware) for spot in spots]
        hardware, self.control = self.models[0].through.hardware, self.models[0].control
        self.grid, self._varied = hardware.grid, hardware.controls[self.control]
        self.cells = self._cells(_groups(self.models))
        self.full = [at for at, model in enumerate(self.models) if self._shows_every_cell(model)]
        # Where every cell is seen, the earlier gains are not needed, and would hide a cell that was thought dead.
        start = replace(known, gain=np.ones_like(known.gain), delay_s=0 * known.delay_s) if self.full else known
        if start.states or not self.full:
            board = replace(start, coupling=None).applied(self.mount.hardware)
            self.models = [SpotModel(spot, board) for spot in spots]
        self._unit = max(float(np.mean([model.unit for model in self.models])), 1e-300)
        self._scale = float(np.sqrt(squared(np.concatenate([s.measured.ravel() for s in spots])).mean())) + 1e-300
        self.sites = [self._site(model) for model in self.models]
        self.may_couple = bool(self.mount.index) and not self.grid.combined and self.grid.size <= MOST_COUPLED

    @property
    def slots(self) -> Grid:
        """The steering control's slots, as a grid of their own: the elements, or the columns or rows."""
        return self.grid if self._varied.blocks is None else Grid(self._varied.blocks.groups, (1, 1), 2, False)

    @property
    def _has_places_apart(self) -> bool:
        """Places that lie close together share the room's echoes too, so what they share need not be the board's."""
        scene, places = self._spots[0].bench.scene, {spot.seen_at for spot in self._spots}
        return not self.mount.index or any(are_apart(scene, self.mount, *two) for two in combinations(places, 2))

    def _shows_every_cell(self, model: SpotModel) -> bool:
        count, spot = self.slots.size, model.spot
        has_phase, patterns = np.iscomplexobj(spot.measured), spot.pattern_numbers.max() + 1
        enough = patterns > count if has_phase else patterns >= 2 * count and count <= MOST_POWER_CELLS
        if not enough or (_groups([model]).max() + 1, self.cells.group_count) != (count, count):
            return False
        if count > MOST_COUPLED:
            return True
        codes = spot.codes(spot.name, np.unique(spot.pattern_numbers, return_index=True)[1])[model.control]
        values = self._varied.factor(spot.frequencies_hz[:1])[self.side, 0][codes]
        values -= values.mean(0)
        return bool(np.linalg.matrix_rank(values.conj().T @ values, hermitian=True) == count)

    def _cells(self, groups: Array) -> Cells:
        scene, shape, coupling = self._spots[0].scene, self.grid.shape, self._known.coupling
        x, y = (part.ravel() for part in np.meshgrid(*(np.linspace(-1, 1, n) * (n > 1) for n in shape[::-1])))
        falling = falling_kernel(scene.surfaces[self._spots[0].path.surface].pitch_m, scene.band.wavelength_m)
        each = np.eye(falling.size)[1:].reshape(-1, REACH + 1, REACH + 1) * np.sqrt(np.abs(falling))
        known = 0 * falling if coupling is None else coupling[self.side]
        terms = np.array([x, y, x * x, x * y, y * y])
        return Cells(shape, terms, groups, _knots(self._varied.count), np.array([falling, *each]), known)

    def _site(self, model: SpotModel) -> Site:
        spot = model.spot
        return Site(
            spot.measured / self._scale, spot.runs, spot.pattern_numbers, lambda r, m: model.at(r, m, self._unit)
        )

    def _steady(self) -> None:
        blank = blank_values(self.cells, self.sites)
        for at in (at for at in self.full if self.sites[at].has_phase and not self.sites[at].runs.any()):
            self.sites[at] = replace(self.sites[at], measured=Survey(self.cells, self.sites[at], blank).steadied())

    def _check(self, ladder: Ladder, rung: Rung) -> Check:
        """Phases are not compared, since the model before knows nothing of the cables."""
        held = [(self.sites[at], self._spots[at], rows) for at, rows in ladder.held_out]
        measured = np.abs(np.concatenate([site.measured[rows, site.middle] for site, _, rows in held])) * self._scale
        before = np.abs(np.concatenate([spot.predicted(rows, site.middle) for site, spot, rows in held]))
        predicted = np.abs(rung.predicted) * self._scale
        mean = np.concatenate([np.full(len(rows), site.measured[:, site.middle].mean()) for site, _, rows in held])
        guessed = np.concatenate([site.measured[rows, site.middle] for site, _, rows in held]) - mean
        better = clearly_less((predicted - measured) / self._scale, (before - measured) / self._scale)
        return Check(measured, predicted, before, better and clearly_less(rung.errors, guessed))

    def _surveyed(self, at: int, values: Values, rung: Rung) -> Finding:
        """Readings that barely determine every cell can be met by wrong shares. Then the tested model stands."""
        model, site, spot, in_room = self.models[at], self.sites[at], self._spots[at], bool(self.mount.index)
        guess = self.cells.group_factor(values, at)[1]
        estimate, present = Survey(self.cells, site, values).estimate(at, guess), self._known.wiring
        if distance(self.cells, site, values, at, estimate) > _TRUSTED * rung.noise + _NEGLIGIBLE:
            return self._modelled(at, values, rung)
        options = wirings(self.mount, self.control, present or written_wiring(self.mount)) if in_room else []
        orders = [order for _, order in options] or [np.arange(self.slots.size)]
        fitting, estimate = find_wiring(estimate, self.slots.shape, orders)
        offsets_hz = spot.frequencies_hz - spot.scene.band.center_hz
        cells = fit_flaws(self.slots, estimate, offsets_hz, in_room, smooth="cells" not in rung.names)
        cells = replace(cells, the_boards=cells.the_boards and not fitting[0] and estimate.twin is None)
        plain = cells.plain and cells.the_boards and not self.cells.kernel(values).any()
        level, others = (part * (self._scale / self._unit) for part in (cells.level, estimate.others))
        path_gain = None if plain else self._varied.spread(cells.path_gain)
        found = [options[n][0] for n in fitting] if options else []
        return Finding(model, level, estimate.static * self._scale, others, path_gain, cells, found)

    def _modelled(self, at: int, values: Values, rung: Rung) -> Finding:
        level, static, others = across_band(self.cells, self.sites[at], values, at)
        factor = self.cells.path_factor(values, at)[1] / values["level", BOARD] * self.gain(values)
        path_gain = np.tile(factor, (len(level), 1)) if {"position", "cells"} & set(rung.names) else None
        ratio = self._scale / self._unit
        return Finding(self.models[at], level * ratio, static * self._scale, others * ratio, path_gain)

    def gain(self, values: Values) -> Array:
        """Each cell's (N,), over the one that the estimator started from."""
        return np.asarray(1 + values["gain", BOARD])[self.cells.groups]

    def level(self, values: Values) -> float:
        """The size of a reading over the model's, in the mean over the places."""
        return float(abs(values["level", BOARD][0]) * self._scale / self._unit)

    def _findings(self, values: Values, rung: Rung) -> list[Finding]:
        return [
            (self._surveyed if at in self.full else self._modelled)(at, values, rung) for at in range(len(self.sites))
        ]

    def run(self) -> tuple[Rung, Values, list[Finding], Check]:
        self._steady()
        ladder = Ladder(self.cells, self.sites, self.full)
        outer = ladder.climb(self.may_couple, self._has_places_apart)
        inner = ladder.with_own_errors(outer, self.slots.shape)
        are_own = not clearly_less(outer.errors, inner.errors)
        for rung in dict.fromkeys([inner, outer] if are_own else [outer]):
            values = ladder.fitted(rung)
            findings = self._findings(values, rung)
            if any(finding.cells and finding.cells.the_boards for finding in findings):
                break  # only then are the gains stored as the board's, where they act as `inner` has them
        if not are_own:
            findings = [replace(f, cells=f.cells and replace(f.cells, the_boards=False)) for f in findings]
        return rung, values, findings, self._check(ladder, rung)
