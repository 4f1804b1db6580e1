"""Boards borrowed for a run of patterns, and given back as they were."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from drivers import transaction
from drivers.boards.base import Board, Snapshot
from drivers.errors import DriverError
from drivers.session import Session
from drivers.transaction import Interrupted, PushFailed, deferred_signals, roll_back
from risctl.errors import LOG
from risctl.files.bench import Bench
from risctl.files.image import Image
from risctl.lab.stations import connected, explained, push_command


@dataclass
class Loan:
    """`found` is what the boards held, where that is known; `shown` is what they hold now."""

    session: Session
    found: dict[str, bytes]
    note: str
    stop: threading.Event
    shown: dict[str, bytes] = field(default_factory=dict)
    kept: bool = False

    def wait(self, seconds: float) -> None:
        """Sleep, but raise KeyboardInterrupt as soon as the user has asked to stop."""
        if self.stop.wait(seconds):
            raise KeyboardInterrupt

    def show(self, images: Mapping[str, bytes], hold_s: float = 0.0) -> None:
        self.wait(0)
        self.shown |= images
        transaction.push(self.session, images, self.note)
        self.wait(hold_s)

    def keep(self) -> None:
        """Leave the boards as they are now."""
        self.kept = True
        for name, data in self.shown.items():
            self.session.stations[name].remember(data)


@contextmanager
def borrowed(bench: Bench, names: Sequence[str]) -> Iterator[Loan]:
    """Unless `keep` is called, the boards are restored on every way out, Ctrl-C included."""
    with connected(bench, names) as session:

        def contents(name: str, board: Board) -> bytes | None:
            return board.persist(board.read) if board.reads_back else session.stations[name].recall()[0]

        held = session.all(names, contents)
        found = {name: data for name, data in held.items() if data is not None}
        image = Image.of(bench, found)
        repair = push_command(bench, image, "restore") if found else "push your image again"
        failure: BaseException | None = None
        with deferred_signals() as stop:
            loan = Loan(session, found, f"a run of patterns did not finish; to put the board back: {repair}", stop)
            try:
                yield loan
            except BaseException as error:
                failure = error
            if loan.kept and failure is None:
                return
            for name in (name for name in loan.shown if name not in found):
                LOG.warning(
                    "%s has no read-back and its earlier state is not known, so it keeps the last pattern",
                    name,
                )
                session.stations[name].remember(None)
            before = {name: Snapshot.of(found[name]) for name in loan.shown if name in found}
            outcomes = roll_back(session, before, {name: loan.shown[name] for name in before}, before)
    with explained(bench, image, "restore"):
        if isinstance(failure, KeyboardInterrupt):
            raise Interrupted(outcomes) from failure
        if isinstance(failure, DriverError):
            raise PushFailed.of(failure, outcomes) from failure
        if any(outcome.needs_repair for outcome in outcomes.values()):
            raise PushFailed.of(DriverError("the boards could not be put back"), outcomes) from failure
    if failure is not None:
        raise failure
