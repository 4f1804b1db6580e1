"""The quick ways to a channel, against the plain exponential and against a user who stands there."""

from dataclasses import replace

import numpy as np
import pytest

import risctl
from sim.analysis.coverage import received_w
from sim.basics import C
from sim.channel.model import exact_channel
from sim.channel.sight import travel
from sim.scene import User
from tests.support import BEHIND, SMALL, bench


@pytest.mark.parametrize("spacing", [np.linspace, np.geomspace])
def test_stepping_through_a_long_sweep_keeps_the_phase(spacing):
    frequencies_hz, paths_m = spacing(90e9, 110e9, 4096), np.random.default_rng(0).uniform(0.1, 30, 120)
    plain = np.exp(-2j * np.pi * np.outer(frequencies_hz, paths_m) / C)
    assert np.abs(travel(frequencies_hz, paths_m) - plain).max() < 1e-9


@pytest.mark.parametrize("wavefront", ["planar", "spherical"])
@pytest.mark.parametrize(("subcarriers", "tolerance"), [(5, 1e-9), (60, 0.1)])
def test_a_coverage_map_has_what_a_user_would_receive_from_all_streams(wavefront, subcarriers, tolerance):
    second = SMALL["surface"][0] | {"name": "other", "position": [0.3, 0, 0], "element": "aperture"}
    made = bench(
        band={"subcarriers": subcarriers, "bandwidth": "100 MHz"},
        link={"wavefront": wavefront},
        bs={"antennas": 8, "rf_chains": 2},
        surface=[SMALL["surface"][0], second],
        user=[*SMALL["user"], BEHIND],
    )
    settings, points_m = risctl.design(made, method="paper").settings.values, np.array([[1, -2, 0.1], [-0.8, 2, 0.2]])
    probed = replace(made.scene, users=tuple(User("", tuple(point)) for point in points_m))
    received = exact_channel(probed, settings.arrays).gain @ settings.precoder
    plain_w = (np.abs(received) ** 2).sum((0, 2)) * made.scene.noise_w
    found_w = received_w(made.scene, settings.arrays, settings.precoder, points_m)
    assert found_w == pytest.approx(plain_w, rel=tolerance, abs=0)
