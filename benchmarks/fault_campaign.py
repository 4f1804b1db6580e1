"""Seeded faulty pushes, judged by what the mocks really hold afterwards.

    python -m benchmarks.fault_campaign [PUSHES]

Each bench has two boards on the risctl protocol, an Open Source RIS, a Colby delay line, a board
with a text protocol whose replies do not say what they answer, an FPGA with registers and a latch, and two tiles
with a binary protocol.
MQTT goes through a real mosquitto.
"""

import contextlib
import logging
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import risctl
from tests.drivers.fake_instruments import mosquitto

PORT = 'address = "mock"\nport = { timeout = "15 ms", connect_timeout = "0.7 s" }'
SURFACE = '[[surface]]\nname = "{}"\nposition = [{}, 0, 0]\nnormal = [0, -1, 0]\nelements = [16, 16]\nboard = "{}"\n'
BENCH = f"""
band = {{ center = "5.53 GHz", bandwidth = "20 MHz", subcarriers = 2 }}
link = {{ power = "10 dBm", noise = "-90 dBm", wavefront = "spherical" }}
user = [{{ name = "rx", position = [1.7, -1.9, 0] }}]
[bs]
position = [-0.6, -1.2, 0.2]
delays_per_chain = 1
board = "colby-pdl100a"
options = {{ settle_s = 0 }}
address = "mock"
port = {{ timeout = "15 ms", connect_timeout = "0.7 s", baud = 115200 }}
{SURFACE.format("fine", 0, "star-fine")}{PORT}
{SURFACE.format("coarse", 1, "star-coarse")}{PORT}
{SURFACE.format("open", 2, "open-source-ris")}pitch = ["13 mm", "20 mm"]
{PORT}
{SURFACE.format("text", 3, "text.toml").replace("16, 16", "1, 3")}{PORT}
{SURFACE.format("fpga", 5, "fpga.toml").replace("16, 16", "2, 3")}{PORT}
{SURFACE.format("tiled", 4, "binary.toml").replace("16, 16", "2, 6")}tiles = [["mock", "mock"]]
{PORT.partition(chr(10))[2]}
"""
TEXT_MAP = """
format = "risctl-map/1"
name = "text"
field = [{ name = "p", controls = "phase", bits = 3 }]
protocol.name = "text"
protocol.ack = "OK"
protocol.command = [{ field = "p", write = "SET {index} {code}", read = "GET {index}", reply = "{code}" }]
"""
FPGA_MAP = """
format = "risctl-map/1"
name = "fpga"
field = [{ name = "p", controls = "phase", bits = 2, stride = 8, base = 16 }]
registers.origin = 16
protocol.name = "text"
protocol.ack = "OK"
protocol.latch = "W 01 01"
[[protocol.command]]
per = "register"
write = "W {address:02X} {code:02X}"
read = "R {address:02X}"
reply = "{code:02X}"
"""
BINARY_MAP = """
format = "risctl-map/1"
name = "binary"
field = [{ name = "p", controls = "phase", bits = 8 }]
[protocol]
name = "binary"
ack = "06"
nak = "15"
[[protocol.command]]
per = "frame"
write = "AA 01 {bytes} {crc16-modbus:u16le}"
read = "AA 02 {crc16-modbus:u16le}"
reply = "AA 82 {bytes} {crc16-modbus:u16le}"
"""
VIAS = ("serial", "visa", "mock", "mock", "udp", "http", "mock", "mqtt")
KINDS = ("noise", "heavy noise", "reset", "replug", "unplug", "stuck bit", "wrong board", "Ctrl-C", "mixed")
NOISE = {"corrupt": 0.02, "lose": 0.01, "double": 0.01, "late": 0.01, "late_s": 0.04}
"""One exchange in twenty is damaged or late."""


class CtrlC(logging.Handler):
    """Sends SIGINT at the given line of the wire trace."""

    def __init__(self, line):
        super().__init__()
        self.left = line

    def emit(self, record):
        self.left -= 1
        if self.left == 0:
            signal.raise_signal(signal.SIGINT)


def random_image(bench, rng):
    numbers = np.random.default_rng(rng.getrandbits(32))
    codes = {
        name: tuple(numbers.integers(len(p.field.raw), size=len(p.position)) for p in mount.layout.controls)
        for name, mount in bench.mounts.items()
    }
    return risctl.Image.of(bench, {name: bench.mounts[name].layout.pack(codes[name]) for name in codes})


def draw_faults(kind, bench, rng):
    """Faults by board, and the trace line at which Ctrl-C is pressed."""
    noisy = {"noise": NOISE, "mixed": NOISE, "heavy noise": {key: 7 * v for key, v in NOISE.items()} | {"late_s": 0.04}}
    faults = {
        name: {"seed": rng.getrandbits(32), "boot_text": rng.random() < 0.3, **noisy.get(kind, {})}
        for name in bench.physical
    }
    events = rng.sample(KINDS[2:8], 2) if kind == "mixed" else [kind]
    for event in events:
        name, step = rng.choice(list(bench.physical)), rng.randint(1, 30 if rng.random() < 0.3 else 9)
        faults[name] |= {
            "reset": {"reset_at": step},
            "replug": {"unplug_at": step, "unplug_s": 0.05},
            "unplug": {"unplug_at": step},
            "stuck bit": {
                "stuck_bit": rng.randrange(8 * (bench.physical[name].layout.size - 1)),
                "stuck_level": rng.randint(0, 1),
            },
            "wrong board": {"wrong_board": True},
        }.get(event, {})
    return faults, rng.randint(1, 170) if "Ctrl-C" in events else -1


def judge(error, pushed, before, after, wanted, faults):
    """The name of the promise's branch that was kept, or of the way it was broken."""
    if error is None:
        return "verified" if after == wanted else "FALSE SUCCESS"
    for name, outcome in error.outcomes.items():
        reset_unseen = "reset_at" in faults[name] and f"{name}:" in str(error)  # the error names it as unreachable
        truthful = {
            "verified": after[name] == wanted[name],
            "new": after[name] == wanted[name],
            "unchanged": after[name] == before[name],
            "restored": after[name] == before[name],
            "untouched": after[name] == before[name] or reset_unseen,
            "altered": after[name] != pushed[name],
            "unknown": True,
        }[outcome.state]
        if not truthful or (outcome.needs_repair and "risctl push" not in error.hint):
            return "UNREPORTED STATE"
    return "reported, with a repair" if any(o.needs_repair for o in error.outcomes.values()) else "left as it was"


def prepare(bench, image):
    """The timeouts are so short that a busy computer can miss them without any fault."""
    for _ in range(3):
        with contextlib.suppress(risctl.PushFailed):
            return risctl.push(bench, image)
    return risctl.push(bench, image)


def trial(bench, seed, via):
    """One good push, then a faulty one."""
    rng, kind = random.Random(seed), KINDS[seed % len(KINDS)]
    faults, line = draw_faults(kind, bench, rng)
    # A pty that is to be plugged in again needs a name that lasts, which a planned unplugging gives it.
    with risctl.MockLab(bench, via, risctl.Faults(unplug_at=10**9)) as lab:
        prepare(lab.bench, random_image(bench, rng))
        pushed = bench.split(lab.registers)
        for name, chosen in faults.items():
            lab.inject(name, risctl.Faults(**chosen))
        before, image, error = bench.split(lab.registers), random_image(bench, rng), None
        wire, ctrl_c = logging.getLogger("risctl.wire"), CtrlC(line)
        wire.setLevel(logging.DEBUG)
        wire.addHandler(ctrl_c)
        start = time.monotonic()
        try:
            risctl.push(lab.bench, image)
        except (risctl.PushFailed, risctl.Interrupted) as failure:
            error = failure
        finally:
            wire.removeHandler(ctrl_c)
            wire.setLevel(logging.NOTSET)
        return (
            kind,
            judge(error, pushed, before, *map(bench.split, (lab.registers, image.registers)), faults),
            time.monotonic() - start,
        )


def run(seeds, folder, vias=VIAS):
    path = Path(folder, "bench.toml")
    path.write_text(BENCH)
    path.with_name("text.toml").write_text(TEXT_MAP)
    path.with_name("fpga.toml").write_text(FPGA_MAP)
    path.with_name("binary.toml").write_text(BINARY_MAP)
    bench = risctl.load_bench(path)
    with mosquitto(folder) if "mqtt" in vias else contextlib.nullcontext() as port:
        ways = [f"mqtt://127.0.0.1:{port}" if via == "mqtt" else via for via in vias]
        return [(seed, *trial(bench, seed, ways[seed % len(ways)])) for seed in seeds]


def _isolated(seeds):
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RISCTL_STATE_DIR"] = folder
        return run(seeds, folder)


def main(pushes=10_000):
    with ProcessPoolExecutor(4) as pool:
        batches = pool.map(_isolated, [range(start, min(start + 50, pushes)) for start in range(0, pushes, 50)])
        results = [result for batch in batches for result in batch]
    counts = Counter((kind, verdict) for _, kind, verdict, _ in results)
    verdicts = ("verified", "left as it was", "reported, with a repair", "FALSE SUCCESS", "UNREPORTED STATE")
    print(f"| fault | {' | '.join(verdicts)} |")
    for kind in KINDS:
        print(f"| {kind} | {' | '.join(str(counts[kind, verdict]) for verdict in verdicts)} |")
    broken = [(seed, kind, verdict) for seed, kind, verdict, _ in results if verdict.isupper()]
    print(f"{len(results)} pushes, the longest {max(r[3] for r in results):.1f} s; broken promises: {broken or 'none'}")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
