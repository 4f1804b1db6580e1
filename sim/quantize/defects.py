"""A board with some of its defects taken away, so that each can be priced apart from the controls' bits."""

from collections.abc import Collection
from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from sim.basics import Array, squared
from sim.model.hardware import Control, Hardware

Defect: TypeAlias = Literal["insertion loss", "dead cells", "calibrated flaws"]


def _lossless(control: Control) -> Control:
    """Each code passes all energy on. An attenuator keeps its steps, of which the first loses nothing."""
    sides, table = list(control.sides), control.table.copy()
    size = np.abs(table[sides])
    if control.kind in ("amplitude", "state") and len(sides) == 2:
        size = np.sqrt(squared(table).sum(0))
    elif control.kind == "amplitude":
        size = size.max(-1, keepdims=True)
    table[sides] /= np.where(size > 0, size, 1)
    return replace(control, table=table)


def lossless_gain(hardware: Hardware) -> Array:
    """Each side's `gain` (sides,) if the cells lost nothing. Without a control that shares the energy, it does."""
    gain = np.abs(hardware.gain).max(1)
    is_shared = any(c.kind in ("amplitude", "state") and len(c.sides) == 2 for c in hardware.controls)
    if is_shared or hardware.shares_energy_freely:
        return np.asarray(1.0 * (gain > 0))
    return np.asarray(gain / max(np.linalg.norm(gain), 1e-300))


def _stuck_slots(control: Control, hardware: Hardware) -> Array:
    """Those that should move. A delay field on an array without delay lines is held on purpose."""
    return np.asarray((control.stuck >= 0) & (control.kind != "delay" or hardware.grid.has_delays))


def _dead_cells(mapped: Hardware, real: Hardware) -> Array:
    """(sides, N), on the sides that the board has."""
    gain = mapped.gain if real.flaws is None else mapped.gain * real.flaws.gain
    return np.asarray((gain == 0) & mapped.gain.any(1, keepdims=True))


def with_only(defects: Collection[Defect], mapped: Hardware, real: Hardware) -> Hardware:
    """A board with only these defects. `mapped` is the board by its map, and `real` by its calibration too."""
    board = real if "calibrated flaws" in defects else mapped
    controls, gain = board.controls, np.abs(mapped.gain).max(1)
    if "insertion loss" not in defects:
        controls, gain = tuple(map(_lossless, controls)), lossless_gain(mapped)
    dead = _dead_cells(mapped, real)
    if "dead cells" in defects:
        return replace(board, controls=controls, gain=gain[:, None] * ~dead)
    controls = tuple(replace(c, stuck=np.where(_stuck_slots(c, board), -1, c.stuck)) for c in controls)
    flaws = board.flaws and replace(board.flaws, gain=np.where(dead, 1, board.flaws.gain))
    return replace(board, controls=controls, gain=gain[:, None] * np.ones(dead.shape), flaws=flaws)


def defects_of(mapped: Hardware, real: Hardware) -> list[Defect]:
    """The defects that a board has."""
    loses = not np.allclose(np.abs(mapped.gain).max(1), lossless_gain(mapped)) or not all(
        np.allclose(_lossless(control).table, control.table) for control in mapped.controls
    )
    has_dead = _dead_cells(mapped, real).any() or any(_stuck_slots(c, mapped).any() for c in mapped.controls)
    is_calibrated = real.flaws is not None or real.room is not None
    return [defect for defect, has in zip(get_args(Defect), (loses, has_dead, is_calibrated), strict=True) if has]
