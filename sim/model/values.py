"""The terms by which a bench differs from its description. A term that is not given is 0, and changes nothing."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sim.basics import Array, Point
from sim.scene import User

SAME_PLACE_M = 1e-3


class Place(NamedTuple):
    """Where a receiver stands, and by how much the turntable has turned the surface.

    Without an angle it is that position at every angle. Without a position it is wherever the `user` stands.
    """

    position_m: Point | None
    angle_deg: float | None
    user: str

    @property
    def at_any_angle(self) -> "Place":
        return Place(self.position_m, None, self.user)


class Term(NamedTuple):
    """One named array of numbers in the model. Its formula is in `sim.model.terms`.

    A term of a board names its `array`, and its `part`: a surface's side, or a base station's chain. One of a control
    has that control's `number`, and one of a single run of readings that run's. A term without a `place` holds at all.
    """

    name: str
    array: str = ""
    part: int = 0
    number: int = 0
    place: Place | None = None

    def named(self, name: str) -> "Term":
        """The term of this name that has the same owner."""
        return Term(name, *self[1:])


SPAN = Term("span")
"""The lowest and the highest frequency that was read, in Hz. Terms that are smooth over the band refer to it."""
TURNTABLE_ZERO = Term("turntable_zero")
"""The turntable's reading, in degrees, at which the surface stands as the bench describes it."""


class Values(dict[Term, Array]):
    """The value of each term. They are never changed once a model has them."""

    def having(self, changes: dict[Term, Array]) -> "Values":
        return Values(self | changes)

    def number(self, term: Term) -> float:
        """The value of a term that is one real number."""
        return float(self[term][0]) if term in self else 0.0

    def has_any(self, term: Term) -> bool:
        """Whether a term is given and is not 0 throughout."""
        return term in self and bool(self[term].any())

    def here(self, term: Term) -> Array:
        """A term at its place, plus the same term at that position for every angle."""
        assert term.place is not None
        return np.asarray(self.get(term, 0.0) + self.get(Term(*term[:4], term.place.at_any_angle), 0.0))

    @cached_property
    def places(self) -> set[Place]:
        return {term.place for term in self if term.place is not None}

    @cached_property
    def arrays(self) -> set[str]:
        """The names of the arrays of which anything is known."""
        return {term.array for term in self} - {""}

    def place_of(self, user: User, angle_deg: float) -> Place:
        """The known place at which this user stands, or else a new one. A user who was renamed keeps its place."""

        def holds(place: Place) -> bool:
            if place.position_m is None:
                return place.user == user.name
            return math.dist(place.position_m, user.position_m) < SAME_PLACE_M

        def preference(place: Place) -> tuple[bool, bool, str]:
            return place.position_m is None, place.user != user.name, place.user

        x, y, z = map(float, user.position_m)
        known = min(filter(holds, self.places), key=preference, default=Place((x, y, z), None, user.name))
        return known._replace(angle_deg=round(angle_deg, 3) + 0.0)
