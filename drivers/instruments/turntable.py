"""A turntable that takes text commands."""

import contextlib
import logging
import re
import time
from collections.abc import Callable
from dataclasses import dataclass

from drivers.errors import BadReply, ConfigError, DriverError
from drivers.framing.pieces import NUMBER
from drivers.framing.templates import Template
from drivers.links.address import canonical
from drivers.links.link import Link
from drivers.storage import state_path, write_state

LOG = logging.getLogger("risctl")
_REPORTS_TO_ORIGIN = 11
"""A GRBL that stands still gives its work offset in every tenth status line."""


def _number_in(answer: str, form: str) -> float | None:
    """The number that stands where `form` has {angle}. A * in the form is any text."""
    before, after = (re.escape(part).replace(r"\*", ".*?") for part in form.split("{angle}"))
    found = re.search(f"{before} *({NUMBER}){after}", answer)
    return float(found[1]) if found else None


@dataclass(frozen=True)
class TurntableSpec:
    """The `{angle}` in `move` and in `replies` is the angle plus `offset_deg`, times `steps_per_degree`.

    Without `replies`, the position is the last number of its answer. docs/instruments.md has the other keys.
    """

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
    replies: tuple[str, ...] = ()
    offset_deg: float = 0.0
    idle: str = ""
    faults: tuple[str, ...] = ()
    bare: tuple[str, ...] = ()
    poll_s: float = 0.02
    held: str = ""
    release: str = ""
    origin: str = ""
    absolute: str = ""

    def template(self) -> Template:
        hint = 'put {angle} in it once, as in "GOTO {angle:.2f}" or "GOTO {angle:d}"'
        whole = re.sub(r"\{angle:(\d*)d\}", r"{angle:\1.0f}", self.move.replace("{angle}", "{angle:.10g}"))
        try:
            template = Template(whole.replace("{angle", "{value"), ("value",), "move")
        except ConfigError:
            raise ConfigError(f"move = {self.move!r} cannot be filled in", hint) from None
        if "value" not in template.names:
            raise ConfigError("`move` does not say where to", hint)
        return template

    def steps(self, angle_deg: float) -> float:
        return float((angle_deg + self.offset_deg) * self.steps_per_degree)

    def angle_deg(self, steps: float) -> float:
        return steps / self.steps_per_degree - self.offset_deg

    def steps_in(self, answer: str) -> float | None:
        if not self.replies:
            return next(map(float, reversed(re.findall(NUMBER, answer))), None)
        numbers = (_number_in(answer, form) for form in self.replies)
        return next((number for number in numbers if number is not None), None)


class Turntable:
    """This host remembers where it left the table, for a controller that resets calls wherever it stands 0."""

    def __init__(self, link: Link, spec: TurntableSpec) -> None:
        self.link, self._spec, self._move = link, spec, spec.template()
        self._end, self._asked_at = spec.terminator.encode(), 0.0
        self._record = state_path("angle", canonical(link.address)) if link.address else None
        self._steps: float | None = None
        """Where it last said that it stood still."""
        self._origin: float | None = None
        """The work offset, which a controller reports only now and then."""
        self._is_absolute = False

    def _checked(self, heard: bytes) -> str:
        text = heard.decode("latin-1").strip()
        if any(fault in text for fault in self._spec.faults):
            raise DriverError(f"it reports {text[-80:]!r}", "clear the fault, and check the table's zero")
        return text

    def _send(self, command: str, wait_s: float = 0.0) -> None:
        self._checked(self.link.drain())
        self.link.send(command.encode() + self._end * (command not in self._spec.bare), 64, wait_s, "turntable.timeout")

    def _line(self) -> str:
        while not (line := self._checked(self.link.read_until(self._end[-1:]))):
            pass
        return line

    def _order(self, command: str) -> None:
        self._send(command, self._spec.timeout_s)
        if self._spec.ack and self._spec.ack not in (line := self._line()):
            raise DriverError(f"{command!r} was answered with {line[:80]!r}", "check the [turntable] table")

    def _position(self, wait_s: float = 0.0) -> tuple[float, bool]:
        """In its own steps, and whether it has stopped."""
        time.sleep(max(0.0, self._asked_at + self._spec.poll_s - time.monotonic()))
        self._asked_at = time.monotonic()
        self._send(self._spec.position, wait_s)
        while (steps := self._spec.steps_in(line := self._line())) is None:
            if not self._spec.replies:  # with them, other lines are passed over
                raise BadReply(f"{self._spec.position!r} was answered with {line[:80]!r}", "check turntable.position")
        if self._spec.origin and (origin := _number_in(line, self._spec.origin)) is not None:
            self._origin = origin
        self._is_absolute = bool(self._spec.absolute) and self._spec.absolute in line
        return steps - ((self._origin or 0.0) if self._is_absolute else 0.0), self._spec.idle in line

    def _first_position(self) -> float:
        """Moves count from the work offset, so a position that does not is of no use until the offset has come."""
        for _ in range(_REPORTS_TO_ORIGIN):
            steps = self._position()[0]
            if self._origin is not None or not self._is_absolute:
                break
        return steps

    def _release(self) -> None:
        """End the hold that `stop` begins, and drop the move with it. A reset loses the position unless at rest."""
        spec, deadline, status = self._spec, time.monotonic() + self._spec.timeout_s, ""
        while spec.held not in status:
            if (status and spec.idle in status) or time.monotonic() > deadline:
                return
            self.link.drain(spec.poll_s)
            self.link.send(spec.position.encode() + self._end * (spec.position not in spec.bare))
            status = self.link.read_until(self._end[-1:]).decode("latin-1")
        self.link.send(spec.release.encode())
        self.link.drain(max(spec.poll_s, 0.1))  # its greeting
        before, self._origin = self._origin, None
        self._first_position()
        if before not in (None, self._origin):
            LOG.warning("turntable: ending its hold has reset a temporary work offset; set its zero again")

    def _apart(self, steps: float, other: float) -> bool:
        apart_deg = (steps - other) / self._spec.steps_per_degree
        return abs((apart_deg + 180) % 360 - 180) > self._spec.tolerance_deg

    def _remember(self, steps: float) -> None:
        if self._record:
            with contextlib.suppress(OSError):
                write_state(self._record, str(steps).encode())

    def _handshake(self) -> tuple[float | None, bool]:
        """Its position, and whether it spoke unasked, as a controller does that has just started."""
        greeted = bool(self.link.drain(0.05))
        try:
            return self._first_position() if self._spec.position else None, greeted
        except DriverError as error:
            if self._spec.release and self._spec.held in str(error):
                self._release()
            raise BadReply(str(error), error.hint) if type(error) is DriverError else error from None

    def _check_zero(self, steps: float | None, greeted: bool) -> None:
        try:
            left = float(self._record.read_text()) if self._record else 0.0
        except (OSError, ValueError):
            return
        if not self._apart(left, 0) or not (greeted if steps is None else not self._apart(steps, 0)):
            return
        self._remember(0)
        message = f"it was left near {self._spec.angle_deg(left):g}°, but now counts from 0; it was moved, or reset"
        if not self._spec.setup:
            hint = "a reset, as when the port opens, loses the zero: turn it there by hand, and run the command again"
            raise DriverError(message, hint)
        LOG.warning("turntable: %s; unless its `setup` homes it, it has lost its zero", message)

    def connect(self) -> None:
        if self._spec.setup and not self._spec.replies:  # it may answer nothing before its set-up
            self.link.open()
            found: tuple[float | None, bool] = None, bool(self.link.drain(0.05))
            with contextlib.suppress(DriverError):
                found = self._handshake()[0], found[1]
        else:
            found = self.link.connect(self._handshake)
        self._check_zero(*found)
        for command in self._spec.setup:
            self._order(command)

    def turn(self, angle_deg: float, wait: Callable[[float], None]) -> None:
        """Move, and wait until it stands there. A move is never sent twice; a failure or Ctrl-C sends `stop`."""
        spec, deadline, wanted = self._spec, time.monotonic() + self._spec.timeout_s, self._spec.steps(angle_deg)
        if not spec.limits_deg[0] <= angle_deg <= spec.limits_deg[1]:
            raise ConfigError(f"{angle_deg:g}° is outside its limits", "correct turntable.limits")
        try:
            self.check()
            if self._apart(wanted, 0):
                self._remember(wanted)
            self._order(self._move.fill({"value": wanted}).decode())
            arrivals = 0
            while spec.position and arrivals < 2:  # twice, since it may only be passing
                self._steps, still = self.link.retry(lambda: self._position(spec.timeout_s))
                arrivals = arrivals + 1 if still and not self._apart(self._steps, wanted) else 0
                if not arrivals and time.monotonic() > deadline:
                    hint = "look for what blocks it; if it is only slow, raise turntable.timeout"
                    raise DriverError(f"it stands at {spec.angle_deg(self._steps):g}°, not {angle_deg:g}°", hint)
                wait(0)
            self._remember(wanted)
        except BaseException:
            self._steps = None
            if spec.stop and self.link.is_open:
                self.link.send(spec.stop.encode() + self._end * (spec.stop not in spec.bare))
                if spec.release:
                    with contextlib.suppress(DriverError):
                        self._release()
            raise

    def check(self) -> None:
        """Raise if it no longer stands where it arrived, as after a reset in the middle of a run."""
        if self._steps is not None and self._apart(now := self.link.retry(self._position)[0], self._steps):
            angles = (self._spec.angle_deg(steps) for steps in (now, self._steps))
            raise DriverError("it reports {:g}°, but was left at {:g}°".format(*angles), "check its power and its zero")
