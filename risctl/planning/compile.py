"""From settings to register images, and back."""

import math
from collections.abc import Sequence
from dataclasses import replace

import sim.settings
from risctl.bench.model import Bench
from risctl.bench.mounts import Mount
from risctl.errors import LOG, InputError, check_option
from risctl.files.image import Image
from risctl.files.settings import Settings, array_section
from risctl.planning.design import design, evaluate, image_rate_fields, plain_settings, realised, rounded, surpassed
from risctl.planning.link import Link
from risctl.planning.results import Compiled
from risctl.progress import Progress
from sim.channel.model import exact_channel
from sim.model.hardware import Coded, Rounding
from sim.quantize.nearest import delay_shortfall
from sim.rates import ObjectiveName, at_power, radiated_power, user_rates
from sim.settings import ArraySettings

CLIPPING_HINT = "use a map with a longer delay line, or pass --allow-clipping"


def _shortfall(mount: Mount, settings: ArraySettings) -> str | None:
    """In words, if the settings need longer delays than a board has."""
    found = delay_shortfall(settings, mount.hardware)
    if found is None:
        return None
    needed, reach = math.ceil(found[0] * 1e12), found[1] * 1e12
    return f"{mount.name} needs delays up to {needed} ps, but map {mount.layout.map.name} reaches {reach:.6g} ps"


def shortfalls(bench: Bench, arrays: Sequence[ArraySettings]) -> str:
    return "; ".join(filter(None, (_shortfall(mount, arrays[mount.index]) for mount in bench.mounts.values())))


def best_effort(bench: Bench, settings: Settings, objective: ObjectiveName, rounding: Rounding) -> Compiled:
    """Quantize, clipping delays if need be; pack; and take the rates from the bytes."""
    scene, ideal = bench.scene, evaluate(bench, settings)
    result = rounded(bench, settings, objective, rounding)
    registers, undriven = {}, {}
    for array, state in zip(scene.arrays, result.arrays, strict=True):
        if isinstance(state, Coded):
            registers[array.name] = bench.mounts[array.name].layout.pack(state.codes)
        else:
            undriven[array.name] = array_section(state)
    image = replace(
        Image.of(bench, registers, aimed=True), precoder=result.precoder, ideal=undriven, objective=objective
    )
    return Compiled(**image_rate_fields(bench, image, realised(bench, image), objective), image=image, ideal=ideal)


def checked_image(
    bench: Bench, settings: Settings, objective: ObjectiveName, rounding: Rounding, allow_clipping: bool
) -> Compiled:
    """As `best_effort`, but a delay out of range is an error unless it is allowed."""
    result = best_effort(bench, settings, objective, rounding)
    if short := shortfalls(bench, settings.values.arrays):
        lost = 1 - result.sum_rate / max(result.ideal_sum_rate, 1e-300)
        cost = f"sum rate falls by {100 * lost:.1f} %, rounding included"
        if not allow_clipping:
            raise InputError(f"{bench.path}: {short}", f"{CLIPPING_HINT} ({cost})")
        LOG.warning("%s; the delays are clipped, and the %s", short, cost)
    return result


def compile_image(
    bench: Bench,
    settings: Settings | None = None,
    objective: ObjectiveName | None = None,
    rounding: Rounding | None = None,
    allow_clipping: bool = False,
    progress: Progress | None = None,
) -> Compiled:
    """Register images for `settings`, or for a new design. A delay out of range is an error unless allowed.

    Given settings are by default rounded `faithful`, which keeps their response and their precoder. A new design is
    rounded `aware`, which optimises the codes further.
    The objective is by default the one that the settings were made for, or else the bench's.
    """
    objective = bench.chosen_objective(objective, settings.objective if settings else None)
    rounding = rounding or ("faithful" if settings else "aware")
    check_option("rounding", rounding, Rounding)
    bench.need_boards()
    bench.need_free_codes("compiling", bench.boards)
    given, settings = settings, settings or design(bench, objective, progress=progress).settings
    result = checked_image(bench, settings, objective, rounding, allow_clipping)
    if given is None and (better := surpassed(bench.scene, settings, realised(bench, result.image), objective)):
        result = replace(result, ideal=better)
    return result


def decode(bench: Bench, image: Image, objective: ObjectiveName | None = None) -> Settings:
    """What the registers really do, as settings. `objective` serves an image without a precoder."""
    scene, state = bench.scene, realised(bench, image, objective)
    arrays = tuple(plain_settings(array, scene) for array in state.arrays)
    effective, precoder = exact_channel(scene, arrays), state.precoder
    if radiated_power(effective.gram, precoder) > scene.power_w:
        precoder = at_power(effective.gram, precoder, scene.power_w)
    plain = user_rates(effective.gain, precoder).sum()
    true = user_rates(Link.of(bench).modelled(state.gain), state.precoder).sum()
    if not math.isclose(plain, true, rel_tol=1e-6):
        LOG.warning(
            "settings cannot express these cells: their sum rate is %.3f, the image's %.3f; evaluate the image",
            plain,
            true,
        )
    return Settings(scene, sim.settings.Settings(arrays, precoder), bench.chosen_objective(objective, image.objective))
