"""The live readings. Each is taken in a thread of its own, so that a silent instrument holds up no board."""

import itertools
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from drivers.signals import Stop
from risctl.bench.model import Bench
from risctl.console.ages import PATIENCE_S, seconds_since
from risctl.console.messages import Problem
from risctl.console.traces import Trace, Traces
from risctl.lab.boards.restoring import BorrowedBoards
from risctl.lab.measuring.instruments import Reader, forget_mock_instruments
from risctl.lab.measuring.measure import present_state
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


class Listener:
    """`traces` has the readings, and `problem` says why the last one failed."""

    def __init__(self, bench: Bench, reader: Reader | None, changed: Callable[[], None]) -> None:
        self._reader, self._changed, self._users = reader, changed, bench.scene.users
        self.traces = Traces()
        self.problem: Problem | None = None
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

    def _read(self, boards: _SeenBoards) -> None:
        try:
            self.place_mocks(bench := boards.bench)
            result = present_state(bench, self._reader, command=CONSOLE_COMMAND, seen=boards)
            trace = Trace.of(next(self._numbers), self._asked_s, result, bench, boards.state)
            is_late = self.traces.recent and self.traces.recent[-1].answer.age.is_overdue
            self.edit(lambda traces: (traces.paused() if is_late else traces).adding(trace))
            self.problem = None
        except _Overtaken:
            pass
        except Exception as error:  # the page is told, whatever it was
            self.problem = Problem.of(error)
            self.edit(Traces.paused)
        self._changed()
        self._idle.set()

    def start(self, bench: Bench, held: Mapping[str, bytes]) -> None:
        """Begin a reading of the boards, which were just found to hold these registers, unless one is under way."""
        if self._idle.is_set() and bench.session:
            self._asked_s, self._written = time.monotonic(), threading.Event()
            self._idle.clear()
            boards = _SeenBoards(bench, bench.session, dict(held), Stop(), written=self._written)
            threading.Thread(target=self._read, args=[boards], name="risctl-listener", daemon=True).start()

    def give_way(self) -> None:
        """The boards are about to be written. A reading that is still under way will be neither shown nor logged."""
        self._idle.wait(self._asked_s + _HEAD_START_S - time.monotonic())
        self._written.set()

    def wait(self, seconds: float) -> bool:
        """Whether the instruments have become free within this time."""
        return self._idle.wait(seconds)

    def close(self) -> None:
        """An instrument that stays silent is not waited for."""
        self._idle.wait(PATIENCE_S)
        self._written.set()
