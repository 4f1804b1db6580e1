"""The logbook: one SQLite file that keeps every run of a bench, and each reading as it arrives (docs/measuring.md).

To read it with other tools, check that `PRAGMA user_version` is 1. `_SCHEMA` has the columns, and times are Unix time.

- `runs`: the `snapshot` is the set-up as JSON, and the `fingerprint` must be unchanged for a run to be resumed.
- `readings`: `pattern` is JSON, with each array's registers in hexadecimal. `measured` and `predicted` are
  little-endian doubles, which are complex if `is_trace` and otherwise watts. `labels` is JSON, and has the `chain`.
- `reports`, from the first tune on: as JSON, the tables that a run printed and what it found of each cell.
"""

import json
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from risctl.errors import InputError
from risctl.files.readings import Reading
from sim.basics import Array

VERSION = 1
_APPLICATION = int.from_bytes(b"RISC")
_CHECKED_BYTES = 1 << 26
"""A thorough reader checks every page of a logbook up to this size. A writer always does."""
_BATCH = 500
_FINISHED = "(SELECT finished FROM runs WHERE id = {}) IS NOT NULL"
_GUARDED = {
    "UPDATE ON runs": "OLD.id",
    "INSERT ON readings": "NEW.run",
    "UPDATE ON readings": "OLD.run",
    "DELETE ON readings": "OLD.run",
}
_SCHEMA = [
    """CREATE TABLE runs (id INTEGER PRIMARY KEY, command TEXT NOT NULL, started REAL NOT NULL, finished REAL,
        mock INTEGER NOT NULL, instrument TEXT NOT NULL, fingerprint TEXT NOT NULL, snapshot TEXT NOT NULL)""",
    """CREATE TABLE readings (run INTEGER NOT NULL REFERENCES runs, number INTEGER NOT NULL, user TEXT NOT NULL,
        time REAL NOT NULL, pattern TEXT NOT NULL, is_trace INTEGER NOT NULL, measured BLOB NOT NULL, predicted BLOB,
        turntable_deg REAL, x_m REAL, y_m REAL, z_m REAL, labels TEXT NOT NULL, PRIMARY KEY (run, number))""",
    *(
        f"""CREATE TRIGGER finished_{number} BEFORE {change} WHEN {_FINISHED.format(run)}
            BEGIN SELECT RAISE(ABORT, 'a finished run is never changed'); END"""
        for number, (change, run) in enumerate(_GUARDED.items())
    ),
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {VERSION}",
]
_REPORTS = "CREATE TABLE IF NOT EXISTS reports (run INTEGER PRIMARY KEY REFERENCES runs, report TEXT NOT NULL)"
"""A logbook gets this table with its first report. Releases that do not know the table still open the file."""
_COUNT = "SELECT coalesce(max(number) + 1, 0) FROM readings WHERE run = {}"
_DAMAGED = 'it is left as it is; move it away or restore a copy, or name another with logbook = "..." in the bench file'


@dataclass(frozen=True)
class RunHeader:
    """What is known of a run as it starts. Only a command with the same `fingerprint` may resume the run."""

    command: str
    mock: bool
    instrument: str
    fingerprint: str
    snapshot: Mapping[str, Any] = field(repr=False)


def _packed(values: Array | None) -> bytes | None:
    return None if values is None else values.astype("<c16" if values.dtype.kind == "c" else "<f8").tobytes()


def _reading(row: Sequence[Any], instruments: Mapping[str, Mapping[str, Any]]) -> Reading:
    """A reading's chain is kept among its labels. Where it is not, it is the one that the run's `instruments` name."""
    user, time_s, pattern, is_trace, measured, predicted, angle_deg, x, y, z, stored_labels = row
    labels = json.loads(stored_labels)
    chain = labels.pop("chain", instruments.get(user, {}).get("chain"))
    kind = "<c16" if is_trace else "<f8"
    return Reading(
        user,
        time_s,
        {name: bytes.fromhex(text) for name, text in json.loads(pattern).items()},
        np.frombuffer(measured, kind),
        angle_deg,
        None if x is None else (x, y, z),
        None if predicted is None else np.frombuffer(predicted, kind),
        labels,
        chain,
    )


class Logbook:
    """An open logbook.

    While it is being written it has a write-ahead log, so that other processes can read it. At rest it is one file.
    """

    def __init__(self, path: Path, writing: bool = False, thorough: bool = True) -> None:
        self.path, self._writing, self._thorough = path, writing, thorough
        with self._named_errors():
            if not writing or (path.exists() and path.stat().st_size):
                self._roll_back()
                self._database = self._connect("ro")
                try:
                    self._check()
                except BaseException:
                    self._database.close()
                    raise
                if not writing:
                    return
                self._database.close()
            self._database = self._connect("rwc")
            try:
                self._prepare()
            except BaseException:
                self._database.close()
                raise

    def _connect(self, mode: str) -> sqlite3.Connection:
        address = f"{self.path.resolve().as_uri()}?mode={mode}"
        if address.startswith("file://") and not address.startswith("file:///"):
            address = "file:////" + address.removeprefix("file://")  # SQLite takes a Windows share only as a path
        return sqlite3.connect(address, timeout=10, isolation_level=None, check_same_thread=False, uri=True)

    def _roll_back(self) -> None:
        """Undoes the journal that a crash may have left, which SQLite does only for a connection that can write."""
        if self.path.with_name(f"{self.path.name}-journal").exists():
            with suppress(sqlite3.Error), closing(self._connect("rw")) as database:
                database.execute("PRAGMA user_version")

    def _value(self, query: str, *values: object) -> Any:
        rows = self._database.execute(query, values).fetchall()
        return rows[0][0] if rows else None

    @property
    def _is_blank(self) -> bool:
        return not self._value("SELECT count(*) FROM sqlite_master")

    def _check(self) -> None:
        if self._is_blank and not self._value("PRAGMA user_version"):
            return
        if self._value("PRAGMA application_id") != _APPLICATION:
            raise InputError(f"{self.path} is a database, but no logbook", _DAMAGED)
        if (version := self._value("PRAGMA user_version")) > VERSION:
            message = f"{self.path} is a logbook of version {version}, from a newer release"
            raise InputError(message, "it is left as it is; upgrade risctl")
        thorough = self._writing or (self._thorough and self.path.stat().st_size <= _CHECKED_BYTES)
        if thorough and (verdict := self._value("PRAGMA quick_check(1)")) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))

    def _prepare(self) -> None:
        self._database.execute("PRAGMA journal_mode = WAL")
        self._database.execute("PRAGMA synchronous = NORMAL")
        with self._transaction():
            for statement in _SCHEMA if self._is_blank else ():
                self._database.execute(statement)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._database.execute("BEGIN IMMEDIATE")
        with self._database:
            yield

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (sqlite3.OperationalError, OSError) as error:
            hint = "check its folder and the free space; the readings so far are kept, and the same command goes on"
            message = f"cannot {'write' if self._writing else 'read'} the logbook {self.path}: {error}"
            raise InputError(message, hint if self._writing else "check the file's permissions") from None
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise InputError(f"the logbook {self.path} is damaged: {error}", _DAMAGED) from None

    def close(self) -> None:
        if self._writing:
            with suppress(sqlite3.Error):  # whoever else has it open keeps the write-ahead log
                self._database.execute("PRAGMA busy_timeout = 0")
                self._database.execute("PRAGMA wal_checkpoint")  # so that a copy of the one file has this run
                self._database.execute("PRAGMA journal_mode = DELETE")
        self._database.close()

    def unfinished(self, fingerprint: str) -> int | None:
        """The id of the last run with this fingerprint if that run did not finish, and otherwise None."""
        with self._named_errors():
            last = "SELECT max(id) FROM runs WHERE fingerprint = ?"
            found = self._value(f"SELECT id FROM runs WHERE id = ({last}) AND finished IS NULL", fingerprint)
        return None if found is None else int(found)

    def begin(self, header: RunHeader) -> int:
        row = (header.command, time.time(), header.mock, header.instrument, header.fingerprint)
        with self._named_errors():
            snapshot = json.dumps(header.snapshot)
            cursor = self._database.execute("INSERT INTO runs VALUES (NULL, ?, ?, NULL, ?, ?, ?, ?)", (*row, snapshot))
        return int(cursor.lastrowid or 0)

    def add(self, run: int, readings: Sequence[Reading]) -> None:
        with self._named_errors(), self._transaction():
            for reading in readings:
                pattern = json.dumps({name: data.hex() for name, data in reading.pattern.items()})
                values = (reading.is_trace, _packed(reading.values), _packed(reading.predicted))
                place = (reading.angle_deg, *(reading.place_m or [None] * 3))
                labels = dict(reading.labels) | ({} if reading.chain is None else {"chain": reading.chain})
                self._database.execute(
                    f"INSERT INTO readings VALUES (?, ({_COUNT.format('?')}), ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                    (run, run, reading.user, reading.time_s, pattern, *values, *place, json.dumps(labels)),
                )

    def finish(self, run: int) -> None:
        with self._named_errors():
            self._database.execute("UPDATE runs SET finished = ? WHERE id = ?", (time.time(), run))

    def add_report(self, run: int, report: Mapping[str, Any]) -> None:
        """Keeps what was concluded from a finished run, beside its readings."""
        with self._named_errors(), self._transaction():
            self._database.execute(_REPORTS)
            self._database.execute("INSERT INTO reports VALUES (?, ?)", (run, json.dumps(report)))

    def report(self, run: int) -> dict[str, Any] | None:
        with self._named_errors():
            has_reports = self._value("SELECT 1 FROM sqlite_master WHERE name = 'reports'")
            text = has_reports and self._value("SELECT report FROM reports WHERE run = ?", run)
            return dict(json.loads(text)) if text else None

    def last_read(self, other_than: str) -> int | None:
        """The id of the run that has the newest reading, among the runs of all commands but one."""
        newest = "SELECT time FROM readings WHERE run = id ORDER BY number DESC LIMIT 1"
        query = f"SELECT id FROM runs WHERE command != ? ORDER BY ({newest}) DESC, id DESC LIMIT 1"
        with self._named_errors():
            found = None if self._is_blank else self._value(query, other_than)
        return None if found is None else int(found)

    def runs(self) -> list[tuple[int, str, float, int, bool, bool, str]]:
        """Each run's id, command, start, readings, whether it finished, whether it had a mock, and its instrument."""
        query = (
            f"SELECT id, command, started, ({_COUNT.format('id')}), finished, mock, instrument FROM runs ORDER BY id"
        )
        with self._named_errors():
            rows = [] if self._is_blank else self._database.execute(query).fetchall()
        return [(run, name, at, count, end is not None, bool(mock), by) for run, name, at, count, end, mock, by in rows]

    def snapshot(self, run: int) -> dict[str, Any]:
        with self._named_errors():
            return dict(json.loads(self._value("SELECT snapshot FROM runs WHERE id = ?", run)))

    def kinds(self, run: int) -> tuple[bool, bool]:
        """Whether a run has complex readings, and whether it has readings of power."""
        query = "SELECT max(is_trace), 1 - min(is_trace) FROM readings WHERE run = ?"
        with self._named_errors():
            traces, levels = self._database.execute(query, (run,)).fetchall()[0]
        return bool(traces), bool(levels)

    def readings(self, run: int, start: int = 0) -> Iterator[Reading]:
        """The readings that a run has now, from number `start` on.

        They are fetched a few at a time, so that neither memory nor a lock is held for long.
        """
        columns = "user, time, pattern, is_trace, measured, predicted, turntable_deg, x_m, y_m, z_m, labels"
        query = f"SELECT {columns} FROM readings WHERE run = ? AND number >= ? AND number < ? ORDER BY number"
        with self._named_errors():
            count = self._value(_COUNT.format("?"), run)
            instruments = self.snapshot(run).get("instruments", {}) if count > start else {}
            for first in range(start, count, _BATCH):
                rows = self._database.execute(query, (run, first, min(first + _BATCH, count))).fetchall()
                yield from (_reading(row, instruments) for row in rows)


def reading_logbook(path: Path) -> "closing[Logbook]":
    return closing(Logbook(path))
