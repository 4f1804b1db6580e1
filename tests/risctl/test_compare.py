"""A bench beside its alternatives; what each subcarrier gets; and beam split as it is measured."""

import json
from pathlib import Path

import numpy as np
import pytest
import skrf

import risctl
from sim.modulation import bit_error_rate
from tests.support import BEHIND, SMALL, TWO_BOARDS, bench, run, run_json, write_map

PHASE, LINE = {"controls": "phase", "bits": 2}, {"controls": "delay", "bits": 6, "step": "8 ps"}
WIDE = {"band": {"bandwidth": "6 GHz"}, "link": {"wavefront": "spherical"}}
TWO_SIDES = TWO_BOARDS | {"user": [*SMALL["user"], BEHIND]}


def test_more_hardware_never_gives_a_lower_ideal_and_the_parts_are_counted():
    made = bench(bench(**TWO_SIDES).document, **WIDE, surface={"elements": [2, 8], "subsurfaces": [1, 2]})
    said = run_json("compare", "bench.toml", "-o", "cases.csv", "--delay-line-power", "100mW", "--jobs", "1")
    cases = {case["name"]: case for case in said["cases"]}
    ladder = [case for case in cases.values() if case["kind"] == "delays"]
    assert (np.diff([case["ideal"] for case in ladder]) >= 0).all() and ladder[0]["name"] == "no delays"
    station = made.scene.bs.grid.group_count
    assert [case["delay_lines"] for case in ladder] == [0, *(station + 2 * lines for lines in (0, 1, 2, 8, 16))]
    own, compiled, pair = cases["the bench as it is"], risctl.compile_image(made), said["cases"][-1]
    assert own["decoded"] == pytest.approx(compiled.sum_rate) == cases["2 phase bits"]["decoded"]
    used_w = made.scene.power_w + 0.1 * own["delay_lines"]
    assert own["bit_per_joule"] == pytest.approx(sum(compiled.bit_rate.values()) / used_w)
    assert pair["kind"] == "pair" and pair["ideal"] < own["ideal"] and Path("cases.png").exists()


def test_a_half_surface_gives_a_quarter_of_the_power():
    made = bench(band={"bandwidth": 0, "subcarriers": 1}, surface={"elements": [4, 8]})
    whole, *_, pair = (2**case.ideal - 1 for case in risctl.compare(made, jobs=1).cases)
    assert pair / whole == pytest.approx(0.25, rel=0.03)


def test_swept_bits_give_what_a_map_with_those_bits_gives():
    surface = {"elements": [4, 8], "subsurfaces": [1, 4]}
    made = bench(**WIDE, surface=surface | {"board": write_map(PHASE | {"loss_db": 2}, LINE)})
    rows = risctl.sweep(made, {"surface.phase_bits": [1, 3], "surface.delay_bits": [3]}, jobs=1).rows
    for row in rows:
        fields = PHASE | {"bits": row["surface.phase_bits"], "loss_db": 2}, LINE | {"bits": 3, "step": "72 ps"}
        written = bench(**WIDE, surface=surface | {"board": write_map(*fields)})
        assert row["sum_rate"] == pytest.approx(risctl.compile_image(written).sum_rate, rel=1e-3)
    assert "split" in run("sweep", "bench.toml", "--vary", "surface.split_bits=1", "-o", "s.csv", status=2).stderr


def simulated_link(gain, precoder, points, rng, symbols=20_000):
    """Gray-coded OFDM through an FFT, with unit noise in time: the first user's EVM and bit error rate."""
    levels = round(points**0.5)
    sent = rng.integers(levels, size=(2, symbols, *precoder.shape[::2]))
    scale = np.sqrt(1.5 / (points - 1))
    wanted = scale * ((2 * sent[0] - levels + 1) + 1j * (2 * sent[1] - levels + 1))
    in_time = np.fft.ifft(np.einsum("mc,mck,smk->sm", gain[:, 0], precoder, wanted), norm="ortho")
    in_time += rng.normal(size=(*in_time.shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    got = np.fft.fft(in_time, norm="ortho") / (gain @ precoder)[:, 0, 0]
    decided = np.clip(np.round((np.array([got.real, got.imag]) / scale + levels - 1) / 2), 0, levels - 1).astype(int)
    wrong = np.bitwise_count((decided ^ decided >> 1) ^ (sent[..., 0] ^ sent[..., 0] >> 1))
    return np.sqrt(np.mean(abs(got - wanted[..., 0]) ** 2, 0)), wrong.mean((0, 1)) / np.log2(levels)


@pytest.mark.parametrize(("points", "snr_db"), [(4, 4), (16, 10), (256, 15)])
def test_evm_and_error_rate_are_those_of_a_simulated_ofdm_link(points, snr_db):
    made = bench(**WIDE)
    noise_dbm = risctl.design(made).snr_db["front"] + 10 * np.log10(made.scene.noise_w * 1e3) - snr_db
    made = bench(made.document, link={"noise": f"{noise_dbm:.1f} dBm"})
    (settings := risctl.design(made).settings).save("s.json")
    channel, weights = risctl.channel(made), settings.values.arrays[1].weights(np.array(made.frequencies_hz)).outer[0]
    gain = (channel.outgoing["ris"] * weights[:, None]) @ channel.incoming["ris"] / np.sqrt(made.scene.noise_w)
    evm, errors = simulated_link(gain, settings.values.precoder, points, np.random.default_rng(0))
    said = run_json("evaluate", "bench.toml", "s.json", "--qam", str(points))["subcarriers"]["front"]
    assert said["evm"] == pytest.approx(evm, rel=0.03) and said["ber"] == pytest.approx(errors, rel=0.08)
    assert sum(said["power_share"]) == pytest.approx(1) and Path(f"s-qam{points}.png").exists()
    assert bit_error_rate(np.zeros(1), points) == pytest.approx(0.5)


def test_a_divided_band_is_named_and_each_user_sends_on_its_part():
    made = bench(bench(**TWO_SIDES).document, objective="max-min", bs={"rf_chains": 1})
    printed = run("design", "bench.toml", "-o", "s.json").stdout
    assert "The band is divided" in printed and "rate-equivalent SINR" in printed
    each = risctl.subcarriers(made, risctl.load_settings("s.json", made), 4)
    assert sum(each.bit_rate.values()) == pytest.approx(2 * made.scene.band.bandwidth_hz, rel=0.05)
    assert "divided" not in run("design", "bench.toml", "--objective", "sum-rate").stdout
    assert "4, 16, 64" in run("evaluate", "bench.toml", "s.json", "--qam", "32", status=2).stderr


def test_a_turntable_shows_the_peak_move_with_the_frequency_and_traces_are_saved_as_s21():
    made = bench(
        band={"bandwidth": "6 GHz"},
        bs={"position": [0, -20, 0]},
        user={"position": [10, -10, 0]},
        surface={"elements": [2, 32], "board": write_map(PHASE | {"bits": 5}), "address": "mock"},
        instrument={"address": "mock"},
        turntable={"address": "mock", "limits": [-90, 90]},
    )
    risctl.apply(made)
    said = json.loads(run("measure", "bench.toml", "--angles", "-9:9:0.5", "-o", "turn.csv", "--json").stdout)
    for peaks_deg in said["beam_split"]["front"].values():
        gradients = np.sin(np.radians(45 + np.array(peaks_deg))) * made.frequencies_hz  # the phases' own, fixed slope
        assert np.ptp(peaks_deg) > 8 and gradients == pytest.approx(gradients.mean(), rel=0.005)
    read = risctl.measure(made, output="now.s2p")
    (saved := skrf.Network()).read_touchstone("now.s2p")
    assert (
        saved.s[:, 1, 0] == pytest.approx(read.values[0]) and not saved.s[:, 0, 0].any() and "front" in saved.comments
    )
    with pytest.raises(risctl.InputError, match="400,004,000 values"):
        risctl.measure(made, np.zeros((4000, 2, 32), int), points=100_001)
