"""What a protocol is told of its board: the size of its registers, and where each value lies in them."""

import bisect
import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from drivers.links.transport import SpiSettings


@dataclass(frozen=True)
class Slot:
    """One value in the registers: the index of each of its bits (8·byte + bit), least significant first."""

    bits: tuple[int, ...]
    place: Mapping[str, int]

    @cached_property
    def _runs(self) -> list[tuple[int, int, int, int]]:
        """For each run of its bits within one byte: the byte, the first bit there, a mask, and the first bit here."""
        runs = []
        for (byte, _), run in itertools.groupby(enumerate(self.bits), lambda bit: (bit[1] >> 3, bit[1] - bit[0])):
            (place, bit), *rest = run
            runs.append((byte, bit & 7, (2 << len(rest)) - 1, place))
        return runs

    def code_in(self, data: bytes | bytearray) -> int:
        code = 0
        for byte, shift, mask, place in self._runs:
            code |= (data[byte] >> shift & mask) << place
        return code

    def put(self, data: bytearray, code: int) -> None:
        for byte, shift, mask, place in self._runs:
            data[byte] = data[byte] & ~(mask << shift) | (code >> place & mask) << shift


@dataclass(frozen=True)
class SlotGroup:
    """The slots of a field or of all registers, and the physical value of each raw content, if it has one."""

    slots: tuple[Slot, ...]
    values: Mapping[int, float] = field(default_factory=dict)
    unit: str = ""
    """Of the values: s, rad, dB or linear."""

    @cached_property
    def _codes(self) -> dict[float, int]:
        return {value: code for code, value in sorted(self.values.items(), key=lambda item: item[1])}

    @cached_property
    def _levels(self) -> list[float]:
        return list(self._codes)

    def code_of(self, value: float) -> int | None:
        """The content whose value lies within a quarter step of `value`."""
        at = bisect.bisect(self._levels, value)
        near = sorted(self._levels[max(at - 2, 0) : at + 2], key=lambda level: abs(level - value))
        return self._codes[near[0]] if len(near) == 1 or abs(near[0] - value) <= abs(near[1] - near[0]) / 4 else None


@dataclass(frozen=True)
class BoardSpec:
    """What a driver knows of its board: `size` bytes of registers for `shape` elements, and its map's options."""

    name: str
    map_id: str
    size: int
    shape: tuple[int, int] = (1, 1)
    options: Mapping[str, Any] = field(default_factory=dict)
    serial: str | None = None
    slots: Callable[[str | None], SlotGroup | None] = lambda name: None
    """The slots of the named field, or with None those of the registers that any field lies in."""
    fields: tuple[str, ...] = ()
    node: int | None = None
    """Which of the boards behind one address this is."""
    neighbour: Callable[[bytes], bytes] | None = None
    """Gives valid registers that differ from the given ones as little as can be."""
    word_bytes: int = 1
    origin: int = 0
    power_on: bytes = b""
    """The registers that a mock starts with; all zeros if this is empty."""
    may_write: Callable[[bytes], bool] = lambda data: True
    """Whether registers are free of the codes that the map forbids."""
    spi: SpiSettings | None = None


def printable(text: str) -> str:
    """Text that is safe inside a command, a reply or a C string."""
    return re.sub(r"[^A-Za-z0-9_.-]", "_", text)
