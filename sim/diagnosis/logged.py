"""The cells' shares from readings whose patterns were chosen for another purpose."""

from collections.abc import Sequence

import numpy as np

from sim.basics import Array
from sim.diagnosis.evidence import DELAY_ERROR
from sim.diagnosis.orders import Look, Sight
from sim.diagnosis.probes import Field
from sim.diagnosis.shares import ShareFit, retrieved
from sim.model.hardware import Codes

_LEAST_RANK = 0.25
"""Patterns must tell this share of the cells apart. Half as many random patterns as cells do; a few beams do not."""
_WEAK = 0.1
"""A combination of the cells that the patterns move by less than this share of the mean adds nothing to their rank."""
_POWERS_A_SHARE, _MOST_A_SHARE = 3, 8
"""Readings without phase need the first number of patterns for each share; more than the second add only time."""
_LEAST_SHARES, _SAMPLED_SHARES = 4, 256
"""Fewer shares than the first have no order to speak of. So many as the second stand for all, in the test of rank."""
_STEPS = 4
"""Conjugate gradients that stop this early give finite shares from fewer patterns than there are cells."""


def _tells_apart(design: Array) -> bool:
    """Whether patterns (P, N) show the single cells, by their numerical rank."""
    some = design[:, :: -(-design.shape[1] // _SAMPLED_SHARES)]
    gram = (some - some.mean(0)).conj().T @ (some - some.mean(0))
    energies = np.linalg.eigvalsh(gram)
    return bool((energies > _WEAK * energies.mean()).mean() >= _LEAST_RANK)


def logged_look(fields: Sequence[Field], steering: Field, codes: Codes, measured: Array, sight: Sight) -> Look | None:
    """The shares of the `steering` field's slots, from codes (P, slots) and their readings (P, F) in their turn.

    It is None if the patterns are too few or too alike. Those whose delays may be off by a radian are left out.
    """
    from scipy.sparse.linalg import lsqr

    count, has_phase, turns_rad = len(steering.control.stuck), np.iscomplexobj(measured), np.zeros(len(measured))
    for field in fields:
        delays_s = field.control.mean_delay_s[codes[field.number]]
        turns_rad += 2 * np.pi * field.frequencies_hz[-1] * DELAY_ERROR * (delays_s - delays_s.min(0)).mean(1)
    rows = np.flatnonzero(turns_rad < 1)[: _MOST_A_SHARE * count]
    if count < _LEAST_SHARES or len(rows) < (_LEAST_RANK if has_phase else _POWERS_A_SHARE) * count:
        return None

    def design(at: int) -> Array:
        weights = np.ones(1, np.complex64)
        for field in fields:
            table = field.response[..., at].ravel().astype(np.complex64)
            weights = weights * field.control.spread(table[field.control.columns(codes[field.number][rows])])
        return steering.control.gather(weights)

    if not _tells_apart(design(0)):
        return None
    fit, every = (
        ShareFit(measured[rows].T / (measured[rows].std(0).mean() + 1e-300), np.zeros((0, count))),
        range(measured.shape[1]),
    )
    if not has_phase:  # such patterns come ever nearer to a beam, and their rising level is no drift
        shares = retrieved(np.array([design(at) for at in every]), fit.steady, sight.shares.reshape(-1, count))[0]
        return Look(sight, shares, may_be_conjugate=steering.control.count == 2)
    fit.fit_drift()
    pairs = ((design(at), fit.steady[at].astype(np.complex64)) for at in every)
    return Look(sight, np.array([lsqr(x - x.mean(0), y - y.mean(), iter_lim=_STEPS)[0] for x, y in pairs]))
