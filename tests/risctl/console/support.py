import risctl
from tests.support import QUICK

SURFACE = {"elements": [6, 8], "board": "map.toml", "address": "mock", "port": QUICK}


def codes_in(lab):
    return next(iter(risctl.Image.of(lab.bench, lab.registers).codes(lab.bench)["ris"].values()))
