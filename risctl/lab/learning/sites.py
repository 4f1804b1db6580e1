"""One array's readings, sorted by the place at which they were taken, each place with the bench's model of it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from risctl.bench.model import Bench
from risctl.bench.mounts import Mount
from risctl.files.logs import Series
from risctl.files.patterns import Patterns
from risctl.files.readings import Reading
from risctl.planning.path import MeasuredPath
from risctl.planning.predict import assumed_responses, held_responses, responses_to
from sim.analysis.response import PathResponse, SurfacePath
from sim.basics import Array, Point
from sim.channel.model import ChannelModel
from sim.learning.model import Readings
from sim.quantize.hardware import Codes, Hardware
from sim.scene import Scene
from sim.settings import Response, weights_at

MOST_POINTS = 64


def probe_frequencies(bench: Bench) -> Array:
    return np.unique(bench.scene.thinned(MOST_POINTS).band.frequencies_hz)


def steering_control(mount: Mount, side: int) -> int | None:
    """The finest of the controls that set the phase on this side."""
    shifters = {
        index: (len(control.stuck), control.count)
        for index, (control, placed) in enumerate(zip(mount.hardware.controls, mount.layout.controls, strict=True))
        if control.kind in ("phase", "state") and side in control.sides and control.count > 1
        if placed.field.per != "delay" and not mount.hardware.is_inner(control)
    }
    return max(shifters, key=shifters.__getitem__, default=None)


@dataclass(frozen=True, eq=False)
class Spot:
    """The readings of the array `name` at one place. The `bench` listens there, and its user stands there.

    `measured` (P, M) is S, or its size. `runs` (P,) counts from 0.
    """

    bench: Bench
    name: str
    angle_deg: float
    frequencies_hz: Array
    registers: Mapping[str, Array]
    measured: Array
    runs: Array

    @cached_property
    def path(self) -> MeasuredPath:
        return MeasuredPath.of(self.bench, None if self.name == "bs" else self.name)

    @property
    def mount(self) -> Mount:
        return self.bench.mounts[self.name]

    @cached_property
    def scene(self) -> Scene:
        return self.bench.turned(self.path.surface, self.angle_deg) if self.angle_deg else self.bench.scene

    @cached_property
    def seen_at(self) -> Point:
        """The receiver's place as the surface sees it, if that was turned."""
        surface, user = self.scene.surfaces[self.path.surface], self.scene.users[self.path.user]
        home = self.bench.scene.surfaces[self.path.surface]
        x, y, z = home.position_m + (surface.axes @ np.subtract(user.position_m, surface.position_m)) @ home.axes
        return float(x), float(y), float(z)

    @property
    def side(self) -> int:
        return int(self.scene.sides[self.path.surface, self.path.user]) if self.mount.index else 0

    @cached_property
    def patterns(self) -> Patterns:
        return Patterns(self.bench, self.registers, range(len(self.measured)))

    @cached_property
    def pattern_numbers(self) -> Array:
        known: dict[bytes, int] = {}
        return np.array([known.setdefault(row.tobytes(), len(known)) for row in self.registers[self.name]])

    @cached_property
    def arrays(self) -> list[Response]:
        """What each array does at the first reading."""
        return held_responses(self.path, self.patterns, {}) or assumed_responses(self.path, self.registers)

    def codes(self, name: str, rows: Array) -> Codes:
        """Of the base station, only the measured chain's."""
        codes = self.bench.mounts[name].layout.unpack_many(self.registers[name][rows])
        chains = self.scene.bs.rf_chains
        return tuple(np.split(part, chains, axis=1)[self.path.chain] for part in codes) if name == "bs" else codes

    def predicted(self, rows: Array, m: int) -> Array:
        """As `predict` has it now."""
        patterns = Patterns(self.bench, {name: data[rows] for name, data in self.registers.items()}, range(len(rows)))
        path = replace(self.path, bench=self.bench.off_path()) if self.angle_deg else self.path
        return responses_to(
            path, replace(patterns, bench=path.bench), self.arrays, self.frequencies_hz[[m]], self.scene
        )[:, 0]


class SpotModel:
    """A spot's paths, for a board that is as `hardware` says.

    Of the other surfaces, those that changed during the readings are `others`; the rest are part of what is static.
    """

    def __init__(self, spot: Spot, hardware: Hardware) -> None:
        self.spot, bench, path, frequencies_hz = spot, spot.bench, spot.path, spot.frequencies_hz
        self.control, self.others = steering_control(spot.mount, spot.side) or 0, list[str]()
        self.rest = self.stray_unit = np.zeros(len(frequencies_hz), complex)
        self._others = np.zeros((len(spot.measured), len(frequencies_hz), 0), complex)
        if not spot.mount.index:
            self.through = self._from_chain(hardware.chain(path.chain))
            return
        boards = {spot.mount.index: hardware}
        for name in spot.registers.keys() - {spot.name, "bs"}:
            other = bench.hardware(name)
            boards[bench.mounts[name].index] = replace(other, flaws=other.flaws and replace(other.flaws, stray=None))
        response = PathResponse(spot.scene, spot.arrays, boards, path.user, path.chain, frequencies_hz)
        self.through, self.stray_unit = response.surfaces[spot.mount.index], response.stray_units[spot.mount.index]
        self.rest = response.rest
        for name in sorted(spot.registers.keys() - {spot.name, "bs"}):
            _, first, kind = np.unique(spot.registers[name], True, True, axis=0)
            added = response.surfaces[bench.mounts[name].index].received(spot.codes(name, first))[kind.ravel()]
            if np.abs(added - added[0]).max() > 0.1 * np.abs(added).max():
                self.others.append(name)
                self._others = np.concatenate([self._others, added[..., None]], axis=2)
            else:
                self.rest = self.rest + added.mean(0)

    def _from_chain(self, hardware: Hardware) -> SurfacePath:
        """The base station's antennas are cells that are all lit alike."""
        spot, scene, count = self.spot, self.spot.scene, len(self.spot.frequencies_hz)
        channel, weights = ChannelModel(scene, spot.frequencies_hz), weights_at(spot.arrays, spot.frequencies_hz)
        wanted = np.zeros((count, len(scene.users), scene.bs.rf_chains), complex)
        wanted[:, spot.path.user, spot.path.chain] = np.sqrt(scene.noise_w)
        gram = np.zeros((count, scene.bs.rf_chains, scene.bs.rf_chains))
        by_antenna = channel.pullback(weights, channel.cascades(weights), wanted, gram)[0].outer
        onward = by_antenna.reshape(count, scene.bs.rf_chains, -1)[:, spot.path.chain]
        return SurfacePath(hardware, 0, spot.frequencies_hz, np.ones_like(onward), onward)

    @property
    def unit(self) -> float:
        """About the size of S for a random pattern."""
        m = len(self.rest) // 2
        return float(np.linalg.norm(self.through.arriving[m] * self.through.onward[m]))

    def at(self, rows: Array, m: int, unit: float) -> Readings:
        """In this `unit` of S, and without the readings themselves."""
        codes, through, none = self.spot.codes(self.spot.name, rows), self.through, np.empty(0)
        size, control = np.abs(through.arriving[m]).mean() + 1e-300, through.hardware.controls[self.control]
        paths = (through.incident(codes, m) / size, through.onward[m] * (size / unit), self._others[rows, m] / unit)
        steered = control.spread(control.acting(codes[self.control]))
        return Readings(none, through.states(codes, m), steered, *paths, self.rest[m] / unit, none)


def _held_still(reading: Reading, name: str) -> tuple[object, ...]:
    """What must be the same for all readings of a spot: the base station's state, or for it the surfaces'."""
    return tuple(
        (other, data if "bs" in (name, other) and other != name else None)
        for other, data in sorted(reading.pattern.items())
    )


def _band(bench: Bench, series: Series, reading: Reading) -> Array:
    return series.frequencies_hz if len(series.frequencies_hz) == len(reading.values) else np.array([bench.tone_hz])


def sorted_by_spot(bench: Bench, name: str, series: Iterable[Series]) -> list[Spot]:
    """Readings without a place, or without the array's pattern, are left out."""
    groups: dict[tuple[object, ...], list[tuple[int, Series, Reading]]] = defaultdict(list)
    for number, one in enumerate(series):
        for reading in (r for r in one.readings if r.place_m is not None and name in r.pattern):
            where = (reading.user, reading.place_m, reading.angle_deg or 0.0)
            groups[*where, _band(bench, one, reading).tobytes(), reading.is_trace, _held_still(reading, name)].append(
                (number, one, reading)
            )
    spots = []
    for members in groups.values():
        _, one, first = members[0]
        here = bench.listening_at(first.user)
        if first.place_m != here.scene.users[here.users.index(first.user)].position_m:
            here = here.with_user_at(first.user, first.place_m or ())
        if first.is_trace:
            picked = np.unique(np.linspace(0, len(one.frequencies_hz) - 1, MOST_POINTS).round().astype(int))
            frequencies_hz, measured = one.frequencies_hz[picked], np.array([r.values[picked] for _, _, r in members])
        else:
            frequencies_hz = _band(bench, one, first)
            measured = np.sqrt([np.maximum(r.values, 0) / one.power_w for _, one, r in members])
        registers = {
            array: np.frombuffer(b"".join(r.pattern[array] for _, _, r in members), np.uint8).reshape(len(members), -1)
            for array in first.pattern
            if array in bench.mounts
        }
        runs = np.unique([number for number, _, _ in members], return_inverse=True)[1]
        spots.append(Spot(here, name, first.angle_deg or 0.0, frequencies_hz, registers, measured, runs))
    return spots
