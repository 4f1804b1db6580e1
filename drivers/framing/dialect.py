"""A text or binary protocol as a map describes it (docs/commands.md), shared by its driver and its mock."""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

from drivers.errors import ConfigError
from drivers.framing.command import TEXT_FORMS, Command
from drivers.framing.parts import Part, Status, chip_count, needs_own_selects, on_selects, tells_apart
from drivers.framing.pieces import Value
from drivers.framing.spec import BoardSpec, Slot, SlotGroup
from drivers.framing.spelling import with_other_braces_doubled
from drivers.framing.templates import Template

_OF_ANY_PART = frozenset({"identify", "identity", "setup", "latch", "status"})
PART_OPTIONS = _OF_ANY_PART | {"wake", "mute", "per_select"}
"""The options that each kind of chip on an SPI bus has for itself."""
BINARY_OPTIONS = _OF_ANY_PART | {"echo", "ack", "nak", "settle_s", "settled_by_read", "pause_s", "command"}
TEXT_OPTIONS = BINARY_OPTIONS | {"write_terminator", "read_terminator", "prompt", "chatter", "content_type", "presets"}
_COMMAND_KEYS = ("per", "field", "chunk", "write", "read", "reply", "unit", "reply_unit", "wait_s")
_STATUS_KEYS = ("read", "reply", "good", "mask", "fault", "hint")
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


def _check_keys(table: object, keys: Sequence[str], where: str) -> None:
    if not isinstance(table, dict) or set(table) - set(keys):
        raise ConfigError(f"{where} has an unknown key", f"its keys are: {', '.join(keys)}")


def _chunks(spec: BoardSpec, chunk: object, only_named: bool, where: str) -> tuple[Slot, ...]:
    """The pieces of a frame. With `only_named`, each is cut down to the runs of registers that fields lie in."""
    if type(chunk) is not int or chunk < 1 or chunk % spec.word_bytes:
        raise ConfigError(f"{where}.chunk is {chunk!r}", "give the bytes of a frame, as a whole number of registers")
    spans = [(at, min(chunk, spec.size - at)) for at in range(0, spec.size, chunk)]
    if only_named and len(spans) > 1 and (registers := spec.slots(None)):
        size, offsets = spec.word_bytes, enumerate(slot.place["index"] * spec.word_bytes for slot in registers.slots)
        runs = (list(run) for _, run in itertools.groupby(offsets, lambda at: (at[1] // chunk, at[1] - at[0] * size)))
        spans = [(run[0][1], len(run) * size) for run in runs]
    return tuple(
        Slot((), {"index": n, "offset": at, "address": spec.origin + at // spec.word_bytes, "count": count})
        for n, (at, count) in enumerate(spans)
    )


class Dialect:
    """The checked options of a described protocol.

    A `binary` one spells its templates in hexadecimal. With `in_url`, values in a request's path are quoted.
    """

    def __init__(self, spec: BoardSpec, binary: bool = False, in_url: bool = False) -> None:
        self._spec, self.binary, self._in_url = spec, binary, in_url
        self._hears = spec.spi is None or spec.spi.has_miso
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
        self.ack, self.nak = (self._answer(self.option(key, ""), f"protocol.{key}") for key in ("ack", "nak"))
        tables = enumerate(self.option("command", []), 1)
        self.parts = self._parts({f"protocol.command[{n}]": table for n, table in tables})
        self.commands = [command for part in self.parts for command in part.commands]
        self.setup = [order for part in self.parts for order in part.orders(part.setup)]
        self.latch = [order for part in self.parts for order in part.orders(part.latch)]
        self.reads_back = all(command.read for command in self.commands)
        self._check_whole()

    def option(self, key: str, default: Any, table: Mapping[str, Any] | None = None, where: str = "protocol") -> Any:
        """A key of the protocol, or of a `table` within it, whose value must be of the same kind as the default."""
        value = (self._spec.options if table is None else table).get(key, default)
        kind = (int, float) if isinstance(default, float) else type(default)
        if not isinstance(value, kind) or (isinstance(value, str) and not value.isascii()):
            wanted = {
                str: "ASCII text in quotes",
                bool: "true or false",
                float: "a number of seconds",
                int: "a whole number",
                list: "a list, or [[tables]]",
            }
            raise ConfigError(f"{where}.{key} is {value!r}", f"give {wanted[type(default)]}")
        if isinstance(value, str) and re.search(r"\\[rn]", value):
            raise ConfigError(f"{where}.{key} holds a backslash, not a line end", 'use double quotes: "\\r\\n"')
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

    def _parts(self, tables: Mapping[str, Any]) -> list[Part]:
        """The kinds of chip, each with the commands of its fields. `tables` are the commands, by where they stand."""
        commands = {where: self._command(table, where) for where, table in tables.items()}
        if not commands:
            raise ConfigError("the protocol is incomplete", "give at least one [[protocol.command]]")
        if not (listed := self.option("part", [])):
            return [self._part("", self._spec.options, "protocol", commands, 0)]
        for key in sorted(PART_OPTIONS & set(self._spec.options)):
            raise ConfigError(f"protocol.{key} belongs to no part", "move it into each [[protocol.part]] that needs it")
        parts: list[Part] = []
        for number, table in enumerate(listed, 1):
            where = f"protocol.part[{number}]"
            _check_keys(table, ["name", "fields", *sorted(PART_OPTIONS)], where)
            fields = self.option("fields", [], table, where)
            own = {at: commands.pop(at) for at, command in list(commands.items()) if command.field_name in fields}
            if not own or any(name not in [command.field_name for command in own.values()] for name in fields):
                hint = "list fields that have a [[protocol.command]], and that no other part lists"
                raise ConfigError(f"{where}.fields is {fields!r}", hint)
            first_select = parts[-1].chips[-1]["select"] + 1 if parts else 0
            parts.append(
                self._part(self.option("name", f"part {number}", table, where), table, where, own, first_select)
            )
        for where in commands:
            raise ConfigError(f"{where} belongs to no part", "list its field in the `fields` of a [[protocol.part]]")
        return parts

    def _part(
        self, name: str, table: Mapping[str, Any], where: str, commands: Mapping[str, Command], first_select: int
    ) -> Part:
        if wiring := self._spec.spi:
            own_selects = needs_own_selects(list(commands.values())) or (wiring.lists_selects and not name)
            if own_selects and not name and len({chip_count(command) for command in commands.values()}) > 1:
                hint = "give each kind of chip a [[protocol.part]] with its `fields`, and so chip selects of its own"
                raise ConfigError("its fields lie on different numbers of chips, which all count from 0", hint)
            commands = {
                at: on_selects(command, first_select, table.get("per_select"), own_selects)
                for at, command in commands.items()
            }
        for at, command in commands.items():
            self._check_command(command, at)
        setup, latch, wake, mute, identify = (
            self._orders(key, table, where) for key in ("setup", "latch", "wake", "mute", "identify")
        )
        identity = self.option("identity", "", table, where)
        if identity and not identify:
            raise ConfigError(f"{where}.identity would never be checked", 'add the query, such as identify = "*IDN?"')
        if self.binary and identify and not identity:
            raise ConfigError(f"{where}.identify has no `identity`", "add the reply; ?? stands for any byte")
        if mute and not wake:
            raise ConfigError(f"{where}.mute would never be undone", "add `wake`, which lets a chip answer again")
        statuses = enumerate(self.option("status", [], table, where), 1)
        status = [self._status(entry, f"{where}.status[{n}]") for n, entry in statuses]
        frame = self._answer(identity, f"{where}.identity") if self.binary else None
        if not self._hears:
            status, identify = [], []
        query = identify[0] if identify else None
        return Part(name, list(commands.values()), setup, latch, wake, mute, status, query, identity, frame)

    def _orders(self, key: str, table: Mapping[str, Any], where: str) -> list[Template]:
        """Commands that carry no slot: one, or a list of them."""
        given = table.get(key) or []
        listed = given if isinstance(given, list) else [self.option(key, "", table, where)] if given else []
        if key == "identify" and len(listed) > 1:  # one query of several lines or transfers
            listed = [listed]
        names = () if key == "identify" and not self._spec.spi else ("chip",)
        templates, where = [], f"{where}.{key}"
        for entry in listed:
            order = entry if isinstance(entry, dict) and entry.keys() <= {"send", "wait_s"} else {"send": entry}
            text = order.get("send")
            if isinstance(text, str) and not self.binary:
                text = with_other_braces_doubled(text, (*names, *_COMMON))
            templates.append(self._waiting(self._template(text, names, where), order, where))
        return templates

    def _status(self, table: Any, where: str) -> Status:
        _check_keys(table, _STATUS_KEYS, where)
        read = self._template(table.get("read"), ["chip"], f"{where}.read")
        reply = self._template(table.get("reply"), ["chip", "code"], f"{where}.reply", is_reply=True)
        mask, good = self.option("mask", -1, table, where), self.option("good", -1, table, where)
        if "code" not in reply.names or good < 0 or good & ~mask:
            hint = "put {code} in its `reply`, and give as `good` what the bits `mask` of that code then are"
            raise ConfigError(f"{where} does not say what a board with its outputs on answers", hint)
        fault = str(table.get("fault", f"{where} says so"))
        return Status(read, reply, mask, good, fault, str(table.get("hint", "push again, and check the board's power")))

    def _waiting(self, template: Template, table: Mapping[str, Any], where: str) -> Template:
        wait_s = table.get("wait_s", 0)
        if type(wait_s) not in (int, float) or not 0 <= wait_s <= 600:
            raise ConfigError(f"{where}.wait_s is {wait_s!r}", "give a number of seconds, up to 600")
        self.waits_s[template] = wait_s
        return template

    def _answer(self, text: str, where: str) -> Template | None:
        """A reply that may repeat what its request said."""
        names = (*_PLACES, "code", *TEXT_FORMS, "preset")
        if not self.binary:
            text = with_other_braces_doubled(text, (*names, *_COMMON))
        return self._template(text, names, where, is_reply=True) if text and self._hears else None

    def _command(self, table: Any, where: str) -> Command:
        _check_keys(table, _COMMAND_KEYS, where)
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
        is_addressed = bool(re.search(r"\{ *address", str(table.get("write"))))
        slots = _chunks(spec, table.get("chunk", spec.size), is_addressed, where) if group is None else group.slots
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
        if not self._hears:
            read = reply = None
        return Command(group, slots, write, read, reply, unit, reply_unit, self.presets, table.get("field"))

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
        if tells_apart(command, [*template.names, "select"]):
            return
        place = [name for name in command.slots[0].place if name != "select"]
        if command.group is not None or template is not command.write or set(template.names) & set(place):
            hint = f"put in braces some of: {', '.join(place)}"
            raise ConfigError(f"{where} is the same command for several slots", hint)
        if self.ack or command.read:  # chunks that are simply sent in order
            hint = "put {offset} or {index} in it"
            raise ConfigError(f"{where}: a chunk that does not say where it goes could not be sent again", hint)

    def requests(self) -> Iterator[tuple[Part, Template]]:
        for part in self.parts:
            yield from ((part, template) for template in part.slotless_requests())
            for command in part.commands:
                yield from ((part, template) for template in filter(None, (command.write, command.read)))

    def _check_whole(self) -> None:
        spec = self._spec
        if not (0 <= self.settle_s <= 600 and 0 <= self.pause_s <= 60):
            raise ConfigError("a wait of the protocol is out of range", "give settle_s up to 600, and pause_s up to 60")
        sent = {command.field_name for command in self.commands}
        for name in (name for name in spec.fields if name not in sent and None not in sent):
            raise ConfigError(f"no command sends the field {name!r}", "add a [[protocol.command]] for it")
        if not self.reads_back and (self.settled_by_read or any(command.read for command in self.commands)):
            raise ConfigError("only some commands have a read-back", "give `read` and `reply` to all, or to none")
        addressed = all("node" in command.write.names for command in self.commands)
        if addressed != (spec.node is not None) or any("node" in t.names and not addressed for _, t in self.requests()):
            message = (
                "its commands have a {node}, but the board has none"
                if spec.node is None
                else "`node` would not be sent"
            )
            raise ConfigError(message, "give the board a `node`, and put {node} in every write")
        for part in self.parts:
            for template, chip in part.orders(list(part.slotless_requests())):
                template.fill(self.with_common(chip, 255))

    def with_common(self, values: Mapping[str, Value], sequence: int) -> dict[str, Value]:
        return {"length": 0, **values, "node": self._spec.node or 0, "seq": sequence}
