"""The transport for an address."""

from drivers.links.address import check_address, is_visa, medium_of
from drivers.links.http import HttpTransport
from drivers.links.mqtt import MqttTransport
from drivers.links.serial_port import SerialTransport
from drivers.links.transport import LineSettings, Transport
from drivers.links.udp import UdpTransport


def transport_for(address: str, line: LineSettings) -> Transport:
    """The transport for an address, not yet open."""
    check_address(address)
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
