"""Your own phases, from the channel to a board on a serial port, with no bench file."""

import numpy as np

import risctl

horn = {"gain": "15 dBi", "toward": [0, 0, 0]}
surface = {"name": "ris", "position": [0, 0, 0], "normal": [0, -1, 0], "elements": [16, 16]}
bench = risctl.make_bench(
    {
        "band": {"center": "28 GHz", "bandwidth": "400 MHz", "subcarriers": 9},
        "link": {"power": "10 dBm", "noise": "-90 dBm"},
        "bs": {"position": [-0.5, -1.0, 0.1], **horn},
        "surface": [{**surface, "board": "star-coarse"}],
        "user": [{"name": "rx", "position": np.array([1.2, -1.8, 0.0]), **horn}],
    }
)

# The algorithm: turn each element's path back to phase 0 at the middle subcarrier.
channel = risctl.channel(bench)
paths = channel.outgoing["ris"][4, 0] * channel.incoming["ris"][4, :, 0]
weights = np.exp(-1j * np.angle(paths)).reshape(16, 16)

settings = risctl.make_settings(bench, {"ris": {"reflect": weights}})
compiled = risctl.compile_image(bench, settings)
print(compiled, "against risctl's own", risctl.compile_image(bench))

# A mock on a pty stands in for the board. With a real one, give the surface an `address`, and connect to `bench`.
with risctl.MockLab(bench, via="serial") as mocks, risctl.connect(mocks.bench) as lab:
    print(lab.push(compiled.image), lab.measure())
    assert mocks.registers == compiled.image.registers
risctl.export_image(bench, compiled.image, "elements.csv")
