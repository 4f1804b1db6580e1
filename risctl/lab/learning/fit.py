"""Learning a bench from readings that were taken before: those in its logbook, or in tables."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, figure, some, table
from risctl.errors import InputError
from risctl.files.logs import Series, load_log
from risctl.files.patterns import PatternSource, as_patterns
from risctl.lab.boards.opening import is_mock_address
from risctl.lab.learning.checking import Check, check, miss_of, seems_held
from risctl.lab.learning.findings import doubts, findings, fitted_terms
from risctl.lab.learning.learning import DIAGNOSE, Learner, Learnt, step_counter
from risctl.lab.learning.logged import logged_series
from risctl.lab.learning.outcome import destination, saved, sole_writer, wiring_notes
from risctl.lab.learning.records import Taken, grouped, next_run, stored_series, taken_in
from risctl.lab.measuring.runs import runs
from risctl.parsing.text import PathLike, check_output
from risctl.progress import Progress
from risctl.report.canvas import PICTURES
from risctl.report.plots import plot_agreement
from sim.basics import Array
from sim.model.readings import LEAST_PATTERNS

_NO_SIGNAL = 1e-30
_OVER_THE_MEAN = 0.9
"""A model that has learnt nothing predicts the readings' mean, and may beat that by chance, but hardly by a tenth."""


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(Shown):
    """What `readings` at some `places` taught. If it is `kept`, `bench` has it; otherwise `reason` says why not.

    The errors are rms, of the calibration as it is saved, on patterns that the fit did not see: `measured_db`, against
    `predicted_db` and `before_db`. `new_place_rms_db` is that of a second fit, at places that it did not see.
    """

    held_out_rms_db: float
    before_rms_db: float
    kept: bool
    reason: str
    readings: int
    places: int
    fitted: list[str]
    notes: list[str]
    measured_db: Array = field(repr=False)
    predicted_db: Array = field(repr=False)
    before_db: Array = field(repr=False)
    bench: Bench = field(repr=False)
    new_place_rms_db: float = math.nan

    def _brief(self) -> str:
        return f"{self.before_rms_db:.2f} to {self.held_out_rms_db:.2f} dB rms, {'kept' if self.kept else 'not kept'}"

    def tables(self) -> list[Summary]:
        rows = [["before", figure(self.before_rms_db)], ["fitted", figure(self.held_out_rms_db)]]
        if not math.isnan(self.new_place_rms_db):
            rows.append(["fitted, at unseen places", figure(self.new_place_rms_db)])
        notes = list(self.notes)
        if not self.kept:
            notes.append(f"Not kept, since {self.reason}. The calibration is as before.")
        title = f"Fit to {self.readings} readings at {self.places} place{'s' * (self.places != 1)}"
        return [table(title, ["model", "rms error of unseen readings (dB)"], rows, notes)]

    def plot(self, path: PathLike) -> None:
        """Measured against predicted, as `.png`, `.svg` or `.pdf`."""
        check_output(path, suffixes=PICTURES)
        before, after = f"before: {self.before_rms_db:.2f} dB rms", f"fitted: {self.held_out_rms_db:.2f} dB rms"
        plot_agreement(self.measured_db, {before: self.before_db, after: self.predicted_db}, Path(path))


def _new_readings(
    bench: Bench, series: Sequence[Series], first_run: int, array: str | None, notes: list[str]
) -> list[Taken]:
    """The usable readings that the calibration has not had yet. `notes` is told why the others are left out."""
    taken = [one for run, own in enumerate(series, first_run) for one in taken_in(own, run)]
    taken = [one for one in taken if all(bench.mounts[name].layout.is_modelled for name in one.reading.pattern)]
    if unplaced := sum(len(own.readings) for own in series) - len(taken):
        notes.append(f"{unplaced} readings are not used: their place, or what the boards held, is not known.")
    if array is not None:
        name = bench.mount(array).name
        patterns = {
            run: {one.reading.pattern.get(name) for one in taken if one.run == run} for run in {t.run for t in taken}
        }
        changing = {run for run, own in patterns.items() if len(own) > 1}
        taken = [one for one in taken if one.run in changing]
    new = [one for one in taken if one.mark not in bench.calibration.seen]
    if len(new) < len(taken):
        notes.append(f"The calibration has {len(taken) - len(new)} of these readings already.")
    return new


def _last_identities(bench: Bench) -> dict[str, Any]:
    """What each board said of itself in the latest run that had it. A fit of tables needs no logbook."""
    try:
        return {name: identity for run in runs(bench) for name, identity in run.snapshot["boards"].items()}
    except InputError:
        return {}


def _contradiction(bench: Bench, taken: Sequence[Taken]) -> str:
    """How the latest run contradicts the calibration, if it is too short to be weighed against the earlier ones."""
    latest = [one for one in taken if one.run == taken[-1].run]
    if (
        not bench.calibration.records
        or not 0 < len({tuple(one.reading.pattern.items()) for one in latest}) < LEAST_PATTERNS
    ):
        return ""
    missed = miss_of(bench, latest).objection
    return missed and f"in {latest[0].source}, {missed}; if the bench has changed, run `risctl tune` again"


def _reason_to_reject(learnt: Learnt, tested: Check, is_refit: bool) -> str:
    """A refit need not beat the bench without it, since a corrected description may leave nothing to learn."""
    if learnt.refusal:
        return learnt.refusal
    if learnt.is_latest_outvoted:
        return (
            "the latest readings fit far worse than the earlier ones; if the bench has changed, run `risctl tune` again"
        )
    before_db = math.inf if is_refit else tested.rms_db(tested.before)
    if tested.rms_db(tested.predicted) < min(before_db, _OVER_THE_MEAN * tested.rms_db(tested.mean)):
        return ""
    return "it predicts no better than the bench did, or than the readings' mean"


def _as_powers(taken: Sequence[Taken]) -> list[Taken]:
    return [replace(one, values=np.abs(one.values)) for one in taken]


def _remedy(learner: Learner, learnt: Learnt, taken: Sequence[Taken]) -> str:
    """What to try with readings that the model cannot explain. A receiver without a reference reads random phases."""
    if not learnt.is_poor or not any(np.iscomplexobj(one.values) for one in taken):
        return f"; {DIAGNOSE}" * learnt.is_poor
    if learner.learn(_as_powers(taken)).misfit < learnt.misfit / 2:
        return "; their powers alone would fit, so the phases may be random: fit them with --power-only"
    return f"; {DIAGNOSE}"


@sole_writer
def fit(
    bench: Bench,
    readings: PathLike | Sequence[PathLike] = (),
    *,
    array: str | None = None,
    user: str | None = None,
    columns: Sequence[str] | None = None,
    patterns: PatternSource | None = None,
    output: PathLike | None = None,
    save: bool = True,
    trust_wiring: bool = False,
    power_only: bool = False,
    progress: Progress | None = None,
) -> Fitted:
    """Learn the bench from tables of `readings`, or else from its logbook. No device is touched.

    `columns` names those of a table without a header, and `patterns` are what its IDs refer to. The readings add to
    those that the bench's calibration was made from. The result goes to `output`, by default the file that the bench
    loads, but only if it predicts better than the bench did. If the bench's description has changed since its
    calibration was fitted, that is taken for a correction, and the calibration's readings are fitted anew.
    With `power_only`, the readings' phases are not used.
    """
    bench.need_geometry("fitting")
    bench.need_boards()
    stored = list(stored_series(bench)) if bench.calibration.changed else []
    bench = bench.calibrated(bench.calibration.as_start(refitting=bool(stored)))
    paths = [readings] if isinstance(readings, str | os.PathLike) else readings
    to_file, book = destination(bench, output, save), None if patterns is None else as_patterns(bench, patterns)
    logs = [load_log(Path(path), bench, columns, book, array, user) for path in paths]
    for log in logs if not all(is_mock_address(board.address) for board in bench.physical.values()) else ():
        if log.mock:
            raise InputError(f"{log.path} holds readings of mocks, which say nothing of real boards", "leave it out")
    series = [log.series(bench.scene.power_w) for log in logs] if logs else [] if stored else list(logged_series(bench))
    if not (count := sum(len(one.readings) for one in (*stored, *series))):
        hint = "give a table of readings, or take some with `risctl measure --codebook` or `risctl tune`"
        source = some(paths) if paths else bench.logbook_path or bench.path
        raise InputError(f"{source} has no readings to learn from", hint)
    if not any(np.abs(reading.values).max() > _NO_SIGNAL for one in (*stored, *series) for reading in one.readings):
        raise InputError(f"all {count} readings are without signal", "check the cables, and each antenna's `toward`")

    notes = [note for log in logs for note in log.notes]
    if stored:
        notes.append("The bench's description has changed, so the calibration's readings are fitted anew.")
    taken = [one for run, own in enumerate(stored, 1) for one in taken_in(own, run)]
    taken += _new_readings(bench, series, len(stored) + next_run(bench), array, notes)
    taken = _as_powers(taken) if power_only else taken
    learner = Learner(bench, trust_wiring, step_counter(progress))
    states = {(one.reading.place_m, one.reading.angle_deg, *sorted(one.reading.pattern.items())) for one in taken}
    places, fitted, at_new_places, result = {state[:2] for state in states}, [], None, bench
    if (reason := _contradiction(bench, taken)) or len(states) < LEAST_PATTERNS:
        reason = reason or f"a fit and its test take {LEAST_PATTERNS} different patterns that are new, at known places"
        tested = check(bench, bench, bench.calibration.records, bench.calibration.records if not taken else ())
    else:
        learnt = learner.learn(taken)
        tested, fitted = learnt.check(bench), fitted_terms(learnt.estimate.shown)
        for source in {
            group[0].source for group in grouped(taken) if seems_held(learnt.bench, learner.recorder, group)
        }:
            notes.append(
                f"In {source}, many readings repeat the one before. If max-hold was on, measure again without."
            )
        notes += learnt.notes
        if reason := _reason_to_reject(learnt, tested, bool(stored)):
            reason += "" if learnt.refusal or learnt.is_latest_outvoted else _remedy(learner, learnt, taken)
        else:
            at_new_places = learner.at_new_places(learnt)
            notes += [
                *findings(learnt).values(),
                *doubts(learnt),
                *(n for v in learnt.verdicts.values() for n in wiring_notes(v)),
            ]
            result = saved(
                bench, learnt.bench.calibration, to_file, any(one.mock for one in series), _last_identities(bench)
            )
    if progress:
        progress(1, 1)
    return Fitted(
        held_out_rms_db=tested.rms_db(tested.predicted),
        before_rms_db=tested.rms_db(tested.before),
        kept=not reason,
        reason=reason,
        readings=count,
        places=len(places) or 1,
        fitted=fitted,
        notes=notes,
        measured_db=tested.measured,
        predicted_db=tested.predicted,
        before_db=tested.before,
        bench=result,
        new_place_rms_db=at_new_places.rms_db(at_new_places.predicted) if at_new_places else math.nan,
    )
