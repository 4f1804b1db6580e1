"""One instrument's levels in a run, and whether they show a peak."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from risctl.bench.model import Bench
from risctl.console.preview import place_in_words
from risctl.display import NO_SIGNAL_DB
from risctl.files.readings import Reading, powers, unit_of
from risctl.planning.path import MeasuredPath
from risctl.report.plots import Curves
from sim.basics import Array, Point, decibels

MOST_POINTS = 500
"""A chart is about this many pixels wide."""
_AXES = {"azimuth": "azimuth of the beam (°)", "elevation": "elevation of the beam (°)", "turntable": "turntable (°)"}
_FLANK_DB = 3.0
"""A lobe ends where its power has halved."""
_CLEAR_DB = 6.0
"""Neighbouring sidelobes of a uniform aperture differ by 4.6 dB at most, so a lobe that leads by this much is none."""
_BEYOND_CHANCE = 3.3
"""The correlation of n readings of noise with any curve exceeds this many times 1/√n in about one scan of 2,000."""


class Aim(NamedTuple):
    """One state of a scan, which may be read many times. `entry` tells apart patterns that have no direction."""

    azimuth: float | None = None
    elevation: float | None = None
    turntable: float | None = None
    entry: int | None = None

    @classmethod
    def of(cls, reading: Reading) -> "Aim | None":
        """None if the reading has no angle."""
        labels = reading.labels
        if "azimuth_deg" in labels:
            return cls(labels["azimuth_deg"], labels["elevation_deg"], reading.angle_deg)
        return None if reading.angle_deg is None else cls(None, None, reading.angle_deg, labels.get("entry"))


@dataclass(frozen=True, eq=False)
class Levels:
    """Mean levels over the band against `x`, which `x_label` names. `predicted` is as it was then, or NaN.

    `numbers` count the run's readings from 1. `subject` says where the receiver stood and which readings these are.
    `peak` is a sentence, or nothing if the run was no scan.
    """

    subject: str
    unit: str
    numbers: Array
    measured: Array
    predicted: Array
    x: Array
    x_label: str = "reading"
    peak: str = ""

    @property
    def curves(self) -> Curves:
        lines = {"measured": self.measured, "predicted": self.predicted}
        return Curves("", self.x_label, f"mean level ({self.unit})", self.x, lines)


def _open_end(levels_db: Array) -> int | None:
    """The index of the end of a cut toward which the strongest lobe has not yet ended, if there is one."""
    top, is_outside = int(levels_db.argmax()), levels_db <= levels_db.max() - _FLANK_DB
    return 0 if not is_outside[:top].any() else -1 if not is_outside[top:].any() else None


def _rival(levels_db: Array) -> int | None:
    """The index of the second lobe of a cut, unless the strongest lobe is clear of all others."""
    top, rivals = int(levels_db.argmax()), list[int]()
    for outward in (np.arange(top, -1, -1), np.arange(top, len(levels_db))):
        own_db = levels_db[outward]
        has_risen = own_db >= np.minimum.accumulate(own_db) + _FLANK_DB
        rivals += outward[has_risen & (own_db > levels_db[top] - _CLEAR_DB)].tolist()
    return max(rivals, key=lambda at: levels_db[at], default=None)


def _follows(measured_db: Array, predicted_db: Array) -> bool:
    """Whether the amplitudes rise and fall with the model's by more than chance, whatever their level."""
    amplitudes = 10 ** (np.array([measured_db, predicted_db]) / 20)
    if not (np.isfinite(amplitudes).all() and np.ptp(amplitudes, axis=1).all()):
        return False
    return bool(np.corrcoef(amplitudes)[0, 1] * math.sqrt(len(measured_db)) > _BEYOND_CHANCE)


class _Scan:
    """The mean levels of each aim. `axes` are the angles that vary, and `best` is the index of the strongest aim."""

    def __init__(self, sums: Mapping[Aim, Array]) -> None:
        self.aims = list(sums)
        self.numbers, counts, *totals = np.transpose(list(sums.values()))
        self.measured, self.predicted = decibels(np.sqrt(totals / counts))
        self.axes = [axis for axis in _AXES if len({getattr(aim, axis) for aim in self.aims}) > 1]
        self.best = int(self.measured.argmax())

    def cut(self, axis: str) -> tuple[Array, Array]:
        """The angles along one axis through the strongest aim, in order, and the index of each one's aim."""
        through = self.aims[self.best]._replace(**{axis: None})
        on_it = [
            (getattr(aim, axis), at) for at, aim in enumerate(self.aims) if aim._replace(**{axis: None}) == through
        ]
        angles_deg, indices = zip(*sorted(on_it), strict=True)
        return np.array(angles_deg), np.array(indices)

    def _angles(self, at: int) -> str:
        names = {axis: f"{axis} " if len(self.axes) > 1 else "" for axis in self.axes}
        return ", ".join(f"{name}{getattr(self.aims[at], axis):+g}°" for axis, name in names.items())

    def peak(self, user: str, unit: str, direction_deg: Mapping[str, float]) -> str:
        """The peak in words, or why none was seen. `direction_deg` is the receiver's, as far as it is known.

        A lobe with a close rival may be a sidelobe or noise. It counts as the peak only if the scan follows the model.
        """
        if self.measured.max() < NO_SIGNAL_DB or (self.predicted < NO_SIGNAL_DB).all():
            return f"No peak was seen, since these beams send nothing to {user}."
        cuts = {axis: self.cut(axis) for axis in self.axes}
        for axis, (angles_deg, _) in cuts.items():
            first, last = angles_deg[[0, -1]]
            if "turntable" not in cuts and not first <= (own := direction_deg.get(axis, first)) <= last:
                return (
                    f"No peak was seen, since {user} stands at {axis} {own:+.0f}°, outside {first:+g}° to {last:+g}°."
                )
        level, angles = f"{self.measured[self.best]:.1f} {unit}", self._angles(self.best)
        unclear, rivals = f"No clear peak was seen at {user}: the strongest reading is {level}, at {angles}", ""
        for angles_deg, indices in cuts.values():
            if (end := _open_end(self.measured[indices])) is not None:
                return f"{unclear}, but the scan ends at {angles_deg[end]:+g}° before that lobe does."
            if (rival := _rival(self.measured[indices])) is not None:
                lower_db = self.measured[self.best] - self.measured[indices[rival]]
                rivals += f" Another lobe, at {self._angles(indices[rival])}, is only {lower_db:.1f} dB lower."
        if rivals and not _follows(self.measured, self.predicted):
            return f"{unclear}.{rivals}"
        model = f"; the model has it at {self._angles(self.predicted.argmax())}"
        return (
            f"The peak at {user} is {level}, at {angles}{model if np.isfinite(self.predicted).all() else ''}.{rivals}"
        )


class Tally:
    """Takes one instrument's readings as they come. It keeps the last ones, and the sums for each aim of a scan."""

    def __init__(self, bench: Bench, user: str, chain: int | None = None) -> None:
        self._bench, self._user, self._unit = bench, user, "dB"
        self._source = f", from chain {chain}" if chain is not None and bench.scene.bs.rf_chains > 1 else ""
        self._last: deque[tuple[int, float, float]] = deque(maxlen=MOST_POINTS)
        self._sums: dict[Aim, Array] = {}
        """For each aim: its first reading's number, the count of readings, and their measured and predicted power."""
        self._places: set[Point | None] = set()

    def add(self, number: int, reading: Reading) -> None:
        measured = powers(reading.values).mean()
        predicted = math.nan if reading.predicted is None else powers(reading.predicted).mean()
        self._last.append((number, measured, predicted))
        self._unit = unit_of(reading.values)
        self._places.add(reading.place_m)
        if aim := Aim.of(reading):
            self._sums.setdefault(aim, np.array([number, 0.0, 0.0, 0.0]))[1:] += (1, measured, predicted)

    @property
    def _place_m(self) -> Point | None:
        return next(iter(self._places)) if len(self._places) == 1 else None

    @property
    def _stood(self) -> str:
        if self._place_m:
            return place_in_words(self._user, self._place_m) + self._source
        return f"{self._user} at {'several places' if len(self._places) > 1 else 'no stated place'}{self._source}"

    @property
    def _direction_deg(self) -> dict[str, float]:
        if self._place_m is None:
            return {}
        surface = self._bench.scene.surfaces[MeasuredPath.at(self._bench, self._user, self._place_m, None).surface]
        return dict(zip(("azimuth", "elevation"), surface.direction_of(self._place_m), strict=False))

    def levels(self, gap: str = "") -> Levels:
        """A scan against its first angle, or else the last readings. `gap` says why some readings are missing."""
        numbers, *both = np.transpose(self._last)
        if not (self._sums and (scan := _Scan(self._sums)).axes):
            subject = f"{self._stood}, readings {numbers[0]:.0f} to {numbers[-1]:.0f}"
            measured, predicted = decibels(np.sqrt(both))
            return Levels(subject, self._unit, numbers, measured, predicted, numbers)
        angles_deg, indices = scan.cut(scan.axes[0])
        stride = math.ceil(len(indices) / MOST_POINTS)
        drawn = slice(indices.tolist().index(scan.best) % stride, None, stride)
        at = indices[drawn]
        return Levels(
            self._stood + ", along the cut through the strongest reading" * (len(indices) < len(scan.aims)),
            self._unit,
            scan.numbers[at],
            scan.measured[at],
            scan.predicted[at],
            angles_deg[drawn],
            _AXES[scan.axes[0]],
            f"No peak is stated, since {gap}." if gap else scan.peak(self._user, self._unit, self._direction_deg),
        )
