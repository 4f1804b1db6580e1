"""The console's one way to the boards. A single thread does all of its work, so no two writes can interleave."""

import logging
import re
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

import risctl
from drivers.errors import DriverError
from drivers.transaction import Interrupted, Outcome
from risctl.bench.model import Bench
from risctl.console.preview import Preview
from risctl.display import Summary
from risctl.errors import LOG, InputError, LimitNotMet
from risctl.files.image import Image
from risctl.lab.boards.opening import connected
from risctl.lab.boards.registers import Outcomes
from risctl.lab.boards.restoring import contents
from risctl.lab.measuring.instruments import Reader, forget_mock_instruments
from risctl.lab.measuring.measure import present_state
from risctl.lab.measuring.results import Measurement

_SWEEP_DEG = np.arange(-60.0, 61.0, 3.0).tolist()
_NOTICES, _HISTORY, _UNDO_STEPS = 4, 240, 50


@dataclass(frozen=True)
class Problem:
    message: str
    hint: str

    @classmethod
    def of(cls, error: BaseException) -> "Problem":
        if isinstance(error, InputError | DriverError):
            return cls(str(error), re.sub(r"\bpass (?=--)", "do it on the command line, with ", error.hint))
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


class Controller(logging.Filter):
    """`held` has what each physical board is known to hold, and `outcomes` how that is known.

    One that is `watching` touches no board and no instrument.
    `history` has the time, the measured and the predicted level of the last readings. `reading` is the newest one
    with its number, and `traces` has the last ones by their numbers, so that a download is the trace that was on show.
    `live` is the tab whose switch sends every change. As a log filter, the controller keeps warnings for the page,
    and lets each through only once, however often the boards are looked at.
    """

    def __init__(self, bench: Bench, changed: Callable[[], None], reader: Reader | None, watching: bool) -> None:
        super().__init__()
        self._reader, self.watching = reader, watching
        self._changed, self._worker = changed, ThreadPoolExecutor(1, "risctl-controller")
        self._sent: dict[str, bytes] = {}
        self._looking = self._following = False
        self.held: dict[str, bytes] = {}
        self.outcomes: dict[str, Outcome] = {}
        self.remedies: dict[str, str] = {}
        self.notices: list[str] = []
        self.live: object | None = None
        self.job: Job | None = None
        self.problem: Problem | None = None
        self.report: list[Summary] = []
        self.reading: tuple[int, Measurement | Problem | None] = (0, None)
        self.traces: dict[int, Measurement] = {}
        self._earlier: deque[Preview] = deque(maxlen=_UNDO_STEPS)
        self._last_change: object = None
        self.sweep: Measurement | None = None
        self.history: deque[tuple[float, float, float]] = deque(maxlen=_HISTORY)
        LOG.addFilter(self)
        try:
            compiled = risctl.compile_image(bench, allow_clipping=True)
        except BaseException:
            LOG.removeFilter(self)
            raise
        best = max(compiled.user_rates, key=compiled.user_rates.__getitem__)
        first = best if bench.instrument_user in compiled.unserved else bench.instrument_user
        self.preview = Preview(bench, compiled.image, first)
        self.stated_users = self._measured_at = bench.scene.users
        self._look()

    @property
    def shown_as_held(self) -> dict[str, bytes]:
        """By array; nothing while a run is putting its own patterns on the boards."""
        return {} if self.job and self.job.name != "design" else self.preview.bench.joined(self.held)

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        is_new = record.getMessage() not in self.notices
        self.notices = [*self.notices, record.getMessage()][-_NOTICES:] if is_new else self.notices
        return is_new

    def _judged(self, name: str, data: bytes | None, reads_back: bool) -> Outcome:
        if data is None:
            return Outcome("unverified", "it has no read-back, and nothing was sent to it from this computer")
        if not reads_back:
            return Outcome("unverified", "it has no read-back; this is what was last sent")
        if name not in self._sent:
            return Outcome("untouched", "read back; it holds what the console found")
        if data == self._sent[name]:
            return Outcome("verified", "read back; it holds what was last sent")
        return Outcome("altered", "read back; it does not hold what was last sent")

    def _look(self) -> None:
        """Ask each board what it holds."""
        held: dict[str, bytes] = {}
        bench, outcomes, remedies = self.preview.bench, {}, {}
        for array, mount in () if self.watching else bench.mounts.items():
            try:
                with connected(bench, [array]) as session:
                    found = session.all(session.connections, partial(contents, session))
                for name, data in found.items():
                    held |= {} if data is None else {name: data}
                    outcomes[name] = self._judged(name, data, session.connections[name].board.reads_back)
                    remedies[name] = "press Send" * outcomes[name].needs_repair
            except DriverError as error:
                outcomes |= {board.name: Outcome("unknown", str(error)) for board in mount.boards}
                remedies |= {board.name: error.hint for board in mount.boards}
        self.held, self.outcomes, self.remedies = held, outcomes, remedies
        if any(outcome.needs_repair for outcome in outcomes.values()):
            self.live = None

    def _place_mocks(self) -> None:
        """A mock instrument stands where its user does now."""
        if self._measured_at != (bench := self.preview.bench).scene.users:
            self._measured_at = bench.scene.users
            forget_mock_instruments(bench)

    def _measure(self) -> None:
        self._place_mocks()
        number = self.reading[0] + 1
        self.traces.pop(number - _HISTORY, None)
        try:
            trace = self.traces[number] = present_state(self.preview.bench, self._reader, command="console")
            self.reading = number, trace
            measured, predicted = trace.mean_levels(np.concatenate([trace.values, trace.predicted]))
            self.history.append((time.time(), measured, predicted))
        except (InputError, DriverError) as error:
            self.reading = number, Problem.of(error)

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except KeyboardInterrupt as stop:
            outcomes = stop.outcomes if isinstance(stop, Interrupted) else {}
            self.report = [replace(summary, title="Stopped") for summary in Outcomes(outcomes).tables()]
        except Exception as error:  # whatever went wrong, the boards are looked at and the page is told
            self.problem, self.live = Problem.of(error), None
        try:
            self._look()
        finally:
            self._changed()

    def refresh(self) -> None:
        """Look at the boards and take a reading, unless that is under way."""

        def refreshed() -> None:
            self._attempt(self._measure)
            self._looking = False

        if not self._looking and self.job is None and not self.watching:
            self._looking = True
            self._worker.submit(refreshed)

    def _need_idle(self) -> None:
        if job := self.job:
            raise InputError(f"the {job.name} is still running", "wait for it, or press Stop")

    def _need_boards(self) -> None:
        self._need_idle()
        if self.watching:
            raise InputError("this console only watches", "start it again without --watch, once the boards are free")

    def _push(self, image: Image) -> None:
        try:
            risctl.push(self.preview.bench, image)
        except LimitNotMet as error:
            raise InputError(f"nothing was sent: {error}", "press Design, which keeps the limits") from None
        self._sent, self.notices = self.preview.bench.split(image.registers), []

    def _follow(self) -> None:
        """Changes that come faster than the boards take them are passed over."""

        def followed() -> None:
            self._following = False
            if self.live is not None:
                self._attempt(lambda: self._push(self.preview.image))

        if self.live is not None and not self._following:
            self._following = True
            self._worker.submit(followed)

    def _show(self, preview: Preview, gesture: object = None) -> None:
        """Changes of one `gesture`, such as the moves of a drag, are undone together."""
        if preview.image is not self.preview.image and (gesture is None or gesture != self._last_change):
            self._earlier.append(self.preview)
        self.preview, self._last_change = preview, gesture

    def change(self, how: Callable[[Preview], Preview], gesture: object = None) -> None:
        self._need_idle()
        self._show(how(self.preview), gesture)
        self._follow()

    def undo(self) -> None:
        self._need_idle()
        if not self._earlier:
            raise InputError("there is nothing to undo", "a tune cannot be undone, nor what came before it")
        self.preview, self._last_change = self._earlier.pop(), None
        self._follow()

    def send(self) -> None:
        self._need_boards()
        image = self.preview.image
        self._worker.submit(self._attempt, lambda: self._push(image))

    def go_live(self, owner: object | None) -> None:
        if owner is not None:
            self._need_boards()
        self.live = owner
        self._follow()

    def as_held(self, preview: Preview) -> Preview:
        """With what the boards are known to hold, which must be made of their maps' codes."""
        if not (known := preview.bench.joined(self.held)):
            raise InputError("what the boards hold is not known", "see each board's state below, or press Send")
        taken = preview.with_registers(known)
        taken.image.codes(taken.bench)
        return taken

    def _progress(self, done: int, total: int) -> None:
        assert self.job is not None
        self.job.done, self.job.total = done, total
        self._changed()
        if self.job.stopped.is_set():
            raise KeyboardInterrupt

    def _design(self) -> None:
        image = risctl.compile_image(self.preview.bench, allow_clipping=True).image
        self._progress(1, 1)  # after Stop, the preview stays as it is
        self._show(replace(self.preview, image=image))

    def _sweep(self) -> None:
        preview = self.preview = self.preview.choosing(self.preview.bench.instrument_user)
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
        self.sweep = risctl.measure(preview.bench, book, reader=self._reader, progress=self._progress, resume=False)

    def _tune(self) -> None:
        preview = self.preview = self.preview.choosing(self.preview.bench.instrument_user)
        tuning = risctl.tune(
            preview.bench, preview.surface.name, reader=self._reader, progress=self._progress, resume=False
        )
        self.report = tuning.tables()
        if tuning.kept:
            self._look()
            held, written = tuning.bench.joined(self.held), preview.path.boards.values()
            tuned = {name: held[name] for name in written if name in held}
            self._sent |= tuning.bench.split(tuned)
            self.preview = replace(preview, bench=tuning.bench).with_registers(tuned)
            self._earlier.clear()  # they have the calibration before this one

    def start(self, name: str, owner: object) -> None:
        """Begin a `design`, a `sweep` or a `tune`. It turns the live switch off."""
        action = {"design": self._design, "sweep": self._sweep, "tune": self._tune}[name]

        def unless_stopped() -> None:
            self._progress(0, 1)
            self._place_mocks()
            action()

        def run() -> None:
            self._attempt(unless_stopped)
            self.job = None
            self._changed()

        self._need_idle() if name == "design" else self._need_boards()
        self.job, self.live, self.report = Job(name, owner), None, []
        self._worker.submit(run)

    def stop(self) -> None:
        if job := self.job:
            job.stopped.set()

    def release(self, owner: object) -> None:
        """A tab has closed: its live switch goes off, and its run is stopped, which restores the boards."""
        self.live = None if self.live is owner else self.live
        if (job := self.job) and job.owner is owner:
            job.stopped.set()

    def close(self) -> None:
        """Finish the write that is under way, restore the boards after a run, and look at them a last time."""
        self.live = None
        self.stop()
        self._worker.submit(self._look)
        self._worker.shutdown()
        LOG.removeFilter(self)
