"""Positions as they arrive, a line each: `x y z` or `t x y z` in metres and seconds, or the same as JSON."""

import json
import math
import queue
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from risctl.errors import LOG

Position = str | Sequence[float]
_CLOCK_S = 1e9
"""A time past this is one of the computer's clock, and so has an age."""


def _numbers(position: Position) -> list[float]:
    parts: Iterable[str | float] = position
    if isinstance(position, str) and position.lstrip().startswith("{"):
        entry = json.loads(position)
        parts = [entry[key] for key in ("t", "time", "x", "y", "z") if key in entry]
    elif isinstance(position, str):
        parts = re.split(r"\s*[,;]\s*|\s+", position.strip(" \t\r\n[]()\ufeff").replace("−", "-"))
    numbers = [float(number) for number in parts]
    if len(numbers) not in (3, 4) or not all(map(math.isfinite, numbers)):
        raise ValueError
    return numbers


def _without_blocking(source: Iterable[Position], wait: Callable[[float], None]) -> Iterator[Position]:
    """A source may be silent for ever, and Ctrl-C must still be heard; so it is read in a thread."""
    arrived: queue.Queue[Position | Exception | None] = queue.Queue(1)

    def read() -> None:
        try:
            for position in source:
                arrived.put(position)
            arrived.put(None)
        except Exception as error:
            arrived.put(error)

    threading.Thread(target=read, daemon=True).start()
    while True:
        wait(0)
        try:
            position = arrived.get(timeout=0.05)
        except queue.Empty:
            continue
        if isinstance(position, Exception):
            raise position
        if position is None:
            return
        yield position


class Positions:
    """A line that is no position, or is out of order or too old, is skipped with a note."""

    def __init__(self, source: Iterable[Position], max_age_s: float, wait: Callable[[float], None]) -> None:
        self._source, self._max_age_s, self._wait = source, max_age_s, wait
        self.skipped, self._line = 0, 0

    def skip(self, why: str) -> None:
        self.skipped += 1
        LOG.warning("position %d is skipped: %s", self._line, why)

    def __iter__(self) -> Iterator[list[float]]:
        latest_s = -math.inf
        for position in _without_blocking(self._source, self._wait):
            self._line += 1
            if isinstance(position, str) and position.strip()[:1] in ("", "#"):
                continue
            try:
                *stamp, x, y, z = _numbers(position)
            except (ValueError, TypeError, RecursionError):
                self.skip(f"{str(position).strip()[:60]!r} is not `x y z` or `t x y z`")
                continue
            if stamp and stamp[0] <= latest_s:
                self.skip("it is stale, being no newer than one before it")
            elif stamp and stamp[0] > _CLOCK_S and abs(time.time() - stamp[0]) > self._max_age_s:
                self.skip(f"it is stale, being {time.time() - stamp[0]:.3g} s old")
            else:
                latest_s = stamp[0] if stamp else latest_s
                yield [x, y, z]
