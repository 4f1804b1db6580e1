"""Commands that point, switch, find and follow beams."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

import risctl
from risctl.cli import options
from risctl.cli.output import progress_bar, show, wrote
from risctl.cli.shell import CHECK_FAILED, command

_distance = click.option(
    "--distance",
    "distance_m",
    type=options.quantity_type("length"),
    help="Focus at this distance.  [default: far field]",
)
_repeat = click.option("--repeat", type=click.IntRange(1), default=1, help="Passes to play.")


@command(
    "steer --board open-source-ris --address mock --from -30,0,1.5m --to 45,10",
    "steer --board star-fine --elements 16x16 --freq 28GHz --from 0 --to 20 --side transmit -o beam.json",
)
@click.option("--board", metavar="MAP", required=True, help="A shipped map's name, or a map file.")
@click.option("--address", help="The board's port. Without it, nothing is pushed.")
@click.option(
    "--from",
    "source",
    type=options.DIRECTION,
    required=True,
    help="Where the signal comes from, in degrees; far field without a distance.",
)
@click.option("--to", "target", type=options.DIRECTION, required=True, help="Where it should go.")
@options.side
@click.option("--freq", "frequency_hz", type=options.FREQUENCY, help="[default: the middle of the map's band]")
@click.option("--bandwidth", "bandwidth_hz", type=options.FREQUENCY, default=0.0, help="The band to cover.")
@click.option("--elements", type=options.SHAPE, help="[default: the map's]")
@click.option("--subsurfaces", type=options.SHAPE, help="Blocks that share a delay line.")
@click.option(
    "--pitch",
    "pitch_m",
    type=options.Parsed("ROW[,COL]", lambda text: options.pair(text, ",", "length")),
    help="[default: the map's, or half a wavelength]",
)
@click.option("--port", type=options.SETTING, multiple=True, help="A line setting, such as baud=9600.")
@click.option("--option", type=options.SETTING, multiple=True, help="An option of the map's protocol.")
@click.option(
    "--gains",
    "gains_dbi",
    type=options.Parsed("SOURCE[,TARGET]", lambda text: options.pair(text, ",", "level")),
    help="Of the two antennas, in dBi, pointed at the surface.",
)
@click.option("--element", type=click.Choice(["isotropic", "aperture"]), default="aperture", help="The cells' pattern.")
@click.option(
    "--direct",
    "direct_db",
    type=options.quantity_type("level"),
    help="The direct path's extra loss in dB.  [default: blocked]",
)
@options.clipping
@options.output("Also keep the image.")
@options.trace
def steer(output: Path | None, port: Any, option: Any, **choices: Any) -> None:
    """Point one surface, with no bench file.

    Seen from the front, azimuth is positive to the right and elevation upward, on both sides.
    """
    result = risctl.steer(port=dict(port), options=dict(option), **choices)
    result.bench.check_output(output)
    if output:
        result.image.save(output)
    outcomes = risctl.push(result.bench, result.image) if choices["address"] else None
    gain = f"Predicted gain: {result.gain_db:.2f} dB, relative to a lossless array in perfect focus."
    show(
        {"gain_db": result.gain_db, "level_db": result.level_db, "boards": outcomes or {}},
        gain,
        "" if result.level_db is None else f"Predicted S21: {result.level_db:.1f} dB.",
        *(outcomes.tables() if outcomes else ["No --address, so nothing was pushed."]),
        wrote(output),
    )


@command(
    "codebook bench.toml --azimuth -60:60:10 -o book.json",
    "codebook bench.toml --load book.json --dwell 0.5s",
)
@options.bench
@click.option("--azimuth", type=options.ANGLES, help="A list, or START:STOP:STEP.")
@click.option("--elevation", type=options.ANGLES, default="0", help="Likewise.")
@_distance
@options.pattern_options
@click.option(
    "--width",
    "widths_deg",
    type=options.Parsed("AZ[,EL]", lambda text: options.pair(text, ",", "angle", "deg")),
    default="0",
    help="Make the beams this wide, in degrees.",
)
@options.side
@options.clipping
@options.output("The codebook to write.")
@click.option("--load", type=options.FILE, help="Take this codebook or patterns file instead of compiling one.")
@click.option(
    "--dwell",
    type=options.quantity_type("time"),
    help="Play it: hold each entry this long, then restore the board.",
)
@_repeat
@options.overrides
@options.trace
def codebook(
    bench: risctl.Bench,
    azimuth: Any,
    elevation: Any,
    output: Path | None,
    load: Path | None,
    dwell: float | None,
    repeat: int,
    first_code: int | None,
    **choices: Any,
) -> None:
    """Compile a grid of directions, and play it."""
    if (azimuth is None) == (load is None):
        raise risctl.InputError("a codebook needs one source", "give either --azimuth or --load")
    if dwell is None and (repeat > 1 or not (output or load)):
        raise risctl.InputError(
            "the codebook would be neither played nor kept", "add --dwell to play it, or -o to keep it"
        )
    bench.check_output(output, load)
    overrides = {key: choices.pop(key) for key in ("ignore_limits", "ignore_frequency")}
    book: Any
    if load and not options.has_format(load, "risctl-"):
        if output:
            raise risctl.InputError(f"{load} has no directions, so it makes no codebook", "leave out -o")
        book, gains = risctl.load_patterns(load, bench, surface=choices["surface"], first_code=first_code), []
        count, summary = len(book), f"{len(book)} patterns."
    else:
        with progress_bar("Compiling") as progress:
            book = (
                risctl.load_codebook(load)
                if load
                else risctl.codebook(bench, azimuth, elevation, progress=progress, **choices)
            )
        count, gains = len(book.entries), [entry.gain_db for entry in book.entries]
        summary = f"{count} beams on {book.surface}, with predicted gains from {min(gains):.2f} to {max(gains):.2f} dB."
    if output:
        book.save(output)
    played = None
    if dwell is not None:
        with progress_bar("Playing") as progress:
            played = risctl.play(bench, book, dwell, repeat, progress, board_timer=True, **overrides)
    show(
        {"entries": count, "gains_db": gains, "played": dwell is not None, "timing": played},
        summary,
        wrote(output),
        *(played.tables() if played else ()),
    )


@command("play bench.toml book.json --dwell 2ms --repeat 100", "play bench.toml turns.json --dwell 0.1s")
@options.bench
@click.argument("source", metavar="PATTERNS_OR_SCHEDULE", type=options.FILE)
@click.option(
    "--dwell", type=options.quantity_type("time"), required=True, help="Of each beam, or of a schedule's whole period."
)
@_repeat
@options.pattern_options
@click.option("--trigger", is_flag=True, help="Step at each edge on the board's trigger input.")
@options.overrides
@options.trace
def play(bench: risctl.Bench, source: Path, dwell: float, repeat: int, trigger: bool, **choices: Any) -> None:
    """Play a codebook, a patterns file or a time-switching schedule.

    A board that can store the beams plays them by its own timer. The boards are restored at the end.
    """
    overrides = {key: choices.pop(key) for key in ("ignore_limits", "ignore_frequency")}
    is_schedule = options.has_format(source, "risctl-schedule/")
    loaded = risctl.load_schedule(source) if is_schedule else risctl.load_patterns(source, bench, **choices)
    with progress_bar("Playing") as progress:
        played = risctl.play(bench, loaded, dwell, repeat, progress, trigger=trigger, board_timer=True, **overrides)
    show(vars(played), *played.tables())


def _search_options(function: Callable[..., None]) -> Callable[..., None]:
    for option in (
        options.side,
        options.surface,
        options.user,
        _distance,
        click.option("--elevation", "elevations_deg", type=options.ANGLES, help="Likewise.  [default: -30 to 30]"),
        click.option(
            "--azimuth",
            "azimuths_deg",
            type=options.ANGLES,
            help="Where to search: a list, or START:STOP:STEP.  [default: -60 to 60]",
        ),
    ):
        function = option(function)
    return function


@command("find bench.toml", "find bench.toml --azimuth -60:60:2 --elevation 0")
@options.bench
@_search_options
@options.run_options
def find(bench: risctl.Bench, **choices: Any) -> None:
    """Find a receiver of unknown direction, from wide beams to narrow.

    The best beam stays on the board. Exits 1 if none is surely on the receiver.
    """
    with progress_bar("Searching") as progress:
        found = risctl.find(bench, progress=progress, **choices)
    show(vars(found), *found.tables())
    sys.exit(0 if found.found else CHECK_FAILED)


def _lines() -> Iterator[str]:
    """Standard input without its buffer's lock, which a reader that still waits would hold as Python exits."""
    try:
        raw: Any = io.FileIO(sys.stdin.fileno(), closefd=False)
    except (OSError, ValueError):
        raw = sys.stdin.buffer
    return (line.decode(errors="replace") for line in iter(raw.readline, b""))


@command("track bench.toml -o track.csv --duration 30s", "track bench.toml --positions -o track.csv < path.txt")
@options.bench
@click.option("--positions", is_flag=True, help="Follow lines of `x y z` or `t x y z` on standard input.")
@click.option("--duration", "duration_s", type=options.quantity_type("time"), help="[default: until Ctrl-C]")
@click.option("--steps", type=click.IntRange(1), help="Stop after this many.")
@click.option(
    "--max-age",
    "max_age_s",
    type=options.quantity_type("time"),
    default="1 s",
    help="Of a position whose t is Unix time.",
)
@options.output("The CSV of time, direction and level, written as it goes.")
@_search_options
@options.lag_check
@options.reader
def track(bench: risctl.Bench, positions: bool, **choices: Any) -> None:
    """Keep the beam on a moving receiver.

    At the end the last beam stays; after Ctrl-C, or with exit 1 if the receiver is not found, the board is restored.
    """
    tracked = risctl.track(bench, _lines() if positions else None, **choices)
    show(vars(tracked) | {"found": tracked.found}, *tracked.tables(), wrote(choices["output"]))
    sys.exit(0 if tracked.found else CHECK_FAILED)
