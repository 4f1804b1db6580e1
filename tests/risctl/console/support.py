import json
import time

import numpy as np
from playwright.sync_api import expect

import risctl
from tests.support import BEHIND, QUICK, SMALL

SURFACE = {"elements": [6, 8], "board": "map.toml", "address": "mock", "port": QUICK}
SLOW = {"address": "mock", "settle": "0.1 s"}
TWO_USERS = [*SMALL["user"], BEHIND]
STAR = {"elements": [4, 8], "subsurfaces": [2, 2], "board": "star-coarse", "address": "mock"}
expect.set_options(timeout=20_000)


def codes_in(lab):
    return next(iter(risctl.Image.of(lab.bench, lab.registers).codes(lab.bench)["ris"].values()))


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def answered(page):
    expect(page.locator("body")).to_have_attribute("aria-busy", "false")


def place(page):
    answered(page)
    return [float(page.input_value(f"#place-{axis}")) for axis in "xyz"]


def readouts(page, chart):
    return json.loads(page.get_attribute(chart, "data-readouts"))


def wait_for_a_reading(page):
    def newest():
        return page.get_attribute("[data-reading]", "data-reading")

    before = newest()
    until(lambda: newest() != before)


def centre(page, selector):
    box = page.locator(selector).bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def drag(page, selector, right):
    x, y = centre(page, selector)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + right, y, steps=3)
    page.mouse.up()


def grid_of(page, name):
    return json.loads(page.get_attribute(f"#{name}", "data-grid"))


def shown(page, part, board=0):
    """The codes in a board's grid, which is "preview" or "held"."""
    grid = grid_of(page, f"{part}-grid-{board}")
    return np.array([label for label, _, _ in grid["keys"]])[grid["cells"]]


def cell_position(page, row, column, name="preview-grid-0"):
    """From the canvas's size on the screen. A row or a column of -1 is the heading, which is 20 pixels wide."""
    box, (rows, columns) = page.locator(f"#{name} canvas").bounding_box(), np.shape(grid_of(page, name)["cells"])
    places = {"x": (column, box["width"], columns), "y": (row, box["height"], rows)}
    return {key: 10 if at < 0 else 20 + (at + 0.5) * (size - 20) / count for key, (at, size, count) in places.items()}


def click_cell(page, row, column):
    page.click("#preview-grid-0 canvas", position=cell_position(page, row, column))


def type_place(page, axis, text):
    """As a user does: select the number and type over it, without Enter."""
    page.click(f"#place-{axis}", click_count=3)
    page.keyboard.type(text, delay=30)


def send(page):
    page.click("#send")
    expect(page.locator(".banner.held")).to_be_visible()


def download(page, words, nth=0):
    with page.expect_download() as started:
        page.click(f"text={words} >> nth={nth}")
    started.value.save_as(path := f"got-{started.value.suggested_filename}")
    return path
