"""A mock in this process whose active registers last from one command to the next."""

from typing import BinaryIO

from drivers.mock.wire import MockTransport, Wire
from drivers.storage import state_path, write_state


class StoredTransport(MockTransport):
    """`key` names the mock. Its file is read on opening and written on every change."""

    def __init__(self, wire: Wire, key: str) -> None:
        super().__init__(wire)
        self._key = key
        self._file: BinaryIO | None = None
        """The mock's file, once it has been written whole since the opening."""

    def open(self) -> None:
        path, device = state_path("mock", self._key), self.wire.device
        if path.exists() and len(data := path.read_bytes()) == len(device.active):
            device.latch(data)

    def close(self) -> None:
        super().close()
        if self._file:
            self._file.close()
            self._file = None

    def write(self, data: bytes) -> None:
        before = self.wire.device.active
        super().write(data)
        if self.wire.device.active != before:
            self._store(self.wire.device.active)

    def _store(self, registers: bytes) -> None:
        """After the first change, one write of the same length goes over the old bytes.

        A scan changes the registers thousands of times, and replacing the file would take longer than each reading.
        """
        if self._file:
            self._file.seek(0)
            self._file.write(registers)
        else:
            write_state(path := state_path("mock", self._key), registers)
            self._file = path.open("r+b", buffering=0)
