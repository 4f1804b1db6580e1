"""The one rule by which the names of files give the codes of the states in them (docs/exports.md)."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from risctl.display import some
from risctl.errors import InputError

_NUMBER = re.compile(
    r"(?P<based>0[xX][0-9A-Fa-f]+|0b[01]+(?![0-9A-Fa-f]))|(?P<hex>\d[0-9A-Fa-f]*)h(?![A-Za-z])"
    r"|(?P<decimal>(?:(?<![^_= ])[-−])?\d+(?:[.,p]\d+)?)"
    r"(?P<unit> ?(?:(?P<prefix>[fpnuµmk])?(?:[VvAFHsm]|[Vv]olts?|[Oo]hms?)|deg|°|dB)(?![A-Za-z]))?",
    re.ASCII,
)
_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "m": 1e-3, "k": 1e3}
_RENAME = "name each file after its code, as in code_12.s2p or 0x0C.s2p, or after its bias, as in 3.5V.s1p"


class _Number(NamedTuple):
    """A number in a name, with the text `before` it. One with a unit, a sign or a fraction cannot be a code."""

    before: str
    text: str
    value: float
    may_be_code: bool


def _numbers(name: str) -> list[_Number]:
    numbers, end = [], 0
    for found in _NUMBER.finditer(name):
        if found["decimal"]:
            value = float(re.sub("[,p]", ".", found["decimal"]).replace("−", "-")) * _PREFIXES.get(found["prefix"], 1)
        else:
            value = int(found["based"], 0) if found["based"] else int(found["hex"], 16)
        numbers.append(_Number(name[end : found.start()], found[0], value, not found["decimal"] or found[0].isdigit()))
        end = found.end()
    return numbers


def natural_order(name: str) -> list[tuple[str, float]]:
    """A key that sorts names by their values: -1 V before 2 V before 10 V, 0p25V before 0p5V, 500fF before 1pF."""
    return [*((number.before, number.value) for number in _numbers(name)), (name, -np.inf)]


def _bare_hex(names: Sequence[str], source: Path) -> list[int] | None:
    """The codes of names that differ only in hexadecimal digits, some of them letters, such as 09, 0A and 0B."""
    if any(not found["decimal"] for found in _NUMBER.finditer(names[0])):
        return None  # the names say what base they are in
    start = len(os.path.commonprefix(names).rstrip("0123456789"))  # noqa: RUF071
    end = len(os.path.commonprefix([name[start:][::-1] for name in names]).rstrip("0123456789"))  # noqa: RUF071
    parts = [name[start : len(name) - end] for name in names]
    digits = "".join(parts)
    if not all(re.fullmatch("[0-9A-Fa-f]+", part) for part in parts) or digits.isdigit() or digits.isalpha():
        return None
    codes = [int(part, 16) for part in parts]
    if min(codes):  # 1a, 1b, 2a and 2b look like hexadecimal too
        raise InputError(f"{source}: {some(names)} may or may not be hexadecimal", _RENAME)
    return codes


def _whole(numbers: Sequence[_Number], source: Path) -> list[int]:
    """The codes that whole numbers stand for. Zeros and ones are binary if they count from 0 without a gap."""
    texts, codes = [number.text for number in numbers], [int(number.value) for number in numbers]
    if max(codes) <= 1 or not set("".join(texts)) <= set("01"):
        return codes
    binary = [int(text, 2) for text in texts]
    if max(binary) == len(binary) - 1 and max(binary) > 2:
        return binary
    if len(set(map(len, texts))) == 1:
        raise InputError(f"{source}: {some(texts)} may be binary or decimal", f"write binary as 0b0100; or {_RENAME}")
    return codes


def codes_from_names(names: Sequence[str], source: Path) -> list[int] | None:
    """The code of each state: the one number that varies from name to name, in decimal, hexadecimal or binary.

    Returns None if the names give only an order, because they are words, or values such as voltages. Names that could
    be read in several ways are refused.
    """
    if len(names) < 2:
        return None
    if (codes := _bare_hex(names, source)) and len(set(codes)) == len(codes):
        return codes
    numbers = list(map(_numbers, names))
    counts = list(map(len, numbers))
    if min(counts) < max(counts):
        fewest, most = (names[counts.index(choose(counts))] for choose in (min, max))
        hint = f"move away what is no state; pass --repeats if some are repeats; or {_RENAME}"
        raise InputError(f"{source}: {fewest} is not numbered like {most}", hint)
    varying = [column for column in zip(*numbers, strict=True) if len({number.value for number in column}) > 1]
    if not varying and len({re.sub(r"[\d.]", "", name) for name in names}) == len(names):
        return None
    if len(varying) != 1 or len({n.value for n in varying[0]}) < len(names) or len({n.before for n in varying[0]}) > 1:
        hint = f"pass --repeats if they are repeats, or --combine to number them in their order; or {_RENAME}"
        raise InputError(f"{source}: no one number tells {some(names)} apart", hint)
    return _whole(varying[0], source) if all(number.may_be_code for number in varying[0]) else None
