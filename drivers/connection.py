"""A board on its port, and what this host remembers of it from one run to the next."""

import json
import logging
import zlib
from dataclasses import asdict, dataclass, replace
from typing import Any

from drivers.errors import WrongBoard
from drivers.protocols.base import Board, Snapshot
from drivers.storage import state_path, write_state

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


def record_key(port: str, node: object) -> str:
    return port if node is None else f"{port} node {node}"


class Connection:
    """`port` is the canonical name under which the board is locked; with its node, it is remembered."""

    def __init__(self, board: Board, port: str) -> None:
        self.board, self.port, self.record = board, port, Record()
        self._key = record_key(port, board.node)
        self._unsaved = self._identified = False
        self._kind = f"{board.spec.map_id} {json.dumps(board.spec.options, sort_keys=True, default=str)}"

    def recall(self) -> None:
        """Read the record, once the port is locked. A damaged one, or one of another map, is no record.

        If only the protocol's options have changed, the serial number still holds.
        """
        try:
            stored = json.loads(state_path("json", self._key).read_bytes())
            if (kind := stored.pop("kind")) != self._kind and kind.split()[0] == self.board.spec.map_id:
                self.record = Record(serial=stored.get("serial"))
            elif kind == self._kind:
                contents = {key: bytes.fromhex(stored[key]) for key in ("registers", "owed") if stored[key]}
                if all(len(data) == self.board.spec.size for data in contents.values()):
                    self.record = Record(**stored | contents)
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            self.record = Record()
        if self.record.repair:
            LOG.warning(
                "%s: a run of patterns did not finish; to put it back: %s", self.board.spec.name, self.record.repair
            )
        elif self.record.unfinished:
            LOG.warning(
                "%s: an earlier push did not finish, so the boards may hold a mix of images", self.board.spec.name
            )

    def _save(self, record: Record) -> None:
        """The record only speeds a push up and helps a recovery, so a full disk must not stop one half-way."""
        text = json.dumps(asdict(record) | {"kind": self._kind}, default=bytes.hex)
        try:
            write_state(state_path("json", self._key), text.encode())
        except OSError as error:
            LOG.warning("cannot record the state of %s: %s", self.board.spec.name, error)

    def remember(self, **changes: Any) -> None:
        self.record, self._unsaved = replace(self.record, **changes), False
        self._save(self.record)

    def note(self, **changes: Any) -> None:
        """As `remember`, for a run of quick switches: until `flush`, the file says only that a push is under way."""
        if not self._unsaved:
            self._save(replace(self.record, registers=None, unfinished=True))
        self.record, self._unsaved = replace(self.record, **changes), True

    def flush(self) -> None:
        if self._unsaved:
            self.remember()

    def reset_notice(self, found: Snapshot) -> str:
        """In words, if the board shows signs of a reset. `found` is what it holds now, as far as it can be read."""
        link, last = self.board.link, self.record.registers
        remedy = "push again. If every command resets it, hold the port with risctl.connect, or put 10 µF on RESET"
        if not self.board.reads_back:
            may = link.address and (link.slow_start or link.line.boot_s)
            return f"opening its port may have reset it, and it cannot be asked; {remedy}" if may else ""
        if found.crc is None or (last is not None and found.crc == zlib.crc32(last)):
            return ""
        blank = found.crc == zlib.crc32(bytes(self.board.spec.size))
        if (blank and last is not None) or (link.slow_start and (blank or last is not None)):
            when = "when its port opened" if link.slow_start else "perhaps when its port opened"
            return f"it was reset, {when}, and has lost its registers; {remedy}"
        return ""

    @property
    def is_connected(self) -> bool:
        """On a shared link, another board may have opened it."""
        return self._identified and self.board.link.is_open

    def connect(self) -> None:
        """Refuses another board than the one last seen here, unless the bench names it by its `serial`."""
        self._identified = False
        self.board.connect()
        known, found = self.record.serial, self.board.serial
        if found is not None and found != known:
            if known and not self.board.spec.serial:
                self.board.link.close()
                raise WrongBoard(
                    f"its serial number is {found!r}, but the board last seen at this address had {known!r}",
                    f"check which board is on which port; to go on with this one, give it serial = {json.dumps(found)} "
                    "in the bench file",
                )
            self.remember(serial=found, **({"registers": None, "owed": None, "repair": ""} if known else {}))
        self._identified = True
        self.board.resume(self.record.registers, self.record.unfinished)
