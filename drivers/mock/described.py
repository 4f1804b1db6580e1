"""A device that speaks whatever text or binary protocol a map describes."""

import time
from collections.abc import Callable, Mapping
from functools import lru_cache, partial

from drivers.framing.command import Command, Content
from drivers.framing.dialect import Dialect
from drivers.framing.parts import chip_of
from drivers.framing.pieces import Value
from drivers.framing.spec import Slot
from drivers.framing.templates import REMEMBERED, SHORT, Template
from drivers.mock.device import Device

_GET = b"GET "
_GAP_S = 0.25
"""Without a terminator, a pause this long ends a request that has not made sense."""


class DescribedDevice(Device):
    """It ignores every write until it has had all set-up commands, and everything that is meant for another node."""

    def __init__(self, dialect: Dialect, size: int, serial: str, node: int | None = None) -> None:
        super().__init__(size)
        self._dialect, self.serial, self._node = dialect, serial, node
        self._part_of = {template: part for part, template in dialect.requests()}
        requests = list(self._part_of)
        are_lines = not any(one.is_raw or dialect.write_terminator.decode() in one.text for one in requests)
        self.terminator = dialect.write_terminator if are_lines else b""
        self._longest_raw = max((one.size() or self.longest_request for one in requests if one.is_raw), default=0)
        self._waits_for_latch = bool(dialect.latch)
        self._heard_at = 0.0
        self._known_meaning = lru_cache(REMEMBERED)(self._meaning)
        self._forget()

    def _forget(self) -> None:
        self._staged, self._next_chunk = bytearray(self.active), 0
        self._missing_setup = {(order.text, chip_of(chip)) for order, chip in self._dialect.setup}

    def reset(self) -> bytes:
        boot_text = super().reset()
        self._forget()
        return boot_text

    def feed(self, data: bytes) -> bytes:
        """A stream without terminators is cut wherever a whole request stands at its head."""
        if self.terminator:
            return super().feed(data)
        if time.monotonic() > self._heard_at + _GAP_S:
            self._pending.clear()
        self._pending += data
        self._heard_at, replies = time.monotonic(), b""
        while request := self._take_request():
            replies += self.answer(request)
        if self._pending and (len(self._pending) >= self._longest_raw or self._dialect.ack):
            self._pending.clear()  # damaged, as its checksum or its header shows
            nak = self._dialect.nak
            replies += self._framed(b"", self._filled(nak, {})) if nak and self._node is None else b""
        return replies

    def _take_request(self) -> bytes:
        """The whole request at the head of what has come, without its terminator; or nothing."""
        head = bytes(self._pending)
        for template in self._part_of:
            start = len(_GET) if head.startswith(_GET + b"/") and template.text.startswith("/") else 0
            for end in (start + length for length in template.lengths_at_head(head[start:])):
                if head[end:].startswith(template.end) and self._understood(template, head[start:end]):
                    del self._pending[: end + len(template.end)]
                    return head[:end]
        return b""

    def _understood(self, template: Template, request: bytes) -> bool:
        found = template.match(request)
        if found is None or not isinstance(content := found.get("bytes"), bytes):
            return found is not None
        command = next(command for command in self._dialect.commands if command.write is template)
        return any(slot.place["count"] == len(content) for slot in command.slots_named_by(found))

    def _filled(self, template: Template | None, values: Mapping[str, Value]) -> bytes:
        """A reply as it goes on the wire, with its terminator unless it is raw."""
        if template is None:
            return b""
        end = b"" if template.is_raw else self._dialect.read_terminator
        return template.fill({**dict.fromkeys(template.names, 0), **values}) + end

    def _framed(self, request: bytes, reply: bytes) -> bytes:
        dialect = self._dialect
        return (request + dialect.read_terminator if dialect.echo else b"") + reply + dialect.prompt

    def answer(self, request: bytes) -> bytes:
        return (self._known_meaning if len(request) <= SHORT else self._meaning)(request)()

    def _meaning(self, request: bytes) -> Callable[[], bytes]:
        """A function that carries the request out, and gives all that goes on the wire in reply."""
        for template in self._part_of:
            found = template.match(request)
            if found is None and request.startswith(_GET + b"/"):
                found = template.match(request.removeprefix(_GET))
            if found is not None and found.get("node", self._node) != self._node:
                return bytes
            if found is not None and (action := self._action(template, found)):
                return lambda: self._framed(request, action())
        return partial(self._framed, request, b"") if self._node is None else bytes

    def _action(self, template: Template, found: Mapping[str, Value]) -> Callable[[], bytes] | None:
        """What carries out a request that fits a template; None if it names no slot, chip or code of this device."""
        part = self._part_of[template]
        for command in part.commands:
            if template is command.write or template is command.read:
                if not (named := command.slots_named_by(found)):
                    return None
                if template is command.read:
                    return lambda: self._filled(
                        command.reply, {**found, **command.values(self.active, named[0], command.reply_unit)}
                    )
                contents = [(slot, command.parse(slot, found, command.unit)) for slot in named]
                is_valid = any(content is not None for _, content in contents)
                return partial(self._write, command, contents, found) if is_valid else None
        chips = [chip for chip in part.hearers(template) if all(found.get(key, at) == at for key, at in chip.items())]
        if not chips:
            return None
        if template is part.identify:
            return partial(self._identity, part.identity, part.identity_frame, found)
        for status in (status for status in part.status if template is status.read):
            return partial(self._filled, status.reply, {**found, "code": status.good})
        return partial(self._obey, template.text, chip_of(chips[0]), found)

    def _identity(self, identity: str, frame: Template | None, found: Mapping[str, Value]) -> bytes:
        text = f"{identity},{self.serial}".encode("ascii", "replace") + self._dialect.read_terminator
        return self._filled(frame, found) if frame else text

    def _obey(self, text: str, chip: tuple[object, object], found: Mapping[str, Value]) -> bytes:
        self._missing_setup.discard((text, chip))
        if any((text, chip) == (order.text, chip_of(place)) for order, place in self._dialect.latch[-1:]):
            self.latch(bytes(self._staged))
        return self._filled(self._dialect.ack, found)

    def _write(
        self, command: Command, contents: list[tuple[Slot, Content | None]], found: Mapping[str, Value]
    ) -> bytes:
        """Chunks that do not say where they go are taken in turn."""
        slot, content = contents[self._next_chunk % len(contents)]
        if content is None:
            return b""
        self._next_chunk += len(contents) > 1
        if not self._waits_for_latch:
            self._staged[:] = self.active
        if not self._missing_setup:
            command.store(self._staged, slot, content)
        if not self._waits_for_latch:
            self.latch(bytes(self._staged))
        ack = self._dialect.ack
        return self._filled(
            ack, {**command.values(self.active, slot, command.unit), **found} if ack and ack.names else {}
        )
