"""A push: all boards change, or none does, or the outcome says which did."""

import zlib
from collections.abc import Collection, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Literal, Self

from drivers.connection import LOG
from drivers.errors import DriverError, Mismatch
from drivers.protocols.base import Board, Snapshot
from drivers.session import Session, combined
from drivers.signals import Stop, deferred_signals

State = Literal["verified", "unverified", "untouched", "unchanged", "restored", "altered", "new", "unknown"]


@dataclass(frozen=True)
class Outcome:
    """Where a push left one board.

    After success: `verified`, or `unverified` if it cannot be read. After a failure: `untouched` if it was
    neither written nor read; `unchanged` or `restored`; `altered` if it was found in another state than
    the last push left, as after a reset; `new` if it keeps the new image;
    `unknown` if it holds neither or cannot be asked.
    """

    state: State
    detail: str

    @property
    def needs_repair(self) -> bool:
        return self.state in ("altered", "new", "unknown")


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


def _put_back(board: Board, before: Snapshot, data: bytes, written: bool) -> Outcome:
    """Every board is looked at again, written or not: a reset may have emptied it."""
    if not (written or board.reads_back):
        return Outcome("untouched", "nothing was written to it")

    def crc_now() -> int | None:
        return board.persist(lambda: board.snapshot(None)).crc

    now = None
    try:
        if board.reads_back and (now := crc_now()) == before.crc and not (written and now is None):
            return Outcome("unchanged", "it holds what it held before")
        if before.crc is None:
            raise DriverError("its earlier contents are not known")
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
        session.connections[name].board.pushed_at = None
        if outcome.needs_repair:
            session.connections[name].remember(registers=None, unfinished=True)
        elif name in written:
            session.connections[name].remember(registers=before[name].data)
    return {name: outcomes.get(name, Outcome("untouched", "nothing was written to it")) for name in images}


def inspect(session: Session) -> dict[str, Outcome]:
    """A dry run: look at every board, and write nothing. Opening a port can reset a board, which is then said."""
    outcomes = {}
    for name, found in session.all(session.connections, lambda _, board: board.snapshot(None)).items():
        connection = session.connections[name]
        if notice := connection.reset_notice(found):
            LOG.warning("%s: %s", name, notice)
            outcomes[name] = Outcome("altered" if connection.board.reads_back else "unknown", f"dry run: {notice}")
        elif connection.board.verifies:
            outcomes[name] = Outcome("untouched", "dry run: it answers, and is ready")
        else:
            outcomes[name] = Outcome("untouched", "dry run: its port opens; nothing can be read back to check")
    return outcomes


def recheck(session: Session, expected: Mapping[str, bytes], whole: bool = False) -> dict[str, DriverError]:
    """The boards, of those that can be read, that have lost what they held. Unless `whole`, a sample may show that."""

    def check(name: str, board: Board) -> None:
        if board.reads_back and not board.persist(lambda: board.still_holds(expected[name], whole)):
            raise Mismatch("it has lost its registers", "look for what resets it, such as a weak power supply")

    return session.each(expected, check)[1]


def outputs_off(session: Session, names: Iterable[str], is_last_use: bool = False) -> dict[str, DriverError]:
    """The boards that say that they do not drive their cells, or that fail when they are asked."""
    return session.each(names, lambda _, board: board.persist(lambda: board.check_outputs(is_last_use)))[1]


def push(
    session: Session,
    images: Mapping[str, bytes],
    lasting: bool = True,
    quick: bool = False,
    stop: Stop | None = None,
    is_last_use: bool = False,
) -> dict[str, Outcome]:
    """Stage and check every board, and only then commit them; those that can least be undone go last.

    A push that is `lasting`, and not one pattern of a run, settles whatever an earlier process left unfinished.
    A `quick` one does not read first what this connection has itself left on a board. It is verified all the same.
    A caller that defers the signals itself passes its `stop`. If this `is_last_use` of the session, the outputs must
    also stay on once that has closed.
    """
    boards = {name: session.connections[name].board for name in images}
    last = {name: session.connections[name].record for name in images}
    before: dict[str, Snapshot] = {}
    written: list[str] = []

    def look(name: str, board: Board) -> None:
        if not session.connections[name].is_connected:
            session.connections[name].connect()
        remembered = session.connections[name].record.registers
        if quick and remembered is not None and board.pushed_at == board.link.openings:
            before[name] = Snapshot.of(remembered)
        else:
            before[name] = board.persist(lambda: board.snapshot(remembered))
        board.pushed_at = None

    def record(name: str, **changes: Any) -> None:
        connection = session.connections[name]
        (connection.note if quick else connection.remember)(**changes)

    def stage(name: str, board: Board) -> None:
        board.persist(lambda: board.stage(images[name], before[name]))

    def commit(name: str, board: Board) -> None:
        written.append(name)
        record(name, registers=before[name].data if board.reads_back else None, unfinished=True)
        board.persist(lambda: board.commit(images[name], before[name]))

    def enable(_: str, board: Board) -> None:
        board.persist(board.enable)

    def undone() -> dict[str, Outcome]:
        if written:
            LOG.info("putting the boards back")
        outcomes = roll_back(session, before, images, written)
        for name, found in before.items():
            if name in written and not outcomes[name].needs_repair:
                session.connections[name].remember(unfinished=last[name].unfinished)
            left = last[name].registers
            if left is not None and found.crc != zlib.crc32(left) and not outcomes[name].needs_repair:
                outcomes[name] = Outcome("altered", "it is as it was found, but not as last pushed: was it reset?")
        return outcomes

    staged = [name for name, board in boards.items() if board.stages]
    readable = [name for name, board in boards.items() if board.reads_back and not board.stages]
    blind = [name for name, board in boards.items() if not board.reads_back]

    def go_on_unless(failures: Mapping[str, DriverError]) -> None:
        if failures:
            found = {name: e.found for name, e in failures.items() if isinstance(e, Mismatch) and e.found}
            raise PushFailed.of(combined(failures), undone(), found) from next(iter(failures.values()))
        if signalled.requested:
            raise Interrupted(undone())

    steps = ((list(boards), look), (staged, stage), (staged, commit), (readable, commit), (blind, commit))
    with nullcontext(stop) if stop else deferred_signals() as signalled:
        for names, action in steps:
            go_on_unless(session.each(names, action)[1] if names else {})
        if len(boards) > 1:  # one may have been reset while it waited for the others
            go_on_unless(recheck(session, images))
        go_on_unless(session.each([name for name in boards if boards[name].spec.spi], enable)[1])
        go_on_unless(outputs_off(session, boards, is_last_use))
        for name, data in images.items():
            settled = (
                {"unfinished": False, "owed": None, "repair": ""} if lasting else {"unfinished": last[name].unfinished}
            )
            record(name, registers=data, **settled)
            boards[name].pushed_at = boards[name].link.openings
    outcomes = {name: Outcome("verified" if b.verifies else "unverified", b.assurance) for name, b in boards.items()}
    if signalled.requested:
        raise Interrupted(outcomes)
    return outcomes
