"""Boards borrowed for a run of patterns, and given back as they were."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from drivers import transaction
from drivers.errors import DriverError
from drivers.protocols.base import Board, Snapshot
from drivers.session import Session, combined
from drivers.signals import Stop, deferred_signals
from drivers.transaction import Interrupted, Outcome, PushFailed, roll_back
from risctl.bench.model import Bench
from risctl.errors import LOG
from risctl.files.image import Image
from risctl.lab.boards.opening import connected, explained, push_command


@dataclass
class BorrowedBoards:
    """`found` is what the boards held, where that is known; `shown` is what has been put on them since.

    Both are by physical board.
    """

    bench: Bench
    session: Session
    found: dict[str, bytes]
    stop: Stop
    shown: dict[str, bytes] = field(default_factory=dict)
    kept: bool = False
    is_only_watched: bool = False
    """Whether the boards were just looked at for a single reading, and are not written."""

    def wait(self, seconds: float) -> None:
        """Sleep, but raise KeyboardInterrupt as soon as the user has asked to stop."""
        if self.stop.wait(seconds):
            raise KeyboardInterrupt

    def show(self, images: Mapping[str, bytes]) -> None:
        """Push registers, by array."""
        self.show_boards(self.bench.split(images))

    def shows(self, images: Mapping[str, bytes]) -> bool:
        """Whether these registers, by array, are what was last put on their boards."""
        return self.bench.split(images).items() <= self.shown.items()

    def show_boards(self, images: Mapping[str, bytes]) -> None:
        self.wait(0)
        self.shown |= images
        if images:
            transaction.push(self.session, images, lasting=False, quick=True, stop=self.stop)

    def hand_over(self, images: Mapping[str, bytes]) -> None:
        """Note that boards are about to take these registers by themselves, from their stores."""
        self.wait(0)
        self.shown |= images
        for name in images:
            self.session.connections[name].board.pushed_at = None
            self.session.connections[name].note(registers=None)

    @property
    def state(self) -> dict[str, bytes]:
        """What each array holds now, where that is known."""
        return self.bench.joined(self.found | self.shown)

    def check(self) -> None:
        """Raise if a board no longer holds what it should, for then the readings mean nothing."""
        if self.is_only_watched:
            return
        if failures := transaction.recheck(self.session, self.found | self.shown):
            raise combined(failures)

    def keep(self) -> None:
        """Leave the boards as they are now."""
        self.kept = True

    def check_kept(self) -> None:
        """What stays on the boards is read whole, since between two patterns only some registers were."""
        if failures := transaction.recheck(self.session, self.shown, whole=True):
            raise combined(failures)
        for name, error in transaction.outputs_off(self.session, self.shown, self.bench.open_session is None).items():
            LOG.warning("%s: now that the run has ended, %s; %s", name, error, error.hint)

    def give_back(self) -> dict[str, Outcome]:
        """Every board is looked at, shown or not: a reset may have emptied it."""
        outcomes = {}
        if not self.kept:
            before = {name: Snapshot.of(data) for name, data in self.found.items()}
            outcomes = roll_back(self.session, before, self.found | self.shown, self.shown)
            lost = Outcome("unknown", "its earlier contents are not known, so it keeps the last pattern")
            outcomes |= {name: lost for name in self.shown if name not in self.found}
        for name, connection in self.session.connections.items():
            if name not in self.found or self.kept or not outcomes[name].needs_repair:
                connection.remember(owed=None, repair="")
        return outcomes


def contents(session: Session, name: str, board: Board) -> bytes | None:
    """What a board holds, as far as that can be known, with a warning if that is not what was last pushed."""
    last = session.connections[name].record.registers
    held = board.persist(lambda: board.snapshot(last).data)
    if held is None and board.stages:
        held = board.persist(board.read)
    if last is not None and held != last and not session.connections[name].record.repair:
        LOG.warning("%s does not hold what was last pushed to it; it may have been reset", name)
    return held


def held_registers(session: Session) -> dict[str, bytes]:
    """By physical board, where they can be known."""
    held = session.all(session.connections, lambda name, board: contents(session, name, board))
    return {name: data for name, data in held.items() if data is not None}


@contextmanager
def watched(bench: Bench) -> Iterator[BorrowedBoards]:
    """The boards as they are, for a reading of their present state. Nothing is written, and so nothing is restored."""
    with connected(bench) as session:
        yield BorrowedBoards(bench, session, held_registers(session), Stop(), is_only_watched=True)


@contextmanager
def borrowed(bench: Bench, names: Sequence[str]) -> Iterator[BorrowedBoards]:
    """Unless `keep` is called, the boards are restored on every way out, Ctrl-C included.

    What a killed run had borrowed is put back first, and counts as what was found.
    """
    bench.need_calibration_file()
    failure: BaseException | None = None
    with connected(bench, names) as session:
        held = held_registers(session)
        owed = {name: data for name, connection in session.connections.items() if (data := connection.record.owed)}
        found = held | owed
        image = Image.of(bench, bench.joined(found))
        repair = push_command(bench, image, f"restore {sorted(found)}") if image.boards else ""
        with deferred_signals() as stop:
            boards = BorrowedBoards(bench, session, found, stop)
            for name, connection in session.connections.items():
                connection.remember(
                    owed=found.get(name),
                    repair=repair if name in found and repair else "push your image again",
                    unfinished=connection.record.unfinished and name not in owed,
                )
            try:
                boards.show_boards(owed)
                yield boards
                if boards.kept:
                    boards.check_kept()
            except BaseException as error:
                failure, boards.kept = error, False
            outcomes = boards.give_back()
    with explained(bench, image, f"restore {sorted(found)}"):
        if isinstance(failure, KeyboardInterrupt):
            raise Interrupted(outcomes) from failure
        if isinstance(failure, DriverError):
            raise PushFailed.of(failure, outcomes) from failure
        if any(outcomes[name].needs_repair for name in outcomes if name in found):
            raise PushFailed.of(DriverError("the boards could not be put back"), outcomes) from failure
    for name in (name for name in outcomes if name not in found):
        LOG.warning("%s: %s", name, outcomes[name].detail)
    if failure is not None:
        raise failure
