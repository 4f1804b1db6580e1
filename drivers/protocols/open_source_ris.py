"""The Open Source RIS, firmware 1.1 (github.com/mheinri/OpenSourceRIS)."""

import re

from drivers.errors import ConfigError
from drivers.framing.spec import BoardSpec
from drivers.links.link import Link
from drivers.mock.device import Device
from drivers.mock.third_party import OpenSourceRisDevice
from drivers.protocols.base import DirectBoard


class OpenSourceRis(DirectBoard):
    """The registers are the 32 bytes of its pattern, in the order in which they are sent."""

    one_read_confirms = True

    def __init__(self, spec: BoardSpec, link: Link) -> None:
        super().__init__(spec, link)
        if spec.size != 32:
            raise ConfigError(
                f"its pattern has 32 bytes, but the map makes {spec.size}",
                "start from the map open-source-ris",
            )

    @property
    def assurance(self) -> str:
        return (
            "verified in the controller's copy after writing; no shadow bank, and the cells' own latches cannot be read"
        )

    def mock(self) -> Device:
        return OpenSourceRisDevice(self.spec.serial or "001")

    def _ask(self, command: bytes, reply: bytes) -> re.Match[bytes]:
        """The firmware ignores a bad command, so only silence tells of one. Other lines are skipped."""
        self.link.send(command + b"\n", 80)
        while not (match := re.search(reply + rb"\Z", self.link.read_until(b"\n"))):
            pass
        return match

    def recover(self) -> None:
        """A lone LF ends a partial command, which would swallow the next one."""
        self.link.send(b"\n")
        super().recover()

    def identify(self) -> str:
        self.link.send(b"\n")
        self.link.drain(min(0.02, self.link.line.timeout_s / 10))
        return self._ask(b"?SerialNo", rb"#SerNo: ([ -~]{3})")[1].decode().strip()

    def preview(self, data: bytes) -> list[bytes]:
        return [b"!0x" + data.hex().upper().encode() + b"\n"]

    def write_once(self, data: bytes) -> None:
        self._ask(self.preview(data)[0][:-1], rb"#OK")

    def read_once(self) -> bytes:
        return bytes.fromhex(self._ask(b"?Pattern", rb"#0X([0-9A-Fa-f]{64})")[1].decode())
