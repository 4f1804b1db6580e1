"""The console on a whole system: several chains, and an instrument at every user."""

import pytest
from playwright.sync_api import expect

import risctl
from risctl.console.server import Console
from risctl.parsing.units import quantity
from tests.risctl.console.support import STAR, TWO_USERS, click_cell, download, send
from tests.support import bench, example


def bit_rates(page, column):
    expect(page.locator("#rates td.measured").first).to_contain_text("bit/s")
    expect(page.locator("#rates")).not_to_contain_text("…")
    cells = page.locator(f"#rates tr:nth-child(n+3) > :nth-child({column})").all_inner_texts()
    return [quantity(text.replace("bit/s", "Hz"), "frequency") for text in cells]


def test_the_measured_rates_are_those_of_what_the_boards_hold(stack, tab):
    made = bench(example("system"))
    with Console(made) as console:
        page = tab(console.url)
        send(page)
        predicted, measured = bit_rates(page, 7), bit_rates(page, 8)
        image = risctl.load_image(download(page, "previewed image"))
        click_cell(page, 0, -1)
        assert bit_rates(page, 8) == measured, "an edit that is not sent changes nothing on the boards"
    assert measured == pytest.approx(list(risctl.measure_rates(made, image).bit_rate.values()), rel=0.05)
    assert sum(measured) < 0.8 * sum(predicted)


def test_the_table_says_why_it_has_no_measured_rates(on_mocks):
    _, page = on_mocks(surface=STAR, user=TWO_USERS, instrument={"address": "mock", "user": "front"})
    expect(page.locator("#user-notes")).to_contain_text("nothing reads behind")
    expect(page.locator("td.measured")).to_have_count(0)
