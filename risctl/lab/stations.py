"""Opens a bench's boards, and says how to repair them."""

import os
import shlex
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from drivers.errors import ConfigError
from drivers.links.address import canonical
from drivers.links.opening import transport_for
from drivers.links.transport import Transport
from drivers.mock.stored import StoredTransport
from drivers.mock.wire import MockTransport, Wire
from drivers.protocols.base import Board
from drivers.session import Session, open_session
from drivers.station import Station
from drivers.storage import state_path
from drivers.transaction import Interrupted as Interrupted
from drivers.transaction import PushFailed as PushFailed
from risctl.errors import InputError
from risctl.files.bench import MOCK, Bench, Mount
from risctl.files.image import Image
from risctl.maps.driver import make_board

_SHOWN = 3


def board_of(mount: Mount, transport: Transport | None = None) -> Board:
    return make_board(mount.layout, mount.name, mount.options, mount.serial, mount.line, transport)


def mock_wire(bench: Bench, mount: Mount) -> Wire:
    try:
        return Wire(board_of(mount).mock())
    except ConfigError as error:
        raise InputError(f"{bench.path}: {mount.key}: {error}", error.hint) from None


def port_of(bench: Bench, mount: Mount) -> str:
    """The name that a board is locked and remembered under. A `mock` belongs to its bench file."""
    if mount.address is None:
        raise InputError(f"{bench.path}: {mount.key}.address is missing", 'add the board\'s port, or address = "mock"')
    if mount.wire is not None:
        return f"mock {os.getpid()} {id(mount.wire)}"
    return (
        f"mock {mount.name} {mount.layout.map_id} of {bench.path.resolve()}"
        if mount.address == MOCK
        else canonical(mount.address)
    )


def stored_transport(bench: Bench, mount: Mount) -> StoredTransport:
    return StoredTransport(mock_wire(bench, mount), port_of(bench, mount))


def station(bench: Bench, mount: Mount) -> Station:
    port, transport = port_of(bench, mount), None
    if mount.wire is not None:
        transport = MockTransport(mount.wire)
    elif mount.address == MOCK:
        transport = stored_transport(bench, mount)
    return Station(board_of(mount, transport or transport_for(str(mount.address), mount.line)), port)


@contextmanager
def connected(bench: Bench, names: Iterable[str] | None = None, connect: bool = True) -> Iterator[Session]:
    """Some boards, by default all: locked, open and identified. Those of a `connect` block already are."""
    bench.need_boards()
    names = list(bench.mounts if names is None else names)
    if bench.session is not None and bench.session.is_open:
        with bench.session.in_use:
            held = bench.session.part(names)
            closed = [name for name, one in held.stations.items() if connect and not one.board.link.is_open]
            held.all(closed, lambda name, _: held.stations[name].connect())
            yield held
        return
    with open_session({name: station(bench, bench.mounts[name]) for name in names}, connect) as session:
        yield session


def push_command(bench: Bench, image: Image, purpose: str) -> str:
    """The command that pushes an image, which is saved first if it has no file."""
    if not bench.path.is_file():
        return "the same command again"
    path = image.path
    if path is None:
        path = state_path("image.json", f"{purpose} {bench.path.resolve()}")
        image.save(path)
    words = ["risctl", "push", str(bench.path), str(path)]
    if set(image.boards) != set(bench.mounts):
        words += [f"--board={name}" for name in image.boards]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


@contextmanager
def explained(bench: Bench, image: Image, purpose: str = "push") -> Iterator[None]:
    """Add to a failed push the fields that went wrong, and the command that repairs boards left in doubt."""
    try:
        yield
    except (PushFailed, Interrupted) as error:
        if isinstance(error, PushFailed):
            error.args = ("".join([str(error), *_wrong_fields(bench, image, error.found)]),)
        if any(outcome.needs_repair for outcome in error.outcomes.values()):
            error.hint = "; ".join(
                filter(
                    None,
                    [
                        error.hint,
                        f"once the cause is mended, repair with: {push_command(bench, image, purpose)}",
                    ],
                )
            )
        raise


def _wrong_fields(bench: Bench, image: Image, found: Mapping[str, bytes]) -> Iterator[str]:
    for name, data in ((name, data) for name, data in found.items() if name in image.boards):
        lines = bench.mounts[name].layout.differences(image.registers[name], data)
        yield f" ({name}: {'; '.join(lines[:_SHOWN])}{f'; {len(lines) - _SHOWN} more' * (len(lines) > _SHOWN)})"
