"""What the logbook and `predict` cost.

python benchmarks/logbook.py [READINGS]
"""

import os
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from pathlib import Path

import numpy as np

import risctl
from risctl.files.logbook import Logbook, RunHeader
from risctl.files.readings import Reading


def peak_mb(action):
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def logging(bench, count):
    risctl.measure(bench)
    snapshot, logbook = risctl.runs(bench)[0].snapshot, Logbook(bench.logbook_path, writing=True)
    run, rng = logbook.begin(RunHeader("measure", True, "mock", "", snapshot)), np.random.default_rng(0)

    def reading(values):
        return Reading("rx", time.time(), {"ris": rng.bytes(32)}, values, None, (1.0, 2.0, 3.0), values, {"entry": 1})

    each = [reading(rng.random(1)) for _ in range(20_000)]
    started = time.perf_counter()
    for one in each:
        logbook.add(run, [one])
    print(f"logging a reading: {(time.perf_counter() - started) / len(each) * 1e3:.3f} ms")
    for _ in range(count // len(each) - 1):
        logbook.add(run, each)
    logbook.close()
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "risctl", "runs", "bench.toml"], check=True, capture_output=True)
    size_mb, last = bench.logbook_path.stat().st_size / 1e6, risctl.runs(bench)[-1]
    print(f"`risctl runs` on {last.readings:,} readings ({size_mb:.0f} MB): {time.perf_counter() - started:.2f} s")
    print(f"their export: {peak_mb(lambda: last.export('all.csv')):.1f} MB of memory at most")


def predicting(bench):
    channel, rng = risctl.channel(bench), np.random.default_rng(0)
    paths, states = (channel.outgoing["ris"][:, 0] * channel.incoming["ris"][..., 0]).T, np.array([1, -1], complex)
    codes = rng.integers(2, size=(20_000, 16, 16))
    plain, ours = (
        min(timeit.repeat(action, number=1, repeat=7))
        for action in (lambda: states[codes].reshape(len(codes), -1) @ paths, lambda: risctl.predict(bench, codes))
    )
    print(f"20,000 patterns: {ours * 1e3:.0f} ms, {ours / plain:.2f} times the plain product's {plain * 1e3:.0f} ms")
    million = rng.integers(2, size=(10**6, 16, 16), dtype=np.uint8)
    print(f"a million: {peak_mb(lambda: risctl.predict(bench, million)):.0f} MB, of which the result takes 64")


def main(count=10**6):
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RISCTL_STATE_DIR"], home = folder, Path.cwd()
        os.chdir(folder)
        bench = risctl.init_bench("bench.toml", "virtual")
        predicting(bench)
        logging(bench, int(count))
        os.chdir(home)


if __name__ == "__main__":
    main(*sys.argv[1:])
