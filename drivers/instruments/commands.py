"""An instrument's language, as a command set file gives it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

NAMES = ("start", "stop", "points", "center", "if_bandwidth", "parameter", "unit", "power", "trace", "traces")
"""What may stand in braces in a command."""
_MOST_DIVIDER = 512


@dataclass(frozen=True)
class Step:
    """A set-up command. An `optional` one may be unknown to the instrument.

    With `when`, it is sent only if the answer to that query contains `has`. With `refuse`, that answer is an error.
    A `hold` step stops the free run. The IF bandwidth may have to be one `among` a few, or be sent as the N of
    `divides`/(N + 1). `power_limit` asks for the most that a generator will send, in dBm.
    """

    send: str = ""
    optional: bool = False
    when: str = ""
    has: str = ""
    hold: bool = False
    refuse: str = ""
    among: tuple[float, ...] = ()
    divides: float = 0.0
    power_limit: str = ""

    def bandwidth(self, wanted_hz: float) -> tuple[float, float]:
        """What to send for the widest IF bandwidth that is not over the wanted one, and that bandwidth."""
        if self.divides:
            divider = min(math.ceil(self.divides / wanted_hz), _MOST_DIVIDER)
            return divider - 1, self.divides / divider
        chosen = max((hz for hz in self.among if hz <= wanted_hz), default=min(self.among, default=wanted_hz))
        return chosen, chosen


@dataclass(frozen=True)
class CommandSet:
    """The keys of a command set file, which also has `format = "risctl-instrument/1"`.

    It `reads` a "trace", a "power", or is a generator's "output". `models` is a regular expression for the answer to
    `identify`, and `example` is the answer that the mock gives. Lines end in `terminator`; a shell has a `prompt`.

    `setup` has commands, or tables with the keys of `Step`. A command may hold any of `NAMES` in braces. `parameters`
    has what stands for each S-parameter, if not its name. `confirm` has, by query, the name that its answer must equal:
    "start", "stop", "points", "center" or "power". A sweep has at least `least_points`, and lies within `range`.
    `errors` asks for the error queue (or is `*ESR?`), and `correction` whether an analyser's calibration is on.

    A reading sends `trigger`, repeats `done` until it is answered with `done_reply` (or, with `busy`, with a status
    in which those bits are clear), and asks `data`. A power is the answer's one number, the `first` of a list, or the
    `mean` of a trace. `unit` asks for its unit; an instrument that has only one states it as `fixed_unit`.
    A generator's `trigger` switches it on, `off` switches it off, and `data` asks whether it is on.

    An analyser that measures several parameters in one sweep gets the steps `add_trace` for each of them, after its
    set-up. `trace_data` then fetches one of those traces, which are numbered from 1.
    """

    name: str
    reads: Literal["trace", "power", "output"]
    data: str
    models: str = ""
    identify: str = "*IDN?"
    example: str = ""
    setup: tuple[Step, ...] = ()
    confirm: Mapping[str, str] = field(default_factory=dict)
    trigger: tuple[str, ...] = ()
    done: str = ""
    done_reply: str = "1"
    busy: int = 0
    errors: str = ""
    correction: str = ""
    unit: str = ""
    fixed_unit: str = ""
    parameters: Mapping[str, str] = field(default_factory=dict)
    least_points: int = 1
    terminator: str = "\n"
    prompt: str = ""
    range: tuple[float, float] = (0.0, math.inf)
    mean: bool = False
    first: bool = False
    off: tuple[str, ...] = ()
    add_trace: tuple[Step, ...] = ()
    trace_data: tuple[str, ...] = ()

    def is_done(self, reply: str) -> bool:
        if self.busy:
            return reply.isdigit() and not int(reply) & self.busy
        return reply.upper() == self.done_reply.upper()

    def asking(self, query: str | None) -> "CommandSet":
        """A power meter's set with a bench's own query. One that only fetches a result needs a trigger before it."""
        if query is None or self.reads != "power":
            return self
        if self.trigger or query.upper().lstrip(":").startswith("FETC"):
            return replace(self, data=query, trigger=self.trigger or ("INIT",))
        return replace(self, data=query, setup=tuple(step for step in self.setup if not step.hold))


def filled(command: str, values: Mapping[str, float | str]) -> str:
    """Frequencies are written in whole hertz where they are whole."""
    for name, value in values.items():
        command = command.replace(f"{{{name}}}", value if isinstance(value, str) else f"{value:.15g}")
    return command
