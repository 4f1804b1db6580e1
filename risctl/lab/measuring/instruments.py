"""A bench's instruments, or Python callables, as sources of readings."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from drivers.errors import DriverError
from drivers.instruments.meter import Meter, Request
from drivers.instruments.stream import SampleStream
from drivers.instruments.switch import Switch
from drivers.links.address import canonical
from drivers.links.link import Link
from drivers.links.transport import LineSettings
from drivers.mock.wire import Wire
from risctl.bench.instruments import command_sets
from risctl.bench.model import Bench
from risctl.bench.mounts import MOCK
from risctl.bench.schema import InstrumentTable
from risctl.errors import InputError
from risctl.lab.boards.opening import is_mock_address, stored_transport
from risctl.lab.measuring.links import named_errors, open_link
from risctl.lab.measuring.program import ProgramReader
from risctl.lab.measuring.turntable import Table
from risctl.lab.virtual.room import VirtualBench, wire_name, with_mock_switches
from sim.basics import Array

T = TypeVar("T")
Reader: TypeAlias = Callable[..., Any]
"""Takes the frequencies in Hz, or nothing. Returns the complex response at each, or one power in watts.

One that has a parameter `chain` is told which RF chain to read.
"""
Readers: TypeAlias = Reader | Mapping[str, Reader]
"""One, or one for each of some users."""
Read: TypeAlias = Callable[[], Array]
"""Returns complex values (M,), or a real power (1,)."""


@dataclass(frozen=True, eq=False)
class Instrument:
    """What gives the readings of one RF chain at one user's place, ready to be read."""

    user: str
    identity: str
    settings: Mapping[str, Any]
    is_mock: bool
    settle_s: float
    read: Read
    check_lag: bool = True
    discard: int = 0
    """How many readings are thrown away after each change."""
    chain: int = 0
    select: tuple[str, ...] = ()
    """The commands that its switch gets before it is read."""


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


def _takes_chain(reader: Reader) -> bool:
    try:
        return "chain" in inspect.signature(reader).parameters
    except (TypeError, ValueError):
        return False


def _from_callable(reader: Reader, frequencies_hz: Array, chain: int) -> Read:
    keywords = {"chain": chain} if _takes_chain(reader) else {}
    try:
        inspect.signature(reader).bind(**keywords)
        arguments: tuple[Array, ...] = ()
    except (TypeError, ValueError):
        arguments = (frequencies_hz,)

    def meter() -> Array:
        values = np.array(reader(*arguments, **keywords), ndmin=1)
        if np.iscomplexobj(values) and values.shape == frequencies_hz.shape and np.isfinite(values).all():
            return values.astype(complex)
        if values.dtype.kind in "iuf" and values.shape == (1,) and 0 <= values[0] < np.inf:
            return values.astype(float)
        hint = f"return {len(frequencies_hz)} complex values, one for each frequency, or one power in watts (not dBm)"
        raise InputError(f"the reader returned {np.array2string(values, threshold=4)}", hint)

    return meter


@dataclass(frozen=True, eq=False)
class _Devices:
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

    def meter(self, bench: Bench, chain: int) -> Meter:
        keys = bench.instrument
        if keys.address is None:
            hint = 'add [instrument] with its VISA address, or address = "mock"'
            raise InputError(f"{bench.path}: instrument.address is missing", hint)
        link = self._link(bench, "instrument", keys.address, keys.port.line())
        parameter = keys.parameter_of(chain)
        request = Request(parameter, keys.if_bandwidth, keys.sweep_timeout, keys.setup, keys.unit == "dbm")
        key = (*self._place(bench, "instrument", keys.address), request, keys.kind, keys.query)
        return self._once(key, lambda: Meter(link, command_sets(keys, bench.path), request))

    def switch(self, bench: Bench) -> Switch:
        keys = bench.instrument.switch
        assert keys is not None
        link = self._link(bench, "switch", keys.address, keys.port.line())
        key = (*self._place(bench, "switch", keys.address), Switch)
        return self._once(key, lambda: Switch(link, keys.ack, keys.settle, keys.terminator))


def _through(switch: Switch, commands: tuple[str, ...], instrument: Instrument) -> Instrument:
    """The instrument behind a switch. The commands are tried at once, so that a wrong one is found before a push."""

    def select() -> None:
        with named_errors("switch"):
            try:
                switch.select(commands)
            except DriverError:
                switch.link.close()  # so that the next use starts afresh
                raise

    def read() -> Array:
        select()
        return instrument.read()

    switch.forget()
    select()
    return replace(instrument, read=read, select=commands)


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
    kept = bench.session.kept if bench.session else {}
    for key in [key for key in kept if isinstance(key, tuple) and key[0] == MOCK]:
        del kept[key]


def _by_user(bench: Bench, reader: Readers | None) -> Mapping[str, Reader]:
    readers = reader if isinstance(reader, Mapping) else {bench.instrument_user: reader} if reader else {}
    if reader is not None and not readers:
        raise InputError("the dict of readers is empty", "give a function for each user that is measured")
    return readers


def _tables(bench: Bench, readers: Mapping[str, Reader]) -> list[InstrumentTable]:
    """The tables of the instruments that are read. A user who has a reader needs none in the bench."""
    if readers:
        return [bench.listening_at(user).instrument for user in readers]
    named = [keys.model_copy(update={"user": keys.user or bench.users[0]}) for keys in bench.instruments]
    return with_mock_switches(named, bench.scene.bs.rf_chains)


def _chains(bench: Bench, keys: InstrumentTable, reader: Reader | None) -> list[int]:
    """The chains that a table's instrument, or the reader in its place, can read. The table's own comes first."""
    has_switch = keys.switch is not None and keys.switch.address != MOCK
    every = keys.reaches_every_chain if reader is None else _takes_chain(reader) or has_switch
    return list(dict.fromkeys([keys.chain, *range(bench.scene.bs.rf_chains * every)]))


def readable_pairs(bench: Bench, reader: Readers | None = None) -> list[tuple[str, int]]:
    """Each user and chain that the readers, or without any the bench's instruments, can read. Nothing is opened."""
    readers = _by_user(bench, reader)
    tables = [keys for keys in _tables(bench, readers) if readers or keys.address]
    return [(str(keys.user), chain) for keys in tables for chain in _chains(bench, keys, readers.get(str(keys.user)))]


def _instrument(
    bench: Bench, chain: int, frequencies_hz: Array, reader: Reader | None, devices: _Devices
) -> Instrument:
    """Sets up the only instrument of this bench, or the reader in its place, for one chain."""
    keys, is_mock, is_corrected = bench.instrument, False, None
    if reader:
        identity, read = _reader_name(reader), _from_callable(reader, frequencies_hz, chain)
    elif keys.is_stream and keys.address not in (None, MOCK):
        identity, read = f"samples from {keys.address}", _from_stream(bench)
    else:
        is_mock, meter = is_mock_address(keys.address), devices.meter(bench, chain)
        identity, read = _from_meter(meter, bench, frequencies_hz)
        is_corrected = meter.is_corrected
    settings = keys.model_dump(exclude={"port", "sweep_timeout", "user", "check_lag"})
    settings["error_correction"] = is_corrected
    found = Instrument(str(keys.user), identity, settings, is_mock, keys.settle, read, keys.check_lag, chain=chain)
    if keys.switch is None or (reader and keys.switch.address == MOCK):
        return found
    return _through(devices.switch(bench), keys.switch.select[chain], found)


def open_instruments(
    stack: ExitStack,
    bench: Bench,
    frequencies_hz: Array,
    reader: Readers | None,
    turntable: Table | None = None,
    every_chain: bool = False,
) -> Sequence[Instrument]:
    """The readers if there are any, or else the bench's instruments, set up for these frequencies.

    There is one for each user, on the chain that its first table names; with `every_chain`, there is one for each chain
    that can be read there. One reader stands for the first instrument. In a `connect` block, instruments stay open.
    """
    readers = _by_user(bench, reader)
    for_this_run = lasting = _Devices(stack, {}, turntable)
    if session := bench.open_session:
        stack.enter_context(session.instruments_in_use)
        lasting = _Devices(session.closing, session.kept, turntable)
    found: list[Instrument] = []
    for keys in _tables(bench, readers):
        own, own_reader = bench.with_instruments([keys]), readers.get(str(keys.user))
        sees_table_turn = turntable and turntable.is_used and keys.address == MOCK
        for chain in _chains(bench, keys, own_reader):
            if every_chain or all(one.user != keys.user for one in found):
                devices = for_this_run if sees_table_turn else lasting
                found.append(_instrument(own, chain, frequencies_hz, own_reader, devices))
    return found
