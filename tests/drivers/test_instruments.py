"""Instruments, against fakes that are written from each family's published commands and not from the command sets."""

import re

import numpy as np
import pytest

import risctl
from drivers.errors import DriverError
from drivers.instruments.meter import Meter, Request
from drivers.links.link import Link
from drivers.links.transport import LineSettings
from drivers.mock.analyser import AnalyserDevice
from drivers.mock.device import Device
from drivers.mock.servers import serve
from drivers.mock.wire import Faults, MockTransport, Wire
from risctl.bench.instruments import shipped_command_sets, turntable_spec
from tests.support import LINKS, bench, run, run_json

FREQUENCIES = np.linspace(27.25e9, 28.75e9, 4)
STIMULUS = r"SENS1?:(FREQ:STAR|FREQ:STOP|SWE:POIN|BWID)"
ENA = (
    ["CALC1:PAR1:DEF S21", "CALC1:PAR1:SEL", "TRIG:SOUR BUS", "FORM:DATA REAL", "FORM:BORD SWAP"],
    ["INIT", "TRIG:SING"],
    "CALC1:DATA:SDAT?",
    "<",
)
FAMILIES = {
    "Agilent Technologies,N5247A,1,A": (
        [
            "CALC1:PAR:EXT 'risctl',S21",
            "CALC1:PAR:SEL 'risctl'",
            "TRIG:SOUR IMM",
            "SENS1:SWE:MODE HOLD",
            "FORM:BORD SWAP",
            "FORM REAL,64",
        ],
        ["SENS1:SWE:MODE SING"],
        "CALC1:DATA? SDATA",
        "<",
    ),
    "Rohde-Schwarz,ZNA43-4Port,1,2": (
        [
            "CALC1:PAR:SDEF 'risctl','S21'",
            "CALC1:PAR:SEL 'risctl'",
            "INIT1:CONT OFF",
            "TRIG1:SOUR IMM",
            "SENS1:SWE:COUN 1",
            "FORM:BORD SWAP",
            "FORM REAL,64",
        ],
        ["INIT1:IMM"],
        "CALC1:DATA? SDAT",
        "<",
    ),
    "Agilent Technologies,E5071C,1,A": ENA,
    "CMT, C1209, 1, 2": (["CALC1:PAR1:DEF S21", "CALC1:PAR1:SEL", "TRIG:SOUR BUS", "FORM:DATA ASC"], *ENA[1:3], "text"),
    "Keysight Technologies,N9918A,1,A": (
        ["CALC:PAR1:DEF S21", "CALC:PAR1:SEL", "INIT:CONT 0", "FORM REAL,64"],
        ["INIT"],
        "CALC:DATA:SDATA?",
        ">",
    ),
    "Siglent Technologies,SNA5012A,1,V": (
        ["CALC:PAR1:DEF S21", "TRIG:SOUR MAN", "INIT:CONT 1"],
        ["TRIG:SING"],
        "SENS:DATA:CORR? S21",
        "text",
    ),
    "ANRITSU,MS46122B,1,V": (
        ["CALC1:PAR1:DEF S21", "SENS1:HOLD:FUNC HOLD"],
        ["TRIG:SING"],
        "CALC1:PAR1:DATA:SDAT?",
        "text block",
    ),
}


def response(frequencies, sweeps=1):
    """Its first double holds a line feed."""
    return np.frombuffer(b"\n" * 6 + b"\xe0?", "<f8")[0] * (frequencies / frequencies[0]) * sweeps + 0.25j


class Fake(Device):
    def __init__(self, identity, left_over=b""):
        super().__init__(0)
        self.identity, self.left_over, self.heard, self.errors, self.values, self.sweeps = (
            identity,
            left_over,
            [],
            [],
            {},
            0,
        )

    def answer(self, request):
        self.heard.append(line := request.decode())
        reply, (junk, self.left_over) = self.reply(line), (self.left_over, b"")
        return junk + (b"" if reply is None else (reply.encode() if isinstance(reply, str) else reply) + b"\n")

    def common(self, line):
        if line == "*CLS":
            return self.errors.clear()
        if line == "SYST:ERR?":
            return self.errors.pop() if self.errors else '+0,"No error"'
        return {"*IDN?": self.identity, "*OPC?": "+1"}.get(line) or self.errors.append('-113,"Undefined header"')


class FakeAnalyser(Fake):
    def reply(self, line):
        needed, trigger, data, form = FAMILIES.get(self.identity, ENA)
        if found := re.fullmatch(rf"(?:{STIMULUS})(\?| .*)", line):
            key = found[1].split(":")[-1][:4]
            return self.values[key] if found[2] == "?" else self.values.update({key: found[2].strip()})
        if line in (*needed, *trigger, "SENS1:SWE:TYPE LIN", "SENS1:AVER OFF", "SENS1:AVER:CLE"):
            self.sweeps += self.heard[-len(trigger) :] == trigger and set(needed) <= set(self.heard)
            return None
        if line != data:
            return {"SENS1:CORR:STAT?": "1", "SENS:CORR:STAT?": "1", "CALC1:PAR:CAT:EXT?": '"m,S11"'}.get(
                line
            ) or self.common(line)
        frequencies = np.linspace(float(self.values["STAR"]), float(self.values["STOP"]), int(self.values["POIN"]))
        values = response(frequencies, self.sweeps)
        text = ("," if form == "text" else "\n").join(f"{v.real:.15E},{v.imag:.15E}" for v in values).encode()
        block = values.astype(f"{form}c16").tobytes() if len(form) == 1 else text
        return text if form == "text" else b"#9%09d" % len(block) + block


def reading(device, via="socket", **keys):
    server = serve(Wire(device), via)
    instrument = {"address": server.address, "port": {"visa_library": "@py", "timeout": 0.2}, **keys}
    try:
        with risctl.connect(bench(surface={"board": "star-1bit", "address": "mock"}, instrument=instrument)) as lab:
            return [lab.measure().values[0] for _ in range(2)]
    finally:
        server.close()


@pytest.mark.parametrize("identity", FAMILIES)
def test_each_family_is_known_set_up_once_and_swept_afresh(identity):
    device = FakeAnalyser(identity)
    assert np.array(reading(device, "visa")) == pytest.approx(np.array([response(FREQUENCIES, n) for n in (1, 2)]))
    assert device.heard.count("*IDN?") == 1


def test_an_unknown_model_is_named_and_a_set_of_ones_own_drives_it(tmp_path):
    with pytest.raises(DriverError, match="Keysight Technologies,E9999,1,A") as failure:
        reading(FakeAnalyser("Keysight Technologies,E9999,1,A"))
    assert "`kind`" in failure.value.hint
    (tmp_path / "mine.toml").write_bytes(
        (risctl.check_map("openris").layout.map.path.parent / "instruments/ena.toml").read_bytes()
    )
    assert reading(FakeAnalyser("Acme,1,2,3"), kind="mine.toml")[0] == pytest.approx(response(FREQUENCIES))


@LINKS
@pytest.mark.parametrize("left_over", [b"1.5E-3,2,3,4,5,6\n", b"#216" + b"ab,c,d,\xff\n,1,2,3" + b"\0\n"])
def test_a_trace_left_unread_is_not_taken_for_the_identity(via, left_over):
    assert reading(FakeAnalyser("CMT, C1209, 1, 2", left_over), via)[0] == pytest.approx(response(FREQUENCIES))


class FakeSensor(Fake):
    """It starts in watts and running free, and then READ? gives no reply."""

    def reply(self, line):
        key, _, value = line.partition(" ")
        if key in self.knows and value:
            return self.values.update({key: value})
        if key.removesuffix("?") in self.knows:
            return self.values.get(key[:-1], "W")
        if line != "READ?" or ("INIT:CONT" in self.knows and self.values.get("INIT:CONT") != "OFF"):
            return self.common(line)
        return "-26.9897" if self.values.get("UNIT:POW") == "DBM" else "2.0E-06"


def test_a_power_sensor_is_given_its_unit_frequency_and_set_up():
    sensor = FakeSensor("Keysight Technologies,U2004A,1,2")
    sensor.knows = ("UNIT:POW", "SENS:FREQ", "INIT:CONT", "SENS:AVER:COUN")
    assert reading(sensor, kind="power", setup=["SENS:AVER:COUN 4"])[0] == pytest.approx(2e-6, rel=1e-4)
    assert sensor.values == {"UNIT:POW": "DBM", "SENS:FREQ": "28000000000", "INIT:CONT": "OFF", "SENS:AVER:COUN": "4"}
    with pytest.raises(DriverError, match=r"Undefined header.*NO:SUCH"):
        reading(sensor, kind="power", setup="NO:SUCH")


def test_watts_from_a_meter_that_names_no_unit_are_not_taken_for_dbm():
    sensor = FakeSensor("Acme,Meter,1,2")
    sensor.knows = ()
    with pytest.raises(DriverError, match="looks like W"):
        reading(sensor, kind="power")
    assert reading(sensor, kind="power", unit="W")[0] == pytest.approx(2e-6)


@pytest.mark.parametrize("kind", [*(name for name in shipped_command_sets() if name != "generator"), "iq"])
def test_each_mock_measures_the_virtual_bench_and_ignores_what_it_does_not_know(kind):
    made = bench(
        surface={"board": "star-1bit", "address": "mock"},
        instrument={"address": "mock", "kind": kind},
        band={"center": "2 GHz", "bandwidth": "0.1 GHz"},
    )
    found = risctl.measure(made)
    assert found.values == pytest.approx(found.predicted, rel=1e-6, abs=0)
    commands = shipped_command_sets()["power" if kind == "iq" else kind]
    device = AnalyserDevice(commands, np.ones_like, float)
    assert commands.prompt or device.feed(b"NO:SUCH?\n") == b""
    assert not commands.models or re.search(commands.models, commands.example, re.IGNORECASE)


def meter(trace, frequencies=FREQUENCIES, patience_s=0.0):
    commands = shipped_command_sets()["zna"]
    wire = Wire(AnalyserDevice(commands, trace, float))
    made = Meter(
        Link("vna", MockTransport(wire), LineSettings(timeout_s=0.05)),
        [commands],
        Request(if_bandwidth_hz=1e6, patience_s=patience_s),
    )
    made.connect()
    if patience_s:
        wire.inject(Faults(late=0.1, late_s=0.12))
    made.configure(frequencies, 28e9)
    return made, wire


def test_a_slow_set_up_gets_the_sweep_timeout():
    assert meter(np.ones_like, patience_s=2)[0].read() == pytest.approx(np.ones(4))


def test_a_late_trace_is_not_taken_for_the_next_one():
    state = [0]
    instrument, wire = meter(lambda f: f * 0 + state[0])
    wire.inject(Faults(3, late=0.1, late_s=0.09))
    for state[0] in range(12):
        assert (instrument.read() == state[0]).all()


def test_missing_points_and_instrument_errors_are_reported():
    with pytest.raises(DriverError, match="missing points"):
        meter(lambda f: f * 0 + 9.91e37)[0].read()
    with pytest.raises(DriverError, match="Data out of range"):
        meter(np.ones_like, np.linspace(1e9, 2e9, 200_000))


TURNING = {"surface": {"elements": [4, 16], "board": "star-fine", "address": "mock"}, "instrument": {"address": "mock"}}
TABLE = {"address": "mock", "limits": [-40, 40], "position": "POS?", "stop": "STOP"}


@pytest.mark.parametrize("via", ["mock", "socket"])
def test_a_pattern_on_the_turntable_peaks_where_the_beam_points(mock_lab, via):
    lab = mock_lab(bench(**TURNING, turntable=TABLE), via)
    with risctl.connect(lab.bench) as held:
        held.steer(33.7 + 10, 2.6)  # 10° to the right of the user
    pattern = risctl.measure_pattern(lab.bench, range(-2, 23, 2), output="pattern.csv")
    assert pattern.angles_deg[pattern.measured.argmax()] == 10 and pattern.correlation > 0.9999


def test_a_pattern_shows_a_pointing_error_keeps_to_its_limits_and_resumes():
    made = bench(**TURNING, turntable=TABLE, virtual={"offset": [0.09, 0.06, 0]})  # 2.9° further right
    risctl.apply(made)
    assert (
        "outside turntable.limits"
        in run("measure", "bench.toml", "--angles", "0:50:10", "-o", "p.csv", status=2).stderr
    )
    visited = []

    def turn(angle_deg):
        if len(visited) == 5 and angle_deg == -2:
            visited.append(None)
            raise OSError
        visited.append(angle_deg)

    with pytest.raises(OSError):
        risctl.measure_pattern(made, range(-12, 13, 2), turntable=turn, output="p.csv")
    pattern = risctl.measure_pattern(made, range(-12, 13, 2), turntable=turn, output="p.csv")
    assert [angle for angle in visited if angle is not None] == list(range(-12, 13, 2))
    assert pattern.main_lobe_error_deg == pytest.approx(-2.9, abs=0.3) and pattern.correlation < 0.9
    assert run_json("measure", "bench.toml", "--angles", "-12:12:2", "-o", "p.csv")["correlation"] == pytest.approx(
        pattern.correlation
    )


def test_a_turntable_may_take_whole_steps():
    table = {"address": "mock", "limits": [-90, 90], "move": "GO {angle:05d}", "steps_per_degree": 80}
    assert turntable_spec(bench(turntable=table).file.turntable).template().fill({"value": 120.4}) == b"GO 00120"
