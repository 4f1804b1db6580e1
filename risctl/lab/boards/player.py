"""Switches among prepared images: from the boards' own stores where they have them, and else by pushes."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from drivers.protocols.store import Store
from risctl.bench.model import Bench
from risctl.display import Shown, Summary, table
from risctl.errors import LOG, InputError
from risctl.files.patterns import PatternSource, as_patterns
from risctl.files.schedule import Schedule
from risctl.lab.boards.restoring import BorrowedBoards, borrowed
from risctl.parsing.units import with_prefix
from risctl.planning.limits import check_image, checked_patterns
from risctl.progress import Progress

_POLL_S = 0.1
_SLOWEST = 1.2
"""A dwell that comes out longer than was asked by this factor gets a warning."""


@dataclass(frozen=True, eq=False, repr=False)
class Played(Shown):
    """The `steps` were `timed_by` "board", "trigger" or "host". `stored` entries came from the boards' stores.

    `dwell_s` is the mean time from one switch to the next, and `late_s` the most by which one missed its time.
    """

    steps: int
    timed_by: str
    stored: int
    dwell_s: float
    late_s: float

    def _brief(self) -> str:
        return f"{self.steps} steps of {self.dwell_s:.4g} s, timed by the {self.timed_by}"

    def tables(self) -> list[Summary]:
        times = (with_prefix(float(f"{seconds:.4g}"), "s") for seconds in (self.dwell_s, self.late_s))
        header = ["steps", "timed by", "entries stored", "dwell achieved", "latest switch"]
        return [table("Played", header, [[self.steps, self.timed_by, self.stored, *times]])]


class Player:
    """`entries` are registers by array. A board that is the same in all of them is pushed once, and left alone."""

    def __init__(self, boards: BorrowedBoards, entries: Sequence[Mapping[str, bytes]]) -> None:
        self._boards, self._entries = boards, [boards.bench.split(entry) for entry in entries]
        self._indices = {tuple(entry.items()): index for index, entry in enumerate(entries)}
        first = self._entries[0]
        self._changing = [name for name in first if any(entry[name] != first[name] for entry in self._entries)]
        self._constant = {name: data for name, data in first.items() if name not in self._changing}
        found = boards.session.all(
            self._changing, lambda name, board: Store.on(board, [e[name] for e in self._entries])
        )
        self._stores = {name: store for name, store in found.items() if store}
        self._loaded = False

    @property
    def stored(self) -> int:
        return min((len(store.entries) for store in self._stores.values()), default=0)

    def index_of(self, entry: Mapping[str, bytes]) -> int | None:
        return self._indices.get(tuple(entry.items()))

    def load(self) -> None:
        if not self._constant.items() <= self._boards.shown.items():
            self._boards.show_boards(self._constant)
        if not self._loaded:
            self._boards.session.all(self._stores, lambda name, board: board.persist(self._stores[name].load))
        self._loaded = True

    def show(self, index: int) -> None:
        boards, entry = self._boards, self._entries[index]
        selected = [name for name, store in self._stores.items() if index < len(store.entries)]
        self.load()
        boards.hand_over({name: entry[name] for name in selected})
        boards.session.all(selected, lambda name, board: board.persist(partial(self._stores[name].select, index)))
        boards.show_boards({name: entry[name] for name in self._changing if name not in selected})

    def by_host(self, dwells_s: Sequence[float], passes: int, progress: Progress | None) -> Played:
        """Switches start on a fixed grid of times. One that ends late still gets half of its dwell."""
        self.load()
        steps, late_s, due_s, started = len(dwells_s) * passes, 0.0, 0.0, time.perf_counter()
        for step in range(steps):
            late_s = max(late_s, time.perf_counter() - started - due_s)
            self.show(step % len(dwells_s))
            due_s += dwells_s[step % len(dwells_s)]
            self._boards.wait(max(started + due_s - time.perf_counter(), dwells_s[step % len(dwells_s)] / 2))
            if progress:
                progress(step + 1, steps)
        elapsed_s = time.perf_counter() - started
        self._boards.check()
        return Played(steps, "host", self.stored, elapsed_s / steps, late_s)

    def by_board(
        self, dwells_s: Sequence[float], passes: int, triggered: bool, progress: Progress | None
    ) -> Played | None:
        """None if the boards cannot. Several boards can follow one trigger, but their timers would drift apart."""
        boards, stores, steps = self._boards, self._stores, len(dwells_s) * passes
        able = all(store.can_play(dwells_s, triggered) for store in stores.values()) and steps < 1 << 32
        if not (able and stores and len(stores) == len(self._changing) and (triggered or len(stores) == 1)):
            return None
        boards.show_boards(self._constant)
        boards.hand_over({name: self._entries[-1][name] for name in stores})
        try:
            boards.session.all(stores, lambda name, _: stores[name].start(dwells_s, passes, triggered))
            while True:
                found = boards.session.all(stores, lambda name, board: board.persist(stores[name].status))
                status = min(found.values(), key=lambda one: (not one.playing, one.steps))
                if progress:
                    progress(status.steps, steps)
                if not status.playing:
                    break
                boards.wait(
                    _POLL_S if triggered else min(_POLL_S, max(sum(dwells_s) * passes - status.elapsed_s, 1e-3))
                )
            boards.wait(dwells_s[-1] if triggered else 0)
        finally:
            boards.session.each(stores, lambda name, board: board.persist(stores[name].stop))
        boards.check()
        dwell_s = status.elapsed_s / max(steps - triggered, 1)
        return Played(steps, "trigger" if triggered else "board", self.stored, dwell_s, status.late_s)


def _steps(
    bench: Bench, source: PatternSource | Schedule, dwell_s: float, ignore_limits: bool, ignore_frequency: bool
) -> tuple[list[dict[str, bytes]], list[float]]:
    if not isinstance(source, Schedule):
        entries = checked_patterns(as_patterns(bench, source), ignore_limits, ignore_frequency)
        return entries, [dwell_s] * len(entries)
    turns = [turn for turn in source.turns if turn.share]
    for turn in turns:
        turn.image.codes(bench)
        check_image(bench, turn.image, ignore_limits, ignore_frequency)
    return [turn.image.registers for turn in turns], [turn.share * dwell_s for turn in turns]


def play(
    bench: Bench,
    codebook: PatternSource | Schedule,
    dwell_s: float,
    repeat: int = 1,
    progress: Progress | None = None,
    *,
    trigger: bool = False,
    board_timer: bool | None = None,
    ignore_limits: bool = False,
    ignore_frequency: bool = False,
) -> Played:
    """Hold each of some patterns for `dwell_s`, or share that time among a schedule's turns; then restore.

    A board that can store the entries plays them by its own timer. With `trigger`, each edge on its trigger input
    takes the next, and only the last is held for `dwell_s`. A `progress` function is called while each entry is still
    on the board, so the host then keeps the time, unless `board_timer` is true. What `push` refuses is refused too.
    """
    if not (0 <= dwell_s <= 86400 and 1 <= repeat <= 10**6):
        hint = 'give a dwell such as "0.5 s", and at least one pass'
        raise InputError(f"cannot play {repeat} time(s) with a dwell of {dwell_s} s", hint)
    entries, dwells_s = _steps(bench, codebook, dwell_s, ignore_limits, ignore_frequency)
    with borrowed(bench, list(entries[0])) as boards:
        player = Player(boards, entries)
        on_board = trigger or (progress is None if board_timer is None else board_timer)
        played = player.by_board(dwells_s, repeat, trigger, progress) if on_board else None
        if played is None and trigger:
            message = (
                f"the boards store {player.stored} of these {len(entries)} entries, so they cannot follow a trigger"
            )
            raise InputError(message, "use fewer, or firmware with a larger store; `risctl maps export` writes it")
        played = played or player.by_host(dwells_s, repeat, progress)
    asked_s = sum(dwells_s) / len(dwells_s)
    if not trigger and played.dwell_s > _SLOWEST * asked_s > 0:
        message = "each step took %s, not the %s that was asked: the boards cannot be switched faster over this link"
        LOG.warning(message, *(with_prefix(float(f"{seconds:.3g}"), "s") for seconds in (played.dwell_s, asked_s)))
    return played
