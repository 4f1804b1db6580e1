"""The interface of a byte transport, and what an address means."""

import os
import re
from dataclasses import dataclass
from typing import Literal, Protocol

from drivers.errors import ConfigError

_URL_SCHEMES = ("socket", "rfc2217", "hwgrep", "cp2110", "loop")
_VISA = re.compile(r"(ASRL|TCPIP|GPIB|USB|PXI|VXI|VICP|PRLGX)[^:]*::", re.IGNORECASE)
_NETWORK = re.compile(r"(?:socket|rfc2217)://([^/?]+):(\d+)(?:[/?].*)?|TCPIP\d*::(.+)::(\d+)::SOCKET", re.IGNORECASE)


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

    def wire_time_s(self, count: int) -> float:
        return count * (1 + self.data_bits + (self.parity != "none") + self.stop_bits) / self.baud


class Transport(Protocol):
    """Moves bytes. Every call returns in bounded time; a port that is gone raises LinkLost."""

    def open(self) -> None: ...

    def close(self) -> None: ...

    def write(self, data: bytes) -> None: ...

    def read(self, timeout_s: float, expected: int = 1) -> bytes:
        """Some bytes as soon as there are any, or none after the timeout. At least `expected` are due."""


def is_visa(address: str) -> bool:
    return bool(_VISA.match(address))


def check_address(address: str) -> None:
    """Refuse what could never be opened, and pyserial's URLs that write files."""
    hint = 'write a port ("/dev/ttyUSB0", "COM3"), "socket://HOST:PORT", a VISA resource name, or "mock"'
    if not address or not address.isprintable():
        raise ConfigError(f"{address!r} is not an address", hint)
    if is_visa(address):
        from pyvisa import rname

        try:
            rname.parse_resource_name(address)
        except ValueError as error:
            raise ConfigError(f"{address!r} is not a VISA resource name: {error}", hint) from None
    scheme, separator, _ = address.lower().partition("://")
    if separator and scheme not in _URL_SCHEMES:
        raise ConfigError(f"{scheme}:// addresses are not supported", hint)
    network = _NETWORK.fullmatch(address)
    needs_port = (separator and scheme in _URL_SCHEMES[:2]) or address.upper().endswith("::SOCKET")
    if needs_port and not (network and 0 < int(network[2] or network[4]) < 65536):
        raise ConfigError(f"{address!r} needs a host and a port from 1 to 65535", hint)


def canonical(address: str) -> str:
    """One spelling for all the names of a device, as far as that can be told without opening it."""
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


def transport_for(address: str, line: LineSettings) -> Transport:
    """The transport for an address, not yet open."""
    check_address(address)
    if is_visa(address):
        from drivers.links.visa import VisaTransport

        return VisaTransport(address, line)
    from drivers.links.serial_port import SerialTransport

    return SerialTransport(address, line)
