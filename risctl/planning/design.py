"""Ideal settings, and the rates of any settings or image."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import sim.optimise.design
import sim.settings
from risctl.bench.model import Bench
from risctl.errors import LOG, InputError, check_option
from risctl.files.image import Image
from risctl.files.settings import Settings, parse_array, precoder_shape
from risctl.planning.error_bars import ModelledRates, measured_error_bars
from risctl.planning.link import Link, without_allowance
from risctl.planning.results import Design, Evaluation, RateFields, link_rate_fields, rate_fields
from risctl.progress import Progress
from sim.channel.model import beam_gram, exact_channel
from sim.model.hardware import Coded, Rounding
from sim.optimise import Method, Solver
from sim.optimise.precoder import expected_rates
from sim.quantize.rounding import Quantized, quantize, with_precoder
from sim.rates import Objective, ObjectiveName, at_power, radiated_power, user_rates
from sim.scene import Scene
from sim.settings import ArraySettings
from sim.threads import one_thread

_POWER_SLACK = 1.01
"""Numbers that were typed or stored with few digits may radiate this much over the bench's power: 0.04 dB."""


def design_objective(bench: Bench, objective: ObjectiveName | None, method: Method) -> ObjectiveName:
    """The objective that a design will have, once it is known to suit the method."""
    check_option("method", method, Method)
    chosen = bench.chosen_objective(objective)
    if method == "joint":
        return chosen
    bench.need_geometry("the paper's method")
    if bench.scene.has_limits:
        raise InputError(f"{bench.path}: the paper's method knows no limits", "use --method joint")
    if objective not in (None, "sum-rate"):
        message = f"the paper's method cannot optimise {objective}: Algorithm 1 knows only the sum rate"
        raise InputError(message, "use --method joint")
    if chosen != "sum-rate":
        LOG.info("Algorithm 1 knows only the sum rate, so the bench's objective %s is not followed", chosen)
    return "sum-rate"


def designed(scene: Scene, objective: ObjectiveName, **choices: Any) -> Design:
    """The optimiser's result, by the users' names. `choices` are those of `sim.design`."""
    started = time.perf_counter()
    found = sim.optimise.design.design(scene, objective, **choices)
    return Design(
        **rate_fields(scene, found.gain, found.settings.precoder, objective),
        settings=Settings(scene, found.settings, objective),
        iterations=found.iterations,
        seconds=time.perf_counter() - started,
    )


def merit(scene: Scene, state: Quantized | sim.settings.Settings, objective: ObjectiveName) -> float:
    """The objective's value; with uncertain users, that of the mean rates over their errors."""
    goal, rates = Objective.of(scene, objective), user_rates(exact_channel(scene, state.arrays).gain, state.precoder)
    with one_thread():
        return goal.value(expected_rates(scene, state.arrays, goal, rates))


def surpassed(scene: Scene, ideal: Settings, real: Quantized, objective: ObjectiveName) -> Design | None:
    """A better ideal, if rounding has stumbled on a higher peak than the design's: the top of that peak."""
    reached = merit(scene, ideal.values, objective)
    if scene.has_limits or merit(scene, real, objective) <= reached:
        return None
    start = sim.settings.Settings(tuple(plain_settings(array, scene) for array in real.arrays), real.precoder)
    better = designed(scene, objective, start=start)
    return better if merit(scene, better.settings.values, objective) > reached else None


def rounded(bench: Bench, settings: Settings, objective: ObjectiveName, rounding: Rounding = "aware") -> Quantized:
    """The settings on the bench's boards, with delays clipped if need be."""
    boards = {mount.index: bench.hardware(name) for name, mount in bench.mounts.items()}
    return quantize(Link.of(bench).scene, settings.for_bench(bench), boards, objective, rounding)


def design(
    bench: Bench,
    objective: ObjectiveName | None = None,
    method: Method = "joint",
    solver: Solver = "fast",
    progress: Progress | None = None,
) -> Design:
    """Ideal, unquantized settings, by default for the bench's objective.

    `solver` is what Algorithm 1 uses, on its own or as the floor for `joint`. `progress` is called with the steps of
    the search that are done, and the steps in all.
    """
    check_option("solver", solver, Solver)
    objective = design_objective(bench, objective, method)
    return designed(bench.scene, objective, method=method, solver=solver, progress=progress)


def _known_arrays(bench: Bench, image: Image) -> dict[int, Coded | ArraySettings]:
    """What an image says of each array, by its place in the scene."""
    known: dict[int, Coded | ArraySettings] = {}
    for index, array in enumerate(bench.scene.arrays):
        if array.name in bench.mounts:
            coded = known[index] = image.coded(bench, array.name)
            if (coded.excess > 1 + 1e-9).any():
                message = "%s asks for more energy than a passive cell has; it counts as scaled down to that"
                LOG.warning(message, image.where(array.name))
        elif array.name in image.ideal:
            known[index] = parse_array(image.ideal[array.name], f"{image.path}: ideal.{array.name}", array.grid)
    return known


def plain_settings(array: Coded | ArraySettings, scene: Scene) -> ArraySettings:
    return array.settings(scene.band.center_hz) if isinstance(array, Coded) else array


def realised(bench: Bench, image: Image, objective: ObjectiveName | None = None) -> Quantized:
    """What an image's bytes do, at the measured level.

    An array without a board, and the precoder, are optimised if the image lacks them.
    """
    objective = bench.chosen_objective(objective, image.objective)
    image.for_bench(bench)
    scene, precoder, known = Link.of(bench).scene, image.precoder, _known_arrays(bench, image)
    if precoder is not None and precoder.shape != precoder_shape(scene):
        LOG.warning("%s: its precoder is for other users or subcarriers, so a new one is solved", image.path)
        precoder = None
    if len(known) < len(scene.arrays):
        fixed = {index: plain_settings(array, scene) for index, array in known.items()}
        known, precoder = dict(enumerate(designed(scene, objective, fixed=fixed).settings.values.arrays)) | known, None
    arrays = tuple(known[index] for index in range(len(known)))
    if precoder is None:
        return with_precoder(scene, arrays, objective)
    effective = exact_channel(scene, arrays)
    if radiated_power(effective.gram, precoder) > scene.power_w * _POWER_SLACK:  # the bench's power has been lowered
        precoder = at_power(effective.gram, precoder, scene.power_w)
    return Quantized(arrays, precoder, effective.gain)


def image_rate_fields(
    bench: Bench, image: Image, state: Quantized, objective: ObjectiveName | None = None
) -> RateFields:
    """The fields of `Rates` for an image in its `realised` state: by the model, or on the channel it was adapted on."""
    link = Link.of(bench)
    if measured := image.measured_channel(bench):
        link, received = replace(link, scene=without_allowance(link.scene)), measured.received(state.precoder)
        source = "the readings on which this precoder was adapted; the rates are those of that measured channel"
        find = partial(measured_error_bars, measured, state.precoder, bench.users, source)
        return {**link_rate_fields(bench, link, measured.gain, received, objective), "find_error_bars": find}
    spread = bench.calibration.spread if bench.calibration.spread.draws and bench.scene.channel is None else None
    fields = link_rate_fields(bench, link, state.gain, state.gain @ state.precoder, objective)
    return {**fields, "find_error_bars": ModelledRates(bench.model, spread, link, state).error_bars}


def state_of(
    bench: Bench, source: Settings | Image, objective: ObjectiveName | None = None
) -> Quantized | sim.settings.Settings:
    """The arrays and the precoder of settings as they are given, or of an image as its bytes act."""
    return realised(bench, source, objective) if isinstance(source, Image) else source.for_bench(bench)


def scene_of(bench: Bench, source: Settings | Image) -> Scene:
    """The scene in which an image acts, at the measured level; or for ideal settings the lossless one."""
    return Link.of(bench).scene if isinstance(source, Image) else bench.scene


def _check_physical(scene: Scene, arrays: tuple[ArraySettings, ...], power_w: float) -> None:
    """Amplitudes over 1 are not refused, since settings that were decoded through a calibration may have them."""
    if power_w > scene.power_w * _POWER_SLACK:
        hint = f"multiply their precoder by {(scene.power_w / power_w) ** 0.5:.4g}, or design them again"
        raise InputError(f"the settings radiate {power_w:.4g} W, more than the bench's {scene.power_w:.4g} W", hint)
    for array, settings in zip(scene.arrays, arrays, strict=True):
        if (settings.amplitude**2).sum(0).max() > 1 + 1e-6:
            LOG.warning("%s: reflect² + transmit² exceeds 1, which no passive cell can do", array.name)


def evaluate(bench: Bench, source: Settings | Image, objective: ObjectiveName | None = None) -> Evaluation:
    """The rates of settings exactly as given, or of an image's bytes. `objective` is for a missing precoder."""
    with one_thread():
        state = state_of(bench, source, objective)
        power_w = radiated_power(beam_gram(bench.scene, state.arrays[0]), state.precoder)
        if isinstance(source, Image):
            assert isinstance(state, Quantized)
            return Evaluation(**image_rate_fields(bench, source, state), power_w=power_w)
        _check_physical(bench.scene, source.values.arrays, power_w)
        gain = exact_channel(bench.scene, state.arrays).gain
    return Evaluation(**rate_fields(bench.scene, gain, state.precoder, bench=bench), power_w=power_w)
