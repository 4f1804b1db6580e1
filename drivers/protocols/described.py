"""The drivers for firmware that cannot be changed: a text or binary protocol that the map describes."""

import re
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache, partial

from drivers.errors import BadReply, ConfigError, DriverError, NoReply, OffMap, OutputsOff
from drivers.framing.command import Content
from drivers.framing.dialect import BINARY_OPTIONS, TEXT_OPTIONS, Dialect
from drivers.framing.parts import Part, Place, Status, chip_of
from drivers.framing.spec import BoardSpec
from drivers.framing.templates import Template
from drivers.links.link import ATTEMPTS, Link
from drivers.mock.described import DescribedDevice
from drivers.mock.device import Device
from drivers.protocols.base import Snapshot, not_kept
from drivers.protocols.exchanges import Exchanges, Values
from drivers.protocols.replies import ANY_LINE


class DescribedBoard(Exchanges):
    """A push writes the slots that change, and reads each back once.

    That is proof on a clean line: a write that went astray leaves its own slot unchanged. At any sign of noise, all
    slots are read until two passes agree. Slots are known here by their number among those of all commands.
    """

    one_read_confirms = True

    def __init__(self, spec: BoardSpec, link: Link) -> None:
        super().__init__(spec, link)
        commands = self.dialect.commands
        self.fills_gaps = any(command.is_whole_frame for command in commands)
        self._slots = [(command, slot) for command in commands for slot in command.slots]
        self._contents = lru_cache(8)(lambda data: [command.content(data, slot) for command, slot in self._slots])
        self._slots_by_chip: dict[object, list[int]] = defaultdict(list)
        for number, (_, slot) in enumerate(self._slots):
            self._slots_by_chip[chip_of(slot.place)].append(number)
        self._set_up_at, self._turn = -1, 0
        self._seen: bytes | None = None
        """What the board was last seen to hold, unless it has been written since."""
        self._seen_by_push = False
        if spec.serial is not None and not any(part.identify for part in self.dialect.parts):
            hint = "add that to the map, or remove `serial`"
            raise ConfigError("`serial` cannot be checked without protocol.identify", hint)

    @property
    def assurance(self) -> str:
        if self.reads_back or self.dialect.ack:
            return super().assurance
        return "NOT verified: the board has no read-back and no acknowledgement; the commands were only sent"

    def mock(self) -> Device:
        dialect = Dialect(self.spec, self.binary)
        return DescribedDevice(dialect, self.spec.size, self.spec.serial or "mock", self.spec.node)

    def _orders(self, data: bytes) -> list[tuple[Template, Values]]:
        """The requests of a whole push, each with its values."""
        writes = [(command.write, command.values(data, slot, command.unit)) for command, slot in self._slots]
        return [*self.dialect.setup, *writes, *self.dialect.latch]

    def preview(self, data: bytes) -> list[bytes]:
        return [
            request.fill(self.dialect.with_common(values, number % 256)) + self._terminator(request)
            for number, (request, values) in enumerate(self._orders(data))
        ]

    def _set_up(self) -> None:
        for order, chip in self.dialect.setup:
            self._order(order, chip)
        self._set_up_at = self.link.openings

    def _keeps_set_up(self, follows_push: bool) -> bool:
        return self._set_up_at == self.link.openings

    @property
    def _has_latch(self) -> bool:
        return bool(self.dialect.latch)

    def _latch(self) -> None:
        for order, chip in self.dialect.latch:
            self._order(order, chip, self.dialect.settle_s)

    def _changed(self, data: bytes, held: bytes | None) -> Sequence[int]:
        """The slots to send to a board that holds `held`; all of them if that is not known."""
        if held is None:
            return range(len(self._slots))
        pairs = enumerate(zip(self._contents(held), self._contents(data), strict=True))
        return [n for n, (old, new) in pairs if old != new or (self.fills_gaps and self._slots[n][0].is_whole_frame)]

    def write_once(self, data: bytes) -> None:
        self._write(data, self._changed(data, None))

    def _write(self, data: bytes, numbers: Sequence[int]) -> None:
        """Each command has its own retries."""
        has_latch, polls = self._has_latch, self._polls
        settle_s = 0 if has_latch else self.dialect.settle_s
        for number in numbers:
            command, slot = self._slots[number]
            self._order(command.write, command.values(data, slot, command.unit), settle_s)
            if polls and not has_latch:
                self._await(number, data)
        self._latch()
        if polls and self.dialect.latch and numbers:
            self._await(numbers[-1], data)

    def _await(self, number: int, data: bytes) -> None:
        command, slot = self._slots[number]
        assert command.read and command.reply
        deadline = time.monotonic() + self.dialect.settle_s
        while (left_s := deadline - time.monotonic()) > 0:
            found = self._retry(partial(self._match, command.read, slot.place, command.reply, left_s))[0]
            if command.parse(slot, found, command.reply_unit) == self._contents(data)[number]:
                return
            time.sleep(min(0.05, left_s))

    def _driven_by(self, data: bytes, held: bytes | None) -> bool:
        """Whether the changes from `held` alone drive all cells, which may have been powered after the controller.

        A controller that passes each cell's command on answers from its own copy, so only registers can show that.
        """
        are_registers = self.spec.spi or all(command.field_name is None for command in self.dialect.commands)
        return bool(are_registers) and (self._has_latch or held != data)

    def commit(self, data: bytes, before: Snapshot) -> None:
        """A second try sets up again, and sends only what the first got wrong."""
        dialect = self.dialect
        if dialect.presets and data not in dialect.presets.values():
            raise DriverError("those registers are none of its presets", "push one of the map's presets")
        held, self._seen = self._seen if self._seen and self._seen == before.data else None, None
        follows_push = held is not None and self._seen_by_push
        if not (follows_push or self._driven_by(data, held)):
            held = None
        for attempt in range(ATTEMPTS):
            if dialect.setup and (attempt or not self._keeps_set_up(follows_push)):
                self._set_up()
                held = None  # a set-up may clear the registers
            self._write(data, written := self._changed(data, held))
            if not self.reads_back:
                return
            # A latch also activates what anybody else has left unlatched, which no earlier read could show.
            in_doubt = self._changed(data, None) if self._has_latch and not follows_push else written
            is_proven = not (attempt or self._is_noisy) and self._reads_as(data, in_doubt) and not self._is_noisy
            if not is_proven:
                self._is_noisy = True
                held = self._agreed_read(None)
            if is_proven or self._contents(held) == self._contents(data):
                self._seen, self._seen_by_push, self._is_noisy = data, True, False
                return
        raise not_kept(held)

    def _content(self, number: int, expected: Content | None) -> Content:
        command, slot = self._slots[number]
        assert command.read and command.reply
        values = {**slot.place, "length": slot.place["count"]} if command.group is None else slot.place
        parse = partial(command.parse, slot, unit=command.reply_unit)
        return self._agreed(command.read, command.reply, values, parse, expected)

    def _witnesses(self, data: bytes, just_read: Collection[int]) -> Iterable[int]:
        """Two slots of each chip that would show a reset, if possible among those that were not just read.

        One holds neither zeros nor its power-on code, and the other holds something else than the first, in case the
        registers start with an unknown value. They take turns, so that in a long run every slot is seen again.
        """
        contents, zeros = self._contents(data), self._contents(bytes(self.spec.size))
        power_on, self._turn = self._contents(self.spec.power_on or bytes(self.spec.size)), self._turn + 1
        for numbers in self._slots_by_chip.values() if len(self._slots) > 1 or not just_read else ():
            start = self._turn % len(numbers)
            in_turn = sorted(numbers[start:] + numbers[:start], key=just_read.__contains__)
            first = next((n for n in in_turn if contents[n] not in (zeros[n], power_on[n])), in_turn[0])
            yield from [n for n in in_turn if contents[n] != contents[first]][:1]
            yield first

    def _reads_as(self, data: bytes, numbers: Sequence[int]) -> bool:
        """Whether these slots hold what `data` has, and no reset has struck the others, or these after their read."""
        contents = self._contents(data)
        try:
            return all(
                self._content(n, contents[n]) == contents[n] for n in (*numbers, *self._witnesses(data, {*numbers}))
            )
        except OffMap:
            return False

    def still_holds(self, data: bytes, whole: bool = False) -> bool:
        if self._reads_as(data, self._changed(data, None) if whole else ()):
            return True
        self._seen = None
        return super().still_holds(data)

    def snapshot(self, remembered: bytes | None) -> Snapshot:
        self._seen, self._seen_by_push = None, False
        found = super().snapshot(remembered)
        self._seen = found.data if self.reads_back else None
        return found

    def _agreed_read(self, expected: bytes | None) -> bytes:
        """On a clean line one pass is enough, since each slot of it is as expected or has been read twice."""
        data = self._read(expected)
        return data if data is not None and not self._is_noisy else super()._agreed_read(data)

    def _read(self, last: bytes | None) -> bytes | None:
        """Set-up commands may change the cells, so a reader sends them only to a board that does not answer without."""
        try:
            return self._read_slots(last)
        except (NoReply, BadReply):
            if not self.dialect.setup or self._set_up_at == self.link.openings:
                raise
        self.recover()
        self._set_up()
        return self._read_slots(last)

    def _read_slots(self, last: bytes | None) -> bytes | None:
        """None if a reset came half-way, which would go unseen where all later slots are 0."""
        data = bytearray(self.spec.size)
        for number, (command, slot) in enumerate(self._slots):
            command.store(data, slot, self._content(number, self._contents(last)[number] if last else None))
        return bytes(data) if len(self._slots) == 1 or self._reads_as(bytes(data), ()) else None

    def _where(self, part: Part, chip: Place, query: Template) -> str:
        """For an error: which chip answered a query, if the board has several."""
        return f"on chip {chip['chip']}, " if "chip" in query.names else ""

    def _check_status(self, part: Part, status: Status, chip: Place) -> None:
        found = self._agreed(status.read, status.reply, chip, lambda one: int(one["code"]) & status.mask, status.good)
        if found != status.good:
            self._set_up_at = -1
            raise OutputsOff(f"its outputs are off: {self._where(part, chip, status.read)}{status.fault}", status.hint)

    def check_outputs(self, is_last_use: bool = False) -> None:
        for part in self.dialect.parts:
            for chip in part.chips:
                for status in (status for status in part.status if chip in part.hearers(status.read)):
                    self._check_status(part, status, chip)


class TextBoard(DescribedBoard):
    known_options, binary = TEXT_OPTIONS, False

    def __init__(self, spec: BoardSpec, link: Link) -> None:
        super().__init__(spec, link)
        link.allow_paths(self.dialect.content_type)

    def identify(self) -> str | None:
        (part,) = self.dialect.parts
        if not part.identify:
            self._skip_greeting()
            return None
        self.recover()
        reply = self._ask(part.identify, {}, ANY_LINE)[0][0]
        serial = rf"(?<![\w.-]){re.escape(self.spec.serial)}(?![\w.-])" if self.spec.serial else ""
        text = reply.decode("latin-1")
        if part.identity.lower() not in text.lower() or not re.search(serial, text, re.IGNORECASE):
            raise self._stranger(reply, " and ".join(repr(one) for one in (part.identity, self.spec.serial) if one))
        # IEEE 488.2 has *IDN? answered with the maker, the model, the serial number or 0, and the firmware.
        fields = [field.strip() for field in text.split(",")]
        has_serial = part.identify.text.upper() == "*IDN?" and len(fields) == 4 and fields[2].strip("0")
        return self.spec.serial or (fields[2] if has_serial else None)


class BinaryBoard(DescribedBoard):
    known_options, binary = BINARY_OPTIONS, True

    def preview_in_words(self, data: bytes) -> list[str]:
        return [message.hex(" ").upper() for message in self.preview(data)]

    def _check_identity(self, part: Part, chip: Place) -> None:
        assert part.identify and part.identity_frame
        reply, serial = self._ask(part.identify, chip, part.identity_frame)[0][0], self.spec.serial
        named = serial is None or serial.encode() in reply or serial.replace(" ", "").lower() in reply.hex()
        if part.identity_frame.match(reply) is None or not named:
            raise self._stranger(reply, " and ".join(repr(one) for one in (part.identity, serial) if one))

    def identify(self) -> str | None:
        (part,) = self.dialect.parts
        if not part.identify:
            self._skip_greeting()
            return None
        self.recover()
        self._check_identity(part, {})
        return self.spec.serial
