"""Codebooks, steering and a whole design, beside the release 4e359ae in the same run.

    python benchmarks/beams.py

It needs a git checkout. Each figure is the best of several runs, and the two versions take turns.
"""

import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import risctl

ROOT = Path(__file__).parents[1]
BENCHES = ROOT / "tests" / "data" / "v1" / "examples"
CODEBOOK = """
import json, sys, time, numpy, risctl
bench, times = risctl.load_bench(sys.argv[1]), []
risctl.codebook(bench, [0])
for _ in range(int(sys.argv[2])):
    start = time.perf_counter()
    book = risctl.codebook(bench, numpy.linspace(-60, 60, 25), numpy.linspace(-30, 30, 9))
    times.append(time.perf_counter() - start)
print(json.dumps([min(times) / len(book.entries), numpy.mean([entry.gain_db for entry in book.entries])]))
"""


def python(tree, *arguments):
    """What a process on this source tree prints, and its seconds."""
    start, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(tree)}
    result = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=tree, env=environment, capture_output=True, check=True
    )
    return json.loads(result.stdout), time.perf_counter() - start


def against(release):
    for name in ("lab-5ghz", "starter"):
        (old_s, old_db), (new_s, new_db) = (
            python(tree, "-c", CODEBOOK, BENCHES / f"{name}.toml", runs)[0] for tree, runs in ((release, 1), (ROOT, 5))
        )
        print(
            f"{name}: {old_s * 1e3:.1f} to {new_s * 1e3:.3f} ms ({old_s / new_s:.0f} times), {new_db - old_db:+.3f} dB"
        )
    runs = [
        [python(tree, "-m", "risctl", "design", BENCHES / "large.toml", "--json") for tree in (release, ROOT)]
        for _ in range(7)
    ]
    old_s, new_s = np.min([[seconds for _, seconds in pair] for pair in runs], axis=0)
    rates = " to ".join(f"{found['sum_rate']:.3f}" for found, _ in runs[0])
    print(f"design large.toml: {old_s:.2f} to {new_s:.2f} s ({old_s / new_s:.2f} times), rate {rates}")


def scaling(bench):
    for count in (1000, 100_000):
        start = time.perf_counter()
        risctl.codebook(bench, np.linspace(-60, 60, count // 100), np.linspace(-30, 30, 100))
        print(f"{count:,} beams: {time.perf_counter() - start:.2f} s")


class Bytes(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += len(record.args[1])


def switching(bench):
    def timed(lab):
        times = []
        for azimuth in np.linspace(-60, 60, 300):
            start = time.perf_counter()
            lab.steer(azimuth, 0)
            times.append(time.perf_counter() - start)
        return np.median(times) * 1e3

    with risctl.MockLab(bench) as mocks, risctl.connect(mocks.bench) as lab:
        print(f"lab.steer, with the mock's own time: {timed(lab):.2f} ms")
        wire, counter = logging.getLogger("risctl.wire"), Bytes()
        wire.setLevel(logging.DEBUG)
        wire.addHandler(counter)
        lab.steer(5, 5)
        wire.setLevel(logging.NOTSET)
    with risctl.MockLab(bench, "serial", risctl.Faults(baud=115200)) as mocks, risctl.connect(mocks.bench) as lab:
        wire_ms = counter.count * 10 / 115.2
        print(f"on a paced pty: {timed(lab):.2f} ms, for {counter.count} bytes that take {wire_ms:.2f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RISCTL_STATE_DIR"] = folder
        archive = subprocess.check_output(["git", "archive", "4e359ae"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        against(Path(folder))
        lab_bench = risctl.load_bench(BENCHES / "lab-5ghz.toml")
        scaling(lab_bench)
        switching(lab_bench)
