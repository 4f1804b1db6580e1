"""An SPI bus with its GPIO lines: the link to parts that have no firmware."""

from dataclasses import dataclass
from typing import Protocol

from drivers.errors import LinkLost
from drivers.links.link import WIRE, Link
from drivers.links.transport import LineSettings

BITS_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
"""The table for `bytes.translate` that turns each byte round."""


@dataclass(frozen=True)
class Chip:
    """One part on the bus: the controller's chip select number `select` picks it, or else the GPIO line `pin`."""

    mode: int
    speed_hz: float
    select: int
    pin: int | None = None

    @property
    def name(self) -> str:
        return f"select {self.select}" if self.pin is None else f"select pin {self.pin}"


class SpiBus(Protocol):
    """A controller. It shifts the most significant bit first, and raises LinkLost when it is gone."""

    forgets_pins: bool
    """Whether opening it loses the levels that the GPIO lines were left at."""

    def open(self, chips: list[Chip], levels: dict[int, bool], pins: set[int]) -> None:
        """Prepare for these chips and GPIO `pins`, and make outputs of those pins that have `levels`."""

    def close(self) -> None:
        """Let go of the bus, and leave the GPIO lines as they are if the system allows."""

    def transfer(self, chip: Chip, data: bytes) -> bytes:
        """Select the chip, send `data`, and return the bytes that came in meanwhile."""

    def drive(self, pin: int, level: bool) -> None:
        """Make an output of a GPIO line, at this level."""

    def level(self, pin: int) -> bool | None:
        """The level on a GPIO line, which is left as it is; None if that cannot be told."""

    def release_pins(self) -> None:
        """Do to the GPIO lines what closing would. `drive` takes a line again."""


class SpiLink(Link):
    """All boards on one bus share one link. Each of them calls `attach` before the link opens."""

    def __init__(self, name: str, bus: SpiBus | None, line: LineSettings, address: str | None = None) -> None:
        super().__init__(name, None, line, address)
        self.medium, self._bus = "spi", bus
        self._chips: list[Chip] = []
        self._levels: dict[int, bool] = {}
        self._pins: set[int] = set()

    def attach(self, chips: list[Chip], resting_levels: dict[int, bool], enable: int | None) -> None:
        """The `enable` pin is left alone until it is driven."""
        self._chips += chips
        self._levels |= resting_levels | {chip.pin: True for chip in chips if chip.pin is not None}
        self._pins |= {pin for pin in (*self._levels, enable) if pin is not None}

    @property
    def forgets_pins(self) -> bool:
        return self._bus is not None and self._bus.forgets_pins

    @property
    def cable_hint(self) -> str:
        return "check port.spi's mode, speed and chip selects, the MISO wire, and the board's power"

    def open(self) -> None:
        if self._bus is None:
            raise LinkLost("it has no address")
        if not self.is_open:
            try:
                self._bus.open(self._chips, self._levels, self._pins)
            except BaseException:
                self._bus.close()
                raise
            self.is_open, self.openings = True, self.openings + 1

    def close(self) -> None:
        self.is_open = False
        if self._bus is not None:
            self._bus.close()

    def drain(self, quiet_s: float = 0.0) -> bytes:
        """Nothing comes unasked."""
        return b""

    def _open_bus(self) -> SpiBus:
        if self._bus is None or not self.is_open:
            raise LinkLost("the link is closed")
        return self._bus

    def transfer(self, chip: Chip, data: bytes, lsb_first: bool = False) -> bytes:
        """Bits are reversed here, since neither a Raspberry Pi's controller nor pyftdi sends the low bit first."""
        order = BITS_REVERSED if lsb_first else None
        WIRE.debug("%s > %s: %s", self.name, chip.name, data.hex(" "))
        self._heard = self._open_bus().transfer(chip, data.translate(order)).translate(order)
        WIRE.debug("%s < %s", self.name, self._heard.hex(" "))
        return self._heard

    def drive(self, pin: int, level: bool) -> None:
        WIRE.debug("%s > pin %d %s", self.name, pin, "high" if level else "low")
        self._open_bus().drive(pin, level)

    def level(self, pin: int) -> bool | None:
        return self._open_bus().level(pin)

    def release_pins(self) -> None:
        self._open_bus().release_pins()
