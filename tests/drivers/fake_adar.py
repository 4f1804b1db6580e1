"""An ADAR1000 and an ADAR4000, as Analog Devices' Linux drivers and pyadi-iio show them. No code is shared with risctl.

Both take a 16-bit instruction and then data bytes, whose addresses descend until register 0 says otherwise.
"""

from collections import defaultdict

from tests.drivers.fake_spi import Wires


class AdiChip:
    def __init__(self, cs, address=0):
        self.cs, self.address, self.written = cs, address, set()
        self.power_on()

    def power_on(self):
        self.registers = defaultdict(int)

    @property
    def drives_sdo(self):
        return self.registers[0] & 0x18 == 0x18

    def transfer(self, data):
        """What it puts on SDO, which it drives whenever that is on and it is selected; None if it does not."""
        instruction, answer, drives = int.from_bytes(data[:2]), bytearray(len(data)), self.drives_sdo
        step = 1 if self.registers[0] & 0x24 == 0x24 else -1
        is_addressed, first = self.decode(instruction)
        for count, value in enumerate(data[2:] if is_addressed else b""):
            if instruction >> 15:
                answer[2 + count] = self.read(first + count * step)
            elif (register := first + count * step) == 0 and value & 0x81 == 0x81:
                self.power_on()
                self.registers[0] = value & 0x7E
            else:
                self.written.add(register)
                self.write(register, value)
        return bytes(answer) if drives else None

    def read(self, register):
        return self.registers[register]


class Adar1000(AdiChip):
    """A write to register 0 of address 0 reaches every chip. An SDO that is on fights the other chips' answers."""

    fights = True

    def power_on(self):
        super().power_on()
        self.working = [0] * 12

    def decode(self, instruction):
        is_for_all = instruction == 0 or instruction >> 11 == 1
        return is_for_all or instruction >> 13 & 3 == self.address, instruction & 0x7FF

    def write(self, register, value):
        self.registers[register] = value
        if register == 0x28 and value & 2:
            self.working = [self.registers[at] for at in range(0x1C, 0x28)]

    @property
    def outputs(self):
        """Each channel's I + jQ, from a sign bit and five bits of gain each; 0 for one that does not transmit."""
        registers, parts = self.registers, [(byte & 31) * (1 if byte & 32 else -1) for byte in self.working[4:]]
        transmits = registers[0x31] & 0x46 == 0x42 and registers[0x2F] & 7 == 7 and registers[0x36] and registers[0x37]
        is_on = transmits and registers[0x38] & 0x40 and registers[0x400] == 0x55
        return [
            complex(*parts[2 * n : 2 * n + 2]) * self.working[n] / 255 if is_on and registers[0x2F] & 0x40 >> n else 0j
            for n in range(4)
        ]


class Adar4000(AdiChip):
    """New delays take effect on a rising edge of register 0x42, in direct mode and under the control of SPI."""

    fights = False

    def power_on(self):
        super().power_on()
        self.registers.update({4: 0x00, 5: 0x40})
        self.ram, self.working = defaultdict(int), [0] * 8

    def decode(self, instruction):
        return instruction >> 10 & 15 == self.address, instruction & 0x3FF

    def page_of(self, register):
        return self.ram if register >= 0x100 and self.registers[8] else self.registers

    def read(self, register):
        return self.page_of(register)[register]

    def write(self, register, value):
        if register == 0x42 and value & ~self.registers[0x42] & self.registers[0x40] & 1 and not self.registers[0x11]:
            self.working = [self.registers[at] for at in range(0x100, 0x108)]
        if register not in (4, 5):
            self.page_of(register)[register] = value

    @property
    def delays_ps(self):
        """None while it is muted or held in reset."""
        return (
            None if self.registers[0x41] & 3 else [(code & 127) * (2 if code >> 7 else 4) for code in self.working[::2]]
        )

    @property
    def attenuations_db(self):
        return [(code & 63) / 2 for code in self.working[1::2]]


class AdiWires(Wires):
    """Whole transfers in mode 0 in place of single clock edges, which would make a tune take minutes."""

    def __init__(self, *chips):
        super().__init__()
        self.chips, self.transfers = chips, 0

    def clock(self, data, late_phase=False, hold=False):
        assert not late_phase and not self.level["sck"], "these chips take mode 0"
        self.transfers += 1
        answers = [(chip, chip.transfer(data)) for chip in self.chips if not self.level[chip.cs]]
        is_read = data[0] >> 7
        driven = [
            answer
            for chip, answer in answers
            if answer is not None and (chip.fights or chip.decode(int.from_bytes(data[:2]))[0])
        ]
        assert len(driven) <= 1 or not is_read, "several chips drive MISO during a read"
        return driven[0] if driven else b"\xff" * len(data)
