"""A bench's instrument, or a Python callable, as a source of readings."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import numpy as np

from drivers.errors import DriverError
from drivers.instruments import Analyser, PowerMeter
from drivers.links.address import canonical
from drivers.links.link import Link
from drivers.links.opening import transport_for
from drivers.links.transport import Transport
from drivers.locks import locked
from drivers.mock.wire import MockTransport, Wire
from risctl.errors import InputError
from risctl.files.bench import Bench
from risctl.files.mounts import MOCK
from risctl.lab.stations import stored_transport
from risctl.lab.virtual import VirtualBench
from sim.basics import Array

Reader: TypeAlias = Callable[..., Any]
"""Takes the frequencies in Hz, or nothing. Returns the complex response at each, or one power in watts."""
Meter: TypeAlias = Callable[[], Array]
"""Returns complex values (M,), or a real power (1,)."""


def _stored_mock(bench: Bench) -> Wire:
    """The virtual instrument for boards whose address is `mock`."""
    if any(not mount.is_mock for mount in bench.mounts.values()):
        hint = 'give every board address = "mock", or serve them all with `risctl mock`'
        raise InputError(f"{bench.path}: a mock instrument cannot see boards that are not mocks", hint)
    mocks = {name: (board.driver(), stored_transport(bench, board)) for name, board in bench.physical.items()}

    def registers() -> dict[str, bytes]:
        for _, transport in mocks.values():
            transport.open()
        return bench.joined({name: b.registers_of(transport.wire.device) for name, (b, transport) in mocks.items()})

    return Wire(VirtualBench(bench, registers).device())


def _from_callable(reader: Reader, frequencies_hz: Array) -> Meter:
    try:
        inspect.signature(reader).bind()
        arguments: tuple[Array, ...] = ()
    except (TypeError, ValueError):
        arguments = (frequencies_hz,)

    def meter() -> Array:
        values = np.array(reader(*arguments), ndmin=1)
        if np.iscomplexobj(values) and values.shape == frequencies_hz.shape and np.isfinite(values).all():
            return values.astype(complex)
        if values.dtype.kind in "iuf" and values.shape == (1,) and 0 <= values[0] < np.inf:
            return values.astype(float)
        hint = f"return {len(frequencies_hz)} complex values, one for each frequency, or one power in watts (not dBm)"
        raise InputError(f"the reader returned {np.array2string(values, threshold=4)}", hint)

    return meter


@contextmanager
def open_meter(bench: Bench, frequencies_hz: Array, reader: Reader | None) -> Iterator[Meter]:
    """The reader if there is one, or else the bench's instrument, set up for these frequencies."""
    if reader is not None:
        yield _from_callable(reader, frequencies_hz)
        return
    table = bench.instrument
    if table.address is None:
        raise InputError(
            f"{bench.path}: instrument.address is missing",
            'add [instrument] with its VISA address, or address = "mock"',
        )
    with ExitStack() as stack:
        transport: Transport
        if table.address == MOCK:
            transport = MockTransport(bench.instrument_wire or _stored_mock(bench))
        else:
            stack.enter_context(locked([canonical(table.address)]))
            transport = transport_for(table.address, table.port.line())
        link = Link("instrument", transport, table.port.line())
        stack.callback(link.close)

        def named(action: Callable[[], Any]) -> Any:
            try:
                return action()
            except DriverError as error:
                raise type(error)(f"instrument: {error}", error.hint) from error

        if table.kind == "power":
            meter = PowerMeter(link, table.query, table.unit == "dbm", table.sweep_timeout)
            named(meter.connect)
            yield lambda: np.array([named(meter.read_w)])
        else:
            analyser = Analyser(link, table.dialect, table.parameter, table.if_bandwidth, table.sweep_timeout)
            named(analyser.connect)
            named(lambda: analyser.configure(frequencies_hz))
            yield lambda: named(analyser.sweep)
