"""The console's one way to the boards. A single thread reads and writes them, so no two writes can interleave."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import risctl
from drivers.signals import heed_stop, stopped_by
from drivers.transaction import Interrupted
from risctl.bench.model import Bench
from risctl.console.ages import Age, seconds_since
from risctl.console.changes import Changes
from risctl.console.jobs import Job, sweep
from risctl.console.listener import Listener, Rated
from risctl.console.messages import Notices, Problem, StillRunning
from risctl.console.preview import Preview
from risctl.console.results import Result
from risctl.console.states import BoardStates, look
from risctl.console.traces import Traces
from risctl.errors import LOG, InputError, LimitNotMet
from risctl.files.image import Image
from risctl.files.readings import clock_time
from risctl.lab.boards.registers import Outcomes
from risctl.lab.measuring.instruments import Reader

_HEED_STOP_S = 0.1
"""A run that waits for the instruments looks this often for a press of Stop."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The controller at one moment, for the page to be drawn from while the other threads go on.

    `change` is the preview's number, and `read_back` the age of `boards`. `sending_s` is for how long a Send has been
    under way, `reading_s` a reading, and `job_silent_s` the job's present step, all in whole seconds.
    """

    job: Job | None
    job_silent_s: int
    sending_s: int | None
    change: int
    preview: Preview
    can_redo: bool
    boards: BoardStates
    read_back: Age
    is_live: bool
    result: Result | None
    problem: Problem | None
    notices: tuple[str, ...]
    traces: Traces
    reading_s: int
    reading_problem: Problem | None
    rated: Rated | None
    unrated: Problem | None
    watching: bool
    can_measure: bool

    @property
    def job_has_boards(self) -> bool:
        return self.job is not None and self.job.has_boards

    @property
    def held(self) -> Mapping[str, bytes]:
        """By array; nothing while a run is putting its own patterns on the boards."""
        return {} if self.job_has_boards else self.preview.bench.joined(self.boards.held)


class Controller:
    """Does what the page asks of the boards. One that is `watching` touches no board and no instrument.

    `result` is what the last sweep or tune gave, and `live` is the tab whose switch sends every change.
    """

    def __init__(self, bench: Bench, changed: Callable[[], None], reader: Reader | None, watching: bool) -> None:
        self._reader, self.watching = reader, watching
        self._changed, self._worker = changed, ThreadPoolExecutor(1, "risctl-controller")
        self._looking: Future[None] | None = None
        self._sending: tuple[Future[None], float] | None = None
        """The last Send, and the time since which it has been waited for."""
        self._ending = threading.Lock()
        self._sent: dict[str, bytes] = {}
        self.boards, self.notices, self.listener = BoardStates(), Notices(), Listener(bench, reader, changed)
        self.live: object | None = None
        self.job: Job | None = None
        self.problem: Problem | None = None
        self.result: Result | None = None
        LOG.addFilter(self.notices)
        try:
            compiled = risctl.compile_image(bench, allow_clipping=True)
            best = max(compiled.user_rates, key=compiled.user_rates.__getitem__)
            first = best if bench.instrument_user in compiled.unserved else bench.instrument_user
            self.changes = Changes(Preview(bench, compiled.image, first))
            self._look()
        except BaseException:
            LOG.removeFilter(self.notices)
            raise

    @property
    def preview(self) -> Preview:
        return self.changes.preview

    def snapshot(self) -> Snapshot:
        """Each part is read once. Work is read before its results, so what shows as ended has them all.

        Likewise the preview's number is read before the preview, so that it is never the newer of the two.
        """
        job, sending = self.job, self._sending
        return Snapshot(
            job=job and replace(job),
            job_silent_s=seconds_since(job.stepped_s) if job else 0,
            sending_s=seconds_since(sending[1]) if sending and not sending[0].done() else None,
            change=self.changes.number,
            preview=(preview := self.preview),
            can_redo=self.changes.can_redo,
            boards=(boards := self.boards),
            read_back=boards.answer.age,
            is_live=self.live is not None,
            result=self.result,
            problem=self.problem,
            notices=self.notices.shown,
            reading_s=self.listener.waited_s,
            traces=self.listener.traces,
            reading_problem=self.listener.problem,
            rated=self.listener.rated,
            unrated=self.listener.unrated,
            watching=self.watching,
            can_measure=self._reader is not None or preview.bench.instrument.address is not None,
        )

    def _look(self) -> None:
        if not self.watching:
            self.boards = look(self.preview.bench, self._sent)
        sending = self._sending
        is_about_to_send = sending and not (sending[0].running() or sending[0].done())
        if self.boards.need_repair and not is_about_to_send:
            self._end_live("a board needs attention")

    def _end_live(self, reason: str) -> None:
        if self.live is not None:
            self.live = None
            LOG.warning("Live was switched off, since %s", reason)

    def _guarded(self, action: Callable[[], None]) -> None:
        """Whatever goes wrong, the page is told and the worker goes on."""
        try:
            action()
        except KeyboardInterrupt as stop:
            outcomes = Outcomes(stop.outcomes if isinstance(stop, Interrupted) else {})
            states = ", ".join(f"{name} is {outcome.state}" for name, outcome in outcomes.items())
            self.result = Result("Stopped", f"Stopped: {states or 'nothing was written'}.", None, outcomes.tables())
        except Exception as error:
            self.failed(error)
        self._changed()

    def _attempt(self, write: Callable[[], None]) -> None:
        """However the writing ends, the boards are looked at."""
        self._guarded(write)
        self._guarded(self._look)

    def failed(self, error: Exception) -> None:
        """The error stays on show after its cause may have gone, so it says when it happened."""
        problem = Problem.of(error)
        self.problem = replace(problem, message=f"At {clock_time(time.time())}: {problem.message}")
        self._end_live("something failed")

    def refresh(self, with_reading: bool) -> None:
        """Look at the boards, unless that is under way, and then begin a reading of what they hold."""

        def refreshed() -> None:
            self._look()
            if with_reading:
                self.listener.start(self.preview, self.boards.held)

        if not with_reading:
            self.listener.edit(Traces.paused)
        is_busy = ((job := self.job) and job.has_boards) or (self._looking and not self._looking.done())
        if not (is_busy or self.watching):
            self._looking = self._worker.submit(self._guarded, refreshed)

    def _need_idle(self) -> None:
        if job := self.job:
            raise StillRunning(f"the {job.name} is still running", "wait for it, or press Stop")

    def _need_boards(self) -> None:
        self._need_idle()
        if self.watching:
            raise InputError("this console only watches", "start it again without --watch, once the boards are free")

    def _push(self, image: Image) -> None:
        self.listener.give_way()
        self.notices.forget()
        try:
            risctl.push(self.preview.bench, image)
        except LimitNotMet as error:
            raise InputError(f"nothing was sent: {error}", "press Design, which keeps the limits") from None
        self._sent = self.preview.bench.split(image.registers)

    def _drop_send(self) -> float | None:
        """Drops a Send that has not begun, and returns the time since which it has been waited for."""
        sending = self._sending
        return sending[1] if sending and not sending[0].done() and sending[0].cancel() else None

    def _send(self, write: Callable[[], None]) -> None:
        """It takes the place of one that still waits, so changes that outrun the boards are passed over."""
        since_s = self._drop_send() or time.monotonic()
        self._sending = (task := self._worker.submit(self._attempt, write)), since_s
        task.add_done_callback(lambda _: self._changed())

    def _follow(self) -> None:
        def followed() -> None:
            if self.live is not None:
                self._push(self.preview.image)

        if self.live is not None:
            self._send(followed)

    def change(self, how: Callable[[Preview], Preview], tab: object, gesture: object = None) -> None:
        self._need_idle()
        self.changes.show(how(self.preview), tab, gesture)
        self._follow()

    def undo(self, tab: object, seen: int) -> None:
        self._need_idle()
        self.changes.need_seen(tab, seen)
        self.changes.undo(tab)
        self._follow()

    def redo(self, tab: object, seen: int) -> None:
        self._need_idle()
        self.changes.need_seen(tab, seen)
        self.changes.redo(tab)
        self._follow()

    def send(self, tab: object, seen: int) -> None:
        self._need_boards()
        self.changes.need_seen(tab, seen)
        self.changes.end_gesture()
        self._send(partial(self._push, self.preview.image))

    def go_live(self, tab: object, seen: int) -> None:
        self._need_boards()
        self.changes.need_seen(tab, seen)
        self.changes.end_gesture()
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

    def _progress(self, job: Job, done: int, total: int) -> None:
        job.done, job.total, job.stepped_s = done, total, time.monotonic()
        self._changed()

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
        """Once the instruments are free, the preview for the chosen user if it has one, or else for the first's."""
        while not self.listener.wait(_HEED_STOP_S):
            heed_stop()
        preview, bench = self.preview, self.preview.bench
        if self._reader or bench.listening_at(preview.user).instrument.address is None:
            self.changes.show(preview.choosing(bench.instrument_user), job)
        self.listener.edit(Traces.paused)
        self.listener.place_mocks(bench)
        return self.preview

    def _sweep(self, job: Job) -> None:
        self.result = sweep(self._at_instrument(job), self._reader, partial(self._progress, job))

    def _show_tuned(self, job: Job, tuned: Preview, written: Iterable[str]) -> None:
        self._sent |= tuned.bench.split({name: tuned.image.registers[name] for name in written})
        self.changes.show(tuned, job)
        self.changes.forget()  # the earlier previews have the calibration before this one

    def _tune_bench(self, job: Job, preview: Preview) -> None:
        tuning = risctl.tune_all(preview.bench, progress=partial(self._progress, job), resume=False)
        self.result = Result.of_tune("Tune of the whole bench", tuning.report())
        if tuning.kept:
            self._show_tuned(job, replace(preview, bench=tuning.bench, image=tuning.image), tuning.bench.boards)

    def _tune_surface(self, job: Job, preview: Preview) -> None:
        progress = partial(self._progress, job)
        tuning = risctl.tune(preview.bench, preview.surface.name, reader=self._reader, progress=progress, resume=False)
        self.result = Result.of_tune(f"Tune, with {preview.place}", tuning.report())
        if tuning.kept:
            self._look()
            held = tuning.bench.joined(self.boards.held)
            tuned = {name: held[name] for name in preview.path.boards.values() if name in held}
            self._show_tuned(job, replace(preview, bench=tuning.bench).with_registers(tuned), tuned)

    def _tune(self, job: Job) -> None:
        preview = self._at_instrument(job)
        has_several = self._reader is None and len(preview.bench.instruments) > 1
        (self._tune_bench if has_several else self._tune_surface)(job, preview)

    def _end(self, job: Job) -> None:
        if self.job is job:
            self.job = None
        if (problem := self.problem) and problem.ends_with_job:
            self.problem = None
        self._changed()

    def start(self, name: str, tab: object, seen: int) -> None:
        """Begin a `design`, a `sweep` or a `tune`."""
        self._need_idle() if name == "design" else self._need_boards()
        self.changes.need_seen(tab, seen)
        self.changes.end_gesture()
        self.job = job = Job(name, tab)
        if not job.has_boards:
            threading.Thread(target=self._design, args=[job], name="risctl-design", daemon=True).start()
            return

        def run() -> None:
            with stopped_by(job.stopped):
                self._attempt(partial(self._sweep if name == "sweep" else self._tune, job))
            self._end(job)

        self.result = None
        self.notices.forget()
        self._end_live(f"the {name} needs the boards")
        self._worker.submit(run)

    def stop(self) -> None:
        """A sweep or a tune ends once it has restored the boards. A design, or a Send that waits, is dropped."""
        if self._drop_send():
            self._end_live("Stop was pressed")
        with self._ending:
            if job := self.job:
                job.stopped.request()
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
        self.listener.close()
        LOG.removeFilter(self.notices)
