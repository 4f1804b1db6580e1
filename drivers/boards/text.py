"""The driver for firmware that cannot be changed: a text protocol that the map describes."""

import time
from functools import partial

from drivers.boards.base import BoardSpec, DirectBoard, Slot
from drivers.boards.dialect import OPTIONS, Command, Dialect
from drivers.errors import BadReply, ConfigError, WrongBoard
from drivers.links.link import Link
from drivers.mock.device import Device
from drivers.mock.text import TextDevice


class TextBoard(DirectBoard):
    known_options = OPTIONS

    def __init__(self, spec: BoardSpec, link: Link) -> None:
        super().__init__(spec, link)
        self._dialect = Dialect(spec)
        self.reads_back = self._dialect.reads_back
        self._strangers: list[list[str]] = []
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
        if all(part.lower() in lines[0].lower() for part in (dialect.identity, self.spec.serial or "")):
            return self.spec.serial
        self._strangers.append(lines)
        kind = WrongBoard if self._strangers[-3:] == [lines] * 3 else BadReply
        expected = " and ".join(repr(part) for part in (dialect.identity, self.spec.serial) if part)
        raise kind(f"it calls itself {lines[0][:80]!r}, without {expected}", "check which device is on which port")

    def _order(self, command: str, wait_s: float = 0.0) -> None:
        def once() -> None:
            lines = self._ask(command, bool(self._dialect.ack), wait_s)
            if self._dialect.ack and self._dialect.ack not in lines:
                raise BadReply(f"{command[:40]!r} was answered with {lines[0][:80]!r}", "check the map's commands")

        self.link.retry(once, self.recover)

    def write_once(self, data: bytes) -> None:
        dialect = self._dialect
        for command in dialect.commands:
            for slot in command.slots:
                self._order(
                    command.write.fill(command.values(data, slot, command.unit)),
                    0 if dialect.latch else dialect.settle_s,
                )
        if dialect.latch:
            self._order(dialect.latch, dialect.settle_s)

    def read_once(self) -> bytes:
        data = bytearray(self.spec.size)
        for command in self._dialect.commands:
            for slot in command.slots:
                self.link.retry(partial(self._read_slot, command, slot, data), self.recover)
        return bytes(data)

    def _read_slot(self, command: Command, slot: Slot, data: bytearray) -> None:
        assert command.read is not None and command.reply is not None
        query = command.read.fill(slot.place)
        lines = self._ask(query, True)
        for found in filter(None, map(command.reply.match, lines)):
            if all(found.get(key, at) == at for key, at in slot.place.items()) and command.store(
                data, slot, found, command.reply_unit
            ):
                return
        raise BadReply(
            f"{query!r} was answered with {lines[0][:80]!r}, which is no code of the map",
            "check the map's `reply` and units",
        )
