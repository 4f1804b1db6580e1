"""A turntable that needs some queries to arrive, and stalls at its limits."""

from drivers.instruments.turntable import TurntableSpec
from drivers.mock.device import Device

_DEGREES_PER_QUERY = 20.0


class TurntableDevice(Device):
    def __init__(self, spec: TurntableSpec) -> None:
        super().__init__(0)
        self._spec, self._move, self._end = spec, spec.template(), spec.terminator.encode()
        self.terminator = b"" if spec.bare else self._end
        self.angle_deg = self._target_deg = 0.0

    def answer(self, request: bytes) -> bytes:
        spec, line = self._spec, request.removesuffix(self._end).decode("latin-1")
        if line == spec.position:
            self.angle_deg += max(-_DEGREES_PER_QUERY, min(_DEGREES_PER_QUERY, self._target_deg - self.angle_deg))
            reply = (*spec.replies, "{angle}")[0].replace("{angle}", f"{spec.steps(self.angle_deg):.4f}")
            reply += spec.origin.replace("{angle}", "0")
            return (spec.idle * (self.angle_deg == self._target_deg) + reply).encode() + self._end
        if line == spec.stop:
            self._target_deg = self.angle_deg
            return b""
        if (found := self._move.match(line.encode("latin-1"))) is not None:
            self._target_deg = max(spec.limits_deg[0], min(spec.limits_deg[1], spec.angle_deg(float(found["value"]))))
            self.angle_deg = self.angle_deg if spec.position else self._target_deg
        elif line not in spec.setup:
            return b""
        return spec.ack.encode() + self._end if spec.ack else b""
