"""From a bench file to verified registers, a step at a time. `risctl.apply(bench)` does it in one."""

import risctl

bench = risctl.init_bench("bench.toml")  # for a file of your own: risctl.load_bench
design = risctl.design(bench)
design.settings.save("settings.mat")

compiled = risctl.compile_image(bench, design.settings, rounding="aware")  # free to improve on the settings
compiled.image.save("image.json")
risctl.export_image(bench, compiled.image, "elements.csv")

risctl.push(bench, risctl.load_image("image.json"))
assert risctl.verify(bench, compiled.image).ok
print(risctl.evaluate(bench, risctl.decode(bench, risctl.read(bench))).user_rates)
