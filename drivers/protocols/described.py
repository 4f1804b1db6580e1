"""The drivers for firmware that cannot be changed: a text or binary protocol that the map describes."""

import logging
import re
import secrets
import time
from collections.abc import Iterator, Mapping
from functools import partial
from typing import ClassVar

from drivers.errors import BadReply, ConfigError, DriverError, LinkLost, NoReply, OffMap, WrongBoard
from drivers.framing.command import Command, Content
from drivers.framing.dialect import BINARY_OPTIONS, TEXT_OPTIONS, Dialect
from drivers.framing.pieces import Value
from drivers.framing.spec import BoardSpec, Slot
from drivers.framing.templates import Template
from drivers.links.link import ATTEMPTS, Link
from drivers.mock.described import DescribedDevice
from drivers.mock.device import Device
from drivers.protocols.base import DirectBoard
from drivers.protocols.replies import ANY_LINE, ReplyReader, shown

Values = Mapping[str, Value]
_CONTENT = ("value", "bytes", "hex", "HEX", "base64", "bits", "list", "preset")
_SETTLE = "protocol.settle_s"
_ECHO_S = 0.01
"""How long a doubled datagram is given to follow the first."""


def _same(name: str, sent: Value, heard: Value) -> bool:
    return str(sent).lower() == str(heard).lower() if name in ("hex", "HEX") else sent == heard


class DescribedBoard(DirectBoard):
    """Nothing is ever sent but the map's commands and, to end a broken line, its terminator."""

    binary: ClassVar[bool]

    def __init__(self, spec: BoardSpec, link: Link) -> None:
        super().__init__(spec, link)
        self._dialect = Dialect(spec, self.binary, link.medium == "http")
        self._reader = ReplyReader(self._dialect, link)
        self.reads_back, self.node = self._dialect.reads_back, spec.node
        self._strangers: list[bytes] = []
        self._agreeing, self._doubts, self._set_up_at = 2, 0, -1
        self._sequence, self._sent_at = secrets.randbelow(256), 0.0
        if spec.serial is not None and not self._dialect.identify:
            hint = "add that to the map, or remove `serial`"
            raise ConfigError("`serial` cannot be checked without protocol.identify", hint)

    def _terminator(self, request: Template) -> bytes:
        """An MQTT message has no line end, unless the map gives it one."""
        implied = self.link.medium == "mqtt" and "write_terminator" not in self.spec.options
        return b"" if implied else request.end

    @property
    def assurance(self) -> str:
        if self.reads_back or self._dialect.ack:
            return super().assurance
        return "NOT verified: the board has no read-back and no acknowledgement; the commands were only sent"

    def mock(self) -> Device:
        dialect = Dialect(self.spec, self.binary)
        return DescribedDevice(dialect, self.spec.size, self.spec.serial or "mock", self.spec.node)

    def _ask(
        self, request: Template, values: Values, expected: Template | None, wait_s: float = 0.0
    ) -> tuple[list[bytes], Values]:
        """One exchange: the replies, and the values that the request really carried."""
        dialect, self._sequence = self._dialect, (self._sequence + 1) % 256
        values = request.with_length(dialect.with_common(values, self._sequence))
        if dialect.pause_s:
            time.sleep(max(0.0, self._sent_at + dialect.pause_s - time.monotonic()))
        try:
            replies = self._exchange(request, values, expected, wait_s)
        except (NoReply, LinkLost) as error:
            if not self._may_take_one_command(error):
                raise
            self.link.one_command = True
            replies = self._exchange_on_trial(request, values, expected, wait_s)
        if expected is None and wait_s and not (dialect.prompt or self._polls):
            time.sleep(wait_s)
        return replies, values

    def _may_take_one_command(self, error: DriverError) -> bool:
        """Whether the server may answer only once on each connection.

        That is never assumed after a greeting, nor where a new connection could lose a set-up or unlatched values.
        """
        is_silent = not getattr(error, "broken_off", b"")
        keeps_state = self._dialect.setup or self._dialect.latch
        return is_silent and self.link.is_second_on_connection and not (keeps_state or self.link.greets)

    def _exchange_on_trial(
        self, request: Template, values: Values, expected: Template | None, wait_s: float
    ) -> list[bytes]:
        """The same exchange on a new connection. If it works there, every command gets a connection of its own."""
        try:
            replies = self._exchange(request, values, expected, wait_s)
        except DriverError:
            self.link.one_command = False
            raise
        message = "%s answers only once on each connection; port = { one_command = true } spares finding that out"
        logging.getLogger("risctl").info(message, self.spec.name)
        return replies

    def _exchange(self, request: Template, values: Values, expected: Template | None, wait_s: float) -> list[bytes]:
        """Send a request, and read what answers it. Some reply is due unless `expected` is None."""
        if self.binary or self._dialect.chatter or (expected and expected.is_raw):
            self.link.drain()
        sent = request.fill(values)
        reply_bytes = len(sent) + 8 * self.spec.size + 128
        self.link.send(sent + self._terminator(request), reply_bytes, wait_s, _SETTLE if wait_s else "")
        try:
            return self._reader.replies(sent, expected, int(values.get("count", 0)))
        finally:
            answered = expected or self.link.medium != "serial"
            self._sent_at = time.monotonic() + (0 if answered else self.link.line.wire_time_s(len(sent) + 2))

    def _match(self, request: Template, values: Values, expected: Template, wait_s: float = 0.0) -> dict[str, Value]:
        """The reply's values. What it repeats of the request must be right: a slot, a node, a sequence number."""
        replies, sent = self._ask(request, values, expected, wait_s)
        own = expected is not self._dialect.ack
        for reply in replies:
            if self._dialect.nak and self._dialect.nak.match(reply) is not None and not (own and expected.match(reply)):
                raise BadReply(
                    f"{self._shown(request.fill(sent))} was refused with {self._shown(reply)}",
                    "check the map's commands and checksum",
                )
            found = expected.match(reply)
            free = ("code", "length", *_CONTENT) if own else ()
            if found is not None and all(
                _same(key, sent.get(key, value), value) for key, value in found.items() if key not in free
            ):
                return found
        hint = "check the map's `reply`" if own else "check the map's commands"
        raise BadReply(f"{self._shown(request.fill(sent))} was answered with {self._shown(replies[0])}", hint)

    def _shown(self, message: bytes) -> str:
        return shown(message, self.binary)

    def _skip_greeting(self) -> None:
        """A server's greeting may be the same as its acknowledgement. Without an identity to ask for, wait it out."""
        if self._dialect.ack and not self.reads_back and self.link.address and not self.link.in_messages:
            self.link.drain(self.link.line.timeout_s / 4)

    def recover(self) -> None:
        if self._dialect.write_terminator and not (self.link.in_messages or self.link.one_command):
            self.link.send(self._dialect.write_terminator)
        super().recover()

    def _stranger(self, reply: bytes, expected: str) -> Exception:
        """One odd answer may be noise; the same one three times is another device."""
        self._strangers.append(reply)
        kind = WrongBoard if self._strangers[-3:] == [reply] * 3 else BadReply
        return kind(f"it calls itself {self._shown(reply)}, without {expected}", "check which device is on which port")

    def _order(self, request: Template, values: Values, wait_s: float = 0.0) -> None:
        """A command that changes the board, and the silence that the map asks for after it."""
        self._acknowledged(request, values, wait_s)
        if silence_s := self._dialect.waits_s.get(request, 0):
            time.sleep(silence_s)

    def _acknowledged(self, request: Template, values: Values, wait_s: float) -> None:
        """Where a stray message could pass for the acknowledgement, that must come more often than strays are due."""
        ack = self._dialect.ack
        if ack is None:
            self._retry(lambda: self._ask(request, values, None, wait_s))
            return
        doubtful = self.link.can_mix_replies and not {"seq", *_CONTENT} & set(ack.names) and not self.reads_back
        acknowledged = 0
        while acknowledged <= (min(self._doubts + self.link.strays, 2) if doubtful else 0):
            fresh = self._retry(lambda: self._match(request, values, ack, wait_s))[1]
            acknowledged, self._doubts = acknowledged + 1, self._doubts + (not fresh)
            if doubtful:
                self.link.drain(_ECHO_S)
        if self.link.medium == "mqtt":  # which may deliver this acknowledgement again, at any time
            self._doubts = max(self._doubts, 1)

    def _writes(self, data: bytes, held: bytes | None) -> Iterator[tuple[Command, Slot]]:
        for command in self._dialect.commands:
            for slot in command.slots:
                if held is None or command.content(held, slot) != command.content(data, slot):
                    yield command, slot

    def _orders(self, data: bytes) -> list[tuple[Template, Values]]:
        """The requests of a whole push, each with its values."""
        dialect = self._dialect
        orders: list[tuple[Template, Values]] = [(order, {}) for order in dialect.setup]
        orders += [
            (command.write, command.values(data, slot, command.unit)) for command, slot in self._writes(data, None)
        ]
        return orders + [(order, {}) for order in dialect.latch]

    def preview(self, data: bytes) -> list[bytes]:
        return [
            request.fill(self._dialect.with_common(values, number % 256)) + self._terminator(request)
            for number, (request, values) in enumerate(self._orders(data))
        ]

    def _set_up(self) -> None:
        for order in self._dialect.setup:
            self._order(order, {})
        self._set_up_at = self.link.openings

    def write_once(self, data: bytes) -> None:
        self._write(data, None)

    def _write(self, data: bytes, held: bytes | None) -> None:
        self._load(data, held)
        self._latch()
        if self._polls and self._dialect.latch:
            *_, (command, slot) = self._writes(data, None if self._dialect.setup else held)
            self._await(command, slot, command.content(data, slot))

    @property
    def _has_latch(self) -> bool:
        return bool(self._dialect.latch)

    def _latch(self) -> None:
        for order in self._dialect.latch:
            self._order(order, {}, self._dialect.settle_s)

    def _load(self, data: bytes, held: bytes | None) -> None:
        """Each command has its own retries. A second try sets up again, and sends only what the first got wrong."""
        dialect = self._dialect
        if dialect.presets and data not in dialect.presets.values():
            raise DriverError("those registers are none of its presets", "push one of the map's presets")
        if held is not None or self._set_up_at != self.link.openings:
            self._set_up()
        for command, slot in self._writes(data, None if dialect.setup else held):
            settle_s = 0 if self._has_latch else dialect.settle_s
            self._order(command.write, command.values(data, slot, command.unit), settle_s)
            if self._polls and not self._has_latch:
                self._await(command, slot, command.content(data, slot))

    @property
    def _polls(self) -> bool:
        """Whether the end of a write is found by asking, since nothing else announces it."""
        return self._dialect.settled_by_read and not (self._dialect.ack or self._dialect.prompt)

    def _await(self, command: Command, slot: Slot, content: Content) -> None:
        assert command.read and command.reply
        deadline = time.monotonic() + self._dialect.settle_s
        while (left_s := deadline - time.monotonic()) > 0:
            found = self._retry(partial(self._match, command.read, slot.place, command.reply, left_s))[0]
            if command.parse(slot, found, command.reply_unit) == content:
                return
            time.sleep(min(0.05, left_s))

    def _read(self, last: bytes | None) -> bytes:
        """Set-up commands may change the cells, so a reader sends them only to a board that does not answer without."""
        try:
            return self._read_slots(last)
        except (NoReply, BadReply):
            if not self._dialect.setup or self._set_up_at == self.link.openings:
                raise
        self.recover()
        self._set_up()
        return self._read_slots(last)

    def _read_slots(self, last: bytes | None) -> bytes:
        data = bytearray(self.spec.size)
        slots = list(self._writes(bytes(data), None))
        for command, slot in slots:
            command.store(data, slot, self._agreed(command, slot, command.content(last, slot) if last else None))
        # A reset half-way would go unseen if all later slots are 0, so an earlier one is asked once more.
        for command, slot in slots[:-1]:
            content = command.content(bytes(data), slot)
            if any(content) if isinstance(content, bytes) else content:
                command.store(data, slot, self._agreed(command, slot, content))
                break
        return bytes(data)

    def _agreed(self, command: Command, slot: Slot, expected: Content | None) -> Content:
        """A slot's content: what the last pass found, or else the same answer several times in a row.

        Replies need have no tags, so a late one shifts all after it; repeating the query outlasts the shift.
        """
        assert command.read and command.reply
        values = {**slot.place, "length": slot.place.get("count", 0)}
        query, answers = self._shown(command.read.fill(self._dialect.with_common(values, 0))), []
        for _ in range(4 * ATTEMPTS):
            answer, fresh = self._retry(partial(self._match, command.read, values, command.reply))
            if self.link.can_mix_replies and "seq" not in answer:
                self.link.drain(_ECHO_S)
            if not fresh:
                self._agreeing = 3
                continue
            answers.append({key: value for key, value in answer.items() if key != "seq"})
            content = command.parse(slot, answer, command.reply_unit)
            if content is not None and len(answers) == 1 and content == expected:
                return content
            if answers[-self._agreeing :] == answers[-1:] * self._agreeing:
                if content is None:
                    message = (
                        f"{query} gives {', '.join(map(str, answers[-1].values()))[:80]}, which is no code of the map"
                    )
                    raise OffMap(message, "push an image first, or check the map's `reply` and units")
                return content
        raise BadReply(f"the answers to {query} keep changing", self.link.cable_hint)


class TextBoard(DescribedBoard):
    known_options, binary = TEXT_OPTIONS, False

    def __init__(self, spec: BoardSpec, link: Link) -> None:
        super().__init__(spec, link)
        link.allow_paths(self._dialect.content_type)

    def identify(self) -> str | None:
        dialect = self._dialect
        if not dialect.identify:
            self._skip_greeting()
            return None
        self.recover()
        reply = self._ask(dialect.identify, {}, ANY_LINE)[0][0]
        serial = rf"(?<![\w.-]){re.escape(self.spec.serial)}(?![\w.-])" if self.spec.serial else ""
        text = reply.decode("latin-1")
        if dialect.identity.lower() in text.lower() and re.search(serial, text, re.IGNORECASE):
            return self.spec.serial
        raise self._stranger(reply, " and ".join(repr(part) for part in (dialect.identity, self.spec.serial) if part))


class BinaryBoard(DescribedBoard):
    known_options, binary = BINARY_OPTIONS, True

    def preview_in_words(self, data: bytes) -> list[str]:
        return [message.hex(" ").upper() for message in self.preview(data)]

    def _check_identity(self, values: Values) -> None:
        dialect, serial = self._dialect, self.spec.serial
        assert dialect.identify and dialect.identity_frame
        reply = self._ask(dialect.identify, values, dialect.identity_frame)[0][0]
        named = serial is None or serial.encode() in reply or serial.replace(" ", "").lower() in reply.hex()
        if dialect.identity_frame.match(reply) is None or not named:
            raise self._stranger(reply, " and ".join(repr(part) for part in (dialect.identity, serial) if part))

    def identify(self) -> str | None:
        if not self._dialect.identify:
            self._skip_greeting()
            return None
        self.recover()
        self._check_identity({})
        return self.spec.serial
