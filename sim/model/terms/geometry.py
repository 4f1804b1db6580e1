"""Errors of position and direction that belong to the bench, and each surface's path against the others'."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array, C, Point, phasor
from sim.channel.sight import path_gain
from sim.interpolation import interpolated
from sim.model.kind import Changes, Kind
from sim.model.linearised import Block, Forward
from sim.model.readings import Batch, Site
from sim.model.room import Room
from sim.model.terms.matching import gain_and_delay, way_gains
from sim.model.unknowns import Coverage, Joins, Part, Unknown
from sim.model.values import TURNTABLE_ZERO, Term, Values
from sim.scene import Surface

if TYPE_CHECKING:
    from sim.model.bench import BenchModel

SHARING_PLACES = 4
"""Fewer places than this may be alike by chance, so a free shape that they share is not carried to other places."""
CLEAR = 5.0
"""A first guess must be this much likelier than the bench's description, as a logarithm, to take its place."""
SHAPES = {"tilt": (slice(0, 2), 0.5), "bend": (slice(2, 5), 0.2), "taper": (slice(0, 5), 0.05)}
"""For each term of a smooth wave, the rows of `shapes` that it weighs, and its usual size in radians or nepers."""


@lru_cache(16)
def shapes(elements: tuple[int, int]) -> Array:
    """x, y, x², xy and y² at each cell, (5, N), each without its mean. x runs from -1 to 1 along a row."""
    y, x = (part.ravel() for part in np.meshgrid(*(np.linspace(-1, 1, n) * (n > 1) for n in elements), indexing="ij"))
    rows = np.array([x, y, x * x, x * y, y * y])
    return np.asarray(rows - rows.mean(1, keepdims=True))


def shape_size(name: str) -> int:
    return len(range(5)[SHAPES[name][0]])


def shape_exponents(name: str, relative_frequencies: Array) -> Array:
    """How much of each shape each entry of a wave's term adds to its logarithm, (M, 5, entries). Phase grows with f."""
    factor = np.ones(len(relative_frequencies)) if name == "taper" else 1j * relative_frequencies
    return np.asarray(factor[:, None, None] * np.eye(5)[:, SHAPES[name][0]])


def smooth_waves(tilt: Array, bend: Array, taper: Array, rows: Array, relative_frequencies: Array) -> Array:
    """The factors (M, waves, N) of waves that each have a row of the three terms."""
    phase_rad = tilt @ rows[SHAPES["tilt"][0]] + bend @ rows[SHAPES["bend"][0]]
    return np.asarray(phasor(relative_frequencies[:, None, None] * phase_rad) * np.exp(taper @ rows))


class Warp(Kind):
    """A side has a smooth factor toward every place: a phase with a `tilt` and a `bend`, and a `taper` of its size."""

    names, words = tuple(SHAPES), "position"

    def on_side(self, model: "BenchModel", index: int, side: int, frequencies_hz: Array) -> Array | None:
        surface = model.scene.surfaces[index - 1]
        terms = [Term(name, surface.name, side) for name in SHAPES]
        if not any(term in model.values for term in terms):
            return None
        tilt, bend, taper = (model.values.get(term, np.zeros(shape_size(term.name)))[None] for term in terms)
        return smooth_waves(tilt, bend, taper, shapes(surface.elements), frequencies_hz / model.scene.band.center_hz)[
            :, 0
        ]

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for part in (part for part in coverage.parts if part.index):
            is_shared = part.position_count >= SHARING_PLACES or coverage.has(part.own.named("tilt"))
            for name, (_, usual) in SHAPES.items() if is_shared else ():
                slope = partial(self._slope, part, name)
                yield Unknown(part.own.named(name), part.batches, np.full(shape_size(name), usual), slope)

    def _slope(self, part: Part, name: str, block: Block) -> Array:
        relative = block.forward.frequencies_hz / block.model.scene.band.center_hz
        by_shape = block.kept((self, part.index), lambda: block.by_way(part.index, shapes(part.board.grid.shape).T))
        return np.asarray(by_shape @ shape_exponents(name, relative))


@lru_cache(1024)
def _lengths(surface: Surface, end_m: Point, name: str) -> Array:
    """How each entry of a term of `Misplacement` lengthens the path (N, 3) between each cell and one end of a link."""
    rays_m = (surface.offsets_m + np.subtract(surface.position_m, end_m)) @ surface.axes.T
    slopes = rays_m / np.linalg.norm(rays_m, axis=1, keepdims=True)
    if name == "surface_turn":
        slopes = np.cross(surface.offsets_m @ surface.axes.T, slopes)
    return np.asarray((slopes - slopes.mean(0)) * (1 if name.startswith("surface") else -1))


class Misplacement(Kind):
    """As a surface sees it, the feed stands `feed_offset` metres from its stated place. The surface is shifted by
    `surface_offset`, and turned by `surface_turn` radians. Each has three entries: right, up, and along the normal.

    They change each cell's path by the first order of the move. What all cells' paths gain alike belongs to the cable.
    One place cannot tell them from an error of that place, so they are fitted only from two or more. Their rival is
    `tripod_offset`, by which the receiver was off at all places that were read, and which holds at no other.
    """

    usual = (("feed_offset", 0.04), ("surface_offset", 0.01), ("surface_turn", 0.025), ("tripod_offset", 0.05))
    """A tape measure finds a horn's phase centre to a few centimetres, and the eye aims a board to 1.5°."""
    names, words = tuple(dict(usual)), "geometry"

    def _inward(self, model: "BenchModel", index: int) -> dict[str, Array]:
        surface = model.scene.surfaces[index - 1]
        return {name: _lengths(surface, tuple(model.scene.bs.position_m), name) for name in self.names[:3]}

    def _outward(self, room: Room) -> dict[str, Array]:
        names = self.names[1:] if room.term("frequencies") in room.model.values else self.names[1:3]
        return {name: _lengths(room.surface, tuple(room.scene.users[0].position_m), name) for name in names}

    @staticmethod
    def _factor(values: Values, surface: str, lengths: dict[str, Array], frequencies_hz: Array) -> Array | None:
        longer_m = [
            own @ values[Term(name, surface)] for name, own in lengths.items() if values.has_any(Term(name, surface))
        ]
        return phasor(-2 * np.pi / C * np.outer(frequencies_hz, sum(longer_m))) if longer_m else None

    def on_side(self, model: "BenchModel", index: int, side: int, frequencies_hz: Array) -> Array | None:
        return self._factor(model.values, model.scene.arrays[index].name, self._inward(model, index), frequencies_hz)

    def on_way(self, room: Room, frequencies_hz: Array) -> Array | None:
        return self._factor(room.model.values, room.surface.name, self._outward(room), frequencies_hz)

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for index in {part.index for part in coverage.parts} - {0}:
            batches = [batch for part in coverage.parts if part.index == index for batch in part.batches]
            joins = Joins.FIRST if len({batch.place.at_any_angle for batch in batches}) > 1 else Joins.IN_ERROR_BARS
            for number, (name, usual) in enumerate(self.usual):
                term, is_rival = Term(name, coverage.model.scene.arrays[index].name), name == "tripod_offset"
                if not is_rival or joins == Joins.FIRST or coverage.has(term):
                    slope = partial(self._slope, index, number)
                    yield Unknown(term, batches, np.full(3, usual), slope, has_fixed_width=not is_rival, joins=joins)

    def _slope(self, index: int, number: int, block: Block) -> Array:
        def of_all_terms() -> Array:
            inward, outward = self._inward(block.model, index), self._outward(block.room(index))
            lengths_m = np.hstack(
                [inward.get(name, 0) + outward.get(name, 0 * inward["feed_offset"]) for name in self.names]
            )
            return block.by_way(index, lengths_m) * (-2j * np.pi / C * block.forward.frequencies_hz[:, None, None])

        return block.kept((self, index), of_all_terms)[..., 3 * number : 3 * number + 3]

    def report(self, model: "BenchModel", part: Part, shown: set[Term], fields: Sequence[str]) -> Iterator[str]:
        feed, shift, turn, tripod = (Term(name, part.own.array) for name in self.names)
        for term, what in ((feed, "the feed"), (shift, "the surface"), (tripod, "the receiver")):
            if term in shown:
                yield f"{what} seems {np.linalg.norm(model.values[term]) * 100:.0f} cm off its stated place"
        if turn in shown:
            yield f"the surface seems turned by {np.degrees(np.linalg.norm(model.values[turn])):.1f}°"


class Bearing(Kind):
    """From the base station, a surface lies off its stated direction by the small vector `bearing`.

    The way to it from the antenna at x has the factor exp(j2πf·x·bearing/c). With one surface, the antennas' own gains
    take that up. With several, it decides how much of each chain's beam falls on the surfaces that it is not aimed at.
    """

    names, words = ("bearing",), "geometry"
    usual_rad = 0.01

    @staticmethod
    def _exponents(model: "BenchModel", frequencies_hz: Array) -> Array:
        return np.asarray(2j * np.pi / C * frequencies_hz[:, None, None] * model.scene.bs.offsets_m)

    def on_antennas(self, model: "BenchModel", index: int, frequencies_hz: Array) -> Array | None:
        bearing = model.values.get(Term("bearing", model.scene.arrays[index].name))
        return None if bearing is None else np.exp(self._exponents(model, frequencies_hz) @ bearing)

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        scene = coverage.model.scene
        for index in {part.index for part in coverage.parts} - {0}:
            if scene.bs.antennas > 1 and len(scene.surfaces) > 1 and scene.channel is None:
                batches = [batch for part in coverage.parts if part.index == index for batch in part.batches]
                term, slope = Term("bearing", scene.arrays[index].name), partial(self._slope, index)
                yield Unknown(term, batches, np.full(3, self.usual_rad), slope)

    def _slope(self, index: int, block: Block) -> Array:
        shares = block.by_beam_through(index) * block.field.beam
        return np.asarray(shares @ self._exponents(block.model, block.forward.frequencies_hz))


class PathGain(Kind):
    """Where several surfaces reach a place, a path has the factor (1 + path_gain)·exp(-j2π(f - fc)·path_delay).

    The surface that the place hears best is the reference, and has none.
    """

    names, words = ("path_gain", "path_delay"), "paths"

    def on_way(self, room: Room, frequencies_hz: Array) -> Array | None:
        if not room.has("path_gain"):
            return None
        turn_rad = -2 * np.pi * np.outer(frequencies_hz - room.scene.band.center_hz, room.value("path_delay", 1))
        return np.asarray((1 + room.value("path_gain", 1)) * phasor(turn_rad))

    @staticmethod
    def _by_strength(site: Site, surfaces: Sequence[int]) -> list[int]:
        gains = (
            path_gain(site.batches[0].geometry.scene)[:, 0] if len(surfaces) > 1 else np.zeros(max(surfaces, default=0))
        )
        return sorted(surfaces, key=lambda index: -gains[index - 1])

    def guess(self, coverage: Coverage, runs: Sequence[Site]) -> Changes:
        """Each surface's phase and delay against the reference's. A millimetre turns that by tens of degrees."""
        model, changes = coverage.model, Changes()
        for run in (run for run in runs if run.has_phase and len(run.surfaces) > 1):
            reference, *others = self._by_strength(run, run.surfaces)
            read = np.multiply(*way_gains(model, run))
            for index in (i for i in others if coverage.of_room(run, i).named("path_gain") not in model.values):
                matches = read[:, index - 1] * read[:, reference - 1].conj()
                match, delay_s = gain_and_delay(run.frequencies_hz - model.scene.band.center_hz, matches)
                found = np.exp([1j * np.angle(match)]) - 1, np.array([delay_s])
                changes |= dict(zip(map(coverage.of_room(run, index).named, self.names), found, strict=True))
        return changes

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for site in coverage.sites:
            for index in self._by_strength(site, coverage.surfaces(site))[1:]:
                own, batches = coverage.of_room(site, index), site.holding(index)
                slope = partial(self._by_gain, index)
                yield Unknown(own.named("path_gain"), batches, np.array([0.5]), slope, is_complex=True)
                if len(site.frequencies_hz) > 1 and coverage.span_hz:
                    step_s, slope = np.array([coverage.delay_step_s]), partial(self._by_delay, index)
                    yield Unknown(own.named("path_delay"), batches, step_s, slope, has_prior=False)

    def _by_gain(self, index: int, block: Block) -> Array:
        return np.asarray(block.field.through[index][..., None] / (1 + block.room(index).value("path_gain", 1)))

    def _by_delay(self, index: int, block: Block) -> Array:
        return np.asarray(block.field.through[index][..., None] * block.forward.turn)


class Shares(Kind):
    """Each cell's whole gain toward one place, at each frequency. Only calibrations up to version 3 have it."""

    names = ("shares",)

    def on_way(self, room: Room, frequencies_hz: Array) -> Array | None:
        values, flaws = room.model.values, room.model.true_boards[room.index].flaws
        if flaws is None or (shares := values.get(room.term("shares"))) is None:
            return None
        own = np.where(flaws.gain[room.side], flaws.gain[room.side], 1)
        return np.asarray(interpolated(frequencies_hz, values[room.term("frequencies")], shares) / own)


class TurntableZero(Kind):
    """The turntable's reading, in degrees, at which the surface stands as the bench describes it. A scan finds it."""

    names = ("turntable_zero",)

    def prepared(self, coverage: Coverage) -> Changes:
        turned = [batch for batch in coverage.batches if batch.table_deg is not None]
        if TURNTABLE_ZERO in coverage.model.values or len({batch.table_deg for batch in turned}) < 3:
            return {}
        model = coverage.model.having(Values())
        samples = [
            batch.at(np.array([len(batch.frequencies_hz) // 2])).only(slice(32))
            for batch in turned[:: -(-len(turned) // 24)]
        ]
        likelihood = partial(self._likelihood, model, samples)
        surface, angles_deg = model.scene.surfaces[turned[0].surface], [batch.table_deg or 0 for batch in samples]
        step_deg = min(np.degrees(model.scene.band.wavelength_m / (surface.elements[1] * surface.pitch_m[1])) / 4, 5)
        stated = max(map(likelihood, (-step_deg, 0, step_deg)))
        best_deg = max(np.arange(min(angles_deg), max(angles_deg), step_deg).tolist(), key=likelihood)
        best_deg = max((best_deg + step_deg * np.linspace(-1, 1, 9)).tolist(), key=likelihood)
        return {
            TURNTABLE_ZERO: np.array([round(best_deg, 2) if 0.75 * (likelihood(best_deg) - CLEAR) > stated else 0.0])
        }

    @staticmethod
    def _likelihood(model: "BenchModel", samples: Sequence[Batch], zero_deg: float) -> float:
        """The log of how much likelier the readings' sizes are if they follow the model with this zero than if not."""
        model = model.changed({TURNTABLE_ZERO: np.array([zero_deg])})
        sizes = np.abs(np.concatenate([batch.measured[:, 0] for batch in samples]))
        fields = np.abs(np.concatenate([Forward(model, b.under(model)).paths.field(b.patterns)[:, 0] for b in samples]))
        match = max(float(np.corrcoef(sizes, fields)[0, 1]), 0) if np.ptp(fields) and np.ptp(sizes) else 0
        return -len(sizes) / 2 * float(np.log(max(1 - match**2, 1e-4)))
