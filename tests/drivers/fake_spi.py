"""SPI parts at the level of their pins, under fakes of the Linux kernel and of an FT232H's USB interface.

The parts follow their data sheets (74HC595; DAC80508, SLASEL1D), the kernel its spidev.h and gpio.h, and the bridge
FTDI's note AN_108. The real python-periphery, pyftdi and PyUSB run on top. Nothing here shares code with the drivers.
"""

import array
import ctypes
import errno
import os
import struct
from collections import defaultdict
from types import SimpleNamespace

import usb.backend
import usb.core


class Wires:
    """The levels of "sck", "mosi", "cs0", "cs1" and so on, and of GPIO lines by their numbers.

    Lines rest high, but for those with a pull-down. Data that changes on the very edge that samples it is taken
    with its new value, as when a hold time is missed.
    """

    def __init__(self, *parts, pulled_down=("sck", "mosi", 12, 14)):
        self.parts, self.pulled_down = parts, pulled_down
        self.level = defaultdict(lambda: 1, dict.fromkeys(pulled_down, 0))

    def set(self, changes):
        changes = {line: int(line not in self.pulled_down) if to is None else to for line, to in changes.items()}
        rose = {line for line, to in changes.items() if to > self.level[line]}
        fell = {line for line, to in changes.items() if to < self.level[line]}
        self.level.update(changes)
        for part in self.parts:
            part.step(self.level, rose, fell)

    @property
    def miso(self):
        return min((out for part in self.parts if (out := part.output(self.level)) is not None), default=0)

    def clock(self, data, late_phase=False, hold=False):
        """Shifts bytes from the clock's present idle level. With `hold`, the data outlasts both edges."""
        idle, heard = self.level["sck"], 0
        bits = [byte >> place & 1 for byte in data for place in range(7, -1, -1)]
        for bit, following in zip(bits, [*bits[1:], bits[-1]], strict=True):
            if late_phase:
                self.set({"sck": 1 - idle, "mosi": bit})
                heard = heard << 1 | self.miso
                self.set({"sck": idle})
            else:
                self.set({"mosi": bit})
                heard = heard << 1 | self.miso
                self.set({"sck": 1 - idle})
                self.set({"sck": idle, "mosi": bit if hold else following})
        return heard.to_bytes(len(data))


class Hc595Chain:
    """`shift[0]` is QA of the first chip. It powers up with junk. `cut_at` is a stage whose input has come loose."""

    def __init__(self, chips, rclk=12, oe=None, srclr=None, cut_at=None, drives_miso=True):
        self.shift, self.storage = [1, 0, 0, 1] * 2 * chips, [0, 1, 1, 1] * 2 * chips
        self.rclk, self.oe, self.srclr, self.cut_at, self.drives_miso = rclk, oe, srclr, cut_at, drives_miso
        self.driven = []
        """Each pattern that the outputs have driven, with element [0, 0] first; None while they float."""

    def step(self, level, rose, fell):
        if self.rclk in rose:
            self.storage = list(self.shift)
        if "sck" in rose:
            self.shift = [level["mosi"], *self.shift[:-1]]
            if self.cut_at is not None:
                self.shift[self.cut_at] = 0
        if self.srclr is not None and not level[self.srclr]:
            self.shift = [0] * len(self.shift)
        outputs = None if self.oe is not None and level[self.oe] else self.storage[::-1]
        if self.driven[-1:] != [outputs]:
            self.driven.append(outputs)

    def output(self, level):
        return self.shift[-1] if self.drives_miso else None


class Dac80508:
    """SDI is taken on falling edges, and SDO changes on rising ones. The last 24 bits count when CS rises.

    The divided reference may be at most half the supply, or an alarm holds the outputs at 0 V. A ZC or MC has no SDO.
    """

    def __init__(self, cs, supply_v=5.0, has_sdo=True):
        self.cs, self.ever, self.supply_v, self.has_sdo = cs, set(), supply_v, has_sdo
        self.power_on()

    def power_on(self):
        self.registers = dict.fromkeys(range(16), 0) | {1: 0x0816, 2: 0xFF00}
        self.active, self.word, self.count, self.sdo = [0] * 8, 0, 0, 0

    @property
    def reference_v(self):
        return 1.25 if self.registers[4] & 0x100 else 2.5

    @property
    def alarm(self):
        return self.reference_v > self.supply_v / 2

    @property
    def volts(self):
        is_on = [not (self.alarm or self.registers[3] & (0x100 | 1 << channel)) for channel in range(8)]
        gains = [is_on[channel] * (1 + (self.registers[4] >> channel & 1)) for channel in range(8)]
        return [self.reference_v * gain * code / 65536 for gain, code in zip(gains, self.active, strict=True)]

    def step(self, level, rose, fell):
        if self.cs in fell:
            self.count, self.sdo = 0, self.word >> 23
        elif self.cs in rose and self.count >= 24:
            self.execute(self.word >> 23, self.word >> 16 & 15, self.word & 0xFFFF)
        elif not level[self.cs] and "sck" in fell:
            self.word, self.count = (self.word << 1 | level["mosi"]) & 0xFFFFFF, self.count + 1
        elif not level[self.cs] and "sck" in rose:
            self.sdo = self.word >> 23

    def execute(self, is_read, address, data):
        if is_read:
            self.word = self.word & 0xFF0000 | (self.alarm if address == 7 else self.registers[address])
        elif address not in (0, 1, 5, 7):
            self.registers[address] = data
        for channel in range(0 if is_read else 8):
            is_synchronous = self.registers[2] >> channel & 1
            if (address == 5 and data & 0x10) if is_synchronous else address == 8 + channel:
                self.active[channel] = self.registers[8 + channel]
                self.ever.add(self.active[channel])

    def output(self, level):
        return None if level[self.cs] or not self.has_sdo else self.sdo


class Kernel:
    """A Raspberry Pi: /dev/spidev0.0 and 0.1, which cannot send the low bit first, and its GPIO chips.

    The `header` is chip 0, or on an early Pi 5 chip 4, where the lines of chips 0 to 3 lead elsewhere. The maker's
    kernel leaves an output as it is when its line is released, and a `mainline` one makes it an input.
    """

    def __init__(self, wires, monkeypatch, header=0, mainline=False):
        import fcntl

        import periphery

        from drivers.links import gpio_lines

        self.wires, self.files, self.settings = wires, {}, defaultdict(dict)
        self.header, self.mainline, self.uapi = f"/dev/gpiochip{header}", mainline, periphery.gpio_cdev2
        self.devices = ["/dev/spidev0.0", "/dev/spidev0.1", *(f"/dev/gpiochip{n}" for n in range(header + 1))]
        calls = SimpleNamespace(open=self.open, close=self.close, O_RDWR=os.O_RDWR, O_RDONLY=os.O_RDONLY)
        for module in (periphery.spi, periphery.gpio_cdev2, gpio_lines):
            monkeypatch.setattr(module, "os", calls)
        real = fcntl.ioctl
        monkeypatch.setattr(fcntl, "ioctl", lambda fd, *rest: (self.ioctl if fd in self.files else real)(fd, *rest))
        monkeypatch.setattr(periphery.gpio, "CdevGPIO", periphery.gpio_cdev2.Cdev2GPIO)

    @staticmethod
    def fail(code):
        raise OSError(code, os.strerror(code))

    def open(self, path, flags=0):
        if isinstance(path, str) and path not in self.devices:
            self.fail(errno.ENOENT)
        self.files[descriptor := max(self.files, default=9000) + 1] = path
        return descriptor

    def close(self, descriptor):
        if not isinstance(file := self.files.pop(descriptor), str) and self.mainline:
            self.wires.set({file: None})

    def ioctl(self, descriptor, request, argument, mutate=True):
        file, kind, number, reads = self.files[descriptor], request >> 8 & 255, request & 255, request >> 31
        if kind == ord("k") and number == 0:
            self.message(file, *struct.unpack_from("<QQI", bytes(argument)))
        elif kind == ord("k") and reads:
            argument[0] = self.settings[file][number]
        elif kind == ord("k"):
            if number == 1 and argument[0] & 8:
                self.fail(errno.EINVAL)
            self.settings[file][number] = argument[0]
        else:
            names = {1: "_CGpiochipInfo", 5: "_CGpioV2LineInfo", 7: "_CGpioV2LineRequest"}
            layout = getattr(self.uapi, names.get(number, "_CGpioV2LineValues"))
            assert kind == 0xB4 and request >> 16 & 0x3FFF == ctypes.sizeof(layout) == len(bytes(argument))
            self.gpio(file, number, layout.from_buffer(argument))

    def gpio(self, file, number, argument):
        if number == 1:
            argument.label = b"pinctrl-rp1" if file == self.header else b"gpio-brcmstb@107d508500"
        elif number == 5:
            argument.name = b"GPIO%d" % argument.offset if file == self.header else b"-"
        elif number == 7:
            line = argument.offsets[0] if file == self.header else (file, argument.offsets[0])
            if argument.offsets[0] > 27 or argument.num_lines != 1 or line in self.files.values():
                self.fail(errno.EBUSY if line in self.files.values() else errno.EINVAL)
            if argument.config.flags & 0b1100:  # an input or an output; with neither, the line stays as it is
                self.wires.set(
                    {line: argument.config.attrs[0].attr.data.values & 1 if argument.config.flags & 8 else None}
                )
            argument.fd = self.open(line)
        elif number == 14:
            argument.bits = self.wires.level[file] & argument.mask
        else:
            assert number == 15
            self.wires.set({file: argument.bits & 1})

    def message(self, file, sending, receiving, length):
        if length > 4096:
            self.fail(errno.EMSGSIZE)
        mode, select = self.settings[file][1], f"cs{file[-1]}"
        self.wires.set({"sck": mode >> 1})
        self.wires.set({select: 0})
        ctypes.memmove(receiving, self.wires.clock(ctypes.string_at(sending, length), mode & 1), length)
        self.wires.set({select: 1})


class Descriptor(SimpleNamespace):
    def __getattr__(self, name):
        return 0


class Ft232h(usb.backend.IBackend):
    """Its first `selects` pins after MISO are wired as chip selects. Leaving MPSSE mode lets every pin float.

    It stops when 1 KiB of answers is unread, and then takes only 1 KiB more of commands.
    """

    product, release, fifo_bytes, interfaces = 0x6014, 0x900, 1024, 1

    def __init__(self, wires, monkeypatch, selects=1):
        from pyftdi.usbtools import UsbTools

        self.wires, self.plugged, self.commands, self.answers, self.three_phases = wires, True, b"", b"", False
        self.lines = ["sck", "mosi", "miso", *(f"cs{n}" for n in range(selects)), *range(3 + selects, 16)]
        monkeypatch.setattr(UsbTools, "_load_backend", classmethod(lambda _: self))
        monkeypatch.setattr(UsbTools, "UsbDevices", {})
        monkeypatch.setattr(UsbTools, "Devices", {})

    def enumerate_devices(self):
        return ["bridge"] if self.plugged else []

    def get_device_descriptor(self, device):
        return Descriptor(
            idVendor=0x403, idProduct=self.product, bcdDevice=self.release, bNumConfigurations=1, bus=1, address=4
        )

    def get_configuration_descriptor(self, device, configuration):
        return Descriptor(bNumInterfaces=self.interfaces, bConfigurationValue=1)

    def get_interface_descriptor(self, device, interface, alternate, configuration):
        if alternate:
            raise IndexError
        return Descriptor(bNumEndpoints=2, bInterfaceNumber=interface)

    def get_endpoint_descriptor(self, device, endpoint, *place):
        return Descriptor(bEndpointAddress=(0x81, 0x02)[endpoint], bmAttributes=2, wMaxPacketSize=512)

    def get_configuration(self, handle):
        return 1

    def open_device(self, *arguments):
        return "handle"

    close_device = set_configuration = claim_interface = release_interface = open_device

    def ctrl_transfer(self, handle, kind, request, value, index, data, timeout):
        if request == 0x0B and value >> 8 == 0:
            self.wires.set(dict.fromkeys(self.lines))
            self.three_phases = False
        return 0

    def bulk_read(self, handle, endpoint, interface, buffer, timeout):
        packet, self.answers = b"\x32\x60" + self.answers[:510], self.answers[510:]
        buffer[: len(packet)] = array.array("B", packet)
        return len(packet)

    def bulk_write(self, handle, endpoint, interface, data, timeout):
        if not self.plugged:
            raise usb.core.USBError("No such device", errno=errno.ENODEV)
        if len(self.answers) + len(data) > 2 * self.fifo_bytes:
            raise usb.core.USBTimeoutError("Operation timed out", errno=errno.ETIMEDOUT)
        self.commands += bytes(data)
        while self.commands and len(self.commands) >= (length := self.length_of(self.commands)):
            self.execute(self.commands[0], self.commands[1:length])
            self.commands = self.commands[length:]
        return len(data)

    @staticmethod
    def length_of(commands):
        if commands[0] in (0x31, 0x34):
            return 4 + int.from_bytes(commands[1:3], "little")
        return 3 if commands[0] in (0x80, 0x82, 0x86) else 1

    def execute(self, opcode, operands):
        lines = self.lines[8:] if opcode & 2 else self.lines[:8]
        if opcode in (0x80, 0x82):
            value, direction = operands
            self.wires.set({line: value >> n & 1 if direction >> n & 1 else None for n, line in enumerate(lines)})
        elif opcode in (0x81, 0x83):
            self.answers += bytes([sum(self.wires.level[line] << n for n, line in enumerate(lines))])
        elif opcode in (0x31, 0x34):
            assert self.wires.level["sck"] == (opcode == 0x34), "the clock must start at its idle level"
            self.answers += self.wires.clock(operands[2:], hold=self.three_phases)
        elif opcode in (0x8C, 0x8D):
            self.three_phases = opcode == 0x8C
        else:
            assert opcode in (0x85, 0x86, 0x87, 0x8A, 0x8B, 0x97), f"bad MPSSE command {opcode:02X}"


class Ft4232h(Ft232h):
    """Each of its four interfaces has 8 pins, and only the first two have an MPSSE."""

    product, release, fifo_bytes, interfaces = 0x6011, 0x800, 2048, 4

    def execute(self, opcode, operands):
        assert opcode not in (0x82, 0x83), "it has no upper pins"
        super().execute(opcode, operands)
