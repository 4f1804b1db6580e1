"""Text templates such as `DEL {value:.1f} ps`: filled in to send, and matched to read."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from string import Formatter
from typing import Protocol
from urllib.parse import quote

from drivers.errors import ConfigError

_SPEC = re.compile(r"(0?\d{1,2})?(\.\d{1,2})?[dxXbfeEg]?")
_DIGITS = {"x": (16, "[0-9A-Fa-f]"), "X": (16, "[0-9A-Fa-f]"), "b": (2, "[01]")}
_TEXT = {"hex": "[0-9A-Fa-f]+", "HEX": "[0-9A-Fa-f]+", "base64": "[A-Za-z0-9+/=]+", "bits": "[01]+", "list": "[0-9,]+"}
_TEXT["preset"] = r"[!-~]+"
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TERM = re.compile(r"([A-Za-z]\w*)(?:\*([1-9]\d*))?(?:([-+])(0[xX][0-9A-Fa-f]+|\d+))?")

Value = int | float | str | bytes


class Template(Protocol):
    """What text and binary templates have in common."""

    @property
    def names(self) -> Collection[str]: ...

    def fill(self, values: Mapping[str, Value]) -> bytes: ...

    def match(self, message: bytes) -> dict[str, Value] | None:
        """The values in a message that has this form from end to end, or None."""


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
        offset = int(found[4] or "0", 16 if "x" in (found[4] or "").lower() else 10) * (-1 if found[3] == "-" else 1)
        term = cls(found[1], int(found[2] or 1), offset)
        if term != cls(term.name) and term.name in (*_TEXT, "bytes", "value"):
            raise ValueError(f"{{{term.name}}} takes no factor or offset")
        return term

    def written(self, values: Mapping[str, Value]) -> Value:
        value = values[self.name]
        return value * self.factor + self.offset if isinstance(value, int) else value

    def meant(self, number: int) -> int:
        value, rest = divmod(number - self.offset, self.factor)
        if rest or value < 0:
            raise ValueError("no such value")
        return value


def only_names_in_braces(text: str, names: Collection[str]) -> str:
    """Text that may be meant to the letter, such as JSON, with all other braces doubled."""
    parts = re.split(rf"(\{{(?:{'|'.join(names)})(?:[-+*:][^{{}}]*)?\}})", text)
    return "".join(part if n % 2 else part.replace("{", "{{").replace("}", "}}") for n, part in enumerate(parts))


class TextTemplate:
    """Only the given names may stand in braces, so a map cannot reach anything else, nor a user's text.

    In a request, `{length}` counts the bytes after its own line, with the `end` that will follow them. With `in_url`,
    the values in the first line are quoted.
    """

    def __init__(
        self, text: object, names: Collection[str], where: str, end: bytes = b"", in_url: bool = False
    ) -> None:
        hint = f"write ASCII, with {{name}} or {{name:02X}} for any of: {', '.join(names) or 'nothing'}"
        if not isinstance(text, str) or not (text and text.isascii()):
            raise ConfigError(f"{where} is {text!r}", hint)
        self.text, self._end, self._in_url = text, end, in_url
        self._parts: list[tuple[str, Term | None, str]] = []
        try:
            for literal, name, spec, conversion in Formatter().parse(text):
                term = None if name is None else Term.parse(name, names)
                if term and (term.name in self.names or conversion or not _SPEC.fullmatch(spec or "")):
                    raise ValueError(f"cannot use {{{name}}} like this")
                if term:
                    format("" if term.name in _TEXT else 0.0 if term.name == "value" else 0, spec or "")
                self._parts.append((literal, term, spec or ""))
            self.pattern = re.compile(self._pattern())
        except ValueError as error:
            raise ConfigError(f"{where} = {text!r}: {error}", hint) from None

    def _pattern(self) -> str:
        pattern, open_ended = "", False
        for literal, term, spec in self._parts:
            pattern += re.escape(literal)
            if term is None:
                continue
            if open_ended and not literal:
                raise ValueError(f"{{{term.name}}} runs into the number before it; part them, or fix its width")
            digit, width = _DIGITS.get(spec[-1:], (10, r"\d"))[1], re.match(r"0(\d+)", spec)
            open_ended = not width and term.name not in _TEXT
            count = f"{{{int(width[1])},}}?" if width else "+"
            pattern += f" *(?P<{term.name}>{NUMBER if term.name == 'value' else _TEXT.get(term.name, digit + count)})"
        return pattern

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TextTemplate) and other.text == self.text

    def __hash__(self) -> int:
        return hash(self.text)

    @property
    def names(self) -> Collection[str]:
        return [term.name for _, term, _ in self._parts if term]

    def _joined(self, parts: list[tuple[str, Term | None, str]], values: Mapping[str, Value], in_url: bool) -> str:
        text = ""
        for literal, term, spec in parts:
            text += literal
            if term:
                written = format(term.written(values), spec)
                text += quote(written, safe=",") if in_url and "\n" not in text else written
        return text

    def length(self, values: Mapping[str, Value]) -> int | None:
        """What `{length}` stands for, if the template has it."""
        at = next((n for n, (_, term, _) in enumerate(self._parts) if term and term.name == "length"), None)
        if at is None:
            return None
        _, line_end, payload = self._joined(self._parts[at + 1 :], values, False).partition("\n")
        return len(payload) + len(self._end) if line_end else None

    def fill(self, values: Mapping[str, Value]) -> bytes:
        length = self.length(values)
        values = {"length": 0, **values} if length is None else {**values, "length": length}
        return self._joined(self._parts, values, self._in_url).encode()

    def match(self, message: bytes) -> dict[str, Value] | None:
        found = self.pattern.fullmatch(message.decode("latin-1")) if len(message) < 1 << 20 else None
        if found is None:
            return None
        values: dict[str, Value] = {}
        try:
            for term, spec in ((term, spec) for _, term, spec in self._parts if term):
                text = found[term.name]
                if term.name in _TEXT or term.name == "value":
                    values[term.name] = float(text) if term.name == "value" else text
                else:
                    values[term.name] = term.meant(int(text, _DIGITS.get(spec[-1:], (10, ""))[0]))
        except ValueError:
            return None
        return values
