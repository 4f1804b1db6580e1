"""A board on its port, and what this host remembers of it from one run to the next."""

import json
import logging
from dataclasses import asdict, dataclass, replace
from typing import Any

from drivers.protocols.base import Board
from drivers.storage import replace_file, state_path

LOG = logging.getLogger("risctl")


@dataclass(frozen=True)
class Record:
    """`registers` is what was last left on the board, and `unfinished` marks a push that may have been cut short.

    While a run of patterns has the board, `owed` is what it held before, and `repair` says how to put that back.
    """

    registers: bytes | None = None
    unfinished: bool = False
    owed: bytes | None = None
    repair: str = ""
    serial: str | None = None


class Station:
    """`port` is the canonical name under which the board is locked and remembered."""

    def __init__(self, board: Board, port: str) -> None:
        self.board, self.port, self.record = board, port, Record()
        self._kind = f"{board.spec.map_id} {json.dumps(board.spec.options, sort_keys=True, default=str)}"

    def recall(self) -> None:
        """Read the record, once the port is locked. A damaged one, or one of another kind of board, is no record."""
        try:
            stored = json.loads(state_path("json", self.port).read_bytes())
            if stored.pop("kind") == self._kind:
                contents = {key: bytes.fromhex(stored[key]) for key in ("registers", "owed") if stored[key]}
                if all(len(data) == self.board.spec.size for data in contents.values()):
                    self.record = Record(**stored | contents)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            self.record = Record()
        if self.record.repair:
            LOG.warning(
                "%s: a run of patterns did not finish; to put it back: %s", self.board.spec.name, self.record.repair
            )
        elif self.record.unfinished:
            LOG.warning(
                "%s: an earlier push did not finish, so the boards may hold a mix of images", self.board.spec.name
            )

    def remember(self, **changes: Any) -> None:
        """The record only speeds a push up and helps a recovery, so a full disk must not stop one half-way."""
        self.record = replace(self.record, **changes)
        text = json.dumps(asdict(self.record) | {"kind": self._kind}, default=bytes.hex)
        try:
            replace_file(state_path("json", self.port), text.encode(), durable=False)
        except OSError as error:
            LOG.warning("cannot record the state of %s: %s", self.board.spec.name, error)

    def connect(self) -> None:
        self.board.connect()
        known, found = self.record.serial, self.board.serial
        if found != known:
            if known and not self.board.spec.serial:
                message = (
                    "%s: board %r is now on the port that had %r; set `serial` in the bench file to rule out a swap"
                )
                LOG.warning(message, self.board.spec.name, found, known)
            self.remember(serial=found, **({"registers": None, "owed": None, "repair": ""} if known else {}))
