"""What goes wrong between a host and a device."""

import re


def redacted(text: str) -> str:
    """Without the password of any address in it."""
    return re.sub(r"(://[^:/@\s]*):(?!PASSWORD@).*@", r"\1@", re.sub(r"(?i)(pass(?:word)?=)[^&\s'\"]*", r"\1***", text))


class DriverError(Exception):
    """A board, an instrument or a link failed. `hint` is the remedy."""

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(redacted(message))
        self.hint = hint


class ConfigError(DriverError):
    """An address or a protocol's options cannot work. Raised before anything is opened."""


class LinkLost(DriverError):
    """The port is missing, or went away."""


class PortBusy(DriverError):
    """Another process holds the port."""


class PortForbidden(DriverError):
    """This user may not open the port."""


class NoReply(DriverError):
    """The deadline passed in silence or in the middle of a reply. A driver tries again."""

    broken_off = b""
    """What had come of the reply."""


class BadReply(DriverError):
    """Something came, but not what was due. A driver tries again."""


class OffMap(DriverError):
    """A board holds a value that its map has no code for, such as one set by hand."""


class OutputsOff(DriverError):
    """A board may hold its image, but says that it does not drive the cells."""


class WrongBoard(DriverError):
    """The device is not the one that the bench names."""


class Mismatch(DriverError):
    """A board does not hold what was written. `found` is what it holds."""

    def __init__(self, message: str, hint: str = "", found: bytes | None = None) -> None:
        super().__init__(message, hint)
        self.found = found
