"""The model that predicts every level. A fit changes its values, and a calibration file stores them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sim.basics import Array, squared
from sim.channel.model import exact_channel
from sim.channel.sight import centre_path
from sim.model.board import true_board
from sim.model.cable import cable_gain, level_at, likeliest_level
from sim.model.hardware import Coded, Codes, Hardware
from sim.model.room import Room, Rooms, stray_power_near
from sim.model.terms import TURNTABLE_ZERO, Place, Values
from sim.scene import Scene, User
from sim.settings import Response


@dataclass(frozen=True, eq=False)
class BenchModel:
    """A `scene`, its `boards` as their maps describe them, and the `values` by which the real bench differs.

    Boards are keyed by their array's index in the scene. `angle_deg` is how far the turntable has turned the scene.
    """

    scene: Scene
    boards: Mapping[int, Hardware]
    values: Values = field(default_factory=Values)
    carries_feed: bool = True
    angle_deg: float = 0.0

    def having(self, values: Values) -> "BenchModel":
        return replace(self, values=values)

    def turned(self, surface: int, table_deg: float | None) -> "BenchModel":
        """The model while the turntable, which carries this surface, reads an angle; with None, as it is."""
        if table_deg is None or not (angle_deg := table_deg - self.values.number(TURNTABLE_ZERO)):
            return self
        scene = self.scene.turned(surface, math.radians(angle_deg), self.carries_feed)
        return replace(self, scene=scene, angle_deg=self.angle_deg + angle_deg)

    def with_users(self, users: Sequence[User]) -> "BenchModel":
        """The model for these receivers in place of the scene's own. It needs the geometry."""
        return replace(self, scene=replace(self.scene, users=tuple(users)))

    def toward(self, user: int) -> "BenchModel":
        """The model for one of the scene's users alone."""
        channel = self.scene.channel and self.scene.channel.toward(user)
        return replace(self, scene=replace(self.scene, users=(self.scene.users[user],), channel=channel))

    @cached_property
    def places(self) -> list[Place]:
        """The place of each of the scene's users, under which the terms of its room and cable are kept."""
        return [self.values.place_of(user, self.angle_deg) for user in self.scene.users]

    @cached_property
    def true_boards(self) -> dict[int, Hardware]:
        """The boards with their own flaws, which hold toward every place."""
        return {index: true_board(board, self.values, self.scene, index) for index, board in self.boards.items()}

    def room(self, index: int, place: Place, side: int) -> Room:
        """The room between a side of the surface that is the array with this index, and a place."""
        flaws, surface = self.true_boards[index].flaws, self.scene.surfaces[index - 1]
        gain = np.ones(1) if flaws is None else flaws.gain[side]
        return Room(self.values, surface, place, self.scene.band.center_hz, gain)

    def board_in(self, index: int, places: Sequence[Place], sides: Sequence[int]) -> Hardware:
        """A true board; for a surface, with the room on the way to each of these places."""
        board = self.true_boards[index]
        if not index or board.flaws is None:
            return board
        rooms = [self.room(index, place, side) for place, side in zip(places, sides, strict=True)]
        return replace(board, room=Rooms(self.values, self.scene.surfaces[index - 1], self.scene.band.center_hz, rooms))

    def hardware(self, index: int) -> Hardware:
        """A true board, as it acts toward the scene's users."""
        return self.board_in(index, self.places, self.scene.sides[index - 1].tolist())

    def coded(self, index: int, codes: Codes) -> Coded:
        return Coded(self.hardware(index), codes)

    def cable(self, user: int, chain: int, frequencies_hz: Array) -> Array:
        """The gain (M,) of the cables and the instrument: a reading, divided by the field that arrives."""
        return cable_gain(self.values, self.places[user], chain, self.scene.band.center_hz, frequencies_hz)

    def _unknown_power(self, user: int, frequencies_hz: Array) -> Array:
        """The power (M,) of the static path at a place where it was never read, as the places around it had it."""
        power, place = np.zeros(len(frequencies_hz)), self.places[user]
        for surface in () if place in self.values.places else self.scene.surfaces:
            if usual := stray_power_near(self.values, surface, place):
                power += usual * squared(centre_path(self.scene, surface, frequencies_hz)[:, user])
        return np.asarray(power * np.exp(-2 * level_at(self.values, place)))

    def read(self, arrived: Array, user: int, chain: int, frequencies_hz: Array) -> Array:
        """What an instrument shows, for the field (..., M) that arrives at a user from a chain."""
        if (unknown := self._unknown_power(user, frequencies_hz)).any():
            arrived = likeliest_level(arrived, unknown)
        return np.asarray(arrived * self.cable(user, chain, frequencies_hz))

    def read_all(self, gain: Array, frequencies_hz: Array) -> Array:
        """S (M, users, chains) as instruments show it, for the `gain` of an effective channel."""
        readings = gain * math.sqrt(self.scene.noise_w)
        for user, chain in np.ndindex(gain.shape[1:]) if self.values else ():
            readings[:, user, chain] = self.read(readings[:, user, chain], user, chain, frequencies_hz)
        return np.asarray(readings)

    def try_out(self) -> None:
        """Uses each term that holds for the scene's users once, so that one of the wrong shape raises an error now."""
        at_hz = np.array([self.scene.band.center_hz])
        for index, board in self.boards.items():
            self.coded(index, tuple(0 * control.stuck for control in board.controls)).weights(at_hz)
        self.read_all(np.zeros((1, len(self.places), self.scene.bs.rf_chains), complex), at_hz)

    def s21(self, arrays: Sequence[Response], frequencies_hz: Array) -> Array:
        """S (M, users, chains) by the plain formula, to which every faster way is held."""
        return self.read_all(exact_channel(self.scene, arrays, frequencies_hz).gain, frequencies_hz)
