"""An instrument that knows one command set and, like a real one, gives no reply to anything else."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.instruments.commands import NAMES, CommandSet
from drivers.instruments.generator import SHIFTS
from drivers.mock.device import Device

_VALUES = {"parameter": r"\w+", "unit": "DBM|W"}
_UNDEFINED, _STALE = '-113,"Undefined header"', '-230,"Data corrupt or stale"'


def _pattern(command: str) -> re.Pattern[str]:
    text = re.escape(command)
    for name in NAMES:
        text = text.replace(re.escape(f"{{{name}}}"), f"(?P<{name}>{_VALUES.get(name, r'[-+.0-9E]+')})", 1)
    return re.compile(text, re.IGNORECASE)


class AnalyserDevice(Device):
    """`trace` gives the response at some frequencies, and `power_w` a power. `extra` are a bench's own commands.

    While `trace` is called, `values["parameter"]` is the S-parameter that is being measured.
    It starts in watts and on another sweep, has no data before its set-up, and takes new data only when triggered.
    """

    def __init__(
        self,
        commands: CommandSet,
        trace: Callable[[NDArray[Any]], NDArray[Any]] = np.zeros_like,
        power_w: Callable[[], float] = float,
        extra: Collection[str] = (),
    ) -> None:
        super().__init__(0)
        self._commands, self._trace, self._power_w, self._extra = commands, trace, power_w, extra
        self.terminator = commands.terminator.encode()
        self.values = {"start": "1e9", "stop": "2e9", "points": "201", "center": "5e7", "power": "0"}
        self.values["unit"] = commands.fixed_unit or "W"
        steps = (step.send for step in (*commands.setup, *commands.add_trace) if step.send)
        orders = [*steps, *commands.trace_data[:-1], *commands.trigger, *commands.off]
        self._orders = {order: _pattern(order) for order in orders}
        self._data_queries = [_pattern(query) for query in (*commands.trace_data[-1:], commands.data)]
        self._missing = {step.send for step in commands.setup if not (step.optional or step.when)}
        self._errors: list[str] = []
        self._parameters = {"1": ""}
        """What each trace measures, by its number."""
        self._data: dict[str, bytes] = {}
        """What the last sweep has measured, by the number of the trace."""
        self._polls = 0

    def answer(self, request: bytes) -> bytes:
        line, reply = request.decode("latin-1").strip().removeprefix(":"), None
        try:
            reply = self._query(line)
            if reply is None and line:
                self._order(line)
        except ValueError as error:
            self._errors = [*self._errors[:31], str(error)]
        data = reply.encode() if isinstance(reply, str) else reply
        if self._commands.prompt:
            return request + b"\r\n" + (data or b"") + b"\r\n" + self._commands.prompt.encode()
        return b"" if data is None else data + b"\n"

    def _measured(self) -> bytes:
        if self._commands.reads == "output":
            return b"1"
        if self._commands.reads == "power":
            power_w = self._power_w()
            return b"%.9E" % (
                power_w if self.values["unit"].upper() == "W" else 10 * np.log10(max(power_w, 1e-33)) + 30
            )
        start, stop, points = (float(self.values[name]) for name in ("start", "stop", "points"))
        frequencies = np.linspace(start, stop, int(points))
        values = np.ascontiguousarray(self._trace(frequencies), "<c16")
        if any("REAL" in order for order in self._orders):
            return b"#%d%d" % (len(str(values.nbytes)), values.nbytes) + values.tobytes()
        columns = [values.real, values.imag] if self._commands.errors else [frequencies, values.real, values.imag]
        return (b" " if self._commands.prompt else b",").join(b"%.15E" % number for number in np.ravel(columns, "F"))

    def _query(self, line: str) -> str | bytes | None:
        commands = self._commands
        for found in filter(None, (query.fullmatch(line) for query in self._data_queries)):
            self.values |= found.groupdict()
            data = self._data.get(self.values.get("trace", "1"))
            if (self._missing and commands.reads != "output") or (commands.trigger and data is None):
                raise ValueError(_STALE)
            return data if commands.trigger else self._measured()
        if line == commands.errors == "*ESR?":
            status, self._errors = 32 * bool(self._errors), []
            return str(status)
        if line and line == commands.errors:
            return self._errors.pop(0) if self._errors else '+0,"No error"'
        if line and line == commands.done:
            self._polls += 1
            done, busy = ("0", str(commands.busy)) if commands.busy else (commands.done_reply, "FALSE")
            return done if "OPC?" in line or self._polls > 1 else busy
        replies = {step.when: step.has if step.among else '"NO CATALOG"' for step in commands.setup}
        replies[commands.correction] = "1"
        replies |= {f"{header}?": str(none) for header, none in SHIFTS.items() if commands.reads == "output"}
        replies |= {query: self.values[name] for query, name in commands.confirm.items()}
        replies |= {
            commands.unit: self.values["unit"],
            commands.identify: commands.example or f"mock,{commands.name},0,1",
        }
        return replies.get(line) if line else None

    def _carry_out(self, order: str, values: dict[str, str]) -> None:
        if not 1 <= float(values.get("points", 1)) <= 100_001:
            raise ValueError('-222,"Data out of range"')
        if "parameter" in values and "trace" not in values:  # the set-up begins anew, with one trace
            self._parameters, values = {}, values | {"trace": "1"}
        self.values |= values
        self._missing.discard(order)
        if "parameter" in values:
            self._parameters[values["trace"]] = values["parameter"]
        if order in self._commands.trigger[-1:]:
            self._data, self._polls = {}, 0
            for trace, parameter in self._parameters.items():
                self.values["parameter"] = parameter
                self._data[trace] = self._measured()
        elif order in self._commands.off:
            self._data = {"1": b"0"}

    def _order(self, line: str) -> None:
        matches = {order: found for order, pattern in self._orders.items() if (found := pattern.fullmatch(line))}
        for order, found in matches.items():
            self._carry_out(order, found.groupdict())
        if not matches and line not in self._extra:
            raise ValueError(_UNDEFINED)
