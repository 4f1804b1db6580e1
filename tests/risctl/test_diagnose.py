"""`diagnose` on a surface whose waves and faults are written apart from the product's."""

from pathlib import Path

import numpy as np
import pytest

import risctl
from sim.diagnosis.changes import Comparison
from sim.diagnosis.evidence import threshold
from tests.risctl.faulty_surface import ASIDE, COL, FRONT, LINE, Surface, tables
from tests.support import ROOT, document, example, random_image, run, run_json, write_bench, write_map


def stuck(field, slots, bit, level):
    def miswire(codes):
        codes[field][slots] = codes[field][slots] & ~(1 << bit) | level << bit

    return miswire


def changed(**changes):
    """Each field becomes what its function makes of all codes."""
    return lambda codes: codes.update({field: change(codes) for field, change in changes.items()})


def both(first, second):
    return lambda codes: (first(codes), second(codes))


def sides_swapped(codes):
    codes.update({name: codes[name.replace("reflect", "transmit")] for name in codes if "reflect" in name})


def top_bit_first(codes):
    return np.array([int(f"{code:07b}"[::-1], 2) for code in codes["reflect_delay"]])


def cells_in_order(sources):
    return lambda codes: codes.update({name: own[sources] for name, own in codes.items() if len(own) == 32})


def diagnosed(mock_lab, surface, board="star-coarse", has_phase=True):
    lab = mock_lab(risctl.make_bench(tables(board)))
    return risctl.diagnose(lab.bench, reader=surface.reader(lab, has_phase=has_phase))


CROSSED = changed(reflect_delay=lambda codes: codes["reflect_delay"][[0, 3, 2, 1]])
CONJUGATE = changed(reflect_phase1=lambda codes: -codes["reflect_phase1"] % 4)
CASES = {
    "a bit of nearly a whole turn": (
        both(stuck("reflect_delay", 2, 3, 0), stuck("split", 9, 1, 0)),
        ["bit 1 of split is stuck on cell (1, 1)", "bit 3 of reflect_delay is stuck on line 2"],
    ),
    "a column, and a dead line": (
        both(stuck("reflect_phase2", COL == 5, 1, 1), changed(gain=lambda codes: LINE != 0)),
        [
            "bit 1 of reflect_phase2 is stuck on the cells of column 5",
            "nothing comes from the cells of line 0 on the reflect side",
        ],
    ),
    "sides, and bits": (
        both(sides_swapped, changed(reflect_delay=top_bit_first)),
        [
            "the reflect and the transmit fields have changed places",
            "bits 0, 1, 2, 4, 5 and 6 of reflect_delay are in reverse order",
        ],
    ),
    "phases, split and lines": (
        both(both(CONJUGATE, CROSSED), changed(split=lambda codes: 3 - codes["split"])),
        [
            "lines 1 and 3 of reflect_delay have changed places",
            "the codes of reflect_phase1 run the other way",
            "the codes of split run the other way",
        ],
    ),
    "serpentine": (
        cells_in_order(np.where(np.arange(32) // 8 % 2, np.arange(32) ^ 7, np.arange(32))),
        ["the cells are wired by rows, serpentine, and not as the map says"],
    ),
    "lines with their cells": (
        both(cells_in_order(np.arange(32) + 4 * (LINE == 1) - 4 * (LINE == 3)), CROSSED),
        ["lines 1 and 3, with their cells, have changed places"],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_fault_is_named_and_no_other(mock_lab, case):
    miswire, expected = CASES[case]
    told = diagnosed(mock_lab, surface := Surface(miswire, seed=len(case)))
    assert [fault.description for fault in told.faults] == expected and not told.healthy
    assert all(fault.array == "ris" and fault.remedy for fault in told.faults)
    assert told.readings == surface.sweeps <= 8 * 32 + 200


@pytest.mark.parametrize(("seed", "wall", "snr_db"), [(1, 1.0, 40), (2, 0, 70), (3, 0.5, 26)])
def test_a_healthy_board_passes_and_is_restored(mock_lab, seed, wall, snr_db):
    lab = mock_lab(risctl.make_bench(tables()))
    risctl.push(lab.bench, image := random_image(lab.bench))
    told = risctl.diagnose(lab.bench, reader=Surface(seed=seed, wall=wall, snr_db=snr_db).reader(lab))
    assert told.healthy and lab.registers == image.registers
    assert "the fields transmit_phase1, transmit_phase2, transmit_delay of ris" in told.unseen


@pytest.mark.parametrize("snr_db", [17, -10])
def test_noise_gives_a_doubt_and_no_fault(mock_lab, monkeypatch, snr_db):
    monkeypatch.setattr("risctl.lab.measuring.lag._LONG_WAIT_S", 0)
    told = diagnosed(mock_lab, Surface(snr_db=snr_db))
    assert not told.healthy and not told.faults and "hardly follow the patterns" in told.doubts[0]


def test_powers_find_a_stuck_cell_and_say_that_they_see_no_delay(mock_lab):
    told = diagnosed(mock_lab, Surface(stuck("reflect_phase2", 11, 0, 0)), has_phase=False)
    assert [(fault.kind, fault.cells, fault.bits) for fault in told.faults] == [("stuck", [(1, 3)], [0])]
    assert "reflect_delay" in told.unseen[1] and "Powers alone" in told.notes[0]


def beam_db(surface, bench):
    registers = risctl.compile_image(bench.with_user_at("rx", ASIDE)).image.registers["ris"]
    return 10 * np.log10(np.mean(np.abs(surface.field(registers, ASIDE)) ** 2))


def tuned(mock_lab, surface, board="star-coarse"):
    lab = mock_lab(risctl.make_bench(tables(board)))
    result = risctl.tune(lab.bench, reader=surface.reader(lab), save=False)
    assert result.kept
    return lab, result.bench


@pytest.fixture
def healthy(mock_lab):
    return tuned(mock_lab, Surface())


def test_the_printed_lines_let_a_faulty_board_work_on(mock_lab, healthy):
    surface = Surface(both(both(CONJUGATE, CROSSED), stuck("reflect_delay", 2, 5, 1)))
    lines = diagnosed(mock_lab, surface).map_lines["ris"]
    Path("mine.toml").write_text(
        (ROOT / "firmware_maps" / "star-coarse.toml").read_text("utf-8") + "\n".join(lines), "utf-8"
    )
    again = diagnosed(mock_lab, surface, board := str(Path("mine.toml").resolve()))
    assert again.healthy and len(again.known) == 3
    # All lines are then 128 ps longer than they need be, which loses 1.1 dB.
    assert beam_db(surface, tuned(mock_lab, surface, board)[1]) > beam_db(Surface(), healthy[1]) - 1.1 - 0.5


def test_the_quick_check_and_measure_notice_a_change(healthy, caplog):
    lab, bench = healthy
    turned = np.exp(0.3j * np.random.default_rng(1).normal(size=32))
    changes = {
        "": changed(),
        "dB under": changed(gain=lambda codes: codes["gain"] * 0.1**0.5),
        "does not follow": changed(gain=lambda codes: turned),
        "bit 3 of reflect_delay seems stuck on line 1": stuck("reflect_delay", 1, 3, 0),
    }
    for words, miswire in changes.items():
        read = (surface := Surface(miswire)).reader(lab)
        told = risctl.diagnose(bench, reader=lambda f, read=read: 1j * read(f), quick=True)  # through a bent cable
        assert told.readings == surface.sweeps <= 24 and [f.kind for f in told.faults] == ["changed"] * bool(words)
        assert all(words in fault.description for fault in told.faults)
    risctl.measure(bench, reader=Surface().reader(lab))
    assert "calibrated prediction" not in caplog.text
    risctl.measure(bench, reader=lambda f: 0.1**0.5 * Surface().reader(lab)(f))
    assert "dB under its calibrated prediction" in caplog.text
    with pytest.raises(risctl.InputError, match="no readings from where"):
        risctl.diagnose(bench.with_user_at("rx", 2 * FRONT), reader=Surface().reader(lab), quick=True)


def test_the_base_station_and_both_sides_are_probed(mock_lab):
    system = example("system")
    system["surface"] = system["surface"][:1]
    lab = mock_lab(risctl.make_bench(system))
    lab.plant("stuck", array="bs", field="delay", lines=[2], bits=[6])
    lab.plant("cell-order", array="bs", wiring={"mirror_rows": True})
    lab.plant("reversed", array="west", field="transmit_phase2")
    assert [(fault.array, fault.kind, fault.lines) for fault in risctl.diagnose(lab.bench).faults] == [
        ("west", "reversed", []),
        ("bs", "cell-order", []),
        ("bs", "stuck", [2]),
    ]


def test_the_command_draws_the_board_and_its_faults_can_be_planted_again():
    def bench_with(faults):
        return write_bench(base=tables(), instrument={"address": "mock"}, virtual={"snr": "40 dB", "faults": faults})

    faults = run_json("diagnose", bench_with([{"kind": "dead", "cells": [[1, 2]]}]), status=1)["faults"]
    assert [(fault["kind"], fault["cells"]) for fault in faults] == [("dead", [[1, 2]])]
    printed = run("diagnose", bench_with([{k: v for k, v in faults[0].items() if v is not None}]), status=1).stdout
    assert ". . | A . | . . | . ." in printed and '[[fault]]\nkind = "dead"\ncells = [[1, 2]]' in printed
    assert "no calibration" in run("diagnose", "bench.toml", "--quick", status=2).stderr


def test_tunes_by_power_alone_suspect_a_wiring_at_one_place_and_confirm_it_at_two(mock_lab):
    flaws = {"wiring": {"order": "columns"}, "leakage": "0 dB", "snr": "40 dB"}
    board = str(Path(write_map({"controls": "phase", "bits": 1})).resolve())
    surface, calibration, told = {"elements": [8, 8], "subsurfaces": None}, None, []
    for at in (FRONT, ASIDE):
        made = risctl.make_bench(document(tables(board, at), surface=surface, band={"subcarriers": 1}, virtual=flaws))
        lab = mock_lab(made.calibrated(calibration) if calibration else made)
        told.append(risctl.tune(lab.bench, power_only=True, save=False))
        calibration = told[-1].bench.calibration
    assert [(one.wiring, one.wiring_applied) for one in told] == [("by columns", False), ("by columns", True)]


def test_a_change_under_the_quick_checks_tolerance_still_names_the_bit_that_explains_it():
    rng = np.random.default_rng(0)
    predicted, change, other, noise = rng.normal(size=(4, 13, 8, 2)).view(complex)[..., 0]
    now = Comparison(predicted + 0.04 * change + 0.03 * noise, predicted, np.linspace(27e9, 29e9, 8), 2 * 0.03**2)
    right, wrong = now.gains(predicted + 0.04 * np.array([change, other]))
    assert not now.scatters and right > threshold(56) and wrong < 0
