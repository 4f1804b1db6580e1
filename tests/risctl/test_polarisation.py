"""Boards with two polarisations, and codes that must never be written."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import risctl
from drivers.mock.native import NativeDevice
from tests.support import bench, run, write_map

V, H = ({"controls": "phase", "bits": 2, "polarisation": name} for name in "vh")


@pytest.mark.parametrize("polarisation", "vh")
def test_both_polarisations_get_the_beam_that_one_alone_would(polarisation):
    alone = risctl.compile_image(bench(surface={"board": write_map({"controls": "phase", "bits": 2})}))
    board = write_map(V, H | {"values": [90, 180, 270, 0]})
    made = bench(link={"polarisation": polarisation}, surface={"board": board, "address": "mock"})
    both = risctl.apply(made)
    codes = risctl.read(made).codes(made)["ris"]
    assert both.sum_rate == pytest.approx(alone.sum_rate) and np.ptp(codes["reflect_phase_v"]) > 0
    assert (codes["reflect_phase_v"] == (codes["reflect_phase_h"] + 1) % 4).all()

    other = "reflect_phase_" + "vh".replace(polarisation, "")
    own = risctl.make_image(made, {"ris": codes | {other: 0 * codes[other]}})
    assert not own.codes(made)["ris"][other].any() and risctl.evaluate(made, own).sum_rate == pytest.approx(
        both.sum_rate
    )


def test_phases_in_series_get_a_note_and_a_missing_twin_an_error():
    plain = {"controls": "phase", "bits": 2}
    assert (
        "a and b act in series" in run("maps", "check", write_map(plain | {"name": "a"}, plain | {"name": "b"})).stderr
    )
    assert "series" not in run("maps", "check", write_map(V, H)).stderr
    with pytest.raises(risctl.InputError, match="no twin"):
        bench(surface={"board": write_map(H)})


def test_a_forbidden_code_is_never_compiled_or_pushed():
    field = {"controls": "phase", "bits": 8}
    made = bench(surface={"board": write_map(field | {"never": [[0, 99], 255], "power_on": 128}), "address": "mock"})
    image = risctl.apply(made).image
    assert min(image.registers["ris"]) >= 100 and 255 not in image.registers["ris"]
    assert set(made.mounts["ris"].layout.power_on) == {128}
    with pytest.raises(risctl.InputError, match="no code"):
        risctl.push(made, risctl.Image.of(made, {"ris": bytes(24)}))


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_firmware_boots_into_the_safe_state_and_the_selftest_stays_within_the_codes(mock_lab, monkeypatch):
    fields = {"controls": "constant", "bits": 8, "values": [0xA5]}, {"controls": "phase", "bits": 8, "never": [[0, 99]]}
    made, safe = bench(surface={"board": write_map(*fields), "address": "mock"}), bytes([0xA5, *[100] * 24])
    run("maps", "export", "ris", "--bench", "bench.toml", "-o", "board/board.ino")
    Path("board/main.c").write_text(
        """#include <stdio.h>
        #include "risctl_core.h"
        #include "risctl_map.h"
        static int latch(const uint8_t *data, uint32_t size) { while (size--) printf("%02x", *data++); return 0; }
        int main(void) {
            static uint8_t banks[2 * RISCTL_MAP_BYTES];
            static risctl_core core;
            const risctl_board board = {RISCTL_MAP_ID, "1", RISCTL_MAP_BYTES, banks, 0, latch};
            risctl_init_from(&core, &board, risctl_power_on);
        }"""
    )
    subprocess.run(["gcc", "-Wall", "-Werror", "-o", "boot", "board/main.c", "board/risctl_core.c"], check=True)
    assert subprocess.check_output([Path("boot").resolve()], text=True) == safe.hex()

    lab, held, answer = mock_lab(made), [], NativeDevice.answer
    monkeypatch.setattr(NativeDevice, "answer", lambda one, line: held.append(bytes(one.shadow)) or answer(one, line))
    assert all(check.passed for check in risctl.selftest(lab.bench)["ris"]) and lab.registers["ris"] == safe
    assert len(set(held)) > 2 and all(data[0] == 0xA5 and min(data) >= 100 for data in held)
