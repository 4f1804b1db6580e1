"""The users' fields as linear functions of one surface's weights, which is what lets each cell choose alone."""

from dataclasses import dataclass

import numpy as np

from sim.basics import Array, phasor, squared
from sim.channel.model import ChannelModel, analog_beams
from sim.model.hardware import Codes
from sim.quantize.stepper import Stepper
from sim.settings import Weights

_SAMPLING_WORK, _FEWEST_SAMPLES, _MOST_SAMPLES = 1 << 19, 32, 1024


@dataclass(frozen=True, eq=False)
class Fields:
    """One number for each user, rest + Σ pulls·w, for outer weights w (sides, M, N) and `pulls` (sides, M, K, N).

    With the present weights, that number is the user's `worth`: the slope of some objective by the logarithm of that
    user's amplitude. With coupling, it holds for small changes.
    """

    pulls: Array
    rest: Array
    worth: Array

    @classmethod
    def of(cls, channel: ChannelModel, weights: list[Weights], index: int, gain: Array, by_gain: Array) -> "Fields":
        """For the array `index`, from the effective `gain` (M, K, chains) and the objective's sensitivity to that."""
        hop, own = channel.hops[index - 1], weights[index]
        by_cascade = by_gain @ (analog_beams(channel.scene, weights[0]) @ own.beamed(hop.launch).mT)
        pulls = np.zeros((2, *gain.shape[:2], hop.grid.size), complex)
        for out in hop.exits:
            arriving = by_cascade[:, out.users] @ hop.incident(own, out.side)
            pulls[out.side][:, out.users] = own.lit(out.side, out.under(own)) * arriving
        worth = (by_gain * gain).sum((0, 2))
        return cls(pulls, worth - (pulls @ own.outer[..., None]).sum((0, 1, 3)), np.abs(worth))

    def power(self, fields: Array) -> Array:
        """For `fields` (D, K), each user's part in the power that it would take to bring all back to their worth."""
        return np.asarray(self.worth**3 / (squared(fields) + 1e-100))

    def ranked(self, fields: Array) -> Array:
        """The places of the distinct rows of `fields`, with the one that takes the least power first."""
        return np.asarray(np.unique(np.log(self.power(fields).sum(1) + 1e-300).round(9), return_index=True)[1])

    def sampled(self, stepper: Stepper, codes: Codes, rng: np.random.Generator) -> tuple[list[Codes], Array]:
        """Codes and their fields, for random weights w and phases α of the users.

        The best codes for several users maximise Σ w·Re(exp(jα)·y) for some w and α, or lie a few cells from there.
        """
        count = int(np.clip(_SAMPLING_WORK // stepper.work, _FEWEST_SAMPLES, _MOST_SAMPLES))
        several = len(self.rest) > 1
        shape = (count if several else _FEWEST_SAMPLES, len(self.rest))
        aims = rng.lognormal(size=shape) * phasor(2 * np.pi * rng.random(shape))
        return stepper.aligned(codes, self.pulls, self.rest, aims, passes=2 if several else 1)
