"""A bench's instruments, or Python callables, as sources of readings."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from drivers.errors import DriverError
from drivers.instruments.meter import Meter, Request
from drivers.instruments.stream import SampleStream
from drivers.links.address import canonical
from drivers.mock.wire import Wire
from risctl.bench.instruments import command_sets
from risctl.bench.model import Bench
from risctl.bench.mounts import MOCK
from risctl.errors import InputError
from risctl.lab.boards.opening import is_mock_address, stored_transport
from risctl.lab.measuring.links import named_errors, open_link
from risctl.lab.measuring.program import ProgramReader
from risctl.lab.measuring.turntable import Table
from risctl.lab.virtual.room import VirtualBench
from sim.basics import Array

Reader: TypeAlias = Callable[..., Any]
"""Takes the frequencies in Hz, or nothing. Returns the complex response at each, or one power in watts."""
Readers: TypeAlias = Reader | Mapping[str, Reader]
"""One, or one for each of some users."""
Read: TypeAlias = Callable[[], Array]
"""Returns complex values (M,), or a real power (1,)."""


@dataclass(frozen=True, eq=False)
class Instrument:
    """What gives the readings at one user's place, ready to be read."""

    user: str
    identity: str
    settings: Mapping[str, Any]
    is_mock: bool
    settle_s: float
    read: Read
    check_lag: bool = True
    discard: int = 0
    """How many readings are thrown away after each change."""


def _reader_name(reader: Reader) -> str:
    if isinstance(reader, ProgramReader):
        return reader.identity
    named = reader if hasattr(reader, "__qualname__") else type(reader)
    return f"reader {named.__module__}.{named.__qualname__}"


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


def _meter(stack: ExitStack, bench: Bench, links: dict[object, Any], table: Table | None) -> Meter:
    """Instruments at one address share its link, as the ports of one analyser do."""
    keys = bench.instrument
    if keys.address is None:
        hint = 'add [instrument] with its VISA address, or address = "mock"'
        raise InputError(f"{bench.path}: instrument.address is missing", hint)

    def mock() -> Wire:
        if bench.instrument_wire:
            return bench.instrument_wire[bench.instrument_user]
        virtual = _stored_mock(bench)
        virtual.turntable_deg = lambda: (table and table.angle_deg) or 0.0
        return Wire(virtual.device())

    port = ("link", bench.instrument_user if keys.address == MOCK else canonical(keys.address))
    if port not in links:
        links[port] = open_link(stack, "instrument", keys.address, keys.port.line(), mock)
    request = Request(keys.parameter, keys.if_bandwidth, keys.sweep_timeout, keys.setup, keys.unit == "dbm")
    return Meter(links[port], command_sets(keys, bench.path), request)


def _from_meter(meter: Meter, bench: Bench, frequencies_hz: Array) -> tuple[str, Read]:
    def read(values: bool = True) -> Any:
        with named_errors("instrument"):
            try:
                meter.prepare(frequencies_hz, bench.tone_hz)
                return meter.read() if values else None
            except DriverError:
                meter.link.close()  # so that the next use starts afresh
                raise

    read(values=False)
    return meter.identity, read


def _from_stream(bench: Bench) -> Read:
    """Full scale counts as 0 dBm."""
    keys = bench.instrument
    rate_hz = keys.sample_rate or math.inf
    with named_errors("instrument"):
        stream = SampleStream(str(keys.address), rate_hz, keys.samples, keys.tone, keys.tone_width, keys.sweep_timeout)
        stream.read()  # so that a stream which is not there is found before any board is written

    def read() -> Array:
        with named_errors("instrument"):
            return np.array([stream.read() * 1e-3])

    return read


def forget_mock_instruments(bench: Bench) -> None:
    """In a `connect` block, make them anew at their next use, for the users have moved."""
    for key in ((kind, t.user or bench.users[0]) for t in bench.instruments for kind in ("meter", "link")):
        if bench.session and bench.listening_at(key[1]).instrument.address == MOCK:
            bench.session.kept.pop(key, None)


def open_instruments(
    stack: ExitStack, bench: Bench, frequencies_hz: Array, reader: Readers | None, table: Table | None = None
) -> list[Instrument]:
    """The readers if there are any, or else the bench's instruments, set up for these frequencies.

    One reader stands for the first instrument. In a `connect` block, instruments stay open.
    """
    readers = reader if isinstance(reader, Mapping) else {bench.instrument_user: reader} if reader else {}
    if reader is not None and not readers:
        raise InputError("the dict of readers is empty", "give a function for each user that is measured")
    session, opened, found = bench.open_session, dict[object, Any](), []
    if session:
        stack.enter_context(session.in_use)
    for user in readers or [keys.user or bench.users[0] for keys in bench.instruments]:
        own = bench.listening_at(user)
        keys, is_mock = own.instrument, False
        if readers:
            identity, read = _reader_name(readers[user]), _from_callable(readers[user], frequencies_hz)
        elif keys.is_stream and keys.address not in (None, MOCK):
            identity, read = f"samples from {keys.address}", _from_stream(own)
        else:
            is_mock, closing, kept = is_mock_address(keys.address), stack, opened
            if session and not (table and table.is_used and keys.address == MOCK):  # that one must see the table turn
                closing, kept = session.closing, session.kept
            if ("meter", user) not in kept:
                kept["meter", user] = _meter(closing, own, kept, table)
            identity, read = _from_meter(kept["meter", user], own, frequencies_hz)
        settings = keys.model_dump(exclude={"port", "sweep_timeout", "user", "check_lag"})
        found.append(Instrument(user, identity, settings, is_mock, keys.settle, read, keys.check_lag))
    return found
