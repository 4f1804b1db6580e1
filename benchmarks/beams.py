"""The time that a codebook's beam and a steering command take.

python benchmarks/beams.py
"""

import logging
import os
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

import risctl

EXAMPLES = Path(__file__).parents[1] / "examples"


def one_beam(bench):
    grid = np.linspace(-60, 60, 25), np.linspace(-30, 30, 9)
    seconds = min(timeit.repeat(lambda: risctl.codebook(bench, *grid), number=1, repeat=6)) / 225
    print(f"a beam of {bench.path.name}: {seconds * 1e3:.2f} ms")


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
        one_beam(risctl.load_bench(EXAMPLES / "starter.toml"))
        one_beam(lab_bench := risctl.load_bench(EXAMPLES / "lab-5ghz.toml"))
        scaling(lab_bench)
        switching(lab_bench)
