"""The driver for firmware that cannot be changed: a text protocol that the map describes."""

import re
import time
from collections.abc import Callable
from typing import TypeVar

from drivers.errors import BadReply, ConfigError, NoReply, OffMap, WrongBoard
from drivers.framing.dialect import OPTIONS, Command, Content, Dialect
from drivers.framing.spec import BoardSpec, Slot
from drivers.framing.templates import Value
from drivers.links.link import ATTEMPTS, Link
from drivers.mock.device import Device
from drivers.mock.text import TextDevice
from drivers.protocols.base import DirectBoard

T = TypeVar("T")


class TextBoard(DirectBoard):
    known_options = OPTIONS

    def __init__(self, spec: BoardSpec, link: Link) -> None:
        super().__init__(spec, link)
        self._dialect = Dialect(spec)
        self.reads_back = self._dialect.reads_back
        self._strangers: list[list[str]] = []
        self._agreeing = 2
        if spec.serial is not None and not self._dialect.identify:
            raise ConfigError(
                "`serial` cannot be checked without protocol.identify",
                "add that to the map, or remove `serial`",
            )

    @property
    def assurance(self) -> str:
        if self.reads_back or self._dialect.ack:
            return super().assurance
        return "NOT verified: the board has no read-back and no acknowledgement; the commands were only sent"

    def mock(self) -> Device:
        return TextDevice(self._dialect, self.spec.size, self.spec.serial or "mock")

    def _ask(self, command: str, answers: bool, wait_s: float = 0.0) -> list[str]:
        """Send a line; return the lines of the answer, without the echo and the prompt."""
        dialect, sent = self._dialect, command.encode()
        self.link.send(sent + dialect.write_terminator, len(sent) + 8 * self.spec.size + 128, wait_s)
        while dialect.echo and not self.link.read_until(dialect.read_terminator).strip().endswith(sent):
            pass
        text = b""
        if answers:
            while not (text := self.link.read_until(dialect.read_terminator)).strip():
                pass
        if dialect.prompt:
            text += dialect.read_terminator + self.link.read_until(dialect.prompt)
        elif not answers:
            time.sleep(wait_s)
        return [line.strip().decode("latin-1") for line in text.split(dialect.read_terminator)]

    def recover(self) -> None:
        self.link.send(self._dialect.write_terminator)
        super().recover()

    def identify(self) -> str | None:
        dialect = self._dialect
        if not dialect.identify:
            return None
        self.recover()
        lines = self._ask(dialect.identify, True)
        serial = rf"(?<![\w.-]){re.escape(self.spec.serial)}(?![\w.-])" if self.spec.serial else ""
        if dialect.identity.lower() in lines[0].lower() and re.search(serial, lines[0], re.IGNORECASE):
            return self.spec.serial
        self._strangers.append(lines)
        kind = WrongBoard if self._strangers[-3:] == [lines] * 3 else BadReply
        expected = " and ".join(repr(part) for part in (dialect.identity, self.spec.serial) if part)
        raise kind(f"it calls itself {lines[0][:80]!r}, without {expected}", "check which device is on which port")

    def _insist(self, command: str, exchange: Callable[[], T]) -> tuple[T, bool]:
        try:
            return self._retry(exchange)
        except NoReply as error:
            raise NoReply(f"{error} to {command[:60]!r}", f"check the map's commands; {error.hint}") from error

    def _order(self, command: str, wait_s: float = 0.0) -> None:
        def once() -> None:
            lines = self._ask(command, bool(self._dialect.ack), wait_s)
            if self._dialect.ack and self._dialect.ack not in lines:
                raise BadReply(f"{command[:40]!r} was answered with {lines[0][:80]!r}", "check the map's commands")

        self._insist(command, once)

    def write_once(self, data: bytes) -> None:
        self._write(data, None)

    def _write(self, data: bytes, held: bytes | None) -> None:
        """Each command has its own retries, and a second try sends only what the first got wrong."""
        dialect = self._dialect
        for command in dialect.commands:
            for slot in command.slots:
                if held is None or command.content(held, slot) != command.content(data, slot):
                    line = command.write.fill(command.values(data, slot, command.unit))
                    self._order(line, 0 if dialect.latch else dialect.settle_s)
        if dialect.latch:
            self._order(dialect.latch, dialect.settle_s)

    def _read(self, last: bytes | None) -> bytes:
        data = bytearray(self.spec.size)
        slots = [(command, slot) for command in self._dialect.commands for slot in command.slots]
        for command, slot in slots:
            command.store(data, slot, self._agreed(command, slot, command.content(last, slot) if last else None))
        # A reset half-way would go unseen if all later slots are 0, so an earlier one is asked once more.
        for command, slot in slots[:-1]:
            if content := command.content(bytes(data), slot):
                command.store(data, slot, self._agreed(command, slot, content))
                break
        return bytes(data)

    def _agreed(self, command: Command, slot: Slot, expected: Content | None) -> Content:
        """A slot's content: what the last pass found, or else the same answer several times in a row.

        Replies have no tags, so a late one shifts all after it; repeating the query outlasts the shift.
        """
        assert command.read is not None
        query, answers = command.read.fill(slot.place), []
        for _ in range(4 * ATTEMPTS):
            answer, fresh = self._insist(query, lambda: self._answer(command, slot, query))
            if not fresh:
                self._agreeing = 3
                continue
            answers.append(answer)
            content = command.parse(slot, answers[-1], command.reply_unit, self.spec.size)
            if content is not None and len(answers) == 1 and content == expected:
                return content
            if answers[-self._agreeing :] == answers[-1:] * self._agreeing:
                if content is None:
                    message = (
                        f"{query!r} gives {', '.join(map(str, answers[-1].values()))[:80]}, which is no code of the map"
                    )
                    raise OffMap(message, "push an image first, or check the map's `reply` and units")
                return content
        raise BadReply(f"the answers to {query!r} keep changing", "check the cable")

    def _answer(self, command: Command, slot: Slot, query: str) -> dict[str, Value]:
        assert command.reply is not None
        lines = self._ask(query, True)
        for found in filter(None, map(command.reply.match, lines)):
            if slot.is_named_by(found):
                return found
        raise BadReply(f"{query!r} was answered with {lines[0][:80]!r}", "check the map's `reply`")
