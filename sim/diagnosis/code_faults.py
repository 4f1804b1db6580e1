"""The faults that turn a written code into another one, on its way to the part."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from sim.basics import Array


def nearest_in(known: Array, wanted: Array) -> Array:
    """For each wanted number, the index of the nearest among the `known` ones; of the lower one, in a tie."""
    order = np.argsort(known, kind="stable")
    return np.asarray(order[np.searchsorted((known[order][1:] + known[order][:-1]) / 2, wanted)])


@dataclass(frozen=True)
class CodeFault:
    """Each of the `bits` has one of the `values`: the level at which it is stuck, or the written bit it follows."""

    kind: Literal["stuck", "bit-order", "reversed"]
    bits: tuple[int, ...] = ()
    values: tuple[int, ...] = ()

    def acting(self, raw: Array) -> Array:
        """The code that acts in place of each code of a field, whose bits on the wire are `raw` (codes,).

        Where the changed bits are no code of the field, as on a DAC with a few listed voltages, the nearest one acts.
        """
        if self.kind == "reversed":
            return np.arange(len(raw))[::-1]
        changed = raw
        for bit, value in zip(self.bits, self.values, strict=True):
            changed = changed & ~(1 << bit) | (value if self.kind == "stuck" else raw >> value & 1) << bit
        return nearest_in(raw, changed)


def live_bits(raw: Array) -> list[int]:
    """The bits that are not the same in all of a field's codes."""
    differing = int(np.bitwise_or.reduce(raw ^ raw[0]))
    return [bit for bit in range(differing.bit_length()) if differing >> bit & 1]


def has_plain_bits(raw: Array) -> bool:
    """Whether it is known what a wrong bit does: it gives another code, or a DAC's value between two codes.

    That is not so where the codes are picked from a vector modulator's I and Q.
    """
    return len(raw) == 1 << len(live_bits(raw)) or len(set(np.sign(np.diff(raw)))) == 1


def stuck_as(raw_code: int, bits: list[int]) -> CodeFault:
    """These bits, stuck at the levels that they have in one code."""
    return CodeFault("stuck", tuple(bits), tuple(int(raw_code) >> bit & 1 for bit in bits))


def code_faults(raw: Array, base: int) -> Iterator[CodeFault]:
    """Every single fault of a field. One that passes no change at all rests at the code `base`."""
    bits = live_bits(raw)
    plain = bits if has_plain_bits(raw) else []
    for bit in plain:
        yield stuck_as(raw[base], [bit])
        yield stuck_as(~raw[base], [bit])
    yield CodeFault("reversed")
    yield stuck_as(raw[base], bits)
    for pair in combinations(plain, 2):
        yield CodeFault("bit-order", pair, pair[::-1])
    if len(plain) > 3:
        yield CodeFault("bit-order", tuple(bits), tuple(bits[::-1]))
