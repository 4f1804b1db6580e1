"""Points one surface from a direction to a direction."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from risctl.display import Shown, Summary, some, table
from risctl.errors import LOG, InputError, check_option
from risctl.files.bench import Bench, Mount, build_bench
from risctl.files.image import Image
from risctl.maps.info import natural_band
from risctl.maps.load import load_map
from risctl.planning.compile import CLIPPING_HINT, shortfall
from risctl.planning.path import in_focus
from sim.analysis.pattern import surface_gain
from sim.basics import SIDES, Point, decibels
from sim.channel.sight import path_gain
from sim.optimise.focus import focus_surface
from sim.quantize.hardware import Coded
from sim.scene import BaseStation, Surface, User

Side: TypeAlias = Literal["reflect", "transmit"]
FAR_M = 1e5
"""Stands for the far field: 2D²/λ of any surface that fits in a lab is far less."""


@dataclass(frozen=True, eq=False, repr=False)
class Steered(Shown):
    """`push(bench, image)` sets the board. `gain_db` is relative to a lossless array in perfect focus."""

    bench: Bench
    image: Image
    gain_db: float

    def _brief(self) -> str:
        return f"{some(self.image.boards)} at a gain of {self.gain_db:.2f} dB"

    def tables(self) -> list[Summary]:
        return [table("Beam", ["board", "gain (dB)"], [[some(self.image.boards), f"{self.gain_db:.2f}"]])]


def point_toward(surface: Surface, direction: Sequence[float], side: Side) -> Point:
    """The point at (azimuth°, elevation°, optional metres). Right and up are as seen from the front."""
    if len(direction) not in (2, 3) or not (abs(direction[0]) < 90 and abs(direction[1]) < 90):
        raise InputError(
            f"{list(direction)} is not a direction",
            "give azimuth and elevation between -90 and 90°, then a distance if near",
        )
    if not 0 < (distance := direction[2] if len(direction) == 3 else FAR_M) <= FAR_M:
        raise InputError(f"{distance} m is not a distance", "give one above 0, or none for the far field")
    azimuth, elevation = map(math.radians, direction[:2])
    forward = math.cos(elevation) * math.cos(azimuth) * (1 if side == "reflect" else -1)
    x, y, z = (
        surface.position_m
        + distance * np.array([math.cos(elevation) * math.sin(azimuth), math.sin(elevation), forward]) @ surface.axes
    )
    return float(x), float(y), float(z)


def aim(bench: Bench, mount: Mount, target_m: Point, allow_clipping: bool) -> tuple[bytes, float]:
    """The registers that focus one surface from the base station's centre on a point, and the gain in dB."""
    bench.need_geometry("steering")
    scene, surface = bench.scene, bench.scene.surfaces[mount.surface_index]
    if surface.side_of(target_m) not in surface.usable_sides:
        raise InputError(
            f"map {mount.layout.map.name} has no {SIDES[surface.side_of(target_m)]} side",
            "choose the other side",
        )
    scene = replace(
        scene,
        bs=BaseStation(scene.bs.position_m, 1.0, antenna=scene.bs.antenna),
        surfaces=(surface,),
        users=(User("", target_m),),
        absorption_per_m=0,
    )
    # A beam should not depend on how far the target is: design it for an SNR of 20 dB.
    scene = replace(scene, power_w=100 * scene.band.subcarriers / path_gain(scene)[0, 0])
    if short := shortfall(mount, focus_surface(scene, 0, (0,))):
        if not allow_clipping:
            raise InputError(short, CLIPPING_HINT)
        LOG.warning("%s; the delays are clipped", short)
    hardware = bench.hardware(mount.name)
    coded = in_focus(scene, {1: replace(hardware, flaws=hardware.flaws and replace(hardware.flaws, stray=None))})[1]
    assert isinstance(coded, Coded)
    return mount.layout.pack(coded.codes), float(decibels(np.sqrt(np.mean(surface_gain(scene, 0, coded, 0) ** 2))))


def steer(
    board: str,
    source: Sequence[float],
    target: Sequence[float],
    *,
    address: str | None = None,
    frequency_hz: float | None = None,
    bandwidth_hz: float = 0.0,
    side: Side = "reflect",
    elements: tuple[int, int] | None = None,
    subsurfaces: tuple[int, int] | None = None,
    pitch_m: tuple[float, float] | None = None,
    port: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    allow_clipping: bool = False,
) -> Steered:
    """An image for one surface with no bench file. Directions are (azimuth°, elevation°, optional metres).

    The frequency, size and pitch default to what the map `board` says.
    """
    check_option("side", side, Side)
    board_map = load_map(board)
    file, band = board_map.file, natural_band(board_map)
    frequency_hz, elements = frequency_hz or (band.center_hz if band else None), elements or file.elements
    if not frequency_hz or not elements:
        raise InputError(
            f"map {file.name} does not give its {'size' if frequency_hz else 'frequency'}",
            "pass --freq and --elements",
        )
    frame = Surface("surface", (0, 0, 0), (0, -1, 0), (1, 1), (1, 1))
    table: dict[str, Any] = {
        "name": frame.name,
        "position": frame.position_m,
        "normal": frame.normal,
        "elements": elements,
        "board": board,
        "address": address,
    }
    table |= {
        "subsurfaces": subsurfaces or file.delays,
        "pitch": pitch_m or file.pitch,
        "port": dict(port or {}),
        "options": dict(options or {}),
    }
    document = {
        "band": {"center": frequency_hz, "bandwidth": bandwidth_hz, "subcarriers": 9 if bandwidth_hz else 1},
        "link": {"power": 1, "noise": 1e-25, "wavefront": "spherical"},
        "bs": {"position": point_toward(frame, source, "reflect")},
        "surface": [table],
        "user": [{"name": "target", "position": point_toward(frame, target, side)}],
    }
    try:
        bench = build_bench(document, Path("steer"), calibrated=False)
    except InputError as error:
        raise InputError(re.sub(r"^steer: (surface\[surface\]\.(board: )?)?", "", str(error)), error.hint) from None
    registers, gain_db = aim(bench, bench.mounts[frame.name], bench.scene.users[0].position_m, allow_clipping)
    return Steered(bench, Image.of(bench, {frame.name: registers}), gain_db)
