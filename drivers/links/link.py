"""Frames over a transport: one deadline an exchange, a cap on sizes, retries, and a wire trace."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from drivers.errors import BadReply, LinkLost, NoReply
from drivers.links.transport import LineSettings, Transport

T = TypeVar("T")
WIRE = logging.getLogger("risctl.wire")
ATTEMPTS = 8
_SILENT_ATTEMPTS = 5
_MAX_FRAME = 1 << 17
_SHOWN = 120


class Link:
    """`send` starts an exchange; every read until the next `send` shares its deadline."""

    def __init__(self, name: str, transport: Transport | None, line: LineSettings) -> None:
        self.name, self.line, self._port = name, line, transport
        self._buffer, self._heard = bytearray(), b""
        self._deadline, self.is_open = 0.0, False

    @property
    def _transport(self) -> Transport:
        if self._port is None:
            raise LinkLost("it has no address")
        return self._port

    def open(self) -> None:
        if not self.is_open:
            self._transport.open()
            self.is_open = True
            self._buffer.clear()

    def close(self) -> None:
        self.is_open = False
        self._transport.close()

    def send(self, data: bytes, reply_bytes: int = 64, wait_s: float = 0.0) -> None:
        """Write a request. `wait_s` is the time that the device needs to carry it out."""
        if not self.is_open:
            raise LinkLost("the link is closed")
        WIRE.debug("%s > %r", self.name, data)
        self._heard = b""
        self._transport.write(data)
        self._deadline = (
            time.monotonic() + self.line.timeout_s + self.line.wire_time_s(len(data) + reply_bytes) + wait_s
        )

    def _fill(self, expected: int = 1) -> None:
        left = self._deadline - time.monotonic()
        data = self._transport.read(left, expected) if left > 0 else b""
        self._buffer += data
        if data:
            return
        half = self._take(len(self._buffer))
        if not self._heard:
            raise NoReply(
                "no reply",
                "check the address, the baud rate, the power, and that the firmware speaks this protocol",
            )
        what = "the reply broke off" if half else "no valid reply"
        raise NoReply(f"{what}; heard {self._heard!r}", "check the baud rate, the terminators and the cable")

    def _take(self, count: int) -> bytes:
        frame = bytes(self._buffer[:count])
        del self._buffer[:count]
        if frame:
            WIRE.debug("%s < %r", self.name, frame)
            self._heard = (self._heard + frame[-_SHOWN:])[-_SHOWN:]
        return frame

    def read_until(self, terminator: bytes) -> bytes:
        """The next frame, without its terminator."""
        searched = 0
        while (end := self._buffer.find(terminator, searched)) < 0:
            if len(self._buffer) > _MAX_FRAME:
                self._take(len(self._buffer))
                raise BadReply(f"a frame has no end; heard {self._heard!r}", "check the baud rate and the terminators")
            searched = max(0, len(self._buffer) - len(terminator) + 1)
            self._fill()
        return self._take(end + len(terminator))[:end]

    def read_exactly(self, count: int) -> bytes:
        while len(self._buffer) < count:
            self._fill(count - len(self._buffer))
        return self._take(count)

    def drain(self, quiet_s: float = 0.0) -> None:
        """Discard what has come, until the line is quiet for `quiet_s`: for protocols without tags."""
        deadline = time.monotonic() + quiet_s + self.line.timeout_s
        while self.is_open and time.monotonic() < deadline and (data := self._transport.read(quiet_s)):
            self._buffer += data
        self._take(len(self._buffer))

    def retry(self, exchange: Callable[[], T], between: Callable[[], None] = lambda: None) -> T:
        """Repeat a harmless exchange while its reply is missing or damaged; give up sooner on plain silence."""
        silent = attempts = 0
        while True:
            try:
                if attempts:
                    between()
                return exchange()
            except (NoReply, BadReply):
                attempts, silent = attempts + 1, 0 if self._heard else silent + 1
                if attempts >= ATTEMPTS or silent >= _SILENT_ATTEMPTS:
                    raise

    def connect(self, handshake: Callable[[], T], patient: bool = False) -> T:
        """Open, and repeat the handshake until a deadline: opening may reset the board.

        A `patient` call also waits for a port that has vanished to come back.
        """
        deadline, tries = time.monotonic() + self.line.connect_s, 0
        while True:
            tries += 1
            try:
                self.open()
                return handshake()
            except (NoReply, BadReply):
                if time.monotonic() >= deadline and tries >= _SILENT_ATTEMPTS:
                    raise
            except LinkLost:
                patient = patient or self.is_open
                self.close()
                if time.monotonic() >= deadline or not patient:
                    raise
                time.sleep(min(0.05, self.line.connect_s / 20))
