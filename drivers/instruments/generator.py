"""A signal generator: set up and confirmed before its output goes on, and switched off on every way out."""

import numpy as np

from drivers.errors import DriverError
from drivers.instruments.meter import Meter


class Generator(Meter):
    """Its command set's `trigger` switches the output on and `off` switches it off. `data` asks whether it is on."""

    is_on = False

    def _switch(self, commands: tuple[str, ...], on: bool) -> None:
        complaint = self._talk.complaint(*commands)
        state = self._talk.query(self.commands.data, wait_s=self._talk.patience_s)
        if state.upper().lstrip("+") not in (("1", "ON") if on else ("0", "OFF")):
            problem = f"it reports {complaint}" if complaint else f"{self.commands.data} gives {state[:40]!r}"
            raise DriverError(f"its output did not go {'on' if on else 'off'}: {problem}", "look at its display")

    def switch_on(self, frequency_hz: float) -> None:
        if not self.is_on:
            self._forget_set_up()  # it may have been changed by hand since
            self.prepare(np.array([frequency_hz]), frequency_hz)
            self.is_on = True
            self._switch(self.commands.trigger, on=True)

    def switch_off(self) -> None:
        """Also after a set-up that failed, and over a new connection if the old one has."""
        if not self.identity:
            return
        self.is_on = False
        try:
            self._switch(self.commands.off, on=False)
        except DriverError:
            self.link.close()
            try:
                self.connect()
                self._switch(self.commands.off, on=False)
            except DriverError as error:
                raise DriverError(f"its output may still be on: {error}", "switch it off by hand") from error
