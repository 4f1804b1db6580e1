"""From the readings of a board's sides or chains to its faults."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sim.diagnosis.code_faults import CodeFault, has_plain_bits, live_bits, stuck_as
from sim.diagnosis.evidence import FieldTest, after, threshold
from sim.diagnosis.orders import Order, likeliest_orders
from sim.diagnosis.probes import Field
from sim.diagnosis.sizes import dead_and_faint, stuck_levels
from sim.diagnosis.stages import StagedFit, View

_SPARED = 1 / 3
"""The tables of one field's faulty slots may use up this share of the readings that the fit has to spare."""
_MISFIT = 0.5
"""No fault is named if the sum leaves, beyond twice the noise, this share of what it explains or leaves."""
_LEAST_CLARITY = 4.0
"""Nor is one named unless the first stage has found the cells' shares this far (6 dB) above their errors."""


@dataclass(eq=False)
class Findings:
    """What one view of a board shows. Controls, slots and cells have their numbers on the whole board."""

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
    is_unclear: bool = False
    """Whether the readings follow the patterns too little to show the cells."""
    unexplained: float = 0.0
    """If no fault explains the readings, the share of their variance that is left."""


def _test(staged: StagedFit, of: Field) -> tuple[FieldTest, tuple[CodeFault, ...]]:
    """The faults of a whole field, against the map; and the test of its single slots, against the other slots."""
    factor, is_alone = staged.factors[of], len(staged.factors) == 1
    estimate, mapped = staged.fit.estimate(factor), of.response
    mapped = mapped[staged.view.slots(of)[0]] if len(mapped) > 1 else mapped
    usual = estimate if of.is_delay else estimate.only(np.flatnonzero(factor.table_of == 0)).pooled(factor.tables[:1])
    whole = FieldTest.of(of, usual, mapped, of.probed, is_alone).of_all()
    arriving = after(whole, of.raw, of.probed)
    if not of.is_delay:
        mapped = np.full_like(mapped[:1], np.nan)
        mapped[0, arriving] = factor.tables[0]
    return FieldTest.of(of, estimate, mapped, arriving, is_alone), whole


def _set_apart(staged: StagedFit, of: Field) -> bool:
    """Gives each slot that may be faulty a table of its own, so that its fault no longer counts as noise.

    Many faulty slots bend the table that they share, so they are also held against the map. If most fail that test,
    it is the map that is off.
    """
    fit, factor, test, odd = staged.fit, staged.factors[of], _test(staged, of)[0], set[int]()
    most = min(len(factor.table_of) / 2, _SPARED * fit.freedom * fit.steady.shape[1] / (len(of.probed) - 1))
    tests = [test, replace(test, expected=of.response[:1], scales=np.ones((1, 2)))]
    failing = [one.of_each(staged.view.groups(of)) for one in tests] + [replace(one, odds=0).of_each() for one in tests]
    for faults in failing:
        if len(more := odd | {slot for slot, own in enumerate(faults) if own}) <= most:
            odd = more
    if odd:
        factor.table_of[sorted(odd)] = 1 + np.arange(len(odd))
        factor.tables = factor.tables.repeat(1 + len(odd), 0)
        fit.fit_tables(factor)
    return bool(odd)


def _findings(staged: StagedFit) -> Findings:
    fit, view, found = staged.fit, staged.view, Findings(staged.swapped, staged.sources)
    if not np.ptp(np.abs(view.measured), axis=0).max() > 1e-9 * np.abs(view.measured).max():
        return Findings(is_unclear=True)
    staged.finish()
    if sum(_set_apart(staged, of) for of in staged.factors if not of.is_delay):
        fit.settle()
    noise, whole = fit.noise(), float(fit.steady.var(1).mean())
    repeats = view.repeat_variance / staged.scale**2
    if noise - 2 * repeats > _MISFIT * max(whole - noise, noise):
        return Findings(unexplained=min(noise / whole, 1))
    spare = view.probes.ends[0] / fit.shares.shape[1] - 1
    if (whole / noise - 1) * spare * len(fit.shares) ** 0.5 < _LEAST_CLARITY:
        return Findings(is_unclear=True)
    dead, faint = dead_and_faint(fit, None if staged.sight is None else staged.sight.shares)
    found.dead, found.faint = (view.cells[one[view.share_of]].tolist() for one in (dead, faint))
    for of, factor in staged.factors.items():
        (test, common), (slots, _) = _test(staged, of), view.slots(of)
        is_heard = np.bincount(factor.slot_of, ~(dead | faint)) > 0
        own = [faults if heard else () for faults, heard in zip(test.of_each(view.groups(of)), is_heard, strict=True)]
        if staged.sight is not None:
            own = stuck_levels(test, own, factor, staged.sight, fit.shares)
        found.faults[of.number] = {int(slot): (*common, *faults) for slot, faults in zip(slots, own, strict=True)}
        found.hidden_bits[of.number] = _hidden_bits(test)
        if not np.iscomplexobj(view.measured) and any(fault.kind != "stuck" for fault in common):
            return Findings(unexplained=noise / whole)  # a false optimum of the fit to powers reads like that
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


def _order(fits: Sequence[StagedFit], orders: Sequence[Order]) -> int | None:
    """The order of the cells that all views together speak for, if it is not the map's."""
    for number in (staged.foreign_order(orders) for staged in fits):
        if number is not None:
            return number
    if not (looks := [look for staged in fits if (look := staged.look)]):
        return None
    first = next(staged for staged in fits if staged.look)
    slots = first.view.slots(first.view.probes.fields[0])[0]
    tried = [number for number, order in enumerate(orders) if set(first.slot_sources(order)) == set(slots)]
    sources = [np.searchsorted(slots, first.slot_sources(orders[number])) for number in tried]
    alike = [look for look in looks if look.shares.shape[1] == len(slots)]
    best, _ = likeliest_orders(alike, sources, [orders[number].rivals for number in tried])
    return tried[best[0]] if best else None


def examine(views: Sequence[View], orders: Sequence[Order]) -> tuple[int | None, list[Findings]]:
    """The order in which a board's cells are wired, if it is one of these; and then the faults that each view shows."""
    fits = [StagedFit(view) for view in views]
    if (number := _order(fits, orders)) is not None:
        fits = [StagedFit(view, orders[number]) for view in views]
    findings = [_findings(staged) for staged in fits]
    return number if any(found.faults for found in findings) else None, findings
