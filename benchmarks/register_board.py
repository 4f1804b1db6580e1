"""`tune --all` of a mock board with 144 registers: one at a time, and over risctl's own protocol.

python benchmarks/register_board.py
"""

import os
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np

import risctl

ROOT = Path(__file__).parents[1]
MAP = (ROOT / "tests" / "data" / "field" / "sparse-map.toml").read_text(encoding="utf-8")
WRITE_AND_READ = len(b"W 0100 0000\r\nOK\r\nR 0100\r\n0000\r\n")


def tuned(folder, map_text):
    """The CPU time of a tune, the bytes on the surface's wire, and how often one of its registers changed."""
    (path := Path(folder, "map.toml")).write_text(map_text, encoding="utf-8")
    tables = tomllib.loads((ROOT / "examples" / "wideband.toml").read_text(encoding="utf-8"))
    tables["surface"][0] |= {"elements": [8, 16], "subsurfaces": [2, 4], "board": str(path)}
    with risctl.MockLab(risctl.make_bench(tables)) as lab:
        device, sizes = lab.bench.mounts["ris"].wire.device, []
        feed, latch, held = device.feed, device.latch, [device.active]
        device.feed = lambda data: sizes.append(len(data) + len(reply := feed(data))) or reply
        device.latch = lambda data: held.append(data) or latch(data)
        start = time.process_time()
        risctl.tune_all(lab.bench)
        cpu_s = time.process_time() - start
    registers = np.frombuffer(b"".join(held), "<u2").reshape(len(held), -1)
    return cpu_s, sum(sizes), np.count_nonzero(registers[1:] != registers[:-1])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["RISCTL_STATE_DIR"] = scratch
        cpu_s, wire_bytes, changes = tuned(scratch, MAP)
        native_s, _, _ = tuned(scratch, MAP.partition("[protocol]")[0])
    print(f"CPU: {cpu_s:.1f} s, {cpu_s / native_s:.2f} times the {native_s:.1f} s of risctl's own protocol")
    print(f"wire: {wire_bytes:,} bytes, {wire_bytes / changes / WRITE_AND_READ:.2f} times what the changes need")
