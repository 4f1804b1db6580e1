"""Mocks of published boards, as strict and as silent as their firmware."""

import re
from collections.abc import Collection

from drivers.mock.device import Device


class OpenSourceRisDevice(Device):
    """Firmware 1.1: a bad command, which CR or a space makes of any, gets no reply."""

    boot_s = 0.5

    def __init__(self, serial: str = "001") -> None:
        super().__init__(32)
        self.serial = serial

    def reset(self) -> bytes:
        super().reset()
        lines = (
            "",
            "Open Source RIS",
            "Firmware version: 1.1",
            f"Serial no.: {self.serial}",
            "Row count: 16",
            "Column count: 16",
        )
        return "\n".join((*lines, "", "#READY!", "")).encode()

    def answer(self, request: bytes) -> bytes:
        if match := re.fullmatch(rb"!0x([0-9A-Fa-f]{64})", request):
            self.latch(bytes.fromhex(match[1].decode()))
            return b"#OK\n"
        if request == b"!Reset":
            return self.reset()
        replies = {
            b"?Pattern": f"#0X{self.active.hex().upper()}\n",
            b"?SerialNo": f"#SerNo: {self.serial:<3.3}\n",
            b"?Vext": "#09.14 V\n",
        }
        return replies.get(request, "").encode()


class OpenRisDevice(Device):
    """The tile server. It ignores a write of any length but 1025; `active` holds three tiles' digits as bytes."""

    terminator = b""

    def __init__(self, tiles: Collection[int] = (1, 2, 3)) -> None:
        """Another tile's message is left to that tile's mock."""
        super().__init__(3 * 512)
        self._others = {b"0%d" % tile for tile in (1, 2, 3) if tile not in tiles}

    def answer(self, request: bytes) -> bytes:
        if len(request) != 1025 or request[:2] in self._others:
            return b""
        if not re.fullmatch(rb"0[1-3](?:[01](?: [01]){31}(?:;|\Z)){16}", request):
            return b"b"
        start = 512 * (int(request[:2]) - 1)
        self.latch(self.active[:start] + bytes(digit - 48 for digit in request[2::2]) + self.active[start + 512 :])
        return b"a"
