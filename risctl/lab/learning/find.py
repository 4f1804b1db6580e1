"""A coarse-to-fine search for a receiver of unknown direction."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from risctl.bench.model import Bench
from risctl.bench.mounts import Mount
from risctl.display import Shown, Summary, table
from risctl.errors import LOG, InputError
from risctl.files.readings import powers, unit_of
from risctl.lab.learning.tuned_array import probe_frequencies
from risctl.lab.measuring.contrast import among
from risctl.lab.measuring.engine import Engine, experiment
from risctl.lab.measuring.instruments import Reader
from risctl.lab.measuring.recording import Plan
from risctl.planning.aiming import Aimer, SideName, direction_grid, points_toward
from risctl.progress import Progress
from sim.analysis.searching import belief
from sim.basics import Array, decibels
from sim.scene import Surface

_MOST_SHARES = 1 << 24
_MOVED_DB = 3.0
_WIDE_SHARE, _LEAST_READINGS = 0.5, 5


@dataclass(frozen=True, eq=False, repr=False)
class Found(Shown):
    """The best beam and its `level` in `unit`. It took `readings`, where a full sweep takes `sweep_readings`."""

    azimuth_deg: float
    elevation_deg: float
    level: float
    unit: str
    readings: int
    sweep_readings: int
    preset: str | None = None
    """Its name, on a board that has only presets."""

    def _brief(self) -> str:
        return f"{self.azimuth_deg:g}°, {self.elevation_deg:g}° at {self.level:.1f} {self.unit}"

    def tables(self) -> list[Summary]:
        row = [
            f"{self.azimuth_deg:g}",
            f"{self.elevation_deg:g}",
            f"{self.level:.2f}",
            self.readings,
            self.sweep_readings,
        ]
        return [
            table(
                "Best beam",
                ["azimuth (°)", "elevation (°)", f"level ({self.unit})", "readings", "of a full sweep"],
                [row],
                [f"That is the preset {self.preset}."] if self.preset else [],
            )
        ]


class Listener:
    """Puts a beam on the surface, and reads its level as an amplitude. The receiver's place is logged as unknown."""

    def __init__(self, engine: Engine, surface: str) -> None:
        self._engine, self._surface, self.unit = engine, surface, "dB"

    def __call__(self, registers: bytes, **step: Any) -> float:
        values = self._engine.read({self._surface: registers}, placed=False, **step)
        self.unit = unit_of(values)
        return math.sqrt(powers(values).mean())


def beam_widths_deg(aimer: Aimer, wavelength_m: float) -> Array:
    """The half-power widths at broadside, in azimuth and elevation."""
    size_m = np.multiply(aimer.surface.elements, aimer.surface.pitch_m)[::-1]
    return np.minimum(np.degrees(0.886 * wavelength_m / size_m), 90)


def _controls(surface: Surface) -> tuple[int, int]:
    """How many phases can be set across a surface, and down it."""
    down, across = surface.ties["phase"].groups if "phase" in surface.ties else surface.elements
    return across, down


class Finder:
    """Wide beams that tile the grid say roughly where the receiver is; narrow ones then try the likeliest places."""

    def __init__(
        self,
        bench: Bench,
        aimer: Aimer,
        azimuths_deg: Sequence[float] | None,
        elevations_deg: Sequence[float] | None,
        distance_m: float | None,
    ) -> None:
        self._widths_deg = beam_widths_deg(aimer, bench.scene.band.wavelength_m)
        axes = [
            np.linspace(-limit, limit, 2 * math.ceil(2 * limit / width) + 1).round(2) if given is None else given
            for given, limit, width in zip((azimuths_deg, elevations_deg), (60, 30), self._widths_deg, strict=True)
        ]
        self._blind = [len(axis) > 1 and count == 1 for axis, count in zip(axes, _controls(aimer.surface), strict=True)]
        for at in np.flatnonzero(self._blind):
            LOG.info("%s cannot steer in %s, so that is not determined", aimer.mount.name, ("azimuth", "elevation")[at])
            axes[at] = [-aimer.surface.direction_of(bench.scene.bs.position_m)[at]]  # where a mirror would send it
        self._aimer, self._distance_m, self.grid = aimer, distance_m, direction_grid(*map(list, axes))
        aimer.bend((0, 0))
        assert aimer.steerer is not None
        if not 0 < len(self.grid) * aimer.surface.grid.size <= _MOST_SHARES:
            raise InputError(f"a search cannot hold {len(self.grid):,} directions", "give a smaller or coarser grid")
        points_m, middle = (
            points_toward(aimer.surface, self.grid, distance_m, aimer.side),
            len(aimer.steerer.frequencies_hz) // 2,
        )
        blocks = np.array_split(points_m, -(-len(points_m) // 256))
        self._shares = np.concatenate([aimer.steerer.shares(block)[:, middle] for block in blocks])
        self._middle, self.budget = middle, min(len(self.grid), max(len(self.grid) // 5, _LEAST_READINGS))

    def reported(self, direction_deg: Sequence[float]) -> list[float]:
        """With NaN for an angle that the board cannot steer, and so cannot measure."""
        return [math.nan if blind else angle for blind, angle in zip(self._blind, direction_deg, strict=True)]

    def _beam(self, direction_deg: Array, bend_rad: Array | float = 0.0) -> tuple[bytes, Array]:
        """A beam's registers, and its amplitude toward each direction of the grid."""
        aimer = self._aimer
        assert aimer.steerer is not None
        registers = aimer.toward(direction_deg[None], self._distance_m, bend_rad)[0][0]
        weights = aimer.steerer.weights(tuple(codes[None] for codes in aimer.mount.layout.unpack(registers)))
        return registers, np.abs(self._shares @ weights[0, self._middle])

    def _wide_beams(self) -> list[tuple[bytes, Array]]:
        low, span = self.grid.min(0), np.ptp(self.grid, axis=0)
        counts, most = np.ones(2, int), min(_WIDE_SHARE * self.budget, self.budget - 2)
        while True:
            more = counts + (np.arange(2) == (span / counts / self._widths_deg).argmax())
            if more.prod() > most or (span / counts / self._widths_deg).max() < 1.5:
                break
            counts = more
        centres = direction_grid(*(list(low[n] + span[n] * (np.arange(counts[n]) + 0.5) / counts[n]) for n in (0, 1)))
        azimuth_deg, elevation_deg = np.minimum(1.3 * span / counts * (span / counts > self._widths_deg), 170).tolist()
        return (
            [self._beam(centre, self._aimer.bend((azimuth_deg, elevation_deg))) for centre in centres]
            if most >= 2
            else []
        )

    def contrasting(self) -> Sequence[Mapping[str, bytes]]:
        """Wherever the receiver is, a beam as wide as the search reaches it, and differently from two narrow ones."""
        azimuth_deg, elevation_deg = np.minimum(1.3 * np.ptp(self.grid, axis=0), 170).tolist()
        wide = self._beam(self.grid.mean(0), self._aimer.bend((azimuth_deg, elevation_deg)))
        beams = [wide, self._beam(self.grid[0]), self._beam(self.grid[-1])]
        return among([{self._aimer.mount.name: registers} for registers, _ in beams])

    def search(self, listen: Callable[[bytes], float]) -> tuple[int, float]:
        """The best direction's place in the grid, and its level."""
        wide = self._wide_beams()
        expected, levels = [pattern for _, pattern in wide], [listen(registers) for registers, _ in wide]
        tried: dict[int, float] = {}
        while len(levels) < self.budget:
            chance = belief(np.array(expected), np.array(levels)) if levels else np.ones(len(self.grid))
            if tried:  # the best beam's neighbours are always worth a try, whatever the model thinks
                apart = np.abs(self.grid - self.grid[max(tried, key=tried.__getitem__)]) / self._widths_deg
                chance = chance + 0.02 * (apart.max(1) < 0.75)
            chance[list(tried)] = -1
            if chance[at := int(chance.argmax())] < 1e-6 and len(tried) >= 3:
                break
            registers, pattern = self._beam(self.grid[at])
            tried[at] = listen(registers)
            expected.append(pattern)
            levels.append(tried[at])
        return max(tried.items(), key=lambda found: found[1])


def _best_preset(engine: Engine, mount: Mount) -> Found:
    presets, listen = mount.layout.presets, Listener(engine, mount.name)
    engine.total = len(presets)
    engine.check_lag(lambda: among([{mount.name: data} for data in presets.values()]))
    level, best = max(((listen(presets[one.name]), one) for one in mount.layout.map.file.preset), key=lambda x: x[0])
    engine.show({mount.name: presets[best.name]})
    engine.boards.keep()
    azimuth_deg, elevation_deg = (math.nan if angle is None else angle for angle in (best.azimuth, best.elevation))
    return Found(azimuth_deg, elevation_deg, float(decibels(level)), listen.unit, len(presets), len(presets), best.name)


def find(
    bench: Bench,
    azimuths_deg: Sequence[float] | None = None,
    elevations_deg: Sequence[float] | None = None,
    *,
    surface: str | None = None,
    side: SideName = "reflect",
    distance_m: float | None = None,
    reader: Reader | None = None,
    progress: Progress | None = None,
    user: str | None = None,
    resume: bool = True,
    check_lag: bool = True,
) -> Found:
    """Find the best beam of a grid with at most a fifth of a sweep's readings (but five), and leave it on the board.

    By default the grid covers ±60° by ±30° in steps of half a beamwidth. The users' stated places are not used.
    `user` chooses among several instruments.
    """
    if (mount := bench.mount(surface, surfaces_only=True)).layout.presets:
        plan = Plan("find", probe_frequencies(bench), [mount.name], resumable=False, check_lag=check_lag)
        with experiment(bench.listening_at(user), plan, reader, progress) as engine:
            return _best_preset(engine, mount)
    aimer = Aimer(bench, surface, side, allow_clipping=True)
    finder, name = Finder(bench, aimer, azimuths_deg, elevations_deg, distance_m), aimer.mount.name
    arguments = {"surface": name, "side": side, "distance_m": distance_m, "directions_deg": finder.grid}
    plan = Plan("find", probe_frequencies(bench), [name], arguments, resumable=resume, check_lag=check_lag)
    with experiment(bench.listening_at(user), plan, reader, progress) as engine:
        listen, engine.total = Listener(engine, name), finder.budget
        engine.check_lag(finder.contrasting)
        best, level = finder.search(listen)
        registers = aimer.toward(finder.grid[[best]], distance_m)[0][0]
        if engine.record.earlier_count and abs(decibels(listen(registers, fresh=True)) - decibels(level)) > _MOVED_DB:
            LOG.info("the receiver has moved since the earlier readings, so the search begins anew")
            engine.record.forget()
            best, level = finder.search(listen)
        engine.show({name: aimer.toward(finder.grid[[best]], distance_m)[0][0]})
        engine.boards.keep()
    azimuth_deg, elevation_deg = finder.reported(finder.grid[best].tolist())
    return Found(azimuth_deg, elevation_deg, float(decibels(level)), listen.unit, engine.taken, len(finder.grid))
