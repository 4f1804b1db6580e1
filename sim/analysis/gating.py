"""A time gate that leaves alone whatever arrives inside it."""

from dataclasses import dataclass

import numpy as np

from sim.basics import Array, squared

_KAISER, _PADDING = 6.0, 8
_SKIRT = 1.0
"""How far outside its ends the gate takes to close, in units of 1/span."""


@dataclass(frozen=True, eq=False)
class Gated:
    """The gated `traces` (..., F); and over `times_s`, the rms impulse `response` before the gate, and the `gate`."""

    traces: Array
    times_s: Array
    response: Array
    gate: Array

    @property
    def kept(self) -> float:
        """The share of the energy that passes."""
        return float(squared(self.response * self.gate).sum() / max(squared(self.response).sum(), 1e-300))

    @property
    def at_edges(self) -> float:
        """The response where the gate closes, over its peak inside: large if the gate cuts into an echo."""
        closing = (self.gate > 0.1) & (self.gate < 0.9)
        return float(self.response[closing].max(initial=0) / max((self.response * self.gate).max(), 1e-300))


def time_gate(frequencies_hz: Array, traces: Array, start_s: float, stop_s: float) -> Gated:
    """The gate is 1 from start to stop, with raised-cosine skirts outside. The frequencies are evenly spaced.

    A Kaiser window keeps each echo compact. It is undone by dividing by what window and gate make of one impulse at the
    strongest echo's delay, so that the band's edges come out right too.
    """
    count, span_hz = len(frequencies_hz), float(np.ptp(frequencies_hz))
    size, window = _PADDING * count, np.kaiser(count, _KAISER)
    times_s = np.fft.fftfreq(size, span_hz / (count - 1))
    outside = np.maximum(np.maximum(start_s - times_s, times_s - stop_s), 0) * span_hz / _SKIRT
    gate = np.cos(np.minimum(outside, 1) * np.pi / 2) ** 2
    impulses = np.fft.ifft(traces * window, size)
    response = np.sqrt(squared(impulses).reshape(-1, size).mean(0)) * size / window.sum()
    unit = np.exp(-2j * np.pi * (frequencies_hz - frequencies_hz[0]) * times_s[(response * (outside == 0)).argmax()])
    passed = np.fft.fft(np.fft.ifft(unit * window, size) * gate)[:count] / unit
    order = np.argsort(times_s)
    return Gated(np.fft.fft(impulses * gate)[..., :count] / passed, times_s[order], response[order], gate[order])
