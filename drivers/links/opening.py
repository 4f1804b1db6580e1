"""The transport for an address."""

from drivers.links.address import check_address, is_visa
from drivers.links.serial_port import SerialTransport
from drivers.links.transport import LineSettings, Transport


def transport_for(address: str, line: LineSettings) -> Transport:
    """The transport for an address, not yet open."""
    check_address(address)
    if is_visa(address):
        from drivers.links.visa import VisaTransport

        return VisaTransport(address, line)

    return SerialTransport(address, line)
