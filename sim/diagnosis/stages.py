"""The fit of one view's readings, stage by stage, with each field on the codes that really reach it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from sim.basics import Array, squared
from sim.diagnosis.code_faults import CodeFault, code_faults
from sim.diagnosis.evidence import SUSPICIOUS, after, threshold
from sim.diagnosis.orders import Look, Order, Sight
from sim.diagnosis.probes import Field, Probes
from sim.diagnosis.shares import Factor, ShareFit, retrieved
from sim.scene import Grid

_EXPLAINED = 0.8
"""A first guess that explains this share of the readings' variance needs no rival."""
_GUESSED_SHARES = 256
"""The shares, at all frequencies together, to which each first guess is fitted."""
_MOST_CROSSED = 64
"""The delay lines among which a crossing is looked for; the work grows with their square."""


@dataclass(frozen=True, eq=False)
class View:
    """The `cells` of a `grid` that one instrument sees, the `probes` that they get, and their `sight` from there.

    `measured` (P, F) is complex S, or only its size, and `repeat_variance` that of a reading which is taken again.
    The sight has a share for each slot of the first field; it is None where the geometry does not give those.
    """

    grid: Grid
    cells: Array
    probes: Probes
    sight: Sight | None
    measured: Array
    repeat_variance: float

    @cached_property
    def _slots(self) -> tuple[Array, Array]:
        slots = [f.control.spread(np.arange(len(f.control.stuck)))[self.cells] for f in self.probes.fields]
        kinds, share_of = np.unique(slots, axis=1, return_inverse=True)
        return kinds, share_of.ravel()

    @property
    def share_of(self) -> Array:
        """Cells that have the same slot in every field have one share. This is each cell's."""
        return self._slots[1]

    def slots(self, of: Field) -> tuple[Array, Array]:
        """A field's slots in this view, and the index among those for each share."""
        return np.unique(self._slots[0][self.probes.fields.index(of)], return_inverse=True)

    def groups(self, of: Field) -> list[Array]:
        """The indices of a field's slots on each delay line, row and column: those that one wire may serve."""
        slot_of = self.slots(of)[1][self.share_of]
        labels = (self.grid.group_of[self.cells], *np.divmod(self.cells, self.grid.shape[1]))
        groups = {tuple(np.unique(slot_of[label == one])) for label in labels for one in set(label)}
        return [np.array(slots) for slots in sorted(groups) if 1 < len(slots) <= slot_of.max()]


class StagedFit:
    """The `fit` of a view whose cells are wired in some order; at first only of its first stage.

    It finds the controls that are `swapped` with their twins, and the `sources` of the delay lines that are crossed.
    """

    def __init__(self, view: View, order: Order | None = None) -> None:
        self.view, self.swapped, self.sources = view, set[int](), dict[int, dict[int, int]]()
        self.choices = {n: own[:, order.sources[n]] if order else own for n, own in view.probes.choices.items()}
        self.scale = float(np.sqrt(view.measured.var(0).mean())) + 1e-9 * np.abs(view.measured).max() + 1e-300
        shares = np.zeros((view.measured.shape[1], view.share_of.max() + 1), complex)
        self.sight = view.sight if view.sight and view.sight.shares.size == shares.size else None
        self.fit = fit = ShareFit(view.measured.T / self.scale, shares)
        fit.rows, stage = slice(0, view.probes.ends[0]), view.probes.stages[0]
        fit.fit_drift()
        fit.factors = self._first_guess(stage)
        self.factors = dict(zip(stage, fit.factors, strict=True))
        if not np.iscomplexobj(fit.measured):
            guess = None if self.sight is None else self.sight.shares.reshape(shares.shape)
            fit.shares, fit.static = retrieved(fit.weights(), fit.steady, guess)
        fit.settle()

    def _factor(self, of: Field, source: int, faults: Sequence[CodeFault] = ()) -> Factor:
        """A field as the map has it, but for the control whose codes it takes and for these faults."""
        slots, slot_of = self.view.slots(of)
        tables = of.response[:1, after(faults, of.raw, of.probed)]
        return Factor(self.choices[source][:, slots], slot_of, 0 * slots, tables)

    def _gain(self, noise_before: float, noise_after: float) -> float:
        """The gain in evidence from a lower noise. The frequencies count once, as a fault shows alike in all."""
        return float(self.fit.freedom * self.fit.steady.shape[1] * np.log(noise_before / noise_after))

    def _noise_with(self, factors: Sequence[Factor]) -> float:
        """What the best shares leave with these factors. A few frequencies stand for all on a large board."""
        fit = self.fit
        step = -(-fit.shares.size // _GUESSED_SHARES)
        some = slice(min(step, len(fit.shares)) // 2, None, step)
        trial = ShareFit(fit.steady[some], 0 * fit.shares[some])
        trial.factors = [replace(factor, tables=factor.tables[..., some]) for factor in factors]
        trial.fit_shares()
        return trial.noise()

    def _needs_rivals(self, noise: float) -> bool:
        """Whether a first guess leaves much unexplained. Powers are too slow to fit for every rival."""
        return np.iscomplexobj(self.fit.measured) and noise > (1 - _EXPLAINED) * self.fit.steady.var(1).mean()

    def _first_guess(self, stage: Sequence[Field]) -> list[Factor]:
        """The factors with which the shares explain most, among those of a healthy board and of each single fault."""
        first, *amplitudes = stage
        noise = self._noise_with(best := [self._factor(one, one.number) for one in stage])
        faults = [(), *((fault,) for fault in code_faults(first.raw, int(first.probed[0])))]
        both_ways = [[self._factor(a, a.number, way) for way in ((), [CodeFault("reversed")])] for a in amplitudes]
        for source in first.sources if self._needs_rivals(noise) else ():
            guesses = list(product([self._factor(first, source, own) for own in faults], *both_ways))
            noises = list(map(self._noise_with, guesses))
            if self._gain(noise, min(noises)) > SUSPICIOUS:
                noise, best = min(noises), list(guesses[int(np.argmin(noises))])
                self.swapped = {first.number} - {source}
        return best

    def slot_sources(self, order: Order) -> Array:
        """The slots whose codes this view's slots of the first field take, in some order."""
        first = self.view.probes.fields[0]
        return np.asarray(order.sources[first.number][self.view.slots(first)[0]])

    def foreign_order(self, orders: Sequence[Order]) -> int | None:
        """The order in which this view takes the codes of other cells, as when two chains have changed places."""
        stage, noise = self.view.probes.stages[0], self.fit.noise()
        tried = {frozenset(self.view.slots(stage[0])[0].tolist())}
        for number, order in enumerate(orders if self._needs_rivals(noise) else ()):
            if (slots := frozenset(self.slot_sources(order).tolist())) not in tried:
                tried.add(slots)
                choices = [self.choices[f.number][:, order.sources[f.number][self.view.slots(f)[0]]] for f in stage]
                factors = [replace(self._factor(f, f.number), choices=c) for f, c in zip(stage, choices, strict=True)]
                if self._gain(noise, self._noise_with(factors)) > threshold(order.rivals):
                    return number
        return None

    @property
    def look(self) -> Look | None:
        is_open = not np.iscomplexobj(self.fit.measured) and len(self.view.probes.fields[0].probed) == 2
        return None if self.sight is None else Look(self.sight, self.fit.shares, may_be_conjugate=is_open)

    def _crossed(self, of: Field, source: int, factor: Factor) -> Array:
        """The line whose codes each delay line seems to take, by matching each one's wave with each one's codes."""
        from scipy.optimize import linear_sum_assignment

        fit, (slots, _), choices = self.fit, self.view.slots(of), self.choices[source][self.fit.rows]
        lit = fit.lit(factor)
        pulls, match = lit.conj() * (fit.steady - fit.static)[..., None], np.zeros((len(slots), choices.shape[1]))
        for is_code in (choices == code for code in range(len(of.probed))):
            match += (squared(pulls.mT @ is_code) / (squared(lit).mT @ is_code + 1e-30)).sum(0)
        return np.asarray(linear_sum_assignment(match, maximize=True)[1])

    def _join(self, of: Field) -> None:
        """Adds a field to the sum, on the patterns of its stage, with the codes that it really takes."""
        fit, (slots, _), options = self.fit, self.view.slots(of), []
        for source in of.sources:
            options.append((source, slots))
            if of.is_delay and len(of.control.stuck) <= _MOST_CROSSED:
                options.append((source, self._crossed(of, source, self._factor(of, source))))
        known, static = fit.factors, fit.static

        def fitted(source: int, lines: Array) -> tuple[float, Factor]:
            factor = replace(self._factor(of, source), choices=self.choices[source][:, lines])
            if of.is_delay:
                factor.table_of, factor.tables = np.arange(len(slots)), factor.tables.repeat(len(slots), 0)
            fit.factors, fit.static = [*known, factor], static
            fit.fit_tables(factor)
            return fit.noise(), factor

        noises = [fitted(*option)[0] for option in options]
        needed = [threshold(2) * (s != of.number) + threshold(len(slots) ** 2) * any(n != slots) for s, n in options]
        source, lines = options[int(np.argmax([self._gain(noises[0], noise) for noise in noises] - np.array(needed)))]
        self.factors[of] = fitted(source, lines)[1]
        if source != of.number:
            self.swapped.add(of.number)
        self.sources[of.number] = {int(s): int(line) for s, line in zip(slots, lines, strict=True) if s != line}

    def finish(self) -> None:
        """Fits the later stages in turn."""
        fit, probes = self.fit, self.view.probes
        for (joining,), start, end in zip(probes.stages[1:], probes.ends, probes.ends[1:], strict=False):
            fit.rows, fit.are_shares_known = slice(start, end), True
            self._join(joining)
            fit.rows, fit.are_shares_known = slice(0, end), False
            fit.settle()
