"""The patterns of a tune: those that it measures, and the beam that it leaves."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from risctl.bench.model import Bench
from risctl.bench.mounts import Mount
from risctl.errors import InputError
from risctl.files.readings import Reading
from risctl.planning.path import MeasuredPath
from sim.basics import Array
from sim.channel.model import search_channel
from sim.learning.probing import Probes, opposites, pattern_near, probe_power, steering_control
from sim.model.hardware import Coded, Codes, chain_codes
from sim.model.values import Term
from sim.optimise.focus import focus_bs, focus_surface
from sim.quantize.aware import round_aware
from sim.quantize.nearest import round_nearest, shifted_into_range
from sim.rates import Objective
from sim.settings import ArraySettings
from sim.threads import one_thread

Pattern = Mapping[str, bytes]
Read = Callable[[Pattern], Sequence[Reading]]
_FLIPPED_SHARE = 0.25
"""A surface that is not probed shows the opposite of its focus in this share of the patterns."""


@dataclass(frozen=True, eq=False)
class Target:
    """One side of a surface, or one chain of the base station, and the `path` on which an instrument hears it."""

    mount: Mount
    path: MeasuredPath

    @property
    def side(self) -> int:
        return int(self.path.scene.sides[0, 0]) if self.mount.index else 0

    @property
    def own(self) -> Term:
        """The owner of its terms."""
        return Term("", self.mount.name, self.side if self.mount.index else self.path.chain)

    @property
    def user(self) -> str:
        return self.path.bench.users[self.path.user]

    @cached_property
    def focused(self) -> dict[str, bytes]:
        """The registers that put the boards of its path in focus."""
        return self.path.focused()

    def probes(self, sides: Sequence[int] = (), base: ArraySettings | None = None) -> Probes:
        """Of this side alone, starting from its focus; or of these `sides`, starting from some settings."""
        hardware, center_hz = self.mount.hardware, self.path.scene.band.center_hz
        codes = (
            self.mount.layout.unpack(self.focused[self.mount.name])
            if base is None
            else round_nearest(base, hardware, center_hz).codes
        )
        return Probes(Coded(hardware, codes), sides or [self.side], center_hz)

    @property
    def slot_count(self) -> int:
        """The phases that it can set apart from each other."""
        hardware = self.mount.hardware if self.mount.index else self.mount.hardware.chain(0)
        return 0 if (number := steering_control(hardware, self.side)) is None else len(hardware.controls[number].stuck)

    def both_ways(self) -> tuple[bytes, bytes]:
        """The registers of its focus, and of the same beam in opposite phase."""
        layout, hardware = self.mount.layout, self.mount.hardware
        codes = list(layout.unpack(focus := self.focused[self.mount.name]))
        if (number := steering_control(hardware, self.side)) is not None:
            table = hardware.controls[number].factor(np.array([self.path.scene.band.center_hz]))[self.side, 0]
            codes[number] = opposites(table, codes[number])
        return focus, layout.pack(tuple(codes))

    def best(self, bench: Bench, held: Pattern) -> dict[str, bytes]:
        """Its strongest beam by a bench's calibration, while the other boards hold these registers or their focus."""
        path, index, registers = replace(self.path, bench=bench), self.mount.index, {**self.focused, **held}
        model = bench.model.toward(path.user)
        scene = replace(model.scene, bs=path.scene.bs, users=path.scene.users)
        boards = {m.index: model.hardware(m.index) if m.index else path.hardware[0] for m in bench.mounts.values()}
        arrays: list[Coded | ArraySettings] = [focus_bs(scene, (path.surface,)), *path.undriven()[1:]]
        for mount in (bench.mounts[name] for name in registers if name != self.mount.name):
            codes = mount.layout.unpack(registers[mount.name])
            own = codes if mount.index else chain_codes(codes, bench.scene.bs.rf_chains, path.chain)
            arrays[mount.index] = Coded(boards[mount.index], own)
        ideal = arrays[index]
        assert isinstance(ideal, ArraySettings)
        arrays[index] = shifted_into_range(ideal, boards[index], scene.band.center_hz)
        with one_thread():
            found = round_aware(search_channel(scene), arrays, {index: boards[index]}, Objective.of(scene, "sum-rate"))
        return registers | {self.mount.name: path.registers(min(index, 1), found[index].codes)}


class Prober:
    """Varies all controls of some `targets` at once. The other boards on their paths stay in focus.

    Each of the `others`, the further surfaces that reach the targets' users, now and then shows the opposite of its
    own focus. That tells it from the static path, and gives its phase against the targets.
    """

    def __init__(self, bench: Bench, targets: Sequence[Target]) -> None:
        bench.need_geometry("tuning")
        bench.need_free_codes("tuning", bench.boards)
        self._bench, self.targets, first = bench, targets, targets[0]
        for target in (target for target in targets if target.slot_count < 2):
            message = f"{target.mount.name} has no phase to set for each of several elements"
            raise InputError(message, "tune another array with --array")
        self.focused = {name: data for target in reversed(targets) for name, data in target.focused.items()}
        self._surfaces = {target.mount.name: target for target in targets if target.mount.index}
        self.others = {
            mount.name: Target(mount, MeasuredPath.of(first.path.bench, mount.name)).both_ways()
            for mount in bench.mounts.values()
            if self._surfaces and mount.index and mount.name not in self._surfaces
            if bench.scene.reach[mount.surface_index, first.path.user]
        }
        self.boards = [name for name in bench.boards if name in self.focused or name in self.others]

    @cached_property
    def _probes(self) -> dict[str, Probes]:
        """By each probed board's name. A surface whose two sides are probed shares its energy between them."""
        probes = {}
        for name, target in {target.mount.name: target for target in self.targets}.items():
            own = [one for one in self.targets if one.mount.index and one.mount.name == name]
            shared = focus_surface(self._bench.scene, target.path.surface, tuple(one.path.user for one in own))
            probes[name] = target.probes([one.side for one in own], shared) if len(own) > 1 else target.probes()
        return probes

    @property
    def slot_count(self) -> int:
        """The phases that one user's readings must tell apart: those of all surfaces together, or of one chain."""
        chains = (target.slot_count for target in self.targets if not target.mount.index)
        return max([sum(target.slot_count for target in self._surfaces.values()), *chains])

    @property
    def delay_bits(self) -> int:
        """The bits of the delay lines that go with those phases."""
        chains = 1 if self._surfaces else self._bench.scene.bs.rf_chains
        return sum(self._probes[name].delay_bits for name in self._surfaces or self._probes) // chains

    def _beams(self) -> list[Array]:
        """The base station's weights for each turn, in which each chain aims at another of the probed surfaces."""
        scene, lit = self._bench.scene, [target.path.surface for target in self._surfaces.values()]
        flaws, center_hz = self._bench.hardware(scene.bs.name).flaws, np.array([scene.band.center_hz])
        aims = (
            tuple(lit[(turn + chain) % len(lit)] for chain in range(scene.bs.rf_chains)) for turn in range(len(lit))
        )
        known = 1 if flaws is None else np.exp(-1j * np.angle(flaws.gain[0]))
        return [focus_bs(scene, own).weights(center_hz).outer[0, 0] * known for own in aims]

    def _pattern(self, codes: Mapping[str, Codes], flipped_share: float, rng: np.random.Generator) -> Pattern:
        others = {name: ways[rng.random() < flipped_share] for name, ways in self.others.items()}
        return self.focused | others | {name: self._bench.mounts[name].layout.pack(own) for name, own in codes.items()}

    def _of_chain(self, count: int, rng: np.random.Generator) -> Iterator[Codes]:
        """Hadamard patterns for the antennas, the same on every chain."""
        bs, scene = self._bench.mounts[self._bench.scene.bs.name], self._bench.scene
        focus = chain_codes(bs.layout.unpack(self.focused[bs.name]), scene.bs.rf_chains, 0)
        one = Probes(Coded(bs.hardware.chain(0), focus), [0], scene.band.center_hz)
        return (tuple(np.tile(part, scene.bs.rf_chains) for part in codes) for codes in one.orthogonal(count, rng))

    def _probe_by_phase(self, read: Read, count: int, rng: np.random.Generator) -> None:
        patterns = {
            name: probes.orthogonal(count, rng)
            if name in self._surfaces
            else probes.lighting(self._beams(), count, rng)
            if self._surfaces
            else self._of_chain(count, rng)
            for name, probes in self._probes.items()
        }
        for _ in range(count):
            read(self._pattern({name: next(own) for name, own in patterns.items()}, _FLIPPED_SHARE, rng))

    def _probe_one_by_power(self, target: Target, read: Read, count: int, rng: np.random.Generator) -> None:
        probes, copies = target.probes(), 1 if target.mount.index else self._bench.scene.bs.rf_chains
        (number,) = probes.steering

        def amplitude(steering: Array) -> float:
            registers = target.mount.layout.pack(probes.steered(number, np.tile(steering, copies)))
            readings = read({**self._pattern({}, 0, rng), **target.focused, target.mount.name: registers})
            heard = next(one for one in readings if (one.user, one.chain) == (target.user, target.path.chain))
            return math.sqrt(max(heard.values[0], 0))

        probe_power(amplitude, probes.table(number), target.slot_count, count, rng)

    def _probe_by_power(self, read: Read, count: int, rng: np.random.Generator) -> None:
        """Powers show the cells only against a strong wave, so the targets take turns. At the end, everything moves."""
        has_more = self.others or len(self.targets) > 1 or any(p.has_more_controls for p in self._probes.values())
        moving, slots = count // 4 if has_more else 0, sum(target.slot_count for target in self.targets)
        for target in self.targets:
            self._probe_one_by_power(target, read, (count - moving) * target.slot_count // slots, rng)
        for reach in np.linspace(0, 1.3, moving + 1)[1:]:
            read(self._pattern({name: own.random(reach, True, rng) for name, own in self._probes.items()}, 0.5, rng))

    def probe(self, read: Read, count: int, power_only: bool, rng: np.random.Generator) -> None:
        """Reads this many patterns."""
        (self._probe_by_power if power_only else self._probe_by_phase)(read, count, rng)

    def probe_near(self, read: Read, beam: Pattern, count: int, rng: np.random.Generator) -> None:
        """Reads patterns in which some cells of each probed surface stray from a beam."""
        layouts = {name: self._bench.mounts[name].layout for name in self._surfaces}
        for _ in range(count):
            codes = {name: list(layout.unpack(beam[name])) for name, layout in layouts.items()}
            for name, own in codes.items():
                for number in self._probes[name].steering:
                    own[number] = pattern_near(own[number], len(self._probes[name].table(number)), rng)
            read({**beam, **{name: layouts[name].pack(tuple(own)) for name, own in codes.items()}})
