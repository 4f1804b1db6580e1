"""The plots that commands write beside their numbers."""

from __future__ import annotations

from collections import defaultdict
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps

from risctl.files.states import decibels
from risctl.report.canvas import canvas

if TYPE_CHECKING:
    from risctl.lab.measure import Measurement
    from risctl.studies.budget import Budget
    from risctl.studies.figures import Curves
    from risctl.studies.pattern import Cut
    from risctl.studies.sweep import Sweep
    from risctl.workflows.calibrate import CellStates

RATE = "sum rate (bit/s/Hz)"
_FLOOR_DB = -30


def plot_curves(curves: Curves, number: int, path: Path) -> None:
    with canvas(path) as (_, (axes,)):
        for (name, line), marker, dashes in zip(curves.lines.items(), cycle("osv^"), cycle(("-", "--", "-.", ":"))):
            style = {
                "marker": marker if len(line) < 40 else "",
                "linestyle": dashes,
                "fillstyle": "none",
                "capsize": 3,
            }
            axes.errorbar(curves.x, line, curves.margins.get(name), label=name, **style)
        axes.set(title=f"Fig. {number}: {curves.title}", xlabel=curves.x_label, ylabel=curves.y_label)
        axes.legend(title="mean and 95 % confidence interval" if curves.margins else None)


def plot_cuts(cuts: list[Cut], path: Path) -> None:
    """A beam that stays put is a vertical stripe; beam split tilts it. Chains are shown near their peak."""
    cols = 4 if len(cuts) > 4 else len(cuts)
    with canvas(path, -(-len(cuts) // cols), cols, (3.4, 2.8)) as (figure, panels):
        for axes, cut in zip(panels, cuts, strict=False):
            ghz = cut.frequencies_hz / 1e9
            half = (ghz[1] - ghz[0]) / 2 if len(ghz) > 1 else ghz[0] * 1e-3
            extent = (-90, 90, ghz[0] - half, ghz[-1] + half)
            shown = axes.imshow(
                cut.gain_db,
                extent=extent,
                origin="lower",
                aspect="auto",
                vmin=_FLOOR_DB,
                vmax=0,
                interpolation="nearest",
            )
            is_bs, dark = cut.array == "bs", cut.gain_db.max() < _FLOOR_DB
            lobe = cut.angles_deg[(cut.gain_db > cut.gain_db.max() - 4).any(0)]
            low, high = (
                (-90, 90)
                if dark
                else (max(lobe[0] - 2.5 * np.ptp(lobe) - 2, -90), min(lobe[-1] + 2.5 * np.ptp(lobe) + 2, 90))
            )
            for name, angle in cut.targets_deg.items():
                if low < angle < high:
                    axes.axvline(angle, color="red", linewidth=0.8, linestyle="--")
                    label = {"ha": "center", "va": "top", "bbox": {"color": "white", "pad": 1}}
                    axes.text(angle, 0.97, name, transform=axes.get_xaxis_transform(), **label)
            note = " (off)" if dark else "" if is_bs else f", elevation {cut.elevation_deg:.0f}°"
            axes.set(title=f"{cut.array} {cut.part}{note}", xlim=(low, high), ylabel="frequency (GHz)")
            axes.set_xlabel("angle from broadside (°)" if is_bs else "azimuth (°)")
            axes.grid(False)
        for axes in panels[len(cuts) :]:
            axes.set_visible(False)
        figure.colorbar(shown, ax=panels, label="gain (dB)", shrink=0.8, aspect=30)


def plot_sweep(sweep: Sweep, path: Path) -> None:
    """Against the first key, a line for each combination of the others; with no key, the draws' distribution."""
    points = {(*(row[key] for key in sweep.keys), row["draw"]): row for row in sweep.rows}
    quantized = any(row["sum_rate"] != row["ideal_sum_rate"] for row in sweep.rows)
    kinds = (
        {"sum_rate": ("-", "decoded"), "ideal_sum_rate": (":", "ideal")} if quantized else {"sum_rate": ("-", "ideal")}
    )
    with canvas(path) as (_, (axes,)):
        if not sweep.keys:
            for column, (dashes, label) in kinds.items():
                axes.ecdf([row[column] for row in points.values()], linestyle=dashes, label=label)
            axes.set(xlabel=RATE, ylabel="share of the placements")
        lines: dict[tuple[Any, ...], dict[Any, list[dict[str, Any]]]] = defaultdict(lambda: defaultdict(list))
        for key, row in points.items() if sweep.keys else ():
            lines[key[1:-1]][key[0]].append(row)
        for number, (others, line) in enumerate(lines.items()):
            x = list(line) if all(isinstance(value, int | float) for value in line) else list(map(str, line))
            for column, (dashes, kind) in kinds.items():
                rates = np.array([[row[column] for row in rows] for rows in line.values()])
                label = ", ".join(
                    [*(f"{key} = {value}" for key, value in zip(sweep.keys[1:], others, strict=True)), kind]
                )
                axes.plot(x, rates.mean(1), dashes, marker="o", markersize=3, color=f"C{number}", label=label)
                if rates.shape[1] > 1 and dashes == "-":
                    axes.fill_between(x, *np.percentile(rates, [10, 90], axis=1), color=f"C{number}", alpha=0.15)
                    axes.set_title("mean, and the 10th to 90th percentile of the placements")
            axes.set(xlabel=sweep.keys[0], ylabel=RATE)
            if not isinstance(x[0], str) and 0 < 100 * float(min(x)) <= float(max(x)):
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter("{x:g}")
        if len(lines) <= 10:
            axes.legend()


def plot_budget(budget: Budget, path: Path) -> None:
    with canvas(path) as (_, (axes,)):
        axes.plot(
            [c.control_bits for c in budget.tried],
            [100 * c.loss for c in budget.tried],
            ".",
            color="0.8",
            label="tried",
        )
        for lines in sorted({c.delay_lines for c in budget.front}):
            front = [c for c in budget.front if c.delay_lines == lines]
            axes.plot(
                [c.control_bits for c in front],
                [100 * c.loss for c in front],
                "o-",
                markersize=4,
                label=f"{lines} delay lines",
            )
        axes.axhline(100 * budget.max_loss, color="black", linestyle="--", linewidth=1, label="target")
        axes.set(title="The front of loss against cost", xlabel="control bits of all surfaces", ylabel="loss (%)")
        axes.legend()


def plot_states(result: CellStates, path: Path) -> None:
    table = result.table
    colours = colormaps["viridis"](np.linspace(0, 1, len(result.states)))
    swept = table.frequencies_hz is not None and len(table.frequencies_hz) > 1
    with canvas(path, 1 + swept, 2, (5.0, 3.2)) as (_, panels):
        labels, step = [state.label for state in result.states], -(-len(result.states) // 24)
        at_centre = (
            [s.magnitude_db for s in result.states],
            np.unwrap([s.phase_deg for s in result.states], period=360),
        )
        for axes, values, name in zip(panels, at_centre, ("magnitude (dB)", "phase, unwrapped (°)"), strict=False):
            axes.plot(values, color="0.6", linewidth=1, zorder=1)
            axes.scatter(range(len(labels)), values, c=colours, zorder=2)
            axes.set_xticks(range(len(labels))[::step], labels[::step], rotation=90)
            axes.set(title=f"at {result.frequency_hz / 1e9:g} GHz", xlabel="state", ylabel=name)
        over_band = (decibels(table.values[0]), np.angle(table.values[0], deg=True))
        for axes, lines, name in zip(panels[2:], over_band, ("magnitude (dB)", "phase (°)"), strict=False):
            axes.set_prop_cycle(color=colours)
            axes.plot(np.asarray(table.frequencies_hz) / 1e9, lines, linewidth=0.8)
            axes.axvline(result.frequency_hz / 1e9, color="black", linestyle="--", linewidth=1)
            axes.set(xlabel="frequency (GHz)", ylabel=name)


def plot_measurement(result: Measurement, path: Path) -> None:
    """One state against frequency, or a codebook's mean levels against its entries."""
    elevations = {elevation for _, elevation in result.directions_deg}
    with canvas(path) as (_, (axes,)):
        for values, label, style in (
            (result.values, "measured", "o-"),
            (result.predicted, "predicted", "x--"),
        ):
            if not result.directions_deg:
                axes.plot(result.frequencies_hz / 1e9, result.levels(values)[0], style, markersize=3, label=label)
            else:
                x = [azimuth for azimuth, _ in result.directions_deg] if len(elevations) == 1 else range(len(values))
                axes.plot(x, result.mean_levels(values), style, markersize=3, label=label)
        x_label = {0: "frequency (GHz)", 1: "azimuth of the beam (°)"}.get(len(elevations), "codebook entry")
        axes.set(xlabel=x_label, ylabel=f"level ({result.unit})")
        axes.legend()
