"""A board that speaks the risctl protocol; the C core in firmware_maps/ answers byte for byte the same."""

import base64
import re
import threading
import time
import zlib
from dataclasses import dataclass, field

from drivers.framing.frames import DAMAGED, VERSION, frame, unframe
from drivers.framing.steps import LONGEST_US, STEP
from drivers.mock.device import Device

_NUMBER = r"(\d{1,9})"
_BASE64 = r"((?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{4}|[A-Za-z0-9+/]{3}=|[A-Za-z0-9+/]{2}==))"
_OUT_OF_RANGE = "ERR 3,out of range"


_BAD_COMMAND, _NO_BANK = "ERR 2,bad command", "ERR 4,no such bank"
_STORE_BYTES = 1 << 16
_IDLE, _PLAYING, _STOPPED = range(3)


@dataclass
class _Play:
    run: int = 0
    steps: list[tuple[int, int]] = field(default_factory=list)
    total: int = 0
    triggered: bool = False
    state: int = _IDLE
    started: float = field(default_factory=time.monotonic)
    done: int = 0
    due_us: int = 0
    elapsed_us: int = 0


class NativeDevice(Device):
    block = 768

    def __init__(self, map_id: str, size: int, serial: str, power_on: bytes = b"") -> None:
        self._play, self._polling = _Play(), threading.Lock()
        super().__init__(size)
        self.map_id, self.serial, self.store = map_id, serial, bytearray(_STORE_BYTES)
        self.active = self.power_on = power_on or self.power_on
        self.shadow = bytearray(self.power_on)

    def reset(self) -> bytes:
        self.shadow = bytearray(self.power_on)
        self.store, self._play = bytearray(len(self.store)), _Play()
        return super().reset()

    def _step(self) -> None:
        play = self._play
        if play.done == play.total:
            play.state = _IDLE
            return
        entry, dwell_us = play.steps[play.done % len(play.steps)]
        self.latch(self._entry(entry))
        play.done, play.due_us = play.done + 1, play.due_us + dwell_us
        if play.triggered and play.done == play.total:
            play.state = _IDLE

    def trigger(self) -> None:
        """An edge on the trigger input."""
        if self._play.state == _PLAYING and self._play.triggered:
            self._step()

    def poll(self) -> None:
        with self._polling:
            play = self._play
            while (
                play.state == _PLAYING and not play.triggered and (time.monotonic() - play.started) * 1e6 >= play.due_us
            ):
                play.elapsed_us = play.due_us
                self._step()

    def answer(self, request: bytes) -> bytes:
        self.poll()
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
        if body == "SYST:FEAT?":
            return f"OK {len(self.store)},1"
        if body.startswith("BOOK:"):
            return self._book(body.removeprefix("BOOK:"))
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
        return _BAD_COMMAND

    def _stop(self) -> None:
        if self._play.state == _PLAYING:
            self._play.state = _STOPPED

    def _commit(self, crc: int) -> str:
        self._stop()
        if zlib.crc32(self.active) == crc:
            self.latch(self.active)
        elif zlib.crc32(self.shadow) == crc:
            staged, self.shadow = bytes(self.shadow), bytearray(self.active)
            self.latch(staged)
        else:
            return _NO_BANK
        return f"OK {zlib.crc32(self.active):08X}"

    def _entry(self, index: int) -> bytes:
        return bytes(self.store[index * len(self.active) :][: len(self.active)])

    def _book(self, body: str) -> str:
        if body == "STOP":
            self._stop()
            return "OK"
        if body == "STAT?":
            return f"OK {self._play.run},{self._play.state},{self._play.done},{self._play.elapsed_us % (1 << 32)},0"
        if match := re.fullmatch(rf"CRC\? {_NUMBER}", body):
            return (
                f"OK {zlib.crc32(self.store[: int(match[1])]):08X}"
                if int(match[1]) <= len(self.store)
                else _OUT_OF_RANGE
            )
        if match := re.fullmatch(f"WRIT {_NUMBER},{_BASE64}", body):
            start, data = int(match[1]), base64.b64decode(match[2])
            if len(data) > self.block or start + len(data) > len(self.store):
                return _OUT_OF_RANGE
            self._stop()
            self.store[start : start + len(data)] = data
            return "OK"
        if match := re.fullmatch(f"SEL {_NUMBER},([0-9A-F]{{8}})", body):
            if int(match[1]) >= len(self.store) // len(self.active):
                return _OUT_OF_RANGE
            self.shadow[:] = self._entry(int(match[1]))
            return self._commit(int(match[2], 16))
        if match := re.fullmatch(f"PLAY {','.join([_NUMBER] * 5)},([0-9A-F]{{8}})", body):
            run, start, count, passes, triggered = map(int, match.groups()[:5])
            return self._start(run, start, count, passes, triggered, int(match[6], 16))
        return _BAD_COMMAND

    def _start(self, run: int, start: int, count: int, passes: int, triggered: int, crc: int) -> str:
        end = start + count * STEP.size
        if not (run and 0 < count * passes < 1 << 32 and triggered <= 1 and end <= len(self.store)):
            return _OUT_OF_RANGE
        if run == self._play.run:
            return "OK"
        if zlib.crc32(self.store[:end]) != crc:
            return _NO_BANK
        steps = list(STEP.iter_unpack(self.store[start:end]))
        if any(entry >= start // len(self.active) or dwell_us > LONGEST_US for entry, dwell_us in steps):
            return _OUT_OF_RANGE
        self._play = _Play(run, steps, count * passes, bool(triggered), _PLAYING)
        return "OK"
