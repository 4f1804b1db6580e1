"""The array that is being tuned, within its path: what to vary, what the model expects, and what to keep."""

from dataclasses import dataclass, replace

import numpy as np

from risctl.bench.calibration import ArrayCalibration, places
from risctl.bench.model import Bench
from risctl.bench.mounts import Mount
from risctl.errors import InputError
from risctl.maps.layout import Layout
from risctl.maps.schema import WIRINGS, WiringTable
from risctl.maps.tiling import rewired
from risctl.planning.path import MeasuredPath, State
from sim.analysis.fitting import Fit
from sim.basics import Array
from sim.channel.model import ChannelModel, analog_beams
from sim.quantize.hardware import Coded, Control
from sim.scene import Grid
from sim.settings import weights_at

_MOST_POINTS = 64


def probe_frequencies(bench: Bench) -> Array:
    return np.unique(bench.scene.thinned(_MOST_POINTS).band.frequencies_hz)


@dataclass(frozen=True, eq=False)
class Expected:
    """By the map alone: each slot's share (M, slots) without the varied control, and that control's `table` (M, codes).

    `stray_unit` (M,) is a stray path of size 1, and `direct` (M,) the direct path that the bench states.
    """

    shares: Array
    table: Array
    stray_unit: Array
    direct: Array


@dataclass(frozen=True, eq=False)
class TunedArray:
    """`index` is the array's place in a `State`, and `control` that of the control which the patterns vary."""

    path: MeasuredPath
    mount: Mount
    index: int
    side: int
    control: int

    @classmethod
    def of(cls, bench: Bench, name: str | None) -> "TunedArray":
        bench.need_geometry("tuning")
        if name is None and len(bench.mounts) > 1:
            name = MeasuredPath.of(bench).scene.surfaces[0].name
        mount = bench.mount(name)
        bench.need_free_codes("tuning", bench.boards)
        path, hardware = MeasuredPath.of(bench, mount.name if mount.index else None), mount.hardware
        side = int(path.scene.sides[0, 0]) if mount.index else 0
        shifters = {
            index: (len(control.stuck), control.count)
            for index, (control, placed) in enumerate(zip(hardware.controls, mount.layout.controls, strict=True))
            if control.kind in ("phase", "state") and side in control.sides and control.count > 1
            if placed.field.per != "delay" and not hardware.is_inner(control)
        }
        target = cls(path, mount, min(mount.index, 1), side, max(shifters, key=shifters.__getitem__, default=0))
        if not shifters or target.slots.size < 2:
            message = f"{mount.name} has no phase to set for each of several elements"
            raise InputError(message, "tune another array with --array")
        return target

    @property
    def varied(self) -> Control:
        return self.mount.hardware.controls[self.control]

    @property
    def slots(self) -> Grid:
        """The varied control's slots, as a grid of their own: the elements, or the columns or rows."""
        blocks = self.varied.blocks
        return self.path.scene.arrays[self.index].grid if blocks is None else Grid(blocks.groups, (1, 1), 2, False)

    def expected(self, state: State, frequencies_hz: Array) -> Expected:
        coded, scene = state[self.index], self.path.scene
        assert isinstance(coded, Coded)
        plain = Coded(replace(coded.hardware, flaws=None), coded.codes)
        hardware, moved = plain.hardware, plain.hardware.controls[self.control]
        channel = ChannelModel(scene, frequencies_hz)
        weights = weights_at([plain if i == self.index else array for i, array in enumerate(state)], frequencies_hz)
        ones = np.ones((len(frequencies_hz), 1, 1), complex)
        by_outer = channel.pullback(weights, channel.cascades(weights), ones, 0 * ones)[self.index].outer
        others = [c for c in hardware.controls if c is not moved and not hardware.is_inner(c)]
        shares = by_outer * hardware.static(frequencies_hz) * plain.product(frequencies_hz, others)
        table = np.broadcast_to(moved.factor(frequencies_hz)[self.side], (len(frequencies_hz), moved.count))
        hop, beam = channel.hops[0], analog_beams(scene, weights[0])[:, 0]
        direct = np.zeros(len(beam)) if channel.direct is None else (channel.direct[:, 0] * beam).sum(1)
        return Expected(moved.gather(shares[self.side]), table, hop.centre[:, 0] * (hop.aim * beam).sum(1), direct)

    def wirings(self) -> list[tuple[WiringTable | None, Array]]:
        """The bench's wiring first, then each other regular one. Each has the present slot that its slots would be."""
        if not self.index:
            return [(None, np.arange(self.slots.size))]
        layout, found = self.mount.layout, {}

        def first_bits(of: Layout) -> Array:
            return np.asarray(of.controls[self.control].stream[:, 0])

        rank = np.argsort(first_bits(layout))
        entry = self.path.bench.calibration.arrays.get(self.mount.name)
        found[tuple(range(len(rank)))] = entry.wiring if entry else None
        for keys in sorted(WIRINGS, key=lambda keys: sum(value in (True, "columns") for value in keys.values())):
            wiring = WiringTable.model_validate(keys)
            other = rewired(layout.written or layout, wiring)
            order = rank[np.argsort(np.argsort(first_bits(other)))]
            found.setdefault(tuple(order.tolist()), None if other.map_id == layout.map_id else wiring)
        return [(wiring, np.array(order)) for order, wiring in found.items()]

    def entry(self, fit: Fit, frequencies_hz: Array, stray: Array, wiring: WiringTable | None) -> ArrayCalibration:
        """The array's calibration with this side or chain replaced, or joined by a measurement from another place."""
        bench, grid, user = self.path.bench, self.mount.layout.grid, self.path.scene.users[0]
        scene, old, stray_hz = bench.scene, bench.calibration.arrays.get(self.mount.name), probe_frequencies(bench)
        shape, here = (grid.sides, *grid.shape), places(scene, self.mount.index)
        if old is None or old.wiring != wiring:
            ones, zeros = np.ones(shape, complex), np.zeros((grid.sides, *grid.groups))
            old = ArrayCalibration(
                self.mount.layout.map_id, scene.band.center_hz, here, ones, zeros, stray_hz, {}, False
            )
        gain, delay_s = old.gain.copy(), old.delay_s.copy()
        precision = np.zeros(shape) if old.precision is None else old.precision.copy()
        part = (self.side,) if self.index else (0, self.path.chain)
        new, weight = (self.varied.spread(values).reshape(gain[part].shape) for values in (fit.gain, fit.precision))
        surface = scene.surfaces[self.path.surface]
        elsewhere = [
            at
            for at in old.users_m.values()
            if surface.side_of(tuple(at)) == self.side and not np.allclose(at, user.position_m)
        ]
        if self.index and elsewhere and precision[part].any():
            new, weight = _joined(gain[part], precision[part], new, weight), precision[part] + weight
        gain[part], precision[part] = new, weight
        if self.slots.has_delays:
            delay_s[part] = fit.delay_s.reshape(delay_s[part].shape)
        entry = replace(
            old,
            places_m=here,
            gain=gain,
            delay_s=delay_s,
            precision=precision,
            wiring=wiring,
            on_mock=self.mount.is_mock,
        )
        if not self.index:
            return entry
        # Other users' paths stand if they are on the other side, or carry their own gains.
        sides = dict(zip(bench.users, scene.sides[self.path.surface], strict=True))
        kept = [
            name for name in bench.users if name != user.name and (sides[name] != self.side or name in old.path_gain)
        ]
        strays = {name: _on(stray_hz, old.stray_hz, old.stray[name]) for name in kept if name in old.stray}
        gains = {name: _on(stray_hz, old.stray_hz, old.path_gain[name]) for name in kept if name in old.path_gain}
        if fit.path_gain is not None or elsewhere:
            measured = (
                np.broadcast_to(fit.gain, (len(frequencies_hz), len(fit.gain)))
                if fit.path_gain is None
                else fit.path_gain
            )
            gains[user.name] = _on(stray_hz, frequencies_hz, self.varied.spread(measured)).reshape(-1, *grid.shape)
        strays[user.name] = _on(stray_hz, frequencies_hz, stray)
        users_m = {**old.users_m, user.name: np.array(user.position_m)}
        return replace(entry, stray_hz=stray_hz, stray=strays, path_gain=gains, users_m=users_m)


def _on(wanted_hz: Array, known_hz: Array, values: Array) -> Array:
    """Values (F, ...) at other frequencies."""
    return np.apply_along_axis(lambda column: np.interp(wanted_hz, known_hz, column), 0, values)


def _joined(old: Array, old_precision: Array, new: Array, new_precision: Array) -> Array:
    """Two estimates of one board's gains, each with its own common phase. The surer one says whether a cell is dead."""
    old = old * np.exp(1j * np.angle(np.vdot(old, new)))
    mean = (old * old_precision + new * new_precision) / np.maximum(old_precision + new_precision, 1e-300)
    size = (np.abs(old) * old_precision + np.abs(new) * new_precision) / np.maximum(
        old_precision + new_precision, 1e-300
    )
    surer = np.where(old_precision > new_precision, old, new)
    return np.where(old * new == 0, surer, np.where(size > 0, size * np.exp(1j * np.angle(mean)), new))
