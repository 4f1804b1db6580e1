"""Binary templates such as `AA 55 {length:u16be} {bytes} {crc16-modbus:u16le}`."""

import bisect
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal

from drivers.errors import ConfigError
from drivers.framing import checksums
from drivers.framing.templates import Term, Value

_TOKEN = re.compile(r"\s*(?:(?:0[xX])?([0-9A-Fa-f]{2})|'([ -&(-~]+)'|(\?\?)|([\[\]])|\{([^{}:]*)(?::([^{}]*))?\})")
_CONTENT = re.compile(r"bytes(?:\[(-?\d+)?:(-?\d+)?\])?(?:\*([1-9]\d{0,3}))?")
_FORMAT = re.compile(r"u8|u(16|24|32|64)(be|le)")


@dataclass(frozen=True)
class _Piece:
    """Literal bytes, a number, a checksum, or (with none of them) a byte that may be anything. `{bytes}` has size 0.

    That stands for a `part` of the content, some `times` over.
    """

    size: int
    literal: bytes | None = None
    term: Term | None = None
    checksum: checksums.Checksum | None = None
    order: Literal["big", "little"] = "big"
    part: tuple[int | None, int | None] = (None, None)
    times: int = 1

    def places(self, content_bytes: int) -> range:
        return range(content_bytes)[slice(*self.part)]

    def length(self, content_bytes: int) -> int:
        return self.size or len(self.places(content_bytes)) * self.times


def _number(name: str, form: str | None, names: Collection[str]) -> _Piece:
    if "bytes" in names and (content := _CONTENT.fullmatch((name + (f":{form}" if form else "")).replace(" ", ""))):
        start, stop = (None if end is None else int(end) for end in content.group(1, 2))
        return _Piece(0, term=Term("bytes"), part=(start, stop), times=int(content[3] or 1))
    checksum = checksums.checksum(name)
    term = None if checksum else Term.parse(name, names)
    if term and term.name == "bytes":
        raise ValueError("{bytes} takes no format")
    found = _FORMAT.fullmatch((form or "u8").strip())
    size = int(found[1] or 8) // 8 if found else 0
    if found is None or (checksum and size != checksum.size):
        bits = 8 * checksum.size if checksum else 16
        raise ValueError(f"{{{name}}} needs a format such as {'u8' if bits == 8 else f'u{bits}be or u{bits}le'}")
    return _Piece(size, None, term, checksum, "little" if found[2] == "le" else "big")


class BinaryTemplate:
    """A checksum covers what stands between `[` and `]` or, without them, all before it."""

    def __init__(self, text: object, names: Collection[str], where: str, is_reply: bool = False) -> None:
        self._where = where
        self._pieces: list[_Piece] = []
        marks: dict[str, int] = {}
        try:
            if not isinstance(text, str) or not text.strip():
                raise ValueError("it is no text")
            at = 0
            while at < len(text.rstrip()):
                if (token := _TOKEN.match(text, at)) is None or (token[3] and not is_reply) or token[4] in marks:
                    raise ValueError(f"cannot read it from {text[at:].strip()[:12]!r} on")
                if token[4]:
                    marks[token[4]] = len(self._pieces)
                elif token[5] is not None:
                    self._pieces.append(_number(token[5], token[6], names))
                else:
                    literal = bytes.fromhex(token[1]) if token[1] else token[2].encode() if token[2] else None
                    self._pieces.append(_Piece(len(literal or b"?"), literal))
                at = token.end()
            self._span = self._checked_span(marks)
        except ValueError as error:
            hint = (
                f"write pairs of hexadecimal digits, and in braces {', '.join(names)} or a checksum: {checksums.NAMES}"
            )
            raise ConfigError(f"{where} = {text!r}: {error}", hint) from None

    def _checked_span(self, marks: Mapping[str, int]) -> slice | None:
        sums = [at for at, piece in enumerate(self._pieces) if piece.checksum]
        if not self._pieces:
            raise ValueError("it is empty")
        if not marks:
            return None
        if len(marks) < 2 or marks["["] >= marks["]"] or len(sums) != 1 or marks["["] <= sums[0] < marks["]"]:
            raise ValueError("[ and ] must enclose what one checksum, outside them, covers")
        return slice(marks["["], marks["]"])

    @property
    def names(self) -> Collection[str]:
        return [piece.term.name for piece in self._pieces if piece.term]

    def size(self, content_bytes: int) -> int:
        """The length of a message whose `{bytes}` are this many."""
        return sum(piece.length(content_bytes) for piece in self._pieces)

    def _checksum(self, at: int, parts: list[bytes]) -> bytes:
        piece = self._pieces[at]
        assert piece.checksum is not None
        return piece.checksum.of(b"".join(parts[self._span or slice(at)])).to_bytes(piece.size, piece.order)

    def fill(self, values: Mapping[str, Value]) -> bytes:
        parts = []
        for piece in self._pieces:
            value = piece.term.written(values) if piece.term else piece.literal or bytes(piece.size)
            if isinstance(value, bytes):
                value = value[slice(*piece.part)] * piece.times
            else:
                if piece.term is None or not isinstance(value, int) or not 0 <= value < 256**piece.size:
                    name = piece.term.name if piece.term else ""
                    message = f"{self._where}: {{{name}}} comes to {value}, which does not fit its {piece.size} byte(s)"
                    raise ConfigError(message, f"give it a wider format, as in {{{name}:u16be}}")
                value = value.to_bytes(piece.size, piece.order)
            parts.append(value)
        for at in (at for at, piece in enumerate(self._pieces) if piece.checksum):
            parts[at] = self._checksum(at, parts)
        return b"".join(parts)

    def may_start(self, head: bytes) -> bool:
        """Whether a message of this form could begin so, as far as its leading literal bytes tell."""
        lead = b""
        for piece in self._pieces:
            if piece.literal is None:
                break
            lead += piece.literal
        return lead[: len(head)] == head[: len(lead)]

    def match(self, message: bytes) -> dict[str, Value] | None:
        count = bisect.bisect_left(range(len(message) + 1), len(message), key=self.size)
        if self.size(count) != len(message) or bool(count) != ("bytes" in self.names):
            return None
        parts, at, content = [], 0, bytearray(count)
        for piece in self._pieces:
            parts.append(message[at : (at := at + piece.length(count))])
            if not piece.size:
                content[slice(*piece.part)] = parts[-1][: len(piece.places(count))]
        values: dict[str, Value] = {"bytes": bytes(content)} if count else {}
        for place, (piece, part) in enumerate(zip(self._pieces, parts, strict=True)):
            if piece.literal not in (None, part) or (piece.checksum and self._checksum(place, parts) != part):
                return None
            if not piece.size and part != content[slice(*piece.part)] * piece.times:
                return None
            if piece.term and piece.size:
                try:
                    value = piece.term.meant(int.from_bytes(part, piece.order))
                except ValueError:
                    return None
                if values.setdefault(piece.term.name, value) != value:
                    return None
        return values
