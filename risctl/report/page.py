"""The loss report: one HTML page with its pictures inside."""

import base64
import io
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path

import numpy as np

from risctl.display import Summary, percent
from risctl.parsing.text import PathLike, write_file
from risctl.report.canvas import Target, canvas, legend
from risctl.report.comparison import BeamSplit, plot_beam_split
from risctl.report.patterns import Beam, plot_patterns
from risctl.report.plots import RATE, Curves, plot_curves
from risctl.report.sketch import plot_bench
from sim.basics import Array
from sim.model.tolerances import Tolerances
from sim.scene import Scene

_TILE_WIDTH = 0.92
"""The share of its column that the picture of a field takes; the rest parts it from the next."""
_SCALES = {"twilight": ("0°", "phase", "360°"), "viridis": ("first", "code", "last")}


@dataclass(frozen=True, eq=False)
class CodeGrid:
    """One field's codes as seen from the front, how many codes it has, and the phase of each if it sets one."""

    field: str
    codes: Array
    count: int
    phases_deg: Array | None
    volts: Array | None = None
    """The voltage of each code, if the field is a DAC's."""


@dataclass(frozen=True, eq=False)
class Trade:
    """Pairs of two `users`' S21 in dB: those that the board can reach, the ideal's curve, and the chosen one."""

    users: list[str]
    reachable_db: Array
    ideal_db: Array
    chosen_db: Array


@dataclass(frozen=True, eq=False)
class LossPage:
    """All that the page shows. `codes` is by the board's title."""

    name: str
    scene: Scene
    beams: list[Beam]
    objective: str
    loss: float
    rounding: str
    tables: list[Summary]
    subcarriers: Summary
    tolerances: Tolerances
    causes: dict[str, float]
    frequencies_hz: Array
    gains_db: dict[str, tuple[Array, Array]]
    runs: Array
    flawless_rate: float
    codes: dict[str, list[CodeGrid]]
    trade: Trade | None
    provenance: str
    bench_tables: list[Summary]
    beam_split: BeamSplit
    modulation: list[Curves]


def _gains(page: LossPage, target: Target) -> None:
    with canvas(target, size=(9, 3.8)) as (figure, (axes,)):
        lines = []
        for number, (ideal, real) in enumerate(page.gains_db.values()):
            axes.plot(page.frequencies_hz / 1e9, ideal, ":", color=f"C{number}")
            lines += axes.plot(page.frequencies_hz / 1e9, real, marker=".", color=f"C{number}")
        axes.set(title="Array gain: ideal (dotted) and decoded", xlabel="frequency (GHz)", ylabel="gain (dB)")
        figure.legend(lines, list(page.gains_db), loc="outside right center")


def plot_trade(trade: Trade, target: Target) -> None:
    with canvas(target, size=(6.4, 4.6)) as (figure, (axes,)):
        axes.plot(*trade.ideal_db.T, ":", color="black", label="ideal cells, any split")
        axes.plot(*trade.reachable_db.T, ".", color="C0", markersize=4, label="what the board can reach")
        axes.plot(*trade.chosen_db, "o", color="C3", fillstyle="none", markersize=11, label="chosen")
        x, y = (f"S21 to {user} (dB)" for user in trade.users)
        x_top, y_top = np.maximum(trade.ideal_db.max(0), trade.reachable_db.max(0)) + 1
        x_low, y_low = np.minimum(trade.chosen_db - 3, (x_top - 25, y_top - 25))
        axes.set(title="The trade between the two users", xlabel=x, ylabel=y, xlim=(x_low, x_top), ylim=(y_low, y_top))
        legend(figure)


def _causes(page: LossPage, target: Target) -> None:
    with canvas(target, size=(9, 2.2)) as (_, (axes,)):
        axes.barh(list(page.causes)[::-1], [100 * share for share in page.causes.values()][::-1])
        axes.set(title="Loss from each cause alone", xlabel="loss (%)", axisbelow=True)


def _runs(page: LossPage, target: Target) -> None:
    with canvas(target, size=(9, 2.8)) as (figure, (axes,)):
        axes.ecdf(page.runs, label="built to the tolerances")
        axes.axvline(page.flawless_rate, color="black", linestyle="--", label="flawless boards")
        axes.set(title="Monte Carlo runs", xlabel=RATE, ylabel="share of the runs")
        legend(figure)


def _tiles(grids: list[CodeGrid]) -> Iterator[tuple[str, Array, str]]:
    """Each field's title, its values from 0 to 1 and the name of its colours."""
    for grid in grids:
        rows, cols = grid.codes.shape
        title = f"{grid.field}\n{rows} × {cols}, codes 0 to {grid.count - 1}"
        if grid.volts is not None:
            title += f", {grid.volts[grid.codes].min():.1f} to {grid.volts[grid.codes].max():.1f} V"
        if grid.phases_deg is None:
            yield title, grid.codes / max(grid.count - 1, 1), "viridis"
        else:
            yield title, grid.phases_deg[grid.codes] / 360, "twilight"


def _codes(grids: list[CodeGrid], target: Target) -> None:
    """All fields are tiles of one pair of axes, since each pair with its ticks would take 40 ms to draw."""
    tiles, cols = list(_tiles(grids)), min(max(len(grids), 2), 4)
    rows = -(-len(tiles) // cols)
    with canvas(target, size=(9, 2.1 * rows + 0.5)) as (_, (axes,)):

        def draw(values: Array, colours: str, left: float, top: float, height: float) -> None:
            extent = (left, left + _TILE_WIDTH, top + height, top)
            axes.imshow(values, colours, vmin=0, vmax=1, extent=extent, aspect="auto", interpolation="nearest")

        for number, (title, values, colours) in enumerate(tiles):
            row, col = divmod(number, cols)
            axes.text(col + _TILE_WIDTH / 2, row + 0.19, title, ha="center", va="bottom")
            draw(values, colours, col, row + 0.21, 0.75)
        for col, colours in enumerate(dict.fromkeys(colours for *_, colours in tiles)):
            draw(np.linspace(0, 1, 128)[None], colours, col, rows + 0.02, 0.07)
            for share, text, side in zip((0, 0.5, 1), _SCALES[colours], ("left", "center", "right"), strict=True):
                axes.text(col + share * _TILE_WIDTH, rows + 0.11, text, ha=side, va="top")
        axes.set(xlim=(0, cols - 1 + _TILE_WIDTH), ylim=(rows + 0.2, 0), xticks=[], yticks=[], frame_on=False)


def _embedded(draw: Callable[[io.BytesIO], None]) -> str:
    buffer = io.BytesIO()
    draw(buffer)
    return base64.b64encode(buffer.getvalue()).decode()


def _drawings(page: LossPage) -> dict[str, tuple[str, Callable[[Target], None]]]:
    """Each plot's title and what draws it, by the name that its file gets."""
    found: dict[str, tuple[str, Callable[[Target], None]]] = {
        "causes": ("Loss by cause", partial(_causes, page)),
        "gain": ("Array gain", partial(_gains, page)),
    }
    if page.beam_split:
        found["split"] = "Beam split without delays and with them", partial(plot_beam_split, page.beam_split)
    found["subcarriers"] = "What each subcarrier gets", partial(plot_curves, page.modulation)
    if page.beams:
        found["beams"] = "Each beam's half-space", partial(plot_patterns, page.beams, [], [])
    if page.trade:
        found["trade"] = "The trade between the two users", partial(plot_trade, page.trade)
    if len(page.runs):
        found["runs"] = "Monte Carlo runs", partial(_runs, page)
    return found


def write_loss_plots(page: LossPage, path: Path) -> None:
    for name, (_, draw) in _drawings(page).items():
        draw(path.with_stem(f"{path.stem}-{name}"))
    for number, grids in enumerate(page.codes.values(), 1):
        _codes(grids, path.with_stem(f"{path.stem}-codes{number}"))


def _in_words(errors: Tolerances) -> str:
    sizes = {
        "{:g}° rms in each cell's phase": math.degrees(errors.phase_rad),
        "{:g} dB rms in each cell's gain": errors.gain_db,
        "{:g} ps rms in each line's delay": errors.delay_s * 1e12,
        "{:g} % of the cells dead": errors.dead * 100,
        "delay steps that are {:g} % long": errors.delay_step * 100,
        "{:g} % rms in each bit of each line": errors.delay_bit * 100,
        "{:g} dB of loss over a line's range": errors.delay_loss_db,
        "{:g}° rms in each phase state": math.degrees(errors.state_rad),
        "{:g}° from the split": math.degrees(errors.split_phase_rad),
    }
    return ", ".join(words.format(size) for words, size in sizes.items() if size)


def write_loss_page(page: LossPage, path: PathLike, run: Callable[[Sequence[Callable[[], str]]], list[str]]) -> None:
    """`run` makes some calls, perhaps side by side, and returns their results in order."""
    import jinja2
    import matplotlib.figure  # noqa: F401 (once here, and not in each worker)

    plots = dict(_drawings(page).values())
    drawings: list[Callable[[Target], None]] = [partial(plot_bench, page.scene), *plots.values()]
    drawings += [partial(_codes, grids) for grids in page.codes.values()]
    bench, *pictures = run([partial(_embedded, draw) for draw in drawings])
    template = jinja2.Environment(autoescape=True).from_string(
        (files("risctl.report") / "loss.html").read_text("utf-8")
    )
    text = template.render(
        name=page.name,
        bench=bench,
        objective=page.objective,
        loss=percent(page.loss),
        rounding=page.rounding,
        tables=page.tables,
        provenance=page.provenance,
        bench_tables=page.bench_tables,
        subcarriers=page.subcarriers,
        tolerances=len(page.runs) and _in_words(page.tolerances),
        plots=dict(zip(plots, pictures, strict=False)),
        codes=dict(zip(page.codes, pictures[len(plots) :], strict=True)),
    )
    write_file(path, text)
