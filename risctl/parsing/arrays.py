"""Checked access to the parts of a JSON document."""

from collections.abc import Collection
from typing import Any

import numpy as np

from risctl.errors import InputError, suggest
from sim.scene import Array

_REMAKE = "make the file again for this bench"


def section(
    value: Any, where: str, keys: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    """An object with no keys but `keys`, and all of `required`."""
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
    """Finite numbers in nested lists, of the given shape."""
    try:
        array = np.array(value)
        if array.dtype.kind not in "iuf":
            raise ValueError
    except ValueError:
        raise InputError(
            f"{where} is not a regular array of numbers", "give rows of equal length, numbers only"
        ) from None
    # MATLAB's jsonencode drops the dimensions of length 1.
    if shape is not None and [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise InputError(f"{where} has the shape {list(array.shape)}, but the bench needs {list(shape)}", _REMAKE)
    if not (np.abs(array) < 1e100).all():
        place = "".join(f"[{n}]" for n in np.argwhere(~(np.abs(array) < 1e100))[0])
        raise InputError(f"{where}{place} is NaN or infinite", "give finite numbers")
    return array.astype(float).reshape(array.shape if shape is None else shape)


def complex_numbers(value: Any, where: str, shape: tuple[int, ...] | None = None) -> Array:
    parts = section(value, where, ("re", "im"), ("re", "im"))
    real = numbers(parts["re"], f"{where}.re", shape)
    return np.asarray(real + 1j * numbers(parts["im"], f"{where}.im", real.shape))


def complex_section(values: Array) -> dict[str, Array]:
    return {"re": values.real, "im": values.imag}
