"""How close measured rates come to the true ones on the example `system`, and what a new precoder wins back.

python benchmarks/measured_rates.py
"""

import tempfile
import time
import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np

import risctl
from risctl.lab.virtual.room import VirtualBench
from sim.rates import user_rates

SYSTEM = tomllib.loads((Path(__file__).parents[1] / "examples" / "system.toml").read_text())


def one_seed(seed, promised):
    """The weakest user's true rate before and after adapting, the worst error, the sweeps and the CPU time."""
    bench = risctl.make_bench(SYSTEM | {"virtual": SYSTEM["virtual"] | {"seed": seed}})
    started = time.process_time()
    told = risctl.measure_rates(bench, promised.image, adapt=True)
    seconds, model = time.process_time() - started, VirtualBench(bench, dict).model
    arrays = [model.coded(m.index, m.layout.unpack(told.image.registers[name])) for name, m in bench.mounts.items()]
    gain = model.s21(arrays, bench.scene.band.frequencies_hz) / np.sqrt(bench.scene.noise_w)
    before, after = (user_rates(gain, result.image.precoder) for result in (told.before, told))
    errors = [true - list(result.user_rates.values()) for true, result in ((before, told.before), (after, told))]
    return before.min(), after.min(), np.abs(errors).max(), told.readings, seconds


def main():
    promised = risctl.compile_image(risctl.make_bench(SYSTEM))
    print(f"promised to the weakest user: {min(promised.user_rates.values()):.1f}")
    columns = np.transpose([one_seed(seed, promised) for seed in range(10)])
    names = ("true rate", "true rate, adapted", "worst error of a rate", "sweeps", "CPU seconds")
    for name, column in zip(names, columns, strict=True):
        print(f"{name}: {column.min():.2f} to {column.max():.2f}, median {np.median(column):.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        main()
