"""The rates that the optimiser and the compiler reach on the shipped benches.

    python benchmarks/rates.py [FOLDER]

FOLDER is the 11 GHz varactor data set (github.com/HlibZadorozhnyi/RIS_sparam), for the gain from a measured table.
"""

import math
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import risctl

EXAMPLES = Path(__file__).parents[1] / "examples"
VARACTOR = """
band = { center = "11 GHz", bandwidth = "40 MHz", subcarriers = 4 }
link = { power = "0 dBm", noise = "-80 dBm", wavefront = "spherical" }
bs = { position = [-0.5, -1.0, 0.1] }
user = [{ name = "rx", position = [1.2, -1.6, -0.2] }]
[[surface]]
name = "ris"
position = [0, 0, 0]
normal = [0, -1, 0]
elements = [16, 16]
element = "isotropic"
board = "%s.toml"
"""
MAP = 'format = "risctl-map/1"\nname = "varactor"\nfield = [{ controls = "phase", bits = 5, %s }]'


def shipped(folder):
    for name in ("paper", "large"):
        text, path = (EXAMPLES / f"{name}.toml").read_text(), folder / f"{name}.toml"
        bench = risctl.load_bench(EXAMPLES / path.name)
        best, fair = risctl.design(bench), risctl.design(bench, "max-min")
        paper = risctl.design(bench, method="paper").sum_rate
        print(
            f"{name}: paper {paper:.2f}, joint {best.sum_rate:.2f}, "
            f"max-min's weakest {min(fair.user_rates.values()):.2f}"
        )
        for bs, star in (("bs-fine", "star-fine"), ("bs-coarse", "star-coarse"), ("bs-coarse", "star-1bit")):
            path.write_text(text.replace("bs-fine", bs).replace("star-fine", star))
            bench = risctl.load_bench(path)
            nearest, aware = (
                risctl.compile_image(bench, best.settings, rounding=r).sum_rate for r in ("nearest", "aware")
            )
            weakest = min(risctl.compile_image(bench, fair.settings, "max-min", "aware").user_rates.values())
            print(f"  {bs} + {star}: nearest {nearest:.2f}, aware {aware:.2f}, max-min's weakest {weakest:.2f}")


def measured_table(data, folder):
    """Codes chosen on the table, or on an assumption, all scored on the table."""
    cells = risctl.calibrate(data, 11e9, reference="metal.s1p", background="noDUT.s1p", output=folder / "states.csv")
    assumptions = {
        "the measured table": 'table = "states.csv"',
        "measured phases without loss": f"values = {[state.phase_deg for state in cells.states]}",
        "ideal, evenly spaced phases": f"codes = {len(cells.states)}",
    }
    truth = None
    for number, (name, field) in enumerate(assumptions.items()):
        (folder / f"map{number}.toml").write_text(MAP % field)
        (folder / "bench.toml").write_text(VARACTOR % f"map{number}")
        bench = risctl.load_bench(folder / "bench.toml")
        truth = truth or bench
        image = risctl.compile_image(bench).image
        rate = risctl.evaluate(truth, replace(risctl.Image.of(truth, image.registers), ideal=image.ideal)).sum_rate
        print(f"designed on {name}: {rate:.2f} bit/s/Hz, SNR {10 * math.log10(2 ** (rate / 4) - 1):.1f} dB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        shipped(Path(scratch))
        for data in sys.argv[1:]:
            measured_table(data, Path(scratch))
