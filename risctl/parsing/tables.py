"""CSV as spreadsheets and instruments save it, and as spreadsheets can safely open it."""

import codecs
import csv
import io
import itertools
import math
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from risctl.display import NO_SIGNAL_DB
from risctl.errors import InputError
from risctl.parsing.text import PathLike, write_file
from risctl.parsing.units import quantity
from risctl.parsing.workbooks import table_text

_BLOCK_BYTES = 1 << 20
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
Rows = Iterable[tuple[int, list[str]]]
"""Each row's line number and cells."""
_DECIMAL_COMMA = re.compile(r"[^,.]*\d,(\d{1,2}|\d{4,})(\D[^,.]*)?")
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|[A-Z]+[!?])([,;\t]|$)")
_UNIT = re.compile(
    r"[\[(]?\s*([kmgt]?hz|db([idm]|fs)?|deg\w*|rad\w*|°|lin\w*|real|imag\w*|mag\w*|[a-zµ]{0,3}|-|1)\s*[\])]?",
    re.IGNORECASE,
)


def is_comment(text: str) -> bool:
    """Whether a line or a cell starts a comment. A spreadsheet's error, such as #DIV/0!, only looks like one."""
    return text.startswith(("#", "!")) and not _SPREADSHEET_ERROR.match(text)


def is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units, as an empty one can."""
    return bool(_UNIT.fullmatch(cell))


def check_width(path: Path, rows: Rows, columns: int) -> None:
    for line, cells in rows:
        if any(cells[columns:]):
            hint = "with decimal commas, part the cells with semicolons"
            raise InputError(f"{path}, line {line} has more cells than the header", hint)


def has_decimal_commas(rows: Rows, delimiter: str) -> bool:
    return delimiter == ";" or any(_DECIMAL_COMMA.fullmatch(cell) for _, cells in rows for cell in cells)


def heading_key(heading: str) -> str:
    """A heading in lower case with underscores, so that `Freq (Hz)` and `freq_hz` both give `freq_hz`."""
    return "_".join(re.findall(r"[a-z0-9]+", re.sub("[µμ]", "u", heading.lower()).replace("°", " deg")))


def take_units(headings: Sequence[str], body: list[tuple[int, list[str]]]) -> list[str]:
    """The headings with their units. If those stand in the first row of `body`, that row is removed."""
    if not body or not all(is_unit(cell) and not cell.isdigit() for cell in body[0][1]):
        return list(headings)
    units = [*body.pop(0)[1], *[""] * len(headings)]
    return [
        name if not heading_key(unit) or f"_{heading_key(name)}".endswith(f"_{heading_key(unit)}") else f"{name} {unit}"
        for name, unit in zip(headings, units, strict=False)
    ]


@dataclass(frozen=True)
class Sheet:
    """The rows under a header, each with its line number."""

    path: Path
    columns: list[str]
    rows: list[tuple[int, list[str]]]
    decimal_comma: bool

    def find(self, pattern: str) -> str | None:
        found = [column for column in self.columns if re.fullmatch(pattern, column)]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: the columns {found[0]!r} and {found[1]!r} say the same thing",
                "remove or rename one",
            )
        return found[0] if found else None

    def texts(self, column: str) -> list[str]:
        at = self.columns.index(column)
        cells = (cells[at] if at < len(cells) else "" for _, cells in self.rows)
        return [cell[1:] if cell.startswith(tuple("'" + sign for sign in _FORMULA)) else cell for cell in cells]

    def numbers(self, column: str, kind: str, bare: str | None = None) -> list[float]:
        values = []
        for (line, _), cell in zip(self.rows, self.texts(column), strict=True):
            try:
                off = kind == "level" and cell.lower() == "-inf"
                values.append(float("-inf") if off else quantity(cell, kind, bare, self.decimal_comma))
            except InputError as error:
                raise error.at(f"{self.path}, line {line}, column {column}") from None
        return values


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


def read_sheet(path: Path, is_header: Callable[[str], bool], wanted: str) -> Sheet:
    """The table whose header has a column that satisfies `is_header`. Titles, comments and empty rows are skipped."""
    text = table_text(path)
    for delimiter in ";\t,|":
        rows = list(_parted(text, delimiter, path))
        for at, (_, cells) in enumerate(rows):
            columns = [heading_key(cell) for cell in cells]
            if sum(map(bool, columns)) < 2 or not any(map(is_header, columns)):
                continue
            body = [(n, row) for n, row in rows[at + 1 :] if row != cells and "".join(row).upper() != "END"]
            columns = [heading_key(heading) for heading in take_units(cells, body)]
            check_width(path, body, len(columns))
            if not body:
                raise InputError(f"{path} has no rows under its header", "add the data")
            return Sheet(path, columns, body, has_decimal_commas(body, delimiter))
    raise InputError(f"{path} has no header row with {wanted}", "add one; docs/exports.md shows the columns")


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
