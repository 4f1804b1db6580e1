"""The parts of the page that a drag mostly leaves as they are. Each is drawn again only when what it shows changes."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jinja2
import numpy as np

from risctl.console.charts import Chart, chart
from risctl.console.grids import Field, found_cells
from risctl.console.levels import Levels
from risctl.console.lookup import Followed
from risctl.console.results import Result
from risctl.console.traces import Trace
from risctl.display import NO_SIGNAL_DB
from risctl.lab.measuring.results import curves_of
from risctl.report.plots import Curves

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("risctl.console"), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
)
TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
PARTS: Any = TEMPLATES.get_template("parts.html").module
_GRIDS = 64


@lru_cache(_GRIDS)
def wanted(field: Field, number: int, registers: bytes, found: bytes | None) -> Any:
    return PARTS.wanted(number, field.board, field.name, field.grid(registers, found), registers == found)


@lru_cache(_GRIDS)
def held(field: Field, number: int, registers: bytes | None, title: str) -> Any:
    return PARTS.held(number, field.grid(registers), title)


@lru_cache(_GRIDS)
def scale(field: Field) -> Any:
    return PARTS.scale(field.scale)


@lru_cache(1)
def trace_charts(trace: Trace) -> dict[str, Any]:
    """By user, the chart of each instrument's trace."""
    charts = {}
    for number, (user, one) in enumerate(trace.result.by_user.items()):
        curves = curves_of(replace(one, others=()))
        if (bars_db := trace.error_bars_db[user]) is not None:
            curves = replace(curves, margins={"predicted": np.resize(bars_db, len(curves.x))})
        charts[user] = PARTS.chart(f"trace{number or ''}", chart(curves))
    return charts


@lru_cache(1)
def history(past: tuple[tuple[float, float, float], ...], user: str, unit: str) -> Any:
    times_s, measured, predicted = np.transpose(past)
    lines, ago_s = {"measured": measured, "predicted": predicted}, (times_s - times_s[-1]).round(1)
    curves = Curves("", "time before the last reading (s)", f"mean level ({unit})", ago_s, lines)
    return PARTS.history(user, chart(curves, keys=np.where(np.isnan(measured), np.nan, times_s)))


def _levels_chart(levels: Levels) -> Chart | None:
    return chart(levels.curves, keys=levels.numbers)


@lru_cache(2)
def result(it: Result, name: str) -> Any:
    """`name` makes the ids of its parts unlike those of another result on the page."""
    maps = {part: found_cells(dict(cells)) for part, cells in it.found.items()}
    return PARTS.result(name, it, it.levels and _levels_chart(it.levels), maps)


def _agreement(levels: Levels) -> tuple[Chart | None, float]:
    """Each reading over its prediction, and their rms difference in dB."""
    known = np.flatnonzero((levels.predicted > NO_SIGNAL_DB) & (levels.measured > NO_SIGNAL_DB))
    if not len(known):
        return None, math.nan
    order = known[np.argsort(levels.predicted[known])]
    predicted, measured, unit = levels.predicted[order], levels.measured[order], levels.unit
    lines = {"measured": measured, "predicted": predicted}
    curves = Curves("", f"predicted ({unit})", f"measured ({unit})", predicted, lines)
    return chart(curves, ("measured",), levels.numbers[order]), float(np.sqrt(np.mean((measured - predicted) ** 2)))


@lru_cache(1)
def run(followed: Followed, with_report: bool) -> Any:
    report = result(followed.result, "logged") if followed.result and with_report else ""
    instruments = [(levels, _levels_chart(levels), *_agreement(levels)) for levels in followed.levels]
    return PARTS.run(followed.run, instruments, report)
