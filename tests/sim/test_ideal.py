"""The ideal design is the best that is known: over boards, restarts, echoes and errors of position."""

import numpy as np
import pytest

import risctl
from benchmarks import optimum
from risctl.planning.switching import time_shares
from sim.rates import Objective
from tests.support import BEHIND, DATA, SMALL, bench, run_json


@pytest.mark.parametrize("seed", range(9))
def test_no_board_beats_the_design(seed):
    assert optimum.boards(100 + seed, sizes=(4, 8))[0] > 0.999


def test_six_bit_boards_lose_under_max_min():
    loss = run_json("loss", DATA / "field" / "ideal-beaten.toml", "--objective", "max-min", "--allow-clipping")
    assert 0 <= loss["loss"] < 0.02


def test_a_wall_whose_beam_splits_leaves_the_saddle_of_the_centre_focus():
    """The reported wall, a fifth as wide on five times the band."""
    band = {"center": "5.5 GHz", "bandwidth": "1.2 GHz", "subcarriers": 2}
    made = bench(band=band, link={"wavefront": "spherical"}, surface={"elements": [81, 81], "board": "star-coarse"})
    design = risctl.design(made)
    assert design.sum_rate > risctl.compile_image(made, design.settings, rounding="aware").sum_rate
    assert design.sum_rate > 1.02 * risctl.design(made, method="paper").sum_rate


def test_six_users_get_what_restarts_find():
    made = risctl.make_bench(optimum.random_tables(101, users=6, sizes=(4,)))
    assert optimum.against_restarts(made, "max-min", 2, 0)[0] > 0.99


@pytest.mark.parametrize("echo_db", [-4, 11])
def test_a_room_gets_what_restarts_find_and_rounds_well(echo_db):
    room = optimum.room(50, echo_db, subcarriers=32, elements=8)
    assert optimum.against_restarts(room, "sum-rate", 12, 0)[0] > 0.995
    tables = room.to_dict()
    tables["surface"][0]["board"] = "star-fine"
    assert 0 <= risctl.loss(risctl.make_bench(tables)).loss < 0.005


def test_a_beam_for_an_uncertain_user_is_better_in_the_mean_and_loss_draws_it():
    changes = {"band": {"subcarriers": 1}, "surface": {"elements": [24, 24], "board": "star-fine"}}
    sharp, unsure = bench(**changes), bench(**changes, user={"uncertainty": "40 cm"})
    places = np.random.default_rng(0).normal(SMALL["user"][0]["position"], 0.4 / np.sqrt(3), (60, 3))
    truths = [risctl.make_bench(sharp.to_dict() | {"user": {"name": "front", "position": p}}) for p in places]
    narrow, wide = (
        np.mean([risctl.evaluate(truth, settings).sum_rate for truth in truths])
        for settings in (risctl.design(sharp).settings, risctl.design(unsure).settings)
    )
    assert wide > narrow + 0.5
    loss = risctl.loss(unsure, runs=60, jobs=1)
    assert loss.loss >= 0 and loss.runs.std() > 0.2 and loss.runs.mean() == pytest.approx(wide, rel=0.1)


@pytest.mark.parametrize("name", ["sum-rate", "max-min", "proportional"])
def test_no_other_shares_of_time_are_better(name):
    rng = np.random.default_rng(0)
    alone, goal = rng.uniform(1, 9, 3), Objective(name, rng.uniform(0.5, 2, 3))
    others = max(goal.value(shares * alone) for shares in rng.dirichlet(np.ones(3), 2000))
    assert goal.value(time_shares(alone, goal) * alone) >= others


def test_time_switching_is_reported_and_saved():
    made = bench(objective="max-min", user=[*SMALL["user"], BEHIND], surface={"board": "star-coarse"})
    found = run_json("compile", "bench.toml", "-o", "image.json", "--time-switching", "turns.json")["time_switching"]
    assert found["user_rates"]["front"] == pytest.approx(found["user_rates"]["behind"])
    for turn in risctl.load_schedule("turns.json").turns:
        assert turn.share * risctl.evaluate(made, turn.image).user_rates[turn.user] == pytest.approx(
            found["user_rates"][turn.user]
        )
    ideal = run_json("design", "bench.toml", "--time-switching")["time_switching"]
    assert ideal["sum_rate"] > found["sum_rate"]
