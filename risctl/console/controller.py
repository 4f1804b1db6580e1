"""The console's one way to the boards. A single thread does all of its work, so no two writes can interleave."""

import logging
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

import risctl
from drivers.errors import DriverError
from drivers.transaction import Interrupted
from risctl.bench.model import Bench
from risctl.console.changes import Changes
from risctl.console.preview import Preview
from risctl.console.results import Levels, Result
from risctl.console.states import BoardStates
from risctl.console.traces import Traces
from risctl.errors import LOG, InputError, LimitNotMet
from risctl.files.image import Image
from risctl.files.readings import clock_time
from risctl.lab.boards.registers import Outcomes
from risctl.lab.measuring.instruments import Reader, forget_mock_instruments
from risctl.lab.measuring.measure import present_state
from risctl.lab.measuring.runs import CONSOLE_COMMAND
from sim.basics import SIDES

_SWEEP_DEG = np.arange(-60.0, 61.0, 3.0).tolist()
_NOTICES = 4


@dataclass(frozen=True)
class Problem:
    message: str
    hint: str
    ends_with_job: bool = False

    @classmethod
    def of(cls, error: BaseException) -> "Problem":
        if isinstance(error, InputError | DriverError):
            hint = re.sub(r"\bpass (?=--)", "do it on the command line, with ", error.hint)
            return cls(str(error), hint, isinstance(error, StillRunning))
        LOG.debug("console fault", exc_info=error)
        return cls(f"{type(error).__name__}: {error}", "start it as risctl --trace console, and report this")


@dataclass
class Job:
    """A long run. It is stopped when the tab that is its `owner` closes."""

    name: str
    owner: object
    done: int = 0
    total: int = 1
    stopped: threading.Event = field(default_factory=threading.Event)

    @property
    def has_boards(self) -> bool:
        """Whether it puts patterns of its own on the boards."""
        return self.name != "design"


class StillRunning(InputError):
    """A request that has to wait for a job. It is of no more interest once that has ended."""


class Controller(logging.Filter):
    """Does what the page asks of the boards. One that is `watching` touches no board and no instrument.

    `result` is what the last sweep or tune gave, and `reading_problem` why the last reading failed.
    `live` is the tab whose switch sends every change. As a log filter, the controller keeps warnings for the page,
    and lets each through only once, however often the boards are looked at.
    """

    def __init__(self, bench: Bench, changed: Callable[[], None], reader: Reader | None, watching: bool) -> None:
        super().__init__()
        self._reader, self.watching = reader, watching
        self._changed, self._worker = changed, ThreadPoolExecutor(1, "risctl-controller")
        self._looking = self._following = False
        self._ending = threading.Lock()
        self.boards = BoardStates()
        self.notices: list[str] = []
        self.live: object | None = None
        self.job: Job | None = None
        self.problem: Problem | None = None
        self.result: Result | None = None
        self.traces = Traces()
        self.reading_problem: Problem | None = None
        LOG.addFilter(self)
        try:
            compiled = risctl.compile_image(bench, allow_clipping=True)
        except BaseException:
            LOG.removeFilter(self)
            raise
        best = max(compiled.user_rates, key=compiled.user_rates.__getitem__)
        first = best if bench.instrument_user in compiled.unserved else bench.instrument_user
        self.changes = Changes(Preview(bench, compiled.image, first))
        self.stated_users = self._measured_at = bench.scene.users
        self._look()

    @property
    def preview(self) -> Preview:
        return self.changes.preview

    @property
    def can_measure(self) -> bool:
        return self._reader is not None or self.preview.bench.instrument.address is not None

    @property
    def shown_as_held(self) -> dict[str, bytes]:
        """By array; nothing while a run is putting its own patterns on the boards."""
        return {} if self.job and self.job.has_boards else self.preview.bench.joined(self.boards.held)

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        is_new = record.getMessage() not in self.notices
        self.notices = [*self.notices, record.getMessage()][-_NOTICES:] if is_new else self.notices
        return is_new

    def _look(self) -> None:
        if not self.watching:
            self.boards.look(self.preview.bench)
        if self.boards.need_repair and not self._following:
            self._end_live("a board needs attention")

    def _end_live(self, reason: str) -> None:
        if self.live is not None:
            self.live = None
            LOG.warning("Live was switched off, since %s", reason)

    def _place_mocks(self, bench: Bench) -> None:
        """A mock instrument stands where its user does now."""
        if self._measured_at != bench.scene.users:
            self._measured_at = bench.scene.users
            forget_mock_instruments(bench)

    def _measure(self) -> None:
        self._place_mocks(bench := self.preview.bench)
        try:
            self.traces.add(
                present_state(bench, self._reader, command=CONSOLE_COMMAND), bench, bench.joined(self.boards.held)
            )
            self.reading_problem = None
        except (InputError, DriverError) as error:
            self.reading_problem = Problem.of(error)
            self.traces.pause()

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except KeyboardInterrupt as stop:
            outcomes = Outcomes(stop.outcomes if isinstance(stop, Interrupted) else {})
            states = ", ".join(f"{name} is {outcome.state}" for name, outcome in outcomes.items())
            self.result = Result("Stopped", f"Stopped: {states or 'nothing was written'}.", None, outcomes.tables())
        except Exception as error:  # whatever went wrong, the boards are looked at and the page is told
            self._failed(error)
        try:
            self._look()
        except Exception as error:
            self._failed(error)
        self._changed()

    def _failed(self, error: Exception) -> None:
        """The error stays on show after its cause may have gone, so it says when it happened."""
        problem = Problem.of(error)
        self.problem = replace(problem, message=f"At {clock_time(time.time())}: {problem.message}")
        self._end_live("something failed")

    def refresh(self) -> None:
        """Look at the boards and take a reading, unless that is under way."""

        def refreshed() -> None:
            self._attempt(self._measure)
            self._looking = False

        if not (self._looking or self.watching or (self.job and self.job.has_boards)):
            self._looking = True
            self._worker.submit(refreshed)

    def _need_idle(self) -> None:
        if job := self.job:
            raise StillRunning(f"the {job.name} is still running", "wait for it, or press Stop")

    def _need_boards(self) -> None:
        self._need_idle()
        if self.watching:
            raise InputError("this console only watches", "start it again without --watch, once the boards are free")

    def _push(self, image: Image) -> None:
        try:
            risctl.push(self.preview.bench, image)
        except LimitNotMet as error:
            raise InputError(f"nothing was sent: {error}", "press Design, which keeps the limits") from None
        self.boards.sent, self.notices = self.preview.bench.split(image.registers), []

    def _follow(self) -> None:
        """Changes that come faster than the boards take them are passed over."""

        def followed() -> None:
            self._following = False
            if self.live is not None:
                self._attempt(lambda: self._push(self.preview.image))

        if self.live is not None and not self._following:
            self._following = True
            self._worker.submit(followed)

    def change(self, how: Callable[[Preview], Preview], tab: object, gesture: object = None) -> None:
        self._need_idle()
        self.changes.show(how(self.preview), tab, gesture)
        self._follow()

    def undo(self, tab: object, seen: int) -> None:
        self._need_idle()
        self.changes.need_seen(tab, seen)
        self.changes.undo(tab)
        self._follow()

    def send(self, tab: object, seen: int) -> None:
        self._need_boards()
        self.changes.need_seen(tab, seen)
        image = self.preview.image
        self._worker.submit(self._attempt, lambda: self._push(image))

    def go_live(self, tab: object, seen: int) -> None:
        self._need_boards()
        self.changes.need_seen(tab, seen)
        self.live = tab
        self._follow()

    def leave_live(self) -> None:
        self.live = None

    def as_held(self, preview: Preview) -> Preview:
        """With what the boards are known to hold, which must be made of their maps' codes."""
        if not (known := preview.bench.joined(self.boards.held)):
            raise InputError("what the boards hold is not known", "see each board's state below, or press Send")
        taken = preview.with_registers(known)
        taken.image.codes(taken.bench)
        if unknown := [name for name in preview.bench.boards if name not in known]:
            message = f"what {' and '.join(unknown)} holds is not known, so only {' and '.join(known)} was copied"
            self.problem = Problem(message, "see each board's state below")
        return taken

    def _progress(self, done: int, total: int) -> None:
        assert self.job is not None
        self.job.done, self.job.total = done, total
        self._changed()
        if self.job.stopped.is_set():
            raise KeyboardInterrupt

    def _design(self, job: Job) -> None:
        """It touches no board, so it runs beside the worker, and Stop need not wait for it."""
        outcome: Image | Exception
        try:
            outcome = risctl.compile_image(self.preview.bench, allow_clipping=True).image
        except Exception as error:  # the page is told, whatever it was
            outcome = error
        with self._ending:
            if self.job is not job:
                return
            if isinstance(outcome, Image):
                self.changes.show(replace(self.preview, image=outcome), job)
                self._follow()
            else:
                self.problem = Problem.of(outcome)
            self._end(job)

    def _at_instrument(self, job: Job) -> Preview:
        self.changes.show(self.preview.choosing(self.preview.bench.instrument_user), job)
        self._progress(0, 1)
        self._place_mocks(self.preview.bench)
        return self.preview

    def _sweep(self, job: Job) -> None:
        preview = self._at_instrument(job)
        _, elevation, distance_m = preview.direction
        book = risctl.codebook(
            preview.bench,
            _SWEEP_DEG,
            [elevation],
            surface=preview.surface.name,
            side=preview.side,
            distance_m=distance_m,
            allow_clipping=True,
        )
        swept = risctl.measure(preview.bench, book, reader=self._reader, progress=self._progress, resume=False)
        measured, predicted = swept.mean_levels(swept.values), swept.mean_levels(swept.predicted)
        numbers = np.arange(1, len(measured) + 1)
        levels = Levels(swept.user, swept.unit, numbers, measured, predicted, np.array(_SWEEP_DEG))
        self.result = Result(f"Sweep, with {preview.place}", levels.peak or "The sweep read no signal.", levels)

    def _tune(self, job: Job) -> None:
        preview = self._at_instrument(job)
        tuning = risctl.tune(
            preview.bench, preview.surface.name, reader=self._reader, progress=self._progress, resume=False
        )
        self.result = Result.of_tune(f"Tune, with {preview.place}", tuning.report(SIDES.index(preview.side)))
        if tuning.kept:
            self._look()
            held, written = tuning.bench.joined(self.boards.held), preview.path.boards.values()
            tuned = {name: held[name] for name in written if name in held}
            self.boards.sent |= tuning.bench.split(tuned)
            self.changes.show(replace(preview, bench=tuning.bench).with_registers(tuned), job)
            self.changes.forget()  # the earlier previews have the calibration before this one

    def _end(self, job: Job) -> None:
        if self.job is job:
            self.job = None
        if self.problem and self.problem.ends_with_job:
            self.problem = None
        self._changed()

    def start(self, name: str, tab: object, seen: int) -> None:
        """Begin a `design`, a `sweep` or a `tune`. The second click of a double click begins nothing."""
        if self.job and (self.job.name, self.job.owner) == (name, tab):
            return
        self._need_idle() if name == "design" else self._need_boards()
        self.changes.need_seen(tab, seen)
        self.job = job = Job(name, tab)
        if not job.has_boards:
            threading.Thread(target=self._design, args=[job], name="risctl-design", daemon=True).start()
            return

        def run() -> None:
            self.traces.pause()
            self._attempt(partial(self._sweep if name == "sweep" else self._tune, job))
            self._end(job)

        self.result = None
        self._end_live(f"the {name} needs the boards")
        self._worker.submit(run)

    def stop(self) -> None:
        """A sweep or a tune ends once it has restored the boards. A design is simply dropped."""
        with self._ending:
            if job := self.job:
                job.stopped.set()
                if not job.has_boards:
                    self._end(job)

    def release(self, owner: object) -> None:
        """A tab has closed: its live switch goes off, and its run is stopped, which restores the boards."""
        self.live = None if self.live is owner else self.live
        if (job := self.job) and job.owner is owner:
            self.stop()

    def close(self) -> None:
        """Finish the write that is under way, restore the boards after a run, and look at them a last time."""
        self.live = None
        self.stop()
        self._worker.submit(self._look)
        self._worker.shutdown()
        LOG.removeFilter(self)
