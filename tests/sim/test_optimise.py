from dataclasses import replace

import numpy as np
import pytest

import risctl
from sim.channel.model import ChannelModel, EffectiveChannel, exact_channel
from sim.channel.sight import path_gain
from sim.optimise.admm import AmplitudeSolver
from sim.optimise.algorithm1 import algorithm1
from sim.optimise.design import design
from sim.optimise.focus import Plan, focus
from sim.optimise.fractional import solve_p4, whitener
from sim.optimise.joint import JointProblem
from sim.optimise.precoder import solve_precoder
from sim.rates import Objective, radiated_power, user_rates
from sim.scene import Band
from tests.sim.scenes import dense_rates, random_scene, random_settings
from tests.sim.test_channel import MODELS
from tests.support import bench, designed, example


@pytest.mark.parametrize("seed", range(8))
def test_p4_matches_cvxpy(seed):
    from sim.optimise import convex  # here, so that only one worker spends a second on importing cvxpy

    rng = np.random.default_rng(seed)
    users = 1 + seed % 4
    beams, rows, pull = (rng.normal(size=shape).view(complex) for shape in ((3, 6, 6), (3, users, 12), (3, 2 * users)))
    if seed % 2:
        beams[:, :, 2] = beams[:, :, 0]  # two chains on one surface: C is singular
    gain, gram, curvature, power = rows @ beams, beams.conj().mT @ beams, rng.random((3, users)), (0.01, 100)[seed // 4]

    def cost(precoder):
        received = gain @ precoder
        return (curvature * (abs(received) ** 2).sum(2)).sum() - 2 * (
            pull.conj() * np.einsum("mkk->mk", received)
        ).real.sum()

    white = whitener(gram)
    fast = white @ solve_p4(gain @ white, curvature, pull, power)
    assert radiated_power(gram, fast) <= power * (1 + 1e-9)
    assert cost(fast) == pytest.approx(cost(convex.solve_p4(gain, gram, curvature, pull, power)), rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_p7_matches_cvxpy(seed):
    from sim.optimise import convex  # here, so that only one worker spends a second on importing cvxpy

    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(24, 10)))[0].T
    root = rng.normal(size=((10, 3, 1)[seed % 3], 10))
    delta, upsilon = root.T @ root, rng.normal(size=10) * (0.3, 10)[seed // 3]
    fast = AmplitudeSolver(basis[None], 1e-9, 50_000)(delta, upsilon, np.full(24, 0.5))
    costs = [
        y @ delta @ y - 2 * upsilon @ y for y in (basis @ fast, basis @ convex.solve_p7(basis[None], delta, upsilon))
    ]
    assert fast.min() >= 0 and np.hypot(*fast.reshape(2, -1)).max() <= 1 + 1e-12
    assert costs[0] == pytest.approx(costs[1], rel=1e-4)


@MODELS
def test_algorithm_1_never_falls_and_tracks_cvxpy(wavefront, feed):
    scene = random_scene(4, wavefront, feed, users=4, chains=3)
    true = [dense_rates(scene, algorithm1(ChannelModel(scene), "fast", count, 0)[0]).sum() for count in range(9)]
    assert np.diff(true).min() > -1e-5 * true[-1] and true[-1] > true[0]
    assert true[-1] == pytest.approx(algorithm1(ChannelModel(scene), "cvxpy", 8, 0)[1][-1], rel=0.01)


@MODELS
@pytest.mark.parametrize("name", ["sum-rate", "max-min", "proportional"])
def test_gradient_matches_finite_differences(wavefront, feed, name):
    scene, rng = random_scene(5, wavefront, feed), np.random.default_rng(0)
    problem = JointProblem(ChannelModel(scene), random_settings(scene, 5), Objective(name, np.array([1, 2, 0.5])))
    gradient = problem(problem.start)[1]
    for part in (np.arange(len(gradient))[span] for span in problem.spans):
        step = np.zeros(len(gradient))
        step[part] = rng.normal(0, 1e-7, len(part))
        assert (problem(problem.start + step)[0] - problem(problem.start - step)[0]) / 2 == pytest.approx(
            gradient @ step, rel=1e-4
        )


def test_one_user_gets_water_filling():
    gains = np.array([3.0, 1.5, 0.2])
    effective = EffectiveChannel(gains[:, None, None] + 0j, np.ones((3, 1, 1), complex))
    powers = abs(solve_precoder(effective, Objective("sum-rate", np.ones(1)), 1.0)[:, 0, 0]) ** 2
    level = (1 + 1 / 9 + 1 / 2.25) / 2
    assert powers == pytest.approx(np.maximum(level - 1 / gains**2, 0), abs=1e-4)


def test_surfaces_that_serve_one_user_add_coherently():
    scene = random_scene(6, users=1, chains=1)
    scene = replace(scene, band=Band(60e9, 0, 1), bs=replace(scene.bs, antennas=1, delays_per_chain=None))
    gain = exact_channel(scene, focus(scene, Plan((0,), ((0,), (0,))))).gain
    assert abs(gain[0, 0, 0]) == pytest.approx(np.sqrt(path_gain(scene)).sum())


@pytest.mark.parametrize(
    ("wavefront", "feed", "surfaces", "users", "chains"),
    [
        *((wavefront, feed, 1, 1, 1) for wavefront in ("planar", "spherical") for feed in ("element", "combined")),
        ("planar", "element", 1, 5, 2),
        ("spherical", "combined", 1, 3, 2),
        ("planar", "combined", 3, 2, 3),
        ("spherical", "element", 3, 2, 3),
        ("planar", "combined", 2, 3, 1),
        ("spherical", "element", 2, 4, 1),
    ],
)
def test_designs_are_feasible_and_no_worse_than_the_papers(wavefront, feed, surfaces, users, chains):
    scene = random_scene(users, wavefront, feed, surfaces, users, chains)
    paper, joint, fair = design(scene, method="paper"), design(scene), design(scene, "max-min")
    assert joint.rates.sum() >= paper.rates.sum()
    assert fair.rates.min() > 0.95 * fair.rates.max() > 0
    for found in (paper, joint, fair):
        assert found.rates == pytest.approx(dense_rates(scene, found.settings), abs=1e-7)
        assert (
            radiated_power(exact_channel(scene, found.settings.arrays).gram, found.settings.precoder) <= scene.power_w
        )
        for array in found.settings.arrays:
            assert (
                min(array.amplitude.min(), array.delay_s.min()) >= 0 and (array.amplitude**2).sum(0).max() <= 1 + 1e-12
            )


def test_surfaces_may_differ_in_size():
    scene = random_scene(9, users=4)
    scene = replace(scene, surfaces=(scene.surfaces[0], replace(scene.surfaces[1], elements=(2, 9))))
    settings, history = algorithm1(ChannelModel(scene))
    assert user_rates(exact_channel(scene, settings.arrays).gain, settings.precoder).sum() == pytest.approx(
        history[-1], rel=1e-4
    )


def test_weights_set_the_shares():
    scene = random_scene(7, users=3, subcarriers=8)
    scene = replace(scene, users=tuple(replace(user, weight=w) for user, w in zip(scene.users, (1, 3, 0), strict=True)))
    rates = design(scene, "max-min").rates
    assert rates[1] / rates[0] == pytest.approx(3, rel=0.01) and rates[2] < 1e-6
    shared, greedy = (design(scene, name).rates[:2] for name in ("proportional", "sum-rate"))
    assert np.log(shared) @ (1, 3) >= np.log(greedy + 1e-30) @ (1, 3) - 1e-3


def test_a_long_band_is_designed_on_a_sample_and_precoded_in_full():
    scene = random_scene(8, subcarriers=300)
    found = design(scene, method="paper")
    assert found.settings.precoder.shape[0] == 300
    assert user_rates(exact_channel(scene, found.settings.arrays).gain, found.settings.precoder).sum() == pytest.approx(
        found.rates.sum()
    )
    assert found.rates.sum() > 0.99 * algorithm1(ChannelModel(scene))[1][-1]


@pytest.mark.parametrize(("name", "paper", "joint"), [("paper", 51.9, 52.25), ("large", 162.4, 162.85)])
def test_reference_rates_are_reached(name, paper, joint):
    result = risctl.design(bench(example(name)), method="paper")
    assert result.sum_rate >= paper and designed(name).sum_rate >= joint
    assert len(result.unserved) == 2 and all("max-min" in reason for reason in result.unserved.values())
