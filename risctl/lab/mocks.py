"""Mock boards and a mock instrument for a whole bench."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, Self, TypeAlias

import tomlkit

from drivers.mock.native import NativeDevice
from drivers.mock.servers import serve
from drivers.mock.wire import Faults as Faults
from drivers.mock.wire import Wire
from drivers.storage import state_path
from risctl.errors import InputError, check_choice
from risctl.files.bench import MOCK, Bench, Mount
from risctl.files.calibration import Calibration
from risctl.lab.stations import board_of, mock_wire, port_of
from risctl.lab.virtual import VirtualBench
from risctl.parsing.text import PathLike, check_output, write_file

Via: TypeAlias = Literal["mock", "serial", "socket", "visa"]
_VIAS = ("mock", "serial", "socket", "visa")
_ON_A_MOCK: dict[str, Any] = {"data_bits": 8, "parity": "none", "visa_library": "@py"}
"""A pty refuses parity, and a vendor's VISA need not be installed."""


def _check_faults(name: str, faults: Faults, wire: Wire) -> None:
    if not all(0 <= chance <= 1 for chance in (faults.corrupt, faults.lose, faults.double, faults.late)):
        raise InputError(f"{name}: a chance of a fault lies outside 0 to 1", "write 0.05 for one exchange in twenty")
    if any(step is not None and step < 1 for step in (faults.reset_at, faults.unplug_at, faults.baud)):
        raise InputError(f"{name}: reset_at, unplug_at or baud is below 1", "requests are counted from 1")
    bits = 8 * len(wire.device.active)
    if faults.stuck_level not in (0, 1) or not 0 <= (faults.stuck_bit or 0) < bits:
        raise InputError(
            f"{name} has no such stuck bit", f"give stuck_bit from 0 to {bits - 1}, and stuck_level 0 or 1"
        )


def _with_addresses(bench: Bench) -> dict[str, Any]:
    """The bench's tables, with the mocks' addresses in place of the real ones."""
    document = bench.to_dict()
    for mount in bench.mounts.values():
        table = document["surface"][mount.surface_index] if mount.index else document["bs"]
        table |= {"address": mount.address, "port": table.get("port", {}) | _ON_A_MOCK}
    instrument = document.setdefault("instrument", {})
    instrument |= {"address": bench.instrument.address, "user": bench.instrument.user}
    instrument["port"] = instrument.get("port", {}) | _ON_A_MOCK
    document.pop("calibration", None)
    return document


class MockLab:
    """Serves a mock of every board of a bench, and a mock instrument, until it is closed.

    `bench` is the same bench with the mocks' addresses. `via` is how they are reached, for all boards or
    by name: `mock` (in this process), `serial` (a pty; `socket://` on Windows), `socket` or `visa`.
    `faults` too holds for all boards, or by name.
    """

    def __init__(
        self,
        bench: Bench,
        via: Via | Mapping[str, Via] = "mock",
        faults: Faults | Mapping[str, Faults] | None = None,
    ) -> None:
        bench.need_boards()
        ways = dict.fromkeys(bench.mounts, via) if isinstance(via, str) else via
        each = dict.fromkeys(bench.mounts, faults) if isinstance(faults, Faults) else faults or {}
        for name in (*ways, *each):
            bench.mount(name)
        self.bench, self._held = bench, ExitStack()
        self._wires = {name: mock_wire(bench, mount) for name, mount in bench.mounts.items()}
        self._drivers = {name: board_of(mount) for name, mount in bench.mounts.items()}
        self._devices = {name: wire.device for name, wire in self._wires.items()}
        for name, chosen in each.items():
            self.inject(name, replace(chosen, seed=chosen.seed * 64 + bench.mounts[name].index))
        with ExitStack() as stack:
            mounts = {name: self._served(stack, name, ways.get(name, "mock")) for name in bench.mounts}
            self.bench = self._with_instrument(stack, replace(bench, mounts=mounts), set(ways.values()) <= {"mock"})
            self.bench = replace(self.bench, document=_with_addresses(self.bench), session=None)
            self._forget()
            stack.callback(self._forget)
            self._held = stack.pop_all()

    def _served(self, stack: ExitStack, name: str, via: Via) -> Mount:
        check_choice("way to serve a mock", via, _VIAS)
        mount, wire = self.bench.mounts[name], self._wires[name]
        if via == "mock":
            return replace(mount, address=MOCK, wire=wire)
        server = serve(wire, "socket" if via == "serial" and self._drivers[name].tcp_only else via)
        stack.callback(server.close)
        return replace(mount, address=server.address, wire=None, line=replace(mount.line, **_ON_A_MOCK))

    def _with_instrument(self, stack: ExitStack, bench: Bench, in_process: bool) -> Bench:
        table = bench.instrument.model_copy(update={"user": bench.instrument.user or bench.users[0], "address": MOCK})
        # Tuning the mocks must not replace the real boards' calibration.
        scratch = Path(stack.enter_context(TemporaryDirectory(prefix="risctl-")), "calibration.json").as_posix()
        bench = replace(bench, file=bench.file.model_copy(update={"instrument": table, "calibration": scratch}))
        device = VirtualBench(bench, lambda: self.registers).device()
        if in_process:
            return replace(bench, instrument_wire=Wire(device))
        server = serve(Wire(device), "visa")
        stack.callback(server.close)
        table = table.model_copy(
            update={"address": server.address, "port": table.port.model_copy(update={"visa_library": "@py"})}
        )
        return replace(bench, file=bench.file.model_copy(update={"instrument": table}), instrument_wire=None)

    def _forget(self) -> None:
        """Pty names and ports are used again, so what was recorded under them must not outlive a mock."""
        for mount in self.bench.mounts.values():
            state_path("json", port_of(self.bench, mount)).unlink(missing_ok=True)

    @property
    def registers(self) -> dict[str, bytes]:
        """Each mock's active registers, seen from inside and not over its link."""
        return {name: driver.registers_of(self._devices[name]) for name, driver in self._drivers.items()}

    def inject(self, board: str, faults: Faults) -> None:
        """Replace one board's faults. Requests count from here, and `Faults()` mends everything."""
        wire = self._wires[self.bench.mount(board).name]
        _check_faults(board, faults, wire)
        wire.device = self._devices[board]
        if faults.wrong_board:
            wire.device = NativeDevice("another-board-00000000", len(wire.device.active), "stranger")
        wire.inject(faults)

    def save(self, path: PathLike) -> None:
        """Write a bench file with the mocks' addresses, for other processes."""
        bench = self.bench
        check_output(path, bench.path)
        if any(mount.wire is not None for mount in bench.mounts.values()):
            raise InputError(
                "another process cannot reach a mock in this one",
                'serve the boards via "serial", "socket" or "visa"',
            )
        document = bench.to_dict()
        if not isinstance(document["link"].get("channel", ""), str):
            raise InputError("a bench file cannot hold a channel's arrays", "save the channel, and name its file")
        # The new bench starts from a copy of the calibration, under its own name.
        document.pop("calibration", None)
        if bench.calibration.arrays:
            copies = {name: replace(entry, on_mock=False) for name, entry in bench.calibration.arrays.items()}
            Calibration(copies).save(Path(path).with_suffix(".calibration.json"))
        write_file(path, "# Written by `risctl mock`; valid while it runs.\n" + tomlkit.dumps(document))

    def close(self) -> None:
        self._held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
