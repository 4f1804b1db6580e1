"""A board that speaks the risctl protocol; the C core in firmware_maps/ answers byte for byte the same."""

import base64
import re
import zlib

from drivers.framing.frames import DAMAGED, VERSION, frame, unframe
from drivers.mock.device import Device

_NUMBER = r"(\d{1,9})"
_BASE64 = r"((?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{4}|[A-Za-z0-9+/]{3}=|[A-Za-z0-9+/]{2}==))"
_OUT_OF_RANGE = "ERR 3,out of range"


class NativeDevice(Device):
    def __init__(self, map_id: str, size: int, serial: str, block: int = 768) -> None:
        super().__init__(size)
        self.map_id, self.serial, self.block = map_id, serial, block
        self.shadow = bytearray(size)

    def reset(self) -> bytes:
        self.shadow = bytearray(len(self.shadow))
        return super().reset()

    def answer(self, request: bytes) -> bytes:
        if b"@" not in request:
            asks = request.removesuffix(b"\r").upper() == b"*IDN?"
            return f"risctl,{self.map_id},{self.serial},{VERSION}\n".encode() if asks else b""
        fits = len(request) - request.rfind(b"@") <= (self.block + 2) // 3 * 4 + 40
        parsed = unframe(request) if fits else None
        if parsed is None:
            return frame(DAMAGED, "ERR 1,damaged")
        return frame(parsed[0], self._execute(parsed[1]))

    def _bank(self, name: str) -> bytes:
        return self.active if name == "ACT" else bytes(self.shadow)

    def _fits(self, start: int, count: int) -> bool:
        return 0 < count <= self.block and start + count <= len(self.shadow)

    def _execute(self, body: str) -> str:
        if body == "SYST:INFO?":
            return f"OK {VERSION},{self.map_id},{len(self.shadow)},{self.block},{self.serial}"
        if body == "MEM:COPY":
            self.shadow[:] = self.active
            return "OK"
        if match := re.fullmatch(r"MEM:CRC\? (ACT|SHAD)", body):
            return f"OK {zlib.crc32(self._bank(match[1])):08X}"
        if match := re.fullmatch(rf"MEM:READ\? (ACT|SHAD),{_NUMBER},{_NUMBER}", body):
            start, count = int(match[2]), int(match[3])
            if not self._fits(start, count):
                return _OUT_OF_RANGE
            return "OK " + base64.b64encode(self._bank(match[1])[start : start + count]).decode()
        if match := re.fullmatch(f"MEM:WRIT {_NUMBER},{_BASE64}", body):
            start, data = int(match[1]), base64.b64decode(match[2])
            if not self._fits(start, len(data)):
                return _OUT_OF_RANGE
            self.shadow[start : start + len(data)] = data
            return "OK"
        if match := re.fullmatch("MEM:COMM ([0-9A-F]{8})", body):
            return self._commit(int(match[1], 16))
        return "ERR 2,bad command"

    def _commit(self, crc: int) -> str:
        if zlib.crc32(self.active) != crc:
            if zlib.crc32(self.shadow) != crc:
                return "ERR 4,no such bank"
            staged, self.shadow = bytes(self.shadow), bytearray(self.active)
            self.latch(staged)
        return f"OK {zlib.crc32(self.active):08X}"
