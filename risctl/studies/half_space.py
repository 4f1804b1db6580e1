"""Each beam of a design over its whole half-space, with its width, pointing error and highest other lobe."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from risctl.display import Summary, figure, table
from risctl.report.patterns import Beam, LineCut
from sim.analysis.lobes import find_lobes
from sim.analysis.pattern import gains_to_users, user_pattern
from sim.basics import SIDES, Array, decibels
from sim.scene import Scene
from sim.settings import Response

_SERVED_GAIN = 0.3
_CUT_DEG = np.linspace(-90, 90, 721)
Gains = Sequence[Mapping[str, Array]]
"""For each surface and state, the gain (K, M) toward each user."""


def surface_gains(scene: Scene, states: Mapping[str, Sequence[Response]]) -> Gains:
    return [
        {name: gains_to_users(scene, index, arrays[index + 1]) for name, arrays in states.items()}
        for index in range(len(scene.surfaces))
    ]


def served(scene: Scene, index: int, by_user: Array) -> dict[int, str]:
    """The users that a surface with these gains (K, M) forms a beam for, each with the beam's label."""
    gains = by_user.mean(1)
    return {
        k: f"{scene.surfaces[index].name} {SIDES[scene.sides[index, k]]} to {user.name}"
        for k, user in enumerate(scene.users)
        if gains[k] >= _SERVED_GAIN * max(gains) > 0
    }


def _angles(wavelengths: float) -> Array:
    """Three or more to a beamwidth."""
    return np.linspace(-90, 90, 90 * math.ceil(wavelengths / 9) + 1)


def _beams_of(scene: Scene, index: int, states: Mapping[str, Response], users: dict[int, str]) -> Iterator[Beam]:
    surface = scene.surfaces[index]
    elevations, azimuths = (
        _angles(count * pitch / scene.band.wavelength_m)
        for count, pitch in zip(surface.elements, surface.pitch_m, strict=True)
    )
    targets = {k: surface.direction_of(scene.users[k].position_m)[:2] for k in users}
    for k, label in users.items():
        spared = [
            to for other, to in targets.items() if other != k and scene.sides[index, other] == scene.sides[index, k]
        ]
        gains_db, lobes, (azimuth, elevation) = {}, {}, targets[k]
        across = LineCut(label, f"azimuth (°), at elevation {round(elevation)}°", "gain (dB)", {})
        upward = LineCut(label, f"elevation (°), at azimuth {round(azimuth)}°", "gain (dB)", {})
        for name, response in states.items():
            gain = user_pattern(scene, index, response, k)
            levels = gain(*np.meshgrid(azimuths, elevations))
            gains_db[name] = decibels(levels)
            lobes[name] = find_lobes(gain, (azimuths, elevations), levels, targets[k], spared, surface.elements)
            across.lines[name] = _CUT_DEG, decibels(gain(_CUT_DEG, np.full_like(_CUT_DEG, elevation)))
            upward.lines[name] = _CUT_DEG, decibels(gain(np.full_like(_CUT_DEG, azimuth), _CUT_DEG))
        yield Beam(label, targets[k], azimuths, elevations, gains_db, lobes, [across, upward])


def beams(scene: Scene, states: Mapping[str, Sequence[Response]], known: Gains | None = None) -> list[Beam]:
    """`states` has every array's response, by a name such as `ideal`. A beam of any of them is shown for all."""
    found: list[Beam] = []
    for index, gains in enumerate(known or surface_gains(scene, states)):
        responses = {name: arrays[index + 1] for name, arrays in states.items()}
        users = {k: label for by_user in gains.values() for k, label in served(scene, index, by_user).items()}
        found += _beams_of(scene, index, responses, users)
    return found


def beam_table(found: Sequence[Beam]) -> Summary:
    def shown(template: str, *values: float) -> str:
        return template.format(*(round(value, 2) + 0 for value in values)).replace("nan", "–")

    rows = (
        [
            beam.label,
            name,
            figure(lobes.gain_db),
            shown("{:.1f} × {:.1f}", *lobes.widths_deg),
            shown("{:.2f}", lobes.pointing_error_deg),
            "none"
            if math.isnan(lobes.other_db)
            else shown("{:.1f} at {:.0f}°, {:.0f}°", lobes.other_db, *lobes.other_deg),
        ]
        for beam in found
        for name, lobes in beam.lobes.items()
    )
    header = ["beam", "", "gain (dB)", "width (°)", "off by (°)", "other lobe (dB)"]
    return table("Beams at the centre frequency, azimuth before elevation", header, rows)
