"""Numbers that cannot be in their stated unit, and settings and codes as other programs save them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import risctl
from tests.support import TWO_BOARDS, bench, write_map

CODES = np.array([[[0, 1, 2, 3], [0, 1, 2, 3]], [[0, 0, 2, 2], [1, 1, 3, 3]]])


def small(**keys):
    board = write_map({"controls": "phase", "bits": 2}, **keys)
    return bench(surface={"elements": [2, 4], "board": board, "address": "mock"})


def saved_variables(made):
    risctl.design(made).settings.save("settings.npz")
    return dict(np.load("settings.npz"))


@pytest.mark.parametrize(
    ("key", "value", "remedy"),
    [("delay_s", 150, "seconds"), ("delay_s", 0.15, "seconds"), ("amplitude", 70, "linear"), ("amplitude", -3, "dB"),
     ("phase2_rad", 22.5, "degrees")],
)  # fmt: skip
def test_settings_in_another_unit_are_refused(key, value, remedy):
    variables = saved_variables(made := bench(**TWO_BOARDS))
    variables[f"surfaces.ris.reflect.{key}"][:] = value
    np.savez("own.npz", **variables)
    with pytest.raises(risctl.InputError, match=rf"own\.npz: .*{key}\[0\]\[0\] is {value}") as caught:
        risctl.load_settings("own.npz", made)
    assert remedy in caught.value.hint


def test_settings_in_single_precision_or_inside_one_struct_give_their_rate():
    variables = saved_variables(made := bench(**TWO_BOARDS))
    settings = risctl.load_settings("settings.npz", made)
    single = {"f": np.float32, "c": np.complex64}
    np.savez("single.npz", **{key: a.astype(single.get(a.dtype.kind, a.dtype)) for key, a in variables.items()})
    settings.save("settings.mat")
    fields = {key: value for key, value in loadmat("settings.mat", simplify_cells=True).items() if key[0] != "_"}
    savemat("struct.mat", {"s": fields, "scratch": np.eye(2)})
    rates = [risctl.evaluate(made, risctl.load_settings(name, made)).sum_rate for name in ("single.npz", "struct.mat")]
    assert rates == pytest.approx([risctl.evaluate(made, settings).sum_rate] * 2, rel=1e-5)


@pytest.mark.parametrize(
    ("heading", "levels", "cause"),
    [
        ("Power", (3.8e-8, 2.2e-8), "looks linear"),
        ("power_dbm", (0.002, 0.5), "looks linear"),
        ("power_dbm", (-40, 45), r"line 3: power_dbm is \+45 dBm, more than the \+20 dBm"),
        ("power_w", (-40, -45), "negative"),
        ("magnitude_db", (62, 55), "more arrived than was sent"),
    ],
)
def test_levels_in_another_unit_are_refused(heading, levels, cause):
    Path("log.csv").write_text("\n".join([f"pattern,{heading}", *(f"1b1b,{level}" for level in levels)]))
    with pytest.raises(risctl.InputError, match=cause):
        risctl.predict_rows(small(), "log.csv")


@pytest.mark.parametrize(("heading", "level"), [("Power (W)", 1e-7), ("power_mw", 1e-4), ("Power", -40)])
def test_levels_with_their_unit_are_read(heading, level):
    Path("log.csv").write_text(f"pattern,{heading}\n1b1b,{level}\n")
    assert risctl.predict_rows(small(), "log.csv").measured_db == pytest.approx([-60])


def test_a_digit_for_each_cell_is_read_unless_the_wiring_gives_it_a_second_meaning():
    Path("digits.txt").write_text("01230123\n00221133\n")
    savemat("struct.mat", {"book": {"codes": CODES, "name": "two beams"}})
    made = small()
    for name in ("digits.txt", "struct.mat"):
        assert risctl.predict(made, name).s_db == pytest.approx(risctl.predict(made, CODES).s_db)
    with pytest.raises(risctl.InputError, match="order of the board's wiring"):
        risctl.load_patterns("digits.txt", small(layout={"serpentine": True}))


@pytest.mark.parametrize(
    ("values", "cause", "remedy"),
    [
        (1j**CODES, "complex weights", "angle"),
        (np.pi / 2 * CODES, "look like phases", "round"),
        (CODES.reshape(2, 8), "shape", "column by column"),
    ],
)
def test_a_codebook_that_holds_no_codes_is_refused_with_its_cause(values, cause, remedy):
    savemat("book.mat", {"beams": values})
    with pytest.raises(risctl.InputError, match=cause) as caught:
        risctl.load_patterns("book.mat", small())
    assert remedy in caught.value.hint
