"""HTTP: each write is one request, and the response's body is the reply. No redirect or proxy is ever followed."""

import contextlib
import re
import socket
import threading
from typing import Any
from urllib.parse import quote

from drivers.errors import BadReply, DriverError
from drivers.links.address import parse_url, unreachable
from drivers.links.transport import LineSettings

REQUEST = re.compile(rb"(?:(GET|POST|PUT) )?(/[^\r\n]*)(?:\r?\n(.*))?", re.DOTALL)
"""A command that names its own path: the method (GET if left out), the path, and after a line end the body."""
FORM = "application/x-www-form-urlencoded"
_FIELDS = re.compile(rb"[\w.%\[\]-]+=[^\r\n]*[\r\n]*")
_MAX_BODY = 1 << 20


class HttpTransport:
    """Any other command goes, quoted, in the place of a `{}` in the address, or else is POSTed to the address."""

    def __init__(self, address: str, line: LineSettings) -> None:
        self._address, self._url, self._line = address, parse_url(address), line
        import http.client  # with the e-mail parser and TLS, which no other link needs

        self._client: Any = http.client
        self._connection: Any = None
        self.names_paths = False
        """Whether commands may be of the form `REQUEST`; a binary frame that looks like one is not."""
        self.content_type, self.redirected = "", False

    def _connect(self) -> Any:
        self.close()
        connection = self._client.HTTPConnection(self._url.host, self._url.port, timeout=max(self._line.timeout_s, 1))
        try:
            connection.connect()
        except OSError as error:
            raise unreachable(self._address, error) from error
        self._connection = connection
        return connection

    def open(self) -> None:
        """Small servers take one connection at a time, so none is kept; this one only shows that the board is there."""
        self._connect()
        self.close()

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _request(self, data: bytes) -> tuple[str, str, bytes | None]:
        base = self._url.target
        if self.names_paths and (named := REQUEST.fullmatch(data)):
            path = base.partition("?")[0].rstrip("/") + named[2].decode()
            return (named[1] or b"GET").decode(), path, named[3] or None
        if "{}" in base:
            return "GET", base.replace("{}", quote(data.rstrip(b"\r\n") if self.names_paths else data, safe="")), None
        return "POST", base, data

    def _type_of(self, body: bytes) -> str:
        if self.content_type or not self.names_paths:
            return self.content_type or "application/octet-stream"
        return "application/json" if body[:1] in b"{[" else FORM if _FIELDS.fullmatch(body) else "text/plain"

    def write(self, data: bytes) -> None:
        method, target, body = self._request(data)
        headers = {}
        if body:
            headers["Content-Type"] = kind = self._type_of(body)
            if kind == FORM:
                fields = (field.partition(b"=") for field in body.rstrip(b"\r\n").split(b"&"))
                body = b"&".join(name + sign + quote(value, safe=",%").encode() for name, sign, value in fields)
        try:
            self._connect().request(method, quote(target, safe="/?&=%:,;@+"), body, headers | {"Connection": "close"})
        except (OSError, self._client.HTTPException) as error:
            raise unreachable(self._address, error) from error

    def response(self, timeout_s: float) -> bytes | None:
        """The body of a success, or None if it is not complete in time."""
        assert self._connection is not None
        line, late = self._connection.sock, threading.Event()

        def cut() -> None:
            late.set()
            with contextlib.suppress(OSError):
                line.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(timeout_s, cut)  # a timeout on the socket would start again with each byte
        timer.start()
        try:
            line.settimeout(timeout_s + 1)
            with self._connection.getresponse() as answer:
                body: bytes = answer.read(_MAX_BODY)
                if answer.length:
                    raise self._client.IncompleteRead(body[:80])
        except (OSError, self._client.HTTPException) as error:
            if late.is_set():
                return None
            raise BadReply(f"the HTTP response is broken: {error!r}", "check the board's Wi-Fi") from error
        finally:
            timer.cancel()
            self.close()
        status = f"HTTP {answer.status} {answer.reason[:40]!r}"
        self.redirected = answer.status == 303
        if self.redirected:  # how many sketches end a request, whether they took it or not; so it says nothing
            return None if late.is_set() else b""
        if 300 <= answer.status < 400:
            where = answer.getheader("Location", "")[:80]
            raise DriverError(f"{status} leads to {where!r}, and is not followed", "give the board's own address")
        if not 200 <= answer.status < 300:
            kind = BadReply if answer.status >= 500 else DriverError
            raise kind(f"it answered {status}: {body[:80]!r}", "check the address and the map's commands")
        return None if late.is_set() else body

    def read(self, timeout_s: float, expected: int = 1, until: bytes = b"") -> bytes:
        """Nothing comes unasked."""
        return b""
