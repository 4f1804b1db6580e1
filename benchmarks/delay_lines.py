"""A wideband STAR board with real delay lines: rounding on its measured tables, and what `tune` learns of it.

    python benchmarks/delay_lines.py [SEEDS] [SIZE]

`star-coarse` with 4 × 4 lines, over 4 GHz at 28 GHz. Each line is off by 6 ps rms, every step is 6 % long, each bit is
off by 2 % rms, and a line loses 0.015 dB/ps. Phase states are off by 12° rms, the splitter adds 40°, and the cells
are off by 30° rms. A shortfall is in dB under a search that knows the board.
"""

import logging
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import risctl
from risctl.lab.virtual.room import VirtualBench

FLAWS = {
    "phase_error": "30 deg",
    "delay_error": "6 ps",
    "delay_step_error": "6 %",
    "delay_bit_error": "2 %",
    "delay_loss": "7.6 dB",
    "state_error": "12 deg",
    "split_phase": "40 deg",
}
TUNED_AT = [-0.9, -1.8, -0.6]
ELSEWHERE = ([1, -2, 0.5], [0, -2, 0], [2, -1.5, -0.5], [-1.5, -2, 1])
CABLE_DB, CABLE_S = -10, 17.3e-9


def tables(position, size, board="star-coarse", **virtual):
    surface = {"name": "ris", "position": [0, 0, 0], "normal": [0, -1, 0], "elements": [size, size]}
    return {
        "band": {"center": "28 GHz", "bandwidth": "4 GHz", "subcarriers": 8},
        "link": {"power": "20 dBm", "noise": "-90 dBm", "wavefront": "spherical"},
        "bs": {"position": [-2.2, -2.0, 0.3]},
        "surface": surface | {"subsurfaces": [4, 4], "element": "aperture", "board": board, "address": "mock"},
        "user": {"name": "rx", "position": position},
        "instrument": {"address": "mock"},
        "virtual": virtual,
    }


def level_db(values):
    return 10 * np.log10(np.mean(np.abs(values) ** 2))


def searched(shares, lines, states, line_of, field):
    """The best field (M,) found from a start: each line in turn tries every code, with the best state of each cell.

    `shares` (M, N) are the cells' paths, `lines` (M, lines, codes) and `states` (M, states) the true responses.
    """
    parts = np.zeros((lines.shape[1], len(field)), complex)
    for _ in range(6):
        for line in range(lines.shape[1]):
            options = np.einsum("mn,mc,ms->cnsm", shares[:, line_of == line], lines[:, line], states, optimize=True)
            best = (options @ field.conj()).real.argmax(2)
            sums = np.take_along_axis(options, best[:, :, None, None], 2).sum((1, 2))
            parts[line] = sums[(sums @ field.conj()).real.argmax()]
        field = parts.sum(0)
    return field


def best_db(bench, shares, lines, states):
    """The level of the best beam that the search finds, from starts with every common delay and phase."""
    frequencies, line_of = bench.scene.band.frequencies_hz, bench.scene.surfaces[0].grid.group_of
    centre = np.angle(shares[:, len(line_of) // 2 + int(len(line_of) ** 0.5) // 2])
    starts = (
        np.exp(1j * (centre + turn - 2 * np.pi * frequencies * delay))
        for delay in np.arange(0, 240e-12, 60e-12)
        for turn in (0, 0.8)
    )
    return max(level_db(searched(shares, lines, states, line_of, start)) for start in starts)


def geometry(bench):
    channel = risctl.channel(bench)
    return channel.incoming["ris"][:, :, 0] * channel.outgoing["ris"][:, 0]


def true_parts(rng, frequencies_hz):
    """Each line's S21 (F, 16, 128), and that of the four phase states (F, 4), which are switched lines."""
    bits_s = 4.24e-12 * 2.0 ** np.arange(7) * (1 + rng.normal(0, 0.02, (16, 7)))
    delay_s = 300e-12 + rng.normal(0, 6e-12, (16, 1)) + bits_s @ (np.arange(128) >> np.arange(7)[:, None] & 1)
    lines = 10 ** (-0.015e12 * (delay_s - 280e-12) / 20) * np.exp(
        -2j * np.pi * np.multiply.outer(frequencies_hz, delay_s)
    )
    phases = np.outer(frequencies_hz / 28e9, np.radians(np.arange(4) * 90 + rng.normal(0, 12, 4)))
    return lines, 10 ** (-abs(rng.normal(0, 1, 4)) / 20) * np.exp(-1j * phases)


def write_table(path, frequencies_hz, values):
    """`values` are (F, lines, codes)."""
    rows = [
        f"{line},{code},{frequencies_hz[at]:.0f},{20 * np.log10(abs(value)):.5f},{np.angle(value, deg=True):.4f}"
        for (at, line, code), value in np.ndenumerate(values)
    ]
    Path(path).write_text("\n".join(["line,code,frequency_hz,magnitude_db,phase_deg", *rows]))


def rounding(folder, seed, size=16):
    """For each place: the shortfall, the error of the predicted level, and compile's time over that on an ideal map."""
    swept_hz, found = np.linspace(26e9, 30e9, 11), []
    lines, states = true_parts(np.random.default_rng(seed), swept_hz)
    write_table(Path(folder, "lines.csv"), swept_hz, lines)
    write_table(Path(folder, "states.csv"), swept_hz, states[:, None])
    for name, keys in {
        "real": ('table = "states.csv"', 'table = "lines.csv"'),
        "ideal": ("codes = 4", 'step = "4 ps"'),
    }.items():
        fields = f'{{ controls = "phase", bits = 2, {keys[0]} }}, {{ controls = "delay", bits = 7, {keys[1]} }}'
        Path(folder, f"{name}.toml").write_text(f'format = "risctl-map/1"\nname = "{name}"\nfield = [{fields}]')
    for position in (TUNED_AT, *ELSEWHERE):
        seconds = {}
        for name in ("ideal", "real"):
            bench, start = risctl.make_bench(tables(position, size, Path(folder, f"{name}.toml"))), time.perf_counter()
            compiled, seconds[name] = risctl.compile_image(bench), time.perf_counter() - start
        lines, states = true_parts(np.random.default_rng(seed), bench.scene.band.frequencies_hz)
        codes, line_of = compiled.image.codes(bench)["ris"], bench.scene.surfaces[0].grid.group_of
        cells = (
            lines[:, np.arange(16), codes["reflect_delay"].ravel()][:, line_of]
            * states[:, codes["reflect_phase"].ravel()]
        )
        reached_db = level_db((geometry(bench) * cells).sum(1))
        short_db = best_db(bench, geometry(bench), lines, states) - reached_db
        found.append([short_db, abs(compiled.s21_db["rx"] - reached_db), seconds["real"] / seconds["ideal"]])
    return found


def tuning(folder, seed, size=16):
    """After one tune: for each other place, the shortfall before and after, and the error of the predicted level."""
    bench, found = risctl.make_bench(tables(TUNED_AT, size, **FLAWS, seed=seed, snr="40 dB", leakage="-15 dB")), []
    with risctl.MockLab(bench) as lab:
        virtual, start = VirtualBench(bench, lambda: lab.registers), time.perf_counter()

        def reader(frequencies_hz):
            return (
                virtual.trace(frequencies_hz) * 10 ** (CABLE_DB / 20) * np.exp(-2j * np.pi * frequencies_hz * CABLE_S)
            )

        tuned = risctl.tune(lab.bench, reader=reader, save=False, seed=seed)
        seconds = time.perf_counter() - start
    for position in ELSEWHERE:
        there = risctl.make_bench(tables(position, size, **FLAWS, seed=seed))
        virtual, frequencies = VirtualBench(there, dict), there.scene.band.frequencies_hz
        knowing = there.calibrated(type(there.calibration)(values=virtual.model.values))
        compiled = [risctl.compile_image(one) for one in (knowing, there, there.calibrated(tuned.bench.calibration))]
        best, before, after = (level_db(virtual.truth(frequencies, one.image.registers)) for one in compiled)
        found.append(
            [best - before, best - after, abs(compiled[2].s21_db["rx"] - CABLE_DB - after), tuned.readings, seconds]
        )
    return found


def isolated(study, seed, size):
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RISCTL_STATE_DIR"] = folder
        return study(folder, seed, size)


def main(seeds=6, size=16):
    names = {
        rounding: ("shortfall on tables", "error of the level", "time over an ideal map's"),
        tuning: ("shortfall without calibration", "after tune", "error of the level", "readings", "seconds"),
    }
    with ProcessPoolExecutor() as pool:
        for study, columns in names.items():
            found = np.concatenate(
                list(pool.map(isolated, [study] * int(seeds), range(int(seeds)), [int(size)] * int(seeds)))
            )
            for name, column in zip(columns, found.T, strict=True):
                print(f"{name}: median {np.median(column):.2f}, worst {column.max():.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
