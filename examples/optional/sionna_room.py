"""From a room traced by Sionna RT to verified registers. It needs `pip install sionna-rt`, which risctl does not.

Sionna has no model of a surface, so each cell is traced as a receiver from the base station, and as a receiver from
the user, which by reciprocity is the way out. Every cell is traced on its own: a synthetic array errs at this range.
"""

import numpy as np
import sionna.rt as rt

import risctl

CARRIER_HZ, SIZE, PITCH_M = 5.5e9, 8, 0.027
BS, CENTRE, USER = np.array([[-1.5, -0.5, 1.6], [0.0, 2.0, 1.5], [1.2, 0.2, 1.2]])
ROOM = """<scene version="3.0.0">
  <bsdf type="itu-radio-material" id="wall"><string name="type" value="concrete"/></bsdf>
  <shape type="cube" id="room">
    <transform name="to_world"><scale x="3" y="2.5" z="1.5"/><translate z="1.5"/></transform>
    <ref id="wall"/>
  </shape>
</scene>"""

# Cells row by row from the top left, as seen from the front; the surface faces -y.
steps = (np.arange(SIZE) - (SIZE - 1) / 2) * PITCH_M
cells = [CENTRE + (right, 0, -down) for down in steps for right in steps]  # noqa: RUF005

scene = rt.load_scene_from_string(ROOM)
scene.frequency = CARRIER_HZ
scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
for name, position in (("bs", BS), ("user", USER)):
    scene.add(rt.Transmitter(name, position.tolist()))
for number, position in enumerate(cells):
    scene.add(rt.Receiver(f"cell{number}", position.tolist()))
paths = rt.PathSolver()(scene, max_depth=2, refraction=False, synthetic_array=False, samples_per_src=20_000)
# cir() puts the carrier's phase into the gains. With paths.a, which lacks it, carrier_hz below would have to be 0.
gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
gains, delays = gains[:, 0, :, 0, :, 0], delays[:, 0, :, 0]  # (cell, transmitter, path)
gains = gains * (np.cos(paths.phi_r.numpy()[:, 0, :, 0] + np.pi / 2) > 0)  # a cell hears only what is in front

tables = {
    "band": {"center": CARRIER_HZ, "bandwidth": "100 MHz", "subcarriers": 32},
    "link": {"power": "20 dBm", "noise": "-110 dBm", "wavefront": "spherical"},
    "bs": {"position": BS},
    "surface": {"name": "ris", "position": CENTRE, "normal": [0, -1, 0], "elements": [SIZE, SIZE], "pitch": PITCH_M},
    "user": {"name": "rx", "position": USER},
}
tables["surface"] |= {"board": "star-coarse", "address": "mock"}
open_air = risctl.make_bench(tables)
tables["link"]["channel"] = risctl.channel_from_paths(
    open_air.frequencies_hz,
    incoming={"ris": (gains[:, :1], delays[:, :1])},
    outgoing={"ris": (gains[None, :, 1], delays[None, :, 1])},
    carrier_hz=CARRIER_HZ,
)
room = risctl.make_bench(tables)

applied = risctl.apply(room)
print("designed for the line of sight:", risctl.evaluate(room, risctl.compile_image(open_air).image))
print("designed for the room:", applied, applied.outcomes, risctl.verify(room, applied.image))
