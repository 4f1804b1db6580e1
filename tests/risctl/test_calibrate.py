import pickle
from pathlib import Path

import numpy as np
import pytest

import risctl
from tests.risctl.test_input import ENCODINGS, resave
from tests.support import bench, run, run_json, write_map

HZ = np.linspace(10e9, 12e9, 201)
CELLS = {"-1": 0.9 * np.exp(-2j), "2": 0.3j, "10": 0.8 * np.exp(2.5j)}
EXPECTED = np.array(list(CELLS.values()))


def touchstone(path, values, version=1):
    head = ["! mesuré à 20 °C", "  # GHz S RI R 50"]
    if version == 2:
        head = [
            "[Version] 2.0",
            *head,
            "[Number of Ports] 1",
            f"[Number of Frequencies] {len(values)}",
            "[Network Data]",
        ]
    lines = [f"{f / 1e9:.6f} {v.real:.9f} {v.imag:.9f}" for f, v in zip(HZ, values, strict=False)]
    Path(path).write_text("\n".join([*head, *lines, *["[End]"] * (version == 2), ""]), encoding="utf-8")


def measured_folder(version=1, echo=0.0):
    """A cell 2.5 ns away, behind an antenna's own reflection, with an echo at 15 ns."""
    Path("cell").mkdir()
    path, background = 0.2 * np.exp(-2j * np.pi * HZ * 2.5e-9), 0.1 * np.exp(-2j * np.pi * HZ * 0.2e-9)
    for name, value in (CELLS | {"metal": -1, "empty": 0}).items():
        touchstone(
            f"cell/{name}.s1p",
            background + path * value + echo * (name in CELLS) * np.exp(-2j * np.pi * HZ * 15e-9),
            version,
        )


def states(source="cell", **options):
    options = {"reference": "metal.s1p", "background": "empty.s1p"} | options if source == "cell" else options
    return np.array(
        [
            10 ** (s.magnitude_db / 20) * np.exp(1j * np.radians(s.phase_deg))
            for s in risctl.calibrate(source, 11e9, **options).states
        ]
    )


@pytest.mark.parametrize("version", [1, 2])
def test_a_folder_becomes_a_table_that_a_map_uses(version):
    measured_folder(version)
    result = run_json(
        "calibrate",
        "cell",
        "--freq",
        "11 GHz",
        "--reference",
        "cell/metal.s1p",
        "--background",
        "empty.s1p",
        "-o",
        "cell/states.csv",
    )
    assert [state["label"] for state in result["states"]] == list(CELLS) and Path("cell/states.png").exists()
    assert states() == pytest.approx(EXPECTED, abs=1e-6)
    made = bench(
        band={"center": "11 GHz", "bandwidth": "1 GHz"},
        surface={"board": write_map({"controls": "phase", "bits": 2, "table": "cell/states.csv"})},
    )
    assert made.hardware("ris").controls[0].factor(np.array([11.005e9]))[0, 0] == pytest.approx(EXPECTED, abs=1e-5)


def test_a_wrong_reference_and_a_missed_echo_are_warned_of(caplog):
    measured_folder()
    states(gate_s=(0.5e-9, 4.5e-9))
    assert not caplog.text
    states(reference="2.s1p")
    states(gate_s=(20e-9, 24e-9))
    assert "more than the plate" in caplog.text and "the gate keeps" in caplog.text


def test_a_time_gate_removes_an_echo():
    measured_folder(echo=0.05)
    assert abs(states() - EXPECTED).min() > 0.2
    assert states(gate_s=(0.5e-9, 4.5e-9)) == pytest.approx(EXPECTED, abs=0.01)


@ENCODINGS
def test_touchstone_in_any_encoding(encoding):
    measured_folder(2)
    for path in Path("cell").iterdir():
        resave(path, encoding)
    assert states() == pytest.approx(EXPECTED, abs=1e-6)


def test_touchstone_with_decimal_commas_and_a_title():
    measured_folder()
    for path in Path("cell").iterdir():
        path.write_text("My sweep\n\n" + path.read_text(encoding="utf-8").replace(".", ","), encoding="utf-8")
    assert states() == pytest.approx(EXPECTED, abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "label,magnitude_db,phase_deg\na,-6.0206,90.0\nb,0,-180\n",
        "Cell 3, March\n\nState;Magnitude (dB);Phase (°);\n;;;\na;−6,0206;90,000;\nb;0;-180;\n\n",
        'sep=,\nPhase [deg],Label,Mag dB,notes\n"90,0", a ,"-6,0206",x\n-180,b,0,\n',
        "code\tfreq (GHz)\tgain_db\tphase_rad\n"
        "0\t10\t-6.0206\t1.570796\n1\t10\t0\t3.141593\n1\t12\t0\t3.141593\n0\t12\t-6.0206\t1.570796\n",
    ],
)
def test_csv_tables_as_spreadsheets_save_them(text):
    Path("table.csv").write_text(text, encoding="utf-8")
    assert states("table.csv") == pytest.approx([0.5j, -1], abs=1e-5)


def test_an_analysers_own_csv_needs_its_parameter():
    Path("trace.csv").write_text(
        "!CSV A.01.01\n\nBEGIN CH1_DATA\nFreq(Hz),S33(DB),S33(DEG),S43(DB),S43(DEG)\n"
        "10e9,1,2,-20,80\n12e9,1,2,-20,100\nEND\n"
    )
    assert states("trace.csv", parameter="s43") == pytest.approx([0.1j])
    assert "S33, S43" in run("calibrate", "trace.csv", "--freq", "11GHz", "--parameter", "S21", status=2).stderr


def test_two_port_files_keep_s21_and_s12_apart():
    Path("a.s2p").write_text("# GHz S RI R 50\n10 0 0 0.5 0 0 0.25 0 0\n12 0 0 0.5 0 0 0.25 0 0\n")
    assert [states("a.s2p", parameter=name)[0] for name in ("S21", "S12")] == pytest.approx([0.5, 0.25j])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"# GHz S RI R 50\n10 0 0\n12 0 0\n", "other frequencies"),
        (b"# GHz S RI R 50\n10 nan 0\n", "NaN"),
        (b"# GHz S RI R 50\n10 zero 0\n", "not valid Touchstone"),
        (pickle.dumps(print, 0), "cell/2.s1p"),
    ],
)
def test_a_bad_state_file_is_named(content, words):
    measured_folder()
    Path("cell/2.s1p").write_bytes(content)
    assert words in run("calibrate", "cell", "--freq", "11GHz", status=2).stderr.replace("\\", "/")


def test_a_frequency_outside_the_data_is_refused():
    measured_folder()
    assert "covers 10 GHz to 12 GHz, not 11 Hz" in run("calibrate", "cell", "--freq", "11", status=2).stderr
