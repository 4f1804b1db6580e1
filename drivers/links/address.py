"""What an address means, and which addresses name one device."""

import os
import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from drivers.errors import ConfigError, LinkLost
from drivers.links.mqtt import MqttAddress
from drivers.links.transport import Medium

_URL_SCHEMES = ("socket", "rfc2217", "udp", "http", "mqtt", "hwgrep", "cp2110", "loop")
MOCK_SPI = "spi+"
"""Stands before the `socket://` address at which a mock of an SPI bus is served."""
_SPIDEV = re.compile(r"spi://(\d{1,5})\.(\d{1,3})", re.IGNORECASE)
_FTDI = re.compile(r"ftdi://[^/?\s]*/[1-4]")
_VISA = re.compile(r"(ASRL|TCPIP|GPIB|USB|PXI|VXI|VICP|PRLGX|RSNRP)[^:]*::", re.IGNORECASE)
_NETWORK = re.compile(r"(?:socket|rfc2217)://([^/?]+):(\d+)(?:[/?].*)?|TCPIP\d*::(.+)::(\d+)::SOCKET", re.IGNORECASE)


def is_visa(address: str) -> bool:
    return bool(_VISA.match(address))


def medium_of(address: str | None) -> Medium:
    text = (address or "").lower()
    if text.startswith(("spi://", "ftdi://", MOCK_SPI + "socket://")):
        return "spi"
    if text.startswith("mqtt://"):
        return "mqtt"
    if text.startswith(("udp://", "http://")):
        return "datagram" if text.startswith("udp") else "http"
    return "stream" if text.startswith("socket://") or (is_visa(text) and not text.startswith("asrl")) else "serial"


@dataclass(frozen=True)
class Url:
    host: str
    port: int
    target: str
    """For HTTP, the path and the query."""
    reply_port: int | None


def parse_url(address: str) -> Url:
    """`udp://HOST:PORT[?reply=PORT]`, or `http://HOST[:PORT][/PATH]`."""
    hint = 'write "udp://HOST:PORT", "udp://HOST:PORT?reply=PORT" or "http://HOST[:PORT]/PATH"'
    try:
        parts = urlsplit(address)
        port = 80 if parts.port is None and parts.scheme == "http" else parts.port
        (parts.hostname or "").encode("idna")
    except ValueError as error:
        raise ConfigError(f"{address!r}: {error}", hint) from None
    reply = re.fullmatch(r"(?:reply(?:[_-]port)?=([1-9]\d{0,4}))?", parts.query if parts.scheme == "udp" else "")
    if (
        not (parts.hostname and port and reply)
        or int(reply[1] or 1) > 65535
        or "@" in parts.netloc
        or " " in parts.netloc
    ):
        raise ConfigError(f"{address!r} needs a host and a port from 1 to 65535, and nothing unknown", hint)
    target = (parts.path or "/") + f"?{parts.query}" * bool(parts.query)
    return Url(parts.hostname, port, target, int(reply[1]) if reply[1] else None)


def tcp_endpoint(address: str) -> tuple[str, int] | None:
    network = _NETWORK.fullmatch(address)
    return (network[1] or network[3], int(network[2] or network[4])) if network else None


def spidev_numbers(address: str) -> tuple[int, int] | None:
    """The bus and the chip select of `spi://BUS.DEVICE`."""
    found = _SPIDEV.fullmatch(address)
    return (int(found[1]), int(found[2])) if found else None


def check_address(address: str) -> None:
    """Refuse what could never be opened, and pyserial's URLs that write files."""
    hint = 'write a port ("/dev/ttyUSB0", "COM3"), "socket://HOST:PORT" (udp, http, mqtt, spi, ftdi), '
    hint += 'a VISA resource, or "mock"'
    if not address or not address.isprintable():
        raise ConfigError(f"{address!r} is not an address", hint)
    if medium_of(address) == "spi":
        if not (_SPIDEV.fullmatch(address) or _FTDI.fullmatch(address) or tcp_endpoint(address.removeprefix(MOCK_SPI))):
            hint = 'write "spi://BUS.DEVICE" for /dev/spidevBUS.DEVICE, or pyftdi\'s URL, such as "ftdi://ftdi:232h/1"'
            raise ConfigError(f"{address!r} is no SPI address", hint)
        return
    if is_visa(address) and not address.upper().startswith("RSNRP"):  # which only the maker's VISA can parse
        from pyvisa import rname

        try:
            rname.parse_resource_name(address)
        except ValueError as error:
            raise ConfigError(f"{address!r} is not a VISA resource name: {error}", hint) from None
    scheme, separator, _ = address.lower().partition("://")
    if separator and scheme not in _URL_SCHEMES:
        raise ConfigError(f"{scheme}:// addresses are not supported", hint)
    if scheme in ("udp", "http", "mqtt"):
        (MqttAddress.parse if scheme == "mqtt" else parse_url)(address)
        return
    network = _NETWORK.fullmatch(address)
    needs_port = (separator and scheme in _URL_SCHEMES[:2]) or address.upper().endswith("::SOCKET")
    if needs_port and not (network and 0 < int(network[2] or network[4]) < 65536):
        raise ConfigError(f"{address!r} needs a host and a port from 1 to 65535", hint)


def canonical(address: str) -> str:
    """One spelling for all the names of a device, as far as that can be told without opening it."""
    if numbers := spidev_numbers(address):  # the chips on one bus share its clock, so they take turns
        return f"spi://{numbers[0]}"
    address = address.removeprefix(MOCK_SPI)
    if medium_of(address) == "mqtt":
        to = MqttAddress.parse(address)
        return f"mqtt://{'127.0.0.1' if to.host == 'localhost' else to.host}:{to.port}/{to.topic}"
    if medium_of(address) in ("datagram", "http"):
        url = parse_url(address)
        place = f"{'127.0.0.1' if url.host == 'localhost' else url.host}:{url.port}"
        return f"http://{place}{url.target}" if medium_of(address) == "http" else f"udp://{place}"
    if network := _NETWORK.fullmatch(address):
        host = (network[1] or network[3]).lower()
        return f"{'127.0.0.1' if host == 'localhost' else host}:{int(network[2] or network[4])}"
    if serial := re.fullmatch(r"ASRL(.+)::INSTR", address, re.IGNORECASE):
        address = f"COM{serial[1]}" if serial[1].isdigit() else serial[1]
    if is_visa(address):
        return re.sub(r"^([A-Z]+)0::", r"\1::", address.upper()).removesuffix("::INSTR").removesuffix("::INST0")
    if port := re.fullmatch(r"(?:\\\\\.\\)?(COM\d+)", address, re.IGNORECASE):
        return port[1].upper()
    # macOS has two names for every port.
    return address if "://" in address else os.path.realpath(address).replace("/dev/tty.", "/dev/cu.")


def unreachable(address: str, error: Exception) -> LinkLost:
    return LinkLost(f"cannot reach {address}: {error}", "check the address, and that the board is on the network")
