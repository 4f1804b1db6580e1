"""A click or a key does what it was aimed at, in windows of every size."""

import pytest
from playwright.sync_api import expect

from tests.risctl.console.support import (
    STAR,
    TWO_USERS,
    answered,
    centre,
    click_cell,
    drag,
    place,
    send,
    shown,
    type_place,
)

LONG_NAMES = [TWO_USERS[0] | {"name": "the receiver on the trolley by the window"}, TWO_USERS[1] | {"name": "b"}]


def typed(page, axis, text):
    type_place(page, axis, text)
    page.keyboard.press("Enter")
    return place(page)


@pytest.mark.parametrize("width", [640, 400])
def test_the_grid_never_moves_and_nothing_is_wider_than_the_window(on_mocks, width):
    _, page = on_mocks(width, surface=STAR, user=LONG_NAMES, instrument={"address": "mock", "user": "b"})
    page.evaluate("""() => {
        window.tops = new Set();
        const grid = document.querySelector("cell-grid canvas");
        const note = () => tops.add(Math.round(grid.getBoundingClientRect().y + scrollY));
        new MutationObserver(note).observe(document.body, {subtree: true, childList: true, characterData: true});
    }""")
    for step in (
        lambda: click_cell(page, 1, 1),
        lambda: send(page),
        lambda: page.click("#choose-0"),
        lambda: typed(page, "z", "6"),
    ):
        step()
        answered(page)
        expect(page.locator("#rates")).not_to_contain_text("…")
    assert page.evaluate("tops.size") == 1 and page.evaluate("document.documentElement.scrollWidth") <= width
    assert (centre(page, "#view-0")[0] == centre(page, "#view-1")[0]) == (width < 560)


def test_undo_keeps_gestures_and_sends_apart_and_redo_takes_it_back(on_mocks):
    _, page = on_mocks()
    places = [place(page), typed(page, "x", "0.9")]
    send(page)
    places.append(typed(page, "x", "0.6"))
    drag(page, "#view-0 .user", -40)
    places.append(place(page))
    last = shown(page, "preview")
    for button, steps in (("#undo", places[-2::-1]), ("#redo", places[1:])):
        for expected in steps:
            page.click(button)
            assert place(page) == expected
    assert (shown(page, "preview") == last).all() and places[3] != places[2]
    page.click("#undo")
    click_cell(page, 0, 0)
    expect(page.locator("#redo")).to_be_disabled()
    type_place(page, "y", "-7")
    page.keyboard.press("Escape")
    page.keyboard.press("Tab")
    assert place(page) == places[2]


def test_of_two_users_that_overlap_the_chosen_one_moves_and_the_grid_shows_its_side(on_mocks):
    users = [{"name": "a", "position": [1, -1.5, 0]}, {"name": "b", "position": [1, -1.5, 0.6]}]
    _, page = on_mocks(surface=STAR, user=users, objective="max-min", instrument={"address": "mock", "user": "a"})
    page.mouse.click(*centre(page, "#user-0-a"))
    expect(page.locator("#user-0-a")).to_be_focused()
    drag(page, "#user-0-a", -40)
    assert place(page)[0] < 0.9 and page.get_attribute("#place-x", "data-user") == "a"
    page.select_option("#field-0", "reflect_delay")
    typed(page, "y", "1.5")
    expect(page.locator("#field-0")).to_have_value("transmit_phase2")
    page.click("#choose-1")
    expect(page.locator("#field-0")).to_have_value("reflect_delay")
    assert place(page) == users[1]["position"]


def test_zoomed_grids_scroll_as_one_under_their_numbers_and_the_focus_stays_in_view(on_mocks):
    _, page = on_mocks(surface=STAR | {"elements": [16, 16]})
    for _ in range(2):
        page.click("#preview-grid-0 [aria-label='Zoom in']")
    page.locator("#preview-grid-0 .window").evaluate("part => part.scrollTo(300, 200)")
    for side, pixels in (("scrollLeft", 300), ("scrollTop", 200)):
        expect(page.locator("#held-grid-0 .window")).to_have_js_property(side, pixels)
    before, size = shown(page, "preview"), (page.locator("#preview-grid-0 canvas").bounding_box()["width"] - 20) / 16
    page.click("#preview-grid-0 .window", position={"x": 10, "y": 20 + 5.5 * size - 200})
    answered(page)
    changed = before != shown(page, "preview")
    assert changed[5].all() and changed.sum() == 16
    page.focus("#paint")
    page.evaluate("scrollBy(0, document.getElementById('choose-0').getBoundingClientRect().y - 20)")
    page.keyboard.press("Shift+Tab")
    header = page.locator("header").bounding_box()
    assert page.locator("#choose-0:focus").bounding_box()["y"] >= header["y"] + header["height"]
