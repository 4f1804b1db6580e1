"""Keeps a search away from the resonances of a coupled surface.

A fitted coupling does not conserve energy exactly, so a few patterns make its model ring and promise any gain. A search
finds just those, although no reading has shown them. They are known by the wave that builds up in the cells.
"""

from dataclasses import dataclass

import numpy as np

from sim.basics import Array, squared
from sim.channel.hop import Hop
from sim.model.hardware import Coded, Hardware
from sim.settings import Weights

_MOST_BUILD_UP, _SAMPLES = 4.0, 65
"""The power in the cells that is trusted, over its median in so many random patterns. These give it to about 15 %."""


def over_limit(lit: dict[int, Array]) -> bool:
    """Whether any of a `Resonance`'s waves has built up too far, on any side."""
    return not all(squared(waves).sum(-1).max() <= 1 for waves in lit.values())


@dataclass(frozen=True, eq=False)
class Resonance:
    """For each coupled side, `waves` (1 + users, N) in mid band: the one that arrives, and the way to each user.

    They are scaled so that, once they have lit the cells, a power of 1 is the limit.
    """

    waves: dict[int, Array]

    @classmethod
    def of(cls, hardware: Hardware, hop: Hop, frequencies_hz: Array) -> "Resonance":
        if not any(hardware.coupling):
            return cls({})
        rng, middle, waves = np.random.default_rng(0), len(frequencies_hz) // 2, dict[int, Array]()
        patterns = [tuple(rng.integers(c.count, size=len(c.stuck)) for c in hardware.controls) for _ in range(_SAMPLES)]
        outer = np.stack([Coded(hardware, codes).weights(frequencies_hz[[middle]]).outer for codes in patterns], axis=1)
        arriving = hop.arrive[middle, squared(hop.arrive[middle]).sum(1).argmax()]
        for out in hop.exits:
            if coupling := hardware.coupling[out.side]:
                unlit = np.vstack([arriving, out.channel[middle]])
                usual = np.median(squared(coupling.lit(outer[out.side], unlit)).sum(-1), axis=0)
                waves[out.side] = unlit / np.sqrt(_MOST_BUILD_UP * usual + 1e-300)[:, None]
        return cls(waves)

    def lit(self, weights: Weights) -> dict[int, Array]:
        middle = weights.outer.shape[1] // 2
        pairs = ((side, weights.coupling[side]) for side in self.waves)
        return {side: one.lit(weights.outer[side, middle], self.waves[side]) for side, one in pairs if one}

    def is_near(self, weights: Weights) -> bool:
        return over_limit(self.lit(weights))
