"""The SPI engine and the spare pins of an FTDI bridge, such as the FT232H, through pyftdi."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from drivers.errors import ConfigError, DriverError, LinkLost, PortBusy, PortForbidden
from drivers.links.spi import Chip

FIRST_SELECT_PIN, SELECTS, PINS = 3, 5, 16
"""Pins 0 to 2 are the clock, MOSI and MISO. The chip selects follow them, and GPIO lines may follow those."""


class FtdiBus:
    forgets_pins = True

    def __init__(self, url: str) -> None:
        self._url = url
        self._controller: Any = None
        self._levels: dict[int, bool] = {}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from pyftdi.ftdi import FtdiMpsseError
        from pyftdi.usbtools import UsbTools, UsbToolsError

        try:
            yield
        except (OSError, ValueError, UsbToolsError) as error:
            UsbTools.flush_cache()  # pyftdi would not see a bridge that is plugged in again
            if "backend" in str(error).lower():
                raise DriverError("libusb is not installed", "install it; on Windows, with Zadig") from error
            if f"Errno {errno.EACCES}" in str(error) or "langid" in str(error):
                raise PortForbidden(f"no permission to open {self._url}", "add pyftdi's udev rule") from error
            if f"Errno {errno.EBUSY}" in str(error):
                raise PortBusy(f"{self._url} is in use", "close the program that holds it") from error
            if isinstance(error, FtdiMpsseError):
                hint = "SPI needs an FT232H, or interface 1 or 2 of an FT2232H or FT4232H"
                raise DriverError(f"{self._url}: {error}", hint) from error
            raise LinkLost(f"{self._url}: {error}", "plug the bridge in; `ftdi_urls.py` lists the URLs") from error

    def open(self, chips: list[Chip], levels: dict[int, bool], pins: set[int]) -> None:
        try:
            from pyftdi.spi import SpiController
        except ImportError:
            raise DriverError("pyftdi is not installed", 'install the extra: pip install ".[spi]"') from None
        if any(chip.mode % 2 for chip in chips):
            message = "%s: an FTDI bridge only imitates modes 1 and 3; most such parts also take mode 2 or mode 0"
            logging.getLogger("risctl").warning(message, self._url)
        self._controller, self._levels = SpiController(1 + max(chip.select for chip in chips)), dict(levels)
        with self._explained():
            self._controller.configure(self._url, direction=self._outputs, initial=self._high)
            self._check_pins(pins)
            self._write_pins()  # pyftdi forgets `initial`, and its first transfer would pull a reset line low

    def _check_pins(self, pins: set[int]) -> None:
        """An FT232H or an FT2232H has 16 pins on an interface, but an FT4232H has 8."""
        if (last := max(pins, default=0)) >= (width := self._controller.width):
            hint = f"in port.spi, use pins up to {width - 1}; D0 to D7 count from 0"
            raise ConfigError(f"{self._url} has {width} pins, and no pin {last}", hint)

    def close(self) -> None:
        controller, self._controller = self._controller, None
        if controller is not None:
            with suppress(OSError):
                controller.close(freeze=True)  # or else every pin would float

    @property
    def _outputs(self) -> int:
        return sum(1 << pin for pin in self._levels)

    @property
    def _high(self) -> int:
        return sum(level << pin for pin, level in self._levels.items())

    def _write_pins(self) -> None:
        gpio = self._controller.get_gpio()
        gpio.set_direction(self._outputs, self._outputs)
        gpio.write(self._high)

    def _shifted(self, port: Any, data: bytes, selects: bool) -> bytes:
        """pyftdi writes a whole exchange before it reads, so one that overfills the bridge's FIFOs would stall."""
        size, heard = min(self._controller.ftdi.fifo_sizes) // 2, b""
        for at in range(0, len(data), size):
            start, stop = selects and at == 0, selects and at + size >= len(data)
            heard += port.exchange(data[at : at + size], start=start, stop=stop, duplex=True)
        return heard

    def transfer(self, chip: Chip, data: bytes) -> bytes:
        with self._explained():
            port = self._controller.get_port(chip.select, chip.speed_hz, chip.mode)
            port.set_mode(chip.mode)  # `get_port` keeps the settings of its first call
            port.set_frequency(chip.speed_hz)
            if chip.pin is None:
                heard = self._shifted(port, data, selects=True)
            else:
                port.force_select(level=True)  # brings the clock to its idle level before the chip listens
                self.drive(chip.pin, False)
                heard = self._shifted(port, data, selects=False)
                self.drive(chip.pin, True)
        if len(heard) != len(data):
            raise LinkLost(f"{self._url} gave {len(heard)} of {len(data)} bytes", "raise port.spi.speed")
        return heard

    def drive(self, pin: int, level: bool) -> None:
        self._levels[pin] = level
        with self._explained():
            self._write_pins()

    def level(self, pin: int) -> bool | None:
        if pin in self._levels:
            return self._levels[pin]
        with self._explained():
            gpio = self._controller.get_gpio()
            gpio.set_direction(self._outputs | 1 << pin, self._outputs)
            return bool(gpio.read() >> pin & 1)

    def release_pins(self) -> None:
        """A bridge holds its pins after it is closed."""
