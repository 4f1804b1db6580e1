"""Calibration over the air: measure one array, fit it, push the best beam, and keep that only if it measures better."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from drivers.errors import DriverError
from risctl.bench.calibration import Calibration
from risctl.bench.model import Bench
from risctl.display import Shown, Summary
from risctl.errors import InputError
from risctl.files.logs import Series
from risctl.files.readings import mean_level, unit_of
from risctl.lab.learning.estimator import MOST_POWER_CELLS
from risctl.lab.learning.learn import Learnt, learn
from risctl.lab.learning.outcome import destination, saved, wiring_notes
from risctl.lab.learning.probing import Prober
from risctl.lab.learning.sites import probe_frequencies, sorted_by_spot
from risctl.lab.measuring.contrast import made_for
from risctl.lab.measuring.engine import Step, experiment
from risctl.lab.measuring.instruments import Reader
from risctl.lab.measuring.recording import Plan
from risctl.parsing.text import PathLike
from risctl.progress import Progress
from sim.basics import Array
from sim.learning.probing import sweeps_needed

_REPEATS = 2
_CHECKS = 12
"""The readings beside the patterns, unless the check for lag needs more."""
_MOST_VARIANCE, _MOST_ERROR = 0.5, 0.25
_LEAST_MARGIN_DB, _MOST_MARGIN_DB = 0.1, 0.5
_NOISY_DB = 1.0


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
    """The wiring in words that the readings speak for, if the map has another; `layout_lines` would mend the map."""
    layout_lines: list[str]
    other_wirings: list[str]
    """Those that this geometry cannot tell from `wiring`."""
    wiring_applied: bool = False
    """Whether `wiring` is confirmed, and so corrected. Otherwise it is a suspicion."""
    fitted: list[str] = field(default_factory=list)
    held_out_rms_db: float = math.nan
    notes: list[str] = field(default_factory=list)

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
        notes.append(f"Fitted: {', '.join(self.fitted)}; unseen patterns within {self.held_out_rms_db:.2f} dB rms.")
        if self.echoes:
            notes.append("Echoes, or an error of position, were found; they count for this user's place only.")
        notes += self.notes
        if not self.kept:
            notes.append(f"Not kept, since {self.reason}. The boards and the calibration are as before.")
        summary = Summary(
            f"Tuning {self.array}",
            ["state", f"measured ({self.unit})"],
            [[k, f"{v:.2f}"] for k, v in levels.items()],
            notes,
        )
        return [summary]


def _patterns(count: int, power_only: bool, readings: int | None, spent: int) -> int:
    """How many there is room for, when `spent` readings go to the checks."""
    if power_only and count > MOST_POWER_CELLS:
        raise InputError(f"tuning by power alone is limited to {MOST_POWER_CELLS} elements", "use a network analyser")
    order = sweeps_needed(count)
    least, most = (2 * count + _CHECKS, 64 * count) if power_only else (order, 64 * order + _CHECKS)
    if readings is not None and not least <= readings <= most:
        raise InputError(f"{readings} readings do not suit {count} elements", f"give {least} to {most}")
    total = readings or (8 * count if power_only else order + _CHECKS)
    return (
        max(total - spent, 2 * count)
        if power_only
        else max(total - spent, count + 1, order - 2 if readings is None else 0)
    )


def _level(readings: list[Array]) -> float:
    return float(mean_level(np.concatenate(readings)))


def _objection(learnt: Learnt, patterns: int, found: list[Array], before: list[Array], after: list[Array]) -> str:
    """Why the result must not be kept, if so. A level is worse only by more than its repeats scatter."""
    cells = learnt.findings[0].cells
    variance = cells.variance if cells else 0
    needed = (patterns + 2) * 2 ** math.ceil(math.log2(np.clip(variance / 0.2, 2, 8))) + _CHECKS
    noisy = (
        "the readings are too noisy to show one element's share; "
        f"raise the power, narrow if_bandwidth, or take more with --readings {needed}"
    )
    # From power alone, noise can pass for shares. It then shows as an error that is large even beside the best readings.
    error = np.std(learnt.check.predicted - learnt.check.measured) / np.percentile(learnt.check.measured, 90)
    if variance > _MOST_VARIANCE or (error > _MOST_ERROR and not np.iscomplexobj(found[0])):
        return noisy
    scatter_db = np.mean([np.var([_level([one]) for one in repeats], ddof=1) for repeats in (before, after)]) ** 0.5
    margin_db = float(np.clip(4 * scatter_db * (2 / _REPEATS) ** 0.5, _LEAST_MARGIN_DB, _MOST_MARGIN_DB))
    for name, rival in (("the model's beam", before), ("the state that was found", found)):
        if (worse := _level(rival) - _level(after)) > margin_db:
            remedy = "if something moved during the run, run it again; else raise instrument.settle"
            return f"it measures {worse:.2f} dB worse than {name}; {noisy if scatter_db > _NOISY_DB else remedy}"
    return ""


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
    trust_wiring: bool = False,
) -> Tuning:
    """Calibrate one side of a surface, or one chain of `bs`, on the path to the instrument's user.

    By default an analyser takes at most 2N + 12 `readings`, and power alone 8N. The calibration goes to `output`, by
    default the file that the bench loads. A run that fails restores the boards. With `trust_wiring`, a wiring that
    the readings suspect is applied without a second place.
    """
    prober = Prober(here := bench.listening_at(user), array)
    name, to_file = prober.mount.name, destination(bench, output, save)
    frequencies = np.array([bench.scene.band.center_hz]) if power_only else probe_frequencies(bench)
    arguments = {"array": name, "power_only": power_only, "readings": readings, "seed": seed}
    plan = Plan("tune", frequencies, prober.boards, arguments, resumable=resume, check_lag=check_lag)
    with experiment(here, plan, reader, progress) as engine:
        taken = []

        def read(pattern: Mapping[str, bytes], fresh: bool = False) -> Array:
            (reading,) = engine.take(Step(pattern, fresh=fresh))
            if power_only and reading.is_trace:
                reading = replace(reading, values=np.abs(reading.values) ** 2 * bench.scene.power_w)
            taken.append(reading)
            return reading.values

        def measured(pattern: Mapping[str, bytes]) -> list[Array]:
            return [engine.read(pattern, fresh=True) for _ in range(_REPEATS)]

        engine.check_lag(lambda: made_for(here, [name]))
        found, held = measured({}), {other: engine.boards.state.get(other) for other in prober.others}
        as_found = {other: data or prober.others[other][0] for other, data in held.items()}
        power_only = power_only or not np.iscomplexobj(found[0])
        spent = 3 * _REPEATS + (engine.spent if readings else min(engine.spent, _CHECKS - 2 * _REPEATS))
        patterns = _patterns(prober.slot_count, power_only, readings, spent)
        engine.total = patterns + 3 * _REPEATS
        rng, spare = (
            np.random.default_rng(seed),
            patterns // 3 * (not power_only and patterns > 3 * sweeps_needed(prober.slot_count)),
        )
        prober.probe(read, patterns - spare, power_only, rng)
        values = np.array([reading.values for reading in taken])
        if not np.abs(values - values[0]).max() > 1e-9 * np.abs(values).max():
            message = f"the readings do not follow the patterns on {name}"
            raise DriverError(message, "check the cables and instrument.parameter")
        series = [Series(taken, frequencies, bench.scene.power_w)]
        learnt = learn(here, sorted_by_spot(here, name, series), trust_wiring)
        while spare:  # a coupled model is least sure where it matters: near the beam
            count = min(spare, patterns // 6 + 1) if "coupling" in learnt.fitted else spare
            if "coupling" in learnt.fitted:
                prober.probe_near(read, prober.best(here.calibrated(learnt.calibration), as_found), count, rng)
            else:
                prober.probe(read, count, power_only, rng)
            learnt, spare = learn(here, sorted_by_spot(here, name, series), trust_wiring), spare - count
        before = measured(prober.focused | as_found)
        after = measured(prober.best(here.calibrated(learnt.calibration), as_found))
        if not (reason := _objection(learnt, patterns, found, before, after)):
            entries = learnt.calibration.arrays
            marked = {key: replace(entry, on_mock=bench.mounts[key].is_mock) for key, entry in entries.items()}
            bench = saved(bench, Calibration(marked), to_file)
            engine.boards.keep()
    cells, varied, wirings = learnt.findings[0].cells, prober.varied, learnt.wirings
    cols, offset = prober.mount.layout.grid.shape[1], 0 if prober.mount.index else prober.path.chain
    dead = np.flatnonzero(varied.spread(cells.dead)) if cells and cells.the_boards else np.empty(0)
    has_delays = prober.mount.layout.grid.has_delays and varied.blocks is None and not power_only
    return Tuning(
        array=name,
        found_db=_level(found),
        before_db=_level(before),
        after_db=_level(after),
        unit=unit_of(found[0]),
        kept=not reason,
        reason=reason,
        readings=engine.taken + engine.spent,
        dead=[(int(n) // cols + offset, int(n) % cols) for n in dead],
        delay_errors_s=cells.delay_s.tolist() if cells and has_delays else [],
        bench=bench,
        echoes=bool(cells and not cells.plain),
        wiring=wirings[0].in_words() if wirings else "",
        layout_lines=wirings[0].lines() if wirings else [],
        other_wirings=[wiring.in_words() for wiring in wirings[1:]],
        wiring_applied=learnt.wiring_applied,
        fitted=list(learnt.fitted),
        held_out_rms_db=learnt.check.rms_db(learnt.check.predicted),
        notes=[*learnt.limits, *wiring_notes(learnt)],
    )
