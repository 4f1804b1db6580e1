"""The console's long runs: how far one has come, and what a sweep does."""

import math
import time
from dataclasses import dataclass, field

import risctl
from drivers.signals import Stop
from risctl.console.levels import Tally
from risctl.console.preview import Preview
from risctl.console.results import Result
from risctl.files.readings import Reading
from risctl.lab.measuring.instruments import Reader
from risctl.progress import Progress

_REACH_DEG, _WIDEST_STEP_DEG = 60.0, 3.0


@dataclass
class Job:
    """A long run. It is stopped when the tab that is its `owner` closes. It last made progress at `stepped_s`."""

    name: str
    owner: object
    done: int = 0
    total: int = 1
    stepped_s: float = field(default_factory=time.monotonic)
    stopped: Stop = field(default_factory=Stop)

    @property
    def has_boards(self) -> bool:
        """Whether it puts patterns of its own on the boards."""
        return self.name != "design"


def _azimuths_deg(preview: Preview) -> list[float]:
    """No step is wider than the beam at half power, 0.886 λ/D, so that the main lobe cannot fall between two."""
    width_m = preview.surface.elements[1] * preview.surface.pitch_m[1]
    beam_deg = math.degrees(0.886 * preview.bench.scene.band.wavelength_m / width_m)
    step_deg = _WIDEST_STEP_DEG / 2 ** max(math.ceil(math.log2(_WIDEST_STEP_DEG / beam_deg)), 0)
    return [step * step_deg - _REACH_DEG for step in range(round(2 * _REACH_DEG / step_deg) + 1)]


def sweep(preview: Preview, reader: Reader | None, progress: Progress) -> Result:
    """Measure beams across azimuth, at the chosen user's elevation and distance and with that user's instrument."""
    bench, azimuths_deg = preview.bench.listening_at(preview.user), _azimuths_deg(preview)
    _, elevation_deg, distance_m = preview.direction
    book = risctl.codebook(
        bench,
        azimuths_deg,
        [elevation_deg],
        surface=preview.surface.name,
        side=preview.side,
        distance_m=distance_m,
        allow_clipping=True,
    )
    swept = risctl.measure(bench, book, reader=reader, progress=progress, resume=False)
    tally, place_m = Tally(bench, preview.user), bench.scene.users[preview.path.user].position_m
    for at, azimuth_deg in enumerate(azimuths_deg):
        labels = {"azimuth_deg": azimuth_deg, "elevation_deg": elevation_deg}
        tally.add(at + 1, Reading(preview.user, 0.0, {}, swept.values[at], None, place_m, swept.predicted[at], labels))
    levels = tally.levels()
    return Result(f"Sweep, with {preview.place}", levels.peak, levels)
