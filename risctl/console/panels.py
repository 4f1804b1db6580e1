"""The parts of the page that a drag mostly leaves as they are. Each is drawn again only when what it shows changes."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jinja2
import numpy as np

from risctl.bench.model import Bench
from risctl.console.charts import Chart, chart
from risctl.console.lookup import Followed
from risctl.console.preview import code_counts
from risctl.display import NO_SIGNAL_DB
from risctl.errors import InputError
from risctl.files.image import Image
from risctl.lab.measuring.results import Measurement, curves_of
from risctl.report.plots import Curves

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("risctl.console"), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
)
PARTS: Any = TEMPLATES.get_template("parts.html").module
_SHADES, _PHASES, _GRIDS = 8, 12, 64


@dataclass(frozen=True)
class Field:
    """One field of one board."""

    bench: Bench
    board: str
    name: str

    @property
    def _place(self) -> int:
        return list(code_counts(self.bench, self.board)).index(self.name)

    def codes(self, registers: bytes | None) -> list[list[int]] | None:
        """None if the registers are unknown, or no codes."""
        if registers is None:
            return None
        try:
            codes = Image.of(self.bench, {self.board: registers}).coded(self.bench, self.board).codes[self._place]
        except InputError:
            return None
        return list(codes.reshape(self.bench.mounts[self.board].layout.controls[self._place].shape).tolist())

    def shades(self) -> list[str]:
        """Each code's class in the style sheet: a phase on a circle of colours, anything else from light to dark."""
        control = self.bench.mounts[self.board].hardware.controls[self._place]
        if (phases_deg := control.phases_deg(self.bench.scene.band.center_hz)) is not None:
            return [f"p{round(phase * _PHASES / 360) % _PHASES}" for phase in phases_deg.tolist()]
        count = code_counts(self.bench, self.board)[self.name]
        return [f"s{round(code * (_SHADES - 1) / max(count - 1, 1))}" for code in range(count)]


@lru_cache(_GRIDS)
def wanted(field: Field, number: int, registers: bytes, found: bytes | None) -> Any:
    grids = field.codes(registers), field.codes(found)
    return PARTS.wanted(number, field.board, field.name, *grids, field.shades(), registers == found)


@lru_cache(_GRIDS)
def held(field: Field, registers: bytes | None, unverified: bool) -> Any:
    return PARTS.held(field.codes(registers), field.shades(), unverified)


@lru_cache(1)
def trace(result: Measurement, moved: bool) -> Any:
    each = {user: chart(curves_of(replace(one, others=()))) for user, one in result.by_user.items()}
    return "".join(PARTS.trace(None, drawn, moved, user, at or "") for at, (user, drawn) in enumerate(each.items()))


def trace_files(result: Measurement) -> list[str]:
    return ["trace.csv", *["trace.s2p", "trace.s1p"] * (result.unit == "dB")]


@lru_cache(1)
def history(past: tuple[tuple[float, float, float], ...], unit: str) -> Any:
    if not past:
        return ""
    times_s, measured, predicted = np.transpose(past)
    lines, ago_s = {"measured": measured, "predicted": predicted}, (times_s - times_s[-1]).round(1)
    return PARTS.chart("history", chart(Curves("", "time (s)", f"mean level ({unit})", ago_s, lines)))


@lru_cache(1)
def sweep(result: Measurement) -> Any:
    return PARTS.chart("sweep", chart(curves_of(replace(result, others=()))))


def _agreement(followed: Followed) -> tuple[Chart | None, float]:
    """Each reading over its prediction, and their rms difference in dB."""
    known = np.flatnonzero((followed.predicted > NO_SIGNAL_DB) & (followed.measured > NO_SIGNAL_DB))
    if not len(known):
        return None, math.nan
    order = known[np.argsort(followed.predicted[known])]
    predicted, measured, unit = followed.predicted[order], followed.measured[order], followed.unit
    lines = {"measured": measured, "predicted": predicted}
    curves = Curves("", f"predicted ({unit})", f"measured ({unit})", predicted, lines)
    return chart(curves, dots=("measured",)), float(np.sqrt(np.mean((measured - predicted) ** 2)))


@lru_cache(1)
def run(followed: Followed) -> Any:
    lines = {"measured": followed.measured, "predicted": followed.predicted}
    levels = chart(Curves("", "reading", f"mean level ({followed.unit})", followed.numbers, lines))
    return PARTS.run(followed, levels, *_agreement(followed))
