"""The pieces that a template is made of: literal bytes, wildcards, fields, checksums and marks."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal

from drivers.framing.checksums import Checksum

Value = int | float | str | bytes
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
TEXT_FIELDS = {
    "hex": "[0-9A-Fa-f]+",
    "HEX": "[0-9A-Fa-f]+",
    "base64": "[A-Za-z0-9+/=]+",
    "bits": "[01]+",
    "list": "[0-9,]+",
    "preset": "[!-~]+",
}
"""The fields whose value is already text, each with the pattern of that text."""
_BASES = {"x": (16, "[0-9A-Fa-f]"), "X": (16, "[0-9A-Fa-f]"), "b": (2, "[01]")}
_DECIMAL = (10, r"\d")
_WHOLE = r"(0[xX][0-9A-Fa-f]+|\d+)"
_TERM = re.compile(rf"([A-Za-z]\w*)(?:\*{_WHOLE})?(?:([-+]){_WHOLE})?")


def _whole(text: str) -> int:
    return int(text, 16 if "x" in text.lower() else 10)


@dataclass(frozen=True)
class Term:
    """A name in braces, perhaps with a factor and an offset, as in `index*2+0xC8`."""

    name: str
    factor: int = 1
    offset: int = 0

    @classmethod
    def parse(cls, text: str, names: Collection[str]) -> "Term":
        found = _TERM.fullmatch(text.replace(" ", ""))
        if found is None or found[1] not in names:
            raise ValueError(f"cannot use {{{text}}} here")
        term = cls(found[1], _whole(found[2] or "1"), _whole(found[4] or "0") * (-1 if found[3] == "-" else 1))
        if not term.factor:
            raise ValueError(f"{{{text}}} has a factor of 0")
        if term != cls(term.name) and term.name in (*TEXT_FIELDS, "bytes", "value"):
            raise ValueError(f"{{{term.name}}} takes no factor or offset")
        return term

    def written(self, values: Mapping[str, Value]) -> Value:
        value = values[self.name]
        return value * self.factor + self.offset if isinstance(value, int) else value

    def meant(self, written: Value) -> Value:
        """The value that gives `written` after the factor and the offset."""
        if not isinstance(written, int):
            return written
        value, rest = divmod(written - self.offset, self.factor)
        if rest or value < 0:
            raise ValueError("no such value")
        return value


@dataclass(frozen=True)
class RawFormat:
    """An unsigned number in `size` bytes, such as `u16be`."""

    size: int
    order: Literal["big", "little"] = "big"

    @property
    def pattern(self) -> str:
        return f".{{{self.size}}}"

    def encode(self, value: Value) -> bytes:
        """Raises OverflowError for a number that does not fit."""
        return int(value).to_bytes(self.size, self.order)

    def decode(self, data: bytes) -> Value:
        return int.from_bytes(data, self.order)


@dataclass(frozen=True)
class TextFormat:
    """The field called `name`, written out with one of Python's format specifications, such as `02X`."""

    spec: str
    name: str

    @property
    def is_open_ended(self) -> bool:
        """Whether this is a number without a fixed width, so that only the next character shows where it ends."""
        return not re.match(r"0\d", self.spec) and self.name not in TEXT_FIELDS

    @property
    def pattern(self) -> str:
        if self.name == "value" or self.name in TEXT_FIELDS:
            return " *" + TEXT_FIELDS.get(self.name, NUMBER)
        digit, width = _BASES.get(self.spec[-1:], _DECIMAL)[1], re.match(r"0(\d+)", self.spec)
        return f" *{digit}{{{int(width[1])},}}?" if width else f" *{digit}+"

    def encode(self, value: Value) -> bytes:
        return format(value, self.spec).encode()

    def decode(self, data: bytes) -> Value:
        text = data.decode("latin-1").lstrip(" ")
        if self.name in TEXT_FIELDS:
            return text
        return float(text) if self.name == "value" else int(text, _BASES.get(self.spec[-1:], _DECIMAL)[0])


@dataclass(frozen=True)
class Fixed:
    """Bytes that are always the same. They are `raw` if the template gives them as numbers, not as text."""

    data: bytes
    raw: bool = False


@dataclass(frozen=True)
class Wildcard:
    """In a reply: any one byte, or any run of bytes, which may be empty."""

    one_byte: bool


@dataclass(frozen=True)
class Field:
    term: Term
    format: RawFormat | TextFormat


@dataclass(frozen=True)
class Sum:
    checksum: Checksum
    format: RawFormat | TextFormat


@dataclass(frozen=True)
class Content:
    """`{bytes}`: the registers of a frame as raw bytes, or the `part` of them that a slice names, some `times` over."""

    part: tuple[int | None, int | None] = (None, None)
    times: int = 1

    def of(self, registers: bytes | bytearray) -> bytes:
        return bytes(registers[slice(*self.part)] * self.times)


@dataclass(frozen=True)
class Mark:
    """No byte at all: `[` and `]` enclose what a checksum covers, and `|` ends one SPI transfer."""

    sign: str


Piece = Fixed | Wildcard | Field | Sum | Content | Mark


def is_raw(piece: Piece) -> bool:
    """Whether a piece stands for bytes that need not be text, and so may hold a line end."""
    if isinstance(piece, Field | Sum):
        return isinstance(piece.format, RawFormat)
    return isinstance(piece, Content) or (isinstance(piece, Fixed) and piece.raw)


def size_of(piece: Piece, content_bytes: int) -> int | None:
    """The bytes that a piece takes when `{bytes}` are this many; None if that depends on its value."""
    match piece:
        case Fixed(data):
            return len(data)
        case Field(format=RawFormat(size)) | Sum(format=RawFormat(size)):
            return size
        case Content():
            return len(piece.of(bytes(content_bytes)))
        case Wildcard(one_byte=True):
            return 1
        case Mark():
            return 0
    return None


def pattern_of(piece: Piece, content_bytes: int) -> bytes:
    """The regular expression for a piece, with no group in it."""
    match piece:
        case Fixed(data):
            return re.escape(data)
        case Field() | Sum():
            return piece.format.pattern.encode()
        case Wildcard(one_byte=False):
            return b".*?"
    return b".{%d}" % (size_of(piece, content_bytes) or 0)
