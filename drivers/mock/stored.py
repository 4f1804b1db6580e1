"""A mock in this process whose active registers last from one command to the next."""

from pathlib import Path

from drivers.mock.wire import MockTransport, Wire
from drivers.storage import state_path, write_state


class StoredTransport(MockTransport):
    """`key` names the mock. Its file is read on opening and written on every change."""

    def __init__(self, wire: Wire, key: str) -> None:
        super().__init__(wire)
        self._key = key
        self._written: Path | None = None
        """The mock's file, once it has been written whole since the opening."""

    def open(self) -> None:
        path, device = state_path("mock", self._key), self.wire.device
        self._written = None
        if path.exists() and len(data := path.read_bytes()) == len(device.active):
            device.latch(data)

    def write(self, data: bytes) -> None:
        before = self.wire.device.active
        super().write(data)
        if self.wire.device.active != before:
            self._store(self.wire.device.active)

    def _store(self, registers: bytes) -> None:
        """After the first change, one write of the same length goes over the old bytes.

        A scan changes the registers thousands of times, and replacing the file would take longer than each reading.
        """
        if self._written and self._written.exists():
            with self._written.open("r+b", buffering=0) as file:
                file.write(registers)
        else:
            self._written = state_path("mock", self._key)
            write_state(self._written, registers)
