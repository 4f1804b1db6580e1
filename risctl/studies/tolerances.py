"""Monte Carlo runs: the same codes on many boards that are built to some tolerances."""

import math
from dataclasses import dataclass, replace

import numpy as np

from risctl.errors import InputError
from risctl.planning.results import limit_levels
from sim.basics import Array
from sim.channel.model import beam_gram, draw_positions, exact_channel
from sim.model.bench import BenchModel
from sim.model.hardware import Coded
from sim.model.tolerances import Tolerances
from sim.quantize.rounding import Quantized, with_precoder
from sim.rates import ObjectiveName, at_power, radiated_power, user_rates
from sim.scene import Scene


@dataclass(frozen=True)
class Yield:
    """The `share` of the runs that meet a target, and its 95 % confidence `interval` (Clopper and Pearson)."""

    share: float
    interval: tuple[float, float]

    @classmethod
    def of(cls, passes: Array) -> "Yield":
        from scipy.special import betaincinv

        good, bad = int(passes.sum()), int((~passes).sum())
        low = float(betaincinv(good, bad + 1, 0.025)) if good else 0.0
        high = float(betaincinv(good + 1, bad, 0.975)) if bad else 1.0
        return cls(good / len(passes), (low, high))


def check_runs(errors: Tolerances, runs: int, seed: int) -> None:
    limits = {
        "the phase error in degrees": (math.degrees(errors.phase_rad), 0, 1e4),
        "the gain error in dB": (errors.gain_db, 0, 40),
        "the delay error in seconds": (errors.delay_s, 0, 1e-6),
        "the dead share": (errors.dead, 0, 1),
        "the share of the delay step's error": (errors.delay_step, -1, 1),
        "the share of a delay bit's error": (errors.delay_bit, 0, 1),
        "the delay lines' loss in dB": (errors.delay_loss_db, 0, 100),
        "the states' error in degrees": (math.degrees(errors.state_rad), 0, 1e4),
        "the split's phase in degrees": (math.degrees(errors.split_phase_rad), -1e4, 1e4),
        "the number of runs": (runs, 1, 1e6),
        "the seed": (seed, 0, math.inf),
    }
    for what, (value, least, most) in limits.items():
        if not least <= value <= most:
            hint = f"give {least} to {most:g}; a value may carry its unit, as in 0.2ps"
            raise InputError(f"{what} is {value:g}", hint)


def statistics(values: Array) -> dict[str, float]:
    low, median, high = np.percentile(values, [5, 50, 95]).tolist()
    return {"mean": float(values.mean()), "std": float(values.std()), "p5": low, "median": median, "p95": high}


def one_run(
    scene: Scene, real: Quantized, tolerances: Tolerances, objective: ObjectiveName | None, seed: list[int]
) -> Array:
    """Each user's rate, and its level in dBm if it has a limit, (2, K), on one bench with its users off their places.

    With an `objective`, the precoder adapts for the rates, as it would to pilots. A user with a limit sends none.
    """
    rng, arrays = np.random.default_rng(seed), list(real.arrays)
    for index, coded in enumerate(arrays):
        if isinstance(coded, Coded):
            flaws = tolerances.draw(coded.hardware, scene.arrays[index].name, scene.band.center_hz, rng)
            arrays[index] = Coded(BenchModel(scene, {}, flaws).true_board(coded.hardware, index), coded.codes)
    if scene.is_uncertain:
        scene = draw_positions(scene, 1, rng)[0]
    if objective is None:
        power_w = radiated_power(beam_gram(scene, real.arrays[0]), real.precoder)
        effective = exact_channel(scene, arrays)
        gain, precoder = effective.gain, at_power(effective.gram, real.precoder, power_w)
    else:
        free = replace(scene, users=tuple(replace(user, limit_w=None) for user in scene.users))
        adapted = with_precoder(free, arrays, objective, [real.precoder])
        gain, precoder = adapted.gain, adapted.precoder
    limits = limit_levels(scene, gain @ real.precoder)
    return np.array([user_rates(gain, precoder), [limits[u.name].level_dbm if u.limit_w else 0 for u in scene.users]])
