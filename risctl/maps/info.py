"""A map laid out for one size of array, described for people."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from drivers.links.transport import LineSettings
from drivers.protocols.base import Board
from risctl.display import Shown, Summary, size, some, table
from risctl.maps.driver import named_registers
from risctl.maps.fields import MapField, describe_code
from risctl.maps.layout import Layout, Placed
from risctl.maps.load import BoardMap
from sim.scene import Band

_AVR_BYTES = 660
COLUMNS = ("field", "slots", "bits", "codes", "registers", "first bit", "stride")


@dataclass(frozen=True, eq=False, repr=False)
class MapInfo(Shown):
    """A map laid out for one size of array. `fields` has a row for each field."""

    name: str
    kind: str
    protocol: str
    description: str
    map_id: str
    elements: tuple[int, int]
    size_bytes: int
    fields: list[dict[str, str]]
    layout: Layout = field(repr=False)
    board: Board = field(repr=False)
    line: LineSettings = field(repr=False)

    @property
    def gap_note(self) -> str:
        """In words, what a push does to the registers that no field lies in; nothing if there are none."""
        origin, named = self.layout.registers.origin, named_registers(self.layout)
        gaps = [(a + 1 + origin, b - 1 + origin) for a, b in pairwise([-1, *named, self.layout.words]) if b > a + 1]
        if not gaps:
            return ""
        spans = some(f"0x{first:X}" + f"-0x{last:X}" * (last > first) for first, last in gaps)
        registers = f"{self.layout.words - len(named):,} registers that no field names: {spans}."
        if self.board.fills_gaps:
            return f"Its protocol sends whole frames, so a push writes zeros to {registers}"
        return f"A push leaves alone the {registers}"

    @property
    def avr_ram_bytes(self) -> int:
        """What the Arduino sketch needs on an AVR, its stack included, before any stored beam."""
        return _AVR_BYTES + len(self.map_id) + 2 * self.size_bytes

    def _brief(self) -> str:
        return f"{self.name} on {size(self.elements)} elements, {self.size_bytes} bytes"

    def tables(self) -> list[Summary]:
        title = f"{self.name} on {size(self.elements)} elements (map id {self.map_id})"
        notes = list(filter(None, (summary(self.layout), self.gap_note)))
        return [table(title, COLUMNS, (list(row.values()) for row in self.fields), notes)]


def natural_band(board: BoardMap) -> Band | None:
    """One frequency in the middle of what the map says it covers."""
    span = board.file.band or next((f.table_hz for f in board.fields if f.table_hz is not None), None)
    return None if span is None else Band(float(span[0] + span[-1]) / 2, 0, 1)


def _codes(placed: Placed) -> str:
    spec = placed.field
    if not spec.sides:
        return "constant " + ", ".join(f"0x{raw:X}" for raw in spec.raw[:4]) + ", ..." * (len(spec.raw) > 4)
    if spec.values is None:
        return f"{len(spec.raw)} from a table" + (
            "" if spec.table_hz is None else f" at {len(spec.table_hz)} frequencies"
        )
    (low, unit), (high, _) = (
        describe_code(spec, spec.table, int(code)) for code in (spec.values.argmin(), spec.values.argmax())
    )
    measured = "" if spec.table_hz is None else ", measured" + f" on each of {spec.lines} lines" * (spec.lines > 1)
    return f"{len(spec.raw)}: {low:.5g} to {high:.5g} {unit}{measured}" + ", inverted" * spec.spec.invert


def _volts(field: MapField) -> str:
    return f"; {field.volts(field.raw.min()):.2f} to {field.volts(field.raw.max()):.2f} V" if field.spec.volts else ""


def describe(layout: Layout, board: Board, line: LineSettings) -> MapInfo:
    rows, registers = [], layout.registers
    for placed in layout.placed:
        spec, (address, bit) = placed.field.spec, layout.start(placed)
        last = int(placed.stream.max()) // registers.word_bits + registers.origin
        stride = f"{spec.stride or placed.field.width} bits" + (
            f"; {spec.chip_size} a chip, 0x{spec.chip_stride:X} apart" if spec.chip_size else ""
        )
        cells = (
            placed.field.name,
            "{} × {}".format(*placed.shape),
            placed.field.width,
            _codes(placed) + _volts(placed.field),
            f"0x{address.min():04X}-0x{last:04X}",
        )
        rows.append(dict(zip(COLUMNS, map(str, (*cells, bit[np.argmin(placed.position)], stride)), strict=True)))
    file = layout.map.file
    return MapInfo(
        file.name,
        file.kind,
        layout.map.protocol,
        file.description,
        layout.map_id,
        layout.grid.shape,
        layout.size,
        rows,
        layout,
        board,
        line,
    )


def summary(layout: Layout) -> str:
    """The registers and the order of elements, in a sentence or two."""
    registers, order = layout.registers, layout.map.file.layout
    sequence = "as listed" if order.sequence else order.in_words()
    return (
        f"{layout.words} registers of {registers.word_bits} bits from 0x{registers.origin:X} ({layout.size} bytes), "
        f"{registers.byte_order}-endian, filled from the {registers.bit_order.upper()}. Elements: {sequence}."
    )
