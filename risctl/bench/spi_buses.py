"""The boards of a bench that hang on SPI buses, and the check that their lines do not clash."""

from collections import Counter
from dataclasses import replace

from drivers.links.address import canonical, medium_of, spidev_numbers
from drivers.links.spi_ftdi import FIRST_SELECT_PIN, PINS, SELECTS
from drivers.links.transport import LineSettings
from drivers.protocols.base import Board
from drivers.protocols.spi import SpiBoard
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
        if table.chip_select is None and (numbers := spidev_numbers(address)):
            wiring = replace(wiring, chip_select=numbers[1])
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


def check_bus(port: str, drivers: list[Board]) -> None:
    """Boards on one bus may share reset and enable pins, but each needs its own chip selects, or its own `node`."""
    boards = [board for board in drivers if isinstance(board, SpiBoard)]
    owners: dict[object, str] = {}
    roles: dict[int, tuple[str, bool]] = {}
    for board in boards:
        name = board.spec.name
        for claim in board.claims:
            if (claim, board.spec.node) in owners:
                hint = "give each chip its own chip select, and each chain its own latch pin, in port.spi"
                raise InputError(f"{name} and {owners[claim, board.spec.node]} both use {claim} of {port}", hint)
            owners[claim, board.spec.node] = name
        for pin, role in _pins(board):
            if roles.setdefault(pin, (role, board.wiring.active(role))) != (role, board.wiring.active(role)):
                message = (
                    f"{name}: port.spi.{role} names pin {pin}, which is already used otherwise, for {roles[pin][0]}"
                )
                raise InputError(message, "give it a pin of its own")
        if board.wiring.gpio_chip != boards[0].wiring.gpio_chip:
            raise InputError(f"the boards on {port} name different GPIO chips", "give all the same port.spi.gpio_chip")
    picked_by_pin = {chip.select for board in boards for chip in board.chips if chip.pin is not None}
    for board in (board for board in boards if any(c.pin is None and c.select in picked_by_pin for c in board.chips)):
        message = f"{board.spec.name} is on a chip select that also falls for the chips in `select_pins`"
        raise InputError(message, "leave that chip select unconnected, and give this board another")
    if port.startswith("ftdi://"):
        _check_bridge(port, boards)
