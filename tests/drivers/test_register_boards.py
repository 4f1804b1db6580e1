"""Boards that take one register at a time, against an FPGA that is written here and shares no code with the mocks."""

import random
import re
from dataclasses import replace
from pathlib import Path

import pytest

import risctl
from drivers.mock.device import Device
from drivers.mock.wire import Wire
from risctl.lab.boards.restoring import borrowed
from tests.support import DATA, bench, random_image, run, write_map

SPARSE = (DATA / "field" / "sparse-map.toml").read_text(encoding="utf-8")
NAMED = [*range(0x100, 0x180), *range(0x200, 0x208), *range(0x210, 0x218)]
BIAS = 0x180


class Fpga(Device):
    """Registers of 16 bits. With a latch, a write waits in a shadow register, and a read gives the active one."""

    terminator = b"\r\n"

    def __init__(self, has_latch, reset_value=0):
        super().__init__(0)
        self.has_latch, self.reset_value, self.log, self.wire_bytes = has_latch, reset_value, [], 0
        self.reset()

    def reset(self):
        self.live = dict.fromkeys(range(0x100, 0x220), self.reset_value) | {0: 0x57A2, BIAS: 0x0123}
        self.shadow = dict(self.live)
        return b""

    def answer(self, request):
        reply = b""
        if found := re.fullmatch(rb"W ([0-9A-F]{4}) ([0-9A-F]{4})", request):
            address, value = (int(digits, 16) for digits in found.groups())
            self.shadow[address], reply = value, b"OK\r\n"
            if address == 1 or not self.has_latch:
                self.live = self.shadow | {0: 0x57A2}
        elif found := re.fullmatch(rb"R ([0-9A-F]{4})", request):
            reply = b"%04X\r\n" % self.live.get(int(found[1], 16), 0)
        self.log += [(request[:1].decode(), int(found[1], 16))] if found else []
        self.wire_bytes += len(request) + 2 + len(reply)
        return reply

    def touched(self, kind):
        return [address for letter, address in self.log if letter == kind and address > 1]

    def holds(self, image):
        return all(self.live[at] == word(image, at) for at in NAMED)


def word(image, address):
    return int.from_bytes(image.registers["ris"][2 * (address - 0x100) :][:2], "little")


def with_change(made, image, address):
    data = bytearray(image.registers["ris"])
    data[2 * (address - 0x100)] ^= 1
    return risctl.Image.of(made, {"ris": bytes(data)})


def on_fpga(has_latch=True, timeout="1 s", **keys):
    Path("map.toml").write_text(SPARSE if has_latch else re.sub("latch = .*", "", SPARSE), encoding="utf-8")
    port = {"timeout": timeout, "connect_timeout": 0, "baud": 10**8}
    made = bench(
        surface={"elements": [8, 16], "subsurfaces": [2, 4], "board": "map.toml", "address": "mock", "port": port}
    )
    wire = Wire(fpga := Fpga(has_latch, **keys))
    return replace(made, mounts={"ris": replace(made.mounts["ris"], wire=wire)}), fpga, wire


BOTH = pytest.mark.parametrize("has_latch", [True, False])


@BOTH
def test_only_named_registers_are_touched_and_only_changed_ones_written(has_latch):
    made, fpga, _ = on_fpga(has_latch)
    risctl.push(made, first := random_image(made))
    assert fpga.holds(first) and fpga.live[BIAS] == 0x0123 and {*fpga.touched("W"), *fpga.touched("R")} == set(NAMED)
    fpga.log.clear()
    assert risctl.push(made, second := with_change(made, first, 0x213))["ris"].state == "verified"
    assert fpga.holds(second) and fpga.touched("W") == [0x213]
    assert len(fpga.touched("R")) <= (1 + has_latch) * len(NAMED) + 5 and risctl.verify(made, second).ok


@BOTH
def test_a_push_of_the_same_image_still_drives_the_cells(has_latch):
    made, fpga, _ = on_fpga(has_latch)
    risctl.push(made, image := random_image(made))
    fpga.log.clear()
    risctl.push(made, image)
    assert ("W", 1) in fpga.log and not fpga.touched("W") if has_latch else fpga.touched("W") == NAMED


@BOTH
def test_what_somebody_else_has_written_is_set_right_latched_or_not(has_latch):
    made, fpga, _ = on_fpga(has_latch)
    risctl.push(made, first := random_image(made))
    fpga.answer(b"W 0140 %04X" % (word(first, 0x140) ^ 2))
    risctl.push(made, second := with_change(made, first, 0x100))
    assert fpga.holds(second)


@BOTH
def test_a_run_carries_little_more_than_one_write_and_one_read_of_each_change(has_latch):
    made, fpga, _ = on_fpga(has_latch)
    images, changes = [random_image(made, seed) for seed in range(40)], 0
    risctl.push(made, last := images[-1])
    fpga.wire_bytes = 0
    with borrowed(made, ["ris"]) as boards:
        for image in images:
            boards.show(image.registers)
            boards.check()
            assert fpga.holds(image)
            changes, last = changes + sum(word(image, at) != word(last, at) for at in NAMED), image
    assert fpga.wire_bytes < 1.1 * changes * len(b"W 0100 0000\r\nOK\r\nR 0100\r\n0000\r\n")


@BOTH
@pytest.mark.parametrize("reset_value", [0, 21])
def test_a_reset_at_any_step_of_a_run_never_passes_for_the_pattern(has_latch, reset_value):
    made, fpga, _ = on_fpga(has_latch, reset_value=reset_value)
    first = risctl.Image.of(made, {"ris": made.mounts["ris"].layout.pack(tuple([1] * n for n in (128,) * 3 + (8, 8)))})
    second = with_change(made, with_change(made, first, 0x101), 0x200)
    answer, countdown = fpga.answer, [0]

    def resetting(request):
        countdown[0] -= 1
        return (fpga.reset() if countdown[0] == 0 else b"") + answer(request)

    fpga.answer = resetting
    with borrowed(made, ["ris"]) as boards:
        for step in range(1, 10):
            boards.show(first.registers)
            countdown[0] = step
            boards.show(second.registers)
            countdown[0] = 0
            if reset_value and not fpga.holds(second):  # it came before the last read, of a register with that value
                with pytest.raises(risctl.DriverError, match="lost its registers"):
                    boards.check()
            else:
                assert fpga.holds(second), step
        fpga.reset()
        with pytest.raises(risctl.DriverError, match="lost its registers"):
            boards.check()


def test_what_a_run_leaves_on_the_board_is_read_whole():
    made, fpga, _ = on_fpga()
    with pytest.raises(risctl.PushFailed, match="lost its registers"), borrowed(made, ["ris"]) as boards:
        boards.show(random_image(made).registers)
        fpga.live[0x155] ^= 1
        boards.keep()


@BOTH
def test_noise_never_gives_a_false_success_though_it_sends_writes_astray(has_latch):
    made, fpga, wire = on_fpga(has_latch, "3 ms")
    rng, image = random.Random(0), random_image(made)
    with borrowed(made, ["ris"]) as boards:
        boards.show(image.registers)
        wire.inject(risctl.Faults(1, corrupt=0.01, lose=0.003, double=0.003))
        for _ in range(60):
            for address in rng.sample(NAMED, 8):
                image = with_change(made, image, address)
            boards.show(image.registers)
            assert fpga.holds(image)


def test_maps_show_lists_the_named_registers_and_maps_check_names_gaps_that_a_frame_fills():
    Path("map.toml").write_text(SPARSE, encoding="utf-8")
    shown = run("maps", "show", "map.toml", "--all").stdout
    assert [int(digits, 16) for digits in re.findall(r"'W (\w{4})", shown)] == [*NAMED, 1]
    assert "zeros" not in run("maps", "check", "map.toml").stdout
    Path("map.toml").write_text(SPARSE.partition("[protocol]")[0], encoding="utf-8")
    assert (
        "zeros to 136 registers that no field names: 0x180-0x1FF, 0x208-0x20F"
        in run("maps", "check", "map.toml").stdout
    )


def test_bursts_to_addresses_leave_the_gaps_out():
    fields = [{"name": f"p{n}", "controls": "phase", "bits": 8, "layer": n + 1, "base": 7 * n} for n in range(2)]
    command = {"per": "frame", "chunk": 4, "write": "{address} {count} {bytes}"}
    info = risctl.check_map(write_map(*fields, protocol={"name": "binary", "command": [command]}), (1, 3))
    assert [burst.hex() for burst in risctl.preview_push(info)["test"]] == ["0003000000", "070100", "08020000"]


def test_a_text_board_is_asked_whether_its_outputs_are_on():
    made, fpga, _ = on_fpga()
    status = [{"read": "R 0002", "reply": "{code:04X}", "mask": 4, "good": 4, "fault": "the drivers have no supply"}]
    made = replace(made, mounts={"ris": replace(made.mounts["ris"], options={"status": status})})
    with pytest.raises(risctl.PushFailed, match="outputs are off: the drivers have no supply") as failure:
        risctl.push(made, image := random_image(made))
    assert failure.value.outcomes["ris"].state == "restored"
    fpga.shadow[2] = 0x0F
    assert risctl.push(made, image)["ris"].state == "verified"


def test_the_markdown_export_says_where_each_cell_lies_and_what_is_sent():
    Path("map.toml").write_text(SPARSE.replace("[port]", "[layout]\nserpentine = true\n[port]"), encoding="utf-8")
    run("maps", "export", "map.toml", "-o", "map.md")
    page = Path("map.md").read_text(encoding="utf-8")
    assert "| 1 | 0 | `0x011F[1:0]` | `0x011F[3:2]` | `0x011F[5:4]` |" in page
    assert "| 1 | 3 | `0x0204[4:0]` | `0x0214[4:0]` |" in page
    assert "| write a register | `W {address:04X} {code:04X}` | `OK` | `W 0217 0000` |" in page
    assert all(words in page for words in ("`W 0001 0001`", "`57A2`", "ends in `\\r\\n`", "115200 baud, 8N1"))


def test_the_systemrdl_export_resets_to_the_power_on_image():
    run("maps", "export", "dac80508-varactor", "--elements", "1x2", "-o", "map.rdl")
    assert Path("map.rdl").read_text(encoding="utf-8").count("reset = 3277;") == 2
