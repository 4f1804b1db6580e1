"""The README's picture: the same arrays without delay lines and with them, from the decoded registers."""

from matplotlib.figure import Figure

import risctl

delayed = risctl.init_bench("large.toml", example="large")
tables = delayed.to_dict()
del tables["bs"]["delays_per_chain"]
for surface in tables["surface"]:
    del surface["subsurfaces"]

figure = Figure((11, 2.8), layout="constrained")
panels = figure.subplots(1, 4, sharey=True)
for column, (bench, words) in enumerate(((risctl.make_bench(tables), "phases only"), (delayed, "with delays"))):
    settings = risctl.design(bench, method="paper").settings
    cuts = risctl.pattern(bench, risctl.compile_image(bench, settings, rounding="aware").image)
    beams = (("Base station", cuts[0], "ris1", 4), ("Surface", cuts[4], "r1", 15))
    for axes, (name, cut, target, span) in zip(panels[column::2], beams, strict=True):
        shown = axes.pcolormesh(cut.angles_deg, cut.frequencies_hz / 1e9, cut.gain_db, vmin=-25, vmax=0)
        angle = cut.targets_deg[target]
        axes.axvline(angle, color="red", linestyle="--", linewidth=1)
        axes.set(title=f"{name}, {words}", xlim=(angle - span, angle + span), xlabel="angle (°)")
panels[0].set_ylabel("frequency (GHz)")
figure.colorbar(shown, ax=panels, label="gain (dB)")
figure.savefig("beam-split.png", dpi=90)
