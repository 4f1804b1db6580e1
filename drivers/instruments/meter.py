"""A network analyser, a power sensor or a spectrum analyser, set up and read by its command set."""

import contextlib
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
from drivers.signals import heed_stop

LOG = logging.getLogger("risctl")
POWER_STEP_DB = 0.05
"""How far a generator may round the level that it is given."""
_MOST_POINTS = 100_001
UNKNOWN = re.compile(r"-11[0-4]\b|.*(undefined header|command error|unknown)", re.IGNORECASE)
_OF_OUR_MAKING = re.compile(r"-410\b")
"""Query interrupted: what skipping a late reply causes."""
_UNCORRECTED = re.compile(r"\+?0|off|none|$", re.IGNORECASE)
_CORRECTION_OFF = re.compile(r"CORR\w*(:STAT\w*)?\s*(OFF|0)\b", re.IGNORECASE)
_TABLE_HINT = "check the [instrument] table against its ports and range"


class _Refused(DriverError):
    """The instrument has put a command of the set-up into its error queue."""


@dataclass(frozen=True)
class Request:
    """What a bench asks of its instrument. Further `parameters` may be read, in the same sweep where it can do that."""

    parameter: str = "S21"
    if_bandwidth_hz: float = 1e3
    patience_s: float = 10.0
    setup: tuple[str, ...] = ()
    in_dbm: bool = True
    power_dbm: float = -math.inf
    limit_dbm: float = math.inf
    parameters: tuple[str, ...] = ()


class Meter:
    """Of several `candidates`, it speaks the first whose `models` match the instrument's identity."""

    def __init__(self, link: Link, candidates: Sequence[CommandSet], request: Request) -> None:
        self.link, self._candidates, self._request = link, candidates, request
        self._talk = Conversation(link, candidates[0], request.patience_s)
        self._sweep_hz: NDArray[Any] = np.zeros(0)
        self._asked_hz: NDArray[Any] = np.zeros(0)
        self._values: dict[str, float | str] = {}
        self._taken: set[str] = set()
        self._parameter = request.parameter
        self._traces: list[str] = []
        """The parameter of each trace, while one sweep measures several."""
        self._refuses_traces = False
        self._in_dbm, self._unit_is_sure = request.in_dbm, False
        self.is_corrected: bool | None = None
        """Whether an analyser's error correction is on for the sweep that is set; None if it does not say."""

    @property
    def commands(self) -> CommandSet:
        return self._talk.commands

    @property
    def identity(self) -> str:
        return self._talk.identity

    def prepare(self, frequencies_hz: NDArray[Any], center_hz: float, parameter: str | None = None) -> None:
        """Connect and set up, as far as that is not done, or another meter on the link has undone it.

        The next readings are of `parameter`, which is one of the request's.
        """
        if not (self.link.is_open and self.identity):
            self.connect()
        parameter = parameter or self._request.parameter
        if self.link.set_up_by is not self or parameter not in (self._parameter, *self._traces):
            self._forget_set_up()
        self._parameter = parameter
        try:
            self.configure(frequencies_hz, center_hz)
        except NoReply as silence:
            with contextlib.suppress(NoReply, BadReply):
                self._explain(silence, self._talk.recover())
            raise

    def _forget_set_up(self) -> None:
        self._asked_hz, self.link.set_up_by = np.zeros(0), self

    @staticmethod
    def _explain(silence: DriverError, complaint: str) -> None:
        if complaint and not _OF_OUR_MAKING.match(complaint):
            raise DriverError(f"it reports {complaint}: {silence}", _TABLE_HINT) from silence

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
        if (
            step.when
            and filled(step.has, self._values).lower() not in talk.query(step.when, wait_s=talk.patience_s).lower()
        ):
            return
        if step.refuse:
            raise DriverError(step.refuse, "connect it, and run the command again")
        self._send_step(step)

    def _send_step(self, step: Step) -> None:
        if not step.send:
            return
        sent, bandwidth_hz = step.bandwidth(self._request.if_bandwidth_hz)
        if not math.isclose(bandwidth_hz, self._request.if_bandwidth_hz, rel_tol=0.01):
            LOG.warning("the instrument lacks that if_bandwidth, so %.4g Hz is used", bandwidth_hz)
        command = filled(step.send, self._values | {"if_bandwidth": sent})
        if (complaint := self._talk.complaint(command)) and not (step.optional and UNKNOWN.match(complaint)):
            raise _Refused(f"it reports {complaint} after {command!r}", _TABLE_HINT)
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
        talk, commands = self._talk, self.commands
        if commands.errors and commands.reads == "power":
            talk.commands = replace(commands, errors="")
            if self._answer_if_any(commands.errors) is None:
                LOG.warning("the instrument has no error queue, so its set-up cannot be checked")
                return
            talk.commands = commands
        if complaint := talk.complaint():
            LOG.info("before its set-up, the instrument's error queue held %s", complaint)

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
            elif len(self._sweep_hz) == 1 and name == "stop":
                continue
            elif not math.isclose(number(reply), wanted, rel_tol=1e-6, abs_tol=POWER_STEP_DB * (name == "power")):
                hints = {"power": "keep the power within its range", "points": "ask for a number of points that it has"}
                hint = hints.get(name, "keep the band within its range")
                raise DriverError(f"it set {query[:-1]} to {reply}, not {wanted:.15g}", hint)

    def _confirm_unit(self) -> None:
        """The unit that the instrument names is the one that counts."""
        asked = self.commands.unit and any(sent.startswith(self.commands.unit[:-1]) for sent in self._taken)
        unit = (self._answer_if_any(self.commands.unit) or "" if asked else self.commands.fixed_unit).strip('"').upper()
        self._unit_is_sure = bool(unit)
        if not unit:
            LOG.warning("the instrument does not name its unit, so %s is assumed", "dBm" if self._in_dbm else "W")
        elif unit not in ("DBM", "W", "WATT"):
            raise DriverError(f"it reads in {unit[:20]!r}", "set it to dBm, by hand or in instrument.setup")
        else:
            self._in_dbm = unit == "DBM"

    def _steps(self) -> list[Step]:
        return [*self.commands.setup, *map(Step, self._request.setup)]

    def _set_up(self) -> None:
        self._values["parameter"] = self.commands.parameters.get(self._parameter, self._parameter)
        for step in self._steps():
            self._run(step)
        try:
            self._add_traces()
        except _Refused as refusal:
            LOG.warning("the analyser measures one parameter at a time, since %s", refusal)
            self._refuses_traces = True
            self._set_up()

    def _add_traces(self) -> None:
        """Gives each parameter a trace of its own. Where that cannot be done, each gets a sweep of its own."""
        self._traces, parameters = [], list(dict.fromkeys((self._request.parameter, *self._request.parameters)))
        if len(parameters) < 2 or not self.commands.add_trace or self._refuses_traces:
            return
        for trace, parameter in enumerate(parameters, 1):
            named = self.commands.parameters.get(parameter, parameter)
            self._values |= {"parameter": named, "trace": trace, "traces": len(parameters)}
            for step in self.commands.add_trace:
                self._run(step)
        self._traces = parameters

    def _check_correction(self, before: str | None) -> None:
        """Stops if the set-up has cost the analyser its error correction. `before` is its answer before the set-up."""
        was_corrected = self.is_corrected or (before is not None and not _UNCORRECTED.match(before))
        known, self.is_corrected = self.is_corrected, None
        if before is None:
            return
        self.is_corrected = not _UNCORRECTED.match(
            self._talk.query(self.commands.correction, wait_s=self._talk.patience_s)
        )
        if self.is_corrected or any(map(_CORRECTION_OFF.search, self._request.setup)):
            return
        if was_corrected:
            start, stop, points = self._sweep_hz[0] / 1e6, self._sweep_hz[-1] / 1e6, len(self._sweep_hz)
            sweep = f"{self._parameter} at {points} points from {start:.9g} to {stop:.9g} MHz"
            hint = (
                "calibrate it for this sweep, which is now set; for raw readings, switch the correction off in `setup`"
            )
            raise DriverError(f"its error correction went off when it was set to measure {sweep}", hint)
        if known is None:
            LOG.warning("the analyser's error correction is off, so the readings are raw; the run records that")

    def configure(self, frequencies_hz: NDArray[Any], center_hz: float) -> None:
        """An evenly spaced sweep, or a tone at the centre. Nothing is sent if it is set up so already."""
        if np.array_equal(frequencies_hz, self._asked_hz):
            return
        commands, request = self.commands, self._request
        if commands.parameters and self._parameter not in commands.parameters:
            raise ConfigError(
                f"a {commands.name} cannot measure {self._parameter}", f"use {' or '.join(commands.parameters)}"
            )
        if not commands.range[0] <= frequencies_hz.min() <= frequencies_hz.max() <= commands.range[1]:
            low, high = (hz / 1e6 for hz in commands.range)
            raise ConfigError(f"a {commands.name} measures from {low:g} to {high:g} MHz", "keep the band within that")
        self._asked_hz = np.zeros(0)
        self._sweep_hz = frequencies_hz if len(frequencies_hz) > 1 else frequencies_hz.repeat(commands.least_points)
        self._values = {
            "start": round(self._sweep_hz[0]),
            "stop": round(self._sweep_hz[-1]),
            "points": len(self._sweep_hz),
            "center": round(center_hz),
            "if_bandwidth": request.if_bandwidth_hz,
            "unit": "DBM" if request.in_dbm else "W",
            "power": round(request.power_dbm, 2),
        }
        self._taken = set()
        self._check_queue()
        correction = self._answer_if_any(commands.correction) if commands.correction else None
        self._set_up()
        self._check_correction(correction)
        conditional = [step.send for step in commands.setup if step.when and "{if_bandwidth}" in step.send]
        if conditional and not self._taken.intersection(conditional):
            LOG.warning("this firmware's way to set if_bandwidth is not known, so that is left as it is")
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
        while not commands.is_done(reply := talk.query(*trigger, commands.done, wait_s=wait_s).lstrip("+")):
            if "OPC?" in commands.done or time.monotonic() > deadline:
                hint = "if the sweep is slow, raise instrument.sweep_timeout"
                raise BadReply(f"{commands.done} is answered with {reply[:40]!r}: the reading is not done", hint)
            trigger = []
            time.sleep(0.005)

    def _power_w(self, reply: str) -> NDArray[Any]:
        """The power in a reply: its one number, the first of its list, or the mean of its trace."""
        words = reply.strip(", ").split(",")
        words = words if self.commands.mean else words[:1] if self.commands.first else [reply]
        values = np.array([number(word) for word in words])
        if not self._unit_is_sure and (0 < values[0] < 1e-3 if self._in_dbm else values[0] < -1e-3):
            likely = "W" if self._in_dbm else "dBm"
            message = f"its reading {reply[:40]} looks like {likely}"
            raise DriverError(message, f'set unit = "{likely}" under [instrument]')
        powers_w = 10 ** (np.minimum(values, 300) / 10 - 3) if self._in_dbm else values
        return np.asarray(powers_w.mean(keepdims=True).clip(0))  # a zeroed sensor's noise goes below 0 W

    def _data_query(self) -> list[str]:
        if not self._traces:
            return [filled(self.commands.data, self._values)]
        return [filled(line, {"trace": self._traces.index(self._parameter) + 1}) for line in self.commands.trace_data]

    def _read_once(self, same_sweep: bool) -> NDArray[Any]:
        commands, talk, points = self.commands, self._talk, len(self._sweep_hz)
        wait_s = talk.patience_s + 2 * points * max(len(self._traces), 1) / self._request.if_bandwidth_hz
        if not (same_sweep and self._traces):
            self._acquire(wait_s)
        talk.write(*self._data_query(), wait_s=wait_s, reply_bytes=50 * (1001 if commands.mean else points))
        if commands.mean:
            values = self._power_w(
                read_block(self.link, _MOST_POINTS, talk.line_end, is_complex=False).decode("latin-1")
            )
        elif commands.reads == "power":
            values = self._power_w(talk.reply())
        elif commands.prompt:  # a shell parts its numbers by spaces, and may be set to decimal commas
            values = parse_trace(talk.reply().replace(",", ".").encode("latin-1"), self._sweep_hz)
        else:
            values = parse_trace(read_block(self.link, points, talk.line_end), self._sweep_hz)
        if complaint := talk.complaint():
            raise DriverError(f"it reports {complaint} as it measures", _TABLE_HINT)
        return values if len(self._asked_hz) > 1 or len(values) == 1 else np.asarray(values.mean(keepdims=True))

    def read(self, same_sweep: bool = False) -> NDArray[Any]:
        """One fresh reading: the complex S-parameter at each frequency, or one power in watts.

        With `same_sweep`, it comes from the sweep of the last reading, if that one measured this parameter too.
        """
        failures: list[DriverError] = []
        complaints: list[str] = []

        def attempt() -> NDArray[Any]:
            try:
                return self._read_once(same_sweep)
            except (NoReply, BadReply) as failure:
                failures.append(failure)
                raise

        def recover() -> None:
            """Noise on the line may cause one complaint. The same one twice is why the reply is missing."""
            heed_stop()  # the boards wait for this reading before they are restored
            complaints.append(self._talk.recover())
            if complaints[-2:] == complaints[-1:] * 2:
                self._explain(failures[-1], complaints[-1])

        return self.link.retry(attempt, recover)
