"""Commands for register maps."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import risctl
from risctl.cli import options
from risctl.cli.output import show, wrote
from risctl.cli.shell import cli, command, with_example
from risctl.display import table

if TYPE_CHECKING:
    from risctl.maps.info import MapInfo


@cli.group(epilog=with_example("maps list", "maps show star-fine --elements 8x8 --delays 2x2"))
def maps() -> None:
    """List, show, check and export register maps."""


def _which_map(function: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option(
            "--bench",
            type=options.FILE,
            help="Take the size from this bench; MAP may then be one of its boards' names.",
        ),
        click.option(
            "--delays",
            type=options.SHAPE,
            help="Sub-surfaces, or chains x delays a chain.  [default: the map's, or one]",
        ),
        click.option(
            "--elements",
            type=options.SHAPE,
            help="Rows x columns, or chains x antennas.  [default: the map's, or 16x16]",
        ),
        click.argument("name", metavar="MAP"),
    ):
        function = option(function)
    return function


def _laid_out(name: str, bench: Path | None, **size: Any) -> MapInfo:
    return risctl.check_map(name, bench=risctl.load_bench(bench) if bench else None, **size)


def _size(info: MapInfo) -> str:
    return "{} × {} elements".format(*info.elements)


def _keys(info: MapInfo) -> dict[str, Any]:
    return {key: value for key, value in vars(info).items() if key != "layout"}


@command("maps list", name="list", group=maps)
def list_maps() -> None:
    """List the shipped maps."""
    found = risctl.list_maps()
    rows = [[info.name, info.kind, info.protocol, info.description] for info in found]
    header = ["name", "kind", "protocol", "description"]
    show({"maps": [dict(zip(header, row, strict=True)) for row in rows]}, table("Maps", header, rows))


@command(
    "maps show star-fine --elements 8x8 --delays 2x2",
    "maps show ris --bench bench.toml",
    name="show",
    group=maps,
)
@_which_map
def show_map(**which: Any) -> None:
    """Print a map's register layout."""
    info = _laid_out(**which)
    show(_keys(info), *info.tables())


@command("maps check my-board.toml --elements 8x8", group=maps)
@_which_map
def check(**which: Any) -> None:
    """Check a map for overlaps, overflows and mistakes."""
    info = _laid_out(**which)
    show(
        _keys(info),
        f"{info.name} is valid: {len(info.fields)} field(s) in {info.size_bytes} bytes for {_size(info)}.",
    )


@command(
    "maps export ris --bench bench.toml -o risctl_map.h",
    "maps export star-coarse -o my-board.toml",
    group=maps,
)
@_which_map
@options.output(
    "A C header (.h), a table (.md), SystemRDL (.rdl), an Arduino sketch (.ino), or a copy to edit (.toml).",
    required=True,
)
def export(output: Path, **which: Any) -> None:
    """Write a map for firmware, documents or RTL."""
    info = _laid_out(**which)
    risctl.export_map(info, output)
    sized = "" if output.suffix == ".toml" else f"It is for {_size(info)}; the map id is {info.map_id}."
    show({"output": output, "map_id": info.map_id}, wrote(output), sized)
