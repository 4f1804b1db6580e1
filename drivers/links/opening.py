"""The transport for an address."""

from dataclasses import replace

from drivers.errors import ConfigError
from drivers.links.address import check_address, is_visa, medium_of, spidev_numbers
from drivers.links.http import HttpTransport
from drivers.links.mqtt import MqttTransport
from drivers.links.prologix import PrologixTransport, adapter_address
from drivers.links.serial_port import SerialTransport
from drivers.links.spi import SpiBus
from drivers.links.spi_ftdi import FtdiBus
from drivers.links.spi_linux import LinuxBus
from drivers.links.transport import LineSettings, SpiSettings, Transport
from drivers.links.udp import UdpTransport


def transport_for(address: str, line: LineSettings) -> Transport:
    """The transport for an address, not yet open."""
    check_address(address)
    if medium_of(address) == "spi":
        raise ConfigError(
            f"{address} is an SPI bus, which only a board can hang on", "give a port or a network address"
        )
    if line.gpib_address is not None:
        adapter = transport_for(adapter_address(address), replace(line, gpib_address=None))
        return PrologixTransport(adapter, line.gpib_address, line.connect_s + line.boot_s)
    if medium_of(address) == "datagram":
        return UdpTransport(address, line)
    if medium_of(address) == "http":
        return HttpTransport(address, line)
    if medium_of(address) == "mqtt":
        return MqttTransport(address, line)
    if is_visa(address):
        from drivers.links.visa import visa_transport

        return visa_transport(address, line)

    return SerialTransport(address, line)


def spi_bus_for(address: str, wiring: SpiSettings) -> SpiBus:
    """The controller at `spi://` or `ftdi://`, not yet open."""
    numbers = spidev_numbers(address)
    return LinuxBus(numbers[0], wiring.gpio_chip) if numbers else FtdiBus(address)
