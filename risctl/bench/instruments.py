"""Command set files: the shipped ones, and a user's own."""

import re
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from drivers.instruments.commands import NAMES, CommandSet, Step
from drivers.instruments.turntable import TurntableSpec
from risctl.bench.schema import InstrumentTable, Line, TurntableTable
from risctl.errors import InputError, check_choice, suggest
from risctl.maps.load import shipped_folder
from risctl.parsing.schema import Count, Name, Table, Word, validate
from risctl.parsing.text import beside, read_toml

_ALIASES = {"zva": "zna", "znb": "zna", "analyzer": "analyser"}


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


class StepTable(Table):
    send: Command
    optional: bool = False
    when: Line = ""
    has: str = ""
    hold: bool = False


class CommandSetFile(Table):
    format: Literal["risctl-instrument/1"]
    name: Name
    reads: Annotated[Literal["trace", "power"], Word] = "trace"
    models: Annotated[str, AfterValidator(_pattern)] = ""
    identify: Line = "*IDN?"
    example: Line = ""
    setup: list[Annotated[StepTable, BeforeValidator(lambda v: {"send": v} if isinstance(v, str) else v)]] = Field(
        default_factory=list
    )
    confirm: dict[Line, Literal["start", "stop", "points", "center"]] = Field(default_factory=dict)
    trigger: tuple[Command, ...] = ()
    done: Line = ""
    done_reply: Line = "1"
    data: Command
    errors: Line = ""
    correction: Line = ""
    unit: Line = ""
    parameters: dict[str, Line] = Field(default_factory=dict)
    least_points: Annotated[Count, Field(le=1001)] = 1
    terminator: Literal["\n", "\r", "\r\n"] = "\n"
    prompt: Line = ""


def load_command_set(path: Path) -> CommandSet:
    file = validate(CommandSetFile, read_toml(path), path)
    keys: dict[str, Any] = file.model_dump(exclude={"format", "setup"})
    return CommandSet(setup=tuple(Step(**step.model_dump()) for step in file.setup), **keys)


@cache
def shipped_command_sets() -> dict[str, CommandSet]:
    return {path.stem: load_command_set(path) for path in sorted((shipped_folder() / "instruments").glob("*.toml"))}


def command_sets(table: InstrumentTable, bench_path: Path) -> list[CommandSet]:
    """The sets that the bench's `kind` allows; the instrument's identity chooses among several."""
    if table.kind.lower().endswith(".toml"):
        return [load_command_set(beside(bench_path, table.kind))]
    shipped, kind = shipped_command_sets(), table.kind.strip().lower()
    kind = _ALIASES.get(kind, kind)
    if kind == "analyser":
        return sorted((c for c in shipped.values() if c.reads == "trace" and c.models), key=lambda c: c.name != "pna")
    if kind not in shipped:
        raise InputError(
            f"there is no kind {table.kind!r}", suggest(kind, ["analyser", *shipped]) + "; or name a .toml file"
        )
    return [shipped["spectrum"], shipped[kind]] if kind == "power" else [shipped[kind]]


def turntable_spec(keys: TurntableTable) -> TurntableSpec:
    return TurntableSpec(
        keys.move,
        keys.limits,
        keys.position,
        keys.ack,
        keys.stop,
        keys.setup,
        keys.terminator,
        keys.steps_per_degree,
        keys.tolerance,
        keys.timeout,
    )
