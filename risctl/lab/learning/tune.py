"""Calibration over the air: probe one array, fit its flaws, and keep the result only if it measures better."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from drivers.errors import DriverError
from risctl.bench.calibration import ArrayCalibration, Calibration
from risctl.bench.model import Bench
from risctl.display import Shown, Summary
from risctl.errors import InputError
from risctl.lab.learning.tuned_array import TunedArray, probe_frequencies
from risctl.lab.measuring.contrast import made_for
from risctl.lab.measuring.engine import experiment
from risctl.lab.measuring.instruments import Reader
from risctl.lab.measuring.recording import Plan
from risctl.maps.schema import WiringTable
from risctl.parsing.text import PathLike, check_output
from risctl.planning.path import State, in_focus
from risctl.progress import Progress
from sim.analysis.fitting import Fit, find_wiring, fit_flaws
from sim.analysis.probing import Probe, probe_orthogonal, probe_power, sweeps_needed
from sim.basics import Array
from sim.quantize.hardware import Coded
from sim.threads import one_thread

_REPEATS = 4
_CHECKS = 3 * _REPEATS
_MOST_VARIANCE = 0.5
_LEAST_MARGIN_DB, _MOST_MARGIN_DB = 0.1, 0.5
_NOISY_DB = 1.0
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
    echoes: bool
    """Whether the path has more than the stated line of sight. That part is kept for this user's place only."""
    wiring: str
    """The board's true wiring in words, if its map has another; `layout_lines` would mend the map."""
    layout_lines: list[str]
    other_wirings: list[str]
    """Those that this geometry cannot tell from `wiring`."""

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
        if self.echoes:
            notes.append("Echoes, or an error of position, were found; they count for this user's place only.")
        if self.wiring:
            notes.append(f"The board is wired {self.wiring}, which is not what its map says. These lines mend the map:")
            notes += [f"  {line}" for line in self.layout_lines]
            notes += ["Until then, the calibration corrects it."] * self.kept
        if self.other_wirings:
            notes.append(f"This place cannot rule out the wiring {'; or '.join(self.other_wirings)}.")
            notes.append("To be sure, tune again with the receiver further from the mirror direction, aside and up.")
        if not self.kept:
            notes.append(f"Not kept, since {self.reason}. The boards and the calibration are as before.")
        summary = Summary(
            f"Tuning {self.array}",
            ["state", f"measured ({self.unit})"],
            [[k, f"{v:.2f}"] for k, v in levels.items()],
            notes,
        )
        return [summary]


def _budget(count: int, power_only: bool, readings: int | None) -> int:
    """The number of patterns."""
    if not power_only:
        order = sweeps_needed(count)
        if readings is not None and not order <= readings <= 64 * order + _CHECKS:
            raise InputError(f"{readings} readings do not suit {count} elements", f"give {order} to {64 * order}")
        return order * ((readings or order) // order)
    if count > _MOST_POWER_ELEMENTS:
        raise InputError(
            f"tuning by power alone is limited to {_MOST_POWER_ELEMENTS} elements", "use a network analyser"
        )
    if readings is not None and not 2 * count + _CHECKS <= readings <= 64 * count:
        raise InputError(
            f"{readings} readings do not suit {count} elements", f"give {2 * count + _CHECKS} to {64 * count}"
        )
    return max((readings or 8 * count) - _CHECKS, 2 * count)


@dataclass(frozen=True, eq=False)
class _Findings:
    """`wiring` is set where the board is wired otherwise than its map says; `alike` would fit the readings as well."""

    fit: Fit
    entry: ArrayCalibration
    wiring: WiringTable | None
    alike: list[str]


def _estimate(target: TunedArray, state: State, probe: Probe, power_only: bool, patterns: int, seed: int) -> _Findings:
    bench, rng, slots = target.path.bench, np.random.default_rng(seed), target.slots
    center_hz = bench.scene.band.center_hz
    frequencies = np.array([center_hz]) if power_only else probe_frequencies(bench)
    expected = target.expected(state, frequencies)
    if power_only:
        estimate = probe_power(
            lambda codes: _powers(probe(codes)).mean(keepdims=True),
            expected.table[0],
            expected.shares[0],
            patterns,
            rng,
        )
    else:
        estimate = probe_orthogonal(probe, expected.table, slots.size, rng, patterns // sweeps_needed(slots.size))
    if not np.median(np.abs(estimate.elements)) > 1e-9 * np.abs(estimate.static).max():
        message = f"the readings do not follow the patterns on {target.mount.name}"
        raise DriverError(message, "check the cables and instrument.parameter")
    wirings, orders = zip(*target.wirings(), strict=True)
    chosen, estimate, alike = find_wiring(estimate, expected.shares, slots.shape, orders)
    fit = fit_flaws(slots, estimate, expected.shares, frequencies - center_hz, in_room=bool(target.index))
    entry = target.entry(fit, frequencies, (fit.static - expected.direct) / expected.stray_unit, wirings[chosen])
    doubts = [(wirings[at] or target.mount.layout.map.file.layout).in_words() for at in alike]
    return _Findings(fit, entry, wirings[chosen], doubts)


def _powers(reading: Array) -> Array:
    return np.abs(reading) ** 2 if np.iscomplexobj(reading) else reading * 1e3


def _level(readings: list[Array]) -> float:
    return float(10 * np.log10(np.mean([_powers(reading) for reading in readings]) + 1e-30))


def _objection(fit: Fit, patterns: int, found: list[Array], before: list[Array], after: list[Array]) -> str:
    """Why the result must not be kept, if so. A level is worse only by more than its repeats scatter."""
    needed = patterns * 2 ** math.ceil(math.log2(np.clip(fit.variance / 0.2, 2, 8))) + _CHECKS
    noisy = (
        "the readings are too noisy to show one element's share; "
        f"raise the power, narrow if_bandwidth, or take more with --readings {needed}"
    )
    if fit.variance > _MOST_VARIANCE:
        return noisy
    scatter_db = np.mean([np.var([_level([one]) for one in repeats], ddof=1) for repeats in (before, after)]) ** 0.5
    margin_db = float(np.clip(4 * scatter_db * (2 / _REPEATS) ** 0.5, _LEAST_MARGIN_DB, _MOST_MARGIN_DB))
    for name, rival in (("the model's beam", before), ("the state that was found", found)):
        if (worse := _level(rival) - _level(after)) > margin_db:
            remedy = "if something moved during the run, run it again; else raise instrument.settle"
            return f"it measures {worse:.2f} dB worse than {name}; {noisy if scatter_db > _NOISY_DB else remedy}"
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
    user: str | None = None,
    resume: bool = True,
    check_lag: bool = True,
) -> Tuning:
    """Calibrate one side of a surface, or one chain of `bs`, on the path to the instrument's user.

    By default an analyser takes at most 2N + 12 `readings`, and power alone 8N. The calibration
    goes to `output`, by default the file that the bench loads. A run that fails restores the boards.
    """
    target = TunedArray.of(bench.listening_at(user), array)
    path, name = target.path, target.mount.name
    to_file = save and (output or bench.has_file or bench.file.calibration)
    destination = _check_destination(bench, output) if to_file else None
    state = in_focus(path.scene, path.hardware)
    base = state[target.index]
    assert isinstance(base, Coded)
    frequencies = np.array([bench.scene.band.center_hz]) if power_only else probe_frequencies(bench)
    arguments = {"array": name, "power_only": power_only, "readings": readings, "seed": seed}
    plan = Plan("tune", frequencies, list(path.boards.values()), arguments, resumable=resume, check_lag=check_lag)
    with experiment(path.bench, plan, reader, progress) as engine:

        def measured(images: dict[str, bytes]) -> list[Array]:
            return [engine.read(images, fresh=True) for _ in range(_REPEATS)]

        engine.check_lag(lambda: made_for(path.bench, [name]))
        found = measured({})
        power_only = power_only or not np.iscomplexobj(found[0])
        patterns = _budget(target.slots.size, power_only, readings)
        engine.total = patterns + _CHECKS

        def probe(codes: Array) -> Array:
            pattern = [codes if i == target.control else part for i, part in enumerate(base.codes)]
            return engine.read({name: path.registers(target.index, pattern)})

        before = measured(path.images(state))
        with one_thread():
            findings = _estimate(target, state, probe, power_only, patterns, seed)
        entry = findings.entry
        tuned = replace(path, bench=path.bench.calibrated(Calibration({**bench.calibration.arrays, name: entry})))
        after = measured(tuned.images(in_focus(path.scene, {target.index: tuned.hardware[target.index]}, state)))
        if not (reason := _objection(findings.fit, patterns, found, before, after)):
            if len(bench.scene.surfaces) > 1:  # the static part holds the other surfaces' present patterns
                entry = replace(entry, stray={})
            bench = bench.calibrated(Calibration({**bench.calibration.arrays, name: entry}))
            if destination:
                bench.calibration.save(destination)
            engine.boards.keep()
    cols, offset = base.hardware.grid.shape[1], 0 if target.index else path.chain
    wiring = findings.wiring
    return Tuning(
        array=name,
        found_db=_level(found),
        before_db=_level(before),
        after_db=_level(after),
        unit="dB" if np.iscomplexobj(found[0]) else "dBm",
        kept=not reason,
        reason=reason,
        readings=engine.taken,
        dead=[
            (int(n) // cols + offset, int(n) % cols) for n in np.flatnonzero(target.varied.spread(findings.fit.dead))
        ],
        delay_errors_s=findings.fit.delay_s.tolist() if target.slots.has_delays and not power_only else [],
        bench=bench,
        echoes=findings.fit.path_gain is not None,
        wiring=wiring.in_words() if wiring else "",
        layout_lines=wiring.lines() if wiring else [],
        other_wirings=findings.alike,
    )
