"""Large arrays inside a JSON document: little-endian numbers, compressed with zlib and written in Base64."""

import base64
import binascii
import math
import zlib
from typing import Any

import numpy as np

from risctl.errors import InputError
from risctl.parsing.arrays import section
from sim.basics import Array

_TYPES = ("uint8", "uint64", "float32", "complex64")
_MOST_BYTES = 1 << 30


def packed(values: Array) -> dict[str, Any]:
    """An array as a JSON object with its type, shape and data. Real and complex numbers get single precision."""
    kind = np.dtype({"f": "float32", "c": "complex64", "b": "uint8"}.get(values.dtype.kind, values.dtype))
    data = zlib.compress(values.astype(kind.newbyteorder("<")).tobytes())
    return {"type": kind.name, "shape": list(values.shape), "data": base64.b64encode(data).decode()}


def unpacked(value: Any, where: str) -> Array:
    table = section(value, where, ("type", "shape", "data"), ("type", "shape", "data"))
    try:
        kind = np.dtype(_TYPES[_TYPES.index(table["type"])]).newbyteorder("<")
        size = min(math.prod(table["shape"]) * kind.itemsize, _MOST_BYTES)
        data = zlib.decompressobj().decompress(base64.b64decode(table["data"], validate=True), size + 1)
        array = np.frombuffer(data, kind).reshape(table["shape"])
    except (ValueError, TypeError, OverflowError, binascii.Error, zlib.error):
        raise InputError(f"{where} is damaged", "restore the file from a copy") from None
    if not np.isfinite(array).all():
        raise InputError(f"{where} holds NaN or infinity", "restore the file from a copy")
    return array.astype({"f": float, "c": complex}.get(kind.kind, kind.name))
