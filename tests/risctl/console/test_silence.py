"""The console never looks alive when a device, a task or the console itself is not."""

import os
import re
import signal
import subprocess
import threading
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest
from playwright.sync_api import expect

import risctl
from drivers.errors import NoReply
from drivers.instruments.meter import Meter
from risctl.console.server import Console
from tests.risctl.console.support import SURFACE, click_cell, codes_in, send, shown, until
from tests.support import RISCTL, bench, posix_only, write_bench


@pytest.mark.parametrize("task", ["risctl.console.view.Page._beam", "risctl.console.lookup.Lookup.refresh"])
def test_a_task_that_fails_says_so_and_goes_on(serve, tab, monkeypatch, caplog, task):
    lab, console = serve()
    page = tab(console.url)
    with monkeypatch.context() as broken:
        broken.setattr(task, lambda *_: 1 / 0)
        expect(page.locator("#messages")).to_contain_text("ZeroDivisionError")
        expect(page.locator("#undrawn")).to_be_visible(visible="view" in task)
    assert caplog.text.count("ZeroDivisionError") == 1
    send(page)
    expect(page.locator("#rates tr:last-child td:last-child")).to_contain_text("bit/s")
    assert codes_in(lab).any() and not page.is_visible("#undrawn")


def test_a_silent_instrument_holds_up_no_send_and_its_late_reading_is_dropped(stack, tab):
    lab = stack.enter_context(risctl.MockLab(bench(surface=SURFACE), "mock"))
    answers, is_asked, held_at_readings = threading.Event(), threading.Event(), []

    def reader():
        held = lab.registers["ris"]
        if not answers.is_set():
            is_asked.set()
            answers.wait(60)
        held_at_readings.append((held, lab.registers["ris"]))
        return 1e-9 if held == lab.registers["ris"] else 1e-3

    answers.set()
    page = tab(stack.enter_context(Console(lab.bench, reader=reader)).url)
    stack.callback(answers.set)
    expect(page.locator("#trace h2")).to_contain_text("with what the boards hold")
    answers.clear()
    assert is_asked.wait(30)
    expect(page.locator("#no-reading")).to_contain_text(re.compile(r"no reading for \d+ s"))
    expect(page.locator("#trace h2")).to_contain_text("no newer reading")
    send(page)
    page.click("#sweep")
    page.click("#stop")
    expect(page.locator("#messages")).to_contain_text("nothing was written")
    assert (codes_in(lab) == shown(page, "preview")).all()
    answers.set()
    expect(page.locator("#trace h2")).to_contain_text("with what the boards hold")
    assert any(before != after for before, after in held_at_readings)
    assert {float(value) for run in risctl.runs(lab.bench) for value in run.arrays().values.flat} == {1e-9}


@posix_only
def test_paused_boards_are_not_called_verified_and_a_send_says_that_it_waits(stack, tab):
    write_bench(surface=SURFACE | {"port": {"timeout": "20 s"}}, instrument={"address": "mock"})
    command = [*RISCTL, "mock", "bench.toml", "--via", "socket", "-o", "live.toml"]
    mocks = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
    stack.callback(mocks.kill)
    until(Path("live.toml").exists)
    page = tab(stack.enter_context(Console(risctl.load_bench("live.toml"))).url)
    stack.callback(mocks.send_signal, signal.SIGCONT)
    send(page)
    expect(page.locator(".state")).to_contain_text(re.compile(r"verified \d s ago"))
    sent = shown(page, "held")
    mocks.send_signal(signal.SIGSTOP)
    expect(page.locator(".state")).to_contain_text(re.compile(r"waiting: last read back \d+ s ago"))
    expect(page.locator("#status")).to_contain_text("Waiting for the boards")
    click_cell(page, 0, 0)
    page.click("#send")
    expect(page.locator("#status")).to_contain_text("Send has been waiting")
    page.click("#stop")
    expect(page.locator("#status")).to_contain_text("Waiting for the boards")
    mocks.send_signal(signal.SIGCONT)
    expect(page.locator(".state b")).to_have_text("verified")
    assert (shown(page, "held") == sent).all() and (shown(page, "preview") != sent).any()


def test_stop_does_not_wait_for_a_silent_instrument_to_be_asked_again(serve, tab, monkeypatch):
    lab, console = serve(instrument={"address": "mock", "settle": "0.1 s"})
    page, found, attempts, goes_on = tab(console.url), lab.registers, [], threading.Event()

    def silent(*_):
        attempts.append(lab.registers == found)
        goes_on.wait(60)
        raise NoReply("no reply")

    page.click("#sweep")
    until(lambda: lab.registers != found)
    monkeypatch.setattr(Meter, "_acquire", silent)
    expect(page.locator("#status")).to_contain_text("No reading for")
    page.click("#stop")
    expect(page.locator("#status")).to_contain_text("stops once")
    goes_on.set()
    expect(page.locator("#messages")).to_contain_text("Stopped")
    assert lab.registers == found and attempts.count(False) == 1, "it was asked again with a pattern on the boards"


def test_a_page_says_when_its_console_has_fallen_silent(serve, tab):
    _, console = serve()
    page, goes_on, is_stuck = tab(console.url, has_clock=True), threading.Event(), threading.Event()
    console._loop.call_soon_threadsafe(lambda: (is_stuck.set(), goes_on.wait(60)))
    assert is_stuck.wait(30)
    until(lambda: page.clock.fast_forward(6000) or page.is_visible("#silent"))
    goes_on.set()
    expect(page.locator("#silent")).to_be_hidden()


def test_the_browser_is_started_without_the_token_and_still_gets_in(serve, tab, monkeypatch, tmp_path):
    given = []
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    monkeypatch.setattr("webbrowser.open", lambda address: given.append(address) or True)
    _, console = serve()
    console.open_browser()
    launcher = Path(url2pathname(urlsplit(given[0]).path))
    assert console.url.partition("token=")[2] not in given[0]
    assert os.name == "nt" or launcher.stat().st_mode & 0o077 == 0
    page = tab(given[0])
    assert page.url == console.url and not launcher.exists()
