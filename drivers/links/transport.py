"""The interface of a byte transport, and the settings of its port."""

from dataclasses import dataclass, field
from typing import Literal, Protocol


@dataclass(frozen=True)
class SpiSettings:
    """How a board hangs on an SPI bus (docs/spi.md). Pins are GPIO lines of the controller.

    One number as `chip_select` is that of the board's first chip, and the other chips' follow it.
    """

    mode: int = 0
    speed_hz: float = 1e6
    lsb_first: bool = False
    chip_select: int | tuple[int, ...] = 0
    select_pins: tuple[int, ...] = ()
    latch: int | None = None
    reset: int | None = None
    enable: int | None = None
    active_low: frozenset[str] = frozenset({"reset", "enable"})
    gpio_chip: str | None = None
    """Without one, the chip that has a Raspberry Pi's header, or else the first."""
    has_miso: bool = True
    shares_bus: bool = False
    """Whether the bench has another board on the same clock and data lines."""

    @property
    def lists_selects(self) -> bool:
        """Whether several chip selects are named one by one."""
        return len(self.select_pins) > 1 or not (self.select_pins or isinstance(self.chip_select, int))

    def active(self, role: str) -> bool:
        """The level at which the "latch", "reset" or "enable" pin acts."""
        return role not in self.active_low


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
    spi: SpiSettings | None = None
    gpib_address: int | None = None
    """The instrument's, where the address is that of a Prologix adapter."""
    one_command: bool = False
    """Whether each command needs a TCP connection of its own."""

    def wire_time_s(self, count: int) -> float:
        return count * (1 + self.data_bits + (self.parity != "none") + self.stop_bits) / self.baud


Medium = Literal["serial", "stream", "datagram", "mqtt", "http", "spi"]
"""A serial line; another stream of bytes; two kinds of messages that may be lost, doubled or late; requests; SPI."""


class Transport(Protocol):
    """Moves bytes. Every call returns in bounded time; a port that is gone raises LinkLost."""

    def open(self) -> None: ...

    def close(self) -> None: ...

    def write(self, data: bytes) -> None: ...

    def read(self, timeout_s: float, expected: int = 1, until: bytes = b"") -> bytes:
        """Some bytes as soon as there are any, or none after the timeout.

        At least `expected` are due; or with `until`, a long run of them that ends in this byte.
        """
