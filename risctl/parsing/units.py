"""Numbers and quantities as people type them."""

import math
import re
import unicodedata
from decimal import Decimal
from functools import lru_cache
from numbers import Real

from risctl.errors import InputError

_UNITS: dict[str, dict[str, float]] = {
    "frequency": {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12},
    "power": {
        "W": 1,
        "kW": 1e3,
        "mW": 1e-3,
        "uW": 1e-6,
        "nW": 1e-9,
        "pW": 1e-12,
        "fW": 1e-15,
        "dBm": 1e-3,
        "dBW": 1,
    },
    "length": {
        "m": 1,
        "km": 1e3,
        "cm": 1e-2,
        "mm": 1e-3,
        "um": 1e-6,
        "in": 0.0254,
        "mil": 2.54e-5,
        "ft": 0.3048,
    },
    "time": {"s": 1, "min": 60, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15},
    "angle": {"rad": 1, "deg": math.pi / 180},
    "absorption": {
        "1/m": 1,
        "/m": 1,
        "1/km": 1e-3,
        "/km": 1e-3,
        "dB/m": math.log(10) / 10,
        "dB/km": math.log(10) / 1e4,
    },
    "level": {"dB": 1, "dBi": 1},
    "share": {"": 1, "%": 0.01},
    "number": {"": 1},
}
_WORDS = (
    ("hertz", "hz"), ("watts?", "w"), ("met(?:er|re)s?", "m"), ("sec(?:ond)?s?", "s"), ("degrees?|°", "deg"),
    ("radians?", "rad"), ("inch(?:es)?", "in"), ("tera", "t"), ("giga", "g"), ("mega(?=hz)", "m"), ("kilo", "k"),
    ("centi", "c"), ("milli(?!hz)", "m"), ("micro|μ", "u"), ("nano", "n"), ("pico", "p"), (r"m\^?-1", "/m"),
)  # fmt: skip
_AMBIGUOUS = {"MW": "mW", "mHz": "MHz", "Mm": "mm", "Ms": "ms", "PW": "pW"}
_PLAIN = re.compile(r"[-+]?\d{1,20}(\.\d*)?([eE][-+]?0?\d\d?)?", re.ASCII)
_QUANTITY = re.compile(r"([-+]?) ?((?:\d|[.,]\d)[\d.,_']*(?: \d{3}(?![\d/])[\d.,]*)*)([eE][-+]?\d+)? *(.*)", re.ASCII)


def _digits(text: str, decimal_comma: bool) -> str:
    """A typed number without its thousands separators, and with a point as its decimal mark."""
    if text.replace(".", "", 1).isdigit():
        return text
    text = re.sub("[ _']", "", text)
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) and not decimal_comma:
        raise InputError(f"the comma in {text!r} may mark decimals or thousands", "write decimals with a point")
    if re.fullmatch(r"\d{1,3}(,\d{3}){2,}|\d{1,3}(,\d{3})+\.\d*", text):
        return text.replace(",", "")
    if re.fullmatch(r"\d{1,3}(\.\d{3}){2,}|\d{1,3}(\.\d{3})+,\d*", text):
        text = text.replace(".", "")
    return text.replace(",", ".")


def split_quantity(value: object, decimal_comma: bool = False) -> tuple[float, str]:
    """The finite number in a value, and the text of its unit."""
    if isinstance(value, str) and _PLAIN.fullmatch(value):  # as nearly every cell of a table is
        return float(value), ""
    try:
        if isinstance(value, Real) and not isinstance(value, bool):
            number, unit = float(value), ""
        elif isinstance(value, str) and (
            match := _QUANTITY.fullmatch(re.sub("[−–‐]", "-", unicodedata.normalize("NFKC", value).strip()))
        ):
            number, unit = float(match[1] + _digits(match[2], decimal_comma) + (match[3] or "")), match[4]
        else:
            raise ValueError
    except InputError:
        raise
    except (ValueError, OverflowError):
        raise InputError(
            f"{str(value)[:60]!r} is not a number", "write a number, with its unit if it has one"
        ) from None
    if not math.isfinite(number):
        raise InputError(f"{value} is not a finite number", "give a real value; NaN and infinity mean nothing here")
    return number, unit


@lru_cache(256)
def _unit_name(unit: str, kind: str) -> str:
    """The name under which `_UNITS` lists a unit: "GHz" for "Gigahertz". A table asks once for each row."""
    word, units = unit.lower(), _UNITS[kind]
    for pattern, short in _WORDS:
        word = re.sub(pattern, short, word)
    name = next((name for name in units if name.lower() == word), None)
    if name is None:
        hint = f"use {', '.join(filter(None, units)) or 'a plain number'}"
        raise InputError(f"{unit!r} is not a unit of {kind}", hint)
    return name


def quantity(value: object, kind: str, bare: str | None = None, decimal_comma: bool = False) -> float:
    """A number, or text with a unit, as a float in SI units. `kind` is the quantity, such as "frequency".

    A number without a unit is in the unit `bare` if that is given, and otherwise in SI units.
    """
    number, unit = split_quantity(value, decimal_comma)
    units, unit = _UNITS[kind], unit.replace(" ", "") or bare or ""
    if not unit:
        return number
    if _AMBIGUOUS.get(unit) in units:
        hint = f"write {_AMBIGUOUS[unit]} if you mean that, or else a plain number in SI units"
        raise InputError(f"{value!r} is ambiguous: {unit} is not {_AMBIGUOUS[unit]}", hint)
    name = _unit_name(unit, kind)
    if name in ("dBm", "dBW"):
        return float(10 ** (min(number, 1000) / 10) * units[name])
    # Through the decimal text, so that "5.53 GHz" is exactly the float 5.53e9.
    return float(f"{number * units[name]:.15g}") if kind != "angle" else number * units[name]


def stated_angle(value: object) -> float:
    """An angle in radians. Unless it is 0, the value must name its unit: a bare number could be degrees or radians."""
    number, unit = split_quantity(value)
    if number and not unit:
        raise InputError(f"{value} may be in degrees or radians", f'write its unit, as in "{number:g} deg"')
    return quantity(value, "angle")


def whole(value: object) -> int:
    if isinstance(value, str) and re.fullmatch(r"\s*0([xX][0-9A-Fa-f]+|[bB][01]+)\s*", value):
        return int(value, 0)
    number = value if type(value) is int else quantity(value, "number")
    if number != int(number):
        raise InputError(f"{value} is not a whole number", "write one without decimals")
    return int(number)


def with_prefix(value: float, unit: str) -> str:
    """A value as text with an SI prefix and its unit, such as "612 ps"."""
    power = 0 if value == 0 else max(-5, min(4, math.floor(math.log10(abs(value)) / 3 + 1e-9)))
    return f"{value / 1000.0**power:.6g} {'fpnµm kMGT'[power + 5].strip()}{unit}"


def stepped(text: str, most: int = 100_000) -> list[str]:
    """The values of `START:STOP:STEP`, both ends included, each with the unit that the three share."""
    numbers, units = zip(*map(split_quantity, text.split(":")), strict=True)
    if len(numbers) != 3 or numbers[2] == 0 or not 0 <= (steps := (numbers[1] - numbers[0]) / numbers[2]) < most:
        raise InputError(
            f"{text!r} is not a range",
            f"write START:STOP:STEP, such as -60:60:10, reaching STOP in under {most:,} steps",
        )
    if len(named := set(units) - {"", "dB"}) > 1:
        raise InputError(f"{text!r} mixes units", "give start, stop and step the same unit")
    return [
        f"{float(Decimal(str(numbers[0])) + n * Decimal(str(numbers[2]))):.15g} {''.join(named)}".strip()
        for n in range(int(steps + 1e-9) + 1)
    ]
