"""A text protocol as a map describes it (docs/maps.md), shared by its driver and its mock."""

import base64
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from drivers.boards.base import BoardSpec, Slot, SlotGroup
from drivers.boards.templates import Template, Value
from drivers.errors import ConfigError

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
    "s": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "ns": 1e-9,
    "ps": 1e-12,
    "fs": 1e-15,
    "rad": 1.0,
    "deg": math.pi / 180,
    "dB": 1.0,
    "linear": 1.0,
}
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

    def values(self, data: bytes, slot: Slot, unit: float) -> dict[str, Value]:
        """What may stand in a template for one slot."""
        if self.group is None:
            bits = "".join(f"{byte:08b}" for byte in data)
            return {
                "hex": data.hex(),
                "HEX": data.hex().upper(),
                "base64": base64.b64encode(data).decode(),
                "bits": bits,
            }
        code = sum((data[bit >> 3] >> (bit & 7) & 1) << place for place, bit in enumerate(slot.bits))
        return {**slot.place, "code": code, "value": self.group.values.get(code, math.nan) / unit}

    def store(self, data: bytearray, slot: Slot, found: Mapping[str, Value], unit: float) -> bool:
        """Put what a template matched into the registers; False if no content of the slot means that."""
        if self.group is None:
            frame = _frame(found, len(data))
            data[:] = frame or data
            return frame is not None
        code = int(found["code"]) if "code" in found else self.group.code_of(float(found["value"]) * unit)
        if code is None or code >> len(slot.bits):
            return False
        for place, bit in enumerate(slot.bits):
            data[bit >> 3] = data[bit >> 3] & ~(1 << (bit & 7)) | (code >> place & 1) << (bit & 7)
        return True


def _frame(found: Mapping[str, Value], size: int) -> bytes | None:
    form, text = next((form, str(found[form])) for form in _FRAME_FORMS if form in found)
    try:
        if form == "bits":
            return int(text, 2).to_bytes(size) if len(text) == 8 * size else None
        data = base64.b64decode(text, validate=True) if form == "base64" else bytes.fromhex(text)
    except ValueError:
        return None
    return data if len(data) == size else None


def _check_precision(command: Command, where: str) -> None:
    """Every value must come back as itself after it has been written out and read."""
    for template, unit in ((command.write, command.unit), (command.reply, command.reply_unit)):
        if template is None or command.group is None or "code" in template.names:
            continue
        for code, value in command.group.values.items():
            text = template.fill({**command.slots[0].place, "value": value / unit})
            found = template.match(text)
            back = None if found is None else command.group.code_of(float(found["value"]) * unit)
            if back != code:
                raise ConfigError(
                    f"{where} writes code {code} as {text!r}, which loses it", "give more digits, or send {code}"
                )


def _command(table: Any, spec: BoardSpec, where: str) -> Command:
    if not isinstance(table, dict) or set(table) - set(_COMMAND_KEYS):
        raise ConfigError(f"{where} has an unknown key", f"its keys are: {', '.join(_COMMAND_KEYS)}")
    per = table.get("per", "element")
    if per not in ("element", "register", "frame"):
        raise ConfigError(f"{where}.per is {per!r}", 'write "element", "register" or "frame"')
    group = None if per == "frame" else spec.slots(str(table.get("field")) if per == "element" else None)
    if per == "element" and group is None:
        raise ConfigError(f"{where}.field is {table.get('field')!r}", "give the name of one of the map's fields")
    place = () if group is None else tuple(group.slots[0].place)
    content = _FRAME_FORMS if group is None else ("code", "value") if group.values else ("code",)
    if ("read" in table) != ("reply" in table):
        raise ConfigError(f"{where} has only one of read and reply", "give both, or neither")
    units = [str(table.get(key, table.get("unit", "s"))) for key in ("unit", "reply_unit")]
    if any(unit not in _UNITS for unit in units):
        raise ConfigError(f"{where} has an unknown unit", f"choose from: {', '.join(_UNITS)}")
    write = Template(table.get("write"), place + content, f"{where}.write")
    read = Template(table["read"], place, f"{where}.read") if "read" in table else None
    reply = Template(table["reply"], place + content, f"{where}.reply") if read else None
    for template in filter(None, (write, reply)):
        if not set(template.names) & set(content):
            raise ConfigError(f"{where} leaves out the content", f"put one of these in braces: {', '.join(content)}")
    command = Command(group, write, read, reply, _UNITS[units[0]], _UNITS[units[1]])
    if "unit" not in table and any("value" in template.names for template in filter(None, (write, reply))):
        raise ConfigError(f"{where} uses {{value}} without a unit", f"add `unit`, one of: {', '.join(_UNITS)}")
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
                raise ConfigError(f"protocol.{key} is {value!r}", f"give it a value like {default!r}, in ASCII")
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
        self.reads_back = all(command.read for command in self.commands)
        if not self.reads_back and any(command.read for command in self.commands):
            raise ConfigError("only some commands have a read-back", "give `read` and `reply` to all, or to none")
