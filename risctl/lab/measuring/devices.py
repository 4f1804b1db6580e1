"""The meters and switches of a bench, real or mock, each of which is opened once."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

from drivers.instruments.meter import Meter, Request
from drivers.instruments.switch import Switch
from drivers.links.address import canonical
from drivers.links.link import Link
from drivers.links.transport import LineSettings
from drivers.mock.wire import Wire
from risctl.bench.instruments import command_sets
from risctl.bench.model import Bench
from risctl.bench.mounts import MOCK
from risctl.errors import InputError
from risctl.lab.boards.opening import stored_transport
from risctl.lab.measuring.links import open_link
from risctl.lab.measuring.turntable import Table
from risctl.lab.virtual.room import VirtualBench, wire_name

T = TypeVar("T")


def _stored_mock(bench: Bench) -> VirtualBench:
    """The virtual bench for boards whose address is `mock`."""
    if any(not mount.is_mock for mount in bench.mounts.values()):
        hint = 'give every board address = "mock", or serve them all with `risctl mock`'
        raise InputError(f"{bench.path}: a mock instrument cannot see boards that are not mocks", hint)
    mocks = {name: (board.driver(), stored_transport(bench, board)) for name, board in bench.physical.items()}

    def registers() -> dict[str, bytes]:
        for _, transport in mocks.values():
            transport.open()
        return bench.joined({name: b.registers_of(transport.wire.device) for name, (b, transport) in mocks.items()})

    return VirtualBench(bench, registers)


@dataclass(frozen=True, eq=False)
class Devices:
    """Opens links, meters and switches once each. They are remembered in `kept`, until `closing` closes them."""

    closing: ExitStack
    kept: dict[object, Any]
    turntable: Table | None

    def _once(self, key: object, make: Callable[[], T]) -> T:
        if key not in self.kept:
            self.kept[key] = make()
        return cast(T, self.kept[key])

    def _mock(self, bench: Bench, device: str) -> Wire:
        def made() -> dict[str, Wire]:
            virtual, turntable = _stored_mock(bench), self.turntable
            virtual.turntable_deg = lambda: (turntable and turntable.angle_deg) or 0.0
            return virtual.wires()

        wires = bench.instrument_wire or self._once((MOCK, wire_name(bench, "wires")), made)
        return wires[wire_name(bench, device)]

    @staticmethod
    def _place(bench: Bench, device: str, address: str) -> tuple[str, str]:
        return (MOCK, wire_name(bench, device)) if address == MOCK else ("", canonical(address))

    def _link(self, bench: Bench, device: str, address: str, line: LineSettings) -> Link:
        """Devices at one address share its link, as the ports of one analyser do."""
        opened = partial(open_link, self.closing, device, address, line, partial(self._mock, bench, device))
        return self._once((*self._place(bench, device, address), Link), opened)

    def _meter_key(self, bench: Bench) -> tuple[object, ...]:
        """Tables with the same key differ only in their parameters, so that one sweep can serve them all."""
        keys = bench.instrument
        settings = (keys.kind, keys.query, keys.if_bandwidth, keys.sweep_timeout, keys.setup, keys.unit)
        return *self._place(bench, "instrument", keys.address or MOCK), *settings

    def meter(self, bench: Bench, wanted: Sequence[tuple[Bench, int]]) -> Meter:
        """The meter of a bench's only instrument. `wanted` has such a bench, and a chain, for all that a run reads."""
        keys, key = bench.instrument, self._meter_key(bench)
        if keys.address is None:
            hint = 'add [instrument] with its VISA address, or address = "mock"'
            raise InputError(f"{bench.path}: instrument.address is missing", hint)
        link = self._link(bench, "instrument", keys.address, keys.port.line())
        first, *others = (own.instrument.parameter_of(chain) for own, chain in wanted if self._meter_key(own) == key)
        request = Request(
            first, keys.if_bandwidth, keys.sweep_timeout, keys.setup, keys.unit == "dbm", parameters=tuple(others)
        )
        return self._once((*key, request), lambda: Meter(link, command_sets(keys, bench.path), request))

    def switch(self, bench: Bench) -> Switch:
        keys = bench.instrument.switch
        assert keys is not None
        link = self._link(bench, "switch", keys.address, keys.port.line())
        key = (*self._place(bench, "switch", keys.address), Switch)
        return self._once(key, lambda: Switch(link, keys.ack, keys.settle, keys.terminator))
