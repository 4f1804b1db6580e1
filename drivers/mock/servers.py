"""Serves a wire on a pty or on the loopback interface, for the real transports to open."""

import contextlib
import os
import secrets
import select
import socket
import socketserver
import sys
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, Literal, TypeAlias
from urllib.parse import unquote_plus

from drivers.errors import DriverError
from drivers.links.http import FORM
from drivers.links.mqtt import MqttTransport
from drivers.links.transport import LineSettings
from drivers.mock.wire import Wire

Via: TypeAlias = Literal["serial", "visa", "socket", "udp", "http"]
_POLL_S = 0.01


class Server(ABC):
    """Runs in a thread of its own until `close`. `address` is what a bench file takes."""

    address: str

    def __init__(self, wire: Wire) -> None:
        self.wire, self._stopping = wire, threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @abstractmethod
    def _serve(self, wait_s: float) -> None:
        """Move what bytes there are, waiting no longer than `wait_s`."""

    @abstractmethod
    def _unplug(self) -> None:
        """Take the port away from the host."""

    def _run(self) -> None:
        while not self._stopping.is_set():
            if self.wire.unplugged:
                self._unplug()
                self._stopping.wait(_POLL_S)
            else:
                self._serve(min(_POLL_S, self.wire.wait_s()))

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._unplug()


class SocketServer(Server):
    """One client at a time, as on an instrument. While unplugged, it hangs up on every caller."""

    def __init__(self, wire: Wire, visa: bool) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._client: socket.socket | None = None
        port = self._listener.getsockname()[1]
        self.address = f"TCPIP::127.0.0.1::{port}::SOCKET" if visa else f"socket://127.0.0.1:{port}"
        super().__init__(wire)

    def _hang_up(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None
        self.wire.hang_up()

    def _unplug(self) -> None:
        self._hang_up()
        while select.select([self._listener], [], [], 0)[0]:
            self._listener.accept()[0].close()

    def _serve(self, wait_s: float) -> None:
        ready = select.select([self._client or self._listener], [], [], wait_s)[0]
        try:
            if self._client is None:
                if ready:
                    self._client = self._listener.accept()[0]
                    self._client.settimeout(5)
                    self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return
            if ready:
                if not (data := self._client.recv(1 << 16)):
                    raise ConnectionResetError
                self.wire.receive(data)
            self._client.sendall(self.wire.due())
        except OSError:
            self._hang_up()

    def close(self) -> None:
        super().close()
        self._listener.close()


class MessageServer(Server):
    """Each message is a request. Faults strike whole messages too."""

    def __init__(self, wire: Wire) -> None:
        self._outbox: list[tuple[float, bytes, Any]] = []
        super().__init__(wire)

    @abstractmethod
    def _receive(self, wait_s: float) -> tuple[bytes, Any] | None:
        """A request and its sender."""

    @abstractmethod
    def _reply(self, reply: bytes, sender: Any) -> None: ...

    def _unplug(self) -> None:
        self._outbox.clear()
        with contextlib.suppress(OSError, DriverError):
            while self._receive(0):
                pass

    def _serve(self, wait_s: float) -> None:
        wait_s = min([wait_s, *(max(due - time.monotonic(), 0) for due, _, _ in self._outbox)])
        with contextlib.suppress(OSError, DriverError):
            if received := self._receive(wait_s):
                for _ in range(self.wire.copies()):
                    self.wire.receive(received[0])
                replies = self.wire.take_replies()
                self._outbox += [(*reply, received[1]) for reply in replies for _ in range(self.wire.copies())]
            for entry in [entry for entry in self._outbox if entry[0] <= time.monotonic()]:
                self._outbox.remove(entry)
                self._reply(*entry[1:])


class MqttServer(MessageServer):
    """A device on two topics of its own, at a `broker` such as mqtt://127.0.0.1:1883."""

    def __init__(self, wire: Wire, broker: str) -> None:
        topic = f"risctl-mock/{secrets.token_hex(8)}"
        self.address = f"{broker.rstrip('/')}/{topic}/command?reply={topic}/reply"
        self._client = MqttTransport(f"{broker.rstrip('/')}/{topic}/reply?reply={topic}/command", LineSettings())
        self._client.open()
        super().__init__(wire)

    def _receive(self, wait_s: float) -> tuple[bytes, Any] | None:
        request, end = self._client.read(wait_s), self.wire.device.terminator
        return (request.removesuffix(end) + end, None) if request else None

    def _reply(self, reply: bytes, sender: Any) -> None:
        self._client.write(reply)

    def close(self) -> None:
        super().close()
        self._client.close()


class UdpServer(MessageServer):
    """A datagram is answered to where it came from."""

    def __init__(self, wire: Wire) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self.address = f"udp://127.0.0.1:{self._socket.getsockname()[1]}"
        super().__init__(wire)

    def _receive(self, wait_s: float) -> tuple[bytes, Any] | None:
        return self._socket.recvfrom(1 << 16) if select.select([self._socket], [], [], wait_s)[0] else None

    def _reply(self, reply: bytes, sender: Any) -> None:
        self._socket.sendto(reply, sender)

    def close(self) -> None:
        super().close()
        self._socket.close()


class HttpServer(Server):
    """A POST to `/` carries a command in its body; any other request is the command, as its method, path and body."""

    def __init__(self, wire: Wire) -> None:
        class Handler(BaseHTTPRequestHandler):
            timeout = 1

            def do_POST(self) -> None:
                body, end = self.rfile.read(int(self.headers.get("Content-Length", 0))), wire.device.terminator
                if self.headers.get("Content-Type") == FORM:
                    body = unquote_plus(body.decode()).encode() + end
                line = f"{self.command} {unquote_plus(self.path)}".encode()
                wire.hang_up()
                wire.receive(body if line == b"POST /" else (line + b"\n" * bool(body) + body).removesuffix(end) + end)
                replies = wire.take_replies()
                if not wire.unplugged:
                    time.sleep(max([0, *(due - time.monotonic() for due, _ in replies)]))
                    with contextlib.suppress(OSError):
                        self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + b"".join(reply for _, reply in replies))

            do_GET = do_PUT = do_POST

            def log_message(self, *_: object) -> None:
                """Nothing is logged."""

        self._server = socketserver.TCPServer(("127.0.0.1", 0), Handler)
        self.address = f"http://127.0.0.1:{self._server.server_address[1]}"
        super().__init__(wire)

    def _unplug(self) -> None:
        while select.select([self._server.socket], [], [], 0)[0]:
            self._server.socket.accept()[0].close()

    def _serve(self, wait_s: float) -> None:
        self._server.timeout = _POLL_S
        self._server.handle_request()

    def close(self) -> None:
        super().close()
        self._server.server_close()


if sys.platform != "win32":
    import tty

    class PtyServer(Server):
        """A pty gets a new name when it is plugged in again, so such a board is reached through a link."""

        def __init__(self, wire: Wire) -> None:
            is_unplugged_later = wire.faults.unplug_at is not None
            self._folder = tempfile.TemporaryDirectory(prefix="risctl-") if is_unplugged_later else None
            self._link = None if self._folder is None else Path(self._folder.name, "port")
            self._ends: list[int] = []
            self._plug()
            self.address = str(self._link or os.ttyname(self._ends[1]))
            super().__init__(wire)

        def _plug(self) -> None:
            self._ends = list(os.openpty())
            tty.setraw(self._ends[1])
            os.set_blocking(self._ends[0], False)
            if self._link is not None:
                self._link.symlink_to(os.ttyname(self._ends[1]))

        def _unplug(self) -> None:
            if self._link is not None:
                self._link.unlink(missing_ok=True)
            ends, self._ends = self._ends, []
            for end in ends:
                os.close(end)

        def _serve(self, wait_s: float) -> None:
            if not self._ends:
                self._plug()
            near = self._ends[0]
            with contextlib.suppress(BlockingIOError):
                if select.select([near], [], [], wait_s)[0]:
                    self.wire.receive(os.read(near, 1 << 16))
                data = self.wire.due()
                while data and select.select([], [near], [], 1)[1]:  # as on a UART, what nobody reads is lost
                    data = data[os.write(near, data) :]

        def close(self) -> None:
            super().close()
            if self._folder is not None:
                self._folder.cleanup()


def serve(wire: Wire, via: str) -> Server:
    """`via` is a `Via` or an MQTT broker's address. `serial` is a pty, or on Windows a `socket://` URL."""
    if via.startswith("mqtt://"):
        return MqttServer(wire, via)
    if sys.platform != "win32" and via == "serial":
        return PtyServer(wire)
    if via in ("udp", "http"):
        return UdpServer(wire) if via == "udp" else HttpServer(wire)
    return SocketServer(wire, visa=via == "visa")
