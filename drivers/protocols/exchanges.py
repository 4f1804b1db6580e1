"""Single exchanges with a board whose protocol a map describes, each with its retries."""

import logging
import secrets
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar

from drivers.errors import BadReply, DriverError, LinkLost, NoReply, OffMap, WrongBoard
from drivers.framing.command import Content
from drivers.framing.dialect import Dialect
from drivers.framing.pieces import Value
from drivers.framing.spec import BoardSpec
from drivers.framing.templates import Template
from drivers.links.link import ATTEMPTS, Link
from drivers.protocols.base import DirectBoard
from drivers.protocols.replies import ReplyReader, shown

Values = Mapping[str, Value]
_CONTENT = ("value", "bytes", "hex", "HEX", "base64", "bits", "list", "preset")
_ASKED_FOR = frozenset({"code", "length", *_CONTENT})
_SETTLE = "protocol.settle_s"
_ECHO_S = 0.01
"""How long a doubled datagram is given to follow the first."""


def _same(name: str, sent: Value, heard: Value) -> bool:
    return str(sent).lower() == str(heard).lower() if name in ("hex", "HEX") else sent == heard


class Exchanges(DirectBoard):
    """Nothing is ever sent but the map's commands and, to end a broken line, its terminator."""

    binary: ClassVar[bool]

    def __init__(self, spec: BoardSpec, link: Link) -> None:
        super().__init__(spec, link)
        self.dialect = Dialect(spec, self.binary, link.medium == "http")
        self._reader = ReplyReader(self.dialect, link)
        self.reads_back, self.node = self.dialect.reads_back, spec.node
        self._strangers: list[bytes] = []
        self._agreeing, self._doubts = 2, 0
        self._sequence, self._sent_at = secrets.randbelow(256), 0.0
        self._is_noisy = False
        """Whether an exchange has gone wrong since the last push ended. Then one answer proves nothing."""

    def _terminator(self, request: Template) -> bytes:
        """An MQTT message has no line end, unless the map gives it one."""
        implied = self.link.medium == "mqtt" and "write_terminator" not in self.spec.options
        return b"" if implied else request.end

    def _ask(
        self, request: Template, values: Values, expected: Template | None, wait_s: float = 0.0
    ) -> tuple[list[bytes], Values]:
        """One exchange: the replies, and the values that the request really carried."""
        dialect, self._sequence = self.dialect, (self._sequence + 1) % 256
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
        keeps_state = self.dialect.setup or self.dialect.latch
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
        if self.binary or self.dialect.chatter or (expected and expected.is_raw):
            self.link.drain()
        sent = request.fill(values)
        reply_bytes = len(sent) + 8 * self.spec.size + 128
        self.link.send(sent + self._terminator(request), reply_bytes, wait_s, _SETTLE if wait_s else "")
        try:
            return self._reader.replies(sent, expected, int(values.get("count", 0)))
        finally:
            answered = expected or self.link.medium != "serial"
            self._sent_at = time.monotonic() + (0 if answered else self.link.line.wire_time_s(len(sent) + 2))

    def _match(self, request: Template, values: Values, expected: Template, wait_s: float = 0.0) -> Values:
        """The reply's values. What it repeats of the request must be right: a slot, a node, a sequence number."""
        replies, sent = self._ask(request, values, expected, wait_s)
        own = expected is not self.dialect.ack
        for reply in replies:
            if self.dialect.nak and self.dialect.nak.match(reply) is not None and not (own and expected.match(reply)):
                raise BadReply(
                    f"{self._shown(request.fill(sent))} was refused with {self._shown(reply)}",
                    "check the map's commands and checksum",
                )
            found = expected.match(reply)
            free = _ASKED_FOR if own else ()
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
        if self.dialect.ack and not self.reads_back and self.link.address and not self.link.in_messages:
            self.link.drain(self.link.line.timeout_s / 4)

    def recover(self) -> None:
        if self.dialect.write_terminator and not (self.link.in_messages or self.link.one_command):
            self.link.send(self.dialect.write_terminator)
        super().recover()

    def _stranger(self, reply: bytes, expected: str) -> Exception:
        """One odd answer may be noise; the same one three times is another device."""
        self._strangers.append(reply)
        kind = WrongBoard if self._strangers[-3:] == [reply] * 3 else BadReply
        return kind(f"it calls itself {self._shown(reply)}, without {expected}", "check which device is on which port")

    def _order(self, request: Template, values: Values, wait_s: float = 0.0) -> None:
        """A command that changes the board, and the silence that the map asks for after it."""
        self._acknowledged(request, values, wait_s)
        if silence_s := self.dialect.waits_s.get(request, 0):
            time.sleep(silence_s)

    def _acknowledged(self, request: Template, values: Values, wait_s: float) -> None:
        """Where a stray message could pass for the acknowledgement, that must come more often than strays are due."""
        ack = self.dialect.ack
        if ack is None:
            self._is_noisy |= not self._retry(lambda: self._ask(request, values, None, wait_s))[1]
            return
        doubtful = self.link.can_mix_replies and not {"seq", *_CONTENT} & set(ack.names) and not self.reads_back
        acknowledged = 0
        while acknowledged <= (min(self._doubts + self.link.strays, 2) if doubtful else 0):
            fresh = self._retry(lambda: self._match(request, values, ack, wait_s))[1]
            acknowledged, self._doubts = acknowledged + 1, self._doubts + (not fresh)
            self._is_noisy |= not fresh
            if doubtful:
                self.link.drain(_ECHO_S)
        if self.link.medium == "mqtt":  # which may deliver this acknowledgement again, at any time
            self._doubts = max(self._doubts, 1)

    @property
    def _polls(self) -> bool:
        """Whether the end of a write is found by asking, since nothing else announces it."""
        return self.dialect.settled_by_read and not (self.dialect.ack or self.dialect.prompt)

    def _agreed(
        self,
        read: Template,
        reply: Template,
        values: Values,
        parse: Callable[[Values], Content | None],
        expected: Content | None,
    ) -> Content:
        """What a query's answer means: what was `expected`, or else the same answer several times in a row.

        Replies need have no tags, so a late one shifts all after it; repeating the query outlasts the shift.
        """
        answers: list[Values] = []
        for _ in range(4 * ATTEMPTS):
            answer, fresh = self._retry(partial(self._match, read, values, reply))
            if self.link.can_mix_replies and "seq" not in answer:
                self.link.drain(_ECHO_S)
            if not fresh:
                self._agreeing, self._is_noisy = 3, True
                continue
            content = parse(answer)
            if content is not None and not answers and content == expected:
                return content
            answers.append({key: value for key, value in answer.items() if key != "seq"})
            self._is_noisy |= answers[-1] != answers[0]
            if answers[-self._agreeing :] == answers[-1:] * self._agreeing:
                if content is None:
                    given = ", ".join(map(str, answers[-1].values()))[:80]
                    message = f"{self._query(read, values)} gives {given}, which is no code of the map"
                    raise OffMap(message, "push an image first, or check the map's `reply` and units")
                return content
        raise BadReply(f"the answers to {self._query(read, values)} keep changing", self.link.cable_hint)

    def _query(self, read: Template, values: Values) -> str:
        return self._shown(read.fill(self.dialect.with_common(values, 0)))
