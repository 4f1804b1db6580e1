"""A channel from the paths that a ray tracer gives."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from risctl.bench.channel import Channel, check_bytes
from risctl.errors import InputError
from risctl.parsing.arrays import finite_array
from sim.basics import Array, phasor

Paths = tuple[ArrayLike, ArrayLike]
"""A ray tracer's result: an array of complex gains and one of delays in seconds, with the paths on the last axis."""


def _checked_paths(paths: Paths, where: str) -> tuple[Array, Array]:
    """Gains and delays (receivers, transmitters, paths), with a gain of 0 for each missing path."""
    try:
        gains, delays_s = paths
        gains, delays_s = np.broadcast_arrays(finite_array(gains, where, complex), finite_array(delays_s, where, float))
        _, _, _ = gains.shape
    except InputError:
        raise
    except (TypeError, ValueError):
        hint = "give (gains, delays_s), both with the axes (receiver, transmitter, path)"
        raise InputError(f"{where} is not a list of paths", hint) from None
    if (delays_s[(delays_s < 0) & (gains != 0)] != -1).any():
        raise InputError(f"{where} has a negative delay", "give absolute delays in seconds; -1 marks a missing path")
    if ((delays_s == 0) & (gains != 0)).any():
        hint = "give absolute delays, as Sionna's cir(normalize_delays=False) does; for gains alone, make a Channel"
        raise InputError(f"{where} has a path with no delay; normalised delays have lost the paths' phases", hint)
    return np.where(delays_s < 0, 0, gains), delays_s


def _phase_mismatch(gains: Array, delays_s: Array, held_hz: float) -> float:
    """How far the strongest paths are from holding the phase of this frequency: 0 if they do, and about 1 if not.

    Once that phase is taken out, a path's gain hardly changes from one cell to the next. Cells are on the first axis.
    """
    strongest = np.abs(gains).argmax(2)[..., None]
    bare = np.take_along_axis(gains * phasor(2 * np.pi * held_hz * delays_s), strongest, 2)
    products = bare[1:] * bare[:-1].conj()
    return float(1 - products.real.sum() / np.abs(products).sum()) if products.any() else 0.0


def _check_carrier(gains: Array, delays_s: Array, where: str, carrier_hz: float, center_hz: float) -> None:
    """Refuses gains that fit the other convention a hundred times better: a beam designed on them would miss."""
    stated, other = (_phase_mismatch(gains, delays_s, hz) for hz in (carrier_hz, 0.0 if carrier_hz else center_hz))
    if stated > 100 * max(other, 1e-4):
        if carrier_hz:
            hint = "pass carrier_hz=0; of Sionna's gains, only those of paths.cir() hold that phase, not paths.a"
            raise InputError(f"the gains of {where} hold no phase of the carrier", hint)
        raise InputError(f"the gains of {where} already hold a carrier's phase", "pass that frequency as carrier_hz")


def _summed(gains: Array, delays_s: Array, offsets_hz: Array) -> Array:
    check_bytes(16 * len(offsets_hz) * math.prod(gains.shape[:2]))
    return np.array([(gains * phasor(-2 * np.pi * offset * delays_s)).sum(2) for offset in offsets_hz])


def channel_from_paths(
    frequencies_hz: ArrayLike,
    incoming: Mapping[str, Paths],
    outgoing: Mapping[str, Paths],
    direct: Paths | None = None,
    *,
    carrier_hz: float,
) -> Channel:
    """A channel from a ray tracer's paths: Σ gain · exp(-j2π·(f - carrier_hz)·delay).

    Gains and delays are (N, Nt, paths) for `incoming`, (K, N, paths) for `outgoing` and (K, Nt, paths) for `direct`.
    `carrier_hz` is the frequency whose phase the gains already hold, as Sionna's do, or 0 if they hold none.
    Delays are absolute, not counted from the first path. A delay of -1 marks a missing path.
    """
    frequencies = finite_array(frequencies_hz, "frequencies_hz", float).ravel()
    offsets_hz = frequencies - finite_array(carrier_hz, "carrier_hz", float)
    if not incoming or incoming.keys() != outgoing.keys() or not len(frequencies):
        raise InputError("the paths are incomplete", "give frequencies, and incoming and outgoing for every surface")
    inward, outward = dict[str, Array](), dict[str, Array]()
    for hop, given, summed, cell_axis in (("incoming", incoming, inward, 0), ("outgoing", outgoing, outward, 1)):
        for name, paths in given.items():
            gains, delays_s = _checked_paths(paths, where := f"{hop}.{name}")
            if gains.size:
                by_cell = gains.swapaxes(0, cell_axis), delays_s.swapaxes(0, cell_axis)
                _check_carrier(*by_cell, where, float(carrier_hz), float(frequencies.mean()))
            summed[name] = _summed(gains, delays_s, offsets_hz)
    first = next(iter(incoming))
    blocked = np.zeros((len(frequencies), outward[first].shape[1], inward[first].shape[2]), complex)
    return Channel(
        frequencies,
        inward,
        outward,
        blocked if direct is None else _summed(*_checked_paths(direct, "direct"), offsets_hz),
    )
