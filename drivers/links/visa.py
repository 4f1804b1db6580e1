"""VISA resources through PyVISA, with any backend."""

import contextlib
import re
import threading
import warnings
from typing import Any

import pyvisa
from pyvisa.constants import AccessModes, ControlFlow, Parity, StatusCode, StopBits

from drivers.errors import DriverError, LinkLost, PortBusy
from drivers.links.serial_port import SerialTransport, open_failure, send_at_once
from drivers.links.transport import LineSettings, Transport

_MANAGER_LOCK = threading.Lock()
_MESSAGE_BYTES = 1 << 16
_STOP_BITS = {1: StopBits.one, 1.5: StopBits.one_and_a_half, 2: StopBits.two}
_FLOW = {"none": ControlFlow.none, "rtscts": ControlFlow.rts_cts, "xonxoff": ControlFlow.xon_xoff}
_BACKENDS = {
    "USB": "install your vendor's VISA, or run `pip install pyusb` and install libusb",
    "GPIB": "install your vendor's VISA, or your adapter's driver (linux-gpib on Linux) and `pip install gpib-ctypes`",
    "RSNRP": "plug the sensor in, install R&S VISA and the NRP Toolkit, and name that VISA as port.visa_library",
}


def _manager(library: str) -> pyvisa.ResourceManager:
    """PyVISA shares one manager among all users of a library, so it is never closed here."""
    try:
        with _MANAGER_LOCK:
            return pyvisa.ResourceManager(library)
    except Exception as error:  # a backend may fail in any way as it is imported
        hint = 'set visa_library = "@py" for the pure-Python backend, or install your vendor\'s VISA'
        raise DriverError(f"cannot load the VISA library {library!r}: {error}", hint) from error


class VisaTransport:
    """Never calls `clear()`, which hangs on a socket whose peer has closed."""

    def __init__(self, address: str, line: LineSettings) -> None:
        self._address, self._line = address, line
        self._serial = address.upper().startswith("ASRL")
        self._stream = self._serial or address.upper().endswith("::SOCKET")
        self._resource: Any = None
        self._held = contextlib.ExitStack()
        self._timeout_ms = 0
        self.at_end = False
        """Whether the last read reached the END of a message."""

    def open(self) -> None:
        line, manager = self._line, _manager(self._line.visa_library)
        try:
            access = AccessModes.exclusive_lock if self._serial else AccessModes.no_lock
            resource: Any = manager.open_resource(self._address, access, max(1, int(line.connect_s * 1000)))
            self._held.callback(resource.close)
            resource.read_termination = resource.write_termination = None
            self._held.enter_context(resource.ignore_warning(StatusCode.success_max_count_read))
            if self._serial:
                resource.baud_rate, resource.data_bits, resource.parity = (
                    line.baud,
                    line.data_bits,
                    Parity[line.parity],
                )
                resource.stop_bits, resource.flow_control = _STOP_BITS[line.stop_bits], _FLOW[line.flow]
        except Exception as error:  # backends raise anything, a bare Exception included
            self.close()
            if getattr(error, "error_code", None) in (
                StatusCode.error_resource_busy,
                StatusCode.error_resource_locked,
            ):
                raise PortBusy(f"{self._address} is in use", "close the program that holds it") from error
            for kind, needs in _BACKENDS.items():
                is_missing = kind == "RSNRP" or re.search("install|backend|library", str(error), re.IGNORECASE)
                if self._address.upper().startswith(kind) and is_missing:
                    message = f"nothing here can open {self._address}: {str(error).splitlines()[0]}"
                    raise DriverError(message, needs) from error
            raise open_failure(self._address, error) from error
        send_at_once(getattr(getattr(resource.visalib, "sessions", {}).get(resource.session), "interface", None))
        self._resource, self._timeout_ms = resource, 0

    def close(self) -> None:
        self._resource = None
        with contextlib.suppress(Exception):
            self._held.close()

    def _set_timeout(self, timeout_s: float) -> None:
        milliseconds = max(1, int(timeout_s * 1000))
        if milliseconds != self._timeout_ms:
            self._resource.timeout = self._timeout_ms = milliseconds

    def _lost(self, error: Exception) -> LinkLost:
        return LinkLost(f"cannot reach {self._address}: {error}", "check the address, and that the device is on")

    def write(self, data: bytes) -> None:
        try:
            self._set_timeout(max(self._line.timeout_s, 1) + self._line.wire_time_s(len(data)))
            self.at_end = False
            # An NRP-Z's commands are parsed by a driver on the host, to which its maker's programs write one at a time.
            for message in data.splitlines(keepends=True) if self._address.upper().startswith("RSNRP") else [data]:
                self._resource.write_raw(message)
        except Exception as error:  # a dropped HiSLIP connection, for one, is a RuntimeError
            raise self._lost(error) from error

    def read(self, timeout_s: float, expected: int = 1, until: bytes = b"") -> bytes:
        """On a stream, ask for no more than is due: a read that times out loses what it had got."""
        try:
            self._set_timeout(timeout_s)
            ends_at = until.decode("latin-1") if until and self._stream else None
            if ends_at != self._resource.read_termination:
                self._resource.read_termination = ends_at
            count = min(expected, 256) if self._stream and not ends_at else _MESSAGE_BYTES
            data, status = self._resource.visalib.read(self._resource.session, count)
            self.at_end = not self._stream and status != StatusCode.success_max_count_read
            return bytes(data)
        except Exception as error:  # a dropped HiSLIP connection, for one, is a RuntimeError
            if getattr(error, "error_code", None) == StatusCode.error_timeout:
                return b""
            raise self._lost(error) from error


def visa_transport(address: str, line: LineSettings) -> Transport:
    """PyVISA-py reaches a serial port through pyserial, but takes no lock and reconfigures it at each new timeout."""
    port = re.fullmatch(r"ASRL(.+?)(::INSTR)?", address, re.IGNORECASE)
    if port and type(_manager(line.visa_library).visalib).__module__.startswith("pyvisa_py"):
        return SerialTransport(f"COM{port[1]}" if port[1].isdigit() else port[1], line)
    return VisaTransport(address, line)


def visa_resources() -> list[str]:
    """Ask a backend what it finds. This broadcasts on the network."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pyvisa-py warns of each optional package that it lacks
        try:
            return list(_manager("").list_resources("?*"))
        except (OSError, pyvisa.Error) as error:
            raise DriverError(f"VISA discovery failed: {error}", "check the VISA installation") from error
