"""Reads a template's text into its pieces.

What stands in braces means the same in every template. Only the rest has two spellings: as text, in
`SET {index},{code}`, or as pairs of hexadecimal digits, in `AA 55 {index} {code}`.
"""

import re
from collections.abc import Collection, Iterator

from drivers.framing import checksums
from drivers.framing.pieces import (
    TEXT_FIELDS,
    Content,
    Field,
    Fixed,
    Mark,
    Piece,
    RawFormat,
    Sum,
    Term,
    TextFormat,
    Wildcard,
)

_HEX_TOKEN = re.compile(r"\s*(?:(?:0[xX])?([0-9A-Fa-f]{2})|'([ -&(-~]+)'|(\?\?|[\[\]|])|\{([^{}]*)\})")
_TEXT_TOKEN = re.compile(r"(\{\{|\}\})|\{([^{}]*)\}|([^{}]+)")
_CONTENT = re.compile(r"bytes(?:\[(-?\d+)?:(-?\d+)?\])?(?:\*([1-9]\d{0,3}))?")
_RAW_FORMAT = re.compile(r"u8|u(16|24|32|64)(be|le)")
_TEXT_FORMAT = re.compile(r"(0?\d{1,2})?(\.\d{1,2})?[dxXbfeEg]?")
_BYTE = re.compile(r"0[xX][0-9A-Fa-f]{2}")
_SIGNS: dict[str, Piece] = {"?": Wildcard(True), "*": Wildcard(False), **{sign: Mark(sign) for sign in "[]|"}}


def _format(name: str, spec: str) -> RawFormat | TextFormat:
    is_whole_number = name != "value" and name not in TEXT_FIELDS
    if is_whole_number and (raw := _RAW_FORMAT.fullmatch(spec.strip())):
        return RawFormat(int(raw[1] or 8) // 8, "little" if raw[2] == "le" else "big")
    if not _TEXT_FORMAT.fullmatch(spec):
        raise ValueError(f"{{{name}}} needs a format such as d, 02X, u8, u16be or u16le")
    format(0 if is_whole_number else 0.0 if name == "value" else "", spec)  # raises if the two do not go together
    return TextFormat(spec, name)


def _in_braces(inner: str, names: Collection[str], whole_numbers_as: str) -> Piece:
    """The piece that `{inner}` stands for. `whole_numbers_as` is the format of a whole number that names none."""
    if inner in _SIGNS:
        return _SIGNS[inner]
    if _BYTE.fullmatch(inner):
        return Fixed(bytes.fromhex(inner[2:]), raw=True)
    if "bytes" in names and (content := _CONTENT.fullmatch(inner.replace(" ", ""))):
        start, stop = (None if end is None else int(end) for end in content.group(1, 2))
        return Content((start, stop), int(content[3] or 1))
    name, _, spec = inner.partition(":")
    if checksum := checksums.checksum(name):
        form = _format(name, spec or whole_numbers_as)
        if isinstance(form, RawFormat) and form.size != checksum.size:
            bits = 8 * checksum.size
            raise ValueError(f"{{{name}}} needs a format such as {'u8' if bits == 8 else f'u{bits}be or u{bits}le'}")
        return Sum(checksum, form)
    term = Term.parse(name, names)
    if term.name == "bytes":
        raise ValueError("{bytes} takes no format")
    return Field(term, _format(term.name, spec or ("" if term.name in ("value", *TEXT_FIELDS) else whole_numbers_as)))


def _tokens(token: re.Pattern[str], text: str) -> Iterator[re.Match[str]]:
    at = 0
    while at < len(text):
        if (found := token.match(text, at)) is None:
            raise ValueError(f"cannot read it from {text[at:].strip()[:12]!r} on")
        yield found
        at = found.end()


def hexadecimal_pieces(text: str, names: Collection[str]) -> Iterator[Piece]:
    """Text stands in single quotes, and a whole number without a format is one byte."""
    for token in _tokens(_HEX_TOKEN, text.rstrip()):
        digits, quoted, sign, inner = token.groups()
        if inner is not None:
            yield _in_braces(inner, names, "u8")
        elif sign:
            yield _SIGNS[sign[0]]
        else:
            yield Fixed(bytes.fromhex(digits) if digits else quoted.encode(), raw=True)


def text_pieces(text: str, names: Collection[str]) -> Iterator[Piece]:
    """A doubled brace is one brace, and a whole number without a format is decimal."""
    for token in _tokens(_TEXT_TOKEN, text):
        doubled, inner, literal = token.groups()
        yield Fixed((literal or doubled[0]).encode()) if inner is None else _in_braces(inner, names, "")


def with_other_braces_doubled(text: str, names: Collection[str]) -> str:
    """Makes a template of text that may be meant to the letter, such as JSON: only known fields stay fields."""
    named = rf"(?:{'|'.join(names)})(?:[-+*:][^{{}}]*)?"
    parts = re.split(rf"(\{{(?:{named}|[?*\[\]]|{_BYTE.pattern})\}})", text)
    return "".join(part if n % 2 else part.replace("{", "{{").replace("}", "}}") for n, part in enumerate(parts))
