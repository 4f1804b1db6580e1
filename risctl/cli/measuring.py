"""Commands that measure and calibrate."""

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
from risctl.parsing.kinds import PICTURES
from risctl.parsing.text import check_output

if TYPE_CHECKING:
    from risctl.lab.learning.tune_all import Tunings
    from risctl.lab.learning.tuning import Tuning
    from risctl.lab.measuring.results import Measurement
    from risctl.planning.predict import Prediction, RowPrediction


_SHOWN = 20


def _levels(result: Measurement) -> dict[str, Any]:
    measured, predicted = result.mean_levels(result.values), result.mean_levels(result.predicted)
    return {"unit": result.unit, "measured": measured, "predicted": predicted, "scatter_db": result.scatter_db}


def _measure_rates(bench: risctl.Bench, path: Path, adapt: bool, output: Path | None, **choices: Any) -> None:
    if adapt:
        output = output or path.with_name(f"{path.stem}-adapted.json")
        check_output(output, suffixes=(".json",))
    with progress_bar("Measuring") as progress:
        image = risctl.load_image(path)
        result = risctl.measure_rates(bench, image, adapt=adapt, output=output, progress=progress, **choices)
    keys = rate_keys(result) | result.details() | {"output": output}
    keys |= {"before": rate_keys(result.before)} if result.before else {}
    restored = "The boards are as they were before." * (not result.limits_met)
    show(keys, *result.tables(), wrote(output, options.plotted(choices["plot"], output)), restored)
    if not result.limits_met:
        sys.exit(CHECK_FAILED)


@command(
    "measure bench.toml -o now.s2p",
    "measure bench.toml --codebook patterns.csv --repeat 3 -o scan.csv",
    "measure bench.toml --angles -60:60:2 -o pattern.csv",
    "measure bench.toml --rates image.json --adapt -o adapted.json",
)
@options.bench
@click.option("--codebook", type=options.FILE, help="Measure each pattern of this file, not the present state.")
@click.option("--presets", is_flag=True, help="Measure each preset of a board that has them.")
@options.pattern_options
@click.option("--points", type=int, help="Sweep this many frequencies, not the subcarriers.")
@click.option("--angles", "angles_deg", type=options.ANGLES, help="Measure at these angles of the turntable.")
@click.option("--rates", metavar="IMAGE", type=options.FILE, help="Push this image, and measure the users' rates.")
@click.option("--adapt", is_flag=True, help="With --rates, solve the precoder on the measured channel.")
@click.option("--repeat", type=click.IntRange(1), help="Readings of each.  [default: 1; for --rates, until sure]")
@options.output(
    "A .csv, .s2p or .s1p file, or with --adapt the new image (.json). A plot goes beside it.  "
    "[default: with --adapt, IMAGE-adapted.json]"
)
@options.plot
@options.overrides
@options.run_options
def measure(
    bench: risctl.Bench,
    codebook: Path | None,
    presets: bool,
    surface: str | None,
    first_code: int | None,
    rates: Path | None,
    adapt: bool,
    repeat: int | None,
    **choices: Any,
) -> None:
    """Measure the link, or the users' rates, beside the prediction.

    After an interruption, the same command goes on where it stopped.
    """
    if rates:
        if any((codebook, presets, surface, choices.pop("points"), choices.pop("angles_deg"))):
            hint = "leave out --codebook, --presets, --surface, --points and --angles"
            raise risctl.InputError("--rates measures one image, on the bench's subcarriers", hint)
        _measure_rates(bench, rates, adapt, repeat=repeat, **choices)
        return
    if adapt:
        raise risctl.InputError("--adapt needs the image whose precoder it replaces", "add --rates IMAGE")
    patterns: Any = codebook and risctl.load_patterns(codebook, bench, surface=surface, first_code=first_code)
    if presets:
        if codebook or not (named := bench.mount(surface, surfaces_only=True)).layout.presets:
            raise risctl.InputError("--presets needs a map with [[preset]] tables", "or give --codebook alone")
        patterns = {named.name: list(named.layout.presets)}
    with progress_bar("Measuring") as progress:
        result = risctl.measure(bench, patterns, repeat=repeat or 1, progress=progress, **choices)
    keys = _levels(result) | {"directions_deg": result.directions_deg, "angles_deg": result.angles_deg}
    keys["beam_split"] = result.beam_split
    keys["users"] = {user: _levels(one) for user, one in result.by_user.items()}
    tables, output = [one.summary(_SHOWN) for one in result.by_user.values()], choices["output"]
    if len(result.angles_deg) > 1 and not patterns:
        keys |= vars(result.pattern)
        tables = [
            replace(summary, title=f"{summary.title} at {user}") if result.others else summary
            for user, one in result.by_user.items()
            for summary in one.pattern.tables()
        ]
    several = output and output.suffix.lower() != ".csv" and (result.labels or result.angles_deg or result.others)
    written = output.with_stem(output.stem + "-*") if several else output
    show(keys, *tables, wrote(written, options.plotted(choices["plot"], output)))


@command("runs bench.toml", "runs bench.toml 3 -o readings.csv")
@options.uncalibrated_bench
@click.argument("number", metavar="[ID]", type=int, required=False)
@options.output("Write that run as a readings table (.csv).")
def runs(bench: risctl.Bench, number: int | None, output: Path | None) -> None:
    """List the logbook's runs, or export one."""
    found = risctl.runs(bench)
    if number is None and output:
        raise risctl.InputError("-o writes one run", "give its ID after the bench file")
    if number is not None:
        found[:] = [found.with_id(number)]
    if output:
        found[0].export(output)
    keys: dict[str, Any] = {
        "runs": [{key: value for key, value in vars(run).items() if key != "bench"} for run in found]
    }
    keys |= {} if number is None else {"snapshot": found[0].snapshot, "output": output}
    show(keys, *(found.tables() if found else ["The logbook has no run yet."]), wrote(output))


_columns = click.option("--columns", help="The names of a table's columns, parted by commas; - skips one.")


@command(
    "predict bench.toml patterns.csv",
    "predict bench.toml codes.npy --angle 20 -o training.npz",
    "predict bench.toml readings.csv --each-row",
)
@options.bench
@click.argument("patterns", type=options.FILE)
@click.option("--each-row", is_flag=True, help="PATTERNS is a readings table: predict and score each of its rows.")
@_columns
@click.option("--patterns", "book", type=options.FILE, help="With --each-row, the file that the table's IDs refer to.")
@click.option("--angle", "angle_deg", type=options.ANGLE, help="The turntable's, in degrees.")
@options.pattern_options
@options.user
@options.output("The levels as .csv, or the complex values too as .npz or .mat.")
def predict(
    bench: risctl.Bench,
    patterns: Path,
    each_row: bool,
    columns: str | None,
    book: Path | None,
    angle_deg: float | None,
    user: str | None,
    output: Path | None,
    **choices: Any,
) -> None:
    """Say what the instrument would read for each pattern."""
    bench.check_output(output, patterns, suffixes=(".csv", ".npz", ".mat"))
    result: Prediction | RowPrediction
    if each_row and angle_deg is not None:
        raise risctl.InputError(
            "--each-row takes each row's own angle", "leave out --angle, and add a column turntable_deg"
        )
    if each_row:
        named = columns.split(",") if columns else None
        loaded = book and risctl.load_patterns(book, bench, **choices)
        result = risctl.predict_rows(
            bench, patterns, user=user, surface=choices["surface"], columns=named, patterns=loaded
        )
        keys: dict[str, Any] = {"rms_db": result.rms_db}
    elif columns or book:
        raise risctl.InputError("--columns and --patterns describe a readings table", "add --each-row")
    else:
        result = risctl.predict(bench, risctl.load_patterns(patterns, bench, **choices), user=user, angle_deg=angle_deg)
        keys = {"user": result.user}
    if output:
        result.save(output)
    keys |= {"power_dbm": result.power_dbm, "s_db": result.s_db}
    if result.uncertainty_db is not None:
        keys["uncertainty_db"] = result.uncertainty_db
    show(keys, *result.tables(), wrote(output))


def _delay_table(source: Path, output: Path | None, choices: dict[str, Any]) -> None:
    for key, flag in (("background", "--background"), ("gate_s", "--gate"), ("combine", "--combine"), ("fix", "--fix")):
        if choices.pop(key):
            raise risctl.InputError(f"{flag} is for a cell's states, not for a delay line", "leave it out")
    line = risctl.calibrate_delay(source, output=output, **choices)
    keys = {
        key: getattr(line, key)
        for key in ("frequency_hz", "step_s", "loss_step_db", "worst_error_s", "ripple_s", "codes")
    }
    show(keys, *line.tables(), wrote(output, options.plotted(choices["plot"], output)))


@command(
    "states cell --freq 11GHz --reference metal.s1p --background empty.s1p -o states.csv",
    "states line --delay -o line.csv",
)
@click.argument("source", metavar="FOLDER", type=options.FILE)
@click.option("--freq", "frequency_hz", type=options.FREQUENCY, help="Where to report the states.")
@click.option("--delay", is_flag=True, help="The files are the codes of a delay line.")
@click.option("--reference", type=options.FILE, help="A metal plate in the surface's place; for a line, a through.")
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
@click.option(
    "--fix",
    multiple=True,
    type=options.Parsed("NAME=VALUE", options.assignment),
    help="Hold one variable of a sweep over several.",
)
@click.option("--combine", is_flag=True, help="Take each combination of a sweep's variables for a state.")
@options.output("The state table (.csv) for a map; a plot goes beside it.")
@options.plot
def states(source: Path, output: Path | None, delay: bool, fix: tuple[tuple[str, str], ...], **choices: Any) -> None:
    """Make a state table from measured or simulated S-parameters.

    FOLDER has one file for each state, named after it. One file of all states serves too, such as an HFSS or CST sweep.
    """
    if delay:
        return _delay_table(source, output, choices | {"fix": fix})
    if choices["frequency_hz"] is None:
        raise risctl.InputError("--freq is missing", "give the frequency at which to report the states, such as 11GHz")
    result = risctl.calibrate(source, output=output, fix=dict(fix), **choices)
    show(
        {
            "frequency_hz": result.frequency_hz,
            "states": result.states,
            "phase_span_deg": result.phase_span_deg,
        },
        *result.tables(),
        wrote(output, options.plotted(choices["plot"], output)),
    )


_trust_wiring = click.option("--trust-wiring", is_flag=True, help="Apply a suspected wiring without a second place.")


@command(
    "tune bench.toml", "tune bench.toml --all", "tune bench.toml --array bs --power-only", "tune bench.toml --minimise"
)
@options.bench
@click.option(
    "--all", "everything", is_flag=True, help="All boards at once, read from every chain at every instrument."
)
@click.option("--array", help="A surface's name, or bs.  [default: the surface on the instrument's link]")
@click.option("--power-only", is_flag=True, help="Use no phase. A power meter implies this.")
@click.option(
    "--readings",
    type=int,
    help="More of them lower the noise.  [default: 2 for each element; 4 with delay lines; 8 by power alone]",
)
@click.option("--minimise", is_flag=True, help="Find the least level in place of the most.")
@options.output("The calibration to write.  [default: the one that the bench loads]")
@_trust_wiring
@options.seed
@options.user
@options.run_options
def tune(bench: risctl.Bench, everything: bool, output: Path | None, **choices: Any) -> None:
    """Calibrate an array, or the whole bench, over the air.

    Exits 1, with the boards restored, if the result measures worse or does not explain its readings.
    """

    def keys(step: Tuning) -> dict[str, Any]:
        return {key: value for key, value in vars(step).items() if key != "bench"}

    result: Tuning | Tunings
    one_step = {key: choices.pop(key) for key in ("array", "user", "minimise")}
    if everything and any(one_step.values()):
        raise risctl.InputError("--all chooses the arrays and users itself", "leave out --array, --user and --minimise")
    with progress_bar("Probing") as progress:
        if everything:
            result = risctl.tune_all(bench, output=output, progress=progress, **choices)
            values = {
                "kept": result.kept,
                "reason": result.reason,
                "readings": result.readings,
                "user_rates": result.rates and result.rates.user_rates,
                "predicted_rates": result.rates and result.rates.predicted_rates,
                "steps": [{"name": name} | keys(step) for name, step in result.steps.items()],
            }
        else:
            result = risctl.tune(bench, output=output, progress=progress, **one_step, **choices)
            values = keys(result)
    saved = (output or bench.calibration_path) if result.kept else None
    show(values | {"calibration": saved}, *result.tables(), wrote(saved))
    sys.exit(0 if result.kept else CHECK_FAILED)


@command("fit bench.toml", "fit bench.toml log.csv --columns angle,id,hz,dbm --patterns patterns.json")
@options.bench
@click.argument("readings", nargs=-1, type=Path)
@_columns
@click.option("--patterns", type=Path, help="The file that a table's IDs refer to.")
@click.option("--array", help="A surface's name, or bs.  [default: each whose pattern changed]")
@click.option("--plot", type=Path, help="Measured against predicted.  [default: beside the calibration, as .png]")
@options.output("The calibration to write.  [default: the one that the bench loads]")
@click.option("--power-only", is_flag=True, help="Use no phase, as if the readings were powers.")
@_trust_wiring
@options.user
def fit(bench: risctl.Bench, columns: str | None, plot: Path | None, output: Path | None, **choices: Any) -> None:
    """Learn the bench from tables of READINGS, or else from its logbook.

    Exits 1, with the calibration as it was, if the result predicts no better.
    """
    plot = plot or (output or bench.calibration_path).with_suffix(".png")
    check_output(plot, *choices["readings"], suffixes=PICTURES, replaces="picture of a fit")
    with progress_bar("Fitting") as progress:
        result = risctl.fit(
            bench, columns=columns.split(",") if columns else None, output=output, progress=progress, **choices
        )
    saved, drawn = (
        (output or bench.calibration_path) if result.kept else None,
        plot if len(result.measured_db) else None,
    )
    if drawn:
        result.plot(drawn)
    values = {key: value for key, value in vars(result).items() if key != "bench"}
    show(values | {"calibration": saved}, *result.tables(), wrote(saved, drawn))
    sys.exit(0 if result.kept else CHECK_FAILED)
