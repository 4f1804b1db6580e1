"""Readings as the fit takes them: in batches, sorted by the place at which they were taken."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sim.basics import Array
from sim.model.bench import BenchModel
from sim.model.board import set_delays_s
from sim.model.paths import Geometry, Paths, Patterns, some_patterns
from sim.model.terms import Place, Term
from sim.scene import User
from sim.settings import ArraySettings

LEAST_PATTERNS = 8
"""An array that showed fewer different patterns says nothing of its cells or its room, only of its level."""


@dataclass(frozen=True, eq=False)
class Sweeps:
    """Readings of one run, from one chain to one receiver at one angle of the turntable, which carries `surface`.

    `measured` (P, M) is complex S, or only its size. `ages` (P,) runs from 1 at the run's start to 0 at its end.
    `ideal` has the settings of the arrays that have no `patterns`. Sweeps that are `apart` get a place that no
    receiver ever finds, and so tell only of the boards.
    """

    run: int
    user: User
    chain: int
    surface: int
    table_deg: float | None
    frequencies_hz: Array
    patterns: Patterns
    ideal: Sequence[ArraySettings]
    measured: Array
    ages: Array
    is_apart: bool = False

    @property
    def has_phase(self) -> bool:
        return np.iscomplexobj(self.measured)

    @property
    def row_count(self) -> int:
        """The real numbers that were read, each of which is a row of the fit's equations."""
        return self.measured.size * (1 + self.has_phase)

    def only(self, rows: Array | slice) -> "Sweeps":
        patterns = some_patterns(self.patterns, rows)
        return replace(self, patterns=patterns, measured=self.measured[rows], ages=self.ages[rows])


@dataclass(frozen=True, eq=False)
class Batch:
    """Sweeps, with the place and the geometry that the model gives them."""

    sweeps: Sweeps
    place: Place
    geometry: Geometry

    @classmethod
    def of(cls, model: BenchModel, sweeps: Sweeps) -> "Batch":
        there = model.with_users([sweeps.user]).turned(sweeps.surface, sweeps.table_deg)
        place = (
            there.places[0]._replace(position_m=None, user=f"(run {sweeps.run} at {sweeps.user.position_m})")
            if sweeps.is_apart
            else there.places[0]
        )
        return cls(sweeps, place, Geometry(there.scene, sweeps.chain, sweeps.frequencies_hz, sweeps.ideal))

    def only(self, rows: Array | slice) -> "Batch":
        return replace(self, sweeps=self.sweeps.only(rows))

    def part(self, index: int) -> int:
        """The side of a surface that faces the receiver; of the base station, the chain that was read."""
        return self.geometry.sides[index] if index else self.sweeps.chain

    def run_term(self, name: str) -> Term:
        return Term(name, part=self.sweeps.chain, number=self.sweeps.run, place=self.place)

    def paths(self, model: BenchModel, tolerance: float = 1e-10) -> Paths:
        boards = {i: model.board_in(i, [self.place], [self.geometry.sides[i]]) for i in self.sweeps.patterns}
        return Paths(self.geometry, boards, tolerance)

    def codes(self, model: BenchModel, index: int) -> dict[int, Array]:
        """By their numbers, the codes (P or 1, slots) of an array's controls that act on the way to the receiver."""
        side, codes = self.geometry.sides[index], self.geometry.own_codes(index, self.sweeps.patterns[index])
        return {number: codes[number] for number, c in enumerate(model.boards[index].controls) if side in c.sides}

    def states(self, model: BenchModel, index: int) -> Array:
        """A number (P,) for each pattern, which is the same wherever this array acted the same."""
        weights = np.random.default_rng(0)
        marks = [  # unlike a matrix product, einsum makes no copy of the codes in 64 bits
            np.einsum("ps,s->p", codes, weights.integers(1 << 40, size=codes.shape[1]))
            for codes in self.codes(model, index).values()
        ]
        return np.asarray(sum(marks, np.zeros(len(self.sweeps.measured), np.int64)))

    def longest_delays_s(self, model: BenchModel) -> Array:
        """For each pattern (P,), the longest delay that it sets on a line whose codes change in this batch."""
        longest_s = np.zeros(len(self.sweeps.measured))
        for index in self.sweeps.patterns:
            for number, codes in self.codes(model, index).items():
                delays_s = set_delays_s(model.boards[index].controls[number])
                if delays_s.any() and (codes != codes[0]).any():
                    longest_s = np.maximum(longest_s, delays_s[codes].max(1))
        return longest_s


@dataclass(frozen=True, eq=False)
class Site:
    """All batches of one place. `variety` counts, by each array's index, the different patterns that it showed."""

    batches: Sequence[Batch]
    variety: dict[int, int]
    frequencies_hz: Array

    @classmethod
    def of(cls, model: BenchModel, batches: Sequence[Batch], frequencies_hz: Array | None = None) -> "Site":
        """By default, the site's frequencies are those of its batches."""
        if frequencies_hz is None:
            frequencies_hz = np.unique(np.concatenate([batch.sweeps.frequencies_hz for batch in batches]))
        states = defaultdict(list)
        for batch in batches:
            for index in batch.sweeps.patterns:
                states[index].append(batch.states(model, index))
        variety = {index: len(np.unique(np.concatenate(marks))) for index, marks in states.items()}
        return cls(batches, variety, frequencies_hz)

    @property
    def place(self) -> Place:
        return self.batches[0].place

    @property
    def lead(self) -> int:
        """The index of the array that showed the most patterns, of a surface if that is a tie."""
        return max(self.variety, key=lambda index: (self.variety[index], bool(index)))

    @property
    def surfaces(self) -> list[int]:
        """The indices of the surfaces whose pattern changed."""
        return [index for index, count in self.variety.items() if index and count > 1]

    def holding(self, index: int) -> list[Batch]:
        return [batch for batch in self.batches if index in batch.sweeps.patterns]

    def runs(self, model: BenchModel) -> Iterator["Site"]:
        """The site run by run and chain by chain, the oldest first."""
        for run in sorted({(batch.sweeps.run, batch.sweeps.chain) for batch in self.batches}):
            yield Site.of(model, [batch for batch in self.batches if (batch.sweeps.run, batch.sweeps.chain) == run])

    def only(self, model: BenchModel, chosen: Callable[[Batch], Array]) -> "Site":
        """The site with the patterns for which `chosen` is true."""
        masks = ((batch, chosen(batch)) for batch in self.batches)
        return Site.of(model, [batch.only(np.flatnonzero(mask)) for batch, mask in masks if mask.any()])


def sites_of(model: BenchModel, sweeps: Sequence[Sweeps]) -> list[Site]:
    """The sweeps by their places, which are the model's own where it knows them."""
    by_place: dict[Place, list[Batch]] = defaultdict(list)
    for one in sweeps:
        batch = Batch.of(model, one)
        if batch.place not in by_place:  # a receiver within a millimetre of this one then finds the same place
            model = model.having(model.values.having({Term("cable_gain", place=batch.place): np.zeros(1)}))
        by_place[batch.place].append(batch)
    return [Site.of(model, batches) for batches in by_place.values()]
