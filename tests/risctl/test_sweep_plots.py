"""A sweep's figure as a journal would take it, its loss in dB, and what `budget` recommends."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import risctl
from risctl.report.canvas import canvas
from tests.support import bench, example, write_map

BOARD = {"board": "star-fine", "address": "mock"}


@pytest.fixture
def saved(monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (figures.append(self), save(self, *a, **k)))
    return figures


@pytest.mark.layout
def test_the_figure_has_whole_bits_named_axes_the_rounding_and_nothing_cut_off(saved):
    made = bench(surface=BOARD, objective="proportional")
    vary = {"surface.phase_bits": [1, 2, 3], "band.bandwidth": ["1 GHz", "2 GHz"]}
    risctl.sweep(made, vary, rounding="nearest", output="bits.csv")
    (figure,) = saved
    rates, losses = figure.axes
    assert [label.get_text() for label in losses.get_xticklabels()] == ["1", "2", "3"]
    assert (rates.get_xlabel(), losses.get_ylabel()) == ("phase bits of the surface", "loss by nearest rounding (dB)")
    assert figure.legends[0].get_title().get_text() == "bandwidth (GHz)"
    for artist in (*figure.legends, rates.get_legend(), *(a.label for p in figure.axes for a in (p.xaxis, p.yaxis))):
        assert figure.bbox.count_contains(artist.get_window_extent().corners()) == 4


def test_the_loss_in_db_of_one_user_is_that_of_uniform_phase_errors():
    board = write_map({"controls": "phase", "side": "reflect", "bits": 4})
    made = bench(
        surface={"board": board, "elements": [16, 16]}, band={"bandwidth": "1 MHz"}, link={"wavefront": "spherical"}
    )
    rows = risctl.sweep(made, {"surface.phase_bits": [1, 2, 3]}, rounding="nearest").rows
    theory_db = -20 * np.log10(np.sinc(1 / np.array([2, 4, 8])))
    assert [row["loss_db"] for row in rows] == pytest.approx(theory_db, rel=0.1)


def test_a_logarithmic_axis_is_labelled_with_numbers(saved, tmp_path):
    with canvas(tmp_path / "errors.png") as (_, (axes,)):
        axes.semilogy([2e-4, 5e-3])
    assert not any("$" in text.get_text() for text in saved[0].findobj(Text))


def test_a_budget_at_20_mhz_has_no_delay_lines():
    assert not any(board.delay_lines for board in risctl.budget(bench(example("lab-5ghz")), 0.05).tried)


def test_the_cheapest_board_is_on_the_front_however_narrowly_it_meets_the_target():
    made = bench(surface={"elements": [2, 2]}, band={"bandwidth": "1 MHz"})
    result = risctl.budget(made, 1e-3)
    assert result.cheapest and all(board in result.front for board in result.cheapest)
