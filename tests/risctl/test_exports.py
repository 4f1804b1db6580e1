"""Antenna patterns and cell data as solvers, chambers and spreadsheets save them."""

import csv
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import risctl
from tests.support import DATA, OPEN_SOURCE_RIS, bench, run, run_json, write_bench

EXPORTS = DATA / "field" / "exports"
ANTENNAS = sorted(path.name for path in EXPORTS.glob("antenna-*"))
CELL = 10 ** (np.array([-1, -3, -2]) / 20) * np.exp(1j * np.radians([120, 0, -120]))
AHEAD = {"position": [0, -2, 0], "toward": [0, 0, 0]}


def gains_db(path, right, up, center="28 GHz", **keys):
    """Of a base station that looks along +y, so that +x is to its right."""
    made = bench(band={"center": center, "bandwidth": "1 MHz"}, bs={**AHEAD, "pattern": Path(path).as_posix(), **keys})
    right, up = np.broadcast_arrays(np.atleast_1d(right), up)
    points = np.column_stack([right, np.sqrt(1 - right**2 - up**2) - 2, up])
    return 10 * np.log10(made.scene.bs.antenna.gain_toward((0, -2, 0), points))


def responses(cell):
    return [10 ** (state.magnitude_db / 20) * np.exp(1j * np.radians(state.phase_deg)) for state in cell.states]


def save(path, rows):
    if Path(path).suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(list(row))
        book.save(path)
    else:
        with Path(path).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
    return path


@pytest.mark.parametrize("name", ANTENNAS)
def test_every_export_of_one_antenna_gives_that_antenna(name):
    keys = {"gain": "12 dBi"} if "chamber" in name else {}
    aside = np.sin(np.radians([0, 20, -30, 40]))
    expected = 12 + 30 * np.log10(1 - aside**2)
    assert gains_db(EXPORTS / name, aside, 0, "5.5 GHz", **keys) == pytest.approx(expected, abs=0.2)
    assert gains_db(EXPORTS / name, 0 * aside, aside, "5.5 GHz", **keys) == pytest.approx(expected, abs=0.2)


def test_a_chambers_raw_level_is_no_gain():
    with pytest.raises(risctl.InputError, match="raw level") as caught:
        gains_db(EXPORTS / "antenna-chamber-level.csv", 0, 0)
    assert "gain =" in caught.value.hint


def lopsided_db(right, up, forward):
    return 10 * forward + 3 * right + 1.5 * up


SPHERE_AXES = {"+z": ((-1, 0, 0), (0, 1, 0), (0, 0, 1)), "+x": ((0, -1, 0), (0, 0, 1), (1, 0, 0))}
SPHERE_AXES |= {"-y": ((-1, 0, 0), (0, 0, 1), (0, -1, 0))}


def sphere(boresight):
    theta, phi = (angle.ravel() for angle in np.meshgrid(np.arange(0, 181, 5), np.arange(0, 360, 5)))
    t, p = np.radians(theta), np.radians(phi)
    local = np.array(SPHERE_AXES[boresight]) @ [np.sin(t) * np.cos(p), np.sin(t) * np.sin(p), np.cos(t)]
    rows = zip(phi, theta, lopsided_db(*local), strict=True)
    return save("sphere.csv", [("Phi [deg]", "Theta [deg]", "dB(GainTotal) []"), *rows])


@pytest.mark.parametrize("boresight", SPHERE_AXES)
def test_a_sphere_is_turned_to_its_boresight_and_never_mirrored(boresight, caplog):
    right, up = np.random.default_rng(0).uniform(-0.6, 0.6, (2, 20))
    forward = np.sqrt(1 - right**2 - up**2)
    assert gains_db(sphere(boresight), right, up) == pytest.approx(lopsided_db(right, up, forward), abs=0.05)
    assert f"boresight is taken to be {boresight}" in caplog.text
    # A quarter turn clockwise, seen from behind, brings what was above to the right.
    rolled = gains_db("sphere.csv", right, up, boresight=boresight, roll="90 deg")
    assert rolled == pytest.approx(lopsided_db(-up, right, forward), abs=0.05)


def test_a_stated_boresight_overrides_the_peak_and_needs_no_note(caplog):
    assert gains_db(sphere("+z"), 0, 0, boresight="+x") == pytest.approx(-3, abs=0.05)
    assert "boresight" not in caplog.text


def test_two_cuts_make_a_pattern_that_differs_between_its_planes():
    angles = np.arange(-90, 91)
    headings = ["Theta [deg]", *(f"dB(GainTotal) [] - Freq='28GHz' Phi='{phi}deg'" for phi in (0, 90))]
    save("cuts.csv", [headings, *zip(angles, 15 - 12 * (angles / 60) ** 2, 15 - 12 * (angles / 20) ** 2, strict=True)])
    aside = np.sin(np.radians(10))
    found = gains_db("cuts.csv", [aside, 0, aside / 2**0.5], [0, aside, aside / 2**0.5])
    assert found == pytest.approx([15 - 1 / 3, 12, 15 - 5 / 3], abs=0.02)
    shown = run_json("show", "bench.toml", "-o", "shown.svg")["antennas"]
    assert "60° × 20°" in Path("shown.svg").read_text(encoding="utf-8")
    assert "15.0" in str(shown)


def test_the_nearest_frequency_and_the_realized_gain_are_taken(caplog):
    rows = [(ghz, angle, ghz - angle / 10, ghz - 2 - angle / 10) for ghz in (10, 20, 30) for angle in range(0, 91, 10)]
    save("many.csv", [("Freq [GHz]", "Theta [deg]", "dB(GainTotal) []", "dB(RealizedGainTotal) []"), *rows])
    assert gains_db("many.csv", 0, 0, "20.1 GHz") == pytest.approx(18)
    assert "realized gain is taken" in caplog.text
    assert "nearest frequency" not in caplog.text
    assert gains_db("many.csv", 0, 0, "26 GHz") == pytest.approx(28)
    assert "nearest frequency, 30 GHz" in caplog.text


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([("Theta", "Gain"), (0, 8), (10, 7)], "linear or in dB"),
        ([("Theta [deg]", "dB(GainTotal) []"), (0, 0), (10, -1)], "normalised"),
        ([("L [mm]", "Theta [deg]", "Gain (dBi)"), (1, 0, 8), (1, 9, 7), (2, 0, 6), (2, 9, 5)], r"sweeps L \[mm\]"),
        ([("THETA [DEG]", "DB(GAINTOTAL) []"), (0, ""), (10, 7), (20, 5)], "line 2"),
        ([("Theta [deg]", "10^(dB(GainTotal)/20) []"), (0, 3), (10, 2)], "an expression"),
        ([("Angle (deg)", "Relative gain (dB)"), (0, -0.4), (10, -2)], "normalised"),
        ([("a", "b"), (0, 8)], "no row of headings"),
    ],
)
def test_an_ambiguous_pattern_is_refused_with_its_cause(rows, cause):
    with pytest.raises(risctl.InputError, match=cause):
        gains_db(save("pattern.csv", rows), 0, 0)


@pytest.mark.parametrize("name", ["antenna-cst.ffs", "antenna-hfss.ffd", "antenna-planet.msi"])
def test_a_pattern_file_that_is_cut_short_is_refused(name):
    lines = (EXPORTS / name).read_text(encoding="utf-8").splitlines()
    Path(name).write_text("\n".join(lines[: len(lines) * 3 // 4]), encoding="utf-8")
    with pytest.raises(risctl.InputError, match="cut short"):
        gains_db(name, 0, 0)


@pytest.mark.parametrize("name", ["citi", "cst-blank", "siglent", "sweep.xlsx", "two-files"])
def test_every_export_of_one_cell_gives_that_cell(name):
    assert responses(risctl.calibrate(EXPORTS / f"states-{name}", 5.5e9)) == pytest.approx(CELL, abs=1e-3)


def test_a_table_of_phases_is_lossless_with_a_note(caplog):
    assert responses(risctl.calibrate(EXPORTS / "states-phase-only.csv", 5.5e9)) == pytest.approx(CELL / abs(CELL))
    assert "lossless" in caplog.text
    with pytest.raises(risctl.InputError, match=r"Betrag.*not understood"):
        risctl.calibrate(
            save("cell.csv", [("Bias", "Betrag des Faktors in dB", "Phase (deg)"), (0, -1, 10), (1, -2, 90)]), 5.5e9
        )


def test_a_blank_first_heading_is_the_frequency(caplog):
    states = risctl.calibrate(EXPORTS / "states-cst-blank" / "0.txt", 5.5e9)
    assert (states.states[0].label, responses(states)) == ("0", pytest.approx([CELL[0]]))
    assert "frequency in GHz" in caplog.text


def test_of_two_variables_one_must_be_fixed():
    path = EXPORTS / "states-two-variables.csv"
    refusal = run("states", path, "--freq", "5.5GHz", status=2).stderr
    assert "--fix theta_scan=0" in " ".join(refusal.split())
    run("states", path, "--freq", "5.5GHz", "--fix", "theta_scan=0", "-o", "states.csv")
    assert responses(risctl.calibrate("states.csv", 5.5e9)) == pytest.approx(CELL, abs=1e-4)
    oblique = responses(risctl.calibrate(path, 5.5e9, fix={"theta_scan": 30}))
    assert oblique == pytest.approx(CELL * 10 ** (-0.5 / 20) * np.exp(-1j * np.radians(15)))
    assert len(risctl.calibrate(path, 5.5e9, combine=True).states) == 6
    for fix, cause in (({"theta_scan": 45}, "no state with"), ({"theta_scan": 0, "phi": 0}, "sweeps no 'phi'")):
        with pytest.raises(risctl.InputError, match=cause):
            risctl.calibrate(path, 5.5e9, fix=fix)


def test_patterns_and_readings_may_be_workbooks():
    tone = {"band": {"center": "5.53 GHz", "bandwidth": "1 MHz", "subcarriers": 1}}
    write_bench(**OPEN_SOURCE_RIS | tone, instrument={"kind": "analyser", "address": "mock"})
    patterns = [np.random.default_rng(seed).bytes(32).hex() for seed in range(40)]
    levels = {}
    for name in ("patterns.csv", "patterns.xlsx"):
        save(name, [("pattern",), *((pattern,) for pattern in patterns)])
        levels[name] = run_json("predict", "bench.toml", name)["power_dbm"]
    assert levels["patterns.xlsx"] == levels["patterns.csv"]
    rows = zip(patterns, np.add(levels["patterns.csv"], 6), strict=True)
    fitted = run_json("fit", "bench.toml", save("readings.xlsx", [("pattern", "power_dbm"), *rows]))
    assert (fitted["before_rms_db"], fitted["held_out_rms_db"]) == pytest.approx((6, 0), abs=0.1)


def test_a_workbook_that_cannot_be_trusted_says_why(monkeypatch):
    monkeypatch.setattr("risctl.parsing.containers.check_archive.__defaults__", (most_bytes := 1 << 20,))
    rows = [("angle_deg", "gain_dbi"), (0, 10), (30, 5)]
    book = openpyxl.load_workbook(save("sheets.xlsx", rows))
    book.create_sheet("second").append(rows[1])
    book.create_sheet("notes", 0).append(["Measured in the small chamber"])
    book.save("sheets.xlsx")
    save("formula.xlsx", [*rows, (60, "=B3-5")])
    with zipfile.ZipFile(save("huge.xlsx", rows), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(most_bytes + 1))
    Path("text.xlsx").write_text("angle_deg,gain_dbi", encoding="utf-8")
    save("digits.xlsx", [*rows, (60, 3333333333333330)])
    causes = {
        "digits": "B4 has lost digits",
        "sheets": "several sheets",
        "formula": "B4 has a formula",
        "huge": "unpacks to",
        "text": "not a valid",
    }
    for name, cause in causes.items():
        with pytest.raises(risctl.InputError, match=rf"{name}\.xlsx.*{cause}"):
            gains_db(f"{name}.xlsx", 0, 0)
    book["second"].sheet_state = "hidden"
    book.save("sheets.xlsx")
    assert gains_db("sheets.xlsx", 0, 0) == pytest.approx(10)


@pytest.mark.parametrize(
    ("headings", "offsets_db"),
    [
        (["dB(GainL3X) []", "dB(GainL3Y) []"], [0, -40]),
        (["dB(DirTotal) []", "dB(RealizedGainTheta) []", "dB(RealizedGainPhi) []"], [2, -3.01, -3.01]),
        (["dB(PeakGain) []", "dB(GainTotal) []"], [5, 0]),
        (["gain_dbi_2p8GHz", "gain_dbi_27p5GHz"], [-6, 0]),
        (["X-pol gain (dBi)", "Co-pol gain (dBi)"], [-30, 0]),
    ],
)
def test_the_right_column_is_taken_among_several(headings, offsets_db):
    rows = ([angle, *(12 - angle / 10 + offset for offset in offsets_db)] for angle in range(0, 91, 10))
    assert gains_db(save("gain.csv", [["Theta [deg]", *headings], *rows]), 0.5, 0) == pytest.approx(9, abs=0.01)


@pytest.mark.parametrize("heading", ["Gamma", "S11", "Reflection coefficient"])
def test_a_magnitude_that_is_not_understood_is_not_taken_for_none(heading):
    with pytest.raises(risctl.InputError, match=f"{heading}.*not understood"):
        risctl.calibrate(save("cell.csv", [("State", heading, "Phase (deg)"), (0, 0.9, 10), (1, 0.7, 90)]), 5.5e9)
