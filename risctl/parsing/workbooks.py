"""A table's text, from a text file or from the one sheet of an Excel workbook."""

import csv
import datetime
import io
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from risctl.errors import InputError
from risctl.parsing.containers import check_archive, library_errors
from risctl.parsing.text import read_text

WORKBOOKS = (".xlsx", ".xlsm")
_MOST_CELLS = 1 << 25


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers state a wrong size
    count = 0
    for row in sheet.iter_rows():
        if (count := count + len(row)) > _MOST_CELLS:
            raise InputError(f"the sheet {sheet.title!r} has over {_MOST_CELLS:,} cells", "save it as CSV")
        yield row


def _text(cell: Any, typed: Any) -> str:
    """The text of a workbook cell's stored value. `typed` is the same cell, read with its formula."""
    if cell.value is None and typed.data_type == "f" and cell.data_type != "str":
        hint = "open the workbook in a spreadsheet program and save it, so that its formulas are computed"
        raise InputError(f"cell {typed.coordinate} has a formula, but no stored value", hint)
    if isinstance(cell.value, int | float) and abs(cell.value) >= 1e15:
        hint = "a spreadsheet keeps 15 digits of a number; format the column as text, and enter it again"
        raise InputError(f"cell {typed.coordinate} has lost digits", hint)
    if isinstance(cell.value, datetime.date | datetime.time):
        return cell.value.isoformat()
    return "" if cell.value is None else " ".join(str(cell.value).split())


def _titles_with(sheets: list[Any], kinds: tuple[type, ...]) -> list[str]:
    return [one.title for one in sheets if any(isinstance(cell.value, kinds) for row in _rows(one) for cell in row)]


def _cells(path: Path) -> list[list[str]]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        check_archive(archive)
    with (
        closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as values,
        closing(openpyxl.load_workbook(path, read_only=True)) as formulas,
    ):
        visible = [sheet for sheet in formulas.worksheets if sheet.sheet_state == "visible"]
        # A sheet of notes has no numbers, but neither has a list of patterns.
        used = _titles_with(visible, (int, float)) or _titles_with(visible, (str,))
        if len(used) > 1:
            hint = "hide or delete all but one, or save that one as CSV"
            raise InputError(f"it has several sheets: {', '.join(used)}", hint)
        if not used:
            raise InputError("it has no visible sheet with anything on it", "check that this is the right file")
        pairs = zip(_rows(values[used[0]]), _rows(formulas[used[0]]), strict=True)
        return [list(map(_text, *pair)) for pair in pairs]


def table_text(path: Path) -> str:
    """The text of a table, from a text file or from an Excel workbook.

    A workbook's sheet comes as a line for each row, with tabs between the cells, and without empty columns at its left.
    """
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"{path} is a kind of workbook that is not read", "save it as .xlsx or CSV")
    if path.suffix.lower() not in WORKBOOKS:
        return read_text(path)
    with library_errors(path, "save it again as .xlsx, without a password"):
        rows = _cells(path)
    left = min((next(at for at, cell in enumerate(row) if cell) for row in rows if any(row)), default=0)
    csv.writer(buffer := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(row[left:] for row in rows)
    return buffer.getvalue()
