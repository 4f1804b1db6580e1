"""The console on a whole system: several chains, and an instrument at every user."""

import re

import pytest
from playwright.sync_api import expect

import risctl
from risctl.console.server import Console
from risctl.parsing.units import quantity
from tests.risctl.console.support import STAR, TWO_USERS, click_cell, download, grid_of, send
from tests.support import bench, example


def bit_rates(page, column):
    """A column of the table, read in one step once it has all its figures. A pending cell spans several columns."""
    complete = """selector => {
        const texts = [...document.querySelectorAll(selector)].map(cell => cell.innerText);
        const measured = document.querySelector("#rates td.measured")?.innerText.includes("bit/s");
        return measured && !document.querySelector("#rates").innerText.includes("…") && texts;
    }"""
    cells = page.wait_for_function(complete, arg=f"#rates tr:nth-child(n+3) > :nth-child({column})").json_value()
    return [quantity(text.replace("bit/s", "Hz"), "frequency") for text in cells]


def test_the_measured_rates_are_those_of_what_the_boards_hold(stack, tab):
    made = bench(example("system"))
    with Console(made) as console:
        page = tab(console.url)
        send(page)
        predicted, measured = bit_rates(page, 7), bit_rates(page, 8)
        image = risctl.load_image(download(page, "previewed image"))
        click_cell(page, 0, -1)
        expect(page.locator("#undo")).to_be_enabled()
        assert bit_rates(page, 8) == measured, "an edit that is not sent changes nothing on the boards"
    assert measured == pytest.approx(list(risctl.measure_rates(made, image).bit_rate.values()), rel=0.05)
    assert sum(measured) < 0.8 * sum(predicted)


def test_the_table_says_why_it_has_no_measured_rates(on_mocks):
    _, page = on_mocks(surface=STAR, user=TWO_USERS, instrument={"address": "mock", "user": "front"})
    expect(page.locator("#user-notes")).to_contain_text("nothing reads behind")
    expect(page.locator("td.measured")).to_have_count(0)


def test_tune_takes_the_whole_bench_and_its_report_counts_as_the_logbook_does(stack, tab):
    smaller = {"surface": {"elements": [2, 4], "subsurfaces": [1, 2]}, "bs": {"antennas": 4, "delays_per_chain": 2}}
    made = bench(example("wideband"), **smaller)
    page = tab(stack.enter_context(Console(made)).url)
    send(page)
    before = bit_rates(page, 8)
    page.click("#tune")
    assert "the whole bench was kept" in page.inner_text(".banner.done", timeout=120_000)
    expect(page.locator(".banner.held")).to_be_visible()
    expect(page.locator(".state b")).to_have_text(["verified"] * 2)
    expect(page.locator("#results h3")).to_have_text(["ris, reflect side", "ris, transmit side", "bs, chain 0"])
    measured = bit_rates(page, 8)
    assert measured == pytest.approx(bit_rates(page, 7), rel=0.05) and min(measured) > min(before)
    report, cells = page.inner_text("#results"), grid_of(page, "last-found-2")
    (run,) = (run for run in risctl.runs(made) if run.command.startswith("tune"))
    assert int(re.search(r"It took (\d+) readings", report)[1]) == run.readings
    page.click(f"#run-{run.id}")
    assert grid_of(page, "logged-found-2") == cells
