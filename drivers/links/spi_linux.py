"""Linux's spidev and GPIO character devices, through python-periphery."""

import errno
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from drivers.errors import DriverError, LinkLost, PortBusy, PortForbidden
from drivers.links.gpio_lines import header_chip, level_as_it_is
from drivers.links.spi import Chip

_DRIFT_S = 0.005
"""Time for a line that has been let go to reach the level of its pull resistor: 50 kΩ and up to 30 nF."""


def _periphery() -> Any:
    if platform.system() != "Linux":
        raise DriverError("spi:// needs Linux", "on this system, use an FTDI bridge and ftdi://")
    try:
        import periphery
    except ImportError:
        raise DriverError("python-periphery is not installed", 'install the extra: pip install ".[spi]"') from None
    return periphery


@contextmanager
def _explained(device: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno == errno.ENOENT:
            hint = "switch SPI on (dtparam=spi=on on a Raspberry Pi); for more chips, give port.spi.select_pins"
            raise LinkLost(f"{device} does not exist", hint) from error
        if error.errno in (errno.EACCES, errno.EPERM):
            raise PortForbidden(f"no permission to open {device}", "join the groups spi and gpio") from error
        if error.errno == errno.EBUSY:
            raise PortBusy(f"{device} is in use", "`gpioinfo` names what holds a line") from error
        if error.errno == errno.EMSGSIZE:
            hint = "raise spidev.bufsiz on the kernel's command line; it is 4,096 bytes by default"
            raise DriverError(f"a transfer is too long for {device}", hint) from error
        if error.errno == errno.EINVAL:
            raise DriverError(f"{device} refuses: {error.strerror}", "check port.spi's pins and mode") from error
        raise LinkLost(f"lost {device}: {error}", "check the controller") from error


class LinuxBus:
    forgets_pins = False

    def __init__(self, bus_number: int, gpio_chip: str | None) -> None:
        self._bus_number, self._named_chip = bus_number, gpio_chip
        self._devices: dict[int, Any] = {}
        self._lines: dict[int, Any] = {}
        self._levels: dict[int, bool] = {}
        self._clocked_as: tuple[int, int, float] | None = None
        """The chip select, mode and speed of the last transfer."""

    @cached_property
    def _gpio_chip(self) -> str:
        return self._named_chip or header_chip()

    def _path(self, select: int) -> str:
        return f"/dev/spidev{self._bus_number}.{select}"

    def open(self, chips: list[Chip], levels: dict[int, bool], pins: set[int]) -> None:
        for pin, level in levels.items():
            self.drive(pin, level)
        for select, chip in {chip.select: chip for chip in chips}.items():
            with _explained(self._path(select)):
                self._devices[select] = _periphery().SPI(self._path(select), chip.mode, chip.speed_hz)

    @staticmethod
    def _close_all(held: dict[int, Any]) -> None:
        while held:
            with suppress(OSError):
                held.popitem()[1].close()

    def close(self) -> None:
        self._clocked_as = None
        self._close_all(self._devices)
        self._close_all(self._lines)

    def release_pins(self) -> None:
        if self._lines:
            self._close_all(self._lines)
            time.sleep(_DRIFT_S)

    def level(self, pin: int) -> bool | None:
        return self._levels[pin] if pin in self._lines else level_as_it_is(self._gpio_chip, pin)

    def transfer(self, chip: Chip, data: bytes) -> bytes:
        device = self._devices[chip.select]
        with _explained(self._path(chip.select)):
            if self._clocked_as != (clocking := (chip.select, chip.mode, chip.speed_hz)):
                device.mode, device.max_speed, self._clocked_as = chip.mode, chip.speed_hz, clocking
                if chip.pin is not None:  # the clock takes its idle level only in a transfer; no chip may see that edge
                    device.transfer(b"\0")
            if chip.pin is None:
                return bytes(device.transfer(data))
            self.drive(chip.pin, False)
            try:
                return bytes(device.transfer(data))
            finally:
                self.drive(chip.pin, True)

    def drive(self, pin: int, level: bool) -> None:
        with _explained(
            f"line {pin} of {self._gpio_chip}" if pin in self._lines else f"{self._gpio_chip}, line {pin},"
        ):
            if pin in self._lines:
                self._lines[pin].write(level)
            else:  # requested at its level, since a plain output would first go low
                self._lines[pin] = _periphery().GPIO(self._gpio_chip, pin, "high" if level else "low", label="risctl")
        self._levels[pin] = level
