"""Checks the arrays and dicts that users' programs give. `where` is always what an error message calls the value."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from risctl.errors import InputError, suggest
from sim.basics import Array

_REMAKE = "make the file again for this bench"


def shaped(array: Array, where: str, shape: tuple[int, ...], hint: str = _REMAKE) -> Array:
    """The array in this shape, from which it may differ only in axes of length 1, as MATLAB drops and adds those."""
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise InputError(f"{where} has the shape {list(array.shape)}, but the bench needs {list(shape)}", hint)
    return array.reshape(shape)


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
    for key in (str(key) for key in value if key not in keys):
        raise InputError(f"{where} has an unknown key {key!r}", suggest(key, keys))
    for key in (key for key in required if key not in value):
        raise InputError(f"{where} lacks {key!r}", f"give all of: {', '.join(required)}")
    return dict(value)
