"""Points one surface from a direction to a direction."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from risctl.bench.model import Bench, build_bench
from risctl.display import Shown, Summary, some, table
from risctl.errors import InputError, check_option
from risctl.files.image import Image
from risctl.maps.info import natural_band
from risctl.maps.load import load_map
from risctl.planning.aiming import Aimer, SideName, points_toward
from risctl.planning.compile import compile_image
from sim.analysis.pattern import surface_gain
from sim.basics import decibels
from sim.channel.model import exact_channel
from sim.optimise.focus import focus_bs
from sim.scene import Surface


@dataclass(frozen=True, eq=False, repr=False)
class Steered(Shown):
    """`push(bench, image)` sets the board. `gain_db` is relative to a lossless array in perfect focus."""

    bench: Bench
    image: Image
    gain_db: float
    level_db: float | None = None
    """The predicted S21 at the centre frequency, where both distances are known."""

    def _brief(self) -> str:
        return f"{some(self.image.boards)} at a gain of {self.gain_db:.2f} dB"

    def tables(self) -> list[Summary]:
        return [table("Beam", ["board", "gain (dB)"], [[some(self.image.boards), f"{self.gain_db:.2f}"]])]


def _point(frame: Surface, direction: Sequence[float], side: SideName) -> list[float]:
    if len(direction) not in (2, 3):
        raise InputError(f"{list(direction)} is not a direction", "give azimuth and elevation, then a distance if near")
    distance_m = direction[2] if len(direction) == 3 else None
    return list(points_toward(frame, np.array([direction[:2]], float), distance_m, side)[0].tolist())


def steer(
    board: str,
    source: Sequence[float],
    target: Sequence[float],
    *,
    address: str | None = None,
    frequency_hz: float | None = None,
    bandwidth_hz: float = 0.0,
    side: SideName = "reflect",
    elements: tuple[int, int] | None = None,
    subsurfaces: tuple[int, int] | None = None,
    pitch_m: tuple[float, float] | None = None,
    port: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    allow_clipping: bool = False,
    gains_dbi: tuple[float, float] | None = None,
    element: Literal["isotropic", "aperture"] = "aperture",
    direct_db: float | None = None,
) -> Steered:
    """An image for one surface with no bench file. Directions are (azimuth°, elevation°, optional metres).

    The frequency, size and pitch default to what the map `board` says. `gains_dbi` are those of the source
    and the target, both pointed at the surface, and `direct_db` the extra loss of the direct path between them.
    """
    check_option("side", side, SideName)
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
        "element": element,
        "port": dict(port or {}),
        "options": dict(options or {}),
    }
    horns = [{"gain": f"{g} dBi"} | ({"toward": frame.position_m} if g > 3.02 else {}) for g in gains_dbi or (0, 0)]
    document = {
        "band": {"center": frequency_hz, "bandwidth": bandwidth_hz, "subcarriers": 9 if bandwidth_hz else 1},
        "link": {"power": 1, "noise": 1e-25},
        "bs": {"position": _point(frame, source, "reflect"), **horns[0]},
        "surface": [table],
        "user": [{"name": "target", "position": _point(frame, target, side), "direct": direct_db, **horns[1]}],
    }
    try:
        bench = build_bench(document, Path("steer"), calibrated=False)
    except InputError as error:
        raise InputError(re.sub(r"^steer: (surface\[surface\]\.(board: )?)?", "", str(error)), error.hint) from None
    aimer = Aimer(bench, None, side, allow_clipping)
    if direct_db is None:
        registers, gain_db = aimer.at(target[0], target[1], target[2] if len(target) == 3 else None)
    elif len(source) + len(target) < 6:
        raise InputError("a direct path needs both ends' places", "give a distance in both directions")
    else:
        registers = compile_image(bench, allow_clipping=allow_clipping).image.registers[frame.name]
    image = Image.of(bench, {frame.name: registers}, aimed=True)
    scene, coded = bench.scene, image.coded(bench, frame.name)
    if direct_db is not None:
        gain_db = float(decibels(np.sqrt(np.mean(surface_gain(scene, 0, coded, 0) ** 2))))
    if len(source) + len(target) < 6:
        return Steered(bench, image, gain_db)
    gain = exact_channel(scene, [focus_bs(scene, (0,)), coded], np.array([frequency_hz])).gain
    return Steered(bench, image, gain_db, float(decibels(gain[0, 0, 0] * np.sqrt(scene.noise_w))))
