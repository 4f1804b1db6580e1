"""Over-the-air tuning on the virtual bench, beside an element-by-element greedy search.

    python benchmarks/tuning.py [SEEDS] [PLOT]

16 × 16 elements, 60° rms phase errors, 3 % dead, 30 dB SNR at the focused beam, and sweeps of three
points over 300 MHz. The shortfall is from codes chosen with full knowledge of the flaws.
"""

import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import risctl
from risctl.lab.virtual.room import VirtualBench
from risctl.planning.path import in_focus

N = 256
BENCH = """
band = {{ center = "5.53 GHz", bandwidth = "300 MHz", subcarriers = 3 }}
link = {{ power = "10 dBm", noise = "-90 dBm", wavefront = "spherical" }}
bs = {{ position = [-0.6, -1.2, 0.2] }}
user = [{{ name = "rx", position = [1.7, -1.9, -0.4] }}]
virtual = {{ seed = {seed}, phase_error = "60 deg", dead = "3 %", snr = "30 dB", leakage = "-20 dB" }}
[[surface]]
name = "ris"
position = [0, 0, 0]
normal = [0, -1, 0]
elements = [16, 16]
element = "isotropic"
board = "{board}"
"""
BOARDS = ("star-1bit", "star-coarse")
GREEDY = {"greedy search": 30, "greedy search without noise": np.inf}
POWER_READINGS = (3 * N, 4 * N, 6 * N, 8 * N)


def greedy(virtual, start, shortfall, method, snr_db):
    """From the model's beam, try each element's other states in turn, and keep what reads higher."""
    layout, frequencies = virtual.path.bench.mounts["ris"].layout, virtual.scene.band.frequencies_hz
    codes, rng = [part.copy() for part in start.codes], np.random.default_rng(0)
    phases, states = codes[1], start.hardware.controls[1].count

    def read():
        noise = rng.normal(0, virtual.focused * 10 ** (-snr_db / 20) / np.sqrt(2), 2 * len(frequencies)).view(complex)
        return np.linalg.norm(virtual.truth(frequencies, {"ris": layout.pack(codes)}) + noise)

    curve, taken = {(method, 0): shortfall({"ris": layout.pack(codes)})}, 0
    while taken < 8 * N:
        element, levels = taken // states % N, []
        for phases[element] in range(states):
            levels.append(read())
        phases[element], taken = np.argmax(levels), taken + states
        if taken % N == 0:
            curve[method, taken] = shortfall({"ris": layout.pack(codes)})
    return curve


def trial(board, seed):
    """The shortfall in dB, by method and number of readings."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RISCTL_STATE_DIR"] = folder
        Path(folder, "bench.toml").write_text(BENCH.format(board=board, seed=seed))
        bench = risctl.load_bench(Path(folder, "bench.toml"))
        virtual = VirtualBench(bench, dict)
        link, frequencies = virtual.path, bench.scene.band.frequencies_hz
        knowing = link.images(in_focus(link.scene, {1: virtual.hardware["ris"]}))
        best = np.linalg.norm(virtual.truth(frequencies, knowing))

        def shortfall(registers):
            return 20 * np.log10(best / np.linalg.norm(virtual.truth(frequencies, registers)))

        model = in_focus(link.scene, link.hardware)
        results = {}
        for method, snr_db in GREEDY.items():
            results |= greedy(virtual, model[1], shortfall, method, snr_db)
        for readings in (None, *POWER_READINGS):
            with risctl.MockLab(bench) as lab:
                risctl.push(lab.bench, risctl.Image.of(bench, link.images(model)))
                tuning = risctl.tune(lab.bench, power_only=bool(readings), readings=readings, save=False, seed=seed)
                most = readings or 2 * N + 12
                assert tuning.readings <= most
                results["power alone" if readings else "analyser", most] = shortfall(lab.registers)
        return results


def main(seeds=20, plot=None):
    figure = Figure((9, 3.4), layout="constrained")
    for board, axes in zip(BOARDS, figure.subplots(1, 2, sharey=True), strict=True):
        with ProcessPoolExecutor() as pool:
            runs = list(pool.map(trial, [board] * int(seeds), range(int(seeds))))
        for method in ("analyser", "power alone", *GREEDY):
            curve = {key[1]: np.median([run[key] for run in runs]) for key in runs[0] if key[0] == method}
            print(f"{board}, {method}: " + ", ".join(f"{loss:.2f} dB at {count}" for count, loss in curve.items()))
            axes.plot(list(curve), -np.array(list(curve.values())), "o-", label=method)
        axes.set(
            title=f"{board}, median of {seeds} seeds", xlabel="measurements", ylabel="gain from full knowledge (dB)"
        )
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    if plot:
        figure.savefig(plot, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
