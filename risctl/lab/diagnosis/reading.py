"""The readings of a diagnosis: each pattern is read on one path only, so that no sweep is wasted."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.lab.measuring.engine import Engine, experiment
from risctl.lab.measuring.instruments import Readers, open_instruments
from risctl.lab.measuring.recording import Plan
from risctl.planning.path import MeasuredPath
from risctl.progress import Progress
from sim.basics import Array

_MOST_POINTS = 64
"""A band with more subcarriers than this is swept at this many points."""


def scrambled(bench: Bench, names: Collection[str], rng: np.random.Generator) -> dict[str, bytes]:
    """Random codes in every field of these arrays."""
    layouts = {name: bench.mounts[name].layout for name in names}
    return {
        name: layout.pack(tuple(rng.integers(len(p.field.raw), size=len(p.position)) for p in layout.controls))
        for name, layout in layouts.items()
    }


class Probing:
    """An experiment that holds every board, and can read each of its `pairs` of a user and a chain."""

    def __init__(self, engine: Engine, frequencies_hz: Array, spent: int) -> None:
        engine.spent += spent
        self._engine, self._frequencies_hz, self.pairs = engine, frequencies_hz, engine.pairs

    @property
    def count(self) -> int:
        return self._engine.taken + self._engine.spent

    def expect(self, readings: int) -> None:
        self._engine.total = readings

    def check_lag(self, bench: Bench, users: Collection[str]) -> int:
        """Sees that the readings at some users follow the boards, on patterns that differ whatever the boards' faults.

        Returns the number of readings so far.
        """
        rng = np.random.default_rng(0)

        def patterns(user: str) -> list[Mapping[str, bytes]]:
            if user not in users:
                return []
            beam, *others = (scrambled(bench, bench.boards, rng) for _ in range(3))
            return [beam | MeasuredPath.of(bench.listening_at(user)).focused(), *others]

        self._engine.check_lag(patterns)
        return self._engine.spent

    def read(self, path: MeasuredPath, patterns: Sequence[Mapping[str, bytes]]) -> Array:
        """Complex S (patterns, M); or from an instrument that reads powers, the size of S (patterns, 1)."""
        pair = path.bench.users[path.user], path.chain
        values = [self._engine.read(pattern, fresh=True, pair=pair) for pattern in patterns]
        if len({np.iscomplexobj(one) for one in values}) > 1:
            raise InputError("the reader returned both complex values and powers", "return the same kind each time")
        return np.array(values) if np.iscomplexobj(values[0]) else np.sqrt(np.maximum(values, 0) / path.scene.power_w)

    def frequencies_of(self, values: Array) -> Array:
        return self._frequencies_hz if np.iscomplexobj(values) else np.array([self._engine.bench.tone_hz])


@contextmanager
def probing(
    bench: Bench, command: str, reader: Readers | None, progress: Progress | None, check_lag: bool
) -> Iterator[Probing]:
    frequencies_hz = np.unique(bench.scene.thinned(_MOST_POINTS).band.frequencies_hz)
    if reader is not None:  # one that gives a power must be asked for one tone, or it may average over the band
        with ExitStack() as stack:
            first = open_instruments(stack, bench, frequencies_hz, reader)[0].read()
        frequencies_hz = frequencies_hz if np.iscomplexobj(first) else np.array([bench.tone_hz])
    plan = Plan(command, frequencies_hz, bench.boards, resumable=False, check_lag=check_lag, every_chain=True)
    with experiment(bench, plan, reader, progress) as engine:
        yield Probing(engine, frequencies_hz, spent=int(reader is not None))
