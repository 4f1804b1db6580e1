"""The bench's model, asked what one instrument reads for many patterns."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from risctl.errors import LOG, InputError
from risctl.files.patterns import Patterns
from risctl.planning.path import MeasuredPath, in_focus
from sim.basics import Array
from sim.channel.model import frequency_blocks
from sim.learning.error_bars import level_uncertainty_db
from sim.model.bench import BenchModel
from sim.model.hardware import Codes
from sim.model.paths import Geometry, Paths
from sim.model.readings import Batch
from sim.threads import one_thread

_BLOCK_PATTERNS = 2048


def stacked(patterns: Sequence[Mapping[str, bytes]]) -> dict[str, Array]:
    """The registers (patterns, bytes) of each array, from patterns that all name the same arrays."""
    joined = {name: b"".join(pattern[name] for pattern in patterns) for name in patterns[0]}
    return {name: np.frombuffer(data, np.uint8).reshape(len(patterns), -1) for name, data in joined.items()}


def assumed_registers(path: MeasuredPath, named: Collection[str]) -> dict[str, bytes]:
    """Boards that are not `named` are taken to serve the path, as `tune` sets them; other surfaces to be dark."""
    omitted = {index: path.hardware[index] for index, name in path.boards.items() if name not in named}
    registers = path.images(in_focus(path.scene, omitted)) if omitted else {}
    for name in (name for name in path.bench.mounts if name not in named):
        state = "in focus on this path" if name in registers else "dark"
        LOG.warning("the patterns do not say what %s holds, so it is taken to be %s", name, state)
    return registers


def can_predict(path: MeasuredPath, named: Collection[str], held: Mapping[str, bytes]) -> bool:
    """Whether every board is modelled, and is either `named` or known to hold codes of its map."""
    mounts = path.bench.mounts
    try:
        for name in mounts.keys() - set(named):
            mounts[name].layout.unpack(held[name])
    except (InputError, KeyError):
        return False
    return all(mount.layout.is_modelled for mount in mounts.values())


@dataclass(frozen=True, eq=False)
class Responses:
    """Some `patterns` on a path, while the other boards have the registers `held` and the turntable is at an angle."""

    path: MeasuredPath
    patterns: Patterns
    held: Mapping[str, bytes]
    frequencies_hz: Array
    table_deg: float | None = None
    on_table: int | None = None
    """The surface that the turntable carries, if that is not the path's."""

    @cached_property
    def _model(self) -> BenchModel:
        surface = self.path.surface if self.on_table is None else self.on_table
        return self.path.bench.model.toward(self.path.user).turned(surface, self.table_deg)

    def _codes(self, rows: slice) -> dict[int, Codes]:
        mounts = self.path.bench.mounts
        held = {name: data for name, data in self.held.items() if name not in self.patterns.stored}
        codes = {name: tuple(part[None] for part in mounts[name].layout.unpack(data)) for name, data in held.items()}
        codes |= {name: self.patterns.codes(name, rows) for name in self.patterns.stored}
        return {mounts[name].index: own for name, own in codes.items()}

    def _geometries(self) -> Iterator[Geometry]:
        for block in frequency_blocks(self._model.scene, self.frequencies_hz):
            yield Geometry(self._model.scene, self.path.chain, block, self.path.undriven())

    def s21(self) -> Array:
        """What the instrument reads, (patterns, M)."""
        field, done = np.empty((len(self.patterns), len(self.frequencies_hz)), complex), 0
        with one_thread():
            for geometry in self._geometries():
                paths = Paths(geometry, {index: self._model.hardware(index) for index in self._codes(slice(1))})
                columns = slice(done, done := done + len(geometry.frequencies_hz))
                for rows in paths.blocks(len(self.patterns)):
                    field[rows, columns] = paths.field(self._codes(rows))
        return self._model.read(field, 0, self.path.chain, self.frequencies_hz)

    def uncertainty_db(self, each_frequency: bool = False) -> Array | None:
        """One standard deviation of each level: in the mean over the band, or at `each_frequency`."""
        path, calibration, parts = self.path, self.path.bench.calibration, []
        if not calibration.arrays:
            return None
        with one_thread():
            geometry = Geometry(self._model.scene, path.chain, self.frequencies_hz, path.undriven())
            for start in range(0, len(self.patterns), _BLOCK_PATTERNS):
                count = min(_BLOCK_PATTERNS, len(self.patterns) - start)
                unread = np.zeros((count, len(self.frequencies_hz)), complex), np.zeros(count)
                codes = self._codes(slice(start, start + count))
                batch = Batch(-1, self._model.places[0], geometry, self._model.boards, codes, *unread)
                parts.append(level_uncertainty_db(self._model, calibration.spread, batch, each_frequency))
        return np.concatenate(parts)
