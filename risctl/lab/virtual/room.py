"""The virtual bench: what an instrument would measure, given the mock boards' active registers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from drivers.mock.analyser import AnalyserDevice
from drivers.mock.switch import SwitchDevice
from drivers.mock.wire import Wire
from risctl.bench.calibration.contents import Calibration
from risctl.bench.instruments import command_sets
from risctl.bench.model import Bench
from risctl.bench.mounts import MOCK, Mount, by_array
from risctl.bench.schema import InstrumentTable, SwitchTable
from risctl.maps.schema import Fault
from risctl.planning.path import MeasuredPath, in_focus
from sim.basics import Array
from sim.channel.model import ChannelModel, exact_channel
from sim.channel.walls import Wall, with_walls
from sim.model.bench import BenchModel
from sim.model.hardware import Coded, Hardware
from sim.model.tolerances import Tolerances
from sim.model.values import Place, Term, Values
from sim.scene import Scene
from sim.settings import Response, weights_at

_CACHED_ENTRIES = 1 << 21
_DRIFT_READINGS = 500


def with_mock_switches(tables: Sequence[InstrumentTable], chains: int) -> list[InstrumentTable]:
    """The tables, with a mock switch for each mock instrument that has one, or that could not reach every chain."""
    users, found = [keys.user for keys in tables], []
    for keys in tables:
        switch = keys.switch
        if keys.address == MOCK and switch:
            switch = switch.model_copy(update={"address": MOCK, "settle": 0.0})
        elif keys.address == MOCK and chains > 1 and not keys.reaches_every_chain and users.count(keys.user) == 1:
            switch = SwitchTable(address=MOCK, select=tuple((f"CHAIN {n}",) for n in range(chains)), settle=0)
        found.append(keys.model_copy(update={"switch": switch}))
    return found


def wire_name(bench: Bench, device: str) -> str:
    """The name of the wire to the mock "instrument" or "switch" of a bench's first instrument table."""
    return f"{device} for chain {bench.instrument.chain} at {bench.instrument_user}"


class VirtualBench:
    """The bench with the flaws of its [virtual] table, drawn from its seed. Nothing else sees them."""

    def __init__(self, bench: Bench, registers: Callable[[], Mapping[str, bytes]]) -> None:
        self._bench, self._registers, self._table = bench.calibrated(Calibration()), registers, bench.file.virtual
        user = bench.users.index(bench.instrument_user)  # each instrument has its own noise
        self.chain = bench.instrument.chain
        """The chain that is connected to the instrument now."""
        self._noise = np.random.default_rng([self._table.seed, 0, user, self.chain])
        self._channel = lru_cache(2)(self._channel_at)
        self._last: tuple[object, Array] | None = None
        self._faults: Sequence[Fault] = self._table.faults
        self._offset_m: Sequence[float] = self._table.offset
        self.readings = 0
        """Its clock: drift and motion go by the readings taken, so that a run is the same on any computer."""
        self.turntable_deg: Callable[[], float] = float

    @cached_property
    def path(self) -> MeasuredPath:
        return MeasuredPath.of(self._bench)

    @cached_property
    def focused(self) -> float:
        """The rms size of S when flawless boards are in focus: the reference for `snr` and `leakage`."""
        scene = self.path.scene
        gain = exact_channel(scene, in_focus(scene, self.path.hardware)).gain
        return float(np.sqrt(np.mean(np.abs(gain) ** 2) * scene.noise_w))

    @cached_property
    def scene(self) -> Scene:
        """The scene with each surface where it really is."""
        scene, rng = self._bench.scene, np.random.default_rng([self._table.seed, 1])
        shifts = rng.normal(0, self._table.misplacement / np.sqrt(3), (len(scene.surfaces), 3))
        return replace(
            scene,
            surfaces=tuple(
                replace(s, position_m=tuple(s.position_m + d)) for s, d in zip(scene.surfaces, shifts, strict=True)
            ),
        )

    def _stray(self, rng: np.random.Generator) -> Array:
        """The leakage in units of one element's path."""
        scene, level = self.path.scene, 10 ** ((self._table.leakage or 0) / 20)
        element = abs(ChannelModel(scene.thinned(1)).hops[0].centre[0, 0]) * np.sqrt(scene.noise_w * scene.bs.antennas)
        return np.asarray(level * self.focused / element * np.exp(2j * np.pi * rng.random(1)))

    @cached_property
    def mounts(self) -> dict[str, Mount]:
        """Each board as it is really wired. The faults that are planted on it take the place of its map's."""
        mounts, band, found = self._bench.mounts, self.scene.band, {}
        planted, wirings = by_array(self._faults, mounts), {self.path.scene.surfaces[0].name: self._table.wiring}
        for name, mount in mounts.items():
            faults = planted.get(name, mount.layout.faults)
            # The parts behind a faulty wire are sound, so of all faults the hardware has only its dead cells.
            parts = mount.with_faults([fault for fault in faults if fault.kind == "dead"], band, wirings.get(name))
            found[name] = replace(mount.with_faults(faults, band, wirings.get(name)), hardware=parts.hardware)
        return found

    def plant(self, faults: Sequence[Fault]) -> None:
        """From now on, the boards have these faults in place of those planted so far."""
        self._faults = faults
        for name in ("mounts", "model", "hardware"):
            vars(self).pop(name, None)

    def move(self, user: str, position_m: Sequence[float]) -> None:
        """If the instrument stands at this user, it is now at that position, whatever the bench says."""
        if user == self._bench.instrument_user:
            self._offset_m = tuple(np.subtract(position_m, self.scene.users[self.path.user].position_m))

    @property
    def user_shift_m(self) -> tuple[float, ...]:
        """How far the instrument's user is from its stated place now."""
        return tuple(
            np.add(self._offset_m, np.multiply(self._table.velocity, self.readings * self._table.reading_time))
        )

    def _scene_now(self, shift_m: tuple[float, ...], angle_deg: float) -> Scene:
        scene, turntable = self.scene, self._bench.file.turntable
        if any(shift_m):
            users, user = list(scene.users), scene.users[self.path.user]
            users[self.path.user] = replace(user, position_m=tuple(np.add(user.position_m, shift_m)))
            scene = replace(scene, users=tuple(users))
        return scene.turned(self.path.surface, math.radians(angle_deg), turntable.carries_feed) if turntable else scene

    def _channel_at(
        self, frequencies_hz: tuple[float, ...], shift_m: tuple[float, ...], angle_deg: float
    ) -> ChannelModel:
        scene, frequencies = self._scene_now(shift_m, angle_deg), np.array(frequencies_hz)
        if walls := [Wall(wall.point, wall.normal, wall.loss) for wall in self._table.walls]:
            scene = replace(scene, channel=with_walls(scene, walls, frequencies))
        return ChannelModel(scene, frequencies)

    def _chain_cables(self) -> Values:
        """The delay and the loss of each chain's own cable."""
        bs, table = self.scene.bs, self._table
        rng = np.random.default_rng([table.seed, 3])
        delays_s, gains_db = rng.normal(0, [[table.chain_delay], [table.chain_gain]], (2, bs.rf_chains))
        phases_rad = -2 * np.pi * self.scene.band.center_hz * delays_s
        terms = {"chain_gain": gains_db * np.log(10) / 20, "chain_phase": phases_rad, "chain_delay": delays_s}
        return Values({Term(key, bs.name, at): own[[at]] for key, own in terms.items() for at in range(bs.rf_chains)})

    @cached_property
    def model(self) -> BenchModel:
        """The bench as it really is, but for its walls and for where the receiver and the turntable are now."""
        table, values = self._table, Values()
        lines = (table.delay_step_error, table.delay_bit_error, table.delay_loss)
        states = (table.state_error, table.split_phase)
        tolerances = Tolerances(table.phase_error, table.gain_error, table.delay_error, table.dead, *lines, *states)
        for name, mount in self.mounts.items():
            rng = np.random.default_rng([table.seed, 2, mount.index])
            values |= tolerances.draw(mount.hardware, name, self.scene.band.center_hz, rng)
            if table.leakage is not None and mount.index == self.path.surface + 1:
                values[Term("stray", name, place=Place(None, None, self._bench.instrument_user))] = self._stray(rng)
            if table.coupling is not None and mount.index:
                strength = np.array([10 ** (table.coupling / 20) * np.exp(1j * table.coupling_phase)])
                values |= {Term("coupling", name, side): strength for side in (0, 1)}
        if self.scene.bs.name in self.mounts:
            values |= self._chain_cables()
        return BenchModel(self.scene, {mount.index: mount.hardware for mount in self.mounts.values()}, values)

    @cached_property
    def hardware(self) -> dict[str, Hardware]:
        """Each board as it really is."""
        return {name: self.model.hardware(mount.index) for name, mount in self.mounts.items()}

    @cached_property
    def _undriven(self) -> list[Response]:
        return list(self.path.undriven())

    def truth(self, frequencies_hz: Array, registers: Mapping[str, bytes] | None = None) -> Array:
        """S without noise, from the chain that is connected. The other chains and the repeats cost no new sum."""
        registers, now = dict(registers or self._registers()), (self.user_shift_m, self.turntable_deg())
        state = (self.model, frequencies_hz.tobytes(), registers, now)
        if self._last is None or self._last[0] != state:
            self._last = state, self._from_each_chain(frequencies_hz, registers, now)
        return self._last[1][:, self.chain].copy()

    def _from_each_chain(
        self, frequencies_hz: Array, registers: Mapping[str, bytes], now: tuple[tuple[float, ...], float]
    ) -> Array:
        """S (M, chains). A content that is no code, as after power-on, acts as the first code."""
        responses = list(self._undriven)
        for name, data in registers.items():
            mount = self.mounts[name]
            written = ((p, p.field.codes_of(mount.layout.contents(data, p))) for p in mount.layout.controls)
            codes = (placed.acting(np.maximum(own, 0)) for placed, own in written)
            responses[mount.index] = Coded(self.hardware[name], tuple(codes))
        size = sum(array.grid.size for array in self.scene.arrays)
        if self._table.walls or len(frequencies_hz) * size * len(self.scene.users) <= _CACHED_ENTRIES:
            effective = self._channel(tuple(frequencies_hz), *now).effective(weights_at(responses, frequencies_hz))
        else:
            effective = exact_channel(self._scene_now(*now), responses, frequencies_hz)
        return np.asarray(effective.gain[:, self.path.user] * np.sqrt(self.scene.noise_w))

    def trace(self, frequencies_hz: Array) -> Array:
        """One reading of S, through cables that drift, with independent noise on every point."""
        values = self.truth(frequencies_hz) * np.exp(1j * self._table.drift * self.readings / _DRIFT_READINGS)
        self.readings += 1
        if self._table.snr is None:
            return np.asarray(values)
        spread = self.focused * 10 ** (-self._table.snr / 20) / np.sqrt(2)
        return np.asarray(values + self._noise.normal(0, spread, 2 * len(frequencies_hz)).view(complex))

    def power_w(self) -> float:
        """The received power of a tone at the centre frequency; the noise adds before the detector."""
        return float(self.scene.power_w * abs(self.trace(np.array([self._bench.tone_hz]))[0]) ** 2)

    def device(self) -> AnalyserDevice:
        table = self._bench.instrument
        candidates = command_sets(table, self._bench.path)
        commands = candidates[-1] if candidates[0].reads == "power" else candidates[0]
        ports = [commands.parameters.get(parameter, parameter) for parameter in table.parameter]

        def trace(frequencies_hz: Array) -> Array:
            if len(set(ports)) > 1 and table.switch is None:
                self.chain = ports.index(device.values["parameter"])
            return self.trace(frequencies_hz)

        device = AnalyserDevice(commands, trace, self.power_w, table.setup)
        return device

    def wires(self) -> dict[str, Wire]:
        """The wires to a mock of the instrument and, if it has one, of its switch, each under its `wire_name`."""
        wires = {wire_name(self._bench, "instrument"): Wire(self.device())}
        if keys := self._bench.instrument.switch:
            switch = SwitchDevice(keys.select, partial(setattr, self, "chain"), keys.ack, keys.terminator)
            wires[wire_name(self._bench, "switch")] = Wire(switch)
        return wires
