"""The base of every mock device."""

import random
from abc import ABC, abstractmethod
from collections.abc import Sequence


class Device(ABC):
    """Firmware that sees only bytes. A subclass answers one request at a time, and calls `latch`."""

    terminator = b"\n"
    """What ends a request; with none, each write is one request."""
    longest_request = 1 << 20
    boot_s = 0.0
    """How long it hears nothing after a reset."""
    wiring_faults: frozenset[str] = frozenset()
    """The faults that only some devices can have, and that this one can. `miswired` has those that it now has."""
    miswired: frozenset[str] = frozenset()

    def __init__(self, size: int) -> None:
        self.active = self.power_on = bytes(size)
        self.stuck: dict[int, int] = {}
        """The level of each stuck bit of the active registers, by 8·byte + bit."""
        self._pending = bytearray()

    @abstractmethod
    def answer(self, request: bytes) -> bytes:
        """The reply to one request, which comes without its terminator."""

    def latch(self, data: bytes) -> None:
        """Make `data` the active registers."""
        active = bytearray(data)
        for bit, level in self.stuck.items():
            active[bit >> 3] = active[bit >> 3] & ~(1 << (bit & 7)) | level << (bit & 7)
        self.active = bytes(active)

    def damaged(self, message: bytes, kind: str, chance: random.Random) -> bytes:
        """A message to or from this device after noise has struck it. `kind` is "corrupt", "lose" or "double"."""
        if not message:
            return message
        at = chance.randrange(len(message))
        instead = {
            "corrupt": bytes([message[at] ^ 1 << chance.randrange(8)]),
            "lose": b"",
            "double": message[at : at + 1] * 2,
        }
        return message[:at] + instead[kind] + message[at + 1 :]

    def poll(self) -> None:  # noqa: B027 (only a device with a clock has work here)
        """Catch up with the time that has passed."""

    def reset(self) -> bytes:
        """Lose all state, as at power-on, and return the boot text."""
        self._pending.clear()
        self.latch(self.power_on)
        return b""

    def feed(self, data: bytes) -> bytes:
        """Take bytes off the wire, and return those to put on it."""
        if not self.terminator:
            return self.answer(data)
        *requests, rest = (self._pending + data).split(self.terminator)
        self._pending = rest[-self.longest_request :]
        return b"".join(self.answer(bytes(request)) for request in requests)


class Bus(Device):
    """Several devices behind one address. Each hears everything, and answers what is meant for it."""

    def __init__(self, devices: Sequence[Device]) -> None:
        super().__init__(0)
        self._devices, self.terminator = devices, devices[0].terminator

    def answer(self, request: bytes) -> bytes:
        return b"".join(device.feed(request + self.terminator) for device in self._devices)

    def damaged(self, message: bytes, kind: str, chance: random.Random) -> bytes:
        return self._devices[0].damaged(message, kind, chance)

    def reset(self) -> bytes:
        return super().reset() + b"".join(device.reset() for device in self._devices)
