"""The one loop of every experiment. An experiment says which step is next; the engine turns, sets, waits and reads."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from drivers.session import Session
from risctl.bench.model import Bench
from risctl.files.readings import Reading
from risctl.lab.boards.opening import identities, is_mock_address
from risctl.lab.boards.player import Player
from risctl.lab.boards.restoring import BorrowedBoards, borrowed, watched
from risctl.lab.measuring.doubts import Doubts
from risctl.lab.measuring.forecast import Forecast
from risctl.lab.measuring.generator import switch_on
from risctl.lab.measuring.instruments import Instrument, Readers, open_instruments
from risctl.lab.measuring.lag import LagCheck, Pattern
from risctl.lab.measuring.recording import Plan, Recording, recording, run_header
from risctl.lab.measuring.turntable import Table, Turn
from risctl.progress import Progress
from sim.basics import Array, Point


@dataclass(frozen=True, eq=False)
class Step:
    """Show a `pattern` (registers by array; the others stay), at an angle of the turntable, and read each instrument.

    A `fresh` step is never answered from an earlier attempt. The receiver is logged at its stated place, or at
    `place_m`; unless it is `placed`, at none. `predicted` gives what a user's reading should be, beside what it is.
    With a `pair` of a user and a chain, only that one is read.
    """

    pattern: Mapping[str, bytes] = field(default_factory=dict)
    angle_deg: float | None = None
    labels: Mapping[str, Any] = field(default_factory=dict)
    fresh: bool = False
    placed: bool = True
    place_m: Point | None = None
    predicted: Callable[[Reading], Array] | None = None
    pair: tuple[str, int] | None = None


def _reading(
    bench: Bench, step: Step, instrument: Instrument, time_s: float, values: Array, state: Mapping[str, bytes]
) -> Reading:
    user = instrument.user
    place_m = step.place_m or (bench.scene.users[bench.users.index(user)].position_m if step.placed else None)
    reading = Reading(user, time_s, state, values, step.angle_deg, place_m, None, step.labels, instrument.chain)
    return replace(reading, predicted=step.predicted(reading)) if step.predicted else reading


class Engine:
    """`taken` counts the steps so far, of `total`, which an experiment sets to have its time and progress shown.

    `spent` counts the readings of the check for lag, which are not logged: they may not belong to their patterns.
    """

    def __init__(
        self,
        boards: BorrowedBoards,
        instruments: Sequence[Instrument],
        table: Table,
        record: Recording,
        progress: Progress | None,
    ) -> None:
        self.bench, self.boards, self.instruments, self.record = boards.bench, boards, instruments, record
        self._table, self._progress = table, progress
        self._player: Player | None = None
        self.taken = self.total = self.spent = 0
        self._changed, self._has_settled = True, False
        self._doubts, self._forecast = Doubts(self.bench), Forecast()

    @property
    def pairs(self) -> list[tuple[str, int]]:
        """The user and the chain of each reading of a step, in the order in which `take` returns them."""
        return [(instrument.user, instrument.chain) for instrument in self.instruments]

    def check_lag(self, patterns: Callable[[str], Sequence[Pattern]]) -> None:
        """See that readings follow the boards, on two or three `patterns` for each user, and then undo those."""
        before, shown = self.boards.state, set[str]()
        checked: dict[tuple[str, str], Instrument] = {}
        for instrument in self.instruments:
            if (receiver := (instrument.user, instrument.identity)) in checked:
                continue  # lag belongs to the receiver, so one chain shows it
            checked[receiver] = instrument
            if instrument.check_lag and len(chosen := patterns(instrument.user)) > 1:
                check = LagCheck(chosen, self.boards.show, self.boards.wait)
                checked[receiver] = check.on_time(instrument)
                self.spent += check.readings
                shown.update(chosen[0])
        self.instruments = [
            replace(one, settle_s=(known := checked[one.user, one.identity]).settle_s, discard=known.discard)
            for one in self.instruments
        ]
        if shown:
            self.show({name: data for name, data in before.items() if name in shown})

    def store(self, patterns: Sequence[Mapping[str, bytes]]) -> None:
        """Announce the patterns to come, so that boards with a store of their own can switch faster."""
        self._player = Player(self.boards, patterns)

    def show(self, pattern: Mapping[str, bytes]) -> None:
        """Put a pattern on the boards, unless this run has just done so, and let it settle."""
        if self.boards.shows(pattern):
            return
        if self._player and (index := self._player.index_of(pattern)) is not None:
            self._player.show(index)
        else:
            self.boards.show(pattern)
        self._settle()

    def _settle(self) -> None:
        self.boards.wait(max((instrument.settle_s for instrument in self.instruments), default=0))
        self._changed = self._has_settled = True

    def _read_all(self, instruments: Sequence[Instrument]) -> list[tuple[float, Array]]:
        """The time and the values of each instrument.

        Those that need one position of a switch are read in a row, and the ports of one analyser share a sweep.
        """
        users, taken = [instrument.user for instrument in self.instruments], {}
        sweeps = defaultdict[object, list[Instrument]](list)
        for instrument in sorted(instruments, key=lambda one: one.select):
            sweeps[instrument.select, instrument.meter or instrument].append(instrument)
        for first, *others in sweeps.values():
            # A late receiver still holds the last pattern, or the last chain.
            is_stale = self._changed or users.count(first.user) > 1
            for _ in range(is_stale * max(one.discard for one in (first, *others))):
                first.read()
            taken[first] = time.time(), first.read()
            taken |= {one: (time.time(), (one.read_same_sweep or one.read)()) for one in others}
        self._changed = False
        return [taken[instrument] for instrument in instruments]

    def take(self, step: Step) -> list[Reading]:
        """A reading of each instrument. It is logged, once the boards are known to have held the pattern."""
        self.boards.wait(0)
        state = self.boards.state | dict(step.pattern)
        chosen = {
            pair: one for pair, one in zip(self.pairs, self.instruments, strict=True) if step.pair in (None, pair)
        }
        readings = [] if step.fresh else self.record.earlier(list(chosen), state, step.angle_deg)
        if not readings:
            if self._table.turn(step.angle_deg, self.boards.wait):
                self._settle()
            self.show(step.pattern)
            if not self._has_settled:  # something else may have changed the boards a moment ago
                self._settle()
            taken = zip(chosen.values(), self._read_all(list(chosen.values())), strict=True)
            self.boards.check()
            readings = [_reading(self.bench, step, one, time_s, values, state) for one, (time_s, values) in taken]
            self.record.add(readings)
            for reading in readings:
                self._doubts.check(reading)
            self._forecast.after_step(self.taken + 1, self.total)
        self.taken += 1
        if self._progress and self.total:
            self._progress(min(self.taken, self.total), self.total)
        return readings

    def read(self, pattern: Mapping[str, bytes], **step: Any) -> Array:
        """The first instrument's values."""
        return self.take(Step(pattern, **step))[0].values


@contextmanager
def experiment(
    bench: Bench,
    plan: Plan,
    reader: Readers | None = None,
    progress: Progress | None = None,
    turn: Turn | bool = False,
    measured: bool = True,
    seen: BorrowedBoards | None = None,
) -> Iterator[Engine]:
    """Open the devices and the logbook. The boards are restored on every way out, unless `boards.keep()` was called.

    `turn` is a function that moves the turntable, or true for the bench's own. A run that is not `measured` only shows.
    A glance at boards that the caller has already `seen` does not hold them while it reads.
    """
    with ExitStack() as stack:
        table = Table(stack, bench, turn)
        instruments = (
            open_instruments(stack, bench, plan.frequencies_hz, reader, table, plan.every_chain) if measured else []
        )
        instruments = [replace(one, check_lag=one.check_lag and plan.check_lag) for one in instruments]
        boards = seen or stack.enter_context(watched(bench) if plan.is_glance else borrowed(bench, plan.arrays))
        if plan.is_glance:
            record = _session_recording(bench, plan, boards.session, instruments)
        elif measured:
            header = run_header(
                bench, plan, identities(bench, boards.session), instruments, is_mock_address(table.address)
            )
            record = stack.enter_context(recording(bench, plan, header))
        else:
            record = Recording()
        with ExitStack() as sending:
            if measured:
                switch_on(bench, None if plan.is_glance else sending)
            yield Engine(boards, instruments, table, record, progress)
        table.park(boards.wait)


def _session_recording(bench: Bench, plan: Plan, session: Session, instruments: Sequence[Instrument]) -> Recording:
    """The single readings of a `connect` block are one run, until it ends or what they are taken with changes."""
    whole = bench.open_session or session
    taken_with = [(one.user, one.identity, one.settings) for one in instruments]
    key = (bench.scene, plan.command, plan.frequencies_hz.tobytes(), taken_with)
    stack, known, record = whole.kept.get(Recording) or (whole.closing.enter_context(ExitStack()), None, None)
    if record is None or known != key:
        stack.close()
        header = run_header(bench, plan, identities(bench, session), instruments, False)
        record = stack.enter_context(recording(bench, plan, header))
        whole.kept[Recording] = stack, key, record
    return record
