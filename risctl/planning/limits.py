"""The checks before an image or a pattern is written: of every user's `limit`, and of its frequency."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from risctl.bench.model import Bench
from risctl.errors import InputError, LimitNotMet
from risctl.files.image import Image
from risctl.files.patterns import Patterns
from risctl.parsing.units import with_prefix
from risctl.planning.design import evaluate
from risctl.planning.path import MeasuredPath
from risctl.planning.responses import assumed_registers
from risctl.planning.results import Limit, limit_levels, unmet_limits
from sim.channel.model import exact_channel
from sim.channel.sight import path_gain
from sim.threads import one_thread

_OTHER_BEAM = "design the beam for this bench, which keeps its limits; or pass --ignore-limits"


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


def _check_states(bench: Bench, states: Sequence[Mapping[str, bytes]], names: Iterable[str]) -> None:
    """Refuses the first state, of some boards, that breaks a limit while the first user is served at full power.

    The other boards on that user's path are taken to be in focus, and other surfaces to be dark.
    """
    path = served_path(bench)
    assumed = assumed_registers(path, states[0])
    lit = {name: mount for name, mount in bench.mounts.items() if name in assumed or name in states[0]}
    path = replace(path, bench=replace(bench, mounts=lit))
    for state, name in zip(states, names, strict=True):
        need_limits(limits_with(path, assumed | dict(state)), name, _OTHER_BEAM)


def _check_frequency(bench: Bench, made_for_hz: Iterable[float | None], source: object) -> None:
    center_hz = bench.scene.band.center_hz
    for other_hz in (hz for hz in made_for_hz if hz and not math.isclose(hz, center_hz, rel_tol=1e-6)):
        made, here = (with_prefix(hz, "Hz") for hz in (other_hz, center_hz))
        message = f"{source} was made for the frequency {made}, and its beams point elsewhere at the bench's {here}"
        raise InputError(message, "make it again for this bench, or pass --ignore-frequency")


def check_image(bench: Bench, image: Image, ignore_limits: bool = False, ignore_frequency: bool = False) -> None:
    """Refuses an image that was made for another frequency, or that breaks a user's limit."""
    name = str(image.path or "this image")
    if not ignore_frequency:
        _check_frequency(bench, (board.center_hz for board in image.boards.values()), name)
    if ignore_limits or not bench.scene.has_limits:
        return
    if image.precoder is not None and image.boards.keys() == bench.mounts.keys():
        need_limits(evaluate(bench, image).limits, name, _OTHER_BEAM)
    else:
        _check_states(bench, [image.registers], [name])


def checked_patterns(
    patterns: Patterns, ignore_limits: bool = False, ignore_frequency: bool = False
) -> list[dict[str, bytes]]:
    """What is to be written for each pattern, after the checks that `check_image` makes of an image."""
    entries, source = patterns.registers(), patterns.path or "the codebook"
    if not ignore_frequency:
        _check_frequency(patterns.bench, patterns.made_for_hz, source)
    if patterns.bench.scene.has_limits and not ignore_limits:
        _check_states(patterns.bench, entries, (f"pattern {label} of {source}" for label in patterns.labels))
    return entries
