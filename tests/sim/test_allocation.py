"""Users who share a band get what closed forms and an exhaustive search say they can."""

import itertools

import numpy as np
import pytest

import risctl
from sim.channel.model import EffectiveChannel
from sim.optimise.allocation import in_blocks
from sim.optimise.precoder import solve_precoder
from sim.rates import Objective, slope, user_rates
from tests.support import bench


def on_an_arc(count):
    angles = np.radians(np.linspace(-35, 40, count))
    return [{"name": f"u{n}", "position": [3 * np.sin(a), -3 * np.cos(a), 0.1 * n]} for n, a in enumerate(angles)]


def least_rate(gains, owners):
    """The max-min rate at a power of 1 when each subcarrier has one owner: water-filling under a bisection."""
    floors = [np.sort(1 / gains[np.equal(owners, user), user]) for user in range(gains.shape[1])]

    def power_for(rate, floor):
        levels = 2 ** ((rate + np.log2(floor).cumsum()) / np.arange(1, len(floor) + 1))
        return np.maximum(levels.min() - floor, 0).sum()

    low, high = 0, 100
    for _ in range(25):
        rate = (low + high) / 2
        low, high = (rate, high) if sum(power_for(rate, floor) for floor in floors) <= 1 else (low, rate)
    return low


@pytest.mark.parametrize("seed", range(4))
def test_the_precoder_finds_the_best_owners_of_the_subcarriers(seed):
    gains = 10 ** np.random.default_rng(seed).uniform(3, 4.5, (6, 3))
    best = max(least_rate(gains, owners) for owners in set(itertools.permutations([0, 0, 1, 1, 2, 2])))
    effective = EffectiveChannel(np.sqrt(gains)[:, :, None] + 0j, np.ones((6, 1, 1), complex))
    precoder = solve_precoder(effective, Objective("max-min", np.ones(3)), 1.0)
    assert user_rates(effective.gain, precoder).min() > 0.995 * best


def test_two_users_on_a_line_for_each_cell_come_near_a_focus_each():
    """Each cell's delay can step its phase from one half of the band to the other; one phase for both cannot."""
    changes = {
        "band": {"center": "28 GHz", "bandwidth": "4 GHz", "subcarriers": 2},
        "link": {"wavefront": "spherical", "noise": "-130 dBm"},
        "surface": {"elements": [8, 8], "subsurfaces": [8, 8], "board": "star-fine"},
    }
    made = bench(**changes, objective="max-min", user=on_an_arc(2))
    links = risctl.channel(made)
    focus = np.abs(links.outgoing["ris"] * links.incoming["ris"][:, None, :, 0]).sum(2) ** 2
    gains = focus * made.scene.power_w / made.scene.noise_w
    bound = max(least_rate(gains, owners) for owners in ((0, 1), (1, 0)))
    assert 0.995 * bound < min(risctl.design(made).user_rates.values()) <= bound * 1.0001


def test_more_users_than_subcarriers_share_them_in_equal_groups_and_progress_is_told():
    """Without noise, four users on a subcarrier each have a SINR of 1/3."""
    made = bench(band={"subcarriers": 3}, link={"noise": "-170 dBm"}, objective="max-min", user=on_an_arc(12))
    told = []
    design = risctl.design(made, progress=lambda *step: told.append(step))
    assert min(design.user_rates.values()) > 0.999 * np.log2(4 / 3)
    assert len(told) > 5 and told == sorted(told) and told[-1][0] == told[-1][1] > told[-2][0]


def test_blocks_follow_the_weights_and_wrap_round_where_subcarriers_are_few():
    assert in_blocks([[1, 0]], np.array([3.0, 1.0]), 10).argmax(1).tolist() == [1] * 3 + [0] * 7
    shares = in_blocks([range(5)], np.ones(5), 2)
    assert shares == pytest.approx(np.array([[0.4, 0.4, 0.2, 0, 0], [0, 0, 0.2, 0.4, 0.4]]))


@pytest.mark.parametrize("snr_db", [0, 60, 120])
def test_the_searchs_objective_is_the_true_one_under_zero_forcing(snr_db):
    gain = np.random.default_rng(0).normal(size=(3, 2, 4)).view(complex) * 10 ** (snr_db / 20)
    precoder, goal = np.linalg.inv(gain), Objective("proportional", np.ones(2))
    precoder /= np.linalg.norm(precoder)
    value = slope(EffectiveChannel(gain, np.eye(2)), precoder, 1.0, goal).value
    assert np.exp(value) == pytest.approx(goal.value(user_rates(gain, precoder)), rel=1e-4)
