"""Boards behind MQTT, sketches behind HTTP, repeating frames and presets: each with a map, and no Python."""

import shutil
import socket
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import parse_qs

import numpy as np
import pytest
from paho.mqtt import client as mqtt

import risctl
from benchmarks import fault_campaign
from tests.drivers import fakes
from tests.drivers.fake_instruments import mosquitto
from tests.support import OPEN_SOURCE_RIS, bench, document, posix_only, random_image, run, run_json, write_map

needs_broker = pytest.mark.skipif(not shutil.which("mosquitto"), reason="needs mosquitto")
BYTE = {"controls": "phase", "bits": 8}
QUICK = {"timeout": "0.1 s", "connect_timeout": "0.3 s"}


@contextmanager
def subscriber(port, act, password=None):
    """A device on topic/command, whose `act` gets each payload and a function that publishes a reply."""
    client, ready = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), threading.Event()
    client.username_pw_set(password and "lab", password)

    def publish(text, retain=False):
        return client.publish("topic/pattern", text, retain=retain)

    client.on_connect, client.on_subscribe = lambda *_: client.subscribe("topic/command"), lambda *_: ready.set()
    client.on_message = lambda _, __, message: act(message.payload.decode(), publish)
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        assert ready.wait(10)
        yield publish
    finally:
        client.disconnect()
        client.loop_stop()


@needs_broker
def test_the_mqtt_bridge_is_verified_and_its_password_is_never_shown(tmp_path):
    held = ["0" * 64]

    def bridge(command, publish):
        if command != "?Pattern":
            held[0] = command if len(command) == 64 else held[0]
            time.sleep(0.1)
        publish(held[0])

    with mosquitto(tmp_path, "s3:c/r@et") as port, subscriber(port, bridge, "s3:c/r@et"):
        address = f"mqtt://lab:s3:c/r@et@127.0.0.1:{port}/topic/command?reply=topic/pattern"
        changes = {"board": "open-source-ris-mqtt", "port": {}}
        made = bench(document(**OPEN_SOURCE_RIS), surface=changes | {"address": address})
        said = run("apply", "bench.toml", "-o", "image.json", "--trace").output
        assert "verified" in said and held[0] == risctl.load_image("image.json").registers["ris"].hex().upper()
        risctl.measure(made, reader=lambda: 1e-6)
        for wrong, status in ((address.replace("s3", "s4"), 3), (address.replace("?reply", "?replay"), 2)):
            Path("other.toml").write_text(Path("bench.toml").read_text().replace(address, wrong))
            said += run("apply", "other.toml", "--json", status=status).output
    kept = b"".join(path.read_bytes() for path in (*Path().glob("*.db"), *Path("state").iterdir()))
    assert "refuses" in said and "c/r" not in said + repr(made) + made._repr_html_() and b"c/r" not in kept


@needs_broker
def test_a_retained_or_doubled_message_is_no_acknowledgement(tmp_path):
    protocol = {"name": "text", "ack": "OK", "command": [{"per": "register", "write": "SET {index} {code}"}]}
    heard = []

    def deaf_after_one(command, publish):
        heard.append(command)
        if len(heard) <= 2:  # the second is the first one's acknowledgement again, late
            publish("OK")

    with mosquitto(tmp_path) as port:
        surface = {"elements": [1, 2], "board": write_map(BYTE, protocol=protocol), "port": QUICK}
        made = bench(surface=surface | {"address": f"mqtt://127.0.0.1:{port}/topic/command?reply=topic/pattern"})
        with subscriber(port, deaf_after_one) as publish:
            publish("OK", retain=True).wait_for_publish()
            with pytest.raises(risctl.PushFailed, match="no reply"):
                risctl.push(made, random_image(made))
            assert [command[:5] for command in heard[:3]] == ["SET 0", "SET 1", "SET 1"]
        with pytest.raises(risctl.PushFailed, match="no reply to 'SET 0"):
            risctl.push(made, random_image(made))
    assert "\n" not in heard[0]


@needs_broker
def test_faulty_pushes_over_mqtt_break_no_promise(tmp_path):
    verdicts = {verdict for _, _, verdict, _ in fault_campaign.run([0, 2, 5], tmp_path, ["mqtt"])}
    assert "verified" in verdicts and not any(map(str.isupper, verdicts))


def test_a_sketch_gets_form_fields_and_its_303_proves_nothing():
    held, accept = ["AAAA"], [True]

    def sketch(connection):
        with connection.makefile("rb") as stream:
            request = stream.readline().split()
            headers = (
                dict(line.decode().lower().strip().split(": ") for line in iter(stream.readline, b"\r\n") if line)
                if request
                else {}
            )
            body = stream.read(int(headers.get("content-length", 0))).decode()
        if request[:1] == [b"POST"]:
            fields = parse_qs(body) if headers["content-type"] == "application/x-www-form-urlencoded" else {}
            held[0] = fields["data"][0] if accept[0] and "data" in fields else held[0]
            connection.sendall(b"HTTP/1.1 303 See Other\r\nLocation: /\r\nContent-Length: 0\r\n\r\n")
        elif request:
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n" + held[0].encode())

    write = {"per": "frame", "write": ["POST /set", "data={base64}&go=1"]}
    with fakes.on_tcp(sketch) as port:

        def push(data, **protocol):
            surface = {"elements": [1, 3], "address": f"http://127.0.0.1:{port}", "port": QUICK}
            made = bench(surface=surface | {"board": write_map(BYTE, protocol={"name": "text", **protocol})})
            return risctl.push(made, risctl.Image.of(made, {"ris": data}))["ris"]

        checked = [write | {"read": "GET /get", "reply": "{base64}"}]
        assert push(b"\xfb\xef\xff", command=checked).state == "verified" and held == ["++//"]
        accept[0] = False
        with pytest.raises(risctl.PushFailed, match="does not keep"):
            push(b"abc", command=checked)
        assert "only sent" in push(b"abc", command=[write]).detail
        with pytest.raises(risctl.PushFailed, match="303"):
            push(b"abc", command=[write], ack="OK")


def test_frames_repeat_and_slice_the_registers_and_one_command_has_its_wait(mock_lab, monkeypatch):
    frames = {
        "7E 01 {bytes} 7E 7E FF FF {bytes[0:95]} 7E": lambda p: (
            b"\x7e\x01" + p + b"\x7e\x7e\xff\xff" + p[:95] + b"\x7e"
        ),
        "{bytes*64}": lambda p: p * 64,
    }
    for template, expected in frames.items():
        protocol = {
            "name": "binary",
            "setup": [{"send": "A1", "wait_s": 1}, "A2"],
            "command": [{"per": "frame", "write": template}],
        }
        lab = mock_lab(
            bench(
                surface={"elements": [24, 32], "board": write_map({"controls": "phase", "bits": 1}, protocol=protocol)}
            )
        )
        image, waits = random_image(lab.bench), []
        sent = risctl.preview_push(risctl.check_map("ris", bench=lab.bench), lab.bench, image)["ris"]
        assert sent == [b"\xa1", b"\xa2", expected(image.registers["ris"])]
        with monkeypatch.context() as patch:
            patch.setattr(time, "sleep", waits.append)
            risctl.push(lab.bench, image)
        assert lab.registers == image.registers and [wait for wait in waits if wait] == [1]
    with pytest.raises(risctl.InputError, match="leaves out some"):
        bench(
            surface={
                "board": write_map(
                    BYTE, protocol={"name": "binary", "command": [{"per": "frame", "write": "{bytes[1:]}"}]}
                )
            }
        )


def test_a_datagram_that_an_esp32_would_cut_gets_a_warning(caplog):
    with socket.socket(type=socket.SOCK_DGRAM) as board:
        board.bind(("127.0.0.1", 0))
        protocol = {"name": "binary", "command": [{"per": "frame", "write": "{bytes}"}]}
        surface = {"board": write_map(BYTE, protocol=protocol), "address": f"udp://127.0.0.1:{board.getsockname()[1]}"}
        for columns in (1460, 1461):
            made = bench(surface=surface | {"elements": [1, columns]})
            risctl.push(made, random_image(made))
            assert ("1460" in caplog.text) == (columns > 1460)


@posix_only
def test_a_board_of_presets_is_measured_and_searched_after_its_silent_latch():
    levels, state = {"0": 1e-8, "pos15": 1e-6, "neg15": 1e-7, "off": 1e-9}, {"old": "0", "new": "0", "at": 0}

    def sketch(data):
        word = data.decode().strip()
        if word in levels:
            state.update(old=state["new"], new=word, at=time.monotonic() + 0.04)
        return (
            f"in New Input\r\n{word}\r\n".encode() + b"In 0\r\n" * (word == "0") + b"Initiated\r\n" * (word in levels)
        )

    def reader():
        return levels[state["new" if time.monotonic() > state["at"] else "old"]]

    protocol = {
        "name": "text",
        "ack": "Initiated",
        "chatter": True,
        "command": [{"per": "frame", "write": "{preset}", "wait_s": 0.05}],
    }
    presets = [{"name": name} | ({"azimuth": 15} if name == "pos15" else {}) for name in levels]
    with fakes.on_pty(sketch) as port:
        board = write_map({"controls": "phase", "bits": 1}, protocol=protocol, preset=presets)
        made = bench(surface={"elements": [7, 8], "board": board, "address": port})
        found = risctl.find(made, reader=reader)
        assert (found.preset, found.azimuth_deg, found.level, state["new"]) == ("pos15", 15, -30, "pos15")
        Path("mine.txt").write_text("off\nneg15\n")
        result = risctl.measure(made, "mine.txt", reader=reader)
        assert result.values.ravel().tolist() == [1e-9, 1e-7] and np.isnan(result.predicted).all()
        assert state["new"] == "pos15" and "only presets" in run("apply", "bench.toml", status=2).stderr
        with pytest.raises(risctl.InputError, match="none of the board's presets"):
            risctl.push(made, random_image(made))
    bench(
        surface={"elements": [7, 8], "board": board, "address": "mock"},
        instrument={"address": "mock", "check_lag": False},
    )
    assert len(run_json("measure", "bench.toml", "--presets")["measured"]) == 4


@needs_broker
def test_a_dead_board_behind_a_broker_is_asked_five_times_and_the_error_says_so(tmp_path):
    heard = []
    with mosquitto(tmp_path) as port, subscriber(port, lambda command, _: heard.append(command)):
        address = f"mqtt://127.0.0.1:{port}/topic/command?reply=topic/pattern"
        made = bench(document(**OPEN_SOURCE_RIS), surface={"board": "open-source-ris-mqtt", "address": address})
        with pytest.raises(risctl.PushFailed, match=r"no reply to '\?Pattern' in .* \(tried 5 times\)"):
            risctl.push(made, random_image(made))
    assert heard == ["?Pattern"] * 5
