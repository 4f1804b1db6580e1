"""From readings to the records that a calibration keeps, and from those to the estimator's batches."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from risctl.bench.calibration.contents import Record
from risctl.bench.model import Bench
from risctl.files.logs import Series
from risctl.files.patterns import Patterns
from risctl.files.readings import Reading
from risctl.maps.layout import Layout
from risctl.planning.path import MeasuredPath
from risctl.planning.responses import Responses, assumed_registers, stacked
from sim.basics import Array, decibels, evenly_picked, squared
from sim.model.hardware import Codes
from sim.model.paths import Geometry
from sim.model.readings import Batch

MOST_POINTS = 64
"""Of a run with more frequencies, this many are fitted, evenly spread."""
RUN_VALUES, _LEAST_POINTS = 10_000, 2
"""A run with more values than this has its frequencies dealt out among its patterns, but each gets at least two."""
_WHOLE_PATTERNS = 20
"""With this many different patterns, one that tests the fit is kept from it at every place; with fewer, at one."""
_UNPACKED_AT_ONCE = 256


def probe_frequencies(bench: Bench) -> Array:
    return np.unique(bench.scene.thinned(MOST_POINTS).band.frequencies_hz)


def next_run(bench: Bench) -> int:
    """The number that a new run gets among the records of the bench's calibration."""
    return max((record.run for record in bench.calibration.records), default=0) + 1


@dataclass(frozen=True, eq=False)
class Taken:
    """A reading as S, or its size, at its own frequencies. `order` is its place in its run, which `source` names."""

    run: int
    source: str
    order: int
    reading: Reading
    frequencies_hz: Array
    values: Array

    @property
    def label(self) -> str:
        return f"line {self.reading.labels['line']}" if "line" in self.reading.labels else f"reading {self.order + 1}"

    @property
    def level_db(self) -> float:
        return float(decibels(np.sqrt(squared(self.values).mean())))

    @property
    def mark(self) -> int:
        """A number by which this reading is known again, be it in the logbook or in a table that was exported."""
        place_mm = np.round(np.multiply(self.reading.place_m or 0, 1e3)).astype(int).tolist()
        parts = (
            sorted(self.reading.pattern.items()),
            place_mm,
            self.reading.angle_deg or 0,
            round(self.level_db * 100),
        )
        return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8])


def taken_in(series: Series, run: int) -> list[Taken]:
    """The readings of a run or table that have a place and a pattern."""
    taken = []
    for order, reading in enumerate(series.readings):
        values = reading.values if reading.is_trace else np.sqrt(np.maximum(reading.values, 0) / series.power_w)
        if reading.place_m is not None and reading.pattern:
            taken.append(Taken(run, series.name, order, reading, series.frequencies_hz[order], values))
    return taken


def stored_series(bench: Bench) -> Iterator[Series]:
    """The runs that the bench's calibration holds, as readings again, in the order in which they were taken."""
    records = bench.calibration.records
    for number, run in enumerate(sorted({record.run for record in records}), 1):
        rows = [(record, row) for record in records if record.run == run for row in range(len(record.ages))]
        rows.sort(key=lambda pair: -pair[0].ages[pair[1]])
        readings = [
            Reading(
                bench.user_for(record.user, record.position_m),
                0.0,
                {name: data[row].tobytes() for name, data in record.registers.items()},
                record.measured[row] if np.iscomplexobj(record.measured) else record.measured[row] ** 2,
                record.table_deg,
                record.position_m,
                chain=record.chain,
            )
            for record, row in rows
        ]
        yield Series(f"stored run {number}", readings, [record.frequencies_hz for record, _ in rows], power_w=1.0)


def _fitted_frequencies(taken: Sequence[Taken]) -> Array:
    every_hz = np.unique(np.concatenate([one.frequencies_hz for one in taken]))
    return np.asarray(every_hz[evenly_picked(len(every_hz), MOST_POINTS)])


def _merged(repeats: Sequence[Array]) -> Array:
    """The median of the repeats of one pattern, which a glitch among them does not move."""
    values = np.array(repeats)
    return np.asarray(np.median(values.view(float), axis=0).view(values.dtype)) if len(values) > 1 else repeats[0]


def grouped(taken: Sequence[Taken]) -> list[list[Taken]]:
    """The readings in groups that differ only in their patterns."""
    groups = defaultdict(list)
    for one in taken:
        reading = one.reading
        where = (reading.user, reading.place_m, reading.angle_deg, reading.chain)
        groups[one.run, where, one.frequencies_hz.tobytes(), reading.is_trace, tuple(sorted(reading.pattern))].append(
            one
        )
    return list(groups.values())


class Recorder:
    """Makes records. What a board holds that the readings do not name is assumed once, and stays so."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._assumed = bench, dict[object, dict[str, bytes]]()

    def whole(self, group: Sequence[Taken]) -> Record:
        """A group's readings, each on its own and at all of its frequencies."""
        first = group[0].reading
        path = MeasuredPath.at(self._bench, first.user, first.place_m, first.chain)
        if (key := (first.user, path.chain, tuple(sorted(first.pattern)))) not in self._assumed:
            self._assumed[key] = assumed_registers(path, first.pattern)
        return Record(
            group[0].run,
            first.user,
            path.scene.users[0].position_m,
            first.angle_deg,
            path.chain,
            group[0].frequencies_hz,
            stacked([{**self._assumed[key], **one.reading.pattern} for one in group]),
            np.array([one.values for one in group]),
            np.array([one.order for one in group], float),
            np.zeros(len(group), bool),
        )

    def records(self, taken: Sequence[Taken]) -> Iterator[Record]:
        """Repeats of a pattern become one reading. Numbers are rounded as the calibration's file will round them."""
        runs = {run: [one for one in taken if one.run == run] for run in dict.fromkeys(one.run for one in taken)}
        for own in runs.values():
            fitted_hz, last = _fitted_frequencies(own), max(one.order for one in own)
            for record in map(self.whole, grouped(own)):
                if not (picked := np.isin(record.frequencies_hz, fitted_hz)).any():
                    continue
                repeats = defaultdict(list)
                for row, pattern in enumerate(record.patterns()):
                    repeats[pattern].append(row)
                measured = np.array([_merged(list(record.measured[rows][:, picked])) for rows in repeats.values()])
                ages = 1 - np.array([np.median(record.ages[rows]) for rows in repeats.values()]) / max(last, 1)
                single = np.complex64 if np.iscomplexobj(measured) else np.float32
                yield replace(
                    record.only(np.array([rows[0] for rows in repeats.values()])),
                    frequencies_hz=record.frequencies_hz[picked],
                    measured=measured.astype(single).astype(measured.dtype),
                    ages=ages.astype(np.float32).astype(float),
                )


def _test_keys(record: Record, whole_patterns: bool) -> list[bytes]:
    where = b"" if whole_patterns else repr(record.where).encode()
    return [hashlib.sha256(where + pattern).digest() for pattern in record.patterns()]


def with_test(records: Sequence[Record], new_runs: Collection[int]) -> list[Record]:
    """The records with some of the new runs' patterns held out: a fifth of few, and about 2·√n of many.

    They are chosen by their hashes, so the order of the readings does not matter. A pattern that tested an earlier
    fit is now fitted.
    """
    new = [record for record in records if record.run in new_runs]
    whole_patterns = len({pattern for record in new for pattern in record.patterns()}) >= _WHOLE_PATTERNS
    keys = [_test_keys(record, whole_patterns) for record in records]
    offered, known = (
        {key for r, own in zip(records, keys, strict=True) if (r in new) == is_new for key in own}
        for is_new in (True, False)
    )
    count = len({(record.where, pattern) for record in new for pattern in record.patterns()})
    wanted = math.ceil(len(offered) * min(0.2, 2 / math.sqrt(count)))
    chosen = set(sorted(offered, key=lambda key: (key in known, key))[:wanted])
    return [
        replace(record, held_out=np.array([key in chosen for key in own]))
        for record, own in zip(records, keys, strict=True)
    ]


def path_of(bench: Bench, record: Record) -> MeasuredPath:
    return MeasuredPath.at(bench, record.user, record.position_m, record.chain)


def responses_of(bench: Bench, record: Record) -> Responses:
    """A record's patterns as `predict` sees them."""
    patterns = Patterns(bench, record.registers, range(len(record.measured)))
    return Responses(path_of(bench, record), patterns, {}, record.frequencies_hz, record.table_deg)


def _unpacked(layout: Layout, registers: Array) -> Codes:
    """The codes (patterns, slots) of each control. A large surface has very many, so they get a small type."""
    kinds = [np.int16 if len(placed.field.raw) <= 1 << 15 else np.int64 for placed in layout.controls]
    blocks = []
    for first in range(0, len(registers), _UNPACKED_AT_ONCE):
        codes = layout.unpack_many(registers[first : first + _UNPACKED_AT_ONCE])
        blocks.append([one.astype(kind) for one, kind in zip(codes, kinds, strict=True)])
    return tuple(map(np.concatenate, zip(*blocks, strict=True)))


def batches_of(bench: Bench, records: Sequence[Record]) -> Iterator[Batch]:
    """The readings that are neither held out nor superseded, as the estimator takes them.

    In a large run each pattern is fitted at only some of the frequencies, which go round from pattern to pattern.
    """
    sizes = defaultdict[int, int](int)
    for record in records:
        sizes[record.run] += record.measured.size
    for record in (r.only(~r.held_out) for r in records if not (r.held_out.all() or r.superseded)):
        path, mounts = path_of(bench, record), bench.mounts
        codes = {mounts[name].index: _unpacked(mounts[name].layout, data) for name, data in record.registers.items()}
        codes = {
            i: tuple(c[:1] for c in own) if all((c == c[0]).all() for c in own) else own for i, own in codes.items()
        }
        model = bench.model.with_users(path.scene.users)
        geometry = Geometry(model.scene, record.chain, record.frequencies_hz, path.undriven())
        readings = (codes, record.measured, record.ages, path.surface, record.table_deg)
        whole = Batch(record.run, model.places[0], geometry, model.boards, *readings)
        count = min(
            -(-sizes[record.run] // RUN_VALUES), len(record.frequencies_hz) // _LEAST_POINTS, len(record.ages) // 8
        )
        subsets = (slice(first, None, count) for first in range(count))
        yield from (whole.only(subset).at(subset) for subset in subsets) if count > 1 else [whole]
