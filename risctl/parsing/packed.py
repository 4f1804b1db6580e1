"""Large arrays inside a JSON document: little-endian numbers, compressed with zlib and written in Base64."""

import base64
import math
import zlib
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Base64Bytes, NonNegativeInt, PlainValidator

from risctl.errors import InputError
from risctl.parsing.documents import Stored
from sim.basics import Array

_MOST_BYTES = 1 << 30


def packed(values: Array) -> dict[str, Any]:
    """An array as a JSON object with its type, shape and data. Real and complex numbers get single precision."""
    kind = np.dtype({"f": "float32", "c": "complex64", "b": "uint8"}.get(values.dtype.kind, values.dtype))
    data = zlib.compress(values.astype(kind.newbyteorder("<")).tobytes())
    return {"type": kind.name, "shape": list(values.shape), "data": base64.b64encode(data).decode()}


class _PackedTable(Stored):
    type: Literal["uint8", "uint64", "float32", "complex64"]
    shape: list[NonNegativeInt]
    data: Base64Bytes


def _unpacked(value: Any) -> Array:
    table = _PackedTable.model_validate(value)
    kind = np.dtype(table.type).newbyteorder("<")
    size = min(math.prod(table.shape) * kind.itemsize, _MOST_BYTES)
    try:
        array = np.frombuffer(zlib.decompressobj().decompress(table.data, size + 1), kind).reshape(table.shape)
    except (ValueError, zlib.error):
        raise InputError("it is damaged", "restore the file from a copy") from None
    if not np.isfinite(array).all():
        raise InputError("it holds NaN or infinity", "restore the file from a copy")
    return array.astype({"f": float, "c": complex}.get(kind.kind, kind.name))


Packed = Annotated[Array, PlainValidator(_unpacked)]
"""The pydantic type of what `packed` gives."""
