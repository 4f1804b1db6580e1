"""Sole use of a set of boards."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from filelock import FileLock, Timeout

from drivers.errors import DriverError, PortBusy
from drivers.protocols.base import Board
from drivers.station import LOG, Station
from drivers.storage import state_path

T = TypeVar("T")
LOCK_WAIT_S = 10.0
_HELD: set[tuple[int, str]] = set()
"""Each thread's ports: it would wait for itself in vain."""


class Session:
    """Boards that are locked and connected."""

    def __init__(self, stations: Mapping[str, Station], pool: ThreadPoolExecutor) -> None:
        self.stations, self._pool = stations, pool
        self.is_open, self.in_use = True, threading.RLock()
        self.closing = ExitStack()
        """What else is to be closed with the session."""
        self.instruments: dict[str, Any] = {}
        """Instruments that stay open with it, by their address."""

    def part(self, names: Iterable[str]) -> "Session":
        """Some of the boards, which stay open with this session."""
        return Session({name: self.stations[name] for name in names}, self._pool)

    def each(
        self, names: Iterable[str], action: Callable[[str, Board], T]
    ) -> tuple[dict[str, T], dict[str, DriverError]]:
        """Act on boards concurrently and wait for all; the results and the failures, by name."""

        def attempt(name: str) -> T | DriverError:
            try:
                return action(name, self.stations[name].board)
            except DriverError as error:
                return error
            except Exception as error:  # a fault in one driver must not keep the others from being restored
                LOG.debug("driver fault", exc_info=True)
                return DriverError(f"its driver failed: {error!r}", "report this to the driver's authors")

        names = list(names)
        found = dict(zip(names, (self._pool.map if len(names) > 1 else map)(attempt, names), strict=True))
        failures = {name: x for name, x in found.items() if isinstance(x, DriverError)}
        return {name: x for name, x in found.items() if not isinstance(x, DriverError)}, failures

    def all(self, names: Iterable[str], action: Callable[[str, Board], T]) -> dict[str, T]:
        """As `each`, but any failure is raised, with the boards' names."""
        results, failures = self.each(names, action)
        if failures:
            raise combined(failures)
        return results

    def read(self) -> dict[str, bytes]:
        """The active registers of every board that can be read."""
        readable = [name for name, station in self.stations.items() if station.board.reads_back]
        return self.all(readable, lambda _, board: board.persist(board.read))


def combined(failures: Mapping[str, DriverError]) -> DriverError:
    """One error, of the first one's kind, that names each board."""
    kind = type(next(iter(failures.values())))
    hints = dict.fromkeys(error.hint for error in failures.values() if error.hint)
    return kind("; ".join(f"{name}: {error}" for name, error in failures.items()), "; ".join(hints))


@contextmanager
def locked(ports: Iterable[str]) -> Iterator[None]:
    """The system drops these locks when a process dies. Taking them in order rules out a deadlock."""
    with ExitStack() as stack:
        for port in sorted(ports):
            if (held := (threading.get_ident(), port)) in _HELD:
                hint = "inside a `connect` block, use the lab's methods, or pass lab.bench"
                raise PortBusy(f"this program already holds {port}", hint)
            try:
                stack.enter_context(FileLock(state_path("lock", port), timeout=LOCK_WAIT_S))
            except Timeout:
                raise PortBusy(f"another risctl process is using {port}", "wait for it to finish, or stop it") from None
            except OSError as error:
                raise DriverError(
                    f"cannot lock {port}: {error}", "set RISCTL_STATE_DIR to a folder that you can write"
                ) from error
            _HELD.add(held)
            stack.callback(_HELD.discard, held)
        yield


@contextmanager
def open_session(stations: Mapping[str, Station], connect: bool = True) -> Iterator[Session]:
    """Lock, open and identify every board; close them all on every path. A push can `connect` by itself."""
    with locked(station.port for station in stations.values()), ExitStack() as stack:
        for station in stations.values():
            stack.callback(station.board.link.close)
            station.recall()
        session = Session(stations, stack.enter_context(ThreadPoolExecutor(max(1, len(stations)))))
        stack.enter_context(session.closing)
        stack.callback(setattr, session, "is_open", False)
        session.all(stations if connect else (), lambda name, _: stations[name].connect())
        yield session
