"""The pydantic types of the JSON files that risctl stores, above all their arrays."""

from functools import cache
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import ConfigDict, FailFast, Field, PlainValidator, TypeAdapter

from risctl.errors import InputError
from risctl.parsing.schema import Table
from sim.basics import Array

Finite = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=-1e100, lt=1e100)]
"""A number whose square is finite too."""
_MOST_AXES = 8


class Stored(Table):
    """An object in a JSON file."""

    model_config = ConfigDict(arbitrary_types_allowed=True)
    first_index: ClassVar[int] = 0


@cache
def _nested_lists(axes: int) -> TypeAdapter[Any]:
    kind: Any = Finite
    for _ in range(axes):
        kind = Annotated[list[kind], FailFast()]
    return TypeAdapter(kind)


def _numbers(value: Any) -> Array:
    """Nested lists as an array. Any number of axes will do, since MATLAB's jsonencode drops those of length 1."""
    first = value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    axes = 0
    while isinstance(first, list) and axes < _MOST_AXES:
        first, axes = next(iter(first), None), axes + 1
    rows = _nested_lists(axes).validate_python(value)
    try:
        return np.array(rows, float)
    except ValueError:
        raise InputError("its rows differ in length", "give a regular array") from None


Numbers = Annotated[Array, PlainValidator(_numbers)]


class _Parts(Stored):
    re: Numbers
    im: Numbers


def _complex_numbers(value: Any) -> Array:
    parts = _Parts.model_validate(value)
    if parts.re.shape != parts.im.shape:
        raise InputError("`re` and `im` differ in shape", "give both the same")
    return np.asarray(parts.re + 1j * parts.im)


ComplexNumbers = Annotated[Array, PlainValidator(_complex_numbers)]
AnyNumbers = Annotated[Array, PlainValidator(lambda v: _complex_numbers(v) if isinstance(v, dict) else _numbers(v))]


def complex_section(values: Array) -> dict[str, Array]:
    """Complex numbers as `ComplexNumbers` reads them."""
    return {"re": values.real, "im": values.imag}
