"""Ideal settings, and the rates of any settings or image."""

import time
import typing
from typing import Any

import numpy as np

from risctl.errors import LOG, InputError, check_choice
from risctl.files.bench import Bench
from risctl.files.image import Image
from risctl.files.settings import Settings, parse_array, precoder_shape
from risctl.results import Design, Evaluation
from sim.boards.hardware import Coded
from sim.boards.quantize import Quantized, with_precoder
from sim.channel import exact_link
from sim.optimise import Method, Solver
from sim.rates import ObjectiveName, radiated_power, user_rates
from sim.scene import Array, Scene
from sim.settings import ArraySettings
from sim.threads import one_thread

_STARVED = 1e-4


def check_option(what: str, word: str, literal: Any) -> None:
    check_choice(what, word, typing.get_args(literal))


def check_design(objective: ObjectiveName, method: Method) -> None:
    check_option("objective", objective, ObjectiveName)
    check_option("method", method, Method)
    if method == "paper" and objective != "sum-rate":
        raise InputError(
            f"the paper's method cannot optimise {objective}: Algorithm 1 knows only the sum rate",
            "use --method joint",
        )


def _why_unserved(scene: Scene, user: int, objective: ObjectiveName | None) -> str:
    if not scene.users[user].weight:
        return "its weight is 0"
    if not scene.reach[:, user].any():
        return "no board radiates toward its side"
    if objective == "sum-rate":
        return "the sum rate is highest with all power on other users; --objective max-min serves everyone"
    return "no stream reaches it with these settings"


def summarise(
    scene: Scene, rates: Array, objective: ObjectiveName | None = None
) -> tuple[float, dict[str, float], dict[str, str]]:
    """The fields of `Rates`."""
    starved = np.flatnonzero(rates <= _STARVED * rates.max())
    unserved = {scene.users[k].name: _why_unserved(scene, int(k), objective) for k in starved}
    return (
        float(rates.sum()),
        {user.name: float(rate) for user, rate in zip(scene.users, rates, strict=True)},
        unserved,
    )


def design(
    bench: Bench, objective: ObjectiveName = "sum-rate", method: Method = "joint", solver: Solver = "fast"
) -> Design:
    """Ideal, unquantized settings. `solver` is what Algorithm 1 uses, on its own or as the floor for `joint`."""
    check_design(objective, method)
    check_option("solver", solver, Solver)
    import sim.optimise.design  # with SciPy, which `evaluate` does not need

    start = time.perf_counter()
    found = sim.optimise.design.design(bench.scene, objective, method, solver)
    settings = Settings(bench.scene, found.settings)
    return Design(
        *summarise(bench.scene, found.rates, objective),
        settings,
        found.iterations,
        time.perf_counter() - start,
    )


def realised(bench: Bench, image: Image, objective: ObjectiveName = "sum-rate") -> Quantized:
    """What an image's bytes do. An array without a board, and the precoder, are optimised if the image lacks them."""
    check_option("objective", objective, ObjectiveName)
    image.for_bench(bench)
    scene, precoder = bench.scene, image.precoder
    known: dict[str, Coded | ArraySettings] = {name: image.coded(bench, name) for name in bench.mounts}
    for name, coded in known.items():
        if isinstance(coded, Coded) and (coded.excess > 1 + 1e-9).any():
            LOG.warning(
                "%s asks for more energy than a passive cell has; it counts as scaled down to that",
                image.where(name),
            )
    for array in (a for a in scene.arrays if a.name in image.ideal and a.name not in known):
        known[array.name] = parse_array(image.ideal[array.name], f"{image.path}: ideal.{array.name}", array.grid)
    designed = None if len(known) == len(scene.arrays) else design(bench, objective).settings.values.arrays
    arrays = tuple(
        known[a.name] if designed is None or a.name in known else designed[i] for i, a in enumerate(scene.arrays)
    )
    if precoder is not None and precoder.shape != precoder_shape(scene):
        LOG.warning("%s: its precoder is for other users or subcarriers, so a new one is solved", image.path)
        precoder = None
    if precoder is None or designed is not None:
        return with_precoder(scene, arrays, objective)
    return Quantized(arrays, precoder, user_rates(exact_link(scene, arrays).gain, precoder))


def _warn_if_unphysical(scene: Scene, arrays: tuple[ArraySettings, ...], power_w: float) -> None:
    if power_w > scene.power_w * (1 + 1e-6):
        LOG.warning("the settings radiate %.6g W, more than the bench's %.6g W", power_w, scene.power_w)
    for array, settings in zip(scene.arrays, arrays, strict=True):
        if (settings.amplitude**2).sum(0).max() > 1 + 1e-6:
            LOG.warning("%s: reflect² + transmit² exceeds 1, which no passive cell can do", array.name)
        if settings.amplitude.min() < 0 or settings.delay_s.min() < 0:
            LOG.warning("%s has a negative amplitude or delay", array.name)


def evaluate(bench: Bench, source: Settings | Image, objective: ObjectiveName = "sum-rate") -> Evaluation:
    """The rates of settings exactly as given, or of an image's bytes. `objective` is for a missing precoder."""
    with one_thread():
        state = realised(bench, source, objective) if isinstance(source, Image) else source.for_bench(bench)
        link = exact_link(bench.scene, state.arrays)
    power_w = radiated_power(link.gram, state.precoder)
    if isinstance(source, Settings):
        _warn_if_unphysical(bench.scene, source.values.arrays, power_w)
    return Evaluation(*summarise(bench.scene, user_rates(link.gain, state.precoder)), power_w)
