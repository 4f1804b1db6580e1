"""The model that predicts every level. A fit changes its values, and a calibration file stores them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sim.basics import Array
from sim.channel.model import exact_channel
from sim.coupling import REACH
from sim.model.flaws import Flaws
from sim.model.hardware import Coded, Codes, Hardware
from sim.model.keeper import Keeper
from sim.model.kind import Kind
from sim.model.readings import Batch
from sim.model.room import Room, Rooms
from sim.model.terms import KINDS
from sim.model.terms.static_paths import likeliest_level, power_at_new_place
from sim.model.values import TURNTABLE_ZERO, Place, Term, Values
from sim.scene import Scene, User
from sim.settings import Response


@dataclass(frozen=True, eq=False)
class BenchModel(Keeper):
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

    def changed(self, changes: Mapping[Term, Array]) -> "BenchModel":
        """The model with other values for some terms."""
        return self.having(self.values.having(dict(changes))) if changes else self

    @cached_property
    def kinds(self) -> list[Kind]:
        """The kinds of term of which the model has any."""
        names = {term.name for term in self.values}
        return [kind for kind in KINDS if names.intersection(kind.names)]

    def turned(self, surface: int, table_deg: float | None) -> "BenchModel":
        """The model while the turntable, which carries this surface, reads an angle; with None, as it is."""
        if table_deg is None or not (angle_deg := table_deg - self.values.number(TURNTABLE_ZERO)):
            return self
        scene = self.scene.turned(surface, math.radians(angle_deg), self.carries_feed)
        return replace(self, scene=scene, angle_deg=self.angle_deg + angle_deg)

    def with_users(self, users: Sequence[User]) -> "BenchModel":
        """The model for these receivers in place of the scene's own. It needs the geometry."""
        return replace(self, scene=replace(self.scene, users=tuple(users)))

    def _scene_toward(self, user: int) -> Scene:
        channel = self.scene.channel and self.scene.channel.toward(user)
        return replace(self.scene, users=(self.scene.users[user],), channel=channel)

    def toward(self, user: int) -> "BenchModel":
        """The model for one of the scene's users alone."""
        return replace(self, scene=self._scene_toward(user))

    @cached_property
    def places(self) -> list[Place]:
        """The place of each of the scene's users, under which the terms of its room and cable are kept."""
        return [self.values.place_of(user, self.angle_deg) for user in self.scene.users]

    def true_board(self, board: Hardware, index: int) -> Hardware:
        """A board of the array with this index, with the model's flaws on top of any that it has."""
        if self.scene.arrays[index].name not in self.values.arrays:
            return board
        if board.flaws is None:
            delay_s, kernels = np.zeros((board.grid.sides, board.grid.group_count)), np.zeros((2, REACH + 1, REACH + 1))
            board = replace(board, flaws=Flaws(self.scene.band.center_hz, np.ones(board.gain.shape), delay_s, kernels))
        for kind in self.kinds:
            board = kind.on_board(board, self, index)
        return board

    @cached_property
    def true_boards(self) -> dict[int, Hardware]:
        """The boards with their own flaws, which hold toward every place."""
        return {index: self.true_board(board, index) for index, board in self.boards.items()}

    def room(self, index: int, place: Place, scene: Scene) -> Room:
        """The room between the surface that is the array with this index, and the place of a scene's only user."""
        return Room(self, index, place, scene)

    def board_in(self, index: int, rooms: Sequence[Room] = ()) -> Hardware:
        """A true board; for a surface, with these rooms on its ways to the users."""
        board = self.true_boards[index]
        return replace(board, room=Rooms(self, index, rooms)) if index and board.flaws is not None else board

    def hardware(self, index: int) -> Hardware:
        """A true board, as it acts toward the scene's users."""
        places = enumerate(self.places if index and self.values else ())
        return self.board_in(index, [self.room(index, place, self._scene_toward(user)) for user, place in places])

    def coded(self, index: int, codes: Codes) -> Coded:
        return Coded(self.hardware(index), codes)

    def _cable_exponent(self, place: Place, chain: int, frequencies_hz: Array) -> Array:
        exponents = (kind.on_cable(self, place, chain, frequencies_hz) for kind in self.kinds)
        return np.asarray(sum(exponents, np.zeros(len(frequencies_hz), complex)))

    def cable(self, user: int, chain: int, frequencies_hz: Array) -> Array:
        """The gain (M,) of the cables and the instrument: a reading, divided by the field that arrives."""
        return np.asarray(np.exp(self._cable_exponent(self.places[user], chain, frequencies_hz)))

    def cable_in_run(self, batch: Batch) -> Array:
        """The same gain (M, P) for each reading of a batch, with what its run has of its own."""
        steady = self._cable_exponent(batch.place, batch.geometry.chain, batch.frequencies_hz)[:, None]
        exponent = sum((kind.on_run(self, batch) for kind in self.kinds), steady)
        return np.broadcast_to(np.exp(exponent), batch.measured.T.shape)

    def read(self, arrived: Array, user: int, chain: int, frequencies_hz: Array) -> Array:
        """What an instrument shows, for the field (..., M) that arrives at a user from a chain."""
        if (unknown := power_at_new_place(self, user, frequencies_hz)).any():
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
