"""A turntable that takes text commands."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass

from drivers.errors import BadReply, ConfigError, DriverError
from drivers.framing.templates import NUMBER, TextTemplate
from drivers.links.link import Link

_NUMBER = re.compile(NUMBER.encode())


@dataclass(frozen=True)
class TurntableSpec:
    """The `{angle}` in `move`, and the last number in `position`'s answer, are degrees times `steps_per_degree`."""

    move: str
    limits_deg: tuple[float, float]
    position: str = ""
    ack: str = ""
    stop: str = ""
    setup: tuple[str, ...] = ()
    terminator: str = "\n"
    steps_per_degree: float = 1.0
    tolerance_deg: float = 0.2
    timeout_s: float = 60.0

    def template(self) -> TextTemplate:
        hint = 'put {angle} in it once, as in "GOTO {angle:.2f}" or "GOTO {angle:d}"'
        whole = re.sub(r"\{angle:(\d*)d\}", r"{angle:\1.0f}", self.move.replace("{angle}", "{angle:.10g}"))
        try:
            template = TextTemplate(whole.replace("{angle", "{value"), ("value",), "move")
        except ConfigError:
            raise ConfigError(f"move = {self.move!r} cannot be filled in", hint) from None
        if "value" not in template.names:
            raise ConfigError("`move` does not say where to", hint)
        return template


class Turntable:
    def __init__(self, link: Link, spec: TurntableSpec) -> None:
        self.link, self._spec, self._move = link, spec, spec.template()
        self._end = spec.terminator.encode()

    def _line(self) -> bytes:
        while not (line := self.link.read_until(self._end[-1:]).strip()):
            pass
        return line

    def _order(self, command: bytes) -> None:
        self.link.drain()
        self.link.send(command + self._end, wait_s=self._spec.timeout_s, wait_key="turntable.timeout")
        if self._spec.ack and self._spec.ack.encode() not in (line := self._line()):
            raise DriverError(f"{command.decode()!r} was answered with {line[:80]!r}", "check the [turntable] table")

    def angle_deg(self) -> float:
        self.link.drain()
        self.link.send(
            self._spec.position.encode() + self._end, wait_s=self._spec.timeout_s, wait_key="turntable.timeout"
        )
        if not (numbers := _NUMBER.findall(line := self._line())):
            raise BadReply(f"{self._spec.position!r} was answered with {line[:80]!r}", "check turntable.position")
        return float(numbers[-1]) / self._spec.steps_per_degree

    def connect(self) -> None:
        self.link.open()
        for command in self._spec.setup:
            self._order(command.encode())

    def turn(self, angle_deg: float, wait: Callable[[float], None]) -> None:
        """Move, and wait until it stands there. A move is never sent twice; a failure or Ctrl-C sends `stop`."""
        spec, deadline = self._spec, time.monotonic() + self._spec.timeout_s
        if not spec.limits_deg[0] <= angle_deg <= spec.limits_deg[1]:
            raise ConfigError(f"{angle_deg:g}° is outside its limits", "correct turntable.limits")
        try:
            self._order(self._move.fill({"value": float(angle_deg * spec.steps_per_degree)}))
            arrivals = 0
            while spec.position and arrivals < 2:  # twice, since it may only be passing
                at_deg = self.link.retry(self.angle_deg)
                arrivals = arrivals + 1 if abs((at_deg - angle_deg + 180) % 360 - 180) <= spec.tolerance_deg else 0
                if not arrivals and time.monotonic() > deadline:
                    hint = "look for what blocks it; if it is only slow, raise turntable.timeout"
                    raise DriverError(f"it stands at {at_deg:g}°, not {angle_deg:g}°", hint)
                wait(0.02 * (arrivals < 2))
        except BaseException:
            if spec.stop and self.link.is_open:
                self.link.send(spec.stop.encode() + self._end)
            raise
