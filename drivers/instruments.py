"""Network analysers and power meters, over SCPI."""

import logging
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.errors import BadReply, DriverError, WrongBoard
from drivers.links.link import Link

_MISSING = 9e37
"""SCPI marks an overload or a missing value with 9.9e37 or 9.91e37."""
_TRACE = "risctl"


@dataclass(frozen=True)
class _Dialect:
    define: str
    hold: tuple[str, ...]
    sweep: str
    data: str


_DIALECTS = {
    "pna": _Dialect(
        "CALC1:PAR:EXT '{}',{}",
        ("TRIG:SOUR IMM", "SENS1:SWE:MODE HOLD"),
        "SENS1:SWE:MODE SING",
        "CALC1:DATA? SDATA",
    ),
    "zna": _Dialect("CALC1:PAR:SDEF '{}','{}'", ("INIT1:CONT OFF",), "INIT1:IMM", "CALC1:DATA? SDAT"),
}


class _Instrument:
    def __init__(self, link: Link) -> None:
        self.link, self.identity = link, ""

    def _write(self, *commands: str, wait_s: float = 0.0) -> None:
        """In one write: TCP would hold each further one back until the first is acknowledged."""
        self.link.send("".join(f"{command}\n" for command in commands).encode("ascii"), wait_s=wait_s)

    def _query(self, *commands: str, wait_s: float = 0.0) -> str:
        self._write(*commands, wait_s=wait_s)
        return self.link.read_until(b"\n").strip().decode("latin-1")

    def _recover(self) -> None:
        """Replies have no tags: skip to the answer to *IDN?, so that a late trace is never taken for a new one."""
        self.link.drain(self.link.line.timeout_s / 10)
        self._write("*CLS", "*IDN?")
        while not self.link.read_until(b"\n").strip().decode("latin-1").endswith(self.identity):
            pass

    def connect(self) -> None:
        def handshake() -> str:
            self.link.drain(0.01)
            identity = self._query("*IDN?")
            if identity.count(",") < 3:
                raise BadReply(
                    f"*IDN? was answered with {identity[:80]!r}", "check that the address is the instrument's"
                )
            return identity

        self.identity = self.link.connect(handshake)
        self._write("*CLS")

    def _check(self, doing: str) -> None:
        reply = self._query("SYST:ERR?")
        if not re.match(r"[-+]?\d+,", reply):
            raise BadReply(f"SYST:ERR? was answered with {reply[:80]!r}", "check the cable")
        if not re.match(r"\+?0,", reply):
            raise DriverError(
                f"the instrument reports {reply} when {doing}",
                "check the [instrument] table against its ports and range",
            )


class Analyser(_Instrument):
    """A Keysight PNA (`pna`), or a Rohde & Schwarz ZNA, ZVA or ZNB (`zna`). Channel 1 is left in hold."""

    def __init__(self, link: Link, dialect: str | None, parameter: str, if_bandwidth_hz: float, sweep_s: float) -> None:
        super().__init__(link)
        self._name, self._parameter, self._if_bandwidth_hz, self._sweep_s = (
            dialect,
            parameter,
            if_bandwidth_hz,
            sweep_s,
        )
        self._points = 0

    def configure(self, frequencies_hz: NDArray[Any]) -> None:
        """Set an evenly spaced sweep, with averaging off so that no earlier pattern lingers in a trace."""
        maker = self.identity.lower()
        name = self._name or ("zna" if "rohde" in maker else "pna" if re.search("keysight|agilent", maker) else None)
        if name is None:
            raise WrongBoard(
                f"the analyser {self.identity!r} is not known",
                'set kind = "pna" or "zna" if it speaks like one',
            )
        self._dialect, self._points = _DIALECTS[name], len(frequencies_hz)
        if name == "pna" and re.search(rf'["\',]{_TRACE},', self._query("CALC1:PAR:CAT:EXT?"), re.IGNORECASE):
            self._write(f"CALC1:PAR:DEL '{_TRACE}'")  # a PNA refuses to define a name twice
        corrected = self._query("SENS1:CORR:STAT?")
        wanted = {
            "SENS1:FREQ:STAR": frequencies_hz[0],
            "SENS1:FREQ:STOP": frequencies_hz[-1],
            "SENS1:SWE:POIN": self._points,
        }
        self._write(
            self._dialect.define.format(_TRACE, self._parameter),
            f"CALC1:PAR:SEL '{_TRACE}'",
            "SENS1:SWE:TYPE LIN",
        )
        self._write(
            *(f"{key} {value:.15g}" for key, value in wanted.items()),
            f"SENS1:BWID {self._if_bandwidth_hz:.15g}",
        )
        self._write("SENS1:AVER OFF", *self._dialect.hold, "FORM:BORD SWAP", "FORM REAL,64")
        self._check("it is set up")
        if self._query("SENS1:CORR:STAT?") != corrected:
            logging.getLogger("risctl").warning("the new sweep has switched the analyser's error correction off")
        # Analysers clip a value to their range without an error.
        for key, value in wanted.items():
            reply = self._query(f"{key}?")
            if (self._points > 1 or key.endswith("STAR")) and not math.isclose(_number(reply), value, rel_tol=1e-8):
                raise DriverError(
                    f"the analyser set {key} to {reply}, not {value:.15g}", "keep the band within its range"
                )

    def _sweep_once(self) -> NDArray[Any]:
        wait_s = self._sweep_s + 2 * self._points / self._if_bandwidth_hz
        if self._query("SENS1:AVER:CLE", self._dialect.sweep, "*OPC?", wait_s=wait_s).lstrip("+") != "1":
            raise BadReply("*OPC? was not answered with 1", "check the cable")
        self.link.send(self._dialect.data.encode() + b"\n", 16 * self._points)
        head = self.link.read_exactly(2)
        length = self.link.read_exactly(int(head[1:])) if re.fullmatch(rb"#[1-9]", head) else b""
        if not length.isdigit() or int(length) != 16 * self._points:
            raise BadReply(
                f"a trace begins with {head + length!r}, not a block of {self._points} points",
                "check the cable",
            )
        block = self.link.read_exactly(int(length))
        if self.link.read_until(b"\n").strip():
            raise BadReply("a trace is longer than its header says", "check the cable")
        self._check("it sweeps")
        if not (np.abs(np.frombuffer(block, "<f8")) < _MISSING).all():
            raise BadReply("the trace has missing points", "check for a receiver overload")
        return np.frombuffer(block, "<c16").copy()

    def sweep(self) -> NDArray[Any]:
        """One fresh sweep: the complex S-parameter at each frequency."""
        return self.link.retry(self._sweep_once, self._recover)


def _number(reply: str) -> float:
    try:
        value = float(reply)
    except ValueError:
        value = math.nan
    if not abs(value) < _MISSING:
        raise BadReply(f"{reply[:80]!r} is not a reading", "check the instrument's query and range")
    return value


class PowerMeter(_Instrument):
    """Any instrument that answers one query with a power, in dBm or in watts."""

    def __init__(self, link: Link, query: str, in_dbm: bool, reading_s: float) -> None:
        super().__init__(link)
        self._query_text, self._in_dbm, self._reading_s = query, in_dbm, reading_s

    def read_w(self) -> float:
        value = self.link.retry(lambda: _number(self._query(self._query_text, wait_s=self._reading_s)), self._recover)
        return float(10 ** (min(value, 300) / 10 - 3)) if self._in_dbm else value
