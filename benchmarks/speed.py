"""CPU time and memory of the optimiser, the compiler, the patterns and the command line.

python benchmarks/speed.py
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import phased_array

import risctl
from sim.analysis.pattern import array_factor
from sim.basics import C
from sim.channel.model import ChannelModel
from sim.optimise.algorithm1 import algorithm1
from sim.optimise.design import design
from sim.threads import one_thread

EXAMPLES = Path(__file__).parents[1] / "examples"


def seconds(action, repeats, clock=time.process_time):
    """The median of several runs, after one to warm up."""
    action()
    times = []
    for _ in range(repeats):
        start = clock()
        action()
        times.append(clock() - start)
    return statistics.median(times)


def process(*arguments, repeats=5):
    """Median CPU seconds, those of its workers included, and peak megabytes of a whole command."""
    launcher = (
        "import json, resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(json.dumps([used.ru_utime + used.ru_stime, used.ru_maxrss]))"
    )
    command = [sys.executable, "-c", launcher, sys.executable, "-m", "risctl", *map(str, arguments)]
    times, peaks = zip(*(json.loads(subprocess.check_output(command)) for _ in range(repeats)), strict=True)
    return statistics.median(times), max(peaks) / (2**20 if sys.platform == "darwin" else 2**10)


def cost(scene, method):
    """Seconds and peak megabytes of arrays for one design."""
    elapsed = seconds(lambda: design(scene, method=method), 3)
    tracemalloc.start()
    design(scene, method=method)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return np.array([elapsed, peak])


def solvers(scene):
    """The two take turns, and each keeps its best round, so that a busy moment counts against neither."""
    channel = ChannelModel(scene)
    with one_thread():
        rounds = [
            [seconds(lambda s=s: algorithm1(channel, s, 12, 0), n) for s, n in (("fast", 50), ("cvxpy", 1))]
            for _ in range(5)
        ]
        rates = [algorithm1(channel, solver, 12, 0)[1][-1] for solver in ("fast", "cvxpy")]
    fast, convex = np.min(rounds, axis=0)
    print(
        f"Algorithm 1, 12 iterations: fast {fast * 1e3:.1f} ms, cvxpy {convex:.2f} s, {convex / fast:.0f} times; "
        f"rates {rates[0]:.4f} and {rates[1]:.4f}"
    )


def scaling(large):
    def sized(elements=(32, 32), subcarriers=64, wavefront="planar"):
        surfaces = tuple(replace(s, elements=elements, max_delay_s=np.inf) for s in large.surfaces)
        return replace(large, surfaces=surfaces, band=replace(large.band, subcarriers=subcarriers), wavefront=wavefront)

    pairs = {
        "elements 1,024 to 10,240": (sized(), sized((80, 128))),
        "subcarriers 6 to 60": (sized(subcarriers=6), sized(subcarriers=60)),
        "subcarriers 64 to 640": (sized(), sized(subcarriers=640)),
    }
    for name, (small, big) in pairs.items():
        for method in ("joint", "paper"):
            ratio = cost(big, method) / cost(small, method)
            print(f"{name}, {method}: {ratio[0]:.1f} times the time, {ratio[1]:.1f} times the memory")
    for count in (64, 256):
        elapsed, peak = cost(sized(subcarriers=count, wavefront="spherical"), "joint")
        print(f"large.toml, spherical, {count} subcarriers: {elapsed:.1f} s, {peak:.0f} MB of arrays")


def busy_core(scene):
    alone = seconds(lambda: design(scene), 3, time.perf_counter)
    rivals = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(max(1, os.cpu_count() - 1))]
    try:
        crowded = seconds(lambda: design(scene), 3, time.perf_counter)
    finally:
        for rival in rivals:
            rival.kill()
            rival.wait()
    print(f"design of large.toml with the other cores busy: {crowded / alone:.2f} times the time")


def patterns():
    geometry = phased_array.create_rectangular_array(32, 32, 0.5, 0.5)
    weights = np.exp(2j * np.pi * np.random.default_rng(0).random(1024))
    theta, phi = np.meshgrid(np.linspace(0, np.pi / 2, 91), np.linspace(0, 2 * np.pi, 181), indexing="ij")
    field = weights[np.lexsort((geometry.x, -geometry.y))].reshape(32, 32)

    def ours():
        return array_factor(field, (0.5, 0.5), C, np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi))

    def peer():
        return phased_array.array_factor_vectorized(theta, phi, geometry.x, geometry.y, weights, 2 * np.pi)

    with one_thread():
        mine, theirs = seconds(ours, 20), seconds(peer, 3)
    print(
        f"pattern: {mine * 1e3:.1f} ms, the peer {theirs * 1e3:.0f} ms, {theirs / mine:.0f} times; "
        f"they differ by {abs(ours() - peer()).max():.0e}"
    )


def commands(folder):
    print("risctl --help: {:.2f} s".format(*process("--help", repeats=15)))
    print(
        "risctl design large.toml: {:.2f} s, {:.0f} MB".format(
            *process("design", EXAMPLES / "large.toml", "-o", folder / "s.json")
        )
    )
    for bs, star in (("fine", "fine"), ("coarse", "coarse"), ("coarse", "1bit")):
        path = folder / "large.toml"
        path.write_text(
            (EXAMPLES / "large.toml").read_text().replace("bs-fine", f"bs-{bs}").replace("star-fine", f"star-{star}")
        )
        print(
            "risctl compile large.toml, star-{}: {:.2f} s".format(
                star, *process("compile", path, "-o", folder / "i.json", repeats=3)
            )
        )
    fair = process("design", EXAMPLES / "large.toml", "--objective", "max-min", "-o", folder / "s.json", repeats=3)
    budget = process("budget", EXAMPLES / "starter.toml", "--max-loss", "5%", "-o", folder / "budget", repeats=1)
    print(f"risctl design large.toml, max-min: {fair[0]:.1f} s; risctl budget starter.toml: {budget[0]:.1f} s")
    for name, option, output in (("compare", "--plot", "compare.png"), ("loss", "--report", "loss.html")):
        taken = process(name, EXAMPLES / "starter.toml", option, folder / output, repeats=3)
        print(f"risctl {name} starter.toml {option}: {taken[0]:.1f} s")
    print("risctl reproduce: {:.0f} s".format(*process("reproduce", "-o", folder / "figures", repeats=1)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        commands(Path(scratch))
    paper, large = (risctl.load_bench(EXAMPLES / f"{name}.toml").scene for name in ("paper", "large"))
    solvers(paper)
    patterns()
    busy_core(large)
    scaling(large)
