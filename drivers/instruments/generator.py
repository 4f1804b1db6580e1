"""A signal generator: set up and confirmed before its output goes on, and switched off on every way out."""

import numpy as np

from drivers.errors import DriverError, NoReply
from drivers.instruments.commands import Step
from drivers.instruments.meter import POWER_STEP_DB, UNKNOWN, Meter
from drivers.instruments.traces import number

_LEVEL_OFFSET = "POW:OFFS"
SHIFTS = {_LEVEL_OFFSET: 0.0, "FREQ:OFFS": 0.0, "FREQ:MULT": 1.0}
"""SCPI's settings for an amplifier, a mixer or a multiplier after the generator, each with its value for none.

With one of them set, the level or the frequency that is asked for and confirmed is not that at the connector.
"""


class Generator(Meter):
    """Its command set's `trigger` switches the output on and `off` switches it off. `data` asks whether it is on."""

    is_on = False
    _unknown: frozenset[str] = frozenset()
    _ceiling_dbm = np.inf
    """The most that it will send, by a limit of its own."""

    def _steps(self) -> list[Step]:
        """The bench's own commands come before the level and the frequency, whose meaning they may change."""
        shipped = self.commands.setup
        first = next((at for at, step in enumerate(shipped) if "{" in step.send), len(shipped))
        return [*shipped[:first], *map(Step, self._request.setup), *shipped[first:]]

    def _send_step(self, step: Step) -> None:
        if step.power_limit:
            self._ceiling_dbm = self._setting(step.power_limit, np.inf)
        super()._send_step(step)

    def _setting(self, query: str, otherwise: float) -> float:
        """The answer to a query, or `otherwise` if the error queue says that the generator has no such setting."""
        if query in self._unknown:
            return otherwise
        try:
            return number(self._talk.query(query))
        except NoReply:
            complaint = self._talk.recover()
            if self.commands.errors and not UNKNOWN.match(complaint):  # so it is only slow
                return number(self._talk.query(query, wait_s=self._talk.patience_s))
        self._unknown |= {query}
        return otherwise

    def _shift(self, header: str) -> float:
        """One of `SHIFTS`. A leftover is refused and not cleared, for the amplifier that it stands for may be there."""
        if not self.commands.errors:  # so it does not speak SCPI
            return SHIFTS[header]
        value = self._setting(f"{header}?", SHIFTS[header])
        is_stated = any(all(word in line.upper() for word in header.split(":")) for line in self._request.setup)
        if value != SHIFTS[header] and not is_stated:
            hint = f'put "{header} {SHIFTS[header]:g}" in generator.setup; or, if it is meant, "{header} {value:.15g}"'
            raise DriverError(f"it has {header} {value:g} left from earlier use, which shifts what it sends", hint)
        return value

    def _confirm(self) -> None:
        shifts = {header: self._shift(header) for header in SHIFTS}
        sent_dbm = self._request.power_dbm - shifts[_LEVEL_OFFSET]
        if sent_dbm > self._request.limit_dbm + POWER_STEP_DB:
            message = f"with its level offset it would send {sent_dbm:g} dBm, over generator.limit"
            raise DriverError(message, "lower link.power, or correct the offset in generator.setup")
        if sent_dbm > self._ceiling_dbm + POWER_STEP_DB:
            message = f"its own limit of {self._ceiling_dbm:g} dBm would cap the {sent_dbm:g} dBm that it must send"
            raise DriverError(message, "lower link.power, or raise the limit on the generator")
        super()._confirm()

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
