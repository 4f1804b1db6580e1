"""The command that names a board's faults."""

from __future__ import annotations

import sys
from typing import Any

import click

import risctl
from risctl.cli import options
from risctl.cli.output import progress_bar, show
from risctl.cli.shell import CHECK_FAILED, command


@command("diagnose bench.toml", "diagnose bench.toml --quick")
@options.bench
@click.option("--quick", is_flag=True, help="Only say, from 24 readings, whether the calibration still holds.")
@options.lag_check
@options.reader
def diagnose(bench: risctl.Bench, **choices: Any) -> None:
    """Name the boards' faults over the air, then restore the boards.

    Exits 1 if it finds a fault, or readings that it cannot explain.
    """
    with progress_bar("Probing") as progress:
        result = risctl.diagnose(bench, progress=progress, **choices)
    values = {key: value for key, value in vars(result).items() if key != "layouts"}
    faults = {key: [fault.model_dump(mode="json") for fault in values[key]] for key in ("faults", "known")}
    show({"healthy": result.healthy} | values | faults, *result.tables())
    sys.exit(0 if result.healthy else CHECK_FAILED)
