"""What an instrument would read for each of many patterns."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, figure, size, table
from risctl.errors import LOG, InputError
from risctl.files.patterns import Patterns, PatternSource, as_patterns
from risctl.parsing.containers import write_arrays
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike, check_output
from risctl.planning.path import MeasuredPath, in_focus
from sim.analysis.response import PathResponse
from sim.basics import Array, decibels, squared
from sim.channel.model import frequency_blocks
from sim.quantize.hardware import Coded
from sim.scene import Scene
from sim.settings import Response
from sim.threads import one_thread

_BLOCK_ENTRIES = 1 << 15
"""The cells of one block of patterns: few enough to stay in the processor's cache."""
_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Shown):
    """Complex S21 `values` [pattern][subcarrier], from the instrument's chain to `user`, who is sent `power_w`."""

    frequencies_hz: Array
    values: Array
    user: str
    power_w: float
    patterns: Patterns = field(repr=False)

    @property
    def s_db(self) -> Array:
        """Each pattern's mean power gain over the band."""
        return decibels(np.sqrt(squared(self.values).mean(1)))

    @property
    def power_dbm(self) -> Array:
        return np.asarray(self.s_db + 10 * math.log10(self.power_w * 1e3))

    def _brief(self) -> str:
        return f"{size(self.values.shape)} values at {self.user}, the strongest pattern at {self.s_db.max():.2f} dB"

    def tables(self) -> list[Summary]:
        s_db, power_dbm, count = self.s_db, self.power_dbm, len(self.values)
        shown = range(count) if count <= _SHOWN else np.argsort(-s_db)[:_SHOWN].tolist()
        rows = ([self.patterns.labels[at], figure(s_db[at]), figure(power_dbm[at])] for at in shown)
        notes = [f"These are the {_SHOWN} strongest of {count:,} patterns."] * (count > _SHOWN)
        return [table(f"Predicted at {self.user}", ["pattern", "S21 (dB)", "received (dBm)"], rows, notes)]

    def save(self, path: PathLike) -> None:
        """Write the levels as `.csv`, or the complex values too as `.npz` or `.mat`."""
        check_output(path, self.patterns.path, suffixes=(".csv", ".npz", ".mat"))
        if not str(path).lower().endswith(".csv"):
            keys = ("frequencies_hz", "values", "s_db", "power_dbm")
            return write_arrays(path, {key: getattr(self, key) for key in keys})
        rows = zip(self.patterns.labels, self.s_db, self.power_dbm, strict=True)
        return write_csv(path, ["label", "s_db", "power_dbm"], rows)


def _runs_of_equal(patterns: Patterns, step: int) -> Iterator[tuple[slice, Coded | None]]:
    """The patterns in runs over which the base station's codes, if they have any, stay the same."""
    if "bs" not in patterns.stored:
        yield slice(0, len(patterns)), None
        return
    for start in range(0, len(patterns), 64 * step):
        codes = patterns.codes("bs", slice(start, start + 64 * step))
        changes = np.flatnonzero(np.diff(np.hstack(codes), axis=0).any(1)) + 1
        for first, end in zip([0, *changes], [*changes, len(codes[0])], strict=True):
            yield (
                slice(start + first, start + end),
                Coded(patterns.bench.hardware("bs"), tuple(c[first] for c in codes)),
            )


def responses_to(
    path: MeasuredPath, patterns: Patterns, others: list[Response], frequencies_hz: Array, scene: Scene | None = None
) -> Array:
    """S (patterns, M) on a path, in the bench's scene or in another. Arrays that they omit are as in `others`."""
    bench, scene = path.bench, scene or path.bench.scene
    names = {bench.mounts[name].index: name for name in patterns.stored if name != "bs"}
    boards = {index: bench.hardware(name) for index, name in names.items()}
    step = max(1, _BLOCK_ENTRIES // max(sum(board.grid.size for board in boards.values()), 1))
    values, done = np.empty((len(patterns), len(frequencies_hz)), complex), 0
    with one_thread():
        for block in frequency_blocks(scene, frequencies_hz):
            for run, bs in _runs_of_equal(patterns, step):
                response = PathResponse(scene, [bs or others[0], *others[1:]], boards, path.user, path.chain, block)
                for start in range(run.start, run.stop, step):
                    part = slice(start, min(start + step, run.stop))
                    codes = {index: patterns.codes(name, part) for index, name in names.items()}
                    values[part, done : done + len(block)] = response.received(codes)
            done += len(block)
    values *= bench.calibration.reading_gain(scene.users[path.user], frequencies_hz)
    return values


def held_responses(path: MeasuredPath, patterns: Patterns, held: Mapping[str, bytes]) -> list[Response] | None:
    """What the arrays that the patterns omit do with the registers `held`; None if one's are not known."""
    first = {name: path.bench.mounts[name].layout.pack_many(patterns.codes(name, slice(1))) for name in patterns.stored}
    return path.responses({**held, **{name: data.tobytes() for name, data in first.items()}})


def assumed_responses(path: MeasuredPath, named: Mapping[str, object]) -> list[Response]:
    """Boards that are not `named` are taken to serve the path, as `tune` sets them; other surfaces to be dark."""
    bench, arrays = path.bench, list[Response](path.undriven())
    omitted = {index: name for index, name in path.boards.items() if name not in named}
    if omitted:
        registers = path.images(in_focus(path.scene, {index: path.hardware[index] for index in omitted}))
        for name, data in registers.items():
            arrays[bench.mounts[name].index] = Coded(bench.hardware(name), bench.mounts[name].layout.unpack(data))
    for name in (name for name in bench.mounts if name not in named):
        state = "in focus on this path" if name in omitted.values() else "dark"
        LOG.warning("the patterns do not say what %s holds, so it is taken to be %s", name, state)
    return arrays


def predict(bench: Bench, codes: PatternSource, *, user: str | None = None) -> Prediction:
    """What the instrument would read for each pattern, with the bench's calibration. No device is touched.

    `codes` is [pattern][row][col] for a board of one field, `{field: such an array}`, or `{board: {field: …}}`; or a
    codebook, or the path of a patterns file. `user` is by default the instrument's, or the only one.
    """
    if user is None and bench.instrument.user is None and len(bench.users) > 1:
        raise InputError(f"{bench.path} has several users, and no instrument", f"pass --user: {', '.join(bench.users)}")
    bench = bench.listening_at(user)
    patterns, frequencies_hz = as_patterns(bench, codes), bench.scene.band.frequencies_hz
    for name in (name for name in patterns.stored if not bench.mounts[name].layout.is_modelled):
        raise InputError(f"the map of {name} does not say what its presets do", "give each preset its `pattern`")
    path = MeasuredPath.of(bench)
    values = responses_to(path, patterns, assumed_responses(path, patterns.stored), frequencies_hz)
    return Prediction(frequencies_hz, values, bench.instrument_user, bench.scene.power_w, patterns)
