"""Sole use of a set of boards."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from filelock import FileLock, Timeout

from drivers.boards.base import Board
from drivers.errors import DriverError, PortBusy
from drivers.station import LOG, Station
from drivers.storage import state_path

T = TypeVar("T")
LOCK_WAIT_S = 10.0


class Session:
    """Boards that are locked and connected."""

    def __init__(self, stations: Mapping[str, Station], pool: ThreadPoolExecutor) -> None:
        self.stations, self._pool = stations, pool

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
            try:
                stack.enter_context(FileLock(state_path("lock", port), timeout=LOCK_WAIT_S))
            except Timeout:
                raise PortBusy(f"another risctl process is using {port}", "wait for it to finish, or stop it") from None
            except OSError as error:
                raise DriverError(
                    f"cannot lock {port}: {error}", "set RISCTL_STATE_DIR to a folder that you can write"
                ) from error
        yield


@contextmanager
def open_session(stations: Mapping[str, Station], connect: bool = True) -> Iterator[Session]:
    """Lock, open and identify every board; close them all on every path. A push can `connect` by itself."""
    with locked(station.port for station in stations.values()), ExitStack() as stack:
        for station in stations.values():
            stack.callback(station.board.link.close)
            station.recall()
        session = Session(stations, stack.enter_context(ThreadPoolExecutor(max(1, len(stations)))))
        session.all(stations if connect else (), lambda name, _: stations[name].connect())
        yield session
