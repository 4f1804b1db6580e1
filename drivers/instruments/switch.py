"""An RF switch that takes lines of text, and that is known to have moved before anything is read through it."""

import logging
import time
from collections.abc import Sequence

from drivers.errors import BadReply, DriverError, NoReply
from drivers.instruments.conversation import NO_ERROR
from drivers.links.link import Link

LOG = logging.getLogger("risctl")
DONE, ERRORS = "*OPC?", "SYST:ERR?"
_GREETING_S = 0.02
"""How long the line must be quiet before the first command. A Telnet server greets its client."""


class Switch:
    """A switch that speaks SCPI, or one that answers each command with `ack`, as those of Mini-Circuits do with 1.

    Without an `ack`, the switch's answer to `*OPC?` tells which kind it is. After each move, `settle_s` passes.
    """

    def __init__(self, link: Link, ack: str = "", settle_s: float = 0.0, terminator: str = "\n") -> None:
        self.link, self._ack, self._settle_s, self._terminator = link, ack, settle_s, terminator
        self._queries: list[str] | None = None
        self._selected: Sequence[str] = ()

    def _send(self, *lines: str) -> None:
        self.link.send("".join(line + self._terminator for line in lines).encode("ascii"))

    def _reply(self) -> str:
        while not (text := self.link.read_until(self._terminator[-1].encode()).strip()):
            pass
        return text.decode("latin-1")

    def _answer_if_any(self, query: str) -> str | None:
        self._send(query)
        try:
            return self._reply()
        except NoReply:
            return None

    def _known_queries(self) -> list[str]:
        """Finds out how the switch confirms a command, and returns the SCPI queries that it answers."""
        if self._ack:
            return []
        done = self._answer_if_any(DONE)
        if done is None:
            LOG.warning("the switch does not answer %s, so only switch.settle lets it move before a reading", DONE)
            return []
        if done.lstrip("+") != "1":
            self._ack = "1"
            return []
        self._send("*CLS")
        return [DONE, ERRORS] if NO_ERROR.match(self._answer_if_any(ERRORS) or "") else [DONE]

    def _carry_out(self, command: str, queries: Sequence[str]) -> None:
        self._send(command, *queries[:1])
        expected = self._ack or ("1" if queries else "")
        if expected and (reply := self._reply()).lstrip("+") != expected.lstrip("+"):
            hint = "check switch.select and the switch's supply; if that reply means success, give it as switch.ack"
            raise BadReply(f"{command!r} was answered with {reply[:80]!r}, not {expected!r}", hint)
        if ERRORS in queries:
            self._send(ERRORS)
            if not NO_ERROR.match(complaint := self._reply()):
                raise DriverError(f"it reports {complaint[:120]} after {command!r}", "check switch.select")

    def forget(self) -> None:
        """Makes the next selection be sent in any case, since somebody may have moved the switch."""
        self._selected = ()

    def select(self, commands: Sequence[str]) -> None:
        """Sends the commands, unless they were the last that this switch got."""
        if commands == self._selected:
            return
        self.forget()
        if not self.link.is_open:
            self.link.connect(lambda: self.link.drain(_GREETING_S if self.link.address else 0))
        if self._queries is None:
            self._queries = self._known_queries()
        for command in commands:
            self._carry_out(command, self._queries)
        time.sleep(self._settle_s)
        self._selected = commands
