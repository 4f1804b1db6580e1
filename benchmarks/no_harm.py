"""Whether a fit to an awkward log ever spoils a beam, and whether its error bars hold.

    python benchmarks/no_harm.py [SEEDS]

The truth here is written apart from the product's model: spherical waves, walls by their images, coupling between all
pairs of cells, and cells with errors of their own. Each kind of log is drawn for each seed. A beam's `harm` is how much
weaker it truly is with the saved calibration than with none, at the log's place or at one of three others.
"""

import logging
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import risctl

SIZE, CENTER_HZ, LIGHT = 8, 28e9, 299_792_458.0
SOURCE = np.array([-0.5, -1.2, 0.2])
ELSEWHERE = ([-1.0, -1.6, -0.5], [0.1, -2.0, 0.7], [1.5, -1.3, -0.3])
STEPS = (np.arange(SIZE) - (SIZE - 1) / 2) * LIGHT / CENTER_HZ / 2
CELLS = np.array([[x, 0, z] for z in STEPS[::-1] for x in STEPS])


@dataclass(frozen=True)
class Truth:
    """`walls` are (axis, where, reflection). `static` is a path beside the surface, as a share of a perfect beam."""

    gains: np.ndarray
    bits: int
    coupling: complex = 0
    walls: tuple = ()
    static: complex = 0

    def wave(self, end, frequency_hz):
        sources = [(np.array(end, float), 1)]
        for axis, where, reflection in self.walls:
            image = np.array(end, float)
            image[axis] = 2 * where - image[axis]
            sources.append((image, reflection))
        distances = [(np.linalg.norm(CELLS - point, axis=1), size) for point, size in sources]
        return sum(
            size * np.exp(-2j * np.pi * frequency_hz * d / LIGHT) * LIGHT / (4 * np.pi * frequency_hz * d)
            for d, size in distances
        )

    def s21(self, codes, place, frequencies_hz):
        """(patterns, frequencies), through a cable that loses 4 dB."""
        states, columns = self.gains * np.exp(2j * np.pi * np.reshape(codes, (-1, SIZE**2)) / 2**self.bits), []
        for frequency_hz in frequencies_hz:
            apart = 2 * np.pi * frequency_hz / LIGHT * np.linalg.norm(CELLS[:, None] - CELLS, axis=2) + np.eye(SIZE**2)
            scattering = self.coupling * np.exp(-1j * apart) * (np.pi / apart) ** 2 * (1 - np.eye(SIZE**2))
            arriving, onward = self.wave(SOURCE, frequency_hz), self.wave(place, frequency_hz)
            lit = (
                np.linalg.solve(np.eye(SIZE**2) - scattering * states[:, None], arriving) if self.coupling else arriving
            )
            static = self.static * np.abs(arriving * onward).sum() * np.exp(-2j * np.pi * frequency_hz * 6.1e-9)
            columns.append(((states * lit) @ onward + static) * 0.63 * np.exp(-2j * np.pi * frequency_hz * 13.7e-9))
        return np.transpose(columns)


def described(folder, place, bits, bandwidth_hz, subcarriers):
    board = Path(folder, "board.toml")
    board.write_text(f'format = "risctl-map/1"\nname = "cells"\nfield = [{{ controls = "phase", bits = {bits} }}]')
    surface = {
        "name": "ris",
        "position": [0, 0, 0],
        "normal": [0, -1, 0],
        "element": "isotropic",
        "elements": [SIZE, SIZE],
        "board": board,
    }
    return risctl.make_bench(
        {
            "band": {"center": CENTER_HZ, "bandwidth": bandwidth_hz, "subcarriers": subcarriers},
            "link": {"power": "0 dBm", "noise": "-130 dBm", "wavefront": "spherical"},
            "bs": {"position": SOURCE},
            "surface": surface,
            "user": {"name": "rx", "position": place},
        }
    )


def turn(rng):
    return np.exp(2j * np.pi * rng.random())


def two_walls(rng):
    return ((2, -rng.uniform(0.8, 1.2), -rng.uniform(0.4, 0.7)), (0, rng.uniform(1.8, 2.4), -rng.uniform(0.4, 0.7)))


def sweep(bench):
    book = risctl.codebook(bench, np.arange(-60, 61, 2.0).tolist())
    return np.array([bench.mounts["ris"].layout.unpack(entry.board.registers)[0] for entry in book.entries])


KINDS = {
    "an azimuth sweep with coupling": {"coupled": True, "count": 0},
    "20 readings in an echo": {"walls": True, "count": 20},
    "glitches": {"count": 300, "glitches": 0.03},
    "a receiver moved half-way": {"count": 300, "moved": True},
    "few readings over a wide band": {"walls": True, "count": 30, "wide": True},
}


def write_log(path, bench, codes, values, has_phase):
    layout, lines = bench.mounts["ris"].layout, ["pattern,frequency_hz,magnitude_db" + ",phase_deg" * has_phase]
    for row, trace in zip(codes, values, strict=True):
        for frequency_hz, value in zip(bench.frequencies_hz, trace, strict=True):
            cells = [layout.pack((row,)).hex(), f"{frequency_hz:.0f}", f"{20 * np.log10(abs(value)):.3f}"]
            lines.append(",".join(cells + [f"{np.angle(value, deg=True):.2f}"] * has_phase))
    Path(path).write_text("\n".join(lines))


def level_db(values):
    return 10 * np.log10(np.mean(np.abs(values) ** 2, axis=-1))


def trial(folder, kind, seed):
    """Whether the fit was kept; the worst harm; and if kept, its printed and true rms, and the share within 2 sd."""
    rng, keys = np.random.default_rng([seed, list(KINDS).index(kind)]), KINDS[kind]
    bits, has_phase, place = 1 + seed // 2 % 2, bool(seed % 2), rng.uniform([0.5, -2.0, -0.3], [1.3, -1.4, 0.5])
    band = (2e9, 9) if keys.get("wide") else (2e9, 3) if has_phase else (0, 1)
    bench = described(folder, place, bits, *band)
    gains = np.exp(1j * rng.normal(0, np.radians(rng.choice([0, 10, 25])), SIZE**2))
    truth = Truth(
        gains,
        bits,
        0.12 * turn(rng) * keys.get("coupled", 0),
        two_walls(rng) if keys.get("walls") else (),
        0.05 * turn(rng),
    )

    def read(codes, at):
        values = truth.s21(codes, at, bench.frequencies_hz)
        noise = 0.01 * 0.63 * np.abs(truth.wave(SOURCE, CENTER_HZ) * truth.wave(at, CENTER_HZ)).sum() / np.sqrt(2)
        return values + noise * rng.normal(size=(*values.shape, 2)).view(complex)[..., 0]

    codes = rng.integers(2**bits, size=(keys["count"], SIZE**2)) if keys["count"] else sweep(bench)
    values = read(codes, place)
    if keys.get("moved"):
        values[len(codes) // 2 :] = read(codes[len(codes) // 2 :], place + rng.choice([-1, 1], 3) * [0.5, 0.1, 0.3])
    values *= np.where(rng.random(len(codes)) < keys.get("glitches", 0), rng.choice([5.6, 0.03], len(codes)), 1)[
        :, None
    ]
    write_log(log := Path(folder, "log.csv"), bench, codes, values, has_phase)
    if not (fitted := risctl.fit(bench, log)).kept:
        return False, 0.0, np.nan, np.nan, np.nan

    harms = []
    for at, true in ((place, truth), *((at, replace(truth, static=0)) for at in ELSEWHERE)):
        benches = (one.with_user_at("rx", at) for one in (bench, fitted.bench))
        plain, calibrated = (risctl.compile_image(one).image.codes(one)["ris"]["reflect_phase"] for one in benches)
        harms.append(np.subtract(*level_db(true.s21([plain, calibrated], at, bench.frequencies_hz))))
    fresh = rng.integers(2**bits, size=(200, SIZE, SIZE))
    predicted, measured = risctl.predict(fitted.bench, fresh), read(fresh, place)
    within = np.mean(np.abs(predicted.s_db - level_db(measured)) < 2 * predicted.uncertainty_db)
    true_rms = np.sqrt(np.mean((20 * np.log10(np.abs(predicted.values / measured))) ** 2))
    return True, max(harms), fitted.held_out_rms_db, true_rms, within


def isolated(kind, seed):
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        return trial(folder, kind, seed)


def main(seeds=20):
    print("| log | kept | worst harm (dB) | printed, true rms (dB, medians) | fresh readings within 2 sd |")
    with ProcessPoolExecutor() as pool:
        for kind in KINDS:
            results = np.array(list(pool.map(isolated, [kind] * int(seeds), range(int(seeds)))))
            kept, harm, printed, true, within = results[results[:, 0] > 0].T
            figures = (
                f"{harm.max():.2f} | {np.median(printed):.1f}, {np.median(true):.1f} | {within.mean():.0%}"
                if len(kept)
                else "| |"
            )
            print(f"| {kind} | {len(kept)} of {seeds} | {figures} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
