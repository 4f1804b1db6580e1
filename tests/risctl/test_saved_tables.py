"""Tables that went through a spreadsheet or a clipboard give the result of the clean file."""

from pathlib import Path

import numpy as np
import pytest

import risctl
from risctl.maps.states import read_state_table
from tests.support import ROOT

CLEAN = "C [pF],Freq [GHz],dB(S11),ang_deg(S11)\n0.5,5,-1,10\n0.5,6,-1,20\n2,5,-2,90\n2,6,-2,80\n"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN + "Total,22,-6,200\n",
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("2,6", "2.00,6").replace("0.5,6", "０.５,6"),
        CLEAN.replace(",", ";").replace(".", ","),
    ],
    ids=["totals", "fence", "spellings", "decimal commas"],
)
def test_a_sweep_keeps_its_states(text):
    Path("sweep.csv").write_text(text, encoding="utf-8")
    found = risctl.calibrate("sweep.csv", 5.5e9).states
    assert [(state.label, round(state.phase_deg)) for state in found] == [("0.5", 15), ("2", 85)]


def test_a_bench_copied_with_its_fence_is_read():
    Path("bench.toml").write_text(f"```toml\n{(ROOT / 'examples' / 'virtual.toml').read_text('utf-8')}```\n", "utf-8")
    assert risctl.load_bench("bench.toml").users


def stored(text):
    Path("table.csv").write_text(text, encoding="utf-8")
    table = read_state_table(Path("table.csv"))
    assert list(table.codes) == [0, 1, 2] and table.frequencies_hz is None
    assert np.allclose(np.angle(table.values[0, 0], deg=True), [0, 70, 170])
    return list(table.labels)


@pytest.mark.parametrize("label", ["%01", "% on", "**", "//x", "average", "Total", "Frequency: 5"])
@pytest.mark.parametrize("code", [0, 1, 2])
def test_a_label_that_looks_like_a_comment_or_a_footer_is_a_state(label, code):
    labels = ["a", "b"]
    labels.insert(code, label)
    assert stored("label,magnitude_db,phase_deg\n{},0,0\n{},-1,70\n{},-3,170\n".format(*labels)) == labels


@pytest.mark.parametrize("extra", ["Total,-4,240", "Average,-1.33,80", "Total,,240", "% a note", "# gain, phase drift"])
def test_a_true_comment_or_footer_under_labels_is_no_state(extra):
    assert stored(f"label,magnitude_db,phase_deg\n# gain, phase\na,0,0\nb,-1,70\nc,-3,170\n{extra}\n") == list("abc")


@pytest.mark.parametrize(
    ("heading", "notes"), [("frequency_band", "LSC"), ("frequency_band", "123"), ("frequency_shift_mhz", "555")]
)
def test_a_column_that_is_only_named_like_a_frequency_is_a_note(heading, notes):
    stored("code,magnitude_db,phase_deg,{}\n0,0,0,{}\n1,-1,70,{}\n2,-3,170,{}\n".format(heading, *notes))


@pytest.mark.parametrize("label", ["%01", "average"])
def test_such_a_label_is_a_state_beside_such_a_note(label):
    text = f"label,magnitude_db,phase_deg,frequency_band\na,0,0,5G\n{label},-1,70,low\nb,-3,170,\n"
    assert stored(text) == ["a", label, "b"]


def test_a_table_of_phases_alone_may_have_a_note_on_them():
    stored("code,phase_deg,phase_note\n0,0,off\n1,70,rough\n2,170,\n")
