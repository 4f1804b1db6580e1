"""How often `diagnose` names a planted fault, and no other.

    python benchmarks/diagnosis.py [SEEDS]

A STAR surface on star-coarse, with ordinary flaws, two walls and drift, is read on both sides at 40 dB SNR.
"""

import os
import sys
import tempfile
import time

import risctl

FLAWS = {
    "phase_error": "30 deg",
    "gain_error": "0.5 dB",
    "delay_error": "4 ps",
    "delay_step_error": "6 %",
    "delay_bit_error": "2 %",
    "delay_loss": "6 dB",
    "state_error": "10 deg",
    "split_phase": "30 deg",
    "misplacement": "20 mm",
    "leakage": "-20 dB",
    "drift": "20 deg",
    "snr": "40 dB",
    "walls": [
        {"point": [0, 0, -1], "normal": [0, 0, 1], "loss": 6},
        {"point": [1.8, 0, 0], "normal": [1, 0, 0], "loss": 6},
    ],
}
FAULTS = [
    [],
    [{"kind": "dead", "cells": [(2, 5)]}],
    [{"kind": "stuck", "field": "reflect_delay", "lines": [2], "bits": [3]}],
    [{"kind": "stuck", "field": "transmit_phase2", "cells": [(6, 1)], "bits": [1]}],
    [{"kind": "bit-order", "field": "transmit_delay", "bits": [0, 1]}],
    [{"kind": "reversed", "field": "split"}],
    [{"kind": "sides"}],
    [{"kind": "lines", "field": "reflect_delay", "lines": [0, 3]}],
    [{"kind": "cell-order", "wiring": {"serpentine": True}}],
    [
        {"kind": "reversed", "field": "reflect_phase1"},
        {"kind": "stuck", "field": "reflect_delay", "lines": [1], "bits": [6]},
    ],
]


def diagnosed(faults, seed, size=8, lines=2):
    """Whether exactly these faults were named, the sweeps, and the CPU time with that of the mocks."""
    surface = {"name": "ris", "position": [0, 0, 0], "normal": [0, -1, 0], "board": "star-coarse", "address": "mock"}
    tables = {
        "band": {"center": "28 GHz", "bandwidth": "4 GHz", "subcarriers": 8},
        "link": {"power": "20 dBm", "noise": "-110 dBm"},
        "bs": {"position": [-0.7, -0.8, 0.15]},
        "surface": [surface | {"elements": [size, size], "subsurfaces": [lines, lines]}],
        "user": [{"name": "front", "position": [-0.4, -1.2, 0.3]}, {"name": "back", "position": [0.9, 1, -0.4]}],
        "instrument": [{"user": "front"}, {"user": "back"}],
        "virtual": FLAWS | {"seed": seed, "faults": faults},
    }
    with risctl.MockLab(bench := risctl.make_bench(tables)) as lab:
        started = time.process_time()
        told = risctl.diagnose(lab.bench)
    planted = bench.file.virtual.faults
    is_right = len(told.faults) == len(planted) and all(any(map(one.is_same, told.faults)) for one in planted)
    return is_right and not told.doubts, told.readings, time.process_time() - started


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 10)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RISCTL_STATE_DIR"] = folder
        for faults in FAULTS:
            right, sweeps, seconds = zip(*(diagnosed(faults, seed) for seed in seeds), strict=True)
            kinds = " and ".join(fault["kind"] for fault in faults) or "healthy"
            print(f"{kinds}: right in {sum(right)} of {len(seeds)}, {max(sweeps)} sweeps, {max(seconds):.1f} s")
        print("16 × 16: right {}, {} sweeps, {:.1f} s".format(*diagnosed(FAULTS[-1], 0, 16, 4)))
