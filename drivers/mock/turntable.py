"""A turntable that needs some queries to arrive, and stalls at its limits."""

from drivers.instruments.turntable import TurntableSpec
from drivers.mock.device import Device

_DEGREES_PER_QUERY = 20.0


class TurntableDevice(Device):
    def __init__(self, spec: TurntableSpec) -> None:
        super().__init__(0)
        self._spec, self._move, self.terminator = spec, spec.template(), spec.terminator.encode()
        self.angle_deg = self._target_deg = 0.0

    def answer(self, request: bytes) -> bytes:
        spec, line = self._spec, request.decode("latin-1")
        if line == spec.position:
            self.angle_deg += max(-_DEGREES_PER_QUERY, min(_DEGREES_PER_QUERY, self._target_deg - self.angle_deg))
            return b"%.4f" % (self.angle_deg * spec.steps_per_degree) + self.terminator
        if line == spec.stop:
            self._target_deg = self.angle_deg
            return b""
        if (found := self._move.match(request)) is not None:
            self._target_deg = max(
                spec.limits_deg[0], min(spec.limits_deg[1], float(found["value"]) / spec.steps_per_degree)
            )
            self.angle_deg = self.angle_deg if spec.position else self._target_deg
        elif line not in spec.setup:
            return b""
        return spec.ack.encode() + self.terminator if spec.ack else b""
