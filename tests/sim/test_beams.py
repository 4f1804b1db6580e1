"""The fast way to beams, against brute force and the general search."""

import itertools

import numpy as np
import pytest

import risctl
from risctl.planning.aiming import Aimer, points_toward
from sim.quantize.exact import Choice, best_direction
from tests.support import DATA, bench, write_map


@pytest.mark.parametrize("seed", range(20))
def test_sorting_finds_what_brute_force_does(seed):
    rng = np.random.default_rng(seed)
    table, shares, static = (rng.normal(size=shape).view(complex) for shape in (2 + 2 * (seed % 5), (3, 10), 6))
    choice = Choice.of(np.arange(5), [(np.arange(len(table)), table)])
    states = choice.facing(shares, best_direction([choice], shares, static))
    every = table[np.array(list(itertools.product(range(len(table)), repeat=5)))]
    found = np.abs(static + (shares * table[choice.codes[0][states]]).sum(1))
    assert found == pytest.approx(np.abs(static + every @ shares.T).max(0))


@pytest.mark.parametrize(
    ("field", "keys"),
    [
        ({"bits": 1}, {"stuck": [{"field": "p", "element": [0, 1], "code": 1}]}),
        ({"bits": 2, "values": [0, 60, 140, 200], "loss_db": [0, 3, 9, 1]}, {"layout": {"dead": [[1, 1]]}}),
        ({"bits": 2, "per": "column"}, {}),
    ],
)
def test_a_codebook_at_one_frequency_is_the_exact_optimum(field, keys):
    board = write_map({"name": "p", "controls": "phase", **field}, **keys)
    changes = {"band": {"bandwidth": 0, "subcarriers": 1}, "link": {"wavefront": "spherical"}}
    made = bench(**changes, surface={"elements": [2, 3], "board": board, "element": "aperture"})
    control, surface = made.hardware("ris").controls[0], made.scene.surfaces[0]
    every = np.array(list(itertools.product(range(control.count), repeat=len(control.stuck))))
    weights = control.spread(control.table[0, 0][control.acting(every)]) * made.hardware("ris").gain[0]
    for entry in risctl.codebook(made, [-50, 5, 35], [-20, 10], distance_m=0.05).entries:
        place = points_toward(surface, np.array([[entry.azimuth_deg, entry.elevation_deg]]), 0.05, "reflect")[0]
        there = risctl.make_bench(made.to_dict() | {"user": {"name": "rx", "position": place}})
        links = risctl.channel(there)
        best = np.abs(weights @ (links.outgoing["ris"][0, 0] * links.incoming["ris"][0, :, 0])).max()
        reached = risctl.evaluate(there, risctl.Image({"ris": entry.board})).received_dbm["rx"]
        assert reached == pytest.approx(20 + 20 * np.log10(best), abs=1e-6)


@pytest.mark.parametrize(("name", "side"), [("starter", "reflect"), ("starter", "transmit"), ("lab-5ghz", "reflect")])
def test_the_fast_way_is_as_good_as_the_general_search(name, side):
    aimer = Aimer(risctl.load_bench(DATA / "v1" / "examples" / f"{name}.toml"), None, side)
    directions = np.random.default_rng(0).uniform(-60, 60, (8, 2))
    fast = aimer.toward(directions, 2.0)[1]
    aimer.steerer = None
    assert fast.mean() > aimer.toward(directions, 2.0)[1].mean() - 0.02


def test_delays_that_do_not_fit_are_clipped_at_both_ends():
    board = write_map({"controls": "phase", "bits": 4}, {"controls": "delay", "bits": 5, "step": "4 ps"})
    band = {"center": "28 GHz", "bandwidth": "4 GHz", "subcarriers": 8}
    made = bench(band=band, surface={"elements": [2, 16], "subsurfaces": [1, 8], "board": board})
    aimer, direction = Aimer(made, None, "reflect", allow_clipping=True), np.array([[-50.0, 0.0]])
    assert aimer.steerer.beams(points_toward(aimer.surface, direction, 2.0, "reflect")).delay_s[0] > 200e-12
    fast = aimer.toward(direction, 2.0)[1]
    aimer.steerer = None
    assert fast > aimer.toward(direction, 2.0)[1] - 0.05
