"""The command group, and how failures become messages and exit statuses."""

import io
import logging
import sys
from collections.abc import Callable
from typing import Any

import click

import risctl
from risctl.cli.output import print_json

CHECK_FAILED, BAD_INPUT, LINK_FAILED, INTERRUPTED = 1, 2, 3, 130
_OUTPUTS = {"output", "plot", "report"}
"""The parameters that name a file to write."""


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = {logging.DEBUG: f"{record.relativeCreated / 1000:8.3f}", logging.INFO: "note:"}.get(
            record.levelno, "warning:"
        )
        click.echo(f"{label} {record.getMessage()}", err=True)


def _report(context: click.Context, message: str, error: BaseException, status: int) -> None:
    outcomes, hint = getattr(error, "outcomes", {}), getattr(error, "hint", "")
    lines = [
        f"error: {message}",
        *(f"  {name}: {o.state}: {o.detail}" for name, o in outcomes.items()),
        *[f"hint: {hint}"] * bool(hint),
    ]
    click.echo("\n".join(lines), err=True)
    if context.meta.get("json"):
        print_json({"error": message, "hint": hint, "boards": outcomes})
    context.exit(status)


_TASKS = {
    "Start here": ("demo", "init", "show", "apply", "console"),
    "From a bench to an image": ("design", "compile", "evaluate", "decode", "export"),
    "Drive boards": ("push", "verify", "read", "steer", "codebook", "play"),
    "Measure and calibrate": ("measure", "runs", "predict", "find", "track", "tune", "fit", "states"),
    "Study in simulation": ("loss", "compare", "budget", "pattern", "coverage", "sweep", "reproduce"),
    "Bring up a board": ("maps", "ports", "selftest", "diagnose", "mock"),
}


class _Shell(click.Group):
    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        widest = max(map(len, self.commands))
        for task, names in _TASKS.items():
            listed = [(name, self.commands[name]) for name in names if name in self.commands]
            with formatter.section(task):
                formatter.write_dl([(name.ljust(widest), made.get_short_help_str(80)) for name, made in listed])

    def invoke(self, context: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="replace")  # a legacy console must not crash on a name or a unit
        log, handler = logging.getLogger("risctl"), _Stderr()
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        try:
            return super().invoke(context)
        except (click.exceptions.Exit, click.ClickException, BrokenPipeError):
            raise
        except KeyboardInterrupt as error:
            _report(context, "interrupted", error, INTERRUPTED)
        except risctl.LimitNotMet as error:
            _report(context, str(error), error, CHECK_FAILED)
        except (risctl.InputError, OSError) as error:
            _report(context, str(error), error, BAD_INPUT)
        except risctl.DriverError as error:
            _report(context, str(error), error, LINK_FAILED)
        finally:
            log.removeHandler(handler)
            logging.getLogger("risctl.wire").setLevel(logging.NOTSET)


def with_example(*examples: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  risctl {example}" for example in examples)


@click.group(
    cls=_Shell,
    epilog=with_example("demo", "init bench.toml && risctl apply bench.toml"),
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100},
)
@click.version_option(package_name="risctl", prog_name="risctl")
def cli() -> None:
    """From a STAR-RIS bench description to verified registers on its boards.

    Exit status: 0 done, 1 a check failed, 2 bad input, 3 a board or link failed, 130 interrupted.
    """


def _remember_json(context: click.Context, _: click.Parameter, value: bool) -> None:
    context.meta["json"] = value


def _allow_replacing(context: click.Context, _: click.Parameter, value: bool) -> None:
    if value:
        context.with_resource(risctl.force())


def command(
    *examples: str, name: str | None = None, group: click.Group = cli
) -> Callable[[Callable[..., None]], click.Command]:
    """A command with examples in its help, and --json. One that writes files also gets --force."""
    as_json = click.option(
        "--json",
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=_remember_json,
        help="Print one JSON object.",
    )
    forced = click.option(
        "--force",
        is_flag=True,
        expose_value=False,
        callback=_allow_replacing,
        help="Let an output replace a file of another kind.",
    )

    def register(function: Callable[..., None]) -> click.Command:
        made = group.command(name, epilog=with_example(*examples))(function)
        return as_json(forced(made) if _OUTPUTS & {one.name for one in made.params} else made)

    return register
