"""Boards that a study imagines from a real one: other bits, other sub-surfaces, or only one side."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from sim.basics import Array, phasor, squared
from sim.model.hardware import Control, Hardware
from sim.quantize.defects import lossless_gain
from sim.quantize.nearest import nearest_values
from sim.scene import Grid

Part: TypeAlias = Literal["phase", "delay", "split"]


def controls_of(hardware: Hardware, part: Part) -> list[Control]:
    """The board's finest controls of one kind. A coarser one, such as a sign bit, has another job."""
    found = [c for c in hardware.controls if c.kind == part]
    if part == "split":
        found = [c for c in hardware.controls if c.kind == "amplitude" and len(c.sides) == 2]
    return [c for c in found if c.count == max(other.count for other in found) and (c.stuck < 0).any()]


def _mean_line(control: Control) -> Control:
    """A delay control whose lines all have the mean delays, and the first line's loss."""
    if control.lines == 1:
        return control
    return replace(control, table=control.table[:, :, : control.count], delay_s=control.mean_delay_s, lines=1)


def _with_count(control: Control, count: int) -> Control:
    """Even steps over the same range, with the same loss."""
    control, sides = _mean_line(control), list(control.sides)
    table, delay_s = np.ones((*control.table.shape[:2], count), complex), None
    if control.delay_s is not None:
        delay_s = np.linspace(control.delay_s.min(), control.delay_s.max(), count)
        table = np.abs(control.table[:, :, nearest_values(control.delay_s, delay_s)]).astype(complex)
    elif control.kind == "phase":
        table[sides] = np.abs(control.table[sides]).mean(2, keepdims=True) * phasor(
            2 * np.pi * np.arange(count) / count
        )
    else:
        angle, size = np.linspace(0, np.pi / 2, count), np.sqrt(squared(control.table).sum(0)).mean(1, keepdims=True)
        table = np.array([size * np.cos(angle), size * np.sin(angle)], complex)
    stuck = np.where(control.stuck < 0, -1, control.stuck * count // control.count)
    return replace(control, table=table, delay_s=delay_s, stuck=stuck)


def with_bits(hardware: Hardware, part: Part, bits: int) -> Hardware:
    """The board with so many bits in its phases, delay lines or split. With its own number, it stays as it is."""
    changed = [c for c in controls_of(hardware, part) if (c.count - 1).bit_length() != bits]
    return replace(
        hardware, controls=tuple(_with_count(c, 1 << bits) if c in changed else c for c in hardware.controls)
    )


def _blocks_on(control: Control, old: Grid, new: Grid) -> Grid | None:
    """A control for each delay line, column or row stays one."""
    if control.blocks is None:
        return None
    if control.kind == "delay" or (old.has_delays and control.blocks.groups == old.groups):
        return new
    down, across = (n if blocks > 1 else 1 for n, blocks in zip(new.shape, control.blocks.groups, strict=True))
    return new.in_blocks((down, across))


def on_grid(hardware: Hardware, grid: Grid) -> Hardware:
    """The same kind of board for other sub-surfaces or another size. Dead and stuck cells stay if the size does."""
    old, controls = hardware.grid, []
    if grid == old:
        return hardware
    for control in (c for c in hardware.controls if c.kind != "delay" or grid.has_delays):
        blocks = _blocks_on(control, old, grid)
        keeps_slots = grid.shape == old.shape and control.kind != "delay" and blocks is not grid
        stuck = control.stuck if keeps_slots else np.full(blocks.group_count if blocks else grid.size, -1)
        controls.append(replace(_mean_line(control), blocks=blocks, stuck=stuck))
    gain = hardware.gain if grid.shape == old.shape else np.abs(hardware.gain).max(1)[:, None] * np.ones(grid.size)
    return Hardware(grid, tuple(controls), gain)


def one_sided(hardware: Hardware, side: int) -> Hardware:
    """The board without its split and its other side. All energy that it does not lose leaves on this side."""
    controls, gain = [], np.zeros(hardware.gain.shape)
    gain[side] = hardware.gain[side] / lossless_gain(hardware)[side]
    for control in (c for c in hardware.controls if side in c.sides):
        table: Array = np.ones_like(control.table)
        table[side] = control.table[side]
        if len(control.sides) == 2 and control.kind in ("amplitude", "state"):
            passed = np.sqrt(squared(control.table).sum(0))
            if control.kind == "amplitude":
                gain *= passed.mean()
                continue
            table[side] = passed * phasor(np.angle(table[side]))
        controls.append(replace(control, sides=(side,), table=table))
    return Hardware(hardware.grid, tuple(controls), gain)
