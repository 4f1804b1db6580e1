"""A researcher's own settings: their files, their faithful rounding, their loss and its causes."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.stats import binomtest

import risctl
from tests.support import BEHIND, SMALL, TWO_BOARDS, bench, run, run_json, write_map

FINE = {"controls": "phase", "bits": 6}
LINE = {"controls": "delay", "bits": 6, "step": "7 ps"}
TWO_SIDES = TWO_BOARDS | {"user": [*SMALL["user"], BEHIND]}


def wideband(*fields, **keys):
    surface = {"elements": [8, 8], "subsurfaces": [2, 2], "board": write_map(*fields, **keys), "address": "mock"}
    return bench(band={"bandwidth": "4 GHz"}, surface=surface, link={"wavefront": "spherical"})


def random_settings(made, seed=0):
    weights = np.exp(2j * np.pi * np.random.default_rng(seed).random(made.scene.surfaces[0].elements))
    return risctl.make_settings(made, {"ris": {"reflect": weights}})


def test_given_settings_are_rounded_as_they_are_unless_a_search_is_asked_for():
    settings = random_settings(made := wideband(FINE, LINE))
    settings.save("own.json")
    said = run_json("compile", "bench.toml", "--settings", "own.json", "-o", "i.json")
    assert said["sum_rate"] == pytest.approx(said["ideal_sum_rate"], rel=0.05)
    assert risctl.compile_image(made, settings).sum_rate == pytest.approx(said["sum_rate"])
    assert risctl.compile_image(made, settings, rounding="aware").sum_rate > 1.2 * said["sum_rate"]


@pytest.mark.parametrize("start", ["0 ps", "900 ps"])
def test_phases_absorb_the_rounding_of_the_delays(start):
    made = wideband(FINE, LINE | {"start": start})
    ideal = risctl.design(made)
    faithful, nearest = (risctl.compile_image(made, ideal.settings, rounding=r) for r in ("faithful", "nearest"))
    assert faithful.snr_db["front"] > ideal.snr_db["front"] - 0.02 > nearest.snr_db["front"] + 0.1


def test_faithful_codes_are_the_nearest_of_all_and_the_precoder_stays_the_users():
    board = write_map({"controls": "phase", "bits": 2}, LINE | {"bits": 2})
    made = bench(band={"bandwidth": "4 GHz"}, surface={"elements": [1, 2], "subsurfaces": [1, 1], "board": board})
    weights = {"reflect": np.exp([[0.4j, 2.5j]]), "reflect_delay_s": [[9e-12]]}
    settings, frequencies = risctl.make_settings(made, {"ris": weights}), np.array(made.frequencies_hz)[:, None]
    settings.values.precoder[0] = 0

    def distance(first, second, delay):
        response = 1j ** np.array([first, second]) * np.exp(-2j * np.pi * frequencies * 7e-12 * delay)
        return np.linalg.norm(response - settings.values.arrays[1].weights(frequencies[:, 0]).outer[0])

    image = risctl.compile_image(made, settings, rounding="faithful").image
    codes = image.codes(made)["ris"]
    found = distance(*codes["reflect_phase"][0], codes["reflect_delay"].item())
    assert found == pytest.approx(min(distance(*one) for one in itertools.product(range(4), repeat=3)))
    assert image.precoder == pytest.approx(settings.values.precoder)


@pytest.mark.parametrize("name", ["own.npz", "own.mat", "squeezed.mat"])
def test_exported_settings_are_read_again(name):
    made = bench(**TWO_SIDES)
    (ideal := risctl.design(made)).settings.save(name)
    if name == "squeezed.mat":
        variables = loadmat(name, simplify_cells=True)
        savemat(name, {key: value for key, value in variables.items() if key[0] != "_"} | {"scratch": np.eye(3)})
    assert run_json("evaluate", "bench.toml", name)["sum_rate"] == pytest.approx(ideal.sum_rate, rel=1e-12)
    assert risctl.load_settings(name, made).objective == ideal.settings.objective
    bench(made.document, user=made.document["user"][::-1])
    assert "order" in run("evaluate", "bench.toml", name, status=2).stderr
    bench(made.document, surface={"elements": [2, 2]})
    assert f"{name}: surfaces.ris.reflect" in run("loss", "bench.toml", name, status=2).stderr


def test_the_loss_of_own_settings_is_theirs_with_a_yield_and_a_report():
    settings = random_settings(made := wideband({"controls": "phase", "bits": 3}, LINE))
    settings.save("own.mat")
    options = ["--phase-error", "25deg", "--runs", "20", "--jobs", "1", "--max-loss", "8%", "--seed", "7"]
    said = json.loads(
        run(
            "loss", "bench.toml", "own.mat", *options, "--min-yield", "99%", "--report", "r.html", "--json", status=1
        ).stdout
    )
    assert said["ideal_sum_rate"] == pytest.approx(risctl.evaluate(made, settings).sum_rate)
    assert said["sum_rate"] == pytest.approx(risctl.compile_image(made, settings, rounding="faithful").sum_rate)
    assert said["aware_sum_rate"] > 1.5 * said["sum_rate"] and 0 < said["yield"] < 1
    assert said["yield_interval"] == pytest.approx(binomtest(round(20 * said["yield"]), 20).proportion_ci())
    page = Path("r.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("have the seed 7", "Beam split without", "What each subcarrier gets"))
    assert "--max-loss" in run("loss", "bench.toml", "--min-yield", "90%", status=2).stderr


@pytest.mark.parametrize(
    ("cause", "line", "keys"),
    [
        ("insertion loss", {"loss_db": 5, "loss_step_db": 0.02}, {}),
        ("insertion loss", {}, {"loss_db": 3}),
        ("dead cells", {}, {"layout": {"dead": [[0, n] for n in range(8)]}}),
    ],
)
def test_a_defect_has_its_own_row_and_is_not_charged_to_the_bits(cause, line, keys):
    result = risctl.loss(wideband(FINE, LINE | line, **keys))
    assert result.causes[cause] == pytest.approx(result.loss, abs=1e-3) and result.loss > 0.02
    rows = [row[0] for row in result.tables()[1].rows]
    assert rows == ["surface phase", "surface delay", cause, "interplay", "total"] and "split" not in result.causes


def test_calibrated_flaws_are_not_charged_to_the_bits():
    flaws = {"delay_error": "12 ps", "phase_error": "30 deg", "dead": "8 %", "delay_loss": "6 dB", "snr": "60 dB"}
    made = bench(
        wideband(FINE, LINE).document, surface={"elements": [4, 6]}, instrument={"address": "mock"}, virtual=flaws
    )
    causes = risctl.loss(risctl.tune(made).bench).causes
    assert abs(causes["surface phase"]) < 1e-3 < causes["dead cells"] and "calibrated flaws" in causes


@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])
def test_settings_from_weights_come_near_a_full_design_around_them(objective):
    made = bench(**TWO_SIDES)
    ideal = risctl.design(made, objective)
    surface, at_centre = ideal.settings.to_dict()["surfaces"]["ris"], np.array([made.scene.band.center_hz])
    weights = ideal.settings.values.arrays[1].weights(at_centre).outer.reshape(2, *made.scene.surfaces[0].elements)
    given = dict(zip(surface, weights, strict=True)) | {f"{side}_delay_s": surface[side]["delay_s"] for side in surface}
    quick = risctl.evaluate(made, risctl.make_settings(made, {"ris": given}, objective))
    value = min if objective == "max-min" else sum
    assert value(quick.user_rates.values()) > 0.98 * value(ideal.user_rates.values())
