"""An instrument on GPIB behind a Prologix adapter, or an AR488, on a serial port or on the network.

PyVISA-py's own support asks the instrument to talk only once and for 50 ms, which loses the answer to any sweep.
"""

import re
import time

from drivers.errors import LinkLost
from drivers.links.transport import Transport

_RESOURCE = re.compile(r"PRLGX-(?:ASRL\d*::(.+)|TCPIP\d*::([^:]+)(?:::(\d+))?)::INTFC", re.IGNORECASE)
_LISTEN_S = 1.0
"""How long the adapter waits for the instrument's next byte, before it has to be told to listen again."""
_ANSWER_S = 0.25
"""How long the adapter may take over a question to itself, before it is asked again."""


def adapter_address(address: str) -> str:
    """The serial port or socket of the adapter that a PRLGX resource names. Any other address is that already."""
    if (found := _RESOURCE.fullmatch(address)) is None:
        return address
    if found[1]:
        return f"COM{found[1]}" if found[1].isdigit() else found[1]
    return f"socket://{found[2]}:{found[3] or 1234}"


class PrologixTransport:
    def __init__(self, adapter: Transport, gpib_address: int, connect_s: float) -> None:
        self._adapter, self._gpib_address, self._connect_s = adapter, gpib_address, connect_s
        self._listens_until = 0.0
        self.awaits_reply = False
        """Whether a reply is due. Only then is the instrument told to talk, since otherwise it logs an error."""

    def _wait_for_address(self, expected: bytes, deadline: float, failure: str) -> None:
        """Asks the adapter for its instrument's address, until a line of its answers matches."""
        heard, ask_at = b"", 0.0
        while not re.search(rb"(?m)^(%s)\b.*\n" % expected, heard):
            if time.monotonic() > deadline:
                self._adapter.close()
                hint = "check the port, its baud rate and port.gpib_address; a slow start needs port.connect_timeout"
                raise LinkLost(f"the GPIB adapter {failure}; heard {heard[-60:]!r}", hint)
            if time.monotonic() >= ask_at:
                self._adapter.write(b"++addr\n")
                ask_at = time.monotonic() + _ANSWER_S
            heard += self._adapter.read(_ANSWER_S)

    def open(self) -> None:
        """An AR488 on an Arduino restarts as its port opens, and hears nothing for a while."""
        self._adapter.open()
        self._wait_for_address(rb"\d+", time.monotonic() + self._connect_s, "does not answer")
        settings = ("mode 1", "auto 0", f"read_tmo_ms {_LISTEN_S * 1000:.0f}", "eos 3", "eoi 1", "eot_enable 0")
        self._adapter.write("".join(f"++{line}\n" for line in (*settings, f"addr {self._gpib_address}")).encode())
        failure = f"does not take the address {self._gpib_address}"
        self._wait_for_address(b"%d" % self._gpib_address, time.monotonic() + self._connect_s, failure)

    def close(self) -> None:
        self._adapter.close()

    def write(self, data: bytes) -> None:
        """The adapter would take line ends, ESC and + for itself, unless each follows an ESC."""
        self._listens_until = 0.0
        escaped = re.sub(rb"[\r\n\x1b+]", lambda found: b"\x1b" + found[0], data)
        # An adapter that has restarted since it was opened would otherwise speak to another instrument.
        self._adapter.write(b"++addr %d\n%s\n" % (self._gpib_address, escaped))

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
