"""A calibration belongs to the description that it was fitted on, and no run's result is lost."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import risctl
from risctl.lab.virtual.room import VirtualBench
from tests.support import BEHIND, DATA, bench, document, random_image, run, write_bench, write_map

PHASE = {"controls": "phase", "bits": 2}
HORN = {"gain": "12 dBi", "toward": [0, 0, 0]}
TRUE = document(
    band={"bandwidth": "1 GHz", "subcarriers": 2},
    link={"wavefront": None},
    bs={"position": [-0.1, -0.25, 0.05], **HORN},
    surface={"elements": [5, 6], "element": None, "board": "map.toml", "address": "mock"},
    user=HORN,
    instrument={"address": "mock"},
    virtual={"seed": 1, "phase_error": "30 deg", "snr": "45 dB"},
)
SIX_DEGREES_OFF = [math.sin(math.radians(6)), -math.cos(math.radians(6)), 0]


@pytest.fixture(autouse=True)
def _map(_own_folders):
    write_map(PHASE)


def true_s21(registers, frequencies_hz):
    return VirtualBench(risctl.make_bench(TRUE), dict).truth(frequencies_hz, registers)


def tuned_as(mock_lab, power_only=False, **mistakes):
    """Tunes a bench file with mistakes in it, on readings of the true bench."""
    lab = mock_lab(bench(TRUE, **mistakes))
    truth = VirtualBench(risctl.make_bench(TRUE), dict)

    def reader(frequencies_hz):
        s21 = truth.truth(frequencies_hz, lab.registers)
        return float(np.mean(abs(s21) ** 2)) * 0.1 if power_only else s21

    assert risctl.tune(lab.bench, reader=reader, output="bench.calibration.json", power_only=power_only).kept


@pytest.mark.parametrize(
    ("mistake", "key", "power_only"),
    [
        ({"surface": {"normal": SIX_DEGREES_OFF}}, "surface[ris].normal", False),
        ({"link": {"wavefront": "planar"}}, "link.wavefront", False),
        ({"bs": {"position": [-0.14, -0.3, 0.05]}}, "bs.position", False),
        ({"user": {"gain": "6 dBi"}}, "user[front].gain", True),
    ],
)
def test_a_corrected_key_is_refused_until_the_stored_readings_are_fitted_again(mock_lab, mistake, key, power_only):
    tuned_as(mock_lab, power_only, **mistake)
    made = bench(TRUE)
    before = risctl.read(made).registers
    said = run("apply", "bench.toml", status=2).stderr
    assert key in said and "risctl fit" in said and risctl.read(made).registers == before
    assert risctl.fit(made).kept
    applied = risctl.apply(risctl.load_bench("bench.toml"))
    got = true_s21(applied.image.registers, made.scene.band.frequencies_hz)
    assert applied.s21_db["front"] == pytest.approx(10 * np.log10(np.mean(abs(got) ** 2)), abs=0.3)


def test_only_what_the_fit_rests_on_counts_as_a_change():
    risctl.tune(bench(TRUE))
    respelt = {"band": {"center": 28e9}, "surface": {"normal": [0, -3, 0], "element": "aperture"}}
    elsewhere = {"user": [TRUE["user"][0] | {"position": [1, -1, 0]}, BEHIND], "instrument": {"user": "front"}}
    for same in (respelt, elsewhere, {"link": {"power": "0 dBm", "noise": "-80 dBm"}}):
        assert not bench(TRUE, **same).calibration.changed
    for field, keys in ((PHASE | {"loss_db": 1}, {}), (PHASE, {"loss_db": 2}), (PHASE | {"step": "80 deg"}, {})):
        write_map(field, **keys)
        assert bench(TRUE).calibration.changed == ["surface[ris].board"]


def test_an_image_can_be_pushed_while_the_calibration_is_out_of_date():
    image = risctl.compile_image(risctl.tune(bench(TRUE)).bench).image
    moved = bench(TRUE, surface={"normal": SIX_DEGREES_OFF})
    risctl.push(moved, image)
    assert moved.calibration.changed and risctl.verify(moved, image).ok


def test_a_tune_after_a_change_keeps_no_reading_of_the_bench_as_it_was():
    risctl.tune(bench(TRUE))
    moved = document(TRUE, bs={"position": [0.3, -0.4, 0]})
    afresh, tuning = risctl.tune(bench(moved, calibration=""), save=False), risctl.tune(bench(moved))
    truth, frequencies_hz = VirtualBench(tuning.bench, dict), tuning.bench.scene.band.frequencies_hz
    patterns = [random_image(tuning.bench, seed).registers for seed in range(50)]
    true = np.array([truth.truth(frequencies_hz, pattern) for pattern in patterns])
    predicted = (risctl.predict(one.bench, [p["ris"] for p in patterns]).values for one in (tuning, afresh))
    error, error_afresh = (np.linalg.norm(abs(values) - abs(true)) for values in predicted)
    assert tuning.kept and error < 1.2 * error_afresh
    assert len(risctl.load_bench("bench.toml").calibration.records) == 1


def test_an_old_calibration_keeps_the_old_defaults_through_a_tune_until_the_bench_states_others():
    shutil.copytree(DATA / "v4", "v4")
    assert risctl.tune(risctl.load_bench("v4/bench.toml"), seed=1).kept
    again = risctl.load_bench("v4/bench.toml")
    assert again.scene.surfaces[0].element == "isotropic" and not again.calibration.changed
    assert json.loads(again.calibration_path.read_text())["format"] == "risctl-calibration/5"
    stated = document(again.to_dict(), surface={"element": "aperture"})
    with pytest.raises(risctl.InputError, match=r"surface\[ris\].element"):
        risctl.compile_image(risctl.make_bench(stated))


def test_a_calibration_is_refused_for_a_board_with_another_serial(mock_lab):
    first = mock_lab(bench(TRUE, surface={"serial": "A1"}), "socket")
    served = {"surface": {"address": first.bench.mounts["ris"].address}}
    risctl.tune(bench(TRUE, **served, instrument={"address": first.bench.instrument.address}))
    second = mock_lab(bench(TRUE, surface={"serial": "B2"}, calibration=""), "socket")
    address, before = second.bench.mounts["ris"].address, second.registers
    write_bench(base=TRUE, surface={"address": address})
    assert "A1" in run("apply", "bench.toml", status=3).stderr and second.registers == before
    with pytest.raises(risctl.InputError, match="measured on the board 'A1'"):
        bench(TRUE, surface={"address": address, "serial": "B2"})


def test_a_fit_leaves_out_the_logged_runs_of_a_board_that_was_replaced(mock_lab, monkeypatch):
    monkeypatch.setattr("risctl.lab.boards.opening.served_marker", lambda _: Path("so they pass for real"))
    book = risctl.codebook(bench(TRUE), np.arange(-60, 60, 5))
    for serial in ("A1", "B2"):
        lab = mock_lab(bench(TRUE, surface={"serial": serial}), "socket").bench
        made = bench(
            TRUE, surface={"address": lab.mounts["ris"].address}, instrument={"address": lab.instrument.address}
        )
        risctl.measure(made, book)
    assert risctl.fit(made).readings == len(book.entries)
    assert risctl.load_bench("bench.toml").calibration.arrays["ris"].serials == {"ris": "B2"}


def test_two_tunes_lose_no_result(monkeypatch):
    monkeypatch.setattr("drivers.locks.LOCK_WAIT_S", 0.01)
    first, second = bench(TRUE), risctl.load_bench("bench.toml").with_user_at("front", [0.5, -1, 0.4])
    refusals = []

    def meanwhile(done, total):
        if not refusals:
            refusals.append(run("tune", "bench.toml", status=2).stderr)

    assert risctl.tune(first, progress=meanwhile).kept and "another tune or fit" in refusals[0]
    assert risctl.tune(second).kept
    assert len({record.position_m for record in risctl.load_bench("bench.toml").calibration.records}) == 2


def test_a_named_calibration_must_exist_unless_the_command_makes_it():
    run("compile", write_bench(base=TRUE), "-o", "image.json")
    write_bench(base=TRUE, calibration="mine.json")
    for command in (["apply"], ["push", "image.json"], ["measure"], ["evaluate", "image.json"]):
        assert "mine.json does not exist" in run(command[0], "bench.toml", *command[1:], status=2).stderr
    run("tune", "bench.toml")
    assert Path("mine.json").exists()
    run("apply", "bench.toml")
