"""A device that speaks whatever text or binary protocol a map describes."""

import time
from collections.abc import Mapping

from drivers.framing.command import Command
from drivers.framing.dialect import Dialect
from drivers.framing.pieces import Value
from drivers.framing.templates import Template
from drivers.mock.device import Device

_GET = b"GET "
_GAP_S = 0.25
"""Without a terminator, a pause this long ends a request that has not made sense."""


class DescribedDevice(Device):
    """It ignores every write until it has had all set-up commands, and everything that is meant for another node."""

    def __init__(self, dialect: Dialect, size: int, serial: str, node: int | None = None) -> None:
        super().__init__(size)
        self._dialect, self.serial, self._node = dialect, serial, node
        requests = list(dialect.requests())
        are_lines = not any(one.is_raw or dialect.write_terminator.decode() in one.text for one in requests)
        self.terminator = dialect.write_terminator if are_lines else b""
        self._longest_raw = max((one.size() or self.longest_request for one in requests if one.is_raw), default=0)
        self._waits_for_latch = bool(dialect.latch)
        self._heard_at = 0.0
        self._forget()

    def _forget(self) -> None:
        self._staged, self._next_chunk = bytearray(self.active), 0
        self._missing_setup = {order.text for order in self._dialect.setup}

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
        for template in self._dialect.requests():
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
        return any(slot.is_named_by(found) and slot.place["count"] == len(content) for slot in command.slots)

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
        for template in self._dialect.requests():
            found = template.match(request)
            if found is None and request.startswith(_GET + b"/"):
                found = template.match(request.removeprefix(_GET))
            if found is not None and found.get("node", self._node) != self._node:
                return b""
            if found is not None and (reply := self._execute(template, found)) is not None:
                return self._framed(request, reply)
        return self._framed(request, b"") if self._node is None else b""

    def _execute(self, template: Template, found: dict[str, Value]) -> bytes | None:
        dialect = self._dialect
        if template is dialect.identify:
            text = f"{dialect.identity},{self.serial}".encode("ascii", "replace") + dialect.read_terminator
            return self._filled(dialect.identity_frame, found) if dialect.binary else text
        for command in dialect.commands:
            if template is command.write or template is command.read:
                return self._access(command, template is command.write, found)
        self._missing_setup.discard(template.text)
        if any(template.text == order.text for order in dialect.latch[-1:]):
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
        if not self._waits_for_latch:
            self._staged[:] = self.active
        if not self._missing_setup:
            command.store(self._staged, slot, content)
        if not self._waits_for_latch:
            self.latch(bytes(self._staged))
        return self._filled(dialect.ack, {**command.values(self.active, slot, command.unit), **found})
