"""What a transaction needs of a board, and the base for boards that have no shadow bank."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from drivers.errors import BadReply, ConfigError, DriverError, LinkLost, Mismatch, NoReply, OffMap, WrongBoard
from drivers.framing.spec import BoardSpec
from drivers.links.link import ATTEMPTS, Link
from drivers.mock.device import Device

T = TypeVar("T")


@dataclass(frozen=True)
class Snapshot:
    """A board's active registers: their CRC-32 and their contents, as far as each is known."""

    crc: int | None = None
    data: bytes | None = None

    @classmethod
    def of(cls, data: bytes | None) -> "Snapshot":
        return cls() if data is None else cls(zlib.crc32(data), data)


class Board(ABC):
    """A driver. Its constructor checks the options and touches nothing."""

    stages: ClassVar[bool] = False
    tcp_only: ClassVar[bool] = False
    known_options: ClassVar[frozenset[str]] = frozenset()
    default_nodes: ClassVar[tuple[int, ...]] = ()
    """The nodes that tiles behind one address get, in order, if the bench names none."""
    reads_back = True
    fills_gaps = True
    """Whether a push also writes the registers that no field lies in, as any whole frame does."""
    node: object = None
    """What tells this board from others behind its address; None if its protocol cannot."""
    pushed_at: int | None = None
    """The opening of the link during which the last push succeeded."""

    def __init__(self, spec: BoardSpec, link: Link) -> None:
        self.spec, self.link = spec, link
        self.serial: str | None = None
        """The serial number that it gave on connecting."""
        for key in sorted(set(spec.options) - self.known_options):
            known = ", ".join(sorted(self.known_options))
            hint = (
                f"the options are: {known}"
                if known
                else 'remove it, or set the protocol\'s name, such as name = "text"'
            )
            raise ConfigError(f"its protocol has no option {key!r}", hint)

    @abstractmethod
    def identify(self) -> str | None:
        """One try at the handshake: the serial number if there is one. Raises WrongBoard for another kind."""

    @abstractmethod
    def read(self) -> bytes:
        """The active registers."""

    @abstractmethod
    def snapshot(self, remembered: bytes | None) -> Snapshot:
        """What the board holds now. `remembered` is what this host last left there."""

    def stage(self, data: bytes, before: Snapshot) -> None:  # noqa: B027 (only a board with a shadow bank has work here)
        """Load and check `data` without activating it."""

    @abstractmethod
    def commit(self, data: bytes, before: Snapshot) -> None:
        """Activate `data`, and check it where the board allows."""

    @abstractmethod
    def restore(self, before: Snapshot) -> None:
        """Bring back what a snapshot saw, or raise."""

    def mock(self) -> Device:
        """A device that behaves as this board's firmware does."""
        raise ConfigError("its driver has no mock", "give the board a real address")

    def preview(self, data: bytes) -> list[bytes]:
        """What a push of `data` writes after the handshake, without its read-back and retries."""
        raise ConfigError("its driver cannot say what it would send", "push with --trace to see the wire")

    def preview_in_words(self, data: bytes) -> list[str]:
        """The preview for people, with a line for each message."""
        return [repr(message)[1:] for message in self.preview(data)]

    def resume(self, last_pushed: bytes | None, is_unfinished: bool) -> None:  # noqa: B027 (only SPI has work here)
        """Called after connecting, with what this host last left on the board, and whether a push was cut short."""

    def enable(self) -> None:  # noqa: B027 (only a board with an enable pin has work here)
        """Switch the outputs on. Called once all boards of a push have their images, since they may share that pin."""

    def check_outputs(self, is_last_use: bool = False) -> None:  # noqa: B027 (only some boards can tell)
        """Raises OutputsOff if the cells are not driven, or would not be once the link closes after its last use."""

    def still_holds(self, data: bytes, whole: bool = False) -> bool:
        """Whether the board has kept what it was seen to hold. Unless `whole`, only a reset need be ruled out."""
        return self.snapshot(None).crc == zlib.crc32(data)

    def registers_of(self, device: Device) -> bytes:
        """The registers that a mock's state amounts to."""
        return device.active

    @property
    def verifies(self) -> bool:
        """Whether a push that has succeeded was confirmed by the board."""
        return self.reads_back

    @property
    def assurance(self) -> str:
        """What a push that succeeds has shown."""
        if self.reads_back:
            return "verified by read-back after writing; no shadow bank, so not checked before it took effect"
        return "NOT verified: the board has no read-back, and only acknowledged the write"

    def _confirmed_identity(self) -> str | None:
        """Without a checksum noise can change a serial number, so an unexpected one must come twice."""
        expected, last = self.spec.serial or self.serial, None
        for _ in range(ATTEMPTS):
            found = self.identify()
            if self.stages or found in (expected, last):
                break
            last = found
        else:
            raise BadReply("its serial number keeps changing", "check the cable")
        if expected not in (None, found):
            hint = "check which board is on which port; if it was replaced, give its number as `serial` in the bench"
            raise WrongBoard(f"its serial number is {found!r}, not {expected!r}", hint)
        return found

    def connect(self, patient: bool = False) -> None:
        """Open the link and check who is there. It stays open only to the right board."""
        try:
            self.serial = self.link.connect(self._confirmed_identity, patient)
        except BaseException:
            self.link.close()
            raise

    def persist(self, action: Callable[[], T]) -> T:
        """Run a harmless action; if the link dies, reopen it, check the identity, and run the action again.

        Silence counts too: to a VISA socket, a closed peer looks like a timeout. An MQTT client knows by itself
        when its connection is gone, so there silence is the board's, and opening the link again would not help.
        """
        for _ in range(2):
            try:
                return action()
            except (LinkLost, NoReply) as error:
                if isinstance(error, NoReply) and self.link.medium == "mqtt":
                    raise
                self.link.close()
                self.connect(patient=True)
        return action()


def not_kept(found: bytes | None) -> Mismatch:
    hint = "look for a stuck bit, as `risctl selftest` does; a small buffer may need the frame sent with `chunk`"
    return Mismatch("it does not keep what is written", hint, found)


class DirectBoard(Board):
    """A board that acts on each write at once, over a link without checksums.

    A driver supplies `identify`, `write_once` and, unless `reads_back` is False, `read_once`.
    Each makes one try and raises NoReply or BadReply; retries and verification are done here.
    """

    one_read_confirms: ClassVar[bool] = False
    """Whether a single read that equals what was written is proof, as where one reply carries all registers."""

    @abstractmethod
    def write_once(self, data: bytes) -> None:
        """Send the registers, and wait until the board has latched them."""

    def read_once(self) -> bytes:
        """Ask for the registers."""
        raise DriverError("the board has no read-back")

    def recover(self) -> None:
        """Bring the line to rest after a failed try."""
        self.link.drain(self.link.line.timeout_s / 10)

    def _retry(self, exchange: Callable[[], T]) -> tuple[T, bool]:
        """The result, and whether it came at the first try.

        Replies have no tags, so after a retry it may be a late one to an earlier try, with the last
        try's still on its way. That one is waited for and dropped.
        """
        retries = []

        def between() -> None:
            retries.append(True)
            self.recover()

        result = self.link.retry(exchange, between)
        if retries and (self.reads_back or self.link.can_mix_replies):
            self.link.drain(self.link.line.timeout_s)
        return result, not retries

    def _read(self, last: bytes | None) -> bytes | None:
        """One read, or None if it may be stale."""
        data, fresh = self._retry(self.read_once)
        return data if fresh else None

    def read(self) -> bytes:
        return self._agreed_read(None)

    def _agreed_read(self, expected: bytes | None) -> bytes:
        """A read must agree with the one before, or with what is `expected`: nothing else shows a damaged one."""
        last = expected if self.one_read_confirms else None
        for _ in range(3 * ATTEMPTS):
            if (data := self._read(last)) is None:
                continue
            if data == last:
                return data
            last = data
        raise BadReply("no two reads of the registers agree", "check the cable")

    def snapshot(self, remembered: bytes | None) -> Snapshot:
        """Registers with a forbidden code, as a DAC has at power-on, are not kept: they must not be written back."""
        try:
            found = Snapshot.of(self._agreed_read(remembered) if self.reads_back else remembered)
        except OffMap:
            return Snapshot()
        return found if found.data is None or self.spec.may_write(found.data) else Snapshot(found.crc)

    def commit(self, data: bytes, before: Snapshot) -> None:
        for _ in range(ATTEMPTS):
            self._retry(lambda: self.write_once(data))
            if not self.reads_back or (found := self._agreed_read(data)) == data:
                return
        raise not_kept(found)

    def restore(self, before: Snapshot) -> None:
        if before.data is None:
            raise DriverError("what it held before was not pushed from here, and may not be safe to write")
        self.commit(before.data, Snapshot())
