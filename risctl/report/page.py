"""The loss report: one HTML page with its pictures inside."""

import base64
import io
import math
from collections.abc import Callable
from functools import partial
from importlib.resources import files

import jinja2
from matplotlib.ticker import MaxNLocator

from risctl.files.bench import Bench
from risctl.parsing.text import PathLike, write_file
from risctl.report.canvas import canvas
from risctl.report.plots import RATE
from risctl.report.summaries import loss_tables, percent, subcarrier_table
from risctl.studies.loss import Loss
from sim.boards.flaws import Tolerances


def _gains(result: Loss, target: io.BytesIO) -> None:
    with canvas(target, size=(9, 3.8)) as (figure, (axes,)):
        lines = []
        for number, (ideal, real) in enumerate(result.gains_db.values()):
            axes.plot(result.frequencies_hz / 1e9, ideal, ":", color=f"C{number}")
            lines += axes.plot(result.frequencies_hz / 1e9, real, marker=".", color=f"C{number}")
        axes.set(title="Array gain: ideal (dotted) and decoded", xlabel="frequency (GHz)", ylabel="gain (dB)")
        figure.legend(lines, list(result.gains_db), loc="outside right center")


def _causes(result: Loss, target: io.BytesIO) -> None:
    with canvas(target, size=(9, 2.2)) as (_, (axes,)):
        axes.barh(list(result.causes)[::-1], [100 * share for share in result.causes.values()][::-1])
        axes.set(title="Loss with only one kind of control quantized", xlabel="loss (%)", axisbelow=True)


def _runs(result: Loss, target: io.BytesIO) -> None:
    with canvas(target, size=(9, 2.8)) as (_, (axes,)):
        axes.ecdf(result.runs, label="built to the tolerances")
        axes.axvline(result.decoded.sum_rate, color="black", linestyle="--", label="flawless boards")
        axes.set(title="Monte Carlo runs", xlabel=RATE, ylabel="share of the runs")
        axes.legend()


def _codes(bench: Bench, result: Loss, name: str, target: io.BytesIO) -> None:
    layout = bench.mounts[name].layout
    cols = min(len(layout.controls), 4)
    with canvas(target, -(-len(layout.controls) // cols), cols, (9 / max(cols, 2), 2.1)) as (figure, panels):
        for axes, placed, codes in zip(
            panels, layout.controls, result.decoded.image.coded(bench, name).codes, strict=False
        ):
            shown = axes.imshow(
                codes.reshape(placed.shape),
                vmin=0,
                vmax=len(placed.field.raw) - 1,
                aspect="auto",
                interpolation="nearest",
            )
            axes.set_title(placed.field.name)
            axes.grid(False)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
            figure.colorbar(shown, ticks=MaxNLocator(4, integer=True))
        for axes in panels[len(layout.controls) :]:
            axes.set_visible(False)


def _embedded(draw: Callable[[io.BytesIO], None]) -> str:
    buffer = io.BytesIO()
    draw(buffer)
    return base64.b64encode(buffer.getvalue()).decode()


def write_loss_page(bench: Bench, result: Loss, objective: str, tolerances: Tolerances, path: PathLike) -> None:
    drawings = {"Loss by cause": _causes, "Array gain": _gains} | ({"Monte Carlo runs": _runs} if result.spread else {})
    template = jinja2.Environment(autoescape=True).from_string(
        (files("risctl.report") / "loss.html").read_text("utf-8")
    )
    page = template.render(
        name=bench.path.name,
        objective=objective,
        loss=percent(result.loss),
        rounding="aware" if result.decoded is result.aware else "nearest",
        tables=loss_tables(result),
        subcarriers=subcarrier_table(result),
        tolerances=result.spread
        and (
            math.degrees(tolerances.phase_rad),
            tolerances.gain_db,
            tolerances.delay_s * 1e12,
            tolerances.dead * 100,
        ),
        plots={title: _embedded(partial(draw, result)) for title, draw in drawings.items()},
        codes={
            f"{name} ({m.layout.map.name})": _embedded(partial(_codes, bench, result, name))
            for name, m in bench.mounts.items()
        },
    )
    write_file(path, page)
