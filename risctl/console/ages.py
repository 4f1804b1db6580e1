"""How old the console's knowledge of a device is."""

import time
from dataclasses import dataclass

REFRESH_S = 0.5
"""The boards and the instruments are asked this often while a tab is open."""
PATIENCE_S = 4 * REFRESH_S
"""A busy computer may miss a turn or two. A device that is later than this is no longer vouched for."""


@dataclass(frozen=True)
class Age:
    """How many whole seconds old a device's last answer may be, and whether the next should have come by now."""

    seconds: int
    is_overdue: bool


@dataclass(frozen=True)
class Answer:
    """When a device was asked and when it answered, on the monotonic clock."""

    asked_s: float
    answered_s: float

    @property
    def age(self) -> Age:
        """A device that is slow by nature is given as long again as it took the last time."""
        took_s = self.answered_s - self.asked_s
        return Age(seconds_since(self.asked_s), time.monotonic() > self.answered_s + took_s + PATIENCE_S)


def seconds_since(moment_s: float) -> int:
    return int(time.monotonic() - moment_s)
