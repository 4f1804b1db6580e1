"""Beams stored on the board, and latching: on the mock, the C core, the released core and the sketch under simavr."""

import os
import shutil
import subprocess
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import risctl
from drivers.framing.frames import frame
from tests.drivers.firmware import HOST, behind_pty, compile_c, latches
from tests.support import BEHIND, DATA, SMALL, at_address, bench, posix_only, random_image, run, run_json

SURFACE = {"board": "star-1bit", "port": {"timeout": "2 s"}}
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")


@pytest.fixture
def made():
    return bench(surface=SURFACE, instrument={"address": "mock"})


@pytest.fixture
def book(made):
    return risctl.codebook(made, [-40, -10, 20, 50])


def registers_of(book):
    return [entry.board.registers for entry in book.entries]


@posix_only
@pytest.mark.parametrize("released", [False, True])
def test_the_c_core_latches_every_push_and_plays_a_codebook(tmp_path, made, book, released):
    build = {"core": DATA / "v1" / "core"} if released else {}
    program = compile_c(tmp_path, risctl.check_map("ris", bench=made), HOST, *["-DRELEASED"] * released, **build)
    with behind_pty(program) as port:
        live, image = at_address(made, "ris", port), random_image(made)
        data = image.registers["ris"]
        risctl.push(live, image)
        count = len(latches())
        risctl.push(live, image)
        assert latches()[count:][-1] == data
        assert all(len(made.mounts["ris"].layout.differences(data, step)) <= released for step in latches()[count:])
        count, played = len(latches()), risctl.play(live, book, 0.005, repeat=3)
        assert latches()[count:] == registers_of(book) * 3 + [data]
        assert (played.timed_by, played.stored, played.steps) == (("host", 0, 12) if released else ("board", 4, 12))


def test_the_released_hosts_requests_get_the_released_answers(tmp_path, made):
    info, stream = risctl.check_map("ris", bench=made), frame(9, "SYST:INFO?") + b"*IDN?\n" + frame(9, "MEM:COPY")
    stream += b"".join(risctl.preview_push(info, made, random_image(made))["ris"]) * 2 + frame(9, "MEM:READ? ACT,0,9")
    old = subprocess.check_output(
        [compile_c(tmp_path, info, HOST, "-DRELEASED", core=DATA / "v1" / "core")], input=stream
    )
    assert subprocess.check_output([compile_c(tmp_path, info)], input=stream) == old


def test_a_store_that_is_too_small_holds_what_it_can(mock_lab, made, book):
    lab = mock_lab(made)
    lab.bench.mounts["ris"].wire.device.store = bytearray(2 * len(book.entries[0].board.registers) + 3)
    scan = risctl.measure(lab.bench, book)
    assert scan.values == pytest.approx(scan.predicted)
    played = risctl.play(lab.bench, book, 0.001)
    assert (played.timed_by, played.stored) == ("host", 2)
    with pytest.raises(risctl.InputError, match="store 2 of these 4"):
        risctl.play(lab.bench, book, 0, trigger=True)


@pytest.mark.parametrize("mishap", ["reset", "store"])
@pytest.mark.parametrize("action", ["play", "measure"])
def test_a_board_that_loses_its_store_is_noticed_and_restored(mock_lab, made, book, mishap, action):
    lab, image = mock_lab(made), random_image(made)
    risctl.push(lab.bench, image)
    device = lab.bench.mounts["ris"].wire.device

    def strike(done, total):
        if mishap == "reset":
            device.reset()
        else:
            device.store[3 * len(device.active)] = book.entries[3].board.registers[0] ^ 1

    with pytest.raises(risctl.PushFailed, match=r"reset|stored beams|lost its registers"):
        risctl.play(lab.bench, book, 0.05, 1, strike, board_timer=True) if action == "play" else risctl.measure(
            lab.bench, book, progress=strike
        )
    assert lab.registers == image.registers


def test_a_schedule_is_played_with_its_shares():
    bench(objective="max-min", user=[*SMALL["user"], BEHIND], surface=SURFACE | {"address": "mock"})
    run("compile", "bench.toml", "-o", "image.json", "--time-switching", "turns.json")
    played = run_json("play", "bench.toml", "turns.json", "--dwell", "10ms", "--repeat", 3)
    assert (played["timed_by"], played["steps"]) == ("board", 6) and played["dwell_s"] == pytest.approx(0.005, rel=1e-3)


def build_sketch(info, folder):
    """The sketch as the Arduino IDE builds it for an Uno, and the RAM that its variables take."""
    if not (shutil.which("avr-gcc") and ARDUINO.is_dir()) and not os.environ.get("CI"):
        pytest.skip("needs avr-gcc, the Arduino core and simavr")
    risctl.export_map(info, folder / "board.ino")
    (folder / "board.cpp").write_text("#include <Arduino.h>\n" + (folder / "board.ino").read_text())
    core = ARDUINO / "cores" / "arduino"
    parts = ["main.cpp", "HardwareSerial.cpp", "HardwareSerial0.cpp", "Print.cpp", "abi.cpp", "hooks.c"]
    parts += ["wiring.c", "wiring_digital.c", "wiring_shift.c", "WInterrupts.c"]
    flags = ["-mmcu=atmega328p", "-DF_CPU=16000000L", "-DDECIMAL_DIG=9", "-Os", "-w", "-std=gnu++11", "-fno-exceptions"]
    flags += [
        "-ffunction-sections",
        "-fdata-sections",
        "-Wl,--gc-sections",
        f"-I{core}",
        f"-I{ARDUINO}/variants/standard",
    ]
    sources = [*(core / part for part in parts), folder / "board.cpp", folder / "risctl_core.c"]
    subprocess.run(["avr-gcc", *flags, *sources, "-o", folder / "board.elf"], check=True)
    _, data, bss = subprocess.check_output(["avr-size", folder / "board.elf"], text=True).split("\n")[1].split()[:3]
    return folder / "board.elf", int(data) + int(bss)


@posix_only
def test_the_sketch_runs_under_simavr(tmp_path, made, book):
    info = risctl.check_map("ris", bench=made)
    sketch, ram_bytes = build_sketch(info, tmp_path / "board")
    assert 190 <= 2048 - ram_bytes <= 260  # the stated RAM leaves the stack this much, and the store takes the rest
    subprocess.run(["gcc", "-O2", Path(__file__).with_name("avr_host.c"), "-lsimavr", "-o", "avr_host"], check=True)

    def synced(count):
        rows = [line.split() for line in Path("sync.txt").read_text().splitlines()][-count:]
        return [int(time_us) for time_us, _ in rows], [bytes.fromhex(data) for _, data in rows]

    with behind_pty("./avr_host", sketch, str(info.size_bytes)) as port:
        live, image = at_address(made, "ris", port), random_image(made)
        risctl.push(live, image)
        assert synced(1)[1] == [image.registers["ris"]]
        assert all(check.passed for check in risctl.selftest(live)["ris"])
        for trigger, dwell_us in ((False, 20_000), (True, 6000)):
            played = risctl.play(live, book, 0.02, repeat=2, trigger=trigger)
            times, patterns = synced(9)
            assert patterns == registers_of(book) * 2 + [image.registers["ris"]]
            assert np.median([b - a for a, b in pairwise(times[:-1])]) == pytest.approx(dwell_us, rel=0.05)
            assert played.dwell_s * 1e6 == pytest.approx(dwell_us, rel=0.2)


def test_export_says_what_ram_the_sketch_needs():
    result = run("maps", "export", "star-fine", "-o", "big/big.ino")
    assert "bytes of RAM" in result.stdout and "ATmega328P" in result.stderr
    assert "ATmega328P" not in run("maps", "export", "star-1bit", "-o", "small/small.ino").stderr
