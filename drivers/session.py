"""Sole use of a set of boards."""

import threading
from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from drivers.connection import LOG, Connection
from drivers.errors import DriverError
from drivers.locks import locked
from drivers.protocols.base import Board, Snapshot

T = TypeVar("T")


class Session:
    """Boards that are locked and connected."""

    def __init__(self, connections: Mapping[str, Connection], pool: ThreadPoolExecutor) -> None:
        self.connections, self._pool = connections, pool
        self.is_open, self.in_use = True, threading.RLock()
        self.instruments_in_use = threading.RLock()
        """Apart from the boards' lock, so that a silent instrument need not hold up a write. It is taken first."""
        self.closing = ExitStack()
        """What else is to be closed with the session."""
        self.kept: dict[object, Any] = {}
        """What stays open with the session, such as its instruments, by any key that its opener chooses."""

    def part(self, names: Iterable[str]) -> "Session":
        """Some of the boards, which stay open with this session."""
        return Session({name: self.connections[name] for name in names}, self._pool)

    def each(
        self, names: Iterable[str], action: Callable[[str, Board], T]
    ) -> tuple[dict[str, T], dict[str, DriverError]]:
        """Act on boards concurrently, or in turn where they share a port; the results and the failures, by name."""

        def attempt(name: str) -> T | DriverError:
            try:
                return action(name, self.connections[name].board)
            except DriverError as error:
                return error
            except Exception as error:  # a fault in one driver must not keep the others from being restored
                LOG.debug("driver fault", exc_info=True)
                return DriverError(f"its driver failed: {error!r}", "report this to the driver's authors")

        def in_turn(sharing: list[str]) -> dict[str, T | DriverError]:
            return {name: attempt(name) for name in sharing}

        names, by_port = list(names), defaultdict(list)
        for name in names:
            by_port[self.connections[name].port].append(name)
        done = ChainMap(*(self._pool.map if len(by_port) > 1 else map)(in_turn, by_port.values()))
        found = {name: done[name] for name in names}
        failures = {name: x for name, x in found.items() if isinstance(x, DriverError)}
        return {name: x for name, x in found.items() if not isinstance(x, DriverError)}, failures

    def all(self, names: Iterable[str], action: Callable[[str, Board], T]) -> dict[str, T]:
        """As `each`, but any failure is raised, with the boards' names."""
        results, failures = self.each(names, action)
        if failures:
            raise combined(failures)
        return results

    def read(self) -> dict[str, bytes]:
        """The active registers of every board that can be read, and has shown that it is there."""
        readable = [name for name, connection in self.connections.items() if connection.board.reads_back]
        found = self.all(readable, lambda _, board: board.persist(board.read))
        found = {name: data for name, data in found.items() if self.connections[name].board.verifies}
        for name, data in found.items():
            if notice := self.connections[name].reset_notice(Snapshot.of(data)):
                LOG.warning("%s: %s", name, notice)
        return found


def combined(failures: Mapping[str, DriverError]) -> DriverError:
    """One error, of the first one's kind, that names each board."""
    kind = type(next(iter(failures.values())))
    hints = dict.fromkeys(error.hint for error in failures.values() if error.hint)
    return kind("; ".join(f"{name}: {error}" for name, error in failures.items()), "; ".join(hints))


@contextmanager
def open_session(connections: Mapping[str, Connection], connect: bool = True) -> Iterator[Session]:
    """Lock, open and identify every board; close them all on every path. A push can `connect` by itself."""
    with locked(connection.port for connection in connections.values()), ExitStack() as stack:
        for connection in connections.values():
            stack.callback(connection.board.link.close)
            connection.recall()
            stack.callback(connection.flush)
        session = Session(connections, stack.enter_context(ThreadPoolExecutor(max(1, len(connections)))))
        stack.enter_context(session.closing)
        stack.callback(setattr, session, "is_open", False)
        session.all(connections if connect else (), lambda name, _: connections[name].connect())
        yield session
