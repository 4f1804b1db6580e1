"""The printed numbers and the plots, as an RF engineer would hold them against an instrument."""

import math
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import risctl
from risctl.report import canvas
from tests.risctl.test_commands import rows_of
from tests.support import BEHIND, DATA, RISCTL, ROOT, SMALL, bench, example, posix_only, run, run_json, write_bench

pytestmark = pytest.mark.layout
BOARD = {"board": "star-coarse", "address": "mock"}


@pytest.fixture
def figures(monkeypatch):
    """Every figure that is saved."""
    from matplotlib.figure import Figure

    saved, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (saved.append(self), save(self, *a, **k)))
    return saved


def test_sinr_and_bit_rate_follow_shannon_and_s21_is_what_the_analyser_reads():
    made = bench(
        surface=BOARD,
        user=[*SMALL["user"], BEHIND],
        objective="max-min",
        instrument={"address": "mock", "user": "front"},
    )
    found = run_json("apply", "bench.toml")
    for user, rate in found["user_rates"].items():
        assert found["bit_rate"][user] == pytest.approx(rate * 2e9 / 4)
        assert found["bit_rate"][user] == pytest.approx(2e9 * math.log2(1 + 10 ** (found["sinr_db"][user] / 10)))
    read = risctl.measure(made).values
    assert found["s21_db"]["front"] == pytest.approx(10 * np.log10(np.mean(abs(read) ** 2)), abs=0.01)


def test_what_cannot_be_meant_gets_a_warning(caplog):
    risctl.load_bench(DATA / "field" / "more-out-than-in.toml")
    assert len(caplog.records) == 1 and "10 W" in caplog.text
    caplog.clear()
    bench(link={"power": "10 W"})
    for path in (ROOT / "examples").glob("*.toml"):
        risctl.load_bench(path)
    assert not caplog.text


def test_no_signal_leaves_cells_empty_and_lines_broken(figures):
    write_bench(surface=BOARD, user=[*SMALL["user"], BEHIND | {"weight": 0}])
    printed = (
        run("compile", "bench.toml", "-o", "image.json").stdout + run("evaluate", "bench.toml", "image.json").stdout
    )
    run("sweep", "bench.toml", "--vary", "link.power=0dBm,10dBm", "--jobs", 1, "-o", "sweep.csv")
    run("coverage", "bench.toml", "image.json", "--points", 9, "-o", "room.png")
    texts = [printed, *(Path(name).read_text(encoding="utf-8") for name in ("sweep.csv", "room.csv"))]
    assert not re.search(r"(?<![\de.])-[2-9]\d\d", "".join(texts))
    assert "dBm" in figures[0].axes[0].get_xlabel() and list(figures[0].axes[0].lines[0].get_xdata()) == pytest.approx(
        [0, 10]
    )
    with canvas.canvas(Path("gap.png")) as (_, (axes,)):
        axes.plot([-40, -300, -50])
        axes.set_ylabel("level (dB)")
    assert np.isnan(axes.lines[0].get_ydata()[1]) and axes.get_ylim()[0] > -60


@posix_only
@pytest.mark.parametrize(("limit", "status"), [("50%", 0), ("0.001%", 1)])
def test_a_closed_pipe_is_quiet_and_keeps_the_exit_status(limit, status):
    reading, writing = os.pipe()
    os.close(reading)
    command = [*RISCTL, "loss", write_bench(surface=BOARD), "--max-loss", limit]
    ended = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True, check=False)
    os.close(writing)
    assert (ended.returncode, ended.stderr) == (status, "")


def test_cuts_show_ideal_decoded_and_measured_on_one_axis(figures):
    table = {"address": "mock", "limits": ["-90 deg", "90 deg"]}
    write_bench(surface=BOARD, instrument={"address": "mock"}, turntable=table)
    run("apply", "bench.toml", "-o", "image.json")
    run("measure", "bench.toml", "--angles", "-20:20:10", "-o", "turn.csv", "--plot", "turn.svg")
    run("pattern", "bench.toml", "image.json", "-o", "cuts.pdf")
    assert Path("turn.svg").read_bytes().startswith(b"<?xml") and Path("cuts.pdf").read_bytes().startswith(b"%PDF")
    flat = next(axes for axes in figures[-1].axes if "measured" in axes.get_legend_handles_labels()[1])
    lines = {line.get_label(): line.get_data() for line in flat.lines}
    assert set(lines) == {"ideal", "decoded", "measured"}
    assert [len(axes.lines) for axes in figures[-1].axes if axes.name == "polar"] == [2, 2, 3]
    angles, levels = lines["measured"]
    assert levels == pytest.approx(sorted_levels("turn.csv"), abs=0.01)
    assert np.interp(angles, *lines["decoded"]) == pytest.approx(levels, abs=0.2)
    assert not any(axes.get_legend() for figure in figures for axes in figure.axes)


def sorted_levels(path):
    return list({float(row["angle_deg"]): float(row["measured_db"]) for row in rows_of(path)}.values())


def test_no_label_of_the_papers_bench_covers_another(figures):
    from matplotlib.text import Text

    run("show", write_bench(base=example("paper")), "-o", "bench.png")
    for axes in figures[0].axes:
        boxes = [Text.get_window_extent(text) for text in axes.texts if text.get_text()]
        assert len(boxes) == 7 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_two_sided_cell_is_plotted_on_both_sides(figures):
    heading = "label,reflect_magnitude_db,reflect_phase_deg,transmit_magnitude_db,transmit_phase_deg"
    Path("cell.csv").write_text(f"{heading}\na,-3,10,-4,100\nb,-2,170,-6,-100\n", encoding="utf-8")
    run("states", "cell.csv", "--freq", "5GHz", "-o", "states.csv")
    levels = [list(axes.lines[0].get_ydata()) for axes in figures[0].axes if "dB" in axes.get_ylabel()]
    assert levels == [pytest.approx([-3, -2]), pytest.approx([-4, -6])]
