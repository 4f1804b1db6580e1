"""A map for a board of your own, from measured states; its firmware; and a beam with no bench file."""

from pathlib import Path

import risctl

Path("measured.csv").write_text("label,magnitude_db,phase_deg\n0 V,-1,0\n3 V,-3,80\n6 V,-4,170\n12 V,-1,260\n")
risctl.calibrate("measured.csv", 10e9, output="states.csv")
Path("my-board.toml").write_text("""
format = "risctl-map/1"
name = "my-board"
elements = [8, 8]
field = [{ controls = "phase", bits = 2, table = "states.csv" }]
""")
risctl.export_map(risctl.check_map("my-board.toml"), "my_board/my_board.ino")

beam = risctl.steer("my-board.toml", source=(-30, 0, 1.5), target=(20, 10), frequency_hz=10e9, address="mock")
print(risctl.push(beam.bench, beam.image), f"{beam.gain_db:.1f} dB")
assert all(check.passed for check in risctl.selftest(beam.bench)["surface"])
