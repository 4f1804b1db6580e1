"""Tuning arrays that have too many cells for the solver's matrices."""

import re

import numpy as np
import pytest

import risctl
from risctl.lab.virtual.room import VirtualBench
from tests.risctl.test_loop import shortfall_db
from tests.support import bench, write_map

FLAWS = {"seed": 1, "phase_error": "50 deg", "dead": "3 %", "leakage": "-20 dB", "snr": "60 dB"}
PHASE, DELAY = {"controls": "phase", "bits": 2}, {"controls": "delay", "bits": 4, "step": "6 ps"}


def lab(elements, *fields, **surface):
    surface |= {"elements": elements, "board": write_map(*fields), "address": "mock"}
    return bench(band={"subcarriers": 2}, surface=surface, instrument={"address": "mock"}, virtual=FLAWS)


@pytest.fixture
def _lower_limit(monkeypatch):
    """Lets 16 × 16 cells stand for a large surface, which would take minutes."""
    for module in ("sim.model.terms.cells", "risctl.lab.learning.tuning_run"):
        monkeypatch.setattr(f"{module}.MOST_CELLS", 255)


def test_tune_goes_on_with_over_4096_cells_and_first_says_what_that_costs(caplog):
    def reader(frequencies):
        if "4,160 elements takes 8,32" in caplog.text:
            raise ZeroDivisionError("the patterns have begun")
        return np.ones(len(frequencies), complex)

    with pytest.raises(ZeroDivisionError):
        risctl.tune(lab([65, 64], PHASE | {"bits": 1}), reader=reader, check_lag=False)
    assert re.search(r"needs about \d min and 0\.\d GB of memory", caplog.text)


@pytest.mark.usefixtures("_lower_limit")
@pytest.mark.parametrize(("fields", "lines"), [([PHASE], None), ([PHASE, DELAY], [2, 2])], ids=["phases", "delays"])
def test_a_large_surface_is_tuned_cell_by_cell_and_its_errors_pass_for_no_echo(fields, lines):
    made = lab([16, 16], *fields, **({"subsurfaces": lines} if lines else {}))
    tuned = risctl.tune(made)
    assert tuned.kept and tuned.after_db > tuned.before_db + 2 and "cells" in tuned.fitted and not tuned.echoes
    assert shortfall_db(made, risctl.read(made).registers) < 0.1 and tuned.held_out_rms_db < 0.5
    true_gains = VirtualBench(made, dict).hardware["ris"].flaws.gain[0].reshape(16, 16)
    assert tuned.dead == list(map(tuple, np.argwhere(true_gains == 0))) and "not fitted" not in " ".join(tuned.notes)


@pytest.mark.usefixtures("_lower_limit")
def test_a_large_surfaces_cells_are_not_fitted_to_noise_or_to_a_short_log():
    made = lab([16, 16], PHASE)
    risctl.measure(made, np.random.default_rng(0).integers(4, size=(60, 16, 16)), output="log.csv", check_lag=False)
    assert "own gains are not fitted" in " ".join(risctl.fit(made, "log.csv", save=False).notes)
    noisy = risctl.tune(bench(made.document, virtual={"snr": "5 dB"}))
    assert not noisy.kept and "too noisy" in noisy.reason


def test_a_tune_that_is_too_large_is_refused_before_any_reading():
    made = lab([129, 128], PHASE | {"bits": 1})
    with pytest.raises(risctl.InputError, match="limited to 16,384"):
        risctl.tune(made, reader=lambda frequencies: 1 / 0)
