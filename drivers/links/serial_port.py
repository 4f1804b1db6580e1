"""Serial ports and pyserial URLs."""

import contextlib
import errno
import socket
import sys
import time
from typing import Any

from drivers.errors import DriverError, LinkLost, PortBusy, PortForbidden
from drivers.links.transport import LineSettings

_POLL_S, _LONG_READ = 0.01, 1 << 16
_RELISTEN_S = 0.3
"""A small server may need this long after one connection before it takes the next."""
PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
if sys.platform != "win32":
    import termios

    PORT_ERRORS += (termios.error,)
_OPEN_ERRORS: tuple[type[Exception], ...] = (*PORT_ERRORS, ValueError)


def _pyserial() -> Any:
    try:
        import serial.tools.list_ports

        serial.serial_for_url  # noqa: B018 (another package of this name lacks it)
    except Exception as error:  # the other package fails in its own ways
        found = getattr(sys.modules.get("serial"), "__file__", None) or "another package"
        hint = "run `pip uninstall serial pyserial`, then `pip install pyserial`; or rename your own serial.py"
        raise DriverError(f"pyserial is missing, or hidden by {found}: {error}", hint) from error
    return serial


def _keep_dtr_on_close(port: object) -> None:
    """Many boards reset when DTR rises, which Linux makes it do at every open, whatever is asked.

    Without HUPCL it stays high after the close, so only the first open after plugging in resets the board.
    """
    if sys.platform != "win32" and isinstance(descriptor := getattr(port, "fd", None), int):
        with contextlib.suppress(*PORT_ERRORS):
            attributes = termios.tcgetattr(descriptor)
            if attributes[2] & termios.HUPCL:
                attributes[2] &= ~termios.HUPCL
                termios.tcsetattr(descriptor, termios.TCSANOW, attributes)


def open_failure(address: str, error: Exception) -> DriverError:
    """Tell a busy, a forbidden and a missing port apart."""
    code = getattr(error, "errno", None)
    # On Windows pyserial keeps only the text of the cause, and "access denied" there means "in use".
    if code in (errno.EBUSY, errno.EAGAIN) or (sys.platform == "win32" and "PermissionError" in str(error)):
        return PortBusy(f"{address} is in use", "close the terminal or program that holds the port")
    if code in (errno.EACCES, errno.EPERM):
        return PortForbidden(
            f"no permission to open {address}",
            "join the port's group (often dialout or uucp), then log in again",
        )
    if code == errno.ENOENT:
        return LinkLost(f"{address} does not exist", "plug the board in; `risctl ports` lists the ports that exist")
    return LinkLost(f"cannot open {address}: {error}", "check the address, and that the device is on")


def send_at_once(connection: object) -> None:
    """Switch Nagle's algorithm off: it holds a request back for 40 ms after one that has no reply.

    Neither pyserial nor pyvisa-py has a working option for this, so their socket is taken if it is there.
    """
    if isinstance(connection, socket.socket):
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class SerialTransport:
    def __init__(self, address: str, line: LineSettings) -> None:
        self._address, self._line = address, line
        self._is_socket = address.lower().startswith("socket://")
        self._port: Any = None

    def open(self) -> None:
        try:
            self._open()
        except LinkLost as error:
            if "refused" not in str(error):
                raise
            time.sleep(_RELISTEN_S)
            self._open()

    def _open(self) -> None:
        line, serial = self._line, _pyserial()
        try:
            port = serial.serial_for_url(
                self._address,
                baudrate=line.baud,
                bytesize=line.data_bits,
                parity=line.parity[0].upper(),
                stopbits=line.stop_bits,
                rtscts=line.flow == "rtscts",
                xonxoff=line.flow == "xonxoff",
                timeout=_POLL_S,
                exclusive=True,
                do_not_open=True,
            )
            if not self._address.lower().startswith("rfc2217://"):  # which refuses a write timeout
                port.write_timeout = max(line.timeout_s, 1) + line.wire_time_s(4096)
            if self._is_socket:
                # pyserial's `open` ends by discarding input, which would hide that a quick server greets.
                port.reset_input_buffer = lambda: None
            port.dtr, port.rts = line.dtr, line.rts
            port.open()
        except _OPEN_ERRORS as error:
            raise open_failure(self._address, error) from error
        send_at_once(getattr(port, "_socket", None))
        _keep_dtr_on_close(port)
        self._port = port

    def close(self) -> None:
        port, self._port = self._port, None
        if port is None:
            return
        connection = getattr(port, "_socket", None)
        if self._is_socket:
            port.is_open = False  # pyserial would sleep after every close; `open` waits only where that is needed
        with contextlib.suppress(*PORT_ERRORS):
            port.close()
        if isinstance(connection, socket.socket):  # which pyserial also leaves open if the peer has reset it
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            connection.close()

    def _lost(self, error: Exception) -> LinkLost:
        return LinkLost(f"lost {self._address}: {error}", "check the cable, the power and the flow control")

    def write(self, data: bytes) -> None:
        """Never flushes: that can block for ever."""
        assert self._port is not None
        try:
            self._port.write(data)
        except PORT_ERRORS as error:
            raise self._lost(error) from error

    def read(self, timeout_s: float, expected: int = 1, until: bytes = b"") -> bytes:
        """Polls with one fixed timeout, since changing it reconfigures the port."""
        assert self._port is not None
        deadline = time.monotonic() + timeout_s
        try:
            while True:
                waiting = self._port.in_waiting  # for a socket, only 0 or 1
                data: bytes = (
                    self._port.read(max(_LONG_READ if until else expected, waiting))
                    if waiting or timeout_s > 0
                    else b""
                )
                if data or time.monotonic() >= deadline:
                    return data
        except PORT_ERRORS as error:
            raise self._lost(error) from error


def serial_ports() -> list[tuple[str, str]]:
    """Each port's name and description. No port is opened."""
    ports = sorted(_pyserial().tools.list_ports.comports())
    return [
        (p.device, p.description if p.vid is None else f"{p.description} (USB {p.vid:04x}:{p.pid:04x})") for p in ports
    ]
