"""One command of a described protocol: how a field, each register, or the whole frame is written and read."""

import base64
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from drivers.framing.pieces import Value
from drivers.framing.spec import Slot, SlotGroup
from drivers.framing.templates import Template

Content = int | bytes
"""What a slot holds: a code, or a frame's bytes."""
TEXT_FORMS = ("hex", "HEX", "base64", "bits", "list")


@dataclass(frozen=True, eq=False)
class Command:
    """With no `group`, each slot is a run of bytes: the whole frame or a chunk, placed by `offset` and `count`."""

    group: SlotGroup | None
    slots: tuple[Slot, ...]
    write: Template
    read: Template | None
    reply: Template | None
    unit: float
    reply_unit: float
    presets: Mapping[str, bytes] = field(default_factory=dict)
    field_name: str | None = None
    """The field whose slots these are; None for registers and for frames."""

    @property
    def is_whole_frame(self) -> bool:
        """Whether its slots make sense only together, unlike chunks that are each sent to a register's address."""
        return self.group is None and not (len(self.slots) > 1 and "address" in self.write.names)

    @cached_property
    def _slots_by_place(self) -> dict[tuple[str, ...], dict[tuple[Value, ...], list[Slot]]]:
        return {}

    def slots_named_by(self, values: Mapping[str, Value]) -> list[Slot]:
        """The slots that agree with every index, row, column or address among the values."""
        keys = tuple(key for key in values if key in self.slots[0].place)
        if (index := self._slots_by_place.get(keys)) is None:
            index = self._slots_by_place[keys] = {}
            for slot in self.slots:
                index.setdefault(tuple(slot.place[key] for key in keys), []).append(slot)
        return index.get(tuple(values[key] for key in keys), [])

    def content(self, data: bytes, slot: Slot) -> Content:
        if self.group is None:
            return data[slot.place["offset"] :][: slot.place["count"]]
        return slot.code_in(data)

    def values(self, data: bytes, slot: Slot, unit: float) -> dict[str, Value]:
        """What may stand in a template for one slot."""
        content = self.content(data, slot)
        if isinstance(content, int):
            assert self.group is not None
            return {**slot.place, "code": content, "value": self.group.values.get(content, math.nan) / unit}
        texts = (
            content.hex(),
            content.hex().upper(),
            base64.b64encode(content).decode(),
            "".join(f"{byte:08b}" for byte in content),
            ",".join(map(str, content)),
        )
        preset = next((name for name, data in self.presets.items() if data == content), "")
        forms = dict(zip(TEXT_FORMS, texts, strict=True))
        return {**slot.place, **forms, "preset": preset, "bytes": content, "length": len(content)}

    def parse(self, slot: Slot, found: Mapping[str, Value], unit: float) -> Content | None:
        """The content that a template's match stands for, if any does."""
        if self.group is None:
            data = self.presets.get(str(found["preset"])) if "preset" in found else _frame(found)
            return data if data is not None and len(data) == slot.place["count"] else None
        code = int(found["code"]) if "code" in found else self.group.code_of(float(found["value"]) * unit)
        return None if code is None or code >> len(slot.bits) else code

    def store(self, data: bytearray, slot: Slot, content: Content) -> None:
        if isinstance(content, bytes):
            data[slot.place["offset"] : slot.place["offset"] + len(content)] = content
        else:
            slot.put(data, content)


def _frame(found: Mapping[str, Value]) -> bytes | None:
    if isinstance(raw := found.get("bytes"), bytes):
        return raw
    form, text = next((form, str(found[form])) for form in TEXT_FORMS if form in found)
    try:
        if form == "bits":
            return None if len(text) % 8 else int(text, 2).to_bytes(len(text) // 8)
        if form == "list":
            return bytes(map(int, text.split(",")))
        return base64.b64decode(text, validate=True) if form == "base64" else bytes.fromhex(text)
    except ValueError:
        return None
