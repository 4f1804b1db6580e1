"""Mock SPI parts, and the tunnel through which a host reaches them in its own process or over a socket.

Each transfer or pin change travels as one checked line, so faults can strike its bits but not the tunnel itself.
"""

import random
from abc import abstractmethod
from collections import defaultdict, deque
from collections.abc import Callable
from functools import lru_cache

from drivers.framing.dialect import Dialect
from drivers.framing.frames import frame, unframe
from drivers.framing.spec import BoardSpec
from drivers.framing.templates import REMEMBERED
from drivers.links.link import Link
from drivers.links.spi import BITS_REVERSED, Chip
from drivers.mock.described import DescribedDevice
from drivers.mock.device import Device


class TunnelBus:
    """The host's end: an SPI bus whose parts are a mock behind a link of bytes."""

    forgets_pins = False

    def __init__(self, link: Link) -> None:
        self._link, self._tag = link, 0

    def _ask(self, request: str) -> str:
        self._tag = self._tag % 0xFFFF + 1
        self._link.send(frame(self._tag, request), 2 * len(request))
        while (reply := unframe(self._link.read_until(b"\n"))) is None or reply[0] != self._tag:
            pass
        return reply[1]

    def open(self, chips: list[Chip], levels: dict[int, bool], pins: set[int]) -> None:
        self._link.open()

    def close(self) -> None:
        self._link.close()

    def transfer(self, chip: Chip, data: bytes) -> bytes:
        return bytes.fromhex(self._ask(f"{chip.name},{chip.mode},{data.hex()}"))

    def drive(self, pin: int, level: bool) -> None:
        self._ask(f"pin {pin},{int(level)},")

    def level(self, pin: int) -> bool | None:
        return None

    def release_pins(self) -> None:
        """A mock has no pins to let go of."""


def _one_clock_late(data: bytes) -> bytes:
    return (int.from_bytes(data) >> 1).to_bytes(len(data))


def _samples_on_rising_edge(mode: int) -> bool:
    return mode in (0, 3)


class SpiParts(Device):
    """The parts of one board. They answer only on their own chip selects and pins."""

    wiring_faults = frozenset({"wrong_mode"})

    def __init__(self, spec: BoardSpec, chips: list[Chip]) -> None:
        super().__init__(spec.size)
        assert spec.spi is not None
        self._wiring, self._chips = spec.spi, [chip.name for chip in chips]

    @abstractmethod
    def shift(self, chip: int, data: bytes) -> bytes:
        """What the chip with this number puts on MISO while it takes `data`."""

    @abstractmethod
    def pulse_latch(self) -> None:
        """The latch pin has become active."""

    def _in_bit_order(self, data: bytes) -> bytes:
        return data.translate(BITS_REVERSED if self._wiring.lsb_first else None)

    def answer(self, request: bytes) -> bytes:
        if (line := unframe(request)) is None or line[1].count(",") != 2:
            return b""
        tag, (target, setting, digits) = line[0], line[1].split(",")
        if target in self._chips:
            data = bytes.fromhex(digits)
            edges_differ = _samples_on_rising_edge(int(setting)) != _samples_on_rising_edge(self._wiring.mode)
            if edges_differ or "wrong_mode" in self.miswired:
                data = _one_clock_late(data)
            heard = self.shift(self._chips.index(target), self._in_bit_order(data))
            return frame(tag, self._in_bit_order(heard).hex())
        if target == f"pin {self._wiring.latch}" and bool(int(setting)) == self._wiring.active("latch"):
            self.pulse_latch()
        return frame(tag, "") if target.startswith("pin") else b""

    def damaged(self, message: bytes, kind: str, chance: random.Random) -> bytes:
        """Noise flips a bit of a transfer, or loses or doubles one clock pulse."""
        line = unframe(message.partition(b"\n")[0])
        head, comma, digits = line[1].rpartition(",") if line else ("", "", "")
        if not (line and digits):
            return message
        bits = f"{int(digits, 16):0{4 * len(digits)}b}"
        at = chance.randrange(len(bits))
        instead = {"corrupt": "10"[int(bits[at])], "lose": "", "double": bits[at] * 2}[kind]
        bits = (bits[:at] + instead + bits[at + 1 :] + "0")[: len(bits)]
        return frame(line[0], f"{head}{comma}{int(bits, 2):0{len(digits)}x}")


class ChainDevice(SpiParts):
    """Shift registers with latches. A broken stage, or a stuck one, passes only one level on."""

    wiring_faults = frozenset({"wrong_mode", "broken_chain"})

    def __init__(self, dialect: Dialect, spec: BoardSpec, chips: list[Chip]) -> None:
        super().__init__(spec, chips)
        self._dialect, self._command = dialect, dialect.commands[0]
        self.latch(self.active)

    def latch(self, data: bytes) -> None:
        values = self._command.values(data, self._command.slots[0], 1.0)
        self.active, self._chain = data, self._command.write.fill(self._dialect.with_common(values, 0))

    def shift(self, chip: int, data: bytes) -> bytes:
        stream = self._chain + data
        heard, self._chain = stream[: len(data)], stream[len(data) :]
        if self.stuck or "broken_chain" in self.miswired:
            level = b"\xff" if any(self.stuck.values()) else b"\0"
            beyond = (len(self._chain) + 1) // 2
            heard, self._chain = level * len(data), level * beyond + self._chain[beyond:]
        if self._wiring.latch is None:
            self.pulse_latch()
        return heard

    def pulse_latch(self) -> None:
        found = self._command.write.match(self._chain)
        if found is not None and isinstance(data := self._command.parse(self._command.slots[0], found, 1.0), bytes):
            self.active = data


class ChipsDevice(SpiParts, DescribedDevice):
    """Chips that take a map's commands. One that takes several transfers is answered during the last."""

    def __init__(self, dialect: Dialect, spec: BoardSpec, chips: list[Chip]) -> None:
        DescribedDevice.__init__(self, dialect, spec.size, spec.serial or "mock", spec.node)
        assert spec.spi is not None
        self._wiring, self._chips, self.terminator = spec.spi, [chip.name for chip in chips], b"\n"
        self._waits_for_latch |= spec.spi.latch is not None
        requests = sorted(dialect.requests(), key=lambda request: -request[1].transfer_count)
        self._requests_on = {
            chip["select"]: [template for owner, template in requests if owner is part]
            for part in dialect.parts
            for chip in part.chips
        }
        self._recent: dict[int, deque[bytes]] = defaultdict(lambda: deque(maxlen=requests[0][1].transfer_count))
        self._meanings = lru_cache(REMEMBERED)(self._meanings_of)

    def latch(self, data: bytes) -> None:
        super().latch(data)
        self._staged = bytearray(data)

    def pulse_latch(self) -> None:
        self.latch(bytes(self._staged))

    def _meanings_of(self, select: int, transfers: tuple[bytes, ...]) -> list[Callable[[], bytes]]:
        """What the last transfers on a chip select may ask for; the request that takes the most of them first."""
        meanings = []
        for request in self._requests_on[select]:
            found = request.match(b"".join(transfers[-request.transfer_count :]))
            if found is not None and found.get("node", self._node) == self._node:
                meanings.append(self._action(request, {**found, "select": select}))
        return list(filter(None, meanings))

    def shift(self, chip: int, data: bytes) -> bytes:
        self._recent[chip].append(data)
        for action in self._meanings(chip, tuple(self._recent[chip])):
            self._recent[chip].clear()
            return action().rjust(len(data), b"\0")
        return bytes(len(data))
