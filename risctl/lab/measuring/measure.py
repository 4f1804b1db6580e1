"""Plays a codebook, and measures the present state or each entry."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, size, table
from risctl.errors import InputError
from risctl.files.image import Image
from risctl.files.traces import write_touchstone
from risctl.lab.boards.opening import connected
from risctl.lab.boards.player import Player
from risctl.lab.boards.restoring import borrowed, contents
from risctl.lab.measuring.instruments import Reader, open_meter
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike, check_output
from risctl.planning.codebook import Codebook
from risctl.planning.path import MeasuredPath
from risctl.progress import Journal, Progress, tracked
from risctl.report.plots import Curves, plot_curves
from sim.basics import Array, decibels
from sim.channel.model import exact_channel
from sim.scene import Scene
from sim.settings import Response

_MAX_POINTS = 100_001


@dataclass(frozen=True, eq=False, repr=False)
class Measurement(Shown):
    """`values` and `predicted` are (entries, frequencies): complex S, or from a power meter real watts.

    `directions_deg` has each codebook entry's azimuth and elevation. A prediction that needs a board
    that cannot be read is NaN.
    """

    frequencies_hz: Array
    values: Array
    predicted: Array
    directions_deg: list[tuple[float, float]]

    def _brief(self) -> str:
        best = self.mean_levels(self.values).max()
        return f"{size(self.values.shape)} readings, the strongest state at {best:.2f} {self.unit}"

    def tables(self) -> list[Summary]:
        names = [f"{azimuth:g}°, {elevation:g}°" for azimuth, elevation in self.directions_deg] or ["as it is"]
        levels = zip(names, self.mean_levels(self.values), self.mean_levels(self.predicted), strict=True)
        rows = ([name, f"{measured:.2f}", f"{predicted:.2f}"] for name, measured, predicted in levels)
        return [table(f"Mean level ({self.unit})", ["state", "measured", "predicted"], rows)]

    @property
    def unit(self) -> str:
        return "dB" if np.iscomplexobj(self.values) else "dBm"

    def levels(self, values: Array) -> Array:
        """Measured or predicted values in `unit`."""
        return decibels(values if self.unit == "dB" else np.sqrt(np.maximum(values, 0) * 1e3))

    def mean_levels(self, values: Array) -> Array:
        """The level of each entry's mean power over the band."""
        return np.asarray(10 * np.log10(np.mean(10 ** (self.levels(values) / 10), axis=1)))


def responses(path: MeasuredPath, registers: Mapping[str, bytes]) -> list[Response] | None:
    """What each array does with these registers; None if a board's are unknown, or no code of its map."""
    bench, image = path.bench, Image.of(path.bench, registers)
    found: list[Response] = list(path.undriven())
    try:
        image.for_bench(bench)
        for name, mount in bench.mounts.items():
            found[mount.index] = image.coded(bench, name)
    except InputError:
        return None
    return found


def prediction(
    path: MeasuredPath, registers: Mapping[str, bytes], frequencies_hz: Array, scene: Scene | None = None
) -> Array:
    """S on the measured path with these registers, in the bench's scene or in another."""
    if (arrays := responses(path, registers)) is None:
        return np.full(len(frequencies_hz), complex(math.nan))
    gain = exact_channel(scene or path.bench.scene, arrays, frequencies_hz).gain
    return np.asarray(gain[:, path.user, path.chain] * np.sqrt(path.bench.scene.noise_w))


def _rows(result: Measurement) -> Iterator[list[object]]:
    columns = [result.levels(result.values), result.levels(result.predicted)]
    if result.unit == "dB":
        columns.insert(1, np.angle(result.values, deg=True))
    for entry, direction in enumerate(result.directions_deg or [()]):
        for point, frequency in enumerate(result.frequencies_hz.tolist()):
            values = (float(column[entry, point]) for column in columns)
            yield [entry, *direction, frequency, *("" if math.isnan(value) else value for value in values)]


def curves_of(result: Measurement) -> Curves:
    """One state against frequency, or a codebook's mean levels against its entries."""
    both, level = {"measured": result.values, "predicted": result.predicted}, f"level ({result.unit})"
    if not result.directions_deg:
        lines = {name: result.levels(values)[0] for name, values in both.items()}
        return Curves("", "frequency (GHz)", level, result.frequencies_hz / 1e9, lines)
    azimuths, elevations = np.array(result.directions_deg).T
    lines = {name: result.mean_levels(values) for name, values in both.items()}
    if np.ptp(elevations):
        return Curves("", "codebook entry", level, np.arange(len(azimuths)), lines)
    return Curves("", "azimuth of the beam (°)", level, azimuths, lines)


def _save(result: Measurement, path: Path, parameter: str) -> None:

    if path.suffix.lower() == ".csv":
        levels = (
            ["magnitude_db", "phase_deg", "predicted_db"] if result.unit == "dB" else ["power_dbm", "predicted_dbm"]
        )
        write_csv(
            path,
            [
                "entry",
                *["azimuth_deg", "elevation_deg"] * bool(result.directions_deg),
                "frequency_hz",
                *levels,
            ],
            _rows(result),
        )
    elif not result.directions_deg:
        write_touchstone(path, result.frequencies_hz, result.values[0], parameter)
    else:
        for entry, (azimuth, elevation) in enumerate(result.directions_deg):
            comment = f"{parameter}, azimuth {azimuth:g} deg, elevation {elevation:g} deg"
            write_touchstone(
                path.with_stem(f"{path.stem}-{entry:04d}"),
                result.frequencies_hz,
                result.values[entry],
                comment,
            )
    plot_curves(curves_of(result), path.with_suffix(".png"))


def _result(
    path: MeasuredPath,
    frequencies_hz: Array,
    readings: list[Array],
    states: list[dict[str, bytes]],
    directions_deg: list[tuple[float, float]],
) -> Measurement:
    values, scene = np.array(readings), path.bench.scene
    if not np.iscomplexobj(values):
        frequencies_hz = np.array([scene.band.center_hz])
    predicted = np.array([prediction(path, state, frequencies_hz) for state in states])
    if not np.iscomplexobj(values):
        predicted = scene.power_w * np.abs(predicted) ** 2
    return Measurement(frequencies_hz, values, predicted, directions_deg)


def _present(path: MeasuredPath, frequencies_hz: Array, reader: Reader | None) -> Measurement:
    """One reading on a held connection. Nothing is written, and the boards are looked at once, after it."""
    with open_meter(path.bench, frequencies_hz, reader) as meter, connected(path.bench) as session:
        reading = meter()
        held = session.all(session.connections, lambda name, board: contents(session, name, board))
    state = path.bench.joined({name: data for name, data in held.items() if data is not None})
    return _result(path, frequencies_hz, [reading], [state], [])


def measure(
    bench: Bench,
    codebook: Codebook | None = None,
    *,
    reader: Reader | None = None,
    points: int | None = None,
    output: PathLike | None = None,
    progress: Progress | None = None,
) -> Measurement:
    """The response in the present state, or for each entry of a codebook; the boards are restored.

    It sweeps the subcarriers, or `points` frequencies over the same span. `output` is a `.csv` or `.s1p`
    file (one an entry), with a plot beside it; with it, a run that was interrupted goes on.
    """
    if codebook:
        MeasuredPath.of(bench, bench.mount(codebook.surface, True).name)  # the codebook's surface must reach the user
    band, path = bench.scene.band, MeasuredPath.of(bench)
    if points is not None and not (2 <= points <= _MAX_POINTS and band.subcarriers > 1 and band.bandwidth_hz):
        raise InputError(
            f"cannot sweep {points} points", f"give 2 to {_MAX_POINTS:,}, on a bench with several subcarriers"
        )
    frequencies = band.spanned(points or band.subcarriers)
    entries = [{}] if codebook is None else [{codebook.surface: data} for data in codebook.for_bench(bench)]
    if output is not None:
        check_output(output, bench.path, suffixes=(".csv", ".s1p"))
    if codebook is None and output is None and bench.open_session:
        return _present(path, frequencies, reader)
    journal, readings = Journal(None if output is None else Path(output)), []
    with open_meter(bench, frequencies, reader) as meter, borrowed(bench, bench.boards) as boards:
        states, player = [boards.state | entry for entry in entries], Player(boards, entries)
        table = bench.instrument.model_dump(exclude={"address", "port"})
        setting = f"{bench.digest()} {table} {frequencies.tolist()}"
        for number in tracked(range(len(entries)), progress):
            key = hashlib.sha256(f"{setting} {number} {sorted(states[number].items())}".encode()).hexdigest()
            if key not in journal.results:
                player.show(number)
                boards.wait(bench.instrument.settle)
                reading = meter()
                boards.check()
                if not np.iscomplexobj(reading) and Path(output or ".").suffix.lower() == ".s1p":
                    raise InputError(f"{output}: Touchstone cannot hold a power reading", "end the name in .csv")
                journal.add(key, [reading.real.tolist(), reading.imag.tolist()][: 1 + np.iscomplexobj(reading)])
            parts = np.array(journal.results[key])
            readings.append(parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1])
    directions = [(entry.azimuth_deg, entry.elevation_deg) for entry in codebook.entries] if codebook else []
    result = _result(path, frequencies, readings, states, directions)
    if output is not None:
        _save(result, Path(output), bench.instrument.parameter)
    journal.finish()
    return result
