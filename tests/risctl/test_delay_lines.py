"""Delay lines, splits and attenuators as they were measured: their tables, and rounding on them."""

from pathlib import Path

import numpy as np
import pytest

import risctl
from benchmarks import delay_lines
from risctl.lab.virtual.room import VirtualBench
from tests.support import TWO_BOARDS, bench, run, run_json, write_map

PHASE = {"controls": "phase", "bits": 2}
DELAYS_S = 900e-12 + 6.6e-12 * np.arange(64)


def line_s21(frequencies_hz, delays_s=DELAYS_S):
    return 10 ** (-(2 + 0.05 * np.arange(delays_s.shape[-1])) / 20) * np.exp(
        -2j * np.pi * np.multiply.outer(frequencies_hz, delays_s)
    )


def with_line(frequencies_hz, delays_s=DELAYS_S[None], **keys):
    delay_lines.write_table("line.csv", frequencies_hz, line_s21(frequencies_hz, delays_s))
    board = write_map(PHASE, {"controls": "delay", "bits": 6, "table": "line.csv", **keys})
    return bench(surface={"subsurfaces": [2, 2], "board": board, "address": "mock"})


def write_touchstones(frequencies_hz, values, names):
    Path("line").mkdir()
    for name, trace in zip(names, values.T, strict=True):
        rows = (
            f"{f:.0f} 0 0 {s.real:.9f} {s.imag:.9f} {s.real:.9f} {s.imag:.9f} 0 0"
            for f, s in zip(frequencies_hz, trace, strict=True)
        )
        Path("line", f"{name}.s2p").write_text("\n".join(["# Hz S RI R 50", *rows]))


@pytest.mark.parametrize(("points", "keys"), [(13, {}), (3, {"start": "890 ps", "step": "6 ps"})])
def test_a_long_lines_table_is_exact_between_its_frequencies(points, keys):
    made = with_line(np.linspace(26e9, 30e9, points), **keys)
    frequencies = made.scene.band.frequencies_hz
    assert made.hardware("ris").controls[1].factor(frequencies)[0] == pytest.approx(line_s21(frequencies), abs=1e-4)


@pytest.mark.parametrize("points", [1, 2, 3, 6])
def test_a_table_too_coarse_for_its_line_is_refused(points):
    with pytest.raises(risctl.InputError, match=r"line\.csv: .*(too coarse|one frequency)"):
        with_line(np.linspace(26e9, 30e9, points))


def test_each_line_may_have_its_own_table():
    own_s = DELAYS_S + 1e-12 * np.array([[0], [7], [-9], [15]])
    made, codes = with_line(np.linspace(26e9, 30e9, 21), own_s), np.array([[3, 60], [0, 17]])
    channel, grid = risctl.channel(made), made.scene.surfaces[0].grid
    weights = line_s21(channel.frequencies_hz, own_s)[:, np.arange(4), codes.ravel()][:, grid.group_of]
    expected = (channel.outgoing["ris"][:, 0] * weights * channel.incoming["ris"][:, :, 0]).sum(1)
    predicted = risctl.predict(made, {"reflect_phase": np.zeros((1, 4, 6), int), "reflect_delay": codes[None]})
    assert predicted.values[0] == pytest.approx(expected, rel=1e-4)
    assert "each of 4 lines" in run("maps", "show", "map.toml").stdout
    with pytest.raises(risctl.InputError, match="table of 4 delay lines, but the board has 6"):
        bench(made.document, surface={"subsurfaces": [2, 3]})


def test_a_split_and_an_attenuator_take_tables():
    Path("split.csv").write_text(
        "code,reflect_magnitude_db,reflect_phase_deg,transmit_magnitude_db,transmit_phase_deg\n0,-1,0,-30,0\n1,-4,40,-4,-20"
    )
    Path("pad.csv").write_text("code,magnitude_db,phase_deg\n0,-0.5,0\n1,-6,15")
    fields = (
        {"controls": kind, "bits": 1, "table": name}
        for kind, name in (("split", "split.csv"), ("amplitude", "pad.csv"))
    )
    made = bench(surface={"board": write_map(PHASE, *fields), "address": "mock"})
    zeros = np.zeros((2, 4, 6), int)
    second_code = zeros + np.arange(2)[:, None, None]
    codes = {"reflect_phase": zeros, "split": second_code, "reflect_amplitude": second_code}
    first, second = risctl.predict(made, codes).values
    assert second / first == pytest.approx(10 ** (-8.5 / 20) * np.exp(1j * np.radians(55)))
    assert (risctl.compile_image(made).image.codes(made)["ris"]["reflect_amplitude"] == 0).all()


def test_a_varactor_measured_at_nine_points_gets_the_codes_between_them():
    def phase_deg(code):
        return 330 * np.sin(np.pi / 2 * code / 4095) ** 2

    rows = (
        f"{code},-1,{(phase_deg(code) + 180) % 360 - 180:.3f}" for code in np.linspace(0, 4095, 9).round().astype(int)
    )
    Path("cell.csv").write_text("\n".join(["code,magnitude_db,phase_deg", *rows]))
    rates = []
    for interpolate in (False, True):
        field = {"controls": "phase", "bits": 12, "table": "cell.csv", "interpolate": interpolate}
        rates.append(risctl.compile_image(made := bench(surface={"board": write_map(field)})).s21_db["front"])
    table = made.hardware("ris").controls[0].table[0, 0]
    assert np.unwrap(np.angle(table, deg=True), period=360) == pytest.approx(phase_deg(np.arange(4096)), abs=1.5)
    assert rates[1] > rates[0] + 0.05


def test_a_lines_touchstone_files_give_its_step_loss_errors_and_table():
    frequencies, delays_s = np.linspace(26e9, 30e9, 81), DELAYS_S[:16] + 2e-12 * (np.arange(16) == 8)
    write_touchstones(frequencies, line_s21(frequencies, delays_s), [f"code_{n}" for n in range(16)])
    said = run_json("states", "line", "--delay", "-o", "line.csv")
    assert said["step_s"] == pytest.approx(6.6e-12, rel=1e-3) and said["loss_step_db"] == pytest.approx(0.05)
    assert said["worst_error_s"] == pytest.approx(2e-12 * 15 / 16, rel=0.02) and Path("line.png").exists()
    made = bench(
        surface={
            "subsurfaces": [2, 2],
            "board": write_map(PHASE, {"controls": "delay", "bits": 4, "table": "line.csv"}),
        }
    )
    assert made.hardware("ris").controls[1].delay_s == pytest.approx(delays_s, abs=1e-15)


def test_a_line_measured_at_some_codes_keeps_them_and_shows_its_ripple():
    frequencies, codes = np.linspace(26e9, 30e9, 401), np.array([0, 8, 16, 32, 63])
    ripple = np.exp(1j * 0.01 * np.sin(2 * np.pi * frequencies * 0.5e-9))  # ±5 ps of group delay
    write_touchstones(frequencies, line_s21(frequencies)[:, codes] * ripple[:, None], codes)
    line = risctl.calibrate_delay("line")
    assert line.step_s == pytest.approx(6.6e-12) and line.ripple_s == pytest.approx(10e-12, rel=0.05)


def test_rounding_on_measured_lines_comes_near_a_search_on_the_true_board(tmp_path, monkeypatch):
    monkeypatch.setattr(delay_lines, "ELSEWHERE", delay_lines.ELSEWHERE[-1:])
    shortfall_db, error_db, _ = np.max(delay_lines.rounding(tmp_path, 0, size=8), axis=0)
    assert shortfall_db < 0.15 and error_db < 0.05


def test_the_virtual_bench_and_the_tolerances_have_the_flaws_of_real_lines():
    flaws = {"delay_step_error": "10 %", "delay_loss": "6 dB", "split_phase": "40 deg", "state_error": "12 deg"}
    made = bench(**TWO_BOARDS, virtual=flaws)
    for name, real in VirtualBench(made, dict).hardware.items():
        line, nominal = (next(c for c in board.controls if c.kind == "delay") for board in (real, made.hardware(name)))
        assert line.mean_delay_s == pytest.approx(1.1 * nominal.mean_delay_s, rel=1e-9, abs=0)
        assert abs(line.factor(np.array([28e9]))[0, 0, line.count - 1]) == pytest.approx(10 ** (-6 / 20))
    assert np.angle(real.controls[4].factor(np.array([28e9]))[1, 0, -1], deg=True) == pytest.approx(40)
    said = run_json(
        "loss", "bench.toml", "--delay-step-error", "20%", "--delay-bit-error", "2%", "--runs", "3", "--jobs", "1"
    )
    assert said["monte_carlo"]["loss"]["p5"] > said["loss"] + 0.02
