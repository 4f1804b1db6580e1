"""No link hangs, whatever its far end does: through real pyserial and real PyVISA."""

import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from drivers.errors import BadReply, LinkLost, NoReply
from drivers.links.link import Link
from drivers.links.opening import transport_for
from drivers.links.transport import LineSettings
from tests.support import (
    LINKS,
    QUICK,
    posix_only,
    run,
    write_bench,
)


@contextmanager
def peer(via, behave):
    """A link to a socket of the test's own, on which `behave(connection, stop)` runs."""
    stop = threading.Event()

    def serve():
        with listener.accept()[0] as connection:
            try:
                behave(connection, stop)
            except OSError:
                return

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        port, line = listener.getsockname()[1], LineSettings(timeout_s=0.3, visa_library="@py")
        pool.submit(serve)
        link = Link(
            "peer",
            transport_for(
                f"socket://127.0.0.1:{port}" if via == "serial" else f"TCPIP::127.0.0.1::{port}::SOCKET", line
            ),
            line,
        )
        link.open()
        try:
            yield link
        finally:
            stop.set()
            link.close()


def trickle(connection, stop):
    while not stop.wait(0.005):
        connection.send(b"x")


def flood(connection, stop):
    while not stop.is_set():
        connection.send(b"x" * 4096)


@LINKS
@pytest.mark.parametrize(
    ("behave", "words"),
    [
        (lambda connection, stop: stop.wait(), "^no reply to 'hello' in 0.31 s$"),
        (
            lambda connection, stop: (connection.recv(9), connection.send(b"half a li"), stop.wait()),
            "broke off; heard b'half a li'",
        ),
        (lambda connection, stop: (connection.recv(9), connection.send(b"wrong end\r"), stop.wait()), r"wrong end\\r"),
        (trickle, "broke off; heard b'xxx"),
        (flood, "heard b'xxx"),
        (lambda connection, stop: None, "lost|no reply|cannot reach"),
    ],
)
def test_no_exchange_outlasts_its_deadline(via, behave, words):
    with peer(via, behave) as link, pytest.raises((NoReply, BadReply, LinkLost), match=words):
        link.send(b"hello\n")
        link.read_until(b"\n")


@LINKS
def test_a_refused_connection_is_an_error(via):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        address = f"socket://127.0.0.1:{port}" if via == "serial" else f"TCPIP::127.0.0.1::{port}::SOCKET"
        write_bench(surface={"board": "star-1bit", "address": address, "port": QUICK})
        assert "refused" in run("read", "bench.toml", "-o", "now.json", status=3).stderr


@posix_only
def test_a_write_that_nobody_takes_times_out():
    near, far = os.openpty()
    transport = transport_for(os.ttyname(far), LineSettings(timeout_s=0.1, baud=921600))
    transport.open()
    with pytest.raises(LinkLost, match="timeout"):
        transport.write(bytes(1 << 20))
    transport.close()
    os.close(near)
    os.close(far)
