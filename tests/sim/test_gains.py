"""Antenna gains, aperture cells and the direct path, against closed forms."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import risctl
import sim
from sim.basics import C
from sim.channel.model import ChannelModel
from sim.optimise.algorithm1 import algorithm1
from sim.optimise.joint import JointProblem
from sim.rates import Objective
from tests.sim.scenes import random_scene, random_settings
from tests.support import SMALL, bench, document, run, run_json

ONE_TONE = {"center": "10 GHz", "bandwidth": 0, "subcarriers": 1}
HORN = {"gain": "15 dBi", "toward": [0, 0, 0]}


@pytest.mark.parametrize("wavefront", ["planar", "spherical"])
def test_a_focused_surface_gives_the_plate_equation_line_by_line(wavefront):
    made = bench(
        band=ONE_TONE,
        link={"wavefront": wavefront, "power": 1},
        bs={"position": [-30, -40, 0], **HORN},
        surface={"elements": [8, 10], "pitch": ["10 mm", "12 mm"], "element": "aperture"},
        user={"position": [48, -14, 0], **HORN},
    )
    plate = 10**3 * (80 * 120e-6) ** 2 * 0.8 * 0.28 / (16 * math.pi**2 * 50**4)
    design = risctl.design(made)
    assert design.received_dbm["front"] == pytest.approx(10 * math.log10(plate) + 30, abs=1e-3)
    assert design.snr_db["front"] == pytest.approx(design.received_dbm["front"] + 100)
    *terms, received, _, _ = risctl.link_budget(made, design.settings).lines["front"].values()
    assert sum(terms) == pytest.approx(received) and received == pytest.approx(design.received_dbm["front"])
    assert terms[-2:] == pytest.approx([0, 0], abs=1e-3)  # the named terms explain all


def test_a_very_large_uniform_surface_is_a_mirror():
    ends = {"gain": "20 dBi", "toward": [0, 0, 0]}  # their beams taper the rim, which would ring
    made = bench(
        band=ONE_TONE,
        link={"wavefront": "spherical"},
        bs={"position": [-0.3, -1, 0], **ends},
        surface={"elements": [200, 200], "element": "aperture"},
        user={"position": [0.45, -1.5, 0], **ends},
    )
    links = risctl.channel(made)
    friis = 100 * C / 10e9 / (4 * math.pi * math.hypot(0.75, 2.5))
    assert abs(links.outgoing["ris"][0, 0] @ links.incoming["ris"][0, :, 0]) == pytest.approx(friis, rel=0.03)


@pytest.mark.parametrize("method", ["joint", "paper"])
def test_the_surface_adds_in_phase_to_the_direct_path(method):
    made = bench(band=ONE_TONE, user={"direct": "35 dB"})
    links = risctl.channel(made)
    assert abs(links.direct[0, 0, 0]) == pytest.approx(C / 10e9 / (4 * math.pi * math.hypot(2.7, 0.7, 0.2)) * 10**-1.75)
    field = abs(links.direct[0, 0, 0]) + np.abs(links.outgoing["ris"][0, 0] * links.incoming["ris"][0, :, 0]).sum()
    assert risctl.design(made, method=method).received_dbm["front"] == pytest.approx(
        20 + 20 * math.log10(field), abs=1e-3
    )


def test_gradients_and_algorithm_1_know_the_direct_path():
    scene = random_scene(5)
    scene = replace(scene, users=tuple(replace(user, direct_loss_db=50) for user in scene.users))
    problem = JointProblem(ChannelModel(scene), random_settings(scene, 5), Objective.of(scene, "sum-rate"))
    step = np.random.default_rng(0).normal(0, 1e-7, len(problem.start))
    rise = (problem(problem.start + step)[0] - problem(problem.start - step)[0]) / 2
    assert rise == pytest.approx(problem(problem.start)[1] @ step, rel=1e-4)
    settings, history = algorithm1(ChannelModel(scene))
    assert sim.rates_of(scene, settings).sum() == pytest.approx(history[-1], rel=1e-4) and history[-1] > history[0]


def test_a_pattern_file_stands_for_the_formula():
    level = {angle: 15 + 10 * (10**1.5 / 2 - 1) * math.log10(math.cos(math.radians(angle))) for angle in range(-89, 90)}
    Path("cut.csv").write_text("Angle (deg);Gain (dBi)\n" + "".join(f"{a};{g:.4f}\n" for a, g in level.items()))
    Path("shape.csv").write_text("theta,gain_db\n" + "".join(f"{a % 360},{g - 15:.4f}\n" for a, g in level.items()))
    rows = (f"{a},{e},{level[a] + level[e] - 15}\n" for a in range(-60, 61) for e in range(-20, 21))
    Path("grid.csv").write_text("azimuth_deg,elevation_deg,gain_dbi\n" + "".join(rows))
    keys = [HORN, {"pattern": "cut.csv"}, {"pattern": "shape.csv", "gain": "15 dBi"}, {"pattern": "grid.csv"}]
    levels = [risctl.design(bench(bs=key | {"toward": [0.9, 0, 0.3]})).received_dbm["front"] for key in keys]
    assert levels == pytest.approx([levels[0]] * 4, abs=0.02)
    with pytest.raises(risctl.InputError, match="normalised"):
        bench(bs={"pattern": "shape.csv", "toward": [0, 0, 0]})


def test_a_grid_has_right_and_up_as_seen_from_behind_the_antenna():
    Path("grid.csv").write_text("az,el,dBi\n-90,-90,0\n90,-90,18\n-90,90,1.8\n90,90,19.8\n")
    antenna = bench(bs={"position": [0, -1, 0], "toward": [0, 0, 0], "pattern": "grid.csv"}).scene.bs.antenna
    gains = antenna.gain_toward((0, -1, 0), np.array([[0, 0, 0], [1, 0, 0], [0, 0, 1]]))
    assert 10 * np.log10(gains) == pytest.approx([9.9, 14.4, 10.35])


@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])
def test_an_antenna_that_points_away_is_named(objective):
    bench(bs={"gain": "15 dBi", "toward": [-3, -5, 0.6]}, surface={"board": "star-coarse"})
    result = run("compile", "bench.toml", "-o", "image.json", "--objective", objective, "--link-budget")
    assert "bs points away from every surface" in result.stderr and "check `toward`" in result.stdout


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gain": 15}, "dBi or a ratio"),
        ({"toward": [0, 0, 0]}, "needs a gain of 2"),
        ({"gain": "9 dBi", "toward": [1.2, -1.8, 0.1]}, "own position"),
        ({"direct": "-20 dB"}, "would be a gain"),
        ({"uncertainty": 5}, "in metres"),
    ],
)
def test_a_doubtful_key_is_refused(keys, message):
    with pytest.raises(risctl.InputError, match=rf"user\[front\].*{message}"):
        risctl.make_bench(document(SMALL, user=keys))


def test_the_mock_instrument_and_the_prediction_have_the_gains():
    def level(**changes):
        made = bench(**changes, surface={"board": "star-fine", "address": "mock"}, instrument={"address": "mock"})
        risctl.apply(made)
        found = run_json("measure", "bench.toml", "-o", "now.csv")
        assert found["measured"] == pytest.approx(found["predicted"])
        return found["measured"][0]

    assert level(bs=HORN, user=HORN) - level() == pytest.approx(30, abs=0.05)
