"""Benches, maps and command runs that many tests share."""

import copy
import json
import sys
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from click.testing import CliRunner

import risctl
from risctl.bench.model import build_bench
from risctl.cli import cli

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
RISCTL = [sys.executable, "-m", "risctl"]
QUICK = {"timeout": "80 ms", "connect_timeout": "0.4 s"}
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs ptys or signals")
LINKS = pytest.mark.parametrize("via", ["serial", "visa"])
SMALL = {
    "band": {"center": "28 GHz", "bandwidth": "2 GHz", "subcarriers": 4},
    "link": {"power": "20 dBm", "noise": "-100 dBm", "wavefront": "planar"},
    "bs": {"position": [-1.5, -2.5, 0.3]},
    "surface": [
        {"name": "ris", "position": [0, 0, 0], "normal": [0, -1, 0], "elements": [4, 6], "element": "isotropic"}
    ],
    "user": [{"name": "front", "position": [1.2, -1.8, 0.1]}],
}
BEHIND = {"name": "behind", "position": [-0.8, 2.0, 0.2]}
OPEN_SOURCE_RIS = {
    "band": {"center": "5.53 GHz", "bandwidth": "20 MHz"},
    "link": {"wavefront": "spherical"},
    "surface": {
        "elements": [16, 16],
        "pitch": ["13 mm", "20 mm"],
        "board": "open-source-ris",
        "address": "mock",
        "port": QUICK,
    },
}
OPENRIS = {
    "band": {"center": "3.5 GHz", "bandwidth": "20 MHz"},
    "link": {"wavefront": "spherical"},
    "surface": {"elements": [16, 16], "pitch": "30 mm", "board": "openris", "address": "mock", "port": QUICK},
}
TWO_BOARDS = {
    "bs": {"antennas": 8, "delays_per_chain": 2, "board": "bs-coarse", "address": "mock", "port": QUICK},
    "surface": {"subsurfaces": [2, 2], "board": "star-coarse", "address": "mock", "port": QUICK},
}


def document(base=SMALL, **changes):
    """A bench with some keys changed: a dict updates a table (or all of its entries), a list replaces it."""
    result = copy.deepcopy(base)
    for name, change in copy.deepcopy(changes).items():
        if not isinstance(change, dict):
            result[name] = change
            continue
        tables = result.setdefault(name, {})
        for table in tables if isinstance(tables, list) else [tables]:
            table.update(change)
            for key in [key for key, value in change.items() if value is None]:
                del table[key]
    return result


def write_bench(path="bench.toml", base=SMALL, **changes):
    Path(path).write_text(tomlkit.dumps(document(base, **changes)), encoding="utf-8")
    return Path(path)


def bench(base=SMALL, **changes):
    return risctl.load_bench(write_bench("bench.toml", base, **changes))


def example(name):
    return tomllib.loads((ROOT / "examples" / f"{name}.toml").read_text(encoding="utf-8"))


@cache
def designed(name, objective="sum-rate"):
    return risctl.design(build_bench(example(name), Path(name)), objective)


def write_map(*fields, path="map.toml", **keys):
    Path(path).write_text(
        tomlkit.dumps({"format": "risctl-map/1", "name": "test", **keys, "field": list(fields)}), encoding="utf-8"
    )
    return path


def random_codes(layout, rng):
    return tuple(rng.integers(len(placed.field.raw), size=len(placed.position)) for placed in layout.controls)


def random_image(made, seed=0):
    rng = np.random.default_rng(seed)
    return risctl.Image.of(made, {name: m.layout.pack(random_codes(m.layout, rng)) for name, m in made.mounts.items()})


def at_address(made, name, address):
    return replace(made, mounts={**made.mounts, name: replace(made.mounts[name], address=address, wire=None)})


def run(*arguments, status=0):
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run_json(*arguments, status=0):
    return json.loads(run(*arguments, "--json", status=status).stdout)
