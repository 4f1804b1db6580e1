"""Transcripts of published boards, text protocols, and drivers from other packages."""

import sys
from collections import deque
from pathlib import Path

import numpy as np
import pytest

import risctl
from drivers.links.link import Link
from drivers.mock.third_party import OpenRisDevice, OpenSourceRisDevice
from tests.support import (
    LINKS,
    OPEN_SOURCE_RIS,
    OPENRIS,
    QUICK,
    bench,
    document,
    random_image,
    run,
    run_json,
    write_map,
)


class Transcript:
    """A transport that knows each write, and the reply to it."""

    def __init__(self, *exchanges):
        self.left, self.reply = deque(exchanges), b""

    def open(self):
        pass

    close = open

    def write(self, data):
        expected, reply = self.left.popleft()
        assert data == expected
        self.reply += reply

    def read(self, timeout_s, *_):
        data, self.reply = self.reply, b""
        return data


def play(mount, codes, *exchanges):
    transcript = Transcript(*exchanges)
    board = mount.driver(Link("ris", transcript, mount.line))
    board.connect()
    board.commit(mount.layout.pack(codes), None)
    assert not transcript.left and not transcript.reply


def test_open_source_ris_transcript():
    left_half, pattern = (np.arange(256) % 16 < 8).astype(int), b"FF00" * 16
    hello = [
        (b"\n", b""),
        (b"?SerialNo\n", b"\nOpen Source RIS\n#READY!\n#SerNo: 7  \n"),
        (b"\n", b""),
        (b"?SerialNo\n", b"#SerNo: 7  \n"),
    ]
    read = (b"?Pattern\n", b"#0X" + pattern + b"\n")
    play(bench(**OPEN_SOURCE_RIS).mounts["ris"], (left_half,), *hello, (b"!0x" + pattern + b"\n", b"#OK\n"), read)


def test_open_source_ris_numbers_its_elements_from_the_top_bit():
    codes = np.zeros((16, 16), int)
    codes[2, 5] = 1
    assert int.from_bytes(bench(**OPEN_SOURCE_RIS).mounts["ris"].layout.pack((codes.ravel(),))) == 1 << 255 - (
        16 * 2 + 5
    )


def test_the_open_source_ris_mock_is_strict_and_silent():
    device = OpenSourceRisDevice("7")
    for bad in (b"?Pattern\r\n", b"?Vext \n", b"!0x12\n", b"*IDN?\n", b"\n", b"!0x1" + b"?Vext\n"):
        assert device.feed(bad) == b""
    assert device.feed(b"?Vext\n?SerialNo\n") == b"#09.14 V\n#SerNo: 7  \n"
    device.feed(b"!0x" + b"F" * 64 + b"\n")
    assert (
        device.feed(b"!Reset\n")
        == b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.: 7\nRow count: 16\nColumn count: 16\n\n#READY!\n"
    )
    assert device.feed(b"?Pattern\n") == b"#0X" + b"0" * 64 + b"\n"


@pytest.mark.parametrize(
    ("options", "line", "digits"),
    [
        ({}, 2, (28, 29)),
        ({"corner": "top-right", "polarisation": "first"}, 13, (28,)),
        ({"corner": "bottom-left", "polarisation": "second", "tiles": [3]}, 2, (3,)),
    ],
)
def test_openris_transcript(options, line, digits):
    codes, grid = np.zeros((16, 16), int), np.zeros((16, 32), int)
    codes[1, 2] = grid[line, digits] = 1
    message = f"0{options.get('tiles', [1])[0]}" + ";".join(" ".join(map(str, row)) for row in grid)
    assert len(message) == 1025
    play(
        bench(document(**OPENRIS), surface={"options": options}).mounts["ris"],
        (codes.ravel(),),
        (message.encode(), b"a"),
    )


def test_the_openris_mock_wants_one_write_of_1025_bytes():
    good = b"02" + b";".join([b" ".join([b"1"] * 32)] * 16)
    device = OpenRisDevice()
    assert [device.feed(m) for m in (good + b"\n", good[:500], good[500:], b"04" + good[2:], good)] == [
        b"",
        b"",
        b"",
        b"b",
        b"a",
    ]
    assert device.active == bytes(512) + b"\1" * 512 + bytes(512)


@LINKS
def test_a_board_without_read_back_is_never_called_verified(mock_lab, via):
    lab = mock_lab(bench(document(**OPENRIS), surface={"elements": [16, 32], "options": {"tiles": [3, 1]}}), via)
    lab.save("live.toml")
    image = random_image(lab.bench)
    image.save("image.json")
    assert "NOT verified" in run("push", "live.toml", "image.json").stdout and lab.registers == image.registers
    assert run_json("verify", "live.toml", "image.json", status=1)["unverified"] == ["ris"]
    assert "read-back" in run("read", "live.toml", "-o", "now.json", status=2).stderr


def test_the_lab_example_applies_reads_and_verifies():
    run("init", "lab.toml", "--example", "lab-5ghz")
    assert "controller's copy" in run("apply", "lab.toml", "-o", "image.json").stdout
    run("read", "lab.toml", "-o", "now.json")
    assert run_json("verify", "lab.toml", "image.json")["ok"]
    assert risctl.load_image("now.json").registers == risctl.load_image("image.json").registers


COLBY = {"delays_per_chain": 1, "board": "colby-pdl100a", "address": "mock"}


def test_colby_transcript():
    def said(command, answer=b""):
        return command + b"\r\n", command + b"\r\n" + answer + b"Command:"

    mount = bench(bs=COLBY).mounts["bs"]
    assert (mount.line.baud, mount.line.stop_bits) == (9600, 2)
    read = said(b"DEL?", b"1.250000e-11\r\n")
    play(
        mount,
        (np.array([25]),),
        *[said(b""), said(b"*IDN?", b"Colby Instruments,PDL-100A,1,V1\r\n")] * 2,  # a new serial number comes twice
        said(b"DEL 12.5 ps"),
        read,
    )


TEXT = {
    "element": (
        {
            "ack": "OK",
            "latch": "GO",
            "command": [
                {
                    "field": "reflect_phase",
                    "write": "P {row},{col1},{value:.1f}",
                    "unit": "deg",
                    "read": "P? {index}",
                    "reply": "P {index}={code}",
                }
            ],
        },
        b"P 0,2,90.0\n",
    ),
    "register": (
        {
            "echo": True,
            "prompt": "> ",
            "command": [
                {
                    "per": "register",
                    "write": "W:{address:02X}{code:02X}",
                    "read": "R:{address:02X}",
                    "reply": "{code:02X}",
                }
            ],
        },
        b"W:00E4\n",
    ),
    "frame": (
        {
            "write_terminator": "\r",
            "command": [{"per": "frame", "write": "SET {HEX}", "read": "GET", "reply": "={base64}"}],
        },
        b"SET E4E4E4E4E4E4\r",
    ),
}


@LINKS
@pytest.mark.parametrize("form", TEXT)
def test_text_protocols_round_trip_through_noise(mock_lab, caplog, form, via):
    protocol, line = TEXT[form]
    board = write_map({"controls": "phase", "bits": 2}, protocol={"name": "text", **protocol})
    lab = mock_lab(bench(surface={"board": board, "port": QUICK}), via, risctl.Faults(1, corrupt=0.02))
    image = risctl.Image.of(lab.bench, {"ris": b"\xe4" * 6})
    with caplog.at_level("DEBUG", "risctl.wire"):
        assert risctl.push(lab.bench, image)["ris"].state == "verified"
    assert f"ris > {line!r}" in caplog.messages
    assert lab.registers == risctl.read(lab.bench).registers == image.registers


@pytest.mark.parametrize(
    "command",
    [
        {"write": "P {index} {code.__class__}"},
        {"write": "P {index} {name}"},
        {"write": "P {index} {code:9999999}"},
        {"write": "P {code}"},
        {"write": "P {index}"},
        {"write": "P {index} {value:d}"},
        {"write": "P {index} {code}", "read": "P? {index}"},
        {"write": "P {index} {code}", "field": "other"},
        {"write": "P {index} {value:.0f}", "unit": "rad"},
        {"write": "P {index} {value:.1f}"},
        {"write": "P {index} {value:.1f}", "unit": "dB"},
        {"write": "P {row}{col} {code}"},
    ],
)
def test_a_bad_template_is_refused_on_loading(command):
    board = write_map(
        {"controls": "phase", "bits": 4}, protocol={"name": "text", "command": [{"field": "reflect_phase"} | command]}
    )
    with pytest.raises(risctl.InputError, match=r"map.toml: protocol.command\[1\]"):
        risctl.check_map(board)


UNTAGGED = {"field": "reflect_phase", "write": "SET {index} {code}", "read": "GET {index}", "reply": "{code}"}


@pytest.mark.parametrize("seed", range(6))
def test_late_replies_do_not_shift_an_untagged_read(mock_lab, seed):
    board = write_map({"controls": "phase", "bits": 8}, protocol={"name": "text", "ack": "OK", "command": [UNTAGGED]})
    lab = mock_lab(bench(surface={"elements": [1, 6], "board": board, "port": {"timeout": "10 ms"}}))
    lab.inject("ris", risctl.Faults(seed, late=0.12, late_s=0.03 + 0.005 * seed, corrupt=0.05))
    image = random_image(lab.bench, seed)
    risctl.push(lab.bench, image)
    assert lab.registers == risctl.read(lab.bench).registers == image.registers


@pytest.mark.parametrize(
    ("options", "words"), [({"write_terminator": r"\r\n"}, "backslash"), ({"identity": "Acme"}, "never be checked")]
)
def test_options_that_would_pass_only_on_a_mock_are_refused(options, words):
    with pytest.raises(risctl.InputError, match=words):
        risctl.check_map(
            write_map({"controls": "phase", "bits": 2}, protocol={"name": "text", "command": [UNTAGGED], **options})
        )


def test_a_reset_at_any_step_of_a_read_back_is_seen(mock_lab):
    board = write_map({"controls": "phase", "bits": 8}, protocol={"name": "text", "ack": "OK", "command": [UNTAGGED]})
    lab = mock_lab(bench(surface={"elements": [1, 3], "board": board, "port": {"timeout": "10 ms"}}))
    image = risctl.Image.of(lab.bench, {"ris": bytes([5, 0, 0])})
    for step in range(1, 40):
        lab.inject("ris", risctl.Faults(reset_at=step))
        risctl.push(lab.bench, image)
        assert lab.registers == image.registers


def test_a_serial_number_must_match_whole(mock_lab):
    lab = mock_lab(bench(bs=COLBY | {"serial": "A12"}))
    risctl.read(lab.bench)
    lab._wires["bs"].device.serial = "A123"
    with pytest.raises(risctl.DriverError, match="A123"):
        risctl.read(lab.bench)


def test_a_value_set_by_hand_is_reported_and_can_be_overwritten(mock_lab):
    lab = mock_lab(bench(bs=COLBY))
    device = lab._wires["bs"].device
    answer = device.answer
    device.answer = lambda line: answer(line).replace(b"0.000000e+00", b"1.000000e-09")
    with pytest.raises(risctl.DriverError, match="no code of the map"):
        risctl.read(lab.bench)
    assert risctl.push(lab.bench, risctl.Image.of(lab.bench, {"bs": b"\x07\x00"}))["bs"].state == "verified"


PLUGIN = """
from drivers import Device, DirectBoard

class Echo(Device):
    def answer(self, request):
        if request != b"?":
            self.latch(bytes.fromhex(request.decode()))
        return self.active.hex().encode() + b"\\n"

class Acme(DirectBoard):
    def identify(self):
        return None

    def write_once(self, data):
        self.link.send(data.hex().encode() + b"\\n")
        self.link.read_until(b"\\n")

    def read_once(self):
        self.link.send(b"?\\n")
        return bytes.fromhex(self.link.read_until(b"\\n").decode())

    def mock(self):
        return Echo(self.spec.size)
"""


def test_another_package_adds_a_driver(tmp_path, monkeypatch):
    board = write_map({"controls": "phase", "bits": 2}, protocol={"name": "acme"})
    with pytest.raises(risctl.InputError, match="no driver speaks"):
        risctl.check_map(board)
    Path("site/acme-1.dist-info").mkdir(parents=True)
    Path("site/acme-1.dist-info/METADATA").write_text("Name: acme\nVersion: 1\n")
    Path("site/acme-1.dist-info/entry_points.txt").write_text("[risctl.drivers]\nacme = acme_ris:Acme\n")
    Path("site/acme_ris.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(tmp_path / "site")
    made = bench(surface={"board": board, "address": "mock"})
    assert risctl.verify(made, risctl.apply(made).image).ok
    del sys.modules["acme_ris"]


def test_a_text_board_that_gives_another_serial_number_than_last_time_is_refused(mock_lab):
    lab = mock_lab(bench(bs=COLBY))
    device = lab._wires["bs"].device
    device.serial = "PDL-100A,1001,V1"
    risctl.read(lab.bench)
    device.serial = "PDL-100A,1001,V2"
    risctl.read(lab.bench)
    device.serial = "PDL-100A,1002,V2"
    with pytest.raises(risctl.DriverError, match=r"'1002', but the board last seen .* had '1001'"):
        risctl.read(lab.bench)
