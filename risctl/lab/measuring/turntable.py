"""A radiation pattern, measured on a turntable."""

import hashlib
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from drivers.instruments.turntable import Turntable
from drivers.mock.turntable import TurntableDevice
from drivers.mock.wire import Wire
from risctl.bench.instruments import turntable_spec
from risctl.bench.model import Bench
from risctl.bench.schema import TurntableTable
from risctl.display import Shown, Summary, table
from risctl.errors import InputError
from risctl.lab.boards.restoring import borrowed
from risctl.lab.measuring.instruments import Reader, named_errors, open_link, open_meter
from risctl.lab.measuring.measure import prediction
from risctl.parsing.arrays import finite_array
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike, check_output
from risctl.planning.path import MeasuredPath
from risctl.progress import Journal, Progress, tracked
from risctl.report.plots import Curves, plot_curves
from sim.analysis.lobes import peak_angle
from sim.basics import Array, decibels, squared


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredPattern(Shown):
    """The mean level over the band at each of the turntable's `angles_deg`, in `unit`.

    `correlation` is Pearson's, of the amplitudes. `main_lobe_error_deg` is the measured peak's angle less the predicted
    one's, and `level_error_db` the same of their levels. All three are NaN if a board's state is not known.
    """

    angles_deg: Array
    measured: Array
    predicted: Array
    unit: str
    correlation: float
    main_lobe_error_deg: float
    level_error_db: float

    def _brief(self) -> str:
        return f"correlation {self.correlation:.3f}, main lobe off by {self.main_lobe_error_deg:+.2f}°"

    def tables(self) -> list[Summary]:
        row = [
            len(self.angles_deg),
            f"{self.correlation:.3f}",
            f"{self.main_lobe_error_deg:+.2f}",
            f"{self.level_error_db:+.2f}",
        ]
        return [
            table("Measured against predicted", ["angles", "correlation", "main lobe (°)", "its level (dB)"], [row])
        ]


def _checked_angles(bench: Bench, angles_deg: Sequence[float], has_callable: bool) -> Array:
    angles, keys = finite_array(angles_deg, "the angles", float).ravel(), bench.file.turntable
    if not has_callable and not (keys and keys.address):
        raise InputError(
            f"{bench.path}: turntable.address is missing", "add a [turntable] table with its commands and limits"
        )
    if len(np.unique(angles)) < max(len(angles), 2):
        raise InputError("a pattern needs several angles, each once", "give a range such as -60:60:2")
    low, high = keys.limits if keys else (-360, 360)
    for angle in angles[(angles < low) | (angles > high)][:1]:
        raise InputError(
            f"{bench.path}: {angle:g}° is outside turntable.limits, {low:g}° to {high:g}°", "give angles inside them"
        )
    return angles


def _compared(angles_deg: Array, measured: Array, predicted: Array, unit: str) -> MeasuredPattern:
    """From mean powers."""
    order, amplitudes = np.argsort(angles_deg), np.sqrt(np.maximum([measured, predicted], 0))
    levels, known = decibels(amplitudes), np.isfinite(amplitudes).all() and np.ptp(amplitudes, axis=1).all()
    if not known:
        return MeasuredPattern(angles_deg, levels[0], levels[1], unit, math.nan, math.nan, math.nan)
    peaks = [peak_angle(angles_deg[order], level[order]) for level in levels]
    correlation, level_db = float(np.corrcoef(amplitudes)[0, 1]), float(levels[0].max() - levels[1].max())
    return MeasuredPattern(angles_deg, levels[0], levels[1], unit, correlation, peaks[0] - peaks[1], level_db)


def _save(result: MeasuredPattern, path: Path) -> None:
    unit, columns = result.unit.lower(), np.array([result.angles_deg, result.measured, result.predicted]).T.tolist()
    write_csv(
        path,
        ["angle_deg", f"measured_{unit}", f"predicted_{unit}"],
        (["" if math.isnan(v) else v for v in row] for row in columns),
    )
    lines = {"measured": result.measured, "predicted": result.predicted}
    plot_curves(
        Curves(result._brief(), "turntable (°)", f"level ({result.unit})", result.angles_deg, lines),
        path.with_suffix(".png"),
    )


def measure_pattern(
    bench: Bench,
    angles_deg: Sequence[float],
    *,
    turntable: Callable[[float], object] | None = None,
    reader: Reader | None = None,
    output: PathLike | None = None,
    progress: Progress | None = None,
) -> MeasuredPattern:
    """Turn the surface through the angles, and measure its present beam at each, beside the prediction.

    `turntable` is any function that moves to an angle in degrees and returns once it is there; by default the bench's
    [turntable] is used. `output` gets a CSV with a plot beside it; with it, a run that was interrupted goes on.
    """
    angles, path = _checked_angles(bench, angles_deg, turntable is not None), MeasuredPath.of(bench)
    keys, band = bench.file.turntable or TurntableTable(limits=(-360, 360)), bench.scene.band
    if output is not None:
        check_output(output, *bench.input_paths, suffixes=(".csv",))
    journal, frequencies, at_deg = (
        Journal(None if output is None else Path(output)),
        band.spanned(band.subcarriers),
        [0.0],
    )
    with ExitStack() as stack:
        if turntable is None:
            with named_errors("turntable"):
                spec = turntable_spec(keys)
                link = open_link(
                    stack,
                    "turntable",
                    str(keys.address),
                    keys.port.line(),
                    lambda: bench.turntable_wire or Wire(TurntableDevice(spec)),
                )
                driver = Turntable(link, spec)
                driver.connect()
        meter = stack.enter_context(open_meter(bench, frequencies, reader, lambda: at_deg[0]))
        boards = stack.enter_context(borrowed(bench, bench.boards))
        setting = f"{bench.digest()} {bench.instrument.model_dump(exclude={'address', 'port'})} {sorted(boards.state.items())}"
        rows, turntable = [], turntable or (lambda angle_deg: driver.turn(angle_deg, boards.wait))
        for at_deg[0] in tracked(angles.tolist(), progress):
            key = hashlib.sha256(f"{setting} {keys.steps_per_degree} {at_deg}".encode()).hexdigest()
            if key not in journal.results:
                boards.wait(0)
                with named_errors("turntable"):
                    turntable(at_deg[0])
                boards.wait(keys.settle)
                reading = meter()
                boards.check()
                is_trace = bool(np.iscomplexobj(reading))
                journal.add(key, [float(squared(reading).mean() if is_trace else reading[0] * 1e3), is_trace])
            rows.append(journal.results[key])
        state = boards.state
    is_trace = rows[0][1]
    scenes = (bench.scene.turned(path.surface, math.radians(angle), keys.carries_feed) for angle in angles)
    off_place = replace(path, bench=bench.off_path())
    traces = np.array(
        [prediction(off_place, state, frequencies if is_trace else np.array([band.center_hz]), s) for s in scenes]
    )
    predicted = squared(traces).mean(1) * (1 if is_trace else bench.scene.power_w * 1e3)
    result = _compared(angles, np.array([row[0] for row in rows]), predicted, "dB" if is_trace else "dBm")
    if output is not None:
        _save(result, Path(output))
    journal.finish()
    return result
