"""Turns the signals that end a process into a flag, so that none can cut a commit or a rollback short."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Stop:
    """A flag without a lock: a signal handler that took one could deadlock the thread that it interrupts."""

    requested = False

    def request(self, *_: object) -> None:
        self.requested = True

    def wait(self, seconds: float) -> bool:
        """Sleep until the time is up or a stop is requested; True for the latter."""
        deadline = time.monotonic() + seconds
        while not self.requested and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, 0.05))
        return self.requested


_HEEDED = ContextVar[Stop | None]("stop", default=None)


@contextmanager
def stopped_by(stop: Stop) -> Iterator[Stop]:
    """Within the block, this flag is to the present thread what Ctrl-C is to the main one."""
    token = _HEEDED.set(stop)
    try:
        yield stop
    finally:
        _HEEDED.reset(token)


def heed_stop() -> None:
    """Raise KeyboardInterrupt if a stop has been requested. For long waits that it is safe to give up."""
    if (stop := _HEEDED.get()) and stop.requested:
        raise KeyboardInterrupt


@contextmanager
def deferred_signals() -> Iterator[Stop]:
    """Ctrl-C, SIGTERM, and a closing terminal unless that is ignored, as under nohup.

    Signals reach only the main thread. Any other gets the flag that it is `stopped_by`.
    """
    stop, numbers = _HEEDED.get() or Stop(), []
    if threading.current_thread() is threading.main_thread():
        others = (getattr(signal, name) for name in ("SIGHUP", "SIGBREAK") if hasattr(signal, name))
        stop = Stop()
        numbers = [signal.SIGINT, signal.SIGTERM, *(n for n in others if signal.getsignal(n) != signal.SIG_IGN)]
    previous = {number: signal.signal(number, stop.request) for number in numbers}
    try:
        with stopped_by(stop):
            yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
