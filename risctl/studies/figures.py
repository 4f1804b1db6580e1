"""The numbers behind the paper's Figs. 2, 4 and 7 to 11."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from risctl.progress import Progress
from risctl.report.plots import Curves
from risctl.studies.engine import run_tasks
from sim.analysis.pattern import surface_gain
from sim.basics import Array, unit
from sim.channel.model import ChannelModel, analog_beams
from sim.optimise.algorithm1 import algorithm1
from sim.optimise.assign import paper_plan
from sim.optimise.focus import focus_bs, focus_surface
from sim.rates import user_rates
from sim.scene import Band, Scene
from sim.settings import weights_at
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


def _true_rate(scene: Scene, reading: str = "", error: float = 0.0, seed: tuple[int, ...] = ()) -> float:
    """Algorithm 1 on an estimate, scored on the truth.

    In eq. (62), each entry of the cascaded channel ħ from the antennas through one surface to one user gets an
    independent error of variance δ·|ħ|². That may be the entry's size or the vector's norm. The text blames angles.
    """
    channel, rng = ChannelModel(scene), np.random.default_rng(seed)
    variance = error * (scene.bs.antennas if reading == BY_NORM else 1)

    def distort(feeds: Array) -> Array:
        beams = analog_beams(scene, focus_bs(scene, paper_plan(scene).aims).weights(channel.frequencies_hz))
        shape = (len(feeds), len(scene.users), feeds.shape[2], 2 * scene.bs.antennas)
        return np.asarray(feeds + rng.normal(0, np.sqrt(variance / 2), shape).view(complex) @ beams.mT[:, None])

    with one_thread():
        if reading == BY_ANGLE:
            settings, _ = algorithm1(ChannelModel(_misplaced(scene, error, rng)))
        else:
            settings, _ = algorithm1(channel, distort=distort if error else None)
    gain = channel.effective(weights_at(settings.arrays, channel.frequencies_hz)).gain
    return float(user_rates(gain, settings.precoder).sum())


def _by_scheme(scene: Scene, values: tuple[float, ...], change: Callable[[Scene, float], Scene]) -> dict[str, Array]:
    return {name: np.array([_true_rate(change(_scheme(scene, name), value)) for value in values]) for name in SCHEMES}


@dataclass(frozen=True)
class Draws:
    """How the estimates of Fig. 11 are drawn."""

    count: int
    seed: int
    jobs: int | None
    progress: Progress | None

    def curves(
        self, title: str, x_label: str, errors: tuple[float, ...], lines: dict[str, tuple[Scene, str]]
    ) -> Curves:
        """A line for each scene and reading, by its name."""
        tasks = {
            f"{name} {error} {n}": (scene, reading, error, (self.seed, n))
            for name, (scene, reading) in lines.items()
            for error in errors
            for n in range(self.count)
        }
        rates = np.reshape(
            run_tasks(_true_rate, tasks, self.jobs, progress=self.progress), (len(lines), len(errors), -1)
        )
        margins = stdtrit(self.count - 1, 0.975) * rates.std(-1, ddof=1) / np.sqrt(self.count)
        means = dict(zip(lines, rates.mean(-1), strict=True))
        return Curves(title, x_label, _RATE, np.array(errors), means, dict(zip(lines, margins, strict=True)))


def _comparisons(scene: Scene, draws: Draws) -> dict[str, Curves]:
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
    schemes = {name: (_scheme(scene, name), BY_NORM) for name in SCHEMES}
    return {
        "7": Curves("Convergence", "iteration", _RATE, np.arange(_ITERATIONS + 1), histories),
        "8": Curves(
            "Delays at the surfaces", "delays for each side of a surface", _RATE, np.prod(blocks, axis=1), by_delays
        ),
        "10": Curves("Power", "power (W)", _RATE, np.array(_POWERS_W), by_power),
        "11": draws.curves(f"Imperfect channel knowledge, if {BY_NORM}", "channel error δ", _ERRORS, schemes),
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
        "11-readings": draws.curves(
            "Two readings of the channel error", "channel error δ", _ERRORS, {r: (full, r) for r in (BY_ENTRY, BY_NORM)}
        ),
        "11-angle": draws.curves("An error of angle", "rms error (°)", _ANGLES_DEG, {BY_ANGLE: (full, BY_ANGLE)}),
    }
    found |= _comparisons(scene, draws)
    return found | {f"{name}-large": curves for name, curves in _comparisons(large.thinned(8), draws).items()}
