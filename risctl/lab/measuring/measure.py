"""Measures the present state or a list of patterns, at some angles and some times over, beside the prediction."""

import hashlib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.files.patterns import Patterns, PatternSource, as_patterns
from risctl.files.readings import Reading, ReadingsTable, cell_level, powers
from risctl.lab.boards.opening import is_mock_address
from risctl.lab.boards.restoring import BorrowedBoards
from risctl.lab.measuring.contrast import among, made_for
from risctl.lab.measuring.doubts import check_against_calibration
from risctl.lab.measuring.engine import Engine, Step, experiment
from risctl.lab.measuring.instruments import Readers
from risctl.lab.measuring.recording import Plan
from risctl.lab.measuring.results import MeasuredPattern, Measurement, beam_maps, curves_of, write_traces
from risctl.lab.measuring.turntable import Turn, checked_angles
from risctl.parsing.text import PathLike, check_output
from risctl.planning.limits import checked_patterns
from risctl.planning.path import MeasuredPath
from risctl.planning.responses import Responses, can_predict
from risctl.progress import Progress
from risctl.report.beam_maps import plot_beam_maps
from risctl.report.canvas import plot_path
from risctl.report.plots import plot_curves
from sim.basics import Array, squared

_MAX_POINTS, _MAX_STEPS = 100_001, 10**7
_MAX_VALUES = 3 * 10**7
"""A run holds about 100 bytes for each of its values: measured, predicted, and their levels."""
_TOUCHSTONE = (".s1p", ".s2p")


class _Expectations:
    """What each reading should be. All patterns are computed at once, when the first of an angle and a user comes."""

    def __init__(self, bench: Bench, patterns: Patterns | None, frequencies_hz: Array) -> None:
        self._bench, self._frequencies_hz = bench, frequencies_hz
        self._patterns = patterns or Patterns(bench, {}, [0])
        self._known: dict[str, tuple[float | None, Array]] = {}

    def _computed(self, reading: Reading) -> Array:
        bench = self._bench.listening_at(reading.user)
        frequencies_hz = self._frequencies_hz if reading.is_trace else np.array([bench.tone_hz])
        if can_predict(path := MeasuredPath.of(bench), self._patterns.stored, reading.pattern):
            turned = MeasuredPath.of(self._bench).surface
            values = Responses(path, self._patterns, reading.pattern, frequencies_hz, reading.angle_deg, turned).s21()
        else:
            values = np.full((len(self._patterns), len(frequencies_hz)), complex(math.nan))
        return values if reading.is_trace else bench.scene.power_w * squared(values)

    def of(self, entry: int, reading: Reading) -> Array:
        if reading.user not in self._known or self._known[reading.user][0] != reading.angle_deg:
            self._known[reading.user] = reading.angle_deg, self._computed(reading)
        return np.asarray(self._known[reading.user][1][entry])


def _frequencies_hz(bench: Bench, points: int | None) -> Array:
    band = bench.scene.band
    if points is not None:
        bench.need_geometry("a sweep between the subcarriers")
        if not (2 <= points <= _MAX_POINTS and band.subcarriers > 1 and band.bandwidth_hz):
            hint = f"give 2 to {_MAX_POINTS:,}, on a bench with several subcarriers"
            raise InputError(f"cannot sweep {points} points", hint)
    return band.spanned(points or band.subcarriers)


def _labels(patterns: Patterns | None, entry: int) -> dict[str, object]:
    labels: dict[str, object] = {"entry": entry}
    if patterns and patterns.directions_deg:
        return labels | dict(zip(("azimuth_deg", "elevation_deg"), patterns.directions_deg[entry], strict=True))
    return labels | ({"label": patterns.labels[entry]} if patterns else {})


def _contrasting(
    engine: Engine, patterns: Patterns | None, entries: Sequence[Mapping[str, bytes]], turns: bool, user: str
) -> Sequence[Mapping[str, bytes]]:
    """The run's own patterns if they differ. Others are shown only on boards that can be put back."""
    path = MeasuredPath.of(bench := engine.bench.listening_at(user))
    if patterns and len(among(entries)) > 1:
        if not can_predict(path, patterns.stored, engine.boards.state):
            return among(entries)
        levels = np.abs(Responses(path, patterns, engine.boards.state, np.array([bench.tone_hz])).s21()).ravel()
        is_steered = not np.allclose(levels, levels[0], rtol=1e-6, atol=1e-10)
        return among(entries, levels) if is_steered else []
    return made_for(bench, list(engine.boards.state)) if patterns or turns else []


def _result(
    bench: Bench, plan: Plan, steps: Sequence[Sequence[Reading]], patterns: Patterns | None, angles_deg: Sequence[float]
) -> Measurement:
    directions, labels = (patterns.directions_deg, patterns.labels) if patterns else ([], ())
    results = []
    for readings in zip(*steps, strict=True):
        if len({reading.is_trace for reading in readings}) > 1:
            raise InputError("the reader returned both complex values and powers", "return the same kind each time")
        frequencies_hz = plan.frequencies_hz if readings[0].is_trace else np.array([bench.tone_hz])
        repeat = plan.arguments["repeat"]
        check_against_calibration(bench, readings)
        results.append(Measurement.of(readings, repeat, frequencies_hz, directions, labels, angles_deg))
    return replace(results[0], others=results[1:])


def _save(bench: Bench, plan: Plan, steps: Sequence[Sequence[Reading]], result: Measurement, path: Path) -> None:
    results, (first, last), repeat = list(result.by_user.values()), plan.labels, plan.arguments["repeat"]
    if len(result.angles_deg) > 1 and not result.labels:
        unit = result.unit.lower()
        first = ("angle_deg", f"measured_{unit}", f"predicted_{unit}")
    if path.suffix.lower() in _TOUCHSTONE:
        for number, one in enumerate(results):
            is_named = path.suffix.lower() == ".s2p" and re.fullmatch(r"[\w-]+", one.user)
            name = one.user if is_named else f"instrument{number + 1}"
            own = path.with_stem(f"{path.stem}-{name}") if result.others else path
            write_traces(one, own, bench.listening_at(one.user).instrument.own_parameter)
    else:
        means = [[[cell_level(p) for p in powers(v).mean(1)] for v in (one.values, one.predicted)] for one in results]
        scatters = [one.scatter_db for one in results]

        def labelled(reading: Reading, entry: int, number: int) -> Reading:
            measured, predicted = (column[entry] for column in means[number])
            labels = {"mean_db": measured, "scatter_db": float(scatters[number][entry])}
            if first[0] == "angle_deg" and results[number].unit == result.unit:
                labels |= dict(zip(first[1:], (measured, predicted), strict=True))
            return replace(reading, labels={**reading.labels, **labels, "angle_deg": reading.angle_deg})

        rows = (labelled(r, at // repeat, n) for at, step in enumerate(steps) for n, r in enumerate(step))
        last = [*last, *["mean_db", "scatter_db"] * (repeat > 1)]
        units = {one.unit for one in results}
        mock = any(
            map(is_mock_address, [b.address for b in bench.physical.values()] + [i.address for i in bench.instruments])
        )
        chains = bench.scene.bs.rf_chains > 1
        columns = ReadingsTable(plan.frequencies_hz.tolist(), bench.tone_hz, bench.boards, first, last, mock, chains)
        columns.write(path, rows, "dB" in units, "dBm" in units)


def _plan(
    bench: Bench, patterns: Patterns | None, entries: Sequence[Mapping[str, bytes]], frequencies_hz: Array, repeat: int
) -> Plan:
    digest = hashlib.sha256(b"".join(data for entry in entries for data in entry.values())).hexdigest()
    arguments = {"patterns": patterns and (patterns.path or "given"), "patterns_sha256": digest, "repeat": repeat}
    names = list(_labels(patterns, 0))
    labels = [name for name in names if name != "label"], ["label"] * ("label" in names) + ["repeat"] * (repeat > 1)
    return Plan("measure", frequencies_hz, bench.boards, arguments, labels=labels)


def present_state(
    bench: Bench,
    reader: Readers | None = None,
    points: int | None = None,
    command: str = "measure",
    seen: BorrowedBoards | None = None,
) -> Measurement:
    """One reading in a `connect` block. Nothing is written to the boards."""
    frequencies_hz = _frequencies_hz(bench, points)
    plan = Plan(command, frequencies_hz, (), {"repeat": 1}, resumable=False, is_glance=True)
    step = Step(predicted=partial(_Expectations(bench, None, frequencies_hz).of, 0))
    with experiment(bench, plan, reader, seen=seen) as engine:
        return _result(bench, plan, [engine.take(step)], None, ())


def measure(
    bench: Bench,
    codebook: PatternSource | None = None,
    *,
    reader: Readers | None = None,
    points: int | None = None,
    output: PathLike | None = None,
    progress: Progress | None = None,
    angles_deg: Sequence[float] | None = None,
    repeat: int = 1,
    turntable: Turn | None = None,
    resume: bool = True,
    check_lag: bool = True,
    plot: PathLike | None = None,
    ignore_limits: bool = False,
    ignore_frequency: bool = False,
) -> Measurement:
    """The response in the present state, or for each pattern of a codebook or patterns file; the boards are restored.

    Every pattern is read at each of the turntable's `angles_deg`, `repeat` times, by each of the bench's instruments.
    It sweeps the subcarriers, or `points` frequencies over the same span. `output` is a `.csv`, or a Touchstone
    `.s2p` or `.s1p` file for each entry, with a plot beside it or in `plot`.
    With `resume`, the same call goes on with an interrupted run.
    With `check_lag`, a run that changes the pattern or the angle first sees that the readings follow the boards.
    Patterns are refused as `push` refuses an image, unless you `ignore_limits` or `ignore_frequency`.
    """
    bench.need_calibration_to_hold()
    patterns = None if codebook is None else as_patterns(bench, codebook)
    entries = checked_patterns(patterns, ignore_limits, ignore_frequency) if patterns else [{}]
    frequencies_hz = _frequencies_hz(bench, points)
    angles = [] if angles_deg is None else checked_angles(bench, angles_deg, turntable is not None)
    for table in bench.instruments:
        MeasuredPath.of(bench.listening_at(table.user))
    if not 1 <= repeat <= _MAX_STEPS / len(entries) / max(len(angles), 1):
        raise InputError(f"cannot take {repeat} repeats", f"give 1 or more, and at most {_MAX_STEPS:,} readings in all")
    values = len(entries) * max(len(angles), 1) * repeat * len(bench.instruments) * len(frequencies_hz)
    if values > _MAX_VALUES:
        message = f"the run would hold {values:,} values, and {_MAX_VALUES:,} is the most that is kept in memory"
        raise InputError(message, "sweep fewer points, or measure the patterns in several runs")
    bench.check_output(
        output, patterns.path if patterns else None, suffixes=(".csv", *_TOUCHSTONE), replaces="readings"
    )
    if not (patterns or angles or plot or output) and repeat == 1 and bench.open_session:
        return present_state(bench, reader, points)
    plan, path = _plan(bench, patterns, entries, frequencies_hz, repeat), None if output is None else Path(output)
    plan = replace(
        plan, arguments={**plan.arguments, "angles_deg": angles}, output=path, resumable=resume, check_lag=check_lag
    )
    picture = plot_path(plot, output)
    expected, steps = _Expectations(bench, patterns, frequencies_hz), []
    with experiment(bench, plan, reader, progress, bool(angles) and (turntable or True)) as engine:
        engine.total = len(entries) * max(len(angles), 1) * repeat
        engine.check_lag(partial(_contrasting, engine, patterns, entries, bool(angles)))
        engine.store(entries)
        turns: Sequence[float | None] = angles or [None]
        for angle_deg, entry, count in product(turns, range(len(entries)), range(repeat)):
            labels = _labels(patterns, entry) | ({"repeat": count} if repeat > 1 else {})
            step = Step(entries[entry], angle_deg, labels, predicted=partial(expected.of, entry))
            steps.append(engine.take(step))
            if path and path.suffix.lower() in _TOUCHSTONE and not all(reading.is_trace for reading in steps[-1]):
                raise InputError(f"{output}: Touchstone cannot hold a power reading", "end the name in .csv")
        result = _result(bench, plan, steps, patterns, angles)
        if path is not None:
            _save(bench, plan, steps, result, path)
    if picture:
        title = result.pattern._brief() if len(angles) > 1 and not patterns else None
        curves = replace(curves := curves_of(result), title=title or curves.title)
        if maps := beam_maps(result):
            plot_beam_maps(curves, maps, picture)
        else:
            plot_curves(curves, picture)
    return result


def measure_pattern(
    bench: Bench,
    angles_deg: Sequence[float],
    *,
    turntable: Callable[[float], object] | None = None,
    reader: Readers | None = None,
    output: PathLike | None = None,
    progress: Progress | None = None,
    check_lag: bool = True,
) -> MeasuredPattern:
    """Turn the surface through the angles, and measure its present beam at each, beside the prediction.

    `turntable` is any function that moves to an angle in degrees and returns once it is there; by default the bench's
    [turntable] is used. `output` gets a CSV with a plot beside it. The same call goes on with an interrupted run.
    """
    angles = checked_angles(bench, angles_deg, turntable is not None, least=2)
    check_output(output, suffixes=(".csv",))
    result = measure(
        bench,
        reader=reader,
        output=output,
        progress=progress,
        angles_deg=angles,
        turntable=turntable,
        check_lag=check_lag,
    )
    return result.pattern
