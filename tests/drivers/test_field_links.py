"""Links and instruments as labs have met them: one command a connection, old blocks, and real identities."""

import socket
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

import risctl
from drivers.errors import WrongBoard
from drivers.instruments.meter import Meter, Request
from drivers.instruments.traces import parse_trace, read_block
from drivers.links.link import Link
from drivers.links.transport import LineSettings
from drivers.mock.wire import MockTransport, Wire
from risctl.bench.instruments import command_sets
from tests.drivers.fakes import on_tcp
from tests.support import QUICK, bench, random_image, write_map

BYTE = {"name": "p", "controls": "phase", "bits": 8}
IDENTITIES = {
    "Agilent Technologies,N5230A,MY45001201,A.07.50.67": "pna",
    "Keysight Technologies,N5247A,US51370533,A.10.49.04": "pna",
    "Agilent Technologies,E5072A,MY51100293,A.01.04": "ena",
    "Agilent Technologies,E5071B,MY42403616,A.09.10": "ena",
    "Agilent Technologies,N9918A,MY53103462,A.07.50,2014-05-14.13:27": "fieldfox",
    "Keysight Technologies,N9914A,MY53104315,A.07.75": "fieldfox",
    "Rohde-Schwarz,ZNA67-4Port,1332450064101810,2.73": "zna",
    "Rohde-Schwarz,ZNBT8-8Port,1318700624100104,2.70": "zna",
    "ANRITSU,MS46122B,2543302,V2025.4.3,V2.3.20": "anritsu",
    "ANRITSU,MS4647B,1416530,V2023.9.1": "anritsu",
    "Siglent Technologies,SNA5012A,SNA5XXXX00001,2.3.1.3.1r1": "siglent",
    "CMT, C1209, 21.3.4/2": "copper-mountain",
    "LibreVNA,LibreVNA-GUI,206D33B6,1.6.5": "librevna",
    "ROHDE&SCHWARZ,NRP18T,103694,03.20.24090501": "nrp",
    "ROHDE&SCHWARZ,NRP-Z11,101699,04.16": "nrp-z",
    "Agilent Technologies,U2001A,MY53150007,A1.03.05": "power",
    "Rohde&Schwarz,FSVA3044,1330.5000K44/101122,1.50SP1": "spectrum",
    "Rigol Technologies,DSA815,DSA8A163551099,00.01.09.00.07": "spectrum",
    "Agilent Technologies,N9030A,US51160137,A.14.04": "spectrum",
    "Anritsu,MS9740A,6200123456,1.00.00": None,
    "Siglent Technologies,SDG2122X,SDG2XCAC6R0231,2.01.01.35R3B2": None,
}
"""Answers to *IDN? from public code and logs, with the command set of each. The last two are no network analysers."""


def answering(reply):
    device = SimpleNamespace(terminator=b"\n", longest_request=99, active=b"", latch=id, feed=lambda _: reply)
    return Link("instrument", MockTransport(Wire(device)), LineSettings(timeout_s=0.05))


@pytest.mark.parametrize("case", [str, str.upper, str.lower])
def test_each_family_is_known_by_its_real_identity_in_any_case(case):
    made = bench()
    for identity, name in IDENTITIES.items():
        kind = "power" if name in ("nrp", "nrp-z", "power", "spectrum") else "analyser"
        candidates = command_sets(made.instrument.model_copy(update={"kind": kind}), made.path)
        meter = Meter(answering(case(identity).encode() + b"\n"), candidates, Request())
        if name is None:
            with pytest.raises(WrongBoard, match="not known"):
                meter.connect()
        else:
            meter.connect()
            assert meter.commands.name == name, identity


@pytest.mark.parametrize("header", [b"#A\x00\x30", b"#0", b"#248"])
def test_a_block_of_any_age_is_read_by_its_length_past_its_line_feeds(header):
    values = np.frombuffer(b"\n" * 7 + b"\x3f", "<f8") * np.array([1, 1 + 1j, 2j])
    link = answering(header + values.astype("<c16").tobytes() + b"\n")
    link.open()
    link.send(b"DATA?\n")
    assert parse_trace(read_block(link, 3), np.arange(3.0)).tolist() == values.tolist()


@pytest.mark.parametrize("keys", [{}, {"one_command": True}], ids=["found out", "stated"])
@pytest.mark.parametrize("ending", ["closes", "stays deaf"])
def test_a_server_that_takes_one_command_a_connection_gets_each_once(ending, keys):
    heard = []

    def stay_deaf(connection):
        with connection:
            while connection.recv(99):
                pass

    def serve(connection):
        if command := connection.recv(99):
            heard.append(command)
            connection.sendall(b"ok")
            if ending == "stays deaf":
                threading.Thread(target=stay_deaf, args=[connection.dup()]).start()

    protocol = {"write_terminator": "", "ack": "ok", "command": [{"field": "p", "write": "set {index} {code}"}]}
    with on_tcp(serve) as port:
        surface = {"elements": [1, 4], "board": write_map(BYTE, protocol={"name": "text", **protocol})}
        made = bench(surface=surface | {"address": f"socket://127.0.0.1:{port}", "port": {"timeout": 0.2} | keys})
        risctl.push(made, risctl.Image.of(made, {"ris": bytes([5, 6, 7, 8])}))
    assert heard == [b"set 0 5", b"set 1 6", b"set 2 7", b"set 3 8"]


def test_silence_after_a_long_command_suggests_chunks():
    def small_buffer(connection):
        while data := connection.recv(4096):
            connection.sendall(b"OK\n" * (4 < len(data) <= 128))

    protocol = {"name": "text", "ack": "OK", "command": [{"per": "frame", "write": "{hex}"}]}
    with on_tcp(small_buffer) as port:
        surface = {"elements": [16, 16], "board": write_map(BYTE, protocol=protocol), "port": QUICK | {"timeout": 0.02}}
        made = bench(surface=surface | {"address": f"socket://127.0.0.1:{port}"})
        with pytest.raises(risctl.PushFailed) as failure:
            risctl.push(made, random_image(made))
    assert "`chunk`" in failure.value.hint


def test_a_dwell_that_the_link_cannot_keep_is_warned_of(caplog):
    protocol = {"name": "text", "settle_s": 0.05, "command": [{"per": "frame", "write": "{hex}"}]}
    made = bench(surface={"board": write_map(BYTE, protocol=protocol), "address": "mock"})
    risctl.push(made, random_image(made))
    assert risctl.play(made, np.arange(48).reshape(2, 4, 6), 0.01).dwell_s > 0.05
    assert "not the 10 ms that was asked" in caplog.text


def test_a_reading_far_over_the_best_that_the_model_allows_is_doubted(caplog):
    made = bench(surface={"board": "star-coarse", "address": "mock"})
    best_w = 1e-3 * 10 ** (risctl.design(made).received_dbm["front"] / 10)
    risctl.measure(made, reader=lambda: 100 * best_w)
    assert not caplog.text
    risctl.measure(made, reader=lambda: 1e4 * best_w)
    assert "40 dB over the best that the bench's model predicts" in caplog.text


def test_traced_gains_without_the_phase_that_is_claimed_for_them_are_refused():
    cells = np.column_stack([0.027 * np.arange(8), np.zeros((8, 2))])
    delays_s = np.linalg.norm(cells - [1.2, 1.8, 0.3], axis=1)[:, None, None] / 299792458
    bare = 1e-10 / delays_s
    with_phase = bare * np.exp(-2j * np.pi * 5.5e9 * delays_s)

    def channel(gains, carrier_hz):
        hops = {"ris": (gains, delays_s)}, {"ris": (gains.swapaxes(0, 1), delays_s.swapaxes(0, 1))}
        return risctl.channel_from_paths([5.45e9, 5.55e9], *hops, carrier_hz=carrier_hz).incoming["ris"]

    assert channel(bare, 0) == pytest.approx(channel(with_phase, 5.5e9))
    for gains, carrier_hz in ((bare, 5.5e9), (with_phase, 0)):
        with pytest.raises(risctl.InputError, match="carrier"):
            channel(gains, carrier_hz)


def test_a_greeting_on_each_connection_is_never_taken_for_the_acknowledgement(monkeypatch):
    """The first greeting is there before pyserial has finished opening, and the others come after the command."""
    create_connection, connections = socket.create_connection, []

    def connect_and_hear_the_first_greeting(*arguments, **options):
        connections.append(create_connection(*arguments, **options))
        if len(connections) == 1:
            connections[0].recv(1, socket.MSG_PEEK)
        return connections[-1]

    monkeypatch.setattr(socket, "create_connection", connect_and_hear_the_first_greeting)

    def greet(connection):
        time.sleep(0.03)
        connection.sendall(b"OK\n")
        if command := connection.recv(99):
            connection.sendall(b"OK\n" if command.startswith(b"0") else b"ERR\n")

    protocol = {"name": "text", "ack": "OK", "nak": "ERR", "command": [{"field": "p", "write": "{index} {code}"}]}
    with on_tcp(greet) as port:
        surface = {"elements": [1, 2], "board": write_map(BYTE, protocol=protocol)}
        keys = {"address": f"socket://127.0.0.1:{port}", "port": {"timeout": 0.3, "one_command": True}}
        made = bench(surface=surface | keys)
        with pytest.raises(risctl.PushFailed, match="refused"):
            risctl.push(made, random_image(made))


def test_a_missed_command_does_not_cost_a_board_what_waits_for_its_latch():
    latched, missed = {}, []

    def stage_on_this_connection(connection):
        staged = {}
        for line in filter(bytes.strip, connection.makefile("rb")):
            if line.startswith(b"1") and not missed:
                missed.append(line)
                continue
            latched.update(staged) if line == b"LOAD\n" else staged.update([line.split()])
            connection.sendall(b"OK\n")

    protocol = {"name": "text", "ack": "OK", "latch": "LOAD", "command": [{"field": "p", "write": "{index} {code}"}]}
    with on_tcp(stage_on_this_connection) as port:
        surface = {"elements": [1, 3], "board": write_map(BYTE, protocol=protocol), "port": QUICK}
        made = bench(surface=surface | {"address": f"socket://127.0.0.1:{port}"})
        risctl.push(made, risctl.Image.of(made, {"ris": bytes([5, 6, 7])}))
    assert latched == {b"0": b"5", b"1": b"6", b"2": b"7"}


def test_an_instrument_behind_a_gpib_adapter_has_a_mock(mock_lab):
    keys = {"address": "PRLGX-ASRL::/dev/ttyUSB9::INTFC", "port": {"gpib_address": 16}}
    mock_lab(bench(surface={"board": "star-1bit", "address": "mock"}, instrument=keys), "socket").save("live.toml")
    assert np.isfinite(risctl.measure(risctl.load_bench("live.toml")).values).all()
