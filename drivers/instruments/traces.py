"""Numbers and traces as instruments send them."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.errors import BadReply
from drivers.links.link import Link

MISSING = 9e37
"""SCPI marks an overload or a missing value with 9.9e37 or 9.91e37."""
_OVERFLOW = 1e9
"""No S-parameter is this large; a NanoVNA prints 2147483647 for what it cannot."""
_WORD = re.compile(rb"[^,\[\]\s]+")


def number(reply: str) -> float:
    try:
        value = float(reply)
    except ValueError:
        value = math.nan
    if not abs(value) < MISSING:
        raise BadReply(f"{reply[:80]!r} is not a reading", "check the instrument's query and range")
    return value


def read_block(link: Link, points: int, line_end: bytes = b"\n", is_complex: bool = True) -> bytes:
    """An IEEE 488.2 block, which may hold line feeds, or else text: one line, or one line for each point."""
    while (first := link.read_exactly(1)) <= b" ":  # what ended the last reply, or acknowledged a command
        pass
    if first != b"#":
        lines = [first + link.read_until(line_end, 100 * points + 1000).rstrip(b"\0")]
        if is_complex and len(_WORD.findall(lines[0])) == 2:
            lines += [link.read_until(line_end) for _ in range(points - 1)]
        return b"\n".join(lines)
    digits = link.read_exactly(1)
    length = link.read_exactly(int(digits)) if re.fullmatch(rb"[1-9]", digits) else b""
    if digits == b"A":  # HP's older form: two bytes of length, and perhaps no line end
        length = b"%d" % int.from_bytes(link.read_exactly(2))
    elif digits == b"0":  # no length: the doubles that every command set asks for
        length = b"%d" % (16 * points)
    if not length.isdigit() or int(length) > 100 * points:
        raise BadReply(
            f"a trace begins with {first + digits + length!r}, not a block of {points} points", link.cable_hint
        )
    block = link.read_exactly(int(length))
    is_ended = line_end and link.has_more and digits != b"A"
    if (link.read_until(line_end) if is_ended else link.drain(0.02)).strip(b"\0\r\n "):
        raise BadReply("a trace is longer than its header says", link.cable_hint)
    return block


def _numbers(data: bytes, points: int) -> NDArray[Any]:
    if re.fullmatch(rb"[-+.,\[\]\s\deE]+", data):
        return np.array([number(word.decode()) for word in _WORD.findall(data)])
    if len(data) != 16 * points:
        return np.zeros(0)
    little, big = np.frombuffer(data, "<f8"), np.frombuffer(data, ">f8")
    # Doubles in the wrong byte order have wild exponents. Little-endian is what the command sets ask for.
    sane = [
        bool(((values == 0) | ((np.abs(values) > 1e-40) & (np.abs(values) < 1e39))).all()) for values in (little, big)
    ]
    return big if sane == [False, True] else little


def parse_trace(data: bytes, frequencies_hz: NDArray[Any]) -> NDArray[Any]:
    """Real and imaginary parts in turn, as text or doubles; each pair may follow its frequency."""
    points = len(frequencies_hz)
    values = _numbers(data, points)
    if not len(values) and re.search(rb"\x19|inf|nan", data, re.IGNORECASE) and data.isascii():
        raise BadReply("the trace has missing points", "check for a receiver overload")
    if len(values) == 3 * points:
        is_in_time = points > 1 and not np.ptp(frequencies_hz) and values[::3].max() < 1e4  # in zero span
        if not (is_in_time or np.allclose(values[::3], frequencies_hz, rtol=1e-5)):
            message = f"the trace runs from {values[0]:g} to {values[-3]:g} Hz, not over the sweep that was set"
            raise BadReply(message, "keep the band within the analyser's range")
        values = values.reshape(-1, 3)[:, 1:].ravel()
    if len(values) != 2 * points:
        raise BadReply(f"the trace is not {points} complex points; it begins {data[:60]!r}", "check its command set")
    if not (np.abs(values) < _OVERFLOW).all():
        raise BadReply("the trace has missing points", "check for a receiver overload")
    return np.asarray(values[::2] + 1j * values[1::2])
