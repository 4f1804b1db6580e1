"""Commands for simulation studies."""

from __future__ import annotations

import math
import re
import sys
from pathlib import Path
from typing import Any

import click

import risctl
from risctl import parsing
from risctl.cli import options
from risctl.cli.output import progress_bar, rate_keys, show, wrote
from risctl.cli.shell import CHECK_FAILED, command
from risctl.display import percent, table

_EXACT_TOLERANCES = ("dead_share", "delay_loss_db", "split_phase_deg")
_POWER = options.quantity_type("power")


def _tolerance_deg(text: str) -> float:
    return math.degrees(parsing.units.stated_angle(text))


@command(
    "loss bench.toml --max-loss 5% --report loss.html",
    "loss bench.toml --phase-error 10deg --dead 3% --runs 200",
    "loss bench.toml settings.mat",
)
@options.bench
@click.argument("settings", required=False, type=options.FILE)
@click.option("--max-loss", type=options.SHARE, help="Exit 1 if flawless boards lose more, such as 5%.")
@click.option("--min-yield", type=options.SHARE, help="Exit 1 if fewer of the Monte Carlo runs are within --max-loss.")
@click.option("--qam", type=int, default=16, help="The modulation whose error rates the report shows.")
@click.option("--report", type=options.FILE, help="Write one self-contained HTML page.")
@click.option("--plot", type=options.FILE, help="Such as loss.svg: each plot goes to a file like loss-causes.svg.")
@click.option("--subcarriers", is_flag=True, help="Also print the array gain at each subcarrier.")
@options.objective
@click.option("--rounding", type=options.ROUNDINGS, help="[default: faithful for your SETTINGS; else aware]")
@options.clipping
@click.option(
    "--phase-error",
    "phase_error_deg",
    type=options.Parsed("angle", _tolerance_deg),
    default=0.0,
    help="Tolerance (rms) of each element's phase, such as 10deg.",
)
@click.option(
    "--gain-error",
    "gain_error_db",
    type=options.quantity_type("level"),
    default=0.0,
    help="Of its gain, in dB.",
)
@click.option(
    "--delay-error",
    "delay_error_s",
    type=options.quantity_type("time"),
    default=0.0,
    help="Of each delay, such as 0.2ps.",
)
@click.option("--dead", "dead_share", type=options.SHARE, default=0.0, help="The share of dead elements.")
@click.option(
    "--delay-step-error",
    type=options.quantity_type("share"),
    default=0.0,
    help="The share by which all delay steps are too long, such as 6%.",
)
@click.option(
    "--delay-bit-error", type=options.SHARE, default=0.0, help="Tolerance (rms) of each bit of each delay line."
)
@click.option(
    "--delay-loss",
    "delay_loss_db",
    type=options.quantity_type("level"),
    default=0.0,
    help="A delay line's loss over its whole range, in dB.",
)
@click.option(
    "--state-error",
    "state_error_deg",
    type=options.Parsed("angle", _tolerance_deg),
    default=0.0,
    help="Tolerance (rms) of each phase state, such as 12deg.",
)
@click.option(
    "--split-phase",
    "split_phase_deg",
    type=options.Parsed("angle", _tolerance_deg),
    default=0.0,
    help="The phase that a splitter adds from its first code to its last.",
)
@click.option("--runs", type=click.IntRange(1), default=100, help="Monte Carlo runs, if there is a tolerance.")
@options.seed
@options.workers
def loss(
    bench: risctl.Bench,
    settings: Path | None,
    max_loss: float | None,
    min_yield: float | None,
    subcarriers: bool,
    **choices: Any,
) -> None:
    """Show what quantization costs, and why: for a new design, or for your own SETTINGS."""
    has_tolerance = any(choices[key] for key in choices if "error" in key or key in _EXACT_TOLERANCES)
    if min_yield is not None and (max_loss is None or not (has_tolerance or bench.scene.is_uncertain)):
        raise risctl.InputError("--min-yield needs a target and a tolerance", "add --max-loss 5% --phase-error 10deg")
    bench.check_output(choices["report"], settings)
    given = risctl.load_settings(settings, bench) if settings else None
    with progress_bar("Monte Carlo") as progress:
        result = risctl.loss(bench, given, max_loss=max_loss, progress=progress, **choices)
    exceeded = max_loss is not None and result.loss > max_loss
    keys = {
        "ideal_sum_rate": result.ideal.sum_rate,
        "ideal_user_rates": result.ideal.user_rates,
        **rate_keys(result.decoded),
    }
    keys |= {
        "loss": result.loss,
        "causes": result.causes,
        "nearest_sum_rate": result.nearest.sum_rate,
        "aware_sum_rate": result.aware.sum_rate,
    }
    keys |= {
        "frequencies_hz": result.frequencies_hz,
        "monte_carlo": result.spread,
        "ok": not exceeded and result.decoded.limits_met,
    }
    keys["trade"], too_few = result.trade, ""
    if result.passing:
        keys |= {"yield": result.passing.share, "yield_interval": result.passing.interval}
        if min_yield is not None and result.passing.share < min_yield:
            keys["ok"], too_few = False, f"The yield is under {percent(min_yield)}."
    keys["gains_db"] = {beam: {"ideal": ideal, "decoded": real} for beam, (ideal, real) in result.gains_db.items()}
    keys["beams"] = {beam.label: beam.lobes for beam in result.beams}
    verdict = (
        ""
        if max_loss is None
        else f"The loss of {percent(result.loss)} is {'over' if exceeded else 'within'} {percent(max_loss)}."
    )
    show(
        keys,
        *result.tables(),
        result.subcarrier_table() if subcarriers else "",
        verdict,
        too_few,
        wrote(choices["report"], (plot := choices["plot"]) and plot.with_stem(f"{plot.stem}-*")),
    )
    sys.exit(0 if keys["ok"] else CHECK_FAILED)


@command("compare bench.toml -o compare.csv", "compare bench.toml --delay-line-power 80mW --phase-shifter-power 1mW")
@options.uncalibrated_bench
@options.output("A CSV of the cases; the figure goes beside it.")
@click.option("--plot", type=options.FILE, help="The figure.  [default: beside the output; or like bench-compare.png]")
@options.objective
@click.option("--delay-line-power", "delay_line_w", type=_POWER, default=0.0, help="What each takes, for bit/J.")
@click.option("--phase-shifter-power", "phase_shifter_w", type=_POWER, default=0.0, help="What each takes, for bit/J.")
@click.option("--static-power", "static_w", type=_POWER, default=0.0, help="What all the rest takes, for bit/J.")
@options.workers
def compare(bench: risctl.Bench, output: Path | None, plot: Path | None, **choices: Any) -> None:
    """Set the bench beside itself with other delay lines, bits and sides."""
    plot = options.plotted(plot, output) or bench.path.with_name(f"{bench.path.stem}-compare.png")
    with progress_bar("Cases") as progress:
        result = risctl.compare(bench, output=output, plot=plot, progress=progress, **choices)
    show({"objective": result.objective, "cases": result.cases}, *result.tables(), wrote(output, plot))


@command("budget bench.toml --max-loss 5% -o budget")
@options.bench
@click.option("--max-loss", type=options.SHARE, required=True, help="The target, such as 5%.")
@options.output("A folder for all that was tried, a plot, and the cheapest board's map.")
@options.plot
@options.objective
@options.workers
def budget(bench: risctl.Bench, **choices: Any) -> None:
    """Find the cheapest surface boards that meet a loss target.

    Exits 1 if none does.
    """
    with progress_bar("Boards tried") as progress:
        result = risctl.budget(bench, progress=progress, **choices)
    verdict = "" if result.cheapest else "No board meets the target; `risctl loss` shows what the base station loses."
    show(vars(result), *result.tables(), verdict, wrote(choices["output"], choices["plot"]))
    sys.exit(0 if result.cheapest else CHECK_FAILED)


def _values(text: str) -> tuple[str, list[Any]]:
    """KEY=a,b,c or KEY=START:STOP:STEP; `none` removes the key."""
    key, values = options.assignment(text)
    if values.count(":") == 2 and "," not in values:
        return key, list(parsing.units.stepped(values))
    return key, [
        None if part.strip().lower() == "none" else options.toml_value(part)
        for part in re.findall(r"(?:\[[^]]*\]|[^,])+", values)
    ]


@command(
    "sweep bench.toml --vary link.power=0dBm:30dBm:10dBm --vary surface.elements=8x8,16x16 -o sweep.csv",
    "sweep bench.toml --draws 50 --radius 0.5m -o placements.csv",
)
@options.uncalibrated_bench
@click.option(
    "--vary",
    multiple=True,
    type=options.Parsed("KEY=VALUES", _values),
    help="A list or START:STOP:STEP for a key such as user.r1.weight or surface.phase_bits.",
)
@click.option("--draws", type=click.IntRange(0), default=0, help="Random placements of the users at each point.")
@click.option(
    "--radius",
    "radius_m",
    type=options.quantity_type("length"),
    default="0.5 m",
    help="How far a user may move.",
)
@options.output("The CSV to write; a plot goes beside it.", required=True)
@options.plot
@options.objective
@options.method
@options.rounding
@options.seed
@options.workers
def sweep(bench: risctl.Bench, vary: tuple[tuple[str, list[Any]], ...], output: Path, **choices: Any) -> None:
    """Vary bench keys and user positions into a CSV and a plot.

    After an interruption, the same command goes on where it stopped.
    """
    if len(dict(vary)) < len(vary):
        raise risctl.InputError("--vary names a key twice", "give all of its values in one list")
    with progress_bar("Sweep") as progress:
        result = risctl.sweep(bench, dict(vary), output=output, progress=progress, **choices)
    clipped = "Some points need longer delays than their boards have: see the column delays_clipped."
    show(
        {"rows": result.rows},
        wrote(output, options.plotted(choices["plot"], output)),
        clipped * any(row["delays_clipped"] for row in result.rows),
    )


@command("reproduce -o figures")
@options.output("The folder for the plots and CSV files.", required=True)
@click.option("--draws", type=click.IntRange(2), default=30, help="Channel estimates for each point of Fig. 11.")
@click.option("--format", "plot_format", type=click.Choice(["png", "svg", "pdf"]), default="png", help="Of the plots.")
@options.seed
@options.jobs
def reproduce(output: Path, **choices: Any) -> None:
    """Compute the paper's figures and judge its claims."""
    with progress_bar("Figures") as progress:
        claims = risctl.reproduce(output, progress=progress, **choices)
    rows = [[c.figure, c.claim, c.measured, c.verdict] for c in claims]
    show(
        {"claims": claims},
        table("The paper's claims", ["Fig.", "claim", "measured", "verdict"], rows),
        wrote(output),
    )
