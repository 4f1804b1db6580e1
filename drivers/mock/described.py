"""A device that speaks whatever text or binary protocol a map describes."""

import time
from collections.abc import Mapping

from drivers.framing.binary import BinaryTemplate
from drivers.framing.command import Command
from drivers.framing.dialect import Dialect
from drivers.framing.templates import Template, TextTemplate, Value
from drivers.mock.device import Device

_GAP_S = 0.25
"""Without a terminator, a pause this long ends a request that has not made sense."""


class DescribedDevice(Device):
    """It ignores every write until it has had all set-up commands, and everything that is meant for another node."""

    def __init__(self, dialect: Dialect, size: int, serial: str, node: int | None = None) -> None:
        super().__init__(size)
        self._dialect, self.serial, self._node = dialect, serial, node
        texts = [template.text for template in dialect.requests() if isinstance(template, TextTemplate)]
        several_lines = any(dialect.write_terminator.decode() in text for text in texts)
        self.terminator = b"" if several_lines else dialect.write_terminator
        self._staged, self._missing_setup, self._next_chunk = bytearray(size), set(dialect.setup), 0
        self._heard_at = 0.0
        counts = {slot.place.get("count", 0) for command in dialect.commands for slot in command.slots}
        self._sizes = sorted({t.size(n) for t in dialect.requests() if isinstance(t, BinaryTemplate) for n in counts})

    def reset(self) -> bytes:
        self._staged, self._missing_setup, self._next_chunk = bytearray(len(self._staged)), set(self._dialect.setup), 0
        return super().reset()

    def feed(self, data: bytes) -> bytes:
        """A stream without terminators is cut wherever a whole request stands at its head."""
        if self.terminator:
            return super().feed(data)
        if time.monotonic() > self._heard_at + _GAP_S:
            self._pending.clear()
        self._pending += data
        self._heard_at, replies = time.monotonic(), b""
        while size := self._whole_request():
            request, self._pending = bytes(self._pending[:size]), self._pending[size:]
            replies += self.answer(request.removesuffix(self._dialect.write_terminator))
        if self._pending and (not self._sizes or len(self._pending) >= self._sizes[-1] or self._dialect.ack):
            self._pending.clear()  # damaged, as its checksum or its header shows
            nak = self._dialect.nak
            replies += self._framed(b"", self._filled(nak, {})) if nak and self._node is None else b""
        return replies

    def _whole_request(self) -> int:
        head, end = bytes(self._pending), self._dialect.write_terminator
        for template in self._dialect.requests():
            if isinstance(template, TextTemplate):
                start = 4 * (head.startswith(b"GET /") and template.text.startswith("/"))
                found = template.pattern.match(head.decode("latin-1"), start)
                if found and head[found.end() :].startswith(end):
                    return found.end() + len(end)
            else:
                for size in reversed(self._sizes):
                    if size <= len(head) and self._understood(template, head[:size]):
                        return size
        return 0

    def _understood(self, template: Template, request: bytes) -> bool:
        found = template.match(request)
        if found is None or not isinstance(content := found.get("bytes"), bytes):
            return found is not None
        command = next(command for command in self._dialect.commands if command.write is template)
        return any(slot.is_named_by(found) and slot.place["count"] == len(content) for slot in command.slots)

    def _filled(self, template: Template | None, values: Mapping[str, Value]) -> bytes:
        return template.fill({**dict.fromkeys(template.names, 0), **values}) if template else b""

    def _framed(self, request: bytes, reply: bytes) -> bytes:
        dialect = self._dialect
        lines = [request] * dialect.echo + [reply] * bool(reply)
        return b"".join(line + dialect.read_terminator for line in lines) + dialect.prompt

    def answer(self, request: bytes) -> bytes:
        for template in self._dialect.requests():
            found = template.match(request)
            if found is None and request.startswith(b"GET /"):
                found = template.match(request[4:])
            if found is not None and found.get("node", self._node) != self._node:
                return b""
            if found is not None and (reply := self._execute(template, found)) is not None:
                return self._framed(request, reply)
        return self._framed(request, b"") if self._node is None else b""

    def _execute(self, template: Template, found: dict[str, Value]) -> bytes | None:
        dialect = self._dialect
        if template is dialect.identify:
            text = f"{dialect.identity},{self.serial}".encode("ascii", "replace")
            return self._filled(dialect.identity_frame, found) if dialect.binary else text
        for command in dialect.commands:
            if template is command.write or template is command.read:
                return self._access(command, template is command.write, found)
        self._missing_setup.discard(template)
        if any(template == order for order in dialect.latch[-1:]):
            self.latch(bytes(self._staged))
        return self._filled(dialect.ack, found)

    def _access(self, command: Command, writes: bool, found: dict[str, Value]) -> bytes | None:
        dialect, named = self._dialect, [slot for slot in command.slots if slot.is_named_by(found)]
        if not named:
            return None
        slot = named[self._next_chunk % len(named)]
        if not writes:
            return self._filled(command.reply, found | command.values(self.active, slot, command.reply_unit))
        if (content := command.parse(slot, found, command.unit)) is None:
            return None
        self._next_chunk += len(named) > 1
        if not dialect.latch:
            self._staged[:] = self.active
        if not self._missing_setup:
            command.store(self._staged, slot, content)
        if not dialect.latch:
            self.latch(bytes(self._staged))
        return self._filled(dialect.ack, {**command.values(self.active, slot, command.unit), **found})
