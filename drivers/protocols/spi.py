"""Boards with no firmware: a binary map's commands become SPI transfers (docs/spi.md)."""

import time
from collections.abc import Iterator, Sequence

from drivers.errors import BadReply, ConfigError, DriverError, Mismatch, OffMap, OutputsOff
from drivers.framing.dialect import BINARY_OPTIONS, PART_OPTIONS
from drivers.framing.parts import Part, Place, chip_of
from drivers.framing.spec import BoardSpec
from drivers.framing.templates import Template
from drivers.links.spi import Chip, SpiLink
from drivers.mock.device import Device
from drivers.mock.spi import ChainDevice, ChipsDevice
from drivers.protocols.base import Board, DirectBoard, Snapshot
from drivers.protocols.described import BinaryBoard
from drivers.protocols.exchanges import Values

_MARKER = bytes.fromhex("B4 1D E2 59")
"""Goes through a chain ahead of each frame. No shift of it equals it, so a chain of another length shows."""
_SILENT = (
    "nothing comes back on MISO: check that wire, the chip selects, the mode and the board's power. A part without an "
    "SDO pin, such as a DAC80508ZC or MC, needs port.spi.miso = false; one whose SDO starts switched off needs `wake`"
)


class SpiBoard(BinaryBoard):
    """Chips with registers. Each command goes to the chip select of its slot, or to those of its kind of chip."""

    known_options = (BINARY_OPTIONS | PART_OPTIONS | {"loopback", "part"}) - {"echo", "nak"}
    link: SpiLink

    def __init__(self, spec: BoardSpec, link: SpiLink) -> None:
        super().__init__(spec, link)
        assert spec.spi is not None
        self.wiring = wiring = spec.spi
        self._part_on = {chip["select"]: part for part in self.dialect.parts for chip in part.chips}
        self.chips = self._chips()
        self._bytes_heard: dict[object, set[int]] = {chip: set() for chip in self._slots_by_chip}
        self._enabled_at, self._failed_unheard = -1, False
        self._awake: Place | None = None
        """The chip that was last woken, if all others are known to be muted."""
        self._last_query: object = None
        self.dialect.option("loopback", False)
        self._check_templates()
        held = {"latch": wiring.latch, "reset": wiring.reset}
        resting = {pin: not wiring.active(role) for role, pin in held.items() if pin is not None}
        link.attach(self.chips, resting, wiring.enable)
        self.node = ", ".join(self.claims) if spec.node is None else spec.node

    def _chips(self) -> list[Chip]:
        """One for each chip select, in the order of the parts."""
        wiring, needed = self.wiring, len(self._part_on)
        selects = wiring.chip_select
        if wiring.select_pins:
            first = selects if isinstance(selects, int) else selects[0]
            chips = [Chip(wiring.mode, wiring.speed_hz, first, pin) for pin in wiring.select_pins]
        else:
            selects = tuple(range(selects, selects + needed)) if isinstance(selects, int) else selects
            chips = [Chip(wiring.mode, wiring.speed_hz, select) for select in selects]
        if len(chips) != needed:
            order = ", ".join(part.name for part in self._part_on.values() if part.name)
            hint = "list one for each chip; the field's chip_size says how many slots a chip has"
            raise ConfigError(
                f"port.spi names {len(chips)} chip select(s), but the board has {needed}",
                f"list them in this order: {order}" if order else hint,
            )
        return chips

    def _check_templates(self) -> None:
        dialect = self.dialect
        exchanges = [(command.read, command.reply) for command in dialect.commands]
        for part in dialect.parts:
            changes = (*part.setup, *(command.write for command in part.commands), *part.latch)
            exchanges += [(part.identify, part.identity_frame), *((order, dialect.ack) for order in changes)]
            exchanges += [(status.read, status.reply) for status in part.status]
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

    def _is_silent(self, chip: object) -> bool:
        """A missing chip or a loose MISO wire reads as all zeros or all ones, which could pass for registers."""
        return self._bytes_heard[chip] <= {0x00} or self._bytes_heard[chip] <= {0xFF}

    @property
    def _has_been_heard(self) -> bool:
        return not any(map(self._is_silent, self._bytes_heard))

    @property
    def verifies(self) -> bool:
        return self.reads_back and self._has_been_heard

    @property
    def assurance(self) -> str:
        if not self.reads_back:
            return "NOT verified: nothing is read back; the transfers were only sent"
        if not self._has_been_heard:
            return "NOT verified: a chip gave only one level on MISO, as it would if it were not there"
        return super().assurance

    def mock(self) -> Device:
        return ChipsDevice(self.dialect, self.spec, self.chips)

    def _transfer(self, place: Values, data: bytes) -> bytes:
        heard = self.link.transfer(self.chips[int(place["select"])], data, self.wiring.lsb_first)
        self._bytes_heard[chip_of(place)].update(heard)
        return heard

    def _tell(self, templates: Sequence[Template], chip: Place) -> None:
        for template in templates:
            for data in template.transfers(self.dialect.with_common(chip, self._sequence)):
                self.link.transfer(self.chips[chip["select"]], data, self.wiring.lsb_first)
            time.sleep(self.dialect.waits_s[template] + self.dialect.pause_s)

    def _wake(self, chip: Place) -> None:
        """Let one chip drive MISO, and mute the others that can be muted.

        Those after it on its chip select are muted last, since what is sent to address 0 may reach them all.
        """
        parts, part = self.dialect.parts, self._part_on[chip["select"]]
        for other in [self._awake] if self._awake else [other for each in parts for other in each.chips]:
            self._tell(self._part_on[other["select"]].mute, other)
        self._tell(part.wake, chip)
        for other in part.chips[part.chips.index(chip) + 1 :]:
            self._tell(part.mute if other["select"] == chip["select"] else (), other)
        self._awake = chip

    def _exchange(self, request: Template, values: Values, expected: Template | None, wait_s: float) -> list[bytes]:
        """The reply is the end of what comes in during the last transfer.

        A chip is woken again for a query that is repeated: it may have been reset, or have missed its waking.
        """
        transfers = request.transfers(values)
        if expected and any(part.wake for part in self.dialect.parts):
            chip = {"select": int(values["select"]), "chip": int(values.get("chip", 0))}
            if chip != self._awake or (chip, transfers) == self._last_query:
                self._wake(chip)
            self._last_query = chip, transfers
        heard = [self._transfer(values, data) for data in transfers][-1]
        self._sent_at = time.monotonic()
        return [heard[-(expected.size(int(values.get("count", 0))) or 0) :]] if expected else []

    def _where(self, part: Part, chip: Place, query: Template) -> str:
        number = f"chip {chip['chip']}" if "chip" in query.names else ""
        kind = " ".join(filter(None, (part.name, number)))
        return f"on {self.chips[chip['select']].name}{f' ({kind})' if kind else ''}, "

    def identify(self) -> str | None:
        self._awake = None
        for part in self.dialect.parts:
            for query, chip in part.orders([part.identify] if part.identify else []):
                try:
                    self._check_identity(part, chip)
                except DriverError as error:
                    hint = _SILENT if self._is_silent(chip_of(chip)) else self.link.cable_hint
                    raise type(error)(f"{self._where(part, chip, query)}{error}", hint) from None
        return self.spec.serial

    def check_outputs(self, is_last_use: bool = False) -> None:
        """After the last use the pins are let go first, to see the levels that they will then rest at."""
        if is_last_use:
            self.link.release_pins()
        for role, pin, is_due in (("enable", self.wiring.enable, True), ("reset", self.wiring.reset, False)):
            level = None if pin is None else self.link.level(pin)
            if level is not None and (level == self.wiring.active(role)) != is_due:
                self._enabled_at = -1
                hint = (
                    "a mainline Linux kernel makes an input of a line that no program holds. Keep risctl running, as "
                    "risctl.connect and the console do; or set the pinctrl module's persist_gpio_outputs=1; or hold "
                    f"the pin by a resistor, and remove port.spi.{role}"
                )
                message = f"its outputs are off: its {role} pin {pin} rests {'high' if level else 'low'}"
                raise OutputsOff(message, hint if is_last_use else "push an image")
        super().check_outputs()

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
            if not self.dialect.latch:
                time.sleep(self.dialect.settle_s)

    def _set_up(self) -> None:
        self._awake = None  # the set-up may write the register that wakes a chip
        super()._set_up()

    def _keeps_set_up(self, follows_push: bool) -> bool:
        """A chip that was reset reads back as well as ever. Only a `status` can show that it has lost its set-up."""
        can_tell = all(part.status or not part.setup for part in self.dialect.parts)
        return follows_push and can_tell and super()._keeps_set_up(follows_push)

    def commit(self, data: bytes, before: Snapshot) -> None:
        self._failed_unheard = False
        try:
            super().commit(data, before)
        except (Mismatch, BadReply) as error:
            self._failed_unheard = self.reads_back and not self._has_been_heard
            error.hint = _SILENT if self._failed_unheard else self.link.cable_hint
            raise

    def snapshot(self, remembered: bytes | None) -> Snapshot:
        if self._failed_unheard:
            raise DriverError("nothing comes back on MISO", self.link.cable_hint)
        return super().snapshot(remembered)

    def _steps(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        """Each transfer, with the number of its chip select."""
        for number, (request, values) in enumerate(self._orders(data)):
            for transfer in request.transfers(self.dialect.with_common(values, number % 256)):
                yield int(values["select"]), transfer

    def preview(self, data: bytes) -> list[bytes]:
        return [transfer for _, transfer in self._steps(data)]

    def preview_in_words(self, data: bytes) -> list[str]:
        wiring = self.wiring
        names = [" ".join(filter(None, (self._part_on[n].name, chip.name))) for n, chip in enumerate(self.chips)]
        lines = [f"{names[select]}: {transfer.hex(' ').upper()}" for select, transfer in self._steps(data)]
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
        dialect, (self._command, *others) = self.dialect, self.dialect.commands
        is_one_frame = (
            self._command.group is None and len(self._command.slots) == self._command.write.transfer_count == 1
        )
        if others or not is_one_frame or dialect.reads_back or any(dialect.parts[0].slotless_requests()):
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
        return ChainDevice(self.dialect, self.spec, self.chips)

    def _frame(self, data: bytes) -> bytes:
        command = self._command
        return command.write.fill(self.dialect.with_common(command.values(data, command.slots[0], 1.0), 0))

    def _pass(self, *frames: bytes) -> bytes:
        """Shift frames in behind the marker. Returns what came out, which ends in the frames before the last."""
        return self._transfer(self._command.slots[0].place, b"".join([_MARKER, *frames]))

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

    def still_holds(self, data: bytes, whole: bool = False) -> bool:
        return Board.still_holds(self, data)

    def _agreed_read(self, expected: bytes | None) -> bytes:
        """Nothing within one pass shows a damaged bit, so two passes must agree."""
        return DirectBoard._agreed_read(self, None)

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
