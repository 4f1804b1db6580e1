"""Beam patterns and a sweep."""

import risctl

bench = risctl.init_bench("paper.toml", example="paper")
risctl.pattern(bench, risctl.design(bench).settings, output="pattern.png")
risctl.sweep(bench, {"band.bandwidth": ["5 GHz", "10 GHz"]}, draws=1, radius_m=0.2, output="sweep.csv", jobs=1)
