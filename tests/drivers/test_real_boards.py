"""Boards that labs really have, each driven by a map alone, against strict fakes."""

import base64
import random
import socket
import socketserver
import subprocess
import threading
import time
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
import serial

import risctl
from drivers.framing.templates import Template
from drivers.links.opening import transport_for
from drivers.links.transport import LineSettings
from drivers.mock.native import NativeDevice
from tests.drivers import fakes
from tests.support import (
    DATA,
    OPENRIS,
    QUICK,
    RISCTL,
    bench,
    document,
    posix_only,
    random_image,
    run,
    run_json,
    write_map,
)

BYTE = {"name": "p", "controls": "phase", "bits": 8}
FRAME = "AA 55 {length:u16be} {bytes} {crc16-modbus:u16le}"


def codes_of(made, image, field="p", board="ris"):
    return image.codes(made)[board][field].ravel()


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("{bytes} {crc16-modbus:u16le}", "374b"),
        ("{bytes} {CRC-16/XMODEM:u16be}", "31c3"),
        ("{bytes} {crc32:u32be}", "cbf43926"),
        ("{bytes} {crc8-maxim}", "a1"),
        ("7E [{bytes}] {sum8-ones}", "22"),
        ("0x01 'A' [ {bytes} ] 03 {xor8}", "0331"),
        ("{bytes} {length*2+0x10:u16le} {sum8}", "2200ff"),
    ],
)
def test_checksums_give_the_catalogues_check_values(template, expected):
    made = Template(template, ("bytes", "length"), "write", hexadecimal=True, content_sizes=[9])
    message = made.fill({"bytes": b"123456789", "length": 9})
    assert message.hex().endswith(b"123456789".hex() + expected) and made.match(message)["bytes"] == b"123456789"
    assert made.match(message.replace(b"5", b"6")) is None


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ({"per": "frame", "write": "AA 5 {bytes}"}, "cannot read"),
        ({"per": "frame", "write": "{bytes} {crc16-modbus}"}, "u16be or u16le"),
        ({"per": "frame", "write": "{bytes} {crc16:u16be}"}, "several things"),
        ({"field": "p", "write": "{index+250} {code}"}, "does not fit"),
        ({"field": "p", "write": "01 {code}"}, "same command"),
        ({"per": "frame", "write": "{node} {bytes}"}, "the board has none"),
    ],
)
def test_a_bad_binary_command_is_refused_on_loading(command, words):
    with pytest.raises(risctl.InputError, match=words):
        bench(surface={"board": write_map(BYTE, protocol={"name": "binary", "command": [command]})})


@posix_only
def test_the_16_byte_array_gets_its_16_bytes_after_its_boot_and_nothing_else():
    heard = bytearray()
    with fakes.on_pty(heard.extend, deaf_s=0.1) as port:
        made = bench(
            surface={"elements": [4, 4], "board": "phased-array-16", "address": port, "port": {"boot_wait": 0.4}}
        )
        phases = np.arange(16).reshape(4, 4) * 21.0
        settings = risctl.make_settings(made, {"ris": {"reflect": np.exp(1j * np.radians(phases))}})
        risctl.compile_image(made, settings, rounding="nearest").image.save("image.json")
        assert "only sent" in run("push", "bench.toml", "image.json").stdout
        assert "may have reset" in run("push", "bench.toml", "image.json", "--dry-run").stderr
    assert list(heard) == [round(phase * 256 / 360) for phase in phases.ravel()]
    shown = run_json("maps", "show", "ris", "--bench", "bench.toml", "--image", "image.json")
    assert shown["push_hex"] == {"ris": [heard.hex()]}


@posix_only
def test_a_write_only_text_board_that_boots_slowly_gets_every_command():
    heard = bytearray()
    with fakes.on_pty(heard.extend, deaf_s=0.1) as port:
        board = DATA / "field" / "write-only.toml"
        run(
            "steer",
            "--board",
            board,
            "--freq",
            "5GHz",
            "--from",
            0,
            "--to",
            30,
            "--address",
            port,
            "--port",
            "boot_wait=0.4s",
        )
    assert [line.split()[:2] for line in heard.decode().splitlines()] == [["P", str(n)] for n in range(4)]


@posix_only
def test_a_framed_board_is_sent_whole_frames_only_on_a_retry_too():
    protocol = {"name": "binary", "ack": "06", "nak": "15", "command": [{"per": "frame", "write": FRAME}]}
    heard, answers = bytearray(), [b"\x06", b"", b"\x15"]

    def feed(data):
        heard.extend(data)
        return answers.pop() if len(heard) % 30 == 0 else b""

    with fakes.on_pty(feed) as port:
        made = bench(surface={"board": write_map(BYTE, protocol=protocol), "address": port, "port": {"timeout": 0.3}})
        image = random_image(made)
        assert risctl.push(made, image)["ris"].state == "unverified"
    head = b"\xaa\x55\x00\x18" + bytes(codes_of(made, image).tolist())
    assert heard == (head + fakes.crc16_modbus(head)) * 3


@pytest.mark.parametrize("seed", range(4))
def test_an_mmwall_like_board_holds_every_column_through_lost_doubled_and_late_datagrams(seed):
    bias = {"per": "column", "controls": "phase", "bits": 16, "raw": [0, 9830, 19661, 32768]}
    fields = [bias | {"name": "magnetic"}, bias | {"name": "electric", "side": "transmit"}]
    commands = [
        {"field": name, "write": f"{{col*2+{0xC8 + n}}} {{code:u16be}}"}
        for n, name in enumerate(("magnetic", "electric"))
    ]
    board, chance = (
        write_map(*fields, fixed_split=0.5, protocol={"name": "binary", "ack": "06", "command": commands}),
        random.Random(seed),
    )
    with fakes.mmwall(lambda _: chance.choice(["ok"] * 6 + ["lose", "double", "late"])) as (address, volts):
        made = bench(surface={"elements": [4, 3], "board": board, "address": address, "port": {"timeout": "50 ms"}})
        image = random_image(made, seed)
        risctl.push(made, image)
        codes = np.ravel([codes_of(made, image, name) for name in ("magnetic", "electric")], "F")
        assert [volts[channel] for channel in range(6)] == pytest.approx(np.array([0, 3, 6, 10])[codes], abs=1e-3)


def test_a_cn0566_like_board_is_set_up_written_latched_and_read():
    def write(chip, channel, attribute, payload):
        return f"WRITE adar{chip} INPUT voltage{channel} {attribute} {{length}}\r\n{payload}"

    protocol = {"name": "text", "write_terminator": "", "read_terminator": "\n", "ack": "{length}", "pause_s": 0.001}
    protocol |= {
        key: [write(n, 0, name, 1) for n in (0, 1)] for key, name in (("setup", "rx_enable"), ("latch", "rx_load_spi"))
    }
    command = {"field": "p", "write": write("{chip}", "{channel}", "phase", "{value:.4f}"), "unit": "deg"}
    command |= {"read": "READ adar{chip} INPUT voltage{channel} phase\r\n", "reply": ["{length}", "{value}"]}
    board = write_map(
        BYTE | {"bits": 7, "chip_size": 4, "chip_stride": 4}, kind="bs", protocol=protocol | {"command": [command]}
    )
    device = fakes.Iiod()
    with fakes.on_tcp(device.serve) as port:
        made = bench(bs={"antennas": 8, "board": board, "address": f"socket://127.0.0.1:{port}"})
        image = random_image(made)
        assert risctl.push(made, image)["bs"].state == "verified"
    phases = [device.phases[f"adar{n // 4}", f"voltage{n % 4}"] for n in range(8)]
    assert phases == pytest.approx(codes_of(made, image, board="bs") * 2.8125, abs=1e-3)
    with risctl.MockLab(made, "socket") as lab:
        risctl.push(lab.bench, image)
        assert lab.registers == image.registers


def test_http_quotes_its_values_and_follows_no_redirect_or_proxy(monkeypatch):
    targets, status = [], [b"200 OK"]

    def serve(connection):
        if request := connection.recv(4096):
            targets.append(request.split()[1].decode())
            connection.sendall(b"HTTP/1.1 %s\r\nLocation: /elsewhere\r\nContent-Length: 2\r\n\r\nOK" % status[0])

    protocol = {"name": "text", "ack": "OK", "command": [{"per": "frame", "write": "GET /set?name=a b&data={base64}"}]}
    with fakes.on_tcp(serve) as port, fakes.on_tcp(lambda _: targets.append("proxy")) as proxy:
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{proxy}")
        made = bench(surface={"board": write_map(BYTE, protocol=protocol), "address": f"http://127.0.0.1:{port}"})
        data = b"\xfb\xef\xff" * 8
        risctl.push(made, risctl.Image.of(made, {"ris": data}))
        assert parse_qs(urlsplit(targets[0]).query) == {"name": ["a b"], "data": [base64.b64encode(data).decode()]}
        status[0] = b"302 Found"
        with pytest.raises(risctl.PushFailed, match="is not followed"):
            risctl.push(made, random_image(made))
    assert all(target.startswith("/set?") for target in targets)


READ_BACK = {
    "chunks": {
        "per": "frame",
        "chunk": 10,
        "write": "02 {offset} {length} {bytes} {xor8}",
        "read": "03 {offset} {xor8}",
        "reply": "83 {offset} {bytes} {xor8}",
    },
    "slots": {
        "field": "p",
        "write": "02 {seq} {index} {code} {sum8}",
        "read": "03 {index} {sum8}",
        "reply": "83 {index} {code} {sum8}",
    },
}


@pytest.mark.parametrize("via", ["mock", "serial", "udp", "http"])
@pytest.mark.parametrize("form", READ_BACK)
def test_binary_protocols_round_trip_through_noise(mock_lab, form, via):
    protocol = {
        "name": "binary",
        "identify": "01",
        "identity": "'RIS' ??",
        "setup": ["04 01"],
        "ack": "06",
        "nak": "15",
    }
    board = write_map(BYTE, protocol=protocol | {"latch": "05 05", "command": [READ_BACK[form]]})
    lab = mock_lab(
        bench(surface={"elements": [3, 4], "board": board, "port": QUICK}),
        via,
        risctl.Faults(2, corrupt=0.03, lose=0.01),
    )
    image = random_image(lab.bench)
    assert risctl.push(lab.bench, image)["ris"].state == "verified" and lab.registers == image.registers
    assert all(check.passed for check in risctl.selftest(lab.bench)["ris"])


def test_openris_sends_nothing_while_another_client_holds_the_server():
    heard = []

    def serve(connection):
        while message := connection.recv(2048):
            heard.append(message[:2])
            connection.sendall(b"a")

    with fakes.on_tcp(serve) as port:
        address = f"socket://127.0.0.1:{port}"
        tables = document(OPENRIS, surface={"elements": [16, 48], "address": None, "tiles": [[address] * 3]})
        made = bench(**tables)
        with (
            socket.create_connection(("127.0.0.1", port)),
            pytest.raises(risctl.PushFailed, match="another client") as failure,
        ):
            risctl.push(made, random_image(made))
        assert {outcome.state for outcome in failure.value.outcomes.values()} == {"untouched"}
        risctl.push(made, random_image(made))
    assert heard == [b"01", b"02", b"03"]


def test_colby_over_ethernet_asks_rather_than_sleeps(mock_lab, monkeypatch):
    naps, sleep = [], time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: naps.append(seconds) or sleep(min(seconds, 0.01)))
    lab = mock_lab(
        bench(bs={"delays_per_chain": 1, "board": "colby-pdl100a", "options": {"echo": False, "prompt": ""}})
    )
    image = random_image(lab.bench)
    risctl.push(lab.bench, image)
    assert lab.registers == image.registers and max(naps, default=0) < 1


@posix_only
@pytest.mark.parametrize("command", [["push", "--dry-run"], ["verify"]])
def test_a_reset_on_opening_is_said(command):
    info = risctl.check_map("star-1bit", (4, 6))
    device = NativeDevice(info.map_id, info.size_bytes, "1")
    with fakes.on_pty(device.feed, deaf_s=0.1, on_open=device.reset) as port:
        made = bench(surface={"board": "star-1bit", "address": port, "port": {"timeout": "0.2 s"}})
        random_image(made).save("image.json")
        run("push", "bench.toml", "image.json")
        time.sleep(0.2)
        result = run(command[0], "bench.toml", "image.json", *command[1:], status=int(command == ["verify"]))
    assert "it was reset" in result.stderr and "untouched" not in result.stdout


@posix_only
@pytest.mark.parametrize("form", ["{}", "ASRL{}::INSTR"])
def test_a_serial_port_is_locked_configured_once_and_left_without_hupcl(mock_lab, monkeypatch, form):
    import termios

    lab = mock_lab(bench(surface={"board": "star-fine"}), "serial")
    port, calls, configure = lab.bench.mounts["ris"].address, [], termios.tcsetattr
    made = bench(surface={"board": "star-fine", "address": form.format(port), "port": {"visa_library": "@py"}})
    with serial.Serial(port, exclusive=True) as other, pytest.raises(risctl.PushFailed, match="is in use"):
        attributes = termios.tcgetattr(other.fd)
        attributes[2] |= termios.HUPCL
        configure(other.fd, termios.TCSANOW, attributes)
        risctl.push(made, random_image(made))
    monkeypatch.setattr(termios, "tcsetattr", lambda *arguments: calls.append(1) or configure(*arguments))
    risctl.push(made, random_image(made))
    with serial.Serial(port) as other:
        assert len(calls) <= 3 and not termios.tcgetattr(other.fd)[2] & termios.HUPCL


@posix_only
def test_a_shared_state_folder_is_open_to_the_second_user(tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state").chmod(0o2775)
    risctl.apply(bench(surface={"board": "star-1bit", "address": "mock"}))
    assert {path.stat().st_mode & 0o666 for path in (tmp_path / "state").iterdir()} == {0o666}


def test_a_dropped_hislip_connection_is_a_lost_link():
    class Dropped:
        def __getattr__(self, name):
            raise RuntimeError("Connection was dropped by server.")

    transport = transport_for("TCPIP::127.0.0.1::hislip0::INSTR", LineSettings(visa_library="@py"))
    transport._resource = Dropped()
    for action in (lambda: transport.write(b"x"), lambda: transport.read(0.1)):
        with pytest.raises(risctl.DriverError, match="dropped by server"):
            action()


def test_a_package_that_hides_pyserial_is_named():
    Path("serial").mkdir()
    Path("serial/__init__.py").touch()
    result = subprocess.run([*RISCTL, "ports"], capture_output=True, text=True)
    assert result.returncode == 3 and "pip uninstall serial" in result.stderr and "Traceback" not in result.stderr


def test_a_timeout_on_a_socket_names_the_command_and_the_key():
    with fakes.on_tcp(lambda connection: list(iter(lambda: connection.recv(99), b""))) as port:
        bench(surface={"board": "star-1bit", "address": f"socket://127.0.0.1:{port}", "port": QUICK})
        said = run("read", "bench.toml", "-o", "now.json", status=3).stderr
    assert "SYST:INFO?" in said and "port.timeout" in said and "baud" not in said


def test_the_adar_bursts_touch_no_bias_and_end_in_the_update_strobe():
    layout = risctl.check_map("bs-adar-bursts", (1, 4), (1, 4)).layout
    data, writes = layout.pack((np.array([0, 16, 0, 0]), np.array([10, 0, 0, 138]), np.array([5, 0, 0, 0]))), []
    while data:
        writes += [(int.from_bytes(data[:2]) + n, value) for n, value in enumerate(data[3 : 3 + data[2]])]
        data = data[3 + data[2] :]
    assert [address for address, _ in writes] == [*range(0x20, 0x29), *range(0x100, 0x108), 0x42, 0x42]
    assert [value for _, value in writes] == [
        0x3F,
        0x20,
        0x36,
        0x35,
        *[0x3F, 0x20] * 2,
        2,
        10,
        5,
        0,
        0,
        0,
        0,
        138,
        0,
        1,
        0,
    ]


def test_a_board_that_answers_only_after_its_set_up_can_be_read_and_pushed():
    class Local(socketserver.StreamRequestHandler):
        def handle(self):
            remote = False
            for line in self.rfile:
                word, _, rest = line.strip().partition(b" ")
                remote |= word == b"REMOTE"
                held[:] = rest if remote and word == b"SET" else held
                if word:
                    self.wfile.write(b"ERR\n" if not remote else held + b"\n" if word == b"GET" else b"OK\n")

    held = bytearray(b"00" * 24)
    command = {"per": "frame", "write": "SET {hex}", "read": "GET", "reply": "{hex}"}
    board = write_map(
        BYTE, protocol={"name": "text", "ack": "OK", "nak": "ERR", "setup": "REMOTE", "command": [command]}
    )
    with socketserver.TCPServer(("127.0.0.1", 0), Local) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            made = bench(
                surface={"board": board, "address": f"socket://127.0.0.1:{server.server_address[1]}", "port": QUICK}
            )
            image = random_image(made)
            assert risctl.push(made, image)["ris"].state == "verified" and risctl.verify(made, image).ok
        finally:
            server.shutdown()
    assert held.decode() == image.registers["ris"].hex()
