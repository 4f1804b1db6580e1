"""UDP: each write is one datagram, and so is each read."""

import logging
import select
import socket
import time
from typing import Any

from drivers.errors import PortBusy
from drivers.links.address import parse_url, unreachable
from drivers.links.transport import LineSettings

_LONGEST = 1460


class UdpTransport:
    """Each request leaves from a new port, so a late or doubled reply to an earlier one finds nobody there.

    A board that answers to a fixed `reply_port` rules that out. Datagrams from other hosts are ignored.
    """

    def __init__(self, address: str, line: LineSettings) -> None:
        self._address, self._url = address, parse_url(address)
        self.reply_port = self._url.reply_port or line.reply_port
        self._socket: socket.socket | None = None
        self._peer: Any = None
        self._warned = False
        # Boards speak IPv4, and no handshake would show that a name's IPv6 address is the wrong one.
        self._family = socket.AF_INET6 if ":" in self._url.host else socket.AF_INET

    def _bound(self) -> socket.socket:
        made = socket.socket(self._family, socket.SOCK_DGRAM)
        try:
            made.bind((self._local, self.reply_port or 0))
        except OSError as error:
            made.close()
            hint = "close the program that holds it; each board needs a reply port of its own"
            raise PortBusy(f"cannot listen on port {self.reply_port} for {self._address}: {error}", hint) from error
        return made

    def open(self) -> None:
        try:
            *_, self._peer = socket.getaddrinfo(self._url.host, self._url.port, self._family, socket.SOCK_DGRAM)[0]
            with socket.socket(self._family, socket.SOCK_DGRAM) as route:
                route.connect(self._peer)  # sends nothing, but picks the one interface to listen on
                self._local = route.getsockname()[0]
        except OSError as error:
            raise unreachable(self._address, error) from error
        self._socket = self._bound()

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def write(self, data: bytes) -> None:
        assert self._socket is not None
        if len(data) > _LONGEST and not self._warned:
            message = "%s: a datagram has %d bytes, but an ESP32 keeps only %d; send the registers in chunks"
            logging.getLogger("risctl").warning(message, self._address, len(data), _LONGEST)
            self._warned = True
        if self.reply_port is None:
            fresh = self._bound()  # before the old one is closed, so that it gets another number
            self._socket.close()
            self._socket = fresh
        try:
            self._socket.sendto(data, self._peer)
        except OSError as error:
            raise unreachable(self._address, error) from error

    def read(self, timeout_s: float, expected: int = 1, until: bytes = b"") -> bytes:
        assert self._socket is not None
        deadline = time.monotonic() + timeout_s
        try:
            while select.select([self._socket], [], [], max(deadline - time.monotonic(), 0))[0]:
                data, sender = self._socket.recvfrom(1 << 16)
                if data and sender[0] == self._peer[0]:
                    return data
                if time.monotonic() >= deadline:
                    break
        except OSError as error:
            raise unreachable(self._address, error) from error
        return b""
