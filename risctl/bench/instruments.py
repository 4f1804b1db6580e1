"""Command set files: the shipped ones, and a user's own."""

import math
import re
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from drivers.instruments.commands import NAMES, CommandSet, Step
from drivers.instruments.turntable import TurntableSpec
from risctl.bench.schema import IQ, GeneratorTable, InstrumentTable, Line, TurntableTable
from risctl.errors import InputError, check_choice, suggest
from risctl.maps.load import shipped_folder
from risctl.parsing.schema import Count, Name, Table, Whole, Word, unit_of, validate
from risctl.parsing.text import beside, read_toml

_ALIASES = {"zva": "zna", "znb": "zna", "analyzer": "analyser"}
_PARTICULAR = {"power": ("spectrum", "nrp-z", "nrp"), "nrp": ("nrp-z",)}


def _known_names(text: str) -> str:
    for name in re.findall(r"\{([^{}]*)\}", text):
        check_choice("name in braces", name, NAMES)
    return text


def _pattern(text: str) -> str:
    try:
        re.compile(text)
    except re.error as error:
        raise InputError(f"it is no regular expression: {error}", "write part of the model's name") from None
    return text


Command = Annotated[Line, AfterValidator(_known_names)]
Hertz = Annotated[float, unit_of("frequency"), Field(ge=0)]


class StepTable(Table):
    send: Command = ""
    optional: bool = False
    when: Line = ""
    has: str = ""
    hold: bool = False
    refuse: Line = ""
    among: tuple[Hertz, ...] = ()
    divides: Hertz = 0.0
    power_limit: Line = ""

    @model_validator(mode="after")
    def _acts(self) -> "StepTable":
        if not (self.send or self.power_limit or (self.refuse and self.when)):
            raise InputError("it does nothing", "give `send`, or `when` and `refuse`")
        return self


Steps = tuple[Annotated[StepTable, BeforeValidator(lambda v: {"send": v} if isinstance(v, str) else v)], ...]


class CommandSetFile(Table):
    format: Literal["risctl-instrument/1"]
    name: Name
    reads: Annotated[Literal["trace", "power", "output"], Word] = "trace"
    models: Annotated[str, AfterValidator(_pattern)] = ""
    identify: Line = "*IDN?"
    example: Line = ""
    setup: Steps = ()
    confirm: dict[Line, Literal["start", "stop", "points", "center", "power"]] = Field(default_factory=dict)
    trigger: tuple[Command, ...] = ()
    done: Line = ""
    done_reply: Line = "1"
    busy: Whole = 0
    data: Command
    errors: Line = ""
    correction: Line = ""
    unit: Line = ""
    fixed_unit: Annotated[Literal["", "dbm", "w"], Word] = ""
    parameters: dict[str, Line] = Field(default_factory=dict)
    least_points: Annotated[Count, Field(le=1001)] = 1
    terminator: Literal["\n", "\r", "\r\n"] = "\n"
    prompt: Line = ""
    range: tuple[Hertz, Hertz] = (0.0, math.inf)
    mean: bool = False
    first: bool = False
    off: tuple[Command, ...] = ()
    add_trace: Steps = ()
    trace_data: tuple[Command, ...] = ()

    @model_validator(mode="after")
    def _tells_traces_apart(self) -> "CommandSetFile":
        if (self.add_trace or self.trace_data) and not (self.add_trace and "{trace}" in "".join(self.trace_data)):
            raise InputError("it cannot tell its traces apart", "give `add_trace`, and `trace_data` with {trace} in it")
        return self


def load_command_set(path: Path) -> CommandSet:
    file = validate(CommandSetFile, read_toml(path), path)
    keys: dict[str, Any] = file.model_dump(exclude={"format"})
    for key in ("setup", "add_trace"):
        keys[key] = tuple(Step(**step) for step in keys[key])
    return CommandSet(**keys)


@cache
def shipped_command_sets() -> dict[str, CommandSet]:
    return {path.stem: load_command_set(path) for path in sorted((shipped_folder() / "instruments").glob("*.toml"))}


def _named_sets(kind: str, bench_path: Path) -> list[CommandSet]:
    if kind.lower().endswith(".toml"):
        return [load_command_set(beside(bench_path, kind))]
    shipped, name = shipped_command_sets(), kind.strip().lower()
    name = _ALIASES.get(name, name)
    if name == "analyser":
        return sorted((c for c in shipped.values() if c.reads == "trace" and c.models), key=lambda c: c.name != "pna")
    if name not in shipped:
        raise InputError(
            f"there is no kind {kind!r}", suggest(name, ["analyser", IQ, *shipped]) + "; or name a .toml file"
        )
    # The named set serves whatever the more particular ones do not claim.
    return [*(shipped[one] for one in _PARTICULAR.get(name, ())), replace(shipped[name], models=".")]


def command_sets(table: InstrumentTable, bench_path: Path) -> list[CommandSet]:
    """The sets that the bench's `kind` allows; the instrument's identity chooses among several.

    A stream of samples has none; its mock is a power meter.
    """
    sets = _named_sets("power" if table.is_stream else table.kind, bench_path)
    if sets[0].reads == "output":
        raise InputError(f"{table.kind!r} measures nothing", "give it under [generator]")
    return [commands.asking(table.own_query) for commands in sets]


def generator_commands(table: GeneratorTable, bench_path: Path) -> CommandSet:
    commands = _named_sets(table.kind, bench_path)[0]
    if not (commands.reads == "output" and commands.trigger and commands.off and "power" in commands.confirm.values()):
        hint = 'its command set needs reads = "output", `trigger`, `off`, and a query that confirms the power'
        raise InputError(f"{table.kind!r} is no generator", hint)
    return commands


def turntable_spec(keys: TurntableTable) -> TurntableSpec:
    renamed = {"limits": "limits_deg", "tolerance": "tolerance_deg", "timeout": "timeout_s", "reply": "replies"}
    renamed |= {"offset": "offset_deg", "poll": "poll_s"}
    known = {field.name for field in fields(TurntableSpec)}
    return TurntableSpec(**{renamed.get(key, key): value for key, value in keys if renamed.get(key, key) in known})
