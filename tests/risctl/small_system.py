"""A small bench with two chains, two surfaces and three users, and the rates that its mocks truly give."""

import numpy as np

from risctl.lab.virtual.room import VirtualBench
from tests.support import document, example

_SYSTEM = example("system")
SMALL_SYSTEM = document(
    _SYSTEM,
    band={"subcarriers": 3},
    bs={"antennas": 4, "delays_per_chain": 2, "board": "bs-coarse"},
    surface={"elements": [1, 4], "subsurfaces": [1, 2], "board": "star-coarse"},
    user=_SYSTEM["user"][:3],
    instrument=_SYSTEM["instrument"][:3],
    link={"noise": "-125 dBm"},
)


def true_received_w(made, image):
    """The power [subcarrier][user][stream] on the virtual bench."""
    model = VirtualBench(made.listening_at(made.users[0]), dict).model
    arrays = [model.coded(m.index, m.layout.unpack(image.registers[name])) for name, m in made.mounts.items()]
    return abs(model.s21(arrays, made.scene.band.frequencies_hz) @ image.precoder) ** 2


def true_rates(made, image):
    powers_w = true_received_w(made, image)
    own_w = np.einsum("mkk->mk", powers_w)
    return np.log2(1 + own_w / (powers_w.sum(2) - own_w + made.scene.noise_w)).sum(0)


def values(by_user):
    return np.array(list(by_user.values()))
