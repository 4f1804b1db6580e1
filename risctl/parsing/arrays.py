"""Checked access to the parts of a JSON document, and to arrays from users' programs."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from risctl.errors import InputError, suggest
from sim.basics import Array

_REMAKE = "make the file again for this bench"


def section(
    value: Any, where: str, keys: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    """`value`, after checking that it is a JSON object with all `required` keys, and with none outside `keys`.

    Here and in the functions below, `where` is what an error message calls the value.
    """
    if not isinstance(value, dict):
        raise InputError(f"{where} is missing, or not an object", _REMAKE)
    for key in value:
        if keys is not None and key not in keys:
            raise InputError(f"{where} has an unknown key {key!r}", suggest(key, keys))
    for key in required:
        if key not in value:
            raise InputError(f"{where} lacks {key!r}", _REMAKE)
    return value


def numbers(value: Any, where: str, shape: tuple[int, ...] | None = None) -> Array:
    """Nested lists as an array of floats, after checking that they are finite and have `shape`, if that is given."""
    try:
        array = np.array(value)
        if array.dtype.kind not in "iuf":
            raise ValueError
    except ValueError:
        raise InputError(
            f"{where} is not a regular array of numbers", "give rows of equal length, numbers only"
        ) from None
    array = shaped(array.astype(float), where, array.shape if shape is None else shape)
    if not (np.abs(array) < 1e100).all():
        place = first_place(~(np.abs(array) < 1e100))
        raise InputError(f"{where}{place} is NaN or infinite", "give finite numbers")
    return array


def complex_numbers(value: Any, where: str, shape: tuple[int, ...] | None = None) -> Array:
    parts = section(value, where, ("re", "im"), ("re", "im"))
    real = numbers(parts["re"], f"{where}.re", shape)
    return np.asarray(real + 1j * numbers(parts["im"], f"{where}.im", real.shape))


def shaped(array: Array, where: str, shape: tuple[int, ...], hint: str = _REMAKE) -> Array:
    """The array in this shape, from which it may differ only in axes of length 1, as MATLAB drops and adds those."""
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise InputError(f"{where} has the shape {list(array.shape)}, but the bench needs {list(shape)}", hint)
    return array.reshape(shape)


def complex_section(values: Array) -> dict[str, Array]:
    return {"re": values.real, "im": values.imag}


def first_place(wrong: Array) -> str:
    """The index of the first true entry, such as `[2][5]`."""
    return "".join(f"[{n}]" for n in np.argwhere(wrong)[0])


def finite_array(value: Any, where: str, kind: type, shape: tuple[int, ...] | None = None) -> Array:
    """A copy of an array from a user's program, as `float` or `complex`, of exactly `shape` if that is given."""
    try:
        array = np.array(value)
    except (ValueError, TypeError):
        array = np.array(None)
    if array.dtype.kind not in ("biufc" if kind is complex else "biuf") or np.ma.is_masked(value):
        wanted = "numbers" if kind is complex else "real numbers"
        raise InputError(f"{where} is not a regular array of {wanted}", "give rows of equal length, numbers only")
    if shape is not None and array.shape != shape:
        hint = f"give it as [row][col], such as values.reshape{shape}"
        raise InputError(f"{where} has the shape {list(array.shape)}, but the bench needs {list(shape)}", hint)
    if not np.isfinite(array).all():
        raise InputError(f"{where}{first_place(~np.isfinite(array))} is NaN or infinite", "give finite numbers")
    return np.asarray(array, kind, order="C")


def plain(value: Any) -> Any:
    """A value from a user's program, turned into what a file would give: lists, dicts, and plain numbers and text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {
            key: item if key == "channel" and isinstance(item, Mapping) else plain(item) for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return Path(value).as_posix() if isinstance(value, os.PathLike) else value


def named_parts(value: Any, where: str, keys: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    """A copy of a dict from a user's program, after checking that it has all `required` keys, and only `keys`."""
    if not isinstance(value, Mapping):
        raise InputError(f"{where} is not a dict", f"give one with the keys {', '.join(keys)}")
    section({str(key): None for key in value}, where, keys)
    for key in (key for key in required if key not in value):
        raise InputError(f"{where} lacks {key!r}", f"give all of: {', '.join(required)}")
    return dict(value)


def entries(table: Mapping[str, Any], key: str, where: str) -> list[tuple[str, Any]]:
    """The (place in the file, item) of each item in the list `table[key]`. A missing key gives an empty list."""
    if not isinstance(items := table.get(key, []), list):
        raise InputError(f"{where}.{key} must be a list", _REMAKE)
    return [(f"{where}.{key}[{at}]", item) for at, item in enumerate(items)]
