"""Whether the cells' shares lie in the order of the map: the only test that needs to know where things stand.

One place cannot tell wiring from position: a mirrored board looks like a right one whose receiver stands elsewhere.
So a wiring only gains the odds against such an error of position, and it gains them once more at each further place.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sim.basics import Array, phasor, squared
from sim.diagnosis.evidence import SUSPICIOUS
from sim.scene import Grid

_DIRECTION_ERROR = 0.04
"""The ordinary error of a direction, in radians: 4 cm at a metre."""
_ANYWHERE = 9.0
"""The log odds against a receiver that stands, or is reached by an echo, in one given direction far from the stated."""
_MOST_COHERENCE, _MOST_INDEPENDENT = 0.95, 128
"""No stated geometry explains more of the shares, and what it lacks is not independent over more cells than this."""
_ZOOMS = (np.linspace(-1, 1, 7), np.linspace(-1, 1, 7) / 4)
"""The finer grids of directions, in steps of the first one, which has four steps to a beamwidth."""
_LAGS, _USUAL_LAG = np.linspace(-2, 2, 401), 0.04
"""The fixed delays that a line may have against the others, and their ordinary size, in turns over the band."""
SURE = _ANYWHERE
"""A wiring is sure once no single error of position could have brought its gain."""


@dataclass(frozen=True, eq=False)
class Order:
    """One wiring among so many `rivals`: for each control's number, the slot whose codes each slot takes."""

    sources: Mapping[int, Array]
    rivals: int


@dataclass(frozen=True, eq=False)
class Sight:
    """The shares (F, rows, cols) that the stated geometry gives, with the cells' `pitch` in wavelengths.

    Each block of the `lines` (down, across) has a phase and a fixed delay of its own.
    """

    shares: Array
    pitch: tuple[float, float]
    lines: tuple[int, int]
    frequencies_hz: Array

    @property
    def line_of(self) -> Array:
        """The block (N,) in which each share lies."""
        return Grid((self.shares.shape[1], self.shares.shape[2]), self.lines, 1, True).group_of

    @cached_property
    def _is_on_line(self) -> Array:
        return np.asarray(np.eye(math.prod(self.lines))[self.line_of])

    @cached_property
    def _places(self) -> list[Array]:
        """The phase (F, blocks, cells of a block) of each row and each column, for a tilt of one radian."""
        relative = self.frequencies_hz[:, None, None] / self.frequencies_hz.mean()
        axes = zip(self.shares.shape[1:], self.lines, self.pitch, strict=True)
        return [
            2 * np.pi * pitch * relative * (np.arange(n) - (n - 1) / 2).reshape(lines, -1) for n, lines, pitch in axes
        ]

    def _coherence(self, matches: Array, tilts: Sequence[Array]) -> Array:
        """The energy of `matches` that a plane wave holds, for each pair of tilts; each line has a free gain."""
        down, across = (phasor(-places[..., None] * own) for places, own in zip(self._places, tilts, strict=True))
        blocks = matches.reshape(*down.shape[:3], *across.shape[1:3]).swapaxes(2, 3)
        sums = down.mT[:, :, None] @ blocks @ across[:, None]
        return np.asarray(squared(sums).sum((0, 1, 2)))

    def aimed(self, shares: Array) -> tuple[float, Array]:
        """The evidence that the shares (F, N) follow this geometry but for a tilt, and that tilt (2,) in radians."""
        powers = squared(self.shares).reshape(len(shares), -1) @ self._is_on_line
        sight = self.shares / np.sqrt(powers[:, self.line_of]).reshape(self.shares.shape)
        matches = shares.reshape(sight.shape) * sight.conj() / np.sqrt(squared(shares).sum() + 1e-300)
        cells = sight[0].size - math.prod(self.lines)
        count = cells / (1 + cells / _MOST_INDEPENDENT)
        sizes = [places.shape[2] for places in self._places]
        steps = [(size > 1) / (4 * size * pitch) for size, pitch in zip(sizes, self.pitch, strict=True)]

        def best(tilts: Sequence[Array], has_prior: bool) -> tuple[float, Array]:
            evidence = -count * np.log(1 - _MOST_COHERENCE * self._coherence(matches, tilts))
            grid = np.stack(np.meshgrid(*tilts, indexing="ij"), axis=2)
            at = np.unravel_index((evidence - has_prior * surprise(grid)).argmax(), evidence.shape)
            return float(evidence[at]), grid[at]

        far = best([step * np.arange(-2 * n, 2 * n) for n, step in zip(sizes, steps, strict=True)], False)[1]
        found = []
        for tilt in (np.zeros(2), far):
            for zoom in _ZOOMS:
                evidence, tilt = best([middle + step * zoom for middle, step in zip(tilt, steps, strict=True)], True)
            found.append((evidence - self._out_of_step(shares, tilt), tilt))
        return max(found, key=lambda one: one[0] - float(surprise(one[1])))

    def relative(self, shares: Array, tilt: Array) -> Array:
        """Each cell's share (F, N) over what the geometry gives it with this tilt."""
        down, across = (places.reshape(len(shares), -1) * own for places, own in zip(self._places, tilt, strict=True))
        return np.asarray(shares / (self.shares * phasor(down[:, :, None] + across[:, None])).reshape(shares.shape))

    def _out_of_step(self, shares: Array, tilt: Array) -> float:
        """The log odds against the lines' fixed delays, by Student's t: one line may well have a longer cable."""
        if math.prod(self.lines) == 1 or not (span_hz := np.ptp(self.frequencies_hz)):
            return 0.0
        sums = self.relative(shares, tilt) @ self._is_on_line
        lags = _LAGS[np.abs(_LAGS) <= (len(sums) - 1) / 2]  # longer ones are aliases of these
        turns = phasor(2 * np.pi / span_hz * np.outer(self.frequencies_hz, lags))
        found = lags[np.abs((sums * sums[:, [squared(sums).sum(0).argmax()]].conj()).T @ turns).argmax(1)]
        return float(2 * np.log1p(((found - np.median(found)) / _USUAL_LAG) ** 2).sum())


def surprise(tilts: Array) -> Array:
    """The log odds against these errors of direction (..., 2)."""
    return np.asarray(np.minimum(squared(tilts).sum(-1) / (2 * _DIRECTION_ERROR**2), _ANYWHERE))


@dataclass(frozen=True, eq=False)
class Look:
    """The `shares` (F, N) that were found at one place. Powers of two opposite states leave their conjugate open."""

    sight: Sight
    shares: Array
    may_be_conjugate: bool = False

    def under(self, sources: Array) -> tuple[float, Array]:
        """`Sight.aimed`, if each cell takes the codes of its source."""
        shares = self.shares[:, sources]
        found = map(self.sight.aimed, (shares, shares.conj())[: 1 + self.may_be_conjugate])
        return max(found, key=lambda one: one[0] - float(surprise(one[1])))


def order_evidence(looks: Sequence[Look], sources: Array) -> float:
    """The evidence of all places for one order of the cells. They may share an error, such as a tripod's height."""
    evidence, tilts = (np.array(part) for part in zip(*(look.under(sources) for look in looks), strict=True))
    shared = (surprise(common) + surprise(tilts - common).sum() for common in (np.zeros(2), *tilts))
    return float(evidence.sum() - min(shared))


def likeliest_orders(looks: Sequence[Look], orders: Sequence[Array], rivals: Sequence[int]) -> tuple[list[int], float]:
    """The orders that are suspected, the best first, with those that the readings cannot tell from it; and its gain.

    A gain is over the map's order, less the odds against picking that order among its `rivals`. Of two that fit
    alike, the earlier is the better.
    """
    stated = order_evidence(looks, np.arange(looks[0].shares.shape[1]))
    gains = np.array([order_evidence(looks, sources) for sources in orders]) - stated - np.log(rivals)
    if (gain := float(gains.max(initial=0))) <= SUSPICIOUS:
        return [], gain
    return [int(n) for n in np.argsort(np.floor(gain - gains), kind="stable") if gains[n] > gain - SUSPICIOUS], gain
