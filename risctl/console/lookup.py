"""What the page shows that is slow to get and touches no board: every user's rate, and the logbook's runs."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

import numpy as np

import risctl
from risctl.console.controller import Problem
from risctl.console.preview import Preview
from risctl.files.image import Image
from risctl.files.logbook import Logbook
from risctl.files.readings import Reading, mean_level, unit_of
from risctl.lab.measuring.runs import Run, listed_runs
from risctl.planning.results import Rates
from sim.basics import Array

_MOST_READINGS = 500


@dataclass(frozen=True, eq=False)
class Followed:
    """The last readings of a run's first instrument. `predicted` is as it was when each was taken, or NaN."""

    run: Run
    user: str
    unit: str
    numbers: Array
    measured: Array
    predicted: Array

    @classmethod
    def of(cls, run: Run, start: int, readings: list[Reading]) -> "Followed":
        own = {start + at + 1: one for at, one in enumerate(readings) if one.user == readings[0].user}
        measured = [mean_level(one.values) for one in own.values()]
        predicted = [np.nan if one.predicted is None else mean_level(one.predicted) for one in own.values()]
        unit = unit_of(readings[0].values)
        return cls(run, readings[0].user, unit, np.array(list(own)), np.array(measured), np.array(predicted))


class Lookup:
    """Works in a thread of its own, so that neither a drag nor a write waits for it.

    `chosen` is the run to follow. Without one it is the newest, the console's own readings aside.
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
            wanted = [run for run in runs if (run.id == self.chosen if self.chosen else run.command != "console")]
            if not wanted or not wanted[-1].readings:
                self.followed = None
            elif self.followed is None or self.followed.run != wanted[-1]:
                start = max(wanted[-1].readings - _MOST_READINGS, 0)
                self.followed = Followed.of(wanted[-1], start, list(logbook.readings(wanted[-1].id, start)))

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
