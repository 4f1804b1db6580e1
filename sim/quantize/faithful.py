"""Faithful rounding: the codes whose response is nearest to that of given settings. No objective plays a part."""

import numpy as np

from sim.basics import Array, phasor
from sim.model.hardware import Coded, Codes, Hardware
from sim.quantize.nearest import round_nearest
from sim.quantize.stepper import Score, Stepper, each_of, stacked
from sim.settings import ArraySettings, Response

_MOST_PASSES = 6


def _nearest_response(stepper: Stepper, codes: Codes, target: Array) -> Codes:
    """Least squares over the band, by coordinate descent. A delay code moves together with the phases behind it."""
    score, codes = Score(target.conj()[:, :, None], np.ones_like(target.real[:, :, None])), stacked(codes)
    best = score.of(stepper.weights(codes)).sum()
    for _ in range(_MOST_PASSES):
        trial = stepper.improve(codes, score)
        if not (value := score.of(stepper.weights(trial)).sum()) > best + 1e-12 * target.size:
            break
        codes, best = trial, value
    return each_of(codes)[0]


def round_faithful(settings: ArraySettings, hardware: Hardware, frequencies_hz: Array, center_hz: float) -> Coded:
    """The board's nearest response to that of the settings, at these frequencies."""
    wanted, codes = settings.weights(frequencies_hz), round_nearest(settings, hardware, center_hz).codes
    target = wanted.outer
    if wanted.inner is not None:
        inner = Stepper(hardware, frequencies_hz, inner=True)
        codes = _nearest_response(inner, codes, wanted.inner)
        target = target * phasor(
            -np.angle(hardware.grid.mean(wanted.inner.conj() * inner.weights(stacked(codes))[:, :, 0]))
        )
    return Coded(hardware, _nearest_response(Stepper(hardware, frequencies_hz), codes, target))


def chain_turns(given: ArraySettings, real: Response, frequencies_hz: Array) -> Array:
    """By how much each chain of a real base station is turned against the given one, as phasors (M, chains)."""
    overlap = given.weights(frequencies_hz).outer[0].conj() * real.weights(frequencies_hz).outer[0]
    return phasor(np.angle(overlap.reshape(len(frequencies_hz), *given.grid.shape).sum(2)))
