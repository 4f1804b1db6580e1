"""A bench's turntable, or a function in its place."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TypeAlias

import numpy as np

from drivers.instruments.turntable import Turntable
from drivers.mock.turntable import TurntableDevice
from drivers.mock.wire import Wire
from risctl.bench.instruments import turntable_spec
from risctl.bench.model import Bench
from risctl.errors import LOG, InputError
from risctl.lab.measuring.links import named_errors, open_link
from risctl.parsing.arrays import finite_array

_ROUNDING_DEG = 0.2
Turn: TypeAlias = Callable[[float], object]
"""Moves to an angle in degrees, and returns once it is there."""


def checked_angles(bench: Bench, angles_deg: Sequence[float], has_callable: bool, least: int = 1) -> list[float]:
    angles, keys = finite_array(angles_deg, "the angles", float).ravel(), bench.file.turntable
    if not has_callable and not (keys and keys.address):
        raise InputError(
            f"{bench.path}: turntable.address is missing", "add a [turntable] table with its commands and limits"
        )
    bench.need_geometry("a turntable")
    if len(np.unique(angles)) < max(len(angles), least):
        raise InputError("a pattern needs several angles, each once", "give a range such as -60:60:2")
    low, high = keys.limits if keys else (-360, 360)
    for angle in angles[(angles < low) | (angles > high)][:1]:
        raise InputError(
            f"{bench.path}: {angle:g}° is outside turntable.limits, {low:g}° to {high:g}°", "give angles inside them"
        )
    if keys and not has_callable:
        with named_errors("turntable"):
            spec = turntable_spec(keys)
            move = spec.template()
        for angle in angles.tolist():
            sent = move.match(move.fill({"value": spec.steps(angle)}))
            if sent and abs(spec.angle_deg(float(sent["value"])) - angle) > min(keys.tolerance, _ROUNDING_DEG):
                raise InputError(f"{bench.path}: turntable.move cannot ask for {angle:g}°", "give angles that it can")
    return list(angles.tolist())


class Table:
    """`angle_deg` is where this run has turned it to. With `turn` false, it is left alone."""

    def __init__(self, stack: ExitStack, bench: Bench, turn: Turn | bool) -> None:
        keys = bench.file.turntable
        self.angle_deg: float | None = None
        self.is_used, self.address = bool(turn), keys.address if keys and turn is True else None
        self._settle_s, self._turn, self._driver = keys.settle if keys else 0.0, turn, None
        self._park_deg = keys.park if keys and keys.limits[0] <= (keys.park or 0) <= keys.limits[1] else None
        if keys and turn is True:
            with named_errors("turntable"):
                spec, line = turntable_spec(keys), keys.port.line()
                link = open_link(
                    stack,
                    "turntable",
                    str(keys.address),
                    line,
                    lambda: bench.turntable_wire or Wire(TurntableDevice(spec)),
                )
                self._driver = Turntable(link, spec)
                self._driver.connect()
            stack.callback(self._say_where)

    def _say_where(self) -> None:
        if self.angle_deg:
            LOG.info(
                "the turntable stays at %g°; what is measured without --angles takes it to be at 0°", self.angle_deg
            )

    def park(self, wait: Callable[[float], None]) -> None:
        """After a run that has ended well."""
        if self._driver:
            with named_errors("turntable"):
                self._driver.check()
            self.turn(self._park_deg, wait)

    def turn(self, angle_deg: float | None, wait: Callable[[float], None]) -> bool:
        """Whether it had to move."""
        if angle_deg is None or angle_deg == self.angle_deg:
            return False
        self.angle_deg = None
        with named_errors("turntable"):
            if self._driver:
                self._driver.turn(angle_deg, wait)
            elif callable(self._turn):
                self._turn(angle_deg)
        self.angle_deg = angle_deg
        wait(self._settle_s)
        return True
