"""Calibration over the air: probe one array, fit its flaws, and keep the result only if it measures better."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from drivers.errors import DriverError
from risctl.display import Shown, Summary
from risctl.errors import InputError
from risctl.files.bench import Bench
from risctl.files.calibration import ArrayCalibration, Calibration, places
from risctl.files.mounts import Mount
from risctl.lab.loan import borrowed
from risctl.lab.meter import Reader, open_meter
from risctl.parsing.text import PathLike, check_output
from risctl.planning.path import MeasuredPath, State, in_focus
from risctl.progress import Progress
from sim.analysis.fitting import Fit, fit_flaws
from sim.analysis.probing import probe_orthogonal, probe_power, sweeps_needed
from sim.basics import Array
from sim.channel.model import ChannelModel, analog_beams
from sim.quantize.hardware import Coded, Hardware
from sim.settings import weights_at
from sim.threads import one_thread

_REPEATS = 4
_CHECKS = 3 * _REPEATS
_MOST_VARIANCE = 0.5
_LEAST_MARGIN_DB, _MOST_MARGIN_DB = 0.05, 0.5
_MOST_POINTS = 64
_MOST_POWER_ELEMENTS = 2048


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Shown):
    """Measured levels, in dB of S or in dBm: as `found`, in focus by the model (`before`), and `after` tuning.

    `dead` lists (row, col) of each dead element, and `delay_errors_s` each delay line's error. If `kept`,
    the boards hold the tuned state and `bench` has the calibration; otherwise nothing has changed,
    and `reason` says why.
    """

    array: str
    found_db: float
    before_db: float
    after_db: float
    unit: str
    kept: bool
    reason: str
    readings: int
    dead: list[tuple[int, int]]
    delay_errors_s: list[float]
    bench: Bench = field(repr=False)

    def _brief(self) -> str:
        return f"{self.array} {self.after_db - self.before_db:+.2f} dB, {'kept' if self.kept else 'not kept'}"

    def tables(self) -> list[Summary]:
        levels = {
            "as found": self.found_db,
            "in focus by the model": self.before_db,
            "after tuning": self.after_db,
        }
        notes = [f"Gain from tuning: {self.after_db - self.before_db:+.2f} dB in {self.readings} readings."]
        notes.append(f"Dead elements (row, col): {', '.join(map(str, self.dead)) or 'none'}.")
        if self.delay_errors_s:
            notes.append(f"Largest delay error: {max(map(abs, self.delay_errors_s)) * 1e12:.2f} ps.")
        if not self.kept:
            notes.append(f"Not kept, since {self.reason}. The boards and the calibration are as before.")
        summary = Summary(
            f"Tuning {self.array}",
            ["state", f"measured ({self.unit})"],
            [[k, f"{v:.2f}"] for k, v in levels.items()],
            notes,
        )
        return [summary]


@dataclass(frozen=True, eq=False)
class _Target:
    """The array under test within its path (`index` 0 or 1), and the control that the patterns move."""

    path: MeasuredPath
    mount: Mount
    index: int
    side: int
    control: int

    @classmethod
    def of(cls, bench: Bench, name: str | None) -> "_Target":
        if name is None and len(bench.mounts) > 1:
            name = MeasuredPath.of(bench).scene.surfaces[0].name
        mount = bench.mount(name)
        path, hardware = MeasuredPath.of(bench, mount.name if mount.index else None), mount.hardware
        side = int(path.scene.sides[0, 0]) if mount.index else 0
        shifters = {
            i: c.count
            for i, c in enumerate(hardware.controls)
            if c.kind in ("phase", "state")
            and side in c.sides
            and c.count > 1
            and not (c.blocks or hardware.is_inner(c))
        }
        if not shifters or path.scene.arrays[bool(mount.index)].grid.size < 2:
            raise InputError(
                f"{mount.name} has no phase to set for each of several elements",
                "tune another array with --array",
            )
        return cls(path, mount, min(mount.index, 1), side, max(shifters, key=lambda i: shifters[i]))

    def model(self, state: State, frequencies_hz: Array) -> tuple[Array, Array, Array]:
        """By the map alone: each element's share (M, N) without the moved control, its table, and one stray unit."""
        coded = state[self.index]
        assert isinstance(coded, Coded)
        plain = Coded(replace(coded.hardware, flaws=None), coded.codes)
        hardware, moved = plain.hardware, plain.hardware.controls[self.control]
        channel = ChannelModel(self.path.scene, frequencies_hz)
        weights = weights_at([plain if i == self.index else array for i, array in enumerate(state)], frequencies_hz)
        ones = np.ones((len(frequencies_hz), 1, 1), complex)
        by_outer = channel.pullback(weights, channel.cascades(weights), ones, 0 * ones)[self.index].outer
        others = [c for c in hardware.controls if c is not moved and not hardware.is_inner(c)]
        shares = by_outer * hardware.static(frequencies_hz) * plain.product(frequencies_hz, others)
        table = np.broadcast_to(moved.factor(frequencies_hz)[self.side], (len(frequencies_hz), moved.count))
        hop = channel.hops[0]
        stray_unit = hop.centre[:, 0] * (hop.aim * analog_beams(self.path.scene, weights[0])[:, 0]).sum(1)
        return shares[self.side], table, stray_unit

    def entry(self, fit: Fit, frequencies_hz: Array, stray: Array) -> ArrayCalibration:
        """The array's calibration, with this side or chain replaced."""
        bench, grid = self.path.bench, self.mount.layout.grid
        scene, old = bench.scene, bench.calibration.arrays.get(self.mount.name)
        gain = old.gain.copy() if old else np.ones((grid.sides, *grid.shape), complex)
        delay = old.delay_s.copy() if old else np.zeros((grid.sides, *grid.groups))
        part = (self.side,) if self.index else (0, self.path.chain)
        gain[part], delay[part] = fit.gain.reshape(gain[part].shape), fit.delay_s.reshape(delay[part].shape)
        strays, stray_hz = {}, _probe_frequencies(bench)
        if self.index:
            others = [
                user
                for user, side in zip(bench.users, scene.sides[self.path.surface], strict=True)
                if side != self.side
            ]
            strays = {
                user: np.interp(stray_hz, old.stray_hz, old.stray[user]) for user in others if old and user in old.stray
            }
            strays[bench.users[self.path.user]] = np.interp(stray_hz, frequencies_hz, stray)
        return ArrayCalibration(
            self.mount.layout.map_id,
            scene.band.center_hz,
            places(scene, self.mount.index),
            gain,
            delay,
            stray_hz,
            strays,
            self.mount.is_mock,
        )


def _probe_frequencies(bench: Bench) -> Array:
    return np.unique(bench.scene.thinned(_MOST_POINTS).band.frequencies_hz)


def _budget(count: int, power_only: bool, readings: int | None) -> int:
    """The number of patterns."""
    if not power_only:
        if readings is not None:
            raise InputError("the number of orthogonal patterns is fixed", "leave out --readings, or add --power-only")
        return sweeps_needed(count)
    if count > _MOST_POWER_ELEMENTS:
        raise InputError(
            f"tuning by power alone is limited to {_MOST_POWER_ELEMENTS} elements", "use a network analyser"
        )
    if readings is not None and not 2 * count + _CHECKS <= readings <= 32 * count:
        raise InputError(
            f"{readings} readings do not suit {count} elements", f"give {2 * count + _CHECKS} to {32 * count}"
        )
    return max((readings or 8 * count) - _CHECKS, 2 * count)


def _estimate(
    target: _Target, state: State, probe: Callable[[Array], Array], power_only: bool, patterns: int, seed: int
) -> tuple[Fit, ArrayCalibration]:
    bench, rng = target.path.bench, np.random.default_rng(seed)
    center_hz = bench.scene.band.center_hz
    frequencies = np.array([center_hz]) if power_only else _probe_frequencies(bench)
    shares, table, stray_unit = target.model(state, frequencies)
    with one_thread():
        if power_only:
            estimate = probe_power(
                lambda codes: _powers(probe(codes)).mean(keepdims=True), table[0], shares[0], patterns, rng
            )
        else:
            estimate = probe_orthogonal(probe, table, shares.shape[1], rng)
        if not np.median(np.abs(estimate.elements)) > 1e-9 * np.abs(estimate.static).max():
            raise DriverError(
                f"the readings do not follow the patterns on {target.mount.name}",
                "check the cables and instrument.parameter",
            )
        fit = fit_flaws(target.path.scene.arrays[target.index].grid, estimate, shares, frequencies - center_hz)
    return fit, target.entry(fit, frequencies, fit.static / stray_unit)


def _powers(reading: Array) -> Array:
    return np.abs(reading) ** 2 if np.iscomplexobj(reading) else reading * 1e3


def _level(readings: list[Array]) -> float:
    return float(10 * np.log10(np.mean([_powers(reading) for reading in readings]) + 1e-30))


def _objection(fit: Fit, found: list[Array], before: list[Array], after: list[Array]) -> str:
    """Why the result must not be kept, if so. A level is worse only by more than its repeats scatter."""
    if fit.variance > _MOST_VARIANCE:
        return "the readings are too noisy to tell the elements apart; raise the power, or narrow if_bandwidth"
    scatter_db = float(np.std([_level([reading]) for reading in after], ddof=1))
    margin_db = min(max(3 * scatter_db * (2 / _REPEATS) ** 0.5, _LEAST_MARGIN_DB), _MOST_MARGIN_DB)
    for name, rival in (("the model's beam", before), ("the state that was found", found)):
        if (worse := _level(rival) - _level(after)) > margin_db:
            return f"it measures {worse:.2f} dB worse than {name}"
    return ""


def _check_destination(bench: Bench, output: PathLike | None) -> Path:
    if output is None and bench.file.calibration == "":
        raise InputError(
            f'{bench.path} has calibration = "", so it would not load the result',
            "remove that line, or pass -o FILE",
        )
    destination = Path(output or bench.calibration_path)
    check_output(destination, bench.path, replaces="risctl-calibration/")
    return destination


def tune(
    bench: Bench,
    array: str | None = None,
    *,
    power_only: bool = False,
    reader: Reader | None = None,
    readings: int | None = None,
    output: PathLike | None = None,
    save: bool = True,
    seed: int = 0,
    progress: Progress | None = None,
) -> Tuning:
    """Calibrate one side of a surface, or one chain of `bs`, on the path to the instrument's user.

    An analyser takes at most 2N + 12 sweeps; power alone takes `readings`, by default 8N. The calibration
    goes to `output`, by default the file that the bench loads. A run that fails restores the boards.
    """
    target = _Target.of(bench, array)
    path, name, settle_s = target.path, target.mount.name, bench.instrument.settle
    destination = (
        _check_destination(bench, output) if save and (output or bench.has_file or bench.file.calibration) else None
    )
    count, taken = path.scene.arrays[target.index].grid.size, 0
    state = in_focus(path.scene, path.hardware(bench.calibration))
    base = state[target.index]
    assert isinstance(base, Coded)
    frequencies = np.array([bench.scene.band.center_hz]) if power_only else _probe_frequencies(bench)

    with open_meter(bench, frequencies, reader) as meter, borrowed(bench, list(path.boards.values())) as loan:
        found = [meter() for _ in range(_REPEATS)]
        power_only = power_only or not np.iscomplexobj(found[0])
        patterns = _budget(count, power_only, readings)

        def measured(images: dict[str, bytes]) -> list[Array]:
            loan.show(images, settle_s)
            return [meter() for _ in range(_REPEATS)]

        def probe(codes: Array) -> Array:
            nonlocal taken
            pattern = [codes if i == target.control else part for i, part in enumerate(base.codes)]
            loan.show({name: path.registers(target.index, pattern)}, settle_s)
            taken += 1
            if progress:
                progress(taken, patterns)
            return meter()

        before = measured(path.images(state))
        fit, entry = _estimate(target, state, probe, power_only, patterns, seed)
        calibration = Calibration({**bench.calibration.arrays, name: entry})
        hardware: dict[int, Hardware] = {target.index: path.hardware(calibration)[target.index]}
        after = measured(path.images(in_focus(path.scene, hardware, state)))
        loan.check()
        if not (reason := _objection(fit, found, before, after)):
            if len(bench.scene.surfaces) > 1:  # the static part holds the other surfaces' present patterns
                calibration = Calibration({**calibration.arrays, name: replace(entry, stray={})})
            if destination:
                calibration.save(destination)
            loan.keep()
    cols, offset = base.hardware.grid.shape[1], 0 if target.index else path.chain
    dead = [(int(n) // cols + offset, int(n) % cols) for n in np.flatnonzero(fit.dead)]
    delays = fit.delay_s.tolist() if base.hardware.grid.has_delays and not power_only else []
    unit = "dB" if np.iscomplexobj(found[0]) else "dBm"
    tuned = replace(bench, calibration=calibration) if not reason else bench
    return Tuning(
        name,
        _level(found),
        _level(before),
        _level(after),
        unit,
        not reason,
        reason,
        taken + _CHECKS,
        dead,
        delays,
        tuned,
    )
