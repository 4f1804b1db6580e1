"""A map as a Markdown page, with all that the author of a board's firmware or FPGA needs."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from drivers.framing.dialect import Dialect
from drivers.framing.pieces import Value
from drivers.framing.templates import Template
from drivers.protocols.described import DescribedBoard
from risctl.maps.info import COLUMNS, MapInfo, summary
from risctl.maps.layout import Layout, Placed
from sim.basics import Array

_SLOT_NAMES = {"element": "Cells", "delay": "Delay lines", "column": "Columns", "row": "Rows", "board": "The board"}


def _text(value: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&#!~$])", r"\\\1", " ".join(value.split()))


def _code(value: str) -> str:
    """Literal text in a table's cell, with line ends and the like spelt as in C."""
    spelt = value.encode("unicode_escape").decode().replace("|", "\\|")
    fence = "`" * (1 + max(map(len, re.findall("`+", spelt)), default=0))
    return f"{fence} {spelt} {fence}" if len(fence) > 1 else f"`{spelt}`"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _example(dialect: Dialect, template: Template | None, values: dict[str, Value]) -> str:
    if template is None or "bytes" in template.names:
        return ""
    transfers = template.transfers(dialect.with_common(values, 0))
    return ", ".join(_code(one.hex(" ").upper() if dialect.binary else one.decode("latin-1")[:80]) for one in transfers)


def _command_rows(dialect: Dialect, image: bytes) -> Iterator[list[str]]:
    """In the order of a push. A command for slots has its last slot as the example."""

    def row(purpose: str, request: Template, reply: Template | str | None, values: dict[str, Value]) -> list[str]:
        answer = _code(reply.text) if isinstance(reply, Template) else reply or "nothing"
        return [_text(purpose), _code(request.text), answer, _example(dialect, request, values)]

    for part in dialect.parts:
        prefix, chip = f"{part.name}: " if part.name else "", dict[str, Value](part.chips[-1])
        yield from (row(f"{prefix}wake", order, None, chip) for order in part.wake)
        yield from (row(f"{prefix}mute", order, None, chip) for order in part.mute)
        if part.identify:
            any_line = f"a line with {_code(part.identity)} in it" if part.identity else "any line"
            yield row(f"{prefix}identify", part.identify, part.identity_frame or any_line, chip)
        yield from (row(f"{prefix}set up", order, dialect.ack, chip) for order in part.setup)
        for command in part.commands:
            what = command.field_name or ("a register" if command.group else "the registers")
            values = command.values(image, command.slots[-1], command.unit)
            yield row(f"{prefix}write {what}", command.write, dialect.ack, values)
            if command.read:
                yield row(f"{prefix}read {what}", command.read, command.reply, values)
        yield from (row(f"{prefix}latch", order, dialect.ack, chip) for order in part.latch)
        for status in part.status:
            bits = "the code" if status.mask < 0 else f"the code's bits 0x{status.mask:X}"
            good = f"{_code(status.reply.text)}, with {bits} at 0x{status.good:X} while the outputs are on"
            yield row(f"{prefix}ask for the status", status.read, good, chip)


def _commands(info: MapInfo) -> Iterator[str]:
    board, line = info.board, info.line
    if line.spi:
        order = "least" if line.spi.lsb_first else "most"
        yield f"SPI mode {line.spi.mode} at {line.spi.speed_hz / 1e6:g} MHz, {order} significant bit first."
    else:
        yield f"On a serial port: {line.baud} baud, {line.data_bits}{line.parity[0].upper()}{line.stop_bits:g}."
    if not isinstance(board, DescribedBoard):
        yield f'The board speaks the protocol {_code(info.protocol)}: see "Protocol and firmware" in risctl\'s manual.'
        return
    dialect = board.dialect
    if dialect.binary:
        yield "Bytes are given in hexadecimal, and a number in braces is one byte unless it names its size."
    else:
        ends = (
            _code(end.decode()) if end else "nothing" for end in (dialect.write_terminator, dialect.read_terminator)
        )
        yield "A command ends in {}, and a reply in {}. A number in braces is decimal unless it names a format.".format(
            *ends
        )
    yield _table(["to", "the host sends", "the board answers", "example"], _command_rows(dialect, info.layout.power_on))
    notes = [f"A reply is due within {line.timeout_s:g} s. Any command may be sent again, and must then do no harm."]
    notes += [f"A command that is refused is answered with {_code(dialect.nak.text)}."] if dialect.nak else []
    notes += ["Each command is first sent back as it came."] if dialect.echo else []
    notes += (
        [f"Each reply is followed by a prompt that ends in {_code(dialect.prompt.decode())}."] if dialect.prompt else []
    )
    notes += ["What is written takes effect at the latch."] if dialect.latch else []
    notes += ["A push may leave out what is unchanged, so every register must keep its value."] * dialect.reads_back
    yield " ".join(notes)


def _place(layout: Layout, stream: Array) -> str:
    """A slot's bits as register[first:last], from the top bit of its code down."""
    registers = layout.registers
    words, bits = layout.word_and_bit(stream[::-1])
    parts = []
    for word, run in itertools.groupby(zip(words.tolist(), bits.tolist(), strict=True), lambda place: place[0]):
        first, *rest = (bit for _, bit in run)
        parts.append(f"`0x{word + registers.origin:04X}[{first}{f':{rest[-1]}' if rest else ''}]`")
    return " ".join(parts)


def _entries(info: MapInfo, placed: Placed) -> list[str]:
    """For each slot of a field, row by row: what its own command calls it, or else where its bits lie."""
    commands = info.board.dialect.commands if isinstance(info.board, DescribedBoard) else []
    for command in (command for command in commands if command.field_name == placed.field.name):
        places = sorted((slot.place for slot in command.slots), key=lambda place: (place["row"], place["col"]))
        names = [name for name in dict.fromkeys(["select", *command.write.names]) if name in places[0]]
        return [", ".join(f"{name} {place[name]}" for name in names) for place in places]
    return [_place(info.layout, stream) for stream in placed.stream]


def _addresses(info: MapInfo) -> Iterator[str]:
    """A table for each kind of slot, with a row for each slot and a column for each field."""
    yield (
        "Rows and columns count from 0, from the top left as seen from the front. "
        "Each entry is a register and its bits, from the top bit of the code down; or, where a field has a "
        "command of its own, the numbers in that."
    )
    groups: dict[tuple[str, tuple[int, int]], list[Placed]] = defaultdict(list)
    for placed in info.layout.placed:
        groups[_SLOT_NAMES[placed.field.per] if placed.field.sides else "Constants", placed.shape].append(placed)
    for (title, shape), fields in groups.items():
        names = [_text(placed.field.name) + " (inverted)" * placed.field.spec.invert for placed in fields]
        entries = enumerate(zip(*(_entries(info, placed) for placed in fields), strict=True))
        rows = ([*map(str, divmod(slot, shape[1])), *places] for slot, places in entries)
        yield f"### {title}"
        yield _table(["row", "column", *names], rows)


def markdown(info: MapInfo) -> str:
    blocks = [f"# {_text(info.name)}", _text(info.description), f"Map id `{info.map_id}`. {summary(info.layout)}"]
    blocks += [info.gap_note, "## Fields", _table(COLUMNS, ([*map(_text, row.values())] for row in info.fields))]
    blocks += ["## Commands", *_commands(info), "## Addresses", *_addresses(info)]
    return "\n\n".join(filter(None, blocks)) + "\n"
