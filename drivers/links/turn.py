"""Waiting for one's turn at a TCP server that takes one client at a time and lets the others queue."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager

from drivers.errors import PortBusy
from drivers.links.address import tcp_endpoint


@contextmanager
def next_in_line(address: str | None, timeout_s: float) -> Iterator[None]:
    """Connect inside this block; it ends once the server is free to serve that connection.

    Bytes sent from the queue cannot be taken back, and would be carried out whenever the other client leaves. So an
    empty connection goes just ahead, and the server shows that it has got that far by closing it.
    """
    endpoint = tcp_endpoint(address or "")
    try:
        scout = socket.create_connection(endpoint, timeout_s) if endpoint else None
    except OSError:
        scout = None  # the real connection will say why
    if scout is None:
        yield
        return
    with scout:
        try:
            scout.shutdown(socket.SHUT_WR)
        except OSError:
            scout.close()
        yield
        try:
            scout.recv(1)
        except TimeoutError:
            hint = "close the other client, or raise port.connect_timeout to wait longer"
            raise PortBusy(f"another client holds the server at {address}, so nothing was sent", hint) from None
        except OSError:
            pass  # a reset is a hang-up too
