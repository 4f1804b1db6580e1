"""A channel that is known from repeated readings: the SINRs that a precoder gives on it, and the best precoder."""

from dataclasses import dataclass, replace

import numpy as np

from sim.basics import Array, phasor, squared
from sim.channel.model import EffectiveChannel
from sim.optimise.precoder import solve_precoder
from sim.rates import Objective, radiated_power, received_rates, signal_and_clutter

_DRAWS = 100
"""This many draws give a standard deviation to within 7 %."""
_DEEPEST_NULL = 0.5
"""Interference is never taken to be less than this share of the error's power. Readings cannot show a deeper null."""
_LIMIT_MARGIN = 2.0
"""A limit must hold for an error of this many times its rms, which a complex normal error exceeds once in 55."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The rms error of each user's rate (K,), and of its SINR on each subcarrier (M, K) in dB."""

    rates: Array
    sinr_db: Array


def _sinr_db(received: Array) -> Array:
    signal, clutter = signal_and_clutter(received)
    return np.asarray(10 * np.log10(signal / clutter + 1e-30))


@dataclass(frozen=True, eq=False)
class MeasuredChannel:
    """The `gain` (M, users, chains), and for each user the `variance` (K,) of the error of each of its entries."""

    gain: Array
    variance: Array

    @classmethod
    def of(cls, repeats: Array) -> "MeasuredChannel":
        """The mean of readings (repeats, M, users, chains), of which there are at least two.

        No rate depends on a phase that is common to all that one receiver reads. That phase may drift from one repeat
        to the next, so each repeat is first turned to match those before it.
        """
        count, subcarriers, _, chains = repeats.shape
        turned = repeats.astype(complex)
        for number in range(1, count):
            overlap = (turned[:number].sum(0) * turned[number].conj()).sum((0, 2))
            turned[number] *= phasor(np.angle(overlap))[:, None]
        mean = turned.mean(0)
        freedom = (count - 1) * (subcarriers * chains - 0.5)  # each turn has used up half of one complex number
        return cls(mean, squared(turned - mean).sum((0, 1, 3)) / freedom / count)

    def scaled(self, factors: Array) -> "MeasuredChannel":
        """The channel with each user's amplitudes multiplied by a factor (K,)."""
        return MeasuredChannel(self.gain * factors[:, None], self.variance * factors**2)

    def _error_power(self, precoder: Array) -> Array:
        """The mean power (M, user, stream) that the channel's error adds to what is received."""
        return np.asarray(self.variance[:, None] * squared(precoder).sum(1)[:, None])

    def received(self, precoder: Array) -> Array:
        """The size (M, user, stream) of each stream at each user, for a gain that is given over √noise.

        The error of the readings adds power, above all in a null. That power is taken off again.
        """
        return self._without_error(self.gain @ precoder, self._error_power(precoder), _DEEPEST_NULL)

    def _without_error(self, read: Array, error_power: Array, deepest_null: float) -> Array:
        least = deepest_null * error_power * (1 - np.eye(len(self.variance)))
        return np.asarray(np.sqrt(np.maximum(squared(read) - error_power, least)))

    def sinr_db(self, precoder: Array) -> Array:
        """Each user's SINR on each subcarrier, (M, K)."""
        return _sinr_db(self.received(precoder))

    def uncertainty(self, precoder: Array) -> Uncertainty:
        """How far the figures of `received` lie from the truth, by the parametric bootstrap.

        The channel that stands for the truth has nulls as deep as the readings allow.
        """
        rng, read, error_power = np.random.default_rng(0), self.gain @ precoder, self._error_power(precoder)
        true = self._without_error(read, error_power, 0) * phasor(np.angle(read))
        true_rates, true_db = received_rates(true), _sinr_db(true)
        rates, sinr_db = np.zeros(true_rates.shape), np.zeros(true_db.shape)
        for _ in range(_DRAWS):
            error = rng.normal(size=(*self.gain.shape, 2)).view(complex)[..., 0] * np.sqrt(self.variance / 2)[:, None]
            told = self._without_error(true + error @ precoder, error_power, _DEEPEST_NULL)
            rates += (received_rates(told) - true_rates) ** 2
            sinr_db += (_sinr_db(told) - true_db) ** 2
        return Uncertainty(np.sqrt(rates / _DRAWS), np.sqrt(sinr_db / _DRAWS))

    def _error_interference(self, precoder: Array) -> Array:
        """The mean power (M, K) with which the other users' streams arrive through the channel's error."""
        return np.asarray((self._error_power(precoder) * (1 - np.eye(len(self.variance)))).sum(2))

    def _expected_rates(self, precoder: Array) -> Array:
        """The rates (K,) of a precoder that was made for these very readings, so that their error fills its nulls."""
        signal, clutter = signal_and_clutter(self.gain @ precoder)
        return np.asarray(np.log2(1 + signal / (clutter + self._error_interference(precoder))).sum(0))

    def _as_strong_as_allowed(self, precoder: Array, excess: float, limits: Array | None) -> Array:
        """Scales a precoder that radiates `excess` times the bench's power to that power, or to less for a limit."""
        if limits is not None:
            level, error = (p.sum(2).mean(0) for p in (squared(self.gain @ precoder), self._error_power(precoder)))
            excess = max(excess, float(((np.sqrt(level) + _LIMIT_MARGIN * np.sqrt(error)) ** 2 / limits).max()))
        return np.asarray(precoder / np.sqrt(excess * (1 + 1e-12))) if excess else precoder

    def best_precoder(self, gram: Array, objective: Objective, power_w: float, start: Array) -> Array:
        """The precoder (M, chains, K) with the best expected objective, for a gain that is given over √noise.

        `gram` (M, chains, chains) is the model's overlap of the chains' beams. No receiver shows how the beams really
        add up in all other directions, so the power is counted as if they added in phase. That also rules out
        precoders which drive two similar beams hard against each other, and which would magnify the readings' error.

        The error leaks the other users' streams into each user, like more noise.
        The first solution guesses that leak from an even spread of the power, and the second takes it from the first.
        If neither is better than `start`, that is kept.
        """
        overlap, subcarriers = np.abs(gram), len(gram)
        bound = overlap.sum(2)[:, :, None] * np.eye(overlap.shape[1])  # by Gershgorin, no less than any such overlap
        leak = np.broadcast_to(self.variance * power_w / subcarriers, self.gain.shape[:2])
        goal, found, latest = objective, [(start, radiated_power(gram, start))], start
        if objective.limits is not None:
            # Where the margin would take more than half of a limit's amplitude, less power has to make the room.
            allowed = np.sqrt(objective.limits)
            goal = replace(objective, limits=np.maximum(allowed - _LIMIT_MARGIN * np.sqrt(leak[0]), allowed / 2) ** 2)
        for _ in range(2):
            gain = self.gain / np.sqrt(1 + leak * (objective.weights > 0))[:, :, None]
            latest = solve_precoder(EffectiveChannel(gain, bound), goal, power_w, [latest])
            found.append((latest, radiated_power(overlap, np.abs(latest))))
            leak = self._error_interference(latest)
        allowed_ones = (self._as_strong_as_allowed(one, used_w / power_w, objective.limits) for one, used_w in found)
        return max(allowed_ones, key=lambda precoder: objective.value(self._expected_rates(precoder)))
