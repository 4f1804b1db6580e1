"""What quantization costs, and why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from risctl.errors import InputError
from risctl.files.bench import Bench
from risctl.files.states import decibels
from risctl.parsing.text import PathLike, check_output
from risctl.progress import Progress
from risctl.results import Compiled, Rates
from risctl.workflows.compile import best_effort, compile_image
from risctl.workflows.design import design, realised
from sim.analysis.attribution import Cause, OneCause
from sim.analysis.pattern import bs_gain, surface_gain
from sim.boards.flaws import Tolerances
from sim.boards.hardware import Coded, Rounding
from sim.boards.nearest import shifted_into_range
from sim.boards.quantize import Quantized, with_precoder
from sim.channel import exact_link
from sim.optimise.precoder import solve_precoder
from sim.rates import Objective, ObjectiveName, user_rates
from sim.scene import SIDES, Array, Scene
from sim.settings import ArraySettings, Response
from sim.threads import one_thread

_CAUSES: dict[str, tuple[bool, Cause]] = {
    "base-station phase": (False, "phase"),
    "base-station delay": (False, "delay"),
    "surface phase": (True, "phase"),
    "surface delay": (True, "delay"),
    "split": (True, "split"),
}
_SERVED_GAIN = 0.3


@dataclass(frozen=True, eq=False)
class Loss:
    """Losses are shares of the ideal objective: of the sum rate, unless another was asked for.

    `decoded` is `aware` or `nearest`, as chosen. `causes` is the loss with only one kind of control
    quantized. `gains_db` has each beam's ideal and decoded array gain at each subcarrier. `runs` has
    the sum rate of each Monte Carlo run, and `spread` the statistics of their sum rate, weakest user and loss.
    """

    ideal: Rates
    decoded: Compiled
    aware: Compiled
    nearest: Compiled
    loss: float
    causes: dict[str, float]
    frequencies_hz: Array
    gains_db: dict[str, tuple[Array, Array]]
    runs: Array = field(repr=False)
    spread: dict[str, dict[str, float]]


def _spread(values: Array) -> dict[str, float]:
    low, median, high = np.percentile(values, [5, 50, 95]).tolist()
    return {"mean": float(values.mean()), "std": float(values.std()), "p5": low, "median": median, "p95": high}


def _causes(
    scene: Scene, ideal: Sequence[ArraySettings], real: Quantized, goal: Objective, best: float
) -> dict[str, float]:
    causes, center_hz = {}, scene.band.center_hz
    for label, (on_surfaces, cause) in _CAUSES.items():
        arrays: list[Response] = list(ideal)
        for index, coded in enumerate(real.arrays):
            if isinstance(coded, Coded) and bool(index) == on_surfaces:
                arrays[index] = OneCause(
                    shifted_into_range(ideal[index], coded.hardware, center_hz), coded, cause, center_hz
                )
        causes[label] = 0.0
        if arrays != list(ideal):
            link = exact_link(scene, arrays)
            causes[label] = (
                1 - goal.value(user_rates(link.gain, solve_precoder(link, goal, scene.power_w, [real.precoder]))) / best
            )
    return causes


def _gains(scene: Scene, ideal: Sequence[ArraySettings], real: Quantized) -> dict[str, tuple[Array, Array]]:
    """For each array with a board, the beams that the ideal design forms."""
    gains = {}
    if isinstance(real.arrays[0], Coded):
        before, after = bs_gain(scene, ideal[0]), bs_gain(scene, real.arrays[0])
        for chain, target in enumerate(before.mean(0).argmax(1)):
            gains[f"bs chain {chain} to {scene.surfaces[target].name}"] = (
                before[:, chain, target],
                after[:, chain, target],
            )
    for index, surface in enumerate(scene.surfaces):
        if isinstance(real.arrays[index + 1], Coded):
            toward = [surface_gain(scene, index, ideal[index + 1], k) for k in range(len(scene.users))]
            for k, user in enumerate(scene.users):
                if toward[k].mean() >= _SERVED_GAIN * max(gain.mean() for gain in toward) > 0:
                    label = f"{surface.name} {SIDES[scene.sides[index, k]]} to {user.name}"
                    gains[label] = (toward[k], surface_gain(scene, index, real.arrays[index + 1], k))
    return {label: (decibels(before), decibels(after)) for label, (before, after) in gains.items()}


def _run(scene: Scene, real: Quantized, tolerances: Tolerances, objective: ObjectiveName, seed: list[int]) -> Array:
    """One bench built to the tolerances. The codes stay; the precoder adapts, as it would to pilots."""
    rng, arrays = np.random.default_rng(seed), list(real.arrays)
    for index, coded in enumerate(arrays):
        if isinstance(coded, Coded):
            flaws, known = (
                tolerances.draw(coded.hardware.grid, scene.band.center_hz, rng),
                coded.hardware.flaws,
            )
            if known is not None:
                flaws = replace(known, gain=known.gain * flaws.gain, delay_s=known.delay_s + flaws.delay_s)
            arrays[index] = Coded(replace(coded.hardware, flaws=flaws), coded.codes)
    return with_precoder(scene, arrays, objective, [real.precoder]).rates


def loss(
    bench: Bench,
    *,
    objective: ObjectiveName = "sum-rate",
    rounding: Rounding = "aware",
    allow_clipping: bool = False,
    phase_error_deg: float = 0.0,
    gain_error_db: float = 0.0,
    delay_error_s: float = 0.0,
    dead_share: float = 0.0,
    runs: int = 100,
    seed: int = 0,
    report: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Loss:
    """The loss from the ideal design to the decoded image. Errors are standard deviations; with any, `runs` are drawn.

    `report` gets one self-contained HTML page.
    """
    tolerances = Tolerances(math.radians(phase_error_deg), gain_error_db, delay_error_s, dead_share)
    limits = {
        "the phase error in degrees": (phase_error_deg, 0, 1e4),
        "the gain error in dB": (gain_error_db, 0, 40),
        "the delay error in seconds": (delay_error_s, 0, 1e-6),
        "the dead share": (dead_share, 0, 1),
        "the number of runs": (runs, 1, 1e6),
        "the seed": (seed, 0, math.inf),
    }
    for what, (value, least, most) in limits.items():
        if not least <= value <= most:
            raise InputError(
                f"{what} is {value:g}", f"give {least} to {most:g}; a value may carry its unit, as in 0.2ps"
            )
    if report is not None:
        check_output(report, bench.path)
    bench.need_boards()
    scene, ideal, goal = bench.scene, design(bench, objective), Objective.of(bench.scene, objective)
    decoded = compile_image(bench, ideal.settings, objective, rounding, allow_clipping)
    other = best_effort(bench, ideal.settings, objective, "nearest" if rounding == "aware" else "aware")
    real, arrays = realised(bench, decoded.image), ideal.settings.values.arrays
    best = goal.value(np.array(list(ideal.user_rates.values())))
    with one_thread():
        causes, gains = _causes(scene, arrays, real, goal, best), _gains(scene, arrays, real)
    sums, spread = np.zeros(0), {}
    if tolerances != Tolerances():
        from risctl.studies.engine import run_tasks

        tasks = {str(n): (scene, real, tolerances, objective, [seed, n]) for n in range(runs)}
        rates = np.array(run_tasks(_run, tasks, jobs, scheduler, progress=progress))
        sums, losses = rates.sum(1), np.array([1 - goal.value(run) / best for run in rates])
        weakest = rates[:, goal.weights > 0].min(1)
        spread = {"sum_rate": _spread(sums), "weakest_user": _spread(weakest), "loss": _spread(losses)}
    aware, nearest = (decoded, other) if rounding == "aware" else (other, decoded)
    result = Loss(
        ideal,
        decoded,
        aware,
        nearest,
        1 - goal.value(real.rates) / best,
        causes,
        scene.band.frequencies_hz,
        gains,
        sums,
        spread,
    )
    if report is not None:
        from risctl.report.page import write_loss_page

        write_loss_page(bench, result, objective, tolerances, report)
    return result
