"""A bench's instruments, or Python callables, as sources of readings."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from drivers.errors import DriverError
from drivers.instruments.meter import Meter
from drivers.instruments.stream import SampleStream
from drivers.instruments.switch import Switch
from risctl.bench.model import Bench
from risctl.bench.mounts import MOCK
from risctl.bench.schema import InstrumentTable
from risctl.errors import InputError
from risctl.lab.boards.opening import is_mock_address
from risctl.lab.measuring.devices import Devices
from risctl.lab.measuring.links import named_errors
from risctl.lab.measuring.program import ProgramReader
from risctl.lab.measuring.turntable import Table
from risctl.lab.virtual.room import with_mock_switches
from sim.basics import Array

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
    meter: Meter | None = None
    read_same_sweep: Read | None = None
    """Reads without a new sweep if it can, right after another instrument with the same `meter` and `select`."""


def _reader_name(reader: Reader) -> str:
    if isinstance(reader, ProgramReader):
        return reader.identity
    named = reader if hasattr(reader, "__qualname__") else type(reader)
    return f"reader {named.__module__}.{named.__qualname__}"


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


def _from_meter(meter: Meter, bench: Bench, frequencies_hz: Array, chain: int) -> Callable[..., Array]:
    """Sets the meter up. The function that is returned takes the arguments of `Meter.read`."""

    @contextmanager
    def prepared() -> Iterator[None]:
        with named_errors("instrument"):
            try:
                meter.prepare(frequencies_hz, bench.tone_hz, bench.instrument.parameter_of(chain))
                yield
            except (DriverError, KeyboardInterrupt):
                meter.link.close()  # so that the next use starts afresh
                raise

    def read(same_sweep: bool = False) -> Array:
        with prepared():
            return meter.read(same_sweep)

    with prepared():
        return read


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
    bench: Bench, chain: int, frequencies_hz: Array, source: Reader | Meter | None, devices: Devices
) -> Instrument:
    """Sets up the only instrument of this bench for one chain. Without a `source`, it is a stream of samples."""
    keys, meter, same_sweep = bench.instrument, None, None
    if isinstance(source, Meter):
        meter, read = source, _from_meter(source, bench, frequencies_hz, chain)
        identity, same_sweep = meter.identity, partial(read, same_sweep=True)
    elif source:
        identity, read = _reader_name(source), _from_callable(source, frequencies_hz, chain)
    else:
        identity, read = f"samples from {keys.address}", _from_stream(bench)
    settings = keys.model_dump(exclude={"port", "sweep_timeout", "user", "check_lag"})
    settings["error_correction"] = meter and meter.is_corrected
    is_mock = meter is not None and is_mock_address(keys.address)
    found = Instrument(str(keys.user), identity, settings, is_mock, keys.settle, read, keys.check_lag)
    found = replace(found, chain=chain, meter=meter, read_same_sweep=same_sweep)
    if keys.switch is None or (meter is None and keys.switch.address == MOCK):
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
    for_this_run = lasting = Devices(stack, {}, turntable)
    if session := bench.open_session:
        stack.enter_context(session.instruments_in_use)
        lasting = Devices(session.closing, session.kept, turntable)
    wanted: list[tuple[Bench, int]] = []
    for keys in _tables(bench, readers):
        for chain in _chains(bench, keys, readers.get(str(keys.user))):
            if every_chain or all(own.instrument_user != keys.user for own, _ in wanted):
                wanted.append((bench.with_instruments([keys]), chain))
    found = []
    for own, chain in wanted:
        keys = own.instrument
        source: Reader | Meter | None = readers.get(own.instrument_user)
        sees_table_turn = turntable and turntable.is_used and keys.address == MOCK
        devices = for_this_run if sees_table_turn else lasting
        if source is None and not (keys.is_stream and keys.address not in (None, MOCK)):
            source = devices.meter(own, wanted)
        found.append(_instrument(own, chain, frequencies_hz, source, devices))
    return found
