"""The numbers behind the paper's Figs. 2, 4 and 7 to 11."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from risctl.progress import Progress
from risctl.report.plots import Curves
from risctl.studies.engine import run_tasks
from sim.analysis.pattern import surface_gain
from sim.basics import Array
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
_ITERATIONS = 25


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


def _true_rate(scene: Scene, error: float = 0.0, seed: tuple[int, ...] = ()) -> float:
    """Algorithm 1 on an estimate, scored on the truth.

    Each entry of the cascaded channel ħ, from the antennas through one surface to one user, gets an
    independent error of variance `error`·‖ħ‖²: eq. (62), with |ħ| read as the vector's norm.
    """
    channel = ChannelModel(scene)

    def distort(feeds: Array) -> Array:
        beams = analog_beams(scene, focus_bs(scene, paper_plan(scene).aims).weights(channel.frequencies_hz))
        shape = (len(feeds), len(scene.users), feeds.shape[2], 2 * scene.bs.antennas)
        noise = np.random.default_rng(seed).normal(0, np.sqrt(error * scene.bs.antennas / 2), shape).view(complex)
        return np.asarray(feeds + noise @ beams.mT[:, None])

    with one_thread():
        settings, _ = algorithm1(channel, distort=distort if error else None)
    return float(
        user_rates(channel.effective(weights_at(settings.arrays, channel.frequencies_hz)).gain, settings.precoder).sum()
    )


def _by_scheme(scene: Scene, values: tuple[float, ...], change: Callable[[Scene, float], Scene]) -> dict[str, Array]:
    return {name: np.array([_true_rate(change(_scheme(scene, name), value)) for value in values]) for name in SCHEMES}


def _imperfect(scene: Scene, draws: int, seed: int, jobs: int | None, progress: Progress | None) -> Curves:
    tasks = {
        f"{name} {error} {n}": (_scheme(scene, name), error, (seed, n))
        for name in SCHEMES
        for error in _ERRORS
        for n in range(draws)
    }
    rates = np.reshape(run_tasks(_true_rate, tasks, jobs, progress=progress), (len(SCHEMES), len(_ERRORS), draws))
    margins = stdtrit(draws - 1, 0.975) * rates.std(-1, ddof=1) / np.sqrt(draws)
    lines = dict(zip(SCHEMES, rates.mean(-1), strict=True))
    return Curves(
        "Imperfect channel knowledge",
        "channel error δ",
        _RATE,
        np.array(_ERRORS),
        lines,
        dict(zip(SCHEMES, margins, strict=True)),
    )


def figures(scene: Scene, draws: int, seed: int, jobs: int | None, progress: Progress | None) -> dict[int, Curves]:
    """By the paper's figure number."""
    found = {11: _imperfect(scene, draws, seed, jobs, progress)}
    axes = ("subcarrier", "normalised array gain", np.arange(1, 129))
    found[2] = Curves(
        "Beam split of a conventional surface",
        *axes,
        {f"{b} GHz": _gain(scene, b * 1e9, None) for b in (1, 5, 10, 20)},
    )
    structures = {FULL: (16, 16), SUB: (4, 4), CONVENTIONAL: None}
    found[4] = Curves(
        "Array gain by structure",
        *axes,
        {name: _gain(scene, 10e9, blocks) for name, blocks in structures.items()},
    )
    with one_thread():
        histories = {
            name: np.array(algorithm1(ChannelModel(_scheme(scene, name)), "fast", _ITERATIONS, 0)[1])
            for name in SCHEMES
        }
    found[7] = Curves("Convergence", "iteration", _RATE, np.arange(_ITERATIONS + 1), histories)
    blocks = ((1, 1), (1, 2), (2, 2), (2, 4), (4, 4), (4, 8), (8, 8))
    lines = {
        name: np.array([_true_rate(_divided(scene, b) if name == SUB else _scheme(scene, name)) for b in blocks])
        for name in SCHEMES[:3]
    }
    found[8] = Curves(
        "Delays at the surfaces", "delays for each side of a surface", _RATE, np.prod(blocks, axis=1), lines
    )
    lines = _by_scheme(scene, _BANDWIDTHS_GHZ, lambda s, b: replace(s, band=replace(s.band, bandwidth_hz=b * 1e9)))
    found[9] = Curves("Bandwidth", "bandwidth (GHz)", _RATE, np.array(_BANDWIDTHS_GHZ), lines)
    found[10] = Curves(
        "Power",
        "power (W)",
        _RATE,
        np.array(_POWERS_W),
        _by_scheme(scene, _POWERS_W, lambda s, p: replace(s, power_w=p)),
    )
    return dict(sorted(found.items()))
