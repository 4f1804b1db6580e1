"""What a tune reported, as plain data that the logbook keeps and the console draws."""

from contextlib import closing
from dataclasses import asdict
from typing import Any

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Summary, table
from risctl.errors import LOG, InputError
from risctl.files.logbook import Logbook
from sim.basics import Array, decibels
from sim.model.hardware import Hardware
from sim.model.terms.cells import cell_gains
from sim.model.values import Term, Values
from sim.scene import Grid


def _own_lines(hardware: Hardware, part: int) -> tuple[int, Array]:
    """The side whose delay lines a tune of one side or chain has shown, and the numbers of those lines."""
    grid, lines = hardware.grid, np.arange(hardware.grid.group_count)
    return (part, lines) if grid.sides == 2 else (0, lines.reshape(grid.groups)[part])


def _cells(values: Values, own: Term, grid: Grid) -> dict[str, Any]:
    """Each cell's own gain and phase against the others', seen from the front; None for a dead cell."""
    shape, blocks = (grid.shape, grid.groups) if grid.sides == 2 else ((1, grid.shape[1]), (1, grid.groups[1]))
    gains = cell_gains(values, own, shape[0] * shape[1]).reshape(shape)
    is_dead = gains == 0
    gain_db = decibels(gains) - np.median(decibels(gains[~is_dead])) if not is_dead.all() else np.zeros(shape)
    phase_deg = np.angle(gains * gains.sum().conj(), deg=True)
    maps = {"gain_db": gain_db.round(2), "phase_deg": phase_deg.round(1)}
    found = {key: np.where(is_dead, np.array(None), cells).tolist() for key, cells in maps.items()}
    return found | {"blocks": blocks if grid.has_delays else (1, 1)}


def _delay_lines(nominal: Hardware, true: Hardware, part: int) -> list[Summary]:
    """For each line, its error at code 0 against the other lines', and the worst that any code adds to that."""
    assert true.flaws is not None
    (side, lines), tables = _own_lines(nominal, part), []
    fixed_s = true.flaws.delay_s[side, lines] - true.flaws.delay_s[side, lines].mean()
    for written, real in zip(nominal.controls, true.controls, strict=True):
        if written.delay_s is None or real.delay_s is None or side not in written.sides:
            continue
        errors_s = real.delay_s.reshape(real.lines, -1) - written.delay_s.reshape(written.lines, -1)
        errors_s = np.broadcast_to(errors_s, (nominal.grid.group_count, written.count))[lines]
        worst = np.abs(errors_s).argmax(1)
        rows = (
            [
                line,
                f"{fixed_s[at] * 1e12:+.2f}",
                f"{errors_s[at, code] * 1e12:+.2f}",
                code if errors_s[at, code] else "",
            ]
            for at, (line, code) in enumerate(zip(lines, worst, strict=True))
        )
        header = ["line", "late at every code (ps)", "worst further error (ps)", "at code"]
        tables.append(table("Errors of the delay lines", header, rows))
    return tables


def tuning_report(headline: str, tables: list[Summary], tuned: Bench | None, array: str, part: int) -> dict[str, Any]:
    """The cells and lines of one side or chain are reported only if a reading has confirmed the `tuned` bench."""
    found: dict[str, Any] = {}
    if tuned is not None:
        mount = tuned.mounts[array]
        if (true := tuned.model.true_boards[mount.index]).flaws is not None:
            found = _cells(tuned.model.values, Term("", array, part), true.grid)
            tables = [*tables, *_delay_lines(mount.hardware, true, part)]
    return {"headline": headline, "tables": [asdict(summary) for summary in tables], "found": found}


def log_report(bench: Bench, run: int, report: dict[str, Any]) -> None:
    """A run that was not logged has the number 0."""
    if run and bench.logbook_path:
        try:
            with closing(Logbook(bench.logbook_path, writing=True)) as logbook:
                logbook.add_report(run, report)
        except InputError as error:
            LOG.warning("%s; the report of this run is not kept", error)
