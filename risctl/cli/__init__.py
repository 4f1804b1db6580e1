"""The command line: a thin shell over the public functions. Nothing heavy is imported until a command runs."""

import gc
import os

from risctl.cli import diagnosing, driving, maps, measuring, planning, steering, studies, viewing
from risctl.cli.shell import cli

__all__ = ["main"]
_COMMANDS = (
    planning,
    driving,
    steering,
    maps,
    studies,
    measuring,
    diagnosing,
    viewing,
)  # importing them registers their commands


def main() -> None:
    # The matrices are small: BLAS threads only cost time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # importing makes many objects and next to no garbage
    cli(prog_name="risctl")
