"""Finds a receiver of unknown direction, and leaves a beam on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from risctl.bench.model import Bench
from risctl.bench.mounts import Mount
from risctl.display import Shown, Summary, figure, table
from risctl.errors import LOG, LimitNotMet
from risctl.files.readings import mean_level
from risctl.lab.learning.finder import Finder, Listener
from risctl.lab.learning.nulling import Sparing
from risctl.lab.learning.records import probe_frequencies
from risctl.lab.measuring.contrast import among
from risctl.lab.measuring.engine import Engine, experiment
from risctl.lab.measuring.instruments import Reader
from risctl.lab.measuring.recording import Plan
from risctl.planning.aiming import Aimer, SideName
from risctl.planning.limits import limits_with, served_path
from risctl.planning.results import unmet_limits
from risctl.progress import Progress
from sim.basics import decibels

_MOVED_DB = 3.0
NOT_FOUND = (
    "Not found: no beam on either side stands out as one on the receiver would. It may be blocked or off, or a direct "
    "path may drown the surface; `risctl tune` needs no direction. The board is as before."
)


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
    found: bool = True
    """If not, the angles are NaN, and the board is as before."""
    side: str = "reflect"

    def _brief(self) -> str:
        where = f"{self.azimuth_deg:g}°, {self.elevation_deg:g}°" if self.found else "not found"
        return f"{where} at {self.level:.1f} {self.unit}"

    def tables(self) -> list[Summary]:
        row = [
            *("" if math.isnan(angle) else f"{angle:g}" for angle in (self.azimuth_deg, self.elevation_deg)),
            figure(self.level),
            self.readings,
            self.sweep_readings,
        ]
        notes = []
        if self.preset:
            notes.append(f"That is the preset {self.preset}.")
        elif not self.found:
            notes.append(NOT_FOUND)
        return [
            table(
                f"Best beam, on the {self.side} side" if self.found else "Receiver not found",
                ["azimuth (°)", "elevation (°)", f"level ({self.unit})", "readings", "of a full sweep"],
                [row],
                notes,
            )
        ]


def _best_preset(engine: Engine, mount: Mount) -> Found:
    presets, listen = mount.layout.presets, Listener(engine, mount.name)
    engine.total = len(presets)
    engine.check_lag(lambda _: among([{mount.name: data} for data in presets.values()]))
    bench, allowed = engine.bench, list(mount.layout.map.file.preset)
    if bench.scene.has_limits:
        states = ((one, engine.boards.state | {mount.name: presets[one.name]}) for one in allowed)
        allowed = [one for one, state in states if not unmet_limits(limits_with(served_path(bench), state))]
    if not allowed:
        raise LimitNotMet(f"every preset of {mount.name} breaks a user's limit", "raise the limit, or lower link.power")
    level, best = max(((listen(presets[one.name]), one) for one in allowed), key=lambda x: x[0])
    engine.show({mount.name: presets[best.name]})
    engine.boards.keep()
    azimuth_deg, elevation_deg = (math.nan if angle is None else angle for angle in (best.azimuth, best.elevation))
    return Found(azimuth_deg, elevation_deg, float(decibels(level)), listen.unit, len(presets), len(presets), best.name)


def _has_moved(engine: Engine, listen: Listener, surface: str) -> bool:
    """Whether the strongest reading that was taken over from an earlier attempt reads otherwise now."""
    if not engine.record.reused:
        return False
    then = max(engine.record.reused, key=lambda reading: float(mean_level(reading.values)))
    return bool(abs(decibels(listen(then.pattern[surface], fresh=True)) - mean_level(then.values)) > _MOVED_DB)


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
    If no beam of it is surely on the receiver, both sides are searched whole. `user` chooses among several instruments.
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
        engine.check_lag(lambda _: finder.contrasting())
        best = finder.search(listen)
        if _has_moved(engine, listen, name):
            LOG.info("the receiver has moved since the earlier readings, so the search begins anew")
            engine.record.forget()
            best = finder.search(listen)
        if best.sure:
            spare = Sparing(bench, best.finder.aimer, engine.boards.state)
            if (registers := spare(best.registers, best.direction_deg.tolist(), distance_m)) != best.registers:
                best = replace(best, level=listen(registers, fresh=True))
            engine.show({name: registers})
            engine.boards.keep()
    azimuth_deg, elevation_deg = (
        best.finder.reported(best.direction_deg.tolist()) if best.sure else (math.nan, math.nan)
    )
    counts, where = (engine.taken, len(finder.grid)), best.finder.aimer.side
    return Found(azimuth_deg, elevation_deg, float(decibels(best.level)), listen.unit, *counts, None, best.sure, where)
