"""The wire between a host and a mock device, with its pace and its seeded faults."""

import random
import time
from collections import deque
from dataclasses import dataclass

from drivers.errors import LinkLost
from drivers.mock.device import Device

_BOOT_TEXT = b"\x00\xfe\r\nboot: rst:0x1 (POWERON)\r\nready"


@dataclass(frozen=True)
class Faults:
    """What goes wrong with one mock board.

    `corrupt`, `lose`, `double` and `late` are the chance that an exchange has a byte changed, lost or
    doubled, or its reply held back for `late_s`. `boot_text` sends junk before the first reply.
    `reset_at` and `unplug_at` count requests from 1; the board stays unplugged for `unplug_s`.
    `stuck_bit` (8·byte + bit) stays at `stuck_level` in the active registers. `wrong_board` puts a board
    with other firmware on the port. `baud` paces the wire. On SPI, `wrong_mode` makes the parts sample on the other
    clock edge, and `broken_chain` cuts a chain of shift registers in the middle.
    """

    seed: int = 0
    corrupt: float = 0.0
    lose: float = 0.0
    double: float = 0.0
    late: float = 0.0
    late_s: float = 1.5
    boot_text: bool = False
    reset_at: int | None = None
    unplug_at: int | None = None
    unplug_s: float = float("inf")
    stuck_bit: int | None = None
    stuck_level: int = 1
    wrong_board: bool = False
    baud: int | None = None
    wrong_mode: bool = False
    broken_chain: bool = False

    @property
    def of_wiring(self) -> frozenset[str]:
        """The names of the faults that are set, among those that only some devices can have."""
        return frozenset(name for name in ("wrong_mode", "broken_chain") if getattr(self, name))


class Wire:
    """Takes the host's bytes, and hands out the device's when they are due."""

    def __init__(self, device: Device, faults: Faults | None = None) -> None:
        self.device = device
        self._partial = b""
        self._replies: deque[tuple[float, bytes]] = deque()
        self._busy_until = self._deaf_until = 0.0
        self.inject(faults or Faults())

    def inject(self, faults: Faults, on_bus: Device | None = None) -> None:
        """Replace the faults, plug the board in, and count requests from here. A stuck bit is that of `on_bus`."""
        self.faults, self._random, self.requests, self._away_until = (
            faults,
            random.Random(faults.seed),
            0,
            0.0,
        )
        device = on_bus or self.device
        device.stuck = {} if faults.stuck_bit is None else {faults.stuck_bit: faults.stuck_level}
        device.miswired = faults.of_wiring
        device.latch(device.active)

    @property
    def unplugged(self) -> bool:
        return time.monotonic() < self._away_until

    def hang_up(self) -> None:
        """A connection has ended, and the bytes on their way are lost."""
        self._partial = b""
        self._replies.clear()

    def _exchange(self, request: bytes) -> None:
        faults, now = self.faults, time.monotonic()
        self.requests += 1
        if self.requests == faults.unplug_at:
            if self._random.random() < 0.5:  # the request got through, its reply did not
                self.device.feed(request)
            self._away_until = now + faults.unplug_s
            self.hang_up()
            return
        if self.requests == faults.reset_at:
            self._deaf_until = now + self.device.boot_s
            self._replies.append((self._deaf_until, self.device.reset() or _BOOT_TEXT))
            return
        if now < self._deaf_until:
            return
        kinds = [kind for kind in ("corrupt", "lose", "double") if self._random.random() < getattr(faults, kind)]
        outward = self._random.random() < 0.5
        for kind in kinds if outward else ():
            request = self.device.damaged(request, kind, self._random)
        reply = self.device.feed(request)
        for kind in () if outward else kinds:
            reply = self.device.damaged(reply, kind, self._random)
        if faults.boot_text and self.requests == 1:
            reply = _BOOT_TEXT + reply
        self._busy_until = max(now, self._busy_until) + (
            10 * (len(request) + len(reply)) / faults.baud if faults.baud else 0
        )
        if reply:
            self._replies.append((self._busy_until + faults.late_s * (self._random.random() < faults.late), reply))

    def receive(self, data: bytes) -> None:
        end = self.device.terminator
        if end:
            *requests, self._partial = (self._partial + data).split(end)
            self._partial = self._partial[-self.device.longest_request :]
        for request in requests if end else [data]:
            if not self.unplugged:
                self._exchange(request + end)

    def copies(self) -> int:
        """How often one datagram arrives: `lose` and `double` are its chances too."""
        return (self._random.random() >= self.faults.lose) + (self._random.random() < self.faults.double)

    def take_replies(self) -> list[tuple[float, bytes]]:
        """Each reply so far, with the time when it is due."""
        replies = list(self._replies)
        self._replies.clear()
        return replies

    def wait_s(self) -> float:
        """How long until the next reply is due."""
        return max(0.0, self._replies[0][0] - time.monotonic()) if self._replies else float("inf")

    def due(self) -> bytes:
        data = b""
        while self.wait_s() == 0:
            data += self._replies.popleft()[1]
        return data


class MockTransport:
    """A wire in this process."""

    def __init__(self, wire: Wire) -> None:
        self.wire = wire

    def _check(self) -> None:
        if self.wire.unplugged:
            raise LinkLost("the mock is unplugged", "plug it in")

    def open(self) -> None:
        self._check()

    def close(self) -> None:
        if not self.wire.device.terminator:  # such a protocol runs over TCP, where a close loses what is in flight
            self.wire.hang_up()

    def write(self, data: bytes) -> None:
        self._check()
        self.wire.receive(data)

    def read(self, timeout_s: float, expected: int = 1, until: bytes = b"") -> bytes:
        self._check()
        if wait_s := min(timeout_s, self.wire.wait_s()):
            time.sleep(wait_s)
        return self.wire.due()
