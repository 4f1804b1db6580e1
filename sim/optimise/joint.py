"""Refines phases, delays, amplitudes and the precoder together, with analytic gradients."""

from collections.abc import Collection

import numpy as np

from sim.basics import Array, C, phasor
from sim.channel.model import ChannelModel
from sim.rates import Objective, at_power, slope
from sim.scene import BaseStation, Scene, Surface, aperture_m
from sim.settings import ArraySettings, Settings, Weights, delay_factor


def longest_delay_s(array: BaseStation | Surface, scene: Scene) -> float:
    """The longest delay that the design gives an array, unless the closed form needs more.

    No focus needs more than light takes to cross the array twice. If a board has more, users who share the band gain
    by up to one turn of phase from each user's part to the next.
    """
    useful_s = 2 * aperture_m(array) / C
    if np.isfinite(array.max_delay_s) and scene.band.bandwidth_hz:
        useful_s = max(useful_s, (len(scene.users) - 1) / scene.band.bandwidth_hz)
    return min(array.max_delay_s, useful_s)


class _Variables:
    """One array's unknowns, each scaled so that all have about the same curvature.

    The phase is the total at the centre frequency, so a delay only tilts it across the band. The
    amplitudes of a two-sided surface are the cosine and sine of one angle. A fixed array has none.
    """

    def __init__(self, array: BaseStation | Surface, start: ArraySettings, channel: ChannelModel, fixed: bool) -> None:
        grid, band = array.grid, channel.scene.band
        self.start, self.center_hz = start, band.center_hz
        self.offsets_hz = channel.frequencies_hz - band.center_hz
        self._moments = np.array([np.ones_like(self.offsets_hz), 2 * np.pi * self.offsets_hz], complex)
        phase = start.phase2_rad - 2 * np.pi * band.center_hz * grid.spread(start.delay_s)
        unit = float(np.sqrt(grid.size if isinstance(array, Surface) else array.antennas))
        self.values = {"phase": phase if grid.combined else phase + start.phase1_rad}
        if isinstance(array, Surface) and (blocks := array.ties.get("phase")):
            self.values["phase"] = np.angle(blocks.mean(phasor(self.values["phase"])))
        self.units: dict[str, float] = dict.fromkeys(("phase", "inner", "split"), unit)
        if grid.combined:
            self.values["inner"] = start.phase1_rad
        if isinstance(array, Surface) and len(array.usable_sides) == 2 and not fixed:
            self.values["split"] = np.arctan2(start.amplitude[1], start.amplitude[0])
        if grid.has_delays and self.offsets_hz.any():
            self.values["delay"] = start.delay_s
            self.units["delay"] = unit / np.sqrt(grid.group_size) / (2 * np.pi * self.offsets_hz.std())
        self.longest_s = max(start.delay_s.max(), longest_delay_s(array, channel.scene))
        self.ties = {} if fixed or not isinstance(array, Surface) else array.ties
        for key, blocks in self.ties.items():
            if key in self.values:
                self.values[key] = blocks.gather(self.values[key]) / blocks.group_size
                self.units[key] /= np.sqrt(blocks.group_size)
        self.free = [] if fixed else list(self.values)

    def _each(self, key: str) -> Array:
        """The value for each element, also where several share one."""
        return self.ties[key].spread(self.values[key]) if key in self.ties else self.values[key]

    def pack(self) -> Array:
        return np.concatenate([[], *(self.values[key].ravel() / self.units[key] for key in self.free)])

    def unpack(self, point: Array) -> None:
        at = 0
        for key in self.free:
            value = self.values[key]
            self.values[key] = point[at : at + value.size].reshape(value.shape) * self.units[key]
            at += value.size
        split = self._each("split") if "split" in self.values else None
        self._amplitude = self.start.amplitude if split is None else np.array([np.cos(split), np.sin(split)])
        self._delay = np.minimum(np.maximum(self.values.get("delay", self.start.delay_s), 0), self.longest_s)

    def weights(self) -> Weights:
        self._turn = phasor(self._each("phase"))
        self._tilt = self.start.grid.spread(delay_factor(self.offsets_hz, self._delay))
        outer = self._tilt * (self._amplitude * self._turn)[:, None]
        if "inner" not in self.values:
            return Weights(outer)
        return Weights(outer, np.exp(1j * self.values["inner"])[:, None])

    def gradient(self, weights: Weights, by: Weights) -> Array:
        """The gradient at the point of the last call of `weights`, once."""
        by_untilted = np.multiply(by.outer, self._tilt, out=self._tilt)
        plain, tilted = (self._moments @ by_untilted * self._turn[:, None]).transpose(1, 0, 2)
        amplitude = self._amplitude
        found = {"phase": -plain.imag * amplitude}
        if by.inner is not None and weights.inner is not None:
            found["inner"] = -(by.inner.sum(1) * weights.inner[:, 0]).imag
        if "split" in self.values:
            found["split"] = plain[1].real * amplitude[0] - plain[0].real * amplitude[1]
        if "delay" in self.values:
            found["delay"] = self.start.grid.gather(tilted.imag * amplitude) * (self._delay == self.values["delay"])
        found |= {key: blocks.gather(found[key]) for key, blocks in self.ties.items() if key in found}
        return np.concatenate([[], *(found[key].ravel() * self.units[key] for key in self.free)])

    def settings(self) -> ArraySettings:
        if not self.free:
            return self.start
        grid, amplitude, delay = self.start.grid, self._amplitude, self._delay
        phase1 = self.values.get("inner", self.start.phase1_rad)
        phase2 = self._each("phase") + 2 * np.pi * self.center_hz * grid.spread(delay) + np.pi * (amplitude < 0)
        if not grid.combined:
            phase2 = phase2 - phase1
        return ArraySettings(grid, phase1 % (2 * np.pi), phase2 % (2 * np.pi), np.abs(amplitude), delay)


class JointProblem:
    """The smooth objective as a function of one real vector that holds every setting."""

    def __init__(
        self, channel: ChannelModel, start: Settings, objective: Objective, fixed: Collection[int] = ()
    ) -> None:
        self.channel, self.objective, self.shape = channel, objective, start.precoder.shape
        self.parts = [
            _Variables(array, start.arrays[index], channel, index in fixed)
            for index, array in enumerate(channel.scene.arrays)
        ]
        pieces = [part.pack() for part in self.parts]
        ends = np.cumsum([len(piece) for piece in pieces]).tolist()
        self.spans = list(map(slice, [0, *ends], [*ends, None]))
        """Where each array's unknowns lie in the vector, and last the precoder's."""
        precoder = (start.precoder / np.linalg.norm(start.precoder)).ravel().view(float)
        self.start = np.concatenate([*pieces, precoder])

    def _unpack(self, point: Array) -> tuple[list[Weights], Array]:
        *pieces, precoder = (point[span] for span in self.spans)
        for part, piece in zip(self.parts, pieces, strict=True):
            part.unpack(piece)
        return [part.weights() for part in self.parts], precoder.copy().view(complex).reshape(self.shape)

    def __call__(self, point: Array, sharpness: float = 8.0) -> tuple[float, Array]:
        weights, precoder = self._unpack(point)
        cascades = self.channel.cascades(weights)
        found = slope(
            self.channel.effective(weights, cascades),
            precoder,
            self.channel.power_w,
            self.objective,
            sharpness,
        )
        by_weights = self.channel.pullback(weights, cascades, found.by_gain, found.by_gram)
        pieces = [part.gradient(w, by) for part, w, by in zip(self.parts, weights, by_weights, strict=True)]
        return found.value, np.concatenate([*pieces, found.by_precoder.conj().ravel().view(float)])

    def settings(self, point: Array) -> Settings:
        weights, precoder = self._unpack(point)
        precoder = at_power(self.channel.effective(weights).gram, precoder, self.channel.power_w)
        return Settings(tuple(part.settings() for part in self.parts), precoder)
