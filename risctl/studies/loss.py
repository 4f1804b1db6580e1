"""What quantization costs, and why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from importlib.metadata import version

import numpy as np

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, decimals, figure, percent, some
from risctl.errors import InputError, check_option
from risctl.files.settings import Settings
from risctl.parsing.text import PathLike
from risctl.planning.compile import best_effort, checked_image
from risctl.planning.design import design, designed, evaluate, merit, realised, surpassed
from risctl.planning.link import Link
from risctl.planning.results import Compiled, Design, Rates, limits_tables, rates_table
from risctl.planning.subcarriers import check_qam, subcarriers
from risctl.progress import Progress
from risctl.report.canvas import plot_path
from risctl.report.page import CodeGrid, LossPage, Trade, write_loss_page, write_loss_plots
from risctl.report.patterns import Beam
from risctl.studies.beam_split import beam_split
from risctl.studies.causes import Pricing
from risctl.studies.engine import run_quick, run_tasks
from risctl.studies.half_space import Gains, beam_table, beams, served, surface_gains
from risctl.studies.tolerances import Yield, check_runs, one_run, statistics
from risctl.studies.trade import trade_of
from risctl.studies.variants import Variant
from sim.analysis.pattern import bs_gain
from sim.basics import Array, decibels
from sim.model.hardware import Coded, Rounding
from sim.model.tolerances import Tolerances
from sim.quantize.rounding import Quantized
from sim.rates import Objective, ObjectiveName
from sim.scene import Scene
from sim.settings import ArraySettings
from sim.threads import one_thread


@dataclass(frozen=True, eq=False, repr=False)
class Loss(Shown):
    """Losses are shares of the ideal objective: of the sum rate, unless another was asked for.

    `decoded` is the result of the chosen `rounding`. `causes` is the loss with only one kind of control quantized, or
    only one kind of defect. `gains_db` has each beam's ideal and decoded array gain at each subcarrier. `runs` has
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
    reference: float = math.nan
    """The ideal objective, of which the losses are shares."""
    rounding: Rounding = "aware"
    passing: Yield | None = None
    """The yield: the runs that lose at most `max_loss`."""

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
            ("interplay", rest),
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
    columns = {"ideal": result.ideal, "nearest": result.nearest, "aware": result.aware, result.rounding: result.decoded}
    tables = [
        rates_table(columns, result.decoded),
        *limits_tables(columns, result.decoded),
        Summary("Loss by cause", ["cause", "loss"], causes, [_INTERPLAY] if rest < -0.01 else []),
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
        notes = []
        if result.passing:
            share, low, high = map(percent, (result.passing.share, *result.passing.interval))
            notes.append(f"The yield is {share} (95 % confidence: {low} to {high}).")
        tables.append(Summary(f"Spread over {len(result.runs)} runs", ["", *result.spread["loss"]], rows, notes))
    return tables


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


def _provenance(bench: Bench, given: Settings | None, objective: str, rounding: str, runs: int, seed: int) -> str:
    """What a reader needs to repeat the run."""
    maps = (f"{m.layout.map.name} on {name} (digest {m.layout.digest[:12]})" for name, m in bench.mounts.items())
    calibration = bench.calibration_path.name if bench.calibration.arrays else "none"
    of_runs = f" The {runs} Monte Carlo runs have the seed {seed}." if runs else ""
    return (
        f"Made by risctl {version('risctl')} from the bench {bench.path.name} (digest {bench.digest()[:12]}): "
        f"{bench.tables()[0].title}. Maps: {some(maps, len(bench.mounts))}. Calibration: {calibration}. "
        f"The settings were {'given' if given else 'designed with the fixed seed 0'}, for the objective {objective}, "
        f"and their rounding is {rounding}.{of_runs}"
    )


def _page(
    bench: Bench, result: Loss, objective: ObjectiveName, tolerances: Tolerances, qam: int, provenance: str
) -> LossPage:
    split, variant = {}, Variant.of(bench)
    if bench.scene.channel is None and any(array.grid.has_delays for array in bench.scene.arrays):
        plain = variant.without_delays().outcome(objective)
        split = beam_split(bench.scene, plain.state.arrays, realised(bench, result.decoded.image).arrays)
    codes, center_hz = result.decoded.image.codes(bench), bench.scene.band.center_hz
    return LossPage(
        name=bench.path.name,
        scene=bench.scene,
        beams=result.beams,
        objective=objective,
        loss=result.loss,
        rounding=result.rounding,
        provenance=provenance,
        bench_tables=bench.tables(),
        beam_split=split,
        modulation=subcarriers(bench, result.decoded.image, qam).curves(),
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
                    np.array(list(map(placed.field.volts, placed.field.raw))) if placed.field.spec.volts else None,
                )
                for placed, control in zip(mount.layout.controls, mount.hardware.controls, strict=True)
            ]
            for name, mount in bench.mounts.items()
        },
    )


def _given_design(bench: Bench, settings: Settings) -> Design:
    rates = vars(evaluate(bench, settings))
    return Design(**{key.name: rates[key.name] for key in fields(Rates)}, settings=settings, iterations=0, seconds=0)


def _flawless(
    bench: Bench, given: Settings | None, objective: ObjectiveName, rounding: Rounding, allow_clipping: bool
) -> Loss:
    """The loss on boards that are just as their maps and their calibration say."""
    scene = bench.scene
    ideal = _given_design(bench, given) if given else design(bench, objective)
    if not ideal.sum_rate > 0:
        hint = "check the settings' amplitudes and precoder" if given else "check each antenna's `toward`"
        raise InputError(f"{bench.path}: no signal gets to any user", hint)
    images = {rounding: checked_image(bench, ideal.settings, objective, rounding, allow_clipping)}
    for other in ("aware", "nearest"):
        if other != rounding:
            images[other] = best_effort(bench, ideal.settings, objective, other)
    real = realised(bench, images[rounding].image)
    if not given:  # `aware` starts from the nearest codes, so no other rounding can have found a higher peak
        aware = real if rounding == "aware" else realised(bench, images["aware"].image)
        ideal = surpassed(scene, ideal.settings, aware, objective) or ideal

    settings, references = ideal.settings, [ideal]
    arrays = settings.values.arrays
    if not given and any(surface.ties for surface in scene.surfaces):
        references.append(designed(scene.untied(), objective))
    merits = [merit(scene, one.settings.values, objective) for one in references]
    best, reference = max(merits), references[int(np.argmax(merits))]
    with one_thread():
        states = {"ideal": arrays, "decoded": real.arrays}
        known, lost = (
            surface_gains(scene, states),
            Pricing(bench, settings.values, objective, rounding).lost(real, best),
        )
        gains, lobes = _gains(scene, arrays, real, known), [] if scene.channel else beams(scene, states, known)

    reached = merit(link := Link.of(bench).scene, real, objective)
    if link is not scene:
        lost["measured level"] = merit(scene, real, objective) - reached
    return Loss(
        ideal=reference,
        decoded=images[rounding],
        aware=images["aware"],
        nearest=images["nearest"],
        loss=1 - reached / best,
        causes={name: value / best for name, value in lost.items()},
        frequencies_hz=scene.band.frequencies_hz,
        gains_db=gains,
        runs=np.zeros(0),
        spread={},
        beams=lobes,
        trade=trade_of(scene, real),
        rounding=rounding,
        reference=best,
    )


def _with_runs(result: Loss, scene: Scene, objective: ObjectiveName, drawn: Array, max_loss: float | None) -> Loss:
    """With the statistics of Monte Carlo runs, each of which has `drawn` the users' rates and levels."""
    goal, (rates, levels_dbm) = Objective.of(scene, objective), drawn.swapaxes(0, 1)
    losses = np.array([1 - goal.value(run) / result.reference for run in rates])
    columns = {"sum_rate": rates.sum(1), "weakest_user": rates[:, goal.weights > 0].min(1), "loss": losses}
    columns |= {f"level at {user.name} (dBm)": levels_dbm[:, k] for k, user in enumerate(scene.users) if user.limit_w}
    spread = {name: statistics(values) for name, values in columns.items()}
    passing = None if max_loss is None else Yield.of(losses <= max_loss)
    return replace(result, runs=rates.sum(1), spread=spread, passing=passing)


def loss(
    bench: Bench,
    settings: Settings | None = None,
    *,
    objective: ObjectiveName | None = None,
    rounding: Rounding | None = None,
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
    max_loss: float | None = None,
    qam: int = 16,
) -> Loss:
    """The loss from ideal settings to the decoded image.

    The settings are designed and rounded `aware`; or they are given, and rounded `faithful`.

    Errors are standard deviations, but for the share `delay_step_error`, the `delay_loss_db` over a line's range and
    the `split_phase_deg`, which are exact. With any error, or with an uncertain user, `runs` are drawn, and `max_loss`
    gives their yield. `report` gets one self-contained HTML page, with the error rates of `qam` points. With a `plot`
    such as `loss.svg`, its plots go to `loss-causes.svg` and the like.
    """
    lines = (delay_step_error, delay_bit_error, delay_loss_db)
    states = (math.radians(state_error_deg), math.radians(split_phase_deg))
    tolerances = Tolerances(math.radians(phase_error_deg), gain_error_db, delay_error_s, dead_share, *lines, *states)
    rounding = rounding or ("faithful" if settings else "aware")
    check_option("rounding", rounding, Rounding)
    check_runs(tolerances, runs, seed)
    check_qam(qam)
    bench.check_output(report, replaces="report")
    picture = plot_path(plot, None)
    bench.need_boards()
    bench.need_free_codes("compiling", bench.boards)
    objective = bench.chosen_objective(objective, settings.objective if settings else None)

    result = _flawless(bench, settings, objective, rounding, allow_clipping)
    if tolerances != Tolerances() or bench.scene.is_uncertain:
        real, adapting = realised(bench, result.decoded.image), None if rounding == "faithful" else objective
        scene = Link.of(bench).scene
        tasks = {str(n): (scene, real, tolerances, adapting, [seed, n]) for n in range(runs)}
        drawn = np.array(run_tasks(one_run, tasks, jobs, scheduler, progress=progress))
        result = _with_runs(result, bench.scene, objective, drawn, max_loss)
    if report is not None or picture:
        provenance = _provenance(bench, settings, objective, rounding, len(result.runs), seed)
        page = _page(bench, result, objective, tolerances, qam, provenance)
        if report is not None:
            write_loss_page(page, report, partial(run_quick, jobs=jobs))
        if picture:
            write_loss_plots(page, picture)
    return result
