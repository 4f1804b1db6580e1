"""A map for a board's designer: a C header, a Markdown page, SystemRDL, and an Arduino sketch."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from risctl.errors import LOG, InputError
from risctl.maps.info import MapInfo
from risctl.maps.layout import Layout, bits_of
from risctl.maps.load import shipped_folder
from risctl.maps.page import markdown
from risctl.parsing.kinds import FORCED
from risctl.parsing.text import PathLike, make_folder, write_file

_HELPERS = """
/* Bit `n` of the register stream. */
static inline uint32_t risctl_map_bit(const uint8_t *registers, uint32_t n)
{
    uint32_t word = n / RISCTL_WORD_BITS, bit = n % RISCTL_WORD_BITS, bytes = (RISCTL_WORD_BITS + 7) / 8;
    if (RISCTL_MSB_FIRST) bit = RISCTL_WORD_BITS - 1 - bit;
    uint32_t byte = registers[word * bytes + (RISCTL_BIG_ENDIAN ? bytes - 1 - bit / 8 : bit / 8)];
    return (byte >> (bit % 8)) & 1u;
}

/* `width` bits from bit `first` on, as they go to the part. */
static inline uint64_t risctl_map_bits(const uint8_t *registers, uint32_t first, uint32_t width, int msb_first)
{
    uint64_t value = 0;
    for (uint32_t n = 0; n < width; n++)
        value |= (uint64_t)risctl_map_bit(registers, first + n) << (msb_first ? width - 1 - n : n);
    return value;
}
"""


def _identifiers(layout: Layout) -> list[str]:
    """A distinct lower-case identifier for each field, whatever its name."""
    words: list[str] = []
    for placed in layout.placed:
        word = re.sub(r"[^a-z0-9]+", "_", placed.field.name.lower()).strip("_")[:40]
        while word in words or not word[:1].isalpha():
            word = "f_" + word
        words.append(word)
    return words


def _power_on(image: bytes) -> list[str]:
    """A C function that writes the power-on image into cleared registers. On an AVR, its table stays in flash."""
    lines = ["/* The safe state: each field's power-on code, and the constants. */"]
    head = "static inline void risctl_power_on(uint8_t *registers)"
    if not any(image):
        return [*lines, f"{head} {{ (void)registers; }}", ""]
    rows = (", ".join(f"0x{byte:02X}" for byte in image[at : at + 16]) for at in range(0, len(image), 16))
    lines += ["#ifdef __AVR__", "#include <avr/pgmspace.h>", "#define RISCTL_IN_FLASH PROGMEM"]
    lines += ["#define RISCTL_FLASH_BYTE(address) pgm_read_byte(address)", "#else", "#define RISCTL_IN_FLASH"]
    lines += ["#define RISCTL_FLASH_BYTE(address) (*(address))", "#endif", head, "{"]
    lines += ["    static const uint8_t image[] RISCTL_IN_FLASH = {", *(f"        {row}," for row in rows), "    };"]
    loop = "    for (uint32_t at = 0; at < RISCTL_MAP_BYTES; at++) registers[at] = RISCTL_FLASH_BYTE(image + at);"
    return [*lines, loop, "}", ""]


def c_header(info: MapInfo) -> str:
    layout, registers = info.layout, info.layout.registers
    constants = {
        "MAP_ID": f'"{layout.map_id}"',
        "MAP_BYTES": f"{layout.size}UL",
        "AVR_RAM": f"{info.avr_ram_bytes}L",
        "ORIGIN": f"0x{registers.origin:X}UL",
        "WORD_BITS": registers.word_bits,
        "BIG_ENDIAN": int(registers.byte_order == "big"),
        "MSB_FIRST": int(registers.bit_order == "msb"),
        "ROWS": layout.grid.shape[0],
        "COLUMNS": layout.grid.shape[1],
    }
    lines = [
        "/* Made by `risctl maps export`. Edit the map, not this file. */",
        "#ifndef RISCTL_MAP_H",
        "#define RISCTL_MAP_H",
        "",
    ]
    lines += [
        "#include <stdint.h>",
        "",
        *(f"#define RISCTL_{key} {value}" for key, value in constants.items()),
        _HELPERS,
    ]
    for word, placed in zip(_identifiers(layout), layout.placed, strict=True):
        spec, width, count = placed.field.spec, placed.field.width, len(placed.position)
        chip, msb = spec.chip_size or count, int((registers.bit_order == "msb") != spec.reverse)
        first = f"{placed.stream.min()}UL + slot % {chip}UL * {spec.stride or width}UL"
        if spec.chip_stride:
            first += f" + slot / {chip}UL * {spec.chip_stride * registers.word_bits}UL"
        lines += [
            f"#define RISCTL_FIELD_{word.upper()}_SLOTS {count}UL",
            f"#define RISCTL_FIELD_{word.upper()}_BITS {width}",
        ]
        lines += [
            "/* Slots are counted in the map's order on the wire. */",
            f"static inline uint64_t risctl_get_{word}(const uint8_t *registers, uint32_t slot)",
        ]
        lines += ["{", f"    return risctl_map_bits(registers, (uint32_t)({first}), {width}, {msb});", "}", ""]
    return "\n".join([*lines, *_power_on(layout.power_on), "#endif", ""])


def system_rdl(info: MapInfo) -> str:
    """One `reg` for each used word, at byte addresses. A slot that crosses words becomes a part in each.

    A reset gives the power-on image.
    """
    layout, registers = info.layout, info.layout.registers
    width = max(8, 1 << (registers.word_bits - 1).bit_length())
    fields: dict[int, list[str]] = defaultdict(list)
    for name, placed in zip(_identifiers(layout), layout.placed, strict=True):
        at_reset = bits_of(layout.power_on)[layout.bits(placed)]
        for slot, stream in enumerate(placed.stream):
            words, bits = layout.word_and_bit(stream)
            for word in np.unique(words).tolist():
                places, code_bits = bits[words == word], np.flatnonzero(words == word)
                label = "{}_r{}_c{}".format(name, *divmod(slot, placed.shape[1])) + f"_b{code_bits[0]}" * (
                    len(places) < len(stream)
                )
                note = (
                    f"code bits {code_bits[places.argmax()]} to {code_bits[places.argmin()]}"
                    + ", inverted" * placed.field.spec.invert
                )
                reset = sum(1 << int(place) for place in (places - places.min())[at_reset[slot, code_bits] == 1])
                span = f"{label}[{places.max()}:{places.min()}]"
                fields[word].append(f'        field {{ desc = "{note}"; reset = {reset}; }} {span};')
    lines = [
        f"addrmap map_{re.sub(r'[^A-Za-z0-9]', '_', layout.map_id)} {{",
        f"    {registers.byte_order}endian;",
    ]
    lines += [f"    default regwidth = {width};", "    default sw = rw;", "    default hw = r;"]
    for word in sorted(fields):
        address = word + registers.origin
        lines += ["    reg {", *fields[word], f"    }} word_{address:04X} @ 0x{address * width // 8:X};"]
    return "\n".join([*lines, "};", ""])


def _sketch(info: MapInfo, path: Path) -> None:
    """The sketch, with the core and the map's header beside it."""
    if path.exists() and not FORCED.get():
        raise InputError(
            f"{path} exists, and may hold your changes", "export only risctl_map.h, or choose another folder"
        )
    if info.avr_ram_bytes > 2048:
        chip = "an ATmega2560 (Mega), or a 32-bit board" if info.avr_ram_bytes <= 8192 else "a 32-bit board"
        LOG.warning(
            "the sketch needs %s bytes of RAM, and an ATmega328P (Uno, Nano) has 2,048: use %s",
            f"{info.avr_ram_bytes:,}",
            chip,
        )
    make_folder(path.parent)
    core = shipped_folder() / "core"
    for name in ("risctl_core.c", "risctl_core.h"):
        write_file(path.with_name(name), (core / name).read_bytes())
    write_file(path.with_name("risctl_map.h"), c_header(info))
    write_file(path, (core / "risctl_board.ino").read_bytes())


def export_map(info: MapInfo, path: PathLike) -> None:
    """Write what the name's ending asks for: `.h`, `.md`, `.rdl`, `.ino` (a whole sketch), or `.toml` (the map)."""
    writers = {".h": c_header, ".md": markdown, ".rdl": system_rdl}
    path, suffix = Path(path), Path(path).suffix.lower()
    if suffix == ".ino":
        _sketch(info, path)
    elif suffix == ".toml":
        if path.exists() and not FORCED.get():
            raise InputError(f"{path} exists, and may hold your changes", "choose another name, or pass --force")
        write_file(path, info.layout.map.path.read_bytes())
    elif suffix in writers:
        write_file(path, writers[suffix](info))
    else:
        raise InputError(
            f"{path}: a map cannot be exported as {suffix or 'that'}",
            "end the name in .h, .md, .rdl, .ino or .toml",
        )
