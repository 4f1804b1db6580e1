"""Questions that many simulations answer: loss, budget, sweeps, patterns, the paper. No device is touched."""
