"""The warning for a reading that a passive link could not have given, whichever instrument or reader it came from."""

from functools import cached_property

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import LOG
from risctl.files.readings import Reading
from sim.basics import Array, squared
from sim.channel.sight import direct_gain, path_gain

_OVER_SENT = 2.0
"""A through connection that is not calibrated may read a little over 0 dB."""
_OVER_MODEL = 1000.0
"""30 dB, as between watts and milliwatts. Leakage round a small surface can exceed its beam by 20 dB."""


class Doubts:
    """Warns once for each instrument. An SDR is left alone, since its full scale is no real power."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._doubted: set[str] = set()

    @cached_property
    def _best_gains(self) -> Array:
        """The most that the model lets each user get, as a share of the power sent, with every path in focus, (K,)."""
        scene = self._bench.scene
        fields = np.sqrt(path_gain(scene)).sum(0) + np.sqrt(direct_gain(scene))
        return np.asarray(fields**2 * scene.noise_w)

    def _gain(self, values: Array) -> float:
        return float(
            np.nanmax(squared(values) if np.iscomplexobj(values) else values / self._bench.scene.power_w, initial=0)
        )

    def check(self, reading: Reading) -> None:
        user, bench = reading.user, self._bench
        if user in self._doubted or bench.listening_at(user).instrument.is_stream:
            return
        gain, best = self._gain(reading.values), float(self._best_gains[bench.users.index(user)])
        if reading.predicted is not None:  # a calibration may have learnt an amplifier
            best = max(best, self._gain(reading.predicted))
        if gain > _OVER_SENT:
            excess, over = gain, "what was sent, which no passive link gives"
        elif gain > _OVER_MODEL * best > 0:
            excess, over = gain / best, "the best that the bench's model predicts there"
        else:
            return
        self._doubted.add(user)
        message = (
            "the reading at %s is %.0f dB over %s; unless an amplifier is in the path, check the instrument's unit "
            "and parameter, what the reader prints, link.power and the antennas' gains"
        )
        LOG.warning(message, user, 10 * np.log10(excess), over)
