"""An RF switch that knows the commands for its positions, and nothing else."""

from collections.abc import Callable, Sequence

from drivers.instruments.switch import DONE, ERRORS
from drivers.mock.device import Device


class SwitchDevice(Device):
    """`positions` has the commands for each position. `moved` gets a position's number once they have all come.

    With an `ack` the switch answers each command with that, and otherwise it speaks SCPI.
    """

    def __init__(
        self, positions: Sequence[Sequence[str]], moved: Callable[[int], None], ack: str = "", terminator: str = "\n"
    ) -> None:
        super().__init__(0)
        self._positions, self._moved, self._ack = [list(commands) for commands in positions], moved, ack
        self.terminator = terminator.encode()
        self._heard: list[str] = []
        self._has_error = False

    def _take(self, command: str) -> bool:
        if not any(command in commands for commands in self._positions):
            return False
        self._heard = [*self._heard, command][-max(map(len, self._positions)) :]
        for number, commands in enumerate(self._positions):
            if self._heard[-len(commands) :] == commands:
                self._moved(number)
        return True

    def _reply(self, line: str) -> str:
        if self._ack:
            return self._ack if self._take(line) else "unknown command"
        if line == DONE:
            return "1"
        had_error, self._has_error = self._has_error, False
        if line == ERRORS:
            return '-113,"Undefined header"' if had_error else '+0,"No error"'
        self._has_error = line != "*CLS" and (not self._take(line) or had_error)
        return ""

    def answer(self, request: bytes) -> bytes:
        reply = self._reply(request.decode("latin-1").strip())
        return reply.encode() + self.terminator if reply else b""
