"""A coarse-to-fine search for a receiver of unknown direction, and the test of whether it found one."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import LOG, InputError
from risctl.files.readings import powers, unit_of
from risctl.lab.measuring.contrast import among
from risctl.lab.measuring.engine import Engine
from risctl.planning.aiming import Aimer, direction_grid, points_toward
from sim.analysis.searching import beam_levels, belief
from sim.basics import SIDES, Array, direction_cosines
from sim.scene import Surface

_MOST_DIRECTIONS = 1 << 17
_WIDE_SHARE, _LEAST_READINGS, _MOST_NARROW = 0.5, 5, 40
_FOCUS_SHARE = 0.6
"""A beam that is on the receiver stands out from the others by this share of the decibels that it should, or more."""
_WHOLE_DEG, _BEYOND = 84, 0.02
"""How far a side reaches, and how likely a place beyond the grid is thought to be, against one in it."""


@dataclass(frozen=True, eq=False)
class Sighting:
    """The best beam of a search, and its level as an amplitude. Unless it is `sure`, it may well be a side lobe."""

    finder: "Finder"
    direction_deg: Array
    level: float
    sure: bool

    @property
    def registers(self) -> bytes:
        return self.finder.aimer.toward(self.direction_deg[None], self.finder.distance_m)[0][0]


class Listener:
    """Puts a beam on the surface, and reads its level as an amplitude. The receiver's place is logged as unknown."""

    def __init__(self, engine: Engine, surface: str) -> None:
        self._engine, self._surface, self.unit = engine, surface, "dB"

    def __call__(self, registers: bytes, **step: Any) -> float:
        values = self._engine.read({self._surface: registers}, placed=False, **step)
        self.unit = unit_of(values)
        return math.sqrt(powers(values).mean())


def beam_widths_deg(aimer: Aimer, wavelength_m: float) -> Array:
    """The half-power widths at broadside, in azimuth and elevation."""
    size_m = np.multiply(aimer.surface.elements, aimer.surface.pitch_m)[::-1]
    return np.minimum(np.degrees(0.886 * wavelength_m / size_m), 90)


def _controls(surface: Surface) -> tuple[int, int]:
    """How many phases can be set across a surface, and down it."""
    down, across = surface.ties["phase"].groups if "phase" in surface.ties else surface.elements
    return across, down


def _stands_out(expected: Array, levels: Array, best: int) -> bool:
    """Whether the best beam is as far over those that should miss it as focusing would put it."""
    missing = expected <= min(np.median(expected), expected[best] / 2)
    if not missing.any():
        return bool(len(levels) <= _LEAST_READINGS and levels[best] > 1.4 * levels.min())
    should, does = (
        np.log(x[best] + 1e-300) - np.log(np.mean(x[missing] ** 2) + 1e-300) / 2 for x in (expected, levels)
    )
    return bool(does > max(_FOCUS_SHARE * min(should, np.log(10)), min(0.8 * should, np.log(2))))


class Finder:
    """Wide beams that tile the grid say roughly where the receiver is; narrow ones then try the likeliest places."""

    def __init__(
        self,
        bench: Bench,
        aimer: Aimer,
        azimuths_deg: Sequence[float] | None,
        elevations_deg: Sequence[float] | None,
        distance_m: float | None,
    ) -> None:
        self._bench, self._widths_deg = bench, beam_widths_deg(aimer, bench.scene.band.wavelength_m)
        axes = [
            np.linspace(-limit, limit, 2 * math.ceil(2 * limit / width) + 1).round(2) if given is None else given
            for given, limit, width in zip((azimuths_deg, elevations_deg), (60, 30), self._widths_deg, strict=True)
        ]
        self._blind = [len(axis) > 1 and count == 1 for axis, count in zip(axes, _controls(aimer.surface), strict=True)]
        for at in np.flatnonzero(self._blind):
            LOG.info("%s cannot steer in %s, so that is not determined", aimer.mount.name, ("azimuth", "elevation")[at])
            axes[at] = [-aimer.surface.direction_of(bench.scene.bs.position_m)[at]]  # where a mirror would send it
        self.aimer, self.distance_m, self.grid = aimer, distance_m, direction_grid(*map(list, axes))
        aimer.bend((0, 0))
        assert aimer.steerer is not None
        if not 0 < len(self.grid) <= _MOST_DIRECTIONS:
            raise InputError(f"a search cannot hold {len(self.grid):,} directions", "give a smaller or coarser grid")
        whole = self._whole_axes()
        beyond = direction_grid(*(list(axes[at]) if self._blind[at] else whole[at] for at in (0, 1)))
        margin_deg = self._widths_deg / 4
        beyond = beyond[((beyond < self.grid.min(0) - margin_deg) | (beyond > self.grid.max(0) + margin_deg)).any(1)]
        self._places = np.vstack([self.grid, beyond])
        """Where the receiver may be. A lobe that reaches it beyond the grid must not be taken for the beam."""
        self._place_cosines = direction_cosines(*self._places.T)
        self.budget = min(len(self.grid), max(len(self.grid) // 5, _LEAST_READINGS))

    def reported(self, direction_deg: Sequence[float]) -> list[float]:
        """With NaN for an angle that the board cannot steer, and so cannot measure."""
        return [math.nan if blind else angle for blind, angle in zip(self._blind, direction_deg, strict=True)]

    def _beam(self, direction_deg: Array, bend_rad: Array | float = 0.0) -> tuple[bytes, Array]:
        """A beam's registers, and its amplitude toward each place where the receiver may be."""
        aimer = self.aimer
        assert aimer.steerer is not None
        registers = aimer.toward(direction_deg[None], self.distance_m, bend_rad)[0][0]
        steerer, surface, middle = aimer.steerer, aimer.surface, len(aimer.steerer.frequencies_hz) // 2
        weights = steerer.weights(tuple(codes[None] for codes in aimer.mount.layout.unpack(registers)))[0, middle]
        shares = steerer.shares(points_toward(surface, direction_deg[None], self.distance_m, aimer.side))[0, middle]
        # Every place is taken to see the wavefront's curvature as the beam's own does, so that rows and columns part.
        right, up, _ = self._place_cosines - direction_cosines(*direction_deg)[:, None]
        field = (shares * weights).reshape(surface.elements)
        return registers, beam_levels(field, surface.pitch_m, steerer.frequencies_hz[middle], right, up)

    def _wide_beams(self) -> list[tuple[bytes, Array]]:
        low, span = self.grid.min(0), np.ptp(self.grid, axis=0)
        counts, most = np.ones(2, int), min(_WIDE_SHARE * self.budget, self.budget - 2)
        while True:
            more = counts + (np.arange(2) == (span / counts / self._widths_deg).argmax())
            if more.prod() > most or (span / counts / self._widths_deg).max() < 1.5:
                break
            counts = more
        centres = direction_grid(*(list(low[n] + span[n] * (np.arange(counts[n]) + 0.5) / counts[n]) for n in (0, 1)))
        azimuth_deg, elevation_deg = np.minimum(1.3 * span / counts * (span / counts > self._widths_deg), 170).tolist()
        return (
            [self._beam(centre, self.aimer.bend((azimuth_deg, elevation_deg))) for centre in centres]
            if most >= 2
            else []
        )

    def contrasting(self) -> Sequence[Mapping[str, bytes]]:
        """Wherever the receiver is, a beam as wide as the search reaches it, and differently from two narrow ones."""
        azimuth_deg, elevation_deg = np.minimum(1.3 * np.ptp(self.grid, axis=0), 170).tolist()
        wide = self._beam(self.grid.mean(0), self.aimer.bend((azimuth_deg, elevation_deg)))
        beams = [wide, self._beam(self.grid[0]), self._beam(self.grid[-1])]
        return among([{self.aimer.mount.name: registers} for registers, _ in beams])

    def _is_on_it(self, expected: Array, levels: Array, place: int) -> bool:
        """Whether the last beam, toward a place, is the strongest, stands out, and is where all readings point."""
        likeliest = self._places[belief(expected, levels)[: len(self.grid)].argmax()]
        is_likeliest = (np.abs(likeliest - self._places[place]) < self._widths_deg).all()
        last = len(levels) - 1
        return bool(is_likeliest and levels.argmax() == last and _stands_out(expected[:, place], levels, last))

    def _search(self, listen: Callable[[bytes], float], is_hurried: bool = False) -> Sighting:
        wide = self._wide_beams()
        expected, levels = [pattern for _, pattern in wide], [listen(registers) for registers, _ in wide]
        tried: dict[int, float] = {}
        prior = np.where(np.arange(len(self._places)) < len(self.grid), 1, _BEYOND)
        while len(levels) < self.budget - (again := self.budget > _LEAST_READINGS) and len(tried) < _MOST_NARROW:
            chance = prior * (belief(np.array(expected), np.array(levels)) if levels else 1)
            chance /= chance.sum()
            if tried:  # the best beam's neighbours are always worth a try, whatever the model thinks
                apart = np.abs(self._places - self._places[max(tried, key=tried.__getitem__)]) / self._widths_deg
                chance = chance + 0.02 * prior * (apart.max(1) < 0.75)
            chance[list(tried)] = -1
            if chance[at := int(chance.argmax())] < 1e-6 and len(tried) >= 3:
                break
            registers, pattern = self._beam(self._places[at])
            tried[at] = listen(registers)
            expected.append(pattern)
            levels.append(tried[at])
            if is_hurried and self._is_on_it(np.array(expected), np.array(levels), at):
                break
        best = max(tried, key=lambda at: tried[at] * (1 if at < len(self.grid) else 0.9))
        at = len(wide) + list(tried).index(best)
        if again:  # the highest of many noisy readings stands out by chance, but not twice
            levels[at] = min(levels[at], listen(self._beam(self._places[best])[0]))
        sure = best < len(self.grid) and _stands_out(np.array(expected)[:, best], np.array(levels), at)
        return Sighting(self, self._places[best].copy(), tried[best], sure)

    def _whole_axes(self) -> list[list[float]]:
        """The azimuths and elevations of a whole side, half a beamwidth apart if memory allows."""
        steps = np.maximum(self._widths_deg / 2, 2.1 * _WHOLE_DEG / math.sqrt(_MOST_DIRECTIONS))
        return [np.linspace(-_WHOLE_DEG, _WHOLE_DEG, 2 * int(_WHOLE_DEG / s) + 1).round(2).tolist() for s in steps]

    def _wider(self) -> Iterator["Finder"]:
        """All of the other side, and then of this."""
        azimuths_deg, elevations_deg = self._whole_axes()
        for side in sorted(self.aimer.mount.layout.map.sides, key=lambda side: SIDES[side] == self.aimer.side):
            aimer = Aimer(self._bench, self.aimer.mount.name, "transmit" if side else "reflect", allow_clipping=True)
            if aimer.steerer is not None:
                yield Finder(self._bench, aimer, azimuths_deg, elevations_deg, self.distance_m)

    def search(self, listen: Callable[[bytes], float], is_hurried: bool = False) -> Sighting:
        """The best beam of the grid. If that does not behave as one on the receiver does, the search is widened.

        A search that `is_hurried` ends at the first beam that is surely on the receiver, before that can move on.
        """
        found = self._search(listen, is_hurried)
        for wider in () if found.sure else self._wider():
            LOG.info("no beam so far is surely on the receiver; searching all of the %s side", wider.aimer.side)
            if (other := wider._search(listen, is_hurried)).sure and other.level > 0.8 * found.level:
                return other
            found = max(found, replace(other, sure=False), key=lambda one: one.level)
        return found
