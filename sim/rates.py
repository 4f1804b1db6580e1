"""Rates, eqs. (29) and (30), and the objectives built on them."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from sim.basics import Array, squared
from sim.channel.model import EffectiveChannel, exact_channel
from sim.channel.sight import reachable
from sim.scene import Scene
from sim.settings import Settings

ObjectiveName: TypeAlias = Literal["sum-rate", "max-min", "proportional"]
_TINY = 1e-200
_ROUNDING = 1e-14
"""A difference of two powers that is under this share of them is an error of rounding."""
STRICTNESS_STEPS = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 300.0)
_MARGIN = 0.003
"""How far under a limit the penalty begins, as a logarithm: a penalty alone always leaves some excess."""


def signal_and_clutter(received: Array) -> tuple[Array, Array]:
    """Wanted power, and interference plus unit noise, (M, K) each, from amplitudes (..., M, user, stream)."""
    power = np.ascontiguousarray(squared(received))
    diagonal = power.reshape(*power.shape[:-2], -1)[..., :: power.shape[-1] + 1]
    signal = diagonal.copy()
    diagonal[:] = 0
    return signal, power.sum(-1) + 1.0


def _bits(signal: Array, clutter: Array) -> Array:
    return np.asarray(np.log1p(signal / clutter).sum(-2) / np.log(2))


def received_rates(received: Array) -> Array:
    return _bits(*signal_and_clutter(received))


def user_rates(gain: Array, precoder: Array) -> Array:
    """Each user's rate in bit/s/Hz, summed over the subcarriers, (K,)."""
    return received_rates(gain @ precoder)


def rates_of(scene: Scene, settings: Settings) -> Array:
    """Each user's rate (K,) in bit/s/Hz, summed over the subcarriers, with exactly these settings."""
    return user_rates(exact_channel(scene, settings.arrays).gain, settings.precoder)


def radiated_power(gram: Array, precoder: Array) -> float:
    return float(np.vdot(precoder, gram @ precoder).real)


def at_power(gram: Array, precoder: Array, power_w: float) -> Array:
    """The precoder scaled to radiate `power_w`, a rounding error less rather than more."""
    used = radiated_power(gram, precoder)
    return np.asarray(precoder * np.sqrt(power_w / used * (1 - 1e-12))) if used > 0 else precoder


def limits_over_noise(scene: Scene) -> Array:
    """The most (K,) that each user may receive on a subcarrier, over its noise; infinite without a limit."""
    limits_w = np.array([(user.limit_w or np.inf) / user.limit_gain for user in scene.users])
    return np.asarray(limits_w / (scene.noise_w * scene.band.subcarriers))


def limit_excess(received: Array, limits: Array | float) -> Array:
    """Each user's level over its limit, (..., K), from amplitudes (..., M, user, stream)."""
    return np.asarray(squared(received).sum(-1).mean(-2) / limits)


@dataclass(frozen=True, eq=False)
class Objective:
    """Σ w·R, min R/w or Σ w·log R over the users with a weight above 0.

    `limits` (K,) is the most that each user may receive over its noise, if any has a limit. `slope` takes off
    `strictness` times the square of the logarithm of each excess. `sharpness` is that of the smooth minimum, where
    no other is asked for.
    """

    name: ObjectiveName
    weights: Array
    limits: Array | None = None
    strictness: float = 0.0
    sharpness: float = 8.0

    @classmethod
    def of(cls, scene: Scene, name: ObjectiveName) -> "Objective":
        """A user whom no signal can reach is left out, unless all are: it would hold a fair objective at 0."""
        weights = np.array([user.weight for user in scene.users], float)
        served = weights * reachable(scene)
        limits = limits_over_noise(scene)
        return cls(name, served if served.any() else weights, limits if np.isfinite(limits).any() else None)

    def excess(self, received: Array) -> Array:
        """Each user's level over its limit, (..., K); 0 without one."""
        return limit_excess(received, np.inf if self.limits is None else self.limits)

    def rank(self, received: Array) -> tuple[float, float]:
        """To compare results by: the limits come first."""
        return -max(float(self.excess(received).max()), 1), self.value(received_rates(received))

    @property
    def is_fair(self) -> bool:
        return self.name != "sum-rate"

    @property
    def sharpness_steps(self) -> tuple[float, ...]:
        """The values of `sharpness` to climb through in turn."""
        return (self.sharpness, 60.0, 500.0, 4000.0) if self.name == "max-min" else (self.sharpness,)

    def value(self, rates: Array) -> float:
        """The objective itself, as a rate: a weighted mean, minimum or geometric mean."""
        if self.name == "max-min":
            counted = self.weights > 0
            return float((rates[counted] / self.weights[counted]).min())
        return float(np.exp(self.smooth(rates)[0]))

    def smooth(self, rates: Array, sharpness: float | None = None) -> tuple[Array, Array]:
        """The logarithm of the objective for rates (..., K), and its gradient.

        The minimum is replaced by the power mean of order -`sharpness`, which tends to it.
        """
        rates, share = rates + _TINY, self.weights / self.weights.sum()
        if self.name == "sum-rate":
            mean = rates @ share
            return np.log(mean), share / mean[..., None]
        if self.name == "proportional":
            return np.log(rates) @ share, share / rates
        counted, sharpness = self.weights > 0, sharpness or self.sharpness
        level = np.where(counted, np.log(rates / np.where(counted, self.weights, 1)), np.inf)
        least = level.min(-1, keepdims=True)
        pull = np.exp(-sharpness * (level - least))
        total = pull.sum(-1, keepdims=True)
        return (least - np.log(total) / sharpness)[..., 0], pull / total / rates


@dataclass(frozen=True, eq=False)
class Slope:
    """The smooth objective and its sensitivities to an effective channel and a precoder."""

    value: float
    by_gain: Array
    by_gram: Array
    by_precoder: Array


def slope(
    effective: EffectiveChannel, precoder: Array, power_w: float, objective: Objective, sharpness: float | None = None
) -> Slope:
    """The objective when the precoder, whatever its size, is scaled to radiate `power_w`.

    What each user hears in all comes from the chains' covariance, so that the work grows with K and not with K².
    The interference is that less the signal, which double precision resolves up to an SNR of about 140 dB.
    """
    gain, radiated = effective.gain, effective.gram @ precoder
    used = float(np.vdot(precoder, radiated).real) + _TINY
    scale = np.sqrt(power_w / used)
    sent = precoder * scale
    own, spread = np.einsum("mkc,mck->mk", gain, sent), gain @ (sent @ sent.conj().mT)
    signal, heard = squared(own), np.einsum("mkc,mkc->mk", spread, gain.conj()).real
    clutter = 1 + np.maximum(heard - signal * (1 + _ROUNDING), 0)
    value, price = objective.smooth(_bits(signal, clutter), sharpness)
    by_signal = price * (2 / np.log(2)) / clutter
    by_heard = -by_signal * signal / (signal + clutter)
    if objective.strictness and objective.limits is not None:
        level = np.maximum(heard.mean(0), _TINY)
        above = np.maximum(np.log(level / objective.limits + _TINY) + _MARGIN, 0)
        value = value - objective.strictness * (above @ above)
        by_heard -= 4 * objective.strictness * above / level / len(heard)
    cost = float(np.vdot(by_heard, heard) + np.vdot(by_signal, signal)) / used
    by_own, by_heard = (by_signal * own.conj())[:, :, None], by_heard[:, :, None]
    by_sent = gain.mT @ (by_heard * gain.conj()) @ sent.conj() + (by_own * gain).mT
    return Slope(
        float(value),
        by_gain=by_heard * spread.conj() + by_own * sent.mT,
        by_gram=precoder.conj() @ precoder.mT * (-cost / 2),
        by_precoder=by_sent * scale - cost * radiated.conj(),
    )
