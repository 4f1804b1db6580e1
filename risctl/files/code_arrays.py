"""Many patterns as arrays of codes, from a program or from a NumPy or MATLAB file. They are checked, and not copied."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from risctl.display import some
from risctl.errors import LOG, InputError
from risctl.maps.layout import Layout, Placed
from risctl.parsing.arrays import first_place, named_parts
from risctl.parsing.containers import flattened, read_variables
from sim.basics import Array
from sim.model.hardware import Codes

_BLOCK = 1 << 17


@dataclass(frozen=True, eq=False)
class CodeArrays:
    """The codes of many patterns, as one array (patterns, rows, cols) for each field of a board's map.

    The codes count from `first_code`. `numbers` has each pattern's number in the file or array that it came from.
    """

    fields: tuple[Array, ...]
    numbers: Sequence[int]
    first_code: int = 0

    def part(self, patterns: slice) -> Codes:
        parts = (values[patterns].astype(np.intp, copy=False) for values in self.fields)
        return tuple((part - 1 if self.first_code else part).reshape(len(part), -1) for part in parts)


def _blocks(values: Array) -> Iterator[tuple[int, Array]]:
    step = max(1, _BLOCK // values[0].size)
    return ((start, values[start : start + step]) for start in range(0, len(values), step))


def _from_phases(radians: str, count: int) -> str:
    rounding = f"mod(round({radians} / (2*pi) * {count}), {count})"
    return f"for evenly spaced phases give {rounding}, as [pattern][row][col]; or let risctl.make_settings take weights"


def _shaped(given: Any, placed: Placed, where: str) -> Array:
    """One field's codes as (patterns, rows, cols), from an array of that shape or from a single pattern.

    For a field that is set by column or by row, the axis of length 1 may be missing.
    """
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.array(None)
    count = len(placed.field.raw)
    if values.dtype.kind == "c":
        raise InputError(f"{where}: these are complex weights, not codes", _from_phases("angle(w)", count))
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError(f"{where} is not a regular array of codes", "give whole numbers, [pattern][row][col]")
    # A lone fraction is a slip, which the check of the range names by its place.
    if values.dtype.kind == "f" and (np.abs(np.modf(values.flat[:_BLOCK])[0]) > 0).sum() > 1:
        raise InputError(
            f"{where}: these have fractions, and look like phases, not codes", _from_phases("phase", count)
        )
    axes, wanted = ([n for n in shape if n != 1] for shape in (values.shape, placed.shape))
    if values.ndim <= 2 and axes == wanted:
        return values.reshape(1, *placed.shape)
    if values.ndim < 1 or [n for n in values.shape[1:] if n != 1] != wanted:
        message = f"{where} has the shape {list(values.shape)}, but the bench needs [patterns, {some(placed.shape)}]"
        hint = "give it as [pattern][row][col]; in MATLAB, permute(codes, [3 1 2]) may do that"
        if axes[-1:] == [math.prod(wanted)]:
            hint = "a flat list may run row by row or column by column, so reshape it to [pattern][row][col]"
        raise InputError(message, hint)
    return values.reshape(-1, *placed.shape)


def check_codes(values: Array, placed: Placed, where: str, first_code: int = 0) -> None:
    """Refuses one pattern's values unless all are codes of the field."""
    last = first_code + len(placed.field.raw) - 1
    if (wrong := ~np.isin(values, np.arange(first_code, last + 1))).any():
        message = f"{where}{first_place(wrong)} is {values[wrong][0]:g}, which is no code of this field"
        raise InputError(message, f"give whole numbers from {first_code} to {last}")


def _check_range(values: Array, placed: Placed, first_code: int, where: str, numbers: Sequence[int]) -> None:
    end = first_code + len(placed.field.raw)
    for start, block in _blocks(values):
        if first_code <= block.min() and block.max() < end and (block.dtype.kind != "f" or not (block % 1).any()):
            continue
        for at, pattern in enumerate(block, start):
            check_codes(pattern, placed, f"{where}[{numbers[at]}]", first_code)


def _by_field(given: Any, layout: Layout, where: str) -> dict[str, Array]:
    """Each field's codes (patterns, rows, cols), under the name by which an error message should cite that field."""
    names = [placed.field.name for placed in layout.controls]
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise InputError(
                f"{where} is one array, but the map has {len(names)} fields", f"name each: {', '.join(names)}"
            )
        return {where: _shaped(given, layout.controls[0], where)}
    parts = named_parts(given, where, names, names)
    fields = {
        f"{where}[{name!r}]": _shaped(parts[name], placed, f"{where}[{name!r}]")
        for name, placed in zip(names, layout.controls, strict=True)
    }
    if len(counts := {len(values) for values in fields.values()} - {1}) > 1:
        raise InputError(
            f"{where}: its fields have {some(counts)} patterns", "give each the same number, or one for all"
        )
    count = max(counts, default=1)
    return {name: np.broadcast_to(values, (count, *values.shape[1:])) for name, values in fields.items()}


def _checked(fields: Mapping[str, Array], layout: Layout, first_code: int, numbers: Sequence[int] = ()) -> CodeArrays:
    numbers = numbers or range(len(next(iter(fields.values()))))
    for (where, values), placed in zip(fields.items(), layout.controls, strict=True):
        _check_range(values, placed, first_code, where, numbers)
    return CodeArrays(tuple(fields.values()), numbers, first_code)


def checked_codes(given: Any, layout: Layout, where: str) -> CodeArrays:
    """The checked codes of many patterns, from one array, or from a dict with an array for each field of the map."""
    return _checked(_by_field(given, layout, where), layout, 0)


def _inferred_first_code(path: Path, fields: Mapping[str, Array], layout: Layout) -> int:
    """The number from which a file's codes count: 1 if its values fit the map only that way, and otherwise 0.

    A MATLAB file whose values fit either way is refused.
    """
    past_the_last = False
    for values, placed in zip(fields.values(), layout.controls, strict=True):
        for _, block in _blocks(values):
            if not block[block.any((1, 2))].all():
                return 0
            past_the_last |= bool(block.max() == len(placed.field.raw))
    if past_the_last:
        LOG.warning("%s: its states are taken to count from 1, since 0 is never among them and the top one is", path)
    elif path.suffix.lower() == ".mat" and any(values.any() for values in fields.values()):
        raise InputError(f"{path}: its states may count from 0 or from 1", "pass --first-code 0 or --first-code 1")
    return int(past_the_last)


def stored_codes(path: Path, layout: Layout, first_code: int | None) -> CodeArrays:
    """The checked codes in a NumPy or MATLAB file, which has one array, or an array named after each field."""
    if first_code not in (None, 0, 1):
        raise InputError(f"codes cannot count from {first_code}", "give 0 or 1")
    names = [placed.field.name for placed in layout.controls]
    variables = flattened(read_variables(path, names[0]))
    arrays = {name: a for name, a in variables if isinstance(a, np.ndarray) and a.dtype.kind in "biufc"}
    given: Any = {name: arrays[name] for name in names if name in arrays}
    if not given:
        candidates = [name for name, values in arrays.items() if values.ndim > 2] or list(arrays)
        if len(candidates) != 1:
            raise InputError(
                f"{path} holds {len(candidates)} arrays of numbers", f"keep one, or name them: {', '.join(names)}"
            )
        given = arrays[candidates[0]]
    fields = _by_field(given, layout, f"{path}: codes")
    if not (_inferred_first_code(path, fields, layout) if first_code is None else first_code):
        return _checked(fields, layout, 0)
    used = np.any([values.any((1, 2)) for values in fields.values()], axis=0)
    if not used.any():
        raise InputError(f"{path} holds only 0, which is no state when they count from 1", "pass --first-code 0")
    if not used.all():
        LOG.warning("%s: left out, as all 0 is no state: patterns %s", path, some(np.flatnonzero(~used), 20))
        fields = {where: values[used] for where, values in fields.items()}
    return _checked(fields, layout, 1, np.flatnonzero(used).tolist())
