"""An instrument's language, as a command set file gives it (docs/instruments.md)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

NAMES = ("start", "stop", "points", "center", "if_bandwidth", "parameter", "unit")
"""What may stand in braces in a command."""


@dataclass(frozen=True)
class Step:
    """A set-up command. An `optional` one may be unknown to the instrument.

    With `when`, it is sent only if the answer to that query contains `has`. A `hold` step stops the free run.
    """

    send: str
    optional: bool = False
    when: str = ""
    has: str = ""
    hold: bool = False


@dataclass(frozen=True)
class CommandSet:
    """`models` is a pattern for the answer to `identify`. `confirm` has, by query, the name that its answer must equal.

    A reading sends `trigger`, repeats `done` until it is answered with `done_reply`, and asks `data`.
    """

    name: str
    reads: Literal["trace", "power"]
    data: str
    models: str = ""
    identify: str = "*IDN?"
    example: str = ""
    setup: tuple[Step, ...] = ()
    confirm: Mapping[str, str] = field(default_factory=dict)
    trigger: tuple[str, ...] = ()
    done: str = ""
    done_reply: str = "1"
    errors: str = ""
    correction: str = ""
    unit: str = ""
    parameters: Mapping[str, str] = field(default_factory=dict)
    least_points: int = 1
    terminator: str = "\n"
    prompt: str = ""


def filled(command: str, values: Mapping[str, float | str]) -> str:
    """Frequencies are written in whole hertz where they are whole."""
    for name, value in values.items():
        command = command.replace(f"{{{name}}}", value if isinstance(value, str) else f"{value:.15g}")
    return command
