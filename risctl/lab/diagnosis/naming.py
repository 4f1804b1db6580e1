"""From what each view of a board has found to the board's faults."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from risctl.bench.mounts import Mount
from risctl.lab.diagnosis.views import Part
from risctl.maps.faults import faulty_cells, slot_of_cells, twins
from risctl.maps.layout import Layout
from risctl.maps.schema import Fault
from sim.basics import SIDES, Array
from sim.diagnosis.code_faults import CodeFault
from sim.diagnosis.examine import Findings

Seen = Sequence[tuple[Part, Findings]]


def _merged(faults: Sequence[CodeFault]) -> Iterator[CodeFault]:
    """One slot's faults as at most one of each kind."""
    follows: dict[int, int] = {}
    for fault in (fault for fault in faults if fault.kind == "bit-order"):
        follows |= {bit: follows.get(other, other) for bit, other in zip(fault.bits, fault.values, strict=True)}
    levels = {bit: level for f in faults if f.kind == "stuck" for bit, level in zip(f.bits, f.values, strict=True)}
    if sum(fault.kind == "reversed" for fault in faults) % 2:
        yield CodeFault("reversed")
    if moved := sorted(bit for bit, other in follows.items() if bit != other):
        yield CodeFault("bit-order", tuple(moved), tuple(follows[bit] for bit in moved))
    if levels:
        yield CodeFault("stuck", tuple(sorted(levels)), tuple(levels[bit] for bit in sorted(levels)))


def _whole_lines(layout: Layout, cells: Array) -> list[int]:
    """The delay lines whose cells are all among these."""
    grid = layout.grid
    counts = np.bincount(grid.group_of[cells], minlength=grid.group_count)
    return np.flatnonzero(counts == grid.group_size).tolist() if grid.has_delays else []


def _place(layout: Layout, cells: Array) -> dict[str, Any]:
    """The keys `cells`, and `lines` too if the cells are exactly those of some delay lines."""
    lines = _whole_lines(layout, cells)
    places = np.column_stack(np.divmod(cells, layout.grid.shape[1])).tolist()
    return {"cells": places, "lines": lines if len(lines) * layout.grid.group_size == len(cells) else []}


def _follow(moved: Sequence[int], follow: Sequence[int]) -> list[int]:
    return [] if list(follow) == list(moved[::-1]) else list(follow)


def _sides(mount: Mount, seen: Seen) -> Iterator[Fault]:
    pairs, controls = twins(mount.layout), mount.layout.controls
    swapped, tested = (
        {min(number, pairs[number]) for numbers in each for number in numbers if number in pairs}
        for each in ([found.swapped for _, found in seen], [found.faults for _, found in seen])
    )
    if len(swapped) > 1 and swapped >= tested:
        yield Fault(kind="sides")
    else:
        yield from (Fault(kind="sides", field=controls[number].field.name) for number in sorted(swapped))


def _crossed_lines(mount: Mount, seen: Seen) -> Iterator[Fault]:
    for number, placed in enumerate(mount.layout.controls):
        sources = {line: other for _, found in seen for line, other in found.sources.get(number, {}).items()}
        # The lines of a chain that no instrument reads are taken to get the codes that are left over.
        unread, left_over = sorted(set(sources.values()) - set(sources)), sorted(set(sources) - set(sources.values()))
        sources |= dict(zip(unread, left_over, strict=False))
        if (lines := sorted(sources)) and lines == sorted(follow := [sources[line] for line in lines]):
            yield Fault(kind="lines", field=placed.field.name, lines=lines, follow=_follow(lines, follow))


def _code_faults(mount: Mount, seen: Seen) -> Iterator[Fault]:
    layout = mount.layout
    for number, (placed, control) in enumerate(zip(layout.controls, mount.hardware.controls, strict=True)):
        views, slots = [found.faults.get(number, {}) for _, found in seen], defaultdict(list)
        for slot in np.flatnonzero(control.stuck < 0).tolist():
            for fault in _merged(max((view.get(slot, ()) for view in views), key=len, default=())):
                slots[fault].append(slot)
        for fault in sorted(slots, key=lambda fault: ("reversed", "bit-order", "stuck").index(fault.kind)):
            keys: dict[str, Any] = {"kind": fault.kind, "field": placed.field.name, "bits": fault.bits}
            keys |= {"levels": fault.values} if fault.kind == "stuck" else {"follow": _follow(fault.bits, fault.values)}
            is_everywhere = len(slots[fault]) == (control.stuck < 0).sum()
            if placed.field.per == "delay":
                keys["lines"] = [] if is_everywhere and fault.kind != "stuck" else slots[fault]
            elif not is_everywhere:
                keys |= _place(layout, np.flatnonzero(np.isin(slot_of_cells(layout, placed), slots[fault])))
            yield Fault.model_validate(keys)


def _dead(mount: Mount, seen: Seen, named: Sequence[Fault]) -> Iterator[Fault]:
    """Cells that the map calls dead or stuck are no news, nor are those that a `named` fault has turned down.

    Whole lines are named apart from single cells.
    """
    hardware, layout = mount.hardware, mount.layout
    is_dead = np.zeros(hardware.gain.shape, bool)
    for part, found in seen:
        is_dead[part.side, found.dead] = True
    is_dead &= hardware.gain != 0
    for control in (control for control in hardware.controls if control.kind != "delay"):
        is_dead &= control.spread(control.stuck) < 0
    amplitudes = [
        placed.field.name for placed in layout.controls if placed.field.spec.controls in ("split", "amplitude")
    ]
    for fault in (fault for fault in named if fault.kind == "stuck" and fault.field in amplitudes and fault.cells):
        is_dead[:, faulty_cells(layout, fault)] = False
    on_all = is_dead[list(layout.map.sides)].all(0)
    for side, is_own in ((None, on_all), *zip(SIDES, is_dead & ~on_all, strict=False)):
        on_lines = np.isin(layout.grid.group_of, _whole_lines(layout, np.flatnonzero(is_own)))
        for cells in map(np.flatnonzero, (is_own & on_lines, is_own & ~on_lines)):
            if len(cells):
                yield Fault.model_validate({"kind": "dead", "side": side} | _place(layout, cells))


def faults_of(mount: Mount, seen: Seen) -> list[Fault]:
    """A board's faults, in the order in which a code meets them."""
    others = [fault for kind in (_sides, _crossed_lines, _code_faults) for fault in kind(mount, seen)]
    return [*others, *_dead(mount, seen, others)]
