"""The patterns that show a board's faults: random codes from a few that toggle each bit, on more and more fields."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sim.basics import Array
from sim.diagnosis.code_faults import has_plain_bits, live_bits, nearest_in
from sim.model.hardware import Codes, Control

_ALL_CODES = 16
"""A field with no more codes than this is probed at every one."""
_SPARE_PATTERNS = 24
"""The first stage has two patterns for each unknown share, and these for the fields' tables and the drift."""
_DELAY_WEIGHT = 3
"""The delay lines get this many times the patterns of another stage, since each line has a table of its own."""
_DELAY_PATTERNS = 1.4
"""The least number of patterns for each probed code of each delay line."""


@dataclass(frozen=True, eq=False)
class Field:
    """A `control` as it acts on one side, with its `number` on the board and the `raw` bits of each of its codes.

    `twin` is the number of the control that does the same on the other side.
    """

    number: int
    control: Control
    raw: Array
    side: int
    frequencies_hz: Array
    twin: int | None = None

    @property
    def sources(self) -> list[int]:
        """The controls whose codes it may take: its own, and then its twin."""
        return [number for number in (self.number, self.twin) if number is not None]

    @property
    def is_delay(self) -> bool:
        return self.control.delay_s is not None

    @cached_property
    def response(self) -> Array:
        """What each code does by the map, (1 or lines, codes, F)."""
        table = self.control.factor(self.frequencies_hz)[self.side]
        table = np.broadcast_to(table, (len(self.frequencies_hz), table.shape[1]))
        return np.asarray(table.T.reshape(self.control.lines, self.control.count, -1))

    @cached_property
    def probed(self) -> Array:
        """The codes that are probed. The first is the one at which the field rests: its shortest or its strongest.

        Of many codes, they are those one bit away from that one. All but a delay add those one bit away from the code
        that differs most among these.
        """
        middle = self.response[0, :, len(self.frequencies_hz) // 2]
        rest = int(self.control.mean_delay_s.argmin() if self.is_delay else np.abs(middle).round(2).argmax())
        raw = self.raw if has_plain_bits(self.raw) else np.arange(len(self.raw))
        flips = np.array([0, *(1 << bit for bit in live_bits(raw))])
        near = nearest_in(raw, raw[rest] ^ flips).tolist()
        if not self.is_delay:
            furthest = near[np.abs(middle[near] - middle[rest]).argmax()]
            near += nearest_in(raw, raw[furthest] ^ flips).tolist()
        is_small = self.control.count <= _ALL_CODES and not self.is_delay
        return np.array(list(dict.fromkeys([rest, *(range(self.control.count) if is_small else near)])))

    @property
    def delay_unknowns(self) -> int:
        """The entries of all delay lines' own tables; 0 for another field."""
        return self.is_delay * len(self.control.stuck) * len(self.probed)


def stages_of(fields: Sequence[Field]) -> list[list[Field]]:
    """The fields that begin to move in each stage: the finest phase with all amplitudes, each other phase, each delay.

    A phase or a delay that is badly miswired hides all other fields, so each joins only once the others are known.
    """
    order = sorted(
        fields, key=lambda f: (f.is_delay, f.control.kind == "amplitude", -len(f.control.stuck), -len(f.raw))
    )
    first = [order[0], *(field for field in order[1:] if field.control.kind == "amplitude")]
    return [first, *([field] for field in order if field not in first)]


@dataclass(frozen=True, eq=False)
class Probes:
    """The `stages` of fields, and the number of patterns at which each one `ends`.

    `choices` has, by a control's number, the index (P, slots) into its probed codes in each pattern.
    """

    stages: Sequence[Sequence[Field]]
    ends: Sequence[int]
    choices: Mapping[int, Array]

    @property
    def fields(self) -> list[Field]:
        return [field for stage in self.stages for field in stage]

    def codes(self, held: Codes) -> Codes:
        """Each control's codes (P, slots). The controls that are not probed are `held`."""
        codes = [np.broadcast_to(own, (self.ends[-1], len(own))) for own in held]
        for field in self.fields:
            for number in field.sources:
                codes[number] = field.probed[self.choices[number]]
        return tuple(codes)


def probes_for(fields: Sequence[Field], part: float, count: int, has_phase: bool, rng: np.random.Generator) -> Probes:
    """`count` patterns for some fields, of whose slots a view has this `part`; or more, for very many delay lines.

    Powers need twice the patterns to find the shares.
    """
    shares = round(part * max(len(field.control.stuck) for field in fields))
    stages = stages_of(fields)
    least = [math.ceil(_DELAY_PATTERNS * stage[0].delay_unknowns * part) for stage in stages]
    first = min((2 * shares + _SPARE_PATTERNS) * (1 if has_phase else 2), 2 * count // 3) if stages[1:] else count
    weights = np.cumsum([0, *(_DELAY_WEIGHT if stage[0].is_delay else 1 for stage in stages[1:])])
    lengths = np.diff(first + (count - first) * weights // max(weights[-1], 1), prepend=0)
    ends, choices = np.cumsum(np.maximum(lengths, least)).tolist(), {}
    for stage, start in zip(stages, [0, *ends], strict=False):
        for field in stage:
            evenly = np.arange(ends[-1] - start)[:, None] % len(field.probed) + 0 * field.control.stuck
            for number in field.sources:
                choices[number] = np.pad(rng.permuted(evenly, axis=0), ((start, 0), (0, 0)))
    return Probes(stages, ends, choices)
