"""A device that speaks whatever text protocol a map describes."""

from drivers.framing.dialect import Dialect
from drivers.mock.device import Device


class TextDevice(Device):
    def __init__(self, dialect: Dialect, size: int, serial: str) -> None:
        super().__init__(size)
        self._dialect, self.serial, self.terminator = dialect, serial, dialect.write_terminator
        self._staged = bytearray(size)

    def reset(self) -> bytes:
        self._staged = bytearray(len(self._staged))
        return super().reset()

    def answer(self, request: bytes) -> bytes:
        dialect = self._dialect
        reply = self._execute(request.decode("latin-1")).encode("ascii", "replace")
        lines = [request] * dialect.echo + [reply] * bool(reply)
        return b"".join(line + dialect.read_terminator for line in lines) + dialect.prompt

    def _execute(self, line: str) -> str:
        dialect = self._dialect
        if line and line == dialect.identify:
            return f"{dialect.identity},{self.serial}"
        if line and line == dialect.latch:
            self.latch(bytes(self._staged))
            return dialect.ack
        for command in dialect.commands:
            for template in filter(None, (command.write, command.read)):
                if (found := template.match(line)) is None:
                    continue
                slot = next((s for s in command.slots if s.is_named_by(found)), None)
                if slot is None:
                    continue
                if template is command.read and command.reply:
                    return command.reply.fill(command.values(self.active, slot, command.reply_unit))
                if not dialect.latch:
                    self._staged[:] = self.active
                if (content := command.parse(slot, found, command.unit, len(self.active))) is not None:
                    command.store(self._staged, slot, content)
                    if not dialect.latch:
                        self.latch(bytes(self._staged))
                    return dialect.ack
        return ""
