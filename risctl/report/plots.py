"""The plots that commands write beside their numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from risctl.maps.states import StateTable
from risctl.report.canvas import Target, canvas, legend
from sim.analysis.gating import Gated
from sim.basics import SIDES, Array, decibels

RATE = "sum rate (bit/s/Hz, summed over the subcarriers)"


@dataclass(frozen=True, eq=False)
class Curves:
    """One figure. `margins` has the half-widths of the error bars, for the lines that have any."""

    title: str
    x_label: str
    y_label: str
    x: Array
    lines: dict[str, Array]
    margins: dict[str, Array] = field(default_factory=dict)
    y_scale: str = "linear"


def draw_curves(axes: Any, curves: Curves) -> None:
    for (name, line), marker, dashes in zip(curves.lines.items(), cycle("osv^"), cycle(("-", "--", "-.", ":"))):
        style = {"marker": marker if len(line) < 40 else "", "linestyle": dashes, "fillstyle": "none", "capsize": 3}
        axes.errorbar(curves.x, line, curves.margins.get(name), label=name, **style)
    axes.set(title=curves.title, xlabel=curves.x_label, ylabel=curves.y_label, yscale=curves.y_scale)


def plot_curves(curves: Curves | Sequence[Curves], target: Target) -> None:
    """One panel, or several with two in a row."""
    each = [curves] if isinstance(curves, Curves) else curves
    layout = (1, 1, (6.4, 4.0)) if len(each) == 1 else (-(-len(each) // 2), 2, (4.5, 2.8))
    with canvas(target, *layout) as (figure, panels):
        for axes, one in zip(panels, each, strict=False):
            draw_curves(axes, one)
        if len({tuple(one.lines) for one in each}) == 1:
            legend(figure, 2, "mean and 95 % confidence interval" if each[0].margins else None)
        else:
            for axes in panels[: len(each)]:
                axes.legend(fontsize=8)


def plot_budget(tried: Array, front: Array, max_loss: float, path: Path) -> None:
    """Each row of `tried` and `front` is a board's control bits, delay lines and loss."""
    with canvas(path, shows="a budget") as (figure, (axes,)):
        axes.plot(tried[:, 0], 100 * tried[:, 2], ".", color="0.8", label="tried")
        for lines in np.unique(front[:, 1]):
            bits, _, loss = front[front[:, 1] == lines].T
            axes.plot(bits, 100 * loss, "o-", markersize=4, label=f"{lines:.0f} delay lines")
        axes.axhline(100 * max_loss, color="black", linestyle="--", linewidth=1, label="target")
        axes.set(title="The front of loss against cost", xlabel="control bits of all surfaces", ylabel="loss (%)")
        legend(figure, 4)


def _draw_gate(gated: Gated, whole: Any, near: Any) -> None:
    times_ns, level = gated.times_s * 1e9, decibels(gated.response / max(gated.response.max(), 1e-300))
    for axes in (whole, near):
        axes.plot(times_ns, level, linewidth=0.8, label="impulse response, rms over the states")
        axes.plot(times_ns, decibels(gated.gate), color="C3", label="gate")
        axes.set(xlabel="time (ns)", ylabel="dB", ylim=(-70, 5))
    opened = times_ns[gated.gate > 1e-6]
    near.set_xlim(opened[0] - np.ptp(opened), opened[-1] + np.ptp(opened))


def _draw_states(panels: list[Any], table: StateTable, side: int, frequency_hz: float, at_centre: Array) -> None:
    """Two panels for the states at one frequency, and if there are two more, those for the whole table."""
    from matplotlib import colormaps

    labels, step = list(table.labels), -(-len(table.labels) // 24)
    colours, title = (
        colormaps["viridis"](np.linspace(0, 0.85, len(labels))),
        f"{SIDES[side]}, " * (len(table.values) > 1),
    )
    magnitude_db = np.where(at_centre, decibels(at_centre), np.nan)
    polar = (magnitude_db, np.unwrap(np.angle(at_centre, deg=True), period=360))
    for axes, values, name in zip(panels, polar, ("magnitude (dB)", "phase, unwrapped (°)"), strict=False):
        axes.plot(values, color="0.6", linewidth=1, zorder=1)
        axes.scatter(range(len(labels)), values, c=colours, zorder=2)
        axes.set_xticks(range(len(labels))[::step], labels[::step], rotation=90)
        axes.set(title=f"{title}at {frequency_hz / 1e9:g} GHz", xlabel="state", ylabel=name)
    named = table.values[side][:, ::step]  # the states that have a label; hundreds of lines would only fill the panel
    over_band = (decibels(named), np.angle(named, deg=True))
    for axes, lines, name in zip(panels[2:], over_band, ("magnitude (dB)", "phase (°)"), strict=False):
        axes.set_prop_cycle(color=colours[::step])
        axes.plot(np.asarray(table.frequencies_hz) / 1e9, lines, linewidth=0.8)
        axes.axvline(frequency_hz / 1e9, color="black", linestyle="--", linewidth=1)
        axes.set(title=f"{title}over the band", xlabel="frequency (GHz)", ylabel=name)


def plot_states(table: StateTable, frequency_hz: float, at_centre: Array, gated: Gated | None, path: Path) -> None:
    """For each side, the states `at_centre` (states, sides) and over frequency; then the gate's impulse response."""
    each = 2 + 2 * (table.frequencies_hz is not None and len(table.frequencies_hz) > 1)
    with canvas(path, len(table.values) * each // 2 + bool(gated), 2, (5.0, 3.2), shows="states") as (figure, panels):
        for side, values in enumerate(at_centre.T):
            _draw_states(panels[side * each : (side + 1) * each], table, side, frequency_hz, values)
        if gated:
            _draw_gate(gated, *panels[-2:])
        legend(figure)


def plot_delay_line(
    codes: list[int], by_code: dict[str, Array], frequencies_hz: Array, ripple_s: Array, path: Path
) -> None:
    """Four figures against the code, by their labels; and the ripple (frequencies, codes) of the group delay."""
    from matplotlib import colormaps

    with canvas(path, 3, 2, (5.0, 2.8), shows="states") as (figure, panels):
        for axes, (label, values) in zip(panels, by_code.items(), strict=False):
            axes.plot(codes, values, "o-", markersize=3, linewidth=0.8)
            axes.set(xlabel="code", ylabel=label)
        panels[4].set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.85, len(codes))))
        panels[4].plot(frequencies_hz / 1e9, ripple_s * 1e12, linewidth=0.8)
        panels[4].set(xlabel="frequency (GHz)", ylabel="group delay less its mean (ps)")
        panels[5].plot(codes, np.ptp(ripple_s, axis=0) * 1e12, "o-", markersize=3, linewidth=0.8)
        panels[5].set(xlabel="code", ylabel="ripple, peak to peak (ps)")
        legend(figure)


def plot_agreement(measured_db: Array, predicted_db: dict[str, Array], path: Path) -> None:
    """The last of the predictions is the one that counts."""
    with canvas(path, size=(5.2, 5.2), shows="a fit") as (figure, (axes,)):
        for (name, values), colour in zip(predicted_db.items(), ("0.7", "C0"), strict=True):
            axes.plot(measured_db, values, ".", color=colour, label=name)
        shown = np.concatenate([measured_db, *predicted_db.values()])
        ends = (max(shown.min(), measured_db.max() - 70) - 2, shown.max() + 2)
        axes.plot(ends, ends, color="black", linewidth=0.8)
        axes.set(xlim=ends, ylim=ends, aspect="equal", xlabel="measured S21 (dB)", ylabel="predicted S21 (dB)")
        axes.set_title("Readings that the fit did not see")
        legend(figure)
