"""Lines to and from an instrument: who it is, queries, and its error queue."""

import contextlib
import re

from drivers.errors import BadReply, NoReply
from drivers.instruments.commands import CommandSet
from drivers.links.link import Link

_KEY = "instrument.sweep_timeout"
_IDENTITY = re.compile(r"(?=.*[A-Za-z]{2})[^,#]{1,60}(,[^,]{0,80}){3,7}")
_PADDING = bytes(range(33))
"""White space, NUL, and the single byte with which some instruments acknowledge a command."""
NO_ERROR = re.compile(r"\+?0\b|no error", re.IGNORECASE)
_LONGEST_QUEUE = 100
"""A PNA's error queue, the longest of these instruments', holds this many entries."""
_STATUS_BITS = {32: "a command error", 16: "an execution error", 8: "a device error", 4: "a query error"}


class Conversation:
    """`patience_s` is the longest that the instrument may take over one step of its set-up, or over one reading.

    `line_end` is learnt from the identity: LF, NUL, or nothing but a pause. The END of a VISA message always counts.
    """

    def __init__(self, link: Link, commands: CommandSet, patience_s: float) -> None:
        self.link, self.commands, self.patience_s, self.identity = link, commands, patience_s, ""
        self.line_end = b"\n"

    def write(self, *lines: str, wait_s: float = 0.0, reply_bytes: int = 64) -> None:
        """In one write: TCP would hold each further one back until the first is acknowledged."""
        text = "".join(line + self.commands.terminator for line in lines)
        self.link.send(text.encode("ascii"), reply_bytes, wait_s, _KEY if wait_s else "instrument.port.timeout")

    def reply(self) -> str:
        """A shell echoes the command, and ends its answer with the prompt."""
        if self.commands.prompt:
            text = self.link.read_until(self.commands.prompt.encode(), 1 << 23).partition(b"\n")[2]
            return text.strip().decode("latin-1")
        while not (text := self.link.read_until(self.line_end).strip(_PADDING)) and self.line_end != b"\n":
            pass
        return text.decode("latin-1")

    def query(self, *lines: str, wait_s: float = 0.0) -> str:
        self.write(*lines, wait_s=wait_s)
        return self.reply()

    def _identity_reply(self) -> str:
        try:
            return self.reply()
        except NoReply as silence:
            if silence.broken_off and not self.identity:
                self.line_end = next((end for end in (b"\0", b"\r") if silence.broken_off.endswith(end)), b"")
            raise

    def _identify(self) -> str:
        """What an earlier program left unread, such as a trace, comes first and is skipped.

        An identity that has not the usual four fields is known by coming twice.
        """
        self.link.drain(0.01)
        wait_s, odd = self.patience_s if self.identity else 0, None
        self.write(self.commands.identify, wait_s=wait_s)
        while True:
            line = self._identity_reply()
            is_text = line.isascii() and line.isprintable() and 0 < len(line) < 500
            if self.commands.prompt or (is_text and (_IDENTITY.fullmatch(line) or line == odd)):
                break
            if is_text and odd is None:
                self.write(self.commands.identify, wait_s=wait_s)
            odd = line if is_text else odd
        if odd not in (None, line):
            with contextlib.suppress(NoReply):
                self.reply()  # to the second query
        self.link.drain(0.01)
        return line

    def connect(self) -> None:
        self.identity = self.link.connect(self._identify)

    def recover(self) -> str:
        """Skip to the identity, so that a late trace is never taken for a new one; then, what the error queue says."""
        self.link.drain(self.link.line.timeout_s / 10)
        self.write(self.commands.identify, wait_s=self.patience_s)
        while not self.reply().endswith(self.identity):
            pass
        return self.complaint() if self.commands.errors else ""

    def complaint(self, *lines: str) -> str:
        """Send the lines, and empty the error queue; its first entry, if there is one."""
        commands = self.commands
        if not commands.errors:
            for line in lines:
                self.write(line, wait_s=self.patience_s)
                if commands.prompt and re.search(r"^usage|\?$", reply := self.reply(), re.IGNORECASE):
                    return f"a command error, {reply[:80]!r},"
            return ""
        reply = self.query(*lines, commands.errors, wait_s=self.patience_s)
        if commands.errors.upper() == "*ESR?" and reply.lstrip("+").isdigit():
            return " and ".join(meaning for bit, meaning in _STATUS_BITS.items() if int(reply) & bit)
        if NO_ERROR.match(reply):
            return ""
        if not re.match(r"[-+]?\d+\s*(,|$)|[A-Za-z]", reply):
            raise BadReply(f"{commands.errors} was answered with {reply[:80]!r}", self.link.cable_hint)
        for _ in range(_LONGEST_QUEUE):  # instruments older than SCPI do not know *CLS
            if NO_ERROR.match(self.query(commands.errors, wait_s=self.patience_s)):
                break
        return reply[:120]
