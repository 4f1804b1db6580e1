"""What users truly get after `tune_all`, and what it costs, on a simulation that shares no physics with risctl.

python benchmarks/whole_system.py [CELLS_ALONG_A_SIDE ...]
"""

import sys
import time

import numpy as np

import risctl

LIGHT_M_S, CENTER_HZ = 299_792_458.0, 28e9
PITCH_M = LIGHT_M_S / CENTER_HZ / 2
CHAINS, ANTENNAS, LINES_PER_CHAIN, BLOCKS = 2, 8, 2, 2
STATION_M = np.array([0.0, -1.8, 0.2])
SURFACES_M = {"west": np.array([-0.6, 0.0, 0.0]), "east": np.array([0.6, 0.0, 0.0])}
USERS_M = {"a": [-1.1, -0.9, -0.1], "b": [1.2, -0.8, 0.1], "c": [-0.9, 1.0, 0.1], "d": [0.8, 1.1, -0.2]}
PHASE_ERROR_RAD, LINE_ERROR_S, STEP_ERROR, CABLE_S, SNR_DB = np.radians(20), 2e-12, 0.03, 100e-12, 50
STEP_S, PHASE_STEP_RAD, SPLIT_STEP_RAD = 0.5e-12, 2 * np.pi / 64, np.pi / 2 / 63
"""What one code adds on the boards `bs-fine` and `star-fine`."""


def description(size):
    """The bench as its owner would write it. The noise grows with the surfaces, so that the rates stay alike."""
    board = {"board": "star-fine", "address": "mock", "element": "isotropic", "normal": [0, -1, 0]}
    grid = {"elements": [size, size], "subsurfaces": [BLOCKS, BLOCKS]}
    station = {"antennas": ANTENNAS, "rf_chains": CHAINS, "delays_per_chain": LINES_PER_CHAIN}
    return {
        "objective": "max-min",
        "band": {"center": CENTER_HZ, "bandwidth": 2e9, "subcarriers": 4},
        "link": {"power": 0.1, "noise": 4e-18 * size**4, "wavefront": "spherical"},
        "bs": {"position": STATION_M.tolist(), "board": "bs-fine", "address": "mock", **station},
        "surface": [{"name": name, "position": at.tolist(), **board, **grid} for name, at in SURFACES_M.items()],
        "user": [{"name": name, "position": at} for name, at in USERS_M.items()],
    }


def friis(frequencies_hz, sources_m, sinks_m):
    """The spherical wave (frequencies, sinks, sources) between isotropic points."""
    wavelengths = np.linalg.norm(sinks_m[:, None] - sources_m, axis=2) * frequencies_hz[:, None, None] / LIGHT_M_S
    return np.exp(-2j * np.pi * wavelengths) / (4 * np.pi * wavelengths)


class Hall:
    """Each cell, antenna, delay line and chain has an error of its own, and every delay step is too long."""

    def __init__(self, size, seed):
        self.rng = rng = np.random.default_rng(seed)
        down, across = np.indices((size, size)).reshape(2, -1)
        self.block = down * BLOCKS // size * BLOCKS + across * BLOCKS // size
        self.cells_m = PITCH_M * np.column_stack([across - across.mean(), 0 * down, down.mean() - down])
        self.antennas_m = STATION_M + PITCH_M * np.outer(np.arange(ANTENNAS) - (ANTENNAS - 1) / 2, [1, 0, 0])
        sides = [(name, side) for name in SURFACES_M for side in ("reflect", "transmit")]
        self.phase_rad = {key: rng.normal(0, PHASE_ERROR_RAD, size * size) for key in sides}
        self.late_s = {key: rng.normal(0, LINE_ERROR_S, BLOCKS**2) for key in sides}
        self.phase_rad["bs"] = rng.normal(0, PHASE_ERROR_RAD, (CHAINS, ANTENNAS))
        self.late_s["bs"] = rng.normal(0, LINE_ERROR_S, (CHAINS, LINES_PER_CHAIN)) + rng.normal(0, CABLE_S, (CHAINS, 1))

    def _element(self, key, phase_codes, delay_codes, line_of, frequencies_hz):
        """The factor (frequencies, ..., elements) of phase shifters behind their delay lines."""
        delay_s = np.reshape(delay_codes, self.late_s[key].shape) * STEP_S * (1 + STEP_ERROR) + self.late_s[key]
        phase_rad = np.reshape(phase_codes, self.phase_rad[key].shape) * PHASE_STEP_RAD + self.phase_rad[key]
        return np.exp(1j * (phase_rad - 2 * np.pi * np.multiply.outer(frequencies_hz, delay_s[..., line_of])))

    def s21(self, codes, frequencies_hz, user):
        """From each chain to one user, (frequencies, chains)."""
        line_of, at_m = np.arange(ANTENNAS) * LINES_PER_CHAIN // ANTENNAS, np.array([USERS_M[user]])
        sent = self._element("bs", codes["bs"]["phase"], codes["bs"]["delay"], line_of, frequencies_hz)
        side, share = ("reflect", np.cos) if at_m[0, 1] < 0 else ("transmit", np.sin)
        total = 0
        for name, center_m in SURFACES_M.items():
            own, cells_m = codes[name], center_m + self.cells_m
            phases = own[f"{side}_phase1"] + own[f"{side}_phase2"]
            cells = self._element((name, side), phases, own[f"{side}_delay"], self.block, frequencies_hz)
            onward = friis(frequencies_hz, cells_m, at_m)[:, 0] * cells * share(own["split"].ravel() * SPLIT_STEP_RAD)
            total += np.einsum("fn,fna,fca->fc", onward, friis(frequencies_hz, self.antennas_m, cells_m), sent)
        return total / np.sqrt(ANTENNAS)

    def rates(self, bench, image):
        codes, band_hz, rates = image.codes(bench), np.array(bench.frequencies_hz), []
        for number, user in enumerate(USERS_M):
            streams_w = abs(np.einsum("fc,fcs->fs", self.s21(codes, band_hz, user), image.precoder)) ** 2
            others_w = streams_w.sum(1) - streams_w[:, number] + bench.scene.noise_w
            rates.append(np.log2(1 + streams_w[:, number] / others_w).sum())
        return np.array(rates)


class Analyser:
    """A port at each user, behind a cable of its own length. It counts its sweeps and its own CPU time."""

    def __init__(self, hall, lab, strongest):
        self.hall, self.lab, self.noise = hall, lab, strongest * 10 ** (-SNR_DB / 20) / np.sqrt(2)
        self.sweeps, self.seconds = 0, 0.0

    def port(self, user, cable_s):
        def read(frequencies_hz, chain):
            started, at_hz = time.process_time(), np.asarray(frequencies_hz)
            s21 = self.hall.s21(self.lab.read().codes(self.lab.bench), at_hz, user)[:, chain]
            s21 += self.hall.rng.normal(0, self.noise, 2 * len(at_hz)).view(complex)
            self.sweeps, self.seconds = self.sweeps + 1, self.seconds + time.process_time() - started
            return s21 * np.exp(-2j * np.pi * at_hz * cable_s)

        return read


def tuned_row(size, seed):
    hall, bench = Hall(size, seed), risctl.make_bench(description(size))
    flawless = risctl.compile_image(bench)
    with risctl.connect(bench) as lab:
        analyser = Analyser(hall, lab, 10 ** (max(flawless.s21_db.values()) / 20))
        ports = {user: analyser.port(user, (3 + 0.7 * number) * 1e-9) for number, user in enumerate(USERS_M)}
        started = time.process_time()
        tuned = risctl.tune_all(lab.bench, reader=ports)
        seconds = time.process_time() - started - analyser.seconds
    compiled = risctl.compile_image(tuned.bench)
    true = hall.rates(bench, compiled.image)
    weakest = list(USERS_M)[true.argmin()]
    promise = f"{compiled.user_rates[weakest]:.2f} ± {compiled.uncertainty[weakest]:.2f}"
    before = f"{min(flawless.user_rates.values()):.2f} | {hall.rates(bench, flawless.image).min():.2f}"
    after = f"{promise} | {true.min():.2f}" if tuned.kept else f"not kept: {tuned.reason} | "
    return f"| {size} × {size} | {seed} | {before} | {after} | {analyser.sweeps} | {seconds:.0f} s |"


def main():
    print("| Surfaces | Seed | Flawless | Untuned | Promised | True | Sweeps | CPU time |")
    for size in map(int, sys.argv[1:] or (4, 8, 16)):
        for seed in range(3 if size == 4 else 1):
            print(tuned_row(size, seed), flush=True)


if __name__ == "__main__":
    main()
