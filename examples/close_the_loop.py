"""Tune a surface over the air, then scan it. With real addresses in the bench file, the code is the same."""

import risctl

bench = risctl.init_bench("virtual.toml", example="virtual")
tuning = risctl.tune(bench)
print(f"{tuning.after_db - tuning.before_db:+.1f} dB; dead elements: {tuning.dead}")

risctl.codebook(tuning.bench, azimuths_deg=range(20, 61, 10), elevations_deg=[-9]).save("book.json")
book = risctl.load_codebook("book.json")
risctl.play(tuning.bench, book, dwell_s=0.01)
risctl.measure(tuning.bench, book, output="scan.csv")
