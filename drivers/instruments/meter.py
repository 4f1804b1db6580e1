"""A network analyser, a power sensor or a spectrum analyser, set up and read by its command set."""

import logging
import math
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.errors import BadReply, ConfigError, DriverError, NoReply, WrongBoard
from drivers.instruments.commands import CommandSet, Step, filled
from drivers.instruments.conversation import Conversation
from drivers.instruments.traces import number, parse_trace, read_block
from drivers.links.link import Link

LOG = logging.getLogger("risctl")
_UNKNOWN = re.compile(r"-11[0-4]\b|.*(undefined header|command error|unknown)", re.IGNORECASE)
_TABLE_HINT = "check the [instrument] table against its ports and range"


@dataclass(frozen=True)
class Request:
    """What a bench asks of its instrument. With a `query` of its own, a power reading leaves the trigger alone."""

    parameter: str = "S21"
    if_bandwidth_hz: float = 1e3
    patience_s: float = 10.0
    setup: tuple[str, ...] = ()
    query: str | None = None
    in_dbm: bool = True


class Meter:
    """Of several `candidates`, it speaks the first whose `models` match the instrument's identity."""

    def __init__(self, link: Link, candidates: Sequence[CommandSet], request: Request) -> None:
        self.link, self._candidates, self._request = link, candidates, request
        self._talk = Conversation(link, candidates[0], request.patience_s)
        self._sweep_hz: NDArray[Any] = np.zeros(0)
        self._asked_hz: NDArray[Any] = np.zeros(0)
        self._values: dict[str, float | str] = {}
        self._taken: set[str] = set()
        self._in_dbm, self._unit_is_sure = request.in_dbm, False

    @property
    def commands(self) -> CommandSet:
        return self._talk.commands

    @property
    def identity(self) -> str:
        return self._talk.identity

    def prepare(self, frequencies_hz: NDArray[Any], center_hz: float) -> None:
        """Connect and set up, as far as that is not done, or another meter on the link has undone it."""
        if not (self.link.is_open and self.identity):
            self.connect()
        if self.link.set_up_by is not self:
            self._asked_hz, self.link.set_up_by = np.zeros(0), self
        self.configure(frequencies_hz, center_hz)

    def connect(self) -> None:
        self._talk.connect()
        identity, self._asked_hz = self._talk.identity, np.zeros(0)
        known = (
            c for c in self._candidates if len(self._candidates) == 1 or re.search(c.models, identity, re.IGNORECASE)
        )
        if (chosen := next(known, None)) is None:
            kinds = ", ".join(commands.name for commands in self._candidates)
            hint = f"if it speaks like one of {kinds}, name that as `kind`; or give a command set file of your own"
            raise WrongBoard(f"the model {identity!r} is not known", hint)
        self._talk.commands = chosen

    def _run(self, step: Step) -> None:
        talk = self._talk
        if step.when and step.has.lower() not in talk.query(step.when, wait_s=talk.patience_s).lower():
            return
        command = filled(step.send, self._values)
        if (complaint := talk.complaint(command)) and not (step.optional and _UNKNOWN.match(complaint)):
            raise DriverError(f"it reports {complaint} after {command!r}", _TABLE_HINT)
        if not complaint:
            self._taken.add(step.send)
        elif "{" in step.send:
            LOG.warning("the instrument does not know %r, so that setting is left as it is", command)

    def _answer_if_any(self, query: str) -> str | None:
        try:
            return self._talk.query(query)
        except NoReply:
            self._talk.recover()
            return None

    def _check_queue(self) -> None:
        """A plain meter may have no error queue; it is then not asked again."""
        if self.commands.errors:
            self._talk.write("*CLS")
            if self.commands.reads == "power" and self._answer_if_any(self.commands.errors) is None:
                LOG.warning("the instrument has no error queue, so its set-up cannot be checked")
                self._talk.commands = replace(self.commands, errors="")

    def _confirm(self) -> None:
        """Instruments clip a value to their range without an error."""
        power = self.commands.reads == "power"
        for query, name in self.commands.confirm.items():
            if power and not any(sent.startswith(query[:-1] + " ") for sent in self._taken):
                continue
            reply = self._answer_if_any(query) if power else self._talk.query(query, wait_s=self._talk.patience_s)
            wanted = float(self._values[name])
            if reply is None:
                LOG.warning("the instrument does not answer %s, so its %s is not confirmed", query, name)
            elif (len(self._sweep_hz) > 1 or name != "stop") and not math.isclose(number(reply), wanted, rel_tol=1e-6):
                raise DriverError(
                    f"it set {query[:-1]} to {reply}, not {wanted:.15g}", "keep the band within its range"
                )

    def _confirm_unit(self) -> None:
        """The unit that the instrument names is the one that counts."""
        asked = self.commands.unit and any(sent.startswith(self.commands.unit[:-1]) for sent in self._taken)
        unit = (self._answer_if_any(self.commands.unit) or "" if asked else "").strip('"').upper()
        self._unit_is_sure = bool(unit)
        if not unit:
            LOG.warning("the instrument does not name its unit, so %s is assumed", "dBm" if self._in_dbm else "W")
        elif unit not in ("DBM", "W", "WATT"):
            raise DriverError(f"it reads in {unit[:20]!r}", "set it to dBm, by hand or in instrument.setup")
        else:
            self._in_dbm = unit == "DBM"

    def configure(self, frequencies_hz: NDArray[Any], center_hz: float) -> None:
        """An evenly spaced sweep, or a tone at the centre. Nothing is sent if it is set up so already."""
        if np.array_equal(frequencies_hz, self._asked_hz):
            return
        commands, request, talk = self.commands, self._request, self._talk
        if commands.parameters and request.parameter not in commands.parameters:
            raise ConfigError(
                f"a {commands.name} cannot measure {request.parameter}", f"use {' or '.join(commands.parameters)}"
            )
        self._asked_hz = np.zeros(0)
        self._sweep_hz = frequencies_hz if len(frequencies_hz) > 1 else frequencies_hz.repeat(commands.least_points)
        self._values = {
            "start": round(self._sweep_hz[0]),
            "stop": round(self._sweep_hz[-1]),
            "points": len(self._sweep_hz),
            "center": round(center_hz),
            "if_bandwidth": request.if_bandwidth_hz,
            "parameter": commands.parameters.get(request.parameter, request.parameter),
            "unit": "DBM" if request.in_dbm else "W",
        }
        self._taken = set()
        self._check_queue()
        corrected = commands.correction and talk.query(commands.correction, wait_s=talk.patience_s)
        for step in (*(s for s in commands.setup if not (s.hold and request.query)), *map(Step, request.setup)):
            self._run(step)
        if corrected and talk.query(commands.correction, wait_s=talk.patience_s) != corrected:
            LOG.warning("the new sweep has switched the analyser's error correction off")
        self._confirm()
        if commands.reads == "power":
            self._confirm_unit()
        self._asked_hz = frequencies_hz.copy()

    def _acquire(self, wait_s: float) -> None:
        commands, talk = self.commands, self._talk
        trigger, deadline = [filled(line, self._values) for line in commands.trigger], time.monotonic() + wait_s
        if not commands.done:
            if trigger and (complaint := talk.complaint(*trigger)):
                raise DriverError(f"it reports {complaint} as it is triggered", _TABLE_HINT)
            return
        while (
            reply := talk.query(*trigger, commands.done, wait_s=wait_s).lstrip("+")
        ).upper() != commands.done_reply.upper():
            if commands.done == "*OPC?" or time.monotonic() > deadline:
                hint = "if the sweep is slow, raise instrument.sweep_timeout"
                raise BadReply(f"{commands.done} is answered with {reply[:40]!r}, not {commands.done_reply}", hint)
            trigger = []
            time.sleep(0.005)

    def _power_w(self, reply: str) -> NDArray[Any]:
        value = number(reply)
        if not self._unit_is_sure and (0 < value < 1e-3 if self._in_dbm else value < -1e-3):
            likely = "W" if self._in_dbm else "dBm"
            raise DriverError(f"its reading {reply} looks like {likely}", f'set unit = "{likely}" under [instrument]')
        return np.array([10 ** (min(value, 300) / 10 - 3) if self._in_dbm else value])

    def _read_once(self) -> NDArray[Any]:
        commands, talk, points = self.commands, self._talk, len(self._sweep_hz)
        wait_s = talk.patience_s + 2 * points / self._request.if_bandwidth_hz
        query = self._request.query if commands.reads == "power" else None
        if query is None:
            self._acquire(wait_s)
        talk.write(query or filled(commands.data, self._values), wait_s=wait_s, reply_bytes=50 * points)
        if commands.reads == "power":
            values = self._power_w(talk.reply())
        else:
            values = parse_trace(
                talk.reply().encode("latin-1") if commands.prompt else read_block(self.link, points), self._sweep_hz
            )
        if complaint := talk.complaint():
            raise DriverError(f"it reports {complaint} as it measures", _TABLE_HINT)
        return values if len(self._asked_hz) > 1 or len(values) == 1 else np.asarray(values.mean(keepdims=True))

    def read(self) -> NDArray[Any]:
        """One fresh reading: the complex S-parameter at each frequency, or one power in watts."""
        return self.link.retry(self._read_once, self._talk.recover)
