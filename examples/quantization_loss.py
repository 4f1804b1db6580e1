"""What the boards' bits cost, and how many the next board needs."""

import risctl

bench = risctl.init_bench("bench.toml", example="wideband")
result = risctl.loss(bench, phase_error_deg=10, dead_share=0.03, runs=10, report="loss.html", jobs=1)
print(f"loss {result.loss:.1%}", result.causes, result.spread)

small = risctl.init_bench("lab.toml", example="lab-5ghz")
print(risctl.budget(small, max_loss=0.01, jobs=1).cheapest[0])
