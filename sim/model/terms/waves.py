"""The waves between a surface and one place: the main one, which may be off its stated direction, and the echoes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sim.basics import Array, C, phasor, squared
from sim.model.kind import ODDS, Candidate, Changes, Fitting, Kind
from sim.model.linearised import Block, Forward
from sim.model.readings import LEAST_PATTERNS, Site
from sim.model.room import Room
from sim.model.scanning import Directions, delay_grid_s
from sim.model.terms.geometry import CLEAR, SHAPES, shape_exponents, shape_size, shapes, smooth_waves
from sim.model.terms.matching import static_basis, without, without_glitches
from sim.model.unknowns import Coverage, Unknown
from sim.model.values import Term

if TYPE_CHECKING:
    from sim.model.bench import BenchModel

_MOST_SEARCHED = 2048
"""The readings, counted at each frequency, that a search looks at. More add time, and no certainty that matters."""


def _order(room: Room) -> Array:
    """The cell (N,) whose place each cell takes: its own, unless another wiring is suspected."""
    return np.asarray(room.model.values.get(room.term("order"), np.arange(room.surface.grid.size)), int)


def _shapes(room: Room) -> Array:
    return shapes(room.surface.elements)[:, _order(room)]


def _sight(index: int, forward: Forward) -> Array:
    """The line of sight (M, N) from each cell to the receiver, with all that the waves share."""
    onward, room = forward.batch.geometry.onward[index], forward.rooms[index]
    return forward.kept(("sight", index), lambda: onward * room.sight(forward.frequencies_hz))


def likelihoods(measured: Array, fields: Array) -> Array:
    """How much likelier the readings (P,) are if they follow each of the fields (P, D) than if not, as a logarithm.

    The cable's gain and the static path are free, which makes it a linear regression: of S on the field, or of the
    power on the field's power and its two parts.
    """
    fields = fields - fields.mean(0)
    if np.iscomplexobj(measured):
        target, freedom = measured - measured.mean(), 2 * (len(measured) - 2)
        explained = squared(target.conj() @ fields) / (squared(fields).sum(0) + 1e-300)
    else:
        target, freedom = without_glitches(measured) ** 2, len(measured) - 4
        target, explained, basis = target - target.mean(), np.zeros(fields.shape[1]), list[Array]()
        for part in (squared(fields) - squared(fields).mean(0), fields.real, fields.imag):  # Gram-Schmidt
            size = np.linalg.norm(part, axis=0)
            for earlier in basis:
                part = part - earlier * (earlier * part).sum(0)
            basis.append(part / (np.linalg.norm(part, axis=0) + 1e-6 * size + 1e-300))
            explained += (target @ basis[-1]) ** 2
    unexplained = np.clip(1 - explained / (squared(target).sum() + 1e-300), 1e-4, 1)
    return np.asarray(-max(freedom, 0) / 2 * np.log(unexplained))


def cell_shares(model: "BenchModel", runs: Sequence[Site], index: int) -> Iterator[tuple[float, Array, Array]]:
    """At each frequency of each batch: the frequency, the readings (P,), and each cell's share of them (P, N).

    Where the base station moves, they come without what a static path can explain.
    """
    for run in runs:
        most = max(4 * LEAST_PATTERNS, _MOST_SEARCHED // sum(len(batch.frequencies_hz) for batch in run.batches))
        for batch in (batch.only(slice(min(most, 512))) for batch in run.holding(index)):
            forward = Forward(model, batch)
            parts = [
                (block.scale[..., None] * block.field.passages[index].leaving, static_basis(block))
                for block in forward.blocks()
            ]
            leaving, basis = (np.concatenate(own, axis=1) for own in zip(*parts, strict=True))
            for m, frequency_hz in enumerate(batch.frequencies_hz.tolist()):
                measured, shares = batch.measured[:, m], leaving[m] * _sight(index, forward)[m]
                if batch.has_phase and (basis[m] != basis[m, 0]).any():
                    measured, shares = without(basis[m], measured), without(basis[m], shares)
                yield frequency_hz, measured, shares


class Wiring(Kind):
    """At one place, each cell is taken to stand where the cell `order` does, so its path is `detour` metres longer.

    That is how a suspected wiring acts until a second place confirms it. `wirings` names the suspects.
    """

    names = ("order", "detour", "wirings")

    def on_way(self, room: Room, frequencies_hz: Array) -> Array | None:
        return (
            phasor(-2 * np.pi / C * np.outer(frequencies_hz, room.value("detour", 1))) if room.has("detour") else None
        )


class MainWave(Kind):
    """The line of sight to a place has a smooth factor: a phase with a `tilt` and a `bend`, and a `taper` of its size.

    They stand for a receiver that is not at its stated place, and for its antenna's pattern.
    """

    names, words = tuple(SHAPES), "position"

    @staticmethod
    def _factor(room: Room, frequencies_hz: Array) -> Array:
        tilt, bend, taper = (room.value(name, 1, shape_size(name)) for name in SHAPES)
        wave = partial(smooth_waves, tilt, bend, taper, _shapes(room), frequencies_hz / room.scene.band.center_hz)
        return room.kept(("main wave", frequencies_hz.tobytes()), wave)[:, 0]

    def wave(self, room: Room, frequencies_hz: Array) -> Array | None:
        return self._factor(room, frequencies_hz) - 1 if room.has(*SHAPES) else None

    def guess(self, coverage: Coverage, runs: Sequence[Site]) -> Changes:
        """Scans all directions for each position at which a surface shows patterns enough for the first time."""
        model, by_position, changes = coverage.model, defaultdict(list), {}
        for run in runs:
            for index in (index for index in run.surfaces if run.variety[index] >= LEAST_PATTERNS):
                by_position[index, Term("tilt", model.scene.arrays[index].name, place=run.place.at_any_angle)].append(
                    run
                )
        for (index, term), own in (pair for pair in by_position.items() if pair[0][1] not in model.values):
            directions = Directions(model.scene.surfaces[index - 1], model.scene.band, own[0].frequencies_hz)
            order = np.argsort(_order(model.room(index, own[0].place, own[0].batches[0].geometry.scene)))
            scores, count = np.zeros(len(directions.tilts)), 0
            for frequency_hz, measured, shares in cell_shares(model, own, index):
                scores += likelihoods(measured, directions.sums(shares[:, order], frequency_hz))
                count += len(measured)
            # The board's errors are much the same at neighbouring frequencies, and quite the same in every pattern.
            scores /= np.sqrt(len(own[0].frequencies_hz)) + count / len(order)
            distances = np.linalg.norm(directions.tilts, axis=1)
            scores -= 2 * np.log1p((distances / (3 * SHAPES["tilt"][1])) ** 2)  # a prior with heavy tails
            is_clear = scores.max() > scores[distances.argmin()] + CLEAR
            changes[term] = directions.tilts[scores.argmax()] if is_clear else np.zeros(2)
        return changes

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for site in coverage.sites:
            for index in (i for i in coverage.surfaces(site) if site.variety[i] > 2 or coverage.everything):
                for own in coverage.scopes(coverage.of_room(site, index)):
                    for name, (_, usual) in SHAPES.items():
                        slope = partial(self._slope, index, name)
                        yield Unknown(own.named(name), site.holding(index), np.full(shape_size(name), usual), slope)

    def _slope(self, index: int, name: str, block: Block) -> Array:
        forward, room = block.forward, block.room(index)

        def by_shape() -> Array:
            way = _sight(index, forward) * self._factor(room, forward.frequencies_hz)
            return np.asarray(block.field.passages[index].leaving @ (way[..., None] * _shapes(room).T))

        relative = forward.frequencies_hz / room.scene.band.center_hz
        return np.asarray(block.kept((self, index), by_shape) @ shape_exponents(name, relative))


class Echoes(Kind):
    """Further waves to a place. Each is `echo_gain` times the line of sight, is `echo_delay` later, and has its own
    `echo_tilt`, `echo_bend` and `echo_taper`. Matching pursuit finds those to try."""

    names, words = ("echo_gain", "echo_delay", "echo_tilt", "echo_bend", "echo_taper"), "echoes"
    usual = {"echo_gain": 0.3, "echo_bend": 0.5, "echo_taper": 0.1}  # noqa: RUF012
    tried_at_once, most = 3, 30

    @staticmethod
    def _count(room: Room) -> int:
        return len(room.model.values.get(room.term("echo_gain"), ()))

    @staticmethod
    def _shape(name: str, count: int) -> tuple[int, ...]:
        return (count, shape_size(name[5:])) if name[5:] in SHAPES else (count,)

    def _terms(self, room: Room) -> dict[str, Array]:
        return {name: room.value(name, *self._shape(name, self._count(room))) for name in self.names}

    @staticmethod
    def _waves(room: Room, terms: dict[str, Array], frequencies_hz: Array) -> Array:
        """Each echo (M, echoes, N) at a gain of 1."""
        center_hz, forms = room.scene.band.center_hz, (terms[f"echo_{name}"] for name in SHAPES)
        waves = smooth_waves(*forms, _shapes(room), frequencies_hz / center_hz)  # type: ignore[call-arg]
        return np.asarray(
            waves * phasor(-2 * np.pi * np.outer(frequencies_hz - center_hz, terms["echo_delay"]))[..., None]
        )

    def wave(self, room: Room, frequencies_hz: Array) -> Array | None:
        if not self._count(room):
            return None
        return np.asarray((terms := self._terms(room))["echo_gain"] @ self._waves(room, terms, frequencies_hz))

    def unknowns(self, coverage: Coverage) -> Iterator[Unknown]:
        for site in coverage.sites:
            for index in coverage.surfaces(site):
                own = coverage.of_room(site, index)
                count = len(coverage.model.values.get(own.named("echo_gain"), ()))
                free = {"echo_tilt": 1.0} | (
                    {"echo_delay": coverage.delay_step_s} if count and len(site.frequencies_hz) > 1 else {}
                )
                for name, usual in (self.usual | free).items() if count else ():
                    slope, usuals = partial(self._slope, index, name), np.full(self._shape(name, count), usual)
                    yield Unknown(
                        own.named(name), site.holding(index), usuals, slope, name == "echo_gain", name not in free
                    )

    def _sums(self, index: int, block: Block) -> Array:
        """What each echo gives at a gain of 1, alone and weighed by each shape: (M, P, echoes, 6)."""
        forward, room = block.forward, block.room(index)

        def weighed() -> Array:
            ways = self._waves(room, self._terms(room), forward.frequencies_hz) * _sight(index, forward)[:, None]
            ways = ways[:, :, None] * np.vstack([np.ones(ways.shape[2]), _shapes(room)])
            return np.asarray(ways.reshape(len(ways), -1, ways.shape[3]).mT)

        sums = block.field.passages[index].leaving @ forward.kept(("echoes", index), weighed)
        return np.asarray(sums.reshape(*sums.shape[:2], -1, 6))

    def _slope(self, index: int, name: str, block: Block) -> Array:
        sums, forward = block.kept(("echoes", index), partial(self._sums, index, block)), block.forward
        if name == "echo_gain":
            return sums[..., 0]
        sums = sums * block.model.values[block.room(index).term("echo_gain")][:, None]
        if name == "echo_delay":
            return np.asarray(forward.turn * sums[..., 0])
        relative = forward.frequencies_hz / block.model.scene.band.center_hz
        by_entry = sums[..., 1:] @ shape_exponents(name[5:], relative)[:, None]
        return np.asarray(by_entry.reshape(*sums.shape[:2], -1))

    def _likeliest(self, fit: Fitting, site: Site, room: Room) -> tuple[list[dict[str, Array]], int]:
        """The terms of the waves that would improve the fit most, and the number of waves that were looked at."""
        band, frequencies_hz = room.scene.band, site.frequencies_hz
        gradient = np.zeros((len(frequencies_hz), room.surface.grid.size), complex)
        for block, pull in fit.pulls(site.holding(room.index)):
            by_cell = (pull[..., None] * block.field.passages[room.index].leaving).sum(1) * _sight(
                room.index, block.forward
            )
            gradient[np.searchsorted(frequencies_hz, block.forward.frequencies_hz)] += by_cell
        directions, delays_s = Directions(room.surface, band, frequencies_hz), delay_grid_s(frequencies_hz, 2, -0.1)
        pairs = zip(gradient[:, np.argsort(_order(room))], frequencies_hz.tolist(), strict=True)
        turns = phasor(-2 * np.pi * np.outer(delays_s, frequencies_hz - band.center_hz))
        strength, found = squared(turns @ np.array([directions.sums(*pair) for pair in pairs])), []
        for _ in range(self.tried_at_once):
            at_delay, at_tilt = np.unravel_index(strength.argmax(), strength.shape)
            found.append({name: np.zeros(self._shape(name, 1)) for name in self.names})
            found[-1] |= {"echo_delay": delays_s[[at_delay]], "echo_tilt": directions.tilts[[at_tilt]]}
            strength[:, directions.alike(int(at_tilt))] = 0
        return found, strength.size

    def candidates(self, fit: Fitting) -> Iterator[Candidate]:
        for site in fit.coverage.sites:
            for index in (index for index in site.surfaces if site.variety[index] >= LEAST_PATTERNS):
                room = fit.model.room(index, site.place, site.batches[0].geometry.scene)
                found, looked_at = self._likeliest(fit, site, room) if self._count(room) < self.most else ([], 0)
                for terms in found:
                    usual, slope = np.array([self.usual["echo_gain"]]), partial(self._by_new_gain, index, terms)
                    unknown = Unknown(room.term("echo_gain"), site.holding(index), usual, slope, is_complex=True)
                    yield Candidate(unknown, partial(self._added, room, terms), ODDS + looked_at)

    def _by_new_gain(self, index: int, terms: dict[str, Array], block: Block) -> Array:
        way = (
            self._waves(block.room(index), terms, block.forward.frequencies_hz) * _sight(index, block.forward)[:, None]
        )
        return np.asarray(block.field.passages[index].leaving @ way.mT)

    def _added(self, room: Room, terms: dict[str, Array], model: "BenchModel") -> Changes:
        old = self._terms(model.room(room.index, room.place, room.scene))
        return {room.term(name): np.concatenate([old[name], terms[name]]) for name in self.names}

    def unread_power(self, forward: Forward, block: Block) -> Array | float:
        """A new place has echoes as strong as those of the known places, from anywhere."""
        values = forward.model.values
        known = {term.place for term in values if term.name == "cable_gain"}
        if forward.batch.place in known:
            return 0.0
        share = sum(squared(value).sum() for term, value in values.items() if term.name == "echo_gain") / max(
            len(known), 1
        )
        return share * sum(squared(block.shares(index)).sum(2) for index in forward.rooms)

    def doubts(self, coverage: Coverage) -> Iterator[str]:
        if any(term.name == "echo_gain" and len(value) >= self.most for term, value in coverage.model.values.items()):
            yield f"The fit ended at its bound of {self.most} echoes for a place, so that room is not known whole."
