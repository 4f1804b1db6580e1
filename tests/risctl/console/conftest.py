import shutil
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import sync_playwright

import risctl
from risctl.console.server import Console
from tests.risctl.console.support import SURFACE
from tests.support import bench, write_map


@pytest.fixture
def stack():
    write_map({"controls": "phase", "bits": 2})
    with ExitStack() as held:
        yield held


@pytest.fixture
def serve(stack):
    def served(via="mock", **changes):
        lab = stack.enter_context(risctl.MockLab(bench(**{"surface": SURFACE} | changes), via))
        return lab, stack.enter_context(Console(lab.bench))

    return served


@pytest.fixture(scope="module")
def browser():
    """Chromium's headless shell is the same engine without a window's parts, and needs half of the processor time."""
    found = map(shutil.which, ("chromium-headless-shell", "chromium", "google-chrome"))
    if not (chromium := next(filter(None, found), None)):
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def tab(browser, stack):
    """Opens a tab. Any script error, refusal by the page's policy or request to another host fails the test."""
    faults, hosts, own_hosts = [], set(), {""}

    def opened(url, width=1280, has_clock=False):
        page = browser.new_page(viewport={"width": width, "height": 720})
        stack.callback(page.context.close)
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
        if has_clock:
            page.clock.install()
        page.goto(url)
        page.wait_for_selector("#send")
        own_hosts.add(urlsplit(page.url).netloc)
        return page

    yield opened
    assert not faults and hosts <= own_hosts


@pytest.fixture
def on_mocks(stack, tab):
    """A bench whose addresses are "mock", so that its instrument follows its user; and a tab of its console."""

    def opened(width=1280, **changes):
        made = bench(**{"surface": SURFACE, "instrument": {"address": "mock"}} | changes)
        return made, tab(stack.enter_context(Console(made)).url, width)

    return opened
