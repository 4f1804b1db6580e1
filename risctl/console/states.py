"""What the console knows of each board: what it holds, how that is known, and what to do if it is wrong."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from drivers.connection import Connection
from drivers.protocols.base import Board
from drivers.transaction import Outcome
from risctl.bench.model import Bench
from risctl.console.ages import Answer
from risctl.lab.boards.opening import connected
from risctl.lab.boards.restoring import contents

_NEVER = Answer(0.0, 0.0)


def _judged(data: bytes | None, sent: bytes | None, connection: Connection) -> Outcome:
    """`data` is what the board holds, if that is known, and `sent` what this console last wrote to it."""
    if connection.record.repair:
        return Outcome("altered", "a scan or a tune was killed, and may have left one of its patterns on it")
    if connection.record.unfinished:
        return Outcome("unknown", "a push did not finish, so it may hold a mix of images")
    if not connection.board.verifies:
        known = "nothing was sent to it from this computer" if data is None else "this is what was last sent"
        return Outcome("unverified", f"it has no read-back; {known}")
    if sent is None:
        found = "no image that is known" if data is None else "what the console found"
        return Outcome("untouched", f"read back; it holds {found}")
    if data == sent:
        return Outcome("verified", "read back; it holds what was last sent")
    return Outcome("altered", "read back; it does not hold what was last sent")


def _remedy(outcome: Outcome, connection: Connection) -> str:
    if repair := connection.record.repair:
        return f"press Send; or to put back what it held, close the console, and: {repair}"
    return "press Send" if outcome.needs_repair else ""


@dataclass(frozen=True, eq=False)
class BoardStates:
    """What one look found, by physical board. `held` leaves out the boards whose registers are not known.

    `answer` says when that look was taken.
    """

    held: Mapping[str, bytes] = field(default_factory=dict)
    outcomes: Mapping[str, Outcome] = field(default_factory=dict)
    remedies: Mapping[str, str] = field(default_factory=dict)
    answer: Answer = _NEVER

    @property
    def need_repair(self) -> bool:
        return any(outcome.needs_repair for outcome in self.outcomes.values())


def look(bench: Bench, sent: Mapping[str, bytes]) -> BoardStates:
    """Ask all boards at once what they hold. `sent` is what this console last wrote to each."""
    asked_s = time.monotonic()
    with connected(bench, connect=False) as session:
        connections = session.connections

        def ask(name: str, board: Board) -> bytes | None:
            if not connections[name].is_connected:
                connections[name].connect()
            return contents(session, name, board)

        found, failures = session.each(connections, ask)
    outcomes = {name: _judged(data, sent.get(name), connections[name]) for name, data in found.items()}
    remedies = {name: _remedy(outcome, connections[name]) for name, outcome in outcomes.items()}
    return BoardStates(
        {name: data for name, data in found.items() if data is not None},
        outcomes | {name: Outcome("unknown", str(error)) for name, error in failures.items()},
        remedies | {name: error.hint for name, error in failures.items()},
        Answer(asked_s, time.monotonic()),
    )
