"""One path of a bench: from one chain, through one surface, to one user."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import InputError
from sim.basics import Point
from sim.channel.model import search_channel
from sim.channel.sight import path_gain
from sim.model.hardware import Coded, Hardware
from sim.optimise.focus import Plan, focus, focus_bs, focus_surface
from sim.quantize.aware import round_aware
from sim.quantize.nearest import shifted_into_range
from sim.rates import Objective
from sim.scene import Scene
from sim.settings import ArraySettings, Response
from sim.threads import one_thread

State = Sequence[Coded | ArraySettings]
"""The base station's chain, then the surface."""


def in_focus(scene: Scene, boards: Mapping[int, Hardware]) -> State:
    """A one-path scene in focus, on the codes of `boards`. Other arrays are ideal."""
    ideal, objective = focus(scene, Plan((0,), ((0,),))), Objective.of(scene, "sum-rate")
    arrays = [shifted_into_range(a, boards[i], scene.band.center_hz) if i in boards else a for i, a in enumerate(ideal)]
    with one_thread():
        coded = round_aware(search_channel(scene), arrays, dict(boards), objective)
    return [coded.get(i, a) for i, a in enumerate(arrays)]


@dataclass(frozen=True, eq=False)
class MeasuredPath:
    """The path that a bench's instrument measures, by indices into the bench's scene."""

    bench: Bench
    chain: int
    surface: int
    user: int

    @classmethod
    def of(cls, bench: Bench, surface: str | None = None) -> "MeasuredPath":
        """By default through the surface that reaches the instrument's user best."""
        table, scene = bench.instrument, bench.scene
        if table.user is None and len(scene.users) > 1:
            raise InputError(
                f"{bench.path}: instrument.user is missing",
                "add [instrument], and name the user whose place it takes",
            )
        user, named = bench.users.index(table.user) if table.user else 0, surface or table.surface
        index = [s.name for s in scene.surfaces].index(named) if named else int(path_gain(scene)[:, user].argmax())
        if not scene.reach[index, user]:
            message = f"{bench.path}: {scene.surfaces[index].name} does not radiate toward {bench.users[user]}"
            raise InputError(message, "set instrument.user to a user on its other side")
        return cls(bench, table.chain, index, user)

    @classmethod
    def at(cls, bench: Bench, user: str, position_m: Point | None, chain: int | None) -> "MeasuredPath":
        """The path on which a reading was taken: to a user who stood at a position, from a chain if that is known."""
        bench = bench.listening_at(bench.user_for(user, position_m))
        if position_m not in (None, bench.scene.users[bench.users.index(bench.instrument_user)].position_m):
            users = (
                replace(u, position_m=position_m) if u.name == bench.instrument_user else u for u in bench.scene.users
            )
            bench = replace(bench, scene=replace(bench.scene, users=tuple(users)))
        return cls.of(bench) if chain is None else replace(cls.of(bench), chain=chain)

    @cached_property
    def scene(self) -> Scene:
        scene = self.bench.scene
        user = replace(scene.users[self.user], weight=1.0, uncertainty_m=0.0, limit_w=None)
        bs, channel = replace(scene.bs, rf_chains=1), scene.channel and scene.channel.toward(self.user)
        return replace(scene, bs=bs, surfaces=(scene.surfaces[self.surface],), users=(user,), channel=channel)

    @property
    def boards(self) -> dict[int, str]:
        """The names of the path's arrays that have a board, by their place in a `State`."""
        return {i: array.name for i, array in enumerate(self.scene.arrays) if array.name in self.bench.mounts}

    @property
    def hardware(self) -> dict[int, Hardware]:
        """Those boards as the bench's calibration has them on this path."""
        model, found = self.bench.model.toward(self.user), {}
        for index, name in self.boards.items():
            hardware = model.hardware(self.bench.mounts[name].index)
            found[index] = hardware if index else hardware.chain(self.chain)
        return found

    def registers(self, index: int, codes: Sequence[np.ndarray]) -> bytes:
        """One board's bytes; every chain of the base station gets the same codes."""
        copies = 1 if index else self.bench.scene.bs.rf_chains
        return self.bench.mounts[self.boards[index]].layout.pack(tuple(np.tile(part, copies) for part in codes))

    def images(self, state: State) -> dict[str, bytes]:
        return {
            self.boards[i]: self.registers(i, array.codes) for i, array in enumerate(state) if isinstance(array, Coded)
        }

    def focused(self) -> dict[str, bytes]:
        """The registers that put the path's boards in focus."""
        return self.images(in_focus(self.scene, self.hardware))

    def responses(self, registers: Mapping[str, bytes]) -> list[Response] | None:
        """What each array does with these registers; None if a board's are unknown, or no code of its map."""
        found: list[Response] = list(self.undriven())
        try:
            for name, mount in self.bench.mounts.items():
                if not mount.layout.is_modelled:
                    return None
                found[mount.index] = Coded(self.bench.hardware(name), mount.layout.unpack(registers[name]))
        except (InputError, KeyError):
            return None
        return found

    def undriven(self) -> list[ArraySettings]:
        """What the arrays without a board are taken to do while this path is measured: serve it, or stay dark."""
        scene = self.bench.scene
        surfaces = (
            focus_surface(scene, r, (self.user,) if r == self.surface else ()) for r in range(len(scene.surfaces))
        )
        return [focus_bs(scene, (self.surface,) * scene.bs.rf_chains), *surfaces]
