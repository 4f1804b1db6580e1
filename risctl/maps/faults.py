"""A board with faults: which register bits reach each part, and which code then acts there.

The one description serves a map's [[fault]] tables, the faults that [virtual] plants, and what `diagnose` finds.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from risctl.errors import InputError, check_choice, located
from risctl.maps.layout import CodeMaps, Layout, Placed
from risctl.maps.placing import element_index
from risctl.maps.schema import Fault
from risctl.maps.tiling import rewired
from sim.basics import Array
from sim.diagnosis.code_faults import CodeFault, live_bits, nearest_in

_KEYS = {
    "dead": {"lines", "cells", "side"},
    "stuck": {"field", "lines", "cells", "bits", "levels"},
    "bit-order": {"field", "lines", "cells", "bits", "follow"},
    "reversed": {"field", "lines", "cells"},
    "sides": {"field"},
    "lines": {"field", "lines", "follow", "with_cells"},
    "cell-order": {"wiring"},
}
"""The keys that apply to each kind, beside the words that describe it."""


def twins(layout: Layout) -> dict[int, int]:
    """For each control that acts on one side, the control that does the same on the other side, by their numbers."""

    def role(placed: Placed) -> tuple[object, ...]:
        spec = placed.field.spec
        return spec.controls, spec.layer, placed.stream.shape, placed.field.raw.tobytes()

    one_sided = [(number, placed) for number, placed in enumerate(layout.controls) if len(placed.field.sides) == 1]
    reflect, transmit = ({role(p): number for number, p in one_sided if p.field.sides == (side,)} for side in (0, 1))
    pairs = {reflect[key]: transmit[key] for key in reflect if key in transmit}
    return pairs | {second: first for first, second in pairs.items()}


def slot_of_cells(layout: Layout, placed: Placed) -> Array:
    """The slot (N,) of a field that sets each cell."""
    return layout.grid.in_blocks(placed.shape).group_of


def faulty_cells(layout: Layout, fault: Fault) -> Array:
    """The numbers of the cells that a fault names; or else of those on its lines; or else of all cells."""
    grid = layout.grid
    if max(fault.lines, default=0) >= grid.group_count:
        raise InputError(f"there is no line {max(fault.lines)}", f"the lines are 0 to {grid.group_count - 1}")
    if fault.cells:
        return element_index(fault.cells, grid.shape, "cells")
    return np.flatnonzero(np.isin(grid.group_of, fault.lines or grid.group_of))


def _number(layout: Layout, fault: Fault) -> int:
    names = [placed.field.name for placed in layout.controls]
    if fault.field is None:
        raise InputError("it names no `field`", f"give one of: {', '.join(names)}")
    check_choice("field", fault.field, names)
    return names.index(fault.field)


def _followed(moved: Sequence[int], fault: Fault, what: str) -> list[int]:
    """The bit or line whose place each of the `moved` ones has taken. By default they are in reverse order."""
    follow = list(fault.follow or moved[::-1])
    if len(set(moved)) < max(len(moved), 2) or sorted(follow) != sorted(moved):
        raise InputError(f"it needs two or more different {what}", f"`follow` lists the same {what} in another order")
    return follow


def _code_fault(placed: Placed, fault: Fault) -> CodeFault:
    bits = fault.bits or live_bits(placed.field.raw)
    if max(bits, default=0) >= placed.field.spec.bits:
        raise InputError(f"{placed.field.name} has no bit {max(bits)}", f"use 0 to {placed.field.spec.bits - 1}")
    if fault.kind == "bit-order":
        return CodeFault("bit-order", tuple(bits), tuple(_followed(bits, fault, "bits")))
    if fault.kind == "reversed":
        return CodeFault("reversed")
    if len(levels := fault.levels or [0] * len(bits)) != len(bits):
        raise InputError(f"it has {len(levels)} levels for {len(bits)} bits", "give a 0 or a 1 for each bit")
    return CodeFault("stuck", tuple(bits), tuple(levels))


def _has_stand_in(layout: Layout, placed: Placed) -> bool:
    """Whether another phase field of the same cells can do all that this one does."""
    field = placed.field
    rivals = (
        other.field
        for other in layout.controls
        if other is not placed and other.shape == placed.shape and other.code_maps is None
    )
    return not layout.grid.combined and any(
        rival.spec.controls == field.spec.controls == "phase"
        and rival.sides == field.sides
        and len(rival.raw) >= len(field.raw)
        for rival in rivals
    )


def _written_for(acting: Array, is_circle: bool, is_held: bool) -> Array:
    """The code to write for each wanted one: that which acts as the nearest. A slot that `is_held` gets one only."""
    count = len(acting)
    reached, written = np.unique(acting, return_index=True)
    if is_held and len(reached) < count:
        return np.full(count, written[0])
    around = np.concatenate([reached - count, reached, reached + count]) if is_circle else reached
    return np.asarray(written[nearest_in(around, np.arange(count)) % len(reached)])


def _with_code_fault(layout: Layout, fault: Fault) -> dict[int, Placed]:
    placed = layout.controls[number := _number(layout, fault)]
    raw, is_faulty = placed.field.raw, np.zeros(len(placed.position), int)
    is_faulty[slot_of_cells(layout, placed)[faulty_cells(layout, fault)]] = 1
    before, change = placed.code_maps, _code_fault(placed, fault).acting(raw)
    rows, acting = (before.row, before.acting) if before else (0 * is_faulty, np.arange(len(raw))[None])
    kinds, row = np.unique(rows + len(acting) * is_faulty, return_inverse=True)
    acting = np.vstack([acting, change[acting]])[kinds]
    is_circle, is_held = placed.field.spec.controls == "phase", len(acting) > 1 and _has_stand_in(layout, placed)
    written = np.array([_written_for(own, is_circle, is_held) for own in acting])
    return {number: replace(placed, code_maps=CodeMaps(row, acting, written))}


def _with_sides_swapped(layout: Layout, fault: Fault) -> dict[int, Placed]:
    pairs, controls = twins(layout), layout.controls
    if fault.field is not None:
        pairs = {one: other for one, other in pairs.items() if _number(layout, fault) in (one, other)}
    if not pairs:
        raise InputError("no reflect field has a transmit field like it", "`risctl maps show` lists the fields")
    return {one: replace(controls[one], stream=controls[other].stream) for one, other in pairs.items()}


def line_sources(layout: Layout, placed: Placed, lines: Sequence[int], follow: Sequence[int]) -> Array:
    """The slot whose codes each slot of a field takes, if some lines and their cells `follow` other lines."""
    slot_of, line_of, source = slot_of_cells(layout, placed), layout.grid.group_of, np.arange(len(placed.position))
    for line, other in zip(lines, follow, strict=True):
        source[slot_of[line_of == line]] = slot_of[line_of == other]
    return source


def _with_lines_swapped(layout: Layout, fault: Fault) -> dict[int, Placed]:
    faulty_cells(layout, fault)
    follow, controls = _followed(fault.lines, fault, "lines"), layout.controls
    numbers = [n for n, placed in enumerate(controls) if fault.with_cells or placed.field.per == "delay"]
    moved = {}
    for number in numbers if fault.field is None else [_number(layout, fault)]:
        source = line_sources(layout, placed := controls[number], fault.lines, follow)
        if len(set(source)) < len(source):
            raise InputError(f"a slot of {placed.field.name} spans several lines", "name a delay field as `field`")
        moved[number] = replace(placed, stream=placed.stream[source])
    return moved


def _with_fault(layout: Layout, fault: Fault) -> Layout:
    if fault.kind not in _KEYS:
        raise InputError("it describes no board", f"choose from: {', '.join(_KEYS)}")
    for key in fault.model_dump(exclude_defaults=True).keys() - _KEYS[fault.kind] - Fault.OF_EVERY_KIND:
        raise InputError(f"`{key}` does not apply", f"its keys are: {', '.join(sorted(_KEYS[fault.kind]))}")
    if fault.kind == "cell-order":
        if fault.wiring is None:
            raise InputError("it has no `wiring`", "give the keys of a [layout], as in { serpentine = true }")
        return rewired(layout, fault.wiring)
    if fault.kind == "dead":
        faulty_cells(layout, fault)
        return layout
    change = {"sides": _with_sides_swapped, "lines": _with_lines_swapped}.get(fault.kind, _with_code_fault)
    changed = {layout.controls[number]: placed for number, placed in change(layout, fault).items()}
    return replace(layout, placed=tuple(changed.get(placed, placed) for placed in layout.placed))


def with_faults(written: Layout, faults: Sequence[Fault]) -> Layout:
    """The layout of a board with these faults. The cells' order comes first, and then the others in their turn."""
    layout = written
    for fault in sorted(faults, key=lambda fault: fault.kind != "cell-order"):
        with located(f"the fault {fault.kind!r}"):
            layout = _with_fault(layout, fault)
    return replace(layout, written=written.written or written, faults=tuple(faults)) if faults else written
