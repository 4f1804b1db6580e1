"""Tuning against nec2c, a full-wave solver that shares none of the model's assumptions.

    python benchmarks/dipoles.py [SEEDS]

8 × 8 loaded dipoles stand a quarter of a wavelength over a perfect ground.
The array is solved once for each port and once for the plane wave;
any pattern then follows from the admittance matrix and the ports' far fields. Each figure is in dB under the best
pattern that a search on that true array finds. There are 640 sweeps at 40 dB SNR, of three frequencies in a
band of 6 %.
"""

import logging
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import risctl
from sim.scene import Band

SIZE, SEGMENTS, HEIGHT = 8, 5, 0.25
FREQUENCY_HZ = 299_792_458.0
"""The wavelength is 1 m."""
NUMBER = r"\s+(-?[\d.]+(?:E[-+]\d+)?)"


def solve(folder, pitch, source, receiver, frequency_hz):
    """The admittances (N, N) and each port's far field; the plane wave's currents, and its own far field."""
    cards, half, middle = ["CM", "CE"], 0.45 * pitch, SEGMENTS // 2 + 1
    for n in range(SIZE**2):  # the surface looks along +z, with +y up; its rows count from the top
        x, y = pitch * (n % SIZE - (SIZE - 1) / 2), pitch * ((SIZE - 1) / 2 - n // SIZE)
        cards.append(f"GW {n + 1} {SEGMENTS} {x:.5f} {y - half:.5f} {HEIGHT} {x:.5f} {y + half:.5f} {HEIGHT} 0.004")
    far = f"RP 0 1 1 1000 {receiver[0]} {receiver[1]} 0 0"
    cards += ["GE 1", "GN 1", f"FR 0 1 0 0 {frequency_hz / 1e6} 0"]
    for n in range(SIZE**2):
        cards += [f"EX 0 {n + 1} {middle} 0 1 0", far]
    cards += [f"EX 1 1 1 0 {source[0]} {source[1]} 90 0 0 0", far, "EN"]
    Path(folder, "array.nec").write_text("\n".join(cards) + "\n")
    subprocess.run(["nec2c", "-iarray.nec", "-oarray.out"], cwd=folder, check=True)
    currents, fields = [], []
    for block in Path(folder, "array.out").read_text().split("CURRENTS AND LOCATION")[1:]:
        near, pattern = block.split("RADIATION PATTERNS")
        rows = np.array(re.findall(r"^\s+\d+\s+\d+" + NUMBER * 8, near, re.MULTILINE), float)[middle - 1 :: SEGMENTS]
        currents.append(rows[: SIZE**2, 4] + 1j * rows[: SIZE**2, 5])
        size, phase = map(float, re.search(r"(?:LINEAR|RIGHT|LEFT)" + NUMBER * 4, pattern).groups()[2:])
        fields.append(size * np.exp(1j * np.radians(phase)))
    return np.array(currents[:-1]).T, np.array(fields[:-1]), currents[-1], fields[-1]


class Dipoles:
    """The loads are the reactances that would turn a lone cell's reflection in equal steps, at the centre frequency."""

    def __init__(self, folder, pitch, bits, source, receiver, frequencies_hz):
        solved = (solve(folder, pitch, source, receiver, frequency_hz) for frequency_hz in frequencies_hz)
        self.admittance, self.fields, self.driven, self.static = map(np.array, zip(*solved, strict=True))
        own = np.linalg.inv(self.admittance[len(frequencies_hz) // 2]).diagonal().mean()
        reflection = -np.exp(2j * np.pi * (np.arange(2**bits) + 0.5) / 2**bits)
        self.loads = (1 - reflection) / (own.conjugate() + reflection * own)

    def received(self, codes):
        voltages = np.linalg.solve(self.admittance + np.diag(self.loads[codes]), self.driven[..., None])
        return self.static - (self.fields * voltages[..., 0]).sum(1)

    def best(self, rng, starts=24):
        """The highest rms over the band, by single changes, each one exact, from random patterns."""
        found = 0
        for codes in rng.integers(len(self.loads), size=(starts, SIZE**2)):
            while True:
                inverse = np.linalg.inv(self.admittance + np.diag(self.loads[codes]))
                now, step = self.received(codes), self.loads[:, None] - self.loads[codes]
                through = (self.fields[:, None] @ inverse) * (inverse @ self.driven[..., None]).mT
                levels = rms(now[:, None, None] + through * step / (1 + step * inverse.diagonal(0, 1, 2)[:, None]))
                state, cell = np.unravel_index(levels.argmax(), levels.shape)
                if levels[state, cell] <= rms(now) * (1 + 1e-9):
                    break
                codes[cell] = state
            found = max(found, rms(now))
        return found


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2, 0))


def place(direction_deg):
    theta, phi = np.radians(direction_deg)
    return 1000 * np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


def trial(folder, pitch, bits, seed, subcarriers=3):
    """The shortfall of the beam before tuning, of the tuned one, and of a later `compile`."""
    rng = np.random.default_rng([seed, bits, round(100 * pitch)])
    source, receiver = (round(rng.uniform(10, 35)), 180), (round(rng.uniform(15, 50)), round(rng.uniform(-25, 25)))
    band = Band(FREQUENCY_HZ, 0.06 * FREQUENCY_HZ, subcarriers)
    array = Dipoles(folder, pitch, bits, source, receiver, band.frequencies_hz)
    best, board = array.best(rng), Path(folder, "cells.toml")
    board.write_text(f'format = "risctl-map/1"\nname = "cells"\nfield = [{{ controls = "phase", bits = {bits} }}]')
    surface = {
        "position": [0, 0, 0],
        "normal": [0, 0, 1],
        "up": [0, 1, 0],
        "element": "isotropic",
        "elements": [SIZE] * 2,
        "pitch": pitch,
    }
    bench = risctl.make_bench(
        {
            "band": {"center": FREQUENCY_HZ, "bandwidth": band.bandwidth_hz, "subcarriers": subcarriers},
            "link": {"power": "10 dBm", "noise": "-130 dBm", "wavefront": "planar"},
            "bs": {"position": place(source)},
            "surface": {"name": "ris", "board": board, **surface},
            "user": {"name": "rx", "position": place(receiver)},
        }
    )

    def received(registers):
        """With the delay of the 2 km to the array and back, which the solver's far fields leave out."""
        codes = bench.mounts["ris"].layout.unpack(registers["ris"])[0]
        return array.received(codes) / best * np.exp(-2j * np.pi * 2000 * (band.frequencies_hz / FREQUENCY_HZ - 1))

    with risctl.MockLab(bench) as lab:
        noise = rng.normal(0, 0.01 / np.sqrt(2), (1000, 2 * subcarriers)).view(complex).__iter__()
        tuned = risctl.tune(lab.bench, reader=lambda f: received(lab.registers) + next(noise), readings=640, save=False)
        states = [risctl.compile_image(bench).image.registers, lab.registers]
    states.append(risctl.compile_image(tuned.bench).image.registers)
    return [-20 * np.log10(rms(received(registers))) for registers in states]


def isolated(case):
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RISCTL_STATE_DIR"] = folder
        return trial(folder, *case)


def main(seeds=3):
    cases = [(pitch, bits, seed) for pitch in (0.3, 0.4, 0.5) for bits in (1, 2) for seed in range(int(seeds))]
    with ProcessPoolExecutor() as pool:
        found = np.array(list(pool.map(isolated, cases)))
    print("| beam | median | worst |")
    for name, column in zip(("by the model", "tuned", "compiled later"), found.T, strict=True):
        print(f"| {name} | {np.median(column):.2f} | {column.max():.2f} |")
    print("by case:", found[:, 1:].round(2).tolist())


if __name__ == "__main__":
    main(*sys.argv[1:])
