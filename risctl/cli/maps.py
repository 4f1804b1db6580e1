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


_SHOWN = 20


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
    return {key: value for key, value in vars(info).items() if key not in ("layout", "board", "line")}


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
@click.option(
    "--image", type=options.FILE, help="Show the push of this image, with --bench.  [default: the power-on one]"
)
@click.option("--all", "everything", is_flag=True, help=f"Print every message, not the first {_SHOWN}.")
def show_map(name: str, bench: Path | None, image: Path | None, everything: bool, **size: Any) -> None:
    """Print a map's register layout, and the bytes that a push would send."""
    if image and not bench:
        raise risctl.InputError("an image belongs to a bench", "add --bench")
    loaded = risctl.load_bench(bench) if bench else None
    info = risctl.check_map(name, bench=loaded, **size)
    chosen = risctl.load_image(image) if image else None
    pushes, lines = risctl.preview_push(info, loaded, chosen), []
    for board, steps in risctl.preview_push(info, loaded, chosen, in_words=True).items() if pushes else ():
        lines.append(f"\nA push of {image or 'the power-on image'} sends {board} {len(pushes[board])} message(s):")
        lines += [f"  {step}" for step in (steps if everything else steps[:_SHOWN])]
        if len(steps) > _SHOWN and not everything:
            lines.append("  ... (--all prints the rest)")
    sent = {board: [message.hex() for message in messages] for board, messages in pushes.items()}
    show(_keys(info) | {"push_hex": sent}, *info.tables(), *lines)


@command("maps check my-board.toml --elements 8x8", group=maps)
@_which_map
def check(**which: Any) -> None:
    """Check a map for overlaps, overflows and mistakes."""
    info = _laid_out(**which)
    show(
        _keys(info) | {"gaps": info.gap_note},
        f"{info.name} is valid: {len(info.fields)} field(s) in {info.size_bytes} bytes for {_size(info)}.",
        info.gap_note,
    )


@command(
    "maps export ris --bench bench.toml -o risctl_map.h",
    "maps export star-coarse -o my-board.toml",
    group=maps,
)
@_which_map
@options.output(
    "A C header (.h), a page (.md), SystemRDL (.rdl), an Arduino sketch (.ino), or a copy to edit (.toml).",
    required=True,
)
def export(output: Path, **which: Any) -> None:
    """Write a map for firmware, documents or RTL."""
    info = _laid_out(**which)
    risctl.export_map(info, output)
    sized = "" if output.suffix == ".toml" else f"It is for {_size(info)}; the map id is {info.map_id}."
    ram = f"On an AVR the sketch needs {info.avr_ram_bytes:,} bytes of RAM." * (output.suffix.lower() == ".ino")
    show({"output": output, "map_id": info.map_id, "avr_ram_bytes": info.avr_ram_bytes}, wrote(output), sized, ram)
