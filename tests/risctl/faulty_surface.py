"""A STAR surface of 4 × 8 cells on the map star-coarse, with ordinary flaws, a wall and drift, summed by hand."""

import numpy as np

import risctl

C, CENTRE_HZ, BAND_HZ = 299_792_458.0, 28e9, 28e9 + 1e9 * (np.arange(4) - 1.5)
FEED, FRONT, ASIDE = np.array([-0.5, -0.9, 0.2]), np.array([-0.7, -1.1, 0.3]), np.array([0.8, -1.2, -0.5])
ROW, COL = np.divmod(np.arange(32), 8)
CELLS = np.column_stack([COL - 3.5, 0 * ROW, 1.5 - ROW]) * C / CENTRE_HZ / 2
LINE = COL // 2


def tables(board="star-coarse", at=FRONT):
    surface = {"name": "ris", "position": [0, 0, 0], "normal": [0, -1, 0], "elements": [4, 8], "subsurfaces": [1, 4]}
    return {
        "band": {"center": CENTRE_HZ, "bandwidth": 4e9, "subcarriers": 4},
        "link": {"power": "20 dBm", "noise": "-130 dBm"},
        "bs": {"position": FEED.tolist()},
        "user": [{"name": "rx", "position": at.tolist()}],
        "surface": [surface | {"element": "isotropic", "board": board, "address": "mock"}],
    }


class Surface:
    """`miswire` changes a dict of codes by field in place; its entry "gain" is a factor on each cell."""

    def __init__(self, miswire=lambda codes: None, seed=0, wall=0.0, snr_db=40):
        self.miswire, self.wall, self.snr_db, self.sweeps = miswire, wall, snr_db, 0
        self.rng = rng = np.random.default_rng(seed)
        self.cell = np.exp(rng.normal(0, 0.05, 32) + 1j * rng.normal(0, 0.45, 32))
        self.states = 1j ** np.arange(4) * np.exp(1j * rng.normal(0, 0.15, (2, 4)))
        self.bit_s = 4.2e-12 * 2 ** np.arange(7) * rng.normal(1, 0.02, (4, 7))
        self.offset_s = rng.normal(0, 4e-12, 4)
        self.layout = risctl.make_bench(tables()).mounts["ris"].layout

    def paths(self, at, f):
        def wave(end):
            there, back = np.linalg.norm(CELLS - FEED, axis=1), np.linalg.norm(CELLS - end, axis=1)
            k = 2 * np.pi * f[:, None] / C
            return np.exp(-1j * k * (there + back)) / (4 * k**2 * there * back)

        return wave(at) - self.wall * wave(at * [1, 1, -1] - [0, 0, 1.6])

    def field(self, registers, at=FRONT, f=BAND_HZ):
        codes = {p.field.name: own for p, own in zip(self.layout.controls, self.layout.unpack(registers), strict=True)}
        self.miswire(codes := codes | {"gain": np.ones(32, complex)})
        delay_s = ((codes["reflect_delay"][:, None] >> np.arange(7) & 1) * self.bit_s).sum(1)
        lines = np.exp(-2j * np.pi * f[:, None] * (delay_s + self.offset_s) - delay_s / 1e-9)
        split = np.cos(codes["split"] * np.pi / 6) * np.exp(0.2j * codes["split"])
        phases = self.states[0, codes["reflect_phase1"]] * self.states[1, codes["reflect_phase2"]]
        return (self.paths(at, f) * lines[:, LINE]) @ (codes["gain"] * self.cell * split * phases)

    def reader(self, lab, at=FRONT, has_phase=True):
        top = np.abs(self.paths(at, BAND_HZ)).sum(1).mean()

        def read(f):
            self.sweeps += 1
            noise = top * 10 ** (-self.snr_db / 20) * self.rng.normal(0, 0.5**0.5, 2 * len(f)).view(complex)
            cable = np.exp(1j * (self.sweeps / 1000 - 2 * np.pi * f * 5e-9))
            values = (self.field(lab.registers["ris"], at, f) + 0.1 * top) * cable + noise
            return values if has_phase else 0.1 * np.mean(np.abs(values) ** 2)

        return read
