"""From ideal settings to codes and the precoder that goes with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sim.basics import Array
from sim.channel.model import ChannelModel, beam_gram, exact_channel, search_channel, working_scene
from sim.model.hardware import Coded, Hardware, Rounding
from sim.optimise.precoder import expected_rates, quick_precoder, solve_precoder
from sim.quantize.aware import round_aware
from sim.quantize.faithful import chain_turns, round_faithful
from sim.quantize.nearest import round_nearest, shifted_into_range
from sim.quantize.nulls import held
from sim.quantize.polish import Arrays
from sim.rates import Objective, ObjectiveName, at_power, radiated_power, user_rates
from sim.scene import Scene
from sim.settings import ArraySettings, Response, Settings, weights_at
from sim.threads import one_thread

_HOPELESS = 0.95
"""The nearest codes get no full precoder if a quick one leaves them under this share of the aware codes."""
_LIMITED_SUBCARRIERS = 64
_FAITHFUL_POINTS = 16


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


def carried_precoder(scene: Scene, given: Settings, arrays: Sequence[Response]) -> Array:
    """The given precoder for other arrays. It radiates the same power, and undoes what turns a chain as a whole."""
    turns = chain_turns(given.arrays[0], arrays[0], scene.band.frequencies_hz)
    power_w = radiated_power(beam_gram(scene, given.arrays[0]), given.precoder)
    return at_power(beam_gram(scene, arrays[0]), given.precoder / turns[:, :, None], power_w)


def _rough_value(channel: ChannelModel, arrays: Arrays, objective: Objective) -> float:
    effective = channel.effective(weights_at(arrays, channel.frequencies_hz))
    return objective.value(user_rates(effective.gain, quick_precoder(effective, objective, channel.power_w)))


def quantize(
    scene: Scene,
    ideal: Settings,
    boards: dict[int, Hardware],
    objective: ObjectiveName = "sum-rate",
    rounding: Rounding = "aware",
) -> Quantized:
    """`boards` is keyed by the array's index. Delays that do not fit are clipped: check `delay_shortfall` first."""
    center_hz, goal = scene.band.center_hz, Objective.of(scene, objective)
    arrays = [shifted_into_range(a, boards[i], center_hz) if i in boards else a for i, a in enumerate(ideal.arrays)]

    def merit(result: Quantized) -> tuple[float, float]:
        rates = expected_rates(scene, result.arrays, goal, result.rates)
        return goal.rank(result.gain @ result.precoder)[0], goal.value(rates)

    def whole(coded: Mapping[int, Coded]) -> Arrays:
        return [coded.get(index, array) for index, array in enumerate(arrays)]

    with one_thread():
        if rounding == "faithful":
            points_hz = scene.band.spanned(min(scene.band.subcarriers, _FAITHFUL_POINTS))
            real = whole({i: round_faithful(arrays[i], board, points_hz, center_hz) for i, board in boards.items()})
            return Quantized(tuple(real), carried_precoder(scene, ideal, real), exact_channel(scene, real).gain)
        choices = [whole({i: round_nearest(arrays[i], board, center_hz) for i, board in boards.items()})]
        if rounding == "aware":
            channel = search_channel(scene, goal.is_fair)
            choices.append(whole(round_aware(channel, arrays, boards, goal)))
            if goal.limits is not None:
                channel = ChannelModel(working_scene(scene, _LIMITED_SUBCARRIERS))
                choices += [held(channel, start, goal) for start in choices]
            elif _rough_value(channel, choices[0], goal) < _HOPELESS * _rough_value(channel, choices[1], goal):
                del choices[0]
    return max((with_precoder(scene, choice, objective, [ideal.precoder]) for choice in choices), key=merit)


def quick_value(
    scene: Scene, arrays: Arrays, precoder: Array, boards: dict[int, Hardware], objective: ObjectiveName
) -> float:
    """About the objective that `quantize` reaches, and rather less: for comparing many boards."""
    goal = replace(Objective.of(scene, objective), limits=None)
    arrays = [
        shifted_into_range(a, boards[i], scene.band.center_hz) if i in boards and isinstance(a, ArraySettings) else a
        for i, a in enumerate(arrays)
    ]
    with one_thread():
        coded = round_aware(search_channel(scene, goal.is_fair), arrays, boards, goal, quick=True)
        effective = exact_channel(scene, arrays := [coded.get(index, array) for index, array in enumerate(arrays)])
        precoder = solve_precoder(effective, goal, scene.power_w, [precoder])
        return goal.value(expected_rates(scene, arrays, goal, user_rates(effective.gain, precoder)))
