"""What quantization costs, and why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, decimals, figure, percent
from risctl.errors import InputError
from risctl.parsing.text import PathLike, check_output
from risctl.planning.compile import best_effort, compile_image
from risctl.planning.design import design, designed, merit, realised, surpassed
from risctl.planning.results import Compiled, Rates, limit_levels, limits_tables, rates_table
from risctl.progress import Progress
from risctl.report.canvas import plot_path
from risctl.report.page import CodeGrid, LossPage, Trade, write_loss_page, write_loss_plots
from risctl.report.patterns import Beam
from risctl.studies.engine import run_tasks
from risctl.studies.half_space import Gains, beam_table, beams, served, surface_gains
from risctl.studies.trade import trade_of
from sim.analysis.attribution import Cause, OneCause
from sim.analysis.pattern import bs_gain
from sim.basics import Array, decibels
from sim.channel.model import draw_positions, exact_channel
from sim.model.board import true_board
from sim.model.tolerances import Tolerances
from sim.optimise.precoder import expected_rates, solve_precoder
from sim.quantize.hardware import Coded, Rounding
from sim.quantize.nearest import shifted_into_range
from sim.quantize.rounding import Quantized, with_precoder
from sim.rates import Objective, ObjectiveName, user_rates
from sim.scene import Scene
from sim.settings import ArraySettings, Response
from sim.threads import one_thread

_CAUSES: dict[str, tuple[bool, Cause]] = {
    "base-station phase": (False, "phase"),
    "base-station delay": (False, "delay"),
    "surface phase": (True, "phase"),
    "surface delay": (True, "delay"),
    "split": (True, "split"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Loss(Shown):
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
    beams: list[Beam] = field(default_factory=list)
    """Each beam's half-space and figures; none where `link.channel` replaces the geometry."""
    trade: Trade | None = None
    """For two users that the same codes of one surface serve."""

    def _brief(self) -> str:
        return f"{percent(self.loss)}; sum rate {self.ideal.sum_rate:.4g} ideal, {self.decoded.sum_rate:.4g} decoded"

    def tables(self) -> list[Summary]:
        return _tables(self)

    def subcarrier_table(self) -> Summary:
        rows = [
            [
                f"{frequency / 1e9:.6g}",
                *(
                    figure(real[at]) and f"{real[at]:.2f} ({real[at] - ideal[at]:+.2f})"
                    for ideal, real in self.gains_db.values()
                ),
            ]
            for at, frequency in enumerate(self.frequencies_hz)
        ]
        return Summary(
            "Decoded array gain at each subcarrier, and its change from ideal (dB)",
            ["GHz", *self.gains_db],
            rows,
        )


_INTERPLAY = "The interplay is negative where rounding has made one kind of error make up for another."


def _tables(result: Loss) -> list[Summary]:
    rest = result.loss - sum(result.causes.values())
    causes = [
        [name, percent(share)]
        for name, share in (
            *result.causes.items(),
            ("interplay, fixed loss and dead cells", rest),
            ("total", result.loss),
        )
    ]
    gains = [
        [
            beam,
            figure(ideal.mean()),
            *(figure(real.mean()) and figure(v) for v in (real.mean(), (ideal - real).mean(), (ideal - real).max())),
        ]
        for beam, (ideal, real) in result.gains_db.items()
    ]
    tables = [
        rates_table({"ideal": result.ideal, "nearest": result.nearest, "aware": result.aware}, result.decoded),
        *limits_tables({"ideal": result.ideal, "nearest": result.nearest, "aware": result.aware}, result.decoded),
        Summary("Loss by cause", ["cause", "loss"], causes, [_INTERPLAY] * (rest < -0.01)),
        Summary(
            "Array gain over the subcarriers (dB)",
            ["beam", "ideal", "decoded", "mean loss", "worst loss"],
            gains,
        ),
    ]
    if result.beams:
        tables.append(beam_table(result.beams))
    if result.spread:
        digits = decimals(result.decoded.sum_rate)
        rows = [
            [name.replace("_", " "), *(percent(v) if name == "loss" else figure(v, digits) for v in values.values())]
            for name, values in result.spread.items()
        ]
        tables.append(Summary(f"Spread over {len(result.runs)} runs", ["", *result.spread["loss"]], rows))
    return tables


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
            effective = exact_channel(scene, arrays)
            rates = user_rates(effective.gain, solve_precoder(effective, goal, scene.power_w, [real.precoder]))
            causes[label] = 1 - goal.value(expected_rates(scene, arrays, goal, rates)) / best
    return causes


def _gains(
    scene: Scene, ideal: Sequence[ArraySettings], real: Quantized, surfaces: Gains
) -> dict[str, tuple[Array, Array]]:
    """For each array with a board, the beams that the ideal design forms."""
    gains = {}
    if isinstance(real.arrays[0], Coded) and scene.channel is None:
        before, after = bs_gain(scene, ideal[0]), bs_gain(scene, real.arrays[0])
        for chain, target in enumerate(before.mean(0).argmax(1)):
            gains[f"bs chain {chain} to {scene.surfaces[target].name}"] = (
                before[:, chain, target],
                after[:, chain, target],
            )
    for index, known in enumerate(surfaces):
        if isinstance(real.arrays[index + 1], Coded):
            gains |= {
                label: (known["ideal"][k], known["decoded"][k])
                for k, label in served(scene, index, known["ideal"]).items()
            }
    return {label: (decibels(before), decibels(after)) for label, (before, after) in gains.items()}


def _run(scene: Scene, real: Quantized, tolerances: Tolerances, objective: ObjectiveName, seed: list[int]) -> Array:
    """One bench built to the tolerances, its users off their places: (2, K).

    It gives each user's rate, and its level in dBm if it has a limit.

    For the rates the precoder adapts, as it would to pilots. A user with a limit sends none.
    """
    rng, arrays = np.random.default_rng(seed), list(real.arrays)
    for index, coded in enumerate(arrays):
        if isinstance(coded, Coded):
            flaws = tolerances.draw(coded.hardware, scene.arrays[index].name, scene.band.center_hz, rng)
            arrays[index] = Coded(true_board(coded.hardware, flaws, scene, index), coded.codes)
    if scene.is_uncertain:
        scene = draw_positions(scene, 1, rng)[0]
    free = replace(scene, users=tuple(replace(user, limit_w=None) for user in scene.users))
    adapted = with_precoder(free, arrays, objective, [real.precoder])
    limits = limit_levels(scene, adapted.gain @ real.precoder)
    return np.array([adapted.rates, [limits[u.name].level_dbm if u.limit_w else 0 for u in scene.users]])


def _page(bench: Bench, result: Loss, objective: str, tolerances: Tolerances) -> LossPage:
    codes, center_hz = result.decoded.image.codes(bench), bench.scene.band.center_hz
    return LossPage(
        name=bench.path.name,
        scene=bench.scene,
        beams=result.beams,
        objective=objective,
        loss=result.loss,
        rounding="aware" if result.decoded is result.aware else "nearest",
        tables=result.tables(),
        subcarriers=result.subcarrier_table(),
        tolerances=tolerances,
        causes=result.causes,
        frequencies_hz=result.frequencies_hz,
        gains_db=result.gains_db,
        runs=result.runs,
        trade=result.trade,
        flawless_rate=result.decoded.sum_rate,
        codes={
            f"{name} ({mount.layout.map.name})": [
                CodeGrid(
                    placed.field.name,
                    codes[name][placed.field.name],
                    len(placed.field.raw),
                    control.phases_deg(center_hz),
                )
                for placed, control in zip(mount.layout.controls, mount.hardware.controls, strict=True)
            ]
            for name, mount in bench.mounts.items()
        },
    )


def loss(
    bench: Bench,
    *,
    objective: ObjectiveName | None = None,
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
    plot: PathLike | None = None,
    delay_step_error: float = 0.0,
    delay_bit_error: float = 0.0,
    delay_loss_db: float = 0.0,
    state_error_deg: float = 0.0,
    split_phase_deg: float = 0.0,
) -> Loss:
    """The loss from the ideal design to the decoded image. Errors are standard deviations, but for the share
    `delay_step_error`, the `delay_loss_db` over a line's range and the `split_phase_deg`, which are exact.

    With any, or with an uncertain user, `runs` are drawn. `report` gets one self-contained HTML page. With
    a `plot` such as `loss.svg`, its plots go to `loss-causes.svg` and the like.
    """
    lines, states = (
        (delay_step_error, delay_bit_error, delay_loss_db),
        np.radians([state_error_deg, split_phase_deg]).tolist(),
    )
    tolerances = Tolerances(math.radians(phase_error_deg), gain_error_db, delay_error_s, dead_share, *lines, *states)
    limits = {
        "the phase error in degrees": (phase_error_deg, 0, 1e4),
        "the gain error in dB": (gain_error_db, 0, 40),
        "the delay error in seconds": (delay_error_s, 0, 1e-6),
        "the dead share": (dead_share, 0, 1),
        "the share of the delay step's error": (delay_step_error, -1, 1),
        "the share of a delay bit's error": (delay_bit_error, 0, 1),
        "the delay lines' loss in dB": (delay_loss_db, 0, 100),
        "the states' error in degrees": (state_error_deg, 0, 1e4),
        "the split's phase in degrees": (split_phase_deg, -1e4, 1e4),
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
    picture = plot_path(plot, None)
    bench.need_boards()
    objective = bench.chosen_objective(objective)
    scene, ideal, goal = bench.scene, design(bench, objective), Objective.of(bench.scene, objective)
    decoded = compile_image(bench, ideal.settings, objective, rounding, allow_clipping)
    other = best_effort(bench, ideal.settings, objective, "nearest" if rounding == "aware" else "aware")
    for compiled in (decoded, other):
        ideal = surpassed(scene, ideal.settings, realised(bench, compiled.image), objective) or ideal
    real, arrays = realised(bench, decoded.image), ideal.settings.values.arrays
    best = merit(scene, ideal.settings.values, objective)
    if not ideal.sum_rate > 0:
        raise InputError(f"{bench.path}: no signal gets to any user", "check each antenna's `toward`")
    with one_thread():
        states = {"ideal": arrays, "decoded": real.arrays}
        known = surface_gains(scene, states)
        causes, gains = _causes(scene, arrays, real, goal, best), _gains(scene, arrays, real, known)
        lobes = [] if scene.channel else beams(scene, states, known)
    if any(surface.ties for surface in scene.surfaces):
        free, tied = designed(scene.untied(), objective), best
        ideal, best = (
            (free, value) if (value := merit(scene, free.settings.values, objective)) > best else (ideal, best)
        )
        causes = {"control by column or row": 1 - tied / best} | {
            name: share * tied / best for name, share in causes.items()
        }
    sums, spread = np.zeros(0), {}
    if tolerances != Tolerances() or scene.is_uncertain:
        tasks = {str(n): (scene, real, tolerances, objective, [seed, n]) for n in range(runs)}
        rates, levels_dbm = np.array(run_tasks(_run, tasks, jobs, scheduler, progress=progress)).swapaxes(0, 1)
        sums, losses = rates.sum(1), np.array([1 - goal.value(run) / best for run in rates])
        weakest = rates[:, goal.weights > 0].min(1)
        spread = {"sum_rate": _spread(sums), "weakest_user": _spread(weakest), "loss": _spread(losses)}
        for k, user in enumerate(scene.users):
            if user.limit_w:
                spread[f"level at {user.name} (dBm)"] = _spread(levels_dbm[:, k])
    aware, nearest = (decoded, other) if rounding == "aware" else (other, decoded)
    result = Loss(
        ideal,
        decoded,
        aware,
        nearest,
        1 - merit(scene, real, objective) / best,
        causes,
        scene.band.frequencies_hz,
        gains,
        sums,
        spread,
        lobes,
        trade_of(scene, real),
    )
    if report is not None:
        write_loss_page(_page(bench, result, objective, tolerances), report)
    if picture:
        write_loss_plots(_page(bench, result, objective, tolerances), picture)
    return result
