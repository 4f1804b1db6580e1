"""Keeps a beam on a receiver that moves."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, table
from risctl.errors import LOG, InputError
from risctl.lab.learning.find import NOT_FOUND
from risctl.lab.learning.finder import Finder, Listener, beam_widths_deg
from risctl.lab.learning.nulling import Sparing
from risctl.lab.learning.positions import Position, Positions
from risctl.lab.learning.records import probe_frequencies
from risctl.lab.measuring.contrast import made_for
from risctl.lab.measuring.engine import Engine, experiment
from risctl.lab.measuring.instruments import Reader
from risctl.lab.measuring.recording import Plan
from risctl.parsing.text import PathLike
from risctl.planning.aiming import Aimer, SideName
from sim.basics import Array, decibels

_DITHER, _GAIN, _MOMENTUM = 0.3, 0.9, 0.3
"""How far to each side a probe looks, in beamwidths; the share of the error that is corrected, and learnt as speed."""
_LOST_DB, _LOST_STEPS, _FORGETTING_DB = 10.0, 2, 0.05
_HEADER = "time_s,azimuth_deg,elevation_deg,level,unit,state"


@dataclass(frozen=True)
class Fix:
    """One row of the log. `level` is NaN without an instrument.

    `state` is found, not found, tracking, lost or position.
    """

    time_s: float
    azimuth_deg: float
    elevation_deg: float
    level: float
    unit: str
    state: str


@dataclass(frozen=True, eq=False, repr=False)
class Tracked(Shown):
    """The `steps` logged and the `last` of them, the `searches` made, and the positions `skipped`."""

    steps: int
    last: Fix | None
    searches: int
    skipped: int

    @property
    def found(self) -> bool:
        """Unless the last search failed; the board is then as before."""
        return self.last is None or self.last.state != "not found"

    def _brief(self) -> str:
        return f"{self.steps} steps, {self.searches} search(es), {self.skipped} skipped"

    def tables(self) -> list[Summary]:
        held = (
            f"{self.last.azimuth_deg:.1f}°, {self.last.elevation_deg:.1f}°"
            if self.last and self.found
            else "what it held before"
        )
        return [
            table(
                "Tracking",
                ["steps", "searches", "skipped", "the board keeps"],
                [[self.steps, self.searches, self.skipped, held]],
                [] if self.found else [NOT_FOUND],
            )
        ]


Beam = tuple[Sequence[float], float, str]
"""A direction, its level as an amplitude, and the state."""


def _by_readings(finder: Finder, engine: Engine, listen: Listener, widths_deg: Array) -> Iterator[Beam]:
    """Probes on either side of the beam give the slope of its level, and so the error of its direction."""
    axes = np.flatnonzero(np.ptp(finder.grid, axis=0))

    def level_at(direction: Array) -> float:
        azimuth_deg, elevation_deg = np.clip(direction, -89, 89).tolist()
        registers = finder.aimer.at(azimuth_deg, elevation_deg, finder.distance_m)[0]
        spare = Sparing(engine.bench, finder.aimer, engine.boards.state)
        return listen(spare(registers, (azimuth_deg, elevation_deg), finder.distance_m))

    peak_db = -math.inf
    while True:
        if not (best := finder.search(listen, is_hurried=True)).sure:
            yield (math.nan, math.nan), best.level, "not found"
            if peak_db == -math.inf:
                return
            continue
        if best.finder.aimer.side != finder.aimer.side:
            LOG.warning("the receiver is on the %s side, and is followed there", best.finder.aimer.side)
            finder = best.finder
        direction, speed, weak = best.direction_deg, np.zeros(2), 0
        level = level_at(direction)
        peak_db = max(peak_db - _LOST_DB / 4, float(decibels(level)))  # a lasting fade is accepted in time
        yield finder.reported(direction.tolist()), level, "found"
        while weak < _LOST_STEPS:
            direction = direction + speed
            for axis in axes:
                width = widths_deg[axis] / max(math.cos(math.radians(direction[axis])), 0.3)
                aside = np.eye(2)[axis] * _DITHER * width
                slope_db = decibels(level_at(direction + aside)) - decibels(level_at(direction - aside))
                error = float(np.clip(slope_db / (48 * _DITHER), -0.6, 0.6)) * width  # a beam falls as 12·(θ/width)² dB
                direction[axis] += _GAIN * error
                speed[axis] += _MOMENTUM * error
            direction = np.clip(direction, -89, 89)
            level = level_at(direction)
            peak_db = max(peak_db - _FORGETTING_DB, float(decibels(level)))
            weak = weak + 1 if decibels(level) < peak_db - _LOST_DB else 0
            yield finder.reported(direction.tolist()), level, "lost" if weak else "tracking"
        LOG.info("the receiver is lost; searching again")


def _by_positions(positions: Positions, aimer: Aimer, engine: Engine, listen: Listener | None) -> Iterator[Beam]:
    for x, y, z in positions:
        azimuth_deg, elevation_deg, distance_m = aimer.surface.direction_of((x, y, z))
        try:
            if (aimer.surface.height_of((x, y, z)) > 0) != (aimer.side == "reflect"):
                raise InputError(f"it is not on the {aimer.side} side")
            registers = aimer.at(azimuth_deg, elevation_deg, distance_m)[0]
            spare = Sparing(engine.bench, aimer, engine.boards.state)
            registers = spare(registers, (azimuth_deg, elevation_deg), distance_m)
        except InputError as error:
            positions.skip(str(error))
            continue
        if listen is None:
            engine.show({aimer.mount.name: registers})
        yield (azimuth_deg, elevation_deg), listen(registers, place_m=(x, y, z)) if listen else math.nan, "position"


class _TimeIsUp(Exception):
    pass


def track(
    bench: Bench,
    positions: Iterable[Position] | None = None,
    *,
    duration_s: float | None = None,
    steps: int | None = None,
    output: PathLike | None = None,
    surface: str | None = None,
    side: SideName = "reflect",
    azimuths_deg: Sequence[float] | None = None,
    elevations_deg: Sequence[float] | None = None,
    distance_m: float | None = None,
    max_age_s: float = 1.0,
    reader: Reader | None = None,
    on_step: Callable[[Fix], object] | None = None,
    user: str | None = None,
    check_lag: bool = True,
) -> Tracked:
    """Follow a receiver by the instrument's readings, or by `positions`: lines or tuples of `x y z` or `t x y z`.

    It ends after `duration_s` or `steps`, or with the positions, and the last beam then stays on the board. After
    Ctrl-C or a failure the board is restored. `output` gets a CSV row for each step, at once.
    """
    if min(duration_s or 1, steps or 1, max_age_s) <= 0 or 0 in (duration_s, steps):
        raise InputError("the duration, the steps or the age is not above 0", "give a positive one, or none")
    aimer = Aimer(bench, surface, side, allow_clipping=True)
    finder = Finder(bench, aimer, azimuths_deg, elevations_deg, distance_m) if positions is None else None
    bench.check_output(output, suffixes=(".csv",), replaces=f"text {_HEADER}")
    count, searches, fix, source = 0, 0, None, None
    with ExitStack() as stack:
        bench, name = bench.listening_at(user), aimer.mount.name
        measured = bool(finder or reader or bench.instrument.address)
        # Old readings say nothing of where a moving receiver is now, so each start is a new run.
        plan = Plan(
            "track",
            probe_frequencies(bench),
            [name],
            {"surface": name, "side": side},
            resumable=False,
            check_lag=check_lag,
        )
        engine = stack.enter_context(experiment(bench, plan, reader, measured=measured))
        engine.check_lag(lambda _: finder.contrasting() if finder else made_for(bench, [name]))
        started = time.monotonic()
        log = stack.enter_context(Path(output).open("w", buffering=1, encoding="ascii")) if output else None
        listen = Listener(engine, name) if measured else None

        def wait(seconds: float) -> None:
            engine.boards.wait(seconds)
            if duration_s and time.monotonic() - started > duration_s:
                raise _TimeIsUp

        if finder and listen:
            course = _by_readings(finder, engine, listen, beam_widths_deg(aimer, bench.scene.band.wavelength_m))
        else:
            course = _by_positions(
                source := Positions(() if positions is None else positions, max_age_s, wait), aimer, engine, listen
            )
        if log:
            print(_HEADER, file=log)
        with suppress(_TimeIsUp):
            for (azimuth_deg, elevation_deg), level, state in course:
                fix = Fix(
                    time.monotonic() - started,
                    azimuth_deg,
                    elevation_deg,
                    float(decibels(level)),
                    listen.unit if listen else "",
                    state,
                )
                count, searches = count + 1, searches + (state == "found")
                if log:
                    shown = f"{fix.level:.2f}" if listen else ""
                    print(
                        f"{fix.time_s:.4f},{azimuth_deg:.3f},{elevation_deg:.3f},{shown},{fix.unit},{state}",
                        file=log,
                    )
                if on_step:
                    on_step(fix)
                if count == steps:
                    break
                wait(0)
        if (result := Tracked(count, fix, searches, source.skipped if source else 0)).found:
            engine.boards.keep()
    return result
