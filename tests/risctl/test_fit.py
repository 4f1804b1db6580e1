"""Learning a bench from its readings, and claiming only what they confirm."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import risctl
from benchmarks import dipoles
from risctl.bench.calibration.contents import Calibration
from risctl.lab.virtual.room import VirtualBench
from sim.coupling import Coupling, falling_kernel
from sim.model.values import Term, Values
from tests.support import SMALL, bench, document, run, run_json, write_bench, write_map

DATA = Path(__file__).parents[1] / "data"
ELSEWHERE = [-0.8, -2.2, 0.5]
COUPLED = {"coupling": "-17 dB", "coupling_phase": "70 deg", "leakage": "-15 dB", "snr": "55 dB"}


def field(name):
    return shutil.copy(DATA / "field" / name, name)


def moved(name, position, **virtual):
    tables = risctl.load_bench(name).document
    flaws = {key: value for key, value in (tables["virtual"] | virtual).items() if value is not None}
    write_bench(name, tables | {"user": [tables["user"][0] | {"position": position}], "virtual": flaws})


def applied_db(name):
    made = risctl.load_bench(name)
    risctl.apply(made)
    reading = risctl.measure(made)
    return reading.mean_levels(reading.values)[0]


def lab(bits=1, **changes):
    surface = {"elements": [8, 8], "board": write_map({"controls": "phase", "bits": bits}), "address": "mock"}
    base = document(link={"wavefront": "spherical"}, band={"subcarriers": 1}, surface=surface)
    return bench(base, instrument={"address": "mock"}, **changes)


def log_of(made, codes):
    """Each pattern in hexadecimal, and what the virtual bench reads."""
    virtual, layout, frequencies = VirtualBench(made, dict), made.mounts["ris"].layout, made.scene.band.frequencies_hz
    patterns = [layout.pack((row.ravel(),)) for row in codes]
    return [data.hex() for data in patterns], np.array(
        [virtual.truth(frequencies, {"ris": data})[0] for data in patterns]
    )


def write_log(made, codes, name="log.csv"):
    patterns, values = log_of(made, codes)
    dbm = 10 * np.log10(abs(values) ** 2 * made.scene.power_w * 1e3)
    Path(name).write_text("pattern,power_dbm\n" + "".join(f"{p},{v:.2f}\n" for p, v in zip(patterns, dbm, strict=True)))
    return patterns, dbm


def patterns(count, bits=1, seed=0, shape=(8, 8)):
    return np.broadcast_to(np.random.default_rng(seed).integers(2**bits, size=(count, *shape)), (count, 8, 8))


def error_db(learnt, made, codes):
    truth = log_of(made, codes)[1]
    errors = risctl.predict(learnt, codes).s_db - 20 * np.log10(abs(truth))
    return np.sqrt(np.mean(errors[abs(truth) > np.median(abs(truth)) / 2] ** 2))


def test_a_misplaced_receiver_raises_a_suspicion_that_harms_no_other_beam():
    said = run_json("tune", name := field("misplaced.toml"))
    assert said["kept"] and not said["wiring_applied"] and said["after_db"] > -26
    moved(name, ELSEWHERE, offset=None)
    assert applied_db(name) == pytest.approx(-25.5, abs=0.3)


@pytest.mark.parametrize("wiring", [None, {"order": "columns"}])
def test_a_miswiring_of_two_layers_is_corrected_after_two_places(wiring):
    name = field("two-layers.toml")
    moved(name, risctl.load_bench(name).document["user"][0]["position"], **({"wiring": wiring} if wiring else {}))
    assert not run_json("tune", name)["wiring_applied"]
    moved(name, [0.1, -2.0, -0.9])
    assert run_json("tune", name)["wiring_applied"]
    moved(name, ELSEWHERE)
    assert applied_db(name) == pytest.approx(-31.0, abs=0.5)


def test_the_user_can_confirm_a_wiring_by_a_flag_or_in_the_map():
    made = lab(2, user={"position": [1.2, -1.8, 0.8]}, virtual={"wiring": {"order": "columns", "mirror_rows": True}})
    assert risctl.tune(made, trust_wiring=True, save=False).wiring_applied
    Path("map.toml").write_text("\n".join([Path("map.toml").read_text(), *risctl.tune(made).layout_lines]))
    assert "surface[ris].board" in run("apply", "bench.toml", status=2).stderr
    assert risctl.fit(risctl.load_bench("bench.toml")).held_out_rms_db < 0.5


def test_two_surfaces_keep_their_relative_phase():
    applied_db(name := field("two-surfaces.toml"))
    reached = [run_json("tune", name, "--array", array)["after_db"] for array in ("left", "right")]
    assert applied_db(name) == pytest.approx(-32.2, abs=0.3) and reached[1] > -32.5


def test_a_receiver_behind_the_surface_is_found_there_and_none_is_not_found():
    tables = risctl.load_bench(field("behind.toml")).document
    made = bench(tables, surface={"elements": [8, 8]})
    found = risctl.find(made)
    assert found.side == "transmit" and found.level > applied_db("bench.toml") - 1
    write_bench(base=made.document, virtual={"snr": "-10 dB"})
    before = risctl.read(made).registers
    assert not json.loads(run("find", "bench.toml", "--json", status=1).stdout)["found"]
    run("track", "bench.toml", "--steps", "3", status=1)
    assert risctl.read(made).registers == before


def test_a_receiver_outside_the_grid_is_found_beyond_it():
    found = risctl.find(lab(2, user={"position": [2.0, -1.2, 0.1]}), list(range(-40, 21, 4)), list(range(-20, 21, 4)))
    assert found.found and found.azimuth_deg == pytest.approx(59, abs=6)


def test_a_log_of_columns_by_power_teaches_the_place_and_the_coupling():
    made = lab(virtual=COUPLED | {"offset": [0.15, 0, 0]})
    write_log(made, patterns(150, shape=(1, 8)))
    said = run_json("fit", "bench.toml", "log.csv")
    assert said["held_out_rms_db"] < 0.5 < 2 < said["before_rms_db"] and "each column" in " ".join(said["notes"])
    assert error_db(risctl.load_bench("bench.toml"), made, patterns(60, seed=1, shape=(1, 8))) < 0.5
    assert Path("bench.calibration.png").exists()


def test_coupling_from_the_logbook_carries_over_to_other_directions():
    made = lab(2, virtual=COUPLED | {"phase_error": "20 deg"})
    risctl.measure(made, patterns(300, 2))
    fitted = risctl.fit(made)
    assert fitted.kept and "coupling" in fitted.fitted and error_db(fitted.bench, made, patterns(50, 2, 1)) < 0.3
    there = risctl.make_bench(made.to_dict() | {"virtual": COUPLED | {"phase_error": "20 deg", "leakage": -200}})
    there = there.with_user_at(made.users[0], ELSEWHERE)
    learnt = there.calibrated(fitted.bench.calibration)
    assert error_db(learnt, there, patterns(50, 2, 1)) < 1 < 2 < error_db(there, there, patterns(50, 2, 1))
    truth, frequencies = VirtualBench(there, dict), there.scene.band.frequencies_hz
    plain, aware = (abs(truth.truth(frequencies, risctl.compile_image(b).image.registers)[0]) for b in (there, learnt))
    assert 20 * np.log10(aware / plain) > 0.5


def test_the_error_reported_of_coupled_cells_with_errors_of_their_own_is_that_of_the_calibration():
    made = lab(virtual=COUPLED | {"phase_error": "30 deg", "dead": "3 %", "snr": "70 dB"})
    risctl.measure(made, patterns(400))
    fitted = risctl.fit(made)
    assert max(fitted.held_out_rms_db, error_db(fitted.bench, made, patterns(100, seed=1))) < 0.4


@pytest.mark.parametrize("bits", [1, 2])
def test_compile_promises_no_gain_from_a_resonance_of_the_fitted_coupling(bits):
    """This coupling is not passive, so some patterns ring, by 70 dB and more. Their gain is gone if it is 1 % off."""
    made, kernel = lab(bits), 0.4j * falling_kernel((0.5, 0.5), 1)

    def coupled_by(kernel):
        return made.calibrated(Calibration(values=Values({Term("coupling_by_offset", "ris"): kernel})))

    compiled = risctl.compile_image(coupled_by(kernel))
    promised_dbm = compiled.received_dbm["front"]
    for error in (-0.01, 0.01, -0.01j, 0.01j):
        delivered_dbm = risctl.evaluate(coupled_by(kernel * (1 + error)), compiled.image).received_dbm["front"]
        assert promised_dbm < delivered_dbm + 1

    # The waves in the cells, on the way in and on the way out, are at most four times as strong as usual.
    # The search knows what is usual only from a sample, for which a quarter is allowed.
    channel, matrix = risctl.channel(made), Coupling((8, 8), kernel).matrix
    waves = np.column_stack([channel.incoming["ris"][0, :, 0], channel.outgoing["ris"][0, 0]])
    codes = np.concatenate([compiled.image.codes(made)["ris"]["reflect_phase"][None], patterns(200, bits)])
    weights = np.exp(2j * np.pi * codes.reshape(-1, 1, 64) / 2**bits)
    chosen, *random = (abs(np.linalg.solve(np.eye(64) - matrix * weights, waves)) ** 2).sum(1)
    assert (chosen < 4 * 1.25 * np.median(random, axis=0)).all()
    ideal_dbm = risctl.design(made).received_dbm["front"]
    assert ideal_dbm - 3 < promised_dbm < ideal_dbm + 10 * np.log10(4 * 4)


def test_many_places_with_few_readings_each_teach_the_cells():
    made, rows = lab(2, virtual={"phase_error": "40 deg"}), ["pattern,x_m,y_m,z_m,magnitude_db,phase_deg"]
    for seed, x in enumerate(np.linspace(-1.5, 1.5, 8)):
        for text, s in zip(*log_of(made.with_user_at(made.users[0], [x, -2, 0.3]), patterns(30, 2, seed)), strict=True):
            rows.append(f"{text},{x},-2,0.3,{20 * np.log10(abs(s))},{np.angle(s, deg=True)}")
    Path("log.csv").write_text("\n".join(rows))
    fitted = risctl.fit(made, "log.csv")
    assert fitted.places == 8 and error_db(fitted.bench, made, patterns(50, 2, 99)) < 1


def test_a_log_without_headings_names_its_patterns_by_ids():
    made = lab(virtual={"leakage": "-10 dB"})
    texts, dbm = write_log(made, patterns(40))
    Path("book.json").write_text(json.dumps({"PATTERNS": [{"ID": n + 1, "HEX": t} for n, t in enumerate(texts)]}))
    lines = (f"0;{n + 1};{made.tone_hz:.0f};{level:.2f}".replace(".", ",") for n, level in enumerate(dbm))
    Path("bare.csv").write_text("\n".join(lines))
    assert "--columns" in run("fit", "bench.toml", "bare.csv", status=2).stderr
    assert "--patterns" in run("fit", "bench.toml", "bare.csv", "--columns", "angle,id,hz,dbm", status=2).stderr
    said = run_json("fit", "bench.toml", "bare.csv", "--columns", "angle,id,hz,dbm", "--patterns", "book.json")
    assert said["held_out_rms_db"] == pytest.approx(risctl.fit(made, "log.csv", save=False).held_out_rms_db, abs=0.01)


def test_readings_that_do_not_follow_their_patterns_are_not_kept():
    made = lab()
    texts, dbm = write_log(made, patterns(100))
    Path("log.csv").write_text("pattern,dBm\n" + "".join(f"{p},{v}\n" for p, v in zip(texts, dbm[::-1], strict=True)))
    assert not json.loads(run("fit", "bench.toml", "log.csv", "--json", status=1).stdout)["kept"]
    assert not made.calibration_path.exists()


def test_three_readings_are_read_but_too_few():
    fitted = risctl.fit(risctl.init_bench("bench.toml", "lab-5ghz"), DATA / "field" / "patterns" / "log.csv")
    assert fitted.readings == 3 and not fitted.kept and "different patterns" in fitted.reason


def test_readings_of_mocks_never_count_for_a_real_board():
    made = lab(virtual={"leakage": "-5 dB"})
    risctl.measure(made, patterns(30), output="scan.csv")
    assert risctl.fit(made, "scan.csv", save=False).kept
    write_bench(base=made.document, surface={"address": "COM3"})
    assert "had a mock" in run("fit", "bench.toml", status=2).stderr
    assert "readings of mocks" in run("fit", "bench.toml", "scan.csv", status=2).stderr


@pytest.mark.skipif(not shutil.which("nec2c"), reason="needs nec2c")
def test_tuning_comes_near_the_best_pattern_of_a_full_wave_model(tmp_path):
    by_the_model, tuned, compiled = dipoles.trial(tmp_path, 0.4, 1, 0)
    assert max(tuned, compiled) < 0.3 < by_the_model


def test_a_table_that_names_its_users_needs_no_instrument():
    users = [*SMALL["user"], {"name": "other", "position": [-1, -2, 0]}]
    keys = {"surface": {"board": write_map({"controls": "phase", "bits": 1}), "address": "mock"}, "user": users}
    made = bench(**keys, instrument={"address": "mock", "user": "front"}, virtual={"leakage": "-10 dB"})
    risctl.measure(made, np.random.default_rng(0).integers(2, size=(30, 4, 6)), output="readings.csv")
    assert risctl.fit(bench(**keys), "readings.csv").held_out_rms_db < 0.1


def tuned_off(azimuth_deg, elevation_deg, off_m, **keys):
    """Tunes a flawless board with the receiver higher than stated."""
    a, e = np.radians([azimuth_deg, elevation_deg])
    place = 2.5 * np.array([np.sin(a) * np.cos(e), -np.cos(a) * np.cos(e), np.sin(e)])
    surface = {"elements": [8, 12], "board": write_map({"controls": "phase", "bits": 1}), "address": "mock"}
    tables = {"surface": surface, "link": {"wavefront": "spherical"}, "band": {"bandwidth": "1 MHz", "subcarriers": 1}}
    virtual = {"offset": [0, 0, off_m], "snr": "60 dB"}
    made = bench(**tables, user={"position": place.tolist()}, instrument={"address": "mock"}, virtual=virtual)
    return risctl.tune(made, **keys), tables


@pytest.mark.parametrize(("elevation_deg", "off_m"), [(0, 0.3), (0, 0.45), (-8, 0.2), (0, -0.5), (-12, 0.55)])
def test_a_receiver_that_is_off_alike_at_two_places_harms_no_other_beam(elevation_deg, off_m):
    for azimuth_deg in (30, 0):
        result, tables = tuned_off(azimuth_deg, elevation_deg, off_m)
        elsewhere = tables | {"user": {"position": [-1.5, -2, 0.5]}}
        image, truth = risctl.compile_image(bench(**elsewhere)).image, bench(**elsewhere, calibration="")
        best = risctl.compile_image(truth).received_dbm["front"]
        assert not result.wiring_applied and risctl.evaluate(truth, image).received_dbm["front"] > best - 0.2


def readings_table(made, count, heading="pattern,power_dbm", cell=lambda dbm, _: f"{dbm:.2f}", gain_db=-6):
    codes = np.random.default_rng(0).integers(2, size=(count, *made.scene.surfaces[0].elements))
    images = (risctl.make_image(made, {"ris": {"reflect_phase": one}}) for one in codes)
    levels = risctl.predict(made, codes).power_dbm + gain_db + np.random.default_rng(1).normal(0, 0.1, count)
    rows = (f"{image.registers['ris'].hex()},{cell(levels[n], n)}" for n, image in enumerate(images))
    Path("log.csv").write_text("\n".join([heading, *rows]), encoding="utf-8")
    return "log.csv"


def one_bit(**changes):
    surface = {"elements": [8, 8], "board": write_map({"controls": "phase", "bits": 1}), "address": "mock"}
    return bench(surface=surface, band={"bandwidth": "1 MHz", "subcarriers": 1}, **changes)


def median_error_db(fitted, made, gain_db=-6):
    codes = np.random.default_rng(9).integers(2, size=(200, 8, 8))
    return np.median(np.abs(risctl.predict(fitted.bench, codes).s_db - risctl.predict(made, codes).s_db - gain_db))


@pytest.mark.parametrize("count", [130, 150, 170])
def test_what_is_saved_predicts_as_well_as_is_reported_when_powers_barely_show_each_cell(count):
    made = one_bit()
    fitted = risctl.fit(made, readings_table(made, count), save=False)
    assert median_error_db(fitted, made) < fitted.held_out_rms_db < 0.3


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Power (µW)", lambda dbm, _: f"{10 ** (dbm / 10 + 3):.5g}"),
        ("S21_mag_lin", lambda dbm, _: f"{10 ** (dbm / 20 - 1):.5g}"),
        ("Power (dBFS)", lambda dbm, n: f"{dbm:.2f}" if n else "nan"),
        ("power_dbm,y\n,dBm,mm", lambda dbm, _: f"{dbm:.2f},-1800"),
        ("hz,dbm", lambda dbm, n: f"{28e9 + 10 * n},{dbm:.2f}"),
        ("x (mm),y (mm),dbm", lambda dbm, n: f"{1200 + 0.01 * (n % 3)},-1800,{dbm:.2f}"),
    ],
)
def test_a_tables_units_and_jitter_are_understood(heading, cell):
    made = one_bit()
    assert (
        median_error_db(risctl.fit(made, readings_table(made, 30, f"pattern,{heading}", cell), save=False), made) < 0.1
    )


def test_a_limit_holds_for_the_level_that_the_calibration_predicts():
    users = [*SMALL["user"], {"name": "spared", "position": [-0.3, -2, 0.4], "limit": "-110 dBm"}]
    made = one_bit(user=users, instrument={"user": "spared"})
    fitted = risctl.fit(made, readings_table(made, 30, gain_db=15), save=False).bench
    compiled = risctl.compile_image(fitted)
    (level,) = risctl.predict(fitted, compiled.image.codes(fitted)["ris"]["reflect_phase"][None]).power_dbm
    assert level <= -110 and compiled.limits["spared"].level_dbm == pytest.approx(level, abs=0.01)


def test_the_level_at_a_new_place_does_not_count_the_cells_errors_twice():
    users = [*SMALL["user"], {"name": "other", "position": [-1, -2, 0.4]}]
    instruments = [{"address": "mock", "user": user["name"]} for user in users]
    made = one_bit(user=users, instrument=instruments, virtual={"phase_error": "50 deg", "snr": "60 dB"})
    risctl.measure(made, np.random.default_rng(0).integers(2, size=(120, 8, 8)))
    assert np.exp(risctl.fit(made).bench.calibration.values[Term("level")]) == pytest.approx(1, abs=0.03)


def test_apply_turns_two_tuned_surfaces_together_when_one_is_nearly_a_mirror():
    shared = {"normal": [0, -1, 0], "element": "aperture", "address": "mock"}
    tables = {
        "band": {"center": "5.8 GHz", "bandwidth": "20 MHz", "subcarriers": 2},
        "link": {"wavefront": "spherical"},
        "bs": {"position": [-0.5, -1.4, 0.1]},
        "surface": [
            shared | {"name": "a", "position": [0, 0, 0], "elements": [6, 6], "board": "star-coupled"},
            shared | {"name": "b", "position": [0.6, 0, 0], "elements": [4, 8], "board": "star-two-state"},
        ],
        "user": {"position": [1.1, -2, -0.3]},
        "instrument": {"address": "mock"},
        "virtual": {"seed": 1, "snr": "45 dB", "misplacement": "25 mm", "phase_error": "30 deg", "leakage": "-15 dB"},
    }
    tuned = [risctl.tune(bench(**tables), name) for name in "ab"][-1]
    assert risctl.apply(tuned.bench).s21_db["front"] > tuned.after_db - 0.3
