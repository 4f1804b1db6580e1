"""A bench's instrument, or a Python callable, as a source of readings."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import numpy as np

from drivers.errors import ConfigError, DriverError
from drivers.instruments.meter import Meter, Request
from drivers.links.address import canonical
from drivers.links.link import Link
from drivers.links.opening import transport_for
from drivers.links.transport import LineSettings
from drivers.locks import locked
from drivers.mock.wire import MockTransport, Wire
from risctl.bench.instruments import command_sets
from risctl.bench.model import Bench
from risctl.bench.mounts import MOCK
from risctl.errors import InputError
from risctl.lab.boards.opening import stored_transport
from risctl.lab.virtual.room import VirtualBench
from sim.basics import Array

Reader: TypeAlias = Callable[..., Any]
"""Takes the frequencies in Hz, or nothing. Returns the complex response at each, or one power in watts."""
Read: TypeAlias = Callable[[], Array]
"""Returns complex values (M,), or a real power (1,)."""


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


def _from_callable(reader: Reader, frequencies_hz: Array) -> Read:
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
def named_errors(what: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise InputError(f"{what}: {error}", error.hint) from None
    except DriverError as error:
        raise type(error)(f"{what}: {error}", error.hint) from error


def open_link(stack: ExitStack, name: str, address: str, line: LineSettings, mock: Callable[[], Wire]) -> Link:
    """The locked link to an instrument, which the stack closes."""
    if address == MOCK:
        return Link(name, MockTransport(mock()), line)
    stack.enter_context(locked([canonical(address)]))
    link = Link(name, transport_for(address, line), line, address)
    stack.callback(link.close)
    return link


def _instrument(stack: ExitStack, bench: Bench, angle_deg: Callable[[], float]) -> Meter:
    table = bench.instrument
    if table.address is None:
        hint = 'add [instrument] with its VISA address, or address = "mock"'
        raise InputError(f"{bench.path}: instrument.address is missing", hint)

    def mock() -> Wire:
        if bench.instrument_wire:
            return bench.instrument_wire
        virtual = _stored_mock(bench)
        virtual.turntable_deg = angle_deg
        return Wire(virtual.device())

    request = Request(
        table.parameter, table.if_bandwidth, table.sweep_timeout, table.setup, table.own_query, table.unit == "dbm"
    )
    return Meter(
        open_link(stack, "instrument", table.address, table.port.line(), mock), command_sets(table, bench.path), request
    )


@contextmanager
def open_meter(
    bench: Bench, frequencies_hz: Array, reader: Reader | None, mock_angle_deg: Callable[[], float] | None = None
) -> Iterator[Read]:
    """The reader if there is one, or else the bench's instrument, set up for these frequencies.

    In a `connect` block the instrument stays open. A mock one sees its surface turned by `mock_angle_deg`.
    """
    if reader is not None:
        yield _from_callable(reader, frequencies_hz)
        return
    with ExitStack() as stack:
        session = bench.open_session
        if session is None or (mock_angle_deg and bench.instrument.address == MOCK):
            meter = _instrument(stack, bench, mock_angle_deg or float)
        else:
            stack.enter_context(session.in_use)
            meter = session.meter = session.meter or _instrument(session.closing, bench, float)

        def guarded(action: Callable[[], Any]) -> Any:
            with named_errors("instrument"):
                try:
                    return action()
                except DriverError:
                    meter.link.close()  # so that the next use starts afresh
                    raise

        if not meter.link.is_open:
            guarded(meter.connect)
        guarded(lambda: meter.configure(frequencies_hz, bench.scene.band.center_hz))
        yield lambda: guarded(meter.read)
