"""The instruments that RIS labs own: low-cost analysers, sensors, SDRs, outside programs, a generator, turntables."""

import itertools
import signal
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

import risctl
from drivers.errors import DriverError
from drivers.instruments.stream import samples_of
from drivers.links.link import Link
from drivers.links.opening import transport_for
from drivers.links.transport import LineSettings
from drivers.mock.analyser import AnalyserDevice
from drivers.mock.servers import serve
from drivers.mock.wire import Wire
from risctl.bench.instruments import shipped_command_sets
from tests.drivers import fakes
from tests.drivers.fake_instruments import Grbl, Gs232, LibreVna, NanoVna, Prologix, Scpi
from tests.support import DATA, bench, posix_only, run, run_json

LOW = {"center": "2.4 GHz", "bandwidth": "100 MHz"}
BOARD = {"board": "star-1bit", "address": "mock"}
PORT = {"visa_library": "@py", "timeout": 0.15}


@contextmanager
def served(device, via="socket"):
    server = serve(Wire(device), via)
    try:
        yield server.address
    finally:
        server.close()


def readings(device, via="socket", band=LOW, points=None, **keys):
    with served(device, via) as address:
        made = bench(band=band, surface=BOARD, instrument={"address": address, "port": PORT, **keys})
        with risctl.connect(made) as lab:
            return np.array([lab.measure(points=points).values[0] for _ in range(2)])


@pytest.mark.parametrize("subcarriers", [1, 4])
def test_a_librevna_gives_a_new_linear_sweep_each_time(subcarriers, caplog):
    found = readings(LibreVna(), band=LOW | {"subcarriers": subcarriers})
    assert found == pytest.approx(np.outer([0.1, 0.2], np.ones(subcarriers))) and "raw" in caplog.text


def test_a_librevna_without_a_device_or_with_a_refused_command_fails():
    with pytest.raises(DriverError, match="no device is connected"):
        readings(LibreVna(connected=False))
    with pytest.raises(DriverError, match=r"command error after 'VNA:STIM:LEVEL -10'"):
        readings(LibreVna(), setup="VNA:STIM:LEVEL -10")


@pytest.mark.parametrize(
    ("firmware", "wanted", "got"), [("DiSlord", 100, 100), ("original", 100, 100), ("original", 200, 100)]
)
def test_a_nanovna_gets_its_bandwidth_and_may_print_commas(firmware, wanted, got, caplog):
    device = NanoVna(firmware, "0,250000000")
    assert readings(device, kind="nanovna", if_bandwidth=wanted) == pytest.approx(0.25 - 0.25j)
    assert device.bandwidth_hz == got and ("if_bandwidth" in caplog.text) == (wanted != got)


def test_a_nanovna_is_not_believed_past_its_range_or_when_it_overflows():
    with pytest.raises(risctl.InputError, match="to 2700 MHz"):
        readings(NanoVna(), kind="nanovna", band={"center": "5.5 GHz", "bandwidth": 0})
    for value in ("2147483647.147483647", "\x19"):
        with pytest.raises(DriverError, match="missing points"):
            readings(NanoVna(value=value), kind="nanovna")


@pytest.mark.parametrize("identity", ["ROHDE&SCHWARZ,NRP18S,1,2", "Acme,PM,1,2"])
@pytest.mark.parametrize("query", ["READ?", "FETCH?"])
def test_a_sensor_that_only_fetches_is_triggered_for_each_reading(identity, query):
    results = []
    actions = {"INIT": lambda: results.append(f"{-30 - 10 * len(results)}"), "FETCH?": lambda: results[-1]}
    sensor = Scpi(identity, {"UNIT:POW": "W", "SENS:FREQ": "1e9", "INIT:CONT": "OFF"}, actions)
    if "Acme" in identity and query == "READ?":
        with pytest.raises(DriverError, match="-113"):  # which clearing the queue would have hidden
            readings(sensor, kind="power", sweep_timeout=0.05)
    else:
        assert readings(sensor, kind="power", query=query).ravel() == pytest.approx([1e-6, 1e-7])


def spectrum_analyser(**ends):
    settings = {"UNIT:POW": "W", "SENS:FREQ:CENT": "1e9", "SENS:FREQ:SPAN": "1e9", "INIT:CONT": "ON"}
    actions = dict.fromkeys(["INIT:IMM", "CALC:MARK1:MAX"], lambda: None)
    actions |= {"CALC:MARK:Y?": lambda: "-30", "TRAC:DATA? TRACE1": lambda: ",".join(["-3.0E+01", "-4.0E+01"] * 500)}
    return Scpi(ends.pop("identity", "Rigol Technologies,DSA815,1,2"), settings, actions, **ends)


def test_a_spectrum_analyser_keeps_its_set_up_with_a_query_and_averages_power_in_zero_span():
    device = spectrum_analyser()
    assert readings(device, kind="spectrum", query="CALC:MARK:Y?") == pytest.approx(1e-6)
    assert device.settings["SENS:FREQ:CENT"] == "2400000000" and device.heard.count("CALC:MARK1:MAX") == 2
    assert readings(device, kind="zero-span") == pytest.approx(0.55e-6) and device.settings["SENS:FREQ:SPAN"] == "0"


@pytest.mark.parametrize("via", ["socket", "visa"])
@pytest.mark.parametrize(
    "quirk", [{"end": b"\0"}, {"end": b""}, {"end": b"\n\0"}, {"ack": b"\x06"}, {"identity": "HP8563E"}], ids=str
)
def test_other_line_ends_and_identities(via, quirk):
    assert readings(spectrum_analyser(**quirk), via, kind="zero-span") == pytest.approx(0.55e-6)


def test_a_reply_may_end_with_visas_end_alone():
    class Gpib:
        at_end, open = True, lambda self: None

        def write(self, data):
            self.reply = b"+1.5"

        def read(self, *_):
            reply, self.reply = self.reply, b""
            return reply

    link = Link("meter", Gpib(), LineSettings(timeout_s=0.05))
    link.open()
    link.send(b"READ?\n")
    assert link.read_until(b"\n") == b"+1.5"


@pytest.mark.parametrize("via", ["socket", "visa"])
def test_a_long_text_trace_is_read_in_large_pieces(via, monkeypatch):
    kind, calls = (
        type(
            transport_for(
                "socket://127.0.0.1:1" if via == "socket" else "TCPIP::127.0.0.1::1::SOCKET",
                LineSettings(visa_library="@py"),
            )
        ),
        [],
    )
    read = kind.read
    monkeypatch.setattr(kind, "read", lambda *arguments: calls.append(1) or read(*arguments))
    assert readings(LibreVna(), via, points=2001).shape == (2, 2001) and len(calls) < 1500


@pytest.mark.parametrize(
    ("address", "hint"), [("USB0::0x1234::0x5678::X::INSTR", "pyusb"), ("GPIB0::5::INSTR", "gpib-ctypes")]
)
def test_a_missing_backend_says_what_to_install(address, hint, monkeypatch):
    from pyvisa_py import sessions

    def missing(*_):
        raise ValueError("Please install PyUSB to use this resource type.\nNo module named 'usb'")

    monkeypatch.setattr(sessions.Session, "get_session_class", missing)
    with pytest.raises(DriverError) as failure:
        transport_for(address, LineSettings(visa_library="@py")).open()
    assert hint in failure.value.hint


@contextmanager
def publisher(level, frames=lambda samples: [samples.tobytes()]):
    """A tone between two bins, in messages of changing length, beside a spike at the centre."""
    lengths, done = itertools.cycle([700, 1, 2048]), [0]
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.linger = 0
        port = socket.bind_to_random_port("tcp://127.0.0.1")

        def step():
            times = done[0] + np.arange(next(lengths))
            done[0] += len(times)
            if (size := level()) is not None:
                socket.send_multipart(frames((0.05 + size * np.exp(2j * np.pi * 0.1003 * times)).astype(np.complex64)))
            time.sleep(0.001)

        with fakes.running(step):
            yield {"kind": "iq", "address": f"zmq://127.0.0.1:{port}", "sample_rate": "1 MHz", "samples": 2048}


def test_an_sdr_counts_only_samples_from_after_the_pattern(mock_lab):
    lab = mock_lab(bench(surface=BOARD))
    book = risctl.codebook(lab.bench, [-40, -10, 20, 50])
    sizes = {entry.board.registers: 10 ** (-n / 2) / 2 for n, entry in enumerate(book.entries)}
    with publisher(lambda: sizes.get(lab.registers["ris"], 0), lambda s: [b"key", s.tobytes()]) as keys:
        tables = bench(surface=BOARD, instrument=keys | {"tone": "100.3 kHz"}).instruments
        result = risctl.measure(lab.bench.with_instruments(tables), book)
    assert result.mean_levels(result.values) == pytest.approx(-6.02 - 10 * np.arange(4), abs=0.05)


def test_an_sdr_warns_of_clipping_and_fails_when_its_stream_stops():
    size, is_silent = [0.95], threading.Event()

    def level():
        if (now := size[0]) is None:
            is_silent.set()
        return now

    with publisher(level) as keys:
        bench(surface=BOARD, instrument=keys | {"sweep_timeout": "0.5 s"})
        said = run("measure", "bench.toml", "--json")
        assert "clip" in said.stderr and '"measured": [-0.4' in said.stdout
        size[0] = None
        assert is_silent.wait(10)  # so that no last message is still on its way out
        assert "sends no samples" in run("measure", "bench.toml", status=3).stderr


def test_gnu_radios_tags_are_passed_over():
    message = bytes.fromhex((DATA / "field" / "gnuradio-tagged.hex").read_text())
    assert samples_of(message).tolist() == [1, 2j, 3, 4j]


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("print('opening; $HOME'); print(-42.5)", -42.5),
        ("print('1e-6 W')", -30),
        ("print(*[0.1, 0] * len(os.environ['RISCTL_FREQUENCIES_HZ'].split(',')))", -20),
        ("print(1e-6)", "looks like W"),
        ("print('no device')", "printed 'no device'"),
        ("sys.exit('no device')", "status 1: no device"),
        ("time.sleep(60)", "did not end"),
    ],
)
def test_an_outside_program_is_the_instrument(code, expected):
    bench(surface=BOARD)
    Path("my reader.py").write_text(f"import os, sys, time\n{code}")
    command = ["measure", "bench.toml", "--reader", f'"{sys.executable}" "my reader.py" ; touch shell']
    if isinstance(expected, str):
        assert expected in run(*command, "--reader-timeout", "0.3s" if "sleep" in code else "20s", status=3).stderr
    else:
        assert run_json(*command)["measured"] == pytest.approx([expected]) and not Path("shell").exists()


def test_a_generator_is_set_before_it_is_on_and_is_off_after_any_run(mock_lab):
    device, seen = Scpi("Rohde&Schwarz,SMB100A,1,2", {"FREQ": "1e9", "POW": "25", "OUTP": "ON"}), []
    device.actions["POW:LIM?"] = lambda: "30"

    def reader():
        seen.append(dict(device.settings))
        return 1e-6 / (len(seen) - 2) ** 2

    with served(device) as address:
        keys = {"address": address, "limit": "20 dBm", "port": PORT}
        made = bench(surface=BOARD, generator=keys)
        risctl.measure(made, reader=reader)
        assert seen == [{"FREQ": "28000000000", "POW": "20", "OUTP": "ON"}] and device.settings["OUTP"] == "OFF"
        with pytest.raises(ZeroDivisionError):
            risctl.measure(made, reader=reader)
        assert device.settings["OUTP"] == "OFF"
        device.heard.clear()
        risctl.measure(mock_lab(made).bench)
        with pytest.raises(risctl.InputError, match=r"over generator\.limit"):
            bench(surface=BOARD, generator=keys | {"limit": "19 dBm"})
        assert not device.heard
        device.actions["POW:LIM?"] = lambda: "10"
        with pytest.raises(DriverError, match="limit of 10 dBm"):
            risctl.measure(made, reader=reader)
        assert "SOUR:MOD:ALL:STAT OFF" in device.heard
        device.actions |= {"POW?": lambda: "23", "POW:LIM?": lambda: "30"}
        with pytest.raises(DriverError, match="POW to 23"):
            risctl.measure(made, reader=reader)
        assert "OUTP ON" not in device.heard


def angles_read(address, where, angles, **keys):
    made = bench(surface=BOARD, turntable={"address": address, "limits": [-90, 90], **keys})
    return risctl.measure(made, angles_deg=angles, reader=lambda: 1000 + where(), check_lag=False).values.ravel() - 1000


@pytest.mark.parametrize("form", [b"+0%03d+0%03d", b"AZ=%03d EL=%03d"])
def test_a_gs_232_turns_about_its_offset(form):
    table = Gs232(form)
    with served(table) as address:
        keys = {"kind": "gs-232", "offset": 180, "poll": 0}
        assert angles_read(address, lambda: table.azimuth, [-40, 25], **keys).tolist() == [140, 205]
        with pytest.raises(risctl.InputError, match=r"cannot ask for 2\.5"):
            angles_read(address, float, [2.5], **keys)
        with pytest.raises(risctl.InputError, match="positions from -90"):
            angles_read(address, float, [0], kind="gs-232")


@posix_only
def test_grbl_is_polled_gently_parks_and_is_not_trusted_after_it_has_lost_its_zero():
    table = Grbl()
    with fakes.on_pty(table.feed, deaf_s=0.1, on_open=table.reset) as port:
        keys = {"kind": "grbl", "port": {"timeout": 0.15}}
        assert angles_read(port, lambda: table.real_deg, [40], **keys) == pytest.approx([40])
        assert table.real_deg == 0 and np.mean(np.diff(table.polls)) > 0.19
        with pytest.raises(ZeroDivisionError):
            angles_read(port, lambda: 1 / 0, [30], **keys, poll=0.01)
        time.sleep(0.1)
        with pytest.raises(DriverError, match=r"left near 30°.*reset"):
            angles_read(port, float, [10], **keys, poll=0.01)


def test_grbl_turns_again_after_ctrl_c_and_counts_from_its_work_zero():
    table, keys = Grbl(work_offset=25), {"kind": "grbl", "port": {"timeout": 0.15}, "poll": 0.01}
    feed = table.feed

    def interrupt_the_first_move(data):
        if b"G0" in data and not table.moved_at:
            threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        return feed(data)

    device = SimpleNamespace(terminator=b"", active=b"", latch=lambda _: None, feed=interrupt_the_first_move)
    with served(device) as address:
        with pytest.raises(KeyboardInterrupt):
            angles_read(address, float, [90], **keys)
        assert table.state == "Idle" and table.real_deg < 100
        assert angles_read(address, lambda: table.real_deg, [-10], **keys) == pytest.approx([15])
        feed(b"!")  # as an earlier release left it
        assert angles_read(address, lambda: table.real_deg, [10], **keys) == pytest.approx([35])


@pytest.mark.parametrize("resource", ["PRLGX-TCPIP::127.0.0.1::{}::INTFC", "socket://127.0.0.1:{}"])
def test_an_analyser_behind_a_prologix_is_addressed_and_is_asked_to_talk_only_when_it_can(resource):
    analyser = AnalyserDevice(shipped_command_sets()["pna"], lambda frequencies: np.full(len(frequencies), 0.01j))
    adapter = Prologix(analyser, slow_s=1.2 * ("PRLGX" in resource))
    with served(adapter) as address:
        keys = {"address": resource.format(address.rpartition(":")[2]), "port": PORT | {"gpib_address": 16}}
        assert risctl.measure(bench(band=LOW, surface=BOARD, instrument=keys)).values == pytest.approx(0.01j)
    assert adapter.unterminated_queries == 0
