"""The numbers behind the paper's Figs. 2, 4 and 7 to 11."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from risctl.progress import Progress
from risctl.report.plots import Curves
from risctl.studies.engine import run_tasks
from sim.analysis.pattern import surface_gain
from sim.basics import Array, unit
from sim.channel.model import ChannelModel, analog_beams
from sim.optimise.algorithm1 import algorithm1, algorithm1_on_estimates
from sim.optimise.focus import focus_bs, focus_surface, paper_plan
from sim.rates import user_rates
from sim.scene import Band, Scene
from sim.settings import Settings, weights_at
from sim.threads import one_thread

FULL, SUB, CONVENTIONAL, NO_DELAYS = SCHEMES = (
    "fully connected",
    "sub-connected",
    "conventional surface",
    "no delays anywhere",
)
_RATE = "sum rate (bit/s/Hz)"
_BANDWIDTHS_GHZ = (1, 2.5, 5, 7.5, 10, 12.5, 15, 17.5, 20)
_POWERS_W = (1, 2.5, 5, 10, 15, 20, 25, 30)
_ERRORS = (0, 0.05, 0.1, 0.15, 0.2, 0.3)
_ANGLES_DEG = (0, 0.5, 1, 2, 3, 5)
_ITERATIONS = 25
BY_ENTRY, BY_NORM, BY_ANGLE = "δ scales each entry", "δ scales the norm", "error of angle"


def _divided(scene: Scene, blocks: tuple[int, int] | None) -> Scene:
    return replace(scene, surfaces=tuple(replace(s, subsurfaces=blocks) for s in scene.surfaces))


def _scheme(scene: Scene, name: str) -> Scene:
    if name == NO_DELAYS:
        scene = replace(scene, bs=replace(scene.bs, delays_per_chain=None))
    return _divided(scene, {FULL: scene.surfaces[0].elements, SUB: scene.surfaces[0].subsurfaces}.get(name))


def _gain(scene: Scene, bandwidth_hz: float, blocks: tuple[int, int] | None) -> Array:
    """A 16 × 16 surface over 128 subcarriers, toward the first user; sub-surfaces sum their signals, as in eq. (11)."""
    surface = replace(
        scene.surfaces[0], elements=(16, 16), subsurfaces=blocks, feed="combined" if blocks else "element"
    )
    scene = replace(scene, band=Band(scene.band.center_hz, bandwidth_hz, 128), surfaces=(surface,))
    return surface_gain(scene, 0, focus_surface(scene, 0, (0,)), 0)


def _misplaced(scene: Scene, error_deg: float, rng: np.random.Generator) -> Scene:
    """Each user where it seems to be if its azimuth and elevation from the nearest surface each err by this rms."""
    shifts = []
    for user in scene.users:
        ray = min((np.subtract(user.position_m, s.position_m) for s in scene.surfaces), key=np.linalg.norm)
        step = rng.normal(0, np.radians(error_deg), 3)
        shifts.append(unit(unit(ray) + step - unit(ray) * (step @ unit(ray))) * np.linalg.norm(ray) - ray)
    return scene.with_users_moved(np.array(shifts))


def _scored(channel: ChannelModel, settings: Settings) -> float:
    gain = channel.effective(weights_at(settings.arrays, channel.frequencies_hz)).gain
    return float(user_rates(gain, settings.precoder).sum())


def _true_rate(scene: Scene) -> float:
    with one_thread():
        return _scored(channel := ChannelModel(scene), algorithm1(channel)[0])


def _rates_on_estimates(scene: Scene, reading: str, error: float, seed: int, count: int) -> list[float]:
    """Algorithm 1 on `count` estimates, each scored on the truth.

    In eq. (62), each entry of the cascaded channel ħ from the antennas through one surface to one user gets an
    independent error of variance δ·|ħ|². That may be the entry's size or the vector's norm. The text blames angles.
    """
    if not error:
        return [_true_rate(scene)] * count
    channel, rngs = ChannelModel(scene), [np.random.default_rng((seed, n)) for n in range(count)]
    variance = error * (scene.bs.antennas if reading == BY_NORM else 1)
    beams = analog_beams(scene, focus_bs(scene, paper_plan(scene).aims).weights(channel.frequencies_hz))

    def estimate(rng: np.random.Generator, feeds: Array) -> Array:
        shape = (len(feeds), len(scene.users), feeds.shape[2], 2 * scene.bs.antennas)
        return np.asarray(feeds + rng.normal(0, np.sqrt(variance / 2), shape).view(complex) @ beams.mT[:, None])

    with one_thread():
        if reading == BY_ANGLE:
            seemed = (ChannelModel(_misplaced(scene, error, rng)) for rng in rngs)
            designs = [algorithm1(one)[0] for one in seemed]
        else:
            designs = algorithm1_on_estimates(channel, (partial(estimate, rng) for rng in rngs))
        return [_scored(channel, settings) for settings in designs]


def _by_scheme(scene: Scene, values: tuple[float, ...], change: Callable[[Scene, float], Scene]) -> dict[str, Array]:
    return {name: np.array([_true_rate(change(_scheme(scene, name), value)) for value in values]) for name in SCHEMES}


@dataclass(frozen=True)
class _Estimated:
    """A figure of rates against the error of an estimate. `lines` has each line's scene and reading, by its name."""

    title: str
    x_label: str
    errors: tuple[float, ...]
    lines: dict[str, tuple[Scene, str]]

    @classmethod
    def by_scheme(cls, scene: Scene) -> "_Estimated":
        lines = {name: (_scheme(scene, name), BY_NORM) for name in SCHEMES}
        return cls(f"Imperfect channel knowledge, if {BY_NORM}", "channel error δ", _ERRORS, lines)


@dataclass(frozen=True)
class Draws:
    """How the estimates of Fig. 11 are drawn."""

    count: int
    seed: int
    jobs: int | None
    progress: Progress | None

    def curves(self, wanted: dict[str, _Estimated]) -> dict[str, Curves]:
        """A point that several figures show is computed once."""
        cases = dict.fromkeys((*line, e) for one in wanted.values() for line in one.lines.values() for e in one.errors)
        tasks = {str(number): (*case, self.seed, self.count) for number, case in enumerate(cases)}
        drawn = dict(zip(cases, run_tasks(_rates_on_estimates, tasks, self.jobs, progress=self.progress), strict=True))
        found, factor = {}, stdtrit(self.count - 1, 0.975) / np.sqrt(self.count)
        for number, one in wanted.items():
            rates = {name: np.array([drawn[*line, error] for error in one.errors]) for name, line in one.lines.items()}
            means = {name: values.mean(1) for name, values in rates.items()}
            margins = {name: factor * values.std(1, ddof=1) for name, values in rates.items()}
            found[number] = Curves(one.title, one.x_label, _RATE, np.array(one.errors), means, margins)
        return found


def _comparisons(scene: Scene) -> dict[str, Curves]:
    """The figures that compare the four schemes' rates."""
    with one_thread():
        histories = {
            name: np.array(algorithm1(ChannelModel(_scheme(scene, name)), "fast", _ITERATIONS, 0)[1])
            for name in SCHEMES
        }
    blocks = ((1, 1), (1, 2), (2, 2), (2, 4), (4, 4), (4, 8), (8, 8))
    by_delays = {name: np.full(len(blocks), _true_rate(_scheme(scene, name))) for name in SCHEMES[:3]}
    by_delays[SUB] = np.array([_true_rate(_divided(scene, b)) for b in blocks])
    by_power = _by_scheme(scene, _POWERS_W, lambda s, power_w: replace(s, power_w=power_w))
    return {
        "7": Curves("Convergence", "iteration", _RATE, np.arange(_ITERATIONS + 1), histories),
        "8": Curves(
            "Delays at the surfaces", "delays for each side of a surface", _RATE, np.prod(blocks, axis=1), by_delays
        ),
        "10": Curves("Power", "power (W)", _RATE, np.array(_POWERS_W), by_power),
    }


def figures(scene: Scene, large: Scene, draws: Draws) -> dict[str, Curves]:
    """By the paper's figure number. On its own bench three schemes overlap, so `large` repeats the comparisons."""
    axes = ("subcarrier", "normalised array gain", np.arange(1, 129))
    split = {f"{b} GHz": _gain(scene, b * 1e9, None) for b in (1, 5, 10, 20)}
    structures = {FULL: (16, 16), SUB: (4, 4), CONVENTIONAL: None}
    by_band = _by_scheme(scene, _BANDWIDTHS_GHZ, lambda s, b: replace(s, band=replace(s.band, bandwidth_hz=b * 1e9)))
    full = _scheme(scene, FULL)
    found = {
        "2": Curves("Beam split of a conventional surface", *axes, split),
        "4": Curves("Array gain by structure", *axes, {name: _gain(scene, 10e9, b) for name, b in structures.items()}),
        "9": Curves("Bandwidth", "bandwidth (GHz)", _RATE, np.array(_BANDWIDTHS_GHZ), by_band),
    }
    large, readings = large.thinned(8), {reading: (full, reading) for reading in (BY_ENTRY, BY_NORM)}
    found |= _comparisons(scene) | {f"{number}-large": curves for number, curves in _comparisons(large).items()}
    estimated = {
        "11-large": _Estimated.by_scheme(large),
        "11": _Estimated.by_scheme(scene),
        "11-readings": _Estimated("Two readings of the channel error", "channel error δ", _ERRORS, readings),
        "11-angle": _Estimated("An error of angle", "rms error (°)", _ANGLES_DEG, {BY_ANGLE: (full, BY_ANGLE)}),
    }
    return found | draws.curves(estimated)
