"""The console in headless Chromium, judged by what the mocks hold."""

import json
import re
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import skrf
from playwright.sync_api import expect

import risctl
from risctl.console.server import Console
from tests.risctl.console.support import (
    SLOW,
    SURFACE,
    answered,
    click_cell,
    codes_in,
    download,
    grid_of,
    send,
    shown,
    until,
)
from tests.risctl.test_commands import rows_of
from tests.support import OPENRIS, RISCTL, SMALL, bench, posix_only, write_map


def test_a_drag_is_a_preview_until_it_is_sent_and_can_be_downloaded(serve, tab):
    lab, console = serve()
    page, found = tab(console.url), lab.registers
    before = page.inner_text("#levels"), page.get_attribute("#view-0 polygon.preview", "points")
    box = page.locator("#view-0 .user").bounding_box()
    page.mouse.move(box["x"] + 7, box["y"] + 7)
    page.mouse.down()
    page.mouse.move(box["x"] - 70, box["y"] + 20, steps=5)
    page.mouse.up()
    answered(page)
    assert page.inner_text("#levels") != before[0] and page.get_attribute("polygon.preview", "points") != before[1]
    expect(page.locator(".banner.preview")).to_contain_text("Preview only")
    expect(page.locator("#live")).to_have_attribute("aria-checked", "false")
    assert lab.registers == found and not shown(page, "held").any()
    send(page)
    expect(page.locator(".state b")).to_have_text("verified")
    assert (shown(page, "held") == codes_in(lab)).all() and (shown(page, "preview") == codes_in(lab)).all()
    moved, image = risctl.load_bench(download(page, "the bench")), risctl.load_image(download(page, "previewed image"))
    assert image.registers == lab.registers and moved.scene.users[0].position_m[0] < 0.5
    received = risctl.evaluate(moved, image).received_dbm["front"]
    assert float(page.inner_text("#levels .held td:last-child").split()[0]) == pytest.approx(received, abs=0.1)
    assert received > risctl.compile_image(moved).received_dbm["front"] - 0.2
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280


def test_cells_rows_and_columns_are_as_seen_from_the_front_by_mouse_and_keyboard(serve, tab):
    write_map({"controls": "phase", "bits": 2}, layout={"order": "columns", "serpentine": True})
    lab, console = serve()
    page, expected = tab(console.url), np.zeros((6, 8), int)
    page.click("#take")
    click_cell(page, 1, 5)
    click_cell(page, 4, -1)
    page.fill("#paint", "3")
    click_cell(page, -1, 2)
    for key in ("ArrowDown", "ArrowLeft", "ArrowLeft", "Enter"):
        page.keyboard.press(key)
    answered(page)
    expected[1, 5], expected[4], expected[:, 2], expected[0, 0] = 1, 1, 3, 3
    assert not codes_in(lab).any() and len(grid_of(page, "preview-grid-0")["marked"]) == np.count_nonzero(expected)
    expect(page.locator("#preview-grid-0 output")).to_have_text("row 0, column 0: code 3, 270°")
    send(page)
    assert (codes_in(lab) == expected).all()
    page.fill("#paint", "4")
    click_cell(page, 0, 1)
    expect(page.locator("#messages")).to_contain_text("from 0 to 3")
    page.focus("#view-1 .user")
    page.keyboard.press("ArrowUp")
    expect(page.locator("#place-z")).not_to_have_value("0.1")
    assert float(page.input_value("#place-z")) > 0.1
    page.fill("#place-y", "0")
    page.keyboard.press("Enter")
    expect(page.locator("#messages")).to_contain_text("plane of the surface")


def test_live_follows_every_change_and_goes_off_with_its_tab(serve, tab):
    lab, console = serve()
    first, second = tab(console.url), tab(console.url)
    first.click("#live")
    until(lambda: codes_in(lab).any())
    wanted = codes_in(lab).copy()
    for page, row in ((first, 0), (second, 1), (first, 2), (second, 3)):
        click_cell(page, row, -1)
    wanted[:4] = (wanted[:4] + 1) % 4
    until(lambda: (codes_in(lab) == wanted).all())
    first.close()
    expect(second.locator("#live")).to_have_text("Live: off")
    click_cell(second, -1, -1)
    expect(second.locator(".banner.preview")).to_be_visible()
    assert (codes_in(lab) == wanted).all()


@pytest.mark.parametrize("job, ending", [("sweep", "stop"), ("tune", "stop"), ("sweep", "close")])
def test_a_run_that_is_stopped_restores_the_boards(serve, tab, job, ending):
    lab, console = serve(instrument=SLOW)
    page, other = tab(console.url), tab(console.url)
    click_cell(page, 2, 2)
    send(page)
    sent = lab.registers
    page.click(f"#{job}")
    until(lambda: lab.registers != sent)
    expect(other.locator("#send")).to_be_disabled()
    expect(other.locator("progress")).to_be_visible()
    page.close() if ending == "close" else other.click("#stop")
    expect(other.locator("#results")).to_contain_text("restored")
    assert lab.registers == sent and not lab.bench.calibration_path.exists()


def test_a_sweep_a_tune_and_the_live_trace(serve, tab):
    lab, console = serve(virtual={"phase_error": "50 deg", "snr": 50})
    page = tab(console.url)
    send(page)
    sent = lab.registers
    expect(page.locator("#trace .legend")).to_have_text("measuredpredicted")
    page.click("#sweep")
    expect(page.locator("#results .line")).to_have_count(2)
    expect(page.locator("#tune")).to_be_enabled()
    assert lab.registers == sent
    page.click("#tune")
    expect(page.locator("#results")).to_contain_text("Gain from tuning: +")
    expect(page.locator(".banner.held")).to_be_visible()
    assert lab.registers != sent and (shown(page, "held") == codes_in(lab)).all()


def test_an_unplugged_or_reset_board_is_named_with_its_remedy(serve, tab):
    lab, console = serve("socket")
    page = tab(console.url)
    page.click("#live")
    expect(page.locator(".state b")).to_have_text("verified")
    lab.inject("ris", risctl.Faults(unplug_at=1))
    expect(page.locator(".state.problem")).to_contain_text("unknown")
    expect(page.locator(".state.problem")).to_contain_text("Remedy")
    expect(page.locator("#held-0")).to_contain_text("not known")
    expect(page.locator("#live")).to_have_text("Live: off")
    lab.inject("ris", risctl.Faults(reset_at=1))
    expect(page.locator(".state.problem")).to_contain_text("altered")
    send(page)
    assert (shown(page, "preview") == codes_in(lab)).all()


def test_a_board_without_read_back_is_never_said_to_hold_anything(serve, tab):
    lab, console = serve(**OPENRIS)
    page = tab(console.url)
    send(page)
    expect(page.locator(".banner")).to_have_text("The boards were last sent the preview.")
    expect(page.locator(".state b")).to_have_text("unverified")
    assert (shown(page, "held") == codes_in(lab)).all()


def test_names_stay_text(serve, tab):
    name = "<img src=x onerror=alert(1)>'\"{{7*7}}"
    _, console = serve(user={"name": name})
    page = tab(console.url)
    page.focus("#view-0 .user")
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#place-x")).not_to_have_value("1.2")
    assert page.locator("img").count() == 0 and name in page.inner_text("#beam h2")


@posix_only
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_during_a_sweep_restores_the_boards_and_names_their_state(stack, tab, how):
    lab = stack.enter_context(risctl.MockLab(bench(surface=SURFACE, instrument=SLOW), "socket"))
    lab.save("live.toml")
    command = [*RISCTL, "console", "live.toml", "--port", "0", "--no-browser", "--json"]
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True))
    stack.callback(process.kill)
    page = tab(json.loads(process.stdout.readline())["url"])
    send(page)
    sent = lab.registers
    page.click("#sweep")
    until(lambda: lab.registers != sent)
    process.send_signal(how)
    rest, errors = process.communicate(timeout=60)
    assert (process.returncode, rest, lab.registers) == (0, "", sent) and "ris: verified" in errors
    expect(page.locator("#gone")).to_be_visible()


def test_a_tune_is_for_the_instruments_user_and_vouches_for_no_other_board(serve, tab):
    first = SMALL["surface"][0] | SURFACE
    second = first | {"name": "far", "position": [4, 0, 0]}
    users = [SMALL["user"][0], {"name": "other", "position": [4.5, -1, 0]}]
    lab, console = serve(surface=[first, second], user=users, objective="max-min", instrument={"user": "front"})
    page = tab(console.url)
    send(page)
    wanted = lab.registers["far"]
    lab.inject("far", risctl.Faults(reset_at=1))
    expect(page.locator("#board-1")).to_contain_text("altered")
    page.click("#choose-1")
    page.click("#tune")
    expect(page.locator("#results")).to_contain_text("Tuning ris")
    expect(page.locator("#board-0")).to_contain_text("verified")
    expect(page.locator("#board-1")).to_contain_text("altered")
    send(page)
    assert lab.registers["far"] == wanted


def test_every_user_has_its_level_and_rate_and_a_served_one_is_shown_first(serve, tab):
    users = [{"name": "idle", "position": [-1, -1, 0], "weight": 0}, SMALL["user"][0]]
    lab, console = serve(user=users)
    page = tab(console.url)
    expect(page.locator("#beam h2")).to_contain_text("front")
    send(page)
    rates = risctl.evaluate(lab.bench, risctl.Image.of(lab.bench, lab.registers))
    levels = [f"{rates.received_dbm['front']:.1f}", f"{rates.sinr_db['front']:.1f}", re.compile("bit/s")]
    expect(page.locator("#rates tr:last-child td")).to_have_text(levels * 2)
    expect(page.locator("#rates tr:nth-child(3) td")).to_have_text(["not served"] * 2)
    expect(page.locator("#user-notes")).to_contain_text(
        "idle is not served by the preview or by the boards: its weight is 0"
    )


def test_the_marker_reads_the_trace_that_is_downloaded(serve, tab):
    _, console = serve(instrument={"address": "mock"})
    page = tab(console.url)
    send(page)
    expect(page.locator("#chart-history output")).to_contain_text(page.inner_text("#levels .held td").split(".")[0])
    expect(page.locator("#trace h2")).to_contain_text("with what the boards hold")  # the history may be a redraw ahead
    rows = rows_of(download(page, "trace.csv"))
    network = skrf.Network(download(page, "trace.s1p"))
    assert network.s_db.ravel() == pytest.approx([float(row["magnitude_db"]) for row in rows], abs=1e-3)
    page.hover("#chart-trace svg", position={"x": 70, "y": 60})
    for row in rows[:2]:
        words = f"{float(row['frequency_hz']) / 1e9:g} GHz: measured {float(row['magnitude_db']):.2f} dB"
        expect(page.locator("#chart-trace output")).to_contain_text(words)
        page.press("#chart-trace", "ArrowRight")


def test_a_run_of_another_command_is_listed_and_followed(stack, tab, monkeypatch):
    monkeypatch.setattr("drivers.locks.LOCK_WAIT_S", 0.1)  # the paused run holds the port when the console starts
    made = bench(surface=SURFACE, instrument={"address": "mock"}, virtual={"phase_error": "30 deg"})
    codes = np.random.default_rng(0).integers(4, size=(12, 6, 8))
    first = risctl.measure(made, codes[:3])
    halfway, go_on = threading.Event(), threading.Event()

    def pause(done, _):
        if done == 6:
            halfway.set()
            go_on.wait(60)

    pool = stack.enter_context(ThreadPoolExecutor(1))
    stack.callback(go_on.set)
    pool.submit(risctl.measure, made, codes, progress=pause)
    assert halfway.wait(30)
    page = tab(stack.enter_context(Console(made)).url)
    expect(page.locator("#run")).to_contain_text("readings 1 to 6")
    expect(page.locator("#send")).to_be_disabled()
    expect(page.locator("#runs")).to_contain_text("unfinished")
    go_on.set()
    expect(page.locator("#run")).to_contain_text("readings 1 to 12")
    page.click("#run-1")
    rms_db = np.sqrt(np.mean((first.mean_levels(first.values) - first.mean_levels(first.predicted)) ** 2))
    expect(page.locator("#run")).to_contain_text(f"differ by {rms_db:.2f} dB rms")


def test_a_preview_that_breaks_a_limit_is_not_sent(serve, tab):
    lab, console = serve(user=[*SMALL["user"], {"name": "spared", "position": [-0.3, -2, 0.4], "limit": "-115 dBm"}])
    page = tab(console.url)
    send(page)
    sent = lab.registers
    page.press("#user-0-spared", "ArrowLeft")  # which focuses the surface on that user
    expect(page.locator("#rates")).to_contain_text("OVER its limit")
    page.click("#send")
    expect(page.locator("#messages")).to_contain_text("over its limit")
    assert lab.registers == sent


def test_what_is_typed_is_what_is_sent_and_a_slipped_click_moves_nobody(serve, tab):
    lab, console = serve()
    page = tab(console.url)

    def place():
        answered(page)
        return [page.input_value(f"#place-{axis}") for axis in "xyz"]

    first, box = place(), page.locator("#view-0 .user").bounding_box()
    for button, slip in (("left", 1), ("right", 40)):
        page.mouse.move(box["x"] + 7, box["y"] + 7)
        page.mouse.down(button=button)
        page.mouse.move(box["x"] + 7 + slip, box["y"] + 7)
        page.mouse.up(button=button)
    assert place() == first

    page.click("#place-x", click_count=3)
    for text, key in (("-1", "Tab"), ("-3", "Tab"), ("1", "Enter")):
        page.keyboard.type(text, delay=100)
        page.keyboard.press(key)
        page.wait_for_timeout(200)
    assert place() == ["-1", "-3", "1"]

    page.click("#place-x", click_count=3)
    page.keyboard.type("0.5")
    page.click("#send", delay=100)
    expect(page.locator(".banner.held")).to_be_visible()
    assert place() == ["0.5", "-3", "1"] and (shown(page, "preview") == codes_in(lab)).all()
    page.click("#undo")
    assert place() == first
