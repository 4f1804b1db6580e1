"""The error bars of an image's rates cover the truth, and say what they rest on."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import risctl
from tests.risctl.small_system import SMALL_SYSTEM, true_rates, values
from tests.support import TWO_BOARDS, bench, document, run, run_json, write_bench


@cache
def promised():
    return risctl.compile_image(risctl.make_bench(SMALL_SYSTEM))


def test_the_bars_cover_what_an_unmeasured_phase_between_the_chains_does():
    errors = []
    for seed in range(30):
        flaws = {"seed": seed, "phase_error": None, "delay_error": None, "chain_gain": None}
        made = risctl.make_bench(document(SMALL_SYSTEM, virtual=flaws))
        errors.append(true_rates(made, promised().image) - values(promised().user_rates))
    assert np.sqrt(np.mean(np.square(errors), 0)) == pytest.approx(values(promised().uncertainty), rel=0.25)
    assert promised().error_bars.of_sum == pytest.approx(np.sqrt(np.mean(np.sum(errors, 1) ** 2)), rel=0.25)


def test_a_rate_that_rests_on_that_phase_is_printed_with_its_bar_and_the_remedy():
    write_bench(base=SMALL_SYSTEM)
    promised().image.save("image.json")
    said = " ".join(run("evaluate", "bench.toml", "image.json").stdout.split())
    rate, error = (values(one)[0] for one in (promised().user_rates, promised().uncertainty))
    assert f"{rate:.2f} ± {error:.2f}" in said and "measure --rates" in said and "tune --all" in said
    assert run_json("evaluate", "bench.toml", "image.json")["uncertainty"] == pytest.approx(promised().uncertainty)
    assert "±" in repr(promised()) and not promised().ideal.uncertainty


def test_one_chain_without_a_calibration_has_no_bars():
    compiled = risctl.compile_image(bench(**TWO_BOARDS))
    assert compiled.uncertainty == {} and "±" not in compiled._repr_html_()


def test_the_bars_of_a_calibration_from_noisy_readings_cover_the_truth():
    made = risctl.make_bench(document(SMALL_SYSTEM, virtual={"snr": "25 dB"}))
    compiled = risctl.compile_image(risctl.tune_all(made, check_lag=False).bench)
    errors = (true_rates(made, compiled.image) - values(compiled.user_rates)) / values(compiled.uncertainty)
    assert 0.3 < abs(errors).max() < 3 and "not been measured" not in compiled._repr_html_()


def test_an_adapted_image_is_judged_on_its_measured_channel_while_the_bench_is_the_same():
    made = bench(SMALL_SYSTEM)
    measured = risctl.measure_rates(made, promised().image, adapt=True, check_lag=False, output="adapted.json")
    image = risctl.load_image("adapted.json")
    told = risctl.evaluate(made, image)
    assert told.user_rates == pytest.approx(measured.user_rates)
    assert told.uncertainty == pytest.approx(measured.uncertainty) and "not been measured" not in told._repr_html_()
    assert (abs(values(told.user_rates) - true_rates(made, image)) < 4 * values(told.uncertainty)).all()
    assert risctl.measure_rates(made, image, check_lag=False).predicted_rates == pytest.approx(told.user_rates)
    moved = made.with_user_at(made.users[0], [-1.0, -1.2, 0])
    assert "not been measured" in risctl.evaluate(moved, image)._repr_html_()

    stored = json.loads(Path("adapted.json").read_text())
    stored["adapted_on"]["variance"].pop()
    Path("adapted.json").write_text(json.dumps(stored))
    with pytest.raises(risctl.InputError, match="adapted_on has not one value"):
        risctl.evaluate(made, risctl.load_image("adapted.json"))
