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

    These are the keys of a bench's [turntable], where `replies` is `reply` and no name ends in a unit.

    The commands of `setup` are sent first; one that has the text `home` in it homes the table. They and each `move` are
    answered with `ack`. Then `position` is asked every `poll_s` until the table has arrived and the answer has the text
    `idle`. `replies` show where the angle stands in that answer, as in "AZ={angle}"; else it is the last number.
    A position that is marked `absolute` is in machine coordinates, and the work offset is taken off it; `origin` shows
    where that stands, as in "WCO:{angle},". A bench's `travel` is the range of the table's own positions.

    Any text of `faults` ends the run. `stop` is sent after a failure or Ctrl-C; once an answer has the text `held`,
    `release` ends that hold and drops the move. Commands end in `terminator`, but for those that are `bare`.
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
    home: str = "HOM"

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
        self._faults = spec.faults

    def _checked(self, heard: bytes) -> str:
        text = heard.decode("latin-1").strip()
        if any(fault in text for fault in self._faults):
            hint = "clear the fault, and check the table's zero; a controller that starts locked is homed by `setup`"
            raise DriverError(f"it reports {text[-80:]!r}", hint)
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
        while self._spec.ack and self._spec.ack not in (line := self._line()):
            if not line.startswith("["):  # GRBL's remarks, which come before its answer, stand in brackets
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
        is_absolute = bool(self._spec.absolute) and self._spec.absolute in line
        return steps - ((self._origin or 0.0) if is_absolute else 0.0), self._spec.idle in line

    def _first_position(self) -> float:
        """The position, once the work offset has come, from which moves count."""
        for _ in range(_REPORTS_TO_ORIGIN):
            steps = self._position()[0]
            if self._origin is not None or not self._spec.origin:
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

    def _handshake(self) -> bool:
        """Waits for a first position. Returns whether it spoke unasked, as a controller does that has just started."""
        greeted = bool(self.link.drain(0.05))
        try:
            if self._spec.position:
                self._position()
        except DriverError as error:
            if self._spec.release and self._spec.held in str(error):
                self._release()
            raise BadReply(str(error), error.hint) if type(error) is DriverError else error from None
        return greeted

    def _check_zero(self, has_started: bool) -> None:
        """Stops if the controller has lost its count: its own position is 0, and that is not where the table was left.

        A work offset outlives a reset, so the angles would then be off by the offset even if the table was parked.
        """
        steps = self.link.retry(self._first_position) if self._spec.position else None
        try:
            left = float(self._record.read_text()) if self._record else None
        except (OSError, ValueError):
            left = None
        if left is None and not has_started:
            return
        origin = self._origin or 0.0
        counts_anew = has_started if steps is None else not self._apart(steps + origin, 0)
        if not (counts_anew and self._apart(steps or 0.0, left or 0.0)):
            return
        self._remember(0)
        hint = "a reset, as when the port opens, loses the zero: turn it there by hand"
        hint += ', clear the offset with "G10 L2 P0 X0"' * self._apart(origin, 0)
        hint += ", and run the command again; or home it in `setup`, and name that command as `home`"
        message = f"it was left near {self._spec.angle_deg(left or 0.0):g}°, but now counts from 0"
        message += f" with a work offset of {origin:g}" * self._apart(origin, 0)
        raise DriverError(f"{message}; it was moved, or reset", hint)

    def connect(self) -> None:
        spec = self._spec
        if spec.setup:  # which may be what ends an alarm, as GRBL's homing does; a hold must still be seen
            self._faults = tuple(fault for fault in spec.faults if spec.held and fault in spec.held)
        if spec.setup and not spec.replies:  # it may answer nothing before its set-up
            self.link.open()
            has_started = bool(self.link.drain(0.05))
            with contextlib.suppress(DriverError):
                self._handshake()
        else:
            has_started = self.link.connect(self._handshake) or self.link.slow_start
        self._faults = spec.faults
        for command in spec.setup:
            self._order(command)
            self._origin = None  # which the command may have changed
        if not (spec.home and any(spec.home.upper() in command.upper() for command in spec.setup)):
            self._check_zero(has_started)
        elif spec.position:
            self._remember(self.link.retry(self._first_position))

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
