"""Commands that show the bench: pictures of it, and the live console."""

from __future__ import annotations

import importlib.util
import sys
from pathlib import Path
from typing import Any

import click

import risctl
from drivers.signals import deferred_signals
from risctl.cli import options
from risctl.cli.output import show, wrote
from risctl.cli.shell import LINK_FAILED, command

_source = click.argument("source", metavar="[SETTINGS_OR_IMAGE]", type=options.FILE, required=False)
_plot = options.output("The plot (.png, .svg, .pdf); the numbers go to a .csv beside it.", required=True)


@command("show bench.toml -o bench.png", name="show")
@click.argument("bench", type=options.FILE)
@options.output("The picture (.png, .svg, .pdf).")
def show_bench(bench: Path, output: Path | None) -> None:
    """Draw the bench, and list its distances and angles."""
    result = risctl.show(bench, output)
    show({"picture": output, "lines": result.lines, "antennas": result.antennas}, *result.tables(), wrote(output))


@command("pattern bench.toml image.json -o pattern.png")
@options.bench
@_source
@_plot
@click.option(
    "--elevation",
    type=options.ANGLE,
    help="Where to cut the surfaces' patterns.  [default: through the peak]",
)
@click.option(
    "--measured", type=options.FILE, help="Readings on the turntable.  [default: the image's, in the logbook]"
)
def pattern(
    bench: risctl.Bench, source: Path | None, output: Path, elevation: float | None, measured: Path | None
) -> None:
    """Plot each beam: its half-space, and line and polar cuts."""
    result = risctl.pattern(
        bench,
        options.load_source(source, bench) if source else None,
        elevation_deg=elevation,
        measured=measured,
        output=output,
    )
    keys = {"plot": output, "table": output.with_suffix(".csv"), "beams": {b.label: b.lobes for b in result.beams}}
    show(keys, *result.tables(), wrote(output, output.with_suffix(".csv")))


@command("coverage bench.toml image.json --plane z=1.2m -o coverage.png")
@options.bench
@_source
@_plot
@click.option("--plane", help="x=…, y=… or z=….  [default: at the first user's height]")
@click.option("--points", type=int, default=101, help="Along each side of the map.")
def coverage(bench: risctl.Bench, source: Path | None, output: Path, plane: str | None, points: int) -> None:
    """Map the received level over a plane of the room."""
    given = options.load_source(source, bench) if source else None
    result = risctl.coverage(bench, given, plane=plane, points=points, output=output)
    keys = {"plot": output, "table": output.with_suffix(".csv"), "plane": result.plane}
    show(keys, *result.tables(), wrote(output, output.with_suffix(".csv")))


@command("console bench.toml")
@options.bench
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="On 127.0.0.1; 0 is any free one.")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
@click.option("--watch", is_flag=True, help="Leave the boards to other commands, and follow their runs.")
@options.reader
def console(bench: risctl.Bench, port: int, no_browser: bool, watch: bool, reader: Any) -> None:
    """Preview, send and measure in the browser, until stopped."""
    if importlib.util.find_spec("aiohttp") is None:
        raise risctl.InputError("the console is not installed", 'install its extra: pip install "risctl[console]"')
    from risctl.console.server import Console

    with deferred_signals() as stop, Console(bench, port, reader, watch) as served:
        show({"url": served.url}, f"The console is at {served.url}", "Stop with Ctrl-C.")
        if not no_browser:
            served.open_browser()
        stop.wait(float("inf"))
    for name, outcome in served.outcomes.items():
        click.echo(f"{name}: {outcome.state}: {outcome.detail}", err=True)
    sys.exit(LINK_FAILED if any(outcome.needs_repair for outcome in served.outcomes.values()) else 0)
