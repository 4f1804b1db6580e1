"""Every command gives one level for one state, and none leaves a state that breaks a limit."""

import numpy as np
import pytest

import risctl
from risctl.console.preview import Preview
from risctl.lab.virtual.room import VirtualBench
from tests.support import BEHIND, SMALL, bench, document, example, run, run_json, write_bench, write_map

FLAWS = {"seed": 2, "phase_error": "40 deg", "delay_error": "4 ps", "delay_step_error": "6 %", "snr": "70 dB"}
TWO_SIDED = document(
    link={"wavefront": "spherical"},
    bs={"antennas": 8, "delays_per_chain": 2, "board": "bs-coarse", "address": "mock"},
    surface={"elements": [2, 8], "subsurfaces": [1, 2], "board": "star-coarse", "address": "mock"},
    user=[*SMALL["user"], BEHIND],
    instrument=[{"address": "mock", "user": user} for user in ("front", "behind")],
    turntable={"address": "mock", "limits": [-90, 90]},
    virtual=FLAWS | {"leakage": "-20 dB"},
    objective="max-min",
)
ONE_BIT = {"elements": [8, 8], "board": "map.toml", "address": "mock"}


def levels_db(made, image, user):
    """The level of an image that is on the boards, by each way of asking."""
    one = made.listening_at(user)
    read, turned = risctl.measure(one), risctl.measure(one, angles_deg=[-5, 0], check_lag=False)
    return {
        "read": read.mean_levels(read.values)[0],
        "measure": read.mean_levels(read.predicted)[0],
        "turntable": turned.mean_levels(turned.predicted)[1],
        "predict": risctl.predict(made, {name: [data] for name, data in image.registers.items()}, user=user).s_db[0],
        "evaluate": risctl.evaluate(made, image).s21_db[user],
        "console": Preview(made, image, user).outlook(image.registers).level_db,
    }


@pytest.mark.parametrize("steps", [["--array bs", "--user behind", "--user front"], ["--all"]], ids=["bs first", "all"])
def test_all_commands_agree_with_the_reading_in_whatever_order_the_arrays_were_tuned(steps):
    write_bench(base=TWO_SIDED)
    for step in steps:
        run("tune", "bench.toml", *step.split())
    made = risctl.load_bench("bench.toml")
    applied = risctl.apply(made)
    for user in made.users:
        levels = levels_db(made, applied.image, user) | {"apply": applied.s21_db[user]}
        assert levels == pytest.approx(dict.fromkeys(levels, levels["read"]), abs=0.1)
    assert applied.received_dbm["front"] < risctl.design(made).received_dbm["front"] + 1


def test_a_misplaced_receivers_tuned_beam_is_drawn_as_the_stronger_one_and_its_level_is_named(mock_lab):
    write_map({"controls": "phase", "bits": 2})
    lab = mock_lab(bench(surface=ONE_BIT, link={"wavefront": "spherical"}, virtual={"offset": [0, 0, 0.5]}))
    plain, virtual = risctl.compile_image(lab.bench).image, VirtualBench(lab.bench, lambda: lab.registers)
    tuned = risctl.tune(lab.bench, reader=lambda f: 0.1 * virtual.trace(f), save=False)
    images = (plain, risctl.Image.of(tuned.bench, lab.registers))
    drawn = [Preview(tuned.bench, image, "front").outlook(image.registers).gain_db for image in images]
    gains = [10 * np.log10(np.mean(10 ** (gain_db / 10))) for gain_db in drawn]
    assert gains[1] - gains[0] == pytest.approx(tuned.after_db - tuned.before_db, abs=0.5) and gains[1] > gains[0] + 6
    assert risctl.pattern(tuned.bench, images[1]).beams[0].lobes["decoded"].pointing_error_deg < 2
    rates = risctl.evaluate(tuned.bench, images[1])
    assert rates.s21_db["front"] == pytest.approx(tuned.after_db, abs=0.05)
    assert rates.level_db["front"] == pytest.approx(-20, abs=0.5) and "measured level" in rates.tables()[0].notes[0]


def test_each_row_of_a_table_is_predicted_at_its_own_place_angle_and_frequency():
    write_map({"controls": "phase", "bits": 1})
    made = bench(surface=ONE_BIT, instrument={"address": "mock"}, turntable={"address": "mock", "limits": [-90, 90]})
    codes = np.random.default_rng(0).integers(2, size=(3, 8, 8))
    there = made.with_user_at("front", [0.3, -2, 0.4])
    read = risctl.measure(there, codes, angles_deg=[-20, 10], output="scan.csv", check_lag=False)
    said = run_json("predict", "bench.toml", "scan.csv", "--each-row")
    assert said["s_db"] == pytest.approx(read.levels(read.values).ravel(), abs=1e-4) and said["rms_db"] < 1e-4
    assert "uncertainty_db" not in said and said["power_dbm"][0] == pytest.approx(said["s_db"][0] + 20)
    assert risctl.predict(there, codes, angle_deg=10).values == pytest.approx(read.values[3:], rel=1e-5)


def test_a_single_reading_waits_for_the_instrument_to_settle(monkeypatch):
    write_map({"controls": "phase", "bits": 1})
    waits, made = [], bench(surface=ONE_BIT, instrument={"address": "mock", "settle": "7 s"})
    monkeypatch.setattr("drivers.signals.Stop.wait", lambda _, seconds: waits.append(seconds))
    with risctl.connect(made) as lab:
        lab.steer(20)
        assert 7 not in waits
        lab.measure()
    assert 7 in waits


def limited(under_beam_db=25):
    """The neighbour stands in a side lobe of the served user's beam."""
    write_map({"controls": "phase", "bits": 1})
    users = [{"name": "front", "position": [1.2, -1.8, 0]}, {"name": "neighbour", "position": [0.25, -2.1, 0]}]
    tables = document(
        bs={"position": [0, -0.25, 0]},
        band={"bandwidth": "20 MHz"},
        link={"wavefront": "spherical"},
        surface=ONE_BIT,
        user=users,
        instrument={"address": "mock", "user": "front"},
    )
    free = bench(tables, user=users[:1])
    users[1]["limit"] = f"{risctl.compile_image(free).received_dbm['front'] - under_beam_db:.1f} dBm"
    return bench(tables, user=users), free


def excess_db(made):
    level_dbm = risctl.predict(made, [risctl.read(made).registers["ris"]], user="neighbour").power_dbm[0]
    return level_dbm - 10 * np.log10(made.scene.users[1].limit_w * 1e3)


def steer(made):
    with risctl.connect(made) as lab:
        lab.steer(33.7, 0, 2.2)


@pytest.mark.parametrize(
    "command",
    [risctl.find, steer, lambda made: risctl.track(made, steps=2), lambda made: risctl.track(made, ["1.2 -1.8 0"])],
    ids=["find", "steer", "track", "positions"],
)
def test_a_beam_that_would_break_a_limit_is_changed_so_that_it_does_not(command):
    made, free = limited()
    command(free)
    assert excess_db(made) > 3
    beam_db = risctl.predict(free, [risctl.read(free).registers["ris"]]).s_db[0]
    command(made)
    assert excess_db(made) <= 0 and risctl.predict(free, [risctl.read(free).registers["ris"]]).s_db[0] > beam_db - 2


def test_a_limit_that_cannot_be_kept_leaves_the_board_as_it_was():
    made, free = limited(150)
    risctl.compile_image(free).image.save("free.json")
    before = risctl.read(made).registers
    assert "neighbour" in run("find", "bench.toml", status=1).stderr
    assert "--ignore-limits" in run("push", "bench.toml", "free.json", status=1).stderr
    with pytest.raises(risctl.LimitNotMet):
        steer(made)
    assert risctl.read(made).registers == before
    run("push", "bench.toml", "free.json", "--ignore-limits")
    assert risctl.verify(made, risctl.load_image("free.json")).ok


def test_rates_have_the_measured_level_less_the_stated_loss(mock_lab):
    write_map({"controls": "phase", "bits": 2})
    tables = document(surface=ONE_BIT, link={"wavefront": "spherical"}, virtual={"dead": "20 %"})
    lab = mock_lab(bench(tables))
    virtual = VirtualBench(lab.bench, lambda: lab.registers)
    risctl.tune(lab.bench, reader=lambda f: 10 ** (-11 / 20) * virtual.trace(f), output="bench.calibration.json")
    results = {}
    for loss in ("0 dB", "3 dB", "unknown"):
        made = bench(tables, instrument={"address": "mock", "loss": loss})
        result = results[loss] = risctl.compile_image(made)
        budget = risctl.link_budget(made, result.image).lines["front"]
        assert budget["SNR (dB)"] == pytest.approx(result.snr_db["front"])
        assert risctl.evaluate(made, result.image).sum_rate == pytest.approx(result.sum_rate)
        stream = risctl.subcarriers(made, result.image, 4).by_user["front"]
        assert np.log2(1 + 10 ** (stream.sinr_db / 10)).sum() == pytest.approx(result.sum_rate)
    whole, stated, relative = results.values()
    true_db = 20 * np.log10(abs(virtual.truth(made.scene.band.frequencies_hz, whole.image.registers))).mean() - 11
    assert whole.received_dbm["front"] == pytest.approx(true_db + 20, abs=0.2) and whole.sum_rate < whole.ideal_sum_rate
    assert stated.snr_db["front"] == pytest.approx(whole.snr_db["front"] + 3, abs=0.05)
    assert [one.s21_db["front"] for one in results.values()] == pytest.approx([true_db] * 3, abs=0.2)
    assert relative.snr_db["front"] > whole.snr_db["front"] + 10 and "model's level" in relative.tables()[0].notes[0]
    study = risctl.loss(bench(tables))
    assert study.loss == pytest.approx(1 - whole.sum_rate / whole.ideal_sum_rate, abs=0.01)
    assert study.causes["measured level"] > study.loss / 2


def test_measure_and_apply_give_the_s21_of_the_same_chain():
    made = bench(example("system") | {"virtual": {}}, instrument={"chain": 1})
    applied, read = risctl.apply(made), risctl.measure(made).by_user
    assert {user: one.mean_levels(one.values)[0] for user, one in read.items()} == pytest.approx(
        applied.s21_db, abs=0.01
    )
    assert "S21 is that of chain 1." in applied.tables()[0].notes


def test_the_measured_level_lowers_a_static_path_as_it_does_the_surfaces(mock_lab):
    write_map({"controls": "phase", "bits": 2})
    lab = mock_lab(bench(surface=ONE_BIT | {"elements": [4, 4]}, virtual={"leakage": "0 dB"}))
    virtual = VirtualBench(lab.bench, lambda: lab.registers)
    compiled = risctl.compile_image(risctl.tune(lab.bench, reader=lambda f: 0.1 * virtual.trace(f), save=False).bench)
    s21 = 0.1 * virtual.truth(lab.bench.scene.band.frequencies_hz, compiled.image.registers)
    true_dbm = 10 * np.log10(np.sum(abs(s21 * compiled.image.precoder[:, 0, 0]) ** 2)) + 30
    assert compiled.received_dbm["front"] == pytest.approx(true_dbm, abs=0.2)
