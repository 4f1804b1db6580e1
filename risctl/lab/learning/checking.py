"""How well a calibration predicts readings, through the same code as `predict`; and which readings are odd."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from risctl.bench.calibration.contents import Record
from risctl.bench.model import Bench
from risctl.lab.learning.records import Recorder, Taken, grouped, responses_of
from sim.basics import Array, decibels, squared

_NULL_DB = 20.0
"""A level counts as no further than this under the readings' median: no model can give the depth of a null."""
_ODD_DEVIATIONS, _ODD_DB = 5.0, 6.0
"""An odd reading is off by both: so many standard deviations that it is no noise, and enough to matter."""
_MISSED_DB = 2.0
"""A calibration fails to predict a reading if it is off by this much beyond three of its standard deviations."""
_HELD_DB, _CHANGED_DB = 0.15, 1.5


@dataclass(frozen=True, eq=False)
class Check:
    """Levels of S in dB at each frequency of some readings: `measured`, `predicted`, as predicted `before` the fit, and
    as the `mean` of the other readings at that place would predict them."""

    measured: Array
    predicted: Array
    before: Array
    mean: Array

    def rms_db(self, levels_db: Array) -> float:
        if not len(levels_db):
            return math.nan
        floor_db = np.median(self.measured) - _NULL_DB
        return float(np.sqrt(np.mean((np.maximum(levels_db, floor_db) - np.maximum(self.measured, floor_db)) ** 2)))


def check(after: Bench, before: Bench, records: Sequence[Record], tested: Sequence[Record]) -> Check:
    """The held-out patterns of the `tested` records. The fit saw the other patterns of all `records`."""
    seen = defaultdict[object, list[float]](list)
    for record in records:
        levels_db = decibels(record.measured[~record.held_out]).ravel().tolist()
        seen[record.where] += levels_db
        seen[None] += levels_db
    parts: list[list[Array]] = [[np.empty(0)] * 4]
    for record in (record.only(record.held_out) for record in tested if record.held_out.any()):
        predictions = (responses_of(bench, record).s21() for bench in (after, before))
        mean_db = np.full(record.measured.size, np.mean(seen[record.where] or seen[None]))
        parts.append([*(decibels(values).ravel() for values in (record.measured, *predictions)), mean_db])
    return Check(*map(np.concatenate, zip(*parts, strict=True)))


def odd_readings(bench: Bench, recorder: Recorder, taken: Sequence[Taken]) -> list[Taken]:
    """The readings that lie far off what the bench's calibration says of them, in their order."""
    odd = []
    for group in grouped(taken):
        record = recorder.whole(group)
        _, first, kind = np.unique(np.hstack(list(record.registers.values())), True, True, axis=0)
        responses = responses_of(bench, record.only(first))
        predicted, measured = (np.sqrt(squared(v).mean(1)) for v in (responses.s21()[kind.ravel()], record.measured))
        if len(first) >= 8:  # each run has a level of its own
            predicted *= np.median(measured / (predicted + 1e-300))
        floor = np.percentile(measured, 75) * 10 ** (-_NULL_DB / 20)  # a dark side reads only noise
        if (far := np.abs(decibels(np.maximum(measured, floor) / np.maximum(predicted, floor))) > _ODD_DB).any():
            deviation = np.asarray(responses.uncertainty_db())[kind.ravel()] * math.log(10) / 20 * predicted
            far &= np.abs(measured - predicted) > _ODD_DEVIATIONS * np.maximum(deviation, np.median(deviation))
        odd += [group[at] for at in np.flatnonzero(far)]
    return sorted(odd, key=lambda one: (one.run, one.order))


class Miss(NamedTuple):
    """By how much, in the rms, readings lie off their predictions; and how the worst does, if that is beyond doubt."""

    rms_db: float = 0.0
    objection: str = ""


def miss_of(bench: Bench, readings: Sequence[Taken]) -> Miss:
    """Compares some readings with what the bench's calibration says of them.

    Readings that are predicted to lie far under the strongest do not count: no model gives the depth of a null.
    """
    groups, recorder = grouped(readings), Recorder(bench)
    if not groups:
        return Miss()
    responses = [responses_of(bench, recorder.whole(group)) for group in groups]
    taken = [one for group in groups for one in group]
    predicted_db = np.concatenate([decibels(np.sqrt(squared(own.s21()).mean(1))) for own in responses])
    counts = predicted_db > predicted_db.max() - _NULL_DB
    errors_db = (np.array([one.level_db for one in taken]) - predicted_db) * counts
    rms_db = float(np.sqrt(np.mean(errors_db[counts] ** 2)))
    if np.abs(errors_db).max() < _MISSED_DB:
        return Miss(rms_db)
    doubts_db = np.concatenate([np.asarray(own.uncertainty_db(), float).ravel() for own in responses])
    if not (excess_db := np.abs(errors_db) - 3 * doubts_db).max() > _MISSED_DB:
        return Miss(rms_db)
    worst = int(excess_db.argmax())
    off = f"{abs(errors_db[worst]):.1f} dB {'over' if errors_db[worst] > 0 else 'under'}"
    return Miss(rms_db, f"a reading at {taken[worst].reading.user} lies {off} what the calibration predicts")


def seems_held(bench: Bench, recorder: Recorder, group: Sequence[Taken]) -> bool:
    """Whether a group's readings often repeat the one before though they should not, as they do with max-hold on."""
    if len(group) < 12:
        return False
    measured_db = np.array([one.level_db for one in group])
    predicted_db = decibels(np.sqrt(squared(responses_of(bench, recorder.whole(group)).s21()).mean(1)))
    should_change = np.abs(np.diff(predicted_db)) > _CHANGED_DB
    repeated = np.abs(np.diff(measured_db))[should_change] < _HELD_DB
    by_chance = np.mean([np.abs(np.roll(measured_db, shift) - measured_db) < _HELD_DB for shift in range(4, 9)])
    return bool(repeated.sum() >= 4 and repeated.mean() > 0.15 + 2 * by_chance)
