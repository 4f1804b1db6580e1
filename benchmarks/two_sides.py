"""Two users on one set of codes, and nulls.

    python benchmarks/two_sides.py [SEEDS]

The references use only `risctl.channel` and the cell's published states. Each of two subcarriers goes to one user,
or both to the stronger, with the power shared by a fine search.
"""

import logging
import sys
import time

import numpy as np

import risctl

REFLECT = 10 ** (np.array([-6.7, -5.2]) / 20) * np.exp(1j * np.radians([20, 215]))
TRANSMIT = 10 ** (np.array([-4.7, -1.8]) / 20) * np.exp(1j * np.radians([300, 123]))
OBJECTIVES = ("max-min", "proportional", "sum-rate")


def tables(seed, size, board, sides, subcarriers):
    rng = np.random.default_rng([seed, size])
    places = [[rng.uniform(-2.5, 2.5), side * rng.uniform(1.2, 3.5), rng.uniform(-0.6, 0.6)] for side in (-1, *sides)]
    surface = {
        "name": "ris",
        "position": [0, 0, 0],
        "normal": [0, -1, 0],
        "elements": [size] * 2,
        "element": "aperture",
    }
    return {
        "band": {"center": "3.6 GHz", "bandwidth": 1e3 * (subcarriers - 1), "subcarriers": subcarriers},
        "link": {"power": "10 dBm", "noise": "-90 dBm", "wavefront": "spherical"},
        "bs": {"position": places[0]},
        "surface": surface | {"board": board},
        "user": [{"name": name, "position": place} for name, place in zip("ab", places[1:], strict=True)],
    }


def value(snr, objective):
    """For each pair of SNRs (pairs, 2) with all power on one subcarrier, the objective at its best."""
    share = 1 / (1 + np.exp(np.linspace(-8, 8, 801)))[:, None]
    first, second = np.log2(1 + share * snr[:, 0]), np.log2(1 + (1 - share) * snr[:, 1])
    if objective == "max-min":
        return np.log2(1 + 1 / (1 / snr).sum(1))
    if objective == "proportional":
        return np.sqrt(first * second).max(0)
    return np.maximum((first + second).max(0) / 2, np.log2(1 + snr.max(1) / 2))


def candidates(parts):
    """The sums (pairs, 2) of all codes of a small surface, or else of a fine search over the weight and both phases."""
    base, steps = parts[:, :, 0].sum(1), parts[:, :, 1] - parts[:, :, 0]
    if steps.shape[1] <= 16:
        return base + (np.arange(2 ** steps.shape[1])[:, None] >> np.arange(steps.shape[1]) & 1) @ steps.T
    turned = (np.exp(2j * np.pi * np.arange(72) / 72)[:, None, None] * steps / np.abs(steps).mean(1)[:, None]).real
    weights = np.geomspace(1 / 30, 30, 61)
    return np.vstack([base + (turned[:, None, 0] + w * turned[:, 1] > 0).reshape(72**2, -1) @ steps.T for w in weights])


def shortfall_db(seed, size, objective):
    """By how much the reference's SNRs could fall and still do as well as `compile`; and the seconds that took."""
    bench = risctl.make_bench(tables(seed, size, "star-two-state", (-1, 1), 2))
    channel, started = risctl.channel(bench), time.perf_counter()
    rates = np.array(list(risctl.compile_image(bench, objective=objective).user_rates.values()))
    seconds = time.perf_counter() - started
    reached = {"max-min": rates.min(), "proportional": np.sqrt(rates.prod()), "sum-rate": rates.mean()}[objective]
    parts = (channel.outgoing["ris"][0] * channel.incoming["ris"][0, :, 0])[..., None] * np.array([REFLECT, TRANSMIT])[
        :, None
    ]
    snr = np.abs(candidates(parts)) ** 2 * bench.scene.power_w / bench.scene.noise_w
    snr = snr[np.argsort(-snr[:, 0])]
    snr = snr[snr[:, 1] >= np.maximum.accumulate(snr[:, 1])]
    best = snr[value(snr, objective).argmax()]
    falls_db = np.linspace(3, -1, 2001)
    return np.interp(reached, value(best * 10 ** (-falls_db[:, None] / 10), objective), falls_db), seconds


def best_null_db(parts, most):
    """No codes beat this level: each cell may take any mixture of its two states, which makes the problem convex."""
    import cvxpy as cp

    unit, mixture, direction = np.abs(parts[0]).sum() / 2, cp.Variable(parts.shape[1]), cp.Parameter(complex=True)
    served, spared = (one[:, 0].sum() + (one[:, 1] - one[:, 0]) @ mixture for one in parts / unit)
    limits = [mixture >= 0, mixture <= 1, cp.abs(spared) <= most / unit]
    problem, best = cp.Problem(cp.Maximize(cp.real(direction * served)), limits), 0
    for direction.value in np.exp(2j * np.pi * np.arange(72) / 72):
        problem.solve()
        best = max(best, abs(served.value))
    return 20 * np.log10(best * unit)


def null_cost_db(seed, depth_db=50, bound=False):
    """What it costs one user of 16 × 16 cells of one bit to hold another this far under its beam; NaN if that fails.

    With `bound`, also the least that it must cost.
    """
    document = tables(seed, 16, "star-two-state", (-1, -1), 1)
    document["surface"]["board"], document["band"]["center"] = "open-source-ris", "5.53 GHz"
    document["surface"]["pitch"] = ["13 mm", "20 mm"]
    document["user"][1]["weight"] = 0
    free = risctl.compile_image(risctl.make_bench(document)).received_dbm["a"]
    document["user"][1]["limit"] = f"{free - depth_db} dBm"
    bench = risctl.make_bench(document)
    held = risctl.compile_image(bench)
    cost = free - held.received_dbm["a"] if held.limits_met else np.nan
    if not bound:
        return cost, np.nan
    channel, states = risctl.channel(bench), bench.hardware("ris").controls[0].factor(np.array([5.53e9]))[0, 0]
    parts = (channel.outgoing["ris"][0] * channel.incoming["ris"][0, :, 0])[..., None] * states
    return cost, free - 10 - best_null_db(parts, 10 ** ((free - depth_db - 10) / 20))


def main(seeds=12):
    logging.disable()
    print("| objective | cells | median, worst (dB) | seconds |")
    for objective in OBJECTIVES:
        for size in (4, 8, 16):
            gap, seconds = np.array([shortfall_db(seed, size, objective) for seed in range(int(seeds))]).T
            print(f"| {objective} | {size} × {size} | {np.median(gap):.3f}, {gap.max():.3f} | {seconds.max():.1f} |")
    costs, least = np.array([null_cost_db(seed, bound=True) for seed in range(int(seeds))]).T
    print(f"A null of 50 dB costs {np.sort(costs).round(2)} dB, at most {(costs - least).max():.2f} more than it must.")


if __name__ == "__main__":
    main(*sys.argv[1:])
