"""Checksums by name: sums, XOR, and the CRCs of the RevEng catalogue, which crccheck supplies."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any


@dataclass(frozen=True)
class Checksum:
    size: int
    """In bytes."""
    of: Callable[[bytes], int]


_SIMPLE = {
    "sum8": Checksum(1, lambda data: sum(data) & 0xFF),
    "sum16": Checksum(2, lambda data: sum(data) & 0xFFFF),
    "sum8twos": Checksum(1, lambda data: -sum(data) & 0xFF),
    "sum8ones": Checksum(1, lambda data: ~sum(data) & 0xFF),
    "xor8": Checksum(1, lambda data: reduce(operator.xor, data, 0)),
}
_ALIASES = {"sum": "sum8", "xor": "xor8", "lrc": "sum8twos"}
NAMES = "sum8, sum16, sum8-twos, sum8-ones, xor8, or a CRC such as crc16-modbus, crc8-maxim or crc32"


def _key(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


@cache
def _catalogue() -> dict[str, Any]:
    from crccheck.crc import ALLCRCCLASSES

    return {_key(name): crc for crc in ALLCRCCLASSES for name in crc._names}


def checksum(name: str) -> Checksum | None:
    """None if the name is no checksum's."""
    key = _ALIASES.get(_key(name), _key(name))
    if not key.startswith("crc"):
        return _SIMPLE.get(key)
    if key in ("crc16", "crc16ccitt"):
        raise ValueError(f"firmware means several things by {name}; say which, as in crc16-xmodem or crc16-ccitt-false")
    crc = _catalogue().get(key)
    return Checksum(crc.bytewidth(), crc.calc) if crc else None
