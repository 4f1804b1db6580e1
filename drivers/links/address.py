"""What an address means, and which addresses name one device."""

import os
import re

from drivers.errors import ConfigError

_URL_SCHEMES = ("socket", "rfc2217", "hwgrep", "cp2110", "loop")
_VISA = re.compile(r"(ASRL|TCPIP|GPIB|USB|PXI|VXI|VICP|PRLGX)[^:]*::", re.IGNORECASE)
_NETWORK = re.compile(r"(?:socket|rfc2217)://([^/?]+):(\d+)(?:[/?].*)?|TCPIP\d*::(.+)::(\d+)::SOCKET", re.IGNORECASE)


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
