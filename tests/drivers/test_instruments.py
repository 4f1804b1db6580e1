import numpy as np
import pytest
import pyvisa

from drivers.errors import DriverError
from drivers.instruments import Analyser, PowerMeter
from drivers.links.link import Link
from drivers.links.opening import transport_for
from drivers.links.transport import LineSettings
from drivers.mock.analyser import AnalyserDevice
from drivers.mock.servers import serve
from drivers.mock.wire import Faults, MockTransport, Wire
from tests.support import LINKS

LINE = LineSettings(timeout_s=0.1, visa_library="@py")
WITH_LINE_FEEDS = np.frombuffer(b"\n\n\n\n\n\n\xf0\x3f" * 6, "<c16")
FREQUENCIES = np.array([1e9, 2e9, 3e9])


def analyser(device, transport=None, dialect=None):
    instrument = Analyser(Link("vna", transport or MockTransport(Wire(device)), LINE), dialect, "S43", 1e3, 0)
    instrument.connect()
    instrument.configure(FREQUENCIES)
    return instrument


@LINKS
@pytest.mark.parametrize(
    ("dialect", "commands"),
    [
        (
            "pna",
            [
                "CALC1:PAR:EXT 'risctl',S43",
                "TRIG:SOUR IMM",
                "SENS1:SWE:MODE HOLD",
                "SENS1:SWE:MODE SING",
                "CALC1:DATA? SDATA",
            ],
        ),
        ("zna", ["CALC1:PAR:SDEF 'risctl','S43'", "INIT1:CONT OFF", "INIT1:IMM", "CALC1:DATA? SDAT"]),
    ],
)
def test_each_dialect_reads_a_block_that_holds_line_feeds(via, dialect, commands):
    device, heard = AnalyserDevice(lambda f: WITH_LINE_FEEDS, float, dialect), []
    answer, device.answer = device.answer, lambda line: heard.append(line.decode()) or answer(line)
    server = serve(Wire(device), via)
    try:
        for _ in range(2):  # the second time, the trace exists already
            instrument = analyser(device, transport_for(server.address, LINE))
            assert np.array_equal(instrument.sweep(), WITH_LINE_FEEDS)
            instrument.link.close()
    finally:
        server.close()
    assert [line for line in heard if line in commands] == commands * 2
    assert heard[heard.index(commands[-2]) - 1 :][:3] == ["SENS1:AVER:CLE", commands[-2], "*OPC?"]


@pytest.mark.parametrize(("dialect", "big_endian"), [("pna", True), ("zna", False)])
def test_pyvisas_own_block_parser_reads_the_mock(dialect, big_endian):
    server = serve(Wire(AnalyserDevice(lambda f: f + 1j, float, dialect)), "visa")
    with pyvisa.ResourceManager("@py").open_resource(server.address, read_termination="\n") as vna:
        for command in (
            "CALC1:PAR:EXT 'm',S21",
            "CALC1:PAR:SEL 'm'",
            "SENS1:SWE:POIN 2",
            "FORM REAL,64",
            "INIT1:IMM",
            "NO:SUCH",
        ):
            vna.write(command)
        assert vna.query_binary_values("CALC1:DATA? SDAT", "d", big_endian) == [1e9, 1, 2e9, 1]
        assert vna.query("SYST:ERR?").startswith("-113")
    server.close()


def test_a_late_trace_is_not_taken_for_the_next_one():
    state = [0]
    wire = Wire(AnalyserDevice(lambda f: f * 0 + state[0], float))
    instrument = analyser(wire.device, MockTransport(wire))
    wire.inject(Faults(3, late=0.1, late_s=0.14))
    for state[0] in range(12):
        assert (instrument.sweep() == state[0]).all()


def test_missing_points_and_instrument_errors_are_reported():
    with pytest.raises(DriverError, match="missing points"):
        analyser(AnalyserDevice(lambda f: f * 0 + 9.91e37, float, "zna")).sweep()
    with pytest.raises(DriverError, match="Data out of range"):
        analyser(AnalyserDevice(np.ones_like, float)).configure(np.linspace(1e9, 2e9, 200_000))


@pytest.mark.parametrize("in_dbm", [True, False])
def test_power_readings_come_in_watts(in_dbm):
    device = AnalyserDevice(np.ones_like, lambda: 2e-6, power_query="FETC1?", in_dbm=in_dbm)
    meter = PowerMeter(Link("meter", MockTransport(Wire(device)), LINE), "FETC1?", in_dbm, 0)
    meter.connect()
    assert meter.read_w() == pytest.approx(2e-6)
    assert float(device.feed(b"FETC1?\n")) == pytest.approx(-26.9897 if in_dbm else 2e-6)
