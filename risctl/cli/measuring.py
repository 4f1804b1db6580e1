"""Commands that steer, measure and calibrate."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

import risctl
from risctl import parsing
from risctl.cli import options
from risctl.cli.output import progress_bar, show, wrote
from risctl.cli.shell import CHECK_FAILED, command


def _direction(text: str) -> list[float]:
    parts = text.split(",")
    numbers = [
        options.parse_quantity(part, *(("angle", "deg") if n < 2 else ("length",))) for n, part in enumerate(parts)
    ]
    return numbers + [0.0] * (len(parts) == 1)


def _angles(text: str) -> list[float]:

    return [
        options.parse_quantity(part, "angle", "deg")
        for part in (parsing.units.stepped(text) if ":" in text else text.split(","))
    ]


def _pair(text: str, separator: str, kind: str, bare: str | None = None) -> tuple[float, float]:
    values = [options.parse_quantity(part, kind, bare) for part in text.split(separator)]
    if len(values) > 2:
        raise risctl.InputError(f"{text!r} has more than two values", f"write FIRST{separator}SECOND")
    return values[0], values[-1]


def _setting(text: str) -> tuple[str, Any]:
    key, value = options.assignment(text)
    return key, options.toml_value(value)


_DIRECTION, _ANGLES, _SETTING = (
    options.Parsed("AZ[,EL[,DISTANCE]]", _direction),
    options.Parsed("DEGREES", _angles),
    options.Parsed("KEY=VALUE", _setting),
)
_FREQUENCY = options.quantity_type("frequency")


@command(
    "steer --board open-source-ris --address mock --from -30,0,1.5m --to 45,10",
    "steer --board star-fine --elements 16x16 --freq 28GHz --from 0 --to 20 --side transmit -o beam.json",
)
@click.option("--board", metavar="MAP", required=True, help="A shipped map's name, or a map file.")
@click.option("--address", help="The board's port. Without it, nothing is pushed.")
@click.option(
    "--from",
    "source",
    type=_DIRECTION,
    required=True,
    help="Where the signal comes from, in degrees; far field without a distance.",
)
@click.option("--to", "target", type=_DIRECTION, required=True, help="Where it should go.")
@options.side
@click.option("--freq", "frequency_hz", type=_FREQUENCY, help="[default: the middle of the map's band]")
@click.option("--bandwidth", "bandwidth_hz", type=_FREQUENCY, default=0.0, help="The band to cover.")
@click.option("--elements", type=options.SHAPE, help="[default: the map's]")
@click.option("--subsurfaces", type=options.SHAPE, help="Blocks that share a delay line.")
@click.option(
    "--pitch",
    "pitch_m",
    type=options.Parsed("ROW[,COL]", lambda text: _pair(text, ",", "length")),
    help="[default: the map's, or half a wavelength]",
)
@click.option("--port", type=_SETTING, multiple=True, help="A line setting, such as baud=9600.")
@click.option("--option", type=_SETTING, multiple=True, help="An option of the map's protocol.")
@click.option(
    "--gains",
    "gains_dbi",
    type=options.Parsed("SOURCE[,TARGET]", lambda text: _pair(text, ",", "level")),
    help="Of the two antennas, in dBi, pointed at the surface.",
)
@click.option(
    "--element", type=click.Choice(["isotropic", "aperture"]), default="isotropic", help="The cells' pattern."
)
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
    options.check_output(output, result.bench)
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
@click.option("--azimuth", type=_ANGLES, help="A list, or START:STOP:STEP.")
@click.option("--elevation", type=_ANGLES, default="0", help="Likewise.")
@click.option(
    "--distance",
    "distance_m",
    type=options.quantity_type("length"),
    help="Focus at this distance.  [default: far field]",
)
@click.option("--surface", help="Which surface, if several have a board.")
@click.option(
    "--width",
    "widths_deg",
    type=options.Parsed("AZ[,EL]", lambda text: _pair(text, ",", "angle", "deg")),
    default="0",
    help="Make the beams this wide, in degrees.",
)
@options.side
@options.clipping
@options.output("The codebook to write.")
@click.option("--load", type=options.FILE, help="Take this codebook instead of compiling one.")
@click.option(
    "--dwell",
    type=options.quantity_type("time"),
    help="Play it: hold each entry this long, then restore the board.",
)
@click.option("--repeat", type=click.IntRange(1), default=1, help="Passes to play.")
@options.trace
def codebook(
    bench: risctl.Bench,
    azimuth: Any,
    elevation: Any,
    output: Path | None,
    load: Path | None,
    dwell: float | None,
    repeat: int,
    **choices: Any,
) -> None:
    """Compile a grid of directions, and play it."""
    if (azimuth is None) == (load is None):
        raise risctl.InputError("a codebook needs one source", "give either --azimuth or --load")
    if dwell is None and (repeat > 1 or not (output or load)):
        raise risctl.InputError(
            "the codebook would be neither played nor kept", "add --dwell to play it, or -o to keep it"
        )
    options.check_output(output, bench, load)
    with progress_bar("Compiling") as progress:
        book = (
            risctl.load_codebook(load)
            if load
            else risctl.codebook(bench, azimuth, elevation, progress=progress, **choices)
        )
    if output:
        book.save(output)
    played = None
    if dwell is not None:
        with progress_bar("Playing") as progress:
            played = risctl.play(bench, book, dwell, repeat, progress, board_timer=True)
    gains = [entry.gain_db for entry in book.entries]
    summary = (
        f"{len(gains)} beams on {book.surface}, with predicted gains from {min(gains):.2f} to {max(gains):.2f} dB."
    )
    show(
        {"entries": len(gains), "gains_db": gains, "played": dwell is not None, "timing": played},
        summary,
        wrote(output),
        *(played.tables() if played else ()),
    )


@command("play bench.toml book.json --dwell 2ms --repeat 100", "play bench.toml turns.json --dwell 0.1s")
@options.bench
@click.argument("source", metavar="CODEBOOK_OR_SCHEDULE", type=options.FILE)
@click.option(
    "--dwell", type=options.quantity_type("time"), required=True, help="Of each beam, or of a schedule's whole period."
)
@click.option("--repeat", type=click.IntRange(1), default=1, help="Passes to play.")
@click.option("--trigger", is_flag=True, help="Step at each edge on the board's trigger input.")
@options.trace
def play(bench: risctl.Bench, source: Path, dwell: float, repeat: int, trigger: bool) -> None:
    """Play a codebook or a time-switching schedule.

    A board that can store the beams plays them by its own timer. The boards are restored at the end.
    """
    is_book = parsing.text.read_json(source, "risctl-codebook/1", "risctl-schedule/1")["format"] == "risctl-codebook/1"
    loaded = risctl.load_codebook(source) if is_book else risctl.load_schedule(source)
    with progress_bar("Playing") as progress:
        played = risctl.play(bench, loaded, dwell, repeat, progress, trigger=trigger, board_timer=True)
    show(vars(played), *played.tables())


@command(
    "measure bench.toml -o now.s1p",
    "measure bench.toml --codebook book.json -o scan.csv",
    "measure bench.toml --angles -60:60:2 -o pattern.csv",
)
@options.bench
@click.option("--codebook", type=options.FILE, help="Measure each of its entries, not the present state.")
@click.option("--points", type=int, help="Sweep this many frequencies, not the subcarriers.")
@click.option("--angles", type=_ANGLES, help="Measure a pattern at these angles of the turntable.")
@options.output("A .csv or .s1p file; a plot goes beside it.", required=True)
@options.trace
def measure(bench: risctl.Bench, codebook: Path | None, points: int | None, angles: Any, output: Path) -> None:
    """Measure the link, beside the prediction.

    After an interruption, the same command goes on where it stopped.
    """
    if angles is not None:
        if codebook or points:
            raise risctl.InputError("a pattern is of one beam, on the subcarriers", "leave out --codebook and --points")
        with progress_bar("Turning") as progress:
            pattern = risctl.measure_pattern(bench, angles, output=output, progress=progress)
        return show(vars(pattern), *pattern.tables(), wrote(output, output.with_suffix(".png")))
    with progress_bar("Measuring") as progress:
        result = risctl.measure(
            bench,
            risctl.load_codebook(codebook) if codebook else None,
            points=points,
            output=output,
            progress=progress,
        )
    measured, predicted = result.mean_levels(result.values), result.mean_levels(result.predicted)
    best = int(measured.argmax())
    where = (
        "Strongest at azimuth {:g}°, elevation {:g}°".format(*result.directions_deg[best]) if codebook else "Mean level"
    )
    line = f"{where}: {measured[best]:.2f} {result.unit} measured, {predicted[best]:.2f} predicted."
    keys = {
        "unit": result.unit,
        "measured": measured,
        "predicted": predicted,
        "directions_deg": result.directions_deg,
    }
    show(
        keys,
        line,
        wrote(
            output.with_stem(output.stem + "-*") if codebook and output.suffix != ".csv" else output,
            output.with_suffix(".png"),
        ),
    )


@command("calibrate states --freq 11GHz --reference metal.s1p --background empty.s1p -o states.csv")
@click.argument("source", metavar="FOLDER", type=options.FILE)
@click.option("--freq", "frequency_hz", type=_FREQUENCY, required=True, help="Where to report the states.")
@click.option("--reference", type=options.FILE, help="A metal plate in the surface's place.")
@click.option("--background", type=options.FILE, help="Nothing in the surface's place.")
@click.option(
    "--gate",
    "gate_s",
    type=options.Parsed("START:STOP", lambda text: _pair(text, ":", "time")),
    help="A time gate, such as 1ns:4ns.",
)
@click.option("--parameter", help="Such as S21, if the files hold several.")
@options.output("The state table (.csv) for a map; a plot goes beside it.")
def calibrate(source: Path, output: Path | None, **choices: Any) -> None:
    """Make a state table from Touchstone files or a CSV.

    FOLDER has one file for each state, named after it. A single file or a CSV table serves too.
    """
    result = risctl.calibrate(source, output=output, **choices)
    show(
        {
            "frequency_hz": result.frequency_hz,
            "states": result.states,
            "phase_span_deg": result.phase_span_deg,
        },
        *result.tables(),
        wrote(output, output and output.with_suffix(".png")),
    )


@command("tune bench.toml", "tune bench.toml --array bs --power-only")
@options.bench
@click.option("--array", help="A surface's name, or bs.  [default: the surface on the instrument's link]")
@click.option("--power-only", is_flag=True, help="Use no phase. A power meter implies this.")
@click.option(
    "--readings", type=int, help="More of them lower the noise.  [default: 2 for each element; 8 by power alone]"
)
@options.output("The calibration to write.  [default: the one that the bench loads]")
@options.seed
@options.trace
def tune(bench: risctl.Bench, output: Path | None, **choices: Any) -> None:
    """Calibrate an array over the air.

    Exits 1, with the boards restored, if the result measures worse.
    """
    with progress_bar("Probing") as progress:
        result = risctl.tune(bench, output=output, progress=progress, **choices)
    saved = (output or bench.calibration_path) if result.kept else None
    show(
        {key: value for key, value in vars(result).items() if key != "bench"} | {"calibration": saved},
        *result.tables(),
        wrote(saved),
    )
    sys.exit(0 if result.kept else CHECK_FAILED)
