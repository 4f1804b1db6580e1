"""What python-periphery cannot ask of a GPIO chip without changing a line (the kernel's uapi/linux/gpio.h)."""

import os
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

if sys.platform != "win32":
    import fcntl

_CHIP_INFO, _LINE_INFO, _GET_LINE, _GET_VALUES = 0x8044B401, 0xC100B405, 0xC250B407, 0xC010B40E
_CHIP = struct.Struct("32s32sI")
"""gpiochip_info: name, label, and the count of lines."""
_LINE = struct.Struct("32s32sI188x")
"""gpio_v2_line_info: name, consumer, offset."""
_REQUEST = struct.Struct("I252x32s272xI24xi")
"""gpio_v2_line_request: first offset, consumer, count of lines, and the descriptor that comes back."""
_VALUES = struct.Struct("QQ")
"""gpio_v2_line_values: bits, mask."""
_HEADER_LABELS = (b"pinctrl-rp1", b"pinctrl-bcm2")
_HEADER_LINE = 17
"""A line of a Raspberry Pi's header that is never named for another function."""
_MOST_CHIPS = 32
"""A Raspberry Pi 5 numbers its chips up to 13."""


def _ask(descriptor: int, request: int, layout: struct.Struct, *values: object) -> tuple[int | bytes, ...]:
    buffer = bytearray(layout.pack(*values))
    if sys.platform != "win32":  # which has no GPIO chip to open
        fcntl.ioctl(descriptor, request, buffer)
    return layout.unpack(buffer)


@contextmanager
def _closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def header_chip() -> str:
    """The chip with a Raspberry Pi's header, which on a Pi 5 is not always the first; elsewhere the first."""
    for path in (f"/dev/gpiochip{number}" for number in range(_MOST_CHIPS)):
        with suppress(OSError), _closing(os.open(path, os.O_RDONLY)) as chip:
            if bytes(_ask(chip, _CHIP_INFO, _CHIP, b"", b"", 0)[1]).startswith(_HEADER_LABELS):
                return path
            name = _ask(chip, _LINE_INFO, _LINE, b"", b"", _HEADER_LINE)[0]
            if bytes(name).rstrip(b"\0") == b"GPIO%d" % _HEADER_LINE:
                return path
    return "/dev/gpiochip0"


def level_as_it_is(path: str, pin: int) -> bool | None:
    """A request that names no direction keeps the line's own. None if the line is held, or the kernel is too old."""
    with suppress(OSError), _closing(os.open(path, os.O_RDONLY)) as chip:
        descriptor = _ask(chip, _GET_LINE, _REQUEST, pin, b"risctl", 1, 0)[-1]
        with _closing(int(descriptor)) as line:
            return bool(int(_ask(line, _GET_VALUES, _VALUES, 0, 1)[0]) & 1)
    return None
