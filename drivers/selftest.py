"""Checks that a board keeps its side of the protocol."""

import base64
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from drivers.errors import DriverError, Mismatch
from drivers.framing.frames import frame
from drivers.protocols.base import Board, Snapshot
from drivers.protocols.native import NativeBoard, Refused

Test = tuple[str, Callable[[], bool]]
WrongBits = Callable[[bytes, bytes], str]
"""Names the bits in which the registers that were found differ from those that were written."""


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    detail: str = ""


def _keeps(write: Callable[[bytes], bytes], pattern: bytes, wrong_bits: WrongBits) -> bool:
    """True if `write` reads the pattern back; otherwise an error names the bits that failed."""
    try:
        found = write(pattern)
    except Mismatch as error:
        if error.found is None or error.found == pattern or len(error.found) != len(pattern):
            raise
        found = error.found
    if found != pattern:
        raise DriverError(wrong_bits(pattern, found))
    return True


def _native_tests(board: NativeBoard, patterns: list[bytes], wrong_bits: WrongBits) -> Iterator[Test]:
    """Only the `patterns` are written, even to the shadow bank, since faulty firmware might activate that."""
    pattern = patterns[0]
    link, size = board.link, board.spec.size

    def identifies() -> bool:
        link.send(b"\n*IDN?\n", 128)
        while board.spec.map_id.encode() not in link.read_until(b"\n"):
            pass
        return True

    def staged(data: bytes) -> bytes:
        active = board.crc("ACT")
        board.stage(data, Snapshot())
        if board.crc("ACT") != active:
            raise DriverError("writing the shadow bank has changed the active one")
        return board.read_bank("SHAD")

    def refuses(body: str) -> bool:
        try:
            board.ask(body, ".*")
        except Refused:
            return True
        return False

    def ignores(junk: bytes) -> bool:
        board.stage(pattern, Snapshot())
        link.send(junk)
        return board.crc("SHAD") == zlib.crc32(pattern)

    def copies() -> bool:
        board.stage(patterns[-1] if board.read() == pattern else pattern, Snapshot())
        board.ask("MEM:COPY")
        return board.crc("SHAD") == board.crc("ACT")

    def swaps_once() -> bool:
        old, new = board.crc("ACT"), zlib.crc32(pattern)
        board.stage(pattern, Snapshot())
        return (
            board.activate(new)
            and board.activate(new)
            and (old == new or board.crc("SHAD") == old)
            and board.activate(old)
        )

    yield "answers *IDN?", partial(link.retry, identifies)
    for number, data in enumerate(patterns, 1):
        yield f"shadow bank keeps test pattern {number}", partial(_keeps, staged, data, wrong_bits)
    yield "refuses an unknown command", partial(refuses, "NO:SUCH")
    yield "refuses a write past the end", partial(refuses, f"MEM:WRIT {size},AA==")
    yield (
        "refuses a commit with a wrong checksum",
        lambda: refuses(f"MEM:COMM {board.crc('ACT') ^ 0x5A5A5A5A:08X}"),
    )
    # The junk would write a word of another valid pattern, so that a board which obeys it shows that safely.
    other = next((data for data in patterns if data != pattern), pattern)
    at = next((n for n in range(size) if other[n] != pattern[n]), 0) // board.spec.word_bytes * board.spec.word_bytes
    write = f"MEM:WRIT {at},{base64.b64encode(other[at : at + board.spec.word_bytes]).decode()}"
    yield "ignores a damaged request", partial(ignores, frame(1, write).replace(b"@0001", b"@0003"))
    yield "recovers from half a request", partial(ignores, f"@0001 {write}".encode())
    yield (
        "recovers from an endless line",
        partial(ignores, b"@0001 " + b"A" * (2 * board.block + 100) + b"\n"),
    )
    yield "copies the active bank", copies
    yield "a commit swaps the banks, once", swaps_once


def run_checks(board: Board, patterns: list[bytes], wrong_bits: WrongBits) -> Iterator[Check]:
    """`patterns` are valid images of the board's map that toggle its bits. The caller restores the board."""

    def activated(pattern: bytes) -> bytes:
        board.stage(pattern, Snapshot())
        board.commit(pattern, Snapshot())
        return board.read()

    def drives_its_cells() -> bool:
        board.enable()
        board.check_outputs()
        return True

    tests = list(_native_tests(board, patterns, wrong_bits)) if isinstance(board, NativeBoard) else []
    for number, pattern in enumerate(patterns, 1):
        tests.append((f"activates test pattern {number}", partial(_keeps, activated, pattern, wrong_bits)))
    if type(board).check_outputs is not Board.check_outputs:
        tests.append(("does not report its outputs as off", drives_its_cells))
    for title, test in tests:
        try:
            yield Check(title, test())
        except DriverError as error:
            yield Check(title, False, str(error))
