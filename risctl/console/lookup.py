"""What the page shows that is slow to get and touches no board: every user's rate, and the logbook's runs."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

import risctl
from risctl.console.controller import Problem
from risctl.console.preview import Preview
from risctl.console.results import Levels, Result
from risctl.files.image import Image
from risctl.files.logbook import Logbook
from risctl.lab.measuring.runs import CONSOLE_COMMAND, Run, listed_runs
from risctl.planning.results import Rates

_MOST_READINGS = 500


@dataclass(frozen=True, eq=False)
class Followed:
    """A run of the logbook: the `levels` of its last readings, and what it reported if it was a tune."""

    run: Run
    levels: Levels
    result: Result | None


class Lookup:
    """Works in a thread of its own, so that neither a drag nor a write waits for it.

    `chosen` is the run to follow. Without one it is the run that took the last reading, which may be an old
    one that was resumed; the console's own readings do not count.
    """

    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed, self._worker = changed, ThreadPoolExecutor(1, "risctl-lookup")
        self._task: Future[None] | None = None
        self._rated: tuple[object, dict[bytes, Rates]] = (None, {})
        self.chosen: int | None = None
        self.runs: list[Run] = []
        self.followed: Followed | None = None
        self.problem: Problem | None = None

    def rates(self, preview: Preview, registers: Mapping[str, bytes]) -> Rates | None:
        """None until they are worked out for this very bench and these registers."""
        bench, known = self._rated
        return known.get(_key(preview, registers)) if bench is preview.bench else None

    def _rate(self, preview: Preview, held: Mapping[str, bytes]) -> None:
        found: dict[bytes, Rates] = {}
        for registers in (preview.image.registers, held):
            if (key := _key(preview, registers)) not in found and preview.path.responses(registers) is not None:
                image = preview.image if not found else Image.of(preview.bench, registers)
                found[key] = self.rates(preview, registers) or risctl.evaluate(preview.bench, image)
        self._rated = preview.bench, found

    def _read_logbook(self, preview: Preview) -> None:
        if not (path := preview.bench.logbook_path) or not path.exists():
            return
        with closing(Logbook(path, thorough=False)) as logbook:
            self.runs = runs = listed_runs(logbook, preview.bench)
            wanted = self.chosen or logbook.last_read(other_than=CONSOLE_COMMAND)
            if (run := next((run for run in runs if run.id == wanted and run.readings), None)) is None:
                self.followed = None
                return
            report, known = logbook.report(run.id), self.followed
            if known is None or known.run != run or (report and not known.result):
                start = max(run.readings - _MOST_READINGS, 0)
                levels = Levels.of(start, list(logbook.readings(run.id, start)))
                self.followed = Followed(run, levels, Result.of_tune("Its report", report) if report else None)

    def refresh(self, preview: Preview, held: Mapping[str, bytes]) -> None:
        def looked_up() -> None:
            try:
                self._rate(preview, held)
                self._read_logbook(preview)
                self.problem = None
            except Exception as error:  # the page is told, whatever it was
                self.problem = Problem.of(error)
            self._changed()

        if self._task is None or self._task.done():
            self._task = self._worker.submit(looked_up)

    def close(self) -> None:
        self._worker.shutdown()


def _key(preview: Preview, registers: Mapping[str, bytes]) -> bytes:
    return b"".join(registers.get(name, b"") for name in preview.bench.boards)
