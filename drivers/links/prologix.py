"""An instrument on GPIB behind a Prologix adapter, or an AR488, on a serial port or on the network.

PyVISA-py's own support asks the instrument to talk only once and for 50 ms, which loses the answer to any sweep.
"""

import re
import time

from drivers.links.transport import Transport

_RESOURCE = re.compile(r"PRLGX-(?:ASRL\d*::(.+)|TCPIP\d*::([^:]+)(?:::(\d+))?)::INTFC", re.IGNORECASE)
_LISTEN_S = 1.0
"""How long the adapter waits for the instrument's next byte, before it has to be told to listen again."""


def adapter_address(address: str) -> str:
    """The serial port or socket of the adapter that a PRLGX resource names. Any other address is that already."""
    if (found := _RESOURCE.fullmatch(address)) is None:
        return address
    if found[1]:
        return f"COM{found[1]}" if found[1].isdigit() else found[1]
    return f"socket://{found[2]}:{found[3] or 1234}"


class PrologixTransport:
    def __init__(self, adapter: Transport, gpib_address: int) -> None:
        self._adapter, self._gpib_address = adapter, gpib_address
        self._listens_until = 0.0
        self.awaits_reply = False
        """Whether a reply is due. Only then is the instrument told to talk, since otherwise it logs an error."""

    def open(self) -> None:
        self._adapter.open()
        settings = ("mode 1", "auto 0", f"read_tmo_ms {_LISTEN_S * 1000:.0f}", "eos 3", "eoi 1", "eot_enable 0")
        self._adapter.write("".join(f"++{line}\n" for line in (*settings, f"addr {self._gpib_address}")).encode())

    def close(self) -> None:
        self._adapter.close()

    def write(self, data: bytes) -> None:
        """The adapter would take line ends, ESC and + for itself, unless each follows an ESC."""
        self._listens_until = 0.0
        self._adapter.write(re.sub(rb"[\r\n\x1b+]", lambda found: b"\x1b" + found[0], data) + b"\n")

    def read(self, timeout_s: float, expected: int = 1, until: bytes = b"") -> bytes:
        if not self.awaits_reply:
            return self._adapter.read(timeout_s, expected, until)
        deadline, data = time.monotonic() + timeout_s, b""
        while not data and (left_s := deadline - time.monotonic()) > 0:
            if time.monotonic() >= self._listens_until:
                self._adapter.write(b"++read eoi\n")
            data = self._adapter.read(min(left_s, 1.1 * _LISTEN_S), expected, until)
            self._listens_until = time.monotonic() + _LISTEN_S if data else 0.0
        return data
