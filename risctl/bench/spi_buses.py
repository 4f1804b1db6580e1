"""The boards of a bench that hang on SPI buses, and the check that their lines do not clash."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from drivers.links.address import canonical, medium_of, spidev_numbers
from drivers.links.spi_ftdi import FIRST_SELECT_PIN, PINS, SELECTS
from drivers.links.transport import LineSettings
from drivers.protocols.base import Board
from drivers.protocols.spi import ChainBoard, SpiBoard
from risctl.bench.schema import BenchFile
from risctl.errors import InputError
from risctl.parsing.schema import PortTable, SpiTable


class SpiBuses:
    def __init__(self, file: BenchFile) -> None:
        tiles = [tile for surface in file.surface for row in surface.tiles or () for tile in row]
        addresses = [file.bs.address, *(one.address for one in file.surface), *(tile.address for tile in tiles)]
        self._boards_on = Counter(canonical(str(address)) for address in addresses if medium_of(address) == "spi")

    def line(self, port: PortTable, address: str | None) -> LineSettings:
        """A board's port settings. An SPI address makes it an SPI board, and gives its chip select if no key does."""
        if address is None or medium_of(address) != "spi":
            if port.spi and address not in (None, "mock"):
                hint = 'write "spi://BUS.DEVICE", "ftdi://…" or "mock"'
                raise InputError(f"it has `port.spi`, but {address} is no SPI bus", hint)
            return port.line()
        table = port.spi or SpiTable()
        wiring = replace(table.settings(), shares_bus=self._boards_on[canonical(address)] > 1)
        if numbers := spidev_numbers(address):
            if table.chip_select is None:
                wiring = replace(wiring, chip_select=numbers[1])
            elif numbers[1] not in table.chip_select:
                message = f"{address} names chip select {numbers[1]}, but port.spi.chip_select is {table.chip_select}"
                raise InputError(message, "make them agree, in the bench or in the map")
        return replace(port.line(), spi=wiring)


def _pins(board: SpiBoard) -> list[tuple[int, str]]:
    """Each GPIO line of a board, with its role."""
    wiring = board.wiring
    roles = [(wiring.latch, "latch"), (wiring.reset, "reset"), (wiring.enable, "enable")]
    roles += [(pin, "select_pins") for pin in wiring.select_pins]
    return [(pin, role) for pin, role in roles if pin is not None]


def _check_bridge(port: str, boards: list[SpiBoard]) -> None:
    last_select = max(chip.select for board in boards for chip in board.chips)
    if last_select >= SELECTS:
        message = f"{port} has {SELECTS} chip selects, but its boards need {last_select + 1}"
        raise InputError(message, "select the chips by GPIO lines, with port.spi.select_pins")
    free = range(FIRST_SELECT_PIN + last_select + 1, PINS)
    for board in boards:
        for pin, role in (entry for entry in _pins(board) if entry[0] not in free):
            hint = f"use pins {free[0]} to {free[-1]}: D0 to D7 count from 0, and C0 to C7 from 8"
            raise InputError(f"{board.spec.name}: port.spi.{role} names pin {pin}, which {port} has not free", hint)


def _check_selects(port: str, boards: list[SpiBoard]) -> None:
    """No chip may hear a transfer that is meant for another."""
    owners: dict[object, str] = {}
    for board in boards:
        name = board.spec.name
        for claim in board.claims:
            if (owner := owners.get((claim, board.spec.node))) is not None:
                users = f"two chips of {name}" if owner == name else f"{name} and {owner}"
                hint = "give each chip its own chip select, and each chain its own latch pin, in port.spi"
                raise InputError(f"{users} both use {claim} of {port}", hint)
            owners[claim, board.spec.node] = name
    # A chain with a latch pin ignores its chip select, and so does a chip that a pin selects. That line still falls.
    ignoring = [board for board in boards if board.wiring.select_pins or isinstance(board, ChainBoard)]
    for board in boards:
        heeds_select = not board.wiring.select_pins and not (board in ignoring and board.wiring.latch is not None)
        for other in ignoring if heeds_select else ():
            if other is not board and {chip.select for chip in board.chips} & {chip.select for chip in other.chips}:
                message = (
                    f"{board.spec.name} is on a chip select that also falls for the transfers to {other.spec.name}"
                )
                raise InputError(message, f"give {other.spec.name} a chip select that is left unconnected")


def _check_pins(port: str, boards: list[SpiBoard], arrays: Sequence[int]) -> None:
    """A pin has one role. Only tiles of one surface, which are pushed together, may share an enable pin."""
    uses: dict[int, tuple[str, bool, int | None]] = {}
    for board, array in zip(boards, arrays, strict=True):
        for pin, role in _pins(board):
            use = role, board.wiring.active(role), array if role == "enable" else None
            if uses.setdefault(pin, use) != use:
                message = (
                    f"{board.spec.name}: port.spi.{role} names pin {pin}, which is already used for {uses[pin][0]}"
                )
                raise InputError(message, "give it a pin of its own")
        if board.wiring.gpio_chip != boards[0].wiring.gpio_chip:
            raise InputError(f"the boards on {port} name different GPIO chips", "give all the same port.spi.gpio_chip")


def check_bus(port: str, drivers: Sequence[Board], arrays: Sequence[int]) -> None:
    """`drivers` are those of all boards on one bus, and `arrays` has the index of the array that each belongs to."""
    boards = [board for board in drivers if isinstance(board, SpiBoard)]
    _check_selects(port, boards)
    _check_pins(port, boards, arrays)
    if port.startswith("ftdi://"):
        _check_bridge(port, boards)
