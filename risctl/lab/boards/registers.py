"""Push, read, verify and test a bench's boards."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from drivers import transaction
from drivers.errors import OutputsOff
from drivers.links.serial_port import serial_ports
from drivers.selftest import Check, run_checks
from drivers.session import combined
from drivers.signals import deferred_signals
from drivers.transaction import Outcome
from risctl.bench.model import Bench
from risctl.bench.mounts import Mount
from risctl.display import Shown, Summary, some, table
from risctl.errors import LOG, InputError
from risctl.files.codebook import Entry
from risctl.files.image import Image
from risctl.lab.boards.opening import connected, explained, port_of
from risctl.lab.boards.restoring import borrowed
from risctl.maps.layout import Layout
from risctl.parsing.text import PathLike
from risctl.planning.compile import compile_image
from risctl.planning.limits import check_image, need_limits
from risctl.planning.results import Compiled
from sim.model.hardware import Rounding
from sim.rates import ObjectiveName

_SHOWN = 20


class Outcomes(Shown, dict[str, Outcome]):
    """Where a push left each board, by its name."""

    def _brief(self) -> str:
        return some(f"{name} {outcome.state}" for name, outcome in self.items())

    def tables(self) -> list[Summary]:
        return [table("Boards", ["board", "state", "detail"], ([n, o.state, o.detail] for n, o in self.items()))]


@dataclass(frozen=True, repr=False)
class Verification(Shown):
    """`differences` names each field that differs, by board; `unverified` lists boards that cannot be read.

    `outputs_off` has the reason of each board, or tile, that says that it does not drive its cells.
    """

    differences: dict[str, list[str]]
    unverified: list[str]
    outputs_off: dict[str, str]

    def _brief(self) -> str:
        wrong = dict.fromkeys([*(name for name, lines in self.differences.items() if lines), *self.outputs_off])
        return "every board matches" if self.ok else f"differing: {some(wrong)}; unverified: {some(self.unverified)}"

    def tables(self) -> list[Summary]:
        rows = [[name, "unverified", "it has no read-back, so nothing was compared"] for name in self.unverified]
        rows += [[name, "OFF", reason] for name, reason in self.outputs_off.items()]
        for name, lines in self.differences.items():
            shown, rest = lines[:_SHOWN], lines[_SHOWN:]
            if rest:
                fields = dict.fromkeys(line.split("[")[0] for line in rest)
                shown.append(f"and {len(rest)} more, in {', '.join(fields)}")
            if lines:
                rows.append([name, "DIFFERS", "\n".join(shown)])
            elif not any(board.split("[")[0] == name for board in self.outputs_off):
                rows.append([name, "match", "every register was read"])
        return [table("Boards", ["board", "result", "detail"], rows)]

    @property
    def ok(self) -> bool:
        """Whether every board was read, matches, and does not say that its outputs are off."""
        return not (self.unverified or self.outputs_off or any(self.differences.values()))


@dataclass(frozen=True, eq=False, repr=False)
class Applied(Compiled):
    outcomes: Outcomes

    def tables(self) -> list[Summary]:
        return super().tables() + self.outcomes.tables()


def _selected(bench: Bench, image: Image | Entry, boards: Sequence[str] | None) -> tuple[Bench, Image]:
    """The bench and the image with only the named boards, or with only a codebook entry's."""
    if isinstance(image, Entry):
        name = bench.mount(image.surface or None, surfaces_only=True).name
        image, boards = Image({name: image.board}), boards or [name]
    if not isinstance(image, Image):
        raise InputError(f"a {type(image).__name__} is no image", "give an Image, or one of a codebook's `entries`")
    if not boards:
        return bench, image
    mounts = {mount.name: mount for mount in map(bench.mount, boards)}
    return replace(bench, mounts=mounts), replace(
        image, boards={name: b for name, b in image.boards.items() if name in mounts}
    )


def push(
    bench: Bench,
    image: Image | Entry,
    dry_run: bool = False,
    boards: Sequence[str] | None = None,
    *,
    ignore_limits: bool = False,
    ignore_frequency: bool = False,
) -> Outcomes:
    """Write, check and activate an image on all boards, or on those named.

    If it returns, every board that can be read has been verified. If it raises `PushFailed` or
    `Interrupted`, their `outcomes` say where each board was left; any other error comes before the first
    write. A `dry_run` checks the image, the ports and the boards' identities, and writes nothing. An image
    that breaks a user's `limit` raises `LimitNotMet`, unless you `ignore_limits`. One that was made for another
    frequency is refused, unless you `ignore_frequency`.
    """
    bench.need_calibration_file()
    part, image = _selected(bench, image, boards)
    registers = image.for_bench(part)
    for name, data in registers.items():
        bench.mounts[name].layout.check_writable(data, image.where(name))
        # A board's power-on state may be no valid code, and can still be put back byte for byte.
        if any(data) or bench.mounts[name].layout.map.protocol in ("text", "binary"):
            image.unpacked(bench, name)
    check_image(bench, image, ignore_limits, ignore_frequency)
    if dry_run:
        with connected(part) as session:
            return Outcomes(transaction.inspect(session))
    return push_checked(bench, image)


def push_checked(bench: Bench, image: Image, quick: bool = False) -> Outcomes:
    """Push an image, for some or all boards, that is known to suit them."""
    with ExitStack() as until_closed, connected(bench, image.boards, connect=False) as session, explained(bench, image):
        stop = until_closed.enter_context(deferred_signals())
        images, is_last_use = bench.split(image.registers), bench.open_session is None
        outcomes = transaction.push(session, images, quick=quick, stop=stop, is_last_use=is_last_use)
    if stop.requested:
        raise transaction.Interrupted(outcomes)
    return Outcomes(outcomes)


def _reads_back(mount: Mount) -> bool:
    return all(board.driver().reads_back for board in mount.boards)


def _readable(bench: Bench) -> list[str]:
    return [name for name, mount in bench.mounts.items() if _reads_back(mount)]


def read(bench: Bench) -> Image:
    """The active registers of every board that has a read-back."""
    with connected(bench, _readable(bench)) as session:
        registers = bench.joined(session.read())
    if not registers:
        raise InputError(f"{bench.path}: none of its boards has a read-back", "keep the image that you pushed")
    for name in (name for name in bench.mounts if name not in registers):
        LOG.warning("%s has no read-back, and is left out", name)
    return Image.of(bench, registers)


def verify(bench: Bench, image: Image | Entry, boards: Sequence[str] | None = None) -> Verification:
    """Read all of the active registers, and compare them with an image. Ask the boards whether their outputs are on."""
    bench, image = _selected(bench, image, boards)
    expected = image.for_bench(bench)
    with connected(bench, _readable(bench)) as session:
        found = bench.joined(session.read())
        off = transaction.outputs_off(session, [board.name for name in found for board in bench.mounts[name].boards])
    if failures := {name: error for name, error in off.items() if not isinstance(error, OutputsOff)}:
        raise combined(failures)
    differences = {name: bench.mounts[name].layout.differences(expected[name], data) for name, data in found.items()}
    reasons = {name: f"{error}; {error.hint}" for name, error in off.items()}
    return Verification(differences, [name for name in expected if name not in found], reasons)


def apply(
    bench: Bench,
    objective: ObjectiveName | None = None,
    rounding: Rounding = "aware",
    allow_clipping: bool = False,
    output: PathLike | None = None,
) -> Applied:
    """Design, compile, push and verify. The image is saved to `output` before any board is touched."""

    for board in bench.physical.values():
        port_of(bench, board)
    bench.check_output(output)
    compiled = compile_image(bench, None, objective, rounding, allow_clipping)
    hint = "raise the limit to that level, lower link.power, or move the user"
    need_limits(compiled.limits, f"the best codes found for {bench.path}", hint)
    image = compiled.image
    if output is not None:
        image.save(output)
        image = replace(image, path=Path(output))
    return Applied(**vars(replace(compiled, image=image)), outcomes=push(bench, image, ignore_limits=True))


def _test_patterns(layout: Layout) -> list[bytes]:
    """Valid images that between them set and clear every bit that a code can."""
    columns = []
    for placed in layout.controls:
        raw, chosen, seen = placed.field.raw, [], 0
        levels = raw << placed.field.spec.bits | ~raw & (1 << placed.field.spec.bits) - 1
        while (gain := np.bitwise_count(levels & ~seen)).any():
            chosen.append(int(gain.argmax()))
            seen |= int(levels[chosen[-1]])
        columns.append((np.array(chosen), np.arange(len(placed.position))))
    count = max(len(chosen) for chosen, _ in columns)
    return [
        layout.pack(tuple(chosen[(slots + turn) % len(chosen)] for chosen, slots in columns)) for turn in range(count)
    ]


def selftest(bench: Bench, board: str | None = None) -> dict[str, list[Check]]:
    """Check the firmware and registers of one board, or of all. It activates test patterns, then restores the state."""
    mounts = bench.mounts.values() if board is None else [bench.mount(board)]
    for mount in (mount for mount in mounts if not _reads_back(mount)):
        raise InputError(
            f"{mount.name} has no read-back, so it could be neither checked nor restored",
            "test other boards with --board",
        )
    bench.need_free_codes("the self-test", [mount.name for mount in mounts])
    checks: dict[str, list[Check]] = {board.name: [] for mount in mounts for board in mount.boards}
    with borrowed(bench, [mount.name for mount in mounts]) as boards:
        for mount in map(bench.physical.__getitem__, checks):
            patterns = _test_patterns(layout := mount.layout.written or mount.layout)
            boards.shown[mount.name] = patterns[-1]
            for check in run_checks(boards.session.connections[mount.name].board, patterns, layout.wrong_bits):
                checks[mount.name].append(check)
                boards.wait(0)
    return checks


def list_ports(visa: bool = False) -> dict[str, str]:
    """Serial ports with their descriptions. With `visa`, VISA resources too: that broadcasts on the network."""

    ports = dict(serial_ports())
    if visa:
        from drivers.links.visa import visa_resources

        ports |= dict.fromkeys(visa_resources(), "VISA resource")
    return ports
