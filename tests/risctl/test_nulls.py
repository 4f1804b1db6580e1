"""Two users on one set of codes, limits on paper, and nulls over the air."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import risctl
from benchmarks.two_sides import OBJECTIVES, null_cost_db, shortfall_db, tables
from tests.support import DATA, bench, document, example, run, run_json, write_bench, write_map

NEIGHBOUR = {"name": "neighbour", "position": [-1.9, -1.7, 0.5]}


def one_bit():
    """The example `virtual` at one frequency, with 12 × 12 cells."""
    surface = {"elements": [12, 12], "board": write_map({"controls": "phase", "bits": 1})}
    return document(example("virtual"), surface=surface, band={"bandwidth": 0, "subcarriers": 1})


def limited(limit, **changes):
    base = one_bit()
    base["user"].append(NEIGHBOUR | {"limit": limit})
    base["instrument"] = [{"address": "mock", "user": user} for user in ("neighbour", "rx")]
    return write_bench(base=base, **changes)


@pytest.mark.parametrize(("objective", "size"), list(itertools.product(OBJECTIVES, (4, 8))))
def test_two_sides_reach_an_exhaustive_or_fine_search(objective, size):
    assert shortfall_db(1, size, objective)[0] < 0.05


def test_the_reported_two_state_bench():
    assert min(run_json("compile", DATA / "field" / "two-state.toml", "-o", "i.json")["user_rates"].values()) >= 7.635


def test_the_shipped_two_sided_bench_draws_its_trade():
    write_bench(base=example("two-sided"))
    run("loss", "bench.toml", "--report", "loss.html")
    assert "trade" in Path("loss.html").read_text(encoding="utf-8").lower()


def test_a_null_on_one_bit_is_cheap():
    assert max(null_cost_db(seed)[0] for seed in range(3)) < 0.1


@pytest.mark.parametrize("seed", [0, 4])
def test_the_ideal_null_is_that_of_the_convex_problem(seed):
    import cvxpy as cp

    continuous = tables(seed, 8, None, (-1, -1), 1)
    del continuous["surface"]["board"]
    continuous["user"][1]["limit"] = "-95 dBm"
    made = risctl.make_bench(continuous)
    channel = risctl.channel(made)
    served, spared = channel.outgoing["ris"][0] * channel.incoming["ris"][0, :, 0]
    unit, weights = np.abs(served).sum(), cp.Variable(64, complex=True)
    most = np.sqrt(10**-12.5 / made.scene.power_w) / unit
    limits = [cp.abs(weights) <= 1, cp.abs(spared / unit @ weights) <= most]
    best = cp.Problem(cp.Maximize(cp.real(served / unit @ weights)), limits).solve() * unit
    levels = risctl.design(made).received_dbm
    assert levels["b"] <= -95
    assert levels["a"] == pytest.approx(20 * np.log10(best) + 10, abs=0.02)


def test_a_limit_that_cannot_be_met_writes_no_board():
    path = limited("-250 dBm")
    run("read", path, "-o", "before.json")
    assert "neighbour" in run("apply", path, status=1).output
    run("read", path, "-o", "after.json")
    assert risctl.load_image("after.json").registers == risctl.load_image("before.json").registers
    assert not run_json("compile", path, "-o", "i.json", status=1)["limits"]["neighbour"]["met"]


def test_loss_shows_how_shallow_a_null_is_on_a_flawed_board():
    said = run_json("loss", limited("-100 dBm"), "--phase-error", "10deg", "--runs", "5", "--jobs", "1")
    flawed_dbm = said["monte_carlo"]["level at neighbour (dBm)"]["median"]
    assert said["limits"]["neighbour"]["level_dbm"] <= -100 and flawed_dbm > -90


@pytest.mark.parametrize(("power_only", "leakage"), [(False, "-20 dB"), (False, "-6 dB"), (True, "-6 dB")])
def test_tune_finds_a_null_down_to_the_noise(power_only, leakage):
    made = bench(one_bit(), virtual={"leakage": leakage, "snr": "55 dB", "phase_error": "20 deg"})
    beam_db = risctl.compile_image(made).s21_db["rx"]
    result = risctl.tune(made, minimise=True, power_only=power_only)
    assert result.kept
    assert result.after_db < beam_db - 48
    assert result.before_db > beam_db - 40


def test_tune_keeps_the_beam_while_it_holds_a_limit():
    virtual = {"snr": "60 dB", "phase_error": "30 deg"}
    free = risctl.tune(bench(one_bit(), virtual=virtual), save=False)
    result = run_json("tune", limited("-75 dBm", virtual=virtual, logbook=""))
    assert result["limited_dbm"]["neighbour"] <= -75
    assert result["after_db"] > free.after_db - 0.5


def test_tune_does_not_claim_a_limit_under_the_noise():
    result = run_json("tune", limited("-160 dBm"), status=1)
    assert "over its limit" in result["reason"]
    assert not Path("bench.calibration.json").exists()


def test_no_beam_is_tuned_toward_a_limited_user():
    assert "--minimise" in run("tune", limited("-75 dBm"), "--user", "neighbour", status=2).output
