"""Command templates such as `DEL {value:.1f} ps`: filled in to send, and matched to read."""

import re
from collections.abc import Collection, Mapping
from string import Formatter

from drivers.errors import ConfigError

_SPEC = re.compile(r"(0?\d{1,2})?(\.\d{1,2})?[dxXbfeEg]?")
_DIGITS = {"x": (16, "[0-9A-Fa-f]"), "X": (16, "[0-9A-Fa-f]"), "b": (2, "[01]")}
_TEXT = {"hex": "[0-9A-Fa-f]+", "HEX": "[0-9A-Fa-f]+", "base64": "[A-Za-z0-9+/=]+", "bits": "[01]+"}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
Value = int | float | str


class Template:
    """Only the given names may stand in braces, so a map cannot reach anything else, nor a user's text."""

    def __init__(self, text: object, names: Collection[str], where: str) -> None:
        hint = f"write printable ASCII, with {{name}} or {{name:02X}} for any of: {', '.join(names) or 'nothing'}"
        if not isinstance(text, str) or not (text and text.isascii() and text.isprintable()):
            raise ConfigError(f"{where} is {text!r}", hint)
        self._text, pattern = text, ""
        self._bases: dict[str, int] = {}
        open_ended = False
        try:
            for literal, name, spec, conversion in Formatter().parse(text):
                pattern += re.escape(literal)
                if name is None:
                    continue
                if open_ended and not literal:
                    raise ValueError(f"{{{name}}} runs into the number before it; part them, or fix its width")
                if name not in names or name in self._bases or conversion or not _SPEC.fullmatch(spec or ""):
                    raise ValueError(f"cannot use {{{name}}} like this")
                format("" if name in _TEXT else 0.0 if name == "value" else 0, spec or "")
                self._bases[name], digit = _DIGITS.get((spec or " ")[-1], (10, r"\d"))
                width = re.match(r"0(\d+)", spec or "")
                open_ended = not width and name not in _TEXT
                count = f"{{{int(width[1])},}}?" if width else "+"
                pattern += f" *(?P<{name}>{_NUMBER if name == 'value' else _TEXT.get(name, digit + count)})"
        except ValueError as error:
            raise ConfigError(f"{where} = {text!r}: {error}", hint) from None
        self._pattern = re.compile(pattern)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and other._text == self._text

    def __hash__(self) -> int:
        return hash(self._text)

    @property
    def names(self) -> Collection[str]:
        return self._bases.keys()

    def fill(self, values: Mapping[str, Value]) -> str:
        return self._text.format_map(values)

    def match(self, line: str) -> dict[str, Value] | None:
        """The values in a line that has this form from end to end, or None."""
        found = self._pattern.fullmatch(line) if len(line) < 1 << 20 else None
        if found is None:
            return None
        try:
            return {
                name: text if name in _TEXT else float(text) if name == "value" else int(text, self._bases[name])
                for name, text in found.groupdict().items()
            }
        except ValueError:
            return None
