"""Tunes every array that an instrument can hear: each side of each surface, and then the base station."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from risctl.bench.model import Bench
from risctl.display import Shown, Summary, some
from risctl.errors import InputError
from risctl.lab.learning.outcome import destination
from risctl.lab.learning.probing import Prober
from risctl.lab.learning.tune import Tuning, tune
from risctl.lab.measuring.instruments import Readers
from risctl.parsing.text import PathLike
from risctl.planning.path import MeasuredPath
from sim.basics import SIDES


@dataclass(frozen=True, eq=False, repr=False)
class Tunings(Shown):
    """The `steps` by their names, such as "ris, reflect side". `bench` has the calibration of all that were kept."""

    steps: dict[str, Tuning]
    bench: Bench = field(repr=False)

    @property
    def kept(self) -> bool:
        return all(step.kept for step in self.steps.values())

    def _brief(self) -> str:
        return some(step._brief() for step in self.steps.values())

    def tables(self) -> list[Summary]:
        return [
            Summary(f"Tuning {name}", one.header, one.rows, one.notes)
            for name, step in self.steps.items()
            for one in step.tables()
        ]


def _steps(bench: Bench, users: list[str]) -> Iterator[tuple[str, str, str]]:
    """Each step's name, array and user. The surfaces come first: in focus, they let the base station be heard."""
    scene = bench.scene
    for mount in (mount for mount in bench.mounts.values() if mount.index):
        for k in (k for k in map(bench.users.index, users) if scene.reach[mount.surface_index, k]):
            yield f"{mount.name}, {SIDES[scene.sides[mount.surface_index, k]]} side", mount.name, bench.users[k]
    for user in users if "bs" in bench.mounts and scene.bs.antennas > 1 else ():
        yield f"bs, chain {MeasuredPath.of(bench.listening_at(user)).chain}", "bs", user


def tune_all(
    bench: Bench, *, reader: Readers | None = None, output: PathLike | None = None, save: bool = True, **choices: Any
) -> Tunings:
    """Tune each side and chain that has an instrument, once. `choices` are those of `tune`.

    Each step that is kept is saved at once, and the next builds on it. The boards keep the last step's beam.
    """
    heard = (
        list(reader) if isinstance(reader, Mapping) else [table.user or bench.users[0] for table in bench.instruments]
    )
    served = [user for user in heard if not bench.scene.users[bench.listening_at(user).users.index(user)].limit_w]
    planned: dict[str, tuple[str, str]] = {}
    for name, array, user in _steps(bench, served[:1] if callable(reader) else served):
        planned.setdefault(name, (array, user))
    if not planned:
        raise InputError(
            f"{bench.path} has no board that an instrument hears", "add an [[instrument]] for a served user"
        )
    destination(bench, output, save)
    for array, user in planned.values():
        # This refuses what cannot be tuned before any board is written.
        Prober(bench.calibrated(bench.calibration.as_start()).listening_at(user), array)
    steps = {}
    for name, (array, user) in planned.items():
        steps[name] = tune(bench, array, user=user, reader=reader, output=output, save=save, **choices)
        bench = steps[name].bench
    return Tunings(steps, bench)
