"""A network analyser that speaks the PNA's and the ZNA's commands, and gives power readings too."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.mock.device import Device

_IDENTITIES = {"pna": "Keysight Technologies,N5247A,mock,1", "zna": "Rohde-Schwarz,ZNA43-4Port,mock,1"}
_NUMBERS = ("SENS1:FREQ:STAR", "SENS1:FREQ:STOP", "SENS1:SWE:POIN", "SENS1:BWID")
_ACCEPTED = (
    "TRIG:SOUR IMM",
    "SENS1:SWE:MODE HOLD",
    "INIT1:CONT OFF",
    "SENS1:SWE:TYPE LIN",
    "SENS1:AVER OFF",
    "SENS1:AVER:CLE",
)


class AnalyserDevice(Device):
    """`trace` gives the response at some frequencies, and `power_w` a power. A trace changes only with a sweep."""

    def __init__(
        self,
        trace: Callable[[NDArray[Any]], NDArray[Any]],
        power_w: Callable[[], float],
        dialect: str = "pna",
        power_query: str = "READ?",
        in_dbm: bool = True,
    ) -> None:
        super().__init__(0)
        self._trace, self._power_w, self._dialect = trace, power_w, dialect
        self._power_query, self._in_dbm = power_query.upper(), in_dbm
        self._numbers = dict(zip(_NUMBERS, (1e9, 2e9, 201, 1e3), strict=True))
        self._traces: dict[str, str] = {}
        self._errors: list[str] = []
        self._data: NDArray[Any] | None = None
        self._selected, self._binary, self._swapped = "", False, dialect == "zna"

    def answer(self, request: bytes) -> bytes:
        line = request.decode("latin-1").strip().upper().removeprefix(":")
        try:
            if "?" in line:
                reply = self._query(line)
                return (reply.encode() if isinstance(reply, str) else reply) + b"\n"
            self._set(line)
        except ValueError as error:
            self._errors = [*self._errors[:31], str(error)]
        return b""

    def _query(self, line: str) -> str | bytes:
        if line == self._power_query:
            power_w = self._power_w()
            return f"{10 * np.log10(max(power_w, 1e-33)) + 30 if self._in_dbm else power_w:.9E}"
        if line == "SYST:ERR?":
            return (
                self._errors.pop(0) if self._errors else '+0,"No error"' if self._dialect == "pna" else '0,"No error"'
            )
        if line in ("CALC1:DATA? SDATA", "CALC1:DATA? SDAT"):
            if self._selected not in self._traces or self._data is None:
                raise ValueError('-230,"Data corrupt or stale"')
            if not self._binary:
                return ",".join(f"{value:.12E}" for value in self._data.view(float))
            block = self._data.astype("<c16" if self._swapped else ">c16").tobytes()
            return b"#%d%d" % (len(str(len(block))), len(block)) + block
        catalogue = ",".join(f"{name},{parameter}" for name, parameter in self._traces.items()) or "NO CATALOG"
        replies = {
            "*IDN?": _IDENTITIES[self._dialect],
            "*OPC?": "1",
            "SENS1:CORR:STAT?": "0",
            "CALC1:PAR:CAT:EXT?": f'"{catalogue}"',
        }
        replies |= {f"{key}?": f"{value:.15g}" for key, value in self._numbers.items()}
        if line not in replies:
            raise ValueError('-113,"Undefined header"')
        return replies[line]

    def _set(self, line: str) -> None:
        header, _, argument = line.partition(" ")
        if match := re.fullmatch(r"CALC1:PAR:(?:EXT '(\w+)', ?'?|SDEF '(\w+)', ?')(S\d+(?:_\d+)?)'?", line):
            if match[1] in self._traces:
                raise ValueError('+108,"Duplicate measurement name"')
            self._traces[match[1] or match[2]] = match[3]
        elif header == "CALC1:PAR:SEL" and argument.strip("'") in self._traces:
            self._selected = argument.strip("'")
        elif header == "CALC1:PAR:DEL" and argument.strip("'") in self._traces:
            del self._traces[argument.strip("'")]
        elif header in _NUMBERS:
            least, most = (1, 100001) if header.endswith("POIN") else (1, 1e15)
            if not re.fullmatch(r"\+?\d+\.?\d*(E[-+]?\d+)?", argument) or not least <= float(argument) <= most:
                raise ValueError('-222,"Data out of range"')
            self._numbers[header] = float(argument)
        elif line in ("SENS1:SWE:MODE SING", "INIT1:IMM"):
            start, stop, points, _ = self._numbers.values()
            self._data = np.ascontiguousarray(self._trace(np.linspace(start, stop, int(points))), complex)
        elif line in ("FORM:BORD SWAP", "FORM:BORD NORM"):
            self._swapped = argument == "SWAP"
        elif line in ("FORM REAL,64", "FORM ASC", "FORM ASC,0"):
            self._binary = argument == "REAL,64"
        elif line == "*CLS":
            self._errors.clear()
        elif line and line not in _ACCEPTED:
            raise ValueError('-113,"Undefined header"')
