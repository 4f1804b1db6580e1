"""The patterns of `tune`: those that it measures, and the beam that it leaves."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.lab.learning.wiring import steering_control
from risctl.planning.path import MeasuredPath, in_focus
from sim.basics import Array
from sim.learning.probing import Probes, opposites, patterns_near, probe_power
from sim.model.flaws import Surroundings
from sim.model.hardware import Coded, Codes
from sim.model.paths import Geometry, Paths

Read = Callable[[Mapping[str, bytes]], Array]
_FLIPPED_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class _AmongOthers:
    """A surface's room, in which all that the other surfaces add counts as its static path."""

    room: Surroundings
    static: Callable[[Array], Array]

    def stray(self, frequencies_hz: Array) -> Array:
        return self.static(frequencies_hz)[:, None]

    def echo(self, frequencies_hz: Array) -> Array | None:
        return self.room.echo(frequencies_hz)

    def warp(self, frequencies_hz: Array) -> Array | None:
        return self.room.warp(frequencies_hz)


class Prober:
    """Varies all controls of one array, on the path to the instrument's user. All else stays in focus.

    Each of the `others`, the further surfaces that reach that user, now and then shows the opposite of its own focus.
    That tells it from the static path, and gives its phase against this array.
    """

    def __init__(self, bench: Bench, name: str | None) -> None:
        bench.need_geometry("tuning")
        if name is None and len(bench.mounts) > 1:
            name = MeasuredPath.of(bench).scene.surfaces[0].name
        self.mount = mount = bench.mount(name)
        bench.need_free_codes("tuning", bench.boards)
        self.path = path = MeasuredPath.of(bench, mount.name if mount.index else None)
        self._index, self.side = min(mount.index, 1), int(path.scene.sides[0, 0]) if mount.index else 0
        control, hardware = (
            steering_control(mount, self.side),
            mount.hardware if mount.index else mount.hardware.chain(path.chain),
        )
        if control is None or len(hardware.controls[control].stuck) < 2:
            message = f"{mount.name} has no phase to set for each of several elements"
            raise InputError(message, "tune another array with --array")
        self._state = in_focus(path.scene, path.hardware)
        base = self._state[self._index]
        assert isinstance(base, Coded)
        self.probes = Probes(Coded(hardware, base.codes), control, self.side, path.scene.band.center_hz)
        self.focused = path.images(self._state)
        self.others = {
            other.name: self._both_ways(MeasuredPath.of(bench, other.name))
            for other in bench.mounts.values()
            if mount.index and other.index not in (0, mount.index) and bench.scene.reach[other.surface_index, path.user]
        }
        self.boards = [*path.boards.values(), *self.others]

    @staticmethod
    def _both_ways(path: MeasuredPath) -> tuple[bytes, bytes]:
        coded, side = in_focus(path.scene, {1: path.hardware[1]})[1], int(path.scene.sides[0, 0])
        assert isinstance(coded, Coded)
        codes, control = list(coded.codes), steering_control(path.bench.mounts[path.boards[1]], side)
        if control is not None:
            table = coded.hardware.controls[control].factor(np.array([path.scene.band.center_hz]))[side, 0]
            codes[control] = opposites(table, codes[control])
        return path.registers(1, coded.codes), path.registers(1, codes)

    def probe(self, read: Read, count: int, power_only: bool, rng: np.random.Generator) -> None:
        """Read `count` patterns. Without phases, most of them keep the other surfaces and the other controls still."""

        def shown(codes: Codes, flipped_share: float = _FLIPPED_SHARE) -> Array:
            others = {name: ways[rng.random() < flipped_share] for name, ways in self.others.items()}
            return read(self.focused | others | {self.mount.name: self.path.registers(self._index, codes)})

        def amplitude(steering: Array) -> float:
            return math.sqrt(max(shown(self.probes.steered(steering), 0)[0], 0))

        probes = self.probes
        if not power_only:
            for codes in probes.patterns(count, rng):
                shown(codes)
            return
        moving = count // 4 if probes.has_more_controls or self.others else 0
        probe_power(amplitude, probes.table, probes.slot_count, count - moving, rng)
        for codes in probes.all_moving(moving, rng):
            shown(codes, 0.5)

    def probe_near(self, read: Read, beam: Mapping[str, bytes], count: int, rng: np.random.Generator) -> None:
        parts, control = list(self.mount.layout.unpack(beam[self.mount.name])), self.probes.steering
        for codes in patterns_near(parts[control], len(self.probes.table), count, rng):
            parts[control] = codes
            read({**beam, self.mount.name: self.mount.layout.pack(tuple(parts))})

    def _static_with_others(self, path: MeasuredPath, held: Mapping[str, bytes], frequencies_hz: Array) -> Array:
        """The field (M,) that comes neither by this surface nor by the direct path, in units of its static path."""
        model, index, mounts = path.bench.model.toward(path.user), self.mount.index, path.bench.mounts
        codes = {
            mounts[name].index: tuple(c[None] for c in mounts[name].layout.unpack(data)) for name, data in held.items()
        }
        geometry = Geometry(model.scene, path.chain, frequencies_hz, path.undriven())
        paths = Paths(geometry, {number: model.hardware(number) for number in codes})
        beam = paths.feed(codes) * paths.cells[0].gain
        own = paths.through(index, paths.passage(index, beam, codes))[:, 0] + (beam[:, 0] * geometry.direct).sum(1)
        return np.asarray((paths.field(codes)[0] - own) / (beam[:, 0] * geometry.stray_units[index]).sum(1))

    def best(self, bench: Bench, held: Mapping[str, bytes]) -> dict[str, bytes]:
        """The strongest beam by this bench's calibration, while the other surfaces hold these registers."""
        path = replace(self.path, bench=bench)
        hardware, state = path.hardware[self._index], list(self._state)
        if self.others and hardware.room is not None:
            registers = {**self.focused, **held}
            room = _AmongOthers(hardware.room, lambda at_hz: self._static_with_others(path, registers, at_hz))
            hardware = replace(hardware, room=room)
        return {**held, **path.images(in_focus(path.scene, {self._index: hardware}, state))}
