"""One process at a time on each port, whichever user runs it."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from drivers.errors import DriverError, PortBusy
from drivers.storage import shared_mode, state_path

if sys.platform != "win32":
    import fcntl

LOCK_WAIT_S = 10.0
_HELD: set[tuple[int, str]] = set()
"""Each thread's ports: it would wait for itself in vain."""


def _lock_read_only(path: Path, stack: ExitStack) -> None:
    """Another user's file, which this one may only read. On POSIX that is enough for the same kind of lock."""
    if sys.platform == "win32":
        raise PermissionError(f"{path} belongs to another user")
    else:
        file, deadline = stack.enter_context(path.open("rb")), time.monotonic() + LOCK_WAIT_S
        while True:
            try:
                return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise TimeoutError from None
                time.sleep(0.05)


def _lock(path: Path, stack: ExitStack) -> None:
    from filelock import FileLock

    try:
        stack.enter_context(FileLock(path, timeout=LOCK_WAIT_S, mode=shared_mode(path)))
    except PermissionError:
        if not path.exists():
            raise
        _lock_read_only(path, stack)


@contextmanager
def locked(ports: Iterable[str]) -> Iterator[None]:
    """The system drops these locks when a process dies. Taking them in order rules out a deadlock."""
    with ExitStack() as stack:
        for port in sorted(set(ports)):
            if (held := (threading.get_ident(), port)) in _HELD:
                hint = "inside a `connect` block, use the lab's methods, or pass lab.bench"
                raise PortBusy(f"this program already holds {port}", hint)
            try:
                _lock(state_path("lock", port), stack)
            except TimeoutError:
                raise PortBusy(f"another risctl process is using {port}", "wait for it to finish, or stop it") from None
            except OSError as error:
                raise DriverError(
                    f"cannot lock {port}: {error}", "set RISCTL_STATE_DIR to a folder that you can write"
                ) from error
            _HELD.add(held)
            stack.callback(_HELD.discard, held)
        yield
