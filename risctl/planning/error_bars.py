"""How far an image's rates may lie from the model's: their rms change over benches that could be the real one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from risctl.display import some
from risctl.planning.link import Link, cable_power
from risctl.planning.results import ErrorBars, is_starved
from sim.analysis.measured_channel import MeasuredChannel
from sim.basics import Array, phasor, squared
from sim.channel.model import ChannelModel, working_scene
from sim.learning.error_bars import drawn_models
from sim.learning.spread import DRAWS, Spread
from sim.model.bench import BenchModel
from sim.model.hardware import Coded
from sim.model.linearised import Forward
from sim.model.paths import Geometry
from sim.model.readings import Batch
from sim.model.terms import KINDS
from sim.model.terms.chains import unmeasured_chains
from sim.quantize.rounding import Quantized
from sim.rates import user_rates
from sim.settings import weights_at
from sim.threads import one_thread

_LEAST_SUBCARRIERS, _SUBCARRIERS_PER_USER = 8, 4
"""So many subcarriers stand for the band. Where it is divided among the users, each needs some of its own."""
_TURNS = 4
"""Each drawn bench is tried with this many phases between its chains, which cost far less than the bench."""


def measured_error_bars(channel: MeasuredChannel, precoder: Array, users: Sequence[str], source: str) -> ErrorBars:
    """The errors that the scatter of some readings leaves. `source` names those readings."""
    by_user = dict(zip(users, channel.uncertainty(precoder).rates.tolist(), strict=True))
    return ErrorBars.independent(by_user, [f"± is the rms error of {source}."])


@dataclass(frozen=True, eq=False)
class ModelledRates:
    """An image's `state` on a bench's `model` and `link`. `spread` is the calibration's, or None without one."""

    model: BenchModel
    spread: Spread | None
    link: Link
    state: Quantized

    def _batches(self, frequencies_hz: Array) -> Iterator[Batch]:
        """The image as one pattern, on the way from each chain to each user. Each way counts as a run of its own."""
        scene, arrays = self.model.scene, self.state.arrays
        codes = {index: tuple(c[None] for c in one.codes) for index, one in enumerate(arrays) if isinstance(one, Coded)}
        ideal = [one.settings(scene.band.center_hz) if isinstance(one, Coded) else one for one in arrays]
        unread = np.zeros((1, len(frequencies_hz)), complex), np.zeros(1)
        for user, chain in np.ndindex(self.state.gain.shape[1:]):
            geometry = Geometry(self.model.toward(user).scene, chain, frequencies_hz, ideal)
            yield Batch(-1 - chain, self.model.places[user], geometry, self.model.boards, codes, *unread)

    def _unread_power(self, batch: Batch) -> Array:
        """The mean power (M,) of the waves that were never measured on a way, over the noise."""
        (block,) = (forward := Forward(self.model, batch)).blocks()
        power = np.broadcast_to(sum(kind.unread_power(forward, block) for kind in KINDS), block.arrived.shape)
        return np.asarray(power[:, 0] / self.model.scene.noise_w)

    def _drawn_gains(self, spread: Spread, frequencies_hz: Array, rng: np.random.Generator) -> Iterator[Array]:
        """The link's gain (M, K, chains) on benches that the calibration's readings cannot tell from its model."""
        batches, channel = list(self._batches(frequencies_hz)), ChannelModel(self.model.scene, frequencies_hz)
        shape = len(frequencies_hz), *self.state.gain.shape[1:]
        unread = np.sqrt(np.transpose([self._unread_power(batch) for batch in batches]).reshape(shape) / 2)
        to_link = 10 ** (self.link.level_db / 20) / np.sqrt(cable_power(self.model))
        for drawn in drawn_models(self.model, spread, batches):
            arrays = [
                drawn.coded(index, one.codes) if isinstance(one, Coded) else one
                for index, one in enumerate(self.state.arrays)
            ]
            gain = channel.effective(weights_at(arrays, frequencies_hz)).gain
            gain += unread * rng.normal(size=(*shape[1:], 2)).view(complex)[..., 0]
            yield gain * (to_link * np.sqrt(cable_power(drawn)))[:, None]

    def _notes(self) -> Iterator[str]:
        model = self.model
        if unmeasured_chains(model):
            learning = ", and `risctl tune --all` learns that phase" * (0 in model.boards)
            yield (
                "± is the rms error: these rates rest on the phase between the chains, which has not been measured. "
                f"`risctl measure --rates IMAGE --adapt` gives the real rates and a precoder for them{learning}."
            )
        else:
            yield "± is the rms error that the calibration leaves."
        read = {place.at_any_angle for place in model.values.places}
        served = zip(model.scene.users, model.places, ~is_starved(self.state.rates), strict=True)
        unread = [user.name for user, place, is_served in served if is_served and place.at_any_angle not in read]
        if self.spread and unread:
            yield f"The beam to {some(unread)} is a guess, since nothing was read there; `risctl tune` makes it sure."

    def error_bars(self) -> ErrorBars:
        """Empty where nothing is known of the errors: for one chain without a calibration."""
        scene, rng, unmeasured = self.model.scene, np.random.default_rng(0), unmeasured_chains(self.model)
        if self.spread is None and not unmeasured:
            return ErrorBars()
        wanted = working_scene(scene, max(_LEAST_SUBCARRIERS, _SUBCARRIERS_PER_USER * len(scene.users)))
        step = scene.band.subcarriers / wanted.band.subcarriers
        some_of = ((np.arange(wanted.band.subcarriers) + 0.5) * step).astype(int)
        told, precoder, drawn = self.state.gain[some_of], self.state.precoder[some_of], []
        is_unmeasured = np.isin(np.arange(scene.bs.rf_chains), unmeasured)
        with one_thread():
            frequencies_hz = scene.band.frequencies_hz[some_of]
            for gain in self._drawn_gains(self.spread, frequencies_hz, rng) if self.spread else [told] * DRAWS:
                phases_rad = rng.uniform(0, 2 * math.pi, (_TURNS, len(is_unmeasured))) * is_unmeasured
                drawn += [user_rates(gain * turns, precoder) for turns in phasor(phases_rad)]
        changes = (np.array(drawn) - user_rates(told, precoder)) * step
        by_user = zip((user.name for user in scene.users), np.sqrt(squared(changes).mean(0)).tolist(), strict=True)
        return ErrorBars(dict(by_user), math.sqrt(squared(changes.sum(1)).mean()), list(self._notes()))
