"""Sole use of a set of boards, and what this host remembers of each."""

import base64
import json
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TypeVar

from filelock import FileLock, Timeout

from drivers.boards.base import Board
from drivers.errors import DriverError, PortBusy
from drivers.storage import replace_file, state_path

T = TypeVar("T")
LOG = logging.getLogger("risctl")
LOCK_WAIT_S = 10.0


@dataclass(frozen=True)
class Station:
    """A board and the canonical name of its port."""

    board: Board
    port: str

    @property
    def _identity(self) -> str:
        spec = self.board.spec
        return f"{spec.map_id} {json.dumps(spec.options, sort_keys=True, default=str)}"

    def recall(self) -> tuple[bytes | None, str]:
        """What the last push left on the board, and the note of a change that never finished."""
        try:
            record = json.loads(state_path("json", self.port).read_bytes())
            data = base64.b64decode(record["registers"]) if record["board"] == self._identity else b""
            return data if len(data) == self.board.spec.size else None, str(record["unfinished"])
        except (OSError, ValueError, KeyError, TypeError):
            return None, ""

    def remember(self, data: bytes | None, unfinished: str = "") -> None:
        """This only speeds a push up and helps a rollback, so a full disk must not stop one half-way."""
        record = {
            "board": self._identity,
            "registers": base64.b64encode(data or b"").decode(),
            "unfinished": unfinished,
        }
        try:
            replace_file(state_path("json", self.port), json.dumps(record).encode(), durable=False)
        except OSError as error:
            LOG.warning("cannot record the state of %s: %s", self.board.spec.name, error)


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
        for name, station in stations.items():
            stack.callback(station.board.link.close)
            if note := station.recall()[1]:
                LOG.warning("%s: %s", name, note)
        session = Session(stations, stack.enter_context(ThreadPoolExecutor(max(1, len(stations)))))
        session.all(stations if connect else (), lambda _, board: board.connect())
        yield session
