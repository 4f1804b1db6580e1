"""The console states a peak only where the readings show one."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

import risctl
from risctl.console.jobs import sweep
from risctl.console.levels import Tally
from risctl.console.preview import Preview
from risctl.console.server import Console
from risctl.files.readings import Reading
from tests.risctl.console.support import STAR, SURFACE, TWO_USERS
from tests.support import bench, example


def toward(azimuth_deg, distance_m=3.0):
    return [distance_m * np.sin(np.radians(azimuth_deg)), -distance_m * np.cos(np.radians(azimuth_deg)), 0.0]


def line_array(cells, beam_deg, receiver_deg):
    """The field of cells at half a wavelength."""
    slope = np.pi * (np.sin(np.radians(beam_deg)) - np.sin(np.radians(receiver_deg)))
    return np.exp(1j * slope * np.arange(cells)).mean(keepdims=True)


def peak_of(made, fields):
    """`fields` has a value for each azimuth and elevation. The model expects 16 cells and a receiver at 20°."""
    tally = Tally(made, "front")
    for number, ((azimuth, elevation), value) in enumerate(fields.items(), 1):
        labels = {"azimuth_deg": azimuth, "elevation_deg": elevation}
        tally.add(number, Reading("front", 0.0, {}, value, None, None, line_array(16, azimuth, 20), labels))
    return tally.levels().peak


@pytest.mark.parametrize("cells", [8, 16, 32])
def test_a_peak_is_the_receivers_own_even_if_its_place_is_not_known(cells):
    made, rng = bench(), np.random.default_rng(cells)
    for receiver_deg in rng.uniform(-85, 85, 60):
        words = peak_of(made, {(at, 0): line_array(cells, at, receiver_deg) for at in range(-60, 61, 3)})
        stated = re.match(r"The peak at front is \S+ dB, at (\S+)°", words)
        assert stated or abs(receiver_deg) > 45
        assert not stated or float(stated[1]) == pytest.approx(receiver_deg, abs=1.6)
    for _ in range(50):
        assert "No clear peak" in peak_of(made, {(at, 0): rng.normal(size=8).view(complex) for at in range(-60, 61, 3)})


def test_a_scan_over_two_angles_names_both_and_a_mirror_lobe_is_named_too():
    made, angles = bench(), range(-60, 61, 6)
    grid = {(az, el): line_array(8, az, -42) * line_array(8, el, 12) for az in angles for el in angles}
    assert "dB, at azimuth -42°, elevation +12°;" in peak_of(made, grid)
    mirrored = {(az, 0): line_array(16, az, -30) + 0.9 * line_array(16, az, 30) for az in angles}
    assert re.search(r"No clear peak.* at -30°. Another lobe, at \+30°, is only 0.9 dB lower", peak_of(made, mirrored))


@pytest.mark.parametrize("columns, azimuth_deg", [(8, 72), (8, -64), (48, 19.5)])
def test_a_sweep_misses_no_narrow_beam_and_claims_none_beyond_its_ends(stack, columns, azimuth_deg):
    made = bench(
        surface=SURFACE | {"elements": [1, columns]},
        user={"position": toward(azimuth_deg)},
        instrument={"address": "mock"},
    )
    words = sweep(Preview(made, risctl.compile_image(made).image, "front"), None, lambda *_: None).headline
    assert (f"stands at azimuth {azimuth_deg:+}°" if abs(azimuth_deg) > 60 else "dB, at +19.5°") in words


def test_the_logbook_has_each_instrument_all_of_a_long_scan_and_no_peak_of_a_stopped_one(stack, tab):
    instruments = [{"address": "mock", "user": user["name"]} for user in TWO_USERS]
    made = bench(surface=STAR, user=TWO_USERS, instrument=instruments, virtual={"snr": 30})
    book = risctl.codebook(made, list(range(-60, 61, 3)), [5.0], side="transmit")
    behind = risctl.measure(made, book, repeat=13).by_user["behind"]
    strongest = behind.directions_deg[behind.mean_levels(behind.values).argmax()][0]

    def stop(done, _):
        if done == 30:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        risctl.measure(made, book, progress=stop)
    page = tab(stack.enter_context(Console(made, watch=True)).url, width=640)
    expect(page.locator("#run p")).to_have_text(["No peak is stated, since the run is unfinished."] * 2)
    expect(page.locator("#chart-run-2")).to_be_in_viewport()
    page.click("#run-1")
    found = re.compile(rf"The peak at behind is \S+ dB, at {strongest:+g}°")
    expect(page.locator("#run p")).to_have_text([re.compile("No .*peak was seen"), found])
    expect(page.locator("#run")).to_contain_text("with behind at (-0.8, 2, 0.2) m")
    assert strongest == pytest.approx(-22, abs=4)


def test_a_sweep_is_of_the_chosen_user_and_blames_no_cable(stack, tab, caplog):
    page = tab(stack.enter_context(Console(bench(example("wideband")))).url)
    page.click("#live")
    page.click("#choose-1")
    page.click("#sweep")
    expect(page.locator(".banner.done")).to_contain_text("The peak at behind")
    expect(page.locator("#messages .notice")).to_have_text([re.compile("Live was switched off")])
    assert "cables" not in caplog.text
    page.click("#close")
    expect(page.locator("#messages > *")).to_have_count(0)
