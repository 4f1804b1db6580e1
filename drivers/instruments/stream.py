"""Power from an SDR's samples, as GNU Radio publishes them over ZeroMQ."""

import logging
import math
import re
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.errors import BadReply, ConfigError, NoReply

LOG = logging.getLogger("risctl")
_TAG_HEADER, _TAG_HEADER_BYTES = b"\xf0\x5f\x01", 19
_PMT_BYTES = {0: 0, 1: 0, 3: 4, 4: 8, 5: 16, 6: 0, 11: 8, 13: 8}
"""By its first byte, the size of a serialised PMT that has a fixed one."""
_PMT_SYMBOL, _PMT_PAIRS, _PMT_LISTS, _PMT_UNIFORM = 2, (7, 9), (8, 12), 10
_UNIFORM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_CLIPPED, _TONE_BINS = 0.99, 2
_CLEAR_BINS = 4
"""How many bins a tone is kept from the centre: twice the main lobe of the window that finds the radio's spike."""
_MOST_SAMPLES = 1 << 24
_SANE = (1e-30, 1e6)
"""No radio's samples lie outside this, scaled or not. The bits of integers, read as floats, mostly do."""


def endpoint(address: str) -> str:
    found = re.fullmatch(r"zmq://([\w.-]+):(\d{1,5})", address, re.IGNORECASE)
    if not (found and 0 < int(found[2]) < 65536):
        raise ConfigError(f"{address!r} is no stream of samples", 'write "zmq://HOST:PORT"')
    return f"tcp://{found[1]}:{found[2]}"


def _after_pmt(data: bytes, at: int) -> int:
    due = 1
    while due:
        kind, at, due = data[at], at + 1, due - 1
        if kind == _PMT_SYMBOL:
            at += 2 + int.from_bytes(data[at : at + 2])
        elif kind in _PMT_PAIRS:
            due += 2
        elif kind in _PMT_LISTS:
            due, at = due + int.from_bytes(data[at : at + 4]), at + 4
        elif kind == _PMT_UNIFORM:
            at += 6 + data[at + 5] + _UNIFORM_BYTES[data[at] & 0x7F] * int.from_bytes(data[at + 1 : at + 5])
        else:
            at += _PMT_BYTES[kind]
    return at


def samples_of(message: bytes) -> NDArray[Any]:
    """With `pass_tags`, a header and the tags come first: each an offset, a key, a value and a source."""
    at = 0
    if message.startswith(_TAG_HEADER):
        try:
            at = _TAG_HEADER_BYTES
            for _ in range(int.from_bytes(message[11:at], "little")):
                at = _after_pmt(message, _after_pmt(message, _after_pmt(message, at + 8)))
        except LookupError:
            at = 0  # a sample that only looks like the header
    if at > len(message) or (len(message) - at) % 8:
        hint = "send complex samples, with pass_tags off"
        raise BadReply(f"a message of {len(message)} bytes is not made of complex64 samples", hint)
    return np.frombuffer(message, np.complex64, offset=at)


@dataclass
class SampleStream:
    """A reading is the power of `samples` samples, as a share of full scale: all of it, or that of a tone.

    The tone is the strongest line within `tone_width_hz` around `tone_hz`, which is its offset from the centre.
    The spike that a zero-IF radio has at its centre never counts, unless `tone_hz` and `tone_width_hz` are both 0.
    A tone near the centre gets as many more samples as are needed to tell it from the spike.
    """

    address: str
    sample_rate_hz: float
    samples: int
    tone_hz: float | None = None
    tone_width_hz: float = 0.0
    patience_s: float = 10.0

    def __post_init__(self) -> None:
        try:
            import zmq
        except ImportError:
            raise ConfigError("pyzmq is not installed", 'install the extra: pip install ".[sdr]"') from None
        self._zmq: Any = zmq
        self._said: set[str] = set()
        if self.tone_hz:
            self.samples = max(self.samples, math.ceil(_CLEAR_BINS * self.sample_rate_hz / abs(self.tone_hz)))
        if self.samples > _MOST_SAMPLES:
            raise ConfigError(
                "`tone` is too near the centre to be told from the radio's spike", "tune the radio off it"
            )

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            LOG.warning("%s: %s", self.address, message)

    def _fresh_samples(self) -> NDArray[Any]:
        """A new subscription has no queue. Its first message may have been begun before it, and is dropped."""
        patience_s = self.patience_s + self.samples / self.sample_rate_hz
        parts: list[NDArray[Any]] = []
        deadline, count = time.monotonic() + patience_s, 0
        with self._zmq.Context.instance().socket(self._zmq.SUB) as socket:
            socket.linger = 0
            socket.subscribe(b"")
            socket.connect(endpoint(self.address))
            while count < self.samples:
                if (left_s := deadline - time.monotonic()) <= 0 or not socket.poll(1e3 * left_s):
                    what = f"stopped after {count} of {self.samples} samples" if parts else "sends no samples"
                    hint = "check that the flowgraph runs, and that its ZMQ PUB sink is bound to this address"
                    raise NoReply(f"the stream at {self.address} {what} in {patience_s:.2g} s", hint)
                parts.append(samples_of(socket.recv_multipart()[-1]))  # a key may come first
                count += len(parts[-1]) * (len(parts) > 1)
        return np.concatenate(parts[1:])[: self.samples].astype(complex)

    def _tone_power(self, samples: NDArray[Any], tone_hz: float) -> float:
        """A flat-top window reads a tone's level rightly wherever it falls between two bins."""
        from scipy.signal.windows import flattop

        if tone_hz or self.tone_width_hz:
            samples = samples - np.average(samples, weights=np.hanning(len(samples)))
        window, bin_hz = flattop(len(samples), sym=False), self.sample_rate_hz / len(samples)
        spectrum = np.abs(np.fft.fft(samples * window) / window.sum()) ** 2
        frequencies_hz = np.fft.fftfreq(len(samples), 1 / self.sample_rate_hz)
        power = float(spectrum[np.abs(frequencies_hz - tone_hz) <= self.tone_width_hz / 2 + _TONE_BINS * bin_hz].max())
        nearby = np.abs(np.abs(frequencies_hz) - abs(tone_hz)) < abs(tone_hz) / 2  # on either side of the centre
        if spectrum[nearby].max(initial=0) > 10 * power + 100 * np.median(spectrum):
            at_hz = frequencies_hz[nearby][spectrum[nearby].argmax()]
            message = (
                f"a line at {at_hz:.0f} Hz is far stronger than the tone; if that is it, set `tone` or `tone_width`"
            )
            self._warn_once("tone", message)
        return power

    def _whole_power(self, samples: NDArray[Any]) -> float:
        """Without the spike that a zero-IF radio has at its centre, which would hide any weaker signal."""
        power = float(np.var(samples))
        if abs(samples.mean()) ** 2 > power:
            message = "most of the power is at the very centre, and is left out as the radio's own spike"
            self._warn_once("spike", f"{message}; if it is the signal, set `tone` to 0")
        return power

    def read(self) -> float:
        samples = self._fresh_samples()
        if not np.isfinite(samples).all():
            raise BadReply("the samples hold NaN or infinity", "check that the sink's type is complex")
        sizes = np.abs(samples.view(float))
        if sizes.max() > _SANE[1] or np.mean((sizes > 0) & (sizes < _SANE[0])) > 0.1:
            raise BadReply("the samples look like integers that were read as floats", "set the sink's type to complex")
        if sizes.max() >= _CLIPPED:
            self._warn_once("clip", "the samples clip at full scale, so strong patterns read too low; lower the gain")
        return self._whole_power(samples) if self.tone_hz is None else self._tone_power(samples, self.tone_hz)
