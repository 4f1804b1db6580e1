"""Tuning a board whose physics is written out here, apart from risctl's model and from its virtual bench."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import risctl
from tests.support import bench, write_map

FEED, HERE, THERE, ELSEWHERE = (-0.6, -1.0, 0.2), (0.9, -1.5, 0.1), (-0.2, -1.6, -0.5), (0.4, -1.2, 0.6)
BAND_HZ, PITCH_M, LIGHT, STEP_S = np.linspace(26.5e9, 29.5e9, 4), 5.35e-3, 299_792_458, 5e-12
ROW, COLUMN = np.divmod(np.arange(32), 8)
LINE = COLUMN // 4


def described(place):
    fields = {"controls": "phase", "bits": 2}, {"controls": "delay", "bits": 5, "step": "5 ps"}
    surface = {"elements": [4, 8], "subsurfaces": [1, 2], "pitch": PITCH_M, "element": "isotropic"}
    return bench(
        band={"center": "28 GHz", "bandwidth": "4 GHz", "subcarriers": 4},
        link={"wavefront": "spherical"},
        bs={"position": list(FEED)},
        surface=surface | {"board": write_map(*fields), "address": "mock"},
        user={"position": list(place)},
    )


@dataclass
class Board:
    """Its cells are off by 25° and its steps by 5 %, beside the flaws that are given."""

    mismatch: complex = 0
    leakage: complex = 0
    dead_line: int = -1
    delay_bits: tuple = (0, 1, 2, 3, 4)
    feed_off_m: tuple = (0, 0, 0)
    turned_rad: float = 0

    def field(self, codes, place, frequencies_hz=BAND_HZ):
        f, right_m = np.asarray(frequencies_hz)[:, None], (COLUMN - 3.5) * PITCH_M
        cells_m = np.column_stack(
            [right_m * np.cos(self.turned_rad), right_m * np.sin(self.turned_rad), (1.5 - ROW) * PITCH_M]
        )
        inward, outward = (np.linalg.norm(cells_m - end, axis=1) for end in (np.add(FEED, self.feed_off_m), place))
        way = (LIGHT / f / 4 / np.pi) ** 2 / (inward * outward) * np.exp(-2j * np.pi * f * (inward + outward) / LIGHT)
        steps = sum((codes["reflect_delay"].ravel() >> old & 1) << new for new, old in enumerate(self.delay_bits))
        line = np.exp(-2j * np.pi * f * 1.05 * STEP_S * steps)
        line = (line / (1 - self.mismatch * line**2) + self.leakage) * (np.arange(2) != self.dead_line)
        own = np.exp(1j * np.random.default_rng(0).normal(0, np.radians(25), 32))
        return (way * line[:, LINE] * own * 1j ** codes["reflect_phase"].ravel()).sum(1)


def tuned(board, place=HERE, noise=1e-8, as_read=lambda values: values, **choices):
    made, rng = described(place), np.random.default_rng(1)
    with risctl.MockLab(made) as lab:

        def reader(frequencies_hz):
            codes = codes_in(made, lab.registers["ris"])
            values = board.field(codes, place, frequencies_hz) * np.exp(-2j * np.pi * frequencies_hz * 7e-9)
            return as_read(values + noise * rng.normal(size=(len(values), 2)).view(complex)[:, 0])

        return risctl.tune(lab.bench, reader=reader, output="bench.calibration.json", **choices)


def codes_in(made, registers):
    return dict(zip(("reflect_phase", "reflect_delay"), made.mounts["ris"].layout.unpack(registers), strict=True))


def beam(board, tuning, place):
    """The true level of the beam that is compiled for a place, its predicted level, and the latter's deviation."""
    there = tuning.bench.with_user_at("front", list(place))
    codes = risctl.compile_image(there).image.codes(there)["ris"]
    said = risctl.predict(there, {name: value[None] for name, value in codes.items()})
    return 10 * np.log10(np.mean(abs(board.field(codes, place)) ** 2)), said.s_db[0], said.uncertainty_db[0]


@pytest.mark.parametrize(
    ("flaws", "words"),
    [({}, None), ({"mismatch": 0.2j}, "mismatch at the lines' ends up to -14 dB"), ({"leakage": -0.1}, "leakage")],
    ids=["neither", "mismatch", "leakage"],
)
def test_waves_that_bounce_in_a_line_or_pass_round_it_are_named_and_predicted(flaws, words):
    tuning = tuned(board := Board(**flaws))
    said = " ".join(tuning.notes)
    assert tuning.kept and "step 5.25 ps" in said and tuning.held_out_rms_db < 0.2 and not tuning.dead
    assert [absent for absent in ("mismatch", "leakage", "couple", "bits", "wired") if absent in said] == (
        words.split()[:1] if words else []
    )
    assert (words or "") in said
    true_db, said_db, _ = beam(board, tuning, HERE)
    assert said_db == pytest.approx(true_db, abs=0.1)


def test_all_cells_of_a_dead_line_are_named():
    assert tuned(Board(dead_line=1)).dead == [(row, column) for row in range(4) for column in range(4, 8)]


def test_a_calibration_that_does_not_explain_its_readings_is_not_kept():
    tuning = tuned(Board(delay_bits=(4, 3, 2, 1, 0)))
    assert not tuning.kept and "diagnose" in tuning.reason and not Path("bench.calibration.json").exists()


@pytest.mark.parametrize(
    "flaws", [{"feed_off_m": (0.07, -0.06, 0.04)}, {"turned_rad": np.radians(2)}], ids=["feed", "surface"]
)
def test_a_misplaced_feed_or_surface_is_learnt_at_two_places_and_holds_at_a_third(flaws):
    tuned(board := Board(**flaws), THERE)
    true_db, said_db, deviation_db = beam(board, tuned(board), ELSEWHERE)
    assert abs(said_db - true_db) < min(0.3, 0.1 + 3 * deviation_db)


def test_a_cable_whose_phase_wanders_spoils_no_beam():
    turns = iter(np.random.default_rng(2).normal(0, np.radians(2), 1000).cumsum())
    wandering = tuned(board := Board(), as_read=lambda values: values * np.exp(1j * next(turns)), save=False)
    assert wandering.kept and beam(board, wandering, THERE)[0] > beam(board, tuned(board), THERE)[0] - 0.2


def test_a_noisy_power_meter_leaves_no_level_surer_than_it_is():
    tuning = tuned(board := Board(), noise=1e-6, as_read=lambda values: float(np.mean(abs(values) ** 2)) * 0.1)
    true_db, said_db, deviation_db = beam(board, tuning, HERE)
    assert tuning.kept and abs(said_db - true_db) < 0.5 + 3 * deviation_db
