"""Frames over a transport: one deadline an exchange, a cap on sizes, retries, and a wire trace."""

import logging
import re
import time
from collections.abc import Callable
from typing import TypeVar

from drivers.errors import BadReply, LinkLost, NoReply
from drivers.links.address import medium_of, tcp_endpoint
from drivers.links.http import HttpTransport
from drivers.links.prologix import PrologixTransport
from drivers.links.transport import LineSettings, Transport
from drivers.links.udp import UdpTransport

T = TypeVar("T")
WIRE = logging.getLogger("risctl.wire")
ATTEMPTS = 8
_SILENT_ATTEMPTS = 5
_MAX_FRAME = 1 << 17
_SHOWN, _SHORT = 120, 200
_PAUSE_S = 0.02
_SMALL_BUFFER = 128
"""Common firmware libraries drop or cut messages that are longer than this many bytes."""


class Link:
    """`send` starts an exchange; every read until the next `send` shares its deadline."""

    def __init__(self, name: str, transport: Transport | None, line: LineSettings, address: str | None = None) -> None:
        self.name, self.line, self._port, self.address = name, line, transport, address
        self.medium = medium_of(address)
        self.openings, self.slow_start, self.strays = 0, False, 0
        """How often it was opened; whether the device was silent at first; the datagrams that nobody asked for."""
        self.set_up_by: object = None
        """Of several that share an instrument, the one whose settings it has."""
        self._request, self._patience_s, self._wait_key = b"", 0.0, ""
        self._buffer, self._heard = bytearray(), b""
        self._deadline, self.is_open = 0.0, False
        self.one_command = line.one_command
        """Whether each request gets a connection of its own."""
        self._requests_on_connection = 0
        self.greets = False
        """Whether the device spoke unasked before its first reply."""
        self._has_replied = False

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
            self.openings, self._requests_on_connection = self.openings + 1, 0
            if self.line.boot_s and self.address:
                time.sleep(self.line.boot_s)
                self.drain()

    @property
    def in_messages(self) -> bool:
        """Whether a reply comes whole, and so needs no terminator."""
        return self.medium in ("datagram", "mqtt", "http")

    @property
    def can_mix_replies(self) -> bool:
        """Whether a doubled or late reply could be taken for the next one."""
        return self.medium == "mqtt" or (isinstance(self._port, UdpTransport) and self._port.reply_port is not None)

    @property
    def cable_hint(self) -> str:
        if (self.address or "").upper().startswith("PRLGX") and self.line.gpib_address is None:
            return "give the instrument's address on the bus as port.gpib_address; check the cable"
        return "check the baud rate and the cable" if self.medium == "serial" else "check the address and the network"

    @property
    def is_second_on_connection(self) -> bool:
        """Whether the last request was the second over one TCP connection, which some small servers never answer."""
        return self._requests_on_connection == 2 and tcp_endpoint(self.address or "") is not None

    @property
    def at_end(self) -> bool:
        """Whether all of a message has come, by its own framing or by VISA's END."""
        return self.in_messages or getattr(self._port, "at_end", False)

    @property
    def has_more(self) -> bool:
        return bool(self._buffer) or not self.at_end

    def allow_paths(self, content_type: str) -> None:
        """Over HTTP, let text commands name their own method and path, and give their bodies a type."""
        if isinstance(self._port, HttpTransport):
            self._port.names_paths, self._port.content_type = True, content_type

    def close(self) -> None:
        self.is_open = False
        self._transport.close()

    def _reconnect(self) -> None:
        """A greeting comes again on each connection, and must not pass for the reply."""
        self._transport.close()
        self._transport.open()
        self._buffer.clear()
        self._requests_on_connection = 0
        if self.greets and self._unasked(self.line.timeout_s):
            self.drain(_PAUSE_S)

    def send(self, data: bytes, reply_bytes: int = 64, wait_s: float = 0.0, wait_key: str = "") -> None:
        """Write a request. `wait_s` is the time that the device needs to carry it out, which `wait_key` sets."""
        if not self.is_open:
            raise LinkLost("the link is closed")
        if self.one_command and self._requests_on_connection:
            self._reconnect()
        self._requests_on_connection += 1
        if self.in_messages:
            self._buffer.clear()
            self.drain()
        WIRE.debug("%s > %r", self.name, data)
        self._heard, self._request, self._wait_key = b"", data, wait_key or "port.timeout"
        self._transport.write(data)
        self._patience_s = self.line.timeout_s + self.line.wire_time_s(len(data) + reply_bytes) + wait_s
        self._deadline = time.monotonic() + self._patience_s
        if isinstance(self._port, HttpTransport):
            if (body := self._port.response(self._patience_s)) is None:
                raise self._silence()
            self._buffer += body

    def _silence(self) -> NoReply:
        half, text = self._take(len(self._buffer)), self._request.strip(b"\r\n")
        command = (
            repr(text[:60].decode()) if re.fullmatch(rb"[ -~\r\n]+", text) else self._request[:20].hex(" ").upper()
        )
        asked, longer = f"to {command} in {self._patience_s:.2g} s", f"if the device is slow, raise {self._wait_key}"
        if getattr(self._port, "redirected", False):
            return NoReply(f"HTTP 303 is no reply {asked}", "remove `ack` from the map, and give it a `read` instead")
        if len(self._request) > _SMALL_BUFFER:
            longer += "; if its buffer is too small for so long a command, send the frame with `chunk`"
        if not self._heard:
            return NoReply(f"no reply {asked}", f"{longer}; else {self.cable_hint}, the power and the protocol")
        what = f"the reply {asked} broke off" if half else f"no valid reply {asked}"
        error = NoReply(f"{what}; heard {self._heard!r}", f"{longer}; else {self.cable_hint}, and the terminators")
        error.broken_off = half
        return error

    def _fill(self, expected: int = 1, until: bytes = b"") -> None:
        left = self._deadline - time.monotonic()
        if isinstance(self._port, PrologixTransport):
            self._port.awaits_reply = True
        if not (data := self._transport.read(left, expected, until) if left > 0 else b""):
            raise self._silence()
        self._buffer += data
        self._has_replied = True

    def _unasked(self, quiet_s: float) -> bytes:
        """What comes within a pause, though no more is due. A server may hang up once it has answered."""
        if isinstance(self._port, PrologixTransport):
            self._port.awaits_reply = False
        try:
            return self._transport.read(quiet_s)
        except LinkLost:
            if self._heard or self._buffer or self.one_command:
                return b""  # if the connection is still needed, the next exchange finds that it is gone
            raise

    def _take(self, count: int) -> bytes:
        frame = bytes(self._buffer[:count])
        del self._buffer[:count]
        if frame:
            WIRE.debug("%s < %r", self.name, frame)
            self._heard = (self._heard + frame[-_SHOWN:])[-_SHOWN:]
        return frame

    def read_until(self, terminator: bytes, longest: int = 0) -> bytes:
        """The next frame, without its terminator. With none, a frame ends where its message does, or at a pause.

        One that may be `longest` bytes long is read in large pieces.
        """
        if not terminator:
            if not self._buffer:
                self._fill()
            while not self.at_end and time.monotonic() < self._deadline and (more := self._unasked(_PAUSE_S)):
                self._buffer += more
            return self._take(len(self._buffer))
        searched = 0
        while (end := self._buffer.find(terminator, searched)) < 0:
            if self._buffer and self.at_end:
                return self._take(len(self._buffer))
            if len(self._buffer) > max(_MAX_FRAME, longest):
                self._take(len(self._buffer))
                raise BadReply(f"a frame has no end; heard {self._heard!r}", f"{self.cable_hint}, and the terminators")
            searched = max(0, len(self._buffer) - len(terminator) + 1)
            self._fill(1, terminator[-1:] if longest and len(self._buffer) > _SHORT else b"")
        return self._take(end + len(terminator))[:end]

    def read_exactly(self, count: int) -> bytes:
        while len(self._buffer) < count:
            self._fill(count - len(self._buffer))
        return self._take(count)

    def drain(self, quiet_s: float = 0.0) -> bytes:
        """Discard what has come, until the line is quiet for `quiet_s`: for protocols without tags."""
        deadline = time.monotonic() + quiet_s + self.line.timeout_s
        while self.is_open and time.monotonic() < deadline and (data := self._unasked(quiet_s)):
            self._buffer += data
            self.strays += self.in_messages
            self.greets |= not self._has_replied
        return self._take(len(self._buffer))

    def retry(self, exchange: Callable[[], T], between: Callable[[], None] = lambda: None) -> T:
        """Repeat a harmless exchange while its reply is missing or damaged; give up sooner on plain silence."""
        silent = attempts = 0
        while True:
            try:
                if attempts:
                    between()
                return exchange()
            except (NoReply, BadReply) as error:
                attempts, silent = attempts + 1, 0 if self._heard else silent + 1
                if attempts >= ATTEMPTS or silent >= _SILENT_ATTEMPTS:
                    error.args = (f"{error} (tried {attempts} times)",)
                    raise

    def connect(self, handshake: Callable[[], T], patient: bool = False) -> T:
        """Open, and repeat the handshake until a deadline: opening may reset the board.

        A `patient` call also waits for a port that has vanished to come back.
        """
        deadline, tries = time.monotonic() + self.line.connect_s + self.line.boot_s, 0
        while True:
            tries += 1
            try:
                self.open()
                found = handshake()
                self.slow_start = tries > 1
                return found
            except (NoReply, BadReply) as error:
                if time.monotonic() >= deadline and tries >= _SILENT_ATTEMPTS:
                    error.args = (f"{error} (tried {tries} times)",)
                    if isinstance(error, NoReply):
                        error.hint += "; a board that boots slowly needs port.connect_timeout"
                    raise
                if isinstance(error, BadReply):  # which may come at once
                    time.sleep(_PAUSE_S)
            except LinkLost:
                patient = patient or self.is_open
                self.close()
                if time.monotonic() >= deadline or not patient:
                    raise
                time.sleep(min(0.05, self.line.connect_s / 20))
