import itertools

import numpy as np
import pytest

import risctl
from sim.channel.model import ChannelModel
from sim.model.hardware import Coded
from sim.quantize.nearest import round_nearest
from sim.settings import weights_at
from tests.support import BEHIND, SMALL, bench, designed, example, random_codes, write_map


def test_max_min_serves_everyone_on_the_papers_bench():
    assert min(designed("paper", "max-min").user_rates.values()) >= 9.3


@pytest.mark.parametrize(
    ("bs", "star", "floors"),
    [
        ("bs-fine", "star-fine", (52.0, 162.4)),
        ("bs-coarse", "star-coarse", (47.4, 137.1)),
        ("bs-coarse", "star-1bit", (35.9, 85.1)),
    ],
)
def test_aware_rounding_reaches_the_reference_rates(bs, star, floors):
    for name, floor in zip(("paper", "large"), floors, strict=True):
        made = bench(example(name), bs={"board": bs}, surface={"board": star})
        assert risctl.compile_image(made, designed(name).settings, rounding="aware").sum_rate >= floor
        fair = risctl.compile_image(made, designed(name, "max-min").settings, "max-min", "aware").user_rates.values()
        assert min(fair) > 0.9 * max(fair) > 0


@pytest.mark.parametrize("seed", range(6))
def test_aware_rounding_matches_exhaustive_search(seed):
    board = write_map({"controls": "phase", "bits": 1}, {"controls": "delay", "bits": 2, "step": "9 ps"})
    place = np.random.default_rng(seed).uniform((-2, -2, -1), (2, -1, 1)).tolist()
    made = bench(
        band={"subcarriers": 2},
        link={"noise": "-130 dBm"},
        user={"position": place},
        surface={"elements": [1, 6], "subsurfaces": [1, 2], "board": board},
    )
    channel, bs, best = ChannelModel(made.scene), risctl.design(made).settings.values.arrays[0], 0
    for codes in itertools.product(*[range(2)] * 6, range(4), range(4)):
        coded = Coded(made.hardware("ris"), (np.array(codes[:6]), np.array(codes[6:])))
        gains = abs(channel.effective(weights_at([bs, coded], channel.frequencies_hz)).gain.ravel()) ** 2 + 1e-30
        powers = np.clip((made.scene.power_w + (1 / gains).sum()) / 2 - 1 / gains, 0, made.scene.power_w)
        best = max(best, np.log2(1 + gains * powers).sum())
    aware, nearest = (
        risctl.compile_image(made, rounding=r, allow_clipping=True).sum_rate for r in ("aware", "nearest")
    )
    assert max(nearest, 0.995 * best) <= aware <= best + 1e-6


@pytest.mark.parametrize(("bits", "theory_db"), [(1, 3.92), (2, 0.91), (3, 0.22)])
def test_phase_bits_lose_what_theory_says(bits, theory_db):
    board = write_map({"controls": "phase", "bits": bits})
    made = bench(
        band={"bandwidth": 0, "subcarriers": 1},
        link={"wavefront": "spherical"},
        user={"position": [-0.4, -1.8, 0.7]},  # far from the mirror direction, so that the phases are evenly spread
        surface={"elements": [64, 64], "board": board},
    )
    for rounding in ("aware", "nearest"):
        result = risctl.loss(made, rounding=rounding)
        ((ideal, real),) = result.gains_db.values()
        assert (ideal - real)[0] == pytest.approx(theory_db, abs=0.03)
        assert result.causes["surface phase"] == pytest.approx(result.loss, rel=1e-6)


@pytest.mark.parametrize("feed", ["element", "combined"])
def test_settings_on_the_grid_come_back_as_their_codes(feed):
    made = bench(surface={"subsurfaces": [2, 2], "board": "star-fine", "feed": feed})
    coded = Coded(made.hardware("ris"), random_codes(made.mounts["ris"].layout, np.random.default_rng(0)))
    settings = coded.settings(28e9)
    assert settings.phase1_rad[0] == pytest.approx(coded.codes[0] * 2 * np.pi / 64)
    assert settings.amplitude[1] == pytest.approx(np.sin(coded.codes[4] * np.pi / 2 / 63))
    assert settings.delay_s[1] == pytest.approx(coded.codes[6] * 0.5e-12, abs=1e-20)
    assert all(map(np.array_equal, round_nearest(settings, coded.hardware, 28e9).codes, coded.codes))


def test_phases_absorb_the_rounding_of_delays_and_of_the_first_layer():
    fields = [
        {"controls": "phase", "bits": 2, "layer": 1},
        {"controls": "phase", "bits": 8},
        {"controls": "delay", "bits": 4, "step": "15 ps"},
    ]
    made = bench(surface={"elements": [8, 8], "subsurfaces": [4, 4], "board": write_map(*fields)})
    aware, nearest = (risctl.compile_image(made, rounding=r) for r in ("aware", "nearest"))
    assert nearest.sum_rate < 0.95 * aware.ideal_sum_rate and aware.sum_rate > 0.995 * aware.ideal_sum_rate


PHASE = {"controls": "phase", "bits": 3}
BOTH_SIDES = [PHASE, PHASE | {"side": "transmit"}]
LINES = {"subsurfaces": [2, 2]}
ATTENUATOR = {"controls": "amplitude", "bits": 5, "step": "0.5 dB"}
PAIRS = {
    "reflect": [[-0.5, 0], [-0.5, 180], [-20, 0], [-20, 0]],
    "transmit": [[-20, 0], [-20, 0], [-0.5, 90], [-0.5, 270]],
}
CELLS = {
    "lossy states": ([{"controls": "phase", "bits": 2, "loss_db": [0, 9, 0, 1]}], {}, {}),
    "short range": ([{"controls": "phase", "bits": 4, "step": 12}], {}, {}),
    "dispersive": (
        [
            {
                "controls": "phase",
                "bits": 1,
                "at": [{"frequency": 26e9, "values": [0, 220]}, {"frequency": 30e9, "values": [10, 120]}],
            }
        ],
        {},
        {},
    ),
    "pairs": ([{"controls": "state", "bits": 2, **PAIRS}], {}, {}),
    "attenuators": ([*BOTH_SIDES, ATTENUATOR, ATTENUATOR | {"side": "transmit"}], {}, {}),
    "fixed split": (BOTH_SIDES, {"fixed_split": 0.7}, {}),
    "lossy delays": ([PHASE, {"controls": "delay", "bits": 5, "step": 4, "loss_step_db": 0.2}], {}, LINES),
    "one layer, combined": ([PHASE, {"controls": "delay", "bits": 5, "step": 4}], {}, LINES | {"feed": "combined"}),
    "two layers, combined": ([PHASE, PHASE | {"layer": 1}], {}, LINES | {"feed": "combined"}),
    "delays alone": ([{"controls": "delay", "bits": 6, "step": 2}], {}, {"subsurfaces": [4, 6]}),
    "dead and stuck": (
        [PHASE],
        {"layout": {"dead": [[0, 1]]}, "stuck": [{"field": "reflect_phase", "element": [2, 2], "code": 5}]},
        {},
    ),
}


@pytest.mark.parametrize("name", [*CELLS, "star-coupled"])
def test_real_cells_stay_passive_and_beat_nearest(name):
    fields, keys, surface = CELLS.get(name, ([], {}, {}))
    made = bench(
        user=[*SMALL["user"], BEHIND], surface=surface | {"board": write_map(*fields, **keys) if fields else name}
    )
    settings = risctl.design(made, "max-min").settings
    aware, nearest = (risctl.compile_image(made, settings, "max-min", r) for r in ("aware", "nearest"))
    reached = made.users[: len(made.scene.surfaces[0].usable_sides)]
    assert min(aware.user_rates[u] for u in reached) >= max(min(nearest.user_rates[u] for u in reached), 0.05)
    for result in (aware, nearest):
        coded = result.image.coded(made, "ris")
        assert coded.excess.max() <= 1 + 1e-9
        assert (abs(coded.weights(made.scene.band.frequencies_hz).outer) ** 2).sum(0).max() <= 1 + 1e-9
        assert risctl.evaluate(made, result.image).power_w <= made.scene.power_w
    if len(reached) == 1:
        assert "side" in aware.unserved["behind"]


def test_knowing_a_cells_loss_beats_assuming_none():
    lossless = bench(surface={"elements": [8, 8], "board": write_map({"controls": "phase", "bits": 2})})
    codes = risctl.compile_image(lossless).image.codes(lossless)["ris"]["reflect_phase"].ravel()
    lossy = bench(
        surface={"elements": [8, 8], "board": write_map({"controls": "phase", "bits": 2, "loss_db": [0, 20, 0, 0]})}
    )
    # Without loss, the codes are as good at each of four common phases, so a blind design may end at any of them.
    images = ({"ris": lossy.mounts["ris"].layout.pack(((codes + turn) % 4,))} for turn in range(4))
    blind = [risctl.evaluate(lossy, risctl.Image.of(lossy, image)).sum_rate for image in images]
    assert risctl.compile_image(lossy).sum_rate >= max(max(blind) - 1e-6, np.mean(blind) + 2)


def test_coupled_phases_stay_a_quarter_turn_apart():
    made = bench(user=[*SMALL["user"], BEHIND], surface={"board": "star-coupled"})
    sides = risctl.decode(made, risctl.compile_image(made, objective="max-min").image).to_dict()["surfaces"]["ris"]
    assert np.cos(sides["reflect"]["phase2_rad"] - sides["transmit"]["phase2_rad"]) == pytest.approx(0, abs=1e-9)


def test_dead_and_stuck_elements_ignore_their_registers():
    fields, keys, _ = CELLS["dead and stuck"]
    made = bench(surface={"board": write_map(*fields, **keys)})
    side = risctl.decode(made, risctl.Image.of(made, {"ris": bytes(9)})).to_dict()["surfaces"]["ris"]["reflect"]
    assert side["amplitude"].sum() == 23 and side["amplitude"][0, 1] == 0
    assert side["phase2_rad"].sum() == side["phase2_rad"][2, 2] == pytest.approx(5 * np.pi / 4)


def one_tone(board, elements, **surface):
    changes = {"band": {"bandwidth": 0, "subcarriers": 1}, "link": {"wavefront": "spherical"}}
    return bench(**changes, surface={"elements": elements, "board": board, **surface})


@pytest.mark.parametrize("seed", range(4))
def test_lossy_states_beside_a_static_path_get_the_best_codes_of_all(seed):
    board = write_map({"controls": "phase", "bits": 2, "values": [0, 70, 160, 230], "loss_db": [0, 4, 7, 1]})
    tables = one_tone(board, [2, 3]).to_dict()
    tables["user"][0] |= {"direct": f"{45 + 3 * seed} dB", "position": [1.0 + 0.13 * seed, -2, 0.2]}
    made = risctl.make_bench(tables)
    links, states = risctl.channel(made), made.hardware("ris").controls[0].table[0, 0]
    every = states[np.array(list(itertools.product(range(4), repeat=6)))]
    fields = links.direct[0, 0, 0] + every @ (links.outgoing["ris"][0, 0] * links.incoming["ris"][0, :, 0])
    best_dbm = 10 * np.log10(made.scene.power_w * 1e3 * np.abs(fields).max() ** 2)
    assert risctl.compile_image(made).received_dbm["front"] == pytest.approx(best_dbm, abs=1e-3)


def test_lines_that_lose_least_far_from_their_first_code_are_moved_there_together():
    """Only codes 40 to 55 pass the wave well. No single line gains by going there, since the band would split."""
    loss_db = [0 if 40 <= code < 56 else 3 for code in range(64)]
    fields = [{"controls": "phase", "bits": 4}, {"controls": "delay", "bits": 6, "step": "8 ps", "loss_db": loss_db}]
    made = bench(surface={"elements": [8, 8], "subsurfaces": [2, 2], "board": write_map(*fields)})
    result = risctl.compile_image(made)
    assert result.received_dbm["front"] > result.ideal.received_dbm["front"] - 0.2
