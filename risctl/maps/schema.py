"""The tables and keys of a map file (docs/maps.md)."""

import itertools
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from risctl.display import some
from risctl.parsing.schema import (
    Count,
    Decibels,
    Listed,
    Name,
    Number,
    Pitch,
    PortTable,
    RadioFrequency,
    Shape,
    Share,
    Table,
    Whole,
    Word,
)

Address = Annotated[Whole, Field(le=1 << 32)]
Element = tuple[Whole, Whole]
Loss = Annotated[Decibels, Field(ge=0)]


class RegistersTable(Table):
    word_bits: Annotated[Count, Field(le=64)] = 8
    byte_order: Annotated[Literal["little", "big"], Word] = "little"
    bit_order: Annotated[Literal["lsb", "msb"], Word] = "lsb"
    origin: Address = 0
    count: Annotated[Count, Field(le=1 << 24)] | None = None


class WiringTable(Table):
    """The order of the elements on the wire: one of the 16 regular ones, or a `sequence`."""

    order: Annotated[Literal["rows", "columns"], Word] = "rows"
    serpentine: bool = False
    mirror_rows: bool = False
    mirror_columns: bool = False
    sequence: list[Element] | None = None

    def order_only(self) -> "WiringTable":
        return WiringTable.model_validate(self.model_dump(include=set(WiringTable.model_fields)))

    def in_words(self) -> str:
        if self.sequence is not None:
            return f"in the order {some(self.sequence, 8)}"
        twists = [
            key.replace("_", " ") for key in ("serpentine", "mirror_rows", "mirror_columns") if getattr(self, key)
        ]
        return ", ".join([f"by {self.order}", *twists])

    def lines(self) -> list[str]:
        """As a map's [layout] table has it."""
        if self.sequence is not None:
            return ["[layout]", f"sequence = {list(map(list, self.sequence))}"]
        flags = (
            f"{key} = {str(getattr(self, key)).lower()}" for key in ("serpentine", "mirror_rows", "mirror_columns")
        )
        return ["[layout]", f'order = "{self.order}"', *flags]


WIRINGS = [
    {"order": order, "serpentine": serpentine, "mirror_rows": rows, "mirror_columns": columns}
    for order in ("rows", "columns")
    for serpentine, rows, columns in itertools.product((False, True), repeat=3)
]


class LayoutTable(WiringTable):
    delay_sequence: list[Element] | None = None
    dead: list[Element] = Field(default_factory=list)


class Fault(Table):
    """What is wrong with a board (docs/bring-up.md). Without `lines` and `cells`, it holds for the whole `array`.

    Stuck `bits` keep their `levels`. Each of the `bits` or `lines` that have changed places takes what is written for
    the one that `follow` names for it; lines may have done so `with_cells`. Cells may be dead on one `side` only.
    """

    OF_EVERY_KIND: ClassVar = frozenset({"kind", "array", "description", "remedy"})

    kind: Annotated[Literal["dead", "stuck", "bit-order", "reversed", "sides", "lines", "cell-order", "changed"], Word]
    array: Name | None = None
    field: Name | None = None
    lines: list[Whole] = Field(default_factory=list)
    bits: list[Whole] = Field(default_factory=list)
    cells: list[Element] = Field(default_factory=list)
    levels: list[Annotated[Whole, Field(le=1)]] = Field(default_factory=list)
    follow: list[Whole] = Field(default_factory=list)
    with_cells: bool = False
    side: Annotated[Literal["reflect", "transmit"], Word] | None = None
    wiring: LayoutTable | None = None
    description: str = ""
    remedy: str = ""

    def keys_of_map(self) -> dict[str, Any]:
        """What a map's [[fault]] table needs to describe it."""
        return self.model_dump(mode="json", exclude_defaults=True, exclude={"array", "description", "remedy"})

    def is_same(self, other: "Fault") -> bool:
        """Whether both are one fault. The level of a stuck bit plays no part, since readings may leave it open."""

        def keys(fault: Fault) -> dict[str, Any]:
            return fault.keys_of_map() | {"levels": None, "cells": [] if fault.lines else sorted(fault.cells)}

        return keys(self) == keys(other)


class StuckTable(Table):
    field: Name
    element: Element
    code: Whole


class RangeTable(Table):
    codes: Annotated[Count, Field(le=1 << 16)]
    start: Any = 0
    step: Any


class PointTable(Table):
    frequency: RadioFrequency
    values: list[Any]
    loss_db: Any = 0


Polarisation = Annotated[Literal["v", "h"], Word]


class FieldTable(Table):
    name: Name | None = None
    controls: Annotated[Literal["phase", "delay", "amplitude", "split", "state", "constant"], Word]
    side: Annotated[Literal["reflect", "transmit", "both"], Word] | None = None
    layer: Literal[1, 2] = 2
    polarisation: Polarisation | None = None
    per: Annotated[Literal["element", "column", "row", "delay", "board"], Word] | None = None
    every: Count = 1

    bits: Annotated[Count, Field(le=32)]
    codes: Annotated[Count, Field(le=1 << 16)] | None = None
    start: Any = None
    step: Any = None
    linear: bool = False
    values: list[Any] | None = None
    ranges: list[RangeTable] | None = None
    at: Annotated[list[PointTable], Listed] | None = None
    table: str | None = None
    interpolate: bool = False
    reflect: list[tuple[Any, Any]] | None = None
    transmit: list[tuple[Any, Any]] | None = None
    loss_db: Any = 0
    loss_step_db: Loss = 0.0

    raw: list[Whole] | None = None
    never: list[Whole | tuple[Whole, Whole]] = Field(default_factory=list)
    power_on: Whole | None = None
    volts: tuple[Number, Number] | None = None
    copy_bits: Annotated[list[Whole], Field(max_length=16)] = Field(default_factory=list)
    invert: bool = False
    reverse: bool = False
    base: Address | None = None
    offset: Address = 0
    stride: Annotated[Count, Field(le=1 << 24)] | None = None
    chip_size: Count | None = None
    chip_stride: Annotated[Count, Field(le=1 << 24)] | None = None


class PresetTable(Table):
    """A beam that the firmware knows by a name. Without its `pattern`, nothing can be predicted."""

    name: Annotated[Name, Field(pattern=r"^[!-~]+$")]
    pattern: Annotated[str, Field(pattern=r"^(0[xX])?([0-9A-Fa-f]{2})+$")] | None = None
    azimuth: Number | None = None
    elevation: Number | None = None


class MapFile(Table):
    format: Literal["risctl-map/1"]
    name: Name
    description: str = ""
    kind: Annotated[Literal["surface", "bs"], Word] = "surface"
    elements: Shape | None = None
    delays: Shape | None = None
    pitch: Pitch | None = None
    band: tuple[RadioFrequency, RadioFrequency] | None = None
    loss_db: Loss = 0.0
    fixed_split: Share | None = None
    registers: RegistersTable = Field(default_factory=RegistersTable)
    layout: LayoutTable = Field(default_factory=LayoutTable)
    field: Annotated[list[FieldTable], Listed, Field(min_length=1, max_length=64)]
    stuck: Annotated[list[StuckTable], Listed] = Field(default_factory=list)
    fault: Annotated[list[Fault], Listed, Field(max_length=1024)] = Field(default_factory=list)
    preset: Annotated[list[PresetTable], Listed] = Field(default_factory=list)
    port: PortTable = Field(default_factory=PortTable)
    protocol: dict[str, Any] = Field(default_factory=dict)
