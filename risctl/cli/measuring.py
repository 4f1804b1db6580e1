"""Commands that measure and calibrate."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

import risctl
from risctl.cli import options
from risctl.cli.output import progress_bar, show, wrote
from risctl.cli.shell import CHECK_FAILED, command


@command(
    "measure bench.toml -o now.s1p",
    "measure bench.toml --codebook book.json -o scan.csv",
    "measure bench.toml --angles -60:60:2 -o pattern.csv",
)
@options.bench
@click.option("--codebook", type=options.FILE, help="Measure each of its entries, not the present state.")
@click.option("--points", type=int, help="Sweep this many frequencies, not the subcarriers.")
@click.option("--angles", type=options.ANGLES, help="Measure a pattern at these angles of the turntable.")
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
@click.option("--freq", "frequency_hz", type=options.FREQUENCY, required=True, help="Where to report the states.")
@click.option("--reference", type=options.FILE, help="A metal plate in the surface's place.")
@click.option("--background", type=options.FILE, help="Nothing in the surface's place.")
@click.option(
    "--gate",
    "gate_s",
    type=options.Parsed("START:STOP", lambda text: options.pair(text, ":", "time")),
    help="A time gate, such as 1ns:4ns.",
)
@click.option("--parameter", help="Such as S21, if the files hold several; S11,S21 for a cell with both sides.")
@click.option(
    "--repeats", is_flag=True, help="Average files named STATE_1, STATE_2..., the reference's and the background's too."
)
@options.output("The state table (.csv) for a map; a plot goes beside it.")
def calibrate(source: Path, output: Path | None, **choices: Any) -> None:
    """Make a state table from measured or simulated S-parameters.

    FOLDER has one file for each state, named after it. One file of all states serves too, such as an HFSS or CST sweep.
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
