"""Mock boards and a mock instrument for a whole bench."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, Self, TypeAlias, TypeVar

import tomlkit

from drivers.connection import record_key
from drivers.links.address import MOCK_SPI, canonical
from drivers.mock.device import Bus, Device
from drivers.mock.native import NativeDevice
from drivers.mock.servers import serve
from drivers.mock.turntable import TurntableDevice
from drivers.mock.wire import Faults as Faults
from drivers.mock.wire import Wire
from drivers.storage import state_path
from risctl.bench.calibration.files import save_calibration
from risctl.bench.instruments import turntable_spec
from risctl.bench.model import Bench
from risctl.bench.mounts import MOCK, Mount, by_array
from risctl.bench.schema import IQ, InstrumentTable
from risctl.errors import InputError, check_option
from risctl.lab.boards.opening import mock_device, port_of, served_marker
from risctl.lab.virtual.room import VirtualBench, wire_name, with_mock_switches
from risctl.maps.schema import Fault
from risctl.parsing.schema import PortTable, listed, validate
from risctl.parsing.text import PathLike, check_output, write_file

Via: TypeAlias = Literal["mock", "serial", "socket", "visa", "udp", "http"]
_ON_A_MOCK: dict[str, Any] = {"data_bits": 8, "parity": "none", "visa_library": "@py", "boot_wait": 0}
"""A pty refuses parity, a mock does not boot, and a vendor's VISA need not be installed."""


_OF_A_STREAM = {"address", "user", "surface", "chain", "settle", "check_lag", "port", "switch", "loss"}
"""The keys that the power meter keeps which stands in for a stream of samples."""
_HEADING = "# Written by `risctl mock`; valid while it runs."
T = TypeVar("T")


def _on_a_mock(port: Mapping[str, Any]) -> dict[str, Any]:
    """A mock answers to where a request came from, and stands behind no GPIB adapter."""
    return {key: value for key, value in port.items() if key not in ("reply_port", "gpib_address")} | _ON_A_MOCK


def _check_faults(name: str, faults: Faults, device: Device) -> None:
    if not all(0 <= chance <= 1 for chance in (faults.corrupt, faults.lose, faults.double, faults.late)):
        raise InputError(f"{name}: a chance of a fault lies outside 0 to 1", "write 0.05 for one exchange in twenty")
    if any(step is not None and step < 1 for step in (faults.reset_at, faults.unplug_at, faults.baud)):
        raise InputError(f"{name}: reset_at, unplug_at or baud is below 1", "requests are counted from 1")
    for fault in sorted(faults.of_wiring - device.wiring_faults):
        hint = "wrong_mode is for a board on SPI, and broken_chain for one with `loopback`"
        raise InputError(f"{name} cannot have the fault {fault}", hint)
    bits = 8 * len(device.active)
    if faults.stuck_level not in (0, 1) or not (faults.stuck_bit is None or 0 <= faults.stuck_bit < bits):
        raise InputError(
            f"{name} has no such stuck bit", f"give stuck_bit from 0 to {bits - 1}, and stuck_level 0 or 1"
        )


def _serve(stack: ExitStack, wire: Wire, via: str) -> str:
    """The address of a mock that the stack stops. Until then it is marked, so that logbooks know it for a mock."""
    server = serve(wire, via)
    stack.callback(server.close)
    served_marker(server.address).touch()
    stack.callback(served_marker(server.address).unlink, missing_ok=True)
    return server.address


def _with_addresses(bench: Bench) -> dict[str, Any]:
    """The bench's tables, with the mocks' addresses in place of the real ones."""
    document = bench.to_dict()
    for mount in bench.mounts.values():
        array = document["surface"][mount.surface_index] if mount.index else document["bs"]
        entries = [array]
        if mount.tiles:
            array["tiles"] = [[{"address": t} if isinstance(t, str) else t for t in row] for row in array["tiles"]]
            entries = [entry for row in array["tiles"] for entry in row]
        for entry, board in zip(entries, mount.boards, strict=True):
            entry |= {"address": board.address, "port": _on_a_mock(entry.get("port", {}))}
            if spi := board.line.spi:  # the real address may have said that this is SPI, and which chip select
                selects = spi.chip_select if isinstance(spi.chip_select, int) else list(spi.chip_select)
                entry["port"]["spi"] = entry["port"].get("spi", {}) | {"chip_select": selects}
            entry |= {} if board.node is None else {"node": board.node}
    instruments = listed(document.setdefault("instrument", {})) or [{}]
    for entry, keys in zip(instruments, bench.instruments, strict=True):
        if str(entry.get("kind")).strip().lower() == IQ:
            for key in entry.keys() - _OF_A_STREAM:
                del entry[key]
            entry["kind"] = keys.kind
        entry |= {"address": keys.address, "user": keys.user, "port": _on_a_mock(entry.get("port", {}))}
        if keys.loss == 0:
            entry.pop("loss", None)
        if keys.switch:
            entry["switch"] = keys.switch.model_dump(mode="json", exclude={"port"})
    if bench.file.generator:
        document["generator"]["address"] = MOCK
    if table := bench.file.turntable:
        document["turntable"] |= {"address": table.address, "move": table.move, "settle": max(table.settle, 1e-3)}
        document["turntable"].get("port", {}).pop("gpib_address", None)
    document.pop("calibration", None)
    return document


class MockLab:
    """Serves a mock of every board of a bench, and a mock instrument, until it is closed.

    `bench` is the same bench with the mocks' addresses. `via` is how they are reached, for all boards or
    by name: `mock` (in this process), `serial` (a pty; `socket://` on Windows), `socket`, `visa`, `udp`, `http`,
    or the address of an MQTT broker, such as `mqtt://127.0.0.1:1883`. A board on SPI is served on a socket, by
    every way but `mock`.

    Boards that share an address share their mock's. `faults` too holds for all boards, or by name.
    """

    def __init__(
        self,
        bench: Bench,
        via: Via | str | Mapping[str, Via | str] = "mock",
        faults: Faults | Mapping[str, Faults] | None = None,
    ) -> None:
        bench.need_boards()
        self.bench, self._held, self._planted = bench, ExitStack(), list(bench.file.virtual.faults)
        ways = self._by_board(dict.fromkeys(bench.mounts, via) if isinstance(via, str) else via)
        each = self._by_board(dict.fromkeys(bench.mounts, faults) if isinstance(faults, Faults) else faults or {})
        self._drivers = {name: board.driver() for name, board in bench.physical.items()}
        self._devices = {name: mock_device(bench, board) for name, board in bench.physical.items()}
        self._wires: dict[str, Wire] = {}
        self._behind: dict[str, Device] = {}
        sharing = defaultdict(list)
        for name, board in bench.physical.items():
            sharing[name if board.address in (None, MOCK) else canonical(str(board.address))].append(name)
        for names in sharing.values():
            device = self._devices[names[0]] if len(names) == 1 else Bus([self._devices[name] for name in names])
            self._wires |= dict.fromkeys(names, Wire(device))
            self._behind |= dict.fromkeys(names, device)
        for name, chosen in each.items():
            board = bench.physical[name]
            place = board.index + 33 * bench.mounts[bench.scene.arrays[board.index].name].boards.index(board)
            self.inject(name, replace(chosen, seed=chosen.seed * 64 + place))
        with ExitStack() as stack:
            served: dict[str, Mount] = {}
            for names in sharing.values():
                served |= self._served(stack, names, ways.get(names[0], "mock"))
            mounts = {
                name: replace(mount, tiles=tuple(served[t.name] for t in mount.tiles)) if mount.tiles else served[name]
                for name, mount in bench.mounts.items()
            }
            self.bench = self._with_instruments(stack, replace(bench, mounts=mounts), set(ways.values()) <= {"mock"})
            self.bench = replace(self.bench, document=_with_addresses(self.bench), session=None)
            self._forget()
            stack.callback(self._forget)
            self._held = stack.pop_all()

    def _by_board(self, given: Mapping[str, T]) -> dict[str, T]:
        """What is said of a tiled surface holds for each of its tiles."""
        physical = self.bench.physical
        return {
            board.name: value
            for name, value in given.items()
            for board in (physical.get(name) or self.bench.mount(name)).boards
        }

    def _served(self, stack: ExitStack, names: list[str], via: str) -> dict[str, Mount]:
        if not via.startswith("mqtt://"):
            check_option("way to serve a mock", via, Via)
        boards, wire = [self.bench.physical[name] for name in names], self._wires[names[0]]
        if via == "mock":
            return {board.name: replace(board, address=MOCK, wire=wire) for board in boards}
        if boards[0].line.spi:
            address = MOCK_SPI + _serve(stack, wire, "socket")
        else:
            address = _serve(stack, wire, "socket" if via != "visa" and self._drivers[names[0]].tcp_only else via)
        line = replace(boards[0].line, data_bits=8, parity="none", visa_library="@py", boot_s=0)
        line = replace(line, reply_port=None, gpib_address=None)
        return {
            board.name: replace(board, address=address, wire=None, line=replace(line, spi=board.line.spi))
            for board in boards
        }

    @staticmethod
    def _with_turntable(stack: ExitStack, bench: Bench, rooms: list[VirtualBench], in_process: bool) -> Bench:
        if (table := bench.file.turntable) is None:
            return bench
        wire = Wire(device := TurntableDevice(turntable_spec(table)))
        for room in rooms:
            room.turntable_deg = lambda: device.angle_deg
        address = MOCK if in_process else _serve(stack, wire, "socket")
        port = table.port.model_copy(update={"gpib_address": None})
        file = bench.file.model_copy(update={"turntable": table.model_copy(update={"address": address, "port": port})})
        return replace(bench, file=file, turntable_wire=wire)

    def _with_instruments(self, stack: ExitStack, bench: Bench, in_process: bool) -> Bench:
        # Tuning the mocks must not replace the real boards' calibration.
        scratch = Path(stack.enter_context(TemporaryDirectory(prefix="risctl-")), "calibration.json").as_posix()
        generator = bench.file.generator and bench.file.generator.model_copy(update={"address": MOCK})
        bench = replace(bench, file=bench.file.model_copy(update={"calibration": scratch, "generator": generator}))
        mocked = []
        for keys in bench.instruments:
            loss = keys.loss if keys.address == MOCK else 0.0  # a mock lacks the real instrument's cables
            mocked.append(keys.model_copy(update={"user": keys.user or bench.users[0], "address": MOCK, "loss": loss}))
        tables, rooms, wires = [], [], dict[str, Wire]()
        for keys in with_mock_switches(mocked, bench.scene.bs.rf_chains):
            rooms.append(VirtualBench(own := bench.with_instruments([keys]), lambda: self.registers))
            wires |= rooms[-1].wires()
            changes: dict[str, Any] = {
                "port": keys.port.model_copy(update={"visa_library": "@py", "gpib_address": None})
            }
            if not in_process:
                changes["address"] = _serve(stack, wires[wire_name(own, "instrument")], "visa")
            if keys.switch and not in_process:
                address = _serve(stack, wires[wire_name(own, "switch")], "socket")
                changes["switch"] = keys.switch.model_copy(update={"address": address, "port": PortTable()})
            served = keys.model_copy(update=changes)
            if keys.is_stream:
                served = InstrumentTable(kind="power", **served.model_dump(include=_OF_A_STREAM))
            tables.append(served)
        bench = self._with_turntable(stack, bench.with_instruments(tables), rooms, in_process)
        self._rooms, self._instrument_wires = rooms, wires
        return replace(bench, instrument_wire=wires if in_process else None)

    def _forget(self) -> None:
        """Pty names and ports are used again, so what was recorded under them must not outlive a mock."""
        for name, board in self.bench.physical.items():
            state_path("json", record_key(port_of(self.bench, board), self._drivers[name].node)).unlink(missing_ok=True)

    @property
    def registers(self) -> dict[str, bytes]:
        """Each array's active registers, seen from inside its mocks and not over their links."""
        for device in self._devices.values():
            device.poll()
        return self.bench.joined({name: d.registers_of(self._devices[name]) for name, d in self._drivers.items()})

    def inject(self, board: str, faults: Faults) -> None:
        """Replace one board's faults. Requests count from here, and `Faults()` mends everything."""
        for name in self._by_board({board: faults}):
            wire, device = self._wires[name], self._devices[name]
            _check_faults(name, faults, device)
            wire.device = self._behind[name]
            if faults.wrong_board:
                wire.device = NativeDevice("another-board-00000000", len(device.active), "stranger")
            wire.inject(faults, device if isinstance(wire.device, Bus) else None)

    def plant(self, kind: str, **keys: Any) -> None:
        """Add a fault behind a board's registers, which only the air shows. It has the keys of `virtual.faults`."""
        planted = [*self._planted, validate(Fault, {"kind": kind, **keys}, "plant")]
        by_array(planted, self.bench.mounts)
        self._have(planted)

    def repair(self) -> None:
        """Take back all planted faults, those of the bench file too."""
        self._have([])

    def _have(self, planted: list[Fault]) -> None:
        self._planted = planted
        for room in self._rooms:
            room.plant(planted)

    def move(self, user: str, position_m: Sequence[float]) -> None:
        """Put the receiver of a user at another position, while `bench` goes on stating the old one."""
        checked = self.bench.with_user_at(user, position_m).scene.users[self.bench.users.index(user)]
        for room in self._rooms:
            room.move(user, checked.position_m)

    def fail_instrument(self, user: str | None = None, faults: Faults | None = None) -> None:
        """Unplug the instrument at a user, by default the first; or give its link other faults. `Faults()` mends it."""
        bench, faults = self.bench.listening_at(user), faults or Faults(unplug_at=1)
        if (wire := self._instrument_wires.get(wire_name(bench, "instrument"))) is None:
            raise InputError(f"no instrument stands at {user}", "add an [[instrument]] for that user")
        _check_faults("the instrument", faults, wire.device)
        wire.inject(faults)

    def save(self, path: PathLike) -> None:
        """Write a bench file with the mocks' addresses, for other processes."""
        bench = self.bench
        check_output(path, bench.path, replaces=f"text {_HEADING}")
        if any(board.wire is not None for board in bench.physical.values()):
            raise InputError(
                "another process cannot reach a mock in this one",
                'serve the boards via "serial", "socket" or "visa"',
            )
        document = bench.to_dict()
        if not isinstance(document["link"].get("channel", ""), str):
            raise InputError("a bench file cannot hold a channel's arrays", "save the channel, and name its file")
        # The new bench starts from a copy of the calibration, under its own name.
        document.pop("calibration", None)
        if document.get("logbook"):
            del document["logbook"]
        if bench.calibration.arrays:
            copies = {
                name: replace(entry, on_mock=False, serials={}) for name, entry in bench.calibration.arrays.items()
            }
            save_calibration(replace(bench.calibration, arrays=copies), Path(path).with_suffix(".calibration.json"))
        write_file(path, f"{_HEADING}\n{tomlkit.dumps(document)}")

    def close(self) -> None:
        self._held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
