"""Analysers with four ports, and RF switches. The fakes follow their makers' manuals, and not our command sets."""

import re
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest

import risctl
from drivers.mock.device import Device
from drivers.mock.servers import serve
from drivers.mock.wire import Wire
from risctl.lab.measuring.engine import Step, experiment
from risctl.lab.measuring.recording import Plan
from tests.drivers.fake_instruments import Scpi
from tests.support import BEHIND, QUICK, SMALL, bench

TWO_CHAINS = {
    "bs": {"antennas": 4, "rf_chains": 2},
    "surface": {"board": "star-coarse", "address": "mock"},
    "user": [*SMALL["user"], BEHIND],
}
SWEEP = ("SENS1:SWE:TYPE", "SENS1:FREQ:STAR", "SENS1:FREQ:STOP", "SENS1:SWE:POIN", "SENS1:BWID", "SENS1:AVER")


class FourPorts(Scpi):
    """A sweep measures every trace of the channel. Its values tell the parameter, the sweep and a switch's position."""

    def __init__(self, identity, settings, trigger, most_traces=16):
        super().__init__(identity, dict.fromkeys((*SWEEP, "TRIG:SOUR", "FORM:BORD", *settings), "0"))
        self.settings["SENS1:CORR:STAT"], self.actions[trigger] = "1", self.sweep
        self.traces, self.data, self.selected, self.sweeps, self.most_traces = {}, {}, None, 0, most_traces
        self.position = lambda: 0

    def sweep(self):
        self.sweeps += 1
        self.data = {
            name: 1e-9 * (int(parameter[1:]) + 100 * self.position() + 1j * self.sweeps)
            for name, parameter in self.traces.items()
        }

    def define(self, name, parameter):
        if not re.fullmatch("S[1-4][1-4]", parameter):
            return self.errors.append('-224,"Illegal parameter value"')
        self.data.pop(name, None)
        return self.traces.update({name: parameter})

    def select(self, name):
        if name not in self.traces:
            return self.errors.append('+107,"Requested trace not found"')
        self.selected = name
        return None

    def answer(self, request):
        if request not in (b"CALC1:DATA? SDATA", b"CALC1:DATA:SDAT?"):
            return super().answer(request)
        block = np.full(int(self.settings["SENS1:SWE:POIN"]), self.data.get(self.selected, 0), "<c16").tobytes()
        return b"#6%06d%s\n" % (len(block), block)


class Pna(FourPorts):
    """Measurements have unique names, and CALCulate acts on the selected one."""

    def __init__(self):
        super().__init__("Keysight Technologies,N5247B,MY1,A.13", ["SENS1:SWE:MODE", "FORM"], "SENS1:SWE:MODE SING")
        self.traces["CH1_S11_1"], self.actions["SENS1:AVER:CLE"] = "S11", lambda: None

    def reply(self, line):
        if line == "CALC1:PAR:CAT:EXT?":
            return '"' + ",".join(f"{name},{parameter}" for name, parameter in self.traces.items()) + '"'
        if not (found := re.fullmatch(r"CALC1:PAR:(EXT|SEL|DEL) '(\w+)'(?:,(\w+))?", line)):
            return super().reply(line)
        verb, name, parameter = found.groups()
        if verb == "EXT":
            return self.errors.append('+110,"Duplicate name"') if name in self.traces else self.define(name, parameter)
        return self.select(name) if verb == "SEL" else self.traces.pop(name) and None


class Ena(FourPorts):
    """Traces have numbers, and only as many exist as were asked for."""

    def __init__(self, most_traces=16):
        super().__init__("Agilent Technologies,E5071C,MY2,B.13", ["INIT1:CONT", "FORM:DATA"], "TRIG:SING", most_traces)
        self.traces[1] = "S11"
        self.actions |= dict.fromkeys(("INIT", "ABOR"), lambda: None)

    def reply(self, line):
        if found := re.fullmatch(r"CALC1:PAR:COUN (\d+)", line):
            if int(found[1]) > self.most_traces:
                return self.errors.append('-222,"Data out of range"')
            self.traces = {number: self.traces.get(number, "S11") for number in range(1, int(found[1]) + 1)}
            return None
        if not (found := re.fullmatch(r"CALC1:PAR(\d+):(?:SEL|DEF (\w+))", line)):
            return super().reply(line)
        number = int(found[1])
        return self.define(number, found[2]) if found[2] and number in self.traces else self.select(number)


class MiniCircuits(Device):
    """An RC-2SPDT over Telnet answers SETA=1 with 1 once it is set, and with 2 if its 24 V supply is missing."""

    def __init__(self, has_supply=True):
        super().__init__(0)
        self.states, self.has_supply = {"A": 0, "B": 0}, has_supply

    def position(self):
        return self.states["A"] + 2 * self.states["B"]

    def answer(self, request):
        if not (found := re.fullmatch(r"SET([AB])=([01])", request.decode().strip())):
            return b"-99 Unrecognized Command. Model=RC-2SPDT-A18 SN=1\r\n"
        if self.has_supply:
            self.states[found[1]] = int(found[2])
        return b"1\r\n" if self.has_supply else b"2\r\n"


class Matrix(Scpi):
    """A SCPI switch whose relay is slow: it has moved only once *OPC? is answered."""

    def __init__(self):
        super().__init__("Keysight Technologies,L4490A,MY3,2.4")
        self.closed = self.closing = 0
        self.actions = {f"ROUT:CLOS (@110{n + 1})": lambda n=n: setattr(self, "closing", n) for n in range(4)}

    def position(self):
        return self.closed

    def reply(self, line):
        if line == "*OPC?":
            time.sleep(0.005)
            self.closed = self.closing
        return super().reply(line)


@pytest.fixture
def served():
    with ExitStack() as stack:
        yield lambda device: stack.enter_context(closing(serve(Wire(device), "socket"))).address


def read_twice(tables):
    """For each of two steps, what each reading tells of its parameter and switch, and the number of its sweep."""
    made = bench(**TWO_CHAINS, instrument=[{"port": QUICK, **table} for table in tables])
    with experiment(made, Plan("test", made.scene.band.frequencies_hz, [], every_chain=True)) as engine:
        values = np.array([[one.values[0] for one in engine.take(Step())] for _ in range(2)]) * 1e9
    return values.real.round().tolist(), values.imag.round().tolist()


def on_ports(address, behind=("S41", "S42")):
    ports = {"front": ["S31", "S32"], "behind": list(behind)}
    return [{"user": user, "address": address, "parameter": own} for user, own in ports.items()]


@pytest.mark.parametrize("model", [Pna, Ena])
def test_one_sweep_gives_all_parameters_also_in_a_second_run(served, model):
    address = served(model())
    assert read_twice(on_ports(address)) == ([[31, 32, 41, 42]] * 2, [[1] * 4, [2] * 4])
    assert read_twice(on_ports(address, ("S21", "S22")))[0][0] == [31, 32, 21, 22]


def test_an_analyser_with_too_few_traces_sweeps_each_parameter_alone(served, caplog):
    assert read_twice(on_ports(served(Ena(most_traces=2)))) == ([[31, 32, 41, 42]] * 2, [[1, 2, 3, 4], [5, 6, 7, 8]])
    assert caplog.text.count("one parameter at a time") == 1


def test_a_port_that_the_analyser_lacks_is_named_before_any_sweep(served):
    with pytest.raises(risctl.DriverError, match=r"Illegal parameter.*S51"):
        read_twice(on_ports(served(analyser := Pna()), ("S51", "S52")))
    assert not analyser.sweeps


def behind_switch(served, switch, selects, parameters=("S21", "S21")):
    analyser = Pna()
    analyser.position, addresses = switch.position, (served(analyser), served(switch))
    keys = {"address": addresses[1], "settle": 0, "port": QUICK}
    return [
        {"user": user, "address": addresses[0], "parameter": parameter, "switch": keys | {"select": select}}
        for user, select, parameter in zip(("front", "behind"), selects, parameters, strict=True)
    ]


def test_one_receiver_reaches_every_pair_through_two_switches_of_one_box(served):
    selects = [[[f"SETA={chain}", f"SETB={user}"] for chain in (0, 1)] for user in (0, 1)]
    assert read_twice(behind_switch(served, MiniCircuits(), selects))[0] == [[21, 121, 221, 321]] * 2


def test_users_on_their_own_ports_share_the_sweep_of_each_position_of_a_slow_switch(served):
    selects = [["ROUT:CLOS (@1101)", "ROUT:CLOS (@1102)"]] * 2
    told, sweeps = read_twice(behind_switch(served, Matrix(), selects, ("S21", "S31")))
    assert told == [[21, 121, 31, 131]] * 2 and sweeps[0] == [1, 2, 1, 2]


@pytest.mark.parametrize(
    ("switch", "select", "words"),
    [
        (MiniCircuits(has_supply=False), ["SETA=0", "SETA=1"], "switch: 'SETA=0' was answered with '2'"),
        (Matrix(), ["ROUT:CLOS (@1101)", "ROUT:CLOS (@1109)"], "switch: it reports -113.*1109"),
    ],
)
def test_a_switch_that_has_not_moved_stops_the_run(served, switch, select, words):
    with pytest.raises(risctl.DriverError, match=words):
        read_twice(behind_switch(served, switch, [select] * 2, ("S21", "S31")))
