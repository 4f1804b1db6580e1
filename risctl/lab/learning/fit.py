"""Learning a bench from readings that were taken before: those in its logbook, or in tables."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from drivers.errors import redacted
from risctl.bench.calibration import Calibration
from risctl.bench.model import Bench
from risctl.display import Shown, Summary, figure, some, table
from risctl.errors import LOG, InputError
from risctl.files.logbook import reading_logbook
from risctl.files.logs import Series, load_log
from risctl.files.patterns import PatternSource, as_patterns
from risctl.lab.boards.opening import is_mock_address
from risctl.lab.learning.estimator import Check
from risctl.lab.learning.learn import learn
from risctl.lab.learning.outcome import destination, saved, wiring_notes
from risctl.lab.learning.sites import Spot, sorted_by_spot
from risctl.lab.measuring.runs import Run, runs
from risctl.parsing.text import PathLike, check_output
from risctl.parsing.units import quantity
from risctl.report.canvas import PICTURES
from risctl.report.plots import plot_agreement
from sim.basics import Array, decibels

_LEAST_PATTERNS, _LEAST_IN_ALL = 3, 8
_NO_SIGNAL = 1e-30
_NOT_GEOMETRY = ("address", "board", "addresses")


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(Shown):
    """What `readings` at some `places` taught. If it is `kept`, `bench` has it; otherwise `reason` says why not.

    The errors are rms, on readings that the fit did not see: `measured_db`, against `predicted_db` and `before_db`.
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

    def _brief(self) -> str:
        return f"{self.before_rms_db:.2f} to {self.held_out_rms_db:.2f} dB rms, {'kept' if self.kept else 'not kept'}"

    def tables(self) -> list[Summary]:
        rows = [
            ["before", figure(self.before_rms_db)],
            [some(self.fitted, 9) or "fitted", figure(self.held_out_rms_db)],
        ]
        notes = [*self.notes, *[f"Not kept, since {self.reason}. The calibration is as before."] * (not self.kept)]
        title = f"Fit to {self.readings} readings at {self.places} place{'s' * (self.places != 1)}"
        return [table(title, ["model", "rms error of unseen readings (dB)"], rows, notes)]

    def plot(self, path: PathLike) -> None:
        """Measured against predicted, as `.png`, `.svg` or `.pdf`."""
        check_output(path, suffixes=PICTURES)
        before, after = f"before: {self.before_rms_db:.2f} dB rms", f"fitted: {self.held_out_rms_db:.2f} dB rms"
        plot_agreement(self.measured_db, {before: self.before_db, after: self.predicted_db}, Path(path))


def _geometry(document: Mapping[str, Any]) -> object:
    tables = [document["band"], document["bs"], *document["surface"]]
    return [{key: value for key, value in one.items() if key not in (*_NOT_GEOMETRY, "subcarriers")} for one in tables]


def _objection(bench: Bench, run: Run, snapshot: Mapping[str, Any]) -> str:
    """Why a run says nothing of this bench's boards, if so."""
    if run.mock and not all(
        board["mock"] and name in bench.physical and board["address"] == redacted(bench.physical[name].address or "")
        for name, board in snapshot["boards"].items()
    ):
        return "had a mock, which says nothing of these boards"
    if {name: one["id"] for name, one in snapshot["maps"].items()} != {
        n: m.layout.map_id for n, m in bench.mounts.items()
    }:
        return "had other maps"
    if _geometry(snapshot["bench"]) != _geometry(bench.to_dict()):
        return "had another band, base station or surface; if only their description changed, export and fit the table"
    return ""


def _from_logbook(bench: Bench) -> Iterator[Series]:
    """The console's readings are left out: while a user is dragged there, the real one stays where it is."""
    left_out: dict[str, list[int]] = {}
    for run in (run for run in runs(bench) if run.readings and run.command != "console"):
        if objection := _objection(bench, run, snapshot := run.snapshot):
            left_out.setdefault(objection, []).append(run.id)
            continue
        with reading_logbook(Path(bench.logbook_path or "")) as logbook:
            readings = [reading for reading in logbook.readings(run.id) if reading.user in bench.users]
        power_w = quantity(snapshot["bench"]["link"]["power"], "power")
        yield Series(readings, np.array(snapshot["frequencies_hz"]), power_w, run.mock)
    for objection, numbers in left_out.items():
        LOG.warning("run %s is left out: it %s", some(numbers), objection)


def _from_tables(bench: Bench, paths: Sequence[PathLike], *choices: Any) -> Iterator[Series]:
    for path in paths:
        series = load_log(Path(path), bench, *choices)
        if any(one.mock for one in series) and not all(is_mock_address(b.address) for b in bench.physical.values()):
            raise InputError(f"{path} holds readings of mocks, which say nothing of real boards", "leave it out")
        yield from series


def _groups(bench: Bench, series: Sequence[Series], array: str | None) -> dict[tuple[str, int], list[Spot]]:
    """By array and side or chain, the spots that have patterns enough."""
    groups: dict[tuple[str, int], list[Spot]] = {}
    for name in [bench.mount(array).name] if array else bench.boards:
        for spot in sorted_by_spot(bench, name, series) if bench.mounts[name].layout.is_modelled else ():
            if spot.pattern_numbers.max() + 1 >= _LEAST_PATTERNS and spot.measured.any():
                groups.setdefault((name, spot.side if spot.mount.index else spot.path.chain), []).append(spot)
    return {
        key: spots for key, spots in groups.items() if sum(s.pattern_numbers.max() + 1 for s in spots) >= _LEAST_IN_ALL
    }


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
) -> Fitted:
    """Learn the bench from tables of `readings`, or else from its logbook. No device is touched.

    `columns` names those of a table without a header, and `patterns` are what its IDs refer to. The calibration goes
    to `output`, by default the file that the bench loads, but only if it predicts better than the bench did.
    """
    bench.need_geometry("fitting")
    bench.need_boards()
    paths, to_file = (
        [readings] if isinstance(readings, str | os.PathLike) else readings,
        destination(bench, output, save),
    )
    book = None if patterns is None else as_patterns(bench, patterns)
    series = list(_from_tables(bench, paths, columns, book, array, user) if paths else _from_logbook(bench))
    if not (count := sum(len(one.readings) for one in series)):
        hint = "give a table of readings, or take some with `risctl measure --codebook` or `risctl tune`"
        raise InputError(
            f"{some(paths) if paths else bench.logbook_path or bench.path} has no readings to learn from", hint
        )
    if not any(np.abs(reading.values).max() > _NO_SIGNAL for one in series for reading in one.readings):
        raise InputError(f"all {count} readings are without signal", "check the cables, and each antenna's `toward`")
    groups, learnt_bench = _groups(bench, series, array), bench
    checks, fitted, notes, used = list[Check](), list[str](), list[str](), list[Spot]()
    for (name, _), spots in groups.items():
        spots = [replace(spot, bench=spot.bench.calibrated(learnt_bench.calibration)) for spot in spots]
        learnt = learn(learnt_bench, spots, trust_wiring)
        checks, fitted, used = [*checks, learnt.check], [*fitted, *learnt.fitted], [*used, *spots]
        said = [
            *learnt.limits,
            *wiring_notes(learnt),
            *["This part predicts no better."] * (len(groups) > 1 and not learnt.check.better),
        ]
        notes += [f"{name}: {note}" if len(groups) > 1 else note for note in said]
        if learnt.check.better:
            entry = learnt.calibration.arrays[name]
            on_mock = entry.on_mock or (bench.mounts[name].is_mock and any(one.mock for one in series))
            arrays = {**learnt.calibration.arrays, name: replace(entry, on_mock=on_mock)}
            learnt_bench = bench.calibrated(Calibration(arrays))
    if (unused := count - sum(len(spot.measured) for spot in used)) > 0 and used:
        notes.append(
            f"{unused} readings are not used: their place is not known, or has under {_LEAST_PATTERNS} patterns."
        )
    kept, reason = learnt_bench is not bench, "it predicts no better than the bench did, or than the readings' mean"
    if not checks:
        reason = (
            f"a fit and its test take {_LEAST_IN_ALL} different patterns, {_LEAST_PATTERNS} or more at each "
            "known place, angle and frequency"
        )
    sizes = [
        np.concatenate([[], *(getattr(check, key) for check in checks)]) for key in ("measured", "predicted", "before")
    ]
    whole = Check(sizes[0], sizes[1], sizes[2], kept)
    return Fitted(
        held_out_rms_db=whole.rms_db(whole.predicted) if checks else math.nan,
        before_rms_db=whole.rms_db(whole.before) if checks else math.nan,
        kept=kept,
        reason="" if kept else reason,
        readings=count,
        places=len({(spot.scene.users[spot.path.user], spot.angle_deg) for spot in used}) or 1,
        fitted=list(dict.fromkeys(fitted)),
        notes=notes,
        measured_db=decibels(whole.measured),
        predicted_db=decibels(whole.predicted),
        before_db=decibels(whole.before),
        bench=saved(bench, learnt_bench.calibration, to_file) if kept else bench,
    )
