"""An image for other tools: a per-element table, Intel HEX, raw binary, `$readmemh`, or its precoder."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.files.image import Image
from risctl.files.precoder import write_precoder
from risctl.maps.cells import control_of
from risctl.maps.fields import describe_code
from risctl.maps.layout import Layout
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike, write_file

_HEADER = ("board", "element", "row", "col", "field", "code", "value", "unit", "address", "bit")


def _rows(bench: Bench, image: Image, name: str, with_volts: bool) -> Iterator[list[object]]:
    """For a delay, `element` counts delay lines. `code` is what is written, before any inversion."""
    layout, coded = bench.mounts[name].layout, image.coded(bench, name)
    controls = dict(zip(layout.controls, coded.hardware.controls, strict=True))
    controls |= {placed: control_of(layout, placed, bench.scene.band) for placed in layout.followers}
    for placed, control in controls.items():
        codes = layout.codes_in(image.registers[name], placed)
        factor = control.factor(np.array([bench.scene.band.center_hz]))[:, 0]
        meanings = {code: describe_code(placed.field, factor, code) for code in np.unique(codes).tolist()}
        values = [meanings[code] for code in codes.tolist()]
        if control.delay_s is not None:
            values = [(round(delay_s * 1e12, 6), "ps") for delay_s in control.delay_s[control.columns(codes)].tolist()]
        number, (addresses, bits) = layout.placed.index(placed), layout.start(placed)
        owners = np.full(len(codes), name, object)
        for tile, board in zip(layout.tiles, bench.mounts[name].tiles, strict=True):
            owners[tile.slots[number]] = board.name
            addresses[tile.slots[number]] = tile.layout.start(tile.layout.placed[number])[0]
        for slot, (code, address, bit) in enumerate(zip(codes.tolist(), addresses, bits, strict=True)):
            place = divmod(slot, placed.shape[1])
            volts = placed.field.volts(placed.field.raw[code])
            yield [
                owners[slot],
                slot,
                *place,
                placed.field.name,
                placed.field.raw[code],
                *values[slot],
                f"0x{address:04X}",
                bit,
                *(["" if volts is None else round(volts, 6)] if with_volts else []),
            ]


def _intel_hex(layout: Layout, data: bytes) -> str:
    from intelhex import IntelHex

    records, text = IntelHex(), io.StringIO()
    start = layout.registers.origin * layout.word_bytes
    if start + len(data) > 1 << 32:
        raise InputError("the registers lie beyond Intel HEX's 32-bit addresses", "export .bin or .mem")
    records.frombytes(data, start)
    records.write_hex_file(text)
    return text.getvalue()


def _readmemh(layout: Layout, data: bytes) -> str:
    registers, step = layout.registers, layout.word_bytes
    words = (int.from_bytes(data[at : at + step], registers.byte_order) for at in range(0, len(data), step))
    lines = [
        f"// {layout.map_id}",
        f"@{registers.origin:X}",
        *(f"{word:0{-(-registers.word_bits // 4)}X}" for word in words),
    ]
    return "\n".join(lines) + "\n"


def export_image(
    bench: Bench, image: Image, path: PathLike, board: str | None = None, *, precoder: bool = False
) -> None:
    """Write what the name's ending asks for: `.csv` (all boards, or one), or for one board `.hex`, `.bin` or `.mem`.

    `.npz` and `.mat` get the image's precoder, and with `precoder` so does a `.csv`.
    """
    registers, suffix = image.for_bench(bench), Path(path).suffix.lower()
    writers = {".hex": _intel_hex, ".bin": lambda _, data: data, ".mem": _readmemh}
    if precoder or suffix in (".npz", ".mat"):
        if board is not None:
            raise InputError("a precoder belongs to no board", "leave out --board, or export .csv, .hex, .bin or .mem")
        write_precoder(bench, image, path)
    elif suffix == ".csv":
        names = bench.boards if board is None else [bench.mount(board).name]
        with_volts = any(field.spec.volts for name in names for field in bench.mounts[name].layout.map.fields)
        rows = (row for name in names for row in _rows(bench, image, name, with_volts))
        write_csv(path, (*_HEADER, "volts") if with_volts else _HEADER, rows)
    elif suffix in writers:
        mount = bench.physical.get(board or "") or bench.mount(board)
        if mount.tiles:
            raise InputError(
                f"{mount.name} has several boards", f"name one of: {', '.join(t.name for t in mount.tiles)}"
            )
        write_file(path, writers[suffix](mount.layout, bench.split(registers)[mount.name]))
    else:
        raise InputError(
            f"{path}: an image cannot be exported as {suffix or 'that'}",
            "end the name in .csv, .hex, .bin or .mem, or for the precoder in .npz or .mat",
        )
