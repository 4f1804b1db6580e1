"""How unsure a fitted model is."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from sim.basics import Array
from sim.learning.noise import Noise
from sim.model.unknowns import Group
from sim.model.values import Place, Term

DRAWS = 24
"""Error bars come from this many draws from the posterior, which gives each to about 15 %."""


@dataclass(frozen=True, eq=False)
class Spread:
    """`draws` has, for each fitted term, deviations (DRAWS, *shape) from the posterior.

    `widths` has each prior's width over its usual one. `noises` has the noise at each place, and under None the noise
    that is expected at a new one.
    """

    draws: Mapping[Term, Array] = field(default_factory=dict)
    widths: Mapping[Group, float] = field(default_factory=dict)
    noises: Mapping[Place | None, Noise] = field(default_factory=dict)

    def with_unsure_level(self, deviation_db: float) -> "Spread":
        """The spread with a further standard deviation on the bench's level."""
        added = np.resize([1, -1], (DRAWS, 1)) * deviation_db * np.log(10) / 20
        return replace(self, draws={**self.draws, Term("level"): self.draws.get(Term("level"), 0) + added})
