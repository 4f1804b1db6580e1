"""What each code of a field means, and what is written for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from risctl.errors import InputError, located
from risctl.maps.delay_lines import measured_delays_s, without_delay
from risctl.maps.schema import FieldTable
from risctl.maps.states import StateTable, read_state_table
from risctl.parsing.text import beside
from risctl.parsing.units import quantity, whole
from sim.basics import SIDES, Array, decibels, phasor

_MOST_CODES = 1 << 16
_UNITS = {
    "phase": ("angle", "deg"),
    "split": ("angle", "deg"),
    "delay": ("time", "ps"),
    "amplitude": ("level", "dB"),
}
_SOURCES = {
    "phase": ("step", "values", "ranges", "at", "table"),
    "delay": ("step", "values", "ranges", "table"),
    "amplitude": ("step", "values", "ranges", "table"),
    "split": ("step", "values", "ranges", "table"),
    "state": ("reflect", "table"),
    "constant": ("values",),
}


@dataclass(frozen=True, eq=False)
class Following:
    """The `leader` whose beam a field of the other polarisation copies, and the `codes` that match the leader's."""

    leader: str
    codes: Array


@dataclass(frozen=True, eq=False)
class MapField:
    """A field with its codes worked out.

    `raw` (codes,) is what is written. `values` (codes,) are radians, seconds, dB of attenuation or a
    linear amplitude, where one number says it. `table` (len(sides), F, codes) is the complex response; of a delay
    field, it is what comes on top of the delay. Where each of several delay `lines` was measured, `values` and `table`
    have all codes of the first line, then all of the next.
    """

    spec: FieldTable
    name: str
    sides: tuple[int, ...]
    raw: Array
    values: Array | None
    table: Array
    table_hz: Array | None
    lines: int = 1
    follows: Following | None = None

    @property
    def width(self) -> int:
        return self.spec.bits + len(self.spec.copy_bits)

    @property
    def per(self) -> str:
        return self.spec.per or {"delay": "delay", "constant": "board"}.get(self.spec.controls, "element")

    @property
    def power_on_code(self) -> int:
        return 0 if self.spec.power_on is None else int(self.codes_of(np.array([self.spec.power_on]))[0])

    def volts(self, raw: int) -> float | None:
        """A DAC's output for a raw code, if the map gives its range. Full scale lies one step past the last code."""
        if self.spec.volts is None:
            return None
        zero_scale, full_scale = self.spec.volts
        return zero_scale + (full_scale - zero_scale) * int(raw) / (1 << self.spec.bits)

    def in_words(self, raw: int) -> str:
        """A raw code, with its voltage if that is known."""
        volts = self.volts(raw)
        return str(raw) if volts is None else f"{raw} ({volts:.2f} V)"

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.raw, kind="stable")

    def codes_of(self, raw: Array) -> Array:
        """The code that each raw content stands for, or -1."""
        found = self._order[np.minimum(np.searchsorted(self.raw[self._order], raw), len(self.raw) - 1)]
        return np.where(self.raw[found] == raw, found, -1)


def _numbers(spec: FieldTable, values: list[Any]) -> Array:
    kind, bare = ("number", None) if spec.linear else _UNITS[spec.controls]
    return np.array(
        [math.inf if kind == "level" and value == math.inf else quantity(value, kind, bare) for value in values]
    )


def _uniform(spec: FieldTable) -> Array:
    count = spec.codes or (len(spec.raw) if spec.raw else 1 << spec.bits)
    if count > _MOST_CODES:
        raise InputError(f"{count:,} codes are past the limit of 65,536", "give `codes`, or fewer bits")
    whole_range = {"phase": 2 * math.pi / count, "split": math.pi / 2 / max(count - 1, 1)}
    step = 1 / max(count - 1, 1) if spec.linear else whole_range.get(spec.controls)
    if spec.step is not None:
        step = _numbers(spec, [spec.step])[0]
    if not step or not math.isfinite(step):
        raise InputError(
            "it needs a step that is not 0", 'add one, such as step = "4 ps" or "0.5 dB", or list `values`'
        )
    return np.asarray(_numbers(spec, [spec.start or 0])[0] + step * np.arange(count))


def _values(spec: FieldTable) -> Array:
    if spec.ranges:
        values = np.concatenate(
            [_numbers(spec, [r.start]) + _numbers(spec, [r.step]) * np.arange(r.codes) for r in spec.ranges]
        )
    else:
        values = _uniform(spec) if spec.values is None else _numbers(spec, spec.values)
    low, high = {"phase": (-1e3, 1e3), "split": (0, math.pi / 2 + 1e-9), "delay": (0, 1e-5)}.get(
        spec.controls, (0, 1 + 1e-9 if spec.linear else math.inf)
    )
    if values.min() < low or values.max() > high:
        hint = (
            "splits run from 0 to 90°, delays and attenuations in dB are not negative, and linear amplitudes end at 1"
        )
        raise InputError("a value is out of range", hint)
    if len(values) > 1 and 0 < np.ptp(values.clip(max=1e3)) < {"phase": 0.11, "delay": 1e-16}.get(spec.controls, 0):
        raise InputError(
            "its values span almost nothing; numbers without a unit are in degrees or ps",
            'write the unit, as in "3.14 rad"',
        )
    return values


def _losses(loss_db: Any, count: int, step_db: float = 0.0) -> Array:
    listed = loss_db if isinstance(loss_db, list) else [loss_db] * count
    if len(listed) != count:
        raise InputError(
            f"loss_db has {len(listed)} entries for {count} codes", "give one number, or one for each code"
        )
    losses = np.array([quantity(loss, "level") for loss in listed])
    if losses.min(initial=0) < 0:
        raise InputError("loss_db is negative", "write a loss as a positive number")
    return np.asarray(10 ** (-(losses + step_db * np.arange(count)) / 20))


def _listed(spec: FieldTable) -> tuple[Array, Array | None]:
    """The response (1 or 2, F, codes) and its frequencies, of a field that lists them in the map."""
    rows: list[Array]
    if spec.at is not None:
        points = sorted(spec.at, key=lambda point: point.frequency)
        rows = [np.exp(1j * _numbers(spec, p.values)) * _losses(p.loss_db, len(p.values)) for p in points]
        frequencies = np.array([point.frequency for point in points])
    else:
        pairs = (spec.reflect or [], spec.transmit or [])
        levels = [
            [-math.inf if db == -math.inf else min(quantity(db, "level"), 300) for db, _ in side] for side in pairs
        ]
        rows = [
            10 ** (np.array(db) / 20) * np.exp(1j * np.array([quantity(a, "angle", "deg") for _, a in side]))
            for db, side in zip(levels, pairs, strict=True)
        ]
    if len({len(row) for row in rows}) != 1 or not len(rows[0]):
        raise InputError("its lists are empty or differ in length", "give every list one entry for each code")
    if spec.at is None:
        return np.array(rows)[:, None], None
    if (np.diff(frequencies) == 0).any():
        raise InputError("a frequency stands twice in `at`", "keep one")
    return np.array(rows)[None], frequencies


def _between_codes(codes: Sequence[int], values: Array) -> Array:
    """Real values (..., codes) at every code from the first to the last, on a curve that never overshoots (PCHIP)."""
    from scipy.interpolate import PchipInterpolator

    return np.asarray(PchipInterpolator(codes, values, axis=-1)(np.arange(codes[0], codes[-1] + 1)))


def _tabled(spec: FieldTable, path: Path) -> tuple[StateTable, Array | None]:
    """The table that a field names; of a delay field, with each code's delay taken out and given beside it."""
    states, delays_s = read_state_table(path), None
    codes, values = list(states.codes), states.values.reshape(*states.values.shape[:2], states.lines, -1)
    if states.lines > 1 and spec.controls != "delay":
        raise InputError(f"{path} has a column `line`, but the field is no delay", "remove that column")
    if spec.controls == "delay":
        start_s, step_s = _numbers(spec, [spec.start or 0, spec.step or 0])
        with located(path):
            delays_s = measured_delays_s(states.frequencies_hz, values[0], start_s + step_s * np.array(codes))
        values = without_delay(np.asarray(states.frequencies_hz), values[0], delays_s)[None]
    if spec.interpolate:
        if not 0 < codes[-1] - codes[0] < _MOST_CODES:
            hint = f"give two codes or more in a column `code`, at most {_MOST_CODES - 1:,} apart"
            raise InputError(f"{path} has no codes to interpolate between", hint)
        sizes, phases = (_between_codes(codes, part) for part in (np.abs(values), np.unwrap(np.angle(values))))
        values, delays_s = sizes * phasor(phases), None if delays_s is None else _between_codes(codes, delays_s)
        codes = list(range(codes[0], codes[-1] + 1))
    states = replace(states, codes=codes, values=values.reshape(*values.shape[:2], -1))
    return states, None if delays_s is None else delays_s.ravel()


def _check_keys(spec: FieldTable, is_bs: bool) -> None:
    allowed = _SOURCES[spec.controls]
    given = [key for key in ("step", "values", "ranges", "at", "table", "reflect") if getattr(spec, key) is not None]
    needs_one = spec.controls in ("state", "constant")
    if spec.controls == "delay" and given == ["step", "table"]:  # the step helps to follow the table's phase
        given = ["step"]
    if len(given) > 1 or set(given) - set(allowed) or (needs_one and not given):
        raise InputError(
            f"a {spec.controls} field has {' and '.join(given) or 'no values'}",
            f"give one of: {', '.join(allowed)}",
        )
    misplaced = {
        "start": spec.start is not None and given not in ([], ["step"]),
        "codes": spec.codes is not None and (given not in ([], ["step"]) or spec.table is not None),
        "interpolate": spec.interpolate and (spec.table is None or spec.raw is not None),
        "transmit": spec.transmit is not None and spec.reflect is None,
        "linear": spec.linear and (spec.controls != "amplitude" or spec.table is not None),
        "every": spec.every != 1 and (spec.controls != "constant" or spec.per in (None, "board")),
        "values": spec.controls == "constant" and spec.per in (None, "board") and len(spec.values or ()) > 1,
        "polarisation": spec.polarisation is not None and spec.controls == "constant",
        "never": bool(spec.never) and spec.controls == "constant",
        "power_on": spec.power_on is not None and spec.controls == "constant",
        "volts": spec.volts is not None and (spec.controls == "constant" or spec.volts[0] == spec.volts[1]),
        "raw": spec.raw is not None and spec.controls == "constant",
        "per": (spec.per == "board" and spec.controls != "constant")
        or (spec.per in ("element", "column", "row") and spec.controls == "delay")
        or (spec.per in ("column", "row") and is_bs),
        "layer": spec.layer == 1 and (is_bs or spec.controls not in ("phase", "state")),
        "side": spec.side is not None and (is_bs or (spec.controls in ("split", "state") and spec.side != "both")),
        "controls": is_bs and spec.controls in ("split", "state"),
    }
    for key in (key for key, wrong in misplaced.items() if wrong):
        raise InputError(
            f"`{key}` cannot be used like this in a {spec.controls} field",
            "remove it; docs/maps.md says where it applies",
        )
    for key in (key for key in ("values", "ranges", "raw") if getattr(spec, key) == []):
        raise InputError(f"`{key}` is empty", "list an entry for each code, or remove it")
    if (spec.chip_size is None) != (spec.chip_stride is None):
        raise InputError("only one of chip_size and chip_stride is given", "give both")
    if any(bit >= spec.bits for bit in spec.copy_bits):
        raise InputError("copy_bits names a bit that the field lacks", f"use bits 0 to {spec.bits - 1}")


def _raw(spec: FieldTable, count: int, listed: list[int] | None) -> Array:
    raw = spec.raw or listed or list(range(count))
    if len(raw) != count or (spec.controls != "constant" and len(set(raw)) != count):
        raise InputError(
            f"`raw` has {len(set(raw))} different entries for {count} codes",
            "list one of its own for each code",
        )
    if min(raw) < 0 or max(raw) >> spec.bits:
        raise InputError(
            f"the code {max(raw, key=abs)} overflows its {spec.bits} bits", "give more bits, or fewer codes"
        )
    return np.array(raw, np.int64)


def _safe(field: MapField) -> MapField:
    """The field without the codes that must never be written."""
    allowed, spec = np.ones(len(field.raw), bool), field.spec
    for entry in spec.never:
        first, last = (entry, entry) if isinstance(entry, int) else sorted(entry)
        allowed &= (field.raw < first) | (field.raw > last)
    if not allowed.any():
        raise InputError("`never` leaves no code", "list single codes, or ranges such as [[0, 99]]")
    if spec.power_on is not None and spec.power_on not in field.raw[allowed]:
        raise InputError(f"power_on is {spec.power_on}, which is no code that may be written", "give one of its codes")
    columns = np.tile(allowed, field.lines)
    values = None if field.values is None else field.values[columns]
    return replace(field, raw=field.raw[allowed], values=values, table=field.table[:, :, columns])


def build_field(spec: FieldTable, is_bs: bool, path: Path) -> MapField:
    _check_keys(spec, is_bs)
    kind, side = spec.controls, spec.side or ("both" if spec.controls in ("split", "state") else "reflect")
    sides = () if kind == "constant" else (0, 1) if side == "both" else (SIDES.index(side),)
    name = spec.name or (f"{side}_" if len(sides) == 1 and not is_bs else "") + kind + "1" * (spec.layer == 1)
    name += f"_{spec.polarisation}" if spec.polarisation and not spec.name else ""
    values, frequencies, listed, lines = None, None, None, 1
    if kind == "constant":
        listed = [whole(value) for value in spec.values or ()]
        table = np.ones((1, 1, len(listed)), complex)
    elif spec.table is not None or spec.at is not None or kind == "state":
        if spec.table is None:
            table, frequencies = _listed(spec)
        else:
            states, values = _tabled(spec, beside(path, spec.table))
            table, frequencies, listed, lines = states.values, states.frequencies_hz, list(states.codes), states.lines
        if (len(table) == 2) != (kind in ("state", "split")):
            raise InputError(
                "its table does not suit it",
                "a state or a split takes reflect and transmit columns; a phase, a delay or an amplitude plain ones",
            )
    else:
        values = _values(spec)
        if kind == "split":
            table = np.array([np.cos(values), np.sin(values)]).round(15)[:, None] + 0j
        elif kind == "amplitude":
            table = (values if spec.linear else 10 ** (-values / 20))[None, None] + 0j
        else:
            table = np.exp(1j * values * (kind == "phase"))[None, None]
    count = table.shape[2] // lines
    table = table * np.tile(_losses(spec.loss_db, count, spec.loss_step_db), lines)
    table = np.broadcast_to(table, (len(sides), *table.shape[1:]))
    return _safe(MapField(spec, name, sides, _raw(spec, count, listed), values, table, frequencies, lines))


def describe_code(field: MapField, factor: Array, code: int) -> tuple[float | str, str]:
    """A code's physical value and its unit, for people. `factor` (sides, codes) is the response at the centre.

    For a field with a table for each delay line, `code` is the column in that table.
    """
    kind = field.spec.controls
    if kind == "state" or (kind == "split" and field.values is None):
        return " / ".join(
            f"{decibels(f):.2f} dB {np.angle(f, deg=True):.1f} deg" if abs(f) > 1e-10 else "off"
            for f in factor[:, code]
        ), "reflect / transmit"
    if field.values is None and kind == "amplitude":
        return float(-decibels(factor[field.sides[0], code])), "dB"
    if field.values is None:
        return float(np.angle(factor[field.sides[0], code], deg=True)), "deg"
    unit = "linear" if field.spec.linear else _UNITS[kind][1]
    return float(field.values[code] * {"deg": 180 / math.pi, "ps": 1e12}.get(unit, 1)), unit
