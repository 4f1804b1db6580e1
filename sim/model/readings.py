"""Readings as the fit takes them: in batches, which are grouped into sites by the place at which they were taken."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array
from sim.model.hardware import Hardware
from sim.model.paths import Geometry, Patterns, some_patterns
from sim.model.values import Place, Term

if TYPE_CHECKING:
    from sim.model.bench import BenchModel

LEAST_PATTERNS = 8
"""An array that showed fewer different patterns says nothing of its cells or its room, only of its level."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Readings of one run, from one chain to one receiver, at one reading of the turntable, which carries `surface`.

    `measured` (P, M) is complex S, or only its size. `ages` (P,) runs from 1 at the run's start to 0 at its end.
    `boards` are the bench's, as their maps describe them.
    """

    run: int
    place: Place
    geometry: Geometry
    boards: Mapping[int, Hardware]
    patterns: Patterns
    measured: Array
    ages: Array
    surface: int = 0
    table_deg: float | None = None

    def under(self, model: "BenchModel") -> "Batch":
        """The batch with the place and the geometry that this model gives its receiver and its turntable."""
        there = model.with_users(self.geometry.scene.users).turned(self.surface, self.table_deg)
        return replace(self, place=there.places[0], geometry=replace(self.geometry, scene=there.scene))

    def only(self, rows: Array | slice) -> "Batch":
        patterns = some_patterns(self.patterns, rows)
        return replace(self, patterns=patterns, measured=self.measured[rows], ages=self.ages[rows])

    def at(self, tones: Array | slice) -> "Batch":
        """The batch at some of its frequencies."""
        geometry = replace(self.geometry, frequencies_hz=self.frequencies_hz[tones])
        return replace(self, geometry=geometry, measured=self.measured[:, tones])

    @property
    def frequencies_hz(self) -> Array:
        return self.geometry.frequencies_hz

    @property
    def has_phase(self) -> bool:
        return np.iscomplexobj(self.measured)

    @property
    def row_count(self) -> int:
        """The real numbers that were read, each of which is a row of the fit's equations."""
        return self.measured.size * (1 + self.has_phase)

    def part(self, index: int) -> int:
        """The side of a surface that faces the receiver; of the base station, the chain that was read."""
        return self.geometry.sides[index] if index else self.geometry.chain

    def run_term(self, name: str) -> Term:
        """A term of this run's cable. The chains of a base station with a board share it, and have their own there."""
        return Term(name, part=0 if 0 in self.patterns else self.geometry.chain, number=self.run, place=self.place)

    def codes(self, index: int) -> dict[int, Array]:
        """By their numbers, the codes (P or 1, slots) of an array's controls that act on the way to the receiver."""
        side, codes = self.geometry.sides[index], self.geometry.own_codes(index, self.patterns[index])
        return {number: codes[number] for number, c in enumerate(self.boards[index].controls) if side in c.sides}

    def states(self, index: int) -> Array:
        """A number (P,) for each pattern, which is the same wherever this array acted the same."""
        weights = np.random.default_rng(0)
        marks = [  # unlike a matrix product, einsum makes no copy of the codes in 64 bits
            np.einsum("ps,s->p", codes, weights.integers(1 << 40, size=codes.shape[1]))
            for codes in self.codes(index).values()
        ]
        return np.asarray(sum(marks, np.zeros(len(self.measured), np.int64)))

    @cached_property
    def longest_delays_s(self) -> Array:
        """For each pattern (P,), the longest delay that it sets on a line whose codes change in this batch."""
        longest_s = np.zeros(len(self.measured))
        for index in self.patterns:
            for number, codes in self.codes(index).items():
                delays_s = self.boards[index].controls[number].added_delay_s
                if delays_s.any() and (codes != codes[0]).any():
                    longest_s = np.maximum(longest_s, delays_s[codes].max(1))
        return longest_s


@dataclass(frozen=True, eq=False)
class Site:
    """Batches of one place. `frequencies_hz` are those of all its batches, even where only some are here."""

    batches: Sequence[Batch]
    frequencies_hz: Array

    @classmethod
    def of(cls, batches: Sequence[Batch]) -> "Site":
        return cls(batches, np.unique(np.concatenate([batch.frequencies_hz for batch in batches])))

    @property
    def place(self) -> Place:
        return self.batches[0].place

    @cached_property
    def variety(self) -> dict[int, int]:
        """By each array's index, the number of different patterns that it showed."""
        states = defaultdict(list)
        for batch in self.batches:
            for index in batch.patterns:
                states[index].append(batch.states(index))
        return {index: len(np.unique(np.concatenate(marks))) for index, marks in states.items()}

    @property
    def surfaces(self) -> list[int]:
        """The indices of the surfaces whose pattern changed."""
        return sorted(index for index, count in self.variety.items() if index and count > 1)

    @property
    def has_phase(self) -> bool:
        return any(batch.has_phase for batch in self.batches)

    def holding(self, index: int) -> list[Batch]:
        return [batch for batch in self.batches if index in batch.patterns]

    @cached_property
    def runs(self) -> dict[Term, "Site"]:
        """The site run by run, the oldest first. Each run has one cable, whose terms' owner is its key."""
        by_run = defaultdict(list)
        for batch in sorted(self.batches, key=lambda batch: (batch.run, batch.geometry.chain)):
            by_run[batch.run_term("")].append(batch)
        return {own: Site.of(batches) for own, batches in by_run.items()}


def sites_of(model: "BenchModel", batches: Sequence[Batch]) -> list[Site]:
    """The batches by their places, which are the model's own where it knows them."""
    by_place: dict[Place, list[Batch]] = defaultdict(list)
    for batch in batches:
        batch = batch.under(model)
        if batch.place not in by_place:  # a receiver within a millimetre of this one then finds the same place
            model = model.changed({Term("cable_gain", place=batch.place): np.zeros(1)})
        by_place[batch.place].append(batch)
    return [Site.of(own) for own in by_place.values()]
