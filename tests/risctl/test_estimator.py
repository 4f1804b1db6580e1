"""What the one estimator learns over a band, what it reports of itself, and the awkward logs that it must survive."""

import json
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import risctl
from benchmarks import delay_lines, no_harm
from risctl.lab.virtual.room import VirtualBench
from tests.support import DATA, bench, document, run, run_json, write_map

FLAWS = {"seed": 1, "phase_error": "30 deg", "leakage": "-15 dB", "snr": "50 dB"}
ELSEWHERE = [-0.8, -2.2, 0.5]


def lab(bits=2, **changes):
    surface = {"elements": [6, 6], "board": write_map({"controls": "phase", "bits": bits}), "address": "mock"}
    return bench(
        document(link={"wavefront": "spherical"}, surface=surface, instrument={"address": "mock"}, virtual=FLAWS),
        **changes,
    )


def codes(count, seed=0, bits=2):
    return np.random.default_rng(seed).integers(2**bits, size=(count, 6, 6))


def scan(made, name, count, seed=0, **choices):
    risctl.measure(made, codes(count, seed), output=name, check_lag=False, **choices)
    return name


def field_log(name, *options, status=0):
    shutil.copytree(DATA / "field" / "logs", ".", dirs_exist_ok=True)
    return json.loads(run("fit", "lab.toml", name, *options, "--json", status=status).stdout or "{}")


def test_one_tune_of_a_wideband_star_board_mends_the_beams_to_other_places(tmp_path):
    before, after, level_error, readings, _ = np.transpose(delay_lines.tuning(tmp_path, 1, size=8))
    assert np.median(before) > 2 and after.max() < 0.5 and level_error.max() < 0.5 and readings[0] <= 4 * 64 + 12


def test_tune_names_a_lines_step_and_loss_and_the_dead_cells_and_no_echo():
    board = write_map(
        {"controls": "phase", "bits": 2}, {"controls": "delay", "bits": 6, "step": "6 ps"}, path="ttd.toml"
    )
    flaws = {
        "seed": 1,
        "delay_step_error": "10 %",
        "delay_loss": "3.15 dB",
        "delay_error": "8 ps",
        "dead": "5 %",
        "snr": "60 dB",
    }
    made = lab(
        surface={"elements": [8, 8], "subsurfaces": [2, 2], "board": board},
        virtual=flaws | {"phase_error": None, "leakage": None},
    )
    tuned = risctl.tune(made)
    assert (
        "step 6.6 ps, not 6; 0.05 dB a step" in tuned.notes[0] and "3 dead cells" in tuned.notes[0] and not tuned.echoes
    )
    truth = VirtualBench(made, dict).hardware["ris"].flaws.delay_s[0]
    assert tuned.delay_errors_s == pytest.approx(truth - truth.mean(), abs=0.3e-12)


@pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind in no_harm.KINDS for seed in (2, 3)])
def test_an_awkward_log_spoils_no_beam(tmp_path, kind, seed):
    kept, harm_db, *_ = no_harm.trial(tmp_path, kind, seed)
    assert harm_db < 1 and kept == {"glitches": True, "a receiver moved half-way": False}.get(kind, kept)


def test_the_printed_error_is_that_of_the_saved_file_and_the_error_bars_hold():
    made = lab(virtual={"walls": [{"point": [0, 0, -0.8], "normal": [0, 0, 1]}], "snr": "40 dB"})
    said, fresh = run_json("fit", "bench.toml", scan(made, "log.csv", 150)), scan(made, "fresh.csv", 100, seed=1)
    rows = risctl.predict_rows(risctl.load_bench("bench.toml"), fresh)
    assert (
        said["held_out_rms_db"] == pytest.approx(rows.rms_db, rel=0.4) and rows.rms_db < 1 < 3 < said["before_rms_db"]
    )
    assert 0.9 <= np.mean(np.abs(rows.s_db - rows.measured_db) < 2 * rows.uncertainty_db) <= 0.99
    logged_db = risctl.predict_rows(risctl.load_bench("bench.toml"), "log.csv").s_db
    assert all(np.isclose(level, logged_db, atol=1e-3).any() for level in said["predicted_db"])


def test_a_log_of_powers_counts_at_each_of_its_frequencies():
    made = lab(band={"bandwidth": "4 GHz"}, virtual={"leakage": "-8 dB"})
    scan(made, "log.csv", 100), scan(made, "fresh.csv", 30, seed=1)
    Path("log.csv").write_text(Path("log.csv").read_text().replace("phase_deg", "label"))
    assert risctl.predict_rows(risctl.fit(made, "log.csv").bench, "fresh.csv").rms_db < 0.8


def test_evidence_adds_up_in_any_order_and_counts_once():
    made = lab()
    logs = [scan(made, "here.csv", 60), scan(made.with_user_at("front", ELSEWHERE), "there.csv", 60, seed=1)]
    results = [risctl.fit(risctl.fit(made, a, save=False).bench, b, save=False).bench for a, b in (logs, logs[::-1])]
    beams = risctl.codebook(made, [-50, 0, 50])
    first, second = (risctl.predict(one.with_user_at("front", [0, -2, 0]), beams).s_db[1] for one in results)
    assert first == pytest.approx(second, abs=0.1)
    for log in logs:
        alone_db = risctl.predict_rows(risctl.fit(made, log, save=False).bench, log).rms_db
        assert all(risctl.predict_rows(one, log).rms_db < 1.2 * alone_db for one in results)
    again = risctl.fit(results[0], logs)
    assert not again.kept and "120 of these readings already" in again.notes[0]


def test_a_short_log_does_not_overwrite_a_better_calibration():
    made = lab()
    tuned, fresh = risctl.tune(made).bench, scan(made, "fresh.csv", 40, seed=2)
    noisy = scan(lab(virtual={"snr": "22 dB"}, calibration=""), "short.csv", 12, seed=3)
    assert (
        risctl.predict_rows(risctl.fit(tuned, noisy).bench, fresh).rms_db
        < 1.2 * risctl.predict_rows(tuned, fresh).rms_db
    )


def test_a_later_tune_wins_where_the_room_or_the_board_has_changed():
    risctl.tune(lab())
    for change in ({"offset": [0.4, 0, 0.3]}, {"seed": 5}):
        tuned = risctl.tune(made := lab(virtual=change))
        assert tuned.kept and any("disagree with the latest" in note for note in tuned.notes)
        fresh = scan(made, "fresh.csv", 20, seed=1, resume=False)
        afresh = risctl.tune(lab(virtual=change, calibration=""), save=False).bench
        assert risctl.predict_rows(tuned.bench, fresh).rms_db < 1.3 * risctl.predict_rows(afresh, fresh).rms_db


def test_a_few_new_readings_that_contradict_the_calibration_are_not_outvoted():
    known = risctl.tune(lab()).bench
    virtual, shown = VirtualBench(known, dict), risctl.compile_image(known).image.registers
    level_db = 20 * np.log10(abs(virtual.truth(np.array([28e9]), shown)[0]))
    Path("today.csv").write_text(f"pattern,s21_db\n{shown['ris'].hex()},{level_db - 10}\n")
    fitted = risctl.fit(known, "today.csv")
    assert not fitted.kept and re.search(r"(9\.\d|10\.\d) dB under", fitted.reason)


def write_log(made, patterns, **columns):
    """A log of these patterns with the true level of each, which a column of that name replaces."""
    virtual, layout = VirtualBench(made, dict), made.mounts["ris"].layout
    shown = [layout.pack(tuple(field.ravel() for field in pattern)) for pattern in patterns]
    levels_db = [20 * np.log10(abs(virtual.truth(np.array([28e9]), {"ris": one})[0]) + 1e-10) for one in shown]
    table = {"pattern": [one.hex() for one in shown], "s21_db": levels_db} | columns
    rows = [table, *zip(*table.values(), strict=True)]
    Path("log.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return "log.csv"


def test_a_log_with_random_phases_is_refused_with_the_hint_that_its_powers_fit():
    made, phases_deg = lab(), np.random.default_rng(0).uniform(-180, 180, 300)
    refused = risctl.fit(made, log := write_log(made, codes(300)[:, None], phase_deg=phases_deg))
    assert not refused.kept and "--power-only" in refused.reason
    assert risctl.fit(made, log, power_only=True).held_out_rms_db < 1


def test_a_receiver_that_is_read_once_at_each_place_gives_a_calibration_with_error_bars():
    made, rng = lab(), np.random.default_rng(0)
    shown, places = codes(6)[rng.integers(6, size=40)], rng.uniform([-1, -3], [1, -2], (40, 2))
    levels_db = [
        risctl.predict(made.with_user_at("front", [*place, 0.1]), pattern[None]).s_db[0] - 12 + rng.normal()
        for pattern, place in zip(shown, places.tolist(), strict=True)
    ]
    assert risctl.fit(made, write_log(made, shown[:, None], x_m=places[:, 0], y_m=places[:, 1], s21_db=levels_db)).kept
    assert risctl.predict(risctl.load_bench("bench.toml"), codes(1)).uncertainty_db > 0.5


def test_rows_of_a_dark_side_blame_no_movement():
    split = {"controls": "split", "bits": 1}
    made, rng = lab(surface={"board": write_map({"controls": "phase", "bits": 2}, split, path="m.toml")}), codes(300)
    layout, patterns = made.mounts["ris"].layout, []
    lit = risctl.compile_image(made).image.registers["ris"]
    for number, phases in enumerate(rng):
        _, *others, splits = layout.unpack(lit)
        patterns.append([phases, *others, splits if number < 200 else 1 - splits])
    fitted = risctl.fit(made, write_log(made, patterns))
    assert fitted.kept and fitted.held_out_rms_db < 1.5 and "moved" not in " ".join(fitted.notes)


def test_few_readings_leave_a_beam_a_guess_and_compile_says_so():
    made = lab(virtual={"phase_error": "70 deg", "leakage": "0 dB"})
    fitted = risctl.fit(made, scan(made, "log.csv", 100)).bench
    here, there = map(risctl.compile_image, (fitted, fitted.with_user_at("front", ELSEWHERE)))
    assert "guess" not in here._repr_html_() and "The beam to front is a guess" in there._repr_html_()
    assert there.uncertainty["front"] > 3 * here.uncertainty["front"]


def test_a_turntables_zero_is_found_and_whole_angles_are_held_back():
    made = lab(
        surface={"elements": [6, 12]},
        turntable={"address": "mock", "limits": [-90, 90]},
        virtual={"phase_error": "10 deg", "leakage": None},
    )
    book = risctl.codebook(made, [-20, 0, 20, 40])
    read = risctl.measure(made, book, angles_deg=list(range(-40, 41, 4)), check_lag=False)
    rows = (
        f"{book.entries[at % 4].board.registers.hex()},{90 + read.angles_deg[at // 4]},{level:.2f}"
        for at, level in enumerate(read.levels(read.values)[:, 2])
    )
    Path("log.csv").write_text("\n".join(["pattern,turntable_deg,magnitude_db", *rows]))
    fitted = risctl.fit(made, "log.csv")
    assert fitted.kept and fitted.places == 21 and fitted.new_place_rms_db < 3
    assert fitted.bench.model.turned(0, 90).angle_deg == pytest.approx(0, abs=1.5)


def test_each_chains_readings_count_for_that_chain():
    station = {"antennas": 8, "rf_chains": 2, "board": "bs-coarse", "address": "mock"}
    made = bench(
        bs=station, instrument={"address": "mock", "chain": 1}, virtual={"phase_error": "40 deg", "snr": "60 dB"}
    )
    risctl.tune(made, save=False)
    risctl.runs(made)[0].export("run.csv")
    other = bench(made.document, instrument={"chain": 0})
    for source in ((), "run.csv"):
        gain = risctl.fit(other, source, save=False).bench.hardware("bs").flaws.gain.reshape(2, 8)
        assert (gain[0] == 1).all() and np.angle(gain[1]).std() > 0.3


def test_a_run_counts_by_what_its_bench_means(caplog):
    made = lab()
    risctl.measure(made, codes(40), check_lag=False)
    respelt = bench(
        made.document, band={"center": "28000 MHz"}, surface={"port": {"timeout": "3 s"}}, user={"name": "rx"}
    )
    assert risctl.fit(respelt, save=False).kept and "left out" not in caplog.text
    with pytest.raises(risctl.InputError, match="no readings"):
        risctl.fit(bench(made.document, surface={"position": [0, 0, 0.01]}))


@pytest.mark.parametrize("cable_was_off", [False, True])
def test_a_resumed_tune_checks_its_old_readings(mock_lab, cable_was_off):
    mocks = mock_lab(lab())
    virtual, taken = VirtualBench(mocks.bench, lambda: mocks.registers), []

    def reader(frequencies):
        taken.append(values := virtual.trace(frequencies))
        if len(taken) == 60:
            signal.raise_signal(signal.SIGINT)
        return values * (1e-3 if cable_was_off and 20 < len(taken) <= 60 else 1)

    with pytest.raises(risctl.Interrupted):
        risctl.tune(mocks.bench, reader=reader)
    tuned = risctl.tune(mocks.bench, reader=reader)
    assert tuned.kept and tuned.held_out_rms_db < 0.5 and (len(taken) - 60 > 75) == cable_was_off


def test_glitches_are_named_and_left_out():
    said = field_log("glitches.csv")
    assert "line 4, line 9, line 39" in said["notes"][0] and said["held_out_rms_db"] < 0.3


def test_a_receiver_that_was_moved_half_way_is_refused():
    assert "halves" in field_log("moved-half-way.csv", status=1)["reason"] and not Path("lab.calibration.json").exists()


def test_a_source_power_beside_the_magnitudes_is_not_the_reading():
    assert field_log("source-power.csv")["held_out_rms_db"] < 0.3
    assert run_json("predict", "lab.toml", "source-power.csv", "--each-row")["s_db"][0] == pytest.approx(
        -54.24, abs=0.3
    )


def test_a_bare_phase_that_may_be_in_radians_is_refused():
    shutil.copytree(DATA / "field" / "logs", ".", dirs_exist_ok=True)
    assert "degrees or in radians" in run("fit", "lab.toml", "radians.csv", status=2).stderr


def test_an_instruments_not_a_number_is_named_and_left_out():
    said = field_log("not-a-number.csv")
    assert "line 8, 91" in said["notes"][0] and said["readings"] == 318 and said["before_rms_db"] < 10


def test_repeats_are_fitted_as_one_reading():
    field_log("repeats.csv")
    assert [len(record.ages) for record in risctl.load_bench("lab.toml").calibration.records] == [10]


def test_max_hold_and_a_column_that_was_passed_over_are_reported():
    shutil.copytree(DATA / "field" / "logs", ".", dirs_exist_ok=True)
    rows = [line.split(",")[:2] for line in Path("source-power.csv").read_text().splitlines()[1:121]]
    held = (
        f"{pattern},{max(float(level), float(rows[at - 1][1]))},{at % 3}" for at, (pattern, level) in enumerate(rows)
    )
    Path("held.csv").write_text("\n".join(["pattern,magnitude_db,elevation", *held]))
    notes = " ".join(risctl.fit(risctl.load_bench("lab.toml"), "held.csv").notes)
    assert "max-hold" in notes and "passed over: elevation" in notes


@pytest.mark.parametrize(
    "damage",
    [
        lambda t: next(one for one in t["terms"] if one["name"] == "phase").update(value=[1, 2, 3]),
        lambda t: t["records"][0]["measured"].update(data="AAAA"),
        lambda t: t.pop("seen"),
    ],
)
def test_a_damaged_calibration_is_refused_by_name(damage):
    shutil.copytree(DATA / "v4", ".", dirs_exist_ok=True)
    damage(tables := json.loads(Path("bench.calibration.json").read_text()))
    Path("bench.calibration.json").write_text(json.dumps(tables))
    assert "bench.calibration.json" in run("apply", "bench.toml", status=2).stderr
