"""What `push` refuses, every command that writes given patterns refuses too, before any board is written."""

from pathlib import Path

import numpy as np
import pytest

import risctl
from tests.support import BEHIND, SMALL, bench, document, run, run_json

FRONT = SMALL["user"][0]
SURFACE = SMALL["surface"][0] | {"elements": [8, 8], "board": "star-1bit", "address": "mock"}
LAB = document(surface=[SURFACE], instrument={"address": "mock", "user": "front"})
COMMANDS = [
    "push bench.toml image.json",
    "play bench.toml book.json --dwell 0",
    "play bench.toml turns.json --dwell 0",
    "codebook bench.toml --load book.json --dwell 0",
    "measure bench.toml --codebook book.json",
]


def prepared():
    """Beams for a bench without limits, and the level that they put just beside its user."""
    made = bench(LAB)
    run("compile", "bench.toml", "-o", "image.json", "--time-switching", "turns.json")
    run("codebook", "bench.toml", "--azimuth", "-40,33.7", "--elevation", "2.6", "-o", "book.json")
    return risctl.compile_image(made).received_dbm["front"]


@pytest.mark.parametrize("line", COMMANDS)
def test_beams_for_another_frequency_are_written_only_on_request(line):
    prepared()
    bench(LAB, band={"center": "26 GHz"})
    refused = run(*line.split(), "--trace", status=2).stderr
    assert "made for the frequency 28 GHz" in refused and "MEM:" not in refused
    assert "warning" not in run(*line.split(), "--ignore-frequency").stderr


@pytest.mark.parametrize(("line", "other_surface"), [*((line, False) for line in COMMANDS[1:]), (COMMANDS[1], True)])
def test_a_pattern_that_breaks_a_limit_is_written_only_on_request(line, other_surface):
    neighbour = {"name": "neighbour", "position": [1.25, -1.8, 0.1], "limit": f"{prepared() - 6:.1f} dBm"}
    surfaces = [SURFACE, *[SURFACE | {"name": "far", "position": [9, 3, 0]}] * other_surface]
    bench(LAB, user=[FRONT, neighbour], surface=surfaces)
    refused = run(*line.split(), "--trace", status=1).stderr
    assert "neighbour" in refused and "MEM:" not in refused and ("turns" in line or "pattern 1 of" in refused)
    run(*line.split(), "--ignore-limits")


def test_rows_of_a_dark_side_are_no_error_of_the_prediction():
    made = bench(LAB, user=[BEHIND], instrument={"user": "behind"})
    lit = risctl.compile_image(made).image.registers["ris"]
    dark = risctl.compile_image(bench(LAB)).image.registers["ris"]
    level_db = risctl.predict(made, [lit]).s_db[0]
    Path("log.csv").write_text(
        f"pattern,user,magnitude_db\n{lit.hex()},behind,{level_db + 1}\n{dark.hex()},behind,-150\n"
    )
    bench(LAB, user=[BEHIND], instrument={"user": "behind"})
    assert run_json("predict", "bench.toml", "log.csv", "--each-row")["rms_db"] == pytest.approx(1, abs=0.2)
    assert "1 dark rows" in run("predict", "bench.toml", "log.csv", "--each-row").stdout


def test_no_rate_rests_on_more_power_than_the_bench_has():
    compiled = risctl.compile_image(bench(LAB))
    weaker = bench(LAB, link={"power": "10 dBm"})
    received_dbm = risctl.evaluate(weaker, compiled.image).received_dbm["front"]
    assert received_dbm == pytest.approx(compiled.received_dbm["front"] - 10)
    with pytest.raises(risctl.InputError, match=r"radiate 0\.1 W"):
        risctl.evaluate(weaker, risctl.design(bench(LAB)).settings)


def test_a_bench_that_says_nothing_of_wavefront_or_cells_gets_the_plate_equation():
    """In focus, S21 is the sum over the cells of A·√(cos θt·cos θr) / (4π·dt·dr)."""
    source, receiver = np.array([0, -1.5, 0]), np.array([0.9, -1.2, 0])
    surface = {"elements": [64, 64], "element": None}
    changes = {"band": {"bandwidth": 0, "subcarriers": 1}, "link": {"wavefront": None}, "surface": surface}
    made = bench(**changes, bs={"position": source.tolist()}, user={"position": receiver.tolist()})
    pitch_m = 299792458 / 28e9 / 2
    along = (np.arange(64) - 31.5) * pitch_m
    cells = np.stack(np.broadcast_arrays(along[:, None], 0, along), axis=-1)
    near, far = (np.linalg.norm(cells - end, axis=-1) for end in (source, receiver))
    s21 = np.sum(pitch_m**2 * np.sqrt(1.5 / near * 1.2 / far) / (4 * np.pi * near * far))
    assert risctl.design(made).s21_db["front"] == pytest.approx(20 * np.log10(s21), abs=0.01)


@pytest.mark.parametrize(("keys", "returns"), [({}, True), ({"park": False}, False)])
def test_a_turntable_returns_to_where_later_readings_take_it_to_be(mock_lab, keys, returns):
    made = mock_lab(bench(LAB, turntable={"address": "mock", "limits": [-60, 60], **keys})).bench
    risctl.apply(made)
    risctl.measure(made, angles_deg=[20, 40])
    after = risctl.measure(made)
    assert np.allclose(after.values, after.predicted, rtol=1e-3, atol=0) == returns
