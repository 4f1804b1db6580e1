"""Fakes of instruments and turntables, written from their sources and manuals. They share no code with the drivers."""

import re
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from drivers.mock.device import Device


class LibreVna(Device):
    """LibreVNA-GUI 1.6. A sweep runs on after FIN? turns TRUE; what fails is silent, and sets a bit of *ESR?."""

    def __init__(self, connected=True, calibration="None"):
        super().__init__(0)
        self.connected, self.status, self.sweeps, self.running, self.polls = connected, 0, 0, True, 0
        self.settings = {"VNA:FREQ:START": "1000000", "VNA:FREQ:STOP": "6000000000", "VNA:SWEEPTYPE": "LOG"}
        self.settings |= dict.fromkeys(["DEV:MODE", "VNA:SWEEP", "VNA:ACQ:POINTS", "VNA:ACQ:IFBW", "VNA:ACQ:AVG"], "")
        self.calibration = calibration

    def trace(self):
        start, stop, points = (int(self.settings[f"VNA:{key}"]) for key in ("FREQ:START", "FREQ:STOP", "ACQ:POINTS"))
        axis = (np.geomspace if self.settings["VNA:SWEEPTYPE"] == "LOG" else np.linspace)(start, stop, points)
        return ",".join(f"[{x:.0f},{self.sweeps / 10},0]" for x in (axis if start != stop else np.arange(points)))

    def reply(self, line):
        key, _, value = line.partition(" ")
        if key in self.settings and value:
            self.settings[key], self.running, self.calibration = value, True, "None"
        elif line == "VNA:ACQ:STOP":
            self.running = False
        elif line == "VNA:ACQ:SINGLE TRUE":
            if not self.running:
                self.sweeps, self.running, self.polls = self.sweeps + 1, True, 0
        elif line == "VNA:ACQ:FIN?":
            self.polls += 1
            return "TRUE" if self.polls > 2 else "FALSE"
        elif line in ("*ESR?", "*CLS"):
            status, self.status = self.status, 0
            return str(status) if line == "*ESR?" else None
        elif line == "VNA:TRACE:DATA? S21":
            return self.trace()
        else:
            known = {f"{name}?": held for name, held in self.settings.items()} | {"VNA:CAL:ACTIVE?": self.calibration}
            known["DEV:CONN?"] = "206039903350" if self.connected else "Not connected"
            known["*IDN?"] = f"LibreVNA,LibreVNA-GUI,{known['DEV:CONN?']},1.6.0"
            self.status |= 32 * (line not in known)
            return known.get(line)

    def answer(self, request):
        return b"" if (reply := self.reply(request.decode())) is None else reply.encode() + b"\n"


class NanoVna(Device):
    terminator = b"\r"

    def __init__(self, firmware="DiSlord", value="0.250000000"):
        super().__init__(0)
        self.firmware, self.value, self.bandwidth_hz = firmware, value, 4000

    def lines(self, verb, *words):
        if verb == "info":
            return ["Board: NanoVNA-H 4"]
        if verb == "bandwidth" and self.firmware == "DiSlord":
            self.bandwidth_hz = 4000 // ((int(words[0]) & 511) + 1) if words else self.bandwidth_hz
            return [f"bandwidth {4000 // self.bandwidth_hz - 1} ({self.bandwidth_hz}Hz)"]
        if verb == "bandwidth" and words in (("1000",), ("300",), ("100",), ("30",), ("10",)):
            self.bandwidth_hz = int(words[0])
            return []
        if verb == "scan" and words[3] == "5":
            return [f"{f:.0f} {self.value} -{self.value} " for f in np.linspace(*map(int, words[:3]))]
        return ["usage: bandwidth {1000|300|100|30|10}" if verb == "bandwidth" else f"{verb}?"]

    def answer(self, request):
        return "\r\n".join([request.decode(), *self.lines(*request.decode().split()), "ch> "]).encode("latin-1")


class Scpi(Device):
    """It knows its `settings` and the `actions` that a test gives it; all else is error -113, and gets no reply."""

    def __init__(self, identity, settings=(), actions=(), end=b"\n", ack=b""):
        super().__init__(0)
        self.identity, self.settings, self.actions = identity, dict(settings), dict(actions)
        self.end, self.ack, self.errors, self.heard = end, ack, [], []

    def reply(self, line):
        key, _, value = line.partition(" ")
        if line in self.actions:
            return self.actions[line]()
        if key in self.settings and value:
            return self.settings.update({key: value.split()[0]})
        if line.endswith("?") and line[:-1] in self.settings:
            return {"ON": "1", "OFF": "0"}.get(self.settings[line[:-1]], self.settings[line[:-1]])
        if line == "SYST:ERR?":
            return self.errors.pop(0) if self.errors else '0,"No error"'
        if line in ("*CLS", "*WAI"):
            return self.errors.clear() if line == "*CLS" else None
        return {"*IDN?": self.identity, "*OPC?": "1"}.get(line) or self.errors.append('-113,"Undefined header"')

    def answer(self, request):
        self.heard.append(request.decode())
        return self.ack if (reply := self.reply(request.decode())) is None else reply.encode() + self.end


class Grbl:
    """GRBL 1.1 at 200°/s. `real_deg` is where the table is; the controller counts from where it last started.

    A feed hold lasts until ~, which goes on with the old move, or until a reset. A reset while the table still slows
    down is an alarm. Moves count from the work offset, which only every tenth status line gives. It is kept in EEPROM.
    With homing on, it starts in Alarm and refuses G-code until $H or $X; the switch is at `switch_deg`.
    """

    def __init__(self, work_offset=0.0, switch_deg=None):
        self.switch_deg = switch_deg
        self.zero = self.start = self.target = self.moved_at = 0.0
        self.line, self.polls, self.work_offset = b"", [], work_offset
        self.held_move, self.held_at, self.reports_to_offset, self.alarm = None, 0.0, 3, False

    @property
    def real_deg(self):
        reach = 200 * (time.monotonic() - self.moved_at)
        return self.start + float(np.clip(self.target - self.start, -reach, reach))

    def reset(self):
        self.zero = self.start = self.target = self.real_deg
        self.alarm, self.reports_to_offset = self.switch_deg is not None, 0

    @property
    def state(self):
        if self.held_move is not None:
            return "Hold:1" if time.monotonic() < self.held_at + 0.05 else "Hold:0"
        return "Alarm" if self.alarm else "Idle" if self.real_deg == self.target else "Run"

    def status(self):
        self.polls.append(time.monotonic())
        offset = "" if self.reports_to_offset else f"|WCO:{self.work_offset:.3f},0.000,0.000"
        self.reports_to_offset = (self.reports_to_offset - 1) % 10
        return f"<{self.state}|MPos:{self.real_deg - self.zero:.3f},0.000,0.000|FS:0,0{offset}>\r\n".encode()

    def move_to(self, target):
        self.start, self.target, self.moved_at = self.real_deg, target, time.monotonic()

    def feed(self, data):
        reply = b""
        for byte in (data[at : at + 1] for at in range(len(data))):
            if byte == b"?":
                reply += self.status()
            elif byte == b"!":
                self.held_move, self.held_at = self.target, time.monotonic()
                self.start = self.target = self.real_deg
            elif byte == b"~" and self.held_move is not None:
                self.move_to(self.held_move)
                self.held_move = None
            elif byte == b"\x18":
                self.alarm, self.held_move, self.reports_to_offset = self.state in ("Run", "Hold:1"), None, 0
                reply += b"\r\nGrbl 1.1h ['$' for help]\r\n"
            elif byte == b"\n" and self.line in (b"$H", b"$X", b"G10 L2 P0 X0"):
                if self.line == b"$H":
                    self.zero = self.start = self.target = self.switch_deg
                elif self.line != b"$X":
                    self.work_offset, self.reports_to_offset = 0.0, 0
                reply += b"[MSG:Caution: Unlocked]\r\n" * (self.line == b"$X") + b"ok\r\n"
                self.line, self.alarm = b"", False
            elif byte == b"\n" and self.alarm and self.line:
                reply, self.line = reply + b"error:9\r\n", b""
            elif byte == b"\n":
                if (move := re.fullmatch(rb"G90 G0 X(-?[\d.]+)", self.line)) and self.held_move is None:
                    self.move_to(self.zero + self.work_offset + float(move[1]))
                reply, self.line = reply + (b"ok\r\n" if move or not self.line else b"error:20\r\n"), b""
            else:
                self.line += byte
        return reply


class Prologix(Device):
    """A GPIB adapter, as its manual has it, with one instrument at address 16 that needs `slow_s` for each answer."""

    terminator = b""

    def __init__(self, instrument, slow_s=0.0):
        super().__init__(0)
        self.instrument, self.slow_s, self.stream, self.output, self.ready_at = instrument, slow_s, b"", b"", 0.0
        self.settings = {b"addr": b"5", b"auto": b"1", b"read_tmo_ms": b"500"}
        self.unterminated_queries, self.strays = 0, []

    def talk(self):
        wait_s, patience_s = self.ready_at - time.monotonic(), int(self.settings[b"read_tmo_ms"]) / 1000
        self.unterminated_queries += not self.output
        time.sleep(min(max(wait_s, 0), patience_s))
        if wait_s > patience_s:
            return b""
        said, self.output = self.output, b""
        return said

    def answer(self, request):
        self.stream, reply = self.stream + request, b""
        while line := re.match(rb"((?:\x1b.|[^\x1b\r\n])*)[\r\n]", self.stream, re.DOTALL):
            self.stream, is_addressed = self.stream[line.end() :], self.settings[b"addr"] == b"16"
            if line[1].startswith(b"++read "):
                reply += self.talk() if is_addressed else b""
            elif line[1] == b"++addr":
                reply += self.settings[b"addr"] + b"\r\n"
            elif line[1].startswith(b"++"):
                self.settings.update([line[1][2:].split(b" ", 1)])
            elif is_addressed:
                self.output += self.instrument.feed(re.sub(rb"\x1b(.)|\+", rb"\1", line[1], flags=re.DOTALL))
                self.ready_at = time.monotonic() + self.slow_s * (b"*OPC?" in line[1])
                reply += self.talk() if self.settings[b"auto"] == b"1" else b""
            else:
                self.strays.append(line[1])
        return reply


class Smbv(Scpi):
    """An R&S generator, by its maker's driver: POW and FREQ include the offsets, and the connector does not."""

    def __init__(self, **left):
        settings = {"OUTP": "OFF", "POW:OFFS": "0", "FREQ:OFFS": "0", "FREQ:MULT": "1", "POW:LIM": "30"}
        super().__init__("Rohde&Schwarz,SMBV100B,1,2", settings | left)
        self.level_dbm, self.frequency_hz, self.sent = -30.0, 1e9, set()

    def reply(self, line):
        offset_db, offset_hz, factor = (float(self.settings[key]) for key in ("POW:OFFS", "FREQ:OFFS", "FREQ:MULT"))
        shown = {"POW?": self.level_dbm + offset_db, "FREQ?": self.frequency_hz * factor + offset_hz}
        key, *values = line.split()
        reply = str(shown[line]) if line in shown else None
        if key == "POW":
            self.level_dbm = float(values[0]) - offset_db
        elif key == "FREQ":
            self.frequency_hz = (float(values[0]) - offset_hz) / factor
        elif reply is None:
            reply = super().reply(line)
        if self.settings["OUTP"] == "ON":
            self.sent.add((self.level_dbm, self.frequency_hz))
        return reply


class NrpZ(Scpi):
    """It reads in watts, measures for three polls, and until then fetches the last result, first of a list."""

    def __init__(self):
        names = ("INIT:CONT", "SENS:FUNC", "SENS:FREQ", "SENS:AVER:TCON", "TRIG:SOUR", "FORMAT")
        actions = {"INIT:IMM": self.start, "STAT:OPER:COND?": self.status, "FETCH?": lambda: f"{self.done}e-6,0,0"}
        super().__init__("ROHDE&SCHWARZ,NRP-Z21,1,04.16", dict.fromkeys(names, "0"), actions)
        self.done = self.polls_left = 0

    def start(self):
        self.polls_left = 3

    def status(self):
        self.done += self.polls_left == 1
        self.polls_left = max(self.polls_left - 1, 0)
        return str(256 + 16 * bool(self.polls_left))


class Hp8720(Device):
    """Commands end in semicolons. FORM4 is a line for each point; FORM3 is #A, a length and big-endian doubles, with no
    line feed. Changing the stimulus switches the correction off."""

    def __init__(self, corrected=False):
        super().__init__(0)
        self.values = {"STAR": 5e7, "STOP": 2e10, "POIN": 201, "IFBW": 3000, "CORR": int(corrected)}
        self.form, self.sweeps, self.errors = "FORM4", 0, ['33,"SYNTAX ERROR"'] * 2

    def act(self, command):
        name, _, value = command.partition(" ")
        if name in self.values and value:
            counts = (3, 11, 21, 51, 101, 201, 401, 801, 1601)
            value = min(n for n in counts if n >= float(value)) if name == "POIN" else float(value)
            self.values["CORR"] *= name == "IFBW" or value == self.values[name]
            self.values[name] = value
        elif name[:-1] in self.values and name.endswith("?"):
            return b"%d\n" % self.values["CORR"] if name == "CORR?" else b"%24.15E\n" % self.values[name[:-1]]
        elif name == "OUTPDATA":
            trace = (self.sweeps + 1j * np.arange(self.values["POIN"])) / 320
            if self.form == "FORM4":
                return b"".join(b"%24.15E,%24.15E\n" % (point.real, point.imag) for point in trace)
            return b"#A" + (16 * len(trace)).to_bytes(2) + trace.astype(">c16").tobytes()
        elif name == "OUTPERRO":
            return (self.errors.pop(0) if self.errors else '0,"NO ERRORS"').encode() + b"\n"
        elif name in ("*IDN?", "OPC?"):
            return b"1\n" if name == "OPC?" else b"HEWLETT PACKARD,8720D,0,7.74\n"
        elif name in ("FORM3", "FORM4"):
            self.form = name
        elif name == "SING":
            self.sweeps += 1
        elif name == "CORROFF":
            self.values["CORR"] = 0
        elif name not in ("", "CHAN1", "S21", "LINFREQ", "AVEROOFF", "HOLD"):
            self.errors.append('33,"SYNTAX ERROR"')
        return b""

    def answer(self, request):
        return b"".join(map(self.act, request.decode().split(";")))


class Gs232(Device):
    terminator = b"\r"

    def __init__(self, form):
        super().__init__(0)
        self.form, self.azimuth, self.target = form, 180, 180

    def answer(self, request):
        if request == b"C2":
            self.azimuth += int(np.clip(self.target - self.azimuth, -15, 15))
            return self.form % (self.azimuth, 45) + b"\r\n"
        if (move := re.fullmatch(rb"M(\d{3})", request)) and int(move[1]) <= 450:
            self.target = int(move[1])
            return b"\r"
        return b"\r" if request == b"S" else b"?>\r"


@contextmanager
def mosquitto(folder, password=None):
    """A real broker on the loopback interface; its port."""
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    lines = [f"listener {port} 127.0.0.1", "set_tcp_nodelay true", f"allow_anonymous {str(not password).lower()}"]
    lines.append("user root")
    if password:
        subprocess.run(["mosquitto_passwd", "-b", "-c", Path(folder, "passwords"), "lab", password], check=True)
        lines.append(f"password_file {Path(folder, 'passwords').resolve()}")
    Path(folder, "mosquitto.conf").write_text("\n".join(lines) + "\n")
    with subprocess.Popen(["mosquitto", "-c", Path(folder, "mosquitto.conf")], stderr=subprocess.DEVNULL) as broker:
        try:
            for _ in range(500):
                with socket.socket() as probe:
                    if not probe.connect_ex(("127.0.0.1", port)):
                        break
                time.sleep(0.01)
            yield port
        finally:
            broker.terminate()
