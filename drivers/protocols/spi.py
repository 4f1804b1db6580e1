"""Boards with no firmware: a binary map's commands become SPI transfers (docs/spi.md)."""

import time
from collections.abc import Iterator

from drivers.errors import BadReply, ConfigError, DriverError, Mismatch, OffMap
from drivers.framing.dialect import BINARY_OPTIONS
from drivers.framing.spec import BoardSpec
from drivers.framing.templates import Template
from drivers.links.spi import Chip, SpiLink
from drivers.mock.device import Device
from drivers.mock.spi import ChainDevice, ChipsDevice
from drivers.protocols.base import Snapshot
from drivers.protocols.described import BinaryBoard, Values

_MARKER = bytes.fromhex("B4 1D E2 59")
"""Goes through a chain ahead of each frame. No shift of it equals it, so a chain of another length shows."""


class SpiBoard(BinaryBoard):
    """Chips with registers. Set-up, latch and identity commands go to every chip, and the others to their slot's."""

    known_options = BINARY_OPTIONS - {"echo", "nak"} | {"loopback"}
    link: SpiLink

    def __init__(self, spec: BoardSpec, link: SpiLink) -> None:
        super().__init__(spec, link)
        assert spec.spi is not None
        self.wiring = wiring = spec.spi
        self.chips = self._chips()
        self._bytes_heard: dict[Chip, set[int]] = {chip: set() for chip in self.chips}
        self._enabled_at, self._failed_unheard = -1, False
        self._dialect.option("loopback", False)
        self._check_templates()
        held = {"latch": wiring.latch, "reset": wiring.reset}
        link.attach(self.chips, {pin: not wiring.active(role) for role, pin in held.items() if pin is not None})
        self.node = ", ".join(self.claims) if spec.node is None else spec.node

    def _chips(self) -> list[Chip]:
        wiring, needed = self.wiring, self._dialect.chip_count
        selects = wiring.chip_select
        if wiring.select_pins:
            first = selects if isinstance(selects, int) else selects[0]
            chips = [Chip(wiring.mode, wiring.speed_hz, first, pin) for pin in wiring.select_pins]
        else:
            if isinstance(selects, int):
                selects = tuple(range(selects, selects + (needed if self._dialect.needs_chip_select else 1)))
            chips = [Chip(wiring.mode, wiring.speed_hz, select) for select in selects]
        if len(chips) != needed and (len(chips) > 1 or self._dialect.needs_chip_select):
            message = f"port.spi selects {len(chips)} chip(s), but the board has {needed}"
            raise ConfigError(message, "list one for each chip; the field's chip_size says how many slots a chip has")
        return chips

    def _check_templates(self) -> None:
        dialect = self._dialect
        changes = (*dialect.setup, *(command.write for command in dialect.commands), *dialect.latch)
        exchanges = [(command.read, command.reply) for command in dialect.commands]
        exchanges += [(dialect.identify, dialect.identity_frame), *((order, dialect.ack) for order in changes)]
        for request, reply in exchanges:
            if request is None or reply is None:
                continue
            sent = request.transfers(dict.fromkeys(request.names, 0) | {"bytes": bytes(self.spec.size)})[-1]
            if not 0 < (reply.size() or 0) <= len(sent):
                message = f"the reply {reply.text!r} cannot come in during the last transfer of {request.text!r}"
                raise ConfigError(message, "a chip answers only while it is clocked; add as many 00 bytes as it needs")

    @property
    def claims(self) -> list[str]:
        """The lines that pick this board, which no other board on the bus may use."""
        return [chip.name for chip in self.chips]

    @property
    def _has_latch(self) -> bool:
        return super()._has_latch or self.wiring.latch is not None

    @property
    def _has_been_heard(self) -> bool:
        """A missing chip or a loose MISO wire reads as all zeros or all ones, which could pass for registers."""
        return not any(heard <= {0x00} or heard <= {0xFF} for heard in self._bytes_heard.values())

    @property
    def verifies(self) -> bool:
        return self.reads_back and self._has_been_heard

    @property
    def assurance(self) -> str:
        if not self.reads_back:
            return "NOT verified: the map reads nothing back; the transfers were only sent"
        if not self._has_been_heard:
            return "NOT verified: a chip gave only one level on MISO, as it would if it were not there"
        return super().assurance

    def mock(self) -> Device:
        return ChipsDevice(self._dialect, self.spec, self.chips)

    def _transfer(self, chip: Chip, data: bytes) -> bytes:
        heard = self.link.transfer(chip, data, self.wiring.lsb_first)
        self._bytes_heard[chip].update(heard)
        return heard

    def _chips_for(self, values: Values) -> list[Chip]:
        number = self._dialect.chip_of(values)
        return self.chips if number is None or len(self.chips) == 1 else [self.chips[number]]

    def _exchange(self, request: Template, values: Values, expected: Template | None, wait_s: float) -> list[bytes]:
        """The reply is the end of what comes in during the last transfer."""
        (chip,) = self._chips_for(values)
        heard = [self._transfer(chip, data) for data in request.transfers(values)][-1]
        self._sent_at = time.monotonic()
        return [heard[-(expected.size(int(values.get("count", 0))) or 0) :]] if expected else []

    def _order(self, request: Template, values: Values, wait_s: float = 0.0) -> None:
        for each in [values] if values else [{"chip": number} for number in range(len(self.chips))]:
            super()._order(request, each, wait_s)

    def identify(self) -> str | None:
        for number, chip in enumerate(self.chips if self._dialect.identify else ()):
            try:
                self._check_identity({"chip": number})
            except DriverError as error:
                raise type(error)(f"on {chip.name}, {error}", self.link.cable_hint) from None
        return self.spec.serial

    def enable(self) -> None:
        if self.wiring.enable is not None and self._enabled_at != self.link.openings:
            self.link.drive(self.wiring.enable, self.wiring.active("enable"))
            self._enabled_at = self.link.openings

    def resume(self, last_pushed: bytes | None, is_unfinished: bool) -> None:
        """Opening an FTDI bridge lets go of its pins, so the enable pin is put back as the last push left it."""
        if self.wiring.enable is None or not self.link.forgets_pins or last_pushed is None or is_unfinished:
            return
        if self.snapshot(last_pushed).data == last_pushed:
            self.enable()

    def _latch(self) -> None:
        super()._latch()
        if self.wiring.latch is not None:
            self.link.drive(self.wiring.latch, self.wiring.active("latch"))
            self.link.drive(self.wiring.latch, not self.wiring.active("latch"))
            if not self._dialect.latch:
                time.sleep(self._dialect.settle_s)

    def _write(self, data: bytes, held: bytes | None) -> None:
        """The set-up is always sent, since a chip that was reset says nothing of it, and reads back as well as ever."""
        self._set_up_at = -1
        super()._write(data, held)

    def commit(self, data: bytes, before: Snapshot) -> None:
        self._failed_unheard = False
        try:
            super().commit(data, before)
        except (Mismatch, BadReply) as error:
            self._failed_unheard, error.hint = not self._has_been_heard, self.link.cable_hint
            raise

    def snapshot(self, remembered: bytes | None) -> Snapshot:
        if self._failed_unheard:
            raise DriverError("nothing comes back on MISO", self.link.cable_hint)
        return super().snapshot(remembered)

    def _steps(self, data: bytes) -> Iterator[tuple[Chip, bytes]]:
        for number, (request, values) in enumerate(self._orders(data)):
            for chip in self._chips_for(values):
                for transfer in request.transfers(self._dialect.with_common(values, number % 256)):
                    yield chip, transfer

    def preview(self, data: bytes) -> list[bytes]:
        return [transfer for _, transfer in self._steps(data)]

    def preview_in_words(self, data: bytes) -> list[str]:
        wiring = self.wiring
        lines = [f"{chip.name}: {transfer.hex(' ').upper()}" for chip, transfer in self._steps(data)]
        for role, pin, verb in (("latch", wiring.latch, "pulse"), ("enable", wiring.enable, "hold")):
            if pin is not None:
                lines.append(f"{role} pin {pin}: {verb} {'high' if wiring.active(role) else 'low'}")
        return lines


class ChainBoard(SpiBoard):
    """A chain of shift registers whose last output is wired back to MISO.

    Each pass shifts a frame in and the one before out, so a second pass shows what the first left in the chain.
    The latches cannot be read, so the chain counts as their copy. That takes a latch pin, since the chip select would
    latch every pass. It also takes a bus of its own, since every chain takes all bits and only one can drive MISO.
    """

    def __init__(self, spec: BoardSpec, link: SpiLink) -> None:
        super().__init__(spec, link)
        dialect, (self._command, *others) = self._dialect, self._dialect.commands
        is_one_frame = (
            self._command.group is None and len(self._command.slots) == self._command.write.transfer_count == 1
        )
        if others or not is_one_frame or dialect.reads_back or dialect.setup or dialect.latch or dialect.identify:
            raise ConfigError("with `loopback`, a push is one frame", 'keep only one `write`, with per = "frame"')
        if self.wiring.mode != 0:
            message = (
                f"in SPI mode {self.wiring.mode} a chain can come back right while it holds every bit one place off"
            )
            raise ConfigError(message, "a shift register takes its bit on the rising edge: set port.spi.mode = 0")
        self.reads_back = self.wiring.latch is not None and not self.wiring.shares_bus
        self._differs_from_latches = False

    @property
    def claims(self) -> list[str]:
        return super().claims if self.wiring.latch is None else [f"latch pin {self.wiring.latch}"]

    @property
    def assurance(self) -> str:
        if self.reads_back:
            return "verified by clocking the chain through before the latch and after it; its outputs cannot be read"
        if self.wiring.shares_bus:
            return "NOT verified: data came back on MISO, but on a shared bus that may be another board's"
        return "NOT verified: the chain passes data, but the chip select latched a copy that could not be read"

    def resume(self, last_pushed: bytes | None, is_unfinished: bool) -> None:
        self._differs_from_latches |= is_unfinished
        super().resume(last_pushed, is_unfinished)

    def mock(self) -> Device:
        return ChainDevice(self._dialect, self.spec, self.chips)

    def _frame(self, data: bytes) -> bytes:
        command = self._command
        return command.write.fill(self._dialect.with_common(command.values(data, command.slots[0], 1.0), 0))

    def _pass(self, *frames: bytes) -> bytes:
        """Shift frames in behind the marker. Returns what came out, which ends in the frames before the last."""
        return self._transfer(self.chips[0], b"".join([_MARKER, *frames]))

    def _check_marker(self, heard: bytes, chain_bytes: int) -> None:
        if (found := heard[chain_bytes:][: len(_MARKER)]) != _MARKER:
            message = f"{self._shown(_MARKER)} came out of a chain of {chain_bytes} bytes as {self._shown(found)}"
            hint = (
                "look for a break in the chain, and check its length and port.spi.speed; if its last output is not "
                "wired to MISO, set options = { loopback = false }"
            )
            raise BadReply(message, hint)

    def _shifted_out(self) -> bytes:
        """The frame that the chain holds, which is shifted back in. Nothing is latched."""
        filler = self._frame(self.spec.power_on or bytes(self.spec.size))
        heard = self._pass(filler)
        self._pass(heard[: len(filler)])
        self._check_marker(heard, len(filler))
        return heard[: len(filler)]

    def identify(self) -> str | None:
        if self.wiring.latch is not None:
            self._shifted_out()
        return None

    def _read(self, last: bytes | None) -> bytes:
        if self._differs_from_latches:
            raise OffMap("a push did not finish, so the chain may hold what was never latched", "push again")
        found = self._command.write.match(self._retry(self._shifted_out)[0])
        if found is None or not isinstance(data := self._command.parse(self._command.slots[0], found, 1.0), bytes):
            raise OffMap("the chain holds no frame of the map", "push an image first")
        return data

    def snapshot(self, remembered: bytes | None) -> Snapshot:
        """At power-on the chain is no copy of the latches; so only a known image is kept."""
        found = super().snapshot(remembered)
        return found if found.data == remembered else Snapshot(found.crc)

    def _holds(self, frame: bytes) -> bool:
        heard = self._pass(frame)
        self._check_marker(heard, len(frame))
        return heard.startswith(frame)

    def _commit_once(self, frame: bytes) -> None:
        if self.wiring.latch is None:
            heard = self._pass(frame, frame)
            self._check_marker(heard, len(frame))
            is_good = heard.endswith(frame)
        else:
            self._differs_from_latches = True
            self._pass(frame)
            if is_good := self._holds(frame):
                self._latch()
                is_good = self._holds(frame)  # this is the very copy that was latched
            self._differs_from_latches = not is_good
        if not is_good:
            raise BadReply("the frame came out of the chain changed", "lower port.spi.speed, and check the wires")

    def commit(self, data: bytes, before: Snapshot) -> None:
        self._retry(lambda: self._commit_once(self._frame(data)))
