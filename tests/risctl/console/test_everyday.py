"""The console under a user's hands, with real typing and slow clicks: it does what was typed, and says what is so."""

import itertools
import re
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

import risctl
from risctl.console.server import Console
from tests.risctl.console.support import (
    SLOW,
    STAR,
    SURFACE,
    TWO_USERS,
    answered,
    cell_position,
    click_cell,
    codes_in,
    download,
    grid_of,
    place,
    readouts,
    send,
    shown,
    type_place,
    until,
    wait_for_a_reading,
)
from tests.risctl.test_commands import rows_of
from tests.support import BEHIND, OPENRIS, bench, posix_only


def test_a_sweep_measures_where_the_user_was_just_typed_and_states_its_peak_in_view(on_mocks):
    _, page = on_mocks()
    azimuth_before = float(re.search(r"az (\S+)°", page.inner_text("#beam h2"))[1])
    type_place(page, "x", "-0.6")
    page.dblclick("#sweep", delay=100)
    expect(page.locator(".banner.done")).to_be_in_viewport()
    azimuth = float(re.search(r"az (\S+)°", page.inner_text("#beam h2"))[1])
    peak = float(re.search(r"peak at front is \S+ dB, at (\S+)°", page.inner_text(".banner.done"))[1])
    assert peak == pytest.approx(azimuth, abs=3) and abs(azimuth - azimuth_before) > 40
    expect(page.locator("#sweep")).to_be_enabled()
    expect(page.locator("#messages .problem")).to_have_count(0)

    for _ in range(3):  # each place is a run of the console's own readings
        page.press("#view-0 .user", "ArrowLeft")
        answered(page)
        wait_for_a_reading(page)
    expect(page.locator("#runs [data-run]")).to_have_count(1)
    page.click("#runs [data-run]")
    expect(page.locator("#run")).to_contain_text("azimuth of the beam (°)")
    expect(page.locator("#run")).to_contain_text(f"at {peak:+g}°")
    assert readouts(page, "#chart-history")[-1][0] - readouts(page, "#chart-history")[0][0] > 1
    assert page.get_attribute("#chart-history .measured", "d").count("M") > 1, "no line across the sweep"


def test_a_refused_place_stops_the_action_that_its_click_was_for(serve, tab):
    lab, console = serve()
    page, found = tab(console.url), lab.registers
    type_place(page, "y", "0")
    page.click("#send", delay=300)
    expect(page.locator("#messages")).to_contain_text(re.compile("nothing was done.*plane of the surface"))
    assert place(page) == [1.2, -1.8, 0.1] and lab.registers == found
    send(page)


def test_a_change_in_another_tab_during_a_press_is_not_sent(serve, tab):
    lab, console = serve()
    page, other, found = tab(console.url), tab(console.url), lab.registers
    page.hover("#send")
    page.mouse.down()
    click_cell(other, 1, 1)
    answered(other)
    page.mouse.up()
    expect(page.locator("#messages")).to_contain_text("has just changed")
    assert lab.registers == found


def test_fast_arrow_keys_lose_no_step_and_stay_with_their_user_across_a_surface(serve, tab):
    users = [{"name": "r1", "position": [0.5, -0.12, 0.1]}, {"name": "r2", "position": [-1, -2, 0]}, BEHIND]
    _, console = serve(surface=STAR, user=users, instrument={"user": "r2"})
    page = tab(console.url)
    page.press("#user-0-r1", "ArrowUp")
    step = place(page)[1] + 0.12
    for _ in range(11):
        page.keyboard.press("ArrowUp")
    assert place(page) == pytest.approx([0.5, -0.12 + 12 * step, 0.1], abs=0.7 * step) and 12 * step > 0.2
    moved = risctl.load_bench(download(page, "the bench")).scene.users
    assert [list(user.position_m) for user in moved[1:]] == [user["position"] for user in users[1:]]
    expect(page.locator("#user-notes")).to_contain_text("power is shared anew")


def test_hold_keeps_a_trace_and_each_download_is_its_users_with_its_time(on_mocks):
    instruments = [{"address": "mock", "user": user["name"]} for user in TWO_USERS]
    _, page = on_mocks(surface=STAR, user=TWO_USERS, objective="max-min", instrument=instruments, virtual={"snr": 15})
    send(page)
    expect(page.locator("#trace h2").first).to_contain_text("with what the boards hold")
    page.click("#hold", delay=100)
    expect(page.locator("#trace h2").first).to_contain_text("on hold since")
    on_show, taken = page.inner_html("#trace"), len(readouts(page, "#chart-history"))
    until(lambda: len(readouts(page, "#chart-history")) > taken + 1)
    assert page.inner_html("#trace") == on_show
    for number, user in enumerate(("front", "behind")):
        path = download(page, "trace.csv", number)
        rows, points = rows_of(path), readouts(page, f"#chart-trace{number or ''}")
        assert all(f"measured {float(r['magnitude_db']):.2f} dB" in p[2] for r, p in zip(rows, points, strict=True))
        assert user in path and rows[0]["user"] == user and rows[0]["time"][11:19] in on_show
    assert f"at behind, {rows[0]['time']}" in Path(download(page, "trace.s2p", 1)).read_text()


def test_stop_drops_a_design_at_once_and_live_outlasts_one(serve, tab, monkeypatch):
    lab, console = serve()
    page, go_on, ended, compile_image = tab(console.url), threading.Event(), threading.Event(), risctl.compile_image

    def slowly(*arguments, **keys):
        go_on.wait(30)
        try:
            return compile_image(*arguments, **keys)
        finally:
            ended.set()

    designed = shown(page, "preview")
    monkeypatch.setattr(risctl, "compile_image", slowly)
    page.click("#live")
    page.click("#design")
    page.click("#stop")
    click_cell(page, -1, -1)
    until(lambda: (codes_in(lab) == (designed + 1) % 4).all())
    go_on.set()
    assert ended.wait(30)
    page.wait_for_timeout(300)
    assert (shown(page, "preview") == (designed + 1) % 4).all()
    page.click("#design")
    until(lambda: (codes_in(lab) == designed).all())
    expect(page.locator("#live")).to_have_text("Live: on")


@posix_only
def test_after_a_killed_tune_the_board_is_not_called_untouched(stack, tab):
    made = bench(surface=SURFACE, instrument={"address": "mock"})
    kill = (
        "import os, risctl; risctl.tune(risctl.load_bench('bench.toml'), progress=lambda n, _: n > 9 and os._exit(9))"
    )
    assert subprocess.run([sys.executable, "-c", kill]).returncode == 9
    page = tab(stack.enter_context(Console(made)).url)
    expect(page.locator(".state.problem")).to_contain_text(re.compile("was killed.*risctl push", re.DOTALL))
    send(page)
    expect(page.locator(".state b")).to_have_text("verified")


def test_a_large_grid_is_read_by_pointer_keys_and_zoom_on_a_narrow_screen(on_mocks):
    station = {"antennas": 128, "delays_per_chain": 8, "board": "bs-fine", "address": "mock"}
    made, page = on_mocks(1050, bs=station, surface=STAR | {"elements": [24, 48]})
    image = risctl.load_image(download(page, "previewed image")).codes(made)["ris"]
    code, delay_ps = image[page.input_value("#field-1")][13, 30], 4 * image["reflect_delay"][1, 1]
    page.hover("#preview-grid-1 canvas", position=cell_position(page, 13, 30, "preview-grid-1"))
    words = f"row 13, column 30: code {code}, {90 * code}°; delay line 3: {delay_ps} ps"
    expect(page.locator("#preview-grid-1 output")).to_have_text(words)
    expect(page.locator("#scale-1")).to_contain_text("360 °")

    def colour_at(row, column):
        at = cell_position(page, row, column, "preview-grid-1")
        script = "(canvas, at) => [...canvas.getContext('2d').getImageData(at.x - 6, at.y - 6, 1, 1).data]"
        return "#{:02x}{:02x}{:02x}".format(*page.locator("#preview-grid-1 canvas").evaluate(script, at))

    width = page.locator("#preview-grid-1 canvas").bounding_box()["width"]
    page.click("#preview-grid-1 [aria-label='Zoom in']")
    grid = grid_of(page, "preview-grid-1")
    assert page.locator("#preview-grid-1 canvas").bounding_box()["width"] > 1.9 * width
    assert colour_at(13, 30) == grid["keys"][grid["cells"][13][30]][1]
    assert page.locator("#preview-grid-0 canvas").bounding_box()["width"] >= 8 * 128
    assert page.evaluate("document.documentElement.scrollWidth") <= 1050
    assert page.locator("#users").evaluate("part => part.scrollWidth <= part.clientWidth")


def test_the_pictures_zoom_back_in_and_no_name_covers_another(serve, tab):
    users = [{"name": f"receiver {n}", "position": [1 + 0.02 * n, -1.8, 0.1]} for n in range(4)]
    _, console = serve(user=users, instrument={"user": "receiver 0"})
    page = tab(console.url)
    scale, x = float(page.get_attribute("#view-0", "data-scale")), place(page)[0]
    for text in ("80", str(x)):
        type_place(page, "x", text)
        page.keyboard.press("Enter")
        answered(page)
    assert float(page.get_attribute("#view-0", "data-scale")) == pytest.approx(scale)
    for view in ("#view-0", "#view-1"):
        boxes = [name.bounding_box() for name in page.locator(f"{view} .names text").all()]
        assert len(boxes) == 6
        for a, b in itertools.combinations(boxes, 2):
            across = min(a["x"] + a["width"], b["x"] + b["width"]) - max(a["x"], b["x"])
            assert across <= 0 or abs(a["y"] - b["y"]) > 0.7 * a["height"]


def test_a_tune_shows_what_it_found_also_when_it_is_reopened(on_mocks):
    flaws = {"dead": 0.15, "delay_error": "4 ps", "snr": 50, "seed": 2}
    made, page = on_mocks(surface=STAR | {"elements": [2, 6], "subsurfaces": [1, 2]}, virtual=flaws)
    page.click("#tune")
    expect(page.locator(".banner.done")).to_contain_text("was kept", timeout=90_000)
    named = re.search(r"Dead elements \(row, col\): (.*)\.", page.inner_text("#results"))[1]
    grid = grid_of(page, "last-found-0")
    drawn = np.argwhere(np.array([words == "dead" for _, _, words in grid["keys"]])[grid["cells"]])
    assert len(drawn) and ", ".join(str(tuple(cell)) for cell in drawn.tolist()) == named
    late_ps = [
        float(text) for text in page.locator("#results table >> nth=1").locator("td:nth-child(2)").all_inner_texts()
    ]
    known_s = risctl.load_bench(made.path).hardware("ris").flaws.delay_s[0]
    assert late_ps == pytest.approx(1e12 * (known_s - known_s.mean()), abs=0.01) and abs(late_ps[0]) > 0.5
    expect(page.locator("#chart-trace output")).to_contain_text(re.compile(r"predicted \S+ ± \d"))
    page.click("#dismiss")
    page.click("#runs [data-run]")
    logged = page.inner_text("#runs tr:has([data-run]) td >> nth=1")
    expect(page.locator("#run")).to_contain_text(re.compile(rf"Gain from tuning: \S+ dB in {logged} readings"))
    assert grid_of(page, "logged-found-0") == grid


def test_watching_finds_a_resumed_scan_and_a_marker_keeps_its_reading(stack, tab):
    made = bench(surface=SURFACE, instrument={"address": "mock"})
    codes = np.random.default_rng(0).integers(4, size=(40, 6, 8))

    def scan(until_reading):
        def stop(done, _):
            if done == until_reading:
                raise KeyboardInterrupt

        with suppress(KeyboardInterrupt):
            risctl.measure(made, codes, progress=stop, check_lag=False)

    scan(4)
    for _ in range(30):
        risctl.measure(made)
    page = tab(stack.enter_context(Console(made, watch=True)).url)
    expect(page.locator("#run")).to_contain_text("Run 31")
    scan(8)
    expect(page.locator("#run")).to_contain_text("Run 1, measure with front at (1.2, -1.8, 0.1) m, readings 1 to 8")
    page.press("#chart-run-1", "ArrowLeft")
    words = page.inner_text("#chart-run-1 output")
    scan(None)
    expect(page.locator("#run")).to_contain_text("readings 1 to 40")
    expect(page.locator("#chart-run-1 output")).to_have_text(words)
    page.click("#older")
    expect(page.locator("#runs [data-run]")).to_have_count(31)


def test_a_sweep_says_that_live_went_off_and_that_the_trace_is_old(serve, tab):
    _, console = serve(instrument=SLOW)
    page = tab(console.url)
    page.click("#live")
    expect(page.locator("#trace h2")).to_contain_text("with what the boards hold")
    page.click("#sweep")
    expect(page.locator("#messages")).to_contain_text("Live was switched off")
    expect(page.locator("#trace h2")).to_contain_text("before the sweep")


def test_copy_from_boards_says_when_they_are_not_known(serve, tab):
    page = tab(serve(**OPENRIS)[1].url)
    page.click("#take", delay=100)
    expect(page.locator("#messages")).to_contain_text("is not known")


@pytest.mark.parametrize("typed", ["1.3", "-"])
def test_a_slow_click_that_ends_some_typing_edits_the_cell_that_was_pressed(serve, tab, typed):
    lab, console = serve(user=TWO_USERS, instrument={"user": "front"})
    page = tab(console.url)
    type_place(page, "x", typed)
    page.locator("#preview-grid-0 canvas").scroll_into_view_if_needed()
    top = page.locator("#preview-grid-0 canvas").bounding_box()["y"]
    page.click("#preview-grid-0 canvas", position=cell_position(page, 4, 5), delay=300)
    answered(page)
    edited = shown(page, "preview")
    page.click("#undo")
    answered(page)
    assert np.argwhere(edited != shown(page, "preview")).tolist() == [[4, 5]] and not codes_in(lab).any()
    assert page.locator("#preview-grid-0 canvas").bounding_box()["y"] == pytest.approx(top, abs=1)


def test_typing_stays_with_its_user_and_a_box_never_goes_stale(serve, tab):
    _, console = serve(user=TWO_USERS, instrument={"user": "front"})
    page, other = tab(console.url), tab(console.url)
    type_place(page, "x", "70 cm")
    other.click("#choose-1")
    expect(page.locator("#place")).to_contain_text("behind")
    page.keyboard.press("Enter")
    assert place(page) == [0.7, -1.8, 0.1]
    type_place(page, "x", "0.7")
    page.click("#choose-1")
    assert place(page) == BEHIND["position"]


def test_a_refused_coordinate_is_not_forgotten_when_the_next_is_typed(serve, tab):
    lab, console = serve()
    page = tab(console.url)
    type_place(page, "x", "-")
    page.keyboard.press("Tab")
    page.keyboard.type("-2.5", delay=100)
    page.click("#send", delay=100)
    expect(page.locator("#messages")).to_contain_text(re.compile("nothing was done.*x of front"))
    page.fill("#paint", "1e")
    click_cell(page, 0, 0)
    expect(page.locator("#messages")).to_contain_text("no valid code")
    assert not codes_in(lab).any()
