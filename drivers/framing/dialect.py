"""A text protocol as a map describes it (docs/maps.md), shared by its driver and its mock."""

import base64
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from drivers.errors import ConfigError
from drivers.framing.spec import BoardSpec, Slot, SlotGroup
from drivers.framing.templates import Template, Value

OPTIONS = frozenset(
    {
        "write_terminator",
        "read_terminator",
        "echo",
        "prompt",
        "identify",
        "identity",
        "ack",
        "latch",
        "settle_s",
        "command",
    }
)
_COMMAND_KEYS = ("per", "field", "write", "read", "reply", "unit", "reply_unit")
_UNITS = {
    "s": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15},
    "rad": {"deg": math.pi / 180, "rad": 1.0},
    "dB": {"dB": 1.0},
    "linear": {"linear": 1.0},
}
Content = int | bytes
"""What a slot holds, or a whole frame."""
_FRAME_FORMS = ("hex", "HEX", "base64", "bits")


@dataclass(frozen=True)
class Command:
    """How one field, every register, or the whole frame (`group` is None) is written and read."""

    group: SlotGroup | None
    write: Template
    read: Template | None
    reply: Template | None
    unit: float
    reply_unit: float

    @property
    def slots(self) -> tuple[Slot, ...]:
        return (Slot((), {}),) if self.group is None else self.group.slots

    def content(self, data: bytes, slot: Slot) -> Content:
        if self.group is None:
            return data
        return sum((data[bit >> 3] >> (bit & 7) & 1) << place for place, bit in enumerate(slot.bits))

    def values(self, data: bytes, slot: Slot, unit: float) -> dict[str, Value]:
        """What may stand in a template for one slot."""
        code = self.content(data, slot)
        if self.group is not None and isinstance(code, int):
            return {**slot.place, "code": code, "value": self.group.values.get(code, math.nan) / unit}
        bits = "".join(f"{byte:08b}" for byte in data)
        return {"hex": data.hex(), "HEX": data.hex().upper(), "base64": base64.b64encode(data).decode(), "bits": bits}

    def parse(self, slot: Slot, found: Mapping[str, Value], unit: float, size: int) -> Content | None:
        """The content that a template's match stands for, if any does."""
        if self.group is None:
            return _frame(found, size)
        code = int(found["code"]) if "code" in found else self.group.code_of(float(found["value"]) * unit)
        return None if code is None or code >> len(slot.bits) else code

    def store(self, data: bytearray, slot: Slot, content: Content) -> None:
        if isinstance(content, bytes):
            data[:] = content
            return
        for place, bit in enumerate(slot.bits):
            data[bit >> 3] = data[bit >> 3] & ~(1 << (bit & 7)) | (content >> place & 1) << (bit & 7)


def _frame(found: Mapping[str, Value], size: int) -> bytes | None:
    form, text = next((form, str(found[form])) for form in _FRAME_FORMS if form in found)
    try:
        if form == "bits":
            return int(text, 2).to_bytes(size) if len(text) == 8 * size else None
        data = base64.b64decode(text, validate=True) if form == "base64" else bytes.fromhex(text)
    except ValueError:
        return None
    return data if len(data) == size else None


@lru_cache(maxsize=16)
def _lost_code(template: Template, unit: float, values: tuple[tuple[int, float], ...]) -> int | None:
    """A code whose value does not come back as itself once it has been written out and read."""
    group, place = SlotGroup((), dict(values)), dict.fromkeys(template.names, 0)
    for code, value in values:
        found = template.match(template.fill({**place, "value": value / unit}))
        if found is None or group.code_of(float(found["value"]) * unit) != code:
            return code
    return None


def _check_precision(command: Command, where: str) -> None:
    for template, unit in ((command.write, command.unit), (command.reply, command.reply_unit)):
        if template is None or command.group is None or "code" in template.names:
            continue
        if (code := _lost_code(template, unit, tuple(command.group.values.items()))) is not None:
            raise ConfigError(f"{where} cannot tell code {code} from another", "give more digits, or send {code}")


def _command(table: Any, spec: BoardSpec, where: str) -> Command:
    if not isinstance(table, dict) or set(table) - set(_COMMAND_KEYS):
        raise ConfigError(f"{where} has an unknown key", f"its keys are: {', '.join(_COMMAND_KEYS)}")
    per = table.get("per", "element")
    if per not in ("element", "register", "frame"):
        raise ConfigError(f"{where}.per is {per!r}", 'write "element", "register" or "frame"')
    group = None if per == "frame" else spec.slots(str(table.get("field")) if per == "element" else None)
    if (per == "element" and group is None) or (per != "element" and "field" in table):
        raise ConfigError(
            f"{where}.field is {table.get('field')!r}", "name one of the map's fields, in a command per element only"
        )
    place = () if group is None else tuple(group.slots[0].place)
    content = _FRAME_FORMS if group is None else ("code", "value") if group.values else ("code",)
    if ("read" in table) != ("reply" in table):
        raise ConfigError(f"{where} has only one of read and reply", "give both, or neither")
    write = Template(table.get("write"), place + content, f"{where}.write")
    read = Template(table["read"], place, f"{where}.read") if "read" in table else None
    reply = Template(table["reply"], place + content, f"{where}.reply") if read else None
    for template in filter(None, (write, reply)):
        if not set(template.names) & set(content):
            raise ConfigError(f"{where} leaves out the content", f"put one of these in braces: {', '.join(content)}")
    scales, units = _UNITS.get(group.unit if group else "", {}), [1.0, 1.0]
    if any("value" in template.names for template in filter(None, (write, reply))):
        names = [str(table.get(key, table.get("unit"))) for key in ("unit", "reply_unit")]
        if not set(names) <= set(scales):
            raise ConfigError(
                f"{where} uses {{value}} without a unit that suits its field",
                f"set `unit` to one of: {', '.join(scales)}",
            )
        units = [scales[name] for name in names]
    command = Command(group, write, read, reply, *units)
    _check_precision(command, where)
    for template in filter(None, (write, read)):
        if len({tuple(s.place[n] for n in template.names if n in place) for s in command.slots}) < len(command.slots):
            raise ConfigError(
                f"{where} is the same command for several slots", f"put in braces some of: {', '.join(place)}"
            )
    return command


class Dialect:
    """The checked options of a text protocol."""

    def __init__(self, spec: BoardSpec) -> None:
        def option(key: str, default: Any) -> Any:
            value = spec.options.get(key, default)
            kind = (int, float) if isinstance(default, float) else type(default)
            if not isinstance(value, kind) or (isinstance(value, str) and not value.isascii()):
                wanted = {str: "ASCII text in quotes", bool: "true or false", float: "a number", list: "[[tables]]"}
                raise ConfigError(f"protocol.{key} is {value!r}", f"give {wanted[type(default)]}")
            if isinstance(value, str) and re.search(r"\\[rn]", value):
                raise ConfigError(f"protocol.{key} holds a backslash, not a line end", 'use double quotes: "\\r\\n"')
            return value

        self.write_terminator: bytes = option("write_terminator", "\n").encode()
        self.read_terminator: bytes = option("read_terminator", self.write_terminator.decode()).encode()
        self.prompt: bytes = option("prompt", "").encode()
        self.echo: bool = option("echo", False)
        self.settle_s: float = option("settle_s", 0.0)
        self.identify, self.identity, self.ack, self.latch = (
            str(option(key, "")) for key in ("identify", "identity", "ack", "latch")
        )
        self.commands = [
            _command(table, spec, f"protocol.command[{n}]") for n, table in enumerate(option("command", []), 1)
        ]
        if not (self.commands and self.write_terminator and self.read_terminator and 0 <= self.settle_s <= 600):
            hint = "give at least one [[protocol.command]], terminators that are not empty, and settle_s from 0 to 600"
            raise ConfigError("the text protocol is incomplete", hint)
        sent = {
            table.get("field") if table.get("per", "element") == "element" else None
            for table in spec.options["command"]
        }
        for name in (name for name in spec.fields if name not in sent and None not in sent):
            raise ConfigError(f"no command sends the field {name!r}", "add a [[protocol.command]] for it")
        if self.identity and not self.identify:
            raise ConfigError("protocol.identity would never be checked", 'add the query, such as identify = "*IDN?"')
        self.reads_back = all(command.read for command in self.commands)
        if not self.reads_back and any(command.read for command in self.commands):
            raise ConfigError("only some commands have a read-back", "give `read` and `reply` to all, or to none")
