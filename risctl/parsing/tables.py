"""CSV as spreadsheets and instruments save it, and as spreadsheets can safely open it."""

import codecs
import csv
import io
import itertools
import math
import re
import tempfile
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risctl.display import NO_SIGNAL_DB
from risctl.errors import InputError
from risctl.parsing.text import PathLike, write_file
from risctl.parsing.units import quantity
from risctl.parsing.workbooks import table_text
from sim.basics import Array

_BLOCK_BYTES = 1 << 20
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
Rows = Iterable[tuple[int, list[str]]]
"""Each row's line number and cells."""
_HEADER_ROWS = 100
"""Titles and an instrument's settings may push the header this far down."""
_DECIMAL_COMMA = re.compile(r"[^,.]*\d,(\d{1,2}|\d{4,})(\D[^,.]*)?")
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|[A-Z]+[!?])([,;\t]|$)")
_UNIT = re.compile(
    r"[\[(]?\s*([kmgt]?hz|db([idm]|fs)?|deg\w*|rad\w*|°|lin\w*|real|imag\w*|mag\w*|[a-zµ]{0,3}|-|1)\s*[\])]?",
    re.IGNORECASE,
)


def is_comment(text: str) -> bool:
    """Whether a line or a cell starts a comment. A spreadsheet's error, such as #DIV/0!, only looks like one."""
    return text.startswith(("#", "!")) and not _SPREADSHEET_ERROR.match(text)


def is_footer(cells: Sequence[str]) -> bool:
    """Whether a row is an analyser's END, or a spreadsheet's totals."""
    return cells[0].lower().rstrip(":") in ("total", "totals", "average") or "".join(cells).upper() == "END"


def is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units, as an empty one can."""
    return bool(_UNIT.fullmatch(cell))


def has_decimal_commas(rows: Rows, delimiter: str) -> bool:
    return delimiter == ";" or any(_DECIMAL_COMMA.fullmatch(cell) for _, cells in rows for cell in cells)


def heading_key(heading: str) -> str:
    """A heading in lower case with underscores, so that `Freq (Hz)` and `freq_hz` both give `freq_hz`."""
    return "_".join(re.findall(r"[a-z0-9]+", re.sub("[µμ]", "u", heading.lower()).replace("°", " deg")))


def _take_units(headings: Sequence[str], body: list[tuple[int, list[str]]]) -> list[str]:
    """The headings with their units. If those stand in the first row of `body`, that row is removed."""
    if not body or not all(is_unit(cell) and not cell.isdigit() for cell in body[0][1]):
        return list(headings)
    units = [*body.pop(0)[1], *[""] * len(headings)]
    return [
        name if not heading_key(unit) or f"_{heading_key(name)}".endswith(f"_{heading_key(unit)}") else f"{name} {unit}"
        for name, unit in zip(headings, units, strict=False)
    ]


@dataclass
class Sheet:
    """The rows under some headings, each with its line number. Columns go by their index."""

    path: Path
    headings: list[str]
    rows: list[tuple[int, list[str]]]
    decimal_comma: bool = False

    @property
    def keys(self) -> list[str]:
        return list(map(heading_key, self.headings))

    def check_width(self) -> None:
        for line, cells in self.rows:
            if any(cells[len(self.headings) :]):
                hint = "with decimal commas, part the cells with semicolons"
                raise InputError(f"{self.path}, line {line} has more cells than the header", hint)

    def find(self, pattern: str) -> int | None:
        """The one column whose heading's key matches `pattern`, or None."""
        found = [at for at, key in enumerate(self.keys) if re.fullmatch(pattern, key)]
        if len(found) > 1:
            first, second = (self.headings[at] for at in found[:2])
            raise InputError(
                f"{self.path}: the columns {first!r} and {second!r} say the same thing", "remove or rename one"
            )
        return found[0] if found else None

    def texts(self, at: int) -> list[str]:
        """A column's cells, without the apostrophe that marks text in a spreadsheet."""
        return [cells[at].removeprefix("'") if at < len(cells) else "" for _, cells in self.rows]

    def numbers(self, at: int, kind: str, bare: str | None = None, missing: Container[str] = ()) -> Array:
        """A column in SI units, as `quantity` reads it. The cells in `missing` give NaN, and a level may be -inf."""
        texts, values = self.texts(at), dict[str, float]()
        for text in dict.fromkeys(texts):
            try:
                if text in missing or (kind == "level" and text.lower() == "-inf"):
                    values[text] = math.nan if text in missing else -math.inf
                else:
                    values[text] = quantity(text, kind, bare, self.decimal_comma)
            except InputError as error:
                line = self.rows[texts.index(text)][0]
                raise error.at(f"{self.path}, line {line}, column {self.headings[at]!r}") from None
        return np.array([values[text] for text in texts])


def _parted(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row of a CSV text, leaving out comments and empty rows."""
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not is_comment(cells[0]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}", "save it again as CSV") from None


def read_rows(path: Path) -> tuple[Iterator[tuple[int, list[str]]], str]:
    """The rows of a table that need have no header, and the delimiter that most of its lines have."""
    text = table_text(path)
    lines = [line for line in text[:_BLOCK_BYTES].split("\n")[:200] if line.strip() and not is_comment(line)]
    delimiter = next((mark for mark in ";\t,|" if 2 * sum(mark in line for line in lines) >= len(lines)), " ")
    return _parted(text, delimiter, path), delimiter


def read_sheet(path: Path, is_header: Callable[[Sequence[str]], bool], names: Sequence[str] = ()) -> Sheet | None:
    """The table under the first row that satisfies `is_header`, or None if no row does.

    `names` replace the headings, and the file then needs none.
    """
    found, delimiter = read_rows(path)
    rows = list(found)
    header = next((at for at, (_, cells) in enumerate(rows[:_HEADER_ROWS]) if is_header(cells)), -1)
    if header < 0 and not names:
        return None
    typed = rows[header][1] if header >= 0 else []
    body = [row for row in rows[header + 1 :] if row[1] != typed and not is_footer(row[1])]
    sheet = Sheet(path, _take_units(names or typed, body), body, has_decimal_commas(body, delimiter))
    sheet.check_width()
    return sheet


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Writes a CSV file atomically. Text that a spreadsheet would run as a formula gets a leading apostrophe.

    NaN leaves its cell empty, and so does a level in dB that stands for no signal.
    """
    levels = [bool(re.search(r"(_|\()dBm?\)?$", name, re.IGNORECASE)) for name in header]

    def cell(value: object, is_level: bool) -> object:
        if isinstance(value, str):
            return "'" + value if value.startswith(_FORMULA) else value
        if isinstance(value, float):
            return f"{value:.12g}" if value == value and not (is_level and -math.inf < value < NO_SIGNAL_DB) else ""
        return value

    def blocks() -> Iterator[bytes]:
        """Yields the file's bytes, led by a UTF-8 byte order mark for Excel if any row is not ASCII.

        That is known only after the last row, so the rows pass through a scratch file.
        """
        remaining, is_ascii = itertools.chain([header], rows), True
        with tempfile.SpooledTemporaryFile(_BLOCK_BYTES, dir=str(Path(path).resolve().parent)) as scratch:
            while some := list(itertools.islice(remaining, 1000)):
                buffer = io.StringIO()
                csv.writer(buffer, lineterminator="\n").writerows(map(cell, row, levels) for row in some)
                is_ascii &= buffer.getvalue().isascii()
                scratch.write(buffer.getvalue().encode())
            scratch.seek(0)
            yield b"" if is_ascii else codecs.BOM_UTF8
            yield from iter(lambda: scratch.read(_BLOCK_BYTES), b"")

    write_file(path, blocks())
