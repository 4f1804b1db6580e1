"""How near the design comes to the best that restarts find, and what designing for an uncertain position gains.

    python benchmarks/optimum.py [fair|echoes|boards|uncertain|crowds] [BENCHES]

The restarts are SciPy's L-BFGS from random settings, so they share the model with the design, but not its search.
"""

import logging
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import minimize

import risctl
from sim.channel.model import ChannelModel
from sim.optimise.joint import JointProblem
from sim.optimise.precoder import first_precoder, solve_precoder
from sim.rates import Objective, user_rates
from sim.settings import ArraySettings, Settings, weights_at
from sim.threads import one_thread

OBJECTIVES = ("sum-rate", "max-min", "proportional")


def random_tables(seed, users=None, sizes=(4, 8, 16)):
    """A bench with one or two surfaces, from narrow to widely split beams and from -10 to 50 dB of SNR."""
    rng = np.random.default_rng(seed)
    center, chains, surfaces = rng.choice([5.5e9, 28e9, 100e9]), int(rng.choice([1, 1, 2])), int(rng.choice([1, 1, 2]))
    bs = {"position": [-1.5, -2.5, 0.3], "rf_chains": chains, "antennas": 1 if chains == 1 else 8}
    return {
        "band": {
            "center": center,
            "bandwidth": center * rng.choice([0.01, 0.1, 0.2]),
            "subcarriers": rng.choice([6, 8, 16]),
        },
        "link": {
            "power": 0.1,
            "noise": 1e-12 * (28e9 / center) ** 4 * 10 ** rng.uniform(-2, 0),
            "wavefront": "spherical",
        },
        "bs": bs,
        "surface": [
            {
                "name": f"s{n}",
                "position": [1.0 * n, 0, 0],
                "normal": [0, -1, 0],
                "element": "isotropic",
                "elements": [rng.choice(sizes)] * 2,
            }
            | ({"subsurfaces": [2, 2]} if rng.random() < 0.5 else {})
            | {"board": "star-fine"}
            for n in range(surfaces)
        ],
        "user": [
            {
                "name": f"u{k}",
                "position": [rng.uniform(-2, 2), rng.choice([-1, 1]) * rng.uniform(1, 3), rng.uniform(-0.5, 0.5)],
            }
            for k in range(users or rng.integers(1, 5))
        ],
    }


def random_arrays(scene, rng):
    arrays = []
    for array in scene.arrays:
        grid = array.grid
        phase = rng.uniform(0, 2 * np.pi, (grid.sides, grid.size))
        amplitude = np.full(phase.shape, grid.sides**-0.5)
        arrays.append(ArraySettings(grid, 0 * phase, phase, amplitude, np.zeros((grid.sides, grid.group_count))))
    return tuple(arrays)


def restart(scene, name, rng, scheduled):
    """The objective that plain L-BFGS reaches from random phases, with a scheduled or a random precoder."""
    channel, goal, arrays = ChannelModel(scene), Objective.of(scene, name), random_arrays(scene, rng)
    precoder = first_precoder(channel.effective(weights_at(arrays, channel.frequencies_hz)), goal, scene.power_w)
    if not scheduled:
        precoder = rng.normal(size=(*precoder.shape[:2], 2 * precoder.shape[2])).view(complex)
    problem = JointProblem(channel, Settings(arrays, precoder), goal)
    point = problem.start
    for sharpness in goal.sharpness_steps:
        falling = lambda x, sharpness=sharpness: tuple(-part for part in problem(x, sharpness))  # noqa: E731
        point = minimize(falling, point, jac=True, method="L-BFGS-B", options={"maxiter": 400, "gtol": 0}).x
    found = problem.settings(point)
    effective = channel.effective(weights_at(found.arrays, channel.frequencies_hz))
    return goal.value(user_rates(effective.gain, solve_precoder(effective, goal, scene.power_w, [found.precoder])))


def value(bench, result, name):
    return Objective.of(bench.scene, name).value(np.array(list(result.user_rates.values())))


def against_restarts(bench, name, count, seed):
    start, rng = time.perf_counter(), np.random.default_rng(seed)
    reached = value(bench, risctl.design(bench, name), name)
    seconds = time.perf_counter() - start
    with one_thread():
        return reached / max(restart(bench.scene, name, rng, n % 2) for n in range(count)), seconds


def fair(seed):
    """Six users under max-min: the design over the best of eight restarts."""
    return against_restarts(risctl.make_bench(random_tables(seed, users=6)), "max-min", 8, seed)


def room(seed, echo_db, subcarriers=128, elements=16):
    """A bench whose hops each have twelve echoes up to 60 ns late, together `echo_db` over the line of sight."""
    rng = np.random.default_rng(seed)
    tables = {
        "band": {"center": 5.5e9, "bandwidth": 200e6, "subcarriers": subcarriers},
        "link": {"power": 0.01, "noise": 10 ** rng.uniform(-13, -11), "wavefront": "spherical"},
        "bs": {"position": [-1.5, -2.5, 0.3]},
        "surface": {
            "name": "ris",
            "position": [0, 0, 0],
            "normal": [0, -1, 0],
            "element": "isotropic",
            "elements": [elements] * 2,
        },
        "user": {"name": "rx", "position": [1.2, -1.8, 0]},
    }
    clear = risctl.make_bench(tables)
    sight, offsets = risctl.channel(clear), clear.scene.surfaces[0].offsets_m

    def with_echoes(hop):
        directions = rng.normal(size=(12, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        delays = rng.uniform(10e-9, 70e-9, 12) + offsets @ directions.T / 3e8
        gains = rng.normal(size=24).view(complex)
        gains *= np.abs(hop).mean() * 10 ** (echo_db / 20) / np.linalg.norm(gains)
        return hop + (np.exp(-2j * np.pi * sight.frequencies_hz[:, None, None] * delays) @ gains).reshape(hop.shape)

    hops = {
        "incoming": {"ris": with_echoes(sight.incoming["ris"])},
        "outgoing": {"ris": with_echoes(sight.outgoing["ris"])},
    }
    tables["link"]["channel"] = {"frequencies_hz": sight.frequencies_hz, **hops}
    return risctl.make_bench(tables)


def echoes(seed):
    """Echoes from 4 dB under to 11 dB over the line of sight: the design over the best of twelve restarts."""
    return against_restarts(room(seed, (-4, 1, 6, 11)[seed % 4]), "sum-rate", 12, seed)


def boards(seed, sizes=(4, 8, 16, 32)):
    """The design over what six-bit boards reach, for each objective in turn."""
    bench, name = risctl.make_bench(random_tables(seed, sizes=sizes)), OBJECTIVES[seed % 3]
    ideal = risctl.design(bench, name)
    real = risctl.compile_image(bench, ideal.settings, rounding="aware", allow_clipping=True)
    return value(bench, ideal, name) / value(bench, real, name), ideal.seconds


def uncertain():
    """The rate at 400 true positions, which no search has seen, of the sharp beam and of the one for the error."""
    tables = {
        "band": {"center": "28 GHz", "bandwidth": "400 MHz", "subcarriers": 4},
        "link": {"power": "20 dBm", "noise": "-90 dBm", "wavefront": "spherical"},
        "bs": {"position": [-1.5, -2.5, 0.3]},
        "surface": {
            "name": "ris",
            "position": [0, 0, 0],
            "normal": [0, -1, 0],
            "element": "isotropic",
            "elements": [32, 32],
        },
    }
    place, rng = np.array([1.2, -1.8, 0]), np.random.default_rng(5)
    for error_m in (0.02, 0.05, 0.1, 0.2, 0.4):
        designs = [
            risctl.design(risctl.make_bench(tables | {"user": {"name": "rx", "position": place, "uncertainty": u}}))
            for u in (0, error_m)
        ]
        truths = [
            risctl.make_bench(tables | {"user": {"name": "rx", "position": true}})
            for true in place + rng.normal(0, error_m / np.sqrt(3), (400, 3))
        ]
        sharp, wide = (np.array([risctl.evaluate(b, found.settings).sum_rate for b in truths]) for found in designs)
        print(
            f"{error_m * 100:g} cm: mean {sharp.mean():.2f} to {wide.mean():.2f} bit/s/Hz; "
            f"5th percentile {np.percentile(sharp, 5):.2f} to {np.percentile(wide, 5):.2f}"
        )


def crowds():
    """The processor time of `max-min` for many users of one 8 × 8 surface."""
    for users, subcarriers in ((20, 8), (64, 8), (64, 256)):
        tables = random_tables(3, users, sizes=(8,))
        tables["band"]["subcarriers"] = subcarriers
        bench, start = risctl.make_bench(tables), time.process_time()
        risctl.design(bench, "max-min")
        print(f"{users} users on {subcarriers} subcarriers: {time.process_time() - start:.1f} s")


def main(only=None, benches=24):
    logging.disable()
    for trial in (fair, echoes, boards):
        if only in (None, trial.__name__):
            with ProcessPoolExecutor() as pool:
                ratios, seconds = np.array(list(pool.map(trial, range(int(benches))))).T
            print(trial.__doc__, np.round(100 * ratios, 2), sep="\n")
            print(
                f"least {100 * ratios.min():.2f} %, median {100 * np.median(ratios):.2f} %; {np.median(seconds):.1f} s"
            )
    for study in (uncertain, crowds):
        if only in (None, study.__name__):
            study()


if __name__ == "__main__":
    main(*sys.argv[1:])
