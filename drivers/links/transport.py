"""The interface of a byte transport, and the settings of its port."""

from dataclasses import dataclass, field
from typing import Literal, Protocol


@dataclass(frozen=True)
class LineSettings:
    """How a port is opened. `timeout_s` is the wait for one reply, beyond its time on the wire."""

    baud: int = 115200
    data_bits: int = 8
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: float = 1
    flow: Literal["none", "rtscts", "xonxoff"] = "none"
    dtr: bool = True
    rts: bool = True
    timeout_s: float = 1.0
    connect_s: float = 4.0
    visa_library: str = ""
    boot_s: float = 0.0
    """How long the board is deaf after its port opens."""
    reply_port: int | None = None
    password: str | None = field(default=None, repr=False)

    def wire_time_s(self, count: int) -> float:
        return count * (1 + self.data_bits + (self.parity != "none") + self.stop_bits) / self.baud


Medium = Literal["serial", "stream", "datagram", "mqtt", "http"]
"""A serial line; another stream of bytes; two kinds of messages that may be lost, doubled or late; requests."""


class Transport(Protocol):
    """Moves bytes. Every call returns in bounded time; a port that is gone raises LinkLost."""

    def open(self) -> None: ...

    def close(self) -> None: ...

    def write(self, data: bytes) -> None: ...

    def read(self, timeout_s: float, expected: int = 1, until: bytes = b"") -> bytes:
        """Some bytes as soon as there are any, or none after the timeout.

        At least `expected` are due; or with `until`, a long run of them that ends in this byte.
        """
