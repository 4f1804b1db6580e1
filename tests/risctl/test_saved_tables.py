"""Tables that went through a spreadsheet or a clipboard give the result of the clean file."""

from pathlib import Path

import pytest

import risctl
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
