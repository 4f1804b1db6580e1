"""What `fit` learns and how long it takes, on virtual benches with coupling; and `tune` on large surfaces.

    python benchmarks/fit.py [BENCH READINGS]

With a bench file and a readings table, it fits those instead.
"""

import logging
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import risctl


def virtual(folder, size, **flaws):
    surface = {"name": "ris", "position": [0, 0, 0], "normal": [0, -1, 0], "elements": [size, size]}
    return risctl.make_bench(
        {
            "logbook": str(Path(folder, f"{size}.db")),
            "band": {"center": "5.5 GHz", "bandwidth": "400 MHz", "subcarriers": 4 if size <= 16 else 1},
            "link": {"power": "10 dBm", "noise": "-90 dBm", "wavefront": "spherical"},
            "bs": {"position": [-0.6, -2.2, 0.2]},
            "surface": surface | {"element": "aperture", "board": "star-1bit", "address": "mock"},
            "user": [{"name": "rx", "position": [1.7, -2.9, -0.4]}],
            "instrument": {"address": "mock"},
            "virtual": {"seed": 1, "phase_error": "20 deg", "snr": "60 dB", **flaws},
        }
    )


def report(name, bench, *tables):
    start = time.perf_counter()
    found = risctl.fit(bench, *tables, save=False)
    errors = f"{found.before_rms_db:.2f} to {found.held_out_rms_db:.2f} dB rms"
    print(f"{name}: {errors} in {time.perf_counter() - start:.1f} s; fitted {', '.join(found.fitted)}")


def main(*paths):
    logging.disable()
    if paths:
        return report(paths[1], risctl.load_bench(paths[0]), [paths[1]])
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RISCTL_STATE_DIR"] = folder
        for size, count in ((8, 640), (16, 1500)):
            risctl.tune(bench := virtual(folder, size, coupling="-18 dB"), readings=count, save=False)
            report(f"{size} × {size} coupled, {count} readings", bench)
        for size in (32, 64):
            start, found = time.perf_counter(), risctl.tune(virtual(folder, size, snr="80 dB"), save=False)
            gain = np.round(found.after_db - found.before_db, 2)
            print(f"tune {size} × {size}: {gain:+} dB, {found.readings} readings, {time.perf_counter() - start:.0f} s")
    return None


if __name__ == "__main__":
    main(*sys.argv[1:])
