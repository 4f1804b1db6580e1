"""Faults in a map, on the virtual bench and in mid-test; and the bits that the self-test names."""

from pathlib import Path

import numpy as np
import pytest
import tomlkit

import risctl
from risctl.maps.faults import with_faults
from risctl.maps.schema import Fault
from tests.risctl.faulty_surface import ASIDE, tables
from tests.support import QUICK, ROOT, document, random_codes

REWIRINGS = [
    Fault(kind="cell-order", wiring={"order": "columns", "serpentine": True}),
    Fault(kind="sides"),
    Fault(kind="lines", lines=[0, 1, 2], follow=[1, 2, 0], with_cells=True),
    Fault(kind="reversed", field="split", cells=[(0, 1)]),
    Fault(kind="bit-order", field="reflect_delay", bits=[0, 3, 6], follow=[3, 6, 0], lines=[1]),
]


def level_db(lab):
    return 10 * np.log10(np.mean(np.abs(risctl.measure(lab.bench).values) ** 2))


def with_map(*faults):
    text = (ROOT / "firmware_maps" / "star-coarse.toml").read_text("utf-8")
    Path("mine.toml").write_text(text + tomlkit.dumps({"fault": list(faults)}), "utf-8")
    return risctl.make_bench(tables(str(Path("mine.toml").resolve())))


@pytest.mark.parametrize("seed", range(5))
def test_crossed_wires_lose_no_code_and_keep_the_firmwares_map(seed):
    rng, written = np.random.default_rng(seed), risctl.make_bench(tables()).mounts["ris"].layout
    layout, codes = with_faults(written, [REWIRINGS[n] for n in rng.permutation(5)[:3]]), random_codes(written, rng)
    assert all(map(np.array_equal, layout.unpack(layout.pack(codes)), codes))
    assert layout.pack(codes) != written.pack(codes)
    assert layout.map_id == written.map_id and layout.digest != written.digest


@pytest.mark.parametrize("bit", [4, 5, 6])
def test_beams_go_round_a_delay_bit_that_is_stuck_high(bit):
    sound = risctl.make_bench(tables())
    faulty = with_map({"kind": "stuck", "field": "reflect_delay", "lines": [2], "bits": [bit], "levels": [1]})
    assert risctl.compile_image(faulty).sum_rate > 0.995 * risctl.compile_image(sound).sum_rate
    with_fault, without = (risctl.codebook(made, [-30], [0]).entries[0].gain_db for made in (faulty, sound))
    assert with_fault > without - 0.3


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"kind": "stuck", "field": "reflect_dely"}, "no field 'reflect_dely'"),
        ({"kind": "stuck", "field": "split", "bits": [2]}, "split has no bit 2"),
        ({"kind": "stuck", "field": "split", "bits": [1], "levels": [0, 1]}, "2 levels for 1 bits"),
        ({"kind": "dead", "lines": [4]}, "no line 4"),
        ({"kind": "dead", "cells": [[4, 0]]}, "outside the 4 × 8"),
        ({"kind": "lines", "lines": [1, 1]}, "two or more different lines"),
        ({"kind": "sides", "bits": [1]}, "`bits` does not apply"),
        ({"kind": "cell-order"}, "no `wiring`"),
        ({"kind": "changed"}, "describes no board"),
    ],
)
def test_a_fault_that_the_board_cannot_have_is_refused_with_its_place(fault, words):
    with pytest.raises(risctl.InputError, match=f"virtual.faults.*{words}"):
        risctl.make_bench(tables() | {"virtual": {"faults": [fault]}})
    with pytest.raises(risctl.InputError, match=f"mine.toml.*{words}"):
        with_map(fault)


def test_a_test_can_plant_a_fault_move_the_receiver_and_fail_the_instrument(mock_lab):
    lab = mock_lab(risctl.make_bench(document(tables(), instrument={"port": QUICK})))
    risctl.apply(lab.bench)
    sound_db = level_db(lab)
    lab.plant("dead", lines=[0, 3])
    assert level_db(lab) == pytest.approx(sound_db - 6.02, abs=0.2)
    lab.repair()
    assert level_db(lab) == sound_db
    lab.move("rx", ASIDE)
    assert level_db(lab) < sound_db - 10
    lab.fail_instrument()
    with pytest.raises(risctl.DriverError, match="instrument"):
        level_db(lab)
    lab.fail_instrument("rx", risctl.Faults())
    assert level_db(lab) < sound_db - 10


def test_the_virtual_wiring_takes_all_keys_of_a_layout(mock_lab):
    def level_with(**wiring):
        lab = mock_lab(risctl.make_bench(tables() | {"virtual": {"wiring": wiring}}))
        risctl.apply(lab.bench)
        return level_db(lab)

    sound_db, half = level_with(), [[row, col] for row in (0, 1) for col in range(8)]
    assert level_with(dead=half) == pytest.approx(sound_db - 6.02, abs=0.5)  # rounding parts the halves
    assert level_with(delay_sequence=[[0, 3], [0, 2], [0, 1], [0, 0]]) < sound_db - 1


def test_the_selftest_names_the_register_and_the_bit(mock_lab):
    lab = mock_lab(risctl.make_bench(tables()), faults=risctl.Faults(stuck_bit=8 * 2 + 3, stuck_level=0))
    failed = {check.detail for check in risctl.selftest(lab.bench)["ris"] if "activates" in check.name} - {""}
    assert failed == {"bit 3 of register 0x2 (bit 1 of reflect_phase1[1, 1]) reads 0"}
