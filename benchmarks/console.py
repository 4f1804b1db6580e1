"""The time from a pointer's move to the redrawn beam, band and level, in headless Chromium.

    python benchmarks/console.py [SCREENSHOT]

It runs to the first frame that is painted after the new level is in the page. The boards are mocks.
"""

import logging
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

import risctl
from risctl.console.server import Console

DRAG = """async () => {
    const times = [], user = document.querySelector("#view-0 .chosen"), box = user.getBoundingClientRect();
    const at = (step) => ({bubbles: true, clientX: box.x + 5 - step * 0.7, clientY: box.y + 9});
    user.dispatchEvent(new PointerEvent("pointerdown", at(-10)));
    for (let step = 1; step <= 60; step++) {
        const before = document.querySelector("#beam h2").textContent, start = performance.now();
        dispatchEvent(new PointerEvent("pointermove", at(step)));
        do await new Promise(requestAnimationFrame);
        while (document.querySelector("#beam h2").textContent === before);
        await new Promise(setTimeout);
        times.push(performance.now() - start);
    }
    dispatchEvent(new PointerEvent("pointerup"));
    return times;
}"""


def main(screenshot=None):
    logging.disable()
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        os.environ["RISCTL_STATE_DIR"] = folder
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium-headless-shell") or shutil.which("chromium")
        )
        for example in ("starter", "virtual", "lab-5ghz", "paper", "64 × 64"):
            is_large = example == "64 × 64"
            bench = risctl.init_bench(Path(folder, f"{example}.toml"), "lab-5ghz" if is_large else example)
            if is_large:
                text = re.sub(r"(?m)^elements = .*", "elements = [64, 64]", bench.path.read_text())
                bench.path.write_text(re.sub(r"(?m)^board = .*", 'board = "star-1bit"', text))
            if not bench.instrument.address:
                tables = (f'[[instrument]]\naddress = "mock"\nuser = "{user}"\n' for user in bench.users[:2])
                bench.path.write_text(bench.path.read_text() + "".join(tables))
            with Console(risctl.load_bench(bench.path)) as console:
                page = browser.new_page(viewport={"width": 1280, "height": 720}, bypass_csp=True)
                page.goto(console.url)
                page.click("#send")
                page.wait_for_selector(".banner.held")
                page.click("#sweep")
                page.wait_for_selector("#results svg")
                page.wait_for_selector(".banner.held")
                times = page.evaluate(DRAG)
                median, high, worst = np.percentile(times, [50, 95, 100])
                print(f"{example}: median {median:.0f} ms, 95th percentile {high:.0f} ms, worst {worst:.0f} ms")
                if screenshot and example == "starter":
                    page.wait_for_selector("td.measured:has-text('bit/s')")
                    page.wait_for_selector("#rates:not(:has-text('…'))")
                    page.click("#close")
                    page.wait_for_selector("#close", state="detached")
                    page.set_viewport_size({"width": 1280, "height": 960})
                    page.screenshot(path=screenshot)
                page.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
