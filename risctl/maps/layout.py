"""Packs codes into a board's registers and unpacks them, by where each bit of its map lies."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drivers.framing.spec import printable
from risctl.errors import InputError
from risctl.maps.fields import MapField
from risctl.maps.load import BoardMap
from risctl.maps.schema import Fault, RegistersTable
from sim.basics import Array
from sim.model.hardware import Codes
from sim.scene import Grid

_NAMED_BITS = 4


@dataclass(frozen=True, eq=False)
class CodeMaps:
    """What faults do to a field's codes. Each slot has its `row` in two tables (rows, codes).

    `acting` is the code that acts in place of each written one, and `written` what to write for each wanted one.
    """

    row: Array
    acting: Array
    written: Array


@dataclass(frozen=True, eq=False)
class Placed:
    """A field on an array. Slots are numbered row by row over `shape`; `position` is each one's place on the wire.

    `stream` (slots, width) counts bits through the registers from the origin, least significant bit of the code first.
    """

    field: MapField
    shape: tuple[int, int]
    position: Array
    stream: Array
    code_maps: CodeMaps | None = None

    def acting(self, written: Array) -> Array:
        """The codes (..., slots) that act when these are written. No code, which is -1, stays so."""
        maps = self.code_maps
        return written if maps is None else np.where(written < 0, -1, maps.acting[maps.row, written])

    def written_for(self, wanted: Array) -> Array:
        """The codes (..., slots) to write, so that the wanted ones act, or the nearest that can."""
        return wanted if self.code_maps is None else self.code_maps.written[self.code_maps.row, wanted]

    def label(self, slot: int) -> str:
        return f"{self.field.name}[{slot // self.shape[1]}, {slot % self.shape[1]}]"


def _byte_bits(registers: RegistersTable, stream: Array) -> Array:
    """From the bit stream to 8·byte + bit in the image."""
    word, bit = np.divmod(stream, registers.word_bits)
    if registers.bit_order == "msb":
        bit = registers.word_bits - 1 - bit
    size = -(-registers.word_bits // 8)
    byte = bit // 8 if registers.byte_order == "little" else size - 1 - bit // 8
    return np.asarray(8 * (word * size + byte) + bit % 8)


def bits_of(data: bytes) -> Array:
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")


@dataclass(frozen=True, eq=False)
class Tile:
    """One board of a surface: its own layout, and for each of its fields the surface's slot that each slot is."""

    layout: "Layout"
    elements: Array
    slots: tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """With `tiles`, the registers are those of each tile in turn, row by row as seen from the front."""

    map: BoardMap
    grid: Grid
    placed: tuple[Placed, ...]
    words: int
    tiles: "tuple[Tile, ...]" = ()
    rotations_deg: Sequence[Sequence[int]] = ()
    written: "Layout | None" = None
    """The layout as the map has it, if the board has `faults` or another wiring. Images and firmware go by that."""
    faults: tuple[Fault, ...] = ()

    @property
    def registers(self) -> RegistersTable:
        return self.map.file.registers

    @property
    def word_bytes(self) -> int:
        return -(-self.registers.word_bits // 8)

    @property
    def size(self) -> int:
        return self.words * self.word_bytes

    @cached_property
    def controls(self) -> list[Placed]:
        """The fields that steer the link, in the order of `Codes`: no constant, and none of the other polarisation."""
        return [placed for placed in self.placed if placed.field.sides and not placed.field.follows]

    @cached_property
    def followers(self) -> list[Placed]:
        return [placed for placed in self.placed if placed.field.follows]

    @cached_property
    def power_on(self) -> bytes:
        """The registers that a board starts with: each field's power-on code, and the constants."""
        codes = {
            p.field.name: np.full(len(p.position), p.field.power_on_code) for p in (*self.controls, *self.followers)
        }
        return self.pack(tuple(codes[placed.field.name] for placed in self.controls), codes)

    @cached_property
    def presets(self) -> dict[str, bytes]:
        """The registers of each, by its name. Where the map does not know them, they only count the presets."""
        return {
            preset.name: bytes.fromhex(preset.pattern.lower().removeprefix("0x"))
            if preset.pattern
            else (number % 256**self.size).to_bytes(self.size)
            for number, preset in enumerate(self.map.file.preset, 1)
        }

    @property
    def is_modelled(self) -> bool:
        """Whether the registers say what the cells do."""
        return all(preset.pattern for preset in self.map.file.preset)

    def forbidden_slot(self, data: bytes) -> str | None:
        """In words, the first slot of a field with `never` that holds none of the field's codes."""
        for placed in (placed for placed in self.placed if placed.field.spec.never):
            raw = self.contents(data, placed)
            for slot in np.flatnonzero(placed.field.codes_of(raw) < 0)[:1]:
                return f"{placed.label(int(slot))} holds {placed.field.in_words(raw[slot])}"
        return None

    def check_writable(self, data: bytes, where: str) -> None:
        """Refuses registers that hold a forbidden code, or that are no preset of a board which has only those."""
        if slot := self.forbidden_slot(data):
            message = f"{where}: {slot}, which is no code that may be written"
            raise InputError(message, "compile the image again; the map's `never` forbids some codes")
        if self.presets and data not in self.presets.values():
            raise InputError(f"{where} is none of the board's presets", f"it has only: {', '.join(self.presets)}")

    def bits(self, placed: Placed) -> Array:
        """8·byte + bit of each slot's bits (slots, width), least significant first."""
        return self._bits[placed]

    @cached_property
    def _bits(self) -> dict[Placed, Array]:
        return {placed: _byte_bits(self.registers, placed.stream) for placed in self.placed}

    def word_bits(self) -> Array:
        """8·byte + bit of every register's bits (words, word_bits), least significant first."""
        stream = np.arange(self.words * self.registers.word_bits).reshape(self.words, -1)
        return _byte_bits(self.registers, stream if self.registers.bit_order == "lsb" else stream[:, ::-1])

    def word_and_bit(self, stream: Array) -> tuple[Array, Array]:
        """For places in the stream of bits: the register's number from 0, and the bit's number in that register."""
        word, bit = np.divmod(stream, self.registers.word_bits)
        return word, bit if self.registers.bit_order == "lsb" else self.registers.word_bits - 1 - bit

    def start(self, placed: Placed) -> tuple[Array, Array]:
        """Each slot's first register, and the bit in it where the slot begins."""
        word, bit = self.word_and_bit(placed.stream.min(1))
        return word + self.registers.origin, bit

    @cached_property
    def map_id(self) -> str:
        """The name and a hash of where the bits lie: what firmware must agree on. Stored images pin this recipe."""
        if self.written is not None:
            return self.written.map_id
        digest = hashlib.sha256(json.dumps([self.size, self.registers.origin, self.grid.shape]).encode())
        for placed in self.placed:
            spec = placed.field.spec
            digest.update(json.dumps([spec.controls, placed.field.sides, spec.layer, spec.invert]).encode())
            digest.update(self.bits(placed).astype("<i8").tobytes())
        return f"{printable(self.map.name)[:40]}-{digest.hexdigest()[:8]}"

    @cached_property
    def digest(self) -> str:
        """A hash of what the codes mean, coarse enough to be the same on every platform."""
        digest = hashlib.sha256(self.map_id.encode())
        for field in self.map.fields:
            delays = field.values * 1e9 if field.spec.controls == "delay" and field.values is not None else np.zeros(0)
            for part in (
                field.raw,
                *((values * 1e6 + 0.1234).round() for values in (field.table.real, field.table.imag, delays)),
            ):
                digest.update(part.astype("<i8").tobytes())
        for fault in self.faults:
            digest.update(json.dumps(fault.keys_of_map(), sort_keys=True).encode())
        return digest.hexdigest()[:16]

    def wire_values(self, placed: Placed, raw: Array) -> Array:
        """What a slot's bits hold for a raw code: with the copied bits, and inverted if the field says so."""
        spec = placed.field.spec
        for place, bit in enumerate(spec.copy_bits, spec.bits):
            raw = raw | (raw >> bit & 1) << place
        return np.asarray(raw ^ ((1 << placed.field.width) - 1) if spec.invert else raw)

    def pack_many(self, codes: Codes, others: Mapping[str, Array] | None = None) -> Array:
        """The registers (images, bytes) for codes (images, slots) of each control.

        The other polarisation's fields get the same beam, unless `others` has their codes by name.
        """
        bits = np.zeros((len(codes[0]), 8 * self.size), np.uint8)
        named = {placed.field.name: part for placed, part in zip(self.controls, codes, strict=True)} | dict(
            others or {}
        )
        for placed in self.placed:
            field = placed.field
            if field.follows and field.name not in named:
                named[field.name] = field.follows.codes[named[field.follows.leader]]
            raw = field.raw[placed.written_for(named[field.name]) if field.sides else placed.position % len(field.raw)]
            on_wire = self.wire_values(placed, raw)
            for bit, places in enumerate(self.bits(placed).T):
                bits[:, places] = on_wire >> bit & 1
        return np.packbits(bits, axis=1, bitorder="little")

    def pack(self, codes: Codes, others: Mapping[str, Array] | None = None) -> bytes:
        """The registers that hold these codes, and the map's constants."""
        return self.pack_many(tuple(np.asarray(part)[None] for part in codes), others).tobytes()

    def neighbour(self, data: bytes) -> bytes:
        """Registers that differ from `data` in one slot, by as small a step of a valid code as there is."""
        placed = max(self.controls, key=lambda placed: len(placed.field.raw))
        code = int(placed.field.codes_of(self.contents(data, placed)[:1])[0])
        other = self.wire_values(
            placed, placed.field.raw[code - 1 if code > 0 else min(code + 1, len(placed.field.raw) - 1)]
        )
        bits = bits_of(data)
        bits[self.bits(placed)[0]] = other >> np.arange(placed.field.width) & 1
        return np.packbits(bits, bitorder="little").tobytes()

    def contents(self, data: bytes, placed: Placed) -> Array:
        """The raw code in each slot."""
        spec = placed.field.spec
        bits = bits_of(data)[self.bits(placed)[:, : spec.bits]] ^ spec.invert
        return np.asarray(bits.astype(np.int64) @ (1 << np.arange(spec.bits, dtype=np.int64)))

    def unpack_many(self, registers: Array) -> Codes:
        """The codes (images, slots) of each field in registers (images, bytes); -1 where a slot holds no code."""
        bits, codes = np.unpackbits(registers, axis=1, bitorder="little"), []
        for placed in self.controls:
            spec, raw = placed.field.spec, np.zeros((len(bits), len(placed.position)), np.int64)
            for bit, places in enumerate(self.bits(placed).T[: spec.bits]):
                raw |= (bits[:, places] ^ spec.invert).astype(np.int64) << bit
            codes.append(placed.acting(placed.field.codes_of(raw)))
        return tuple(codes)

    def unpack(self, data: bytes) -> Codes:
        """The controls' codes. The other polarisation's are only checked."""
        return tuple(self.codes_in(data, placed) for placed in (*self.controls, *self.followers))[: len(self.controls)]

    def codes_in(self, data: bytes, placed: Placed) -> Array:
        """One field's code in each slot."""
        codes = placed.field.codes_of(raw := self.contents(data, placed))
        for slot in np.flatnonzero(codes < 0)[:1]:
            message = f"{placed.label(int(slot))} holds {raw[slot]}, which is no code of the map {self.map.name}"
            raise InputError(message, "push a compiled image first, or add the code to the map")
        return placed.acting(codes)

    def wrong_bits(self, expected: bytes, found: bytes) -> str:
        """The first few bits that differ, each by its register, and by its slot if it lies in one."""
        held, of_words, words = bits_of(found), self.word_bits(), []
        wrong = np.argwhere((held != bits_of(expected))[of_words])
        for word, bit in wrong[:_NAMED_BITS]:
            at = of_words[word, bit]
            owners = (
                f" (bit {n} of {p.label(slot)})" for p in self.placed for slot, n in np.argwhere(self.bits(p) == at)
            )
            words.append(f"bit {bit} of register 0x{word + self.registers.origin:X}{next(owners, '')} reads {held[at]}")
        return "; ".join(words) + f"; and {len(wrong) - _NAMED_BITS} more" * (len(wrong) > _NAMED_BITS)

    def differences(self, expected: bytes, found: bytes) -> list[str]:
        """Each slot that differs, in words."""
        changed, lines = bits_of(expected) != bits_of(found), []
        for placed in self.placed:
            bits, due, held = self.bits(placed), self.contents(expected, placed), self.contents(found, placed)
            for slot in np.flatnonzero(changed[bits].any(1)):
                is_now, should_be = (placed.field.in_words(raw[slot]) for raw in (held, due))
                what = f"is {is_now}, not {should_be}" if held[slot] != due[slot] else "has a wrong copied bit"
                lines.append(f"{placed.label(int(slot))} {what}")
            changed[bits] = False
        words = np.unique(np.flatnonzero(changed) // (8 * self.word_bytes)) + self.registers.origin
        return lines + [f"unused bits of register 0x{word:X} differ" for word in words]
