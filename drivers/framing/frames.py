"""The lines of the risctl protocol: `@TTTT BODY*CCCCCCCC`, a tag and the CRC-32 of all before the star."""

import re
import zlib

VERSION = 1
DAMAGED = 0
"""The tag of a board's complaint about a damaged request."""
_FRAME = re.compile(rb"(@([0-9A-F]{4}) ([\x20-\x3f\x41-\x7e]*))\*([0-9A-F]{8})\r?\Z")


def frame(tag: int, body: str) -> bytes:
    head = f"@{tag:04X} {body}".encode("ascii")
    return head + b"*%08X\n" % zlib.crc32(head)


def unframe(line: bytes) -> tuple[int, str] | None:
    """The tag and body of a line without its LF, skipping whatever precedes the last @; None if damaged."""
    match = _FRAME.match(line, max(line.rfind(b"@"), 0))
    if match is None or zlib.crc32(match[1]) != int(match[4], 16):
        return None
    return int(match[2], 16), match[3].decode("ascii")
