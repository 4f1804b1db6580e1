"""A text or binary protocol as a map describes it (docs/commands.md), shared by its driver and its mock."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any

from drivers.errors import ConfigError
from drivers.framing.command import TEXT_FORMS, Command
from drivers.framing.pieces import Value
from drivers.framing.spec import BoardSpec, Slot, SlotGroup
from drivers.framing.spelling import with_other_braces_doubled
from drivers.framing.templates import Template

BINARY_OPTIONS = frozenset(
    {
        "echo",
        "identify",
        "identity",
        "setup",
        "ack",
        "nak",
        "latch",
        "settle_s",
        "settled_by_read",
        "pause_s",
        "command",
    }
)
TEXT_OPTIONS = BINARY_OPTIONS | {"write_terminator", "read_terminator", "prompt", "chatter", "content_type", "presets"}
_COMMAND_KEYS = ("per", "field", "chunk", "write", "read", "reply", "unit", "reply_unit", "wait_s")
_PLACES = ("index", "row", "col", "index1", "row1", "col1", "address", "chip", "channel", "offset", "count")
_COMMON = ("node", "seq", "length")
"""The fields that any command may hold."""
_UNITS = {
    "s": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15},
    "rad": {"deg": math.pi / 180, "rad": 1.0},
    "dB": {"dB": 1.0},
    "linear": {"linear": 1.0},
}


@lru_cache(maxsize=16)
def _lost_code(text: str, hexadecimal: bool, unit: float, values: tuple[tuple[int, float], ...]) -> int | None:
    """A code whose value does not come back as itself once it has been written out and read."""
    template = Template(text, (*_PLACES, *_COMMON, "value"), "", hexadecimal=hexadecimal, is_reply=True)
    group, place = SlotGroup((), dict(values)), dict.fromkeys(template.names, 0)
    for code, value in values:
        found = template.match(template.fill({**place, "value": value / unit}))
        if found is None or group.code_of(float(found["value"]) * unit) != code:
            return code
    return None


def _chunks(spec: BoardSpec, chunk: object, where: str) -> tuple[Slot, ...]:
    if type(chunk) is not int or chunk < 1 or chunk % spec.word_bytes:
        raise ConfigError(f"{where}.chunk is {chunk!r}", "give the bytes of a frame, as a whole number of registers")
    return tuple(
        Slot(
            (),
            {
                "index": n,
                "offset": at,
                "address": spec.origin + at // spec.word_bytes,
                "count": min(chunk, spec.size - at),
            },
        )
        for n, at in enumerate(range(0, spec.size, chunk))
    )


class Dialect:
    """The checked options of a described protocol.

    A `binary` one spells its templates in hexadecimal. With `in_url`, values in a request's path are quoted.
    """

    def __init__(self, spec: BoardSpec, binary: bool = False, in_url: bool = False) -> None:
        self._spec, self.binary, self._in_url = spec, binary, in_url
        self.needs_chip_select = False
        """Whether some command is the same for several chips, so that only their chip selects tell them apart."""
        self.write_terminator: bytes = self.option("write_terminator", "" if binary else "\n").encode()
        self.read_terminator: bytes = self.option("read_terminator", self.write_terminator.decode()).encode()
        self.prompt: bytes = self.option("prompt", "").encode()
        self.chatter: bool = self.option("chatter", False)
        self.content_type: str = self.option("content_type", "")
        self.presets = {name: bytes.fromhex(data) for name, data in spec.options.get("presets", {}).items()}
        self.waits_s: dict[Template, float] = {}
        """The silence that follows single commands, after their acknowledgement if they have one."""
        self.echo: bool = self.option("echo", False)
        self.settled_by_read: bool = self.option("settled_by_read", False)
        self.settle_s: float = self.option("settle_s", 0.0)
        self.pause_s: float = self.option("pause_s", 0.0)
        self.identity: str = self.option("identity", "")
        self.setup, self.latch, identify = (self._orders(key) for key in ("setup", "latch", "identify"))
        self.identify = identify[0] if identify else None
        self.ack, self.nak = (self._answer(key) for key in ("ack", "nak"))
        self.identity_frame = self._answer("identity") if binary else None
        tables = self.option("command", [])
        self.commands = [self._command(table, f"protocol.command[{n}]") for n, table in enumerate(tables, 1)]
        self.reads_back = all(command.read for command in self.commands)
        self._check_whole(tables)

    def option(self, key: str, default: Any) -> Any:
        value = self._spec.options.get(key, default)
        kind = (int, float) if isinstance(default, float) else type(default)
        if not isinstance(value, kind) or (isinstance(value, str) and not value.isascii()):
            wanted = {
                str: "ASCII text in quotes",
                bool: "true or false",
                float: "a number of seconds",
                list: "[[tables]]",
            }
            raise ConfigError(f"protocol.{key} is {value!r}", f"give {wanted[type(default)]}")
        if isinstance(value, str) and re.search(r"\\[rn]", value):
            raise ConfigError(f"protocol.{key} holds a backslash, not a line end", 'use double quotes: "\\r\\n"')
        return value

    def _template(
        self, text: object, names: Collection[str], where: str, is_reply: bool = False, slots: Collection[Slot] = ()
    ) -> Template:
        """A list stands for several lines, or several SPI transfers."""
        if isinstance(text, list) and all(isinstance(line, str) for line in text):
            end = self.read_terminator if is_reply else self.write_terminator
            text = (" | " if self.binary else end.decode() or "\r\n").join(text)
        return Template(
            text,
            [*names, *_COMMON],
            where,
            hexadecimal=self.binary,
            is_reply=is_reply,
            content_sizes={slot.place["count"] for slot in slots if "count" in slot.place},
            end=self.write_terminator,
            in_url=self._in_url and not is_reply and bool(re.match(r"((GET|POST|PUT) )?/", str(text))),
        )

    def _orders(self, key: str) -> list[Template]:
        """Commands that carry no slot: one, or a list of them."""
        given = self._spec.options.get(key) or []
        listed = given if isinstance(given, list) else [self.option(key, "")] if given else []
        if key == "identify" and len(listed) > 1:  # one query of several lines or transfers
            listed = [listed]
        templates = []
        for entry in listed:
            table = entry if isinstance(entry, dict) and entry.keys() <= {"send", "wait_s"} else {"send": entry}
            text = table.get("send")
            plain = text if self.binary or not isinstance(text, str) else with_other_braces_doubled(text, _COMMON)
            templates.append(self._waiting(self._template(plain, (), f"protocol.{key}"), table, f"protocol.{key}"))
        return templates

    def _waiting(self, template: Template, table: Mapping[str, Any], where: str) -> Template:
        wait_s = table.get("wait_s", 0)
        if type(wait_s) not in (int, float) or not 0 <= wait_s <= 600:
            raise ConfigError(f"{where}.wait_s is {wait_s!r}", "give a number of seconds, up to 600")
        self.waits_s[template] = wait_s
        return template

    def _answer(self, key: str) -> Template | None:
        """A reply that may repeat what its request said."""
        names, text = (*_PLACES, "code", *TEXT_FORMS, "preset"), self.option(key, "")
        if not self.binary:
            text = with_other_braces_doubled(text, (*names, *_COMMON))
        return self._template(text, names, f"protocol.{key}", is_reply=True) if text else None

    def _command(self, table: Any, where: str) -> Command:
        if not isinstance(table, dict) or set(table) - set(_COMMAND_KEYS):
            raise ConfigError(f"{where} has an unknown key", f"its keys are: {', '.join(_COMMAND_KEYS)}")
        spec, per = self._spec, table.get("per", "element")
        if per not in ("element", "register", "frame") or ("chunk" in table and per != "frame"):
            raise ConfigError(
                f"{where}.per is {per!r}", 'write "element", "register" or "frame"; only a frame has chunks'
            )
        group = None if per == "frame" else spec.slots(str(table.get("field")) if per == "element" else None)
        if (per == "element" and group is None) or (per != "element" and "field" in table):
            hint = "name one of the map's fields, in a command per element only"
            raise ConfigError(f"{where}.field is {table.get('field')!r}", hint)
        if ("read" in table) != ("reply" in table):
            raise ConfigError(f"{where} has only one of read and reply", "give both, or neither")
        slots = _chunks(spec, table.get("chunk", spec.size), where) if group is None else group.slots
        place: tuple[str, ...] = tuple(slots[0].place)
        content: tuple[str, ...] = ("preset",) if self.presets and not self.binary else ("bytes", *TEXT_FORMS)
        if self.presets and (per != "frame" or "chunk" in table):
            raise ConfigError(f"{where} does not send a preset", 'write per = "frame", with {preset} in `write`')
        if group is not None:
            content = ("code", "value") if group.values else ("code",)
        write = self._template(table.get("write"), place + content, f"{where}.write", slots=slots)
        self._waiting(write, table, where)
        read = self._template(table["read"], place, f"{where}.read") if "read" in table else None
        reply = self._template(table["reply"], place + content, f"{where}.reply", True, slots) if read else None
        for template in filter(None, (write, reply)):
            if not set(template.names) & set(content):
                raise ConfigError(
                    f"{where} leaves out the content", f"put one of these in braces: {', '.join(content)}"
                )
        unit, reply_unit = self._units(table, group, (write, reply), where)
        command = Command(group, slots, write, read, reply, unit, reply_unit, self.presets)
        self._check_command(command, where)
        return command

    @staticmethod
    def _units(
        table: Mapping[str, Any], group: SlotGroup | None, templates: Collection[Template | None], where: str
    ) -> list[float]:
        if not any("value" in template.names for template in filter(None, templates)):
            return [1.0, 1.0]
        scales = _UNITS.get(group.unit if group else "", {})
        names = [str(table.get(key, table.get("unit"))) for key in ("unit", "reply_unit")]
        if not set(names) <= set(scales):
            hint = f"set `unit` to one of: {', '.join(scales)}"
            raise ConfigError(f"{where} uses {{value}} without a unit that suits its field", hint)
        return [scales[name] for name in names]

    def _check_command(self, command: Command, where: str) -> None:
        for template, unit in ((command.write, command.unit), (command.reply, command.reply_unit)):
            if template and command.group and "code" not in template.names:
                values = tuple(command.group.values.items())
                if (code := _lost_code(template.text, self.binary, unit, values)) is not None:
                    raise ConfigError(
                        f"{where} cannot tell code {code} from another", "give more digits, or send {code}"
                    )
        for template in filter(None, (command.write, command.read)):
            self._check_slots_differ(command, template, where)
        # With every bit set, a number that is too wide for its bytes is found now, and not half-way through a push.
        ones = b"\xff" * self._spec.size
        for template in (one for one in (command.write, command.read, command.reply) if one and one.is_raw):
            for slot in command.slots:
                frame = template.fill(self.with_common(command.values(ones, slot, 1.0), 255))
                carried = (template.match(frame) or {}).get("bytes")
                if "bytes" in template.names and not self._in_url and carried != command.content(ones, slot):
                    raise ConfigError(f"{where} leaves out some of the registers", "let its slices cover them all")

    def _check_slots_differ(self, command: Command, template: Template, where: str) -> None:
        """The board must be able to tell which slot a request is for."""
        place = command.slots[0].place
        named = [name for name in template.names if name in place]

        def tells_apart(names: list[str]) -> bool:
            return len({tuple(slot.place[name] for name in names) for slot in command.slots}) == len(command.slots)

        if tells_apart(named):
            return
        if self._spec.spi and "chip" in place and tells_apart([*named, "chip"]):
            self.needs_chip_select = True
        elif command.group is not None or template is not command.write or named:
            hint = f"put in braces some of: {', '.join(place)}"
            raise ConfigError(f"{where} is the same command for several slots", hint)
        elif self.ack or command.read:  # chunks that are simply sent in order
            hint = "put {offset} or {index} in it"
            raise ConfigError(f"{where}: a chunk that does not say where it goes could not be sent again", hint)

    def chip_of(self, place: Mapping[str, Value]) -> int | None:
        """The chip that a slot lies on; each chunk of a frame counts as one. None for a command without a slot."""
        if "chip" in place:
            return int(place["chip"])
        return int(place["index"]) if "offset" in place else 0 if "index" in place else None

    def on_chip(self, chip: int) -> dict[str, Value]:
        """What a chip select says of the place of a slot."""
        return {"index" if all(command.group is None for command in self.commands) else "chip": chip}

    @property
    def chip_count(self) -> int:
        return 1 + max(self.chip_of(slot.place) or 0 for command in self.commands for slot in command.slots)

    def requests(self) -> Iterator[Template]:
        yield from filter(None, (self.identify, *self.setup, *self.latch))
        for command in self.commands:
            yield from filter(None, (command.write, command.read))

    def _check_whole(self, tables: list[Any]) -> None:
        spec = self._spec
        if not (self.commands and 0 <= self.settle_s <= 600 and 0 <= self.pause_s <= 60):
            hint = "give at least one [[protocol.command]], settle_s from 0 to 600, and pause_s from 0 to 60"
            raise ConfigError("the protocol is incomplete", hint)
        sent = {table.get("field") if table.get("per", "element") == "element" else None for table in tables}
        for name in (name for name in spec.fields if name not in sent and None not in sent):
            raise ConfigError(f"no command sends the field {name!r}", "add a [[protocol.command]] for it")
        if self.identity and not self.identify:
            raise ConfigError("protocol.identity would never be checked", 'add the query, such as identify = "*IDN?"')
        if self.binary and self.identify and not self.identity:
            raise ConfigError("protocol.identify has no `identity`", "add the reply; ?? stands for any byte")
        if not self.reads_back and (self.settled_by_read or any(command.read for command in self.commands)):
            raise ConfigError("only some commands have a read-back", "give `read` and `reply` to all, or to none")
        addressed = all("node" in command.write.names for command in self.commands)
        if addressed != (spec.node is not None) or any("node" in t.names and not addressed for t in self.requests()):
            message = (
                "its commands have a {node}, but the board has none"
                if spec.node is None
                else "`node` would not be sent"
            )
            raise ConfigError(message, "give the board a `node`, and put {node} in every write")
        for template in (*self.setup, *self.latch, *filter(None, [self.identify])):
            template.fill(self.with_common({}, 255))

    def with_common(self, values: Mapping[str, Value], sequence: int) -> dict[str, Value]:
        return {"length": 0, **values, "node": self._spec.node or 0, "seq": sequence}
