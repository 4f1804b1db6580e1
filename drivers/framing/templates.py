"""Templates of requests and replies, such as `DEL {value:.1f} ps` or `AA 55 {bytes} {sum8}` (docs/commands.md)."""

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, lru_cache
from urllib.parse import quote_from_bytes

from drivers.errors import ConfigError
from drivers.framing import checksums
from drivers.framing.pieces import (
    TEXT_FIELDS,
    Content,
    Field,
    Fixed,
    Mark,
    Piece,
    Sum,
    TextFormat,
    Value,
    Wildcard,
    is_raw,
    pattern_of,
    size_of,
)
from drivers.framing.spelling import hexadecimal_pieces, text_pieces

_LONGEST = 1 << 20
SHORT, REMEMBERED = 64, 1 << 15
"""A scan sends the same few thousand short messages over and over, so that many are worked out only once."""


def _text_format(piece: Piece) -> TextFormat | None:
    return piece.format if isinstance(piece, Field | Sum) and isinstance(piece.format, TextFormat) else None


class Template:
    """A message with fields in it: filled in to send, and matched to read.

    Only the given `names` may stand in braces, so a map cannot reach anything else, nor a user's text.
    `hexadecimal` chooses the spelling. `content_sizes` are the lengths that `{bytes}` can have.
    `end` is the terminator that follows a request. With `in_url`, the values in the first line are quoted.
    """

    def __init__(
        self,
        text: object,
        names: Collection[str],
        where: str,
        *,
        hexadecimal: bool = False,
        is_reply: bool = False,
        content_sizes: Collection[int] = (),
        end: bytes = b"",
        in_url: bool = False,
    ) -> None:
        try:
            if not isinstance(text, str) or not text or not (hexadecimal or text.isascii()):
                raise ValueError("it is no ASCII text")
            self._pieces = list((hexadecimal_pieces if hexadecimal else text_pieces)(text, names))
            self._bytes = [piece for piece in self._pieces if not isinstance(piece, Mark)]
            self._check(is_reply)
            self._covered = self._covered_by_checksum()
        except ValueError as error:
            spelling = "pairs of hexadecimal digits" if hexadecimal else "ASCII"
            hint = f"write {spelling}, and in braces {', '.join(names)} or a checksum: {checksums.NAMES}"
            raise ConfigError(f"{where} = {text!r}: {error}", hint) from None
        self.text, self.hexadecimal, self._where, self._in_url = text, hexadecimal, where, in_url
        self.is_raw = hexadecimal or any(map(is_raw, self._pieces))
        """Whether the message may hold any byte, so that it cannot be read as a line."""
        self.end = b"" if is_raw(self._bytes[-1]) else end
        """The terminator that follows this request. None follows raw bytes, which the device counts."""
        self._content_sizes = sorted(content_sizes, reverse=True) if "bytes" in self.names else [0]
        self._has_only_numbers = not {"bytes", *TEXT_FIELDS} & set(self.names)
        self._known_parts = lru_cache(REMEMBERED)(lambda *row: self._parts(dict(zip(self.names, row, strict=True))))
        self.size = lru_cache(None)(self._size)
        """The length of a message with so many `{bytes}` (by default the most); None if the values decide it."""
        self._known_match = lru_cache(REMEMBERED)(self._match)

    def _check(self, is_reply: bool) -> None:
        if not self._bytes:
            raise ValueError("it is empty")
        if not is_reply and any(isinstance(piece, Wildcard) for piece in self._pieces):
            raise ValueError("a wildcard can stand only in a reply")
        if all(piece == Wildcard(one_byte=False) for piece in self._bytes):
            raise ValueError("it would match anything")
        for first, second in itertools.pairwise(map(_text_format, self._bytes)):
            if first and second and first.is_open_ended:
                raise ValueError(f"{{{second.name}}} runs into the number before it; part them, or fix its width")

    def _covered_by_checksum(self) -> slice | None:
        """The pieces between `[` and `]`. Without those marks, a checksum covers all before it."""
        marks = [(at, piece.sign) for at, piece in enumerate(self._pieces) if piece in (Mark("["), Mark("]"))]
        if not marks:
            return None
        sums = [at for at, piece in enumerate(self._pieces) if isinstance(piece, Sum)]
        if [sign for _, sign in marks] != ["[", "]"] or len(sums) != 1 or marks[0][0] < sums[0] < marks[1][0]:
            raise ValueError("[ and ] must enclose what one checksum, outside them, covers")
        return slice(marks[0][0], marks[1][0])

    @cached_property
    def names(self) -> list[str]:
        fields = (piece for piece in self._pieces if isinstance(piece, Field | Content))
        return [piece.term.name if isinstance(piece, Field) else "bytes" for piece in fields]

    @cached_property
    def _transfer_spans(self) -> list[tuple[int, int]]:
        cuts = (at for at, piece in enumerate(self._pieces) if piece == Mark("|"))
        return list(itertools.pairwise([0, *cuts, len(self._pieces)]))

    @property
    def transfer_count(self) -> int:
        return len(self._transfer_spans)

    @property
    def ends_in_fixed_bytes(self) -> bool:
        """Whether the message itself shows that it is complete, whatever its length."""
        return isinstance(self._bytes[-1], Fixed)

    def _size(self, content_bytes: int | None = None) -> int | None:
        count = self._content_sizes[0] if content_bytes is None else content_bytes
        sizes = [size_of(piece, count) for piece in self._pieces]
        return None if None in sizes else sum(filter(None, sizes))

    def _checksum(self, piece: Sum, at: int, parts: Sequence[bytes]) -> int:
        return piece.checksum.of(b"".join(parts[self._covered or slice(at)]))

    def _encoded(self, piece: Field, values: Mapping[str, Value]) -> bytes:
        value, name = piece.term.written(values), piece.term.name
        try:
            return piece.format.encode(value)
        except OverflowError:
            message = (
                f"{self._where}: {{{name}}} comes to {value!r}, which does not fit its {size_of(piece, 0)} byte(s)"
            )
            raise ConfigError(message, f"give it a wider format, as in {{{name}:u16be}}") from None

    def _parts(self, values: Mapping[str, Value]) -> list[bytes]:
        """The bytes of each piece."""
        parts, in_url = [], self._in_url
        for piece in self._pieces:
            if isinstance(piece, Field):
                part = self._encoded(piece, values)
            elif isinstance(piece, Content):
                part = piece.of(registers) if isinstance(registers := values["bytes"], bytes) else b""
            else:
                part = piece.data if isinstance(piece, Fixed) else bytes(size_of(piece, 0) or 0)
                in_url = in_url and b"\n" not in part
            is_quoted = in_url and isinstance(piece, Field | Content)
            parts.append(quote_from_bytes(part, safe=",").encode() if is_quoted else part)
        for at, piece in enumerate(self._pieces):
            if isinstance(piece, Sum):
                parts[at] = piece.format.encode(self._checksum(piece, at, parts))
        return parts

    def with_length(self, values: Mapping[str, Value]) -> Mapping[str, Value]:
        """In text that goes on after the line of `{length}`, that field counts the bytes after its line."""
        if "length" not in self.names:
            return values
        values = {"length": 0, **values}
        if self.hexadecimal:
            return values
        at = next(n for n, one in enumerate(self._pieces) if isinstance(one, Field) and one.term.name == "length")
        if not any(isinstance(piece, Fixed) and b"\n" in piece.data for piece in self._pieces[at:]):
            return values
        payload = b"".join(self._parts(values)[at + 1 :]).partition(b"\n")[2]
        return {**values, "length": len(payload) + len(self.end)}

    def _filled(self, values: Mapping[str, Value]) -> list[bytes]:
        values = self.with_length(values)
        if self._has_only_numbers:
            return self._known_parts(*map(values.__getitem__, self.names))
        return self._parts(values)

    def fill(self, values: Mapping[str, Value]) -> bytes:
        return b"".join(self._filled(values))

    def transfers(self, values: Mapping[str, Value]) -> list[bytes]:
        """The message, cut at each `|`."""
        parts = self._filled(values)
        return [b"".join(parts[start:end]) for start, end in self._transfer_spans]

    def may_start(self, head: bytes) -> bool:
        """Whether a message of this form could begin so, as far as its leading fixed bytes tell."""
        leading = itertools.takewhile(lambda piece: isinstance(piece, Fixed), self._bytes)
        lead = b"".join(piece.data for piece in leading if isinstance(piece, Fixed))
        return lead[: len(head)] == head[: len(lead)]

    @cached_property
    def _patterns(self) -> dict[int, re.Pattern[bytes]]:
        """For each size of the content, a regular expression with a group for each piece."""
        return {
            count: re.compile(b"".join(b"(%s)" % pattern_of(piece, count) for piece in self._pieces), re.DOTALL)
            for count in self._content_sizes
        }

    def _values_in(self, parts: Sequence[bytes], content_bytes: int) -> dict[str, Value] | None:
        """None if a checksum is wrong, or if the message gives one field two values."""
        registers = bytearray(content_bytes)
        for piece, part in zip(self._pieces, parts, strict=True):
            if isinstance(piece, Content):
                registers[slice(*piece.part)] = part[: len(part) // piece.times]
        values: dict[str, Value] = {"bytes": bytes(registers)} if content_bytes else {}
        if content_bytes and self.hexadecimal and "length" in self.names:
            values["length"] = content_bytes
        for at, (piece, part) in enumerate(zip(self._pieces, parts, strict=True)):
            if isinstance(piece, Content) and part != piece.of(registers):
                return None
            try:
                if isinstance(piece, Sum) and piece.format.decode(part) != self._checksum(piece, at, parts):
                    return None
                if isinstance(piece, Field):
                    value = piece.term.meant(piece.format.decode(part))
                    if values.setdefault(piece.term.name, value) != value:
                        return None
            except ValueError:
                return None
        return values

    def match(self, message: bytes) -> Mapping[str, Value] | None:
        """The values in a message that has this form from end to end, or None."""
        return self._known_match(message) if len(message) <= SHORT else self._match(message)

    def _match(self, message: bytes) -> dict[str, Value] | None:
        for count, pattern in self._patterns.items() if len(message) < _LONGEST else ():
            if (found := pattern.fullmatch(message)) and (values := self._values_in(found.groups(), count)) is not None:
                return values
        return None

    def lengths_at_head(self, stream: bytes) -> list[int]:
        """The lengths of the messages of this form with which a stream may begin, longest first."""
        return [found.end() for pattern in self._patterns.values() if (found := pattern.match(stream))]
