"""Options and argument types that commands share."""

import functools
import logging
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import click

import risctl
from risctl import parsing

F = TypeVar("F", bound=Callable[..., Any])
FILE = click.Path(path_type=Path)


class Parsed(click.ParamType):  # type: ignore[type-arg, unused-ignore]  # generic only in newer versions of click
    """Text parsed by a function that raises InputError."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except risctl.InputError as error:
            raise error.at(param.opts[-1] if param else self.name) from None


def parse_quantity(text: str, kind: str, bare: str | None = None) -> float:
    """In SI units, but angles in degrees."""

    value = parsing.units.quantity(text, kind, bare)
    if kind == "share" and not 0 <= value < 1 + ("%" in text):
        raise risctl.InputError(
            f"{text} is no share below 1, or up to 100%", f"for a percentage, write {text.strip('%-')}%"
        )
    return round(value / parsing.units.quantity(1, "angle", "deg"), 10) if kind == "angle" else value


def quantity_type(kind: str, bare: str | None = None) -> Parsed:
    return Parsed(kind, lambda text: parse_quantity(text, kind, bare))


def _shape(text: str) -> tuple[int, int]:
    if match := re.fullmatch(r"\s*([1-9]\d{0,8})\s*[x×X,]\s*([1-9]\d{0,8})\s*", text):
        return int(match[1]), int(match[2])
    raise risctl.InputError(f"{text!r} is not a size", "write rows and columns, such as 16x16")


def toml_value(text: str) -> Any:
    """A TOML value if the text is one, and else the text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        return text.strip()


def assignment(text: str) -> tuple[str, str]:
    key, sign, value = text.partition("=")
    if not (sign and key.strip() and value.strip()):
        raise risctl.InputError(f"{text!r} is not KEY=VALUE", "put = between the key and its value")
    return key.strip(), value.strip()


def load_source(path: Path, bench: "risctl.Bench") -> "risctl.Settings | risctl.Image":
    """Settings or an image, whichever the file holds."""
    is_arrays = path.suffix.lower() in (".npz", ".mat")
    if (
        not is_arrays
        and parsing.text.read_json(path, "risctl-settings/1", "risctl-image/1")["format"] == "risctl-image/1"
    ):
        return risctl.load_image(path)
    return risctl.load_settings(path, bench)


def has_format(path: Path, start: str) -> bool:
    return parsing.text.format_of(path).startswith(start)


def output(description: str, required: bool = False) -> Callable[[F], F]:
    return click.option("-o", "--output", type=FILE, required=required, help=description)


plot = click.option("--plot", type=FILE, help="The plot, as .png, .svg or .pdf.  [default: beside the output, as .png]")


def plotted(plot: Path | None, output: Path | None) -> Path | None:
    return plot or (output and output.with_suffix(".png"))


def _start_trace(_: click.Context, __: click.Parameter, value: bool) -> None:
    if value:
        logging.getLogger("risctl.wire").setLevel(logging.DEBUG)


def workers(function: F) -> F:
    function = click.option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster.")(function)
    return jobs(function)


SHAPE, ANGLE, SHARE = Parsed("ROWSxCOLS", _shape), quantity_type("angle", "deg"), quantity_type("share")
bench = click.argument(
    "bench",
    type=FILE,
    callback=lambda context, _, path: None if context.resilient_parsing else risctl.load_bench(path),
)


def _load_for_maps_alone(context: click.Context, _: click.Parameter, path: Path) -> "risctl.Bench | None":
    from risctl.bench.loading import load_for_maps_alone

    return None if context.resilient_parsing else load_for_maps_alone(path)


uncalibrated_bench = click.argument("bench", type=FILE, callback=_load_for_maps_alone)
image = click.argument("image", type=FILE)
objective = click.option(
    "--objective",
    type=click.Choice(["sum-rate", "max-min", "proportional"]),
    help="What to maximise.  [default: that of the settings, image or bench; else sum-rate]",
)
method = click.option(
    "--method",
    type=click.Choice(["joint", "paper"]),
    default="joint",
    help="Refine everything, or Algorithm 1 alone.",
)
ROUNDINGS = click.Choice(["aware", "faithful", "nearest"])
rounding = click.option(
    "--rounding",
    type=ROUNDINGS,
    default="aware",
    help="Search for the best codes; keep the settings' response; or round each value.",
)
clipping = click.option("--allow-clipping", is_flag=True, help="Do the best with delay lines that are too short.")
side = click.option(
    "--side", type=click.Choice(["reflect", "transmit"]), default="reflect", help="Where the beam leaves."
)
seed = click.option("--seed", type=click.IntRange(0), default=0, help="Of all that is random.")
jobs = click.option("--jobs", type=click.IntRange(1), help="Cores to use.  [default: all]")
trace = click.option(
    "--trace",
    is_flag=True,
    expose_value=False,
    callback=_start_trace,
    help="Show the wire on standard error.",
)


user = click.option("--user", help="Whose instrument, if there are several.  [default: the first]")
surface = click.option("--surface", help="Which surface, if several have a board.")


def pattern_options(function: F) -> F:
    help_text = "Whether the states in a .npy or .mat file count from 0 or from 1.  [default: inferred]"
    return surface(click.option("--first-code", type=click.IntRange(0, 1), help=help_text)(function))


lag_check = click.option(
    "--no-lag-check",
    "check_lag",
    is_flag=True,
    callback=lambda _, __, value: not value,
    help="Do not first check that the readings follow the boards.",
)


def reader(function: F) -> F:
    """Of every command that reads an instrument. The command gets `reader`, a callable, a dict of them or None."""

    @functools.wraps(function)
    def with_program(bench: "risctl.Bench", reader: str | None, reader_timeout: float | None, **choices: Any) -> Any:
        from risctl.lab.measuring.program import ProgramReader

        def program_at(user: str) -> ProgramReader:
            keys = bench.listening_at(user).instrument
            return ProgramReader(str(reader), reader_timeout or keys.sweep_timeout, keys.unit, user)

        first = bench.listening_at(choices.get("user")).instrument_user
        if reader is not None and "{user}" in reader and not choices.get("user"):
            return function(bench, reader={user: program_at(user) for user in (first, *bench.users)}, **choices)
        return function(bench, reader=None if reader is None else program_at(first), **choices)

    purpose = "A program that prints a reading, as the instrument. With {user} in it, it is run for each user."
    program = click.option("--reader", metavar="COMMAND", help=purpose)
    timeout = click.option("--reader-timeout", type=quantity_type("time"), help="[default: instrument.sweep_timeout]")
    return cast(F, program(timeout(trace(with_program))))


def overrides(function: F) -> F:
    """Of every command that writes images or patterns that it has not designed."""
    limits = click.option("--ignore-limits", is_flag=True, help="Write it even if a user then gets over its limit.")
    frequency = click.option("--ignore-frequency", is_flag=True, help="Write it though it is for another frequency.")
    return limits(frequency(function))


def run_options(function: F) -> F:
    """Of every command that measures, and can go on after an interruption."""
    restart = click.option(
        "--restart",
        "resume",
        is_flag=True,
        callback=lambda _, __, value: not value,
        help="Begin a new run, even if this one was interrupted.",
    )
    return restart(lag_check(reader(function)))


def _direction(text: str) -> list[float]:
    parts = text.split(",")
    numbers = [parse_quantity(part, *(("angle", "deg") if n < 2 else ("length",))) for n, part in enumerate(parts)]
    return numbers + [0.0] * (len(parts) == 1)


def _angles(text: str) -> list[float]:

    return [
        parse_quantity(part, "angle", "deg")
        for part in (parsing.units.stepped(text) if ":" in text else text.split(","))
    ]


def pair(text: str, separator: str, kind: str, bare: str | None = None) -> tuple[float, float]:
    values = [parse_quantity(part, kind, bare) for part in text.split(separator)]
    if len(values) > 2:
        raise risctl.InputError(f"{text!r} has more than two values", f"write FIRST{separator}SECOND")
    return values[0], values[-1]


def _setting(text: str) -> tuple[str, Any]:
    key, value = assignment(text)
    return key, toml_value(value)


DIRECTION, ANGLES, SETTING = (
    Parsed("AZ[,EL[,DISTANCE]]", _direction),
    Parsed("DEGREES", _angles),
    Parsed("KEY=VALUE", _setting),
)
FREQUENCY = quantity_type("frequency")
