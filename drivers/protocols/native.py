"""The risctl protocol (docs/protocol.md): a shadow bank is loaded and checked, then swapped with the active one."""

import base64
import re
import secrets
import zlib
from dataclasses import dataclass
from typing import Literal

from drivers.errors import BadReply, DriverError, Mismatch, WrongBoard
from drivers.framing.frames import DAMAGED, VERSION, frame, unframe
from drivers.framing.spec import BoardSpec, printable
from drivers.links.link import Link
from drivers.mock.device import Device
from drivers.mock.native import NativeDevice
from drivers.protocols.base import Board, Snapshot

Bank = Literal["ACT", "SHAD"]
_GAP = 45
"""Unchanged bytes that cost less to send again than a new request and its reply do."""
_STAGINGS = 3


class Refused(DriverError):
    """The board understood a request and answered ERR."""


@dataclass(frozen=True)
class Features:
    """What firmware can do beyond version 1, which does not know the question."""

    relatches: bool = False
    store_bytes: int = 0
    timer: bool = False


def changed_blocks(old: bytes | None, new: bytes, block: int) -> list[tuple[int, int]]:
    """The (start, end) of blocks, at most `block` long, that cover every difference."""
    if old is None:
        return [(start, min(start + block, len(new))) for start in range(0, len(new), block)]
    blocks: list[tuple[int, int]] = []
    for at in (at for at, (a, b) in enumerate(zip(old, new, strict=True)) if a != b):
        if blocks and at - blocks[-1][1] <= _GAP and at - blocks[-1][0] < block:
            blocks[-1] = (blocks[-1][0], at + 1)
        else:
            blocks.append((at, at + 1))
    return blocks


class NativeBoard(Board):
    stages = True

    def __init__(self, spec: BoardSpec, link: Link) -> None:
        super().__init__(spec, link)
        # A random first tag keeps a late reply to an earlier run from answering this one.
        self._tag = secrets.randbelow(0xFFFF)
        self.block = 48
        self._features: tuple[int, Features] | None = None

    @property
    def assurance(self) -> str:
        return "verified by CRC-32 in the shadow bank, and again in the active bank"

    def mock(self) -> Device:
        serial = printable(self.spec.serial or f"mock-{self.spec.name}")
        return NativeDevice(self.spec.map_id, self.spec.size, serial, power_on=self.spec.power_on)

    def ask_once(self, body: str, pattern: str = "", reply_bytes: int = 64, wait_s: float = 0.0) -> re.Match[str]:
        """One request; replies with other tags are late, and skipped. `pattern` describes what follows OK."""
        self._tag = self._tag % 0xFFFF + 1
        self.link.send(frame(self._tag, body), reply_bytes, wait_s)
        while True:
            line = self.link.read_until(b"\n")
            tag, reply = unframe(line) or (None, "")
            if tag == DAMAGED or (tag is None and b"@%04X" % self._tag in line):
                raise BadReply(
                    f"{'requests' if reply else 'replies'} arrive damaged: {line[-80:]!r}",
                    self.link.cable_hint,
                )
            if tag != self._tag:
                continue
            if reply.startswith("ERR"):
                raise Refused(f"it refused {body.split()[0]}: {reply}", "run `risctl selftest` on this board")
            if match := re.fullmatch(f"OK ?{pattern}", reply):
                return match
            raise BadReply(f"{body.split()[0]} was answered with {reply[:80]!r}", "run `risctl selftest` on this board")

    def ask(self, body: str, pattern: str = "", reply_bytes: int = 64, wait_s: float = 0.0) -> re.Match[str]:
        return self.link.retry(lambda: self.ask_once(body, pattern, reply_bytes, wait_s))

    def identify(self) -> str:
        version, map_id, size, block, serial = self.ask_once(
            "SYST:INFO?", r"(\d+),([^,]*),(\d+),([1-9]\d*),(.*)", 128
        ).groups()
        if int(version) != VERSION:
            raise WrongBoard(f"it speaks version {version} of the protocol, not {VERSION}", "upgrade risctl")
        if (map_id, int(size)) != (self.spec.map_id, self.spec.size):
            raise WrongBoard(
                f"its firmware is for map {map_id} ({size} bytes), not {self.spec.map_id} ({self.spec.size} bytes)",
                "check which board is on which port, or rebuild the firmware with the header from `risctl maps export`",
            )
        self.block = min(int(block), 3072)
        return serial

    def features(self) -> Features:
        """Asked once for each connection, and only when it matters."""
        if self._features is None or self._features[0] != self.link.openings:
            try:
                store_bytes, timer = self.ask("SYST:FEAT?", r"(\d+),([01])(?:,.*)?").groups()
                self._features = self.link.openings, Features(True, int(store_bytes), timer == "1")
            except Refused:
                self._features = self.link.openings, Features()
        return self._features[1]

    def preview(self, data: bytes) -> list[bytes]:
        """With tags from 1, and blocks as the C core takes them where it is not on an AVR."""
        blocks = changed_blocks(None, data, 768)
        bodies = [f"MEM:WRIT {start},{base64.b64encode(data[start:end]).decode()}" for start, end in blocks]
        bodies += ["MEM:CRC? SHAD", f"MEM:COMM {zlib.crc32(data):08X}"]
        return [frame(tag, body) for tag, body in enumerate(bodies, 1)]

    def crc(self, bank: Bank) -> int:
        return int(self.ask(f"MEM:CRC? {bank}", "([0-9A-F]{8})")[1], 16)

    def write_block(self, start: int, data: bytes) -> None:
        self.ask(f"MEM:WRIT {start},{base64.b64encode(data).decode()}")

    def read_bank(self, bank: Bank) -> bytes:
        """The checksum of the whole shows a board that was reset between two blocks."""
        for _ in range(_STAGINGS):
            data = b""
            for start, end in changed_blocks(None, bytes(self.spec.size), self.block):
                count = end - start
                padding = -count % 3
                pattern = f"([A-Za-z0-9+/]{{{(count + padding) // 3 * 4 - padding}}}={{{padding}}})"
                data += base64.b64decode(self.ask(f"MEM:READ? {bank},{start},{count}", pattern, 2 * count + 32)[1])
            if zlib.crc32(data) == self.crc(bank):
                return data
        raise BadReply("its registers change while they are read", "check its power supply")

    def read(self) -> bytes:
        return self.read_bank("ACT")

    def snapshot(self, remembered: bytes | None) -> Snapshot:
        """Reading all would double a push's time; the swapped-out bank serves for a rollback instead."""
        crc = self.crc("ACT")
        known = (data for data in (remembered, bytes(self.spec.size)) if data is not None and zlib.crc32(data) == crc)
        return Snapshot(crc, next(known, None))

    def stage(self, data: bytes, before: Snapshot) -> None:
        """Only changed blocks are sent if the active bank is known; a wrong checksum then sends them all."""
        blocks, everything = (
            changed_blocks(before.data, data, self.block),
            changed_blocks(None, data, self.block),
        )
        if sum(end - start + _GAP for start, end in blocks) < len(data) + _GAP * (len(everything) - 1):
            self.ask("MEM:COPY")
        else:
            blocks = everything
        for _ in range(_STAGINGS):
            for start, end in blocks:
                self.write_block(start, data[start:end])
            if self.crc("SHAD") == zlib.crc32(data):
                return
            blocks = everything
        raise Mismatch("its shadow bank does not keep what is written", "look for a stuck bit", self.read_bank("SHAD"))

    def activate(self, crc: int) -> bool:
        """Latch whichever bank has this checksum; False if neither has. Harmless to repeat."""
        try:
            return int(self.ask(f"MEM:COMM {crc:08X}", "([0-9A-F]{8})")[1], 16) == crc
        except Refused:
            if crc in (self.crc("SHAD"), self.crc("ACT")):
                raise
            return False

    def _step_aside(self, data: bytes) -> None:
        """Version 1 latches only a change. So make the least one, and keep `data` in the shadow bank to return to."""
        aside = self.spec.neighbour(data) if self.spec.neighbour else data
        self.stage(aside, Snapshot.of(data))
        self.activate(zlib.crc32(aside))

    def commit(self, data: bytes, before: Snapshot) -> None:
        """The cells are driven even if the controller holds `data` already: they may have been powered after it."""
        crc = zlib.crc32(data)
        if before.crc == crc and not self.features().relatches:
            self._step_aside(data)
        if self.activate(crc):
            return
        # Either a reset has emptied the shadow bank, or the active one took the data wrongly.
        if before.crc is not None:
            self.activate(before.crc)
        self.stage(data, Snapshot())
        if not self.activate(crc):
            raise Mismatch("its active bank does not keep what is written", "look for a stuck bit", self.read())

    def restore(self, before: Snapshot) -> None:
        if before.crc is not None and self.activate(before.crc):
            return
        if before.data is None:
            raise DriverError("it has lost its earlier contents, and this host never knew them")
        self.stage(before.data, Snapshot())
        self.commit(before.data, Snapshot())
