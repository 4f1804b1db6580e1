"""What the page tells the user beside its figures: problems with their remedies, and warnings."""

import logging
import re
from dataclasses import dataclass

from drivers.errors import DriverError
from risctl.errors import LOG, InputError

_MOST_NOTICES = 4
"""More of them would cover the page."""


class StillRunning(InputError):
    """A request that has to wait for a job. It is of no more interest once that has ended."""


@dataclass(frozen=True)
class Problem:
    message: str
    hint: str
    ends_with_job: bool = False

    @classmethod
    def of(cls, error: Exception) -> "Problem":
        """An error that nobody expected is a fault of the console, and is named in the terminal too."""
        if isinstance(error, InputError | DriverError):
            hint = re.sub(r"\bpass (?=--)", "do it on the command line, with ", error.hint)
            return cls(str(error), hint, isinstance(error, StillRunning))
        LOG.error("the console met a fault, and goes on: %s: %s", type(error).__name__, error)
        LOG.debug("console fault", exc_info=error)
        return cls(f"{type(error).__name__}: {error}", "start it as risctl --trace console, and report this")


class Notices(logging.Filter):
    """Keeps warnings for the page. It lets each message through only once, however often the boards are looked at."""

    def __init__(self) -> None:
        super().__init__()
        self.shown: tuple[str, ...] = ()
        self._heard: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        if (message := record.getMessage()) in self._heard:
            return False
        self._heard.add(message)
        if record.levelno == logging.WARNING:
            self.shown = (*self.shown, message)[-_MOST_NOTICES:]
        return True

    def close(self) -> None:
        """Take the warnings off the page. They do not come back until they are forgotten."""
        self.shown = ()

    def forget(self) -> None:
        """The boards are about to change, so whatever is said from now on is news."""
        self.shown, self._heard = (), set()
