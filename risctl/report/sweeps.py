"""The figure of a sweep, at the width of a journal's page: the objective, and beside it the loss by rounding."""

import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from risctl.parsing.units import with_prefix
from risctl.report.canvas import canvas, legend

Row: TypeAlias = Mapping[str, Any]
_PANEL_INCHES = (3.55, 2.8)
"""One column of an IEEE journal."""
_LEGEND_ROW_INCHES, _LEGEND_CHARACTERS = 0.2, 55
"""The height of a legend's row, and about how many characters fit under one panel."""
_LABEL_CHARACTERS, _MOST_TICKS = 30, 10
"""What fits along the side of a panel, and along its foot."""
_NAMES = {
    "center": ("centre frequency", "Hz"),
    "bandwidth": ("bandwidth", "Hz"),
    "power": ("transmit power", "dBm"),
    "noise": ("noise power", "dBm"),
    "limit": ("limit", "dBm"),
    "absorption": ("absorption", "1/m"),
    "gain": ("antenna gain", "dBi"),
    "direct": ("direct path's loss", "dB"),
    "position": ("position", "m"),
    "pitch": ("pitch", "m"),
    "uncertainty": ("position error", "m"),
    "rf_chains": ("RF chains", ""),
    "delays_per_chain": ("delay lines per chain", ""),
    "subsurfaces": ("sub-surfaces", ""),
}
"""The words and the unit of a bench's keys, where the key's own words are not enough."""
_OWNERS = {"bs": "base station", "surface": "surface", "user": "users"}


@dataclass(frozen=True)
class _Key:
    """A varied key as a reader sees it: its `name`, its `unit`, and what is `shown` for each of its values."""

    column: str
    name: str
    unit: str
    shown: dict[Any, float | str]

    @classmethod
    def of(cls, key: str, rows: Sequence[Row]) -> "_Key":
        table, *named, last = key.split(".")
        words, unit = _NAMES.get(last, (last.replace("_", " "), ""))
        owner = ".".join(named) or _OWNERS.get(table)
        values, scale = dict.fromkeys(row[key] for row in rows), 1.0
        if unit in ("Hz", "m") and (largest := max((abs(v) for v in values if not isinstance(v, str)), default=0)):
            digits, unit = with_prefix(largest, unit).split()
            scale = 1000.0 ** round(math.log10(float(digits) / largest) / 3)

        def shown(value: Any) -> float | str:
            if isinstance(value, str):
                return re.sub(r"(?<=\d) (?=[-\d])", ", ", re.sub(r"^(\d+)x(\d+)$", r"\1 × \2", value))
            return round(10 * math.log10(value) + 30, 6) if unit == "dBm" else float(value * scale)

        return cls(
            key, f"{words} of {'the ' * (not named)}{owner}" if owner else words, unit, {v: shown(v) for v in values}
        )

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def text(self, value: Any) -> str:
        shown = self.shown[value]
        return shown if isinstance(shown, str) else f"{shown:.6g}"

    def place(self, value: Any) -> float:
        """Values that are not all numbers stand in the order in which they were given."""
        if any(isinstance(shown, str) for shown in self.shown.values()):
            return list(self.shown).index(value)
        return float(self.shown[value])


def _mark_values(axes: Any, key: _Key) -> None:
    """The ticks are the values themselves where they have room. An axis of whole numbers has no tick between them."""
    places, texts = np.array([key.place(value) for value in key.shown]), [key.text(value) for value in key.shown]
    has_words, steps = any(isinstance(shown, str) for shown in key.shown.values()), np.diff(np.sort(places))
    if not has_words and "dB" not in key.unit and len(places) > 2 and 0 < 8 * places.min() <= places.max():
        ratios = np.diff(np.log(np.sort(places)))
        if ratios.min() / ratios.sum() > steps.min() / steps.sum():  # the values are spread more evenly so
            axes.set_xscale("log")
            axes.xaxis.set(major_formatter="{x:g}")
            axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
            steps = ratios
    if has_words or steps.min(initial=math.inf) * _MOST_TICKS >= steps.sum():
        is_crowded = max(map(len, texts)) * len(texts) > 36
        axes.set_xticks(places, texts, **({"rotation": 30, "ha": "right"} if is_crowded else {}))
    elif axes.get_xscale() == "linear":
        axes.locator_params("x", integer=bool((places == places.round()).all()))
    axes.set_xlabel(key.label)


def _draw_line(axes: Any, key: _Key | None, at: Mapping[Any, list[Row]], column: str, **style: Any) -> None:
    """The mean over the placements, in a band from the 10th to the 90th percentile; without a key, their spread."""
    if key is None:
        axes.ecdf([row[column] for row in at[None]], **style | {"marker": ""})
        return
    order = sorted(at, key=key.place)
    x, values = list(map(key.place, order)), np.array([[row[column] for row in at[value]] for value in order])
    axes.plot(x, values.mean(1), markersize=4, fillstyle="none", markevery=max(len(x) // 15, 1), **style)
    if values.shape[1] > 1 and style["linestyle"] == "-":
        axes.fill_between(x, *np.percentile(values, [10, 90], axis=1), color=style["color"], alpha=0.15, linewidth=0)


def _styles(count: int) -> list[dict[str, Any]]:
    """Each line has a marker of its own too, for a print without colours."""
    from matplotlib import colormaps

    colours = colormaps["tab10"].colors if count <= 10 else colormaps["viridis"](np.linspace(0, 0.9, count))  # type: ignore[attr-defined]
    return [{"color": colour, "marker": marker} for colour, marker, _ in zip(colours, cycle("os^vD<>"), range(count))]


def _legend_shape(names: Sequence[str], panels: int) -> tuple[int, int]:
    """The rows and the columns of the legend of the lines."""
    most = max(panels * _LEGEND_CHARACTERS // (8 + max(map(len, names))), 1)
    rows = -(-len(names) // most)
    return rows, -(-len(names) // rows)


def plot_sweep(keys: Sequence[str], rows: Sequence[Row], objective: str, rounding: str | None, path: Path) -> None:
    """Draws against the first key that varies, with a line for each combination of the others; or else the draws.

    There is one of the `rows` for each point and draw. `objective` names what the columns `objective` and
    `ideal_objective` hold, and `rounding` is None if no point has a board.
    """
    from matplotlib.lines import Line2D

    varied = sorted((_Key.of(key, rows) for key in keys), key=lambda key: len(key.shown) == 1)
    first, others = next(iter(varied), None), varied[1:]
    lines: dict[str, dict[Any, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        name = "; ".join(key.text(row[key.column]) for key in others)
        lines[name][row[first.column] if first else None].append(row)
    labels = {"objective": textwrap.fill(f"{objective} (bit/s/Hz, summed over subcarriers)", _LABEL_CHARACTERS)}
    labels |= {"loss_db": f"loss by {rounding} rounding (dB)"} if rounding else {}
    legend_rows, legend_cols = _legend_shape(list(lines), len(labels))
    height = _PANEL_INCHES[1] + _LEGEND_ROW_INCHES * (legend_rows + 1) * bool(others)

    with canvas(path, 1, len(labels), (_PANEL_INCHES[0], height), for_print=True, shows="a sweep") as (figure, panels):
        for (name, at), style in zip(lines.items(), _styles(len(lines)), strict=True):
            for axes, column in zip(panels, labels, strict=True):
                _draw_line(axes, first, at, column, linestyle="-", label=name, **style)
            if rounding:
                _draw_line(panels[0], first, at, "ideal_objective", linestyle=":", color=style["color"])
        for axes, label in zip(panels, labels.values(), strict=True):
            if first:
                _mark_values(axes, first)
                axes.set_ylabel(label)
            else:
                axes.set(xlabel=label, ylabel=f"share of {len(rows)} placements")
        if rounding:
            kinds = [Line2D([], [], color="black", linestyle=dashes) for dashes in (":", "-")]
            above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
            panels[0].legend(kinds, ["ideal", f"{rounding} rounding"], ncols=2, frameon=False, **above)
        if first and rounding:
            panels[1].axhline(0, color="0.5", linewidth=0.6)
        if first and (draws := 1 + max(row["draw"] for row in rows)) > 1:
            panels[-1].set_title(f"mean of {draws} placements; 10th to 90th percentile", fontsize=8)
        if others:
            legend(figure, legend_cols, "; ".join(key.label for key in others))
