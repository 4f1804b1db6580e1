"""A verified push against mocks paced at 115200 baud, on ptys.

python benchmarks/push_speed.py
"""

import os
import random
import statistics
import tempfile
import time
from pathlib import Path

import risctl

BAUD = 115200
HEAD = """
band = { center = "100 GHz", bandwidth = "10 GHz", subcarriers = 2 }
link = { power = "1 W", noise = "-85 dBm" }
bs = { position = [0, -8, 0] }
user = [{ name = "rx", position = [1, -5, 0] }]
"""
SURFACE = """
[[surface]]
name = "s{0}"
position = [{0}, 0, 0]
normal = [0, -1, 0]
elements = [32, 32]
subsurfaces = [4, 4]
board = "star-fine"
"""
PACKED_BITS = 32 * 32 * (4 * 6 + 6) + 16 * 2 * 10


def timed_pushes(folder, boards):
    """Median seconds of a push in which every byte changes, and of one in which one byte does."""
    path = Path(folder, "bench.toml")
    path.write_text(HEAD + "".join(SURFACE.format(n) for n in range(boards)))
    rng, times = random.Random(0), []
    with risctl.MockLab(risctl.load_bench(path), "serial", risctl.Faults(baud=BAUD)) as lab:
        for _ in range(5):
            registers = {name: rng.randbytes(PACKED_BITS // 8) for name in lab.bench.boards}
            for data in (registers, {name: bytes([d[0] ^ 1]) + d[1:] for name, d in registers.items()}):
                start = time.perf_counter()
                risctl.push(lab.bench, risctl.Image.of(lab.bench, data))
                times.append(time.perf_counter() - start)
                assert lab.registers == data
    return statistics.median(times[::2]), statistics.median(times[1::2])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["RISCTL_STATE_DIR"] = scratch
        (one, small), (four, _) = timed_pushes(scratch, 1), timed_pushes(scratch, 4)
    wire = PACKED_BITS / 8 * 10 / BAUD
    print(f"wire time of the packed bits: {wire * 1e3:.0f} ms")
    print(f"one board: {one * 1e3:.0f} ms, {one / wire:.2f} times that; with one byte changed {small * 1e3:.0f} ms")
    print(f"four boards: {four * 1e3:.0f} ms, {four / one:.2f} times one")
