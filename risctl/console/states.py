"""What the console knows of each board: what it holds, how that is known, and what to do if it is wrong."""

from functools import partial

from drivers.connection import Connection
from drivers.errors import DriverError
from drivers.transaction import Outcome
from risctl.bench.model import Bench
from risctl.lab.boards.opening import connected
from risctl.lab.boards.restoring import contents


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


class BoardStates:
    """All of these are by physical board. `held` leaves out the boards whose registers are not known."""

    def __init__(self) -> None:
        self.sent: dict[str, bytes] = {}
        self.held: dict[str, bytes] = {}
        self.outcomes: dict[str, Outcome] = {}
        self.remedies: dict[str, str] = {}

    @property
    def need_repair(self) -> bool:
        return any(outcome.needs_repair for outcome in self.outcomes.values())

    def look(self, bench: Bench) -> None:
        """Ask each board what it holds."""
        held: dict[str, bytes] = {}
        outcomes, remedies = {}, {}
        for array, mount in bench.mounts.items():
            try:
                with connected(bench, [array]) as session:
                    found = session.all(session.connections, partial(contents, session))
                for name, data in found.items():
                    held |= {} if data is None else {name: data}
                    outcomes[name] = _judged(data, self.sent.get(name), session.connections[name])
                    remedies[name] = _remedy(outcomes[name], session.connections[name])
            except DriverError as error:
                outcomes |= {board.name: Outcome("unknown", str(error)) for board in mount.boards}
                remedies |= {board.name: error.hint for board in mount.boards}
        self.held, self.outcomes, self.remedies = held, outcomes, remedies
