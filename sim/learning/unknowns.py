"""Which of the model's terms some readings can tell, and how large each is expected to be before they are seen."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sim.basics import Array, squared
from sim.coupling import falling_kernel
from sim.learning.readings import LEAST_PATTERNS, Batch, Site
from sim.learning.spread import Group
from sim.model.bench import BenchModel
from sim.model.board import CURVE_ORDERS, bit_delays_s, curve_knots
from sim.model.cable import RESPONSE_ORDERS
from sim.model.hardware import Control
from sim.model.room import SHARING_PLACES
from sim.model.terms import SPAN, Term, Values

USUAL = {
    "size": 0.06,  # half a decibel
    "phase": 0.3,
    "line_phase": 0.3,
    "line_delay": 0.1,  # in periods of the carrier
    "states": 0.08,
    "state_curve": 0.03,
    "delay_step": 0.03,
    "delay_loss": 3.0,  # in dB over the whole range
    "delay_bits": 0.01,  # as a share of each bit's delay
    "coupling": 0.1,
    "coupling_by_offset": 0.02,
    "tilt": 0.5,
    "bend": 0.2,
    "taper": 0.05,
    "echo_gain": 0.3,
    "echo_bend": 0.5,
    "echo_taper": 0.1,
    "path_gain": 0.5,
    "stray": 0.5,  # as a share of what the readings hold
    "stray_ripple": 0.2,
    "level": 0.1,  # in nepers, as are the four below
    "chain_level": 0.1,
    "run_level": 0.1,
    "response": 0.03,
    "ripple": 0.03,
    "drift": 0.05,
}
"""The standard deviation of each term on an ordinary bench. The readings then choose the width themselves."""
MOST_CELLS = 4096
"""The fit's matrices grow with the square of the cells whose own gains it finds. This many take about 3 GB.

The gains of more cells are found without a matrix, in `sim.learning.large_arrays`.
"""
_MOST_STATES = 64
"""A control with more codes is a DAC or a fine shifter, whose errors run smoothly over the codes."""
_CENTRED = ("size", "states", "state_curve")
_FREE_STEP = 1.0
"""A term that has no usual size, as a cable's phase has none, moves by about this many radians or nepers a step."""


@dataclass(frozen=True, eq=False)
class Unknown:
    """A term that is fitted. Each entry's prior is normal about `mean`, as wide as `usual` times its group's factor.

    Without a `group` the prior is flat, and `usual` only limits each step. With `ties`, entries that have the same
    number are one unknown, and those with -1 stay as they are.
    """

    term: Term
    mean: Array
    usual: Array
    group: Group | None
    ties: Array | None = None

    @cached_property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.mean)

    @cached_property
    def _tied_groups(self) -> tuple[Array, Array, Array]:
        """The tied entries in the order of their unknowns; where each unknown's begin; and how many it has."""
        assert self.ties is not None
        order = np.argsort(self.ties, kind="stable")[np.count_nonzero(self.ties < 0) :]
        _, starts, counts = np.unique(self.ties[order], return_index=True, return_counts=True)
        return order, starts, counts

    def _summed(self, entries: Array) -> Array:
        return (
            entries
            if self.ties is None
            else np.add.reduceat(entries[..., self._tied_groups[0]], self._tied_groups[1], axis=-1)
        )

    def gathered(self, entries: Array) -> Array:
        """Values for each entry as one for each unknown: the mean of those that are tied."""
        return entries if self.ties is None else np.asarray(self._summed(entries) / self._tied_groups[2])

    def spread(self, unknowns: Array) -> Array:
        """Values (..., unknowns) as one for each entry; 0 for those that stay."""
        if self.ties is None:
            return unknowns
        entries = np.zeros((*unknowns.shape[:-1], len(self.ties)), unknowns.dtype)
        entries[..., self._tied_groups[0]] = unknowns.repeat(self._tied_groups[2], axis=-1)
        return entries

    def _centred(self, unknowns: Array) -> Array:
        """The unknowns less their mean, for the cells' sizes and the states' errors.

        A factor that all cells or all states share belongs to the level. Fitted here too, the two could drift apart.
        """
        if self.term.name not in _CENTRED:
            return unknowns
        rows = unknowns.reshape(*unknowns.shape[:-1], math.prod(self.mean.shape[:-1]), -1)
        return np.asarray(rows - rows.sum(-1, keepdims=True) / rows.shape[-1]).reshape(unknowns.shape)

    @cached_property
    def scales(self) -> Array:
        """The usual size of each real number that is fitted."""
        return self.gathered(np.broadcast_to(self.usual, self.mean.shape).ravel()).repeat(1 + self.is_complex)

    def offsets(self, values: Values) -> Array:
        """How far each real number that is fitted now lies from its prior's mean."""
        if self.group is None:
            return np.zeros(len(self.scales))
        return self._centred(self.gathered((values.get(self.term, self.mean) - self.mean).ravel())).view(float)

    def change(self, step: Array) -> Array:
        """A step (..., real numbers) as a change of the term, (..., *shape)."""
        step = self._centred(np.ascontiguousarray(step).view(self.mean.dtype))
        return self.spread(step).reshape(*step.shape[:-1], *self.mean.shape)

    def write(self, slope: Array, columns: Array) -> None:
        """Put the derivative by the term's entries into the `columns` (..., real numbers) of a Jacobian."""
        slope = self._centred(self._summed(slope))
        if self.is_complex:
            columns[..., 0::2], columns[..., 1::2] = slope, 1j * slope
        else:
            columns[...] = slope


def moving_together(model: BenchModel, batches: Sequence[Batch], index: int) -> Array:
    """A number (N,) for each cell of an array, shared by those that always had the same codes."""
    rng, board = np.random.default_rng(0), model.boards[index] if index else model.boards[0].chain(0)
    marks = np.zeros(board.grid.size, np.int64)
    for batch in batches:
        for number, codes in batch.codes(model, index).items():
            marks += board.controls[number].spread(np.einsum("p,ps->s", rng.integers(1 << 40, size=len(codes)), codes))
    return np.asarray(np.unique(marks, return_inverse=True)[1])


def _codes_change(model: BenchModel, batches: Sequence[Batch], index: int, number: int) -> bool:
    codes = [batch.codes(model, index)[number] for batch in batches]
    return bool((model.boards[index].controls[number].stuck < 0).any()) and any((c != codes[0][0]).any() for c in codes)


class Unknowns:
    """Lists the unknowns of some sites. Priors lie about the `inherited` values, which are those of no reading here.

    With `everything`, terms that the sites cannot tell are listed too, as error bars need them.
    """

    def __init__(self, model: BenchModel, sites: Sequence[Site], inherited: Values, everything: bool = False) -> None:
        self._model, self._sites, self._inherited, self._everything = model, sites, inherited, everything
        self._span_hz = float(np.ptp(model.values.get(SPAN, np.zeros(2))))
        self._stray_sizes: dict[str, float] = {}
        self._angles = Counter(site.place.at_any_angle for site in sites)

    def _unknown(
        self,
        term: Term,
        shape: int | tuple[int, ...],
        kind: type = float,
        unit: Array | float = 1.0,
        ties: Array | None = None,
    ) -> Unknown:
        scope = 0 if term.place is None else 1 + (term.place.angle_deg is not None)
        group = (term.name, term.array, scope if term.place else term.number)
        mean = np.zeros(shape, kind) + (0 if term.place else self._inherited.get(term, 0))
        return Unknown(term, mean, USUAL[term.name] * np.asarray(unit), group, ties)

    def _free(self, term: Term, shape: int | tuple[int, ...] = 1, is_delay: bool = False) -> Unknown:
        step = _FREE_STEP / (np.pi * self._span_hz) if is_delay else _FREE_STEP
        return Unknown(term, np.zeros(shape), np.asarray(step), None)

    def _of_control(self, own: Term, control: Control, lines: int, side: int) -> Iterator[Unknown]:
        if control.delay_s is not None:
            common, weights_s = own._replace(part=control.sides[0]), np.abs(bit_delays_s(control))
            yield self._unknown(common.named("delay_step"), 1)
            yield self._unknown(common.named("delay_loss"), 1)
            of_bits = own if own.array == self._model.scene.bs.name else common
            yield self._unknown(of_bits.named("delay_bits"), (lines, len(weights_s)), unit=weights_s + 1e-18)
            return
        if control.count <= _MOST_STATES:
            yield self._unknown(own._replace(name="states", part=side), control.count, complex)
        if self._span_hz or len(curve_knots(control.count)) < control.count:
            shape = (CURVE_ORDERS, len(curve_knots(control.count)))
            yield self._unknown(own._replace(name="state_curve", part=side), shape, complex)

    def _of_cells(self, own: Term, index: int, batches: Sequence[Batch]) -> Iterator[Unknown]:
        """The size and phase of each cell that is not dead; nothing if the cells are too many for the solver."""
        ties = moving_together(self._model, batches, index)
        if self._everything:
            ties = np.arange(len(ties))
        elif ties.max() >= MOST_CELLS:
            return
        alive = self._model.values.get(own.named("size"), np.zeros(len(ties))) != -1
        tied = None if ties.max() + 1 == len(ties) and alive.all() else np.where(alive, ties, -1)
        yield self._unknown(own.named("size"), len(ties), ties=tied)
        yield self._unknown(own.named("phase"), len(ties), ties=tied)

    def _of_board(self, index: int, part: int, batches: Sequence[Batch]) -> Iterator[Unknown]:
        scene, board = self._model.scene, self._model.boards[index] if index else self._model.boards[0].chain(0)
        own, lines = Term("", scene.arrays[index].name, part), board.grid.group_count
        yield from self._of_cells(own, index, batches)
        if board.grid.has_delays and lines > 1:
            yield self._unknown(own.named("line_phase"), lines)
            if self._span_hz:
                yield self._unknown(own.named("line_delay"), lines, unit=1 / scene.band.center_hz)
        for number in batches[0].codes(self._model, index):
            if self._everything or _codes_change(self._model, batches, index, number):
                yield from self._of_control(
                    own._replace(number=number), board.controls[number], lines, part * bool(index)
                )
        if own.named("coupling") in self._model.values:
            falling = falling_kernel(scene.surfaces[index - 1].pitch_m, scene.band.wavelength_m)
            yield self._unknown(own.named("coupling"), 1, complex)
            if own.named("coupling_by_offset") in self._model.values:
                unit = np.sqrt(np.abs(falling)) + 1e-9
                yield self._unknown(own.named("coupling_by_offset"), falling.shape, complex, unit)
        if index and len({batch.place.at_any_angle for batch in batches}) >= SHARING_PLACES:
            yield from self._of_shape(own)

    def _of_shape(self, own: Term) -> Iterator[Unknown]:
        yield from (self._unknown(own.named(n), size) for n, size in (("tilt", 2), ("bend", 3), ("taper", 5)))

    def _of_echoes(self, own: Term, site: Site) -> Iterator[Unknown]:
        if not (count := len(self._model.values.get(own.named("echo_gain"), ()))):
            return
        yield self._unknown(own.named("echo_gain"), count, complex)
        yield self._free(own.named("echo_tilt"), (count, 2))
        yield self._unknown(own.named("echo_bend"), (count, 3))
        yield self._unknown(own.named("echo_taper"), (count, 5))
        if len(site.frequencies_hz) > 1:
            yield self._free(own.named("echo_delay"), count, is_delay=True)

    def _scopes(self, term: Term) -> list[Term]:
        """A position's own term; and one for each angle, if the position was read at several."""
        assert term.place is not None
        position = term.place.at_any_angle
        return [term._replace(place=position), *([term] if self._angles[position] > 1 else [])]

    def _of_room(self, site: Site) -> Iterator[Unknown]:
        surfaces, is_wide = (
            list(filter(None, site.variety)) if self._everything else site.surfaces,
            len(site.frequencies_hz) > 1,
        )
        for index in surfaces:
            own = Term("", self._model.scene.arrays[index].name, place=site.place)
            if site.variety[index] > 2 or self._everything:
                yield from (unknown for scoped in self._scopes(own) for unknown in self._of_shape(scoped))
            yield from self._of_echoes(own, site)
            if len(surfaces) > 1:
                yield self._unknown(own.named("path_gain"), 1, complex)
                if is_wide:
                    yield self._free(own.named("path_delay"), is_delay=True)
            if index == min(surfaces):  # a place has one static path, which is counted with its first surface
                size = self._usual_stray(own.array, index)
                yield self._unknown(own.named("stray"), 1, complex, size)
                if is_wide:
                    yield self._unknown(own.named("stray_ripple"), len(site.frequencies_hz), complex, size)

    def _usual_stray(self, name: str, index: int) -> float:
        """The size of the readings in the units of a static path, in the median over the places."""
        if name not in self._stray_sizes:
            batches = (batch for site in self._sites for batch in site.holding(index))
            sizes = [
                squared(b.sweeps.measured).mean() / squared(b.geometry.stray_units[index]).sum(1).mean()
                for b in batches
            ]
            self._stray_sizes[name] = float(np.sqrt(np.median(sizes))) + 1e-30
        return self._stray_sizes[name]

    def _of_cable(self, site: Site) -> Iterator[Unknown]:
        yield from (self._unknown(term, 1) for term in self._scopes(Term("level", place=site.place)))
        has_phase, runs = any(b.sweeps.has_phase for b in site.batches), {b.run_term("") for b in site.batches}
        if len(site.frequencies_hz) > 1:
            yield self._unknown(
                Term("ripple", place=site.place), len(site.frequencies_hz), complex if has_phase else float
            )
        for batch in site.batches:
            if len(runs) > 1:
                yield self._unknown(batch.run_term("run_level"), 1)
            if batch.sweeps.has_phase and not self._everything:
                yield self._free(batch.run_term("run_phase"))
                yield self._unknown(batch.run_term("drift"), 1)
                if len(batch.sweeps.frequencies_hz) > 1:
                    yield self._free(batch.run_term("run_delay"), is_delay=True)

    def parts(self) -> Mapping[tuple[int, int], list[Batch]]:
        """By an array's index and its side or chain, the batches that read it; if it showed patterns enough."""
        batches, variety = defaultdict(list), Counter[tuple[int, int]]()
        for site in self._sites:
            for index, count in site.variety.items():
                for batch in site.holding(index):
                    batches[index, batch.part(index)].append(batch)
                variety.update({(index, batch.part(index)): count - 1 for batch in site.holding(index)})
        return {key: own for key, own in batches.items() if self._everything or variety[key] + 1 >= LEAST_PATTERNS}

    def listed(self) -> dict[Term, Unknown]:
        unknowns = [self._free(Term("level"))]
        if self._span_hz:
            unknowns.append(self._unknown(Term("response"), RESPONSE_ORDERS - 1, complex))
        if len(chains := {batch.sweeps.chain for site in self._sites for batch in site.batches}) > 1:
            unknowns += [self._unknown(Term("chain_level", part=chain), 1) for chain in chains]
        for (index, part), batches in self.parts().items():
            unknowns += self._of_board(index, part, batches)
        for site in self._sites:
            unknowns += [*self._of_room(site), *self._of_cable(site)]
        return {unknown.term: unknown for unknown in unknowns}
