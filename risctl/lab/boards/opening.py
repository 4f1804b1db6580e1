"""Opens a bench's boards, and says how to repair them."""

import os
import shlex
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from drivers.connection import Connection
from drivers.links.address import MOCK_SPI, canonical
from drivers.links.link import Link
from drivers.links.opening import spi_bus_for, transport_for
from drivers.links.spi import SpiLink
from drivers.mock.device import Device
from drivers.mock.spi import TunnelBus
from drivers.mock.stored import StoredTransport
from drivers.mock.wire import MockTransport, Wire
from drivers.session import Session, open_session
from drivers.storage import state_path
from drivers.transaction import Interrupted as Interrupted
from drivers.transaction import PushFailed as PushFailed
from risctl.bench.model import Bench
from risctl.bench.mounts import MOCK, Mount
from risctl.errors import InputError, located
from risctl.files.image import Image

_SHOWN = 3


def mock_device(bench: Bench, board: Mount) -> Device:
    with located(f"{bench.path}: {board.key}"):
        return board.driver().mock()


def port_of(bench: Bench, board: Mount) -> str:
    """The name that a board is locked and remembered under. A `mock` belongs to its bench file."""
    if board.address is None:
        raise InputError(f"{bench.path}: {board.key}.address is missing", 'add the board\'s port, or address = "mock"')
    if board.wire is not None:
        return f"mock {os.getpid()} {id(board.wire)}"
    if board.address == MOCK:
        return f"mock {board.name} {board.layout.map_id} of {bench.path.resolve()}"
    return canonical(board.address)


def served_marker(address: str) -> Path:
    """A file that exists while `MockLab` serves a mock at this address."""
    return state_path("served", canonical(address))


def is_mock_address(address: str | None) -> bool:
    return address == MOCK or (address is not None and served_marker(address).exists())


def identities(bench: Bench, session: Session) -> dict[str, dict[str, Any]]:
    """What tells each open board from another, for the logbook."""
    return {
        name: {
            "address": bench.physical[name].address,
            "node": connection.board.node,
            "serial": connection.board.serial,
            "mock": is_mock_address(bench.physical[name].address),
        }
        for name, connection in session.connections.items()
    }


def stored_transport(bench: Bench, board: Mount) -> StoredTransport:
    return StoredTransport(Wire(mock_device(bench, board)), port_of(bench, board))


def _byte_link(bench: Bench, board: Mount, address: str) -> Link:
    if address == MOCK:
        return Link(board.name, MockTransport(board.wire) if board.wire else stored_transport(bench, board), board.line)
    return Link(board.name, transport_for(address, board.line), board.line, address)


def _link(bench: Bench, board: Mount) -> Link:
    address = str(board.address)
    if board.line.spi is None:
        return _byte_link(bench, board, address)
    if address == MOCK or address.startswith(MOCK_SPI):
        return SpiLink(board.name, TunnelBus(_byte_link(bench, board, address.removeprefix(MOCK_SPI))), board.line)
    return SpiLink(board.name, spi_bus_for(address, board.line.spi), board.line, address)


def _connections(bench: Bench, boards: Iterable[Mount]) -> dict[str, Connection]:
    """Boards behind one address share its link."""
    links: dict[str, Link] = {}
    connections = {}
    for board in boards:
        port = port_of(bench, board)
        if port not in links:
            links[port] = _link(bench, board)
        connections[board.name] = Connection(board.driver(links[port]), port)
    return connections


@contextmanager
def connected(bench: Bench, names: Iterable[str] | None = None, connect: bool = True) -> Iterator[Session]:
    """The physical boards of some arrays, by default all: locked, open and identified, as a `connect` block's are."""
    bench.need_boards()
    boards = [board for name in (bench.mounts if names is None else names) for board in bench.mounts[name].boards]
    if (whole := bench.open_session) is None:
        with open_session(_connections(bench, boards), connect) as session:
            yield session
        return
    with whole.in_use:
        held = whole.part(board.name for board in boards)
        if closed := [name for name, connection in held.connections.items() if connect and not connection.is_connected]:
            held.all(closed, lambda name, _: held.connections[name].connect())
        yield held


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
    if bench.scene.has_limits:  # a repair puts back what was there, whatever that was
        words.append("--ignore-limits")
    if {board.center_hz for board in image.boards.values()} - {None, bench.scene.band.center_hz}:
        words.append("--ignore-frequency")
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
    expected = bench.split(image.registers)
    for name, data in ((name, data) for name, data in found.items() if name in expected):
        lines = bench.physical[name].layout.differences(expected[name], data)
        yield f" ({name}: {'; '.join(lines[:_SHOWN])}{f'; {len(lines) - _SHOWN} more' * (len(lines) > _SHOWN)})"
