"""Leaps: every element and delay line of a surface takes at once the setting that the objective pulls it toward.

A gradient stops short where a leap does not. A symmetric beam is a saddle: where the band's edges want an element
reversed, its phase has no slope at all. And a line that serves several users has a peak at many delays.
"""

import math
from dataclasses import replace

import numpy as np

from sim.basics import Array, phasor, squared
from sim.optimise.joint import longest_delay_s
from sim.scene import Scene, Surface
from sim.settings import ArraySettings, delay_factor

_DELAYS_PER_TURN = 12
"""Delays tried for each turn of phase from edge to edge of the band. The nearest is then at most 8° off at an edge."""


def _with_weights(surface: Surface, array: ArraySettings, wanted: Array) -> ArraySettings:
    """The phases and amplitudes that agree best with the weights (2, N) wanted before the delay lines.

    Elements that share a control follow the sum of what they want, in which the strong ones have more say.
    """
    wanted = surface.ties["phase"].mean(wanted) if "phase" in surface.ties else wanted
    size = surface.ties["split"].mean(np.abs(wanted)) if "split" in surface.ties else np.abs(wanted)
    size = np.where(size.any(0), size, array.amplitude)
    phase_rad = np.angle(wanted) - (0 if array.grid.combined else array.phase1_rad)
    amplitude = size / np.maximum(np.linalg.norm(size, axis=0), 1e-300)
    return replace(array, amplitude=amplitude, phase2_rad=phase_rad % (2 * np.pi))


def tied(surface: Surface, array: ArraySettings) -> ArraySettings:
    """The nearest settings in which the elements that share a control are alike."""
    phase_rad = array.phase2_rad + (0 if array.grid.combined else array.phase1_rad)
    return _with_weights(surface, array, array.amplitude * phasor(phase_rad)) if surface.ties else array


def _best_delays(scene: Scene, surface: Surface, pull: Array, frequencies_hz: Array, delay_s: Array) -> Array:
    """For each line, the delay with which its elements can follow the `pull` furthest: the present or one of a grid."""
    longest_s, grid = longest_delay_s(surface, scene), surface.grid
    options_s = np.linspace(0, longest_s, math.ceil(_DELAYS_PER_TURN * longest_s * scene.band.bandwidth_hz) + 1)
    present = (pull * grid.spread(delay_factor(frequencies_hz, delay_s))).sum(1, keepdims=True)
    sums = np.concatenate([present, delay_factor(frequencies_hz, options_s).T @ pull], axis=1)
    reach = grid.gather(np.abs(surface.ties["phase"].mean(sums) if "phase" in surface.ties else sums))
    return np.where(reach[:, 1:].max(1) > reach[:, 0] * (1 + 1e-9), options_s[reach[:, 1:].argmax(1)], delay_s)


def pulled(
    scene: Scene, surface: Surface, array: ArraySettings, pull: Array, frequencies_hz: Array, inertia: float = 0.0
) -> ArraySettings:
    """The settings whose outer weights w (2, M, N) maximise Re Σ pull·w.

    With an `inertia` of 1, the present weights pull as hard as `pull` does.
    """
    pull = pull * np.isin((0, 1), surface.usable_sides)[:, None, None]
    strength = np.sqrt(squared(pull).sum(0)).mean()
    if not strength > 0:
        return tied(surface, array)
    pull = pull + (inertia + 1e-6) * strength * array.weights(frequencies_hz).outer.conj()
    if surface.grid.has_delays:
        array = replace(array, delay_s=_best_delays(scene, surface, pull, frequencies_hz, array.delay_s))
    lines = array.grid.spread(delay_factor(frequencies_hz, array.delay_s))
    return _with_weights(surface, array, (pull * lines).sum(1).conj())
