"""From the readings of one side of a surface, or of one chain, to its faults."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from sim.basics import Array, squared
from sim.diagnosis.code_faults import CodeFault, code_faults, has_plain_bits, live_bits, stuck_as
from sim.diagnosis.evidence import SUSPICIOUS, FieldTest, after, threshold
from sim.diagnosis.orders import Look, Sight, likeliest_orders
from sim.diagnosis.probes import Field, Probes
from sim.diagnosis.shares import Factor, ShareFit, retrieved
from sim.diagnosis.sizes import dead_and_faint, stuck_levels
from sim.scene import Grid

_ROUNDS = 2
"""Random patterns leave the factors of the sum nearly independent, so that two rounds settle each stage."""
_EXPLAINED = 0.8
"""A first guess that explains this share of the readings' variance needs no rival."""
_GUESSED_SHARES = 256
"""The shares, at all frequencies together, to which each first guess is fitted."""
_MOST_CROSSED = 64
"""The delay lines among which a crossing is looked for; the work grows with their square."""
_LEAST_RESPONSE = 1.2
"""Readings that scatter by less than this many times the variance of their noise do not follow the patterns."""
_MISFIT = 0.5
"""No fault is named if the sum leaves, beyond twice the noise, this share of what it explains."""
_LEAST_CLARITY = 4.0
"""Nor is one named unless the first stage has found the cells' shares this far (6 dB) above their errors."""


@dataclass(frozen=True, eq=False)
class Order:
    """One wiring among so many `rivals`: for each control's number, the slot whose codes each slot takes."""

    sources: Mapping[int, Array]
    rivals: int


@dataclass(eq=False)
class Findings:
    """What one view of a board shows. Controls, slots and cells have their numbers on the whole board."""

    orders: list[int] = field(default_factory=list)
    """The orders that explain the cells' shares, the best first."""
    swapped: set[int] = field(default_factory=set)
    """The controls that take the codes of their twins."""
    sources: dict[int, dict[int, int]] = field(default_factory=dict)
    """For a control, the slots that take the codes of another slot."""
    faults: dict[int, dict[int, tuple[CodeFault, ...]]] = field(default_factory=dict)
    """For a control, the faults of each slot that was seen."""
    hidden_bits: dict[int, list[int]] = field(default_factory=dict)
    """For a control, the bits that could be stuck on one slot without showing."""
    dead: list[int] = field(default_factory=list)
    faint: list[int] = field(default_factory=list)
    is_silent: bool = False
    is_noisy: bool = False
    unexplained: float = 0.0
    """If no fault explains the readings, the share of their variance that is left."""


@dataclass(frozen=True, eq=False)
class View:
    """The `cells` of a `grid` that one instrument sees, the `probes` that they get, and their `sight` from there.

    The sight has a share for each slot of the first field, unless the view has none.
    """

    grid: Grid
    cells: Array
    probes: Probes
    sight: Sight | None
    orders: Sequence[Order] = ()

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


class _Examination:
    def __init__(self, view: View, measured: Array) -> None:
        self.view, self.found, self.choices = view, Findings(), dict(view.probes.choices)
        self.scale = float(np.sqrt(measured.var(0).mean())) + 1e-300
        self.fit = ShareFit(measured.T / self.scale, np.zeros((measured.shape[1], view.share_of.max() + 1), complex))
        self.factors: dict[Field, Factor] = {}
        is_plain = view.sight is not None and view.sight.shares[0].size == self.fit.shares.shape[1]
        self.sight = view.sight if is_plain else None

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

    def _rewire(self, orders: Sequence[int]) -> None:
        """From here on, every field takes its codes in the first of these orders."""
        self.found.orders, sources = list(orders), self.view.orders[orders[0]].sources
        self.choices = {number: own[:, sources[number]] for number, own in self.view.probes.choices.items()}

    def _first_guess(self, stage: Sequence[Field]) -> None:
        """The factors with which the shares explain most, among those of a healthy board and of each single fault."""
        first, *amplitudes = stage
        self.fit.factors = [self._factor(one, one.number) for one in stage]
        noise = self._noise_with(self.fit.factors)
        if np.iscomplexobj(self.fit.measured) and noise > (1 - _EXPLAINED) * self.fit.steady.var(1).mean():
            faults = [(), *((fault,) for fault in code_faults(first.raw, int(first.probed[0])))]
            flips = list(product([(), (CodeFault("reversed"),)], repeat=len(amplitudes)))
            best_source, best_order = first.number, None
            for source, order in [*product(first.sources, [None]), *product([first.number], self._other_parts(first))]:
                if order is not None:
                    self._rewire([order])
                guesses = [
                    [
                        self._factor(first, source, own),
                        *map(self._factor, amplitudes, [a.number for a in amplitudes], flip),
                    ]
                    for own, flip in product(faults if order is None else [()], flips)
                ]
                noises = list(map(self._noise_with, guesses))
                if self._gain(noise, min(noises)) > SUSPICIOUS:
                    noise, self.fit.factors = min(noises), guesses[int(np.argmin(noises))]
                    best_source, best_order = source, order
            self.found.orders, self.choices = [], dict(self.view.probes.choices)
            if best_order is not None:
                self._rewire([best_order])
            self.found.swapped |= {first.number} - {best_source}
        self.factors = dict(zip(stage, self.fit.factors, strict=True))

    def _other_parts(self, first: Field) -> list[int]:
        """The orders in which this view's cells take the codes of others, as when two chains have changed places."""
        slots = self.view.slots(first)[0]
        found = {frozenset(slots.tolist()): -1}
        for number, order in enumerate(self.view.orders):
            found.setdefault(frozenset(order.sources[first.number][slots].tolist()), number)
        return list(found.values())[1:]

    def _try_orders(self, first: Field) -> None:
        """If another order of the cells explains their shares, all fields are taken in that order from here on."""
        slots, _ = self.view.slots(first)
        tried = [n for n, order in enumerate(self.view.orders) if set(order.sources[first.number][slots]) == set(slots)]
        if self.sight is None or not tried or self.found.orders:
            return
        is_open = not np.iscomplexobj(self.fit.measured) and len(first.probed) == 2
        sources = [np.searchsorted(slots, self.view.orders[n].sources[first.number][slots]) for n in tried]
        look = Look(self.sight, self.fit.shares, is_open)
        if best := likeliest_orders([look], sources, [self.view.orders[n].rivals for n in tried])[0]:
            self._rewire([tried[n] for n in best])
            self.fit.shares = self.fit.shares[:, sources[best[0]]]
            for one, factor in self.factors.items():
                source = one.sources[one.number in self.found.swapped]
                factor.choices = self._factor(one, source).choices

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
            self.found.swapped.add(of.number)
        self.found.sources[of.number] = {int(s): int(line) for s, line in zip(slots, lines, strict=True) if s != line}

    def fitted(self) -> None:
        """Fits the stages in turn."""
        fit, probes = self.fit, self.view.probes
        fit.rows = slice(0, probes.ends[0])
        fit.fit_drift()
        self._first_guess(probes.stages[0])
        if not np.iscomplexobj(fit.measured):
            guess = None if self.sight is None else self.sight.shares.reshape(fit.shares.shape)
            fit.shares, fit.static = retrieved(fit.weights(), fit.steady, guess)
        fit.settle(_ROUNDS)
        self._try_orders(probes.stages[0][0])
        for (joining,), start, end in zip(probes.stages[1:], probes.ends, probes.ends[1:], strict=False):
            fit.rows, fit.are_shares_known = slice(start, end), True
            self._join(joining)
            fit.rows, fit.are_shares_known = slice(0, end), False
            fit.settle(_ROUNDS)

    def _test(self, of: Field) -> tuple[FieldTest, tuple[CodeFault, ...]]:
        """The faults of a whole field, against the map; and the test of its single slots, against the other slots."""
        factor, is_alone = self.factors[of], len(self.factors) == 1
        estimate, mapped = self.fit.estimate(factor), of.response
        mapped = mapped[self.view.slots(of)[0]] if len(mapped) > 1 else mapped
        usual = (
            estimate if of.is_delay else estimate.only(np.flatnonzero(factor.table_of == 0)).pooled(factor.tables[:1])
        )
        whole = FieldTest.of(of, usual, mapped, of.probed, is_alone).of_all()
        arriving = after(whole, of.raw, of.probed)
        if not of.is_delay:
            mapped = np.full_like(mapped[:1], np.nan)
            mapped[0, arriving] = factor.tables[0]
        return FieldTest.of(of, estimate, mapped, arriving, is_alone), whole

    def _set_apart(self) -> bool:
        """Gives each slot that fails its test a table of its own, so that it does not spoil that of the others."""
        has_changed = False
        for of, factor in self.factors.items():
            if of.is_delay:
                continue
            # Many faulty slots bend the table that they share, so they are also held against the map.
            test = self._test(of)[0]
            by_map = replace(test, expected=of.response[:1], scales=np.ones((1, 2)))
            pairs = zip(test.of_each(groups := self.view.groups(of)), by_map.of_each(groups), strict=True)
            if odd := [slot for slot, faults in enumerate(pairs) if any(faults)][: len(factor.table_of) - 1]:
                factor.table_of[odd], has_changed = 1 + np.arange(len(odd)), True
                factor.tables = factor.tables.repeat(1 + len(odd), 0)
                self.fit.fit_tables(factor)
        return has_changed

    def named(self, repeat_variance: float) -> Findings:
        fit, view, found = self.fit, self.view, self.found
        if self._set_apart():
            fit.settle(_ROUNDS + 1)
        noise, whole = fit.noise(), float(fit.steady.var(1).mean())
        repeats = repeat_variance / self.scale**2
        if whole < _LEAST_RESPONSE * repeats:
            return Findings(is_silent=True)
        if noise - 2 * repeats > _MISFIT * max(whole - noise, 0):
            return Findings(unexplained=min(noise / whole, 1))
        spare = view.probes.ends[0] / fit.shares.shape[1] - 1
        if (whole / noise - 1) * spare * len(fit.shares) ** 0.5 < _LEAST_CLARITY:
            return Findings(is_noisy=True)
        dead, faint = dead_and_faint(fit, None if self.sight is None else self.sight.shares)
        found.dead, found.faint = (view.cells[one[view.share_of]].tolist() for one in (dead, faint))
        for of, factor in self.factors.items():
            (test, common), (slots, _) = self._test(of), view.slots(of)
            is_heard = np.bincount(factor.slot_of, ~(dead | faint)) > 0
            own = [
                faults if heard else () for faults, heard in zip(test.of_each(view.groups(of)), is_heard, strict=True)
            ]
            if self.sight is not None:
                own = stuck_levels(test, own, factor, self.sight, fit.shares)
            found.faults[of.number] = {int(slot): (*common, *faults) for slot, faults in zip(slots, own, strict=True)}
            found.hidden_bits[of.number] = _hidden_bits(test)
        return found


def _hidden_bits(test: FieldTest) -> list[int]:
    """The bits that would not pass the test if they were stuck on a usual slot."""
    raw, arriving, hidden = test.field.raw, test.arriving, []
    if not has_plain_bits(raw):
        return live_bits(raw)
    for bit in live_bits(raw[arriving]):
        acting = stuck_as(raw[arriving[0]], [bit]).acting(raw)[arriving]
        if not np.median(test.visibility(acting, arriving)) > threshold(len(test.seen) * len(arriving)):
            hidden.append(bit)
    return hidden


def examine(view: View, measured: Array, repeat_variance: float) -> Findings:
    """The faults that the readings (P, F) of a view's probes show: complex S, or only its size.

    `repeat_variance` is that of a reading which is taken again.
    """
    if not np.abs(measured - measured[0]).max() > 1e-9 * np.abs(measured).max():
        return Findings(is_silent=True)
    examination = _Examination(view, measured)
    examination.fitted()
    return examination.named(repeat_variance)
