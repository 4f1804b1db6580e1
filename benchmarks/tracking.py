"""Finding a receiver, and following it at several speeds, on the virtual bench at 30 dB SNR.

python benchmarks/tracking.py [TRIALS]
"""

import contextlib
import logging
import os
import sys
import tempfile
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import risctl
from risctl.lab.virtual.room import VirtualBench

LAB = tomllib.loads((Path(__file__).parents[1] / "examples" / "lab-5ghz.toml").read_text())
TONE = np.array([5.53e9])
GRIDS = {
    "±60° by ±30° in steps of 4°": (range(-60, 61, 4), range(-28, 29, 4)),
    "±60° in steps of 2°": (range(-60, 61, 2), [0]),
}


class Arrived(Exception):
    pass


def lab(position, **virtual):
    user = {"name": "rx", "position": position, "gain": "5 dBi"}
    return risctl.make_bench(
        LAB | {"band": LAB["band"] | {"subcarriers": 1}, "user": user, "virtual": {"snr": 30, **virtual}}
    )


def search(seed, grid):
    """How far the beam that is found lies under the grid's best, in dB, and its share of the readings."""
    rng, (azimuths, elevations) = np.random.default_rng(seed), GRIDS[grid]
    a, e = np.radians([rng.uniform(-58, 58), rng.uniform(min(elevations), max(elevations))])
    bench = lab(4 * np.array([np.cos(e) * np.sin(a), -np.cos(e) * np.cos(a), np.sin(e)]), seed=seed)
    with risctl.MockLab(bench) as mocks:
        found, virtual = risctl.find(mocks.bench, azimuths, elevations), VirtualBench(bench, dict)
        reached = abs(virtual.truth(TONE, mocks.registers)[0])
    book = risctl.codebook(bench, azimuths, elevations)
    best = max(abs(virtual.truth(TONE, {"ris": entry.board.registers})[0]) for entry in book.entries)
    return 20 * np.log10(best / reached), found.readings / found.sweep_readings


def follow(speed, seed):
    """The mean loss in dB from a beam on the true place, over a walk of 3 m at 10 ms a reading; and the searches."""
    bench = lab([-1.5, -3, 0.4], seed=seed, velocity=[speed, 0, 0])
    losses = []
    with risctl.MockLab(bench) as mocks:
        virtual = VirtualBench(bench, lambda: mocks.registers)

        def reader():
            if virtual.readings * 0.01 * speed > 3:
                raise Arrived
            return virtual.power_w()

        def score(fix):
            x, y, z = np.add([-1.5, -3, 0.4], virtual.user_shift_m)
            aim = np.degrees([[np.arctan2(x, -y)], [np.arctan2(z, np.hypot(x, y))]])
            ideal = {"ris": risctl.codebook(bench, *aim).entries[0].board.registers}
            losses.append(
                (20 * np.log10(abs(virtual.truth(TONE, ideal) / virtual.truth(TONE))[0]), fix.state == "found")
            )

        with contextlib.suppress(Arrived):
            risctl.track(mocks.bench, reader=reader, on_step=score)
    return np.mean([loss for loss, _ in losses]), sum(found for _, found in losses)


def main(trials=200):
    logging.disable()
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        os.environ["RISCTL_STATE_DIR"] = folder
        for grid in GRIDS:
            gaps, shares = np.array(list(pool.map(search, range(int(trials)), [grid] * int(trials)))).T
            print(
                f"{grid}: {np.mean(gaps < 1):.1%} within 1 dB, "
                f"with {shares.mean():.1%} of the readings ({shares.max():.1%} at most)"
            )
        for speed in (0.25, 0.5, 1, 2, 3):
            losses, searches = np.array(list(pool.map(follow, [speed] * 6, range(6)))).T
            print(f"{speed} m/s: {losses.mean():.2f} dB, {searches.mean():.1f} searches")


if __name__ == "__main__":
    main(*sys.argv[1:])
