"""From directions to one surface's registers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import LOG, InputError, check_option
from risctl.parsing.arrays import finite_array
from risctl.planning.compile import CLIPPING_HINT
from risctl.planning.path import in_focus
from risctl.progress import Progress
from sim.analysis.pattern import surface_gain
from sim.basics import SIDES, Array, Side, decibels, direction_cosines
from sim.channel.sight import antenna_gain, path_gain
from sim.model.hardware import Coded
from sim.optimise.focus import focus_surface
from sim.quantize.nearest import delay_reach
from sim.quantize.steerer import Steerer
from sim.scene import BaseStation, Surface, User
from sim.threads import one_thread

SideName: TypeAlias = Literal["reflect", "transmit"]
FAR_M = 1e5
"""Stands for the far field: 2D²/λ of any surface that fits in a lab is far less."""
_BLOCK_ENTRIES = 1 << 17
"""The numbers that one block of beams may take: few enough to stay in the processor's cache."""


def points_toward(surface: Surface, directions_deg: Array, distance_m: float | None, side: SideName) -> Array:
    """The points (D, 3) at rows of (azimuth°, elevation°). Right and up are as seen from the front."""
    if not (np.abs(directions_deg) < 90).all():
        wrong = directions_deg[~(np.abs(directions_deg) < 90).all(1)][0].tolist()
        raise InputError(f"{wrong} is not a direction", "give azimuth and elevation between -90 and 90°")
    if distance_m is not None and not 0 < distance_m <= FAR_M:
        raise InputError(f"{distance_m} m is not a distance", "give one above 0, or none for the far field")
    local = direction_cosines(*directions_deg.T).T * (1, 1, 1 if side == "reflect" else -1)
    return np.asarray(surface.position_m + (distance_m or FAR_M) * local @ surface.axes)


def direction_grid(azimuths_deg: Sequence[float], elevations_deg: Sequence[float]) -> Array:
    """Rows of (azimuth°, elevation°), azimuth running fastest."""
    axes = (
        finite_array(values, name, float).ravel()
        for name, values in (("azimuths", azimuths_deg), ("elevations", elevations_deg))
    )
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


class Aimer:
    """Focuses one side of a surface's board from the base station's centre. Gains are in dB from a perfect focus."""

    def __init__(self, bench: Bench, surface: str | None, side: SideName, allow_clipping: bool = False) -> None:
        check_option("side", side, SideName)
        bench.need_geometry("steering")
        self.mount, self.side, self._allow_clipping = bench.mount(surface, surfaces_only=True), side, allow_clipping
        bench.need_free_codes("steering", [self.mount.name])
        self.surface, self._side = bench.scene.surfaces[self.mount.surface_index], Side(SIDES.index(side))
        if self._side not in self.surface.usable_sides:
            raise InputError(f"map {self.mount.layout.map.name} has no {side} side", "choose the other side")
        source = BaseStation(bench.scene.bs.position_m, 1.0, antenna=bench.scene.bs.antenna)
        self._scene = replace(bench.scene, bs=source, surfaces=(self.surface,), absorption_per_m=0)
        if not antenna_gain(self._scene, self.surface, source).any():
            raise InputError(f"{bench.path}: bs points away from {self.surface.name}", "correct its `toward`")
        self._hardware = bench.hardware(self.mount.name, on_path=False)
        low, high, slack = delay_reach(self._hardware, self._side)
        self._reach_s, self._slack_s, self._warned = high - low, slack + 1e-18, False
        self.steerer = None
        if Steerer.suits(self._hardware, self._side):
            self.steerer = Steerer(self._scene, self.surface, self._hardware, self._side)

    def _check_delay(self, needed_s: float) -> None:
        if needed_s > self._reach_s + self._slack_s and not self._warned:
            board = f"map {self.mount.layout.map.name} reaches {self._reach_s * 1e12:.6g} ps"
            message = f"{self.mount.name} needs delays up to {math.ceil(needed_s * 1e12)} ps, but {board}"
            if not self._allow_clipping:
                raise InputError(message, CLIPPING_HINT)
            LOG.warning("%s; the delays are clipped", message)
            self._warned = True

    def _searched(self, point_m: Array) -> tuple[bytes, float]:
        """The general search, for any board. The beam is designed for an SNR of 20 dB, however far the point is."""
        scene = replace(self._scene, users=(User("", tuple(point_m.tolist())),))
        scene = replace(scene, power_w=100 * scene.band.subcarriers / path_gain(scene)[0, 0])
        self._check_delay(float(np.ptp(focus_surface(scene, 0, (0,)).delay_s[self._side])))
        coded = in_focus(scene, {1: self._hardware})[1]
        assert isinstance(coded, Coded)
        return self.mount.layout.pack(coded.codes), float(np.sqrt(np.mean(surface_gain(scene, 0, coded, 0) ** 2)))

    def bend(self, widths_deg: tuple[float, float]) -> Array:
        """The phase (N,) that spreads a beam over these widths in azimuth and elevation, as a diverging lens does."""
        if self.steerer is None:
            raise InputError(f"map {self.mount.layout.map.name} cannot form wide beams", "leave the width out")
        across_m = self.surface.offsets_m @ self.surface.axes[:2].T
        curvature = np.sin(np.radians(widths_deg) / 2) / np.maximum(2 * across_m.max(0), 1e-12)
        return np.asarray(2 * np.pi / self._scene.band.wavelength_m * across_m**2 @ curvature)

    def _block(self, points_m: Array, bend_rad: Array | float) -> tuple[list[bytes], list[float]]:
        registers, gains, unsettled = [b""] * len(points_m), [0.0] * len(points_m), list(range(len(points_m)))
        if self.steerer is not None:
            beams = self.steerer.beams(points_m, bend_rad)
            self._check_delay(float(beams.delay_s.max()))
            registers, gains = [row.tobytes() for row in self.mount.layout.pack_many(beams.codes)], beams.gain.tolist()
            if np.any(bend_rad) or beams.settled.all():
                return registers, gains
            unsettled = np.flatnonzero(~beams.settled).tolist()
        for at in unsettled:
            registers[at], gains[at] = self._searched(points_m[at])
        return registers, gains

    def at(self, azimuth_deg: float, elevation_deg: float, distance_m: float | None) -> tuple[bytes, float]:
        """One beam's registers and gain."""
        direction = np.array([[azimuth_deg, elevation_deg]], float)
        (registers,), (gain,) = self._block(points_toward(self.surface, direction, distance_m, self.side), 0.0)
        return registers, 20 * math.log10(max(gain, 1e-15))

    def gain_db(self, registers: bytes, azimuth_deg: float, elevation_deg: float, distance_m: float | None) -> float:
        """The gain of any registers toward a direction."""
        point_m = points_toward(self.surface, np.array([[azimuth_deg, elevation_deg]], float), distance_m, self.side)[0]
        scene = replace(self._scene, users=(User("", tuple(point_m.tolist())),))
        gain = surface_gain(scene, 0, Coded(self._hardware, self.mount.layout.unpack(registers)), 0)
        return float(decibels(np.sqrt(np.mean(gain**2))))

    def toward(
        self,
        directions_deg: Array,
        distance_m: float | None,
        bend_rad: Array | float = 0.0,
        progress: Progress | None = None,
    ) -> tuple[list[bytes], Array]:
        """The registers and gains of many beams, a block at a time."""
        points_m = points_toward(self.surface, directions_deg, distance_m, self.side)
        step = max(1, _BLOCK_ENTRIES // self.steerer.entries_per_beam) if self.steerer else 1
        registers: list[bytes] = []
        gains: list[float] = []
        with one_thread():
            for start in range(0, len(points_m), step):
                found = self._block(points_m[start : start + step], bend_rad)
                registers += found[0]
                gains += found[1]
                if progress:
                    progress(len(gains), len(points_m))
        return registers, decibels(np.array(gains))
