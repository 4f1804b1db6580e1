"""From settings to register images, and back."""

import math
from collections.abc import Sequence
from dataclasses import replace

import sim.settings
from risctl.errors import LOG, InputError
from risctl.files.bench import Bench, Mount
from risctl.files.image import Image
from risctl.files.settings import Settings, array_section
from risctl.results import Compiled
from risctl.workflows.design import check_option, design, evaluate, realised, summarise
from sim.boards.hardware import Coded, Rounding
from sim.boards.nearest import delay_shortfall
from sim.boards.quantize import quantize
from sim.channel import exact_link
from sim.rates import ObjectiveName, at_power, radiated_power, user_rates
from sim.settings import ArraySettings

CLIPPING_HINT = "use a map with a longer delay line, or pass --allow-clipping"


def shortfall(mount: Mount, settings: ArraySettings) -> str | None:
    """In words, if the settings need longer delays than a board has."""
    found = delay_shortfall(settings, mount.hardware)
    if found is None:
        return None
    needed, reach = math.ceil(found[0] * 1e12), found[1] * 1e12
    return f"{mount.name} needs delays up to {needed} ps, but map {mount.layout.map.name} reaches {reach:.6g} ps"


def shortfalls(bench: Bench, arrays: Sequence[ArraySettings]) -> str:
    return "; ".join(filter(None, (shortfall(mount, arrays[mount.index]) for mount in bench.mounts.values())))


def best_effort(bench: Bench, settings: Settings, objective: ObjectiveName, rounding: Rounding) -> Compiled:
    """Quantize, clipping delays if need be; pack; and take the rates from the bytes."""
    scene, ideal = bench.scene, evaluate(bench, settings)
    boards = {mount.index: bench.hardware(name) for name, mount in bench.mounts.items()}
    result = quantize(scene, settings.values, boards, objective, rounding)
    registers, undriven = {}, {}
    for array, state in zip(scene.arrays, result.arrays, strict=True):
        if isinstance(state, Coded):
            registers[array.name] = bench.mounts[array.name].layout.pack(state.codes)
        else:
            undriven[array.name] = array_section(state)
    image = replace(Image.of(bench, registers), precoder=result.precoder, ideal=undriven)
    return Compiled(*summarise(scene, realised(bench, image).rates, objective), image, ideal)


def compile_image(
    bench: Bench,
    settings: Settings | None = None,
    objective: ObjectiveName = "sum-rate",
    rounding: Rounding = "aware",
    allow_clipping: bool = False,
) -> Compiled:
    """Register images for `settings`, or for a new design. A delay out of range is an error unless allowed."""
    check_option("objective", objective, ObjectiveName)
    check_option("rounding", rounding, Rounding)
    bench.need_boards()
    settings = settings or design(bench, objective).settings
    result = best_effort(bench, settings, objective, rounding)
    if short := shortfalls(bench, settings.values.arrays):
        lost = 1 - result.sum_rate / max(result.ideal_sum_rate, 1e-300)
        cost = f"sum rate falls by {100 * lost:.1f} %, rounding included"
        if not allow_clipping:
            raise InputError(f"{bench.path}: {short}", f"{CLIPPING_HINT} ({cost})")
        LOG.warning("%s; the delays are clipped, and the %s", short, cost)
    return result


def decode(bench: Bench, image: Image, objective: ObjectiveName = "sum-rate") -> Settings:
    """What the registers really do, as settings. `objective` serves an image without a precoder."""
    scene, state = bench.scene, realised(bench, image, objective)
    arrays = tuple(a.settings(scene.band.center_hz) if isinstance(a, Coded) else a for a in state.arrays)
    link, precoder = exact_link(scene, arrays), state.precoder
    if radiated_power(link.gram, precoder) > scene.power_w:
        precoder = at_power(link.gram, precoder, scene.power_w)
    plain, true = user_rates(link.gain, precoder).sum(), state.rates.sum()
    if not math.isclose(plain, true, rel_tol=1e-6):
        LOG.warning(
            "settings cannot express these cells: their sum rate is %.3f, the image's %.3f; evaluate the image",
            plain,
            true,
        )
    return Settings(scene, sim.settings.Settings(arrays, precoder))
