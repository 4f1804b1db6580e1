"""The driver that a map names, told what it needs of the layout."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from drivers.framing.spec import BoardSpec, Slot, SlotGroup
from drivers.links.link import Link
from drivers.links.spi import SpiLink
from drivers.links.transport import LineSettings
from drivers.protocols.base import Board
from drivers.protocols.registry import driver_for, spi_driver_for
from risctl.errors import located
from risctl.maps.layout import Layout


def named_registers(layout: Layout) -> list[int]:
    """The registers that any field lies in, counted from the origin."""
    words = np.concatenate([placed.stream.ravel() for placed in layout.placed]) // layout.registers.word_bits
    return list(np.unique(words).tolist())


def _slots(layout: Layout, name: str | None) -> SlotGroup | None:
    if name is None:
        origin, bits = layout.registers.origin, layout.word_bits()
        registers = (
            Slot(tuple(bits[n].tolist()), {"index": n, "address": origin + n}) for n in named_registers(layout)
        )
        return SlotGroup(tuple(registers))
    placed = next((p for p in layout.placed if p.field.name == name), None)
    if placed is None:
        return None
    slots = []
    for slot, (bits, index, address) in enumerate(
        zip(
            *(a.tolist() for a in (layout.bits(placed), placed.position, layout.start(placed)[0])),
            strict=True,
        )
    ):
        row, col = divmod(slot, placed.shape[1])
        place = {
            "index": index,
            "row": row,
            "col": col,
            "index1": index + 1,
            "row1": row + 1,
            "col1": col + 1,
            "address": address,
        }
        if chip_size := placed.field.spec.chip_size:
            place["chip"], place["channel"] = divmod(index, chip_size)
        slots.append(Slot(tuple(bits), place))
    field = placed.field
    unit = "linear" if field.spec.linear else {"delay": "s", "amplitude": "dB"}.get(field.spec.controls, "rad")
    values = (
        {}
        if field.values is None
        else dict(zip(layout.wire_values(placed, field.raw).tolist(), field.values.tolist(), strict=True))
    )
    return SlotGroup(tuple(sorted(slots, key=lambda s: s.place["index"])), values, unit)


def make_board(
    layout: Layout,
    name: str,
    options: Mapping[str, Any],
    serial: str | None = None,
    link: Link | None = None,
    node: int | None = None,
    line: LineSettings | None = None,
) -> Board:
    """A driver that has checked its options and opened nothing. The bench's `options` override the map's.

    `line` is the board's own port settings, by default the map's.
    """
    line = line or layout.map.file.port.line()
    merged = {key: value for key, value in layout.map.file.protocol.items() if key != "name"} | dict(options)
    if layout.presets:
        merged["presets"] = {name: data.hex() for name, data in layout.presets.items()}
    # Users' tests and stored runs rely on mocks that start with zeros, so only a map that asks for it changes that.
    names_safe_state = any(field.spec.never or field.spec.power_on is not None for field in layout.map.fields)
    spec = BoardSpec(
        name,
        layout.map_id,
        layout.size,
        layout.grid.shape,
        merged,
        serial,
        partial(_slots, layout),
        tuple(f.name for f in layout.map.fields),
        node,
        layout.neighbour,
        layout.word_bytes,
        layout.registers.origin,
        layout.power_on if names_safe_state else b"",
        lambda data: layout.forbidden_slot(data) is None,
        line.spi,
    )
    with located(layout.map.path.name):
        if line.spi:
            bus = link if isinstance(link, SpiLink) else SpiLink(name, None, line)
            return spi_driver_for(layout.map.protocol, merged, line.spi.has_miso)(spec, bus)
        return driver_for(layout.map.protocol)(spec, link or Link(name, None, LineSettings()))
