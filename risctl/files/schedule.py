"""Schedules: images that take turns on the boards, each for its share of the time."""

import math
from dataclasses import dataclass
from pathlib import Path

from risctl.display import Shown, Summary, percent, some, table
from risctl.errors import InputError
from risctl.files.image import Image, ImageFile
from risctl.parsing.documents import Finite, Stored
from risctl.parsing.schema import Name, validate
from risctl.parsing.text import PathLike, read_json, write_json

FORMAT = "risctl-schedule/1"


class _TurnTable(Stored):
    user: Name
    share: Finite
    image: ImageFile


class _ScheduleFile(Stored):
    format: str
    turns: list[_TurnTable]


@dataclass(frozen=True)
class Turn:
    """The `image` that serves `user`, for a `share` of each period."""

    user: str
    share: float
    image: Image


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Shown):
    """The `turns` of one period, in order. `play` runs it."""

    turns: list[Turn]

    def _brief(self) -> str:
        return some(f"{turn.user} {percent(turn.share)}" for turn in self.turns)

    def tables(self) -> list[Summary]:
        return [table("Schedule", ["user", "share of the time"], ([t.user, percent(t.share)] for t in self.turns))]

    def save(self, path: PathLike) -> None:
        turns = [{"user": turn.user, "share": turn.share, "image": turn.image.document()} for turn in self.turns]
        write_json(path, {"format": FORMAT, "turns": turns})


def load_schedule(path: PathLike) -> Schedule:
    """Read a schedule file. It is checked against a bench when it is played."""
    file = validate(_ScheduleFile, read_json(Path(path), FORMAT), path)
    turns = [Turn(turn.user, turn.share, turn.image.image(Path(path))) for turn in file.turns]
    if any(turn.share < 0 for turn in turns) or not math.isclose(sum(turn.share for turn in turns), 1, rel_tol=1e-3):
        raise InputError(f"{path}: the shares of its turns do not add up to 1", "correct them, or make it again")
    return Schedule(turns)
