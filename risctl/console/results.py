"""What a run gave, ready for the page: a sweep or a tune that has just ended, or any run of the logbook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from risctl.display import NO_SIGNAL_DB, Summary
from risctl.files.readings import Reading, mean_level, unit_of
from risctl.report.plots import Curves
from sim.basics import Array

_BEAM, _TABLE = "azimuth of the beam (°)", "turntable (°)"


@dataclass(frozen=True, eq=False)
class Levels:
    """One instrument's mean level in each reading of a run. `predicted` is as it was then, or NaN.

    `numbers` count the readings from 1. `angles_deg` are there if each reading had an angle of its own, which
    `angle_label` names.
    """

    user: str
    unit: str
    numbers: Array
    measured: Array
    predicted: Array
    angles_deg: Array | None = None
    angle_label: str = _BEAM

    @classmethod
    def of(cls, start: int, readings: Sequence[Reading]) -> "Levels":
        """The levels of the first instrument, among readings that follow the `start` first ones of a run."""
        own = {start + at + 1: one for at, one in enumerate(readings) if one.user == readings[0].user}
        measured = np.array([mean_level(one.values) for one in own.values()])
        predicted = np.array([np.nan if one.predicted is None else mean_level(one.predicted) for one in own.values()])
        levels = (readings[0].user, unit_of(readings[0].values), np.array(list(own)), measured, predicted)
        repeats = 1 + max(int(one.labels.get("repeat", 0)) for one in own.values())
        beams, table = zip(*((one.labels.get("azimuth_deg"), one.angle_deg) for one in own.values()), strict=True)
        for label, angles in ((_BEAM, beams), (_TABLE, table)):
            if None not in angles and len(set(angles)) > 1 and len(set(angles)) * repeats >= len(angles):
                return cls(*levels, np.array(angles, float), label)
        return cls(*levels)

    @property
    def order(self) -> Array:
        return np.argsort(self.numbers if self.angles_deg is None else self.angles_deg, kind="stable")

    @property
    def curves(self) -> Curves:
        label, x = ("reading", self.numbers) if self.angles_deg is None else (self.angle_label, self.angles_deg)
        lines = {"measured": self.measured[self.order], "predicted": self.predicted[self.order]}
        return Curves("", label, f"mean level ({self.unit})", x[self.order], lines)

    @property
    def peak(self) -> str:
        """Where the strongest reading was, in a sentence; nothing unless the readings have angles."""
        if self.angles_deg is None or self.measured.max() < NO_SIGNAL_DB:
            return ""
        at = int(self.measured.argmax())
        words = f"The peak at {self.user} is {self.measured[at]:.1f} {self.unit}, at {self.angles_deg[at]:+g}°"
        if np.isfinite(self.predicted).all():
            words += f"; the model has it at {self.angles_deg[self.predicted.argmax()]:+g}°"
        return words + "."


@dataclass(frozen=True, eq=False)
class Result:
    """`headline` is the gist in a sentence. `found` is what a tune found of the cells and the delay lines."""

    title: str
    headline: str
    levels: Levels | None = None
    tables: Sequence[Summary] = ()
    found: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of_tune(cls, title: str, report: Mapping[str, Any]) -> "Result":
        return cls(title, report["headline"], None, [Summary(**table) for table in report["tables"]], report["found"])
