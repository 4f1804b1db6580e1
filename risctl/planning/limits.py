"""The one check that a state of the boards keeps every user under its `limit`."""

import math
from collections.abc import Mapping

from risctl.bench.model import Bench
from risctl.errors import LimitNotMet
from risctl.files.image import Image
from risctl.planning.design import evaluate
from risctl.planning.path import MeasuredPath
from risctl.planning.responses import assumed_registers
from risctl.planning.results import Limit, limit_levels, unmet_limits
from sim.channel.model import exact_channel
from sim.channel.sight import path_gain
from sim.threads import one_thread


def served_path(bench: Bench) -> MeasuredPath:
    """The way from the instrument's chain to the first user who is served."""
    user = next(k for k, one in enumerate(bench.scene.users) if one.weight)
    return MeasuredPath(bench, bench.instrument.chain, int(path_gain(bench.scene)[:, user].argmax()), user)


def limits_with(path: MeasuredPath, registers: Mapping[str, bytes]) -> dict[str, Limit]:
    """The levels while all power goes to a path's chain. They are not known for registers that hold no codes."""
    scene = path.bench.scene
    if (arrays := path.responses(registers)) is None:
        return {}
    with one_thread():
        gain = exact_channel(scene, arrays).gain
    return limit_levels(scene, gain[:, :, [path.chain]] * math.sqrt(scene.power_w / scene.band.subcarriers))


def need_limits(limits: Mapping[str, Limit], state: str, hint: str) -> None:
    """Refuses a `state`, which is given in words, whose levels break a limit."""
    if unmet := unmet_limits(limits):
        raise LimitNotMet(f"with {state}, {unmet}; no board keeps that", hint)


def check_image(bench: Bench, image: Image) -> None:
    """An image that lacks its precoder, or some boards, is taken to serve the first user at full power."""
    if not bench.scene.has_limits:
        return
    if image.precoder is not None and image.boards.keys() == bench.mounts.keys():
        limits = evaluate(bench, image).limits
    else:
        path = served_path(bench)
        limits = limits_with(path, assumed_registers(path, image.boards) | image.registers)
    hint = "design the beam for this bench, which keeps its limits; or push with --ignore-limits"
    need_limits(limits, str(image.path or "this image"), hint)
