"""Warnings for readings that no passive link could have given, or that contradict the calibration."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import LOG
from risctl.files.readings import Reading, powers
from sim.basics import Array, squared
from sim.channel.sight import direct_gain, path_gain

_OVER_SENT = 2.0
"""A through connection that is not calibrated may read a little over 0 dB."""
_OVER_MODEL = 1000.0
"""30 dB, as between watts and milliwatts. Leakage round a small surface can exceed its beam by 20 dB."""
_FAR_DB = 3.0
"""A level that is off its calibrated prediction by half its power was not meant, whatever the error bars."""
_IN_A_NULL = 0.5
"""Under this share of the power that the calibration's readings usually had, a level may be all noise."""


def _usual_power(bench: Bench, is_trace: bool) -> float:
    """The median power of the calibration's weakest record, in the unit of a trace's power or in milliwatts."""
    earlier = [np.median(squared(record.measured)) for record in bench.calibration.records]
    return float(min(earlier, default=0) * (1 if is_trace else 1e3 * bench.scene.power_w))


def check_against_calibration(bench: Bench, readings: Sequence[Reading]) -> None:
    """Warns if one instrument's readings lie, in the mean, far from what the calibration predicts.

    In a `connect` block it warns once, and again only after the readings have agreed in between.
    """
    known = [one for one in readings if one.predicted is not None and np.isfinite(one.predicted).all()]
    if not known or not bench.calibration.arrays:
        return
    measured = np.mean([powers(one.values).mean() for one in known])
    predicted = np.mean([powers(one.predicted).mean() for one in known if one.predicted is not None])
    off_db, user = 10 * np.log10((measured + 1e-300) / (predicted + 1e-300)), known[0].user
    warned = bench.open_session.kept.setdefault(check_against_calibration, set()) if bench.open_session else set()
    if abs(off_db) <= _FAR_DB:
        warned.discard(user)
    elif user not in warned and max(measured, predicted) > _IN_A_NULL * _usual_power(bench, known[0].is_trace):
        warned.add(user)
        message = "%s reads %.1f dB %s its calibrated prediction; `risctl diagnose --quick` checks the calibration"
        LOG.warning(message, user, abs(off_db), "over" if off_db > 0 else "under")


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
