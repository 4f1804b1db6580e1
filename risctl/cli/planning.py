"""Commands from a bench to settings and images."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import risctl
from risctl.cli import options
from risctl.cli.output import progress_bar, rate_keys, show, wrote
from risctl.cli.shell import CHECK_FAILED, command
from risctl.display import Summary

if TYPE_CHECKING:
    from risctl.planning.results import Rates
    from risctl.planning.switching import Switched

_PATIENCE_S = 2.0
"""A design that ends sooner shows no progress."""
_link_budget = click.option("--link-budget", is_flag=True, help="Also print each user's level, line by line.")


def _extras(
    bench: risctl.Bench, rates: Rates, source: risctl.Settings | risctl.Image | None, switched: Switched | None = None
) -> tuple[dict[str, Any], list[Summary]]:
    """The JSON keys and the tables of the link budget of `source`, and of time switching beside `rates`."""
    keys: dict[str, Any] = {}
    tables = []
    if source is not None:
        budget = risctl.link_budget(bench, source)
        keys["link_budget"], tables = budget.lines, budget.tables()
    if switched is not None:
        keys["time_switching"] = rate_keys(switched) | {"shares": switched.shares}
        tables += switched.tables({"simultaneous": rates})
    return keys, tables


def _stop_unless_met(result: Rates) -> None:
    """Settings that break a limit are shown, but not saved."""
    if not result.limits_met:
        show(rate_keys(result), *result.tables(), "No file was written.")
        sys.exit(CHECK_FAILED)


@command("init bench.toml", "init lab.toml --example lab-5ghz")
@click.argument("file", type=options.FILE)
@click.option(
    "--example", default="starter", help="starter, paper, large, lab-5ghz, two-sided, virtual, wideband or system."
)
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def init(file: Path, example: str, force: bool) -> None:
    """Write a commented bench file."""
    risctl.init_bench(file, example, force)
    show({"bench": file}, wrote(file), f"Its boards are mocks, so this is safe to try: risctl apply {file}")


@command("design bench.toml -o settings.json --objective max-min")
@options.bench
@options.output("Settings to write: .json, .npz or .mat.")
@options.objective
@options.method
@click.option(
    "--solver",
    type=click.Choice(["fast", "cvxpy"]),
    default="fast",
    help="For Algorithm 1's two convex problems.",
)
@click.option("--time-switching", is_flag=True, help="Also report the rates when the users take turns.")
@_link_budget
def design(bench: risctl.Bench, output: Path | None, time_switching: bool, link_budget: bool, **choices: Any) -> None:
    """Find ideal settings."""
    bench.check_output(output, replaces="settings")
    with progress_bar("Designing", after_s=_PATIENCE_S) as progress:
        result = risctl.design(bench, **choices, progress=progress)
    _stop_unless_met(result)
    if output:
        result.settings.save(output)
    keys = rate_keys(result) | {"iterations": result.iterations, "seconds": result.seconds}
    switched = risctl.time_switching(bench, choices["objective"], ideal=True) if time_switching else None
    extra_keys, extra_tables = _extras(bench, result, result.settings if link_budget else None, switched)
    show(
        keys | extra_keys,
        *result.tables(),
        *extra_tables,
        f"{result.iterations} iterations in {result.seconds:.2f} s.",
        wrote(output),
    )


@command("evaluate bench.toml settings.json", "evaluate bench.toml image.json")
@options.bench
@click.argument("source", metavar="SETTINGS_OR_IMAGE", type=options.FILE)
@options.objective
@click.option("--qam", type=int, help="Also give each subcarrier's SINR, EVM and bit error rate, with so many points.")
@click.option("--plot", type=options.FILE, help="The plot for --qam.  [default: like image-qam16.png for image.json]")
def evaluate(bench: risctl.Bench, source: Path, objective: Any, qam: int | None, plot: Path | None) -> None:
    """Give the rates and the link budget of settings or an image.

    --objective serves only an image that has no precoder, such as one from `read`.
    """
    if plot and qam is None:
        raise risctl.InputError("--plot draws the figures of --qam", "add --qam 16, or another number of points")
    loaded = options.load_source(source, bench)
    result = risctl.evaluate(bench, loaded, objective)
    if isinstance(loaded, risctl.Image) and objective:
        loaded = replace(loaded, objective=objective)
    extra_keys, extra_tables = _extras(bench, result, loaded)
    if qam is not None:
        plot = plot or source.with_name(f"{source.stem}-qam{qam}.png")
        each = risctl.subcarriers(bench, loaded, qam, objective, plot)
        extra_keys |= {
            "subcarriers": each.by_user,
            "frequencies_hz": each.frequencies_hz,
            "qam_bit_rate": each.bit_rate,
        }
        extra_tables += each.tables()
    show(
        rate_keys(result) | {"power_w": result.power_w} | extra_keys,
        *result.tables(),
        *extra_tables,
        f"Radiated power: {result.power_w:.6g} W.",
        wrote(plot),
    )


@command("compile bench.toml -o image.json --csv elements.csv", name="compile")
@options.bench
@options.output("The image to write.", required=True)
@click.option("--settings", type=options.FILE, help="Quantize these (.json, .npz or .mat), not a new design.")
@options.objective
@click.option("--rounding", type=options.ROUNDINGS, help="[default: faithful for your --settings; else aware]")
@options.clipping
@click.option("--csv", type=options.FILE, help="Also write each element's code, value and address.")
@click.option("--time-switching", "schedule", type=options.FILE, help="Also write an image for each user, to `play`.")
@_link_budget
def compile_image(
    bench: risctl.Bench,
    output: Path,
    settings: Path | None,
    csv: Path | None,
    schedule: Path | None,
    link_budget: bool,
    **choices: Any,
) -> None:
    """Quantize and pack register images."""
    bench.check_output(output, settings, replaces="image")
    bench.check_output(csv, settings, output, suffixes=(".csv",), replaces="codes")
    bench.check_output(schedule, settings, output, csv, replaces="schedule")
    given = risctl.load_settings(settings, bench) if settings else None
    with progress_bar("Designing", after_s=_PATIENCE_S) as progress:
        result = risctl.compile_image(bench, given, **choices, progress=progress)
    _stop_unless_met(result)
    choices |= {"objective": result.image.objective, "rounding": choices["rounding"] or "aware"}
    switched = risctl.time_switching(bench, **choices) if schedule else None
    result.image.save(output)
    if schedule and switched and switched.schedule:
        switched.schedule.save(schedule)
    if csv:
        risctl.export_image(bench, result.image, csv)
    keys = {"ideal_sum_rate": result.ideal_sum_rate} | rate_keys(result)
    extra_keys, extra_tables = _extras(bench, result, result.image if link_budget else None, switched)
    show(keys | extra_keys, *result.tables(), *extra_tables, wrote(output), wrote(csv), wrote(schedule))


@command("decode bench.toml image.json -o settings.json")
@options.bench
@options.image
@options.output("Settings to write: .json, .npz or .mat.", required=True)
@options.objective
def decode(bench: risctl.Bench, image: Path, output: Path, objective: Any) -> None:
    """Turn an image into the settings that it really gives.

    A precoder is solved for --objective if the image has none.
    """
    bench.check_output(output, image)
    settings = risctl.decode(bench, risctl.load_image(image), objective)
    settings.save(output)
    result = risctl.evaluate(bench, settings)
    show(rate_keys(result) | {"power_w": result.power_w}, *result.tables(), wrote(output))


@command(
    "export bench.toml image.json -o ris.hex --board ris",
    "export bench.toml image.json --precoder -o precoder.csv",
    "export bench.toml settings.json -o settings.mat",
)
@options.uncalibrated_bench
@click.argument("source", metavar="SETTINGS_OR_IMAGE", type=options.FILE)
@options.output(
    "An image's registers as .csv, .hex, .bin or .mem ($readmemh); its precoder, or settings, as .npz or .mat.",
    required=True,
)
@click.option("--board", help="Which board of an image.")
@click.option("--precoder", is_flag=True, help="Write an image's precoder, and not its registers, to a .csv.")
def export(bench: risctl.Bench, source: Path, output: Path, board: str | None, precoder: bool) -> None:
    """Write an image or settings for other tools."""
    loaded = options.load_source(source, bench)
    bench.check_output(output, source, suffixes=() if isinstance(loaded, risctl.Image) else (".npz", ".mat", ".json"))
    if isinstance(loaded, risctl.Image):
        risctl.export_image(bench, loaded, output, board, precoder=precoder)
    elif precoder:
        raise risctl.InputError(
            f"{source} is no image", "compile the settings first, since rounding changes the precoder"
        )
    else:
        loaded.save(output)
    show({"output": output}, wrote(output))
