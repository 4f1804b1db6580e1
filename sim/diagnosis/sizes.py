"""What a cell's share says beside those of its neighbours: whether it is dead, and at which level a bit is stuck."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sim.basics import Array, squared
from sim.diagnosis.code_faults import CodeFault, stuck_as
from sim.diagnosis.evidence import FieldTest, after, threshold
from sim.diagnosis.orders import Sight
from sim.diagnosis.shares import Factor, ShareFit

_LEAK, _LEAST_SPREAD, _FAINT = 0.05, 0.12, 0.25
"""As shares of a usual cell's wave: what a dead cell still leaks (-26 dB), by how much the cells of a good board
differ (1 dB), and the size under which a cell is too faint to be tested."""
_MAD = 1.4826
"""The standard deviation of a normal distribution, over its median absolute deviation."""


def dead_and_faint(fit: ShareFit, sight: Array | None) -> tuple[Array, Array]:
    """Which shares (N,) are dead, and which others are faint.

    The sizes of live shares scatter as they do on this board in this room, so a cell in a fade is not called dead.
    """
    waves = fit.weights() * fit.shares.astype(np.complex64)[:, None]
    reach = 1.0 if sight is None else squared(sight).mean(0).ravel() / squared(sight).mean()
    noise = fit.noise() * (1 if np.iscomplexobj(fit.measured) else 4) / (fit.freedom * waves.shape[1]) / reach
    size = np.sqrt(np.maximum(waves.var(1).mean(0) / reach - noise, 0))
    usual = np.median(live := size[size >= _FAINT * np.percentile(size, 90)]) + 1e-30
    alive = 2 * max(_MAD * np.median(np.abs(live - usual)), _LEAST_SPREAD * usual) ** 2 + noise
    dead = (_LEAK * usual) ** 2 + noise
    is_dead = (usual - size) ** 2 / alive - size**2 / dead + np.log(alive / dead) > threshold(len(size))
    if not np.iscomplexobj(fit.measured) and squared(fit.static).mean() > waves.sum(2).var():
        # Beside a strong static path, a wave that only changes its sign shows in no power if it is at right angles.
        swings = waves - waves.mean(1, keepdims=True)
        is_dead &= np.abs((swings**2).sum((0, 1))) < squared(swings).sum((0, 1)) / 2
    return is_dead, ~is_dead & (size < _FAINT * usual)


def _misfit(test: FieldTest, acting: Array, seen: Array, usual: Array) -> float:
    """How badly these acting codes explain what some slots were `seen` to do, beside the `usual` slots (slots, F)."""
    field = test.field
    mapped = test.centred(field.response[:1, acting])
    if field.is_delay:  # each line has a phase of its own, so only its slope over the band tells
        return -float(np.abs((seen[:, 0] * mapped[:, 0].conj()) @ usual.conj().T).sum())
    expected = mapped * usual.mean(0)
    return float(
        squared(np.abs(seen) - np.abs(expected) if field.control.kind == "amplitude" else seen - expected).sum()
    )


def stuck_levels(
    test: FieldTest, faults: Sequence[tuple[CodeFault, ...]], factor: Factor, sight: Sight, shares: Array
) -> list[tuple[CodeFault, ...]]:
    """Each slot's faults, with its stuck bits at the levels that make it most like the healthy slots.

    A level only adds a fixed phase or delay, which the geometry alone can tell from the slot's own.
    """
    found, raw = list(faults), test.field.raw
    healthy = [slot for slot, own in enumerate(faults) if not own]
    stuck = defaultdict(list)
    for slot, own in enumerate(faults):
        if bits := tuple(sorted({bit for fault in own if fault.kind == "stuck" for bit in fault.bits})):
            stuck[tuple(fault for fault in own if fault.kind != "stuck"), bits].append(slot)
    if not healthy or not stuck:
        return found
    relative = sight.relative(shares, sight.aimed(shares)[1])
    seen = test.seen * (factor.by_slot(relative) / np.bincount(factor.slot_of)).T[:, None]
    mapped = test.centred(test.field.response[:1, test.arriving])[:, : 1 if test.field.is_delay else None]
    usual = (seen[:, : mapped.shape[1]] * mapped.conj()).sum(1) / squared(mapped).sum(1)
    line_of = sight.line_of[np.unique(factor.slot_of, return_index=True)[1]]
    for (crossed, bits), slots in stuck.items():
        options, misfits = list(dict.fromkeys((*crossed, stuck_as(code, list(bits))) for code in raw)), []
        for slot in slots:
            near = [other for other in healthy if line_of[other] == line_of[slot]] or healthy
            misfits.append(
                [_misfit(test, after(one, raw, test.arriving), seen[[slot]], usual[near]) for one in options]
            )
        # A size is sure enough for each slot to have its own level. A phase is not.
        each = misfits if test.field.control.kind == "amplitude" else [np.sum(misfits, axis=0)] * len(slots)
        for slot, misfit in zip(slots, each, strict=True):
            found[slot] = options[int(np.argmin(misfit))]
    return found
