"""The runs of a bench's logbook that say something of the bench as it is now."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from drivers.errors import redacted
from risctl.bench.model import Bench
from risctl.bench.mounts import MOCK
from risctl.bench.schema import BandTable, BsTable, SurfaceTable
from risctl.display import some
from risctl.errors import LOG, InputError
from risctl.files.logbook import reading_logbook
from risctl.files.logs import Series
from risctl.lab.measuring.runs import CONSOLE_COMMAND, Run, runs
from risctl.parsing.schema import listed, validate
from risctl.parsing.units import quantity
from sim.basics import C, unit


def _geometry(document: Mapping[str, Any]) -> list[float]:
    """The numbers that place a bench's elements, however its file spelt them."""
    center_hz, bs = validate(BandTable, document["band"], "band").center, validate(BsTable, document["bs"], "bs")
    numbers = [center_hz, *bs.position, *unit(bs.axis), bs.antennas, bs.rf_chains, bs.delays_per_chain or 0]
    for surface in (validate(SurfaceTable, table, "surface") for table in listed(document["surface"])):
        pitch_m = surface.pitch or (C / center_hz / 2,) * 2
        numbers += [*surface.position, *unit(surface.normal), *unit(surface.up), *surface.elements, *pitch_m]
        numbers += [*(surface.subsurfaces or (0, 0)), surface.feed == "combined"]
    return numbers


def _reason_to_leave_out(bench: Bench, run: Run, snapshot: Mapping[str, Any], serials: Mapping[str, str]) -> str:
    """Why a run says nothing of this bench's boards, which have these serial numbers, if so."""
    if run.mock and not all(
        board["mock"] and name in bench.physical and board["address"] == redacted(bench.physical[name].address or "")
        for name, board in snapshot["boards"].items()
    ):
        return "had a mock, which says nothing of these boards"
    real = {name: board for name, board in snapshot["boards"].items() if board["address"] != MOCK}
    if any(board["serial"] not in (None, serials.get(name)) for name, board in real.items()):
        return "had a board with another serial number"
    maps = {name: mount.layout.map_id for name, mount in bench.mounts.items()}
    if {name: one["id"] for name, one in snapshot["maps"].items()} != maps:
        return "had other maps"
    try:
        then, now = _geometry(snapshot["bench"]), _geometry(bench.document)
    except InputError:
        return "had a bench file that this release cannot read"
    if len(then) != len(now) or not np.allclose(then, now, rtol=1e-7, atol=1e-6):
        return "had another band, base station or surface; if only their description changed, export and fit the table"
    return ""


def logged_series(bench: Bench) -> Iterator[Series]:
    """The console's readings are left out: while a user is dragged there, the real one stays where it is."""
    left_out = defaultdict(list)
    logged = [(run, run.snapshot) for run in runs(bench) if run.readings and run.command != CONSOLE_COMMAND]
    # A board is the one that the bench demands, or else the last that was seen; but a mock never displaces a real one.
    boards = sorted(
        (pair for _, then in logged for pair in then["boards"].items()), key=lambda pair: not pair[1]["mock"]
    )
    serials = {name: board["serial"] for name, board in boards if board["serial"]}
    serials |= {name: board.serial for name, board in bench.physical.items() if board.serial}
    for run, snapshot in logged:
        if objection := _reason_to_leave_out(bench, run, snapshot, serials):
            left_out[objection].append(run.id)
            continue
        with reading_logbook(Path(bench.logbook_path or "")) as logbook:
            readings = list(logbook.readings(run.id))
        swept_hz, tone_hz = np.array(snapshot["frequencies_hz"]), np.array([snapshot["tone_hz"]])
        frequencies_hz = [swept_hz if reading.is_trace else tone_hz for reading in readings]
        power_w = quantity(snapshot["bench"]["link"]["power"], "power")
        yield Series(f"run {run.id}", readings, frequencies_hz, power_w, run.mock)
    for objection, numbers in left_out.items():
        LOG.warning("run %s is left out: it %s", some(numbers), objection)
