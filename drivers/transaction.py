"""A push: all boards change, or none does, or the outcome says which did."""

import signal
import threading
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, Self

from drivers.boards.base import Board, Snapshot
from drivers.errors import DriverError, Mismatch
from drivers.session import Session, combined

State = Literal["verified", "unverified", "untouched", "unchanged", "restored", "blank", "new", "unknown"]
_UNFINISHED = "an earlier push did not finish, so the boards may hold a mix of images; push again to set them all"


@dataclass(frozen=True)
class Outcome:
    """Where a push left one board.

    After success: `verified`, or `unverified` if it cannot be read. After a failure: `untouched` if it was
    neither written nor read; `unchanged` or `restored`; `blank` if a reset had emptied it before the push
    saw it; `new` if it keeps the new image; `unknown` if it holds neither or cannot be asked.
    """

    state: State
    detail: str

    @property
    def needs_repair(self) -> bool:
        return self.state in ("blank", "new", "unknown")


class PushFailed(DriverError):
    """A push that did not complete. `outcomes` gives each board's state; `found`, what a bad board held."""

    outcomes: Mapping[str, Outcome]
    found: Mapping[str, bytes]

    @classmethod
    def of(cls, cause: DriverError, outcomes: Mapping[str, Outcome], found: Mapping[str, bytes] | None = None) -> Self:
        error = cls(str(cause), cause.hint)
        error.outcomes, error.found = outcomes, found or {}
        return error


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM, raised once the boards have been put back. `outcomes` gives each one's state."""

    def __init__(self, outcomes: Mapping[str, Outcome]) -> None:
        super().__init__(outcomes)
        self.outcomes, self.hint = outcomes, ""


@contextmanager
def deferred_signals() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a flag, so that neither can cut a commit or a rollback short."""
    flag = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda *_: flag.set()) for number in numbers}
    try:
        yield flag
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _put_back(board: Board, before: Snapshot, data: bytes, written: bool) -> Outcome:
    """Every board is looked at again, written or not: a reset may have emptied it."""
    if not (written or board.reads_back):
        return Outcome("untouched", "nothing was written to it")

    def crc_now() -> int | None:
        return board.persist(lambda: board.snapshot(None)).crc

    now = None
    try:
        if board.reads_back and (now := crc_now()) == before.crc:
            return Outcome("unchanged", "it holds what it held before")
        if not board.reads_back and before.data is None:
            raise DriverError("it has no read-back, and its earlier contents are not known")
        now = None
        try:
            board.persist(lambda: board.restore(before))
        except DriverError:
            now = crc_now() if board.link.is_open else None
            raise
    except DriverError as error:
        if now == zlib.crc32(data):
            return Outcome("new", f"it keeps the new image: {error}")
        return Outcome("unknown", f"it could not be {'restored' if written or now is not None else 'checked'}: {error}")
    return Outcome(
        "restored",
        "it holds what it held before" if board.reads_back else "this host's last image was sent again",
    )


def roll_back(
    session: Session, before: Mapping[str, Snapshot], images: Mapping[str, bytes], written: Collection[str]
) -> dict[str, Outcome]:
    """Put boards back as the snapshots saw them, and record where each ended."""
    outcomes, faults = session.each(
        before, lambda name, board: _put_back(board, before[name], images[name], name in written)
    )
    outcomes |= {name: Outcome("unknown", str(error)) for name, error in faults.items()}
    for name, outcome in outcomes.items():
        if outcome.needs_repair:
            session.stations[name].remember(None, _UNFINISHED)
        elif name in written:
            session.stations[name].remember(before[name].data)
    return {name: outcomes.get(name, Outcome("untouched", "nothing was written to it")) for name in images}


def push(session: Session, images: Mapping[str, bytes], note: str = "") -> dict[str, Outcome]:
    """Stage and check every board, and only then commit them; those that can least be undone go last.

    `note` is shown to the next process that opens these boards.
    """
    boards = {name: session.stations[name].board for name in images}
    last = {name: session.stations[name].recall()[0] for name in images}
    before: dict[str, Snapshot] = {}
    written: list[str] = []

    def look(name: str, board: Board) -> None:
        if not board.link.is_open:
            board.connect()
        before[name] = board.persist(lambda: board.snapshot(last[name]))

    def stage(name: str, board: Board) -> None:
        board.persist(lambda: board.stage(images[name], before[name]))

    def commit(name: str, board: Board) -> None:
        written.append(name)
        session.stations[name].remember(before[name].data if board.reads_back else None, _UNFINISHED)
        board.persist(lambda: board.commit(images[name], before[name]))

    def undone() -> dict[str, Outcome]:
        outcomes = roll_back(session, before, images, written)
        for name, found in before.items():
            blank = found.data is not None and not any(found.data)
            if blank and any(last[name] or b"") and not outcomes[name].needs_repair:
                outcomes[name] = Outcome("blank", "it was found empty, so it has been reset since the last push")
        return outcomes

    staged = [name for name, board in boards.items() if board.stages]
    readable = [name for name, board in boards.items() if board.reads_back and not board.stages]
    blind = [name for name, board in boards.items() if not board.reads_back]
    with deferred_signals() as stop:
        for names, action in (
            (list(boards), look),
            (staged, stage),
            (staged, commit),
            (readable, commit),
            (blind, commit),
        ):
            if failures := session.each(names, action)[1]:
                found = {name: e.found for name, e in failures.items() if isinstance(e, Mismatch) and e.found}
                raise PushFailed.of(combined(failures), undone(), found) from next(iter(failures.values()))
            if stop.is_set():
                raise Interrupted(undone())
        for name, data in images.items():
            session.stations[name].remember(data, note)
    outcomes = {name: Outcome("verified" if b.reads_back else "unverified", b.assurance) for name, b in boards.items()}
    if stop.is_set():
        raise Interrupted(outcomes)
    return outcomes
