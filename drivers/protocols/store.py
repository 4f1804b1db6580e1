"""Beams stored on a board that speaks the risctl protocol, to select with one frame or to play by its own clock."""

import base64
import secrets
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

from drivers.errors import Mismatch
from drivers.framing.steps import LONGEST_US, MOST_ENTRIES, STEP
from drivers.protocols.base import Board
from drivers.protocols.native import NativeBoard, Refused, changed_blocks

_LOST_HINT = "look for what resets it, such as a weak power supply"


@dataclass(frozen=True)
class Status:
    """`elapsed_s` runs from the first switch; `late_s` is the most by which a switch has missed its time."""

    playing: bool
    steps: int
    elapsed_s: float
    late_s: float


class Store:
    """Holds as many of the entries as the board has room for. Nothing is activated without its checksum."""

    def __init__(self, board: NativeBoard, entries: Sequence[bytes]) -> None:
        self._board, self._features = board, board.persist(board.features)
        self._wanted = len(entries)
        self.entries = entries[: min(self._features.store_bytes // board.spec.size, MOST_ENTRIES)]
        self._data, self._run = b"".join(self.entries), 0
        self._elapsed_us = 0

    @classmethod
    def on(cls, board: Board, entries: Sequence[bytes]) -> "Store | None":
        """None if the board has room for none."""
        store = cls(board, entries) if isinstance(board, NativeBoard) else None
        return store if store and store.entries else None

    def _is_intact(self) -> bool:
        reply = self._board.ask(f"BOOK:CRC? {len(self._data)}", "([0-9A-F]{8})", wait_s=self._checking_s)
        return int(reply[1], 16) == zlib.crc32(self._data)

    @property
    def _checking_s(self) -> float:
        """What the checksum of the store takes on a slow controller."""
        return 2e-5 * len(self._data)

    def load(self) -> None:
        """Nothing is sent if the board has it all from an earlier run."""
        for _ in range(3):
            if self._is_intact():
                return
            for start, end in changed_blocks(None, self._data, self._board.block):
                self._board.ask(f"BOOK:WRIT {start},{base64.b64encode(self._data[start:end]).decode()}")
        if not self._is_intact():
            raise Mismatch("its store does not keep what is written", "check the size that the firmware gives it")

    def select(self, index: int) -> None:
        """Activate an entry. The board checks it against its checksum first, and answers with that of what it holds."""
        crc = zlib.crc32(self.entries[index])
        try:
            held = int(self._board.ask(f"BOOK:SEL {index},{crc:08X}", "([0-9A-F]{8})")[1], 16)
        except Refused as error:
            raise Mismatch(f"it was reset, or has lost its stored beams ({error})", _LOST_HINT) from error
        if held != crc:
            raise Mismatch("its active bank does not keep what is selected", "look for a stuck bit")

    def can_play(self, dwells_s: Sequence[float], triggered: bool) -> bool:
        fits = len(self._data) + STEP.size * self._wanted <= self._features.store_bytes
        timed = self._features.timer and max(dwells_s) * 1e6 <= LONGEST_US
        return len(self.entries) == self._wanted and fits and (triggered or timed)

    def start(self, dwells_s: Sequence[float], passes: int, triggered: bool) -> None:
        """Play each entry in turn for its dwell, or until the next trigger."""
        steps_at = len(self.entries) * self._board.spec.size
        steps = (STEP.pack(n, 0 if triggered else round(dwell_s * 1e6)) for n, dwell_s in enumerate(dwells_s))
        self._data, self._run = self._data[:steps_at] + b"".join(steps), 1 + secrets.randbelow(999_999_998)
        self.load()
        numbers = f"{self._run},{steps_at},{len(dwells_s)},{passes},{int(triggered)}"
        self._board.ask(f"BOOK:PLAY {numbers},{zlib.crc32(self._data):08X}", wait_s=self._checking_s)

    def status(self) -> Status:
        run, state, steps, elapsed_us, late_us = map(
            int, self._board.ask("BOOK:STAT?", ",".join([r"(\d+)"] * 5)).groups()
        )
        if run != self._run:
            raise Mismatch("it was reset while it played", _LOST_HINT)
        if state > 1:
            raise Mismatch(f"it stopped playing at step {steps}: a latch failed, or it was written to", _LOST_HINT)
        if not state and not self._is_intact():
            raise Mismatch("its stored beams changed while it played", _LOST_HINT)
        self._elapsed_us += (elapsed_us - self._elapsed_us) % (1 << 32)  # the board's counter wraps in 71 minutes
        return Status(bool(state), steps, self._elapsed_us / 1e6, late_us / 1e6)

    def stop(self) -> None:
        self._board.ask("BOOK:STOP")
