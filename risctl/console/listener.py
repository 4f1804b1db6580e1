"""The live readings. Each is taken in a thread of its own, so that a silent instrument holds up no board."""

import itertools
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from drivers.errors import DriverError
from drivers.signals import Stop
from risctl.bench.model import Bench
from risctl.console.ages import PATIENCE_S, seconds_since
from risctl.console.messages import Problem
from risctl.console.preview import Preview
from risctl.console.traces import Trace, Traces
from risctl.errors import InputError
from risctl.files.image import Image
from risctl.lab.boards.restoring import BorrowedBoards
from risctl.lab.measuring.engine import Step, experiment
from risctl.lab.measuring.instruments import Reader, forget_mock_instruments
from risctl.lab.measuring.measure import present_state
from risctl.lab.measuring.rates import REPEATS, RateMeter, need_every_pair
from risctl.lab.measuring.rates_report import MeasuredRates
from risctl.lab.measuring.recording import Plan
from risctl.lab.measuring.runs import CONSOLE_COMMAND

_HEAD_START_S = 0.2
"""A write lets a reading have this long, which nobody notices. Without it, a drag with Live on would spoil them all."""


class _Overtaken(Exception):
    """The boards were written during a reading, so the reading is of no one state."""


@dataclass
class _SeenBoards(BorrowedBoards):
    """The boards as they were just read back. They are not held during the reading."""

    written: threading.Event = field(default_factory=threading.Event)

    def check(self) -> None:
        if self.written.is_set():
            raise _Overtaken


@dataclass(frozen=True, eq=False)
class Rated:
    """The `rates` that were measured while the arrays held `registers`, or the `problem` that prevented it."""

    bench: Bench
    registers: Mapping[str, bytes]
    time_s: float
    rates: MeasuredRates | None
    problem: Problem | None = None

    def is_of(self, bench: Bench, registers: Mapping[str, bytes]) -> bool:
        return self.bench is bench and self.registers == registers


class Listener:
    """`traces` has the readings, and `problem` says why the last one failed.

    The rates are measured only once for each state of the boards, since an RF switch wears with every change of chain.
    `unrated` says why they cannot be measured on this bench at all.
    """

    def __init__(self, bench: Bench, reader: Reader | None, changed: Callable[[], None]) -> None:
        self._reader, self._changed, self._users = reader, changed, bench.scene.users
        self.traces = Traces()
        self.problem: Problem | None = None
        self.rated: Rated | None = None
        self.unrated: Problem | None = None
        try:
            need_every_pair(bench, reader)
        except InputError as error:
            self.unrated = Problem.of(error)
        self._numbers, self._editing = itertools.count(1), threading.Lock()
        self._asked_s, self._written, self._idle = 0.0, threading.Event(), threading.Event()
        self._idle.set()

    @property
    def waited_s(self) -> int:
        """For how long the present reading has been under way; 0 without one."""
        return 0 if self._idle.is_set() else seconds_since(self._asked_s)

    def edit(self, how: Callable[[Traces], Traces]) -> None:
        with self._editing:
            self.traces = how(self.traces)

    def place_mocks(self, bench: Bench) -> None:
        """A mock instrument stands where its user does now."""
        if self._users != bench.scene.users:
            self._users = bench.scene.users
            forget_mock_instruments(bench)

    def _trace(self, boards: _SeenBoards) -> None:
        result = present_state(boards.bench, self._reader, command=CONSOLE_COMMAND, seen=boards)
        trace = Trace.of(next(self._numbers), self._asked_s, result, boards.bench, boards.state)
        is_late = self.traces.recent and self.traces.recent[-1].answer.age.is_overdue
        self.edit(lambda traces: (traces.paused() if is_late else traces).adding(trace))
        self.problem = None

    def _rate(self, boards: _SeenBoards, image: Image) -> None:
        bench = boards.bench
        frequencies_hz = bench.scene.band.frequencies_hz
        plan = Plan(CONSOLE_COMMAND, frequencies_hz, (), resumable=False, is_glance=True, every_chain=True)
        try:
            with experiment(bench, plan, self._reader, seen=boards) as engine:
                steps = []
                for _ in range(REPEATS[0]):
                    self._asked_s = time.monotonic()
                    steps.append(engine.take(Step()))
            self.rated = Rated(bench, boards.state, time.time(), RateMeter(bench, image).rates(steps))
        except (InputError, DriverError) as error:
            self.rated = Rated(bench, boards.state, time.time(), None, Problem.of(error))

    def _wants_rates(self, bench: Bench, registers: Mapping[str, bytes]) -> bool:
        """Whether they are missing, and the boards have stayed as they are since the reading before this one."""
        if self.unrated or ((rated := self.rated) and rated.is_of(bench, registers)):
            return False
        return [(trace.bench is bench, trace.registers) for trace in self.traces.recent[-2:]] == [(True, registers)] * 2

    def _read(self, boards: _SeenBoards, preview: Preview) -> None:
        try:
            self.place_mocks(boards.bench)
            self._trace(boards)
            self._changed()
            if self._wants_rates(boards.bench, boards.state) and (image := preview.image_of(boards.state)):
                self._rate(boards, image)
        except _Overtaken:
            pass
        except Exception as error:  # the page is told, whatever it was
            self.problem = Problem.of(error)
            self.edit(Traces.paused)
        self._changed()
        self._idle.set()

    def start(self, preview: Preview, held: Mapping[str, bytes]) -> None:
        """Begin a reading of the boards, which were just found to hold these registers, unless one is under way."""
        if self._idle.is_set() and (session := preview.bench.session):
            self._asked_s, self._written = time.monotonic(), threading.Event()
            self._idle.clear()
            boards = _SeenBoards(preview.bench, session, dict(held), Stop(), written=self._written)
            threading.Thread(target=self._read, args=[boards, preview], name="risctl-listener", daemon=True).start()

    def give_way(self) -> None:
        """The boards are about to be written. A reading that is still under way will be neither shown nor logged."""
        self._idle.wait(self._asked_s + _HEAD_START_S - time.monotonic())
        self._written.set()
        self.rated = None

    def wait(self, seconds: float) -> bool:
        """Whether the instruments have become free within this time."""
        return self._idle.wait(seconds)

    def close(self) -> None:
        """An instrument that stays silent is not waited for."""
        self._idle.wait(PATIENCE_S)
        self._written.set()
