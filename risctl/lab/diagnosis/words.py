"""A fault in an engineer's words, its remedy, its lines for the map, and a drawing of the board."""

from collections.abc import Sequence
from string import ascii_uppercase

import numpy as np
import tomlkit

from risctl.display import Summary, some, table
from risctl.maps.faults import faulty_cells
from risctl.maps.layout import Layout
from risctl.maps.schema import Fault
from sim.diagnosis.code_faults import live_bits

_LISTED = 8
_REMEDIES = {
    "dead": "check the supply, the bias and the RF connection of these parts",
    "stuck": "check this control line from the driver to the part: a solder joint, a short, or the part itself",
    "bit-order": "check the order of these control lines, and whether the firmware sends the top bit first",
    "reversed": "check the part's truth table for the sign of its steps, and its inputs for inverted logic",
    "sides": "swap the two sides' control cables, and check that the surface's `normal` points to its front",
    "lines": "swap the control cables or the chip addresses of these lines",
    "cell-order": "if the antennas stand where the bench says and see the board, correct the order of its cables",
}


def _named(noun: str, items: Sequence[object]) -> str:
    """Such as "line 2", or "bits 0, 1 and 4"."""
    if len(items) == 1:
        return f"{noun} {items[0]}"
    return f"{noun}s " + (f"{some(items[:-1], _LISTED)} and {items[-1]}" if len(items) <= _LISTED else some(items))


def _cells(fault: Fault, layout: Layout) -> str:
    if fault.lines:
        return f"the cells of {_named('line', fault.lines)}"
    (rows, cols), names = layout.grid.shape, ("row", "column") if layout.grid.sides == 2 else ("chain", "")
    for axis, length in enumerate((cols, rows)):
        whole = sorted({cell[axis] for cell in fault.cells})
        if names[axis] and length > 1 and len(whole) * length == len(fault.cells):
            return f"the cells of {_named(names[axis], whole)}"
    return _named("cell" if layout.grid.sides == 2 else "antenna", fault.cells)


def _changed_places(noun: str, moved: Sequence[int], follow: Sequence[int], of: str) -> str:
    if follow:
        return f"{_named(noun, moved)}{of} take what is written for {_named(noun, follow)}"
    return f"{_named(noun, moved)}{of} " + ("have changed places" if len(moved) == 2 else "are in reverse order")


def _description(fault: Fault, layout: Layout) -> str:
    place = _cells(fault, layout) if fault.cells else _named("line", fault.lines) if fault.lines else ""
    on = f" on {place}" if place else ""
    if fault.kind == "dead":
        is_only = sum(len(placed.field.raw) > 1 for placed in layout.controls) == 1
        side = f" on the {fault.side} side" if fault.side else ""
        return f"nothing{' that changes' * is_only} comes from {place}{side}"
    if fault.kind == "stuck":
        raw = next(placed.field.raw for placed in layout.controls if placed.field.name == fault.field)
        bits = "" if fault.bits == live_bits(raw) else f"{_named('bit', fault.bits)} of "
        return f"{bits}{fault.field} {'are' if bits.startswith('bits') else 'is'} stuck{on or ' on every cell'}"
    if fault.kind == "bit-order":
        return _changed_places("bit", fault.bits, fault.follow, f" of {fault.field}") + on
    if fault.kind == "reversed":
        return f"the codes of {fault.field} run the other way{on}"
    if fault.kind == "sides":
        pair = f"{fault.field} and its twin on the other side" if fault.field else "the reflect and the transmit fields"
        return f"{pair} have changed places"
    if fault.kind == "lines":
        of = ", with their cells," if fault.with_cells else f" of {fault.field}"
        return _changed_places("line", fault.lines, fault.follow, of)
    assert fault.wiring is not None
    if layout.grid.sides == 1 and fault.wiring.in_words() == "by rows, mirror rows":
        return "the chains are in reverse order, in their control cables or their RF cables"
    return f"the cells are wired {fault.wiring.in_words()}, and not as the map says"


def worded(fault: Fault, array: str, layout: Layout, by_powers: bool) -> Fault:
    """The fault with its array, description and remedy. It may have been found `by_powers` alone."""
    description, stated = _description(fault, layout), layout.map.file.layout.order_only()
    turned = stated.model_copy(update={key: not getattr(stated, key) for key in ("mirror_rows", "mirror_columns")})
    if by_powers and fault.wiring and fault.wiring.order_only() == turned:
        description += "; or else their phases run the other way, which powers cannot tell from that"
    return fault.model_copy(update={"array": array, "description": description, "remedy": _REMEDIES[fault.kind]})


def map_lines(faults: Sequence[Fault]) -> list[str]:
    """The [[fault]] tables that describe a board with these faults."""
    lines = []
    for fault in faults:
        keys = fault.keys_of_map()
        if "lines" in keys:
            keys.pop("cells", None)
        lines.append("[[fault]]")
        for key, value in keys.items():
            if isinstance(value, dict):
                (inline := tomlkit.inline_table()).update(value)
                value = inline
            lines.append(f"{key} = {tomlkit.item(value).as_string()}")
    return lines


def letter(number: int) -> str:
    return ascii_uppercase[number] if number < len(ascii_uppercase) else "#"


def drawing(name: str, layout: Layout, lettered: Sequence[tuple[str, Fault]]) -> Summary:
    """A board's cells, line by line, each with the letter of the smallest fault that it has."""
    grid, marks = layout.grid, np.full(layout.grid.size, ".")
    for cells, mark in sorted(((faulty_cells(layout, f), mark) for mark, f in lettered), key=lambda one: -len(one[0])):
        marks[cells] = mark
    rows = [
        [number, " | ".join(map(" ".join, np.split(row, grid.groups[1])))]
        for number, row in enumerate(marks.reshape(grid.shape))
    ]
    if grid.sides == 1:
        return table(name, ["chain", "antennas"], rows)
    return table(f"{name}, from the front", ["row", "cells"], rows)
