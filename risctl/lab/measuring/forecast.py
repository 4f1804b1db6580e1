"""Says early in a long run how long its readings will take."""

import time

from risctl.errors import LOG

_SAMPLE_S = 1.0
"""The pace is measured over this long, which evens out the steps and still comes before anybody has begun to wonder."""
_LONG_S = 10.0
"""A shorter run is over before its duration would be of use."""


def _in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{5 * round(seconds / 5)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Forecast:
    """The pace is timed, since the link, the boards, the settling and the instruments all add to it.

    The clock starts at the end of the first step, which also bears what happens only once, such as a first whole push.
    """

    def __init__(self) -> None:
        self._start_s, self._steps, self._stated_up_to = 0.0, -1, 0

    def after_step(self, taken: int, total: int) -> None:
        """Count a step that was really measured. A run whose `total` is raised after it was reached is timed anew."""
        if not self._stated_up_to < taken < total:
            self._steps = -1
            return
        self._steps += 1
        if not self._steps:
            self._start_s = time.monotonic()
        elif (elapsed_s := time.monotonic() - self._start_s) >= _SAMPLE_S:
            self._stated_up_to, each_s = total, elapsed_s / self._steps
            if (left_s := each_s * (total - taken)) >= _LONG_S:
                message = "%s readings are left, which will take about %s, at %.2g s each"
                LOG.info(message, f"{total - taken:,}", _in_words(left_s), each_s)
