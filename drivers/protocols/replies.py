"""Takes the replies of a described protocol off a link: text line by line, and raw bytes by their count."""

from drivers.errors import BadReply
from drivers.framing.dialect import Dialect
from drivers.framing.templates import Template
from drivers.links.link import Link

ANY_LINE = Template("any line", (), "")
"""Stands for a reply whose form is not known, such as an identity."""


def shown(message: bytes, as_hexadecimal: bool) -> str:
    """The start of a message, for an error."""
    return message[:24].hex(" ").upper() if as_hexadecimal else repr(message[:80].decode("latin-1"))


class ReplyReader:
    def __init__(self, dialect: Dialect, link: Link) -> None:
        self._dialect, self._link = dialect, link

    def replies(self, sent: bytes, expected: Template | None, content_bytes: int) -> list[bytes]:
        """What answers the request just `sent`, without its echo. A reply's `{bytes}` are `content_bytes` many."""
        dialect, replies = self._dialect, []
        if dialect.echo:
            self._skip_echo(sent)
        if expected is not None:
            replies.append(self._raw(expected, content_bytes) if expected.is_raw else self._lines(expected))
        if dialect.prompt:
            text, end = self._link.read_until(dialect.prompt), dialect.read_terminator
            replies += [line.strip() for line in (text.split(end) if end else [text])]
        return replies

    def _skip_echo(self, sent: bytes) -> None:
        if self._dialect.binary:
            if (echo := self._link.read_exactly(len(sent))) != sent:
                raise BadReply(f"{shown(sent, True)} came back as {shown(echo, True)}", self._link.cable_hint)
            return
        last_line = sent.splitlines()[-1].strip()
        while not self._link.read_until(self._dialect.read_terminator).strip().endswith(last_line):
            pass

    def _is_refusal(self, reply: bytes) -> bool:
        return self._dialect.nak is not None and self._dialect.nak.match(reply) is not None

    def _line(self) -> bytes:
        while not (line := self._link.read_until(self._dialect.read_terminator).strip(b" \t\r\n\0")):
            pass
        return line

    def _lines(self, expected: Template) -> bytes:
        lines, end = [self._line()], self._dialect.read_terminator
        passes_chatter = self._dialect.chatter and expected is not ANY_LINE
        while passes_chatter and expected.match(lines[0]) is None and not self._is_refusal(lines[0]):
            lines = [self._line()]
        while end and len(lines) <= expected.text.count(end.decode()) and not self._is_refusal(lines[0]):
            lines.append(self._line())
        return end.join(lines)

    def _raw(self, expected: Template, content_bytes: int) -> bytes:
        """The reply must be the very next bytes: hunting through junk for a one-byte acknowledgement would find one."""
        nak, size = self._dialect.nak, expected.size(content_bytes)
        if size is None and not expected.ends_in_fixed_bytes:
            return self._link.read_until(b"")  # only a pause shows where it ends
        reply = b""
        if size is None:
            while expected.match(reply) is None and not self._is_refusal(reply):
                reply += self._link.read_exactly(1)
            return reply
        if nak is not None and (refusal_size := nak.size()):
            reply = self._link.read_exactly(min(refusal_size, size))
            if nak.may_start(reply) and not expected.may_start(reply):
                size = refusal_size
        return reply + self._link.read_exactly(size - len(reply))
