"""Lines to and from an instrument: who it is, queries, and its error queue."""

import re

from drivers.errors import BadReply
from drivers.instruments.commands import CommandSet
from drivers.links.link import Link

_KEY = "instrument.sweep_timeout"
_IDENTITY = re.compile(r"(?=.*[A-Za-z]{2})[^,#]{1,60}(,[^,]{0,80}){3,7}")


class Conversation:
    """`patience_s` is the longest that the instrument may take over one step of its set-up, or over one reading."""

    def __init__(self, link: Link, commands: CommandSet, patience_s: float) -> None:
        self.link, self.commands, self.patience_s, self.identity = link, commands, patience_s, ""

    def write(self, *lines: str, wait_s: float = 0.0, reply_bytes: int = 64) -> None:
        """In one write: TCP would hold each further one back until the first is acknowledged."""
        text = "".join(line + self.commands.terminator for line in lines)
        self.link.send(text.encode("ascii"), reply_bytes, wait_s, _KEY if wait_s else "instrument.port.timeout")

    def reply(self) -> str:
        """A shell echoes the command, and ends its answer with the prompt."""
        if not self.commands.prompt:
            return self.link.read_until(b"\n").strip().decode("latin-1")
        return (
            self.link.read_until(self.commands.prompt.encode(), 1 << 23).partition(b"\n")[2].strip().decode("latin-1")
        )

    def query(self, *lines: str, wait_s: float = 0.0) -> str:
        self.write(*lines, wait_s=wait_s)
        return self.reply()

    def _identify(self) -> str:
        """What an earlier program left unread, such as a trace, comes first and is skipped."""
        self.link.drain(0.01)
        self.write(self.commands.identify, wait_s=self.patience_s if self.identity else 0)
        while True:
            line = self.reply()
            if self.commands.prompt or (line.isascii() and line.isprintable() and _IDENTITY.fullmatch(line)):
                self.link.drain(0.01)
                return line

    def connect(self) -> None:
        self.identity = self.link.connect(self._identify)

    def recover(self) -> None:
        """Replies have no tags: skip to the identity, so that a late trace is never taken for a new one."""
        self.link.drain(self.link.line.timeout_s / 10)
        self.write(*["*CLS"] * bool(self.commands.errors), self.commands.identify, wait_s=self.patience_s)
        while not self.reply().endswith(self.identity):
            pass

    def complaint(self, *lines: str) -> str:
        """Send the lines, and empty the error queue; its first entry, if there is one."""
        if not self.commands.errors:
            for line in lines:
                self.write(line, wait_s=self.patience_s)
                if self.commands.prompt:
                    self.reply()
            return ""
        reply = self.query(*lines, self.commands.errors, wait_s=self.patience_s)
        if re.match(r"\+?0\b|no error", reply, re.IGNORECASE):
            return ""
        if not re.match(r"[-+]?\d+\s*(,|$)|[A-Za-z]", reply):
            raise BadReply(f"{self.commands.errors} was answered with {reply[:80]!r}", self.link.cable_hint)
        self.write("*CLS")
        return reply[:120]
