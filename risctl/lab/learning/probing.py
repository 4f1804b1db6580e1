"""The patterns of `tune`: those that it measures, and the beam that it leaves."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.lab.learning.sites import probe_frequencies, steering_control
from risctl.planning.path import MeasuredPath, in_focus
from sim.analysis.response import PathResponse
from sim.basics import Array
from sim.learning.probing import opposites, orthogonal_patterns, patterns_near, probe_power
from sim.quantize.hardware import Coded, Hardware

Read = Callable[[Mapping[str, bytes]], Array]


class Prober:
    """Varies the finest phase control of one array, on the path to the instrument's user. All else stays in focus.

    Each of the `others`, the further surfaces that reach that user, goes back and forth between its own focus and the
    opposite. That tells it from the static path, and gives its phase against this array.
    """

    def __init__(self, bench: Bench, name: str | None) -> None:
        bench.need_geometry("tuning")
        if name is None and len(bench.mounts) > 1:
            name = MeasuredPath.of(bench).scene.surfaces[0].name
        self.mount = mount = bench.mount(name)
        bench.need_free_codes("tuning", bench.boards)
        self.path = path = MeasuredPath.of(bench, mount.name if mount.index else None)
        self._index, self._side = min(mount.index, 1), int(path.scene.sides[0, 0]) if mount.index else 0
        control = steering_control(mount, self._side)
        if control is None or len(path.hardware[self._index].controls[control].stuck) < 2:
            message = f"{mount.name} has no phase to set for each of several elements"
            raise InputError(message, "tune another array with --array")
        self._control, self.varied = control, path.hardware[self._index].controls[control]
        self._state, self.slot_count = in_focus(path.scene, path.hardware), len(self.varied.stuck)
        self.focused = path.images(self._state)
        self.others = {
            other.name: self._both_ways(MeasuredPath.of(bench, other.name))
            for other in bench.mounts.values()
            if mount.index and other.index not in (0, mount.index) and bench.scene.reach[other.surface_index, path.user]
        }
        self.boards = [*path.boards.values(), *self.others]

    def _table(self, hardware: Hardware, control: int, side: int) -> Array:
        return np.asarray(hardware.controls[control].factor(np.array([self.path.scene.band.center_hz]))[side, 0])

    def _both_ways(self, path: MeasuredPath) -> tuple[bytes, bytes]:
        coded, side = in_focus(path.scene, {1: path.hardware[1]})[1], int(path.scene.sides[0, 0])
        assert isinstance(coded, Coded)
        codes, control = list(coded.codes), steering_control(path.bench.mounts[path.boards[1]], side)
        if control is not None:
            codes[control] = opposites(self._table(coded.hardware, control, side), codes[control])
        return path.registers(1, coded.codes), path.registers(1, codes)

    def probe(self, read: Read, count: int, power_only: bool, rng: np.random.Generator) -> None:
        base = self._state[self._index]
        assert isinstance(base, Coded)
        table = self._table(base.hardware, self._control, self._side)

        def shown(codes: Array) -> Array:
            parts = [codes if index == self._control else part for index, part in enumerate(base.codes)]
            others = {name: ways[rng.integers(2)] for name, ways in self.others.items()}
            return read(self.focused | others | {self.mount.name: self.path.registers(self._index, parts)})

        if power_only:
            probe_power(lambda codes: math.sqrt(max(shown(codes)[0], 0)), table, self.slot_count, count, rng)
            return
        for codes in orthogonal_patterns(table, self.slot_count, count, rng):
            shown(codes)

    def probe_near(self, read: Read, beam: Mapping[str, bytes], count: int, rng: np.random.Generator) -> None:
        parts = list(self.mount.layout.unpack(beam[self.mount.name]))
        for codes in patterns_near(parts[self._control], self.varied.count, count, rng):
            parts[self._control] = codes
            read({**beam, self.mount.name: self.mount.layout.pack(tuple(parts))})

    def _with_others(self, path: MeasuredPath, held: Mapping[str, bytes]) -> Hardware:
        """The board on this path, with all that the other surfaces add counted as its stray path."""
        hardware, index = path.hardware[self._index], self.mount.index
        arrays = path.responses({**self.focused, **held}) if self.others else None
        if arrays is None or hardware.flaws is None:
            return hardware
        at_hz, boards = probe_frequencies(path.bench), {index: path.bench.hardware(self.mount.name)}
        whole = PathResponse(path.bench.scene, arrays, boards, path.user, path.chain, at_hz)
        alone = PathResponse(path.scene, self._state, {1: self.mount.hardware}, 0, 0, at_hz)
        stray = (whole.rest - alone.rest) / whole.stray_units[index]
        flaws = replace(hardware.flaws, stray_hz=at_hz, stray=stray[None], echo=hardware.flaws.echo_at(at_hz))
        return replace(hardware, flaws=flaws)

    def best(self, bench: Bench, held: Mapping[str, bytes]) -> dict[str, bytes]:
        """The strongest beam by this bench's calibration, while the other surfaces hold these registers."""
        path = replace(self.path, bench=bench)
        state = in_focus(path.scene, {self._index: self._with_others(path, held)}, self._state)
        return {**held, **path.images(state)}
