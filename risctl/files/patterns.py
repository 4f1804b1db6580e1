"""Lists of patterns, from a codebook, a table or JSON that holds them in hexadecimal, or arrays of codes."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, some, table
from risctl.errors import InputError, located
from risctl.files import codebook
from risctl.files.code_arrays import CodeArrays, checked_codes, stored_codes
from risctl.files.codebook import Codebook
from risctl.maps.layout import Layout
from risctl.parsing.tables import read_rows
from risctl.parsing.text import PathLike, is_json, read_any_json
from sim.basics import Array
from sim.model.hardware import Codes

_HEX = re.compile(r"'?(?:0[xX])?([0-9A-Fa-f]+)")
_HEADING = re.compile(r"(?:pattern|hex|registers)\w*(?:\.(.+))?", re.IGNORECASE)
_LABEL = re.compile(r"id|n|no|nr|index|entry|name|label", re.IGNORECASE)
_BLOCK_BYTES = 1 << 18
Row: TypeAlias = tuple[str, Sequence[str]]
"""Where a row stands in its file, and its cells."""


@dataclass(frozen=True, eq=False, repr=False)
class Patterns(Shown):
    """A list of patterns, checked against a bench. A pattern is one state of one or more of the bench's boards.

    Each pattern has a label, and those of a codebook have a direction too. `stored` has, by array, either the registers
    (patterns, bytes) or each field's codes.
    """

    bench: Bench = field(repr=False)
    stored: Mapping[str, Array | CodeArrays] = field(repr=False)
    labels: Sequence[object]
    directions_deg: list[tuple[float, float]] = field(default_factory=list)
    path: Path | None = None
    made_for_hz: Sequence[float | None] = field(default=(), repr=False)
    """The centre frequency for which each entry of a codebook was made."""

    def __len__(self) -> int:
        return len(self.labels)

    def _brief(self) -> str:
        return f"{len(self):,} on {some(self.stored)}"

    def tables(self) -> list[Summary]:
        return [table("Patterns", ["count", "boards"], [[len(self), some(self.stored)]])]

    def codes(self, name: str, part: slice) -> Codes:
        """One array's codes (patterns, slots) for each field."""
        found = self.stored[name]
        return (
            found.part(part)
            if isinstance(found, CodeArrays)
            else self.bench.mounts[name].layout.unpack_many(found[part])
        )

    def registers(self) -> list[dict[str, bytes]]:
        """What is to be written for each pattern, by array. Bits that belong to no code must be the map's own."""
        columns: dict[str, list[bytes]] = {}
        for name, found in self.stored.items():
            layout, columns[name] = self.bench.mounts[name].layout, []
            for part in _blocks(len(self), layout.size):
                packed = layout.pack_many(self.codes(name, part))
                given = packed if isinstance(found, CodeArrays) else found[part]
                for at in np.flatnonzero((packed != given).any(1))[:1]:
                    wrong = layout.differences(packed[at].tobytes(), given[at].tobytes())[0]
                    where = f"{self.path or 'the patterns'}: pattern {self.labels[part.start + int(at)]}"
                    raise InputError(f"{where}: {wrong}", f"give registers as the map {layout.map.name} packs them")
                columns[name] += [row.tobytes() for row in packed]
            for label, data in zip(self.labels, columns[name], strict=True):
                layout.check_writable(data, f"{self.path or 'the patterns'}: pattern {label}")
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


PatternSource: TypeAlias = Patterns | Codebook | PathLike | ArrayLike | Mapping[str, Any]


def _blocks(count: int, size: int) -> Iterator[slice]:
    step = max(1, _BLOCK_BYTES // size)
    return (slice(start, start + step) for start in range(0, count, step))


def default_array(bench: Bench, surface: str | None) -> str:
    """The name of the array that patterns are for when their file does not say. `surface` is the caller's choice."""
    if surface is None and any(mount.index for mount in bench.mounts.values()):
        return bench.mount(bench.instrument.surface, surfaces_only=True).name
    return bench.mount(surface).name


def hex_digits(text: str) -> str:
    """The hexadecimal digits of a pattern, without prefix or separators; "" if the text is not hexadecimal."""
    found = _HEX.fullmatch(re.sub(r"[\s_:]", "", text))
    return found[1] if found else ""


def _registers_in_hex(layout: Layout, text: str, where: str) -> str:
    """The hexadecimal digits of a pattern that is written so, or as a preset's name, or as a digit for each cell."""
    if text in layout.presets:
        return layout.presets[text].hex()
    digits, placed = hex_digits(text), layout.controls[0]
    if len(digits) == 2 * layout.size or len(digits) != len(placed.position) or len(layout.controls) > 1:
        return digits
    codes = np.array([int(digit, 16) for digit in digits])
    if codes.max() >= len(placed.field.raw):
        raise InputError(f"{where} has a digit for each cell, but {codes.max()} is no code", "count the codes from 0")
    if layout.tiles or (np.diff(placed.position) != 1).any():
        message = f"{where} has a digit for each cell, which may run row by row or in the order of the board's wiring"
        raise InputError(message, "give the registers in hexadecimal, or an array of codes, [pattern][row][col]")
    return layout.pack((codes,)).hex()


def parse_registers(bench: Bench, name: str, cells: Iterable[tuple[str, str]]) -> Array:
    """An array's registers (patterns, bytes), from pairs of a pattern's place in its file and its text.

    A pattern is refused if any of its fields holds bits that are no code of the map.
    """
    layout, remaining, blocks = bench.mounts[name].layout, iter(cells), []
    while block := list(itertools.islice(remaining, max(1, _BLOCK_BYTES // layout.size))):
        digits = [_registers_in_hex(layout, text, where) for where, text in block]
        for (where, text), found in zip(block, digits, strict=True):
            if len(found) != 2 * layout.size:
                problem = f"the pattern has {len(found)} digits" if found else f"{text[:80]!r} is not hexadecimal"
                hint = f"{name} takes {2 * layout.size} hexadecimal digits; in a spreadsheet, keep the column as text"
                raise InputError(f"{where}: {problem}", hint)
        blocks.append(np.frombuffer(bytes.fromhex("".join(digits)), np.uint8).reshape(len(block), -1))
        for at in np.flatnonzero(np.any([(codes < 0).any(1) for codes in layout.unpack_many(blocks[-1])], axis=0))[:1]:
            try:
                layout.unpack(blocks[-1][at].tobytes())
            except InputError as error:
                raise InputError(
                    f"{block[at][0]}: {error}", "correct the pattern, or add the code to the map"
                ) from None
    return np.concatenate(blocks)


def pattern_columns(bench: Bench, headings: Sequence[str], surface: str | None) -> dict[str, int]:
    """For each array, the index of the column whose heading says that it holds that array's patterns."""
    columns: dict[str, int] = {}
    for at, heading in enumerate(headings):
        found = _HEADING.fullmatch(heading)
        if heading in bench.mounts or (found and not re.search(r"pattern_?(id|n[or]|num|index|name)", heading.lower())):
            named = heading if heading in bench.mounts or not found else found[1]
            name = bench.mount(named).name if named else default_array(bench, surface)
            if columns.setdefault(name, at) != at:
                raise InputError(f"two columns hold patterns of {name}", "remove or rename one")
    return columns


def _may_be_a_pattern(text: str) -> bool:
    """Whether text is a pattern, even a mistyped one, so that a first pattern is never taken for a title."""
    text = re.sub(r"^0[xX]|\s", "", text)
    return bool(hex_digits(text)) or (len(text) > 4 and len(re.findall("[0-9A-Fa-f]", text)) > 0.75 * len(text))


def _likeliest_column(rows: Sequence[Row], digits: int) -> int:
    """The index of the column with the most patterns of the right length, or else with the longest patterns."""

    def merit(at: int) -> tuple[int, int]:
        lengths = [len(hex_digits(cells[at])) for _, cells in rows if at < len(cells)]
        return lengths.count(digits), sum(lengths)

    ranked = sorted(range(max(len(cells) for _, cells in rows)), key=merit, reverse=True)
    if len(ranked) > 1 and merit(ranked[0])[0] == merit(ranked[1])[0] > 0:
        raise InputError(f"columns {ranked[0] + 1} and {ranked[1] + 1} may both be patterns", "head one `pattern`")
    return ranked[0]


def _from_rows(bench: Bench, rows: Iterator[Row], surface: str | None, path: Path) -> Patterns:
    """The patterns in a table's rows. Titles and a header may precede the first; every later row must hold one."""
    first = list(itertools.islice(rows, 100))
    with located(path):
        headed = (
            (at, found) for at, (_, cells) in enumerate(first) if (found := pattern_columns(bench, cells, surface))
        )
        header, columns = next(headed, (-1, {}))
        if first and not columns:
            name = default_array(bench, surface)
            presets = bench.mounts[name].layout.presets
            column = _likeliest_column(first, 2 * bench.mounts[name].layout.size)
            starts = (
                at
                for at, (_, cells) in enumerate(first)
                if any(text in presets or _may_be_a_pattern(text) for text in cells[column:][:1])
            )
            header, columns = next(starts, len(first)) - 1, {name: column}
    if header + 1 >= len(first):
        raise InputError(f"{path} holds no patterns", "give their registers in hexadecimal, one a line")
    headings = first[header][1] if header >= 0 else []
    named = [at for at, heading in enumerate(headings) if _LABEL.fullmatch(heading)]
    label = named[0] if named else 0 if min(columns.values()) else None
    labels: list[object] = []

    def body() -> Iterator[Row]:
        for where, cells in itertools.chain(first[header + 1 :], rows):
            if cells != headings:
                labels.append(len(labels) if label is None or label >= len(cells) else cells[label])
                yield where, cells

    stored = {}
    for (name, at), copy in zip(columns.items(), itertools.tee(body(), len(columns)), strict=True):
        stored[name] = parse_registers(bench, name, ((where, "".join(cells[at : at + 1])) for where, cells in copy))
    return Patterns(bench, stored, labels, path=path)


def _json_rows(document: Any, where: str) -> Iterator[Row]:
    """The longest list in a document, or its keys and values, as the rows of a table."""
    if isinstance(document, dict):
        nested = [key for key, value in document.items() if isinstance(value, list | dict)]
        if len(nested) < len(document) or len(nested) == 1 or not all(isinstance(v, dict) for v in document.values()):
            if nested:
                key = max(nested, key=lambda key: len(str(document[key])))
                yield from _json_rows(document[key], f"{where}{key}")
            else:
                yield from ((f"{where}[{key!r}]", [f"{key} ", str(value)]) for key, value in document.items())
            return
        document = [{"label": key} | value for key, value in document.items()]
    entries = document if isinstance(document, list) else [document]
    keys = list(dict.fromkeys(key for entry in entries if isinstance(entry, dict) for key in entry))
    if keys:
        yield where, keys
    for number, entry in enumerate(entries):
        cells = [entry.get(key, "") for key in keys] if isinstance(entry, dict) else entry
        yield f"{where}[{number}]", [str(cell) for cell in (cells if isinstance(cells, list) else [cells])]


def _from_codebook(bench: Bench, book: Codebook) -> Patterns:
    registers = np.frombuffer(b"".join(book.for_bench(bench)), np.uint8).reshape(len(book.entries), -1)
    directions = [(entry.azimuth_deg, entry.elevation_deg) for entry in book.entries]
    made_for_hz = [entry.board.center_hz for entry in book.entries]
    return Patterns(bench, {book.surface: registers}, range(len(registers)), directions, book.path, made_for_hz)


def load_patterns(
    path: PathLike, bench: Bench, *, surface: str | None = None, first_code: int | None = None
) -> Patterns:
    """Read any list of patterns, and check it against the bench.

    It may be a codebook; a table or JSON with the registers in hexadecimal; or a `.npy`, `.npz` or `.mat` array of
    codes, [pattern][row][col]. `surface` is whose they are, and `first_code` says whether codes count from 0 or 1.
    """
    path = Path(path)
    if path.suffix.lower() in (".npy", ".npz", ".mat"):
        name = default_array(bench, surface)
        codes = stored_codes(path, bench.mounts[name].layout, first_code)
        return Patterns(bench, {name: codes}, codes.numbers, path=path)
    if not is_json(path):
        return _from_rows(bench, ((f"{path}, line {n}", cells) for n, cells in read_rows(path)[0]), surface, path)
    document = read_any_json(path, "give a codebook, or a list of patterns in hexadecimal")
    if isinstance(document, dict) and str(document.get("format")).startswith("risctl-"):
        return _from_codebook(bench, codebook.load_codebook(path))
    return _from_rows(bench, _json_rows(document, f"{path}: "), surface, path)


def as_patterns(bench: Bench, source: PatternSource) -> Patterns:
    """Checked patterns from any source: a `Patterns`, a codebook, a file's path, or codes.

    Codes are an array [pattern][row][col] for a board of one field, or `{field: such an array}`, or `{board: {field:
    such an array}}`. A list of registers in hexadecimal, or of presets' names, may stand for a board's codes.
    """
    if isinstance(source, Patterns):
        for name in source.stored:
            if bench.mount(name).layout.digest != source.bench.mounts[name].layout.digest:
                raise InputError(f"the patterns were loaded for another map of {name}", "load them for this bench")
        return replace(source, bench=bench)
    if isinstance(source, Codebook):
        return _from_codebook(bench, source)
    if isinstance(source, str | os.PathLike):
        return load_patterns(source, bench)
    by_board = isinstance(source, Mapping) and any(key in bench.mounts for key in source)
    given = source if isinstance(source, Mapping) and by_board else {default_array(bench, None): source}
    stored: dict[str, Array | CodeArrays] = {}
    labels: list[Sequence[object]] = []
    for name, values in given.items():
        layout, where = bench.mount(name).layout, f"codes[{name!r}]" if by_board else "codes"
        if isinstance(values, Sequence) and values and all(isinstance(item, str | bytes) for item in values):
            texts = [item.hex() if isinstance(item, bytes) else item for item in values]
            stored[name] = parse_registers(bench, name, ((f"{where}[{n}]", text) for n, text in enumerate(texts)))
            labels.append(texts if layout.presets else range(len(texts)))
        else:
            stored[name] = codes = checked_codes(values, layout, where)
            labels.append(codes.numbers)
    if len(counts := set(map(len, labels))) > 1:
        raise InputError(f"the boards have {some(counts)} patterns", "give the same number for each")
    return Patterns(bench, stored, labels[0])
