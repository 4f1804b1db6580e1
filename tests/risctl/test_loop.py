"""Measuring and tuning on the virtual bench."""

import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import skrf

import risctl
from risctl.lab.virtual.room import VirtualBench
from risctl.planning.path import in_focus
from tests.risctl.test_commands import rows_of
from tests.support import (
    BEHIND,
    OPEN_SOURCE_RIS,
    RISCTL,
    SMALL,
    TWO_BOARDS,
    bench,
    document,
    posix_only,
    random_image,
    run,
    run_json,
    write_bench,
)

FLAWS = {"seed": 3, "phase_error": "60 deg", "dead": "5 %", "snr": "35 dB"}
BASE = document(
    link={"wavefront": "spherical"},
    surface={"elements": [8, 8], "board": "star-coarse", "address": "mock"},
    instrument={"address": "mock"},
)
FEW_CELLS = document(BASE, surface={"elements": [4, 6]})


def shortfall_db(made, registers):
    """From the codes that full knowledge of the hidden flaws would choose."""
    virtual, frequencies = VirtualBench(made, dict), made.scene.band.frequencies_hz
    link = virtual.path
    known = {
        i: virtual.hardware[name] if i else virtual.hardware[name].chain(link.chain) for i, name in link.boards.items()
    }
    best, reached = (
        np.mean(abs(virtual.truth(frequencies, r)) ** 2) for r in (link.images(in_focus(link.scene, known)), registers)
    )
    return 10 * np.log10(best / reached)


@pytest.mark.parametrize("kind", ["pna", "zva", "power"])
def test_a_flawless_bench_measures_what_is_predicted(mock_lab, kind):
    lab = mock_lab(bench(**TWO_BOARDS, instrument={"kind": kind, "parameter": "S43"}), "visa")
    rate = risctl.apply(lab.bench).sum_rate
    result = risctl.measure(lab.bench, output="now.csv")
    assert result.values == pytest.approx(result.predicted, rel=1e-7, abs=0) and Path("now.png").exists()
    if kind != "power":
        assert np.log2(1 + abs(result.values) ** 2 * 0.1 / 4 / 1e-13).sum() == pytest.approx(rate, rel=1e-4)
        swept, network = risctl.measure(lab.bench, points=11, output="now.s1p"), skrf.Network()
        network.read_touchstone("now.s1p")
        assert network.s[:, 0, 0] == pytest.approx(swept.values[0]) and network.f == pytest.approx(swept.frequencies_hz)


def test_a_codebook_scan_finds_the_user_and_restores_the_board():
    made = bench(BASE, surface={"elements": [8, 16]})
    before = risctl.apply(made).image
    run(
        "codebook",
        "bench.toml",
        "--azimuth",
        "-60:60:15",
        "--elevation",
        "3",
        "--distance",
        "2.2m",
        "-o",
        "book.json",
        "--dwell",
        "1ms",
    )
    result = run_json("measure", "bench.toml", "--codebook", "book.json", "-o", "scan.csv")
    assert result["directions_deg"][np.argmax(result["measured"])] == [30, 3]  # the user is at 33.7°
    assert len(rows_of("scan.csv")) == 9 * 4 and risctl.verify(made, before).ok


def test_playing_shows_each_entry_in_turn(mock_lab):
    lab = mock_lab(bench(BASE))
    book, seen = risctl.codebook(lab.bench, [-20, 20], side="transmit"), []
    risctl.play(lab.bench, book, 0, repeat=2, progress=lambda *_: seen.append(lab.registers["ris"]))
    assert seen == [entry.board.registers for entry in book.entries] * 2 and not any(lab.registers["ris"])


def test_an_interrupted_scan_keeps_its_readings_and_goes_on(mock_lab):
    lab = mock_lab(bench(BASE))
    book, readings = risctl.codebook(lab.bench, [0, 10, 20, 30]), []

    def reader():
        readings.append(lab.registers["ris"])
        if len(readings) == 2:
            signal.raise_signal(signal.SIGINT)
        return float(len(readings))

    with pytest.raises(risctl.Interrupted):
        risctl.measure(lab.bench, book, reader=reader, output="scan.csv", check_lag=False)
    assert not any(lab.registers["ris"])
    assert risctl.measure(
        lab.bench, book, reader=reader, output="scan.csv", check_lag=False
    ).values.ravel().tolist() == [1, 2, 3, 4]
    assert readings == [entry.board.registers for entry in book.entries]


@pytest.mark.parametrize("power_only", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"surface": {"board": "star-1bit"}, "user": [BEHIND]},
        {"surface": {"subsurfaces": [2, 2], "feed": "combined"}, "virtual": {"gain_error": "1 dB"}},
        {"virtual": {"leakage": "-10 dB"}},
        {
            "surface": {"board": None, "address": None},
            "bs": {"antennas": 32, "rf_chains": 2, "board": "bs-coarse"},
            "instrument": {"chain": 1},
        },
    ],
    ids=["reflect", "one bit, transmit", "combined", "leakage", "base station"],
)
def test_tuning_comes_near_full_knowledge(mock_lab, changes, power_only):
    lab = mock_lab(bench(document(BASE, surface={"elements": [4, 8]}, virtual=FLAWS), **changes))
    result, count = risctl.tune(lab.bench, power_only=power_only), 32
    assert result.kept and result.after_db > result.before_db + 2
    assert result.readings <= (
        8 * count if power_only else (4 if "subsurfaces" in changes.get("surface", {}) else 2) * count + 16
    )
    assert shortfall_db(lab.bench, lab.registers) < (1 if power_only else 0.5)


def test_a_calibration_is_saved_and_then_used():
    made = bench(document(**OPEN_SOURCE_RIS), instrument={"address": "mock"}, virtual=FLAWS | {"leakage": "-12 dB"})
    assert shortfall_db(made, risctl.apply(made).image.registers) > 3
    dead = run_json("tune", "bench.toml")["dead"]
    assert dead == np.argwhere(VirtualBench(made, dict).hardware["ris"].flaws.gain[0].reshape(16, 16) == 0).tolist()
    assert "using the calibration" in run("apply", "bench.toml").stderr
    assert "calibration" not in run("runs", "bench.toml").stderr
    assert shortfall_db(made, risctl.read(made).registers) < 0.2
    write_bench("plain.toml", made.document, calibration="")
    assert not risctl.load_bench("plain.toml").calibration.arrays
    write_bench("bench.toml", made.document, band={"center": "5.6 GHz"})
    assert "was measured at" in run("apply", "bench.toml", status=2).stderr


def test_what_is_learnt_on_a_mock_never_reaches_a_real_board(mock_lab):
    made = bench(FEW_CELLS, virtual=FLAWS)
    assert risctl.tune(mock_lab(made).bench).kept and not made.calibration_path.exists()
    risctl.tune(made)
    with pytest.raises(risctl.InputError, match="measured on a mock"):
        bench(FEW_CELLS, surface={"address": "COM3"})


def test_delay_errors_are_fitted_through_unknown_cables(mock_lab):
    made = bench(
        BASE,
        band={"subcarriers": 6, "bandwidth": "6 GHz"},
        surface={"subsurfaces": [2, 2], "board": "star-fine"},
        virtual=FLAWS | {"delay_error": "20 ps"},
    )
    lab = mock_lab(made)
    virtual = VirtualBench(made, lambda: lab.registers)
    result = risctl.tune(lab.bench, reader=lambda f: virtual.trace(f) * 30 * np.exp(-2j * np.pi * f * 17.3e-9))
    truth = virtual.hardware["ris"].flaws.delay_s[0]
    assert result.delay_errors_s == pytest.approx(truth - truth.mean(), abs=1e-12)
    assert shortfall_db(made, lab.registers) < 0.1


def test_power_alone_needs_no_geometry(mock_lab):
    real = bench(BASE, virtual=FLAWS, band={"bandwidth": "20 MHz"})
    lab = mock_lab(bench(real.document, user={"position": [-3, -1, 2]}))
    risctl.tune(lab.bench, reader=VirtualBench(real, lambda: lab.registers).power_w, output="bench.calibration.json")
    assert shortfall_db(real, lab.registers) < 1
    assert shortfall_db(real, risctl.compile_image(risctl.load_bench("bench.toml")).image.registers) < 1


def test_tuning_one_side_keeps_the_others_calibration():
    users = [*SMALL["user"], BEHIND]
    benches = (
        risctl.tune(bench(FEW_CELLS, user=users, virtual=FLAWS, instrument={"user": u["name"]})).bench for u in users
    )
    first, second = benches
    front, both = (one.hardware("ris").flaws.gain for one in (first, second))
    assert (front[1] == 1).all() and (both[1] != 1).all()
    beam = {
        name: codes[None]
        for name, codes in risctl.compile_image(first.listening_at("front")).image.codes(first)["ris"].items()
    }
    then, now = (risctl.predict(one, beam, user="front").values for one in (first, second))
    assert now == pytest.approx(then, rel=0.03, abs=0)
    assert {place.user for place in second.calibration.values.places} == {"front", "behind"}


@pytest.mark.parametrize("trouble", ["worse", "signal", "exception", "instrument", "dBm", "deaf"])
def test_a_run_that_goes_wrong_changes_nothing(mock_lab, trouble):
    lab = mock_lab(bench(FEW_CELLS, virtual=FLAWS))
    virtual, image, count = VirtualBench(lab.bench, lambda: lab.registers), random_image(lab.bench), iter(range(10**6))
    risctl.push(lab.bench, image)

    def reader(frequencies):
        taken = next(count)
        if taken == 20 and trouble == "signal":
            signal.raise_signal(signal.SIGINT)
        if taken == 20 and trouble in ("exception", "instrument"):
            raise {"exception": ZeroDivisionError, "instrument": risctl.DriverError}[trouble]("broken")
        return {"dBm": -40.0, "deaf": frequencies * 0 + 1j}.get(
            trouble, virtual.trace(frequencies) * (0.1 if taken > 40 else 1)
        )

    if trouble == "worse":
        assert not risctl.tune(lab.bench, reader=reader).kept
    else:
        with pytest.raises(
            {"signal": risctl.Interrupted, "exception": ZeroDivisionError, "dBm": risctl.InputError}.get(
                trouble, risctl.PushFailed
            )
        ):
            risctl.tune(lab.bench, reader=reader)
    assert lab.registers == image.registers and not lab.bench.calibration_path.exists()


@pytest.mark.parametrize("power_only", [False, True])
def test_a_fit_to_noise_is_not_kept(mock_lab, power_only):
    result = risctl.tune(bench(FEW_CELLS, virtual=FLAWS | {"snr": "-5 dB"}), power_only=power_only)
    assert not result.kept and "too noisy" in result.reason and not list(Path().glob("*.calibration.json"))


def test_tuning_again_is_not_called_worse_and_spares_other_files():
    write_bench(base=FEW_CELLS, virtual=FLAWS)
    for _ in range(2):
        run("tune", "bench.toml")
    saved = Path("bench.calibration.json").read_bytes()
    run("design", "bench.toml", "-o", "settings.json")
    run("design", "bench.toml", "-o", "bench.calibration.json", status=2)
    run("tune", "bench.toml", "-o", "settings.json", status=2)
    run("tune", write_bench(base=FEW_CELLS, calibration=""), status=2)
    assert Path("bench.calibration.json").read_bytes() == saved


def test_a_reset_of_another_board_stops_a_scan_and_is_undone(mock_lab):
    lab = mock_lab(bench(**TWO_BOARDS))
    image = risctl.apply(lab.bench).image
    with pytest.raises(risctl.PushFailed, match="bs: it has lost"):
        risctl.measure(
            lab.bench,
            risctl.codebook(lab.bench, [0, 10]),
            reader=lambda: len(lab._wires["bs"].device.reset()),
            output="scan.csv",
            check_lag=False,
        )
    assert lab.registers == image.registers and risctl.runs(lab.bench)[-1].readings == 0


@posix_only
@pytest.mark.parametrize("name", ["SIGKILL", "SIGHUP"])
def test_the_state_before_a_killed_run_is_not_lost(name):
    made = bench(BASE)
    image = risctl.apply(made).image
    command = ["codebook", "bench.toml", "--azimuth", "0,10,20,30", "--dwell"]
    default = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)}
    with subprocess.Popen([*RISCTL, *command, "1s"], stderr=subprocess.PIPE, text=True, **default) as process:
        next(line for line in process.stderr if line.startswith("Playing"))
        process.send_signal(getattr(signal, name))
        process.stderr.read()
    assert risctl.verify(made, image).ok == (name == "SIGHUP")
    assert ("risctl push" in run(*command, "0").stderr) == (name == "SIGKILL")
    assert risctl.verify(made, image).ok


def test_the_virtual_bench_has_the_stated_noise_leakage_and_misplacement():
    def virtual(**flaws):
        made = bench(BASE, virtual=flaws)
        registers = risctl.compile_image(made).image.registers
        return VirtualBench(made, lambda: registers)

    frequencies = bench(BASE).scene.band.frequencies_hz
    clean, noisy = virtual().truth(frequencies), virtual(snr="20 dB")
    power = np.mean(abs(clean) ** 2)
    assert np.mean([abs(noisy.trace(frequencies) - clean) ** 2 for _ in range(300)]) / power == pytest.approx(
        0.01, rel=0.1
    )
    assert np.mean(abs(virtual(leakage="-10 dB").truth(frequencies) - clean) ** 2) / power == pytest.approx(
        0.1, rel=0.05
    )
    assert np.mean(abs(virtual(misplacement="0.5 m").truth(frequencies)) ** 2) < 0.95 * power
