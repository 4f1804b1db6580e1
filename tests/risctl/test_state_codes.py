"""Which code a measured state gets, and which of a file's numbers are its response."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import risctl
from risctl.files.state_names import codes_from_names
from tests.support import DATA, bench, write_map

STATES = DATA / "field" / "states"
HZ = np.linspace(9e9, 11e9, 5)


def write_line(codes_by_name):
    """A line of 4 ps a step."""
    Path("line").mkdir()
    for name, code in codes_by_name.items():
        rows = (f"{hz} 0 0 1 {-360 * hz * (50 + 4 * code) * 1e-12} 0 0 0 0" for hz in HZ)
        Path("line", f"{name}.s2p").write_text("\n".join(["# Hz S MA R 50", *rows]))


def polar(source, **choices):
    found = risctl.calibrate(source, 10e9, **choices).states
    return [(state.code, round(state.magnitude_db, 2), round(state.phase_deg) % 360) for state in found]


@pytest.mark.parametrize(
    ("form", "codes"),
    [
        ("TDU4_mode0_code{}", [0, 1, 2, 4, 8, 15]),
        ("{:03b}", range(8)),
        ("0x{:02X}", [0, 1, 9, 10, 11, 16]),
        ("0x{:X}", [0xA0, 0xA1, 0xAB]),
        ("s{:02X}_10GHz", [0, 1, 9, 10, 15, 16]),
        ("{:02d}", [0, 1, 2, 4, 10]),
        ("state{}", [1, 2, 3, 4]),
    ],
)
def test_a_name_gives_the_same_code_to_a_state_and_to_a_delay(form, codes):
    write_line({form.format(code): code for code in codes})
    line = risctl.calibrate_delay("line")
    assert [one.code for one in line.codes] == list(codes) and line.step_s * 1e12 == pytest.approx(4)
    assert polar("line", parameter="S21") == [(code, 0, round(-3.6 * (50 + 4 * code)) % 360) for code in codes]


@given(
    st.lists(st.integers(0, 4095), min_size=1, max_size=9, unique=True),
    st.sampled_from(["{}", "{:04d}", "0x{:x}", "0x{:03X}", "0b{:012b}", "0{:X}h"]),
    st.sampled_from(["", "code_", "ADAR4000 ch1 ", "run-2_n="]),
    st.sampled_from(["", "_28GHz", " (25 deg)"]),
)
def test_the_one_number_that_varies_is_the_code(codes, form, before, after):

    codes = list(dict.fromkeys([2, 0, *codes]))
    assert codes_from_names([before + form.format(code) + after for code in codes], Path()) == codes


@pytest.mark.parametrize("names", ["0.01 1 2 19.8", "0V 5V 10V", "-5 0 5", "off on", "ris2_off ris2_on", "0deg 90deg"])
def test_values_and_words_are_numbered_in_their_order_but_give_no_step(names):
    write_line({name: at for at, name in enumerate(names.split())})
    found = risctl.calibrate("line", 10e9, parameter="S21").states
    assert [(state.code, state.label) for state in found] == list(enumerate(names.split()))
    with pytest.raises(risctl.InputError, match="are not codes"):
        risctl.calibrate_delay("line")


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("000 001 010 100", "binary or decimal"),
        ("1a 1b 2a 2b", "hexadecimal"),
        ("a0_b0 a0_b1 a1_b0", "no one number"),
        ("off_1 off_2 on_1", "no one number"),
        ("1 01 2", "no one number"),
        ("neg5V pos3V", "no one number"),
        ("0 1 2 open", "open is not numbered"),
        ("off on metal empty", "no state: empty.s2p, metal.s2p"),
    ],
)
def test_names_that_may_mean_two_things_are_refused(names, cause):
    write_line(dict.fromkeys(names.split(), 0))
    with pytest.raises(risctl.InputError, match=cause):
        polar("line", parameter="S21")


def test_ports_past_nine_are_told_apart():
    assert polar(STATES / "twelve-ports", parameter="S(1,12)") == [(0, -12.04, 327), (1, -12.04, 147)]
    with pytest.raises(risctl.InputError, match="S112 is ambiguous"):
        polar(STATES / "twelve-ports", parameter="S112")


def test_the_reference_of_a_transmission_is_a_through_unless_it_is_named_a_plate():
    shutil.copytree(STATES / "through", "cell")
    assert [state[2] for state in polar("cell", parameter="S21", reference="ref.s2p")] == [0, 270, 180, 90]
    zipped = shutil.make_archive("set", "zip", ".", "cell")
    assert polar(zipped, parameter="S21", reference="ref.s2p") == polar("cell", parameter="S21", reference="ref.s2p")
    Path("cell/ref.s2p").rename("cell/metal.s2p")
    assert [state[2] for state in polar("cell", parameter="S21", reference="metal.s2p")] == [180, 90, 0, 270]


def test_a_parameter_that_was_not_measured_is_refused():
    with pytest.raises(risctl.InputError, match="S12 is 0 in every state"):
        polar(STATES / "unmeasured", parameter="S12")


def test_a_return_loss_is_not_the_magnitude_of_a_transmission():
    assert polar(STATES / "both-losses.csv", parameter="S21") == [(0, -4, 300), (1, -4.3, 210)]
    with pytest.raises(risctl.InputError, match="return_loss_db"):
        polar(STATES / "return-loss.csv", parameter="S21")
    Path("cell.csv").write_text("Label,Phase (deg),Return loss (dB)\na,10,2\n")
    Path("shifter.csv").write_text("Label,Insertion loss (dB),Return loss (dB),Phase (deg)\na,2,15,10\n")
    assert polar("cell.csv") == polar("shifter.csv") == [(0, -2, 10)]


def test_mdif_keeps_its_states_numbers_and_is_refused_when_cut_short():
    text = (STATES / "shifter.mdf").read_text().replace("state = 1", "state = 4").replace("# GHz", "  # GHz")
    Path("shifter.mdf").write_text(text)
    assert polar("shifter.mdf", parameter="S21") == [(0, -3, 0), (4, -3, 270)]
    Path("shifter.mdf").write_text(text.rpartition("END")[0])
    with pytest.raises(risctl.InputError, match="cut short"):
        polar("shifter.mdf", parameter="S21")


def test_a_map_takes_a_table_under_any_headings_that_states_takes():
    hz = np.linspace(26e9, 30e9, 9)
    rows = (f"{code},{f / 1e9},-1,{-360 * f * (50 + 4 * code) * 1e-12}" for code in (0, 1, 3) for f in hz)
    Path("line.csv").write_text("\n".join(["Code,Freq (GHz),S21 (dB),S21 Phase (deg)", *rows]))
    board = write_map({"controls": "phase", "bits": 1}, {"controls": "delay", "bits": 2, "table": "line.csv"})
    made = bench(surface={"subsurfaces": [2, 2], "board": board})
    assert made.hardware("ris").controls[1].delay_s * 1e12 == pytest.approx([50, 54, 62])
    assert risctl.calibrate_delay("line.csv").step_s * 1e12 == pytest.approx(4)


@pytest.mark.parametrize(
    ("text", "raw"),
    [
        ("state_index,magnitude_db,phase_deg\n1,0,0\n2,0,90\n", [0, 1]),
        ("pin,other_pin,magnitude_db,phase_deg\n0,0,0,0\n0,0,0,90\n", [0, 1]),
        ("code,label,magnitude_db,phase_deg,loss_db,real,imag\n3,x,0,90,1,1,1\n1,x,0,0,2,2,2\n", [1, 3]),
    ],
)
def test_further_columns_change_nothing_in_a_stored_state_table(text, raw):
    Path("cell.csv").write_text(text)
    field = risctl.check_map(write_map({"controls": "phase", "bits": 2, "table": "cell.csv"})).layout.map.fields[0]
    assert field.raw.tolist() == raw and field.table[0, 0] == pytest.approx([1, 1j])


def test_a_state_without_values_does_not_pass_its_code_to_the_next():
    Path("cell.csv").write_text("label,magnitude_db,phase_deg\na,0,0\nb,,\nc,0,90\n")
    with pytest.raises(risctl.InputError, match="line 3 has no values"):
        polar("cell.csv")
