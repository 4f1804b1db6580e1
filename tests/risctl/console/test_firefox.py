"""The console in headless Firefox, with real key presses and slow clicks."""

import shutil
import socket

import pytest

from tests.risctl.console.support import codes_in, until

pytestmark = pytest.mark.filterwarnings("ignore")  # Mozilla's client leaves files open, and uses old library calls


@pytest.fixture
def firefox():
    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("needs Firefox")
    from marionette_driver.marionette import Marionette

    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    browser = Marionette(bin=program, headless=True, port=port, gecko_log="firefox.log")
    try:
        browser.start_session()
        yield browser
    finally:
        browser.instance.close(clean=True)


def test_typing_dragging_and_editing_reach_the_board(serve, firefox):
    from marionette_driver.keys import Keys

    lab, console = serve()
    firefox.set_window_rect(width=1300, height=1000)
    firefox.navigate(console.url)

    def value(selector, expression):
        script = f"const part = document.querySelector(arguments[0]); return part && {expression}"
        return firefox.execute_script(script, [selector])

    def answered():
        until(lambda: value("body", "part.getAttribute('aria-busy')") == "false")

    def mouse(selector):
        return firefox.actions.sequence("pointer", "mouse", {"pointerType": "mouse"}).pointer_move(
            0, 0, origin=firefox.find_element("css selector", selector)
        )

    def click(selector):
        mouse(selector).pointer_down().pause(100).pointer_up().perform()

    def place():
        answered()
        return [value(f"#place-{axis}", "part.value") for axis in "xyz"]

    answered()
    mouse("#view-0 .user").pointer_down().pointer_move(-40, 0, 200, "pointer").pointer_up().perform()
    assert float(place()[0]) < 1

    click("#place-x")
    keys = firefox.actions.sequence("key", "keyboard").key_down(Keys.CONTROL).send_keys("a").key_up(Keys.CONTROL)
    for key in ("-", "1", Keys.TAB, "-", "3", Keys.TAB, "1"):
        keys.send_keys(key).pause(100)
    keys.perform()
    click("#send")
    until(lambda: value(".banner.held", "true"))
    assert place() == ["-1", "-3", "1"]

    before = codes_in(lab).copy()
    click("#live")
    click("#preview-grid-0 canvas")
    until(lambda: (codes_in(lab) != before).any())
    ((row, column),) = zip(*(codes_in(lab) != before).nonzero(), strict=True)
    until(
        lambda: (
            f"row {row}, column {column}: code {codes_in(lab)[row, column]}" in value("cell-grid output", "part.value")
        )
    )
