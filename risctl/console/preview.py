"""What the page shows before anything is sent. Nothing here touches a board."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import tomlkit

import risctl
from risctl.bench.model import Bench
from risctl.errors import InputError, check_choice
from risctl.files.image import Image
from risctl.parsing.schema import listed
from risctl.parsing.text import read_text
from risctl.planning.aiming import SideName, direction_grid, points_toward
from risctl.planning.link import own_instrument
from risctl.planning.path import MeasuredPath
from sim.analysis.pattern import surface_gain, user_pattern
from sim.basics import Array, decibels, squared
from sim.channel.sight import path_gain
from sim.scene import Surface

_FREQUENCIES, _BEAM_RANGE_DB = 16, 30
_AZIMUTHS_DEG = np.linspace(-89.5, 89.5, 240)


@dataclass(frozen=True, eq=False)
class Outlook:
    """What some registers would do for one user. `beam_m` is the beam's outline in the room, over 30 dB."""

    frequencies_hz: Array
    gain_db: Array
    level_db: float
    beam_m: Array


@dataclass(frozen=True, eq=False)
class Preview:
    """A bench with its users where they were dragged, an image for it, and the chosen user's name."""

    bench: Bench
    image: Image
    user: str

    @cached_property
    def path(self) -> MeasuredPath:
        """The path that the chosen user's instrument names; or else through the surface that reaches that user best."""
        user = self.bench.users.index(self.user)
        if (own := self.bench.listening_at(self.user)).instrument.surface:
            return replace(MeasuredPath.of(own), bench=self.bench)
        return MeasuredPath(self.bench, 0, int(path_gain(self.bench.scene)[:, user].argmax()), user)

    @property
    def surface(self) -> Surface:
        return self.bench.scene.surfaces[self.path.surface]

    @property
    def side(self) -> SideName:
        return "transmit" if self.bench.scene.sides[self.path.surface, self.path.user] else "reflect"

    @property
    def direction(self) -> tuple[float, float, float]:
        """The chosen user's azimuth°, elevation° and distance."""
        return self.surface.direction_of(self.bench.scene.users[self.path.user].position_m)

    @property
    def place(self) -> str:
        """The chosen user and its position, in words."""
        return place_in_words(self.user, self.bench.scene.users[self.path.user].position_m)

    def with_registers(self, registers: Mapping[str, bytes]) -> "Preview":
        return replace(self, image=Image.of(self.bench, self.image.registers | dict(registers)))

    def image_of(self, registers: Mapping[str, bytes]) -> Image | None:
        """An image of these registers, with the preview's precoder if they are its own. None unless all are codes."""
        if self.path.responses(registers) is None or set(registers) != set(self.bench.boards):
            return None
        return self.image if registers == self.image.registers else Image.of(self.bench, registers)

    def choosing(self, user: str) -> "Preview":
        check_choice("user", user, self.bench.users)
        return replace(self, user=user)

    def moved(self, user: str, position_m: Sequence[float]) -> "Preview":
        """With the user there, and the surface that reaches it best focused on it alone."""
        moved = Preview(self.bench.with_user_at(user, position_m), self.image, user)
        if moved.surface.name not in self.bench.mounts:
            return moved
        azimuth, elevation, distance_m = moved.direction
        book = risctl.codebook(
            moved.bench,
            [azimuth],
            [elevation],
            surface=moved.surface.name,
            side=moved.side,
            distance_m=distance_m,
            allow_clipping=True,
        )
        return moved.with_registers({book.surface: book.entries[0].board.registers})

    def edited(self, board: str, field: str, row: int | None, column: int | None, code: int | None) -> "Preview":
        """A cell, a row, a column or all set to a code; without one, each goes to its next code."""
        check_choice("board", board, self.bench.boards)
        codes = self.image.codes(self.bench)
        check_choice("field", field, codes[board])
        grid = codes[board][field] = codes[board][field].copy()
        if any(at is not None and not 0 <= at < count for at, count in zip((row, column), grid.shape, strict=True)):
            raise InputError(f"{board} has no such row or column", "load the page again")
        where = tuple(slice(None) if at is None else at for at in (row, column))
        grid[where] = (grid[where] + 1) % code_counts(self.bench, board)[field] if code is None else code
        return replace(self, image=risctl.make_image(self.bench, codes))

    @cached_property
    def _outlooks(self) -> Callable[[tuple[tuple[str, bytes], ...]], Outlook | None]:
        """Keeps two outlooks, for the page asks again and again for the preview's and the boards'."""
        return lru_cache(2)(lambda pairs: self._new_outlook(dict(pairs)))

    def outlook(self, registers: Mapping[str, bytes]) -> Outlook | None:
        """On the chain of the user's instrument, or else the best. None unless all registers are codes."""
        return self._outlooks(tuple(registers.items()))

    def _new_outlook(self, registers: Mapping[str, bytes]) -> Outlook | None:
        if (arrays := self.path.responses(registers)) is None:
            return None
        scene, index, user = self.bench.scene.thinned(_FREQUENCIES), self.path.surface, self.path.user
        by_chain = squared(self.bench.model.s21(arrays, scene.band.frequencies_hz)[:, user]).mean(0)
        power = by_chain[own.chain] if (own := own_instrument(self.bench, self.user)) else by_chain.max()
        _, elevation_deg, distance_m = self.direction
        cut_db = decibels(user_pattern(scene, index, arrays[index + 1], user)(_AZIMUTHS_DEG, np.array(elevation_deg)))
        directions_deg = direction_grid(_AZIMUTHS_DEG.tolist(), [elevation_deg])
        rays = points_toward(self.surface, directions_deg, 1.0, self.side) - self.surface.position_m
        reach_m = distance_m * np.clip(1 + cut_db / _BEAM_RANGE_DB, 0, 1.1)
        return Outlook(
            scene.band.frequencies_hz,
            decibels(surface_gain(scene, index, arrays[index + 1], user)),
            float(decibels(np.sqrt(power))),
            self.surface.position_m + reach_m[:, None] * rays,
        )


def place_in_words(user: str, position_m: Sequence[float]) -> str:
    return "{} at ({:g}, {:g}, {:g}) m".format(user, *position_m)


def code_counts(bench: Bench, board: str) -> dict[str, int]:
    return {placed.field.name: len(placed.field.raw) for placed in bench.mounts[board].layout.controls}


def bench_source(bench: Bench) -> str:
    """The bench's own file, or its tables if it has none."""
    return read_text(bench.path) if bench.has_file and bench.path.is_file() else tomlkit.dumps(bench.to_dict())


def with_places(source: str, first: Bench, now: Bench) -> str:
    """A bench file's text with the users that were moved at their new places. Its comments stay."""
    document = tomlkit.parse(source)
    for table, before, after in zip(listed(document["user"]), first.scene.users, now.scene.users, strict=True):
        if before.position_m != after.position_m:
            table["position"] = list(after.position_m)
    return tomlkit.dumps(document)
