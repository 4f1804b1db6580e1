"""A mock in this process whose active registers last from one command to the next."""

from drivers.mock.wire import MockTransport, Wire
from drivers.storage import state_path, write_state


class StoredTransport(MockTransport):
    """`key` names the mock. Its file is read on opening and written on every change."""

    def __init__(self, wire: Wire, key: str) -> None:
        super().__init__(wire)
        self._key = key

    def open(self) -> None:
        path, device = state_path("mock", self._key), self.wire.device
        if path.exists() and len(data := path.read_bytes()) == len(device.active):
            device.latch(data)

    def write(self, data: bytes) -> None:
        before = self.wire.device.active
        super().write(data)
        if self.wire.device.active != before:
            write_state(state_path("mock", self._key), self.wire.device.active)
