import pickle
from pathlib import Path

import numpy as np
import pytest

import risctl
from tests.risctl.test_input import ENCODINGS, resave
from tests.support import DATA, bench, run, run_json, write_map

HZ = np.linspace(10e9, 12e9, 201)
CELLS = {"-1": 0.9 * np.exp(-2j), "2": 0.3j, "10": 0.8 * np.exp(2.5j)}
EXTRAS = ("--reference", "metal.s1p", "--background", "empty.s1p")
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


def states(source="cell", frequency_hz=11e9, **options):
    options = {"reference": "metal.s1p", "background": "empty.s1p"} | options if source == "cell" else options
    return np.array(
        [
            10 ** (s.magnitude_db / 20) * np.exp(1j * np.radians(s.phase_deg))
            for s in risctl.calibrate(source, frequency_hz, **options).states
        ]
    )


@pytest.mark.parametrize("version", [1, 2])
def test_a_folder_becomes_a_table_that_a_map_uses(version):
    measured_folder(version)
    result = run_json(
        "states",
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
    Path("cell/metal.s1p").rename("metal.s1p")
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
    assert "S33, S43" in run("states", "trace.csv", "--freq", "11GHz", "--parameter", "S21", status=2).stderr


def test_two_port_files_keep_s21_and_s12_apart():
    Path("a.s2p").write_text("# GHz S RI R 50\n10 0 0 0.5 0 0 0.25 0 0\n12 0 0 0.5 0 0 0.25 0 0\n")
    assert [states("a.s2p", parameter=name)[0] for name in ("S21", "S12")] == pytest.approx([0.5, 0.25j])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"# GHz S RI R 50\n10 0 0\n12 0 0\n", "other frequencies"),
        (b"# GHz S RI R 50\n10 nan 0\n", "NaN"),
        (b"# GHz S RI R 50\n10 zero 0\n", "not a valid .s1p"),
        (pickle.dumps(print, 0), "cell/2.s1p"),
    ],
)
def test_a_bad_state_file_is_named(content, words):
    measured_folder()
    Path("cell/2.s1p").write_bytes(content)
    assert words in run("states", "cell", "--freq", "11GHz", *EXTRAS, status=2).stderr.replace("\\", "/")


def test_a_frequency_outside_the_data_is_refused():
    measured_folder()
    assert "covers 10 GHz to 12 GHz, not 11 Hz" in run("states", "cell", "--freq", "11", *EXTRAS, status=2).stderr


FIELD = DATA / "field"


def polar(*arguments):
    found = run_json("states", *arguments)["states"]
    return {state["label"]: (round(state["magnitude_db"], 2), round(state["phase_deg"] % 360, 1)) for state in found}


def test_a_gate_leaves_alone_what_lies_inside_it(caplog):
    for frequency_hz in (7.5e9, 11e9, 12.5e9):
        plain, gated = (
            states(FIELD / "gate", frequency_hz=frequency_hz, reference="metal.s1p", gate_s=gate)
            for gate in (None, (1e-9, 4e-9))
        )
        assert gated == pytest.approx(plain, rel=0.011)
    assert not caplog.text
    run("states", FIELD / "gate", "--freq", "11GHz", "--gate", "1ns:2ns", *EXTRAS[:2], "-o", "states.csv")
    assert "cuts into an echo" in caplog.text


def test_repeats_are_refused_or_averaged():
    arguments = [FIELD / "repeats", "--freq", "5.5GHz", "--reference", "metal_1.s1p", "--background", "noDUT_1.s1p"]
    assert "--repeats" in run("states", *arguments, status=2).stderr
    found = run_json("states", *arguments, "--repeats")["states"]
    assert [(state["label"], state["repeats"]) for state in found] == [("0", 2), ("5", 2)] and found[0][
        "scatter_deg"
    ] > 0.1


def test_states_with_two_numbers_may_be_combined():
    Path("cell").mkdir()
    for number, name in enumerate(["0_0", "0_1", "1_0", "1_1"]):
        touchstone(f"cell/{name}.s1p", np.full(len(HZ), 1j**number))
    assert len(polar("cell", "--freq", "11GHz", "--combine")) == 4


@pytest.mark.parametrize(
    ("name", "frequency", "expected"),
    [
        ("hfss-sweep.csv", "5.8GHz", {"0.3": (-0.92, 120), "0.6": (-3.1, 0), "1.2": (-0.92, 240)}),
        ("cst-sweep.txt", "5.5GHz", {"0": (-6.02, 0), "1": (-5.85, 11.3)}),
        ("rs-csv", "5.5GHz", {"0": (-6.02, 0), "1": (-5.85, 11.3)}),
        ("units-row.csv", "5.5GHz", {"0": (-0.5, 10), "1": (-2.5, 185)}),
    ],
)
def test_what_tools_export(name, frequency, expected):
    assert polar(FIELD / name, "--freq", frequency) == expected


@pytest.mark.parametrize(
    "text",
    [
        "\"Freq [GHz]\",\"dB(S(1,1)) [] - L='2mm' C='1pF'\",\"dB(S(1,1)) [] - L='2mm' C='2pF'\","
        "\"cang_rad(S(1,1)) [rad] - L='2mm' C='1pF'\",\"cang_rad(S(1,1)) [rad] - L='2mm' C='2pF'\"\n"
        "11,-6.0206,0,1.570796,3.141593\n",
        "C [pF],Theta [deg],Freq [MHz],re(S(1,1)) [],im(S(1,1)) []\n1,30,11000,0,0.5\n2,30,11000,-1,0\n",
        "".join(
            f'#Parameters = {{w=3; C={c}}}\n#"Frequency / GHz"\t"SZmax(1),Zmax(1) ({c}) [{part}]"\n#---\n11\t{value}\n'
            for part, values in (("Magnitude in dB", (-6.0206, 0)), ("Phase in degrees", (90, 180)))
            for c, value in zip((1, 2), values, strict=True)
        ),
        "% Model: cell.mph\n% bias (V)     freq (GHz)     abs(S11) (1)     arg(S11) (rad)\n"
        "1     11     0.5     1.570796\n2     11     1     3.141593\n",
        "Bias;Frequenz;|S21|;Phase\nV;MHz;;°\n1;11000;0,5;90\n2;11000;1,0;-180\n",
    ],
)
def test_other_layouts_are_understood_by_their_headings(text):
    Path("sweep.txt").write_text(text, encoding="utf-8")
    assert states("sweep.txt") == pytest.approx([0.5j, -1], abs=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("freq_ghz,S11 mag,S11 phase\n11,0.5,1.5\n", "degrees or radians"),
        ("freq_ghz,S11 mag,S11 phase (deg)\n11,-3,10\n", "does not look linear"),
        ("freq_ghz,S11 dB\n11,-3\n", "only its db part"),
        ("freq_ghz,S11 re,S11 im\n11,1,0\n11,0,1\n", "stands twice"),
    ],
)
def test_a_doubtful_export_is_refused(text, words):
    Path("sweep.csv").write_text(text)
    assert words in run("states", "sweep.csv", "--freq", "11GHz", status=2).stderr


def test_two_parameters_make_a_table_for_both_sides():
    Path("cell").mkdir()
    for name, (reflect, transmit) in {"a": (0.6, 0.8j), "b": (0.8j, -0.6), "metal": (-1, 0), "empty": (0, 1)}.items():
        s11, s21 = 0.1 + 0.3j * reflect, 0.02 - 0.2 * transmit + 0j
        rows = (f"{f} {s11.real} {s11.imag} {s21.real} {s21.imag} 0 0 0 0\n" for f in (27, 29))
        Path(f"cell/{name}.s2p").write_text("# GHz S RI R 50\n" + "".join(rows))
    run(
        "states",
        "cell",
        "--freq",
        "28GHz",
        "--parameter",
        "S11,S21",
        "--reference",
        "metal.s2p",
        "--background",
        "empty.s2p",
        "-o",
        "t.csv",
    )
    made = bench(surface={"board": write_map({"controls": "state", "bits": 1, "table": "t.csv"})})
    assert made.hardware("ris").controls[0].table[:, 0] == pytest.approx(
        np.array([[0.6, 0.8j], [0.8j, -0.6]]), abs=1e-5
    )


def test_a_spreadsheets_error_is_no_comment_and_a_row_of_units_counts():
    Path("horn.csv").write_text("angle,gain\n(rad),dBi\n0,12\n0.5,9\n")
    horn = {"pattern": "horn.csv", "toward": [0, 0, 0]}
    assert bench(bs=horn).scene.bs.antenna.table.azimuths_deg == pytest.approx((0, 28.6479))
    Path("horn.csv").write_text("angle_deg,gain_dbi\n#DIV/0!,12\n20,9\n40,0\n")
    with pytest.raises(risctl.InputError, match="line 2"):
        bench(bs=horn)
    rows = "frequency,code,magnitude,phase,remarks\nGHz,,dB,deg,checked\n5,0,-1,10,ok\n5,1,-2,190,ok\n"
    Path("states.csv").write_text(rows)
    assert risctl.calibrate("states.csv", 5e9).phase_span_deg == pytest.approx(180)
    Path("states.csv").write_text(rows + "#REF!,2,-2,90,ok\n")
    with pytest.raises(risctl.InputError, match="line 5"):
        risctl.calibrate("states.csv", 5e9)


HALF_AT_MINUS_90 = {
    "an impedance beside it": "Freq [GHz],dB(S(1,1)),ang_deg(S(1,1)),re(Z(1,1)),im(Z(1,1))\n5,-6.0206,-90,30,-40",
    "a loss": "Frequency (GHz),S11 Return Loss (dB),S11 Phase (deg),S11 VSWR\n5,6.0206,-90,3",
    "thousandths": "Frequency (GHz),S11 Lin Mag (mU),S11 Phase (mrad)\n5,500,-1570.796",
    "the unit over the function": "Freq [GHz],dB10(S11),ang_rad(S11) [deg]\n5,-3.0103,-90",
    "a frequency in the heading": "L [mm],mag(S11) - Freq='5GHz',ang_deg(S11) - Freq='5GHz'\n1,0.5,-90",
    "a time and a delay": "Time (s),Freq (GHz),S11 (dB),S11 (deg),S11 Group Delay\n1,5,-6.0206,-90,9\n2,6,-6,-80,8",
    "a conversion": "% freq (GHz),emw.S11dB (dB),arg(emw.S11)*180/pi (rad)\n5,-6.0206,-90",
    "a comma and a tab": "! Stimulus(Hz),\tS11 Real(U),\tS11 Imag(U)\n5E+9,\t0,\t-0.5",
    "numbered traces": "PNT,FREQ1.GHZ,LOGMAG1,FREQ2.GHZ,PHASE2.DEG\n1,5,-6.0206,5,-90\n2,6,-6,6,-80",
    "a memory trace": "freq[Hz];db:Trc1_S11;ang:Trc1_S11;db:Mem2[Trc1]_S11;ang:Mem2[Trc1]_S11;\n5E9;-6.0206;-90;-1;20;",
    "a rotation": "rot_angle [deg],freq_scale,Freq [GHz],mag(S11),ang_deg(S11)\n10,1,5,0.5,-90\n20,1,5,0.5,-90",
}


@pytest.mark.parametrize("layout", HALF_AT_MINUS_90)
def test_a_heading_is_read_for_what_it_says(layout):
    Path("cell.csv").write_text(HALF_AT_MINUS_90[layout])
    states = risctl.calibrate("cell.csv", 5e9).states
    assert len(states) == 1 + (layout == "a rotation")
    assert (states[0].magnitude_db, states[0].phase_deg) == pytest.approx((-6.0206, -90), abs=1e-3)


@pytest.mark.parametrize("names", [["b_-10V", "b_-2V", "b_5V"], ["0p25V", "0p5V", "1V"], ["500fF", "1pF", "2pF"]])
def test_states_are_in_the_order_of_their_values(names):
    Path("cell").mkdir()
    for name in names:
        Path("cell", f"{name}.s1p").write_text("# GHz S RI R 50\n5 0.5 0\n")
    assert [state.label for state in risctl.calibrate("cell", 5e9).states] == names


def test_other_parameters_are_not_mixed_in():
    Path("cell").mkdir()
    for state, parameter in enumerate(("S11", "S21")):
        Path("cell", f"{state}.csv").write_text(f"Freq (GHz),{parameter} (dB),{parameter} (deg)\n5,-1,20\n")
    with pytest.raises(risctl.InputError, match=r"holds S11, but .* holds S21"):
        risctl.calibrate("cell", 5e9)
    Path("y.s1p").write_text("# GHz Y RI R 50\n5 0.5 0\n")
    with pytest.raises(risctl.InputError, match="Y-parameters"):
        risctl.calibrate("y.s1p", 5e9)
