"""The runs of a bench's logbook, as a list, as arrays and as tables."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, size, some, table
from risctl.errors import InputError, check_choice
from risctl.files.logbook import Logbook, reading_logbook
from risctl.files.readings import ReadingsTable, iso_time
from risctl.parsing.text import PathLike
from sim.basics import Array

CONSOLE_COMMAND = "console"
"""The command under which the console logs its live readings."""


@dataclass(frozen=True, eq=False, repr=False)
class RunArrays(Shown):
    """One user's readings. `values` is [reading][frequency]: complex S, or one real power in watts.

    `patterns` has each array's registers in hexadecimal, which `predict` and `measure` take. `times_s` is Unix time.
    `angles_deg` and `places_m` [reading][x, y, z] are NaN where they are not known.
    """

    user: str
    frequencies_hz: Array
    values: Array
    patterns: dict[str, list[str]]
    times_s: Array
    angles_deg: Array
    places_m: Array

    def _brief(self) -> str:
        return f"{size(self.values.shape)} values at {self.user}"

    def tables(self) -> list[Summary]:
        return [table("Readings", ["user", "readings", "frequencies"], [[self.user, *self.values.shape]])]


@dataclass(frozen=True)
class Run:
    """One run of the logbook. It is `mock` if a board, an instrument or the turntable was."""

    id: int
    command: str
    started: str
    readings: int
    finished: bool
    mock: bool
    instrument: str
    bench: Bench = field(repr=False, compare=False)

    @property
    def _path(self) -> Path:
        return Path(self.bench.logbook_path or "")

    @property
    def snapshot(self) -> dict[str, Any]:
        """What it ran on: `arguments`, `bench`, `maps`, `boards`, `instruments`, `frequencies_hz` and `version`."""
        with reading_logbook(self._path) as logbook:
            return logbook.snapshot(self.id)

    def arrays(self, user: str | None = None, chain: int | None = None) -> RunArrays:
        """The readings so far of one chain at one user; by default the first instrument's, on its table's chain."""
        snapshot = self.snapshot
        users = list(snapshot["instruments"])
        check_choice("instrument at the user", user := user or users[0], users)
        keys = snapshot["instruments"][user]
        chains = keys.get("chains", [keys["chain"]])
        if (chain := chains[0] if chain is None else chain) not in chains:
            raise InputError(f"run {self.id} did not read chain {chain} at {user}", f"it read {some(chains)}")
        with reading_logbook(self._path) as logbook:
            readings = [one for one in logbook.readings(self.id) if (one.user, one.chain) == (user, chain)]
        frequencies_hz = snapshot["frequencies_hz"] if not readings or readings[0].is_trace else [snapshot["tone_hz"]]
        return RunArrays(
            user,
            np.array(frequencies_hz),
            np.array([reading.values for reading in readings]).reshape(-1, len(frequencies_hz)),
            {name: [reading.pattern.get(name, b"").hex() for reading in readings] for name in snapshot["maps"]},
            np.array([reading.time_s for reading in readings]),
            np.array([reading.angle_deg for reading in readings], float),
            np.array([reading.place_m or [np.nan] * 3 for reading in readings]).reshape(-1, 3),
        )

    def export(self, path: PathLike) -> None:
        """Write the readings so far as a readings table, in bounded memory."""
        self.bench.check_output(path, suffixes=(".csv",))
        with reading_logbook(self._path) as logbook:
            snapshot = logbook.snapshot(self.id)
            first, last = snapshot["labels"]
            columns = ReadingsTable(
                snapshot["frequencies_hz"],
                snapshot["tone_hz"],
                list(snapshot["maps"]),
                first,
                last,
                self.mock,
                self.bench.scene.bs.rf_chains > 1,
            )
            columns.write(path, logbook.readings(self.id), *logbook.kinds(self.id))


class Runs(Shown, list[Run]):
    """Oldest first."""

    def _brief(self) -> str:
        return some(f"{run.id} {run.command}" for run in self)

    def tables(self) -> list[Summary]:
        def row(run: Run) -> list[object]:
            words = ["yes" if flag else "no" for flag in (run.finished, run.mock)]
            return [run.id, run.command, run.started[:19].replace("T", " "), run.readings, *words, run.instrument]

        header = ["id", "command", "started (UTC)", "readings", "finished", "mock", "instrument"]
        return [table("Runs", header, map(row, self))]

    def with_id(self, number: int) -> Run:
        for run in (run for run in self if run.id == number):
            return run
        raise InputError(f"the logbook has no run {number}", "`risctl runs BENCH` lists them")


def listed_runs(logbook: Logbook, bench: Bench) -> Runs:
    return Runs(
        Run(number, command, iso_time(started), count, finished, mock, instrument, bench)
        for number, command, started, count, finished, mock, instrument in logbook.runs()
    )


def runs(bench: Bench) -> Runs:
    """The runs in the bench's logbook, also while one is going on. The file is only read."""
    if bench.logbook_path is None:
        raise InputError(f"{bench.path} has no logbook", 'name one at its top level: logbook = "lab.logbook.db"')
    if not bench.logbook_path.exists():
        return Runs()
    with reading_logbook(bench.logbook_path) as logbook:
        return listed_runs(logbook, bench)
