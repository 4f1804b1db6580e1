"""From ideal settings to codes and the precoder that goes with them."""

from collections.abc import Sequence
from dataclasses import dataclass

from sim.basics import Array
from sim.channel.model import exact_channel, search_channel
from sim.optimise.precoder import expected_rates, solve_precoder
from sim.quantize.aware import round_aware
from sim.quantize.hardware import Coded, Hardware, Rounding
from sim.quantize.nearest import round_nearest, shifted_into_range
from sim.rates import Objective, ObjectiveName, user_rates
from sim.scene import Scene
from sim.settings import ArraySettings, Settings
from sim.threads import one_thread


@dataclass(frozen=True, eq=False)
class Quantized:
    """Each array's codes (or its ideal settings, if it has no board), the precoder, and the effective gain."""

    arrays: tuple[Coded | ArraySettings, ...]
    precoder: Array
    gain: Array

    @property
    def rates(self) -> Array:
        return user_rates(self.gain, self.precoder)


def with_precoder(
    scene: Scene,
    arrays: Sequence[Coded | ArraySettings],
    objective: ObjectiveName,
    starts: Sequence[Array] = (),
) -> Quantized:
    """Solve the precoder for what the arrays really do."""
    with one_thread():
        effective = exact_channel(scene, arrays)
        precoder = solve_precoder(effective, Objective.of(scene, objective), scene.power_w, starts)
    return Quantized(tuple(arrays), precoder, effective.gain)


def quantize(
    scene: Scene,
    ideal: Settings,
    boards: dict[int, Hardware],
    objective: ObjectiveName = "sum-rate",
    rounding: Rounding = "aware",
    rounds: int = 12,
) -> Quantized:
    """`boards` is keyed by the array's index. Delays that do not fit are clipped: check `delay_shortfall` first."""
    center_hz, goal = scene.band.center_hz, Objective.of(scene, objective)
    arrays = [shifted_into_range(a, boards[i], center_hz) if i in boards else a for i, a in enumerate(ideal.arrays)]
    with one_thread():
        choices = [{i: round_nearest(arrays[i], board, center_hz) for i, board in boards.items()}]
        if rounding == "aware":
            choices.append(round_aware(search_channel(scene, goal.is_fair), arrays, boards, goal, rounds))
    found = [
        with_precoder(scene, [coded.get(i, a) for i, a in enumerate(arrays)], objective, [ideal.precoder])
        for coded in choices
    ]
    return max(found, key=lambda result: goal.value(expected_rates(scene, result.arrays, goal, result.rates)))
