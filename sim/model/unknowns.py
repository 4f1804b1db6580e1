"""An unknown of the fit, and the view of the readings from which each kind of term lists its own."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array
from sim.model.hardware import Control, Hardware
from sim.model.linearised import Block
from sim.model.readings import LEAST_PATTERNS, Batch, Site
from sim.model.values import SPAN, Term, Values

if TYPE_CHECKING:
    from sim.model.bench import BenchModel

Group = tuple[str, str, int]
"""Unknowns that share one width: a term's name, its array and its control; or its scope, for a term of a place."""


class Joins(IntEnum):
    """When an unknown joins a fit."""

    FIRST = 0
    WITH_CELLS = 1
    """Once the room is known. Until then the cells' errors count as noise, so that they cannot hide an echo."""
    WITH_MANY_CELLS = 2
    """Last. It has too many entries for a matrix, and is solved by iteration."""
    IN_ERROR_BARS = 3
    """The readings cannot decide it, so it stays as it is and only widens the error bars."""
    NEVER = 4
    """It has too many entries for a matrix, and too few readings for an iteration. It counts as noise."""


@dataclass(frozen=True, eq=False)
class Unknown:
    """A term that is fitted to some `batches`. `slope` gives the derivative (M, P, entries) of the field by it.

    Each entry's prior is normal about `mean`. Its standard deviation is `usual`, which has the term's shape, times a
    width that the readings choose for the term's group, unless it `has_fixed_width`. Without a prior, `usual` only
    limits each step. With `ties`, entries that have the same number are one unknown, and those with -1 stay as they
    are. What all entries of a row share is not fitted if it `is_centred`: that factor belongs to the level.

    An unknown that `is_optional` is fitted only once the readings have called for it. If it `is_like_cells`, the
    cells' own errors can pass for it.
    """

    term: Term
    batches: Sequence[Batch]
    usual: Array
    slope: Callable[[Block], Array]
    is_complex: bool = False
    has_prior: bool = True
    has_fixed_width: bool = False
    is_centred: bool = False
    is_optional: bool = False
    is_like_cells: bool = True
    joins: Joins = Joins.FIRST
    ties: Array | None = None
    mean: Array | float = 0.0

    @cached_property
    def acts_on(self) -> frozenset[Batch]:
        return frozenset(self.batches)

    @cached_property
    def group(self) -> Group | None:
        if self.has_fixed_width or not self.has_prior:
            return None
        term = self.term
        return term.name, term.array, 1 + (term.place.angle_deg is not None) if term.place else term.number

    def value(self, values: Values) -> Array:
        """The term's value in its full shape and type, be it given or not."""
        return np.asarray(
            np.zeros(self.usual.shape, complex if self.is_complex else float) + values.get(self.term, self.mean)
        )

    @cached_property
    def _tied_groups(self) -> tuple[Array, Array, Array]:
        """The tied entries in the order of their unknowns; where each unknown's begin; and how many it has."""
        assert self.ties is not None
        order = np.argsort(self.ties, kind="stable")[np.count_nonzero(self.ties < 0) :]
        _, starts, counts = np.unique(self.ties[order], return_index=True, return_counts=True)
        return order, starts, counts

    def summed(self, entries: Array) -> Array:
        """Values (..., entries) as one for each unknown: the sum of those that are tied."""
        if self.ties is None:
            return entries
        return np.add.reduceat(entries[..., self._tied_groups[0]], self._tied_groups[1], axis=-1)

    def gathered(self, entries: Array) -> Array:
        """Values for each entry as one for each unknown: the mean of those that are tied."""
        return entries if self.ties is None else np.asarray(self.summed(entries) / self._tied_groups[2])

    def spread(self, unknowns: Array) -> Array:
        """Values (..., unknowns) as one for each entry; 0 for those that stay."""
        if self.ties is None:
            return unknowns
        entries = np.zeros((*unknowns.shape[:-1], len(self.ties)), unknowns.dtype)
        entries[..., self._tied_groups[0]] = unknowns.repeat(self._tied_groups[2], axis=-1)
        return entries

    def _centred(self, unknowns: Array) -> Array:
        if not self.is_centred:
            return unknowns
        rows = unknowns.reshape(*unknowns.shape[:-1], math.prod(self.usual.shape[:-1]), -1)
        return np.asarray(rows - rows.sum(-1, keepdims=True) / rows.shape[-1]).reshape(unknowns.shape)

    @cached_property
    def scales(self) -> Array:
        """The usual size of each real number that is fitted."""
        return self.gathered(self.usual.ravel()).repeat(1 + self.is_complex)

    def offsets(self, values: Values) -> Array:
        """How far each real number that is fitted now lies from its prior's mean."""
        if not self.has_prior:
            return np.zeros(len(self.scales))
        return self._centred(self.gathered((self.value(values) - self.mean).ravel())).view(float)

    def change(self, step: Array) -> Array:
        """A step (..., real numbers) as a change of the term, (..., *shape)."""
        step = self._centred(np.ascontiguousarray(step).view(complex if self.is_complex else float))
        return self.spread(step).reshape(*step.shape[:-1], *self.usual.shape)

    def write(self, slope: Array, columns: Array) -> None:
        """Put the derivative by the term's entries into the `columns` (..., real numbers) of a Jacobian."""
        slope = self._centred(self.summed(slope))
        if self.is_complex:
            columns[..., 0::2], columns[..., 1::2] = slope, 1j * slope
        else:
            columns[...] = slope


@dataclass(frozen=True, eq=False)
class Part:
    """One side of a surface, or one chain of the base station, with the `batches` that read it.

    `own` names the owner of its terms. `board` is the surface's, or that of the chain alone, as the map has it.
    """

    index: int
    own: Term
    board: Hardware
    batches: Sequence[Batch]

    @property
    def side(self) -> int:
        return self.own.part if self.index else 0

    @cached_property
    def moved_controls(self) -> dict[int, Control]:
        """By their numbers, the controls whose codes changed in the batches."""
        codes = [batch.codes(self.index) for batch in self.batches]
        moved = (number for number, first in codes[0].items() if any((own[number] != first[0]).any() for own in codes))
        return {
            number: self.board.controls[number] for number in moved if (self.board.controls[number].stuck < 0).any()
        }

    @cached_property
    def moving_together(self) -> Array:
        """A number (N,) for each cell, shared by those that always had the same codes."""
        rng, marks = np.random.default_rng(0), np.zeros(self.board.grid.size, np.int64)
        for batch in self.batches:
            for number, codes in batch.codes(self.index).items():
                by_slot = np.einsum("p,ps->s", rng.integers(1 << 40, size=len(codes)), codes)
                marks += self.board.controls[number].spread(by_slot)
        return np.asarray(np.unique(marks, return_inverse=True)[1])

    @property
    def position_count(self) -> int:
        return len({batch.place.at_any_angle for batch in self.batches})


@dataclass(frozen=True, eq=False)
class Coverage:
    """What some `sites` can tell of a model's bench.

    For error bars, they are taken to show `everything` that acts on them, whatever their patterns are.
    """

    model: "BenchModel"
    sites: Sequence[Site]
    everything: bool = False

    def under(self, model: "BenchModel") -> "Coverage":
        """The same sites, for a model of the same bench with other values."""
        coverage = replace(self, model=model)
        vars(coverage)["parts"] = self.parts
        return coverage

    @cached_property
    def batches(self) -> list[Batch]:
        return [batch for site in self.sites for batch in site.batches]

    @property
    def span_hz(self) -> float:
        """The width of the band that was read."""
        return float(np.ptp(self.model.values.get(SPAN, np.zeros(2))))

    @property
    def delay_step_s(self) -> float:
        """The delay that turns the band's edges by a radian, which is a safe step for a delay without a prior."""
        return 1 / (np.pi * self.span_hz)

    @cached_property
    def parts(self) -> list[Part]:
        """The sides and chains that showed patterns enough."""
        batches, variety = defaultdict(list), Counter[tuple[int, int]]()
        for site in self.sites:
            for index, count in site.variety.items():
                for batch in site.holding(index):
                    batches[index, batch.part(index)].append(batch)
                variety.update({(index, batch.part(index)): count - 1 for batch in site.holding(index)})
        boards, arrays = self.model.boards, self.model.scene.arrays
        return [
            Part(index, Term("", arrays[index].name, part), boards[index] if index else boards[0].chain(part), own)
            for (index, part), own in batches.items()
            if self.everything or variety[index, part] + 1 >= LEAST_PATTERNS
        ]

    def has(self, term: Term) -> bool:
        """Whether this is for error bars, and a term that their own readings could never show has been fitted."""
        return self.everything and term in self.model.values

    def controls(self, part: Part) -> dict[int, Control]:
        """By their numbers, the controls of a part whose codes can be told apart."""
        if self.everything:
            return {number: control for number, control in enumerate(part.board.controls) if part.side in control.sides}
        return part.moved_controls

    def surfaces(self, site: Site) -> list[int]:
        """The indices of the surfaces whose way to a site can be told from the static path."""
        return sorted(filter(None, site.variety)) if self.everything else site.surfaces

    def of_room(self, site: Site, index: int) -> Term:
        """The owner of the terms between a surface and a site."""
        return Term("", self.model.scene.arrays[index].name, place=site.place)

    @cached_property
    def _angle_counts(self) -> Counter[object]:
        known = {place for place in self.model.values.places if self.everything and place.angle_deg is not None}
        return Counter(place.at_any_angle for place in known | {site.place for site in self.sites})

    def scopes(self, term: Term) -> list[Term]:
        """A position's own term; and this angle's, if the position was read at several angles of the turntable."""
        assert term.place is not None
        position = term.place.at_any_angle
        return [term._replace(place=position), *([term] if self._angle_counts[position] > 1 else [])]
