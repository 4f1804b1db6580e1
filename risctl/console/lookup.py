"""What the page shows that is slow to get and touches no board: every user's rate, and the logbook's runs."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import islice

import risctl
from risctl.bench.model import Bench
from risctl.console.levels import MOST_POINTS, Aim, Levels, Tally
from risctl.console.messages import Problem
from risctl.console.preview import Preview
from risctl.console.results import Result
from risctl.files.logbook import Logbook
from risctl.lab.measuring.runs import CONSOLE_COMMAND, Run, listed_runs
from risctl.planning.results import Rates

_READINGS_AT_ONCE = 20_000
"""About half a second of work, after which the rates get their turn."""


@dataclass(frozen=True, eq=False)
class Followed:
    """A run of the logbook: the `levels` of each instrument, and what it reported if it was a tune."""

    run: Run
    levels: Sequence[Levels]
    result: Result | None


class _Follower:
    """Reads each reading of one run once. A scan is read from its start, for its peak may lie anywhere."""

    def __init__(self, logbook: Logbook, run: Run) -> None:
        self.id, is_scan = run.id, Aim.of(next(logbook.readings(run.id))) is not None
        self.count = 0 if is_scan else max(run.readings - MOST_POINTS, 0)
        self._tallies: dict[object, Tally] = {}

    def levels(self, logbook: Logbook, run: Run) -> list[Levels]:
        for reading in islice(logbook.readings(run.id, self.count), _READINGS_AT_ONCE):
            if (pair := (reading.user, reading.chain)) not in self._tallies:
                self._tallies[pair] = Tally(run.bench, *pair)
            self.count += 1
            self._tallies[pair].add(self.count, reading)
        gap = "the run is still being read" if self.count < run.readings else ""
        return [tally.levels(gap if run.finished else "the run is unfinished") for tally in self._tallies.values()]


@dataclass(frozen=True, eq=False)
class Found:
    """All that has been looked up. The `rated` registers are of the users' places in `bench`."""

    bench: Bench | None = None
    rated: Mapping[bytes, Rates] = field(default_factory=dict)
    runs: Sequence[Run] = ()
    followed: Followed | None = None
    problem: Problem | None = None

    def rates(self, preview: Preview, registers: Mapping[str, bytes]) -> Rates | None:
        """None until they are worked out for this very bench and these registers."""
        return self.rated.get(_key(preview, registers)) if self.bench is preview.bench else None


class Lookup:
    """Works in a thread of its own, so that neither a drag nor a write waits for it.

    `chosen` is the run to follow. Without one it is the run that took the last reading, which may be an old
    one that was resumed; the console's own readings do not count.
    """

    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed, self._worker = changed, ThreadPoolExecutor(1, "risctl-lookup")
        self._task: Future[None] | None = None
        self._follower: _Follower | None = None
        self.chosen: int | None = None
        self.found = Found()

    def _rate(self, preview: Preview, held: Mapping[str, bytes]) -> None:
        rated: dict[bytes, Rates] = {}
        for registers in (preview.image.registers, held):
            if (key := _key(preview, registers)) not in rated and (image := preview.image_of(registers)):
                rated[key] = self.found.rates(preview, registers) or risctl.evaluate(preview.bench, image)
        self.found = replace(self.found, bench=preview.bench, rated=rated)

    def _followed(self, logbook: Logbook, run: Run) -> Followed:
        if self._follower is None or self._follower.id != run.id:
            self._follower = _Follower(logbook, run)
        report, known = logbook.report(run.id), self.found.followed
        if known and known.run == run and self._follower.count >= run.readings and (known.result or not report):
            return known
        result = Result.of_tune("Its report", report) if report else None
        return Followed(run, self._follower.levels(logbook, run), result)

    def _read_logbook(self, bench: Bench) -> None:
        if not (path := bench.logbook_path) or not path.exists():
            return
        with closing(Logbook(path, thorough=False)) as logbook:
            runs = listed_runs(logbook, bench)
            self.found = replace(self.found, runs=runs)
            wanted = self.chosen or logbook.last_read(other_than=CONSOLE_COMMAND)
            run = next((run for run in runs if run.id == wanted and run.readings), None)
            self.found = replace(self.found, followed=self._followed(logbook, run) if run else None)

    def refresh(self, preview: Preview, held: Mapping[str, bytes]) -> None:
        def looked_up() -> None:
            try:
                self._rate(preview, held)
                self._read_logbook(preview.bench)
                self.found = replace(self.found, problem=None)
            except Exception as error:  # the page is told, whatever it was
                self.found = replace(self.found, followed=None, problem=Problem.of(error))
            self._changed()

        if self._task is None or self._task.done():
            self._task = self._worker.submit(looked_up)

    def close(self) -> None:
        self._worker.shutdown()


def _key(preview: Preview, registers: Mapping[str, bytes]) -> bytes:
    return b"".join(registers.get(name, b"") for name in preview.bench.boards)
