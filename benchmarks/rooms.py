"""Tuning in rooms with echoes, a direct path, drift and wrong wiring.

    python benchmarks/rooms.py [SEEDS]

16 × 16 cells of one bit at 5.5 GHz between two horns, at 40 dB SNR. An analyser sweeps four points over 400 MHz;
a power meter has one frequency. `gap` is from the best pattern that a search on the measured path finds.
`elsewhere` is over eight other beams, against a rightly wired board without calibration. A wrong wiring is tuned
at a second place too.
"""

import logging
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import risctl
from risctl.lab.virtual.room import VirtualBench

HORN = {"gain": "10 dBi", "toward": [0, 0, 0]}
WALLS = [
    {"point": [0, 0, -0.7], "normal": [0, 0, 1], "loss": 2},
    {"point": [2.1, 0, 0], "normal": [1, 0, 0], "loss": 2},
    {"point": [-1.4, 0, 0], "normal": [1, 0, 0], "loss": 3},
    {"point": [0, 0, 1.2], "normal": [0, 0, 1], "loss": 4},
]
FLAWED = {"phase_error": "45 deg", "gain_error": "0.5 dB", "dead": "3 %"}
ROOMS = {
    "clean": ({}, False),
    "direct path -5 dB, power only": ({"leakage": -5}, True),
    "direct path +10 dB, power only": ({"leakage": 10}, True),
    "direct path 0 dB, 30° of drift": ({"leakage": 0, "drift": "30 deg"}, False),
    "direct path +10 dB, 60° of drift": ({"leakage": 10, "drift": "60 deg"}, False),
    "mirrored": ({"wiring": {"mirror_columns": True}}, False),
    "transposed, power only": ({"wiring": {"order": "columns"}}, True),
    "serpentine, with walls": ({"wiring": {"serpentine": True}, "walls": WALLS}, False),
    "walls": ({"walls": WALLS}, False),
    "walls, flawed cells": ({"walls": WALLS, **FLAWED}, False),
    "flawed cells": (FLAWED, False),
    "all at once, power only": ({"walls": WALLS, "leakage": 0, "wiring": {"mirror_rows": True}, **FLAWED}, True),
}
SECOND_PLACE = [-0.3, -2.2, -0.55]
ELSEWHERE = [(azimuth, elevation) for azimuth in (-45, -15, 10, 55) for elevation in (-20, 15)]


def room(folder, seed, virtual, size=16, is_wide=True):
    board = Path(folder, "one-bit.toml")
    board.write_text('format = "risctl-map/1"\nname = "one-bit"\nfield = [{ controls = "phase", bits = 1 }]')
    place = np.random.default_rng(seed).uniform([1.3, -2.2, 0.2], [1.9, -1.6, 0.7])
    surface = {"name": "ris", "position": [0, 0, 0], "normal": [0, -1, 0], "elements": [size, size], "board": board}
    return {
        "band": {"center": "5.5 GHz", "bandwidth": 400e6 * is_wide, "subcarriers": 4 if is_wide else 1},
        "link": {"power": "10 dBm", "noise": "-90 dBm", "wavefront": "spherical"},
        "bs": {"position": [-0.6, -1.5, 0.2], **HORN},
        "surface": surface | {"element": "aperture"},
        "user": {"name": "rx", "position": place, **HORN},
        "virtual": {"seed": seed, "snr": 40, **virtual},
    }


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2, axis=-1))


def optimum(virtual, frequencies, count):
    """From each cell's share, which flipping it alone shows: every cell takes the sign that helps, from 500 starts."""
    patterns = np.packbits(np.vstack([np.zeros(count, bool), np.eye(count, dtype=bool)]), axis=1, bitorder="little")
    base, *flipped = (virtual.truth(frequencies, {"ris": row.tobytes()}) for row in patterns)
    shares = (base - np.array(flipped)) / 2
    fields = np.exp(2j * np.pi * np.random.default_rng(0).random((500, len(frequencies))))
    for _ in range(30):
        fields = base - shares.sum(0) + np.sign((fields.conj() @ shares.T).real) @ shares
    return rms(fields).max()


def beam_level(tables, believed, azimuth, elevation):
    """The true level in dB at a place 2.5 m away, of the beam that the `believed` bench points there."""
    a, e = np.radians([azimuth, elevation])
    place = 2.5 * np.array([np.cos(e) * np.sin(a), -np.cos(e) * np.cos(a), np.sin(e)])
    flaws = {key: value for key, value in tables["virtual"].items() if key not in ("leakage", "walls")}
    truth = risctl.make_bench(tables | {"user": {"name": "rx", "position": place, **HORN}, "virtual": flaws})
    registers = {"ris": risctl.codebook(believed, [azimuth], [elevation], distance_m=2.5).entries[0].board.registers}
    return 20 * np.log10(rms(VirtualBench(truth, dict).truth(truth.scene.band.frequencies_hz, registers)))


def trial(folder, name, seed, size=16):
    """The gap, the worst and the mean change elsewhere, healthy cells named dead, and dead cells missed."""
    flaws, power_only = ROOMS[name]
    tables = room(folder, seed, flaws, size, is_wide=not power_only)
    frequencies = (bench := risctl.make_bench(tables)).scene.band.frequencies_hz
    with risctl.MockLab(bench) as lab:
        tuning = risctl.tune(lab.bench, power_only=power_only, save=False, seed=seed)
        virtual = VirtualBench(bench, dict)
        gap = 20 * np.log10(optimum(virtual, frequencies, size**2) / rms(virtual.truth(frequencies, lab.registers)))
    if "wiring" in flaws:  # it takes a second place to confirm it
        moved = risctl.make_bench(tables | {"user": tables["user"] | {"position": SECOND_PLACE}})
        with risctl.MockLab(moved.calibrated(tuning.bench.calibration)) as lab:
            tuning = risctl.tune(lab.bench, power_only=power_only, save=False, seed=seed)
    right = tables | {"virtual": tables["virtual"] | {"wiring": None}}
    changes = [beam_level(tables, tuning.bench, *to) - beam_level(right, bench, *to) for to in ELSEWHERE]
    dead = {divmod(int(n), size) for n in np.flatnonzero(virtual.hardware["ris"].flaws.gain[0] == 0)}
    return gap, min(changes), np.mean(changes), len(set(tuning.dead) - dead), len(dead - set(tuning.dead)), len(dead)


def isolated(name, seed):
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RISCTL_STATE_DIR"] = folder
        return trial(folder, name, seed)


def main(seeds=10):
    print("| room | worst gap | elsewhere: worst, mean | healthy named dead | dead found |")
    with ProcessPoolExecutor() as pool:
        for name in ROOMS:
            gap, worst, mean, wrong, missed, dead = np.array(
                list(pool.map(isolated, [name] * int(seeds), range(int(seeds))))
            ).T
            found = f"{(dead - missed).sum():.0f} of {dead.sum():.0f}"
            print(
                f"| {name} | {gap.max():.2f} | {worst.min():+.2f}, {mean.mean():+.2f} | {wrong.sum():.0f} | {found} |"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
