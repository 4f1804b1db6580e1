"""The picture of the bench, the half-space of a beam, and the coverage map."""

import math
from pathlib import Path

import numpy as np
import pytest

import risctl
from risctl.report.sketch import marks
from tests.support import BEHIND, TWO_BOARDS, bench, run, run_json, write_bench, write_map

pytestmark = pytest.mark.layout
NARROW = {"center": "28 GHz", "bandwidth": 0, "subcarriers": 1}


def at(azimuth_deg, elevation_deg=0, distance_m=100):
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    ray = [np.sin(azimuth) * np.cos(elevation), -np.cos(azimuth) * np.cos(elevation), np.sin(elevation)]
    return (distance_m * np.array(ray)).tolist()


def test_show_gives_sides_angles_and_the_first_element_top_left_from_the_front():
    made = bench(user=[{"name": "$a_b$", "position": at(30, 10, 2)}, BEHIND])
    _, user, behind = run_json("show", "bench.toml", "-o", "bench.svg")["lines"]
    assert [user[key] for key in ("azimuth_deg", "elevation_deg", "distance_m")] == pytest.approx([30, 10, 2])
    assert (user["side"], behind["side"]) == ("reflect", "transmit") and "$a_b$" in Path("bench.svg").read_text()
    drawn = {mark.kind: mark.points_m for mark in marks(made.scene)}
    assert np.sign(drawn["origin"][0]).tolist() == np.sign(made.scene.surfaces[0].offsets_m[0]).tolist() == [-1, 0, 1]
    assert np.sign(drawn["front"][1]).tolist() == [0, -1, 0]


def test_show_draws_a_bench_with_a_wrong_sign_and_still_fails():
    result = run("show", write_bench(surface={"normal": [0, 1, 0]}), "-o", "bench.png", status=2)
    assert "behind the surface" in result.stderr and Path("bench.png").read_bytes().startswith(b"\x89PNG")
    run("show", write_bench(band={"center": "fast"}), "-o", "other.png", status=2)
    run("show", write_bench(), "-o", "bench.toml", status=2)
    assert not Path("other.png").exists()


@pytest.mark.parametrize("source, target", [(0, 35), (-20, -10), (-15, 50)])
def test_a_one_bit_surface_has_its_mirror_lobe_and_an_ideal_one_the_textbook_beam(source, target):
    surface = {"elements": [24, 24], "board": write_map({"controls": "phase", "bits": 1}), "address": "mock"}
    made = bench(band=NARROW, bs={"position": at(source)}, surface=surface, user={"position": at(target)})
    (beam,) = risctl.pattern(made).beams
    ideal, decoded, sine = beam.lobes["ideal"], beam.lobes["decoded"], math.sin(math.radians(target))
    half = 0.886 / 24
    widths = math.degrees(math.asin(sine + half) - math.asin(sine - half)), 2 * math.degrees(math.asin(half))
    assert ideal.widths_deg == pytest.approx(widths, rel=0.03) and ideal.pointing_error_deg < 0.01
    assert (ideal.gain_db, ideal.other_db) == pytest.approx((0, -13.2), abs=0.1)
    mirror = math.degrees(math.asin(-2 * math.sin(math.radians(source)) - math.sin(math.radians(decoded.peak_deg[0]))))
    assert decoded.other_db == pytest.approx(0, abs=0.05) and decoded.other_deg == pytest.approx((mirror, 0), abs=0.05)
    assert -4.5 < decoded.gain_db < -2.9


def test_a_beam_for_another_place_shows_its_pointing_error_and_a_near_focus_is_sharp():
    changes = {"band": NARROW, "link": {"wavefront": "spherical"}, "surface": {"elements": [24, 24]}}
    settings = risctl.design(bench(**changes, user={"position": at(21, 0, 0.4)})).settings
    lobes = risctl.pattern(bench(**changes, user={"position": at(20, 0, 0.4)}), settings).beams[0].lobes["ideal"]
    assert lobes.pointing_error_deg == pytest.approx(1, abs=0.05) and lobes.gain_db > -0.05


@pytest.mark.parametrize("elements", [[1, 1], [1, 16], [16, 1]])
def test_a_ridge_is_one_lobe(elements):
    made = bench(band=NARROW, surface={"elements": elements}, user={"position": at(20, 15)})
    lobes = risctl.pattern(made, output="p.png").beams[0].lobes["ideal"]
    assert lobes.pointing_error_deg < 0.01
    assert math.isnan(lobes.other_db) if elements == [1, 1] else lobes.other_db == pytest.approx(-13.15, abs=0.1)


def test_loss_has_the_beams_and_its_report_starts_with_the_bench():
    found = run_json("loss", write_bench(**TWO_BOARDS), "--report", "loss.html")["beams"]["ris reflect to front"]
    assert found["decoded"]["gain_db"] < found["ideal"]["gain_db"] and found["ideal"]["other_db"] < -10
    page = Path("loss.html").read_text(encoding="utf-8")
    assert page.index('alt="The bench') < page.index("<table>") and "half-space" in page


@pytest.mark.parametrize("subcarriers", [4, 40])
def test_coverage_is_what_a_user_at_each_point_would_get(subcarriers):
    changes = TWO_BOARDS | {"band": {"subcarriers": subcarriers}, "link": {"wavefront": "spherical"}}
    made = bench(**changes)
    image = risctl.compile_image(made).image
    found = risctl.coverage(made, image, plane="z=10cm", points=9, output="map.png")
    for row, column in ((1, 7), (2, 5), (4, 2)):
        there = bench(**changes, user={"position": found.points_m[row, column].tolist()})
        assert found.dbm[row, column] == pytest.approx(risctl.evaluate(there, image).received_dbm["front"], abs=0.3)
    assert len(Path("map.csv").read_text().splitlines()) == 82 and (found.points_m[..., 2] == 0.1).all()
    for plane in ("y=0", "w=1", "z=tall"):
        run("coverage", "bench.toml", "--plane", plane, "-o", "other.png", status=2)


def test_a_focused_beam_near_grazing_has_no_more_than_full_gain():
    made = bench(band=NARROW, surface={"elements": [8, 8], "element": "aperture"}, user={"position": at(80)})
    lobes = risctl.pattern(made).beams[0].lobes["ideal"]
    assert (lobes.gain_db, lobes.pointing_error_deg) == pytest.approx((0, 0), abs=0.02)
